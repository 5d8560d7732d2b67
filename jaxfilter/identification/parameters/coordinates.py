"""The unbounded coordinates, of about unit scale, in which free values are searched."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]
Mask = Bool[np.ndarray, " free"]

_LARGEST_EXPONENT = 700.0
# A start that lies on a limit moves this part of the range, or else of itself or of 1, inside.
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

    def values(self, z: Any, xp: Any = np) -> Any:
        """The values in the user's units. With `xp=jax.numpy` this can be traced."""
        has_low, has_high, low, high = self._limits()
        shrunk = xp.exp(-xp.logaddexp(0, xp.where(z > 0, z, -z))) * (high - low)
        between = xp.where(z > 0, high - shrunk, low + shrunk)
        grown = xp.exp(self._exponent(z, xp))
        beside = xp.where(has_low, low + grown, high - grown)
        return xp.where(has_low & has_high, between, xp.where(self.limited, beside, z * self.scale))

    def log_slope(self, z: Any, xp: Any = np) -> Any:
        """The logarithm of d value / dz."""
        has_low, has_high, low, high = self._limits()
        width = np.where(has_low & has_high, high - low, 1)
        between = np.log(width) - xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        beside = xp.where(self.limited, self._exponent(z, xp), np.log(self.scale))
        return xp.where(has_low & has_high, between, beside)

    def slope(self, z: Vector) -> Vector:
        return np.exp(self.log_slope(z))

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

    def reach(self, z: Vector) -> Vector:
        """The longest step that a search may take: further out a model is often stiff or wild."""
        return np.where(self.limited, 2.0, 3 * np.maximum(np.abs(z), 1))

    def _limits(self) -> tuple[Mask, Mask, Vector, Vector]:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return has_low, has_high, np.where(has_low, self.low, 0), np.where(has_high, self.high, 0)

    def _exponent(self, z: Any, xp: Any) -> Any:
        sign = np.isfinite(self.low).astype(float) - np.isfinite(self.high)
        return xp.minimum(sign * z, _LARGEST_EXPONENT)
