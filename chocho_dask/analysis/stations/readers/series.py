"""The stations' own values, from files of any format: one series for each station."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from chocho_dask import limits
from chocho_dask.analysis.stations.readers import sites
from chocho_dask.analysis.stations.readers.geoms import is_geoms, read_geoms
from chocho_dask.analysis.stations.readers.icartt import is_icartt, read_icartt
from chocho_dask.analysis.stations.readers.pandonia import is_pandonia, read_pandonia
from chocho_dask.analysis.stations.readers.records import (
    Hints,
    Measurements,
    Request,
    Series,
    Station,
    StationRecord,
    Times,
    name_key,
)
from chocho_dask.analysis.stations.readers.tables import read_table_series
from chocho_dask.analysis.stations.readers.units import given_unit
from chocho_dask.analysis.stations.readers.zones import given_zone
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import OtherContentError
from chocho_dask.formats.text import first_bytes, first_text
from chocho_dask.formats.workbook import is_workbook

log = logging.getLogger(__name__)

_NO_HINTS = Hints()
_BESIDE_DATA = re.compile(r"\.|~\$|read.?me|licen[cs]e|.*\.md$", re.I)


def read_stations(path: Path) -> list[Station]:
    """From a table of stations, or from series that state their own positions."""
    if path.is_dir() or _reader(path) is not read_table_series:
        return read_series([path], None).stations
    return sites.read_station_table(path)


def read_series(
    paths: Sequence[Path], stations: Sequence[Station] | None, hints: Hints = _NO_HINTS
) -> Measurements:
    """`paths` are files, folders or patterns. Without `stations`, each file must state its own."""
    for check, hint in ((given_unit, hints.unit), (given_zone, hints.timezone)):
        if hint is not None:
            check(hint)
    request = Request(hints, None if stations is None else {name_key(x.name) for x in stations})
    files = _files(paths)
    network = _Network(stations, lone=len(files) == 1)
    by_station = defaultdict[str, list[StationRecord]](list)
    for record in _records(files, request):
        if station := network.station_of(record):
            by_station[station.name].append(record)
        else:
            request.unlisted[_site(record)] = None
    source, unlisted = ", ".join(map(str, paths)), ", ".join(map(repr, list(request.unlisted)[:5]))
    if not by_station:
        cause = "it holds no value" + " for any of the listed stations" * (stations is not None)
        raise InputError(source, cause + (unlisted and f"; it has {unlisted}"))
    if unlisted:
        count = len(request.unlisted)
        log.warning("%s: passed over %d unlisted station(s): %s", source, count, unlisted)
    reading = _reading([record for own in by_station.values() for record in own])
    for line in reading:
        log.info("%s", line)
    series = {name: _joined(name, own) for name, own in by_station.items()}
    return Measurements(network.stations, series, reading, list(files))


def _files(paths: Sequence[Path]) -> dict[Path, bool]:
    """Each file, and whether the user named it."""
    files: dict[Path, bool] = {}
    for path in paths:
        if path.is_dir():
            found = _walk(path)
        elif not path.exists() and re.search(r"[*?\[]", str(path)):
            found = filter(Path.is_file, map(Path, glob.iglob(str(path), recursive=True)))  # noqa: PTH207
        else:
            files[path] = True
            continue
        own = sorted(islice(found, limits.MAX_SERIES_FILES + 1))
        if not own:
            raise InputError(path, "there is no file in this folder, or of this pattern")
        files = dict.fromkeys(own, False) | files
        if len(files) > limits.MAX_SERIES_FILES:
            raise InputError(path, f"it has more than the limit of {limits.MAX_SERIES_FILES} files")
    return files


def _walk(folder: Path) -> Iterator[Path]:
    """A folder's files, without hidden ones, READMEs, licences and Excel's lock files."""
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        yield from (Path(parent, name) for name in names if not _BESIDE_DATA.match(name))


def _reader(path: Path) -> Callable[[Path, Request], list[StationRecord]]:
    """The reader for a file's format, which is told by its content, since names vary."""
    if is_geoms(path):
        return read_geoms
    start = first_text(path)
    if first_bytes(path, 2) == b"\x1f\x8b":
        raise InputError(path, "this file is compressed; unpack it with `gunzip`")
    if not start and first_bytes(path, 1) and not is_workbook(path):
        raise OtherContentError(path, "this is not a text file, a workbook, HDF or netCDF")
    if is_icartt(start):
        return read_icartt
    return read_pandonia if is_pandonia(start) else read_table_series


