"""Random programs from JAX's operations have the values and Jacobians that plain JAX gives.

They run eagerly on vectors of one size, so that all of them share each operation's compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfilter as jf
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.derivatives import jacobian
from jaxfilter.symbolic.equations import read_model
from jaxfilter.symbolic.evaluate import Evaluator

M = np.random.default_rng(0).normal(size=(3, 3)) + 3 * np.eye(3)
M32, ODD = M.astype(np.float32), np.array([np.inf, -np.inf, np.nan])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda tangent, _, x: 2 * tangent)


def in_type(dtype, function):
    return lambda a, b: function(a.astype(dtype), b.astype(dtype)).astype(float)


OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: 0.5 - a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / (1 + b**2) + b / 3,
    "power": lambda a, b: (1 + a * a) ** jnp.tanh(b),
    "elementary": lambda a, b: jnp.exp(-jnp.abs(a)) + jnp.log1p(b * b),
    "angles": lambda a, b: jnp.sin(a) + jnp.arctan2(a, 2 + jnp.cos(b)),
    "extremes": lambda a, b: jnp.maximum(a, b) + jnp.minimum(a, 0.2),
    "steps": lambda a, b: jnp.floor(a + 0.123) * b + jnp.sign(b - 0.123),
    "where": lambda a, b: jnp.where((a > 0.1) & ~(b > 0.3), a, -b),
    "rearrange": lambda a, b: jnp.concatenate([a, b]).reshape(3, 2).T[1, ::-1],
    "index": lambda a, b: a[np.array([2, 0, 0])].at[1].set(b[0]).at[np.array([2, 2])].add(b[1:]),
    "pad": lambda a, b: lax.pad(a, b[0], [(-1, -1, 1)]) + jnp.cumsum(b),
    "matrix": lambda a, b: M @ a / 3 + jnp.outer(a, b).sum(axis=1) / 3,
    "ones and zeros": lambda a, b: np.array([0.0, 1.0, -1.0]) * a + b,
    "scatter a function": lambda a, b: lax.stop_gradient(a).at[1].apply(jnp.square) + b,
    "scatter a product": lambda a, b: a.at[1].multiply(b[0]).at[2].max(b[1]),
    "half precision": lambda a, b: jnp.tanh(a).astype(jnp.float16).astype(float) + b,
    "float32 arithmetic": in_type(jnp.float32, lambda a, b: (a + 1e4) - 1e4 + b[::-1]),
    "bfloat16 arithmetic": in_type(jnp.bfloat16, lambda a, b: jnp.where(a > 0.1, a * 0.3, b)),
    "float32 matrix": lambda a, b: M32 @ a / 3 + (M32[0] * 0.1) * b,
    "narrow product": lambda a, b: jnp.dot(a, b, preferred_element_type=jnp.float32) + b,
    "reduced precision": lambda a, b: lax.reduce_precision(a, 8, 5) + b,
    "integers": in_type(jnp.int32, lambda a, b: (7 * a + 3) // 2 + (b % 3 | 4)),
    "wrapping integers": lambda a, b: b + ((a > 0).astype(jnp.int8) * 100 * 2) / 50,
    "saturating cast": lambda a, b: a + jnp.array([1e30, -1e30, np.nan]).astype(jnp.int8) / 100,
    "masks": lambda a, b: ((a > 0) + (b > 0)) * a + ((a > 0) ^ (b < 0)) + (a > 0.5).sum(),
    "ordered masks": lambda a, b: jnp.where(((a > 0) < (b > 0)) | jnp.any(a > 1), a, b),
    "moving index": lambda a, b: a[jnp.argmax(b)] + b,
    "stop_gradient": lambda a, b: lax.stop_gradient(a) * b + a,
    "custom_jvp": lambda a, b: straight_through(a + 0.123) + jax.nn.relu(b),
    "several results": lambda a, b: jnp.subtract(*lax.sort((a, b), num_keys=1)),
    "solve": lambda a, b: jnp.linalg.solve(M, a) + b,
    "complex": lambda a, b: jnp.imag((a + 1j * b) ** 2),
    "infinities": lambda a, b: jnp.clip(a, -np.inf, np.inf) + jnp.where(jnp.isfinite(ODD), ODD, b),
    "NaN not taken": lambda a, b: jnp.where(a > 1e30, np.nan, b) + a / np.inf,
    "checkpoint": jax.checkpoint(lambda a, b: a * b),
}


def random_program(seed):
    """Each step takes the last result and any earlier one. Successive seeds cover every step."""
    random, names = np.random.default_rng(seed), list(OPERATIONS)
    chosen = [names[(3 * seed + k) % len(names)] for k in range(3)] + [random.choice(names)]
    steps = [
        (str(name), random.integers(3 + k)) for k, name in enumerate(random.permutation(chosen))
    ]

    def program(x, k):
        values = [jnp.array([0.7, -1.3, 0.0]), k, x]
        for name, other in steps:
            values.append(OPERATIONS[name](values[-1], values[other]))
        return values[-1] + values[-3]

    return program, steps


def check(seed):
    (program, steps), random = random_program(seed), np.random.default_rng(seed)
    k, points = random.normal(size=3), random.normal(size=(3, 3))
    model = jf.systems.lorenz().replace(
        drift=lambda t, x, u, p: program(x, p["k"]), params={"k": k}
    )
    equations, values = read_model(model, 0)
    evaluate = Evaluator({name: v[..., None] for name, v in values.items()} | {"x": points})

    def twice(x):
        return (program(x, model.params["k"]),) * 2

    expected = jax.vmap(jax.jacfwd(twice, has_aux=True), -1, -1)(points)
    for entries, want in zip(
        (jacobian(equations.drift, 3), equations.drift), expected, strict=True
    ):
        got = np.broadcast_to(evaluate(entries), want.shape)
        np.testing.assert_allclose(got, want, 1e-10, 1e-12, err_msg=f"{seed}: {steps}")
    # Filters take an affine function in closed form, so that claim must hold for the values too.
    if graph.max_degree(equations.drift) <= 1:
        matrix, value = map(np.asarray, expected)
        line = value[:, :1] + matrix[..., 0] @ (points - points[:, :1])
        np.testing.assert_allclose(value, line, 1e-10, 1e-12, err_msg=f"{seed}: {steps}")


def test_a_few_random_programs():
    for seed in (6, 8):
        check(seed)


@pytest.mark.slow
def test_many_random_programs():
    for seed in range(18):
        check(seed)
