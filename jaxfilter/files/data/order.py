"""Putting a track in order of time: its direction, midnights, clock changes and repeated times."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from jaxfilter.files.data import censoring
from jaxfilter.files.data.clock import whole_if_possible
from jaxfilter.files.data.dates import localize
from jaxfilter.files.data.tracks import Track, parsed
from jaxfilter.files.errors import show
from jaxfilter.files.options import remedy, setting
from jaxfilter.spec.messages import Message

_DAY = 86400
_ZONE = re.compile(r"(?i:utc|gmt|local)([+-]\d+)?|\b[CEMPW](E?S|E|D)T\b")


def in_order(tracks: list[Track], inputs: set[str]) -> list[Track]:
    """The tracks of one experiment, each oldest first. `inputs` are the columns of inputs."""
    _doubt_zones(tracks)
    unwrapped = [_past_midnight(track) for track in tracks]
    if any(new is not old for new, old in zip(unwrapped, tracks, strict=True)):
        longest = max(unwrapped, key=lambda track: np.ptp(track.times))
        unwrapped = [_on_the_days_of(longest, track) for track in unwrapped]
    return [_without_repeats(_oldest_first(track), inputs) for track in unwrapped]


def sortable(times: pd.Index) -> np.ndarray:
    is_zoned = isinstance(times, pd.DatetimeIndex) and times.tz is not None
    return times.to_numpy(dtype="datetime64[us]" if is_zoned else None)


def _doubt_zones(tracks: list[Track]) -> None:
    """A zone in a column's name, as in "Time (UTC)", is not applied. It matters beside another."""
    dated = [track for track in tracks if track.kind == "date"]
    stated = [(m[0].upper() if (m := _ZONE.search(t.table.headers[t.time])) else "") for t in dated]
    if len({*stated}) < 2 or len({track.options.zone for track in dated}) > 1:
        return
    for track, zone in zip(dated, stated, strict=True):
        if zone and getattr(track.times, "tz", None) is None:
            template = "If their zones differ, give each file its own, with {}."
            advice = remedy(template, "per_file", '{ "FILE" = { zone = ... } }')
            problem = "was taken to be in the same zone as the other time columns."
            track.table.warn(track.time, 0, problem, advice)


def _past_midnight(track: Track) -> Track:
    """Times of day with no date gain a day wherever they pass midnight."""
    if track.kind != "duration" or (seconds := sortable(track.times)).max() > _DAY:
        return track
    steps = np.diff(seconds)
    usual = steps[np.abs(steps) <= _DAY / 2]
    direction = -1 if (usual < 0).sum() > (usual > 0).sum() else 1
    wraps = direction * steps < -_DAY / 2
    if not (steps < -_DAY / 2).any() and not (direction < 0 and wraps.any()):
        return track
    forward = direction * steps + _DAY * wraps
    # Elapsed times that restart for a second run also fall back, but not by about a whole day.
    longest = max(3600, 2 * forward[~wraps].max(initial=0))
    is_plain = wraps.any() and (forward >= 0).all() and (forward[wraps] <= longest).all()
    if not is_plain and seconds.max() == _DAY:  # 24 hours have elapsed
        return track
    row = int((np.abs(steps) > _DAY / 2).argmax()) + 1
    if not is_plain or track.table.has_unread_dates or track.options.sort:
        template = "Name both columns: {}. If a new run starts here, set {}."
        both = setting("time_column", '["Date", "Time"]')
        advice = Message(template, both, setting("experiment", '"..."'))
        problem = "seems to pass midnight, so it needs its date."
        raise track.table.error(track.time, row, problem, advice)
    days = direction * np.r_[0, np.cumsum(wraps)]
    problem = (
        "passes midnight. With no dates, it was taken to be less than a day from its neighbour."
    )
    if seconds[0] == 0:
        advice = remedy("If a new run starts here, set {}.", "experiment", '"..."')
        track.table.warn(track.time, row, problem, advice)
    else:
        track.table.log.notes.append(track.table.about(track.time, row, problem))
    return replace(track, times=whole_if_possible(seconds + _DAY * (days - days.min())))


