"""Paths of a model's Itô equation across one segment, for many runs at once.

A segment is cut into pieces, each with one draw of a polynomial noise, and a diffrax solver
crosses each piece under error control. A draw is never discarded for the error that it caused,
which would bias the noise: the solver takes smaller steps on the same polynomial, and the next
piece is made shorter. Each run chooses its own pieces, so it depends on no other.
"""

import math
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.fusion import computed_once
from jaxfilter.backend.lanes import Lanes
from jaxfilter.backend.loops import attempt_until
from jaxfilter.backend.streams import Seed
from jaxfilter.solvers import step_size
from jaxfilter.solvers.integrator import Integrator
from jaxfilter.solvers.interval import Interval
from jaxfilter.solvers.ode import take_step
from jaxfilter.solvers.sde.field import HIGH_ORDER, Field, Piece
from jaxfilter.solvers.steps import State
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic.equations import Equations

_RTOL, _SHARE_OF_STATE = 1e-6, 1e-3
# The error estimate is random, so aim well below the tolerance.
_SAFETY, _MAX_FACTOR = 0.7, 4.0
_STRETCH = 1.2
# Pieces grow slowly, because a calm one says little about where the noise leads next.
_GROWTH = 1.25
# No error foretells a jump in the drift, and the smooth noise of a long piece would stick to it.
_GROWTH_WITH_JUMPS, _FEWEST_WITH_JUMPS = 1.05, 16
# A piece takes this share of the time in which a root could reach zero: five deviations' worth.
_NEAR_ROOT = 0.04


class Path(NamedTuple):
    """Where each run stands."""

    state: State
    step: Lanes
    """The size of the next step; infinite until one has been tried."""
    draws: UInt32[Array, " lanes"]
    status: Int[Array, " lanes"]
    reached: Lanes
    """The part of the last segment that was crossed."""


class _Control(NamedTuple):
    begin: Lanes
    width: Lanes
    """The present piece, as parts of the segment."""
    passed: Lanes
    """The part of the piece that has been crossed."""
    trial: Bool[Array, " lanes"]
    """The piece serves only to find a step size, and is dropped whatever it gives."""
    step: Lanes
    draws: UInt32[Array, " lanes"]
    status: Int[Array, " lanes"]


