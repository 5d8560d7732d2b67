"""The file of a saved on-line filter: a NumPy archive with a JSON header, and no pickles.

Its fields are listed in docs/models-and-data.md, and tests/stored holds frozen samples. A
change to what a filter carries needs a conversion here, and never a change to those samples.
"""

import json
import math
import os
import zipfile
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.backend import linalg
from jaxfilter.inference.particles.collapse import COLLAPSE
from jaxfilter.spec.atomic import replacing
from jaxfilter.spec.inputs import Inputs

KIND, FORMAT = "jaxfilter filter state", 1


class Saved(NamedTuple):
    """One run's state. `identity` is what the filter and model that take it up must share."""

    identity: dict[str, Any]
    time: Any
    log_likelihood: Any
    status: Any
    inputs: Inputs | None
    belief: dict[str, Any]


def stored_part(belief: dict[str, Any]) -> dict[str, Any]:
    return {name: part for name, part in belief.items() if name != COLLAPSE}


def write(path: str | os.PathLike, saved: Saved) -> None:
    arrays = {f"belief.{name}": np.asarray(part) for name, part in saved.belief.items()}
    if (packed := arrays.get("belief.cov")) is not None:
        arrays["belief.cov"] = packed[linalg.triangle(math.isqrt(2 * len(packed)))[2]]
    arrays["header"] = np.array(json.dumps({"kind": KIND, "format": FORMAT} | saved.identity))
    arrays["time"] = np.asarray(saved.time, np.float64)
    arrays["log_likelihood"] = np.asarray(saved.log_likelihood)
    arrays["status"] = np.asarray(saved.status)
    if (inputs := saved.inputs) is not None:
        arrays |= {f"inputs.{k}": np.asarray(getattr(inputs, k)) for k in ("ts", "us", "hold")}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read(path: str | os.PathLike) -> Saved:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as arrays:
                header = json.loads(str(arrays["header"]))
                if header["kind"] != KIND:
                    raise KeyError(KIND)
                if header["format"] == FORMAT:
                    return _format_1(header, dict(arrays))
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a saved filter state, or it is damaged.") from error
    raise ValueError(
        f"{path} has format {header['format']}, and this jaxfilter reads format {FORMAT}. "
        "Upgrade it."
    )


def _format_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Saved:
    belief = {k.removeprefix("belief."): v for k, v in arrays.items() if k.startswith("belief.")}
    if "cov" in belief:
        belief["cov"] = belief["cov"][linalg.triangle(len(belief["cov"]))[:2]]
    inputs = None
    if "inputs.ts" in arrays:
        ts, us, hold = (arrays[f"inputs.{name}"] for name in ("ts", "us", "hold"))
        inputs = Inputs(ts, us, hold=hold.tolist())
    return Saved(header, arrays["time"], arrays["log_likelihood"], arrays["status"], inputs, belief)
