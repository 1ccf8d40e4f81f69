"""Area-weighted means of L2 pixels, by period, as a Dask reduction."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chocho_dask import limits
from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.grid_file import (
    KERNEL_PROFILES,
    GridHeader,
    grid_layout,
    open_grid,
    write_grid,
)
from chocho_dask.analysis.grids.map_files import check_map_target
from chocho_dask.analysis.grids.map_layout import Maps
from chocho_dask.analysis.grids.periods import check_period, schedule
from chocho_dask.analysis.grids.pieces import L2Input, Piece, Pixels, Reader, open_input
from chocho_dask.analysis.grids.sums import (
    KERNEL_INPUTS,
    Overlaps,
    PlaceSums,
    add_sums,
    column_terms,
    kernel_places,
    kernel_terms,
)
from chocho_dask.analysis.reading.selection import Paths
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.geography import Box
from chocho_dask.tasks import Reducer, reducer, task

#: What one piece's pixels add to each of their places, as [place, term].
Terms = Callable[[Overlaps, Pixels], Floats]


def column_maps(header: GridHeader, sums: PlaceSums) -> Maps:
    gas = header.gas
    maps: dict[str, Array] = {gas.column: sums.mean(), gas.precision: sums.random_error()}
    if header.has_trueness:
        maps[gas.trueness] = sums.systematic_error()
        maps[gas.total_error] = np.sqrt(maps[gas.precision] ** 2 + maps[gas.trueness] ** 2)
    for name, terms in kernel_places(header.layers).items() if header.layers else ():
        if name in KERNEL_PROFILES:
            maps[name] = np.stack([sums.mean(term).astype(np.float32) for term in terms])
        else:
            maps[name] = sums.mean(terms.start)
    return maps | {"weight": sums.weight(), "count": sums.count()}


@dataclass(frozen=True)
class GridPlan:
    """A grid that is yet to be computed."""

    header: GridHeader
    #: For each period, what computes its sums.
    steps: Sequence[Callable[[Reducer], PlaceSums]]
    inputs: Sequence[Path]
    #: How many pixels are to be read, and by how many tasks.
    pixels: int = 0
    tasks: int = 0
    to_maps: Callable[[GridHeader, PlaceSums], Maps] = column_maps

    def sums(self, scheduler: Any = None, *, progress: bool = False) -> Iterator[PlaceSums]:
        """One period at a time, so that memory does not grow with their number."""
        header, empty = self.header, True
        stage = "ratio" if header.ratio else "grid"
        with reducer(scheduler, stage, self.tasks, progress=progress) as adding:
            for step in self.steps:
                sums = step(adding)
                empty &= sums.index.size == 0
                yield sums
                del sums
        if empty:
            south, north = header.latitude_edges[[0, -1]]
            west, east = header.longitude_edges[[0, -1]]
            raise ChochoError(
                f"no pixel has a column and a qa_value of {header.min_qa:g} or more"
                f"{', with good formaldehyde of the same overpass,' if header.ratio else ''} in "
                f"{Box((south, north), (west, east))}"
            )

    def maps(self, sums: PlaceSums) -> Maps:
        return self.to_maps(self.header, sums)

    def compute(self, output: str | PathLike[str] | None, *, progress: bool = False) -> xr.Dataset:
        steps = map(self.maps, self.sums(progress=progress))
        if output is None:
            return grid_layout(self.header).in_memory(steps)
        path = Path(output).expanduser()
        check_map_target(path, self.inputs)
        write_grid(path, self.header, steps)
        return open_grid(path)


def grid(
    l2: xr.Dataset | Paths,
    resolution: float = 0.25,
    *,
    period: str = "all",
    bbox: tuple[float, float, float, float] | None = None,
    min_qa: float | None = None,
    gas: str | None = None,
    column: str | None = None,
    kernels: bool = False,
    output: str | PathLike[str] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Average L2 pixels on a grid of latitude and longitude, as `chocho grid` does.

    Parameters
    ----------
    l2
        Folders, files or patterns, or a Dataset from `open_l2` or `apply_kernels`.
    resolution
        A cell's size in degrees. It must divide 180.
    period
        "day", "month", "season", "year" or "all".
    bbox
        West, south, east and north, in degrees. By default the grid covers the globe.
    min_qa
        The lowest qa_value. By default it is what the product's makers advise: 0.5 for glyoxal.
    gas
        "glyoxal", "co", "hcho" or "no2", where the files hold several.
    column
        "standard" or "refined". By default it is the standard one, except in a result of
        `apply_kernels` for the refined one.
    kernels
        Whether each cell also gets its mean averaging kernel, a priori profile, air mass factor
        and surface pressure. `apply_kernels` takes such a grid.
    output
        A file to write, named .nc, .zarr or .tif. Only one period is then held in memory.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        The mean column in mol/m2 and its errors, on time, latitude and longitude. With `output`,
        this is that file, opened.

    Examples
    --------
    >>> monthly = chocho_dask.grid("l2/", 0.25, period="month", output="monthly.tif")
    """
    cells = Cells.covering(resolution, None if bbox is None else Box.from_edges(*bbox))
    plan = plan_grid(l2, cells, period, min_qa, gas, column, kernels, "chocho_dask.grid")
    return plan.compute(output, progress=progress)


