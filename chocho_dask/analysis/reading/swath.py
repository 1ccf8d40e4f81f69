"""L2 files that hold scanlines by ground pixels: in the products' groups, or all in the root."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.reading.fields import BOUNDS, QA, Field, Swath, attributes_of
from chocho_dask.arrays import Array
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.granules.cropped import Crop, crop_of
from chocho_dask.formats.granules.times import read_dates, read_times
from chocho_dask.formats.hdf5.kept import on_disk
from chocho_dask.formats.hdf5.reader import CHANGED, identity_of, is_long, open_hdf
from chocho_dask.formats.hdf5.variables import (
    PIXEL,
    SCANLINE,
    Stored,
    check_sizes,
    describe,
    floats,
    version_of,
)
from chocho_dask.formats.products.gases import GASES, GLYOXAL, Gas

_CO_KERNEL = "column_averaging_kernel"
_CO_LAYER_METRES = 1000
_OWN_AXES = {"ground_pixel": "row"}
#: What `open_l2` adds, and adds again when it reads its own saved Dataset.
_ADDED = re.compile("orbit|scanline_in_file|.*_total_error")


class NetcdfReader:
    """Reads like `formats.hdf5.reader`, but with netCDF4, which knows netCDF-3 and all filters."""

    def __init__(self, path: Path, dataset: netCDF4.Dataset) -> None:
        self.path, self._dataset = path, dataset

    def raw(self, variable: Stored, scanlines: range | None = None) -> Array:
        status = self.path.stat()
        unchanged = variable.version in (None, version_of(status))
        if not unchanged or self._dataset[variable.name].shape != variable.shape:
            raise InputError(self.path, CHANGED)
        if not (scanlines and variable.chunk and is_long(variable, variable.chunk, 4)):
            return self._read(variable, scanlines)
        height, parts = variable.chunk_size("scanline"), []
        for top in range(scanlines.start - scanlines.start % height, scanlines.stop, height):
            band = range(top, min(top + height, variable.size("scanline")))
            whole = self._kept(variable, band, identity_of(self.path, status))
            parts.append(whole[max(scanlines.start - top, 0) : scanlines.stop - top])
        return np.concatenate(parts)

    def _kept(self, variable: Stored, band: range, identity: tuple[Any, ...]) -> Array:
        """The scanlines of one long chunk, which wait on disk for the next block."""
        shape = (len(band), *map(variable.size, variable.axes[1:]))
        dtype = self._dataset[variable.name].dtype.newbyteorder("=")
        key = (identity, variable.name, band)
        whole = on_disk(key, shape, dtype, lambda: [self._read(variable, band).ravel()])
        return self._read(variable, band) if whole is None else whole

    def _read(self, variable: Stored, scanlines: range | None) -> Array:
        source = self._dataset[variable.name]
        source.set_auto_maskandscale(False)
        parts = {"time": 0, "scanline": scanlines and slice(scanlines.start, scanlines.stop)}
        index = tuple(
            slice(None) if parts.get(x) is None else parts[x] for x in variable.dimensions
        )
        values = np.asarray(source[index or ...])
        kept = [axis for axis in variable.dimensions if axis != "time"]
        values = values.transpose([kept.index(axis) for axis in variable.axes])
        return np.array(values, values.dtype.newbyteorder("="), order="C")


@contextmanager
def open_flat(path: Path) -> Iterator[NetcdfReader]:
    with open_netcdf(path) as dataset:
        yield NetcdfReader(path, dataset)


def read_swath(
    path: Path,
    dataset: netCDF4.Dataset,
    version: tuple[int, ...],
    orbit: int,
    also: Collection[str] | None,
) -> Swath:
    """Describe the variables that gridding needs and `also`, or all of them if `also` is None."""
    grouped = "PRODUCT" in dataset.groups
    found = dict(reversed(list(_variables(dataset["PRODUCT"] if grouped else dataset))))
    gas = _gas(path, dataset, found, also)
    needed = (gas.column, gas.precision, QA, "latitude", "longitude", *BOUNDS)
    if missing := [name for name in needed if name not in found]:
        raise InputError(path, f"it has no variable {', '.join(missing)}")
    for name in needed:
        _describe(path, dataset, found[name], (*PIXEL, "corner") if name in BOUNDS else PIXEL)

    reader = NetcdfReader(path, dataset)
    time, delta = found.pop("time", None), found.pop("delta_time", None)
    if time is not None and "scanline" in time.dimensions:
        clock = _describe(path, dataset, time, SCANLINE, PIXEL)
        times = read_dates(reader, clock)
    elif delta is not None:
        clock = _describe(path, dataset, delta, SCANLINE, PIXEL)
        reference = None if time is None else _describe(path, dataset, time, ())
        _, times = read_times(reader, reference, clock, one_orbit=False)
    else:
        raise InputError(path, "it has no variable delta_time, and no time for each scanline")
    orbits = np.full(len(times), orbit)
    if "orbit" in found and found["orbit"].dimensions == SCANLINE:
        orbits = np.nan_to_num(floats(found["orbit"][:]), nan=-1).astype(int)

    wanted = {*needed, gas.trueness, gas.destriped, *(also or ())}
    fields = {
        name: _field(path, dataset, variable, version)
        for name, variable in reversed(found.items())
        if (also is None or name in wanted) and _is_data(variable)
        if grouped or not _ADDED.fullmatch(name)
    }
    check_sizes(path, [clock, *(field.stored for field in fields.values() if field.stored)])
    rows = _ground_pixels(found.get("ground_pixel"), fields[gas.column].shape[1])
    if grouped:
        return Swath(gas, fields, times, orbits, rows, open_hdf, crop=_crop(path, dataset, times))
    return Swath(gas, fields, times, orbits, rows, open_flat, ("a swath without groups",))


def _crop(path: Path, dataset: netCDF4.Dataset, times: Array) -> Crop | None:
    if (crop := crop_of(path, dataset)) is None or crop.held.all():
        return None
    # Another program may have cut scanlines out. The holes among the rest still read as missing.
    return crop if len(crop.held) == len(times) else replace(crop, held=np.ones(len(times), bool))


def _gas(
    path: Path, dataset: netCDF4.Dataset, found: Collection[str], also: Collection[str] | None
) -> Gas:
    if str(getattr(dataset, "product_type", "")) == "grid":
        raise InputError(path, "this is a grid, and not an L2 file; `chocho merge` takes grids")
    for gas in GASES:
        if gas.column in found:
            return gas
    if (refined := GLYOXAL.with_column("refined")).column in found:
        if also is None or refined.column in also:
            return refined
        raise InputError(path, "it holds the refined column only; choose `--column refined`")
    if any(name.startswith("BAND") for name in dataset.groups):
        raise InputError(path, "this is an L1b file; `chocho run` makes L2 files from it")
    raise InputError(path, "this is not an L2 file of glyoxal, CO, formaldehyde or NO2")


def _variables(group: netCDF4.Dataset) -> Iterator[tuple[str, Any]]:
    """All variables of a group and of its subgroups, those nearer to the root first."""
    yield from group.variables.items()
    for child in group.groups.values():
        yield from _variables(child)


def _location(variable: Any) -> str:
    return f"{variable.group().path.rstrip('/')}/{variable.name}"


def _describe(
    path: Path, dataset: netCDF4.Dataset, variable: Any, *forms: tuple[str, ...]
) -> Stored:
    """How a variable is stored. A file without groups may hold many orbits, so it may be longer."""
    most = None if "PRODUCT" in dataset.groups else {"scanline": limits.MAX_SAVED_SCANLINES}
    return describe(dataset, path, _location(variable), *forms, most=most)


def _is_data(variable: Any) -> bool:
    """Whether to deliver a variable: not text, an index, a huge table, or one of several files."""
    numeric = isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "fiu"
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    small = "scanline" in sizes or math.prod(variable.shape) <= limits.MAX_L2_TABLE_VALUES
    of_several_files = "file" in sizes and (sizes["file"] != 1 or "scanline" in sizes)
    return numeric and small and variable.dimensions != (variable.name,) and not of_several_files


def _field(path: Path, dataset: netCDF4.Dataset, variable: Any, version: tuple[int, ...]) -> Field:
    location = _location(variable)
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    sizes = {name: size for name, size in sizes.items() if name not in ("time", "file")}
    attributes = attributes_of(variable)
    dtype = np.dtype(np.float64 if variable.dtype.itemsize == 8 else np.float32)
    if "scanline" not in sizes:
        return Field(location, tuple(sizes), tuple(sizes.values()), dtype, attributes, None)
    first = [name for name in ("scanline", "ground_pixel") if name in sizes]
    dimensions = (*first, *(name for name in sizes if name not in first))
    stored = _describe(path, dataset, variable, tuple(_OWN_AXES.get(d, d) for d in dimensions))
    factor = 1.0
    if variable.name == QA:
        dtype = np.dtype(np.float64)
    elif variable.dtype.kind != "f" and (stored.scale, stored.offset) == (1, 0):
        dtype = variable.dtype.newbyteorder("=")
        if stored.fill is not None:
            attributes["_FillValue"] = np.array(stored.fill).astype(dtype)[()]
    elif variable.name == _CO_KERNEL and _is_in_metres(attributes.get("units"), version):
        factor, attributes["units"] = 1 / _CO_LAYER_METRES, "1"
    shape = tuple(sizes[name] for name in dimensions)
    return Field(location, dimensions, shape, dtype, attributes, stored, factor)


def _is_in_metres(units: str | None, version: tuple[int, ...]) -> bool:
    return units == "m" if units else version < (2, 4)


def _ground_pixels(coordinate: Any, count: int) -> Array:
    """Each ground pixel's number in the whole swath, which a subset keeps as its coordinate."""
    if coordinate is not None and coordinate.shape == (count,) and coordinate.dtype is not str:
        numbers = floats(coordinate[:])
        if (
            np.isin(numbers, range(limits.MAX_DIMENSIONS["row"])).all()
            and len(set(numbers)) == count
        ):
            return numbers.astype(int)
    return np.arange(count)
