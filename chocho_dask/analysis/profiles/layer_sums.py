"""Which pixels a profile covers, its column in each, and its sum through the averaging kernel.

A profile is moved to a pixel's layers in pressure over surface pressure. It thus follows the
terrain, and keeps its column.
"""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from chocho_dask.amf.apriori import AIR_COLUMN_PER_PASCAL, EDGES, THICKNESS
from chocho_dask.analysis.grids.grid_file import read_header
from chocho_dask.analysis.grids.tidying import tidy_grid
from chocho_dask.analysis.reading.selection import filled
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask
from chocho_dask.compiled.jit import kernel
from chocho_dask.errors import ChochoError
from chocho_dask.formats.ancillary.chemistry.model_field import ChemistryModel, ChemistrySample
from chocho_dask.formats.files import LIBRARY_LOCK
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray

_MOLES_PER_PASCAL = AIR_COLUMN_PER_PASCAL / MOLECULES_PER_MOLE


def layer_edges(pressure: Floats, surface_pressure: Floats) -> Floats:
    """The pressures between layers that run upward: the surface, the midpoints, and 0."""
    surface = np.broadcast_to(surface_pressure[..., np.newaxis], (*pressure.shape[:-1], 1))
    middle = np.minimum((pressure[..., 1:] + pressure[..., :-1]) / 2, surface)
    return np.concatenate([surface, middle, np.zeros_like(surface)], axis=-1)


def on_own_layers(
    is_ratio: bool, averaging_kernel: Floats, pressure: Floats, surface: Floats, values: Floats
) -> tuple[Floats, Floats]:
    if is_ratio:
        upward = _upward(pressure, pressure)
        thickness = _upward(-np.diff(layer_edges(upward, surface)), pressure)
        values = values * thickness * _MOLES_PER_PASCAL
    total = np.broadcast_to(values.sum(axis=-1), surface.shape)
    return total.astype(np.float32), (averaging_kernel * values).sum(axis=-1).astype(np.float32)


def on_levels(
    is_ratio: bool,
    averaging_kernel: Floats,
    pressure: Floats,
    surface: Floats,
    values: Floats,
    edges: Floats,
) -> tuple[Floats, Floats]:
    values, edges = _upward(values, edges), _upward(edges, edges)
    if (edges[..., 0] < 3e4).any() or (edges[..., 0] > 1.2e5).any() or (edges < 0).any():
        raise ChochoError("the profile's pressures must be in Pa, and start at the surface")
    if (np.diff(edges) >= 0).any():
        raise ChochoError("the profile's pressures must fall, or rise, from each level to the next")
    if edges.shape[-1] == values.shape[-1]:
        middle = (edges[..., 1:] + edges[..., :-1]) / 2
        edges = np.concatenate([edges[..., :1], middle, edges[..., -1:]], axis=-1)
    partial = values * -np.diff(edges) * _MOLES_PER_PASCAL if is_ratio else values
    return _smooth(averaging_kernel, pressure, surface, partial, edges / edges[..., :1])


def on_model(
    sample_at: Callable[..., ChemistrySample],
    averaging_kernel: Floats,
    pressure: Floats,
    surface: Floats,
    *place: Array,
) -> tuple[Floats, Floats]:
    sample = sample_at(*(np.broadcast_to(x, surface.shape).ravel() for x in place))
    air = sample.surface_pressure[:, np.newaxis] * (THICKNESS * _MOLES_PER_PASCAL).astype("f4")
    partial = (sample.profile * air).reshape(*surface.shape, -1)
    return _smooth(averaging_kernel, pressure, surface, partial, EDGES)


def _upward(values: Floats, pressure: Floats) -> Floats:
    downward = pressure[..., :1] < pressure[..., -1:]
    return np.where(downward, values[..., ::-1], values) if downward.any() else values


