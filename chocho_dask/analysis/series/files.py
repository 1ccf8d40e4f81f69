"""The files of a series: its table, and a page with its regions and plots drawn as SVG.

A page of 200 regions has 400 plots. Matplotlib would take a minute for them.
"""

import calendar
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from chocho_dask.analysis.csv_file import write_rows
from chocho_dask.analysis.drawing.maps import coastlines, degrees
from chocho_dask.analysis.drawing.page import write_page
from chocho_dask.analysis.regions.named import Region
from chocho_dask.analysis.series.trends import TREND_COLUMNS
from chocho_dask.arrays import EPOCH, Array, Floats
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import StrPath, check_folder, check_target

#: The frame of a plot's data, in a picture of 420 by 220.
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 408, 10, 194
_MAP_WIDTH, _MAP_HEIGHT, _MAX_NUMBERED = 1000, 560, 60
#: More error bars than this would hide the values.
_MAX_BARS = 400

#: Each tick's position and its text.
Ticks = list[tuple[float, str]]


class Plot(NamedTuple):
    across: Ticks
    up: Ticks
    #: Paths in SVG's notation.
    dots: str
    bars: str
    line: str
    dot_size: int
    #: A fitted line, if there is one.
    fit: str = ""


class RegionMap(NamedTuple):
    width: float
    height: float
    coast: str
    across: Ticks
    up: Ticks
    outlines: list[str]
    #: Where each region's number stands, if there is room for numbers.
    centres: list[tuple[float, float]]


def series_plot(days: Array, labels: Sequence[str], values: Floats, errors: Floats) -> Plot:
    """Values against time. Each tick lies on a dot, and has the label of that dot's period."""
    numbers = days.astype("M8[s]").astype(np.int64)
    span = numbers[-1] - numbers[0]
    x = 0.07 + 0.86 * (numbers - numbers[0]) / span if span else np.array([0.5])
    ticks = [0]
    for at in range(1, len(x)):
        if x[at] - x[ticks[-1]] > 0.026 * len(labels[0]):
            ticks.append(at)
    steps = np.diff(numbers)
    joined = steps < 1.5 * steps.min(initial=10**12)
    return _plot(x, [(x[at], labels[at]) for at in ticks], values, errors, joined)