def _records(files: dict[Path, bool], request: Request) -> Iterator[StationRecord]:
    others, count = [], 0
    for path, named in files.items():
        try:
            records = _reader(path)(path, request)
        except OtherContentError as error:
            if named:
                raise
            others.append(error)
            continue
        count += sum(len(record.columns.values) for record in records)
        if count > limits.MAX_SERIES_VALUES:
            most = limits.MAX_SERIES_VALUES
            raise InputError(path, f"with it, the series pass the limit of {most} values")
        yield from (x for x in records if np.isfinite(x.columns.values).any())
    if len(others) == len(files):
        raise others[0]
    for other in others[:5]:
        log.warning("passed over %s", other)
    if others[5:]:
        log.warning("passed over %d more file(s) without a series of glyoxal", len(others[5:]))


def _simple(name: str) -> str:
    """A name's letters and digits alone, since GEOMS writes "LA.REUNION" for "La Reunion"."""
    return re.sub(r"[\W_]+", "", name_key(name))


def _site(record: StationRecord) -> str:
    where = "" if record.position is None else " at {:g}, {:g}".format(*record.position)
    return (record.name or record.path.name)[:60] + where


class _Network:
    """The stations that were listed, or else those that the files have stated so far."""

    def __init__(self, listed: Sequence[Station] | None, lone: bool) -> None:
        self.stations, self.open, self.lone = list(listed or ()), listed is None, lone
        self.names = {_simple(x.name): x for x in self.stations}
        self.names |= {name_key(x.name): x for x in self.stations}

    def named(self, name: str | None) -> Station | None:
        return self.names.get(name_key(name)) or self.names.get(_simple(name)) if name else None

    def near(self, record: StationRecord) -> Station | None:
        if record.position is None or not self.stations:
            return None
        places = np.array([(station.latitude, station.longitude) for station in self.stations])
        apart = sites.distance(record.position, *places.T)
        return self.stations[apart.argmin()] if apart.min() <= sites.SAME_SITE_KM else None

    def station_of(self, record: StationRecord) -> Station | None:
        if self.open:
            return self.stated(record)
        found = self.named(record.name) or self.near(record)
        if found is None and record.certain:
            return None
        found = found or self.named(record.sheet) or self.in_path(record.path)
        unplaced = record.position is None and record.name is None
        if found is None and len(self.stations) == 1 and (self.lone or unplaced):
            found = self.stations[0]
        if found is None and unplaced:
            raise InputError(
                record.path,
                "it does not say which station it is of; add a column 'station', or put the "
                "station's name into the file's name",
            )
        if found and (apart := _apart(record, found)) > sites.SAME_SITE_KM:
            message = "%s states a position %.0f km from %r, whose listed position is used"
            log.warning(message, record.path, apart, found.name)
        return found

    def in_path(self, path: Path) -> Station | None:
        """The station whose name is the file's, a part of it, or its folder's."""
        parts = re.findall(r"[^\W_]+", path.stem)
        runs = (parts[a:b] for a in range(len(parts)) for b in range(a + 1, len(parts) + 1))
        found = {self.named("".join(run)) for run in runs} - {None}
        only = found.pop() if len(found) == 1 else None
        return self.named(path.stem) or only or self.named(path.parent.name)

    def stated(self, record: StationRecord) -> Station:
        found = self.named(record.name) if record.name else self.near(record)
        if found and _apart(record, found) <= sites.SAME_SITE_KM:
            return found
        if record.position is None:
            raise InputError(
                record.path, "it states no fixed position, so give a table of them with --stations"
            )
        name = record.name or record.path.stem
        if self.named(name):
            cause = f"an earlier file has {name!r} at another position; list it with --stations"
            raise InputError(record.path, cause)
        if len(self.stations) == limits.MAX_STATIONS:
            most = limits.MAX_STATIONS
            raise InputError(
                record.path, f"with it, there are more than the limit of {most} stations"
            )
        self.stations.append(Station(name, *record.position))
        self.names[_simple(name)] = self.names[name_key(name)] = self.stations[-1]
        return self.stations[-1]


