"""Kernels, and their derivatives of every order as further kernels.

A kernel maps arrays with runs on the last axis to arrays of the same kind. Its loops end when
the data say so, and JAX can differentiate such a loop either forwards or backwards but not
both. So each derivative traces the function anew, in the one mode that it needs; second and
higher derivatives are all taken forwards, by the symmetry of mixed partials.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfilter.backend import linalg
from jaxfilter.backend.lanes import VECTOR_WIDTH

Arrays = Sequence[Array]
Indices = tuple[int, ...]


class AbstractKernel(abc.ABC):
    """Both methods can be differentiated forwards."""

    @functools.cached_property
    def traces(self) -> dict[Any, Any]:
        """Its jaxprs by shape, which live as long as it does."""
        return {}

    @abc.abstractmethod
    def evaluate(self, args: Arrays) -> list[Array]:
        """The outputs."""

    @abc.abstractmethod
    def pull_back(self, args: Arrays, wrt: Indices, of: Indices, weights: Arrays) -> list[Array]:
        """For each run, the gradient in the arguments `wrt` of the outputs `of`, weighted."""

    def push_forward(self, args: Arrays, wrt: Indices, directions: Arrays) -> list[Array]:
        """The derivative of every output along `directions` of the arguments `wrt`."""
        return _along(self.evaluate, args, wrt, directions)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Plain(AbstractKernel):
    """`function(args, reverse)`, where `reverse` says that it will be differentiated backwards."""

    function: Callable[[Arrays, bool], list[Array]]
    most_directions: float = 0
    """A gradient in up to this many numbers of a run is put together from forward derivatives."""

    def evaluate(self, args: Arrays) -> list[Array]:
        return self.function(args, False)

    def pull_back(self, args: Arrays, wrt: Indices, of: Indices, weights: Arrays) -> list[Array]:
        lanes = linalg.lane_count(args, weights)

        def chosen(*moved: Array) -> list[Array]:
            outputs = self.function(_with(args, wrt, moved), True)
            return [linalg.widen(outputs[index], lanes) for index in of]

        weights = [linalg.widen(weight, lanes) for weight in weights]
        if 0 < sum(math.prod(args[index].shape[:-1]) for index in wrt) <= self.most_directions:
            gradients = self._gradients_forwards(args, wrt, of, weights)
        else:
            _, backward = jax.vjp(chosen, *(linalg.widen(args[index], lanes) for index in wrt))
            gradients = backward(weights)
        # A failed run that the caller has masked out must not put NaN into a shared gradient.
        masked = jnp.stack([(w == 0).reshape(-1, lanes).all(axis=0) for w in weights]).all(axis=0)
        return [jnp.where(masked & ~jnp.isfinite(g), 0, g) for g in gradients]

    def _gradients_forwards(self, args: Arrays, wrt: Indices, of: Indices, weights: Arrays) -> Any:
        lanes, shapes = linalg.lane_count(weights), [args[index].shape[:-1] for index in wrt]
        sizes = list(map(math.prod, shapes))
        # A single run leaves the lanes free for its directions.
        width, count = VECTOR_WIDTH if lanes == 1 else 1, sum(sizes)
        basis = np.eye(count + -count % width, count, dtype=weights[0].dtype)

        def parts(rows: Array) -> list[Array]:
            pieces = zip(lax.split(rows, sizes), shapes, strict=True)
            return [piece.reshape(*shape, rows.shape[-1]) for piece, shape in pieces]

        def along(directions: Array) -> Array:
            changes = self.push_forward(args, wrt, parts(linalg.widen(directions.T, width * lanes)))
            terms = [jnp.where(w == 0, 0, w * changes[k]) for k, w in zip(of, weights, strict=True)]
            return sum(term.reshape(-1, width * lanes).sum(axis=0) for term in terms)  # pyright: ignore

        return parts(lax.map(along, basis.reshape(-1, width, count)).reshape(-1, lanes)[:count])


@dataclasses.dataclass(frozen=True)
class Tangent(AbstractKernel):
    """Takes the arguments of `inner`, then directions; gives the change in the outputs `of`."""

    inner: AbstractKernel
    wrt: Indices
    of: Indices

    def evaluate(self, args: Arrays) -> list[Array]:
        point, directions = args[: -len(self.wrt)], args[-len(self.wrt) :]
        changes = self.inner.push_forward(point, self.wrt, directions)
        return [changes[index] for index in self.of]

    def pull_back(self, args: Arrays, wrt: Indices, of: Indices, weights: Arrays) -> list[Array]:
        count = len(args) - len(self.wrt)
        needed = tuple(sorted({i if i < count else self.wrt[i - count] for i in wrt}))
        outputs = tuple(self.of[index] for index in of)
        first, second = _along(
            lambda point: self.inner.pull_back(point, needed, outputs, weights),
            args[:count],
            self.wrt,
            args[count:],
        )
        return [
            second[needed.index(i)] if i < count else first[needed.index(self.wrt[i - count])]
            for i in wrt
        ]


@dataclasses.dataclass(frozen=True)
class Cotangent(AbstractKernel):
    """Takes the arguments of `inner`, then weights for the outputs `of`; gives the gradients."""

    inner: AbstractKernel
    wrt: Indices
    of: Indices

    def evaluate(self, args: Arrays) -> list[Array]:
        count = len(args) - len(self.of)
        return self.inner.pull_back(args[:count], self.wrt, self.of, args[count:])

    def pull_back(self, args: Arrays, wrt: Indices, of: Indices, weights: Arrays) -> list[Array]:
        count = len(args) - len(self.of)
        point, moved = args[:count], tuple(self.wrt[index] for index in of)
        gradients: dict[int, Array] = {}
        if of_point := tuple(index for index in wrt if index < count):
            _, second = _along(
                lambda point: self.inner.pull_back(point, of_point, self.of, args[count:]),
                point,
                moved,
                weights,
            )
            gradients.update(zip(of_point, second, strict=True))
        if len(of_point) < len(wrt):
            changes = self.inner.push_forward(point, moved, weights)
            gradients.update({count + k: changes[index] for k, index in enumerate(self.of)})
        return [gradients[index] for index in wrt]


def _with(args: Arrays, indices: Indices, values: Arrays) -> list[Array]:
    replaced = dict(zip(indices, values, strict=True))
    return [replaced.get(index, arg) for index, arg in enumerate(args)]


def _along(function: Callable, args: Arrays, wrt: Indices, directions: Arrays) -> tuple[Any, Any]:
    lanes = linalg.lane_count(args, directions)
    return jax.jvp(
        lambda *moved: function(_with(args, wrt, moved)),
        [linalg.widen(args[index], lanes) for index in wrt],
        [linalg.widen(direction, lanes) for direction in directions],
    )
