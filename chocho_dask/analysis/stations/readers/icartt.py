"""ICARTT files of format 1001, in which field campaigns publish their series."""

import re
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.stations.readers import quality, sites
from chocho_dask.analysis.stations.readers.edges import (
    END,
    MIDDLE,
    START,
    edge_of,
    is_duration,
    midway,
    names_a_time,
    noted_edge,
    stated_length,
)
from chocho_dask.analysis.stations.readers.headings import choose_column, words
from chocho_dask.analysis.stations.readers.records import Request, StationRecord, Times
from chocho_dask.analysis.stations.readers.stamps import from_counts, step_of
from chocho_dask.analysis.stations.readers.times import check_utc
from chocho_dask.analysis.stations.readers.units import number, to_columns
from chocho_dask.analysis.stations.readers.zones import stated_zone
from chocho_dask.arrays import Array, Floats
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
        self.names = ["".join(cells[:1]) for cells in self.variables]
        #: The unit, the standard name and the long name, as far as each variable has them.
        self.remarks = [", ".join(cells[1:]) for cells in self.variables]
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

    def values(self, index: int) -> Floats:
        raw = self.raw(index)
        return np.where(raw == self.missing[index], np.nan, raw * self.scales[index])

    def named(self, spellings: set[str]) -> Floats | None:
        """The values of the first variable whose name has one of these words."""
        found = (at for at, name in enumerate(self.names) if spellings & {*words(name)})
        return next(map(self.values, found), None)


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
    flags = (
        quality.Rating(name, file.values(at), quality.described(name, remark, file.comments))
        for at, (name, remark) in enumerate(zip(file.names, file.remarks, strict=True))
        if at != index and quality.rates_glyoxal(name)
    )
    columns = quality.screen(path, columns, flags)
    times, moved = _times(file, request)
    if (lost := np.isnat(times.utc) & np.isfinite(columns.values)).any():
        raise file.error(list(file.rows)[lost.argmax()], "it has a value, but no time")
    name, position = sites.noted_site(path, file.comments)
    up, east = file.named({"lat", "latitude"}), file.named({"lon", "long", "longitude"})
    if up is not None and east is not None:
        position = sites.fixed_position(path, up, east)
    heading, zone = file.names[index], f"times in UTC (as ICARTT has them){moved}"
    return [
        StationRecord(path, heading, columns, times, zone, name, position, position is not None)
    ]


def _label(cells: list[str]) -> str:
    """The short name, and in brackets the unit, the standard name and the long one."""
    return f"{cells[0]} ({', '.join(cells[1:4])})" if cells[1:] else "".join(cells)


def _times(file: _IcarttFile, request: Request) -> tuple[Times, str]:
    """The middle of each measurement, and for the user how it was found."""
    year, month, day = file.numbers(6, 3)
    try:
        midnight = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}", "ms")
    except ValueError:
        raise file.error(6, "ICARTT's header needs the year, month and day here") from None
    about = " ".join(file.variables[0])
    if not _is_utc_in_seconds(about):
        raise file.error(8, f"the time must be in seconds from midnight UTC, not {about[:60]!r}")
    check_utc(file.path, request.hints.timezone)
    (interval,) = file.numbers(7, 1)
    length: Floats | float | None = interval * 1000 if interval > 0 else None
    others: dict[str, Array] = {}
    for at, (name, remark) in list(enumerate(zip(file.names, file.remarks, strict=True)))[1:]:
        text = f"{name} {remark}"
        if is_duration(name) and (step := step_of(text)):
            length = file.values(at) * step
        elif _is_time(name, remark) and (edge := edge_of(name, remark)):
            others.setdefault(edge, from_counts(file.values(at), 1000, midnight))
    # ICARTT's first variable is the start, unless the file says otherwise.
    own = edge_of(file.names[0], file.remarks[0]) or noted_edge(file.comments)
    own = own or next((x for x in (START, MIDDLE, END) if x not in others), START)
    stated = others | {own: from_counts(file.raw(0), 1000, midnight)}
    length = stated_length([about, *file.comments]) if length is None else length
    middle, reach, moved = midway(file.path, stated, length)
    return Times.in_utc(middle, reach), moved


def _is_time(name: str, remark: str) -> bool:
    """Whether a variable is a time like the first one."""
    unit = remark.partition(",")[0].strip().lower()
    in_seconds = unit in ("s", "sec", "secs", "seconds") and "time" in words(f"{name} {remark}")
    return (in_seconds or names_a_time(name)) and _is_utc_in_seconds(f"{name} {remark}")


def _is_utc_in_seconds(text: str) -> bool:
    zone = stated_zone(text)
    return step_of(text) in (1000, None) and (zone is None or zone.text == "UTC")
