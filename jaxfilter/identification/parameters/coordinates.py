"""The unbounded coordinates, of about unit scale, in which free values are searched."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]
Mask = Bool[np.ndarray, " free"]

_LARGEST_EXPONENT = 700.0
# A start on a limit moves inside by this fraction of its range; with one limit, of itself or of 1.
_INSET = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """`z` is a logit between two limits, a logarithm beside one, and else `value / scale`."""

    low: Vector
    high: Vector
    scale: Vector

    @property
    def limited(self) -> Mask:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def one_signed(self) -> Mask:
        """The values that cannot cross zero, and so are judged by their relative error."""
        return (self.low >= 0) | (self.high <= 0)

    def values(self, z: Float[np.ndarray, "*points free"]) -> Float[np.ndarray, "*points free"]:
        """The values in the user's units."""
        has_low, has_high, low, high = self._limits()
        # Measuring from the nearer limit keeps the digits of a value that lies close to it.
        gap = np.exp(-np.logaddexp(0, np.abs(z))) * (high - low)
        between = np.where(z > 0, high - gap, low + gap)
        distance = np.exp(self._exponent(z))
        beside = np.where(has_low, low + distance, high - distance)
        return np.where(has_low & has_high, between, np.where(self.limited, beside, z * self.scale))

    def derivative(self, z: Float[np.ndarray, "*points free"]) -> Float[np.ndarray, "*points free"]:
        """d value / dz, for each entry."""
        has_low, has_high, low, high = self._limits()
        width = np.where(has_low & has_high, high - low, 1)
        between = np.log(width) - np.logaddexp(0, z) - np.logaddexp(0, -z)
        beside = np.where(self.limited, self._exponent(z), np.log(self.scale))
        return np.exp(np.where(has_low & has_high, between, beside))

    def of(self, values: Vector) -> Vector:
        """The coordinates of some values; not finite for those on or beyond a limit."""
        has_low, has_high, low, high = self._limits()
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.log(np.where(has_low, values - low, 1))
            below = np.log(np.where(has_high, high - values, 1))
        return np.where(self.limited, above - below, values / self.scale)

    def inside(self, values: Vector) -> Vector:
        """The values, with any that lie on a limit moved just inside."""
        has_low, has_high, low, high = self._limits()
        size = np.where(has_low & has_high, high - low, np.abs(values))
        inset = _INSET * np.where(size > 0, size, 1)
        return values + inset * (values == self.low) - inset * (values == self.high)

    def step_limit(self, z: Vector) -> Vector:
        """The longest step that a search may take: further out a model is often stiff or wild."""
        return np.where(self.limited, 2.0, 3 * np.maximum(np.abs(z), 1))

    def shortened(self, step: Vector, z: Vector) -> Vector:
        """The step from `z`, scaled down if any entry exceeds its `step_limit`."""
        return step / max(np.max(np.abs(step) / self.step_limit(z)), 1)

    def _limits(self) -> tuple[Mask, Mask, Vector, Vector]:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return has_low, has_high, np.where(has_low, self.low, 0), np.where(has_high, self.high, 0)

    def _exponent(self, z: np.ndarray) -> np.ndarray:
        sign = np.isfinite(self.low).astype(float) - np.isfinite(self.high)
        return np.minimum(sign * z, _LARGEST_EXPONENT)
