"""What users state: the model, the data, the inputs and the prior."""

from jaxfilter.spec.coefficients import multiplicative_noise_model, quadratic_model
from jaxfilter.spec.configure import configure
from jaxfilter.spec.gaussian import Gaussian
from jaxfilter.spec.inputs import Inputs
from jaxfilter.spec.linearised import linearise
from jaxfilter.spec.model import Model
from jaxfilter.spec.samples import Samples
from jaxfilter.spec.signal import Signal

__all__ = [
    "Gaussian",
    "Inputs",
    "Model",
    "Samples",
    "Signal",
    "configure",
    "linearise",
    "multiplicative_noise_model",
    "quadratic_model",
]
