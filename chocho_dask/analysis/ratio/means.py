"""Mean glyoxal over mean formaldehyde or NO2, on a grid or by region."""

import functools
import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.binning import Cells, Resolution
from chocho_dask.analysis.grids.grid_file import RATIO_GASES, GridHeader, RatioLimits
from chocho_dask.analysis.grids.grid_map import MapPicture
from chocho_dask.analysis.grids.gridding import DEFAULT_RESOLUTION, GridPlan, plan_cells
from chocho_dask.analysis.grids.map_layout import Maps
from chocho_dask.analysis.grids.periods import PERIODS, SERIES_PERIODS, check_period
from chocho_dask.analysis.grids.pieces import L2Data, L2Input, Pixels, open_input, paths_in
from chocho_dask.analysis.grids.sums import (
    MORE,
    RANDOM,
    SYSTEMATIC,
    VALUE,
    Overlaps,
    PlaceSums,
)
from chocho_dask.analysis.grids.terms import column_terms, grid_maps
from chocho_dask.analysis.ratio.pairing import PARTNER, PARTNER_VALUES, paired
from chocho_dask.analysis.reading.selection import files_by_gas
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath
from chocho_dask.formats.products.gases import GLYOXAL, gas_named
from chocho_dask.geography import Box

if TYPE_CHECKING:
    from chocho_dask.analysis.series.means import SeriesPlan

log = logging.getLogger(__name__)

#: The other gas's terms follow glyoxal's.
_VALUE, _RANDOM, _SYSTEMATIC = range(MORE, MORE + 3)


class Pairs(NamedTuple):
    """Which pixels go into a ratio, as users choose them."""

    l2: L2Data
    #: The name of the gas to divide by, and its L2 data if they are not among `l2`.
    to: str
    other: L2Data | None
    column: str | None
    min_qa: float | None
    #: The lowest qa_values that the user gave for the other gases, by name.
    other_min_qa: dict[str, float | None]
    significance: float

    def open(self) -> tuple[L2Input, RatioLimits]:
        if not 0 <= self.significance < math.inf:
            raise SettingsError(f"the significance must be 0 or more, not {self.significance:g}")
        if self.to not in RATIO_GASES:
            raise SettingsError(f"a ratio is to {' or '.join(RATIO_GASES)}, and not to {self.to!r}")
        for name, given in self.other_min_qa.items():
            if given is not None and name != self.to:
                raise SettingsError(f"--{name}-min-qa needs --to {name}")
        l2, other, word = self.l2, self.other, RATIO_GASES[self.to]
        if other is None:
            if (paths := paths_in(l2)) is None:
                raise ChochoError(f"with a Dataset of glyoxal, give {word} as well")
            found = files_by_gas(paths)
            for gas in (GLYOXAL, gas_named(self.to)):
                if gas.name not in found:
                    cause = f"there is no L2 file of {gas.name} ({gas.kind})"
                    raise ChochoError(f"a ratio needs L2 files of both gases, and {cause}")
            l2, other = found[GLYOXAL.name], found[self.to]
        glyoxal = open_input(l2, GLYOXAL.name, self.column, self.min_qa, parts=False)
        below = open_input(other, self.to, "standard", self.other_min_qa[self.to], parts=False)
        source, alone = paired(glyoxal, below)
        if alone:
            total = sum(piece.times.size for piece in source.pieces)
            text = "%d of glyoxal's %d scanlines have no %s file, and are left out"
            log.warning(text, alone, total, word)
        return source, RatioLimits(below.gas, below.min_qa, float(self.significance))