def _smooth(
    averaging_kernel: Floats, pressure: Floats, surface: Floats, partial: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    """The sum of partial columns between the edges `sigma`, and their smoothed sum."""
    with np.errstate(invalid="ignore", divide="ignore"):
        own = layer_edges(_upward(pressure, pressure), surface) / surface[..., np.newaxis]
    arrays = []
    for array in (_upward(averaging_kernel, pressure), own, partial, sigma):
        shared = array.size == array.shape[-1]
        whole = array if shared else np.broadcast_to(array, (*surface.shape, array.shape[-1]))
        arrays.append(np.array(whole, np.float32, order="C").reshape(-1, array.shape[-1]))
    smoothed = np.empty(surface.size, np.float32)
    _weigh(arrays[0], arrays[1], arrays[2], arrays[3], smoothed)
    total = np.broadcast_to(partial.sum(axis=-1), surface.shape)
    return total.astype(np.float32), smoothed.reshape(surface.shape)


@kernel
def _weigh(
    averaging_kernel: Floats, edges: Floats, partial: Floats, sigma: Floats, out: Floats
) -> None:
    """Sum each pixel's partial columns, weighted by the averaging kernel at their heights.

    `partial` and `sigma` have a row for each pixel, or one row that serves all pixels.
    """
    for pixel in range(out.size):
        amounts, levels = partial[pixel % len(partial)], sigma[pixel % len(sigma)]
        total, layer = 0.0, 0
        for level in range(amounts.size):
            bottom, top = np.float64(levels[level]), np.float64(levels[level + 1])
            density = amounts[level] / (bottom - top)
            while edges[pixel, layer + 1] > top and layer < averaging_kernel.shape[1] - 1:
                total += (
                    averaging_kernel[pixel, layer] * density * (bottom - edges[pixel, layer + 1])
                )
                bottom = np.float64(edges[pixel, layer + 1])
                layer += 1
            total += averaging_kernel[pixel, layer] * density * (bottom - top)
        out[pixel] = total if np.isfinite(edges[pixel, 1]) else np.nan


#: A cell's times are rebuilt from its mean solar time, and may miss its period by up to this.
_SLACK = np.timedelta64(2, "h")


def times_of_pixels(model: ChemistryModel, l2: xr.Dataset) -> Array:
    """Each scanline's time, with NaT where the model does not cover it.

    The pixels' places are read now, so that a model that misses them all is refused now.
    """
    times = filled(l2["time"].to_numpy().ravel()).reshape(l2["time"].shape)
    if not (in_time := model.covers_times(times)).any():
        raise model.not_covered(times.flat[0])
    model.check_covers(times[in_time])
    latitude, longitude = l2["latitude"].variable, l2["longitude"].variable
    inside = xr.apply_ufunc(
        functools.partial(in_turn_with_xarray(_covers), model, times[in_time][0]),
        *(latitude, longitude),
        dask="parallelized",
        output_dtypes=[bool],
    )
    known = xr.DataArray((abs(latitude) <= 90) & (abs(longitude) <= 360))
    placed, when = xr.broadcast(known, xr.DataArray(in_time, dims=l2["time"].dims))
    counts = xr.Dataset({"covered": placed & inside & when, "placed": placed}).sum().compute()
    model.tell_coverage(int(counts["covered"]), int(counts["placed"]), "pixels", "are NaN")
    return np.where(in_time, times, np.datetime64("NaT", "ms"))


def times_of_cells(model: ChemistryModel, cells: xr.Dataset) -> Array:
    """Each cell's time, moved by the slack if that brings it within the model's times.

    A time that is still outside is left as it is, and sampling the model then refuses it.
    """
    times = cells["time"].to_numpy().astype("datetime64[ms]")
    choices = [times, times + _SLACK, times - _SLACK]
    return np.asarray(np.select([model.covers_times(x) for x in choices], choices, times))


def check_cells(model: ChemistryModel, grid: xr.Dataset) -> None:
    """Refuse a model that lacks some of a grid's times or all of its cells, and count the rest."""
    with LIBRARY_LOCK:
        grid = tidy_grid(grid, "the grid")
        header = read_header(grid, "the grid")
        seen = np.zeros((grid.sizes["latitude"], grid.sizes["longitude"]), bool)
        for step in range(len(header.periods)):
            seen |= np.isfinite(grid[header.gas.column][step].compute(scheduler="synchronous").data)
    times = np.array([span[1:] for span in header.spans], "datetime64[ms]").ravel()
    model.check_covers(times)
    rows, columns = np.nonzero(seen)
    east = (grid["longitude"].values[columns] + 180) % 360 - 180
    inside = model.covers_places(grid["latitude"].values[rows], east, times[0])
    model.tell_coverage(int(inside.sum()), inside.size, "cells", "are NaN")


def _covers(model: ChemistryModel, time: np.datetime64, *place: Floats) -> Mask:
    latitude, longitude = np.broadcast_arrays(*place)
    return model.covers_places(latitude.ravel(), longitude.ravel(), time).reshape(latitude.shape)
