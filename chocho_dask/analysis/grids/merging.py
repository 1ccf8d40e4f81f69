"""Merging grids into the one that all their pixels together would have given."""

import functools
import logging
from collections.abc import Hashable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.error_parts import PARTS, part_terms
from chocho_dask.analysis.grids.grid_file import GridHeader, open_grid, read_header
from chocho_dask.analysis.grids.grid_map import MapPicture
from chocho_dask.analysis.grids.gridding import BandSum, GridPlan, history_line
from chocho_dask.analysis.grids.periods import PERIODS, check_period, overpass_numbers, periods_of
from chocho_dask.analysis.grids.sums import Group, PlaceSums, add_sums, groups_of
from chocho_dask.analysis.grids.terms import further_terms
from chocho_dask.analysis.grids.tidying import tidy_grid
from chocho_dask.analysis.ratio.means import as_ratio
from chocho_dask.analysis.reading.dataset import distinct_lines
from chocho_dask.analysis.reading.fields import MOLES
from chocho_dask.analysis.reading.selection import SAME_SCANLINE
from chocho_dask.analysis.reading.stale_units import check_magnitude
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import ChochoError, InputError, SettingsError
from chocho_dask.formats.files import LIBRARY_LOCK, StrPath
from chocho_dask.formats.products.gases import Gas
from chocho_dask.tasks import Reducer

log = logging.getLogger(__name__)

#: An overpass takes less time than this.
_OVERPASS = np.timedelta64(70, "m")

Grid = xr.Dataset | str | PathLike[str]


class _Input(NamedTuple):
    name: str
    given: xr.Dataset | Path
    header: GridHeader


