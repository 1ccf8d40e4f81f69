"""HARP's lists of pixels, laid out again as scanlines by ground pixels."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.reading.fields import BOUNDS, MOLES, QA, Field, Swath, attributes_of
from chocho_dask.arrays import Array, Ints
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.granules.times import dates
from chocho_dask.formats.hdf5.variables import PIXEL, Stored, floats
from chocho_dask.formats.products.gases import Gas, gas_named

_COLUMNS = {
    "glyoxal": "C2H2O2_column_number_density",
    "co": "CO_column_number_density",
    "hcho": "tropospheric_HCHO_column_number_density",
    "no2": "tropospheric_NO2_column_number_density",
}
#: The glyoxal product's names for what HARP renames.
_RENAMED = {
    "cloud_fraction": "cloud_fraction_crb",
    "cloud_pressure": "cloud_pressure_crb",
    "absorbing_aerosol_index": "aerosol_index_354_388",
    "sensor_zenith_angle": "viewing_zenith_angle",
    "sensor_azimuth_angle": "viewing_azimuth_angle",
}
_TIMES = ("datetime_start", "datetime")
_ROW, _ORBIT = "scan_subindex", "orbit_index"
_NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class _PixelList:
    """Where each scanline's pixels lie in the list, which HARP may have filtered or sorted."""

    time: Stored
    #: [scanline] ascending ms since 1970, and the first and after-last pixel of that time.
    times: Ints
    starts: Ints
    stops: Ints
    #: Values of the variables that the file lacks.
    constants: dict[str, float]

    @contextmanager
    def __call__(self, path: Path) -> Iterator["_ListReader"]:
        with open_netcdf(path) as dataset:
            yield _ListReader(path, dataset, self)


class _ListReader:
    def __init__(self, path: Path, dataset: netCDF4.Dataset, pixels: _PixelList) -> None:
        self.path, self._dataset, self._pixels = path, dataset, pixels
        if dataset[pixels.time.name].shape != pixels.time.shape:
            raise InputError(path, "the file changed while it was being processed")

    def raw(self, variable: Stored, scanlines: range | None = None) -> Array:
        """Floats, with NaN for the pixels that are not in the list."""
        pixels, lines = self._pixels, scanlines or range(variable.shape[0])
        own = slice(lines.start, lines.stop)
        part = slice(pixels.starts[own].min(), pixels.stops[own].max())
        times = _milliseconds(self.path, self._dataset, pixels.time, part)
        kept = np.flatnonzero((times >= pixels.times[own][0]) & (times <= pixels.times[own][-1]))
        line = np.searchsorted(pixels.times[own], times[kept])
        if _ROW in self._dataset.variables:
            row = np.asarray(self._dataset[_ROW][part], int)[kept]
        else:
            order = np.argsort(line, kind="stable")
            kept, line = kept[order], line[order]
            row = np.arange(line.size) - np.searchsorted(line, line)
        swath = np.full((len(lines), *variable.shape[1:]), np.nan)
        if variable.name in pixels.constants:
            swath[line, row] = pixels.constants[variable.name]
        else:
            swath[line, row] = floats(self._dataset[variable.name][part])[kept]
        return swath


def is_harp(dataset: netCDF4.Dataset) -> bool:
    """By its `Conventions`, or by its variables' names, since xarray may drop attributes."""
    stated = "HARP" in str(getattr(dataset, "Conventions", ""))
    return stated or any(name in dataset.variables for name in _COLUMNS.values())


def read_harp(path: Path, dataset: netCDF4.Dataset, also: Collection[str] | None) -> Swath:
    """Describe the variables that gridding needs and `also`, or all of them if `also` is None."""
    found = dataset.variables
    gas, column = _gas(path, dataset)
    clock = next((name for name in _TIMES if name in found), _TIMES[0])
    for name in (clock, "latitude", "longitude", *BOUNDS):
        if name not in found:
            raise InputError(path, f"it has no {name}; add that to HARP's keep()")
        if found[name].shape != (*found[column].shape, *((4,) if name in BOUNDS else ())):
            raise InputError(path, f"{name} does not run along the pixels as {column} does")
    names = _names(gas, column, found)
    constants, remarks = _stand_ins(path, dataset, gas, column, names)

    units = str(getattr(found[clock], "units", ""))
    if not units:
        raise InputError(path, f"{clock} needs units such as 'seconds since 2010-01-01'")
    time = Stored(clock, (), (), found[clock].shape, None, None, units=units)
    each = _milliseconds(path, dataset, time, slice(None))
    times, starts, stops, counts = _scanlines(path, clock, each)
    width = _width(path, found.get(_ROW), counts)
    orbits = np.full(times.size, -1)
    if _ORBIT in found and found[_ORBIT].shape in ((), each.shape):
        orbits = np.broadcast_to(np.ma.filled(found[_ORBIT][...], -1), each.shape)[starts]

    wanted = {gas.column, gas.precision, gas.trueness, QA, "latitude", "longitude", *BOUNDS}
    fields = {
        name: _field(name, found.get(harp), harp, (times.size, width))
        for name, harp in (names | {name: name for name in constants}).items()
        if also is None or name in wanted or name in also
    }
    if not str(fields[gas.column].attributes.get("units", "")).strip():
        remarks.append(f"whose column has no unit, and is taken as {MOLES}")
        fields[gas.column].attributes["units"] = MOLES
    for name in {gas.precision, gas.trueness} & set(fields):
        if not str(fields[name].attributes.get("units", "")).strip():
            fields[name].attributes["units"] = fields[gas.column].attributes["units"]
    opener = _PixelList(time, times, starts, stops, constants)
    remarks.insert(0, "HARP's list of pixels")
    when = times.astype("datetime64[ms]")
    return Swath(gas, fields, when, orbits.astype(int), np.arange(width), opener, tuple(remarks))


