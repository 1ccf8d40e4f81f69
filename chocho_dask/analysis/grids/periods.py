"""Days, months, seasons and years, and which scanlines belong to each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chocho_dask.analysis.grids.grid_file import Span
from chocho_dask.analysis.grids.pieces import Piece
from chocho_dask.analysis.reading.selection import runs
from chocho_dask.arrays import Array
from chocho_dask.errors import SettingsError

PERIODS = ("day", "month", "season", "year", "all")
_SEASONS = {11: "DJF", 2: "MAM", 5: "JJA", 8: "SON"}


class Schedule(NamedTuple):
    """A source's scanlines, sorted into the periods that have any."""

    #: [period, 2] the first day, and the day after the last.
    periods: Array
    #: For each period, its pieces and the scanlines of each.
    parts: list[list[tuple[Piece, range]]]
    spans: tuple[Span, ...]

    @property
    def tasks(self) -> int:
        return sum(map(len, self.parts))


def check_period(period: str) -> None:
    if period not in PERIODS:
        raise SettingsError(f"the period {period!r} is none of {', '.join(PERIODS)}")


def periods_of(spans: Array, period: str) -> Array:
    """[period, 2] first and after-last days of the periods in which such spans start."""
    if period == "all":
        return np.array([[spans.min(), spans.max()]])
    unit = {"day": "D", "year": "Y"}.get(period, "M")
    starts, length = spans[:, 0].astype(f"M8[{unit}]"), 1
    if period == "season":
        starts, length = starts - (starts.astype(int) + 1) % 3, 3
    starts = np.unique(starts)
    return np.column_stack([starts, starts + length]).astype("M8[D]")


def period_label(first: np.datetime64, after: np.datetime64, period: str) -> str:
    """A winter has the year of its January."""
    if period == "season":
        month = first.astype("M8[M]")
        return f"{(month + 1).astype('M8[Y]')}-{_SEASONS[int(month.astype(int)) % 12]}"
    if period == "all":
        return f"{first}/{after - np.timedelta64(1, 'D')}"
    return str(first)[: {"year": 4, "month": 7, "day": 10}[period]]


def days_of(pieces: Sequence[Piece]) -> Array:
    """[day, 2] each date in UTC that has a scanline, and the next."""
    days = np.unique(np.concatenate([np.unique(x.times.astype("M8[D]")) for x in pieces]))
    return np.column_stack([days, days + 1])


def schedule(pieces: Sequence[Piece], period: str) -> Schedule:
    periods = periods_of(days_of(pieces), period)
    parts: list[list[tuple[Piece, range]]] = [[] for _ in periods]
    ends: dict[tuple[str, int], list[np.datetime64]] = {}
    for piece in pieces:
        steps = np.searchsorted(periods[:, 0], piece.times.astype("M8[D]"), side="right") - 1
        for step in np.unique(steps).tolist():
            times = piece.times[steps == step]
            ends.setdefault((piece.source, step), []).extend([times.min(), times.max()])
            parts[step] += [(piece, run) for run in runs(steps == step)]
    spans = tuple(Span(name, min(times), max(times)) for (name, _), times in ends.items())
    return Schedule(periods, parts, spans)
