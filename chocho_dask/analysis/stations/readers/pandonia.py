"""The text files of the Pandonia Global Network, which describe each column on a numbered line."""

import re
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.stations.readers import quality, sites
from chocho_dask.analysis.stations.readers.edges import edge_of, is_duration
from chocho_dask.analysis.stations.readers.headings import choose_column
from chocho_dask.analysis.stations.readers.records import Request, StationRecord
from chocho_dask.analysis.stations.readers.times import read_times
from chocho_dask.analysis.stations.readers.units import number, to_columns
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import Table
from chocho_dask.formats.text import read_text

_DESCRIPTION = re.compile(r"^[# \t]*Column (\d{1,4}) ?: *(.{0,2000})", re.M)
_CODES = re.compile(r"(?<![\w.])([+-]?\d[\d.]*(?:[eE][+-]?\d+)?) ?= ?([^,]*)")
_FIRST_ROW = re.compile(r"^[ \t]*\d", re.M)


def is_pandonia(start: str) -> bool:
    """Lines such as "# Column 1: ..." do not count: they are comments above an ordinary table."""
    return bool(re.search(r"^ *Column 1 ?: .*\n+ *Column 2 ?:", start, re.M))


def read_pandonia(path: Path, request: Request) -> list[StationRecord]:
    text = read_text(path, limits.MAX_PANDONIA_BYTES)
    first = _DESCRIPTION.search(text)
    rows = _FIRST_ROW.search(text, first.end() if first else 0)
    head = text[: rows.start()] if rows else text
    described = {int(at): about.strip() for at, about in _DESCRIPTION.findall(head)}
    descriptions = [described.get(at + 1, "") for at in range(max(described))]
    labels = [re.split(r"[,:](?![^\[]*\])", about)[0] for about in descriptions]
    index = choose_column(path, labels, request.hints.column)
    flags = [at for at, x in enumerate(labels) if "flag" in x and quality.rates_glyoxal(x)]
    lengths = [at for at, x in enumerate(labels) if is_duration(x)][:1]
    time_at, heading = _time_column(path, descriptions)

    table = Table(
        path, [heading, "column", *(labels[at] for at in lengths), *["flag"] * len(flags)]
    )
    # Profiles follow the described columns, so rows differ in length.
    wanted, width = (time_at, index, *lengths, *flags), max(described)
    for line, row in enumerate(text[len(head) :].split("\n"), head.count("\n") + 1):
        if cells := row.split(None, width):
            if len(cells) < width:
                raise table.error(line, f"it has {len(cells)} values, and the header {width}")
            table.rows[line] = [cells[at] for at in wanted]
    columns = to_columns(
        path,
        _numbers(table, 1),
        label=labels[index],
        hint=request.hints.unit,
        fills=[float(code) for code, _ in _CODES.findall(descriptions[index])],
    )
    rated = (
        quality.Rating(labels[at], _numbers(table, kept), descriptions[at])
        for kept, at in enumerate(flags, 2 + len(lengths))
    )
    columns = quality.screen(path, columns, rated)
    needed = np.isfinite(columns.values)
    if not needed.any():
        return []
    times, zone = read_times(table, needed, np.zeros(len(needed)), request.hints.timezone)
    name, position = sites.noted_site(path, _DESCRIPTION.sub("", head).split("\n"))
    return [
        StationRecord(path, labels[index], columns, times, zone, name, position, bool(position))
    ]


def _time_column(path: Path, descriptions: list[str]) -> tuple[int, str]:
    for pattern in (r"\but date and time", r"date and time", r"days since"):
        for at, about in enumerate(descriptions):
            if re.search(pattern, about, re.I):
                stated = re.findall(
                    r"(?i)days since \S+|\b(?:utc?|local)\b(?: ?[+-][\d:.]+)?", about
                )
                return at, f"{edge_of('', about) or ''} time ({' '.join(stated)})".strip()
    raise InputError(path, "none of its columns is described as the date and time")


def _numbers(table: Table, index: int) -> Floats:
    values = [number(cell) for cell in table.column(index)]
    if None in values:
        line = list(table.rows)[values.index(None)]
        raise table.error(line, f"{table.rows[line][index][:40]!r} is no number")
    return np.array(values, float)
