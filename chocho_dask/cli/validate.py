"""The commands that judge results: report, collocate and compare."""

from pathlib import Path
from typing import Annotated

import typer

from chocho_dask.cli.common import Column, L2Files, WhichColumn


def report(
    inputs: L2Files,
    output: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for the pages; by default beside the L2."),
    ] = None,
) -> None:
    """Write each day's HTML page, which tells whether it is good."""
    from chocho_dask.analysis.report.daily import report

    for page in report(inputs, output):
        print(f"Wrote {page}")


def collocate(
    inputs: L2Files,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables and plots.")],
    stations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Table of station, latitude, longitude. Not needed if the series state theirs.",
        ),
    ] = None,
    series: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH",
            help="The stations' own values: a file, folder or pattern of CSV, Excel, GEOMS, "
            "ICARTT, Pandonia or QDOAS files. It may be given several times.",
        ),
    ] = None,
    radius: Annotated[float, typer.Option(metavar="KM", help="Around each station.")] = 20.0,
    hours: Annotated[
        float, typer.Option(metavar="H", help="Stations' values count this near the overpass.")
    ] = 2.0,
    min_qa: Annotated[float, typer.Option(metavar="QA", help="The lowest qa_value.")] = 0.5,
    column: WhichColumn = Column.standard,
    series_column: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Heading or number of glyoxal's column in the series."),
    ] = None,
    series_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Its unit, such as '1e15 molec/cm2' or DU.")
    ] = None,
    series_timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="Zone of the series' times: UTC+7, or Asia/Bangkok."),
    ] = None,
    series_sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet to read from a workbook.")
    ] = None,
) -> None:
    """Average glyoxal around stations, by day and month.

    With --series, it also compares the means with the stations' own values.
    """
    from chocho_dask.analysis.stations.collocate import collocate
    from chocho_dask.analysis.stations.results import PAGE

    result = collocate(
        inputs,
        stations,
        series or None,
        output=output,
        radius=radius,
        hours=hours,
        min_qa=min_qa,
        column=column.value,
        series_column=series_column,
        series_unit=series_unit,
        series_timezone=series_timezone,
        series_sheet=series_sheet,
    )
    pixels = result["daily_pixels"].values
    print(
        f"{pixels.sum():,} pixels on {pixels.shape[1]} day(s), near {pixels.any(axis=1).sum()} of "
        f"{len(pixels)} station(s), of the {column.value} column"
    )
    if series:
        print(f"{int(result['count'].sel(period='daily').sum()):,} daily pair(s)")
    print(f"Wrote {output / PAGE}, and the tables beside it")


def compare(
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="A folder of L2 files, one file, or a grid.")
    ],
    other: Annotated[
        Path, typer.Argument(metavar="OTHER", help="L2 files of those orbits, or a grid like it.")
    ],
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the full table and plots.")
    ] = None,
    min_qa: Annotated[
        float | None,
        typer.Option(metavar="QA", help="Only the L2 pixels that reach this qa_value in both."),
    ] = None,
) -> None:
    """Compare L2 files or grids, and say why they differ.

    It goes variable by variable. The bias is OTHER less REFERENCE, in each variable's own unit. The
    difference of glyoxal's columns is split among the slant column, the NO2 correction, the
    background, the air mass factor and the screening.
    """
    from chocho_dask.analysis.comparison.compare import compare
    from chocho_dask.analysis.comparison.summary import PAGE, as_text

    print(as_text(compare([reference], [other], output=output, min_qa=min_qa)))
    if output is not None:
        print(f"Wrote {output / PAGE}, and the tables beside it")
