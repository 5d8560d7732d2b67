"""Paths of a model's Itô equation across one interval, for many runs at once.

An interval is cut into pieces, each with one draw of a polynomial noise, and a diffrax solver
crosses each piece under error control. A draw is never discarded for the error that it caused,
which would bias the noise: the solver takes smaller steps on the same polynomial, and the next
piece is made shorter. Each run chooses its own pieces, so it depends on no other.
"""

import functools
import math
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfilter.backend import linalg, streams
from jaxfilter.backend.lanes import Lanes, select
from jaxfilter.backend.loops import attempt_until
from jaxfilter.backend.streams import Seed
from jaxfilter.solvers import delegated, inspection, runge_kutta, step_size
from jaxfilter.solvers.integrator import (
    SUBSTEPS,
    Integrator,
    name_of,
    solver_option,
    stiff_partner,
)
from jaxfilter.solvers.sde.fast_noise import allowed_error, widest_piece
from jaxfilter.solvers.sde.field import HIGH_ORDER, Field, Interval, Piece
from jaxfilter.solvers.sde.switches import EVENT_SEED, PathSystem, longest_piece
from jaxfilter.solvers.steps import State
from jaxfilter.solvers.stiffness import DecayRate
from jaxfilter.solvers.switching import Layer, Watch, unknown_sides, with_sides
from jaxfilter.spec.messages import Diagnosis, Message
from jaxfilter.spec.status import Status, first_failure, status_if
from jaxfilter.symbolic import graph
from jaxfilter.symbolic.equations import Equations

_RTOL = 1e-6
# The error estimate is random, so aim well below the tolerance.
_SAFETY, _MAX_FACTOR = 0.7, 4.0
# A step or a piece may be this much longer than planned, if that saves one.
_STRETCH = 1.2
# Pieces grow slowly, because a calm one says little about where the noise leads next.
_GROWTH = 1.25
# The error gives no warning of a jump in the drift, and on a long piece a path would stick to it.
_GROWTH_WITH_JUMPS, _FEWEST_WITH_JUMPS = 1.05, 16
# A diffusion that is held over each piece is right only to the first order in their length.
_FEWEST_IF_HELD = 128
# A piece takes at most this fraction of the time in which a radicand in the diffusion could reach
# zero, which keeps zero five standard deviations away.
_NEAR_ROOT = 0.04
# An explicit step spans at most about this many of the fastest time constants.
_STABLE = 4
# Without noise, implicit steps cost less over this many of them.
_STIFF = 4_000
_USUAL = ("Tsit5", "Kvaerno5")


class Path(NamedTuple):
    """Where each run stands."""

    state: State
    step: Lanes
    """The size of the next step; infinite until one has been tried."""
    draws: UInt32[Array, " lanes"]
    status: Int[Array, " lanes"]
    reached: Lanes
    """The fraction of the last interval that was crossed."""
    sides: Float[Array, "events lanes"] | None = None
    """The sign of the condition of each event that has one."""


class _Progress(NamedTuple):
    begin: Lanes
    width: Lanes
    """The present piece, as fractions of the interval."""
    passed: Lanes
    """The fraction of the piece that has been crossed."""
    trial: Bool[Array, " lanes"]
    """The piece serves only to find a step size, and is dropped whatever it gives."""
    step: Lanes
    draws: UInt32[Array, " lanes"]
    status: Int[Array, " lanes"]
    peak: State | None = None
    watch: Watch | None = None

    def pending(self) -> Bool[Array, " lanes"]:
        return (self.begin < 1) & (self.status == Status.OK)


