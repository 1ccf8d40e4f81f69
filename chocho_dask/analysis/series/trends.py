"""The trends of a series' regions, the Pacific's drift, and what changed within the record."""

import functools
import itertools
import logging
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.grids.pieces import L2Input, Piece
from chocho_dask.analysis.reading.l2_file import open_l2_file
from chocho_dask.analysis.series.trend_fit import Trend, fit_trend
from chocho_dask.arrays import EPOCH, MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.errors import ChochoError
from chocho_dask.formats.products.gases import GLYOXAL
from chocho_dask.geography import Box
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.tasks import compute_each

log = logging.getLogger(__name__)

#: The sector of the background correction, where glyoxal should not change.
PACIFIC = Box(BackgroundSettings().latitude, BackgroundSettings().longitude)
_PER_YEAR = "molec cm-2 year-1"
#: The columns of trend.csv after the region, and their units.
TREND_COLUMNS = {
    **dict.fromkeys(("trend", "trend_error", "trend_low", "trend_high"), _PER_YEAR),
    **dict.fromkeys(("trend_percent", "trend_percent_error"), "percent year-1"),
    "trend_level": "molec cm-2",
    **dict.fromkeys(("autocorrelation", "months"), "1"),
    **dict.fromkeys(("first_month", "last_month", "note"), ""),
    **dict.fromkeys(("pacific_trend", "pacific_trend_error"), _PER_YEAR),
    **dict.fromkeys(("background_trend", "background_trend_error"), _PER_YEAR),
}
#: A trend needs this many months from the first to the last, and a mean in this many of them.
_LEAST_SPAN, _LEAST_MEANS = 36, 18
_SECTOR_TABLES = (
    "number_of_reference_sector_mean_obs",
    "glyoxal_reference_sector_mean_scd",
    "glyoxal_reference_sector_mean_air_mass_factor",
)
#: Settings that do not shape the columns, or that name another file each day.
_NO_MATTER = ("version", "input", "output", "processing", "archive")
_MOST_CHANGES = 10


class MonthlyMeans(NamedTuple):
    """The arrays are [region, month], and the last region is the Pacific."""

    months: Array
    #: The pixels' mean time, in days after 2010-01-01.
    days: Floats
    #: In molec/cm2, and NaN in a month without pixels.
    columns: Floats
    errors: Floats


def check_length(pieces: Sequence[Piece]) -> None:
    """Refuse a record that is too short, before any pixel is read."""
    times = np.array([time for piece in pieces for time in (piece.times.min(), piece.times.max())])
    months = np.unique(times.astype("M8[M]"))
    if cause := _too_short(months):
        raise ChochoError(
            f"the L2 data from {months[0]} to {months[-1]} give no trend: {cause}. In a shorter "
            "record, a trend cannot be told from the seasons and from one year's weather"
        )


def _too_short(months: Array) -> str:
    """Why means in these months give no trend, or nothing if they do."""
    span = int((months[-1] - months[0]).astype(int)) + 1 if months.size else 0
    if span < _LEAST_SPAN:
        return f"they span {span} months, and a trend needs three years"
    if months.size < _LEAST_MEANS:
        return f"only {months.size} months have data, and a trend needs {_LEAST_MEANS}"
    return ""


def trends(means: MonthlyMeans, source: L2Input) -> xr.Dataset:
    """`TREND_COLUMNS` by region or for all, and by month what the page draws."""
    fitted = [_fit(means.months, *own) for own in zip(*means[1:], strict=True)]
    *regions, pacific = fitted
    if not any(fit.trend for fit in regions):
        raise ChochoError(f"no region has a trend. In the first, {regions[0].note}")
    if lacking := sum(fit.trend is None for fit in regions):
        log.warning("%d region(s) have too few months for a trend; see their `note`", lacking)
    rows = [_row(fit) for fit in regions]
    result = xr.Dataset({name: ("region", [row[name] for row in rows]) for name in rows[0]})
    for name, fit in (("pacific", pacific), ("background", _background(source))):
        row = _row(fit)
        result.update({f"{name}_trend": row["trend"], f"{name}_trend_error": row["trend_error"]})
    for name, units in TREND_COLUMNS.items():
        result[name].attrs |= {"units": units} if units else {}
    result.coords["trend_month"] = means.months.astype("M8[ns]")
    for name, field in (("deseasonalised", "deseasonalised"), ("trend_line", "line")):
        values, about = np.full(means.columns.shape, np.nan), {"units": "molec cm-2"}
        for own, fit in zip(values, fitted, strict=True):
            own[np.isin(means.months, fit.months)] = getattr(fit.trend, field, np.nan)
        result[name] = ("region", "trend_month"), values[:-1], about
        result[f"pacific_{name}"] = "trend_month", values[-1], about
    changes = list(_changes(source.pieces))
    if len(changes) > _MOST_CHANGES:
        changes[_MOST_CHANGES:] = [f"and {len(changes) - _MOST_CHANGES} more changes"]
    for change in changes:
        log.warning("a step may pass for a trend: %s", change)
    return result.assign_attrs(changes="; ".join(changes))


