"""The parameter table."""

import dataclasses
import math
import warnings
from typing import NamedTuple

from jaxfilter.files.errors import FileWarning, listing, show
from jaxfilter.files.petab.tables import Files, Row

FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_SCALES = ("lin", "log", "log10")
# The number of arguments of each family, and which of them must be above zero.
_FAMILIES = {"uniform": (2, ()), "normal": (2, (1,)), "laplace": (2, (1,)), "cauchy": (2, (1,))}
_FAMILIES |= {"log-normal": (2, (1,)), "log-laplace": (2, (1,)), "log-uniform": (2, (0, 1))}
_FAMILIES |= {"gamma": (2, (0, 1)), "chisquare": (1, (0,))}
_FAMILIES |= {"exponential": (1, (0,)), "rayleigh": (1, (0,))}
_VERSION_1 = {name: name for name in ("uniform", "normal", "laplace")}
_VERSION_1 |= {f"parameterScale{name.title()}": name for name in _VERSION_1}
_VERSION_1 |= {"logNormal": "log-normal", "logLaplace": "log-laplace"}


class Prior(NamedTuple):
    """A distribution of the parameter on a `scale`: "lin", "log" or "log10"."""

    family: str
    arguments: tuple[float, ...]
    scale: str


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A row of the table. Values and bounds are on the linear scale, whatever `scale` is."""

    nominal: float
    estimated: bool = False
    low: float = -math.inf
    high: float = math.inf
    scale: str = "lin"
    prior: Prior | None = None
    start_prior: Prior | None = None


def read_parameters(files: Files) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    guessed = []
    for row in files.rows("parameter", "parameterId", "estimate"):
        name, parameter = row.name("parameterId"), _parameter(row, files.version)
        if parameters.setdefault(name, parameter) != parameter:
            raise row.error("parameterId", f"{show(name)} is listed twice, in different ways.")
        if not row.text("nominalValue"):
            guessed.append(name)
    if guessed:
        message = f"{listing(guessed)}: no nominal value, so the middle of the bounds is taken."
        warnings.warn(f"{files.path}: {message}", FileWarning, stacklevel=4)
    return parameters


def _parameter(row: Row, version: int) -> Parameter:
    if (estimated := FLAGS.get(row.text("estimate").lower())) is None:
        raise row.error(
            "estimate", f"expected 1, 0, true or false, got {show(row.text('estimate'))}."
        )
    if not estimated:
        return Parameter(row.number("nominalValue"))
    low, high = row.number("lowerBound"), row.number("upperBound")
    if not low <= high:
        raise row.error("lowerBound", f"{low:g} is above the upper bound, {high:g}.")
    # Version 2 leaves the scale to the tool.
    scale = row.choice("parameterScale", _SCALES, "log10" if version > 1 and low > 0 else "lin")
    if scale != "lin" and low < 0:
        raise row.error("lowerBound", f"{low:g} is not on the scale {show(scale)}.")
    middle = (low + high) / 2 if scale == "lin" else math.sqrt(low * high)
    nominal = row.number("nominalValue", middle if math.isfinite(middle) else None)
    if not math.isfinite(nominal):
        raise row.error("nominalValue", "an estimated parameter needs a finite value.")
    parameter = Parameter(nominal, low < high, low, high, scale)
    if low == high != nominal:
        raise row.error("nominalValue", f"the bounds allow only {low:g}.")
    if version > 1:
        family = row.text("priorDistribution") and row.choice("priorDistribution", _FAMILIES)
        prior = _prior(row, "priorParameters", family, "lin") if family else None
        return dataclasses.replace(parameter, prior=prior, start_prior=prior)
    prior, start = (
        _version_1_prior(row, use, parameter) for use in ("objective", "initialization")
    )
    return dataclasses.replace(parameter, prior=prior, start_prior=start)


def _version_1_prior(row: Row, use: str, parameter: Parameter) -> Prior | None:
    column = f"{use}PriorParameters"
    kind = row.choice(f"{use}PriorType", _VERSION_1, "parameterScaleUniform")
    if not row.text(column) and _VERSION_1[kind] == "uniform":
        return (
            Prior("uniform", (parameter.low, parameter.high), "lin") if kind == "uniform" else None
        )
    scale = parameter.scale if kind.startswith("parameterScale") else "lin"
    return _prior(row, column, _VERSION_1[kind], scale)


def _prior(row: Row, column: str, family: str, scale: str) -> Prior:
    arguments, (count, positive) = row.numbers(column), _FAMILIES[family]
    if (
        len(arguments) != count
        or not all(map(math.isfinite, arguments))
        or any(arguments[k] <= 0 for k in positive)
        or (family.endswith("uniform") and arguments[0] >= arguments[1])
    ):
        raise row.error(column, f"{show(row.text(column))} does not state a {family} distribution.")
    return Prior(family, arguments, scale)