def _on_the_days_of(longest: Track, track: Track) -> Track:
    """Each track counts days from its own first row, which may lie after midnight."""
    if track is longest or track.kind != "duration":
        return track
    own, other = sortable(track.times), sortable(longest.times)
    shifts = _DAY * np.arange(-1, other.max() // _DAY + 2)
    outside = np.maximum(other.min() - own.min() - shifts, 0)
    outside += np.maximum(own.max() + shifts - other.max(), 0)
    fitting = shifts[outside < outside.min() + 3600]
    if len(fitting) > 1:
        problem = f"could be on more than one of the days of {longest.table.source}. Add the dates."
        raise track.table.error(track.time, 0, problem)
    return replace(track, times=whole_if_possible(own + fitting[0]))


def _oldest_first(track: Track) -> Track:
    steps, notes = np.diff(sortable(track.times)).astype(float), track.table.log.notes
    # Times of day that are far apart may lie on either side of a midnight.
    may_sort = track.table.is_unordered and not (
        track.kind == "duration" and np.ptp(track.times) > _DAY / 2
    )
    if (steps < 0).sum() > (steps > 0).sum() and not (may_sort and (steps > 0).sum() > 1):
        track = track.take(np.arange(len(track.times))[::-1])
        notes.append("The newest rows come first, so their order was reversed.")
    if isinstance(track.times, pd.DatetimeIndex):
        track = replace(track, times=localize(track.table, track.times, track.options))
    if track.times.is_monotonic_increasing:
        return track
    if may_sort:
        notes.append("Sorted the rows of each tag by time.")
    elif not track.options.sort:
        after = int((np.diff(sortable(track.times)).astype(float) < 0).argmax()) + 1
        template = "If a column tells experiments apart, set {}; if the times are right, set {}."
        advice = Message(template, setting("experiment", '"..."'), setting("sort", "true"))
        problem = f"is out of order with row {track.table.rows[after - 1]}."
        raise track.table.error(track.time, after, problem, advice)
    return track.take(np.argsort(sortable(track.times), kind="stable"))


def _without_repeats(track: Track, inputs: set[str]) -> Track:
    """Apply `duplicates`. In a wide table, repeats are kept unless it says otherwise."""
    rule, repeated = track.options.duplicates, np.asarray(track.times.duplicated())
    if not repeated.any() or rule == "keep" or (rule is None and not track.table.is_long):
        return track
    if parsed("amt") in track.table.columns:
        problem = f'repeats a time, and duplicates = "{rule}" could lose a dose. Remove the option.'
        raise track.table.error(track.time, repeated, problem)
    groups = pd.DataFrame(track.values, index=range(len(repeated))).groupby(np.cumsum(~repeated))
    if rule is None:
        (name,) = track.values
        choices = setting("duplicates", '"keep"', '"first"', '"last"')
        signs = track.table.columns.get(censoring.parsed(name, "censored"), 0 * repeated)
        sides = pd.Series(signs).groupby(np.cumsum(~repeated)).transform("nunique")
        kinds = np.maximum(np.asarray(groups[name].transform("nunique")), np.asarray(sides))
        if (differs := repeated & (kinds > 1)).any():
            if name in inputs:  # historians record a step as two values at one time
                return track
            template = "If a column tells experiments apart, set {}; otherwise set {}."
            advice = Message(template, setting("experiment", '"..."'), choices)
            problem = f"repeats a time of {show(track.table.headers[name])}, with another value."
            raise track.table.error(track.time, differs, problem, advice)
        problem = f"repeats a row of {show(track.table.headers[name])}, which counts once."
        advice = remedy("If these are replicates, set {}.", "duplicates", '"keep"')
        track.table.warn(track.time, repeated, problem, advice)
    else:
        track.table.log.notes.append(f"Kept the {rule} value at each repeated time.")
    kept = groups.last() if rule == "last" else groups.first()
    values = {name: kept[name].to_numpy(copy=True) for name in track.values}
    result = track.take(np.flatnonzero(~repeated))
    for name, role in product(track.values, censoring.PARTS):
        if (column := censoring.parsed(name, role)) in track.table.columns:
            # Each comes from the row whose value was kept.
            rows = pd.Series(np.arange(len(repeated))).where(~np.isnan(track.values[name]))
            chosen = rows.groupby(np.cumsum(~repeated)).agg(rule or "first").fillna(0)
            result.table.columns[column] = track.table.columns[column][chosen.to_numpy(dtype=int)]
    return replace(result, values=values)