class SDE:
    """A model's stochastic equation, solved by an `Integrator`. It holds no traced value."""

    def __init__(
        self, equations: Equations, integrator: Integrator, *, integrate_sensor: bool = False
    ) -> None:
        self.integrator, self.rtol = integrator, integrator.rtol or _RTOL
        self.order = integrator.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
        self.field = field = Field(equations, integrator.solver, self.order, integrate_sensor)
        _check_solver(integrator, field, self.order)
        # The solver cannot see what the polynomial leaves out: the areas between noises that
        # depend on the state, and the higher integrals that a chain of states takes.
        chained = field.w and (field.depth > 1 or field.noise_varies)
        fewest = 8 if not field.is_additive else 2 if chained else 1
        self.fewest = integrator.substeps or (_FEWEST_WITH_JUMPS if field.may_jump else fewest)
        self.share_of_noise = math.sqrt(self.rtol) * (3 if field.is_additive else 1)
        self.growth = _GROWTH_WITH_JUMPS if field.may_jump else _GROWTH
        self.floats_per_run = 2 * len(field.rates) + field.terms * field.w

    def start(self, state: State) -> Path:
        zero = jnp.zeros(state.shape[-1], state.dtype)
        return Path(state, zero + jnp.inf, zero.astype(jnp.uint32), zero.astype(jnp.int32), zero)

    def advance(
        self, path: Path, seed: Seed, constants: dict, segment: Interval, reverse: bool
    ) -> Path:
        """Cross a segment, which may have no length. A run that has failed stays as it is."""
        span, zero = lax.stop_gradient(segment.span), jnp.zeros_like(path.step)
        alive, fixed = path.status == Status.OK, self.integrator.substeps is not None
        untried = jnp.isinf(path.step) | self.field.pace_varies
        begin = jnp.where(alive & (span > 0), zero, 1)
        trial = untried & (self.field.w > 0 and not fixed)
        width = self._width(begin, span, path.step)
        (state, _), end = attempt_until(
            _pending,
            lambda state, control, args: self._attempt(state, control, args, reverse),
            (path.state, None if self.field.roots is None else path.state),
            _Control(begin, width, zero, trial, path.step, path.draws, path.status),
            (seed, constants, segment),
            limit=2 * self.fewest if fixed else self.integrator.max_steps,
            reverse=reverse,
        )
        status = first_failure(
            end.status,
            status_if(jnp.isnan(span), Status.NOT_FINITE),
            status_if(end.begin < 1, Status.TOO_MANY_STEPS),
        )
        reached = jnp.where(alive, end.begin + end.passed * end.width, path.reached)
        return Path(state, end.step, end.draws, status, reached)

    def _width(self, begin: Lanes, span: Lanes, step: Lanes) -> Lanes:
        """Equal pieces for the rest of the segment, so that it never ends with a sliver."""
        left = 1 - begin
        count = jnp.ceil(left * span / (_STRETCH * step))
        return left / jnp.maximum(jnp.maximum(count, jnp.round(left * self.fewest)), 1)

    def _piece(self, anchor: Any, now: _Control, args: Any) -> tuple[Piece, Lanes]:
        """The present piece with its noise, and its width, which a root may have cut."""
        seed, constants, segment = args
        field, width, span = self.field, now.width, jnp.where(_pending(now), segment.span, 1)
        piece = Piece(constants, segment, now.begin * span, span, anchor=anchor)
        if field.roots is not None:
            nearness, arrived = field.nearness(*lax.stop_gradient((anchor, piece)))
            safe = _NEAR_ROOT / (nearness * lax.stop_gradient(span))
            if self.integrator.substeps is None:
                width = jnp.minimum(width, jnp.maximum(safe, 4 / self.integrator.max_steps))
            piece = piece._replace(frozen=arrived | (width > safe))
        piece = piece._replace(length=jnp.where(_pending(now), width * span, 1))
        if not field.w:
            return piece, width
        count = field.terms * field.w
        normals = streams.normals(seed, streams.PROCESS, now.draws, count, span.dtype)
        piece = field.with_noise(piece, normals)
        noise, push = computed_once((piece.noise, piece.push))
        return piece._replace(noise=noise, push=push), width

    def _attempt(
        self, states: tuple[State, Any], now: _Control, args: Any, reverse: bool
    ) -> tuple[tuple[State, Any], Array, _Control]:
        (state, anchor), field, active = states, self.field, _pending(now)
        anchor = None if anchor is None else jnp.where(now.passed[None] == 0, state, anchor)
        piece, width = self._piece(anchor, now, args)
        now, segment = now._replace(width=width), piece.segment
        left, span = 1 - now.passed, lax.stop_gradient(segment.span)
        parts = jnp.maximum(jnp.ceil(left * now.width * span / (_STRETCH * now.step)), 1)
        part = computed_once(left / parts)
        new, excess = self._step(state, piece, now.passed, part, part * now.width, reverse)

        good = active & (excess <= 1)
        keep, size = good & ~now.trial, part * now.width * span
        crossed, step, stuck = keep & (parts == 1), now.step, active & ~good
        if self.integrator.substeps is None:
            step = size * step_size.factor(excess, self.order, safety=_SAFETY, most=_MAX_FACTOR)
            # A step that was cut short says nothing against the longer one.
            stands = good & (step > size) & jnp.isfinite(now.step)
            step = jnp.where(stands, jnp.maximum(step, now.step), step)
            if field.w:
                whole, planned = now.width * span, jnp.where(jnp.isinf(now.step), size, now.step)
                most = jnp.where(now.passed == 0, self.growth * planned, whole / 2)
                step = jnp.where(crossed | now.trial, jnp.minimum(step, most), step)
            position = now.begin + now.passed * now.width
            stuck = active & step_size.is_too_small(step / span, position)
        anew = crossed | (active & now.trial)
        further = jnp.where(now.width == 1 - now.begin, 1, now.begin + now.width)
        begin = jnp.where(crossed, further, now.begin)
        after = _Control(
            begin=begin,
            width=jnp.where(anew, self._width(begin, span, step), now.width),
            passed=jnp.where(anew, 0, jnp.where(keep, now.passed + part, now.passed)),
            trial=now.trial & ~good,
            step=jnp.where(active, step, now.step),
            draws=now.draws + anew.astype(jnp.uint32),
            status=jnp.where(stuck, step_size.cause_of_stall(excess), now.status),
        )
        return (new, anchor), keep, after

    def _step(
        self, state: State, piece: Piece, passed: Lanes, part: Lanes, share: Lanes, reverse: bool
    ) -> tuple[State, Lanes]:
        """A step, and the largest ratio of an error to its tolerance; not finite if it failed."""
        time, old = passed * piece.length, lax.stop_gradient(state)
        spread = self.field.spread(lax.stop_gradient(time), old, lax.stop_gradient(piece))
        relative = _SHARE_OF_STATE * self.rtol + 4 * linalg.epsilon(state)
        allowed = self.share_of_noise * spread + relative * jnp.abs(old) + self.integrator.atol
        size = part * piece.length
        where: Any = (self.field, time, size, state - self.field.shift(time, piece), piece)
        new, error = take_step(
            self.integrator,
            where,
            tolerance=lambda old, new: self.rtol * jnp.abs(new - old),
            floor=allowed,
            reverse=reverse,
        )
        new = new + self.field.shift(time + size, piece)
        found = lax.stop_gradient(new)
        error = jnp.zeros_like(old) if error is None else lax.stop_gradient(error)
        if self.integrator.substeps is not None:
            # Only a step that is not finite fails.
            return new, step_size.excess(old, found, 0 * error, jnp.ones_like(old), share)
        allowed += self.rtol * jnp.abs(found - old) + jnp.finfo(old.dtype).tiny / self.rtol
        return new, step_size.excess(old, found, error, allowed, share)


def _check_solver(integrator: Integrator, field: Field, order: int) -> None:
    solver, name = integrator.solver, type(integrator.solver).__name__
    is_euler = isinstance(solver, diffrax.Euler)
    for_noise = isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)
    if for_noise and not (is_euler or isinstance(solver, diffrax.AbstractRungeKutta)):
        raise ValueError(
            f"The noise is drawn as a smooth path, so simulation takes an ODE solver such as "
            f"Tsit5() or Kvaerno5(), or Euler() for Euler-Maruyama; got {name}."
        )
    if field.w and order < HIGH_ORDER and integrator.substeps is None:
        raise ValueError(
            f"Choosing steps under noise needs a solver of order {HIGH_ORDER} or more, got {name} "
            f"of order {order}. Use Tsit5() or Kvaerno5(), or give `substeps`."
        )
    if order == 1 and not (is_euler or field.is_additive):
        raise ValueError(
            f"With noise that depends on the state, {name} does not give the Itô solution. Use "
            "Euler() or a solver of higher order."
        )


def _pending(control: _Control) -> Bool[Array, " lanes"]:
    return (control.begin < 1) & (control.status == Status.OK)
