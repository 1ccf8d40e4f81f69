"""The cells of a chemistry model, from the latitudes and longitudes in one of its files."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chocho_dask import limits
from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.geotiff import is_tiff
from chocho_dask.analysis.grids.map_files import is_zarr, open_maps
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.files import StrPath, open_netcdf
from chocho_dask.geography import Box

#: The usual names, and the end of the CF units. Names come first, since staggered grids and the
#: placeholder axes of a cubed sphere have those units too.
_AXES = {
    "latitude": (("lat", "latitude", "lats", "xlat", "nav_lat"), "north"),
    "longitude": (("lon", "longitude", "lons", "xlong", "nav_lon"), "east"),
}
_UNSUPPORTED = "which is not supported; regrid the model to latitude and longitude first"


def model_cells(like: StrPath | xr.Dataset | xr.DataArray, box: Box | None) -> Cells:
    """The model's cells, ascending, or those of them that a box touches."""
    if isinstance(like, xr.Dataset | xr.DataArray):
        own = like if isinstance(like, xr.Dataset) else like.coords
        return _cells("the model's Dataset", own.variables, box)
    path = Path(like).expanduser()
    if is_zarr(path) or is_tiff(path):
        with open_maps(path) as maps:
            return _cells(str(path), maps.variables, box)
    with open_netcdf(path) as dataset:
        return _cells(str(path), dataset.variables, box)


def _cells(source: str, variables: Mapping[Any, Any], box: Box | None) -> Cells:
    (north, north_bounds), (east, east_bounds) = (_axis(source, variables, x) for x in _AXES)
    if (
        _dimensions(variables[_find(source, variables, "latitude")])
        == _dimensions(one := variables[_find(source, variables, "longitude")])
        and len(one.shape) == 1
    ):
        raise InputError(source, f"its grid is unstructured, {_UNSUPPORTED}")
    if np.abs(north).max() > 90.001:
        raise InputError(source, f"its latitudes reach {np.abs(north).max():g}")
    turns = np.unwrap(east, period=360) - east
    turns = 360 * np.round(turns / 360) - 360 * ((east + turns).max() > 360.001)
    east = east + turns
    if east_bounds is not None:
        east_bounds = east_bounds + 360 * np.round((east[:, np.newaxis] - east_bounds) / 360)
    if abs(np.ptp(east) - 360) < 1e-3:  # The first meridian is repeated at the end.
        east, east_bounds = east[:-1], None if east_bounds is None else east_bounds[:-1]
    north, north_edges = _edges(source, "latitude", north, north_bounds)
    east, east_edges = _edges(source, "longitude", east, east_bounds)
    if np.ptp(east_edges) > 360.001:
        raise InputError(source, "its longitudes span more than 360 degrees")
    if np.ptp(east_edges) > 359.999:
        east_edges[-1] = east_edges[0] + 360
    if box is not None:
        north, north_edges = _within(source, north, north_edges, *box.latitudes)
        east, east_edges = _between_meridians(source, east, east_edges, *box.longitudes)
    return Cells(north_edges, east_edges, (north, east))


def _attribute(variable: Any, name: str) -> str:
    """Of a variable of xarray or of netCDF4."""
    is_xarray = isinstance(variable, xr.Variable)
    return str(
        ({**variable.encoding, **variable.attrs} if is_xarray else vars(variable)).get(name, "")
    )


def _dimensions(variable: Any) -> tuple[Hashable, ...]:
    return tuple(variable.dims if isinstance(variable, xr.Variable) else variable.dimensions)


def _find(source: str, variables: Mapping[Any, Any], axis: str) -> Any:
    names, direction = _AXES[axis]
    found = [x for name in names for x in variables if str(x).lower() == name]
    found += [x for x, one in variables.items() if _attribute(one, "standard_name") == axis]
    found += [x for x, one in variables.items() if _attribute(one, "units").endswith(direction)]
    if not found:
        raise InputError(source, f"it has no {axis}, so it gives no cells")
    return found[0]


def _values(source: str, variable: Any) -> Floats:
    if np.prod(variable.shape, dtype=float) > limits.MAX_FIELD_VALUES:
        raise InputError(source, f"its coordinates have over {limits.MAX_FIELD_VALUES} values")
    values = variable.to_numpy() if isinstance(variable, xr.Variable) else variable[...]
    if values.dtype.kind not in "fiu" or not np.isfinite(np.ma.filled(values * 1.0, np.nan)).all():
        raise InputError(source, "some of its latitudes or longitudes are missing")
    return np.asarray(values, float)


