"""Monthly maps that users bring: the surface albedo (OMI or TROPOMI LER), and glyoxal columns."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from chocho_dask.amf.gridded import Grid, monthly_weights
from chocho_dask.amf.table import WAVELENGTH
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.files import LIBRARY_LOCK, open_netcdf, read_failure
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.formats.products.layout import COLUMN

_OMI_GROUP = "/HDFEOS/GRIDS/EarthSurfaceReflectanceClimatology/Data Fields"
_OMI_FIELD = "MonthlyMinimumSurfaceReflectance"
_TROPOMI_FIELD = "minimum_LER_clear"


def sample_albedo(path: Path, latitude: Floats, longitude: Floats, time: Array) -> Floats:
    """The albedo at 448 nm of each pixel."""
    stamp = cf.Stamp.of(path)
    months = [(_month(stamp, month), weight) for month, weight in monthly_weights(time)]
    if not months:
        return np.full(latitude.size, np.nan, np.float32)
    (grid, _), _ = months[0]
    maps = [(values, weight) for (_, values), weight in months]
    return grid.sample(latitude, longitude, maps, 1)[:, 0]


@functools.lru_cache(maxsize=3)
def _month(stamp: cf.Stamp, month: int) -> tuple[Grid, Floats]:
    """One month's albedo at 448 nm, as [cell, 1]. January is month 0."""
    grid, values = (_omi if _is_omi(stamp.path) else _tropomi)(stamp.path, month)
    if not np.any((values >= 0) & (values <= 1)):
        raise InputError(stamp.path, f"month {month + 1} has no albedo between 0 and 1")
    # Retrieved reflectivities stray a little beyond the physical range.
    values = np.where(abs(values - 0.5) < 1, values.clip(0, 1), np.nan)
    return grid, np.ascontiguousarray(values, np.float32).reshape(-1, 1)


@contextmanager
def _open_hdf5(path: Path) -> Iterator[h5py.File]:
    with LIBRARY_LOCK:
        try:
            with h5py.File(path, "r") as file:
                yield file
        except OSError as error:
            raise InputError(path, read_failure(path, error)) from error


def _is_omi(path: Path) -> bool:
    with LIBRARY_LOCK:
        if not h5py.is_hdf5(path):
            return False
    with _open_hdf5(path) as file:
        return _OMI_GROUP in file


def _omi(path: Path, month: int) -> tuple[Grid, Floats]:
    with _open_hdf5(path) as file:
        group = file[_OMI_GROUP]
        names = ("Wavelength", "Latitude", "Longitude")
        if missing := [name for name in (_OMI_FIELD, *names) if name not in group]:
            raise InputError(path, f"{_OMI_GROUP} lacks {', '.join(missing)}")
        wavelength, latitude, longitude = (np.asarray(group[name], float) for name in names)
        field = group[_OMI_FIELD]
        expected = (12, wavelength.size, latitude.size, longitude.size)
        if field.shape != expected or "ScaleFactor" not in field.attrs:
            raise InputError(path, f"{_OMI_FIELD} needs the shape {expected} and a ScaleFactor")
        scale, offset = (np.ravel(field.attrs.get(key, 0))[0] for key in ("ScaleFactor", "Offset"))
        fills = [field.attrs[key] for key in ("_FillValue", "MissingValue") if key in field.attrs]
        cf.check_size(path, _OMI_FIELD, expected[2:])
        values = np.zeros(expected[2:])
        for band, weight in _bands(path, wavelength):
            stored = field[month, band]
            values += weight * np.where(np.isin(stored, fills), np.nan, stored * scale + offset)
    return cf.grid(path, _centres(latitude, 180), _centres(longitude, 360)), values


def _centres(axis: Floats, span: float) -> Floats:
    """The centres of OMI's cells, also where a file gives their edges.

    The cells tile the globe, so an axis that is half a cell off its middle holds edges.
    """
    step = span / axis.size
    if axis.size > 1 and np.allclose(abs(np.diff(axis)), step, rtol=1e-3):
        middle = (axis[0] + axis[-1]) / 2
        if np.isclose(abs(middle), step / 2, rtol=1e-3):
            return np.asarray(axis - middle)
    return axis