def plan_grid(
    l2: xr.Dataset | Paths,
    cells: Cells,
    period: str,
    min_qa: float | None,
    gas: str | None,
    column: str | None,
    kernels: bool,
    command: str,
) -> GridPlan:
    check_period(period)
    if not kernels:
        source = open_input(l2, gas, column, min_qa)
        return plan_cells(source, cells, period, column_terms, command)
    if gas is not None and gas.lower() != "glyoxal":
        raise SettingsError(f"only glyoxal can be gridded with its kernels, and not {gas}")
    if cells.rows * cells.columns > limits.MAX_KERNEL_GRID_CELLS:
        raise SettingsError(
            f"a grid with kernels has at most {limits.MAX_KERNEL_GRID_CELLS} cells, and this one "
            f"{cells.rows} by {cells.columns}; choose a box or a coarser resolution"
        )
    source = open_input(l2, "glyoxal", column, min_qa, KERNEL_INPUTS)
    shapes = {source.shapes[name] for name in KERNEL_PROFILES}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
        raise ChochoError(f"{', '.join(KERNEL_PROFILES)} must each have the dimension layer")
    plan = plan_cells(source, cells, period, functools.partial(kernel_terms, cells), command)
    return replace(plan, header=replace(plan.header, layers=shape[0]))


def plan_cells(source: L2Input, cells: Cells, period: str, terms: Terms, command: str) -> GridPlan:
    planned = schedule(source.pieces, period)
    header = GridHeader(
        gas=source.gas,
        latitude_edges=cells.latitude_edges,
        longitude_edges=cells.longitude_edges,
        periods=planned.periods,
        min_qa=source.min_qa,
        has_trueness=source.has_trueness,
        spans=planned.spans,
        comment=source.comment,
        history=history_line(command),
    )
    work = functools.partial(_sum_in_cells, cells, terms)

    def total(parts: list[tuple[Piece, range]], adding: Reducer) -> PlaceSums:
        return adding.total([task("grid", work, x.reader(part)) for x, part in parts], add_sums)

    steps = [functools.partial(total, parts) for parts in planned.parts]
    return GridPlan(header, steps, source.inputs, source.pixels, planned.tasks)


def history_line(command: str) -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {command}"


def _sum_in_cells(cells: Cells, terms: Terms, read: Reader) -> PlaceSums:
    if (pixels := read()) is None:
        return PlaceSums.empty(cells.shape)
    overlaps = cells.overlaps(*pixels.corners, np.isfinite(pixels.column))
    return PlaceSums(cells.shape, overlaps.index, terms(overlaps, pixels))
