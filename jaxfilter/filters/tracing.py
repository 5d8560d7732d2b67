"""Tracing a user's four methods once: to check what they return, and to find what they read."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfilter.inference.driver import Task
from jaxfilter.inference.recursion import Constants
from jaxfilter.spec.checks import float_dtype, is_typed_key
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.inputs import Ramp
from jaxfilter.spec.jump import Jump
from jaxfilter.spec.model import Model
from jaxfilter.symbolic.equations import Equations, read_model


def traced_steps(
    method: Any,
    optional: Collection[str],
    model: Model,
    key: PRNGKeyArray,
    equations: Equations,
    task: Task,
) -> tuple[dict[str, Callable], Constants, int]:
    """The methods as `StepRecursion` takes them, the arrays that they read, and a belief's size.

    `optional` names the further methods that the filter has.
    """
    first, n, m = [], equations.n, equations.m
    t, y, u = (jnp.zeros(shape, float_dtype()) for shape in ((), m, task.n_inputs))

    def init(run: Array) -> tuple[Array, ...]:
        belief = first_belief(method, model, jax.random.fold_in(key, run), task)
        first.append(_Leaves(belief))
        if not first[0].shapes:
            raise TypeError(f"It must return a belief, which holds arrays, got {belief!r}.")
        return _plain(belief)

    def predict(arrays: Any, u: Ramp) -> Any:
        new = method.predict(model, first[0].rebuilt(arrays), u.start, u.start + u.span, u)
        return first[0].matched(new), jnp.zeros_like(u.span)

    def jump(arrays: Any, jump: Jump) -> Any:
        new = method.jump(model, first[0].rebuilt(arrays), jump)
        return first[0].matched(new), jnp.zeros_like(jump.t)

    def update(arrays: Any, t: Array, y: Array, u: Array, parts: dict) -> Any:
        result = _with_parts(method.update, parts)(model, first[0].rebuilt(arrays), t, y, u)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not (is_pair and eqx.is_array_like(result[1]) and jnp.ndim(result[1]) == 0):
            raise TypeError(
                "It must return a pair: the belief, and the log density of y as one number. It "
                f"returned {_described(result)}."
            )
        return first[0].matched(result[0]), jnp.asarray(result[1]).astype(t.dtype)

    def estimate(arrays: Any) -> tuple[Array, Array]:
        return _moments(method.estimate(first[0].rebuilt(arrays)), n, "states")

    def diagnostics(arrays: Any) -> dict[str, Array]:
        result = method.diagnostics(first[0].rebuilt(arrays))
        if not (isinstance(result, dict) and all(map(eqx.is_array_like, result.values()))):
            raise TypeError(f"It must return a dictionary of arrays, got {_described(result)}.")
        return {name: jnp.asarray(value) for name, value in result.items()}

    def predict_observation(arrays: Any, t: Array, u: Array) -> tuple[Array, Array]:
        result = method.predict_observation(model, first[0].rebuilt(arrays), t, u)
        return _moments(result, m, "channels")

    def rejected_channels(arrays: Any, t: Array, y: Array, u: Array, parts: dict) -> Array:
        judge = _with_parts(method.rejected_channels, parts)
        result = judge(model, first[0].rebuilt(arrays), t, y, u)
        return _shaped(result, (m,), f"a flag for each of {m} channels").astype(bool)

    def longest_interval(arrays: Any) -> Array:
        result = method.longest_interval(model, first[0].rebuilt(arrays))
        return _shaped(result, (), "one number").astype(float_dtype())

    steps, constants = {}, {}

    def trace(function: Callable, *shapes: Any) -> None:
        name = function.__name__
        with _naming(f"{type(method).__name__}.{name}"), model._version.context():
            traced, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        leaves, arrays = _Leaves(traced.consts), _plain(traced.consts)
        symbols = [f"{name}.{index}" for index in range(len(arrays))]
        constants.update(zip(symbols, arrays, strict=True))

        def step(values: Constants, *args: Any) -> Any:
            read = leaves.rebuilt([values[symbol] for symbol in symbols])
            outputs = jax.core.eval_jaxpr(traced.jaxpr, read, *jax.tree.leaves(args))
            return jax.tree.structure(result).unflatten(outputs)

        steps[name] = step

    trace(init, jnp.zeros((), jnp.uint32))
    arrays = tuple(jnp.zeros(like.shape, like.dtype) for like in first[0].shapes)
    trace(estimate, arrays)
    trace(predict, arrays, _blank_inputs(task))
    parts = dict.fromkeys(task.sample_parts, y)
    trace(update, arrays, t, y, u, parts)
    if task.jumps:
        trace(jump, arrays, Jump.none(model, u))
    for function, *shapes in (
        (diagnostics, arrays),
        (predict_observation, arrays, t, u),
        (rejected_channels, arrays, t, y, u, parts),
        (longest_interval, arrays),
    ):
        if function.__name__ in optional:
            trace(function, *shapes)
    return steps, constants, max(sum(array.size for array in arrays), 1)


def first_belief(method: Any, model: Model, key: PRNGKeyArray, task: Task) -> Any:
    """What `init` returns, given a blank sample and blank inputs if it names them."""
    if not {"y", "u"} <= inspect.signature(method.init).parameters.keys():
        return method.init(model, key)
    y = jnp.full(read_model(model, task.n_inputs)[0].m, jnp.nan, float_dtype())
    return method.init(model, key, y=y, u=_blank_inputs(task))


def _blank_inputs(task: Task) -> Ramp:
    t, u = jnp.zeros((), float_dtype()), jnp.zeros(task.n_inputs, float_dtype())
    return Ramp(t, t, u, u if task.ramps else None)


def _moments(result: Any, size: int, kind: str) -> tuple[Array, Array]:
    if not isinstance(result, Gaussian):
        raise TypeError(f"It must return jaxfilter.Gaussian, got {_described(result)}.")
    if (result.mean.shape, result.cov.shape) != ((size,), (size, size)):
        raise ValueError(
            f"It must return the model's {size} {kind}, but its mean has shape "
            f"{result.mean.shape} and its covariance {result.cov.shape}."
        )
    return result.mean.astype(float_dtype()), result.cov.astype(float_dtype())


def _shaped(result: Any, shape: tuple[int, ...], meaning: str) -> Array:
    if not (eqx.is_array_like(result) and jnp.shape(result) == shape):
        raise TypeError(f"It must return {meaning}, got {_described(result)}.")
    return jnp.asarray(result)


def _with_parts(function: Callable, parts: dict[str, Array]) -> Callable:
    """A method that is not told of a sample's censoring or its sd would misread the sample."""
    for name in parts:
        try:
            inspect.signature(function).bind_partial(**{name: None})
        except TypeError:
            raise ValueError(
                f"The samples have `{name}`, so this method needs an argument `{name}=None`, which "
                "is like y. A Gaussian filter's update takes it too."
            ) from None
    return functools.partial(function, **parts)


