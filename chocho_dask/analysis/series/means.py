"""Means of L2 pixels by region and period, as a Dask reduction."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.error_parts import part_means
from chocho_dask.analysis.grids.gridding import history_line
from chocho_dask.analysis.grids.periods import (
    SERIES_PERIODS,
    Part,
    Schedule,
    check_period,
    period_label,
    schedule,
    shared_groups,
)
from chocho_dask.analysis.grids.pieces import L2Data, L2Input, Pixels, Reader, open_input
from chocho_dask.analysis.grids.sums import Group, PlaceSums, add_sums
from chocho_dask.analysis.grids.terms import Terms, column_terms, days_of
from chocho_dask.analysis.regions.named import Region, box_region, read_regions
from chocho_dask.analysis.series.files import check_series_folder, write_series
from chocho_dask.analysis.series.overlap import RegionIndex, index_regions, region_overlaps
from chocho_dask.analysis.series.trends import PACIFIC, MonthlyMeans, check_length, trends
from chocho_dask.arrays import EARTH_RADIUS_KM, EPOCH, MOLECULES_PER_MOLE, Floats, Mask
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath
from chocho_dask.geography import Box
from chocho_dask.tasks import reducer, task

#: Turns sums into the table's columns, each [region]. The value and its random error come first.
Figures = Callable[[PlaceSums], dict[str, Floats]]

#: The last terms of a region's sums: the weight times the time in days, and the number of hits on
#: the region's sample points.
_TIME, _HITS = -2, -1


def series(
    l2: L2Data,
    regions: Any = None,
    *,
    bbox: tuple[float, float, float, float] | None = None,
    period: str = "month",
    trend: bool = False,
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
        Folders, files or patterns, or Datasets, as for `grid`.
    regions
        A file of GeoJSON, a GeoPackage or a shapefile. It may also be GeoJSON as a dict, or an
        object with a `__geo_interface__`, such as a shapely polygon.
    bbox
        West, south, east and north in degrees: one region, in place of `regions`.
    period
        "orbit", "day", "week", "weekday", "month", "season", "year" or "all".
    trend
        Whether to fit a trend and a seasonal cycle to the monthly means, whatever the `period`.
        It needs three years.
    min_qa, gas, column
        As for `grid`.
    name_field
        The attribute that names the regions. By default it is `name`, or one like it.
    layer
        The layer to read, if the file has several.
    output
        A folder for series.csv, trend.csv and the page series.html.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        On region and time: `column` in molec/cm2, its `random_error`, `systematic_error` and
        `total_error`, the parts of the error, the number of `pixels`, and the `coverage`, which is
        the share of the region that was seen. `seasonal_cycle` has the means by calendar month,
        and `overall` those of all periods together. With `trend`, the columns of trend.csv are
        variables on region, such as `trend` and `trend_error` in molec/cm2 per year.

    Examples
    --------
    >>> result = chocho_dask.series("l2/", "regions.geojson", period="month")
    >>> result["column"].sel(region="Amazon").to_series()
    """
    plan = plan_series(
        l2, regions, bbox, period, min_qa, gas, column, name_field, layer, output, trend=trend
    )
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
    trend: bool = False

    def compute(self, command: str, scheduler: Any = None, *, progress: bool) -> xr.Dataset:
        # For a trend, the Pacific sector is summed as one more region, which the series leaves out.
        regions = [*self.regions, *([box_region(PACIFIC)] if self.trend else [])]
        index = index_regions([region.shape for region in regions])
        planned = schedule(self.source.pieces, self.period)
        nothing = PlaceSums.empty(index.areas.shape)
        rows: list[dict[str, Any]] = []
        months: dict[np.datetime64, PlaceSums] = {}
        for by_month in self._sums(index, planned, scheduler, progress):
            for month, sums in by_month.items():
                months[month] = add_sums([months.get(month, nothing), replace(sums, seen=None)])
            total = add_sums([nothing, *by_month.values()])
            row = self.figures(total) | {
                "pixels": total.count(),
                "coverage": _coverage(index, total),
            }
            rows.append(
                row | ({"observation_day": total.mean(_TIME)} if self.period == "orbit" else {})
            )
        seen = np.array([row["pixels"][: len(self.regions)].any() for row in rows])
        if not seen.any():
            partner = ", with a good partner," if self.about["product_type"] == "ratio" else ""
            days = [part.day for parts in planned.parts for part in parts]
            raise ChochoError(
                f"no pixel in any region has a column and a qa_value of {self.source.min_qa:g} or "
                f"more{partner} from {min(days)} to {max(days)}"
            )
        # Most orbits pass far from the regions.
        kept = np.flatnonzero(seen | (self.period != "orbit"))
        calendar = [
            add_sums([nothing, *(x for month, x in months.items() if month.astype(int) % 12 == at)])
            for at in range(12)
        ]
        cycle = [self.figures(sums) for sums in calendar]
        result = self._dataset(index, planned.periods[kept], [rows[at] for at in kept], cycle)
        name, overall = next(iter(self.figures(add_sums(calendar)).items()))
        result["overall"] = "region", overall[: len(self.regions)], result[name].attrs
        if self.trend:
            fitted = trends(_monthly_means(months), self.source)
            result = result.assign(fitted).assign_attrs(fitted.attrs)
        result.attrs["history"] = history_line(command)
        if self.folder is not None:
            write_series(self.folder, result, self.regions, self.origin, self.source.inputs)
        return result

    def _sums(
        self, index: RegionIndex, planned: Schedule, scheduler: Any, progress: bool
    ) -> Iterator[dict[np.datetime64, PlaceSums]]:
        """Each period's sums by month, which the seasonal cycle and the trend need."""
        with reducer(scheduler, "series", planned.tasks, progress=progress) as adding:
            shared = adding.share(_Whole(index))

            def total(parts: list[Part]) -> PlaceSums:
                tasks = []
                for part, groups in zip(parts, shared_groups(parts), strict=True):
                    local_day = part.day if part.by_local_date else None
                    work = functools.partial(_sum_in_regions, self.terms, groups, local_day)
                    tasks.append(task("series", work, shared, part.piece.reader(part.scanlines)))
                return adding.total(tasks, add_sums)

            for parts in planned.parts:
                by_month: dict[np.datetime64, list[Part]] = {}
                for part in parts:
                    by_month.setdefault(part.day.astype("M8[M]"), []).append(part)
                yield {month: total(own) for month, own in by_month.items()}

    def _dataset(
        self, index: RegionIndex, periods: Any, rows: list[dict[str, Any]], months: list[Any]
    ) -> xr.Dataset:
        def units(name: str) -> dict[str, str]:
            plain = name in ("pixels", "coverage", "observation_day") or name.startswith("ratio")
            return {"units": "1" if plain else "molec cm-2"}

        def stacked(steps: list[dict[str, Any]], name: str) -> Any:
            return np.column_stack([step[name][: len(self.regions)] for step in steps])

        variables = {
            name: (("region", "time"), stacked(rows, name), units(name)) for name in rows[0]
        }
        for name, of in zip(("seasonal_cycle", "seasonal_cycle_error"), rows[0], strict=False):
            variables[name] = ("region", "month"), stacked(months, of), units(of)
        coordinates = {
            "region": np.array([region.name for region in self.regions], object),
            "area": (
                "region",
                index.areas[: len(self.regions)] * EARTH_RADIUS_KM**2,
                {"units": "km2"},
            ),
            "time": periods[:, 0].astype("M8[ns]"),
            "period": ("time", [period_label(a, b, self.period) for a, b in periods]),
            "month": np.arange(1, 13),
        }
        gas = self.source.gas
        about = {"gas": gas.name, "column": gas.variant, "min_qa": self.source.min_qa}
        about |= {"period": self.period, "comment": self.source.comment}
        return xr.Dataset(variables, coordinates, about | self.about)