class _Fit(NamedTuple):
    #: Those that have a mean.
    months: Array
    trend: Trend | None
    #: Why there is no trend.
    note: str


def _fit(months: Array, days: Floats, columns: Floats, errors: Floats) -> _Fit:
    known = np.isfinite(columns)
    months = months[known]
    if cause := _too_short(months):
        return _Fit(months, None, cause.replace("they span", "its data span"))
    seasons = np.unique(months.astype(int) % 12).size
    return _Fit(months, fit_trend(days[known] / 365.25, columns[known], errors[known], seasons), "")


def _row(fit: _Fit) -> dict[str, Any]:
    slope, error, low, high, level, memory = fit.trend[:6] if fit.trend else [np.nan] * 6
    percent = 100 / level if level > 0 else np.nan
    ends = (str(fit.months[at]) if fit.months.size else "" for at in (0, -1))
    figures = slope, error, low, high, slope * percent, error * percent, level, memory
    return dict(zip(TREND_COLUMNS, (*figures, fit.months.size, *ends, fit.note), strict=False))


def _background(source: L2Input) -> _Fit:
    """The trend of the sector's uncorrected column, from one file's table for each day."""
    daily = {x.times[0].astype("M8[D]"): x.path for x in source.pieces if x.path is not None}
    paths = list(daily.values()) if source.gas.name == GLYOXAL.name else []
    columns = np.array(compute_each("background", _sector_column, paths) if paths else [])
    dates = np.array(list(daily), "M8[D]")[: columns.size][np.isfinite(columns)]
    months, at, counts = np.unique(dates.astype("M8[M]"), return_inverse=True, return_counts=True)
    days = (dates - EPOCH) / np.timedelta64(1, "D")
    means = (np.bincount(at, x) / counts for x in (days, columns[np.isfinite(columns)]))
    return _fit(months, next(means), next(means), 1 / np.sqrt(counts))


def _sector_column(path: Path) -> float:
    """In molec/cm2, or NaN if the file has no table of the background."""
    file = open_l2_file(path, everything=False, also=_SECTOR_TABLES)
    if not all(name in file.fields for name in _SECTOR_TABLES):
        return np.nan
    count, slant, factor = (file.read_table(name).astype(float) for name in _SECTOR_TABLES)
    used = (count > 0) & np.isfinite(slant + factor)
    if not used.any():
        return np.nan
    return float(count[used] @ slant[used] / (count[used] @ factor[used])) * MOLECULES_PER_MOLE


def _changes(pieces: Sequence[Piece]) -> Iterator[str]:
    """In order of time, where the processor, the settings or the pixels' length change."""
    ordered = sorted(pieces, key=lambda piece: piece.times.min())
    seconds = 0.0
    for before, piece in itertools.pairwise([ordered[0], *ordered]):
        day = piece.times.min().astype("M8[D]")
        if piece.processor != before.processor:
            old, new = (x.processor or "unknown" for x in (before, piece))
            yield f"on {day} the processor changes from {old} to {new}"
        if keys := _differing_keys(before.settings, piece.settings):
            yield f"on {day} the settings change in {', '.join(keys)}"
        if piece.times.size > 1:
            # The pixels' length is the distance that the satellite flies between two scanlines.
            own = float(np.median(np.abs(np.diff(piece.times)) / np.timedelta64(1, "s")))
            if seconds and abs(own / seconds - 1) > 0.1:
                step = f"{seconds:.3g} to {own:.3g} s between scanlines"
                yield f"on {day} the pixel size changes, from {step}"
            seconds = own


@functools.lru_cache(maxsize=64)
def _differing_keys(first: str, second: str) -> list[str]:
    """The keys that differ, in the tables that both settings have."""
    try:
        one, other = tomllib.loads(first), tomllib.loads(second)
    except ValueError:
        return [] if first == second else ["text that cannot be read"]
    return [
        f"[{section}] {key}"
        for section in one
        if section not in _NO_MATTER and isinstance(one[section], dict) and section in other
        for key in one[section] | other[section]
        if one[section].get(key) != other[section].get(key)
    ]