class SDE:
    """A model's stochastic equation, solved by an `Integrator`. It holds no traced value."""

    def __init__(
        self, equations: Equations, integrator: Integrator, *, integrate_sensor: bool = False
    ) -> None:
        self.integrator, self.rtol = integrator, integrator.rtol or _RTOL
        order = integrator.solver.order(inspection.ANY_ODE) or 1
        self.controller = step_size.Controller(order, _SAFETY, _MAX_FACTOR)
        self.field = field = Field(equations, integrator, order, integrate_sensor)
        self.layer = field.surfaces and Layer(field.surfaces, PathSystem(field))
        self.events = equations.events
        if field.w:
            _check_for_noise(integrator, field, order)
        self.by_tableau = runge_kutta.is_enough(integrator)
        # The solver cannot see what the polynomial leaves out: the Lévy areas of noises that
        # depend on the state, and the iterated integrals that a chain of states takes.
        chained = field.w and (field.depth > 1 or field.noise_varies)
        fewest = 8 if not field.is_additive else 2 if chained else 1
        fewest = _FEWEST_WITH_JUMPS if field.may_jump else fewest
        self.fewest = integrator.substeps or (_FEWEST_IF_HELD if field.holds_diffusion else fewest)
        self.share_of_noise = math.sqrt(self.rtol) * (3 if field.is_additive else 1)
        self.growth = _GROWTH_WITH_JUMPS if field.may_jump else _GROWTH
        self.floats_per_run = 2 * len(field.rates) + field.terms * field.w
        self.tapers = False
        """Whether it minds the noise in fast states; see `fast_noise`."""
        self.implicit = None
        if (partner := stiff_partner(integrator)) is not None:
            self.decay = DecayRate(equations.drift)
            self.implicit = SDE(equations, partner, integrate_sensor=integrate_sensor)
            self.implicit.tapers = field.w > 0

    def start(self, state: State) -> Path:
        zero = jnp.zeros(state.shape[-1], state.dtype)
        path = Path(state, zero + jnp.inf, zero.astype(jnp.uint32), zero.astype(jnp.int32), zero)
        sides = unknown_sides(self.events)
        return path if sides is None else path._replace(sides=linalg.widen(sides, len(zero)))

    def advance(
        self, path: Path, seed: Seed, constants: dict, interval: Interval, reverse: bool
    ) -> Path:
        """Cross an interval, which may have no length. A run that has failed stays as it is."""
        if self.implicit is None:
            return self._solve(path, seed, constants, interval, reverse)
        span, alive = interval.span, path.status == Status.OK
        symbols = constants | interval.symbols(jnp.zeros_like(span))
        decay = self.decay(symbols | {graph.STATE: path.state[: self.field.n]})
        # Explicit steps draw another path, so a noisy run keeps them for as long as it can.
        stiff = alive & (
            decay * span > (_STABLE * self.integrator.max_steps if self.field.w else _STIFF)
        )

        def only(runs: Array, path: Path) -> Path:
            return path._replace(
                status=first_failure(path.status, status_if(~runs, Status.BLOW_UP))
            )

        end = self._solve(only(~stiff, path), seed, constants, interval, reverse)
        stiff |= alive & (end.status == Status.TOO_MANY_STEPS)
        # The last steps of an implicit interval are its shortest, so the next begins afresh.
        step = jnp.full_like(path.step, jnp.inf) if self.field.w else path.step
        again = only(stiff, path._replace(draws=end.draws, step=step))
        return select(stiff, self.implicit.advance(again, seed, constants, interval, reverse), end)

    def _solve(
        self, path: Path, seed: Seed, constants: dict, interval: Interval, reverse: bool
    ) -> Path:
        if not (self.field.w or self.by_tableau or self.layer):
            return self._without_noise(path, constants, interval, reverse)
        span, zero = lax.stop_gradient(interval.span), jnp.zeros_like(path.step)
        alive, fixed = path.status == Status.OK, self.integrator.substeps is not None
        untried = jnp.isinf(path.step) | (not self.field.is_autonomous)
        begin = jnp.where(alive & (span > 0), zero, 1)
        trial = untried & (self.field.w > 0 and not fixed)
        width = self._width(begin, span, path.step)
        width = self._for_fast_noise(width, begin, path.state, constants, interval)
        has_edges = self.field.domain is not None and not fixed
        peak = jnp.abs(path.state[: self.field.n]) if has_edges else None
        start = _Progress(begin, width, zero, trial, path.step, path.draws, path.status, peak)
        limit = 2 * self.fewest if fixed else self.integrator.max_steps
        if self.layer is not None:
            constants = self.layer.prepared(constants, interval)
            start = self._watching(start, path, (seed, constants, interval))
            limit = self.integrator.max_steps + self.fewest
        (state, _), end = attempt_until(
            _Progress.pending,
            functools.partial(self._attempt, reverse=reverse),
            (path.state, self._initial(path.state)),
            start,
            (seed, constants, interval),
            limit=limit,
            reverse=reverse,
            forwards=None if self.by_tableau else functools.partial(self._attempt, reverse=False),
            enough=self.fewest if fixed and self.layer is None and not self.tapers else None,
        )
        status, sides = end.status, None
        if self.layer is not None:
            status = first_failure(status, self.layer.out_of_steps(end.watch, end.begin < 1, limit))
            sides = self.layer.sides(end.watch)
        status = first_failure(
            status,
            status_if(jnp.isnan(span), Status.NOT_FINITE),
            status_if(end.begin < 1, Status.TOO_MANY_STEPS),
        )
        reached = jnp.where(alive, end.begin + end.passed * end.width, path.reached)
        state = self.field.clipped(state, Piece(constants, interval, zero, span, peak=end.peak))
        return Path(state, end.step, end.draws, status, reached, sides)

    def _initial(self, state: State) -> State | None:
        """A piece's first state, if its noise depends on that."""
        return state if self.field.holds_diffusion or self.field.radicands is not None else None

    def _watching(self, start: _Progress, path: Path, args: Any) -> _Progress:
        """The `start` with the modes of the switches."""
        assert self.layer is not None
        piece, _ = self._piece(self._initial(path.state), start, args)
        piece = piece._replace(constants=with_sides(piece.constants, path.sides))
        watch = self.layer.start(path.state, piece, path.draws == 0)
        return start._replace(
            width=self._near_switches(start.width, path.state, piece, watch), watch=watch
        )

    def _near_switches(self, width: Lanes, state: State, at: Piece, watch: Watch | None) -> Lanes:
        if watch is None or self.field.approach is None or self.integrator.substeps is not None:
            return width
        assert self.layer is not None
        longest = longest_piece(self.layer, self.field, state, at, watch)
        return width / jnp.maximum(
            jnp.round(width * lax.stop_gradient(at.interval.span) / longest), 1
        )

    def _without_noise(
        self, path: Path, constants: dict, interval: Interval, reverse: bool
    ) -> Path:
        """An ordinary equation, which diffrax can solve across the whole interval."""
        alive, span, zero = path.status == Status.OK, interval.span, jnp.zeros(1, path.step.dtype)
        piece, step = Piece(constants, interval, zero, span), jnp.where(alive, path.step, 0)
        t0 = piece.model_time(zero)
        end = delegated.solve_interval(
            self.integrator, self.field, path.state, span, step, piece, reverse, t0=t0
        )
        is_finite = jnp.isfinite(end.state).all(axis=0) & ~jnp.isnan(span)
        status = first_failure(path.status, end.status, status_if(~is_finite, Status.NOT_FINITE))
        reached = jnp.where(alive, end.reached, path.reached)
        return Path(end.state, jnp.where(alive, end.step, path.step), path.draws, status, reached)

    def _width(self, begin: Lanes, span: Lanes, step: Lanes) -> Lanes:
        """Equal pieces for the rest of the interval, so that it never ends with a sliver."""
        left = 1 - begin
        count = jnp.ceil(left * span / (_STRETCH * jnp.where(left > 0, step, 1)))
        return left / jnp.maximum(jnp.maximum(count, jnp.round(left * self.fewest)), 1)

    def _for_fast_noise(
        self, width: Lanes, begin: Lanes, state: State, constants: dict, interval: Interval
    ) -> Lanes:
        if not self.tapers:
            return width
        whole = Piece(constants, interval, begin * interval.span, interval.span)
        return jnp.minimum(width, widest_piece(self.field, state, whole, 1 - begin))

    def _piece(self, initial: Any, now: _Progress, args: Any) -> tuple[Piece, Lanes]:
        """The present piece with its noise, and its width, which is cut near a radicand's zero."""
        seed, constants, interval = args
        field, width, span = self.field, now.width, jnp.where(now.pending(), interval.span, 1)
        if self.layer is not None:
            constants = constants | {EVENT_SEED: streams.run_seeds(seed, now.draws)}
        piece = Piece(constants, interval, now.begin * span, span, initial=initial, peak=now.peak)
        if field.radicands is not None:
            rate, arrived = field.approach_rate(*lax.stop_gradient((initial, piece)))
            safe = _NEAR_ROOT / (rate * lax.stop_gradient(span))
            if self.integrator.substeps is None:
                width = jnp.minimum(width, jnp.maximum(safe, 4 / self.integrator.max_steps))
            piece = piece._replace(frozen=arrived | (width > safe))
        piece = piece._replace(length=jnp.where(now.pending(), width * span, 1))
        if not field.w:
            return piece, width
        count = field.terms * field.w
        normals = streams.normals(seed, streams.PROCESS, now.draws, count, span.dtype)
        return field.with_noise(piece, normals), width

    def _attempt(
        self, states: tuple[State, Any], now: _Progress, args: Any, reverse: bool
    ) -> tuple[tuple[State, Any], Array, _Progress]:
        (state, initial), field, active = states, self.field, now.pending()
        initial = None if initial is None else jnp.where(now.passed[None] == 0, state, initial)
        piece, width = self._piece(initial, now, args)
        now, interval = now._replace(width=width), piece.interval
        left, span = 1 - now.passed, lax.stop_gradient(interval.span)
        needed = left * now.width * span / (_STRETCH * now.step)
        part, is_last = step_size.equal_steps(left, needed)
        if self.layer is None:
            new, ratio = self._step(state, piece, now.passed, part, part * now.width, reverse)
            accepted = keep = active & (ratio <= 1) & ~now.trial
        else:
            planned = (state, piece, part, is_last, reverse)
            new, ratio, part, is_last, accepted, keep, now = self._step_to_switch(now, *planned)

        good, size = active & (ratio <= 1), part * now.width * span
        crossed, step, stalled = accepted & is_last, now.step, active & ~good
        if self.integrator.substeps is None:
            step = self.controller.next_step(size, ratio, now.step, good & jnp.isfinite(now.step))
            if field.w:
                # The next piece is one step long. It halves if this one needed several.
                whole, planned = now.width * span, jnp.where(jnp.isinf(now.step), size, now.step)
                is_one = now.passed == 0
                if self.layer is not None:
                    is_one |= whole <= _STRETCH * now.step
                most = jnp.where(is_one, self.growth * planned, whole / 2)
                step = jnp.where(crossed | now.trial, jnp.minimum(step, most), step)
            if self.layer is not None:
                # A step that a switch cut short says nothing against the size that was planned.
                is_short = good & ~now.trial & (size < now.step / 2) & jnp.isfinite(now.step)
                step = jnp.where(is_short, jnp.maximum(step, now.step), step)
            position = now.begin + now.passed * now.width
            stalled = active & step_size.is_too_small(step / jnp.where(active, span, 1), position)
        redraw = crossed | (active & now.trial)
        further = jnp.where(now.width == 1 - now.begin, 1, now.begin + now.width)
        begin = jnp.where(crossed, further, now.begin)
        width, kept = self._width(begin, span, step), jnp.where(accepted, new, state)
        width = self._for_fast_noise(width, begin, kept, piece.constants, interval)
        width = self._near_switches(width, kept, piece._replace(begin=begin * span), now.watch)
        after = _Progress(
            begin=begin,
            width=jnp.where(redraw, width, now.width),
            passed=jnp.where(redraw, 0, jnp.where(accepted, now.passed + part, now.passed)),
            trial=now.trial & ~good,
            step=jnp.where(active, step, now.step),
            draws=now.draws + redraw.astype(jnp.uint32),
            status=jnp.where(stalled, step_size.cause_of_stall(ratio), now.status),
            peak=None if now.peak is None else jnp.maximum(now.peak, jnp.abs(kept[: field.n])),
            watch=now.watch,
        )
        return (new, initial), keep, after

    def _step_to_switch(
        self, now: _Progress, state: State, piece: Piece, part: Lanes, is_last: Array, reverse: bool
    ) -> tuple[State, Lanes, Lanes, Array, Array, Array, _Progress]:
        """`_step`, after any crossing that is due and no further than the next.

        It returns the new state and the error ratio; the step's `part` and whether it `is_last`;
        whether it stands, and whether the new state is kept; and `now` with the new modes.
        """
        layer, active, time = self.layer, now.pending(), now.passed * piece.length
        assert layer is not None and now.watch is not None
        span, length = lax.stop_gradient((piece.interval.span, piece.length))
        left = (1 - now.begin - now.passed * now.width) * span
        begin = layer.depart(time, left, state, piece, now.watch, active)
        is_last &= begin.watch.limit / length >= part
        part = jnp.minimum(part, begin.watch.limit / length)
        held = layer.with_modes(piece, begin.watch)
        new, ratio = self._step(begin.state, held, now.passed, part, part * now.width, reverse)
        ok, width = active & (ratio <= 1) & ~now.trial, now.width
        if self.field.w and layer.surfaces.in_time.any():
            # A piece ends at a switch in time, so that a pulse gets its own draw of the noise.
            until = layer.time_to_switch(begin, piece, length, ok & (now.passed == 0))
            ok, width = ok & (until >= length), jnp.where(until < length, until / span, width)
        ends = is_last & (now.width == 1 - now.begin)
        stands, watch = layer.judge(begin, (time, part * length, new), piece, ok, ends)
        watch = select(ok, watch, now.watch)
        status = first_failure(now.status, layer.status(watch))
        now = now._replace(width=width, watch=watch, status=status)
        return jnp.where(stands, new, begin.state), ratio, part, is_last, stands, ok, now

    def _step(
        self, state: State, piece: Piece, passed: Lanes, part: Lanes, fraction: Lanes, reverse: bool
    ) -> tuple[State, Lanes]:
        """A step over this `part` of the piece and `fraction` of the interval; its error ratio."""
        time, old = passed * piece.length, lax.stop_gradient(state)
        noise = self.field.noise_scale(lax.stop_gradient(time), old, lax.stop_gradient(piece))
        allowed = self.share_of_noise * noise
        if self.tapers:
            allowed = allowed_error(self.field, time, old, piece, self.share_of_noise)
        allowed += self.field.tolerance(old, old, self.rtol)
        allowed, size = (
            allowed + (self.integrator.atol + self.field.least_error(piece)),
            part * piece.length,
        )
        take_step = runge_kutta.take_step
        if not self.by_tableau:
            take_step = functools.partial(delegated.take_step, t0=piece.model_time(time))
        new, error = take_step(
            self.integrator,
            (self.field, time, size, state - self.field.displacement(time, piece), piece),
            tolerance=lambda old, new: self.rtol * jnp.abs(new - old),
            atol=allowed,
            reverse=reverse,
        )
        new = new + self.field.displacement(time + size, piece)
        end = lax.stop_gradient(new)
        error = jnp.zeros_like(old) if error is None else lax.stop_gradient(error)
        if self.integrator.substeps is not None:
            # Only a step that is not finite fails.
            error = jnp.where(jnp.isfinite(error), 0, error)
            return new, step_size.error_ratio(old, end, error, jnp.ones_like(old), fraction)
        allowed += self.rtol * jnp.abs(end - old) + jnp.finfo(old.dtype).tiny / self.rtol
        return new, step_size.error_ratio(old, end, error, allowed, fraction)


