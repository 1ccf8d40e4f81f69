"""What the readers of users' gridded files share: coordinates, units, and noticing a change."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import netCDF4
import numpy as np

from chocho_dask.amf.gridded import CurvilinearGrid, Grid
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.limits import MAX_FIELD_VALUES

#: netCDF4's class is generic only to type checkers.
Variable = Any

#: The units of CDO's absolute time axis.
_CDO_DATES = "day as %Y%m%d.%f"


class Stamp(NamedTuple):
    """The key under which a file's content is cached."""

    path: Path
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Self:
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(path, f"cannot be read ({error.strerror})") from error
        return cls(path, status.st_size, status.st_mtime_ns)


def attribute(variable: Variable, name: str) -> str:
    return str(getattr(variable, name, "")).strip()


def unit(variable: Variable) -> str:
    """The units in one spelling: 'kg kg**-1', 'kg kg^-1' and 'kg.kg-1' all give 'kgkg-1'."""
    return re.sub(r"[\s*^._{}]", "", attribute(variable, "units").lower())


def scale(path: Path, variable: Variable, factors: Mapping[str, float], expected: str) -> float:
    """The factor for a variable's units. Units are never guessed."""
    if unit(variable) not in factors:
        found = attribute(variable, "units")
        problem = f"has units '{found}'" if found else "has no units"
        raise InputError(path, f"{variable.name} {problem}; expected {expected}")
    return factors[unit(variable)]


def find(
    dataset: netCDF4.Dataset, names: Sequence[str], standard_names: Collection[str] = ()
) -> Variable | None:
    """The variable with one of the standard names, or else the first of the lower-case names."""
    for variable in dataset.variables.values():
        if attribute(variable, "standard_name") in standard_names:
            return variable
    by_name = {name.lower(): variable for name, variable in dataset.variables.items()}
    return next((by_name[name] for name in names if name in by_name), None)


def choose(
    path: Path, dataset: netCDF4.Dataset, name: str | None, candidates: list[str], setting: str
) -> Variable:
    """The variable that the user named, or else the only candidate."""
    if name is None and len(candidates) == 1:
        name = candidates[0]
    if name is None or name not in dataset.variables:
        maps = ", ".join(key for key, value in dataset.variables.items() if value.ndim > 1)
        problem = (
            f"there is no variable {name}" if name else "cannot tell which variable is glyoxal"
        )
        raise InputError(path, f"{problem}; set {setting} to one of: {maps or '(none)'}")
    return dataset.variables[name]


def horizontal(path: Path, variable: Variable) -> tuple[tuple[str, str], Grid]:
    """A variable's two horizontal dimensions, and their grid."""
    dimensions, latitude, longitude = coordinates(path, variable)
    return dimensions, grid(path, latitude, longitude)


def coordinates(path: Path, variable: Variable) -> tuple[tuple[str, str], Floats, Floats]:
    """The dimensions, latitudes and longitudes: one axis each, or both over both dimensions."""
    north, east = (
        _coordinate(variable, "latitude", "north"),
        _coordinate(variable, "longitude", "east"),
    )
    if north is not None and east is not None and north.ndim == east.ndim == 1:
        if north.dimensions == east.dimensions:
            raise InputError(path, f"{variable.name} is not on a latitude-longitude grid")
        check_size(path, variable.name, [north.size, east.size])
        return (north.dimensions[0], east.dimensions[0]), floats(north[:]), floats(east[:])
    if north is None or east is None or north.dimensions != east.dimensions:
        name = "latitude" if north is None else "longitude"
        cause = f"has no one-dimensional {name} coordinate, nor one over both horizontal dimensions"
        raise InputError(path, f"{variable.name} {cause}")
    *others, rows, columns = north.dimensions
    if others and others[0].lower() != "time":
        cause = f"{north.name} runs over {', '.join(north.dimensions)}, as on a cubed sphere"
        raise InputError(path, f"{cause}; regrid it to latitude and longitude")
    # WRF repeats its coordinates for every time.
    first, last = (
        np.array([read(path, x, (rows, columns), dict.fromkeys(others, at)) for x in (north, east)])
        for at in (0, -1)
    )
    if not np.array_equal(first, last, equal_nan=True):
        raise InputError(path, f"{north.name} changes with time, as a moving nest's does")
    latitude, longitude = first.astype(float)
    for dimensions, y, x in (
        ((rows, columns), latitude, longitude),
        ((columns, rows), latitude.T, longitude.T),
    ):
        if (y == y[:, :1]).all() and (x == x[:1]).all():
            return dimensions, y[:, 0], x[0]
    return (rows, columns), latitude, longitude


