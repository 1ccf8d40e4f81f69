"""The commands that make a paper's figures: series and ratio."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chocho_dask.cli.common import L2Files, command_line
from chocho_dask.cli.grid import (
    ColourLimits,
    Cores,
    Edges,
    EitherColumn,
    LowestQa,
    Resolution,
    WhichGas,
    check_outputs,
    scheduler_for,
    write_plan,
)

if TYPE_CHECKING:
    from chocho_dask.analysis.series.means import SeriesPlan


class SeriesPeriod(StrEnum):
    orbit = "orbit"
    day = "day"
    week = "week"
    weekday = "weekday"
    month = "month"
    season = "season"
    year = "year"
    all = "all"


class OtherGas(StrEnum):
    hcho = "hcho"
    no2 = "no2"


RegionFile = Annotated[
    Path | None,
    typer.Option("--regions", metavar="FILE", help="GeoJSON, a GeoPackage or a shapefile."),
]
NameField = Annotated[
    str | None, typer.Option(metavar="FIELD", help="The attribute that names the regions.")
]
Layer = Annotated[
    str | None, typer.Option(metavar="NAME", help="The regions' layer, if the file has several.")
]
_RATIO_OUTPUT = "Grid to write: .nc, .zarr or .tif. With --regions, a folder."
_SIGNIFICANCE = "The other gas must exceed zero by this many random errors."


def series(
    inputs: L2Files,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the table and the page.")],
    regions: RegionFile = None,
    bbox: Annotated[
        Edges | None, typer.Option(metavar="W S E N", help="One box, in place of --regions.")
    ] = None,
    period: Annotated[
        SeriesPeriod, typer.Option(help="One mean for each such period, or one in all.")
    ] = SeriesPeriod.month,
    trend: Annotated[
        bool, typer.Option("--trend", help="Also fit a trend to the monthly means: trend.csv.")
    ] = False,
    column: EitherColumn = None,
    min_qa: LowestQa = None,
    gas: WhichGas = None,
    name_field: NameField = None,
    layer: Layer = None,
    workers: Cores = None,
) -> None:
    """Average L2 columns by region and period.

    It writes series.csv, and a page with the regions, each series and its seasonal cycle. A pixel
    weighs by its area inside the region.
    """
    if (regions is None) == (bbox is None):
        raise typer.BadParameter("give either --regions or --bbox")
    from chocho_dask.analysis.series.means import plan_series

    plan = plan_series(
        inputs,
        regions,
        bbox,
        period.value,
        min_qa,
        gas,
        column and column.value,
        name_field,
        layer,
        output,
        trend=trend,
    )
    _write_series(plan, output, workers)


def ratio(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="L2", help="Folders, files or patterns, with both gases among them."
        ),
    ],
    output: Annotated[Path, typer.Option(metavar="FILE", help=_RATIO_OUTPUT)],
    to: Annotated[OtherGas, typer.Option(help="The gas to divide by.")] = OtherGas.hcho,
    picture: Annotated[
        Path | None,
        typer.Option("--map", metavar="FILE.png", help="The map; by default beside the grid."),
    ] = None,
    resolution: Resolution = "0.25",
    regions: RegionFile = None,
    period: Annotated[
        SeriesPeriod | None, typer.Option(help="By default all for a grid, and month for a series.")
    ] = None,
    bbox: Annotated[
        Edges | None, typer.Option(metavar="W S E N", help="Only the cells in this box.")
    ] = None,
    column: EitherColumn = None,
    min_qa: LowestQa = None,
    hcho_min_qa: Annotated[
        float | None, typer.Option(metavar="QA", help="The same for formaldehyde; by default 0.51.")
    ] = None,
    no2_min_qa: Annotated[
        float | None, typer.Option(metavar="QA", help="The same for NO2; by default 0.76.")
    ] = None,
    significance: Annotated[float, typer.Option(metavar="N", help=_SIGNIFICANCE)] = 3.0,
    name_field: NameField = None,
    layer: Layer = None,
    colour_limits: ColourLimits = None,
    workers: Cores = None,
) -> None:
    """Divide mean glyoxal by mean formaldehyde or NO2.

    It takes the other gas's operational L2, and uses the places and overpasses where both gases
    are good. It writes a grid and its map, or with --regions a series.
    """
    if regions is not None and (picture or bbox or colour_limits):
        raise typer.BadParameter(
            "--map, --colour-limits and --bbox are for a grid, and not for --regions"
        )
    from chocho_dask.analysis.ratio.means import Pairs, plan_ratio_grid, plan_ratio_series

    lowest = {"hcho": hcho_min_qa, "no2": no2_min_qa}
    pairs = Pairs(inputs, to.value, None, column and column.value, min_qa, lowest, significance)
    if regions is None:
        check_outputs(output, picture, None)
        drawn = check_outputs(None, picture or output.absolute().with_suffix(".png"), colour_limits)
        plan = plan_ratio_grid(
            pairs, resolution, bbox, (period or SeriesPeriod.all).value, command_line()
        )
        write_plan(plan, output, drawn, workers)
    else:
        by = (period or SeriesPeriod.month).value
        by_region = plan_ratio_series(pairs, regions, None, by, name_field, layer, output)
        _write_series(by_region, output, workers)


def _write_series(plan: "SeriesPlan", output: Path, workers: int | None) -> None:
    from chocho_dask.analysis.series.files import PAGE, TABLE, TRENDS

    with scheduler_for(workers, plan.source.pixels) as scheduler:
        pixels = plan.compute(command_line(), scheduler, progress=True)["pixels"].to_numpy()
    print(
        f"{pixels.any(axis=1).sum()} of {len(pixels)} region(s) have pixels, in "
        f"{pixels.shape[1]} period(s)"
    )
    tables = f"{output / TABLE}, {output / TRENDS}" if plan.trend else output / TABLE
    print(f"Wrote {tables} and {output / PAGE}")