class _Leaves:
    """How to make a pytree from plain arrays, in which a random key is its data."""

    def __init__(self, tree: Any) -> None:
        numbers, self.rest = eqx.partition(tree, eqx.is_array_like)
        leaves, self.structure = jax.tree.flatten(numbers)
        self.generators = [jax.random.key_impl(a) if is_typed_key(a) else None for a in leaves]
        self.shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in _plain(tree)]
        self.tree = tree

    def rebuilt(self, arrays: Any) -> Any:
        leaves = [
            array if generator is None else jax.random.wrap_key_data(array, impl=generator)
            for array, generator in zip(arrays, self.generators, strict=True)
        ]
        return eqx.combine(self.structure.unflatten(leaves), self.rest)

    def matched(self, belief: Any) -> tuple[Array, ...]:
        """The plain arrays of a belief that must be like the first."""
        new = _Leaves(belief)
        is_alike = (new.structure, new.shapes) == (self.structure, self.shapes)
        if not (is_alike and eqx.tree_equal(new.rest, self.rest)):
            raise TypeError(
                "It must return a belief with the structure, shapes and types of the one from "
                f"init, {_described(self.tree)}, but it returned {_described(belief)}."
            )
        return _plain(belief)


def _plain(tree: Any) -> tuple[Array, ...]:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_array_like))
    arrays = (jax.random.key_data(a) if is_typed_key(a) else jnp.asarray(a) for a in leaves)
    # The cast removes JAX's weak types, which would change from one step to the next.
    return tuple(jax.lax.convert_element_type(array, array.dtype) for array in arrays)


def _described(tree: Any) -> str:
    return eqx.tree_pformat(tree, width=1000)


@contextlib.contextmanager
def _naming(method: str) -> Iterator[None]:
    """Puts the method's name in any error that comes from it."""
    try:
        yield
    except Exception as error:
        if type(error) in (TypeError, ValueError):
            raise type(error)(f"In {method}: {error}") from error
        error.add_note(f"This came from {method}.")
        raise
