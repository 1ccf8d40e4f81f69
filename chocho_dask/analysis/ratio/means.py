"""Mean glyoxal over mean formaldehyde, on a grid or by region."""

import functools
import logging
import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.binning import Cells, Resolution
from chocho_dask.analysis.grids.grid_file import RATIO, GridHeader, RatioLimits
from chocho_dask.analysis.grids.grid_map import MapPicture
from chocho_dask.analysis.grids.gridding import DEFAULT_RESOLUTION, GridPlan, plan_cells
from chocho_dask.analysis.grids.map_layout import Maps
from chocho_dask.analysis.grids.periods import PERIODS, SERIES_PERIODS, check_period
from chocho_dask.analysis.grids.pieces import L2Data, L2Input, Pixels, open_input
from chocho_dask.analysis.grids.sums import (
    MORE,
    RANDOM,
    SYSTEMATIC,
    VALUE,
    Overlaps,
    PlaceSums,
)
from chocho_dask.analysis.grids.terms import column_terms, grid_maps
from chocho_dask.analysis.ratio.pairing import PARTNER, paired
from chocho_dask.analysis.reading.l2_file import open_l2_file
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath
from chocho_dask.formats.granules.sources import expand
from chocho_dask.formats.names import parse_auxiliary_name, parse_name
from chocho_dask.formats.products.gases import GLYOXAL, HCHO, Gas
from chocho_dask.geography import Box

if TYPE_CHECKING:
    from chocho_dask.analysis.series.means import SeriesPlan

log = logging.getLogger(__name__)

#: Formaldehyde's terms follow glyoxal's.
_VALUE, _RANDOM, _SYSTEMATIC = range(MORE, MORE + 3)


class Pairs(NamedTuple):
    """Which pixels go into a ratio, as users choose them."""

    l2: L2Data
    formaldehyde: L2Data | None
    column: str | None
    min_qa: float | None
    hcho_min_qa: float | None
    significance: float

    def open(self) -> tuple[L2Input, RatioLimits]:
        if not 0 <= self.significance < math.inf:
            raise SettingsError(f"the significance must be 0 or more, not {self.significance:g}")
        l2, other = self.l2, self.formaldehyde
        if other is None:
            given: list[Any] = [l2] if isinstance(l2, xr.Dataset | str | PathLike) else list(l2)
            if any(isinstance(one, xr.Dataset) for one in given):
                raise ChochoError("with a Dataset of glyoxal, give formaldehyde as well")
            l2, other = _by_gas(given)
        glyoxal = open_input(l2, GLYOXAL.name, self.column, self.min_qa, parts=False)
        formaldehyde = open_input(other, HCHO.name, "standard", self.hcho_min_qa, parts=False)
        source, alone = paired(glyoxal, formaldehyde)
        if alone:
            total = sum(piece.times.size for piece in source.pieces)
            text = "%d of glyoxal's %d scanlines have no formaldehyde file, and are left out"
            log.warning(text, alone, total)
        return source, RatioLimits(formaldehyde.min_qa, float(self.significance))


