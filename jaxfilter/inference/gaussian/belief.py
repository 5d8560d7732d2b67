"""What a Gaussian filter holds at a node, and what it carries from one node to the next."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxfilter.backend.lanes import Lanes
from jaxfilter.inference.gaussian.covariance import Covariance
from jaxfilter.inference.recursion import AbstractBelief


class GaussianBelief(AbstractBelief):
    mean: Float[Array, "n lanes"]
    cov: Covariance
    step: Lanes
    """The size of the solver's next step; infinite until one has been tried."""
    sides: Float[Array, "events lanes"] | None = None
    """The sign of each event's condition, as the mean last flowed; infinite until it has."""


class Moments(NamedTuple):
    """The unknowns of the moment equations. A part that a filter does not need is None."""

    mean: Float[Array, "n lanes"]
    cov: Float[Array, "triangle lanes"]
    """P. In a split form, only the part P - S Sᵀ that noise has added since the last node."""
    root: Float[Array, "n columns lanes"] | None = None
    """S, which begins as a factor S₀ of P. A smoother needs it too: Cov(x, x₀) = S S₀ᵀ.

    Any columns after the first n are directions in which the state is unknown.
    """
    log_likelihood: Lanes | None = None
    """That of a continuous observation."""
    fixed_point_mean: Float[Array, "n lanes"] | None = None
    fixed_point_cov: Float[Array, "n n lanes"] | None = None
    """A fixed-point smoother: the moments of z in x₀ = m₀ + S₀ z, given the signal since."""
    peak: Float[Array, "2 n lanes"] | None = None
    """The largest mean and deviation within the segment, for a domain that has edges."""
