"""Estimating parameters, judging the estimates, and planning experiments.

It knows a filter by its public methods and its estimates, and uses `studies` only to simulate.
Imports point from `planning` through `judging` and `search` to `parameters`.
"""

from jaxfilter.identification.augmentation import parameters_as_states
from jaxfilter.identification.fitting import fit, fit_each
from jaxfilter.identification.judging.profiles import Profiles
from jaxfilter.identification.judging.residuals import ResidualChecks, check_residuals
from jaxfilter.identification.judging.verdict import FitWarning
from jaxfilter.identification.parameters.constraints import Bounded, Positive, Real
from jaxfilter.identification.planning.design import Design, design_inputs
from jaxfilter.identification.planning.information import Information, fisher_information
from jaxfilter.identification.prediction.scores import Scores
from jaxfilter.identification.prediction.validating import validate
from jaxfilter.identification.prediction.validation import Validation
from jaxfilter.identification.result import Fit, Fits

__all__ = [
    "Bounded",
    "Design",
    "Fit",
    "FitWarning",
    "Fits",
    "Information",
    "Positive",
    "Profiles",
    "Real",
    "ResidualChecks",
    "Scores",
    "Validation",
    "check_residuals",
    "design_inputs",
    "fisher_information",
    "fit",
    "fit_each",
    "parameters_as_states",
    "validate",
]
