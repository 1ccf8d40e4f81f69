"""Bringing a grid back into its layout after ordinary xarray operations.

Users select, mask, sort, transpose, join and convert grids before they merge or compare them.
"""

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.binning import middles
from chocho_dask.analysis.grids.map_layout import CELL_BOUNDS, CRS, DIMENSIONS
from chocho_dask.analysis.reading.fields import MOLES, moles_in
from chocho_dask.arrays import EPOCH, Floats
from chocho_dask.errors import InputError

_SECOND = np.timedelta64(1, "s")


def tidy_grid(grid: xr.Dataset, source: str) -> xr.Dataset:
    """The grid with all three dimensions, ascending and without gaps, and its columns in mol/m2.

    Maps stay lazy where they need no change. What is no grid is left for `read_header` to refuse.
    """
    if grid.attrs.get("product_type") not in ("grid", "ratio") or "region" in grid.variables:
        return grid
    for name in DIMENSIONS:
        if name not in grid.variables or f"{name}_bounds" not in grid.variables:
            raise InputError(
                source,
                f"the grid is incomplete: it has no {name} with its bounds. A mean that xarray "
                "takes ignores the weights; use `merge` for longer periods, and `grid` for larger "
                "cells",
            )
        if grid[name].dims not in ((), (name,)) or not grid[name].size:
            raise InputError(source, f"the grid has no cells left along {name}")
    bounds = {name: _bounds(grid, name) for name in DIMENSIONS}
    maps = grid.drop_vars([CRS, *CELL_BOUNDS], errors="ignore")
    for name in DIMENSIONS:
        if name not in maps.dims:
            maps = maps.expand_dims(name)
        maps = maps.assign_coords({f"{name}_bounds": ((name, "edge"), bounds[name])})
    # In a file that xarray opened, `where` masks the bounds too. Such a period has no value left.
    if (masked := np.isnan(bounds["time"]).any(axis=1)).any():
        maps = maps.isel(time=~masked)
    for name in (*DIMENSIONS, "layer"):
        if name in maps.indexes and not maps.indexes[name].is_monotonic_increasing:
            maps = maps.sortby(name)
    seconds = maps["time_bounds"].to_numpy().round().astype("m8[s]")
    maps = maps.assign_coords(time_bounds=(("time", "edge"), (EPOCH + seconds).astype("M8[ns]")))
    for name in DIMENSIONS[1:]:
        maps = _without_gaps(maps, name, source)
    maps = maps.transpose("time", "layer", *DIMENSIONS[1:], ..., missing_dims="ignore")
    for label, values in maps.data_vars.items():
        units = values.attrs.get("units")
        if units != MOLES and (factor := moles_in(units)) is not None:
            maps[label] = (values * factor).assign_attrs(values.attrs | {"units": MOLES})
    return maps


def _bounds(grid: xr.Dataset, name: str) -> Floats:
    """[cell, 2] in degrees or seconds, also if `where` or `concat` spread them over other axes."""
    given = grid[f"{name}_bounds"].variable.compute(scheduler="synchronous")
    values = given.transpose(name, "edge", ..., missing_dims="ignore").to_numpy()
    if values.dtype.kind == "M":
        values = (values - EPOCH) / _SECOND
    return np.asarray(np.fmax.reduce(values.reshape(grid[name].size, 2, -1), axis=2), float)


def _without_gaps(maps: xr.Dataset, name: str, source: str) -> xr.Dataset:
    """Put back the rows or columns that were dropped, and the bounds of those that were masked."""
    bounds, centres = maps[f"{name}_bounds"].to_numpy(), maps[name].to_numpy()
    if (bounds[1:, 0] == bounds[:-1, 1]).all() and np.isfinite(bounds).all():
        return maps
    if np.isnan(bounds).all():
        raise InputError(source, "the grid has no cell with a value")
    # The median, since a model's cells at the poles are half as high as the rest.
    size = float(np.nanmedian(np.diff(bounds)))
    known = np.isfinite(bounds).all(axis=1)
    lower = np.where(known, bounds[:, 0], centres - size / 2)
    upper = np.where(known, bounds[:, 1], centres + size / 2)
    if not known[0] and name == "latitude" and lower[0] < -90 and lower.size > 1:
        lower[0], upper[0] = -90, lower[1]
    if not known[-1] and name == "latitude" and upper[-1] > 90 and lower.size > 1:
        lower[-1], upper[-1] = upper[-2], 90
    missing = (lower[1:] - upper[:-1]) / size
    if (missing < -1e-3).any() or (np.abs(missing - missing.round()) > 1e-3).any():
        raise InputError(source, f"the grid was changed: its cells overlap or are uneven in {name}")
    gaps = zip(upper[:-1], lower[1:], missing.round().astype(int), strict=True)
    starts = [np.linspace(a, b, count, endpoint=False) for a, b, count in gaps]
    edges = np.sort(np.concatenate([lower, upper[-1:], *starts])).round(10)
    labels = middles(edges)
    labels[np.searchsorted(edges, (lower + upper) / 2) - 1] = centres
    whole = maps.drop_vars(f"{name}_bounds").reindex({name: labels})
    bounds = np.column_stack([edges[:-1], edges[1:]])
    return whole.assign_coords({f"{name}_bounds": ((name, "edge"), bounds)})
