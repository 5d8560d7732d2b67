"""The library's messages, with their remedies spelt as a shell user would type them."""

import re

from jaxfilter.cli.options import FILTERS

_SETTING = re.compile(
    r"(\w+)( = .{1,120}?) \(under (\[\w+\]) in the model file, or "
    r"(?:as an argument|the argument (\w+))\)"
)
_SHORT_NAMES = {title: name for name, title in FILTERS.items()}
_CALL = re.compile(rf"\b({'|'.join(_SHORT_NAMES)})\((\w+=\w+)\)")
_TIME = re.compile(r"at t = ([-+.e0-9]*[0-9])")
# tests/cli/test_wording.py fails when the library no longer says one of these.
PHRASES = {
    "Integrator(solver=diffrax.Kvaerno5())": "--solver kvaerno5",
    "raise `max_steps`": "raise --solver-steps",
    "Raise max_steps, or fit again from the result's model": (
        "Raise --max-steps, or --save the model and fit again from there"
    ),
    "Try other starts": "Try --starts 8",
    "try other starts": "try --starts 8",
    "a smaller rtol in the filter's Integrator": "a smaller --rtol",
    "give the Integrator an `atol`": "give an --atol",
    "`rtol`": "--rtol",
    "`substeps`": "--substeps",
    "use more substeps": "use more --substeps",
    "`square_root=True`, or float64": "a square-root filter, such as --filter ekf:square_root=true",
    "give the filter `square_root=True`": "use --filter NAME:square_root=true",
    "declare `state_bounds`": "give the states `bounds`",
    "A profile shows": "--profile shows",
    "a profile gives": "--profile gives",
    "Fix one, give it a prior, or add": "Fix one with --fix, or add",
    "with model.with_params": "with --set",
    "max_firings": "--max-firings",
    "max_intensity": "--max-intensity",
    "`spacing`": "--spacing",
    "`width`": "--width",
    "Leave `centre` and `relift` unset": "Leave centre and relift out of --filter",
    "add rows of NaN": "add rows with blank observations",
    "jaxfilter.UKF()": "--filter ukf",
    "jnp.sqrt(jnp.maximum(x, 0))": "sqrt(max(x, 0))",
    "integrator=Integrator(max_steps=...)": "--solver-steps",
    "noise_cov": "the observations' noise",
}


def for_the_shell(message: str) -> str:
    message = _SETTING.sub(_with_flag, message)
    message = _CALL.sub(lambda call: f"--filter {_SHORT_NAMES[call[1]]}:{call[2]}", message)
    for phrase, replacement in PHRASES.items():
        # A word in straight quotes is the user's own.
        message = re.sub(rf"(?<![\w'])`?{re.escape(phrase)}`?(?![\w'])", replacement, message)
    return message


def _with_flag(match: re.Match[str]) -> str:
    flag = "--" + (match[4] or match[1]).replace("_", "-")
    if flag == "--day-first":
        flag += " or --month-first"
    return f"{match[1]}{match[2]} (under {match[3]} in the model file, or with {flag})"


def in_model_time(message: str) -> str:
    """The library's "at t = 5" would pass for a time of the user's file."""
    return _TIME.sub(r"at model time \1", message)


def at_place(message: str, place: str) -> str:
    """With `place` for the first time that the library names."""
    return _TIME.sub(lambda _: f"at {place}", message, count=1)


def with_notes(error: BaseException) -> str:
    """An error and what was added to it, less JAX's remark on a traceback that is not shown."""
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note]
    return " ".join([str(error), *notes])
