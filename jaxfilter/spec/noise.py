"""Observation laws: how a sample is distributed about what `observe` gives.

Name one for a channel with `Model(noise={"cases": jf.noise.Poisson()})`. The model's `observe` is
the law's location, and the channel's variance in `noise_cov` is the square of its scale.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxfilter.spec import tails
from jaxfilter.spec.checks import as_floats, float_dtype, is_traced
from jaxfilter.spec.functions import as_pytree_function
from jaxfilter.spec.tails import Values

__all__ = [
    "AbstractLaw", "Laplace", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "Rounded",
    "StudentT",
]  # fmt: skip

# JAX draws counts in float32, which spoils them beyond about this mean.
_LARGE_COUNT = 1e4


class AbstractLaw(eqx.Module):
    """What every law can do. The methods work element by element, and have derivatives."""

    argument_name: ClassVar[str | None] = None
    has_scale: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False
    expects: ClassVar[str] = "any number"

    @property
    def argument(self) -> Any:
        return None if self.argument_name is None else getattr(self, self.argument_name)

    def at(self, params: Any) -> Self:
        """This law at these parameters, if its argument is a function of them."""
        return self.with_argument(self.argument(params)) if callable(self.argument) else self

    @classmethod
    def with_argument(cls, argument: Any) -> Self:
        make: Any = cls
        return make() if cls.argument_name is None else make(argument)

    def log_density(self, y: Any, location: Any, scale: Any = 1.0) -> Values:
        """The log density of `y`, or its log probability if it is a count or is rounded."""
        y, location, scale = self._floats(y, location, scale)
        return jnp.where(self.is_possible(y, 0), self._log_density(y, location, scale), -jnp.inf)

    def log_cdf(self, y: Any, location: Any, scale: Any = 1.0) -> Values:
        """The log probability of a value of at most `y`."""
        return self.log_likelihood(y, location, scale, -1)

    def log_likelihood(
        self, y: Any, location: Any, scale: Any = 1.0, censored: Any = None
    ) -> Values:
        """`log_density`, or where `censored` is -1 or 1, that of at most or at least `y`."""
        if censored is None:
            return self.log_density(y, location, scale)
        y, location, scale, sign = self._floats(y, location, scale, censored)
        tail = self._log_tail(y, location, scale, jnp.where(sign > 0, 1, -1))
        value = jnp.where(sign == 0, self._log_density(y, location, scale), tail)
        return jnp.where(self.is_possible(y, sign), value, -jnp.inf)

    def sample(self, key: PRNGKeyArray, location: Any, scale: Any = 1.0) -> Values:
        """A draw for each location."""
        return self._sample(key, *self._floats(location, scale))

    def moments(self, location: Any, scale: Any = 1.0) -> tuple[Values, Values]:
        """The mean and the variance."""
        return self._moments(*self._floats(location, scale))

    def information(self, location: Any, scale: Any = 1.0) -> tuple[Values, Values]:
        """Fisher's information in one sample, about the location and about the scale."""
        return self._information(*self._floats(location, scale))

    @classmethod
    def is_possible(cls, y: Any, censored: Any) -> Bool[Array, "..."]:
        # Plain operators, so that NumPy's arrays are checked without JAX.
        return (y == y) | (censored != 0)

    def _floats(self, *values: Any) -> list[Values]:
        if callable(self.argument):
            raise TypeError(
                f"This law's {self.argument_name} is a function of the parameters. Use "
                "law.at(model.params)."
            )
        arrays = [jnp.asarray(value, float_dtype()) for value in values]
        shape = jnp.broadcast_shapes(
            *(a.shape for a in arrays), getattr(self.argument, "shape", ())
        )
        return [jnp.broadcast_to(array, shape) for array in arrays]

    @abc.abstractmethod
    def _log_density(self, y: Values, location: Values, scale: Values) -> Values: ...

    @abc.abstractmethod
    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values: ...

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values: ...

    @abc.abstractmethod
    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]: ...

    @abc.abstractmethod
    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]: ...