def _tropomi(path: Path, month: int) -> tuple[Grid, Floats]:
    with open_netcdf(path) as dataset:
        field, wavelength = (
            cf.find(dataset, [_TROPOMI_FIELD.lower()]),
            cf.find(dataset, ["wavelength"]),
        )
        if field is None or wavelength is None:
            raise InputError(
                path,
                f"neither an OMI LER file (with {_OMI_FIELD}) "
                f"nor a TROPOMI one (with {_TROPOMI_FIELD} and wavelength)",
            )
        dimensions, grid = cf.horizontal(path, field)
        if (
            field.ndim != 4
            or field.shape[0] != 12
            or wavelength.dimensions != field.dimensions[1:2]
        ):
            raise InputError(path, f"{_TROPOMI_FIELD} must run over 12 months, then wavelength")
        places = [
            (dict(zip(field.dimensions, (month, band), strict=False)), weight)
            for band, weight in _bands(path, floats(wavelength[:]))
        ]
        parts = [weight * cf.read(path, field, dimensions, at) for at, weight in places]
    return grid, np.sum(parts, axis=0)


def _bands(path: Path, wavelength: Floats) -> list[tuple[int, float]]:
    """The one or two bands around 448 nm, and their weights."""
    if not (np.all(np.diff(wavelength) > 0) and wavelength[0] <= WAVELENGTH <= wavelength[-1]):
        raise InputError(path, f"the wavelengths must ascend, and span {WAVELENGTH:g} nm")
    position = float(np.interp(WAVELENGTH, wavelength, np.arange(wavelength.size)))
    bands = range(wavelength.size)
    return [(band, 1 - abs(position - band)) for band in bands if abs(position - band) < 1]


_UNITS = {"molm-2": MOLECULES_PER_MOLE, "mol/m2": MOLECULES_PER_MOLE} | {
    count + area: 1.0
    for count in ("molec", "molecule", "molecules", "1", "")
    for area in ("cm-2", "/cm2")
}


def sample_column(
    path: Path, name: str | None, latitude: Floats, longitude: Floats, time: Array
) -> Floats:
    """The column of each pixel, in molec/cm2."""
    grid, maps = _column_maps(cf.Stamp.of(path), name)
    weights = monthly_weights(time) if len(maps) == 12 else [(0, np.ones(time.size))]
    return grid.sample(latitude, longitude, ((maps[n], weight) for n, weight in weights), 1)[:, 0]


@functools.lru_cache(maxsize=1)
def _column_maps(stamp: cf.Stamp, name: str | None) -> tuple[Grid, Floats]:
    path = stamp.path
    with open_netcdf(path) as dataset:
        candidates = [key for key, value in dataset.variables.items() if cf.unit(value) in _UNITS]
        if COLUMN in candidates:
            candidates = [COLUMN]
        column = cf.choose(path, dataset, name, candidates, "climatology_variable")
        scale = cf.scale(path, column, _UNITS, "molec cm-2 or mol m-2")
        dimensions, grid = cf.horizontal(path, column)
        others = [d for d in column.get_dims() if d.name not in dimensions and d.size != 1]
        if [d.size for d in others] not in ([], [12]):
            raise InputError(path, f"{column.name} must hold one map, or one for each of 12 months")
        maps = cf.read(path, column, [*(d.name for d in others), *dimensions], {})
        if others and others[0].name in dataset.variables:
            maps = maps[_calendar_order(path, dataset.variables[others[0].name])]
    if np.isnan(maps).all():
        raise InputError(path, "the climatology holds only missing values")
    maps = np.ascontiguousarray(maps * scale, np.float32)
    return grid, maps.reshape(12 if others else 1, -1, 1)


def _calendar_order(path: Path, coordinate: cf.Variable) -> Array:
    """The indices that put twelve monthly maps in order from January."""
    if coordinate.dtype is str:
        return np.arange(12)
    if cf.is_time(coordinate) and not cf.unit(coordinate).startswith("month"):
        months = cf.times(path, coordinate).astype("datetime64[M]").astype(int) % 12
    else:
        months = floats(coordinate[:])
    if np.unique(months).size != 12:
        raise InputError(path, f"{coordinate.name} must hold each month of the year once")
    return np.argsort(months)
