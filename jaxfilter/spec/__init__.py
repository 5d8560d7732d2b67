"""What users state: the model, the data, the inputs and the prior; and how they hear back.

It imports no other folder. Its names load on first use, so that `messages` needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfilter.spec.coefficients import multiplicative_noise_model, quadratic_model
    from jaxfilter.spec.discrete import discrete_model
    from jaxfilter.spec.doses import Doses
    from jaxfilter.spec.events import Event
    from jaxfilter.spec.failures import FilterError, FilterWarning, LostFilterWarning
    from jaxfilter.spec.gaussian import Gaussian
    from jaxfilter.spec.inputs import Inputs
    from jaxfilter.spec.jump import Jump
    from jaxfilter.spec.linearised import linearise
    from jaxfilter.spec.model import Model
    from jaxfilter.spec.samples import Samples
    from jaxfilter.spec.signal import Signal
    from jaxfilter.spec.status import Status
    from jaxfilter.spec.switching import Switching

__all__ = [
    "Doses",
    "Event",
    "FilterError",
    "FilterWarning",
    "Gaussian",
    "Inputs",
    "Jump",
    "LostFilterWarning", "Model",
    "Samples",
    "Signal",
    "Status",
    "Switching",
    "discrete_model",
    "linearise",
    "multiplicative_noise_model",
    "quadratic_model",
]  # fmt: skip
_MODULES = "gaussian inputs model samples signal failures status linearised coefficients".split()
_MODULES += ["doses", "events", "discrete", "jump", "switching"]


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if name in (names := vars(importlib.import_module(f"{__name__}.{module}"))):
            return names[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
