"""Estimating parameters, judging the estimates, and planning experiments."""

from jaxfilter.identification.combinations import Unidentified
from jaxfilter.identification.constraints import Bounded, Positive, Real
from jaxfilter.identification.fitting import fit, fit_each
from jaxfilter.identification.profiles import Profile, Profiles
from jaxfilter.identification.residuals import ResidualChecks, check_residuals
from jaxfilter.identification.result import Fit, Fits
from jaxfilter.identification.verdict import FitWarning

__all__ = [
    "Bounded",
    "Fit",
    "FitWarning",
    "Fits",
    "Positive",
    "Profile",
    "Profiles",
    "Real",
    "ResidualChecks",
    "Unidentified",
    "check_residuals",
    "fit",
    "fit_each",
]
