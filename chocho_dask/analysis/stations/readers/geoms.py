"""GEOMS files in HDF4, HDF5 or netCDF, as NDACC and EVDC hold them, and other netCDF series."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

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
    stated_length,
)
from chocho_dask.analysis.stations.readers.headings import choose_column, words
from chocho_dask.analysis.stations.readers.records import Request, StationRecord, Times
from chocho_dask.analysis.stations.readers.stamps import counted_from, from_counts, step_of
from chocho_dask.analysis.stations.readers.times import check_utc
from chocho_dask.analysis.stations.readers.units import find_unit, to_columns
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import LIBRARY_LOCK, is_netcdf, open_download
from chocho_dask.formats.hdf5.crash_guard import harm_from
from chocho_dask.formats.spreadsheet import OtherContentError
from chocho_dask.formats.text import first_bytes
from chocho_dask.formats.time_units import REAL_CALENDARS

_HDF4 = b"\x0e\x03\x13\x01"
_DESCRIPTIONS = ("VAR_DESCRIPTION", "VAR_NOTES", "long_name", "description", "comment")
_FILLS = ("VAR_FILL_VALUE", "_FillValue", "missing_value")


@dataclass(frozen=True)
class _Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]
    load: Callable[[], Any]

    @property
    def unit(self) -> str:
        return _text(self.attributes.get("VAR_UNITS", self.attributes.get("units", "")))

    @property
    def description(self) -> str:
        return "\n".join(_text(self.attributes.get(name, "")) for name in _DESCRIPTIONS)

    def runs_along(self, other: "_Variable") -> bool:
        return [n for n in self.shape if n != 1] == [n for n in other.shape if n != 1]

    def numbers(self, *names: str) -> list[float]:
        found = (np.ravel(self.attributes[name]) for name in names if name in self.attributes)
        try:
            return [float(value) for values in found for value in values]
        except ValueError:
            cause = f"{self.name} has a fill value or a scale that is no number"
            raise InputError(self.path, cause) from None

    @property
    def packing(self) -> tuple[float, float]:
        return (*self.numbers("scale_factor"), 1.0)[0], (*self.numbers("add_offset"), 0.0)[0]

    def raw(self) -> Floats:
        if math.prod(self.shape) > limits.MAX_SERIES_VALUES:
            most = limits.MAX_SERIES_VALUES
            raise InputError(self.path, f"{self.name} has more than the limit of {most} values")
        values = np.ravel(self.load())
        if values.dtype.kind not in "fiu":
            raise InputError(self.path, f"{self.name} does not hold numbers")
        return values.astype(float)

    def values(self) -> Floats:
        raw, (scale, offset) = self.raw(), self.packing
        return np.where(np.isin(raw, self.numbers(*_FILLS)), np.nan, raw * scale + offset)


_Contents = tuple[Mapping[str, Any], list[_Variable]]


def is_geoms(path: Path) -> bool:
    return path.is_file() and (is_netcdf(path) or first_bytes(path, 4) == _HDF4)


def read_geoms(path: Path, request: Request) -> list[StationRecord]:
    opener = _hdf4 if first_bytes(path, 4) == _HDF4 else _netcdf
    with opener(path) as (attributes, variables):
        by_name = {".".join(words(variable.name)): variable for variable in variables}
        clocks = [x for x in variables if counted_from(x.unit)]
        time = by_name.get("datetime") or by_name.get("date.time") or by_name.get("time")
        time = time or next((x for x in clocks if edge_of(x.name)), None)
        if time is None:
            raise OtherContentError(path, "it has no variable DATETIME, as a GEOMS file has")
        column = variables[choose_column(path, list(map(_label, variables)), request.hints.column)]
        if not column.runs_along(time):
            cause = f"{column.name} has the shape {column.shape}, not one value for each time"
            raise InputError(path, cause)
        scale, offset = column.packing
        columns = to_columns(
            path,
            column.raw(),
            label=f"({_unit(column)})",
            hint=request.hints.unit,
            fills=column.numbers(*_FILLS),
            scale=scale,
            offset=offset,
        )
        columns = quality.screen(path, columns, _flags(column, variables))
        times, moved = _times(time, variables)
        up, east = (_angle(by_name, name) for name in ("latitude", "longitude"))
        name = _text(attributes.get("DATA_LOCATION", "")) or None
    check_utc(path, request.hints.timezone)
    if (np.isnat(times.utc) & np.isfinite(columns.values)).any():
        raise InputError(path, f"{time.name} is missing for some values of {column.name}")
    position = sites.fixed_position(path, up, east)
    zone = f"times in UTC ({time.unit}){moved}"
    return [
        StationRecord(
            path, column.name, columns, times, zone, name, position, bool(position or name)
        )
    ]


def _label(variable: _Variable) -> str:
    """A variable as a heading. Outside GEOMS, only its long name may say which gas it holds."""
    about = "" if "VAR_UNITS" in variable.attributes else variable.attributes.get("long_name", "")
    note = ", ".join(filter(None, [_text(about), variable.unit]))
    return f"{variable.name} ({note})" if note else variable.name


def _unit(column: _Variable) -> str:
    """The column's unit. If we do not know it, GEOMS's "offset;factor;SI unit" gives it too."""
    conversion = _text(column.attributes.get("VAR_SI_CONVERSION", "")).split(";")
    if find_unit(column.unit) is None and len(conversion) == 3:
        return f"{conversion[1]} {conversion[2]}"
    return column.unit


def _flags(column: _Variable, variables: Sequence[_Variable]) -> Iterator[quality.Rating]:
    """The variables that rate the column's values, and the range that it calls valid."""
    linked = _text(column.attributes.get("ancillary_variables", "")).split()
    for flag in variables:
        is_linked = flag.name in linked and "flag_meanings" in flag.attributes
        is_flag = is_linked or quality.rates_glyoxal(flag.name)
        if is_flag and flag is not column and flag.runs_along(column):
            yield quality.Rating(flag.name, flag.values(), flag.description, _cf_meanings(flag))
    lows = column.numbers("VAR_VALID_MIN", "valid_min") + column.numbers("valid_range")[:1]
    highs = column.numbers("VAR_VALID_MAX", "valid_max") + column.numbers("valid_range")[1:]
    if lows or highs:
        raw = column.raw()
        outside = (raw < max(lows, default=-np.inf)) | (raw > min(highs, default=np.inf))
        yield quality.Rating("the valid range", raw, meanings=[("invalid", outside)])


