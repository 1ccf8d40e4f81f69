"""A user's profile, seen through the mean averaging kernels of a grid.

Each cell is treated as one pixel that lies at the mean place and solar time of the cell's pixels,
so the code for pixels does the work.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.geotiff import is_tiff
from chocho_dask.analysis.grids.grid_file import (
    KERNEL_PROFILES,
    KERNEL_SCALARS,
    SAMPLING,
    GridHeader,
    grid_layout,
    open_grid,
    read_header,
)
from chocho_dask.analysis.grids.map_files import is_zarr
from chocho_dask.analysis.grids.map_layout import DIMENSIONS, Layout, Map
from chocho_dask.analysis.grids.terms import KERNEL_INPUTS
from chocho_dask.analysis.grids.tidying import tidy_grid
from chocho_dask.analysis.reading.l2_file import QA
from chocho_dask.arrays import EPOCH, Array, Floats, Ints
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import LIBRARY_LOCK, is_netcdf, open_netcdf
from chocho_dask.formats.products.gases import GLYOXAL
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.tasks import task

PROFILE_COLUMN, SMOOTHED_COLUMN = "glyoxal_profile_column", "glyoxal_smoothed_column"
_KERNEL_TRUENESS = f"{GLYOXAL.column}_kernel_trueness"
_PIXEL = ("scanline", "ground_pixel")
#: In days: overpasses that lie closer to their mean solar time than this are sampled as one.
_ONE_OVERPASS = 0.01
#: In days: a model is not asked for a time that is further than this outside the measurements.
_ORBIT = 0.07
_GRIDS = ("grid", "ratio")


def as_grid(given: Any) -> xr.Dataset | None:
    """The grid that a Dataset is or that a path names, or None for pixels."""
    if isinstance(given, xr.Dataset):
        return given if given.attrs.get("product_type") in _GRIDS else None
    paths = given if isinstance(given, list | tuple) else [given]
    if not paths or not isinstance(paths[0], str | PathLike):
        return None
    path = Path(paths[0]).expanduser()
    if is_netcdf(path):
        with open_netcdf(path) as dataset:
            if str(getattr(dataset, "product_type", "")) not in _GRIDS:
                return None
    elif not (is_zarr(path) or is_tiff(path)):
        return None
    if len(paths) > 1:
        raise InputError(path, "give one grid at a time; `chocho merge` joins several")
    grid = open_grid(path)
    grid.encoding["source"] = str(path)
    return grid


def smooth_grid(
    grid: xr.Dataset,
    profile: Any,
    pressure: Any,
    column: str | None,
    on_pixels: Callable[..., xr.Dataset],
) -> xr.Dataset:
    """Lazy, with a task for each period. `on_pixels` applies the kernels of a Dataset of pixels."""
    source = grid.encoding.get("source")
    with LIBRARY_LOCK:
        grid = tidy_grid(grid, source or "the grid")
        header = read_header(grid, source or "the grid")
    gas = header.gas
    if not header.layers:
        raise InputError(source or "the grid", "it has no kernels; make it with `--kernels`")
    if column == "refined" and gas.variant != column:
        raise InputError(source or "the grid", "it holds the standard column, and not the refined")
    needed = grid[[gas.column, gas.precision, "weight", *KERNEL_INPUTS, *SAMPLING]]
    periods = [
        _Period(
            needed.isel(time=step),
            header,
            step,
            _at(profile, grid, step),
            _at(pressure, grid, step),
        )
        for step in range(len(header.periods))
    ]
    periods[0].smooth(on_pixels, most=1)  # One cell shows at once if the profile is faulty.
    described = {
        PROFILE_COLUMN: "column of the profile",
        SMOOTHED_COLUMN: "column of the profile through the mean averaging kernel",
        gas.column: "vertical column of glyoxal with the profile as a priori",
        gas.precision: "random error of that column",
        gas.trueness: "systematic error of that column, without smoothing error",
        gas.total_error: "total error of that column",
        FACTOR: "air mass factor with the profile as a priori",
        "weight": "sum of the fractions of the cell that pixels cover",
    }
    maps = {
        name: Map("<f8", {"long_name": text, "units": grid.get(name, grid[gas.column]).units})
        for name, text in described.items()
    }
    shape = len(maps), grid.sizes["latitude"], grid.sizes["longitude"]
    tasks = [task("kernels", functools.partial(x.smooth, on_pixels)) for x in periods]
    arrays = da.stack([da.from_delayed(one, shape, float) for one in tasks], axis=1)
    result = Layout(grid_layout(header).frame.drop_vars("layer"), maps).with_arrays(
        dict(zip(maps, arrays, strict=True))
    )
    note = "Columns and air mass factors are recomputed with a user's profile."
    result.attrs |= {"product_type": "kernels", "comment": f"{header.comment}\n{note}".strip()}
    result.encoding["sources"] = [source] if source else []
    return result


def _at(given: Any, grid: xr.Dataset, step: int) -> Any:
    """One period of a DataArray that lies on the grid. Anything else stays as it is."""
    if not isinstance(given, xr.DataArray):
        return given
    for name in (name for name in DIMENSIONS if name in given.dims):
        if given.sizes[name] != grid.sizes[name] or (
            name in given.coords and not np.array_equal(given[name], grid[name])
        ):
            raise ChochoError(
                f"the profile's {name} is not the grid's; give a model field as a file, which is "
                "interpolated"
            )
    return given.isel(time=step, missing_dims="ignore")


@dataclass(frozen=True)
class _Period:
    maps: xr.Dataset
    header: GridHeader
    step: int
    profile: Any
    pressure: Any

    def smooth(self, on_pixels: Callable[..., xr.Dataset], most: int | None = None) -> Floats:
        """The results as [variable, latitude, longitude]. `most` limits the cells that are done."""
        gas = self.header.gas
        with LIBRARY_LOCK:
            filled = np.isfinite(self.maps[gas.column].to_numpy())
        result = np.full((8, *filled.shape), np.nan)
        rows, columns = (at[:most] for at in np.nonzero(filled))
        if not rows.size:
            return result
        cells = {str(k): _pick(x, rows, columns).to_numpy() for k, x in self.maps.items()}
        cells["latitude"] = self.maps["latitude"].values[rows] + cells["latitude_offset"]
        east = self.maps["longitude"].values[columns] + cells["longitude_offset"]
        cells["longitude"] = (east + 180) % 360 - 180
        profile, pressure = (_pick(x, rows, columns) for x in (self.profile, self.pressure))
        sums = np.zeros((3, rows.size))
        for days, weights in self._times(cells):
            at = np.flatnonzero(weights)
            pixels = _as_pixels({k: v[at] for k, v in cells.items()}, days[at])
            seen = on_pixels(pixels, _spread(profile), pressure=_spread(pressure))
            both = (
                seen[[PROFILE_COLUMN, SMOOTHED_COLUMN]]
                .compute(scheduler="synchronous")
                .to_dataarray()
            )
            sums[:, at] += weights[at] * np.vstack([both.values[..., 0], np.ones(at.size)])
        total, smoothed = sums[:2] / sums[2]
        change = np.where((total > 0) & (smoothed > 0), smoothed, np.nan) / total
        new = [cells[name] / change for name in (gas.column, gas.precision, _KERNEL_TRUENESS)]
        more = np.hypot(*new[1:]), cells[FACTOR] * change, cells["weight"]
        result[:, rows, columns] = total, smoothed, *new, *more
        return result

    def _times(self, cells: dict[str, Array]) -> Iterator[tuple[Floats, Floats]]:
        """[cell] each time at which to sample the profile, in days, and its weight.

        Toward the poles a day has several overpasses. Two solar times then stand for them, which
        have the same mean sine and cosine.
        """
        if isinstance(self.profile, xr.DataArray):
            yield cells["observation_day"], np.ones(cells["weight"].size)
            return
        solar = cells["solar_time_cosine"] + 1j * cells["solar_time_sine"]
        overpass = (np.angle(solar) / (2 * np.pi) - cells["longitude"] / 360) % 1
        spread = np.arccos(np.abs(solar).clip(max=1)) / (2 * np.pi)
        several = spread > _ONE_OVERPASS
        mean = (cells["observation_day"] - overpass).round(2)
        first, after = self.header.periods[self.step]
        spans = np.array([x[1:] for x in self.header.spans if first <= x.start < after], "M8[ms]")
        ends = (spans - EPOCH) / np.timedelta64(1, "D")
        days = np.unique(np.concatenate([np.arange(a, b + 1) for a, b in ends.astype(int)]))
        # An overpass near midnight in UTC may belong to the day before or after.
        days = np.r_[days[0] - 1, days, days[-1] + 1]
        earliest, latest = ends.min() - _ORBIT, ends.max() + _ORBIT
        limits = earliest - overpass - spread, latest - overpass + spread
        for day, weights in _day_weights(days, limits[0], limits[1], mean):
            for side in (-1, 1):
                own = weights * several if side > 0 else weights
                if own.any():
                    times = day + overpass + side * several * spread
                    yield times.clip(earliest, latest), own


def _day_weights(
    days: Floats, earliest: Floats, latest: Floats, mean: Floats
) -> Iterator[tuple[float, Floats]]:
    """Each day and its weight [cell]: those between a cell's limits average to its `mean`.

    The days up to the mean weigh alike, and so do those after it. A cell that was seen only on
    the first day thus meets only that day of a model, and a steady trend is followed exactly.
    """
    first = np.searchsorted(days, earliest).clip(max=days.size - 1)
    end = np.maximum(np.searchsorted(days, latest, side="right"), first + 1)
    middle = np.maximum(np.minimum(np.searchsorted(days, mean, side="right"), end - 1), first + 1)
    sums, later = np.r_[0, days.cumsum()], np.maximum(end - middle, 1)
    before = (sums[middle] - sums[first]) / (middle - first)
    after = np.where(end > middle, (sums[end] - sums[middle]) / later, np.inf)
    share = ((mean - before) / (after - before)).clip(0, 1)
    for at, day in enumerate(days):
        weights = np.where(at < middle, (1 - share) / (middle - first), share / later)
        yield day, weights * ((first <= at) & (at < end))


def _pick(given: Any, rows: Ints, columns: Ints) -> Any:
    """The cells of a DataArray on the grid, along `scanline`. Only their rows are read."""
    if not isinstance(given, xr.DataArray) or not set(given.dims) & set(DIMENSIONS):
        return given
    with LIBRARY_LOCK:
        part = given.isel(latitude=slice(rows[0], rows[-1] + 1), missing_dims="ignore")
        part = part.compute(scheduler="synchronous")
    at = {"latitude": rows - rows[0], "longitude": columns}
    cells = part.isel({k: xr.Variable("scanline", v) for k, v in at.items() if k in part.dims})
    return cells.drop_vars(DIMENSIONS, errors="ignore").transpose("scanline", ...)


def _spread(given: Any) -> Any:
    """Give a profile for each cell the dimension ground_pixel, which `_as_pixels` adds too."""
    by_cell = isinstance(given, xr.DataArray) and "scanline" in given.dims
    return given.expand_dims("ground_pixel", 1) if by_cell else given


def _as_pixels(cells: dict[str, Array], days: Floats) -> xr.Dataset:
    """The cells as an L2 Dataset that is one pixel wide. Its column is a placeholder."""
    times = (EPOCH + np.round(8.64e7 * days).astype("m8[ms]")).astype("M8[ns]")
    placeholder = np.full(days.size, 1e-5, np.float32)
    plain = dict.fromkeys((GLYOXAL.column, GLYOXAL.precision, QA), placeholder)
    plain |= {name: cells[name] for name in (*KERNEL_SCALARS, "latitude", "longitude")}
    variables: dict[str, Any] = {
        name: (_PIXEL, values[:, np.newaxis], {"units": "mol m-2"} if "column" in name else {})
        for name, values in plain.items()
    }
    variables |= {
        x: ((*_PIXEL, "layer"), cells[x][:, np.newaxis]) for x in KERNEL_PROFILES if x in cells
    }
    return xr.Dataset(variables, {"time": ("scanline", times)}).set_coords(list(DIMENSIONS[1:]))