def merge_grids(
    grids: Grid | Iterable[Grid],
    *,
    period: str = "all",
    output: StrPath | None = None,
    picture: StrPath | None = None,
    colour_limits: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Merge grids as if their pixels had been gridded together, as `chocho merge` does.

    Parameters
    ----------
    grids
        Files or Datasets from `grid`, or else from `ratio`. They must agree in gas, column, cells
        and limits, have kernels all or none, and share no scanline.
    period
        "day", "week", "month", "season", "year" or "all".
    output, picture, colour_limits
        A file to write and a map to draw, as for `grid`.

    Returns
    -------
    xarray.Dataset
        The merged grid. With `output`, this is that file, opened.

    Examples
    --------
    >>> monthly = chocho_dask.merge_grids(sorted(Path("daily").glob("*.nc")), period="month")
    """
    drawn = MapPicture.asked(picture, colour_limits)
    return plan_merge(grids, period, "chocho_dask.merge_grids").compute(output, drawn)


def plan_merge(grids: Grid | Iterable[Grid], period: str, command: str) -> GridPlan:
    if period == "orbit":
        raise SettingsError("superobservations come only from L2 files; grid those with `orbit`")
    check_period(period, PERIODS[1:])
    given = [grids] if isinstance(grids, xr.Dataset | str | PathLike) else grids
    inputs = [_input(grid, number) for number, grid in enumerate(given, 1)]
    if not inputs:
        raise ChochoError("no grids were given")
    for one in inputs[1:]:
        _check_alike(one, inputs[0])
    _check_disjoint(inputs)
    periods = periods_of(np.concatenate([_days(one.header) for one in inputs]), period)
    parts: list[list[tuple[_Input, int]]] = [[] for _ in periods]
    for one in inputs:
        for step, (start, end) in enumerate(_days(one.header)):
            target = int(np.searchsorted(periods[:, 0], start, side="right")) - 1
            if end > periods[target, 1]:
                cause = f"its mean from {start} to {end - 1} cannot be split by {period}"
                raise InputError(one.name, cause)
            parts[target].append((one, step))
    headers = [one.header for one in inputs]
    header = replace(
        headers[0],
        periods=periods,
        has_trueness=any(header.has_trueness for header in headers),
        has_parts=_have_parts(inputs),
        has_apriori=all(header.has_apriori for header in headers),
        has_land=all(header.has_land for header in headers),
        spans=tuple(span for header in headers for span in header.spans),
        comment=distinct_lines(header.comment for header in headers),
        history=history_line(command),
    )
    paths = [one.given for one in inputs if isinstance(one.given, Path)]
    plan = GridPlan(header, functools.partial(_band_sums, header, parts), paths)
    return as_ratio(plan, header.ratio) if header.ratio else plan


def _input(grid: Grid, number: int) -> _Input:
    if isinstance(grid, xr.Dataset):
        name = f"grid {number}"
        grid = tidy_grid(grid, name)
        return _Input(name, grid, read_header(grid, name, or_ratio=True))
    path = Path(grid).expanduser()
    with LIBRARY_LOCK, open_grid(path) as opened:
        header = read_header(tidy_grid(opened, str(path)), str(path), or_ratio=True)
    return _Input(str(path), path, header)


def _days(header: GridHeader) -> Array:
    """[period, 2] the first day of each period, and the day after its last."""
    first, after = header.periods.T
    return np.column_stack([first.astype("M8[D]"), (after - 1).astype("M8[D]") + 1])


def _have_parts(inputs: list[_Input]) -> bool:
    lacking = [one.name for one in inputs if not one.header.has_parts]
    if 0 < len(lacking) < len(inputs):
        text = "%s has no parts of the error, so they are NaN in its cells; grid its L2 files again"
        log.warning(text, lacking[0] if len(lacking) == 1 else f"{lacking[0]}, like others,")
    return len(lacking) < len(inputs)


def _check_alike(one: _Input, first: _Input) -> None:
    if one.header.ratio != first.header.ratio:
        own, other = (
            "a ratio with {}_min_qa {:g} and significance {:g}".format(
                x.header.ratio.gas.name, *x.header.ratio[1:]
            )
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
    if list(one.header.also) != list(first.header.also):
        own, other = (", ".join(x.header.also) or "no other variable" for x in (one, first))
        raise InputError(one.name, f"it also holds {own}, and {first.name} {other}")
    for field, what in (
        ("gas", "gas"),
        ("latitude_edges", "latitudes"),
        ("longitude_edges", "longitudes"),
        ("min_qa", "lowest qa_value"),
        ("rotated_about", "rotation about a source"),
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


def _band_sums(
    header: GridHeader, by_step: list[list[tuple[_Input, int]]], bands: list[range], _: object
) -> list[BandSum]:
    groups = [groups_of(_shared_keys(parts)) for parts in by_step]
    return [
        BandSum(step, rows, functools.partial(_total, header, rows, parts, groups[step]))
        for rows in bands
        for step, parts in enumerate(by_step)
    ]


def _shared_keys(parts: list[tuple[_Input, int]]) -> list[tuple[Hashable, Hashable]]:
    """Each map's overpass and day. Maps of the same one share errors, as their pixels do.

    A map of several overpasses or days holds only the sum of their squares, and so stands alone.
    """
    ends = []
    for one, step in parts:
        first, after = one.header.periods[step]
        spans = [span for span in one.header.spans if first <= span.start < after]
        ends.append((min(span.start for span in spans), max(span.end for span in spans), -1))
    short = [at for at, (start, end, _) in enumerate(ends) if end - start < _OVERPASS]
    overpasses = dict(zip(short, overpass_numbers([ends[at] for at in short]), strict=True))
    keys: list[tuple[Hashable, Hashable]] = []
    for at, (start, end, _) in enumerate(ends):
        day, alone = start.astype("M8[D]"), f"map {at}"
        one_day = at in overpasses or day == end.astype("M8[D]")
        keys.append(((overpasses.get(at, alone), str(day)), str(day) if one_day else alone))
    return keys


def _total(
    header: GridHeader,
    rows: range,
    parts: list[tuple[_Input, int]],
    groups: list[tuple[Group, Group]],
    _reducer: Reducer,
) -> PlaceSums:
    """Reading the maps is all the work, so they are added here, one at a time."""
    pairs = zip(parts, groups, strict=True)
    sums = (_read(header, rows, *part).as_member(own) for part, own in pairs)
    return functools.reduce(lambda a, b: add_sums([a, b]), sums)


def _read(header: GridHeader, rows: range, one: _Input, step: int) -> PlaceSums:
    at = {"time": step, "latitude": slice(rows.start, rows.stop)}
    if isinstance(one.given, xr.Dataset):
        return _sums(one.given.isel(at), header, one.name)
    try:
        with LIBRARY_LOCK, open_grid(one.given) as opened:
            return _sums(tidy_grid(opened, one.name).isel(at), header, one.name)
    except (OSError, RuntimeError) as error:
        raise InputError(one.name, f"the grid is damaged ({error})") from error


def _sums(maps: xr.Dataset, header: GridHeader, source: str) -> PlaceSums:
    """The sums from which one period's means were made. A cell without a mean is left out."""
    gas = header.gas
    mean = maps[gas.column].to_numpy()
    index = np.flatnonzero(np.isfinite(mean))
    if not index.size:
        return PlaceSums.empty(mean.shape)

    def cells(name: str) -> Floats:
        if name not in maps:
            return np.full(index.size, np.nan)
        values: Floats = (mean if name == gas.column else maps[name].to_numpy()).ravel()[index]
        if maps[name].attrs["units"] == MOLES:
            check_magnitude(source, name, values)
        return values

    def of_gas(gas: Gas) -> list[Floats]:
        value, random, systematic = map(cells, (gas.column, gas.precision, gas.trueness))
        return [weight * value, (weight * random) ** 2, weight * systematic]

    weight, count = cells("weight"), cells("count")
    if not ((weight > 0) & (count > 0) & (count % 1 == 0)).all():
        cause = "its weight and count were changed, as arithmetic on a whole Dataset does"
        raise InputError(source, f"{cause}; change only the columns and their errors")
    # The last of the parts is made of the others.
    parts = {part: cells(f"{gas.column}_{part}") for part in list(PARTS)[:-1]}
    shared = part_terms(weight, cells(gas.precision), parts)
    terms = [
        weight,
        *of_gas(gas),
        count,
        *shared,
        *(of_gas(header.ratio.gas) if header.ratio else ()),
    ]
    further = further_terms(header)
    sums = np.empty((index.size, max((x.stop for x in further.values()), default=len(terms))))
    sums[:, : len(terms)] = np.column_stack(terms)
    for name, at in further.items():
        if name in header.also:
            known = cells(f"{name}_weight")
            sums[:, at] = np.column_stack([np.where(known > 0, known * cells(name), 0), known])
        else:
            means = maps[name].to_numpy().reshape(len(at), -1)[:, index]
            sums[:, at.start : at.stop] = (weight * means).T
    return PlaceSums(mean.shape, index.astype(np.int32), sums)
