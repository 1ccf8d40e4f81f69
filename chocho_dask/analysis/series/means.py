"""Means of L2 pixels by region and period, as a Dask reduction."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.gridding import Terms, history_line
from chocho_dask.analysis.grids.periods import (
    check_period,
    days_of,
    period_label,
    periods_of,
    schedule,
)
from chocho_dask.analysis.grids.pieces import L2Input, Reader, open_input
from chocho_dask.analysis.grids.sums import PlaceSums, add_sums, column_terms
from chocho_dask.analysis.reading.selection import Paths
from chocho_dask.analysis.regions.named import Region, box_region, read_regions
from chocho_dask.analysis.series.files import check_series_folder, write_series
from chocho_dask.analysis.series.overlap import RegionIndex, index_regions, region_overlaps
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath
from chocho_dask.geography import Box
from chocho_dask.tasks import reducer, task

#: Turns sums into the table's columns, each [region]. The value and its random error come first.
Figures = Callable[[PlaceSums], dict[str, Floats]]

_EARTH_KM = 6371.0072
#: The last term of a region's sums counts the hits on its sample points.
_HITS = -1


def series(
    l2: xr.Dataset | Paths,
    regions: Any = None,
    *,
    bbox: tuple[float, float, float, float] | None = None,
    period: str = "month",
    min_qa: float | None = None,
    gas: str | None = None,
    column: str | None = None,
    name_field: str | None = None,
    layer: str | None = None,
    output: StrPath | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Average L2 pixels by region and period, as `chocho series` does.

    Parameters
    ----------
    l2
        Folders, files or patterns, or a Dataset from `open_l2` or `apply_kernels`.
    regions
        A file of GeoJSON, a GeoPackage or a shapefile. It may also be GeoJSON as a dict, or an
        object with a `__geo_interface__`, such as a shapely polygon.
    bbox
        West, south, east and north in degrees: one region, in place of `regions`.
    period
        "day", "month", "season", "year" or "all".
    min_qa, gas, column
        As for `grid`.
    name_field
        The attribute that names the regions. By default it is `name`, or one like it.
    layer
        The layer to read, if the file has several.
    output
        A folder for series.csv and the page series.html.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        On region and time: `column` in molec/cm2, its `random_error`, `systematic_error` and
        `total_error`, the number of `pixels`, and the `coverage`, which is the share of the region
        that was seen. `seasonal_cycle` has the means by calendar month, and `overall` those of all
        periods together.

    Examples
    --------
    >>> result = chocho_dask.series("l2/", "regions.geojson", period="month")
    >>> result["column"].sel(region="Amazon").to_series()
    """
    plan = plan_series(l2, regions, bbox, period, min_qa, gas, column, name_field, layer, output)
    return plan.compute("chocho_dask.series", progress=progress)


@dataclass(frozen=True)
class SeriesPlan:
    """A series that is yet to be computed."""

    source: L2Input
    regions: list[Region]
    period: str
    terms: Terms
    figures: Figures
    #: Global attributes that say what it holds.
    about: dict[str, Any]
    folder: Path | None
    #: The regions' file, if they have one.
    origin: Path | None

    def compute(self, command: str, scheduler: Any = None, *, progress: bool) -> xr.Dataset:
        index = index_regions([region.shape for region in self.regions])
        periods = periods_of(days_of(self.source.pieces), self.period)
        nothing = PlaceSums.empty(index.areas.shape)
        rows: list[dict[str, Any]] = []
        months, running = [nothing] * 12, nothing
        for first, following, sums in self._steps(index, scheduler, progress):
            month = int(first.astype("M8[M]").astype(int)) % 12
            months[month], running = add_sums([months[month], sums]), add_sums([running, sums])
            if following is None or following >= periods[len(rows), 1]:
                seen = {"pixels": running.count(), "coverage": _coverage(index, running)}
                rows.append(self.figures(running) | seen)
                running = nothing
        if not any(row["pixels"].any() for row in rows):
            partner = ", with good formaldehyde," if self.about["product_type"] == "ratio" else ""
            raise ChochoError(
                f"no pixel in any region has a column and a qa_value of {self.source.min_qa:g} or "
                f"more{partner} from {periods[0, 0]} to {periods[-1, 1] - 1}"
            )
        result = self._dataset(index, periods, rows, [self.figures(sums) for sums in months])
        name, overall = next(iter(self.figures(add_sums(months)).items()))
        result["overall"] = "region", overall, result[name].attrs
        result.attrs["history"] = history_line(command)
        if self.folder is not None:
            write_series(self.folder, result, self.regions, self.origin, self.source.inputs)
        return result

    def _steps(
        self, index: RegionIndex, scheduler: Any, progress: bool
    ) -> Iterator[tuple[np.datetime64, np.datetime64 | None, PlaceSums]]:
        """Each day's or month's start, the next one's, and its sums: the seasons need months."""
        planned = schedule(self.source.pieces, "day" if self.period == "day" else "month")
        starts = [*planned.periods[:, 0], None]
        work = functools.partial(_sum_in_regions, self.terms)
        with reducer(scheduler, "series", planned.tasks, progress=progress) as adding:
            shared = adding.share(_Whole(index))
            for step, parts in enumerate(planned.parts):
                tasks = [task("series", work, shared, x.reader(part)) for x, part in parts]
                yield planned.periods[step, 0], starts[step + 1], adding.total(tasks, add_sums)

    def _dataset(
        self, index: RegionIndex, periods: Any, rows: list[dict[str, Any]], months: list[Any]
    ) -> xr.Dataset:
        def units(name: str) -> dict[str, str]:
            plain = name in ("pixels", "coverage") or name.startswith("ratio")
            return {"units": "1" if plain else "molec cm-2"}

        variables = {
            name: (("region", "time"), np.column_stack([row[name] for row in rows]), units(name))
            for name in rows[0]
        }
        for name, of in zip(("seasonal_cycle", "seasonal_cycle_error"), rows[0], strict=False):
            cycle = np.column_stack([month[of] for month in months])
            variables[name] = ("region", "month"), cycle, units(of)
        coordinates = {
            "region": np.array([region.name for region in self.regions], object),
            "area": ("region", index.areas * _EARTH_KM**2, {"units": "km2"}),
            "time": periods[:, 0].astype("M8[ns]"),
            "period": ("time", [period_label(a, b, self.period) for a, b in periods]),
            "month": np.arange(1, 13),
        }
        gas = self.source.gas
        about = {"gas": gas.name, "column": gas.variant, "min_qa": self.source.min_qa}
        about |= {"period": self.period, "comment": self.source.comment}
        return xr.Dataset(variables, coordinates, about | self.about)