def _argument(name: str, value: Any) -> Any:
    if callable(value):
        return as_pytree_function(value)
    value = as_floats(value, name)
    if not is_traced(value) and not (np.isfinite(value) & (np.asarray(value) > 0)).all():
        raise ValueError(
            f"{name} must be a positive number, or a function of the parameters that returns "
            f"one, got {value}."
        )
    return value


def _field(name: str) -> Any:
    return eqx.field(converter=functools.partial(_argument, name))


def _normals(key: PRNGKeyArray, like: Values) -> Values:
    return jax.random.normal(key, like.shape, like.dtype)


class Normal(AbstractLaw):
    """y = location + scale ε, with a standard normal ε. A channel that names no law has this."""

    def _log_density(self, y: Values, location: Values, scale: Values) -> Values:
        return tails.log_normal_density((y - location) / scale) - jnp.log(scale)

    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values:
        return tails.normal_below(side * (location - y) / scale).log_mass

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return location + scale * _normals(key, location)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return location, scale**2

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return 1 / scale**2, 2 / scale**2


class StudentT(AbstractLaw):
    """y = location + scale ε, where ε has Student's t distribution: a sensor with outliers.

    Args:
        df: The degrees of freedom, or a function of `p` that returns them. The variance is
            scale² df / (df - 2), and is infinite up to 2.
    """

    df: Any = _field("df")
    argument_name: ClassVar[str | None] = "df"

    def _log_peak(self) -> Values:
        """log Γ(a + 1/2) - log Γ(a) - log(2πa) / 2 at a = df / 2, in terms that do not cancel."""
        a = self.df / 2
        remainders = tails.stirling_remainder(a + 0.5) - tails.stirling_remainder(a)
        return remainders + (a - 0.5) * jnp.log1p(0.5 / a) - 0.5 - tails.LOG_ROOT_TWO_PI

    def _log_density(self, y: Values, location: Values, scale: Values) -> Values:
        decay = jnp.log1p(((y - location) / scale) ** 2 / self.df)
        return self._log_peak() - (self.df + 1) / 2 * decay - jnp.log(scale)

    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values:
        peak = self._log_peak() + jnp.log(self.df) / 2

        def log_density(u: Values) -> Values:
            """Of u, where ε = √df sinh u."""
            small = jnp.abs(u) < 1
            near = jnp.log1p(jnp.sinh(jnp.where(small, u, 0)) ** 2) / 2
            return peak - self.df * jnp.where(small, near, jnp.logaddexp(u, -u) - math.log(2))

        start = jnp.arcsinh((y - location) / (scale * jnp.sqrt(self.df)))
        return tails.log_tail(log_density, start, side, 0)

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return location + scale * jax.random.t(key, self.df, location.shape, location.dtype)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        finite = self.df > 2
        variance = scale**2 * self.df / jnp.where(finite, self.df - 2, 1)
        return location, jnp.where(finite, variance, jnp.inf)

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        unit = 1 / ((self.df + 3) * scale**2)
        return (self.df + 1) * unit, 2 * self.df * unit


class Laplace(AbstractLaw):
    """The density exp(-|y - location| / scale) / (2 scale), whose variance is 2 scale²."""

    def _log_density(self, y: Values, location: Values, scale: Values) -> Values:
        return -jnp.abs(y - location) / scale - jnp.log(2 * scale)

    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values:
        x = side * (location - y) / scale
        return jnp.where(x < 0, x - math.log(2), jnp.log1p(-jnp.exp(-jnp.where(x < 0, 0, x)) / 2))

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return location + scale * jax.random.laplace(key, location.shape, location.dtype)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return location, 2 * scale**2

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return 1 / scale**2, 1 / scale**2


