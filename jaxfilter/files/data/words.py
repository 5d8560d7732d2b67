"""The words and numbers that instruments, historians and laboratories write in place of a value."""

import re

import numpy as np

from jaxfilter.files.data.table import Mask, Values

# Spelt without spaces or punctuation. Most are the system states of the PI historian.
_STATUS = re.compile(
    r"bad\w*|(io)?timeout|scan(off|timeout)|(ptcreated|configure|shutdown|intfshut|unitdown)"
    r"|no(good|lab)?(data|value|sample|result|reading|signal)(forcalculation|available)?"
    r"|not(connect(ed)?|available|measured|sampled|found)|tagnotfound|accessdenied"
    r"|(comms?|calc|io|sensor|equip|device|dcs)?(fail(ed|ure)?|err(or)?|fault)|calc(off|overflow)"
    r"|(arc)?offline|outofserv(ice)?|invalid(data|float)?|disconnected|stale|uncertain\w*"
    r"|missing|null|na|undefined|unavailable"
)
_OUT_OF_RANGE = re.compile(r"(over|under)(range|flow|load)|outofrange|inpoutrange")
_CENSORED = re.compile(
    r"(?i)=?[<>≤≥≦≧⩽⩾＜＞]=?\s*(\(?[-+−]?[.,]?\d.*|[a-z]{2,5}\b.*|.* limit)?"
    r"|([ab][lq][lq]|[ab]l?loq|bdl|[lu]?lo[dq]|n\.?\s?d\.?)(\s*[<>(].*)?|not detected|non-?detect"
    r"|tntc|(below|above) (.*(limit|lo[dq]|detection).*|[-+.,]?\d.*)|(less|greater|more) than .*"
)
_ABOVE = re.compile(r"(?i)=?[>≥≧⩾＞]|a[lq]|ulo|tntc|above|greater|more|over")
MAY_BE_CENSORED = re.compile(r"(?i)[<>≤≥≦≧⩽⩾＜＞q]|lo[dw]|dl|n\.?\s?d|tntc|than|ove|detect")
"""A quick test of a whole column's text."""
_NINES = [float("9" * digits) for digits in range(3, 10)] + [999.9, 999.99, 9999.9, 9999.99]
_CODES = np.array(
    [
        *(*_NINES, 32767, 65535, 2**31 - 1, 2**32 - 1, 1e20),
        *(-code for code in (*_NINES, 99, 99.9, 99.99, 999.25, 6999, 7777, 7999, 8888, 1e20)),
        *(-32767, -32768, -(2**31)),
    ],
    dtype=np.float32,
)

BELOW_OR_ABOVE = "marks a censored sample, one that is known only to lie beyond a limit."


def is_status(cell: str) -> bool:
    """Whether a cell says that the instrument or its historian had no value."""
    return bool(_STATUS.fullmatch(_letters(cell)) or re.fullmatch(r"\?{2,}|\*{3,}", cell.strip()))


def is_out_of_range(cell: str) -> bool:
    return bool(_OUT_OF_RANGE.fullmatch(_letters(cell)))


def is_censored(cell: str) -> bool:
    return bool(_CENSORED.fullmatch(cell.strip()[:100]))


def side_of(cell: str) -> int:
    """-1 if a cell says that the value is below a limit, 1 if above, and else 0."""
    is_beyond = is_censored(cell) or (is_out_of_range(cell) and "out" not in _letters(cell))
    return (1 if _ABOVE.match(cell.strip()) else -1) if is_beyond else 0


def look_like_codes(values: Values) -> Mask:
    """Numbers such as -9999 that lie far from the column's other values."""
    with np.errstate(over="ignore"):
        codes = np.isin(values.astype(np.float32), _CODES) | (np.abs(values) >= 1e30)
    others = values[~codes & ~np.isnan(values)]
    if not codes.any() or not len(others):
        return codes & ((values < 0) | (values > 1e4))
    low, high = others.min(), others.max()
    distance = np.maximum(low - values, values - high)
    is_far = (distance > high - low) & (distance > 0.1 * np.abs(values))
    return codes & (is_far | ((values < 0) & (low >= 0)))


def _letters(cell: str) -> str:
    """Without spaces, punctuation and an error number in brackets."""
    return re.sub(r"[\[(]-?\d+[\])]|[\s_/.()#-]", "", cell[:100].casefold())
