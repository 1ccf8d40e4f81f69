"""Series in tables with a header: CSV, workbooks, and the text output of QDOAS."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from chocho_dask import limits
from chocho_dask.analysis.stations.readers import headings, quality, sites, units
from chocho_dask.analysis.stations.readers.records import (
    Columns,
    Position,
    Request,
    StationRecord,
    name_key,
)
from chocho_dask.analysis.stations.readers.times import is_time, read_times
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import OtherContentError, Table, read_tables

log = logging.getLogger(__name__)

_SPECIES = ("species", "gas", "compound", "molecule", "parameter", "variable", "quantity")
_GROUPED = re.compile(r"[1-9][,.]\d{3}")


def read_table_series(path: Path, request: Request) -> list[StationRecord]:
    wanted = request.hints.column

    def lacks(header: list[str]) -> list[str]:
        times = [is_time(cell) for cell in header]
        others = [cell for cell, time in zip(header, times, strict=True) if not time]
        by_number = bool(others and wanted and wanted.isdecimal())
        column = by_number or any(headings.is_quantity(cell, wanted) for cell in others)
        return ["time"] * (not any(times)) + ["column"] * (not column)

    tables = read_tables(path, lacks, limits.MAX_SERIES_BYTES, request.hints.sheet)
    if len(tables) == 1:
        return _records(tables[0], request, None)
    return _sheets(path, tables, request)


def _sheets(path: Path, tables: list[Table], request: Request) -> list[StationRecord]:
    """Several sheets are one series only if their names say how: by station, year or gas."""
    own = [table for table in tables if headings.names_glyoxal(table.sheet or "")]
    tables = own or [x for x in tables if not headings.other_gas(x.sheet or "")] or tables
    names = [table.sheet or "" for table in tables]
    by_station = bool({name_key(name) for name in names} & (request.names or set()))
    by_year = len({re.sub(r"20\d\d(?:\W?\d\d)*", "\0", name) for name in names}) == 1
    if not (by_station or by_year):
        listed = ", ".join(map(repr, names[:10]))
        raise InputError(path, f"the sheets {listed} hold series; choose one with --series-sheet")
    return [
        x for table in tables for x in _records(table, request, table.sheet if by_station else None)
    ]


def _records(table: Table, request: Request, site: str | None) -> list[StationRecord]:
    table.header = _with_groups(table)
    index = headings.choose_column(table.path, table.header, request.hints.column)
    keys = [headings.key(heading) for heading in table.header]
    place = {name: own[0] for name, own in sites.find_columns(table.header).items()}
    if any(map(headings.is_qdoas, table.header)) and keys[place.get("station", index)] == "name":
        del place["station"]  # In QDOAS's output, "Name" is the spectrum's name.
    if site and request.names is not None and name_key(site) not in request.names:
        request.unlisted[site] = None
        return []
    _keep_measurements(table, place.get("station"), request)
    _keep_glyoxal(table, keys, index)
    if not table.rows:
        return []

    names = table.column(place["station"]) if "station" in place else [""] * len(table.rows)
    stated = table.column(at) if (at := _unit_column(keys)) is not None else [""] * len(names)
    numbers, stated = _numbers(table, index, stated)
    who = pd.factorize(np.array([name_key(name) for name in names], object))[0]
    groups = pd.DataFrame({"who": who, "unit": stated}).groupby(["who", "unit"], sort=False).indices
    noted = {units.find_unit(note, scale_alone=False) for note in table.notes} - {None}
    fills = units.declared_fills("\n".join([table.header[index], *table.notes]))
    flags = [
        quality.Rating(name, np.array(table.column(at)), quality.described(name, note, table.notes))
        for at, (name, note) in enumerate(map(headings.name_and_note, table.header))
        if at != index and quality.rates_glyoxal(name) and not headings.other_gas(note, surely=True)
    ]
    parts: list[tuple[Array, Columns]] = []
    needed = np.zeros(len(numbers), bool)
    for (_, unit), rows in groups.items():
        columns = units.to_columns(
            table.path,
            numbers[rows],
            label=f"({unit}) {table.header[index]}" if unit else table.header[index],
            hint=request.hints.unit,
            fills=fills,
            noted=next(iter(noted)) if len(noted) == 1 else None,
        )
        own = (replace(flag, values=flag.values[rows]) for flag in flags)
        columns = quality.screen(table.path, columns, own)
        needed[rows] = np.isfinite(columns.values)
        parts.append((rows, columns))
    if not needed.any():
        return []
    if request.hints.column is None:
        _check_title(table, index, np.concatenate([columns.values for _, columns in parts]))

    times, zone = read_times(table, needed, who, request.hints.timezone)
    name, position = sites.noted_site(table.path, table.notes)
    base = StationRecord(
        table.path, table.header[index], parts[0][1], times, zone, sheet=table.sheet
    )
    angles = _angles(table, place)
    return [
        replace(
            base,
            columns=columns,
            times=times[rows],
            name=names[rows[0]] or site or name,
            position=_position(table, angles, rows) or (None if who.any() else position),
            certain=bool(names[rows[0]] or site),
        )
        for rows, columns in parts
    ]


def _with_groups(table: Table) -> list[str]:
    """A gas in the row above the header belongs to the columns under it, up to the next name."""
    above = [*table.groups, *[""] * len(table.header)][: len(table.header)]
    quantities = list(filter(headings.is_quantity, table.header))
    # A row that starts in the first cell is a title, unless repeated headings show it has groups.
    if above[0] and len(set(quantities)) == len(quantities):
        return table.header
    groups: list[str] = []
    for cell in above:
        groups.append(cell or "".join(groups[-1:]))
    return [
        f"{name} ({group})"
        if headings.is_quantity(name)
        and not (headings.names_glyoxal(name) or headings.other_gas(name))
        and (headings.names_glyoxal(group) or headings.other_gas(group))
        else name
        for name, group in zip(table.header, groups, strict=True)
    ]


def _keep_measurements(table: Table, name_at: int | None, request: Request) -> None:
    """Drop summary rows, rows that are commented out, and those of stations not asked for."""
    times = [at for at, heading in enumerate(table.header) if is_time(heading)]
    kept = {}
    for line, cells in table.rows.items():
        name = None if name_at is None else cells[name_at]
        listed = name and request.names is not None and name_key(name) in request.names
        stamp = next((cells[at] for at in times if cells[at]), "")
        if not stamp[:1].isdigit():
            labels = [cell for at, cell in enumerate(cells) if not (listed and at == name_at)]
            if any(map(sites.is_summary, labels)) or re.match(r"#\d", stamp):
                continue
            if sum(map(bool, cells)) == 1 and cells[0][:1].isalpha():
                continue  # A footnote.
        if name == "":
            raise table.error(line, "the station has no name")
        if name is None or listed or (request.names is None and not sites.is_total(name)):
            kept[line] = cells
        elif not sites.is_total(name):
            request.unlisted[name[:60]] = None
    table.rows = kept


def _keep_glyoxal(table: Table, keys: list[str], index: int) -> None:
    """Under a heading such as "value", the gas may stand in a column of its own."""
    if headings.names_glyoxal(table.header[index]):
        return
    at = next((keys.index(name) for name in _SPECIES if name in keys), None)
    kinds = [] if at is None else list(dict.fromkeys(table.column(at)))
    if at is not None and any(headings.names_glyoxal(x) or headings.other_gas(x) for x in kinds):
        try:
            chosen = kinds[headings.choose_column(table.path, kinds, None)]
        except InputError as error:
            cause = error.cause.replace("choose one with --series-column", "keep the rows of one")
            raise type(error)(table.path, cause.partition(". If it does")[0]) from None
        table.rows = {line: cells for line, cells in table.rows.items() if cells[at] == chosen}
        table.header[index] = f"{table.header[index]} ({chosen})"


def _check_title(table: Table, index: int, columns: Floats) -> None:
    """Refuse a table whose title names only another gas, if its columns are too large for glyoxal.

    If they are small it is a warning, since the title may name that gas only in passing.
    """
    around = " ".join([table.header[index], *table.notes, table.sheet or "", table.path.stem])
    gas = headings.other_gas(around, surely=True)
    if gas is None or headings.names_glyoxal(around):
        return
    cause = (
        f"its name or title says {gas.upper()}, and nothing says glyoxal; if "
        f"{table.header[index]!r} is glyoxal, name it with --series-column"
    )
    if np.nanmedian(columns) > 2e15:
        raise OtherContentError(table.path, cause)
    log.warning("%s: %s", table.path, cause)


def _unit_column(keys: list[str]) -> int | None:
    return next((keys.index(name) for name in ("unit", "units") if name in keys), None)


def _numbers(table: Table, index: int, stated: list[str]) -> tuple[Floats, list[str]]:
    """The column's numbers and each one's unit, which may be typed behind it."""
    cells = table.column(index)
    values = [units.number(cell) for cell in cells]
    for at in [at for at, value in enumerate(values) if value is None]:
        first, _, rest = cells[at].partition(" ")
        if units.is_unit(rest):
            values[at], stated[at] = units.number(first), rest
        if values[at] is None:
            raise table.error(list(table.rows)[at], f"the column {cells[at][:40]!r} is no number")
    numbers = np.array(values, float)
    grouped: Mask = np.array([bool(_GROUPED.fullmatch(cell)) for cell in cells])
    others = numbers[~grouped & (numbers > 0)]
    if grouped.any() and len(others) and 100 <= np.median(others) < 1000:
        raise table.error(
            list(table.rows)[grouped.argmax()],
            f"{cells[grouped.argmax()]!r} may have a separator between thousands; remove it",
        )
    return numbers, stated


def _angles(table: Table, place: dict[str, int]) -> list[Floats]:
    if not {"latitude", "longitude"} <= place.keys():
        return []
    found = []
    for name in ("latitude", "longitude"):
        codes, cells = pd.factorize(np.array(table.column(place[name]), object))
        heading = table.header[place[name]]
        values = [sites.degrees(cell, name == "latitude", heading) for cell in cells]
        found.append(np.array(values, float)[codes])
    return found


def _position(table: Table, angles: list[Floats], rows: Array) -> Position | None:
    return sites.fixed_position(table.path, angles[0][rows], angles[1][rows]) if angles else None
