"""The files of `chocho collocate`: tables, and a page of plots."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from chocho_dask.analysis.comparison.agreement import FIGURES
from chocho_dask.analysis.comparison.figures import scatter, seasonal_cycle, time_series
from chocho_dask.analysis.csv_file import write_rows
from chocho_dask.analysis.drawing.page import COLUMN_LABEL, COLUMN_UNIT, Picture, write_page
from chocho_dask.formats.files import check_target

PAGE = "collocation.html"
_TABLES = {"daily": "day", "monthly": "month", "statistics": "period"}
_UNIT = COLUMN_UNIT, COLUMN_LABEL
#: A picture takes a tenth of a second and 50 kB.
_MAX_PLOTTED = 100
_MAX_NAMED = 10


def write_collocation(folder: Path, result: xr.Dataset, inputs: Sequence[Path]) -> None:
    for name in (PAGE, *(f"{table}.csv" for table in _TABLES)):
        check_target(folder / name, *inputs)
    for table, step in _TABLES.items():
        # Without a series the statistics have no rows, so that none of an earlier run remain.
        names = [str(name) for name in result.data_vars if step in result[name].dims]
        header = ["station", step, *(name.removeprefix(f"{table}_") for name in names)]
        rows = ([*row, result.attrs["column"]] for row in _rows(result, step, names))
        write_rows(folder / f"{table}.csv", [*header, "tropomi_column"], rows if names else [])

    stations = [result.isel(station=index) for index in range(result.sizes["station"])]
    seen = [station for station in stations if station["daily_pixels"].any()]
    write_page(
        folder / PAGE,
        "collocation.html",
        about=result.attrs,
        inputs=[path.name for path in inputs[:_MAX_NAMED]] + ["…"] * (len(inputs) > _MAX_NAMED),
        stations=[_summary(station) for station in stations],
        plots={str(x["station"].item()): _pictures(x) for x in seen[:_MAX_PLOTTED]},
        unplotted=len(seen[_MAX_PLOTTED:]),
    )


def _rows(result: xr.Dataset, step: str, names: list[str]) -> Iterator[list[object]]:
    """The first variable is a count, and a row in which that is 0 would hold nothing."""
    labels = result[step].values
    if step != "period":
        labels = np.datetime_as_string(labels, "D" if step == "day" else "M")
    arrays = [result[name].values for name in names]
    arrays = [np.datetime_as_string(x, "s", "UTC") if x.dtype.kind == "M" else x for x in arrays]
    stations = result["station"].values
    for station, at in np.argwhere(arrays[0] > 0):
        yield [str(stations[station]), str(labels[at]), *(x[station, at].item() for x in arrays)]


def _summary(station: xr.Dataset) -> dict[str, object]:
    pixels = station["daily_pixels"].values
    column = np.nansum(station["daily_column"].values * pixels) / (pixels.sum() or np.nan)
    return {
        "name": str(station["station"].item()),
        "latitude": float(station["latitude"]),
        "longitude": float(station["longitude"]),
        "days": int(np.count_nonzero(pixels)),
        "pixels": int(pixels.sum()),
        "column": float(column),
        "figures": _figures(station) if "period" in station.dims else None,
    }


def _figures(station: xr.Dataset) -> dict[str, float]:
    return {name: float(station[name].sel(period="daily")) for name in FIGURES}


def _pictures(station: xr.Dataset) -> list[Picture]:
    days, pair = station["day"].values, {"TROPOMI": station["daily_column"].values}
    if "period" not in station.dims or not station["daily_station_values"].any():
        months, monthly = station["month"].values, {"TROPOMI": station["monthly_column"].values}
        return [
            time_series("Daily means", "By local solar date.", days, pair, _UNIT),
            time_series(
                "Monthly means", "Of all pixels, at the month's start.", months, monthly, _UNIT
            ),
        ]
    pair = {"Station": station["daily_station_column"].values, **pair}
    return [
        time_series("Daily means", "By local solar date.", days, pair, _UNIT),
        scatter("TROPOMI against the station", pair, _figures(station), _UNIT),
        seasonal_cycle(days, pair, _UNIT, "the days that both have"),
    ]