def plan_series(
    l2: L2Data,
    regions: Any,
    bbox: tuple[float, float, float, float] | None,
    period: str,
    min_qa: float | None,
    gas: str | None,
    column: str | None,
    name_field: str | None,
    layer: str | None,
    output: StrPath | None,
    *,
    trend: bool,
) -> SeriesPlan:
    check_period(period, SERIES_PERIODS)
    shapes, origin = choose_regions(regions, bbox, name_field, layer)
    folder = None if output is None else check_series_folder(output, origin, ratio=False)
    source = open_input(l2, gas, column, min_qa)
    if trend:
        check_length(source.pieces)
    about, figures = (
        {"product_type": "series"},
        functools.partial(_column_figures, source.has_parts),
    )
    return SeriesPlan(source, shapes, period, column_terms, figures, about, folder, origin, trend)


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


def _column_figures(has_parts: bool, sums: PlaceSums) -> dict[str, Floats]:
    random, systematic = sums.random_error(), sums.systematic_error()
    figures = {
        "column": sums.mean(),
        "random_error": random,
        "systematic_error": systematic,
        "total_error": np.hypot(random, systematic),
        **(part_means(sums) if has_parts else {}),
    }
    return {name: values * MOLECULES_PER_MOLE for name, values in figures.items()}


def _monthly_means(months: dict[np.datetime64, PlaceSums]) -> MonthlyMeans:
    order = sorted(months)
    days, columns, errors = (
        np.column_stack([of(months[month]) for month in order])
        for of in (lambda sums: sums.mean(_TIME), PlaceSums.mean, PlaceSums.random_error)
    )
    scale = MOLECULES_PER_MOLE
    return MonthlyMeans(np.array(order), days, columns * scale, errors * scale)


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


def _sum_in_regions(
    terms: Terms,
    groups: Sequence[Group],
    local_day: np.datetime64 | None,
    regions: _Whole,
    read: Reader,
) -> PlaceSums:
    index = regions.index
    total = PlaceSums.empty(index.areas.shape)
    if (pixels := read()) is None:
        return total.as_member(groups)
    good, days = np.isfinite(pixels.column), days_of(pixels)
    if local_day is not None:
        good &= _on_local_day(pixels, local_day)
    for overlaps, hits in region_overlaps(index, *pixels.corners, good):
        counts = np.diff(np.r_[0, hits.cumsum(dtype=np.int64)][index.sample_starts])
        times = overlaps.by_place(overlaps.weight * days[overlaps.pixel // good.shape[1]])
        sums = np.column_stack([terms(overlaps, pixels), times, counts[overlaps.index]])
        part = PlaceSums(total.shape, overlaps.index, sums, np.packbits(hits > 0))
        total = add_sums([total, part])
    return total.as_member(groups)


def _on_local_day(pixels: Pixels, day: np.datetime64) -> Mask:
    """Which pixels were seen on that date of their own. By day, it is never ahead of UTC's."""
    east = (pixels.corners[1][..., 0] + 180) % 360 - 180
    local = days_of(pixels)[:, np.newaxis] + np.minimum(east, 0) / 360
    return np.asarray(np.floor(local) == (day - EPOCH) / np.timedelta64(1, "D"))
