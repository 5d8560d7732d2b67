"""A logarithm in float64 that vectorises; XLA's own calls the C library for each element."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend.platforms import on_gpu

_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# log m = 2 atanh s, with |s| at most 0.172 once m is within a factor √2 of 1.
_SERIES = [2 / (2 * k + 1) for k in range(9, -1, -1)]


@jax.custom_jvp
def log_of_positive(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm. It is not finite unless `x` is positive and finite."""
    if on_gpu() or x.dtype != jnp.float64 or x.shape[-1] == 1:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * (s * s) + coefficient
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


log_of_positive.defjvps(lambda tangent, _, x: tangent / x)
