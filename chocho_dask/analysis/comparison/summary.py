"""What `chocho compare` prints and writes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from chocho_dask.analysis.comparison import attribution
from chocho_dask.analysis.comparison.figures import scatter, seasonal_cycle, time_series
from chocho_dask.analysis.comparison.pairing import Comparison
from chocho_dask.analysis.csv_file import write_rows
from chocho_dask.analysis.drawing.maps import draw_map
from chocho_dask.analysis.drawing.page import Picture, colour_bar, number, picture, write_page
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PAGE = "comparison.html"
_PRINTED = ("count", "bias", "scatter", "correlation", "slope")
_SOURCES = "Where the good pixels' difference comes from, in molec/cm2"
_MAP_CELLS = 360
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _rows(result: xr.Dataset) -> list[dict[str, Any]]:
    figures = (str(name) for name, x in result.data_vars.items() if x.dims == ("variable",))
    names = ["variable", "units", *figures]
    values = zip(*(result[name].values.tolist() for name in names), strict=True)
    return [dict(zip(names, row, strict=True)) for row in values]


def _source_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Where the columns' difference comes from, in molec/cm2. Empty if that is not known."""
    if "source" not in result.dims:
        return []
    figures = {
        name: result[name].values * (MOLECULES_PER_MOLE if "part" in name else 1)
        for name in attribution.FIGURES
    }
    return [
        {"source": source} | {name: float(values[at]) for name, values in figures.items()}
        for at, source in enumerate(attribution.SOURCES)
    ]


def _source_cells(result: xr.Dataset) -> list[list[str]]:
    """The same as a table for people, with its heading. Empty if the columns do not differ."""
    rows = _source_rows(result)
    if not rows or np.isnan(rows[0]["share"]):
        return []
    cells = [["source", "share", "bias", "rms", "slope on NO2", "above 2e16"]]
    for row in rows:
        source = f"  of which {x}" if (x := row["source"]) in ("albedo", "profile") else x
        others = (number(row[name]) for name in attribution.FIGURES if name != "share")
        cells.append([source, f"{row['share']:z.1%}", *others])
    return cells


def _aligned(table: list[list[str]], left: int) -> list[str]:
    """Lines whose first `left` cells are aligned on the left, and the others on the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(f"{x:{'<' if at < left else '>'}{widths[at]}}" for at, x in enumerate(cells))
        for cells in table
    ]


def _is_same(row: dict[str, Any]) -> bool:
    return not (row["largest_difference"] > 0 or row["only_reference"] or row["only_other"])


def as_text(result: xr.Dataset) -> str:
    """The variables that differ, and the sources of the columns' difference, as tables."""
    rows = _rows(result)
    differing = [row for row in rows if not _is_same(row)]
    table = [["variable", "units", *_PRINTED, "unpaired"]] * bool(differing) + [
        [
            *(row["variable"], row["units"]),
            *(number(row[name]) for name in _PRINTED),
            number(row["only_reference"] + row["only_other"]),
        ]
        for row in differing
    ]
    same = f"{len(rows) - len(differing)} of {len(rows)} variables are identical."
    lines = [*_aligned(table, 2), same, result.attrs["comment"]]
    if sources := _source_cells(result):
        lines += ["", f"{_SOURCES}:", *_aligned(sources, 1)]
    return "\n".join(lines)


def write_comparison(folder: Path, result: xr.Dataset, comparison: Comparison) -> None:
    rows = _rows(result)
    write_rows(folder / "comparison.csv", list(rows[0]), (list(row.values()) for row in rows))
    if sources := _source_rows(result):
        write_rows(folder / "sources.csv", list(sources[0]), (list(x.values()) for x in sources))
    else:
        (folder / "sources.csv").unlink(missing_ok=True)  # It would be of an earlier comparison.
    write_page(
        folder / PAGE,
        "comparison.html",
        about=result.attrs,
        column=comparison.gas.column,
        pictures=_pictures(comparison),
        sources_title=_SOURCES,
        sources=_source_cells(result),
        differing=[row for row in rows if not _is_same(row)],
        same=[row["variable"] for row in rows if _is_same(row)],
    )


def _pictures(comparison: Comparison) -> list[Picture]:
    latitude, longitude, *columns = np.concatenate([np.empty((4, 0)), *comparison.samples], axis=1)
    if not latitude.size:
        return [Picture("No plots", "No place has a column in both.")]
    first, second = np.array(columns) * MOLECULES_PER_MOLE
    power = int(np.log10(max(np.percentile(np.abs(first), 75), 1)))
    unit = 10.0**power, f"10{str(power).translate(_POWERS)} molec/cm²"
    figures = comparison.agreements[comparison.gas.column].figures()
    figures |= {name: figures[name] * MOLECULES_PER_MOLE for name in ("bias", "intercept")}
    pictures = [
        _map(comparison.cell, latitude, longitude, (second - first) / unit[0], unit[1]),
        scatter("Other against reference", {"Reference": first, "Other": second}, figures, unit),
    ]
    if len(comparison.means) > 1:
        dates = np.array(list(comparison.means))
        means = np.array(list(comparison.means.values())).T * MOLECULES_PER_MOLE
        pair, of = {"Reference": means[0], "Other": means[1]}, "the cells that both have"
        pictures += [
            time_series("Mean by period", f"Weighted by area, over {of}.", dates, pair, unit),
            seasonal_cycle(dates, pair, unit, "those means"),
        ]
    return pictures


def _map(
    cell: tuple[float, float, float],
    latitude: Floats,
    longitude: Floats,
    change: Floats,
    label: str,
) -> Picture:
    size, *corner = cell
    longitude = min(longitude, longitude % 360, key=np.ptp)  # In one piece across the date line.
    size *= max(np.ceil(np.ptp(longitude) / size / _MAP_CELLS), 1)
    north, east = (
        start + size * np.arange((x.min() - start) // size, (x.max() - start) // size + 2)
        for x, start in zip((latitude, longitude), corner, strict=True)
    )
    count, total = (
        np.histogram2d(latitude, longitude, (north, east), weights=x)[0] for x in (None, change)
    )
    mean = total / np.where(count > 0, count, np.nan)
    top = float(np.nanpercentile(np.abs(mean), 98)) or 1.0

    def draw(axes: "Axes") -> None:
        mesh = draw_map(axes, east, north, mean, vmin=-top, vmax=top, cmap="RdBu_r")
        colour_bar(axes, mesh, label)

    caption = f"Mean in cells of {size:g}°. Grey has no pairs."
    return picture("Other less reference", caption, draw, is_map=True)
