"""Area-weighted means of L2 pixels, by period, as a Dask reduction."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask import limits
from chocho_dask.analysis.grids.binning import Cells, Resolution
from chocho_dask.analysis.grids.grid_file import (
    APRIORI,
    KERNEL_PROFILES,
    GridHeader,
    grid_layout,
    open_grid,
    write_grid,
)
from chocho_dask.analysis.grids.grid_map import MapPicture
from chocho_dask.analysis.grids.map_files import check_map_target, map_format
from chocho_dask.analysis.grids.map_layout import Band, Maps
from chocho_dask.analysis.grids.model_cells import model_cells
from chocho_dask.analysis.grids.periods import Part, check_period, schedule, shared_groups
from chocho_dask.analysis.grids.pieces import Described, L2Data, L2Input, Pixels, Reader, open_input
from chocho_dask.analysis.grids.sums import MORE, Group, Overlaps, PlaceSums, add_sums
from chocho_dask.analysis.grids.terms import (
    CENTRES,
    KERNEL_INPUTS,
    LAND_FLAG,
    further_terms,
    grid_maps,
    grid_terms,
)
from chocho_dask.analysis.plumes.rotation import box_around, turned
from chocho_dask.analysis.plumes.source import SURFACE_PRESSURE, Site
from chocho_dask.analysis.plumes.wind import open_winds
from chocho_dask.arrays import Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.ancillary.chemistry.model_files import ModelPaths
from chocho_dask.formats.files import GEOTIFF, PNG, StrPath, check_target
from chocho_dask.geography import Box
from chocho_dask.tasks import Reducer, reducer, task

log = logging.getLogger(__name__)

DEFAULT_RESOLUTION = 0.25
#: What one piece's pixels add to each of their cells, as [cell, term].
CellTerms = Callable[[Cells, Overlaps, Pixels], Floats]


class BandSum(NamedTuple):
    """What computes the sums of one period in one band of rows, and in how many tasks."""

    step: int
    rows: range
    total: Callable[[Reducer], PlaceSums]
    tasks: int = 0


@dataclass(frozen=True)
class GridPlan:
    """A grid that is yet to be computed."""

    header: GridHeader
    #: Given the bands and a scheduler, the sums of all periods in the first band, and so on.
    band_sums: Callable[[list[range], Any], list[BandSum]]
    inputs: Sequence[Path]
    #: How many pixels are to be read.
    pixels: int = 0
    to_maps: Callable[[GridHeader, Cells, PlaceSums], Maps] = grid_maps

    def compute(
        self,
        output: StrPath | None,
        picture: MapPicture | None = None,
        *,
        progress: bool = False,
    ) -> xr.Dataset:
        """The grid in memory, or else the file `output`, opened."""
        if output is not None:
            self.write(path := Path(output).expanduser(), picture, progress=progress)
            return open_grid(path)
        return grid_layout(self.header).in_memory(self._bands(picture, None, progress))

    def write(
        self,
        output: Path | None,
        picture: MapPicture | None,
        scheduler: Any = None,
        *,
        progress: bool = False,
    ) -> None:
        """Write the grid, its picture, or both."""
        bands = self._bands(picture, scheduler, progress)
        try:
            if output is None:
                for _ in bands:
                    pass
            else:
                check_map_target(output, self.inputs)
                write_grid(output, self.header, bands)
        except MemoryError:
            raise ChochoError(
                "the memory ran out; use fewer workers, a smaller box or a coarser resolution"
            ) from None

    def _bands(self, picture: MapPicture | None, scheduler: Any, progress: bool) -> Iterator[Band]:
        """One band of one period at a time, so that memory does not grow with their number."""
        header, empty = self.header, True
        if picture is not None:
            check_target(picture.path, *self.inputs, kind=PNG)
            picture.check_unit(is_ratio=header.ratio is not None)
        planned = self.band_sums(grid_layout(header).bands(), scheduler)
        overall = _Overall(self) if picture else None
        stage, tasks = "ratio" if header.ratio else "grid", sum(one.tasks for one in planned)
        with reducer(scheduler, stage, tasks, progress=progress) as adding:
            for step, rows, total, _ in planned:
                sums = total(adding)
                empty &= sums.index.size == 0
                if overall:
                    overall.add(step, rows, sums)
                maps = self.to_maps(header, header.cells.band(rows), sums)
                del sums
                yield Band(step, slice(rows.start, rows.stop), maps)
                del maps
        if empty:
            south, north = header.latitude_edges[[0, -1]]
            west, east = header.longitude_edges[[0, -1]]
            partner = header.ratio and f", with good {header.ratio.word} of the same overpass,"
            raise ChochoError(
                f"no pixel has a column and a qa_value of {header.min_qa:g} or more"
                f"{partner or ''} in "
                f"{Box((south, north), (west, east))}"
            )
        if picture and overall:
            picture.write(header, overall.mean)


class _Overall:
    """Gathers the main map of all periods together, for the picture."""

    def __init__(self, plan: GridPlan) -> None:
        header, self.to_maps = plan.header, plan.to_maps
        self.last = len(header.periods) - 1
        days = header.periods.astype("M8[D]")
        self.header = replace(header, periods=days, layers=0, has_parts=False, also={})
        self.mean = np.empty(header.cells.shape, np.float32)
        self.running: list[PlaceSums] = []

    def add(self, step: int, rows: range, sums: PlaceSums) -> None:
        needed = sums if self.header.ratio else replace(sums, sums=sums.sums[:, :MORE])
        self.running = [add_sums([*self.running, needed])]
        if step == self.last:
            maps = self.to_maps(self.header, self.header.cells.band(rows), self.running.pop())
            self.mean[rows.start : rows.stop] = maps[self.header.main]


def grid(
    l2: L2Data,
    resolution: Resolution = DEFAULT_RESOLUTION,
    *,
    period: str = "all",
    bbox: tuple[float, float, float, float] | None = None,
    min_qa: float | None = None,
    gas: str | None = None,
    column: str | None = None,
    kernels: bool = False,
    like: StrPath | xr.Dataset | xr.DataArray | None = None,
    also: str | Sequence[str] = (),
    rotate_about: tuple[float, float] | None = None,
    wind: ModelPaths | None = None,
    wind_level: float | None = None,
    output: StrPath | None = None,
    picture: StrPath | None = None,
    colour_limits: tuple[float, float] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Average L2 pixels on a grid of latitude and longitude, as `chocho grid` does.

    Parameters
    ----------
    l2
        Folders, files or patterns, a Dataset from `open_l2`, `apply_kernels` or the steps, or a
        list of such Datasets.
    resolution
        A cell's size in degrees, which must divide 180. It may also be latitude by longitude, as
        in (2, 2.5) or "2x2.5".
    period
        "orbit", "day", "week", "month", "season", "year" or "all". With "orbit", the cells are
        superobservations, with their time, coverage and sampling error, and with averaging
        kernels if the L2 data have them.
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
    like
        A model's netCDF file or Dataset, whose cells are taken in place of `resolution`.
    also
        Further L2 variables to average with the column's weights, such as "cloud_fraction_crb".
    rotate_about
        The longitude and latitude of a source. Each overpass is turned about it until the wind
        blows toward the east. By default the grid then reaches about 220 km from the source.
    wind, wind_level
        The winds for `rotate_about`, as for `plume`.
    output
        A file to write, named .nc, .zarr or .tif. Only a part of the grid is then held in memory.
    picture
        A PNG file for a map of the mean over all periods.
    colour_limits
        The ends of the map's colour scale, in molec/cm2. By default they are the 2nd and the 98th
        percentile.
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
    drawn = MapPicture.asked(picture, colour_limits)
    choices = GridChoices(
        resolution,
        like,
        bbox,
        period,
        min_qa,
        gas,
        column,
        kernels,
        also,
        rotate_about,
        wind,
        wind_level,
    )
    plan = plan_grid(l2, choices, output, "chocho_dask.grid")
    return plan.compute(output, drawn, progress=progress)


class GridChoices(NamedTuple):
    """The arguments of `grid` that say what to compute."""

    resolution: Resolution
    like: StrPath | xr.Dataset | xr.DataArray | None
    bbox: tuple[float, float, float, float] | None
    period: str
    min_qa: float | None
    gas: str | None
    column: str | None
    kernels: bool
    also: str | Sequence[str]
    rotate_about: tuple[float, float] | None
    wind: ModelPaths | None
    wind_level: float | None

    def site(self) -> Site | None:
        """The source to rotate about."""
        if (self.rotate_about is None) != (self.wind is None) or (
            self.wind_level and not self.wind
        ):
            raise SettingsError("--rotate-about and --wind need each other")
        if self.rotate_about is None:
            return None
        if self.kernels or self.like is not None or self.period == "orbit":
            raise SettingsError(
                "turned pixels do not lie where they were measured, so --rotate-about cannot go "
                "with --kernels, --like or --period orbit"
            )
        return Site.given(self.rotate_about)

    def cells(self, site: Site | None) -> Cells:
        usual = None if site is None else box_around(site)
        box = usual if self.bbox is None else Box.from_edges(*self.bbox)
        if self.like is None:
            return Cells.covering(self.resolution, box)
        if str(self.resolution) != str(DEFAULT_RESOLUTION):
            raise SettingsError("give either a resolution or a model whose cells to take, not both")
        return model_cells(self.like, box)


def plan_grid(l2: L2Data, choices: GridChoices, output: StrPath | None, command: str) -> GridPlan:
    check_period(choices.period)
    site = choices.site()
    winds = site and open_winds(site, choices.wind, choices.wind_level)
    cells, per_orbit = choices.cells(site), choices.period == "orbit"
    also = list(dict.fromkeys([choices.also] if isinstance(choices.also, str) else choices.also))
    gas, fits = choices.gas, cells.rows * cells.columns <= limits.MAX_KERNEL_GRID_CELLS
    needed = [*also, *(CENTRES if choices.kernels or per_orbit else ())]
    if choices.kernels:
        if gas is not None and gas.lower() != "glyoxal":
            raise SettingsError(f"only glyoxal can be gridded with its kernels, and not {gas}")
        if not fits:
            raise SettingsError(
                f"a grid with kernels has at most {limits.MAX_KERNEL_GRID_CELLS} cells, and this "
                f"one {cells.rows} by {cells.columns}; choose a box or a coarser resolution"
            )
        gas, needed = "glyoxal", [*needed, *KERNEL_INPUTS, APRIORI]
    has_room = fits and (output is None or map_format(Path(output)) != GEOTIFF)
    optional = (LAND_FLAG,) if choices.kernels else KERNEL_INPUTS if per_orbit and has_room else ()
    read = (SURFACE_PRESSURE,) if site else optional
    source = open_input(l2, gas, choices.column, choices.min_qa, needed, if_all_have=read)
    if site and winds:
        source = turned(source, site, winds, cells)

    layers = 0
    if optional and set(KERNEL_INPUTS) <= set(source.further):
        shapes = {x.shape for name, x in source.further.items() if name in KERNEL_PROFILES}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
            raise ChochoError(f"{', '.join(KERNEL_PROFILES)} must each have the dimension layer")
        included = *KERNEL_INPUTS, *([APRIORI] if choices.kernels else [])
        layers, also = shape[0], [name for name in also if name not in included]
    elif per_orbit:
        cause = "the L2 data lack glyoxal's" if has_room else "the grid is too large or a GeoTIFF"
        log.warning("the superobservations get no averaging kernels, since %s", cause)
    described = {name: _describe(name, source.further[name]) for name in also}
    has_land = choices.kernels and LAND_FLAG in source.further
    more: dict[str, Any] = {
        "layers": layers,
        "has_apriori": choices.kernels,
        "has_land": has_land,
        "also": described,
    }
    more["rotated_about"] = site and (site.longitude, site.latitude)
    plan = plan_cells(source, cells, choices.period, None, command, **more)
    if isinstance(choices.like, str | PathLike):
        plan = replace(plan, inputs=[*plan.inputs, Path(choices.like).expanduser()])
    return plan


def _describe(name: str, variable: Described) -> dict[str, str]:
    """The attributes of a variable's mean, or a refusal if that mean would make no sense."""
    about = variable.attributes
    if variable.shape:
        raise SettingsError(
            f"{name} has several values for each pixel; `--kernels` averages the layered variables"
        )
    codes = len(str(about.get("flag_meanings", "")).split()) > 2 or "flag_masks" in about
    if codes or name.endswith(("_classification", "_flags")) or "azimuth" in name:
        kind = "directions" if "azimuth" in name else "codes"
        raise SettingsError(f"{name} holds {kind}, whose mean would be meaningless")
    text = about.get("long_name", name.replace("_", " "))
    return {"units": str(about.get("units") or "1"), "long_name": str(text)}