def trend_plot(months: Array, values: Floats, line: Floats) -> Plot:
    """Monthly means less the seasonal cycle, and the fitted line."""
    numbers = months.astype("M8[M]").astype(int)
    x = 0.03 + 0.94 * (numbers - numbers[0]) / (numbers[-1] - numbers[0])
    years = np.arange(-(-numbers[0] // 12), numbers[-1] // 12 + 1)
    ticks = [
        (float(np.interp(12 * year, numbers, x)), str(1970 + year))
        for year in years[:: years.size // 9 + 1]
    ]
    return _plot(x, ticks, values, np.zeros(x.size), np.diff(numbers) == 1, line)


def cycle_plot(values: Floats, errors: Floats) -> Plot:
    x = (np.arange(12) + 0.5) / 12
    ticks = list(zip(x, (name[0] for name in calendar.month_name[1:]), strict=True))
    return _plot(x, ticks, values, errors, np.ones(11, bool))


def _plot(
    x: Floats,
    ticks: Ticks,
    values: Floats,
    errors: Floats,
    joined: Array,
    fit: Floats | None = None,
) -> Plot:
    """`x` runs from 0 to 1, and `joined` says which neighbours a line connects."""
    known = np.isfinite(values)
    spread = np.nan_to_num(errors, posinf=0)[known] * (known.sum() <= _MAX_BARS)
    low, high = (values[known] - spread).min(initial=0), (values[known] + spread).max(initial=0)
    step = _step((high - low or 1) / 5, (1, 2, 5, 10))
    first, last = math.floor(low / step), math.floor(high / step) + 1
    scale = (_BOTTOM - _TOP) / ((last - first) * step)
    up = [
        (round(_BOTTOM - (n - first) * step * scale, 1), f"{n * step:g}")
        for n in range(first, last + 1)
    ]
    across = [(round(_LEFT + (_RIGHT - _LEFT) * at, 1), text) for at, text in ticks]
    xs = (_LEFT + (_RIGHT - _LEFT) * x[known]).tolist()
    ys = (_BOTTOM - (values[known] - first * step) * scale).tolist()
    points = [f"{a:.1f} {b:.1f}" for a, b in zip(xs, ys, strict=True)]
    bars = zip(xs, ys, (spread * scale).tolist(), strict=True)
    follows = np.r_[False, joined & known[:-1]][known].tolist()
    line = ("ML"[goes_on] + point for goes_on, point in zip(follows, points, strict=True))
    fitted = np.empty((0, 2))
    if fit is not None:
        fitted = np.column_stack([xs, _BOTTOM - (fit[known] - first * step) * scale])[[0, -1]]
    return Plot(
        across,
        up,
        dots="".join(f"M{point}h0" for point in points),
        bars="".join(f"M{a:.1f} {b - size:.1f}v{2 * size:.1f}" for a, b, size in bars if size),
        line="".join(line) if len(points) <= _MAX_BARS else "",
        dot_size=7 if len(points) < 50 else 4 if len(points) <= _MAX_BARS else 2,
        fit=_path(fitted),
    )


def _step(least: float, choices: Sequence[float]) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * choice for choice in choices if power * choice >= least * (1 - 1e-9))


def region_map(shapes: Sequence[Any]) -> RegionMap:
    """A map around the regions. It spans the date line if that makes it much narrower."""
    parts, owners = shapely.get_parts(np.array(shapes, object), return_index=True)
    boxes = shapely.bounds(parts)
    turned = 360.0 * (boxes[:, 0] + boxes[:, 2] < 0)
    widths = [(boxes[:, 2] + x).max() - (boxes[:, 0] + x).min() for x in (0, turned)]
    shifts = turned if widths[1] < widths[0] - 90 else 0 * turned
    west, east = _widen((boxes[:, 0] + shifts).min(), (boxes[:, 2] + shifts).max(), 0)
    south, north = _widen(boxes[:, 1].min(), boxes[:, 3].max(), (east - west) / 4)
    south, north = max(south, -90), min(north, 90)
    squeeze = 1.0 if north - south > 60 else max(math.cos(math.radians((south + north) / 2)), 0.2)
    west, east = _widen(west, east, 1.4 * (north - south) / squeeze, margin=0)
    if east - west > 360:
        west, east = (0, 360) if shifts.any() else (-180, 180)
    scale = min(_MAP_WIDTH / ((east - west) * squeeze), _MAP_HEIGHT / (north - south))

    def place(points: Floats, shift: Any = 0) -> Floats:
        x, y = points[:, 0] + shift - west, north - points[:, 1]
        return np.column_stack([x * scale * squeeze, y * scale])

    simple = shapely.simplify(parts, 0.4 / scale, preserve_topology=False)
    simple = np.where(shapely.is_empty(simple), shapely.envelope(parts), simple)
    outlines = [""] * len(shapes)
    for part, owner, shift in zip(simple, owners, shifts, strict=True):
        for ring in shapely.get_rings(shapely.get_parts(part)):
            outlines[owner] += _path(place(shapely.get_coordinates(ring), shift)) + "z"
    centres: list[tuple[float, float]] = []
    if len(shapes) <= _MAX_NUMBERED:
        areas = shapely.area(parts)
        largest = [np.where(owners == at, areas, -1).argmax() for at in range(len(shapes))]
        points = shapely.get_coordinates(shapely.point_on_surface(parts[largest]))
        centres = [(x, y) for x, y in place(points, shifts[largest]).round(1).tolist()]
    size = (east - west) * scale * squeeze, (north - south) * scale
    coast = np.vstack([place(coastlines(), turn) for turn in (-360, 0, 360)])
    visible = ((coast > 0) & (coast < size)).all(axis=1)
    coast[~(visible | np.roll(visible, 1) | np.roll(visible, -1))] = np.nan
    across = [((x - west) * scale * squeeze, (x + 180) % 360 - 180) for x in _lines(west, east)]
    return RegionMap(
        round(size[0], 1),
        round(size[1], 1),
        _path(coast),
        [(round(at, 1), degrees(x, "WE")) for at, x in across],
        [(round((north - y) * scale, 1), degrees(y, "SN")) for y in _lines(south, north)],
        outlines,
        centres,
    )


def _widen(low: float, high: float, least: float, margin: float = 0.15) -> tuple[float, float]:
    half = max((high - low) * (0.5 + margin), least / 2, 0.5)
    return (low + high) / 2 - half, (low + high) / 2 + half


def _lines(low: float, high: float) -> list[float]:
    """Round angles for the grid lines. None is so near an edge that its label would be cut."""
    step, edge = _step((high - low) / 6, (1, 2, 3, 6, 10)), (high - low) / 14
    return [
        n * step for n in range(math.ceil((low + edge) / step), math.ceil((high - edge) / step))
    ]


def _path(points: Floats) -> str:
    """A point that is NaN breaks the line."""
    known = np.isfinite(points[:, 0])
    follows = np.r_[False, known[:-1]][known].tolist()
    pairs = zip(follows, points[known].tolist(), strict=True)
    return "".join(f"{'ML'[goes_on]}{x:.1f} {y:.1f}" for goes_on, (x, y) in pairs)


TABLE, TRENDS, PAGE = "series.csv", "trend.csv", "series.html"
#: Beyond these, a browser is slow to open the page.
_MAX_PLOTTED, _MAX_POINTS = 500, 400_000
_GASES = {"glyoxal": "glyoxal", "co": "CO", "hcho": "formaldehyde", "no2": "NO₂"}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def check_series_folder(output: StrPath, origin: Path | None, *, ratio: bool) -> Path:
    """Series of ratios and of columns have the same names, and must not replace each other."""
    folder = check_folder(output)
    for name in (TABLE, TRENDS, PAGE):
        check_target(folder / name, origin)
    what = ("ratio", "series of ratios") if ratio else ("column", "series of columns")
    for name, start, kind in (
        (TABLE, f"region,period,{what[0]},", what[1]),
        (TRENDS, "region,trend,", "table of our trends"),
    ):
        if (folder / name).is_file() and not _starts_with(folder / name, start):
            cause = f"this is not a {kind}, and would be lost"
            raise ChochoError(f"{folder / name}: {cause}; choose another folder")
    return folder


def _starts_with(path: Path, text: str) -> bool:
    with path.open("rb") as file:
        return file.readline(100).removeprefix(b"\xef\xbb\xbf").startswith(text.encode())


def write_series(
    folder: Path,
    result: xr.Dataset,
    regions: Sequence[Region],
    origin: Path | None,
    inputs: Sequence[Path],
) -> None:
    names = [str(name) for name in result.data_vars if "time" in result[name].dims]
    header = ["region", "period", *names, "gas", "which_column"]
    # Trends of an earlier series would pass for those of this one.
    (folder / TRENDS).unlink(missing_ok=True)
    if "observation_day" in names:
        header[header.index("observation_day")] = "observation_time"
    write_rows(folder / TABLE, header, _rows(result, names))
    if "trend" in result:
        _write_trends(folder / TRENDS, result)

    is_ratio = result.attrs["product_type"] == "ratio"
    values, errors, pixels, coverage, cycles, cycle_errors = (
        result[name].to_numpy()
        for name in (*names[:2], "pixels", "coverage", "seasonal_cycle", "seasonal_cycle_error")
    )
    size, unit = (0.01, "%") if is_ratio else _unit(values)
    days, labels = result["time"].to_numpy(), result["period"].to_numpy().tolist()
    known = np.isfinite(values)
    plotted = np.flatnonzero(known.any(axis=1))[: min(_MAX_PLOTTED, _MAX_POINTS // len(days) + 1)]
    means = result["overall"].to_numpy()
    rows: list[dict[str, Any]] = [
        {
            "name": region.name,
            "area": float(round(area)) if area > 100 else area,
            "periods": int(known[at].sum()),
            "pixels": int(pixels[at].sum()),
            "coverage": 100 * float(coverage[at].mean()),
            "mean": means[at] / size,
        }
        for at, (region, area) in enumerate(zip(regions, result["area"].values, strict=True))
    ]
    for at in plotted:
        rows[at]["series"] = series_plot(days, labels, values[at] / size, errors[at] / size)
        rows[at]["cycle"] = cycle_plot(cycles[at] / size, cycle_errors[at] / size)
    if "trend" in result:
        _add_trends(rows, plotted, result, size)
    gas = ("refined " if result.attrs["column"] == "refined" else "") + _GASES[result.attrs["gas"]]
    write_page(
        folder / PAGE,
        "series.html",
        what=gas[0].upper()
        + gas[1:]
        + (f" over {_GASES[result.attrs['ratio_to']]}" if is_ratio else ""),
        other=_GASES.get(result.attrs.get("ratio_to", "")),
        about=result.attrs,
        unit=unit,
        labels=labels,
        files=len(inputs),
        origin=origin and origin.name,
        regions=rows,
        pacific=_pacific(result, size) if "trend" in result else None,
        map=region_map([region.shape for region in regions]),
        unplotted=int(known.any(axis=1).sum()) - len(plotted),
    )


def _rows(result: xr.Dataset, names: list[str]) -> Iterator[list[object]]:
    """A region that was not seen in a period has a row too, with no value."""
    arrays, periods = [result[name].to_numpy() for name in names], result["period"].values.tolist()
    if "observation_day" in names:
        at = names.index("observation_day")
        times = EPOCH + (arrays[at] * 86400).round().astype("m8[s]")
        arrays[at] = np.where(np.isnat(times), "", np.datetime_as_string(times, timezone="UTC"))
    for at, region in enumerate(result["region"].values.tolist()):
        for row in zip(periods, *(array[at].tolist() for array in arrays), strict=True):
            yield [region, *row, result.attrs["gas"], result.attrs["column"]]


def _write_trends(path: Path, result: xr.Dataset) -> None:
    columns = [
        result[name].broadcast_like(result["region"]).values.tolist() for name in TREND_COLUMNS
    ]
    about = [result.attrs[name] for name in ("changes", "gas", "column")]
    rows = ([*row, *about] for row in zip(result["region"].values.tolist(), *columns, strict=True))
    write_rows(path, ["region", *TREND_COLUMNS, "changes", "gas", "which_column"], rows)


def _add_trends(
    rows: list[dict[str, Any]], plotted: Array, result: xr.Dataset, size: float
) -> None:
    trends, errors, notes, values, lines, months = (
        result[name].to_numpy()
        for name in ("trend", "trend_error", "note", "deseasonalised", "trend_line", "trend_month")
    )
    for at, row in enumerate(rows):
        row |= {"trend": trends[at] / size, "trend_error": errors[at] / size, "note": notes[at]}
    for at in plotted[np.isfinite(trends[plotted])]:
        rows[at]["trend_plot"] = trend_plot(months, values[at] / size, lines[at] / size)


def _pacific(result: xr.Dataset, size: float) -> dict[str, Any]:
    """The two drifts of the Pacific, each with its error if the files have it, and its plot."""
    drifts: dict[str, Any] = {
        name: (float(result[f"{name}_trend"]) / size, float(result[f"{name}_trend_error"]) / size)
        for name in ("pacific", "background")
        if np.isfinite(result[f"{name}_trend"])
    }
    if "pacific" in drifts:
        values, line = (
            result[f"pacific_{x}"].values / size for x in ("deseasonalised", "trend_line")
        )
        drifts["plot"] = trend_plot(result["trend_month"].to_numpy(), values, line)
    return drifts


def _unit(columns: Any) -> tuple[float, str]:
    power = int(np.log10(max(np.nanmedian(np.abs(columns)), 1e14)))
    return 10.0**power, f"10{str(power).translate(_SUPERSCRIPTS)} molec/cm²"
