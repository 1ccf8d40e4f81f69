"""Daily and monthly means around stations, and their agreement with the stations' own values."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from chocho_dask.analysis.comparison.agreement import FIGURES, Agreement
from chocho_dask.analysis.reading.dataset import joined_comments
from chocho_dask.analysis.reading.selection import Paths, ScanlineRange, filled, select_blocks
from chocho_dask.analysis.stations.readers.records import Hints, Measurements, Series, Station
from chocho_dask.analysis.stations.readers.series import read_series, read_stations
from chocho_dask.analysis.stations.readers.sites import distance
from chocho_dask.analysis.stations.results import write_collocation
from chocho_dask.arrays import EARTH_RADIUS_KM, MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.columns.refined.means import variance_of_sum
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath, check_folder
from chocho_dask.formats.products.gases import GLYOXAL, Gas, stored_qa
from chocho_dask.formats.text import as_utf8
from chocho_dask.formats.time_units import HOUR
from chocho_dask.tasks import compute_each

log = logging.getLogger(__name__)

_MAX_RADIUS_KM = 2000
_UNITS = {"units": "molec cm-2"}
#: Sums over pixels: their count, column, variance, trueness, ms since 1970, and the variance of
#: the standard column.
COUNT, COLUMN, VARIANCE, TRUENESS, TIME, _STANDARD = range(6)


def daily_sums(
    blocks: Sequence[ScanlineRange],
    stations: Sequence[Station],
    gas: Gas,
    radius: float,
    lowest_qa: int,
) -> tuple[Array, Floats]:
    """The days with any pixel, and the sums [6, station, day]."""
    parts = compute_each(
        "collocate", partial(_block_sums, stations, gas, radius, lowest_qa), blocks
    )
    # An overpass may span blocks and granules. The next one is 100 minutes away.
    overpasses = defaultdict[tuple[int, np.datetime64], list[Floats]](list)
    for part in parts:
        for place, values in part.items():
            earlier = overpasses[place]
            if earlier and abs(_time(values) - _time(earlier[-1])) < HOUR / 2:
                earlier[-1] = earlier[-1] + values
            else:
                earlier.append(values)
    days = np.unique(np.array([day for _, day in overpasses], "datetime64[D]"))
    sums = np.zeros((6, len(stations), len(days)))
    for (station, day), own in overpasses.items():
        total = np.stack(own, axis=1)
        if gas.variant == "refined":
            total[VARIANCE] = variance_of_sum(
                weights=total[COUNT],
                squared_weights=total[COUNT],
                refined=total[VARIANCE],
                standard=total[_STANDARD],
            )
        sums[:, station, np.searchsorted(days, day)] = total.sum(axis=1)
    return days, sums


def _time(sums: Floats) -> float:
    return float(sums[TIME] / sums[COUNT])


def _block_sums(
    stations: Sequence[Station], gas: Gas, radius: float, lowest_qa: int, block: ScanlineRange
) -> dict[tuple[int, np.datetime64], Floats]:
    """The sums by station and local solar date. Dates in UTC would split days at the date line."""
    file, scanlines = block.file, block.scanlines
    latitude, longitude = (file.read(name, scanlines) for name in ("latitude", "longitude"))
    near = _near(latitude, longitude, stations, radius)
    if not near:
        return {}
    column = file.read(gas.column, scanlines, lowest_qa)
    names = (gas.precision, gas.trueness_among(file.fields), GLYOXAL.precision)
    errors = {
        name: file.read(name, scanlines) if name in file.fields else np.full_like(column, np.nan)
        for name in set(names)
    }
    times = filled(file.times)[scanlines.start : scanlines.stop]
    sums: dict[tuple[int, np.datetime64], Floats] = {}
    for index, pixels in near.items():
        pixels = pixels[np.isfinite(column.take(pixels))]
        when = times[pixels // column.shape[1]]
        value, random, systematic, standard = (
            x.take(pixels).astype(float) * MOLECULES_PER_MOLE
            for x in (column, *(errors[name] for name in names))
        )
        terms = np.stack(
            [np.ones(len(value)), value, random**2, systematic, when.astype(np.int64), standard**2]
        )
        ahead = np.timedelta64(round(stations[index].longitude / 15 * HOUR), "ms")
        dates = (when + ahead).astype("datetime64[D]")
        sums |= {(index, day): terms[:, dates == day].sum(axis=1) for day in np.unique(dates)}
    return sums


def _near(
    latitude: Floats, longitude: Floats, stations: Sequence[Station], radius: float
) -> dict[int, Array]:
    """For each station that has any, the flat indices of the pixel centres within the radius."""
    reach = radius / EARTH_RADIUS_KM
    south, north = (f.reduce(latitude, axis=1).astype(float) for f in (np.fmin, np.fmax))
    rows, degrees, near = latitude.shape[1], np.degrees(reach) + 1e-4, {}
    for index, station in enumerate(stations):
        lines = np.flatnonzero(
            (south - degrees <= station.latitude) & (station.latitude <= north + degrees)
        )
        line, row = np.nonzero(np.abs(latitude[lines] - station.latitude) <= degrees)
        pixels = lines[line] * rows + row
        places = (x.take(pixels).astype(float) for x in (latitude, longitude))
        if (inside := distance((station.latitude, station.longitude), *places) <= radius).any():
            near[index] = pixels[inside]
    return near


def collocate(
    paths: Paths,
    stations: StrPath | None = None,
    series: Paths | None = None,
    *,
    output: StrPath | None = None,
    radius: float = 20.0,
    hours: float = 2.0,
    min_qa: float = 0.5,
    column: str = "standard",
    series_column: str | None = None,
    series_unit: str | None = None,
    series_timezone: str | None = None,
    series_sheet: str | None = None,
) -> xr.Dataset:
    """Average glyoxal around stations and compare it with theirs, as `chocho collocate` does.

    Parameters
    ----------
    paths : path or list of paths
        Folders, files or patterns of L2 files.
    stations : path, optional
        A CSV file or workbook with the columns station, latitude and longitude. It is not needed
        if the series state their own positions.
    series : path or list of paths, optional
        The stations' own values, as files, folders or patterns. The files may be CSV, workbooks,
        GEOMS, ICARTT, or the text files of Pandonia or QDOAS.
    output : path, optional
        A folder that gets the result as CSV files, and a page of plots.
    radius : float
        A pixel counts if its centre is within this many km of the station.
    hours : float
        A station's value counts if it is within this many hours of the overpass.
    min_qa : float
        The lowest qa_value of a pixel.
    column : {"standard", "refined"}
        Which of TROPOMI's two glyoxal columns to average.
    series_column : str, optional
        The heading, variable name or number of glyoxal's column in the series.
    series_unit : str, optional
        That column's unit, such as "1e15 molec/cm2", where the files do not state it.
    series_timezone : str, optional
        The zone of their times, such as "UTC+7" or "Asia/Bangkok", where they do not state it.
    series_sheet : str, optional
        The sheet to read from a workbook.

    Returns
    -------
    xarray.Dataset
        The `daily_*` variables on (station, day), the `monthly_*` ones on (station, month), and,
        with a series, the figures of agreement on (station, period). Columns are in molec/cm2.
        The attribute `column` says which of TROPOMI's they are, and `series` how the stations'
        files were read.

    Examples
    --------
    >>> result = chocho_dask.collocate("l2", "stations.csv", "series.csv", radius=30)
    >>> result.bias.sel(period="monthly")
    """
    if not 0 < radius <= _MAX_RADIUS_KM:
        raise SettingsError(
            f"the radius must lie between 0 and {_MAX_RADIUS_KM} km, not {radius:g}"
        )
    if not 0 < hours <= 12:
        raise SettingsError(
            f"the hours around the overpass must lie between 0 and 12, not {hours:g}"
        )
    lowest_qa, folder = stored_qa(min_qa), None if output is None else check_folder(output)
    gas = GLYOXAL.with_column(column)
    named = None if series_column is None else str(series_column)
    zone = None if series_timezone is None else str(series_timezone)
    hints = Hints(named, series_unit, zone, series_sheet)
    listed, measured, inputs = _read_stations(stations, series, hints)
    blocks = select_blocks(
        paths,
        "glyoxal",
        everything=False,
        also=(gas.column, gas.precision, f"{gas.column}_trueness"),
    )
    files = list(dict.fromkeys(block.file for block in blocks))
    for file in files:
        gas.check_column(file.path, file.fields)
    days, sums = daily_sums(blocks, listed, gas, radius, lowest_qa)
    if len(days) == 0:
        raise ChochoError(
            f"no pixel with a qa_value of {min_qa:g} or more lies within {radius:g} km of a station"
        )
    if lonely := [x.name for x, own in zip(listed, sums[COUNT], strict=True) if not own.any()]:
        log.warning("no pixel lies near %d station(s): %s", len(lonely), str(lonely[:5])[1:-1])

    result = _means(listed, days, sums)
    result.attrs = {"radius_km": radius, "min_qa": min_qa, "column": gas.variant}
    result.attrs["comment"] = joined_comments(files)
    if measured is not None:
        result.attrs["series"] = as_utf8("\n".join(measured.reading))
        _add_stations(result, measured.series, hours)
    if folder is not None:
        write_collocation(folder, result, inputs)
    return result


def _read_stations(
    stations: StrPath | None, series: Paths | None, hints: Hints
) -> tuple[list[Station], Measurements | None, list[Path]]:
    """The stations, their own values, and all files that these came from."""
    table = [] if stations is None else [Path(stations).expanduser()]
    if series is None:
        if stations is None:
            raise SettingsError("give --stations, or a --series that states its own position")
        if hints != Hints():
            raise SettingsError("the column, unit, zone or sheet of a series needs a --series")
        return read_stations(table[0]), None, table
    given = [series] if isinstance(series, str | PathLike) else list(series)
    if not given:
        raise SettingsError("the list of series is empty")
    listed = read_stations(table[0]) if table else None
    measured = read_series([Path(path).expanduser() for path in given], listed, hints)
    return measured.stations, measured, table + measured.files


def _means(stations: Sequence[Station], days: Array, sums: Floats) -> xr.Dataset:
    months, firsts = np.unique(days.astype("datetime64[M]"), return_index=True)
    result = xr.Dataset(
        coords={
            "station": [station.name for station in stations],
            "latitude": ("station", [station.latitude for station in stations]),
            "longitude": ("station", [station.longitude for station in stations]),
            "day": days.astype("datetime64[ns]"),
            "month": months.astype("datetime64[ns]"),
        }
    )
    periods = ("daily", "day", sums), ("monthly", "month", np.add.reduceat(sums, firsts, axis=2))
    for period, step, total in periods:
        axes, count = ("station", step), np.where(total[COUNT] > 0, total[COUNT], np.nan)
        # Equation 4 of the user manual.
        random, systematic = np.sqrt(total[VARIANCE]) / count, total[TRUENESS] / count
        result[f"{period}_pixels"] = axes, total[COUNT].astype(int)
        result[f"{period}_column"] = axes, total[COLUMN] / count, _UNITS
        result[f"{period}_random_error"] = axes, random, _UNITS
        result[f"{period}_systematic_error"] = axes, systematic, _UNITS
        result[f"{period}_total_error"] = axes, np.hypot(random, systematic), _UNITS
    seconds = np.round(sums[TIME] / np.where(sums[COUNT] > 0, sums[COUNT], np.nan) / 1000)
    result["daily_overpass"] = ("station", "day"), seconds.astype("datetime64[s]").astype("M8[ns]")
    return result


def _add_stations(result: xr.Dataset, measured: dict[str, Series], hours: float) -> None:
    """Pair each day's mean with the station's own, and compare by day and by month."""
    days, column = result["day"].values.astype("datetime64[D]"), result["daily_column"].values
    count, own = np.zeros(column.shape, int), np.full(column.shape, np.nan)
    for index, name in enumerate(result["station"].values):
        if name in measured:
            overpass = result["daily_overpass"].values[index].astype("datetime64[ms]")
            count[index], own[index] = _at_overpass(measured[name], days, overpass, hours)
    paired = count > 0
    if not paired.any():
        log.warning("no value of the stations' own lies within %g hours of an overpass", hours)
    result.attrs["hours"] = hours
    result["daily_station_values"] = ("station", "day"), count
    result["daily_station_column"] = ("station", "day"), own, _UNITS

    firsts = np.unique(days.astype("datetime64[M]"), return_index=True)[1]
    pairs = np.add.reduceat(paired.astype(int), firsts, axis=1)
    monthly = [
        np.add.reduceat(np.where(paired, x, 0), firsts, axis=1) / np.where(pairs, pairs, np.nan)
        for x in (own, column)
    ]
    result["monthly_paired_days"] = ("station", "month"), pairs
    result["monthly_paired_column"] = ("station", "month"), monthly[1], _UNITS
    result["monthly_station_column"] = ("station", "month"), monthly[0], _UNITS

    figures = [
        [Agreement.of(x[index], y[index]).figures() for x, y in ((own, column), monthly)]
        for index in range(len(column))
    ]
    result.coords["period"] = ["daily", "monthly"]
    for name, has_unit in FIGURES.items():
        values = [[period[name] for period in station] for station in figures]
        result[name] = ("station", "period"), values, _UNITS if has_unit else {}


def _at_overpass(
    series: Series, days: Array, overpass: Array, hours: float
) -> tuple[Array, Floats]:
    """The count and the mean of the station's values for each day that has an overpass.

    A value counts if its middle is within `hours`, or if it is a mean that spans the overpass.
    """
    order = np.argsort(series.times)
    times, columns = series.times[order], series.columns[order]
    if times.dtype == days.dtype:
        centres, reach = days, np.zeros(len(times), "m8[D]")
    else:
        least = np.timedelta64(round(hours * HOUR), "ms")
        centres, reach = overpass, np.maximum(series.reach[order], least)
    first = np.searchsorted(times, centres - reach.max())
    last = np.searchsorted(times, centres + reach.max(), "right")
    count, means = np.zeros(len(days), int), np.full(len(days), np.nan)
    for day in np.flatnonzero(~np.isnat(overpass)):
        near = slice(first[day], last[day])
        own = columns[near][np.abs(times[near] - centres[day]) <= reach[near]]
        count[day], means[day] = len(own), own.mean() if len(own) else np.nan
    return count, means