def plan_cells(
    source: L2Input, cells: Cells, period: str, terms: CellTerms | None, command: str, **more: Any
) -> GridPlan:
    """`more` goes into the header. Without `terms`, the sums are those that the header needs."""
    planned = schedule(source.pieces, period)
    header = GridHeader(
        gas=source.gas,
        cells=cells,
        periods=planned.periods,
        min_qa=source.min_qa,
        has_trueness=source.has_trueness,
        has_parts=source.has_parts,
        spans=planned.spans,
        comment=source.comment,
        history=history_line(command),
        **more,
    )
    terms = terms or functools.partial(grid_terms, further_terms(header))
    band_sums = functools.partial(_band_sums, cells, terms, planned.parts)
    return GridPlan(header, band_sums, source.inputs, source.pixels)


def history_line(command: str) -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {command}"


def _band_sums(
    cells: Cells, terms: CellTerms, by_step: list[list[Part]], bands: list[range], scheduler: Any
) -> list[BandSum]:
    """With several bands, a first reading finds out which scanlines reach into each."""
    reaches = [_reaches(parts, scheduler) for parts in by_step] if len(bands) > 1 else None
    planned = []
    for rows in bands:
        band = cells.band(rows)
        for step, parts in enumerate(by_step):
            own = parts if reaches is None else _within(band, parts, reaches[step])
            total = functools.partial(_total, band, terms, own)
            planned.append(BandSum(step, rows, total, len(own)))
    return planned


