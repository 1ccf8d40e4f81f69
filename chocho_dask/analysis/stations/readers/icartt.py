"""ICARTT files of format 1001, in which field campaigns publish their series."""

import re
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.stations.readers import sites
from chocho_dask.analysis.stations.readers.headings import choose_column, words
from chocho_dask.analysis.stations.readers.records import Request, StationRecord, Times
from chocho_dask.analysis.stations.readers.stamps import from_counts, step_of
from chocho_dask.analysis.stations.readers.times import check_utc
from chocho_dask.analysis.stations.readers.units import number, to_columns
from chocho_dask.analysis.stations.readers.zones import stated_zone
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.text import read_text

_FIRST_LINE = re.compile(r'\s*"?(\d{1,4})"?[,;\s]+"?(1001|[12][013][12]0|[34]010)"?(?:[,;\s]|$)')
#: ICARTT's codes for values beyond the detection limits. They hold even if a header omits them.
_LIMIT_FLAGS = (-7777.0, -8888.0)


def is_icartt(start: str) -> bool:
    return bool(_FIRST_LINE.match(start))


class _IcarttFile:
    """The header, and the rows under it. Variable 0 is the time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path, limits.MAX_SERIES_BYTES)
        first = _FIRST_LINE.match(text)
        assert first
        if first[2] != "1001":
            raise InputError(path, f"it has ICARTT's format {first[2]}, and only 1001 is read")
        self.lines = text.split("\n")
        self.start = text.count("\n", 0, first.start(1))
        self.delimiter = next((x for x in ",;\t" if x in self.lines[self.start]), None)
        count = self.count(9)
        self.scales = [1.0, *self.numbers(10, count)]
        self.missing = [np.nan, *self.numbers(11, count)]
        self.variables = [self.cells(at) for at in (8, *range(12, 12 + count))]
        special = self.count(12 + count)
        end = 14 + count + special + self.count(13 + count + special)
        self.comments = self.lines[self.start + 13 + count : self.start + end]
        body = range(end, len(self.lines) - self.start)
        self.rows = {at: cells for at in body if (cells := self.cells(at))}
        for at, cells in self.rows.items():
            if len(cells) != count + 1:
                raise self.error(at, f"it has {len(cells)} values, and the header {count + 1}")

    def error(self, at: int, cause: str) -> InputError:
        return InputError(self.path, f"line {self.start + at + 1}: {cause}")

    def cells(self, at: int) -> list[str]:
        if self.start + at >= len(self.lines):
            raise InputError(self.path, "the file ends within its ICARTT header")
        line = self.lines[self.start + at].replace('"', "").rstrip(",; \t")
        return [cell.strip() for cell in line.split(self.delimiter)] if line else []

    def numbers(self, at: int, count: int) -> list[float]:
        values = [number(cell) for cell in self.cells(at)[:count]]
        if len(values) < count or None in values:
            raise self.error(at, f"ICARTT's header needs {count} number(s) here")
        return [value for value in values if value is not None]

    def count(self, at: int) -> int:
        (value,) = self.numbers(at, 1)
        if not (value.is_integer() and 0 <= value <= limits.MAX_TABLE_COLUMNS):
            raise self.error(at, f"ICARTT's header needs a count up to {limits.MAX_TABLE_COLUMNS}")
        return int(value)

    def raw(self, index: int) -> Floats:
        values = [number(cells[index]) for cells in self.rows.values()]
        if None in values:
            at = list(self.rows)[values.index(None)]
            raise self.error(at, f"{self.rows[at][index][:40]!r} is no number")
        return np.array(values, float)

    def named(self, *groups: set[str]) -> Floats | None:
        """The scaled values of the first variable whose name has a word of each group."""
        for index, cells in enumerate(self.variables):
            if cells and all(group & {*words(cells[0])} for group in groups):
                raw = self.raw(index)
                return np.where(raw == self.missing[index], np.nan, raw * self.scales[index])
        return None


def read_icartt(path: Path, request: Request) -> list[StationRecord]:
    file = _IcarttFile(path)
    labels = [_label(cells) for cells in file.variables]
    index = choose_column(path, labels, request.hints.column)
    stated = re.findall(r"[UL]LOD_FLAG\W*?(-?\d+)", "\n".join(file.comments))
    columns = to_columns(
        path,
        file.raw(index),
        label=labels[index],
        hint=request.hints.unit,
        fills=[file.missing[index], *_LIMIT_FLAGS, *map(float, stated)],
        scale=file.scales[index],
    )
    times = _times(file, request)
    if (lost := np.isnat(times.utc) & np.isfinite(columns.values)).any():
        raise file.error(list(file.rows)[lost.argmax()], "it has a value, but no time")
    name, position = sites.noted_site(path, file.comments)
    up, east = file.named({"lat", "latitude"}), file.named({"lon", "long", "longitude"})
    if up is not None and east is not None:
        position = sites.fixed_position(path, up, east)
    heading, zone = " ".join(file.variables[index][:1]), "times in UTC (as ICARTT has them)"
    return [
        StationRecord(path, heading, columns, times, zone, name, position, position is not None)
    ]


def _label(cells: list[str]) -> str:
    """The short name, and in brackets the unit, the standard name and the long one."""
    return f"{cells[0]} ({', '.join(cells[1:4])})" if cells[1:] else "".join(cells)


def _times(file: _IcarttFile, request: Request) -> Times:
    """The middle of each measurement, from its own variable, its stop, or the interval."""
    year, month, day = file.numbers(6, 3)
    try:
        midnight = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}", "ms")
    except ValueError:
        raise file.error(6, "ICARTT's header needs the year, month and day here") from None
    about = " ".join(file.variables[0])
    zone = stated_zone(about)
    if step_of(about) not in (1000, None) or (zone and zone.text != "UTC"):
        raise file.error(8, f"the time must be in seconds from midnight UTC, not {about[:60]!r}")
    start, clock = file.raw(0), {"time", "utc", "ut", "sec", "seconds"}
    middle, stop = file.named({"mid", "middle"}, clock), file.named({"stop", "end"}, clock)
    (interval,) = file.numbers(7, 1)
    centred = bool({"mid", "middle"} & {*words(about)})
    last = start + (interval if interval > 1 and not centred else 0)
    last = last if stop is None else np.where(stop >= start, stop, last)
    centre = (start + last) / 2
    centre = centre if middle is None else np.where(np.isnan(middle), centre, middle)
    check_utc(file.path, request.hints.timezone)
    reach = np.clip(np.nan_to_num((last - start) * 500), 0, 1e12).astype("m8[ms]")
    return Times.in_utc(from_counts(centre, 1000, midnight), reach)
