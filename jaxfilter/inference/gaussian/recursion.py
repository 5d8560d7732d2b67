"""The steps of every Gaussian filter."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter.backend import linalg
from jaxfilter.inference.bounds import project
from jaxfilter.inference.gaussian.exact import ExactFlow
from jaxfilter.inference.gaussian.predict import MomentFlow, Moments
from jaxfilter.inference.gaussian.sensor import Reading, Sensor
from jaxfilter.inference.gaussian.update import Correction, correct
from jaxfilter.inference.recursion import (
    AbstractRecursion,
    Belief,
    Constants,
    Link,
    Observed,
    Prediction,
    Update,
)
from jaxfilter.inference.timeline import Node, Segment
from jaxfilter.moments.rule import COVARIANCE
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations
from jaxfilter.symbolic.evaluate import Evaluator


@dataclasses.dataclass(eq=False)
class GaussianRecursion(AbstractRecursion):
    """Its belief is `mean`, the packed `cov` or else a square `root`, and the solver's `step`."""

    equations: Equations
    flow: MomentFlow | ExactFlow
    sensor: Sensor
    square_root: bool = False
    iterations: int = 1
    gate: float | None = None
    linked: bool = False
    """Whether predictions give the `Link` that a smoother needs."""

    def __post_init__(self) -> None:
        n = self.equations.n
        self.floats_per_run = n * (n + 3) // 2 + (n * n if self.square_root or self.linked else 0)

    def start(self, mean: Array, cov: Array, constants: Constants) -> Belief:
        step = jnp.full(1, jnp.inf, mean.dtype)
        if not self.square_root:
            return {"mean": mean, "cov": linalg.pack(linalg.symmetric(cov)), "step": step}
        root = linalg.square_root(linalg.symmetric(cov))
        root = jnp.where(linalg.any_of(linalg.diagonal(cov) < 0), jnp.nan, root)
        return {"mean": mean, "root": root, "step": step}

    def moments(self, belief: Belief, constants: Constants) -> tuple[Array, Array]:
        if self.square_root:
            return belief["mean"], linalg.symmetric(linalg.gram(belief["root"]))
        return belief["mean"], linalg.unpack(belief["cov"], self.equations.n)

    def predict(
        self, belief: Belief, constants: Constants, segment: Segment, alive: Array, reverse: bool
    ) -> Prediction:
        n, (mean, cov) = self.equations.n, self.moments(belief, constants)
        if self.square_root:
            start = Moments(mean, jnp.zeros_like(linalg.pack(cov)), belief["root"])
        else:
            start = Moments(mean, belief["cov"], linalg.square_root(cov) if self.linked else None)
        if segment.signal is not None:
            start = start._replace(log_likelihood=jnp.zeros(1, mean.dtype))
            if self.linked:
                unit = linalg.identity(n, mean.dtype)
                start = start._replace(anchor_mean=jnp.zeros_like(mean), anchor_cov=unit)
        step = jnp.where(alive, belief["step"], 0)
        end, solution = self.flow.advance(start, step, constants, segment, reverse)
        gathered = linalg.unpack(end.cov, n)
        new = {"mean": end.mean, "step": solution.step}
        if self.square_root:
            assert end.root is not None
            new["root"] = linalg.root_of_sum(end.root, gathered)
        else:
            new["cov"] = end.cov
        eps = linalg.epsilon(cov)
        rounding = math.sqrt(eps) * jnp.abs(linalg.diagonal(cov)) + (4 * eps * end.mean) ** 2
        negative = linalg.any_of(linalg.diagonal(gathered) < -rounding)
        status = first_failure(solution.status, status_if(negative, Status.INDEFINITE))
        link = _link(start, cov, end, self.moments(new, constants)[1]) if self.linked else None
        return Prediction(new, status, solution.reached, end.log_likelihood, link)

    def update(self, belief: Belief, constants: Constants, node: Node, report: bool) -> Update:
        status, gained = jnp.zeros(1, jnp.int32), jnp.zeros(1, node.time.dtype)
        result = Update(self._in_range(belief, constants), status, gained, None)
        if node.y is not None:
            result = self._take_sample(result.belief, constants, node, node.y, report)
            result = result._replace(belief=self._in_range(result.belief, constants))
        if report and node.segment.signal is not None:
            result = result._replace(observed=self._compare_signal(result.belief, constants, node))
        return result

    def _in_range(self, belief: Belief, constants: Constants) -> Belief:
        mean = project(*self.moments(belief, constants), self.equations.state_bounds)
        return belief | {"mean": linalg.wrap_angles(mean, self.equations.state_angles)}

    def _read(self, belief: Belief, constants: Constants, node: Node) -> Reading:
        mean, cov = self.moments(belief, constants)
        packed = linalg.pack(cov) if self.square_root else belief["cov"]
        symbols = constants | node.symbols() | {graph.STATE: mean, COVARIANCE: packed}
        return self.sensor.read(Evaluator(symbols))

    def _take_sample(
        self, belief: Belief, constants: Constants, node: Node, y: Array, report: bool
    ) -> Update:
        mean, cov = self.moments(belief, constants)
        first = self._read(belief, constants, node)
        residual = self.sensor.residual(y, first.value)
        present, rejected, penalty = ~jnp.isnan(y), jnp.zeros(y.shape, bool), 0.0
        if self.gate is not None:
            variances = linalg.diagonal(first.covariance(cov))
            rejected = present & (residual**2 > self.gate**2 * variances) & (variances > 0)
            present &= ~rejected
            # An outlier counts as if it lay on the gate, so that a fit gains nothing by it.
            edge = self.gate**2 + jnp.log(2 * math.pi * jnp.where(rejected, variances, 1))
            penalty = -linalg.total(jnp.where(rejected, edge, 0)) / 2

        def posterior(found: Correction) -> Belief:
            if self.square_root:
                return belief | {"mean": mean + found.shift, "root": found.spread}
            return belief | {"mean": mean + found.shift, "cov": linalg.pack(found.spread)}

        def again(found: Correction, _: None) -> tuple[Correction, None]:
            """Update the prediction anew, with the sensor linearised about the last result."""
            latest = posterior(found)
            point = project(*self.moments(latest, constants), self.equations.state_bounds)
            reading = self._read(latest | {"mean": point}, constants, node)
            offset = reading.slope.times((point - mean)[:, None])[:, 0]
            residual = self.sensor.residual(y, reading.value) + offset
            return self._correct(belief, cov, reading, residual, present), None

        found = initial = self._correct(belief, cov, first, residual, present)
        if self.iterations > 1:
            found, _ = lax.scan(again, found, length=self.iterations - 1)
        observed = _observed(first, cov, y, residual, initial, rejected) if report else None
        return Update(posterior(found), found.status, found.log_likelihood + penalty, observed)

    def _correct(
        self, belief: Belief, cov: Array, reading: Reading, residual: Array, present: Array
    ) -> Correction:
        channels = reading.independent(residual[:, None], present, self.equations.n)
        spread = belief["root"] if self.square_root else cov
        size = lax.stop_gradient(jnp.abs(reading.value))
        return correct(spread, channels, size, square_root=self.square_root)

    def _compare_signal(self, belief: Belief, constants: Constants, node: Node) -> Observed:
        """The signal's value against the estimate, as if it were a sample of the interval."""
        piece: Any = node.segment.signal
        present, reading = ~jnp.isnan(piece.reported), self._read(belief, constants, node)
        scale = jnp.where(present, lax.rsqrt(piece.width)[None], 1)
        scale = scale**2 if reading.noise.ndim == 2 else linalg.outer(scale, scale)
        reading = reading._replace(noise=reading.noise * scale)
        cov = self.moments(belief, constants)[1]
        residual = self.sensor.residual(piece.reported, reading.value)
        found = self._correct(belief, cov, reading, residual, present)
        return _observed(reading, cov, piece.reported, residual, found, jnp.zeros_like(present))


def _observed(
    reading: Reading, cov: Array, y: Array, residual: Array, found: Correction, rejected: Array
) -> Observed:
    innovation = jnp.where(jnp.isnan(y), jnp.nan, residual)
    return Observed(
        reading.value, innovation, reading.covariance(cov), found.standardised, rejected, {}
    )


def _link(
    start: Moments, start_cov: Float[Array, "n n lanes"], end: Moments, end_cov: Array
) -> Link:
    assert start.root is not None and end.root is not None
    root, start_mean = start.root, start.mean
    if end.anchor_mean is not None and end.anchor_cov is not None:
        start_mean = start_mean + linalg.matvec(root, end.anchor_mean)
        start_cov = linalg.matmul(linalg.matmul(root, end.anchor_cov), linalg.transpose(root))
    cross = linalg.matmul(end.root, linalg.transpose(root))
    return Link(start_mean, start_cov, end.mean, end_cov, cross)
