"""Merging grids into the one that all their pixels together would have given."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.grid_file import GridHeader, open_grid, read_header, with_time
from chocho_dask.analysis.grids.gridding import GridPlan, history_line
from chocho_dask.analysis.grids.periods import check_period, periods_of
from chocho_dask.analysis.grids.sums import PlaceSums, add_sums, kernel_places
from chocho_dask.analysis.ratio.means import as_ratio
from chocho_dask.analysis.reading.selection import SAME_SCANLINE
from chocho_dask.arrays import Floats
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import LIBRARY_LOCK
from chocho_dask.formats.products.gases import HCHO, Gas
from chocho_dask.tasks import Reducer

Grid = xr.Dataset | str | PathLike[str]


class _Input(NamedTuple):
    name: str
    given: xr.Dataset | Path
    header: GridHeader


def merge_grids(
    grids: Grid | Iterable[Grid], *, period: str = "all", output: str | PathLike[str] | None = None
) -> xr.Dataset:
    """Merge grids as if their pixels had been gridded together, as `chocho merge` does.

    Parameters
    ----------
    grids
        Files or Datasets from `grid`, or else from `ratio`. They must agree in gas, column, cells
        and limits, have kernels all or none, and share no scanline.
    period
        "day", "month", "season", "year" or "all".
    output
        A file to write, as for `grid`.

    Returns
    -------
    xarray.Dataset
        The merged grid. With `output`, this is that file, opened.

    Examples
    --------
    >>> monthly = chocho_dask.merge_grids(sorted(Path("daily").glob("*.nc")), period="month")
    """
    return plan_merge(grids, period, "chocho_dask.merge_grids").compute(output)


def plan_merge(grids: Grid | Iterable[Grid], period: str, command: str) -> GridPlan:
    check_period(period)
    given = [grids] if isinstance(grids, xr.Dataset | str | PathLike) else grids
    inputs = [_input(grid, number) for number, grid in enumerate(given, 1)]
    if not inputs:
        raise ChochoError("no grids were given")
    for one in inputs[1:]:
        _check_alike(one, inputs[0])
    _check_disjoint(inputs)
    periods = periods_of(np.concatenate([one.header.periods for one in inputs]), period)
    parts: list[list[tuple[_Input, int]]] = [[] for _ in periods]
    for one in inputs:
        for step, (start, end) in enumerate(one.header.periods):
            target = int(np.searchsorted(periods[:, 0], start, side="right")) - 1
            if end > periods[target, 1]:
                cause = f"its mean from {start} to {end - 1} cannot be split by {period}"
                raise InputError(one.name, cause)
            parts[target].append((one, step))
    headers = [one.header for one in inputs]
    comments = dict.fromkeys(line for header in headers for line in header.comment.splitlines())
    header = replace(
        headers[0],
        periods=periods,
        has_trueness=any(header.has_trueness for header in headers),
        spans=tuple(span for header in headers for span in header.spans),
        comment="\n".join(comments),
        history=history_line(command),
    )
    paths = [one.given for one in inputs if isinstance(one.given, Path)]
    plan = GridPlan(header, [functools.partial(_total, part) for part in parts], paths)
    return as_ratio(plan, header.ratio) if header.ratio else plan


def _input(grid: Grid, number: int) -> _Input:
    if isinstance(grid, xr.Dataset):
        name = f"grid {number}"
        grid = with_time(grid)
        return _Input(name, grid, read_header(grid, name, or_ratio=True))
    path = Path(grid).expanduser()
    with LIBRARY_LOCK, open_grid(path) as opened:
        return _Input(str(path), path, read_header(opened, str(path), or_ratio=True))


def _check_alike(one: _Input, first: _Input) -> None:
    if one.header.ratio != first.header.ratio:
        own, other = (
            "a ratio with hcho_min_qa {:g} and significance {:g}".format(*x.header.ratio)
            if x.header.ratio
            else "a grid of columns"
            for x in (one, first)
        )
        raise InputError(one.name, f"it is {own}, and {first.name} is {other}")
    if one.header.gas.name == first.header.gas.name and one.header.gas != first.header.gas:
        own, other = (x.header.gas.variant for x in (one, first))
        raise InputError(one.name, f"it holds the {own} column, and {first.name} the {other} one")
    if one.header.layers != first.header.layers:
        own, other = (
            f"kernels on {x.header.layers} layers" if x.header.layers else "no kernels"
            for x in (one, first)
        )
        raise InputError(one.name, f"it has {own}, and {first.name} has {other}")
    for field, what in (
        ("gas", "gas"),
        ("latitude_edges", "latitudes"),
        ("longitude_edges", "longitudes"),
        ("min_qa", "lowest qa_value"),
    ):
        if not np.array_equal(getattr(one.header, field), getattr(first.header, field)):
            raise InputError(one.name, f"it differs from {first.name} in its {what}")


def _check_disjoint(inputs: list[_Input]) -> None:
    spans = [(span, at) for at, one in enumerate(inputs) for span in one.header.spans]
    ends = np.full(len(inputs), np.datetime64("NaT", "ms"))
    for span, at in sorted(spans, key=lambda pair: pair[0].start):
        for other in np.flatnonzero(ends + SAME_SCANLINE >= span.start):
            if other != at:
                raise InputError(
                    inputs[at].name,
                    f"it and {inputs[other].name} both hold the scanlines at {span.start}, from "
                    f"{span.source}, which would count twice; grid their L2 files together",
                )
        ends[at] = np.fmax(ends[at], span.end)


def _total(parts: list[tuple[_Input, int]], _reducer: Reducer) -> PlaceSums:
    """Reading the maps is all the work, so they are added here, one at a time."""
    return functools.reduce(lambda a, b: add_sums([a, b]), (_read(*part) for part in parts))


def _read(one: _Input, step: int) -> PlaceSums:
    if isinstance(one.given, xr.Dataset):
        return _sums(one.given.isel(time=step), one.header)
    try:
        with LIBRARY_LOCK, open_grid(one.given) as opened:
            return _sums(opened.isel(time=step), one.header)
    except (OSError, RuntimeError) as error:
        raise InputError(one.name, f"the grid is damaged ({error})") from error


def _sums(maps: xr.Dataset, header: GridHeader) -> PlaceSums:
    """The sums from which one period's means were made. A cell without a mean is left out."""
    mean = maps[header.gas.column].to_numpy()
    index = np.flatnonzero(np.isfinite(mean))

    def cells(name: str) -> Floats:
        return maps[name].to_numpy().ravel()[index] if name in maps else np.full(index.size, np.nan)

    def of_gas(gas: Gas) -> list[Floats]:
        value, random, systematic = map(cells, (gas.column, gas.precision, gas.trueness))
        return [weight * value, (weight * random) ** 2, weight * systematic]

    weight = cells("weight")
    terms = [weight, *of_gas(header.gas), cells("count"), *(of_gas(HCHO) if header.ratio else ())]
    further = kernel_places(header.layers) if header.layers else {}
    sums = np.empty((index.size, max((x.stop for x in further.values()), default=len(terms))))
    sums[:, : len(terms)] = np.column_stack(terms)
    for name, at in further.items():
        means = maps[name].to_numpy().reshape(len(at), -1)[:, index]
        sums[:, at.start : at.stop] = (weight * means).T
    return PlaceSums(mean.shape, index.astype(np.int32), sums)