def _check_for_noise(integrator: Integrator, field: Field, order: int) -> None:
    """Refuse what would be ignored under noise, or would give paths of another law."""
    solver, name = integrator.solver, name_of(integrator.solver)
    for option in ("stepsize_controller", "adjoint"):
        if (value := getattr(integrator, option)) is not None:
            raise ValueError(
                f"Paths with process noise cannot take the {option} {type(value).__name__}, as "
                "their steps are chosen together with the noise, and not by diffeqsolve. Give "
                "them an Integrator with `rtol` or `substeps` alone."
            )
    is_euler = inspection.tableau_of(solver) is inspection.EULER
    is_one_step = isinstance(solver, diffrax.Euler | diffrax.AbstractRungeKutta)
    if inspection.is_for_noise(solver) and not is_one_step:
        raise ValueError(
            f"The noise is drawn as a smooth path, so simulation takes an ODE solver such as "
            f"Tsit5() or Kvaerno5(), or Euler() for Euler-Maruyama; got {name}."
        )
    if inspection.has_memory(solver):
        raise ValueError(
            f"{name} remembers earlier steps, which tell it nothing once the noise is drawn anew. "
            "Under process noise use a one-step solver such as Tsit5() or Kvaerno5()."
        )
    if order < HIGH_ORDER and integrator.substeps is None:
        cause = (
            f"Choosing steps under noise needs a solver of order {HIGH_ORDER} or more, got {name} "
            f"of order {order}."
        )
        remedy = Message("Use {} or {}, or give {}.", *map(solver_option, _USUAL), SUBSTEPS)
        raise ValueError(Diagnosis(cause, remedy))
    if order == 1 and not (is_euler or field.is_additive):
        raise ValueError(
            f"With noise that depends on the state, {name} does not give the Itô solution. Use "
            "Euler() or a solver of higher order."
        )
