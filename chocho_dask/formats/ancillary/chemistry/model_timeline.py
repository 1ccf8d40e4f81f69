"""The times that a chemistry model's snapshots or means stand for, across its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chocho_dask.amf.gridded import TimeWeights, neighbours, seconds, series_weights, yearly_weights
from chocho_dask.arrays import Array, Ints, Mask
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.ancillary.chemistry.model_stamps import ModelTimes

TIME_STAMPS = ("start", "middle", "end")
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
MEAN_PERIODS: dict[str, np.timedelta64] = {
    "hour": np.timedelta64(1, "h"),
    "day": _DAY,
    "week": 7 * _DAY,
    "month": _MONTH,
    "year": np.timedelta64(1, "Y"),
}
_SET_STAMP = "model_time_stamp (--time-stamp)"
_SET_PERIOD = "model_mean_period (--mean-period)"
_HOW_LONG = f"a day is assumed for its means; if they are longer, set {_SET_PERIOD}"
_MONTHLY = f"its monthly times are taken as snapshots; if they are means, set {_SET_STAMP}"
#: A day's last orbit ends up to this long after midnight.
_OVERRUN = np.timedelta64(2, "h")
_NO_TIME = np.timedelta64(0, "s")


@dataclass(frozen=True)
class Means:
    """What the user says of means that have no time bounds."""

    time_stamp: str | None = None
    period: str | None = None

    def __post_init__(self) -> None:
        for given, allowed in ((self.time_stamp, TIME_STAMPS), (self.period, MEAN_PERIODS)):
            if given is not None and given not in allowed:
                raise SettingsError(f"{given!r} is none of {', '.join(allowed)}")


@dataclass(frozen=True)
class Timeline:
    #: Ascending: each snapshot's time, or the middle of each mean's period.
    steps: Array
    #: [step, 2] the periods of means, or None for snapshots.
    periods: Array | None
    #: [step, 2] which file holds it, and which of that file's times it is.
    sources: Ints
    #: How the times were read, in users' words.
    reading: str
    #: What had to be assumed, and how to settle it. Empty if nothing.
    doubt: str
    #: Means at the time of the overpass hold for their whole period, and are not interpolated.
    at_overpass: bool

    def covers(self, time: Array, *, overrun: bool = False) -> Mask:
        """A mean covers its period, and a snapshot one time step and two hours on either side.

        With `overrun`, a mean that ends at midnight also covers the rest of that day's last orbit.
        """
        if self.periods is None:
            gaps = np.sort(np.diff(self.steps))
            reach = (gaps[(gaps.size - 1) // 2] if gaps.size else _DAY) + _OVERRUN
            after = np.searchsorted(self.steps, time - reach)
            return np.asarray(after < np.searchsorted(self.steps, time + reach, side="right"))
        start, end = self.periods[self._period(time)].T
        if overrun:
            end = np.where(end == end.astype("datetime64[D]"), end + _OVERRUN, end)
        return np.asarray((time >= start) & (time <= end))

    def covers_in_any_year(self, time: Array) -> Mask:
        first, month = self.steps[0].astype("datetime64[M]"), time.astype("datetime64[M]")
        ahead = (month - first).astype(np.int64) % 12
        moved = (first + ahead + shift + (time - month) for shift in (-12, 0, 12))
        return np.asarray(np.any([self.covers(x, overrun=True) for x in moved], axis=0))

    def weights(self, time: Array, *, climatology: bool) -> TimeWeights:
        """Linear between steps, but never from one mean to another across a gap."""
        if climatology or self.periods is None:
            return (yearly_weights if climatology else series_weights)(self.steps, time)
        joined = np.r_[False, self.periods[1:, 0] == self.periods[:-1, 1], False]
        joined &= not self.at_overpass
        own = self._period(time)
        position = np.interp(seconds(time), seconds(self.steps), np.arange(self.steps.size))
        position = position.clip(own - joined[own], own + joined[own + 1])
        return neighbours(np.where(np.isnat(time), np.nan, position))

    def span(self) -> str:
        ends = self.steps if self.periods is None else self.periods.ravel()
        first, last = ends[[0, -1]].astype("datetime64[m]")
        return f"at {first}" if first == last else f"from {first} to {last}"

    def _period(self, time: Array) -> Ints:
        assert self.periods is not None
        return (np.searchsorted(self.periods[:, 0], time, side="right") - 1).clip(0)


class _Reading(NamedTuple):
    periods: Array | None
    words: str
    doubt: str = ""


def make_timeline(
    files: Sequence[tuple[Path, ModelTimes]], means: Means, *, climatology: bool
) -> Timeline:
    """Where files share a time, as after a restart or in forecasts, the later start counts."""
    every = np.unique(np.concatenate([stamps.times for _, stamps in files]))
    readings = [_read(path, stamps, every, means, climatology) for path, stamps in files]
    for (path, _), reading in zip(files, readings, strict=True):
        if (reading.periods is None) != (readings[0].periods is None):
            cause = f"it holds {reading.words}, and {files[0][0].name} {readings[0].words}"
            raise InputError(path, f"{cause}; give a pattern that matches one kind")
    order = sorted(range(len(files)), key=lambda n: files[n][1].times[0], reverse=True)
    steps = [_middles(x.times, y.periods) for (_, x), y in zip(files, readings, strict=True)]
    firsts: dict[np.datetime64, Path] = {}
    for (path, _), own in zip(files, steps, strict=True):
        if (other := firsts.setdefault(own[0], path)) != path:
            cause = f"it starts at the same time as {other.name}"
            raise InputError(path, f"{cause}; give a pattern that matches one simulation")
    sources = np.concatenate([[(n, k) for k in range(steps[n].size)] for n in order])
    unique, kept = np.unique(np.concatenate([steps[n] for n in order]), return_index=True)
    words = " and ".join(dict.fromkeys(reading.words for reading in readings))
    if twice := len(sources) - kept.size:
        words += f" ({twice} of them in several files, of which the one that starts last counts)"

    sources, periods = sources[kept], None
    if readings[0].periods is not None:
        periods = np.concatenate([np.asarray(readings[n].periods) for n in order])[kept]
        overlaps = np.flatnonzero(periods[1:, 0] < periods[:-1, 1])
        for at in overlaps:
            if (one := sources[at, 0]) != (two := sources[at + 1, 0]):
                cause = f"its means overlap those of {files[one][0].name}"
                raise InputError(files[two][0], f"{cause}; give a pattern that matches one kind")
        # Means that overlap within one file are running means, and are treated as snapshots.
        periods = None if overlaps.size else _closed(periods)
    doubt = max(x.doubt for x in readings)
    return Timeline(unique, periods, sources, words, doubt, files[0][1].at_overpass)


def _middles(times: Array, periods: Array | None) -> Array:
    """The middle of each period, or the file's own stamp if that lies near it."""
    if periods is None:
        return times
    length = periods[:, 1] - periods[:, 0]
    middle = periods[:, 0] + length // 2
    return np.where(np.abs(times - middle) < length // 4, times, middle)


def _closed(periods: Array) -> Array:
    """Close small gaps between periods. CDO leaves them, as it ends a mean at its last snapshot."""
    gaps = periods[1:, 0] - periods[:-1, 1]
    gaps = np.r_[gaps, gaps[-1:]] if gaps.size else np.array([_NO_TIME])
    small = gaps <= np.minimum((periods[:, 1] - periods[:, 0]) // 3, _DAY)
    return np.column_stack([periods[:, 0], periods[:, 1] + np.where(small, gaps, _NO_TIME)])


def _read(
    path: Path, stamps: ModelTimes, every: Array, means: Means, climatology: bool
) -> _Reading:
    if stamps.bounds is not None:
        return _Reading(stamps.bounds, "means with time bounds")
    if not stamps.averaged and means == Means():
        monthly = every.size > 1 and (every == every.astype("datetime64[M]")).all()
        return _Reading(None, "snapshots", _MONTHLY * bool(monthly))
    times = stamps.times
    length = MEAN_PERIODS[means.period] if means.period else _spacing(times, every)
    if length is None and stamps.geos_chem:
        length = _geos_chem_length(stamps)
    if length is None and climatology and every.size == 1:
        return _Reading(None, "means")
    doubt, length = (_HOW_LONG, _DAY) if length is None else ("", length)
    where = means.time_stamp or _where(stamps, length)
    if where is None:
        raise InputError(
            path,
            f"its means have no time bounds, and {times[0].astype('datetime64[m]')} may be the "
            f"start of a period or its end; set {_SET_STAMP} to start, middle or end",
        )
    if _is_calendar(length):
        unit = np.datetime_data(length.dtype)[0]
        start = (times - int(where == "end")).astype(f"datetime64[{unit}]")
    else:
        start = times - length.astype("timedelta64[s]") * TIME_STAMPS.index(where) // 2
    periods = np.column_stack([start, start + length]).astype("datetime64[s]")
    return _Reading(periods, f"means over {_in_words(length)}, stamped at the {where}", doubt)


def _is_calendar(length: np.timedelta64) -> bool:
    return np.datetime_data(length.dtype)[0] in ("M", "Y")


def _in_words(length: np.timedelta64) -> str:
    if _is_calendar(length):
        return "a month" if length == _MONTH else "a year"
    return f"{length / np.timedelta64(1, 'h'):g} h"


def _spacing(times: Array, every: Array) -> np.timedelta64 | None:
    """The length of a period. Between files, a long gap may only mean that some are missing."""
    gaps = np.diff(times if times.size > 1 else every)
    if gaps.size == 0:
        return None
    gap: np.timedelta64 = gaps.min()
    on_firsts = (every == every.astype("datetime64[M]")).all()
    if gap >= 28 * _DAY and (gap <= 32 * _DAY or on_firsts):
        return _MONTH
    return gap if gap <= _DAY or (times.size > 1 and gap < 28 * _DAY) else None


def _geos_chem_length(stamps: ModelTimes) -> np.timedelta64 | None:
    """The period of a GEOS-Chem file that holds a single mean.

    Before 2023, GEOS-Chem stamped a mean half a period after the date in the time's units.
    """
    stamp, epoch = stamps.times[0], stamps.epoch
    if epoch is not None and stamp > epoch:
        month, twice = epoch.astype("datetime64[M]"), 2 * (stamp - epoch)
        if epoch == month and epoch + twice == month + 1:
            return _MONTH
        return np.timedelta64(twice) if twice <= _DAY else None
    if stamps.simulation is not None and stamps.simulation[0] == stamp:
        length: np.timedelta64 = stamps.simulation[1] - stamp
        return length if _NO_TIME < length <= 31 * _DAY else None
    return None


def _where(stamps: ModelTimes, length: np.timedelta64) -> str | None:
    """Where the stamps lie in their periods, or None if that cannot be told."""
    times = stamps.times
    if _is_calendar(length):
        start = times.astype(f"datetime64[{np.datetime_data(length.dtype)[0]}]")
        phase = (times - start) / ((start + 1).astype("datetime64[s]") - start)
    elif stamps.epoch is not None:
        phase = (times - stamps.epoch) % length / length
    else:
        cycle = min(length, _DAY)
        phase = (times - times.astype("datetime64[D]")) % cycle / cycle
    if (np.abs(phase - 0.5) <= 0.25).all():
        return "middle"
    return "start" if stamps.geos_chem and not phase.any() else None
