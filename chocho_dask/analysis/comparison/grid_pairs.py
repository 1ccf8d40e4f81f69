"""Pairing the cells and periods of two grids."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from chocho_dask.analysis.comparison.agreement import Agreement
from chocho_dask.analysis.comparison.pairing import (
    PLOTTED_PAIRS,
    Comparison,
    require_same_gas,
    sample_pairs,
    simulated_notes,
)
from chocho_dask.analysis.grids.grid_file import GridHeader, map_attributes, read_header
from chocho_dask.analysis.grids.tidying import tidy_grid
from chocho_dask.arrays import Floats, Ints
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import LIBRARY_LOCK


def pair_grids(first: xr.Dataset, second: xr.Dataset, names: Sequence[str]) -> Comparison:
    """The cells and periods that both have. Two single periods are paired whatever their dates."""
    first, second = tidy_grid(first, names[0]), tidy_grid(second, names[1])
    headers = [read_header(grid, name) for grid, name in zip((first, second), names, strict=True)]
    require_same_gas(headers[0].gas, headers[1].gas, names[1])
    sizes = [
        [float(np.diff(x).max()) for x in (h.latitude_edges, h.longitude_edges)] for h in headers
    ]
    if not np.allclose(sizes[0], sizes[1]):
        theirs, own = ("x".join(dict.fromkeys(f"{x:g}" for x in size)) for size in sizes)
        raise InputError(names[1], f"its cells span {own}°, the reference's {theirs}°")
    north, east = (_shared(first[x].values, second[x].values) for x in ("latitude", "longitude"))
    if not (north.size and east.size):
        raise ChochoError(f"{names[0]} and {names[1]} share no cell")
    steps, notes = _periods(headers, names)
    notes.append(f"{north.shape[1]} by {east.shape[1]} cells are shared. Each counts alike.")
    notes += simulated_notes(headers[0].comment, headers[1].comment)
    if headers[0].min_qa != headers[1].min_qa:
        notes.append(f"The qa limits differ: {headers[0].min_qa:g} and {headers[1].min_qa:g}.")
    described = map_attributes(headers[0])
    units = {
        name: x["units"] for name, x in described.items() if name in map_attributes(headers[1])
    }
    corner = float(headers[0].latitude_edges[0]), float(headers[0].longitude_edges[0])
    comparison = Comparison(headers[0].gas, units, notes, (sizes[0][0], *corner))
    place = np.meshgrid(
        first["latitude"].values[north[0]], first["longitude"].values[east[0]], indexing="ij"
    )

    def read(name: str, step: tuple[int, int]) -> Floats:
        with LIBRARY_LOCK:
            maps = [grid[name][at].values for grid, at in zip((first, second), step, strict=True)]
        return np.stack([x[np.ix_(*at)] for x, *at in zip(maps, north, east, strict=True)])

    for step in steps:
        columns = read(comparison.gas.column, step)
        for name in units:
            comparison.add(
                {name: Agreement.of(*np.where(np.isnan(columns), np.nan, read(name, step)))}
            )
        if (both := np.isfinite(columns).all(axis=0)).any():
            pairs = np.stack([place[0][both], place[1][both], *columns[:, both]])
            comparison.samples.append(sample_pairs(pairs, 10 * PLOTTED_PAIRS // len(steps)))
            area = np.cos(np.radians(pairs[0]))
            comparison.means[headers[0].periods[step[0], 0]] = pairs[2:] @ area / area.sum()
    return comparison


def _shared(first: Floats, second: Floats) -> Ints:
    """[2, centre] where both grids have the same centre, also if one counts past 180 degrees."""
    first, second = (np.round(x % 360, 6) for x in (first, second))
    return np.stack(np.intersect1d(first, second, return_indices=True)[1:])


def _periods(
    headers: Sequence[GridHeader], names: Sequence[str]
) -> tuple[list[tuple[int, int]], list[str]]:
    first, second = ([f"{a} to {b - 1}" for a, b in header.periods] for header in headers)
    if len(first) == len(second) == 1:
        return [(0, 0)], [f"The periods are {first[0]} and {second[0]}."]
    steps = [(index, second.index(x)) for index, x in enumerate(first) if x in second]
    if not steps:
        raise ChochoError(
            f"the grids share no period: {names[0]} starts with {first[0]}, and {names[1]} with "
            f"{second[0]}"
        )
    return steps, [f"{len(steps)} period(s) are shared, of {len(first)} and {len(second)}."]