def ratio(
    l2: L2Data,
    formaldehyde: L2Data | None = None,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    regions: Any = None,
    period: str | None = None,
    bbox: tuple[float, float, float, float] | None = None,
    column: str | None = None,
    min_qa: float | None = None,
    hcho_min_qa: float | None = None,
    significance: float = 3.0,
    name_field: str | None = None,
    layer: str | None = None,
    output: StrPath | None = None,
    picture: StrPath | None = None,
    colour_limits: tuple[float, float] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Divide mean glyoxal by mean formaldehyde, on a grid or by region, as `chocho ratio` does.

    Both means are taken over the same places and overpasses: those where both gases are good.

    Parameters
    ----------
    l2
        Folders, files or patterns of glyoxal L2, or a Dataset from `open_l2`.
    formaldehyde
        The same for the operational formaldehyde L2. By default it is looked for in `l2`.
    resolution, bbox
        The grid's cells, as for `grid`.
    regions, name_field, layer
        As for `series`. With regions, the result is a series in place of a grid.
    period
        As for `grid`, but not "orbit", or with regions as for `series`. By default a grid has one
        mean in all, and a series one for each month.
    column, min_qa
        Glyoxal's column and its lowest qa_value, as for `grid`.
    hcho_min_qa
        Formaldehyde's lowest qa_value. By default it must exceed 0.5.
    significance
        The ratio is NaN unless mean formaldehyde exceeds zero by this many random errors.
    output
        A file as for `grid`, or with regions a folder as for `series`.
    picture, colour_limits
        A map of a grid, as for `grid`. The limits are in percent.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        A grid with `glyoxal_to_formaldehyde_ratio`, or a series with `ratio`. Both also have its
        errors, and the two mean columns.

    Examples
    --------
    >>> cells = chocho_dask.ratio("l2/", "hcho/", resolution=1)
    >>> monthly = chocho_dask.ratio("l2/", "hcho/", regions="regions.geojson")
    """
    pairs = Pairs(l2, formaldehyde, column, min_qa, hcho_min_qa, significance)
    command = "chocho_dask.ratio"
    drawn = MapPicture.asked(picture, colour_limits)
    if regions is None:
        plan = plan_ratio_grid(pairs, resolution, bbox, period or "all", command)
        return plan.compute(output, drawn, progress=progress)
    if drawn is not None:
        raise SettingsError("a map is for a grid, and not for regions")
    by_region = plan_ratio_series(
        pairs, regions, bbox, period or "month", name_field, layer, output
    )
    return by_region.compute(command, progress=progress)


def plan_ratio_grid(
    pairs: Pairs,
    resolution: Resolution,
    bbox: tuple[float, float, float, float] | None,
    period: str,
    command: str,
) -> GridPlan:
    check_period(period, PERIODS[1:])
    cells = Cells.covering(resolution, None if bbox is None else Box.from_edges(*bbox))
    source, limits = pairs.open()
    return as_ratio(plan_cells(source, cells, period, _cell_terms, command), limits)


def as_ratio(plan: GridPlan, limits: RatioLimits) -> GridPlan:
    """Make a plan give ratios. Its sums must hold formaldehyde's three terms from MORE on."""
    to_maps = functools.partial(_maps, limits.significance)
    return replace(plan, header=replace(plan.header, ratio=limits), to_maps=to_maps)


def plan_ratio_series(
    pairs: Pairs,
    regions: Any,
    bbox: tuple[float, float, float, float] | None,
    period: str,
    name_field: str | None,
    layer: str | None,
    output: StrPath | None,
) -> "SeriesPlan":
    from chocho_dask.analysis.series.files import check_series_folder
    from chocho_dask.analysis.series.means import SeriesPlan, choose_regions

    check_period(period, SERIES_PERIODS)
    shapes, origin = choose_regions(regions, bbox, name_field, layer)
    folder = None if output is None else check_series_folder(output, origin, ratio=True)
    source, limits = pairs.open()
    figures = functools.partial(_figures, limits.significance)
    about = {"product_type": "ratio", **limits._asdict()}
    return SeriesPlan(source, shapes, period, _terms, figures, about, folder, origin)


def _by_gas(given: list[StrPath]) -> tuple[list[Path], list[Path]]:
    """Folders and files with S5P names serve both gases. Any other file is asked what it holds."""
    found: dict[Gas, list[Path]] = {GLYOXAL: [], HCHO: []}
    for path in (match for one in given for match in expand(Path(one))):
        if path.is_dir():
            kinds = {gas.kind for gas in found}
        elif name := parse_name(path.name) or parse_auxiliary_name(path.name):
            kinds = {name.kind}
        else:
            kinds = {open_l2_file(path, everything=False).gas.kind}
        for gas in (gas for gas in found if gas.kind in kinds):
            found[gas].append(path)
    for gas, own in found.items():
        if not own:
            raise ChochoError(f"a ratio needs L2 files of both gases, and none is {gas.kind}")
    return found[GLYOXAL], found[HCHO]


def _terms(overlaps: Overlaps, pixels: Pixels) -> Floats:
    """Formaldehyde gets the weights of the glyoxal pixels, so both means are of one area."""
    column, random, systematic, partners = (
        pixels.variables[name] for name in (HCHO.column, HCHO.precision, HCHO.trueness, PARTNER)
    )
    own = overlaps.column_sums(column, random, systematic)
    used = partners[np.isfinite(pixels.column)]
    if used.size and np.bincount(used).max() > 1:
        # A pixel that is the partner of several has one error, at the sum of their weights.
        keys = overlaps.place.astype(np.int64) << 32 | partners.ravel()[overlaps.pixel]
        unique, inverse = np.unique(keys, return_inverse=True)
        errors = np.bincount(inverse, overlaps.weight * random.ravel()[overlaps.pixel], unique.size)
        own[:, RANDOM] = np.bincount(unique >> 32, errors**2, overlaps.index.size)
    return np.hstack([column_terms(overlaps, pixels), own[:, [VALUE, RANDOM, SYSTEMATIC]]])


def _cell_terms(_cells: Cells, overlaps: Overlaps, pixels: Pixels) -> Floats:
    return _terms(overlaps, pixels)


def _formaldehyde(sums: PlaceSums) -> list[Floats]:
    """Mean formaldehyde, and its random, systematic and total error."""
    random, systematic = sums.random_error(_RANDOM), sums.mean(_SYSTEMATIC)
    return [sums.mean(_VALUE), random, systematic, np.hypot(random, systematic)]


def _ratio(significance: float, sums: PlaceSums) -> list[Floats]:
    """The ratio, and its random, systematic and total error. The gases' errors are independent."""
    below, random, systematic, _ = _formaldehyde(sums)
    below = np.where(below > significance * random, below, np.nan)
    value = sums.mean() / below
    random = np.hypot(sums.random_error(), value * random) / below
    systematic = np.hypot(sums.systematic_error(), value * systematic) / below
    return [value, random, systematic, np.hypot(random, systematic)]


def _maps(significance: float, header: GridHeader, cells: Cells, sums: PlaceSums) -> Maps:
    maps = dict(grid_maps(header, cells, sums))
    for name, values in ((RATIO, _ratio(significance, sums)), (HCHO.column, _formaldehyde(sums))):
        names = (name + end for end in ("", "_precision", "_trueness", "_total_error"))
        maps |= zip(names, values, strict=True)
    return maps


def _figures(significance: float, sums: PlaceSums) -> dict[str, Floats]:
    names = ("ratio" + end for end in ("", "_random_error", "_systematic_error", "_total_error"))
    figures = dict(zip(names, _ratio(significance, sums), strict=True))
    glyoxal = [sums.mean(), sums.random_error(), sums.systematic_error()]
    for gas, values in (("glyoxal", glyoxal), ("formaldehyde", _formaldehyde(sums))):
        for end, one in zip(("column", "random_error", "systematic_error"), values, strict=False):
            figures[f"{gas}_{end}"] = one * MOLECULES_PER_MOLE
    return figures