def _axis(source: str, variables: Mapping[Any, Any], axis: str) -> tuple[Floats, Floats | None]:
    """The centres, and the [cell, 2] bounds if the file states them."""
    variable = variables[_find(source, variables, axis)]
    if "rad" in _attribute(variable, "units"):
        raise InputError(source, f"its {axis} is in radians; convert it to degrees")
    centres = _values(source, variable)
    if centres.ndim > 1:
        # Two-dimensional coordinates may still be those of a plain grid, as in WRF on Mercator.
        along = np.moveaxis(centres, -2 if axis == "latitude" else -1, 0)
        along = along.reshape(len(along), -1)
        if np.ptp(along, axis=1).max() > 1e-4:
            raise InputError(source, f"its grid is curvilinear or a cubed sphere, {_UNSUPPORTED}")
        return along[:, 0], None
    stated = variables.get(_attribute(variable, "bounds"))
    if stated is not None and stated.shape == (centres.size, 2):
        return centres.ravel(), _values(source, stated)
    return centres.ravel(), None


def _edges(source: str, axis: str, centres: Floats, bounds: Floats | None) -> tuple[Floats, Floats]:
    """The ascending centres, and the edges around them."""
    if centres.size and centres[0] > centres[-1]:
        centres, bounds = centres[::-1], None if bounds is None else bounds[::-1]
    if (np.diff(centres) <= 0).any():
        raise InputError(source, f"its {axis}s neither rise nor fall throughout")
    if bounds is not None:
        bounds = np.sort(bounds, axis=1)
        if not np.allclose(bounds[1:, 0], bounds[:-1, 1], rtol=0, atol=1e-3):
            raise InputError(source, f"the bounds of its {axis} leave gaps or overlap")
        edges = np.r_[bounds[:, 0], bounds[-1, 1]]
    elif centres.size < 2:
        raise InputError(source, f"it has only one {axis} and no bounds, so its cells have no size")
    else:
        padded = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
        edges = (padded[:-1] + padded[1:]) / 2
        if axis == "latitude":
            edges = _to_the_pole(centres, edges)
            edges = -_to_the_pole(-centres[::-1], -edges[::-1])[::-1]
    edges = edges.clip(-90, 90) if axis == "latitude" else edges
    if (np.diff(edges) <= 0).any():
        raise InputError(source, f"some of its cells have no size in {axis}")
    return centres, edges.round(10)


def _to_the_pole(centres: Floats, edges: Floats) -> Floats:
    """The edges, with the southernmost cell as models have it if it is the pole's."""
    edges = edges.copy()
    step = centres[2] - centres[1] if centres.size > 2 else np.nan
    if abs(centres[0] + 90 - step / 4) < 0.01 * step:  # GEOS-Chem labels a half cell by its middle.
        edges[:2] = -90, centres[1] - step / 2
    elif edges[0] + 90 < 0.4 * (centres[1] - centres[0]):  # Gaussian latitudes end just short.
        edges[0] = -90
    return edges


def _within(
    source: str, centres: Floats, edges: Floats, low: float, high: float
) -> tuple[Floats, Floats]:
    kept = np.flatnonzero((edges[1:] > low + 1e-5) & (edges[:-1] < high - 1e-5))
    if not kept.size:
        raise InputError(source, "none of its cells lies in the box")
    return centres[kept], edges[kept[0] : kept[-1] + 2]


def _between_meridians(
    source: str, centres: Floats, edges: Floats, west: float, east: float
) -> tuple[Floats, Floats]:
    """Where the box crosses the seam of a global model, longitudes run on past that seam."""
    span = (east - west) % 360 or 360
    west = (west - edges[0]) % 360 + edges[0]
    if np.ptp(edges) < 360 - 1e-6:
        if west < edges[-1] and west + span - 360 > edges[0]:
            return centres, edges
        west -= 360 * (west >= edges[-1])
        return _within(source, centres, edges, west, west + span)
    twice = np.r_[centres, centres + 360], np.r_[edges, edges[1:] + 360]
    inside, own = _within(source, *twice, west, west + span)
    if inside.size >= centres.size:
        return centres, edges
    turn = 360 * (inside[-1] >= 360)
    return inside - turn, own - turn