class Rounded(AbstractLaw):
    """A normal reading, rounded to the nearest multiple of a step.

    A sample says that the reading was within half a step of it, so the grid may have an offset.
    The scale is that of the noise before rounding, and may be zero.

    Args:
        step: The sensor's resolution, or a function of `p` that returns it.
    """

    step: Any = _field("step")
    argument_name: ClassVar[str | None] = "step"
    is_discrete: ClassVar[bool] = True

    def _blurred(self, scale: Values) -> Values:
        return jnp.maximum(scale, jnp.finfo(scale.dtype).eps ** 0.5 * self.step)

    def _log_density(self, y: Values, location: Values, scale: Values) -> Values:
        scale = self._blurred(scale)
        return tails.normal_within((y - location) / scale, self.step / (2 * scale)).log_mass

    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values:
        reach = side * (location - y) + self.step / 2
        return tails.normal_below(reach / self._blurred(scale)).log_mass

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return self.step * jnp.round((location + scale * _normals(key, location)) / self.step)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        """Sheppard's, which average over where the location lies within a step."""
        return location, scale**2 + self.step**2 / 12

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        nearest = jnp.round(lax.stop_gradient(location / self.step))
        cells = self.step * (nearest + tails.along(np.arange(-12, 13), location))
        scale = self._blurred(scale)
        cell = tails.normal_within((cells - location) / scale, self.step / (2 * scale))
        scores = (cell.mean, cell.variance + cell.mean**2 - 1)
        summed = [(jnp.exp(cell.log_mass) * score**2).sum(axis=0) / scale**2 for score in scores]
        # Under noise wider than the step, rounding only adds its variance.
        _, variance = self._moments(location, scale)
        fine = scale > 1.5 * self.step
        return (
            jnp.where(fine, 1 / variance, summed[0]),
            jnp.where(fine, 2 * (scale / variance) ** 2, summed[1]),
        )


class AbstractPositiveLaw(AbstractLaw):
    """A law about a positive location. One that is not positive gives the value zero."""

    @abc.abstractmethod
    def log_density_at_log(self, y: Values, scale: Values) -> Callable[[Values], Values]:
        """The log density of `y`, as a function of the logarithm of the location."""

    @abc.abstractmethod
    def threshold(self, y: Values, side: Array) -> Values:
        """The value c for which c p(c | e^u) is the density of a threshold in u.

        A sample is at most `y`, or at least `y`, if the log location is below or above that
        threshold. Zero stands for a statement that always holds.
        """

    def _log_density(self, y: Values, location: Values, scale: Values) -> Values:
        u = jnp.log(jnp.where(location <= 0, 1, location))
        # The derivative at a mean of zero is that from above.
        at_zero = jnp.where(y == 0, jnp.where(location == 0, -location, 0), -jnp.inf)
        return jnp.where(location <= 0, at_zero, self.log_density_at_log(y, scale)(u))

    def _log_tail(self, y: Values, location: Values, scale: Values, side: Array) -> Values:
        c = self.threshold(y, side)
        u = jnp.log(jnp.where(location <= 0, 1, location))
        tail = self._log_tail_at_log(jnp.where(c > 0, c, 1), u, scale, side)
        tail = jnp.where(location <= 0, jnp.where(side < 0, 0, -jnp.inf), tail)
        return jnp.where(c > 0, tail, 0)

    def _log_tail_at_log(self, c: Values, u: Values, scale: Values, side: Array) -> Values:
        at = self.log_density_at_log(c, scale)
        return tails.log_tail(lambda u: at(u) + jnp.log(c), u, -side, jnp.log(c))


class LogNormal(AbstractPositiveLaw):
    """y = location exp(scale ε), with a standard normal ε: an error in proportion to the value.

    `observe` gives the median, in the sample's own units. A scale of 0.1 is an error of about 10%.
    """

    expects: ClassVar[str] = "a positive number"

    @classmethod
    def is_possible(cls, y: Any, censored: Any) -> Bool[Array, "..."]:
        return (y > 0) | (censored > 0)

    def log_density_at_log(self, y: Values, scale: Values) -> Callable[[Values], Values]:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        constant = log_y + jnp.log(scale)
        return lambda u: tails.log_normal_density((log_y - u) / scale) - constant

    def threshold(self, y: Values, side: Array) -> Values:
        return jnp.maximum(y, 0)

    def _log_tail_at_log(self, c: Values, u: Values, scale: Values, side: Array) -> Values:
        return tails.normal_below(side * (u - jnp.log(c)) / scale).log_mass

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return jnp.maximum(location, 0) * jnp.exp(scale * _normals(key, location))

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        mean = location * jnp.exp(scale**2 / 2)
        return mean, mean**2 * jnp.expm1(scale**2)

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return 1 / (scale * location) ** 2, 2 / scale**2