def ratio(
    l2: L2Data,
    formaldehyde: L2Data | None = None,
    *,
    to: str = "hcho",
    resolution: Resolution = DEFAULT_RESOLUTION,
    regions: Any = None,
    period: str | None = None,
    bbox: tuple[float, float, float, float] | None = None,
    column: str | None = None,
    min_qa: float | None = None,
    hcho_min_qa: float | None = None,
    no2_min_qa: float | None = None,
    significance: float = 3.0,
    name_field: str | None = None,
    layer: str | None = None,
    output: StrPath | None = None,
    picture: StrPath | None = None,
    colour_limits: tuple[float, float] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Divide mean glyoxal by mean formaldehyde or NO2, as `chocho ratio` does.

    Both means are taken over the same places and overpasses: those where both gases are good.

    Parameters
    ----------
    l2
        Folders, files or patterns of glyoxal L2, or a Dataset from `open_l2`.
    formaldehyde
        The same for the operational L2 of the gas `to`. By default it is looked for in `l2`.
    to
        "hcho" or "no2".
    resolution, bbox
        The grid's cells, as for `grid`.
    regions, name_field, layer
        As for `series`. With regions, the result is a series in place of a grid.
    period
        As for `grid`, but not "orbit", or with regions as for `series`. By default a grid has one
        mean in all, and a series one for each month.
    column, min_qa
        Glyoxal's column and its lowest qa_value, as for `grid`.
    hcho_min_qa, no2_min_qa
        The other gas's lowest qa_value. By default it must exceed 0.5, or for NO2 0.75.
    significance
        The ratio is NaN unless the other gas's mean exceeds zero by this many random errors.
    output
        A file as for `grid`, or with regions a folder as for `series`.
    picture, colour_limits
        A map of a grid, as for `grid`. The limits are in percent.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        A grid with `glyoxal_to_formaldehyde_ratio` or `glyoxal_to_no2_ratio`, or a series with
        `ratio`. Both also have its errors, and the two mean columns.

    Examples
    --------
    >>> cells = chocho_dask.ratio("l2/", "hcho/", resolution=1)
    >>> monthly = chocho_dask.ratio("l2/", "hcho/", regions="regions.geojson")
    """
    lowest = {"hcho": hcho_min_qa, "no2": no2_min_qa}
    pairs = Pairs(l2, to, formaldehyde, column, min_qa, lowest, significance)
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
    """Make a plan give ratios. Its sums must hold the other gas's three terms from MORE on."""
    to_maps = functools.partial(_maps, limits)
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
    figures = functools.partial(_figures, limits)
    about = {"product_type": "ratio", **limits.attributes}
    return SeriesPlan(source, shapes, period, _terms, figures, about, folder, origin)


def _terms(overlaps: Overlaps, pixels: Pixels) -> Floats:
    """The other gas gets the weights of the glyoxal pixels, so both means are of one area."""
    column, random, systematic, partners = (
        pixels.variables[name] for name in (*PARTNER_VALUES, PARTNER)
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


def _other_gas(sums: PlaceSums) -> list[Floats]:
    """The other gas's mean, and its random, systematic and total error."""
    random, systematic = sums.random_error(_RANDOM), sums.mean(_SYSTEMATIC)
    return [sums.mean(_VALUE), random, systematic, np.hypot(random, systematic)]


def _ratio(significance: float, sums: PlaceSums) -> list[Floats]:
    """The ratio, and its random, systematic and total error. The gases' errors are independent."""
    below, random, systematic, _ = _other_gas(sums)
    below = np.where(below > significance * random, below, np.nan)
    value = sums.mean() / below
    random = np.hypot(sums.random_error(), value * random) / below
    systematic = np.hypot(sums.systematic_error(), value * systematic) / below
    return [value, random, systematic, np.hypot(random, systematic)]


def _maps(limits: RatioLimits, header: GridHeader, cells: Cells, sums: PlaceSums) -> Maps:
    maps = dict(grid_maps(header, cells, sums))
    for name, values in (
        (limits.variable, _ratio(limits.significance, sums)),
        (limits.gas.column, _other_gas(sums)),
    ):
        names = (name + end for end in ("", "_precision", "_trueness", "_total_error"))
        maps |= zip(names, values, strict=True)
    return maps


def _figures(limits: RatioLimits, sums: PlaceSums) -> dict[str, Floats]:
    names = ("ratio" + end for end in ("", "_random_error", "_systematic_error", "_total_error"))
    figures = dict(zip(names, _ratio(limits.significance, sums), strict=True))
    glyoxal = [sums.mean(), sums.random_error(), sums.systematic_error()]
    for gas, values in (("glyoxal", glyoxal), (limits.word, _other_gas(sums))):
        for end, one in zip(("column", "random_error", "systematic_error"), values, strict=False):
            figures[f"{gas}_{end}"] = one * MOLECULES_PER_MOLE
    return figures