def _reaches(parts: list[Part], scheduler: Any) -> list[Floats]:
    """For each part, [scanline, 2] how far to the south and to the north its good pixels reach."""
    tasks = [task("reach", _reach, part.piece.reader(part.scanlines)) for part in parts]
    return list(task("reaches", list, tasks).compute(scheduler=scheduler))


def _reach(read: Reader) -> Floats:
    if (pixels := read()) is None:
        return np.empty((0, 2))
    good = np.isfinite(pixels.column)[..., np.newaxis]
    corners = np.where(good, pixels.corners[0], np.nan).reshape(len(good), -1)
    south, north = np.fmin.reduce(corners, axis=1), np.fmax.reduce(corners, axis=1)
    # Near a pole, an outline may lie beyond its corners.
    return np.column_stack([np.where(south < -80, -90, south), np.where(north > 80, 90, north)])


def _within(band: Cells, parts: list[Part], reaches: list[Floats]) -> list[Part]:
    south, north = band.latitude_edges[[0, -1]]
    return [
        part._replace(scanlines=part.scanlines[at[0] : at[-1] + 1])
        for part, reach in zip(parts, reaches, strict=True)
        if (at := np.flatnonzero((reach[:, 0] < north) & (reach[:, 1] > south))).size
    ]


def _total(cells: Cells, terms: CellTerms, parts: list[Part], adding: Reducer) -> PlaceSums:
    if not parts:
        return PlaceSums.empty(cells.shape)
    tasks = [
        task("grid", _sum_in_cells, cells, terms, groups, part.piece.reader(part.scanlines))
        for part, groups in zip(parts, shared_groups(parts), strict=True)
    ]
    return adding.total(tasks, add_sums)


def _sum_in_cells(
    cells: Cells, terms: CellTerms, groups: Sequence[Group], read: Reader
) -> PlaceSums:
    sums = PlaceSums.empty(cells.shape)
    if (pixels := read()) is not None:
        overlaps = cells.overlaps(*pixels.corners, np.isfinite(pixels.column))
        if overlaps.index.size:
            sums = PlaceSums(cells.shape, overlaps.index, terms(cells, overlaps, pixels))
    return sums.as_member(groups)
