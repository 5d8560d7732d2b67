"""What users state: the model, the data, the inputs and the prior; and how they hear back.

It imports no other folder.
"""

from jaxfilter.spec.coefficients import multiplicative_noise_model, quadratic_model
from jaxfilter.spec.failures import FilterError, FilterWarning
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.linearised import linearise
from jaxfilter.spec.model import Model
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.signal import Signal
from jaxfilter.spec.status import Status

__all__ = [
    "FilterError",
    "FilterWarning",
    "Gaussian",
    "Inputs",
    "Model",
    "Samples",
    "Signal",
    "Status",
    "linearise",
    "multiplicative_noise_model",
    "quadratic_model",
]