def _apart(record: StationRecord, station: Station) -> float:
    if record.position is None:
        return 0.0
    return float(sites.distance(record.position, station.latitude, station.longitude))


def _joined(name: str, records: list[StationRecord]) -> Series:
    values = np.concatenate([record.columns.values for record in records])
    source = np.repeat(np.arange(len(records)), [len(x.columns.values) for x in records])
    kept = np.isfinite(values)
    times, values, source = (
        Times.joined([x.times for x in records])[kept],
        values[kept],
        source[kept],
    )
    dates = times.local.astype("M8[D]")
    daily = bool((times.local == dates).all())
    if not daily and not times.timed.all():
        at = times.timed.argmin()
        raise InputError(
            records[source[at]].path,
            f"the value of {dates[at]} has no time of day, and the others of {name!r} do",
        )
    moments = dates if daily else times.utc
    once = np.ones(len(values), bool)
    if source.any():
        # A value that stands in two files counts once. One that a single file repeats is kept.
        rows = pd.DataFrame({"time": moments, "value": values.astype(np.float32), "file": source})
        once = (rows.groupby(["time", "value"])["file"].transform("min") == source).to_numpy()
        shared = (rows[once].groupby("time")["file"].transform("min") != source[once]).to_numpy()
        if not once.all():
            log.info("%s: %d value(s) are in two files, and count once", name, (~once).sum())
        if shared.any():
            log.warning(
                "%s: %d time(s) have different values in two files, such as %s, and both count; "
                "if these are two versions, remove one",
                *(name, shared.sum(), records[source[once][shared.argmax()]].path),
            )
    return Series(moments[once], values[once], times.reach[once])


def _reading(records: list[StationRecord]) -> list[str]:
    """One line for all the files that were read in the same way."""
    groups = defaultdict[tuple[str, str, str], list[StationRecord]](list)
    for record in records:
        groups[record.heading, record.columns.unit, record.zone].append(record)
    lines = []
    for (heading, unit, zone), own in groups.items():
        files = list(dict.fromkeys(record.path.name for record in own))
        sheets = list(dict.fromkeys(repr(record.sheet) for record in own if record.sheet))
        source = files[0] + (f" and {len(files) - 1} more" if files[1:] else "")
        source += f", sheet {', '.join(sheets[:5])}" if sheets else ""
        values = np.concatenate([record.columns.values for record in own])
        kept = np.isfinite(values)
        dates = np.concatenate([record.times.local for record in own])[kept].astype("M8[D]")
        unusable = sum(record.columns.unusable for record in own)
        codes = sorted({code for record in own for code in record.columns.fills})
        left = f"{(~kept).sum() - unusable} left out as fills"
        left += f" ({', '.join(f'{code:g}' for code in codes[:5])})" if codes else ""
        left += f", {unusable} as unusable" if unusable else ""
        for flag in dict.fromkeys(x for record in own for x in record.columns.unapplied):
            left += f"; {flag[:60]!r} not applied, as its codes are not explained"
        left += f"; {zeros} zero(s) kept" if (zeros := (values == 0).sum()) else ""
        lines.append(
            f"{source}: {kept.sum()} value(s) of {heading!r} in {unit}, {zone}, "
            f"from {dates.min()} to {dates.max()}; {left}"
        )
    return lines