def plan_series(
    l2: xr.Dataset | Paths,
    regions: Any,
    bbox: tuple[float, float, float, float] | None,
    period: str,
    min_qa: float | None,
    gas: str | None,
    column: str | None,
    name_field: str | None,
    layer: str | None,
    output: StrPath | None,
) -> SeriesPlan:
    check_period(period)
    shapes, origin = choose_regions(regions, bbox, name_field, layer)
    folder = None if output is None else check_series_folder(output, origin, ratio=False)
    source = open_input(l2, gas, column, min_qa)
    about = {"product_type": "series"}
    return SeriesPlan(source, shapes, period, column_terms, _column_figures, about, folder, origin)


def choose_regions(
    regions: Any,
    bbox: tuple[float, float, float, float] | None,
    name_field: str | None,
    layer: str | None,
) -> tuple[list[Region], Path | None]:
    """The regions of a series, and the file that they came from, if any."""
    if (regions is None) == (bbox is None):
        raise SettingsError("a series needs either regions or a box, and not both")
    if bbox is not None:
        return [box_region(Box.from_edges(*bbox))], None
    origin = Path(regions).expanduser() if isinstance(regions, str | PathLike) else None
    return read_regions(regions, name_field, layer), origin


def _column_figures(sums: PlaceSums) -> dict[str, Floats]:
    random, systematic = sums.random_error(), sums.systematic_error()
    figures = {
        "column": sums.mean(),
        "random_error": random,
        "systematic_error": systematic,
        "total_error": np.hypot(random, systematic),
    }
    return {name: values * MOLECULES_PER_MOLE for name, values in figures.items()}


def _coverage(index: RegionIndex, sums: PlaceSums) -> Floats:
    """The pixels' area in a region, over how often they cover the same ground.

    The area is exact, and the sample points tell how often. So only overpasses that overlap
    bring in an error of sampling.
    """
    if sums.seen is None:
        return np.zeros(sums.shape)
    bits = np.unpackbits(sums.seen, count=len(index.samples))
    seen = np.diff(np.r_[0, bits.cumsum(dtype=np.int64)][index.sample_starts])
    hits = sums.total(_HITS)
    once = np.where(hits > 0, seen / hits.clip(1), 1)
    share = np.minimum(sums.weight() / index.areas * once, 1)
    return np.where((seen == np.diff(index.sample_starts)) & (hits > seen), 1.0, share)


class _Whole:
    """Wraps the regions' index, because Dask takes apart a named tuple that is an argument."""

    def __init__(self, index: RegionIndex) -> None:
        self.index = index


def _sum_in_regions(terms: Terms, regions: _Whole, read: Reader) -> PlaceSums:
    index = regions.index
    total = PlaceSums.empty(index.areas.shape)
    if (pixels := read()) is None:
        return total
    for overlaps, hits in region_overlaps(index, *pixels.corners, np.isfinite(pixels.column)):
        counts = np.diff(np.r_[0, hits.cumsum(dtype=np.int64)][index.sample_starts])
        sums = np.column_stack([terms(overlaps, pixels), counts[overlaps.index]])
        part = PlaceSums(total.shape, overlaps.index, sums, np.packbits(hits > 0))
        total = add_sums([total, part])
    return total