class AbstractCountLaw(AbstractPositiveLaw):
    """A law of whole numbers, whose location is their mean."""

    has_scale: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    expects: ClassVar[str] = "a whole number that is not negative"

    @classmethod
    def is_possible(cls, y: Any, censored: Any) -> Bool[Array, "..."]:
        return ((y >= 0) & ((y % 1 == 0) | (censored != 0))) | (censored > 0)

    def threshold(self, y: Values, side: Array) -> Values:
        return jnp.maximum(jnp.where(side > 0, jnp.ceil(y), jnp.floor(y) + 1), 0)

    def _information(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return 1 / self._moments(location, scale)[1], jnp.zeros_like(scale)


class Poisson(AbstractCountLaw):
    """A count whose mean, and so also its variance, is the location. It ignores `noise_cov`."""

    def log_density_at_log(self, y: Values, scale: Values) -> Callable[[Values], Values]:
        y = jnp.maximum(y, 0)
        c = jnp.maximum(y, 1)
        constant, largest = y - c - tails.stirling_remainder(y), np.log(jnp.finfo(y.dtype).max) / 3

        def log_density(u: Values) -> Values:
            # Taken from u = log y, the terms of y u - exp(u) - log y! do not cancel.
            d = u - jnp.log(c)
            beyond = jnp.maximum(d - largest, 0) * np.exp(largest).item()
            return y * d - c * (jnp.expm1(jnp.minimum(d, largest.item())) + beyond) + constant

        return log_density

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        return _poisson(key, location)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return location, location


class NegativeBinomial(AbstractCountLaw):
    """A count with the variance mean + mean² / size. It ignores `noise_cov`.

    Args:
        size: A positive number, or a function of `p` that returns one. As it grows, the law
            becomes Poisson's.
    """

    size: Any = _field("size")
    argument_name: ClassVar[str | None] = "size"

    def log_density_at_log(self, y: Values, scale: Values) -> Callable[[Values], Values]:
        y, k, remainder = jnp.maximum(y, 0), self.size, tails.stirling_remainder
        constant = remainder(y + k) - remainder(k) - remainder(y)
        constant += (k - 1) * jnp.log1p(y / k) + y * jnp.log1p(k / jnp.maximum(y, 1))

        def log_density(u: Values) -> Values:
            odds = u - jnp.log(k)
            return constant - k * jax.nn.softplus(odds) - y * jax.nn.softplus(-odds)

        return log_density

    def _sample(self, key: PRNGKeyArray, location: Values, scale: Values) -> Values:
        first, second = jax.random.split(key)
        size = lax.stop_gradient(self.size)
        factor = jax.random.gamma(first, size, location.shape, location.dtype) / size
        return _poisson(second, location * factor)

    def _moments(self, location: Values, scale: Values) -> tuple[Values, Values]:
        return location, location + location**2 / self.size


def _poisson(key: PRNGKeyArray, mean: Values) -> Values:
    """Large counts come from a normal draw with Cornish and Fisher's correction for skewness."""
    mean = jnp.maximum(lax.stop_gradient(mean), 0)
    small = jax.random.poisson(key, jnp.where(mean < _LARGE_COUNT, mean, 0), mean.shape)
    z = _normals(key, mean)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(mean < _LARGE_COUNT, small.astype(mean.dtype), large)


LAWS = (Normal, LogNormal, StudentT, Laplace, Rounded, Poisson, NegativeBinomial)