def _coordinate(variable: Variable, name: str, direction: str) -> Variable | None:
    found = [
        candidate
        for candidate in variable.group().variables.values()
        if 1 <= candidate.ndim <= 3
        and candidate.size
        and set(candidate.dimensions) <= set(variable.dimensions)
        and (
            candidate.name.lower() in (name, name[:3], f"x{name[:3]}", f"x{name[:4]}")
            or attribute(candidate, "standard_name") == name
            or unit(candidate) in (f"degrees{direction}", f"degree{direction}")
        )
    ]
    return min(found, key=lambda candidate: candidate.ndim, default=None)


def grid(path: Path, latitude: Floats, longitude: Floats) -> Grid:
    try:
        return (Grid if latitude.ndim == 1 else CurvilinearGrid)(latitude, longitude)
    except ValueError as error:
        raise InputError(path, str(error)) from error


def is_time(variable: Variable) -> bool:
    return " since " in attribute(variable, "units") or attribute(variable, "units") == _CDO_DATES


def times(path: Path, variable: Variable, numbers: Floats | None = None) -> Array:
    """A time coordinate, or other `numbers` in its units, as datetime64 to the second.

    Dates of a model's calendar are taken at face value.
    """
    values = (floats(variable[...]) if numbers is None else numbers).ravel()
    if values.size == 0 or np.isnan(values).any():
        raise InputError(path, f"{variable.name} has missing times")
    if attribute(variable, "units") == _CDO_DATES:
        date = values.astype(np.int64)
        months = (12 * (date // 10_000 - 1970) + date // 100 % 100 - 1).astype("datetime64[M]")
        into = (date % 100 - 1 + values % 1) * 86_400
        return np.asarray(months + into.round().astype("timedelta64[s]"))
    calendar = attribute(variable, "calendar").lower() or "standard"
    try:
        dates = np.ravel(netCDF4.num2date(values, variable.units, calendar))  # type: ignore[arg-type]
    except (ValueError, OverflowError) as error:
        raise InputError(path, f"cannot read the times in {variable.name} ({error})") from error
    months = np.array([12 * (d.year - 1970) + d.month - 1 for d in dates], "datetime64[M]")
    hours = np.array([(d.day - 1) * 24 + d.hour for d in dates])
    into = 3600 * hours + [60 * d.minute + d.second + d.microsecond / 1e6 for d in dates]
    return np.asarray(months + into.round().astype("timedelta64[s]"))


def read(path: Path, variable: Variable, keep: Sequence[str], at: Mapping[str, int]) -> Floats:
    """float32 over the dimensions `keep`, in that order, at the given place in the others."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    extra = [name for name, size in sizes.items() if size != 1 and name not in (*keep, *at)]
    if extra or not set(keep) <= set(sizes):
        found, wanted = ", ".join(sizes), ", ".join((*at, *keep))
        raise InputError(path, f"{variable.name} has dimensions ({found}); expected ({wanted})")
    check_size(path, variable.name, [sizes[name] for name in keep])
    values = variable[tuple(slice(None) if name in keep else at.get(name, 0) for name in sizes)]
    kept = [name for name in sizes if name in keep]
    return floats(values, np.float32).transpose([kept.index(name) for name in keep])


def check_size(path: Path, name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_FIELD_VALUES:
        limit = f"{MAX_FIELD_VALUES // 10**6} million values at a time"
        raise InputError(path, f"{name} is beyond the limit of {limit}; use a coarser grid")
