"""Errors and warnings carry their cause and their remedy as data."""

import pickle

import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter.spec.failures import report_failures
from jaxfilter.spec.messages import Diagnosis, Instant, Message, Option, message_of

STIFF = "The model may be stiff: use an implicit solver"


def test_terms_survive_joining_wrapping_and_pickling():
    inner = Diagnosis(Message("Lost at {}.", Instant(2)), Message("Set {}.", Option("fit", "n")))
    outer = ValueError(Message("{}: {}", "{file}", ValueError("Oh. " + inner + " Sorry.")))
    assert str(outer) == "{file}: Oh. Lost at t = 2. Set `n`. Sorry."
    message = message_of(pickle.loads(pickle.dumps(outer)))
    spelt = message.spelt(lambda term: type(term).__name__)
    assert spelt == "{file}: Oh. Lost at Instant. Set Option. Sorry."


def test_an_error_is_its_cause_and_then_its_remedy():
    error = pickle.loads(pickle.dumps(jf.FilterError(jf.Status.TOO_MANY_STEPS, 2.5)))
    assert (
        error.cause == "The filter failed at t = 2.5: the solver ran out of steps in one interval."
    )
    assert error.remedy.startswith(STIFF) and str(error) == f"{error.cause} {error.remedy}"
    assert all(status.explanation.remedy for status in jf.Status if status)


def test_a_warning_has_them_too():
    with pytest.warns(jf.FilterWarning) as caught:
        report_failures(np.array([0, jf.Status.TOO_MANY_STEPS]), np.array([np.nan, 4.0]), None)
    warning = caught[0].message
    assert warning.cause.startswith("1 of 2 runs failed") and warning.remedy.startswith(STIFF)
    plain = jf.FilterWarning("Take care.")
    assert (str(plain), plain.cause, plain.remedy) == ("Take care.", "Take care.", "")