def _gas(path: Path, dataset: netCDF4.Dataset) -> tuple[Gas, str]:
    name = next((name for name, column in _COLUMNS.items() if column in dataset.variables), None)
    if name is None:
        raise InputError(path, f"this HARP file has none of {', '.join(_COLUMNS.values())}")
    column = dataset[_COLUMNS[name]]
    if column.dimensions != ("time",):
        raise InputError(path, "this is a grid of HARP's; give its pixels, without bin_spatial()")
    if not 0 < column.size <= limits.MAX_HARP_PIXELS:
        limit = f"the limit is 1 to {limits.MAX_HARP_PIXELS // 10**6} million"
        raise InputError(path, f"it lists {column.size} pixels, and {limit}")
    return gas_named(name), _COLUMNS[name]


def _names(gas: Gas, column: str, found: dict[str, Any]) -> dict[str, str]:
    """HARP's name for each variable that we deliver."""
    random = "_uncertainty_random" if f"{column}_uncertainty_random" in found else "_uncertainty"
    ours = {
        column: gas.column,
        f"{column}{random}": gas.precision,
        f"{column}_uncertainty_systematic": gas.trueness,
        f"{column}_validity": QA,
        **(_RENAMED if gas.name == "glyoxal" else {}),
    }
    return {
        ours.get(name, name): name
        for name, variable in found.items()
        if (variable.dimensions == ("time",) or name in BOUNDS)
        and np.dtype(variable.dtype).kind in "fiu"
        and name not in (_ROW, _ORBIT, "index", "time", "orbit")
        and not name.startswith("datetime")
    }


def _stand_ins(
    path: Path, dataset: netCDF4.Dataset, gas: Gas, column: str, names: Collection[str]
) -> tuple[dict[str, float], list[str]]:
    """Constants for a missing validity or random error, and remarks that say so.

    Users often filter by validity and then drop that variable. The filter's limit is still in the
    file's `history`, and every pixel reaches it.
    """
    constants, remarks = {}, []
    if QA not in names:
        history = str(getattr(dataset, "history", ""))
        filters = re.findall(rf"\b{column}_validity\s*(>=|==|>)\s*(\d{{1,3}})\b(?!\.)", history)
        if not filters:
            raise InputError(path, f"it has no {column}_validity; add that to HARP's keep()")
        constants[QA] = lowest = float(min(int(limit) + (test == ">") for test, limit in filters))
        remarks.append(f"with the {QA} of {lowest / 100:g} that its filter ensures")
    if gas.precision not in names:
        constants[gas.precision] = np.nan
        remarks.append("without random errors")
    return constants, remarks


def _milliseconds(path: Path, dataset: netCDF4.Dataset, time: Stored, part: slice) -> Ints:
    return dates(path, time, floats(dataset[time.name][part])).view(np.int64)


def _scanlines(path: Path, name: str, each: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The different times, and for each its first and after-last pixel and its count of pixels."""
    edges = np.r_[0, np.flatnonzero(each[1:] != each[:-1]) + 1, each.size]
    begin, end = (x[each[edges[:-1]] != _NEVER] for x in (edges[:-1], edges[1:]))
    times, first, line = np.unique(each[begin], return_index=True, return_inverse=True)
    if times.size == 0:
        raise InputError(path, f"{name} holds no valid time")
    if times.size > limits.MAX_SAVED_SCANLINES:
        limit = limits.MAX_SAVED_SCANLINES
        raise InputError(path, f"it has {times.size} scanlines, and the limit is {limit}")
    stops = np.zeros(times.size, int)
    np.maximum.at(stops, line, end)
    return times, begin[first], stops, np.bincount(line, end - begin).astype(int)


def _width(path: Path, rows: Any, counts: Ints) -> int:
    most = limits.MAX_DIMENSIONS["row"]
    if rows is None:
        if counts.max() > most:
            raise InputError(path, f"over {most} pixels share a time; add {_ROW} to HARP's keep()")
        return int(counts.max())
    numbers = floats(rows[:], np.float32)
    if rows.dimensions != ("time",) or not np.all((numbers >= 0) & (numbers < most)):
        raise InputError(path, f"{_ROW} must number each pixel, from 0 to at most {most - 1}")
    return int(numbers.max()) + 1


def _field(name: str, variable: Any, location: str, shape: tuple[int, ...]) -> Field:
    corners = ("corner",) if name in BOUNDS else ()
    shape = (*shape, *(4,) * len(corners))
    stored = Stored(location, (*PIXEL, *corners), (*PIXEL, *corners), shape, None, None)
    attributes = {} if variable is None else attributes_of(variable)
    # Flags have more bits than a float32.
    wide = variable is not None and variable.dtype != np.float32
    if name == QA:
        stored, attributes["units"] = replace(stored, scale=0.01), "1"
    dtype = np.dtype(np.float64 if wide or name == QA else np.float32)
    return Field(location, ("scanline", "ground_pixel", *corners), shape, dtype, attributes, stored)
