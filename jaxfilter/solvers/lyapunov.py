"""The Lyapunov equation A X + X Aᵀ = R, for an A whose eigenvalues have positive real parts.

Newton's iteration for the matrix sign function takes A to I, and R to 2 X, with n x n products:

    A ← (c A + (c A)⁻¹) / 2        R ← (c R + A⁻¹ R A⁻ᵀ / c) / 2

The number c centres the sizes of the eigenvalues on 1. Then some seven passes serve for any
stiffness, and for a defective A too. The inverses are kept, so each further R costs only products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Matrix = Float[Array, "n n"]

_MAX_PASSES = 16
# The solution serves in an outer iteration, which removes an error of this relative size.
_CLOSE = 1e-3


class Lyapunov(NamedTuple):
    inverses: Float[Array, "passes n n"]
    scales: Float[Array, " passes"]
    passes: Int[Array, ""]

    @staticmethod
    def of(matrix: Matrix) -> "Lyapunov":
        n, dtype = len(matrix), matrix.dtype

        def is_far(loop: tuple[Matrix, Lyapunov]) -> Array:
            distance = jnp.abs(loop[0] - jnp.eye(n, dtype=dtype)).sum(axis=1).max()
            return (distance > _CLOSE) & (loop[1].passes < _MAX_PASSES)

        def one_pass(loop: tuple[Matrix, Lyapunov]) -> tuple[Matrix, Lyapunov]:
            a, (inverses, scales, count) = loop
            inverse = jnp.linalg.inv(a)
            c = jnp.sqrt(_size(inverse) / _size(a))
            kept = Lyapunov(inverses.at[count].set(inverse), scales.at[count].set(c), count + 1)
            return (c * a + inverse / c) / 2, kept

        inverses, scales = jnp.zeros((_MAX_PASSES, n, n), dtype), jnp.ones(_MAX_PASSES, dtype)
        start = (matrix, Lyapunov(inverses, scales, jnp.int32(0)))
        return lax.while_loop(is_far, one_pass, start)[1]

    def solve(self, right: Matrix) -> Matrix:
        def one_pass(index: Array, r: Matrix) -> Matrix:
            inverse, c = self.inverses[index], self.scales[index]
            left = jnp.matmul(inverse, r, precision="highest")
            return (c * r + jnp.matmul(left, inverse.T, precision="highest") / c) / 2

        return lax.fori_loop(jnp.int32(0), self.passes, one_pass, right) / 2


def _size(matrix: Matrix) -> Float[Array, ""]:
    """Roughly the largest eigenvalue's size, whatever the units of the states."""
    return jnp.sqrt(jnp.abs(matrix * matrix.T).sum())
