"""The times of scanlines, in the units that their file states."""

import logging
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Protocol, Self

import netCDF4
import numpy as np

from chocho_dask.arrays import EPOCH, Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.hdf5.variables import Stored
from chocho_dask.formats.time_units import DAY, HOUR, REAL_CALENDARS, parse_time_units

log = logging.getLogger(__name__)

#: An orbit lasts 101 minutes, so a time this many ms from the middle is an undeclared fill value.
_MAX_SPREAD = 2 * HOUR
#: Where scanlines lie from `time`, the midnight that starts their day, in ms.
_SAME_DAY = (-3 * HOUR, 27 * HOUR)


class RawReader(Protocol):
    path: Path

    def raw(self, variable: Stored, scanlines: range | None = None) -> Array: ...


@dataclass(frozen=True)
class Clock:
    """What a variable's numbers count."""

    #: The length of one unit in ms.
    unit: float
    #: What they count from, in ms since 2010, or None for a duration.
    start: float | None

    @classmethod
    def of(cls, path: Path, variable: Stored, usual: str) -> Self:
        """`usual` is the products' own unit, which holds where the variable states none."""
        unreadable = f"{variable.name} has the units '{variable.units}', which are no CF time units"
        if (units := parse_time_units(variable.units or usual)) is None:
            raise InputError(path, unreadable)
        unit, date = units
        if not re.search(r"\d", date):  # As in "milliseconds since reference time".
            return cls(unit, None)
        calendar = variable.calendar.lower() or "standard"
        if calendar not in REAL_CALENDARS:
            raise InputError(path, f"{variable.name} has the calendar '{calendar}', not a real one")
        try:
            since = netCDF4.date2num(datetime(2010, 1, 1), f"microseconds since {date}", calendar)
        except (ValueError, OverflowError, TypeError):
            raise InputError(path, unreadable) from None
        return cls(unit, -float(since) / 1000)

    def milliseconds(self, variable: Stored, raw: Array) -> Floats:
        """Since this clock's start, with NaN for missing. xarray stores NaT as the lowest int64."""
        values = raw.astype(np.float64)
        missing = (values == variable.fill) | ~(np.abs(values) < 9e18)
        if raw.dtype.itemsize == 4 and raw.dtype.kind == "i":
            missing |= np.abs(values) >= 2**31 - 1
        values = np.where(missing, np.nan, values)
        return np.asarray((values * variable.scale + variable.offset) * self.unit)


def dates(path: Path, variable: Stored, raw: Array) -> Array:
    """A variable that holds whole times, as datetime64 in ms with NaT for missing."""
    clock = Clock.of(path, variable, "seconds since 2010-01-01")
    if clock.start is None:
        raise InputError(path, f"{variable.name} is in '{variable.units}', but since no date")
    return _as_dates(clock.start + clock.milliseconds(variable, raw))


def read_dates(reader: RawReader, time: Stored) -> Array:
    """Each scanline's time, from a file that holds it in one variable."""
    if not time.units:
        raise InputError(reader.path, f"{time.name} needs units such as 'seconds since 2010-01-01'")
    times = dates(reader.path, time, reader.raw(time))
    if np.isnat(times).all():
        raise InputError(reader.path, f"{time.name} holds no valid time")
    return np.asarray(np.fmin.reduce(times.reshape(len(times), -1), axis=1))


def read_times(
    reader: RawReader, time: Stored | None, delta_time: Stored, *, one_orbit: bool = True
) -> tuple[np.datetime64, Array]:
    """The reference time, and each scanline's time with NaT where it is missing.

    `delta_time` counts from the date in its units. Without one, it counts from `time`.
    """
    path = reader.path
    clock = Clock.of(path, delta_time, "milliseconds")
    delta = clock.milliseconds(delta_time, reader.raw(delta_time))
    if np.isnan(delta).all():
        raise InputError(path, f"{delta_time.name} holds no valid time")
    known = np.sort(delta[~np.isnan(delta)])
    middle = known[len(known) // 2]
    # Some products repeat the scanline's time for each pixel.
    delta = delta.reshape(len(delta), -1)
    stray = np.abs(delta - middle) > _MAX_SPREAD
    if not one_orbit:
        stray &= ~_in_sequence(delta)
    delta = np.fmin.reduce(np.where(stray, np.nan, delta), axis=1)

    reference = None if time is None else _reference(reader, time)
    start = reference if clock.start is None else clock.start
    if start is None:
        raise InputError(path, f"it has no variable time, from which {delta_time.name} counts")
    agree = reference is None or start == reference or _is_same_day(start + middle - reference)
    if time is not None and reference is not None and not agree:
        several_orbits = np.nanmax(delta) - np.nanmin(delta) > 2 * _MAX_SPREAD
        if several_orbits or not time.units:
            reference = None
        elif start % DAY == 0 and _is_same_day(middle):
            message = "%s: the date in '%s' contradicts `time`, so the scanlines count from `time`"
            log.warning(message, path.name, delta_time.units)
            start = reference
        else:
            day, other = _as_dates(np.array([reference, start + middle])).astype("datetime64[D]")
            cause = f"{time.name} gives {day} and {delta_time.name} {other}"
            raise InputError(path, f"{cause}; correct the units of one")
    times = _as_dates(start + delta)
    if np.isnat(times).all():
        raise InputError(path, f"{delta_time.name} holds no valid time")
    if reference is None:
        return np.nanmin(times).astype("datetime64[D]").astype("datetime64[ms]"), times
    return EPOCH + np.timedelta64(1000 * round(reference / 1000), "ms"), times


def _is_same_day(milliseconds: float) -> bool:
    return _SAME_DAY[0] <= milliseconds <= _SAME_DAY[1]


def _reference(reader: RawReader, time: Stored) -> float:
    """In ms since 2010. The products' seconds count from then, also where no date is named."""
    if Clock.of(reader.path, time, "seconds") == Clock(1e3, None):
        time = replace(time, units="")
    reference = dates(reader.path, time, reader.raw(time).ravel())[0]
    if np.isnat(reference):
        raise InputError(reader.path, f"{time.name} holds no valid time")
    return float((reference - EPOCH) / np.timedelta64(1, "ms"))


def _in_sequence(delta: Floats) -> Mask:
    """Where a time follows or precedes its neighbour's as scanlines do, and fill values do not."""
    step = np.diff(delta, axis=0, prepend=np.nan, append=np.nan)
    usual = (step > 0) & (step < 120_000)
    return np.asarray(usual[:-1] | usual[1:])


def _as_dates(milliseconds: Floats) -> Array:
    """From ms since 2010. The products' 32-bit seconds end in 2078."""
    valid = (milliseconds >= 0) & (milliseconds < 2**31 * 1000)
    since = np.where(valid, milliseconds, np.nan).round().astype("timedelta64[ms]")
    return np.asarray(EPOCH + since)