def _cf_meanings(flag: _Variable) -> list[tuple[str, Mask]]:
    """Each of CF's `flag_meanings`, with the values that have its code or its bits."""
    meanings = " ".join(map(_text, np.ravel(flag.attributes.get("flag_meanings", "")))).split()
    codes, masks = flag.numbers("flag_values"), flag.numbers("flag_masks")
    values = flag.values()
    whole, found = np.nan_to_num(values).astype(np.int64), []
    for at, meaning in enumerate(meanings[: max(len(codes), len(masks))]):
        bits = whole & int(masks[at]) if at < len(masks) else whole
        found.append(
            (meaning, (bits == codes[at] if at < len(codes) else bits != 0) & ~np.isnan(values))
        )
    return found


def _times(time: _Variable, variables: Sequence[_Variable]) -> tuple[Times, str]:
    """The middle of each measurement, and for the user how it was found."""
    stated: dict[str, Array] = {}
    length: Floats | float | None = stated_length([time.description])
    named = _text(time.attributes.get("bounds", ""))
    for other in (x for x in variables if x is not time):
        if other.name in (named, f"{time.name}_bounds", f"{time.name}_bnds"):
            if other.shape != (math.prod(time.shape), 2):
                raise InputError(
                    time.path, f"{other.name} must hold a start and an end for each time"
                )
            bounds = np.sort(_dates(other, other if other.unit else time).reshape(-1, 2))
            stated |= {START: bounds[:, 0], END: bounds[:, 1]}
        elif is_duration(other.name) and (step := step_of(other.unit)):
            if other.runs_along(time) or math.prod(other.shape) == 1:
                length = other.values() * step
        elif other.runs_along(time) and counted_from(other.unit) and (edge := edge_of(other.name)):
            stated.setdefault(edge, _dates(other, other))
    own, dates = edge_of(time.name, time.description), _dates(time, time)
    if own is None:
        # A time of no stated kind is the middle, unless it merely repeats a start or an end.
        same = (x for x, times in stated.items() if np.array_equal(times, dates, equal_nan=True))
        own = next(same, START if list(stated) == [END] and length is None else MIDDLE)
    middle, reach, moved = midway(time.path, stated | {own: dates}, length)
    return Times.in_utc(middle, reach), moved


def _dates(variable: _Variable, units_of: _Variable) -> Array:
    origin = counted_from(units_of.unit)
    if (
        origin is None
        or _text(units_of.attributes.get("calendar", "")).lower() not in REAL_CALENDARS
    ):
        raise InputError(
            variable.path,
            f"{units_of.name} is in {units_of.unit!r}; it must be in MJD2K, or count from a date "
            "of the ordinary calendar, as in 'days since 2000-01-01'",
        )
    return from_counts(variable.values(), *origin)


def _angle(by_name: dict[str, _Variable], name: str) -> Floats:
    """The instrument's latitude or longitude. GEOMS's plain LATITUDE is that of the sampled air."""
    for spelling in (f"{name}.instrument", f"sensor.{name}", name, name[:3]):
        if spelling in by_name and len(by_name[spelling].shape) < 2:
            return by_name[spelling].values()
    return np.empty(0)


def _text(value: Any) -> str:
    first = next(iter(np.ravel(value)), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip(" \0")


@contextmanager
def _netcdf(path: Path) -> Iterator[_Contents]:
    """The netCDF library reads plain HDF5 too."""
    with open_download(path) as dataset:
        dataset.set_auto_maskandscale(False)
        yield (
            dataset.__dict__,
            [
                _Variable(path, name, own.shape, own.__dict__, partial(own.__getitem__, ...))
                for name, own in dataset.variables.items()
            ],
        )


@contextmanager
def _hdf4(path: Path) -> Iterator[_Contents]:
    try:
        from pyhdf.error import HDF4Error
        from pyhdf.SD import SD
    except ImportError:
        raise InputError(
            path,
            "this is HDF4, which needs the package pyhdf; install that, or convert the file with "
            "`h4toh5` or `harpconvert`",
        ) from None
    if harm := harm_from(path, limits.MAX_HEADER_SECONDS, "pyhdf.SD", limits.MAX_SERIES_VALUES):
        raise InputError(path, f"the file is damaged; download it again (it {harm} HDF4)")
    with LIBRARY_LOCK:
        try:
            file = SD(str(path.absolute()))
            try:
                variables = []
                for name, (_, shape, _, index) in file.datasets().items():
                    own = file.select(index)
                    variables.append(_Variable(path, name, tuple(shape), own.attributes(), own.get))
                yield file.attributes(), variables
            finally:
                file.end()
        except (HDF4Error, IndexError, ValueError, TypeError) as error:
            cause = f"the file is truncated or damaged; download it again ({error})"
            raise InputError(path, cause) from error
