"""The ways in which a run can fail, each with its cause and its remedy."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfilter.spec.messages import Diagnosis, Message, Option


class Status(enum.IntEnum):
    """The outcome of one run. An estimate's `status` holds these as integers.

    The members, from 0, are `OK`, `NOT_FINITE`, `BLOW_UP`, `TOO_MANY_STEPS`, `INDEFINITE`,
    `ILL_CONDITIONED`, `IMPOSSIBLE_OBSERVATION`, `NEGATIVE_NOISE`, `NO_PARTICLE_FITS`,
    `TARGET_UNREACHABLE`, `TRAIN_STALLED`, `TOO_MANY_FIRINGS`, `SERIES_DIVERGED`,
    `EXTERNAL_FAILURE`, `TIMES_UNRESOLVED`, `OUTSIDE_STEP_TIMES`, `NEGATIVE_JUMP_NOISE`,
    `NO_STEADY_STATE`, `IMPOSSIBLE_VALUE`, `INVALID_LAW`, `CORRELATED_NOISE`, `NEGATIVE_RATE`,
    `NOT_CONVERGED`, `EVENTS_PILE_UP` and `UNKNOWN_AND_NONLINEAR`.
    """

    OK = 0
    NOT_FINITE = 1
    BLOW_UP = 2
    TOO_MANY_STEPS = 3
    INDEFINITE = 4
    ILL_CONDITIONED = 5
    IMPOSSIBLE_OBSERVATION = 6
    NEGATIVE_NOISE = 7
    NO_PARTICLE_FITS = 8
    TARGET_UNREACHABLE = 9
    TRAIN_STALLED = 10
    TOO_MANY_FIRINGS = 11
    SERIES_DIVERGED = 12
    EXTERNAL_FAILURE = 13
    TIMES_UNRESOLVED = 14
    OUTSIDE_STEP_TIMES = 15
    NEGATIVE_JUMP_NOISE = 16
    NO_STEADY_STATE = 17
    IMPOSSIBLE_VALUE = 18
    INVALID_LAW = 19
    CORRELATED_NOISE = 20
    NEGATIVE_RATE = 21
    NOT_CONVERGED = 22
    EVENTS_PILE_UP = 23
    UNKNOWN_AND_NONLINEAR = 24

    @property
    def explanation(self) -> Diagnosis:
        """The cause, and what to try."""
        return _EXPLANATIONS[self]


IMPLICIT_SOLVER = Option(
    "Integrator", "solver", "kvaerno5", "Integrator(solver=diffrax.Kvaerno5())"
)
SUBSTEPS = Option("Integrator", "substeps", text="substeps")
_SQUARE_ROOT = Option("filter", "square_root", True, "`square_root=True`")
_OR_FLOAT64 = Option("configure", "float64", text=", or float64")
_MAX_INTENSITY = Option("ImpulseControl", "max_intensity")

_EXPLANATIONS = {
    Status.OK: Diagnosis("the run succeeded."),
    Status.NOT_FINITE: Diagnosis(
        "the model gave a value that is not finite (NaN or infinity). The estimate, or a point "
        "around it, may have left the domain of a square root, logarithm or division, or grown "
        "without limit.",
        Message(
            "Check the prior, the parameters and that the inputs cover this time; declare {}; "
            "with fixed steps, use more {}.",
            Option("Model", "state_bounds"),
            SUBSTEPS,
        ),
    ),
    Status.BLOW_UP: Diagnosis(
        "the solver's step shrank to nothing, so the solution probably grows without limit or "
        "meets a singularity here.",
        Message(
            "Check the drift and the parameters. If a state is zero up to rounding, give {}.",
            Option("Integrator", "atol", text="the Integrator an `atol`"),
        ),
    ),
    Status.TOO_MANY_STEPS: Diagnosis(
        "the solver ran out of steps in one interval.",
        Message(
            "The model may be stiff: use an implicit solver, {}{}. Otherwise raise {}.",
            IMPLICIT_SOLVER,
            Option("Integrator", "stiff", True, ", or under your own `jit` Integrator(stiff=True)"),
            Option("Integrator", "max_steps"),
        ),
    ),
    Status.EVENTS_PILE_UP: Diagnosis(
        "events or switches pile up, with ever less time between them, as when a bouncing ball "
        "comes to rest or a relay chatters.",
        Message(
            "Let the model come to rest, as with an effect that stops a slow ball and a drift that "
            "then holds it, or give the switch some hysteresis. If they are only many, raise {}.",
            Option("Integrator", "max_steps"),
        ),
    ),
    Status.UNKNOWN_AND_NONLINEAR: Diagnosis(
        "a state that was unknown at the start reaches a nonlinear term, or a noise, before any "
        "sample has determined it, so there is no point to linearise about.",
        "Give that state a finite variance, or begin at a sample that measures it directly.",
    ),
    Status.OUTSIDE_STEP_TIMES: Diagnosis(
        "the next interval is not within the times of the StepTo controller.",
        "Give it times from the prior's to the last that is sampled or asked for.",
    ),
    Status.NO_STEADY_STATE: Diagnosis(
        "the solution did not come to rest: it oscillates, drifts or grows without limit, or the "
        "model gave a value that is not finite.",
        "Check the parameters and the start, and that what is produced is also removed.",
    ),
    Status.INDEFINITE: Diagnosis(
        "the covariance lost positive definiteness.",
        Message(
            "Check the prior; use smaller steps or a tighter {}, {}{}.",
            Option("Integrator", "rtol"),
            _SQUARE_ROOT,
            _OR_FLOAT64,
        ),
    ),
    Status.ILL_CONDITIONED: Diagnosis(
        "an observation is so precise that rounding error in the covariance outweighs its noise.",
        Message("Use {}{}.", _SQUARE_ROOT, _OR_FLOAT64),
    ),
    Status.IMPOSSIBLE_OBSERVATION: Diagnosis(
        "an observation without noise contradicts a state that is known exactly.",
        "Give the sensor or the state some variance.",
    ),
    Status.NEGATIVE_NOISE: Diagnosis(
        Message(
            "{} is not positive semi-definite here.", Option("Model", "noise_cov", text="noise_cov")
        ),
        "Check how it depends on the state and the parameters.",
    ),
    Status.NEGATIVE_JUMP_NOISE: Diagnosis(
        "the covariance of a step or of an event is not positive semi-definite here.",
        "Check how it depends on the state and the parameters.",
    ),
    Status.IMPOSSIBLE_VALUE: Diagnosis(
        "a sample is impossible under its law: a negative or fractional count, say, or a positive "
        "value where the prediction is known to be zero.",
        "Check that sample. If it is right, give the prediction a background or some variance.",
    ),
    Status.INVALID_LAW: Diagnosis(
        "the scale of an observation law, or its own argument, is not positive here.",
        "Check how they depend on the state and the parameters, and the samples' own deviations.",
    ),
    Status.CORRELATED_NOISE: Diagnosis(
        "the noise of a channel with a law is correlated with another's, or two censored values "
        "have correlated noises. Only normal values may be correlated, and one of them censored.",
        "Make those noises independent, or model the error that they share as a state.",
    ),
    Status.NO_PARTICLE_FITS: Diagnosis(
        "no particle can explain the observation, as happens when a nonlinear sensor has no noise, "
        "or any sensor if the particles are to smooth.",
        "Give the sensor some variance, or use another filter.",
    ),
    Status.TARGET_UNREACHABLE: Diagnosis(
        "no intensity brings the variance to its target, as part of it lies in a direction that "
        "the sensor does not see.",
        "Raise the target, watch only what is seen, or add a sensor.",
    ),
    Status.TRAIN_STALLED: Diagnosis(
        "the target is out of reach: the variance grows back between pulses as fast as they cut "
        "it.",
        Message(
            "Raise {} or the target, or shorten {} or {}.",
            _MAX_INTENSITY,
            Option("ImpulseControl", "spacing"),
            Option("ImpulseControl", "width"),
        ),
    ),
    Status.TIMES_UNRESOLVED: Diagnosis(
        "the times are so far from zero that rounding changes this interval's length, and a step "
        "filter gets only its two ends.",
        Message(
            "Count the times from the start of the record{}.",
            Option("configure", "float64", text=", or use float64"),
        ),
    ),
    Status.TOO_MANY_FIRINGS: Diagnosis(
        "more firings are needed than are allowed.",
        Message(
            "Raise {} or {}, widen the gap between threshold and target, or shorten the run.",
            Option("ImpulseControl", "max_firings"),
            _MAX_INTENSITY,
        ),
    ),
    Status.SERIES_DIVERGED: Diagnosis(
        "the state moved too far from the centre for the Carleman series to hold.",
        Message(
            "Leave {} and {} unset, and add {} between the samples so that it is re-centred more "
            "often; or use the UKF.",
            Option("CarlemanFilter", "centre"),
            Option("CarlemanFilter", "relift"),
            Option("Samples", "ys", text="rows of NaN"),
        ),
    ),
    Status.NEGATIVE_RATE: Diagnosis(
        "a rate of switching between modes, or a mode's probability, is negative.",
        "Keep the parameters that stand for rates positive.",
    ),
    Status.NOT_CONVERGED: Diagnosis(
        "the moving horizon's iterations did not settle, or no trajectory can meet the bounds.",
        Message(
            "Raise {} or {}, or give the states some process noise. To go on regardless, use {}.",
            Option("MHE", "max_iterations"),
            Option("MHE", "tolerance"),
            Option("MHE", "must_converge", False, "`must_converge=False`"),
        ),
    ),
    Status.EXTERNAL_FAILURE: Diagnosis(
        "an external filter raised an exception, or gave a value that is not finite or a matrix "
        "that is not a covariance.",
        "Run that filter alone on a run that failed.",
    ),
}


def status_if(failed: Bool[Array, " lanes"], status: Status) -> Int[Array, " lanes"]:
    return jnp.where(failed, np.int32(status), np.int32(Status.OK))


def first_failure(*statuses: Any) -> Int[Array, " lanes"]:
    """For each run, the first of `statuses` that is not OK."""
    result = statuses[-1]
    for status in statuses[-2::-1]:
        result = jnp.where(status != 0, status, result)
    return result
