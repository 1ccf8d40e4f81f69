"""Overpasses, days, weeks and longer periods, and which scanlines belong to each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chocho_dask.analysis.grids.grid_file import Span
from chocho_dask.analysis.grids.pieces import Piece
from chocho_dask.analysis.grids.sums import Group, groups_of
from chocho_dask.analysis.reading.selection import runs
from chocho_dask.arrays import Array
from chocho_dask.errors import SettingsError

PERIODS = ("orbit", "day", "week", "month", "season", "year", "all")
#: A series can also have the mean of all Mondays, of all Tuesdays, and so on.
SERIES_PERIODS = (*PERIODS, "weekday")
_SEASONS = {11: "DJF", 2: "MAM", 5: "JJA", 8: "SON"}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MINUTE = np.timedelta64(1, "m")
#: Until this hour in UTC, the satellite may be just east of the date line, where it is yesterday.
_YESTERDAY_UNTIL = np.timedelta64(4, "h")


class Part(NamedTuple):
    """The scanlines of a piece that lie in one period, which one task sums."""

    piece: Piece
    scanlines: range
    #: The number of its overpass, counted from the input's first, and its date.
    overpass: int
    day: np.datetime64
    #: Whether only those pixels count whose own local date is `day`.
    by_local_date: bool = False


class Schedule(NamedTuple):
    """An input's scanlines, sorted into the periods that have any."""

    #: [period, 2] the first day, and the day after the last. For overpasses, these are seconds.
    periods: Array
    parts: list[list[Part]]
    spans: tuple[Span, ...]

    @property
    def tasks(self) -> int:
        return sum(map(len, self.parts))


def check_period(period: str, allowed: Sequence[str] = PERIODS) -> None:
    if period not in allowed:
        raise SettingsError(f"the period {period!r} is none of {', '.join(allowed)}")


def periods_of(spans: Array, period: str) -> Array:
    """[period, 2] the periods in which these [span, 2] of days start. Weeks start on Monday."""
    if period == "all":
        return np.array([[spans.min(), spans.max()]])
    unit = {"day": "D", "week": "D", "year": "Y"}.get(period, "M")
    starts, length = spans[:, 0].astype(f"M8[{unit}]"), 1
    if period == "season":
        starts, length = starts - (starts.astype(int) + 1) % 3, 3
    elif period == "week":
        starts, length = starts - _weekday(starts), 7
    starts = np.unique(starts)
    return np.column_stack([starts, starts + length]).astype("M8[D]")


def _weekday(days: Array) -> Array:
    """0 for Monday. Day 0, 1 January 1970, was a Thursday."""
    return np.asarray((days.astype(int) + 3) % 7)


def period_label(first: np.datetime64, after: np.datetime64, period: str) -> str:
    """A winter has the year of its January, and a week the year of its Thursday."""
    if period == "season":
        month = first.astype("M8[M]")
        return f"{(month + 1).astype('M8[Y]')}-{_SEASONS[int(month.astype(int)) % 12]}"
    if period == "all":
        return f"{first}/{after - np.timedelta64(1, 'D')}"
    if period == "week":
        return f"{first.item():%G-W%V}"
    if period == "weekday":
        return _WEEKDAYS[int(_weekday(np.array(first)))]
    return str(first)[: {"year": 4, "month": 7, "day": 10, "orbit": 16}[period]]


def overpass_numbers(stretches: Sequence[tuple[np.datetime64, np.datetime64, int]]) -> list[int]:
    """Number the overpasses, given the start, the end and the orbit of each run of scanlines.

    An orbit of -1 is unknown. Near-real-time granules of one overpass may state different orbits.
    """
    numbers, number = [0] * len(stretches), -1
    began: np.datetime64 = np.datetime64("1970-01-01", "ms")
    ended: np.datetime64 = began
    before = -1
    for at in sorted(range(len(stretches)), key=lambda at: stretches[at][0]):
        start, end, orbit = stretches[at]
        gap, elapsed = (start - ended) / _MINUTE, (start - began) / _MINUTE
        if orbit == before != -1:
            same = elapsed < 100
        else:
            same = elapsed < 70 and gap < (30 if -1 in (orbit, before) else 1)
        if not (same or gap <= 0):
            number, began = number + 1, start
        numbers[at], ended, before = number, max(ended, end), orbit
    return numbers


def schedule(pieces: Sequence[Piece], period: str) -> Schedule:
    """Dates are those in UTC, but a day of the week is that of the pixel's own place."""
    overpasses = overpass_numbers([(x.times.min(), x.times.max(), x.orbit) for x in pieces])
    if period == "orbit":
        return _by_overpass(pieces, overpasses)
    parts = []
    for piece, overpass in zip(pieces, overpasses, strict=True):
        dates = piece.times.astype("M8[D]")
        for day in np.unique(dates):
            for run in runs(dates == day):
                early = piece.times[run.start : run.stop].min() - day < _YESTERDAY_UNTIL
                local = period == "weekday" and bool(early)
                parts += [Part(piece, run, overpass, day - x, local) for x in range(1 + local)]
    days = np.array([part.day for part in parts])
    if period == "weekday":
        week = days.min() - _weekday(days.min()) + np.arange(7)
        return _sorted(np.column_stack([week, week + 1]), parts, _weekday(days))
    periods = periods_of(np.column_stack([days, days + 1]), period)
    return _sorted(periods, parts, np.searchsorted(periods[:, 0], days, side="right") - 1)


def _by_overpass(pieces: Sequence[Piece], overpasses: list[int]) -> Schedule:
    """An overpass stays whole across midnight, and has the date of its start."""
    periods = np.full((max(overpasses) + 1, 2), np.datetime64("NaT", "s"))
    for piece, at in zip(pieces, overpasses, strict=True):
        first, last = (x.astype("M8[s]") for x in (piece.times.min(), piece.times.max()))
        periods[at] = np.fmin(periods[at, 0], first), np.fmax(periods[at, 1], last + 1)
    periods[:-1, 1] = np.minimum(periods[:-1, 1], periods[1:, 0])
    parts = [
        Part(piece, range(piece.times.size), at, periods[at, 0].astype("M8[D]"))
        for piece, at in zip(pieces, overpasses, strict=True)
    ]
    return _sorted(periods, parts, np.array(overpasses))


def _sorted(periods: Array, parts: list[Part], steps: Array) -> Schedule:
    by_step: list[list[Part]] = [[] for _ in periods]
    ends: dict[tuple[str, int], list[np.datetime64]] = {}
    for part, step in zip(parts, steps.tolist(), strict=True):
        by_step[step].append(part)
        times = part.piece.times[part.scanlines.start : part.scanlines.stop]
        ends.setdefault((part.piece.source, step), []).extend([times.min(), times.max()])
    spans = tuple(Span(name, min(times), max(times)) for (name, _), times in ends.items())
    return Schedule(periods, by_step, spans)


def shared_groups(parts: Sequence[Part]) -> list[tuple[Group, Group]]:
    """Which of the parts of one sum share the errors of an overpass, and those of a day."""
    return groups_of([((part.overpass, part.day), part.day) for part in parts])
