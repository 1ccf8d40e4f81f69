"""The commands that make grids: grid and merge."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chocho_dask.cli.common import Column, L2Files, command_line

if TYPE_CHECKING:
    from chocho_dask.analysis.grids.grid_map import MapPicture
    from chocho_dask.analysis.grids.gridding import GridPlan

#: About two days of orbits. For less, starting processes takes longer than they save.
_PIXELS_FOR_PROCESSES = 50_000_000


class GridPeriod(StrEnum):
    orbit = "orbit"
    day = "day"
    week = "week"
    month = "month"
    season = "season"
    year = "year"
    all = "all"


GridFile = Annotated[
    Path | None,
    typer.Option("--output", metavar="FILE", help="Grid to write: .nc, .zarr, or .tif for a GIS."),
]
MapFile = Annotated[
    Path | None, typer.Option("--map", metavar="FILE.png", help="Map of the mean over all periods.")
]
ByPeriod = Annotated[GridPeriod, typer.Option(help="One mean for each such period, or one in all.")]
Resolution = Annotated[
    str,
    typer.Option(metavar="DEGREES", help="A cell's size, or latitude by longitude as in 2x2.5."),
]
ColourLimits = Annotated[
    tuple[float, float] | None,
    typer.Option(
        metavar="LOW HIGH", help="Ends of the map's colour scale: molec/cm2, or % for a ratio."
    ),
]
Edges = tuple[float, float, float, float]
LowestQa = Annotated[
    float | None, typer.Option(metavar="QA", help="Lowest qa_value; by default 0.5 for glyoxal.")
]
EitherColumn = Annotated[
    Column | None,
    typer.Option(help="By default the published algorithm's. The refined one has less noise."),
]
WhichGas = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="glyoxal, co, hcho or no2, if the inputs hold several."),
]
WindFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="ERA5 on single or pressure levels; or a folder of it."),
]
WindLevel = Annotated[
    float | None,
    typer.Option(metavar="HPA", help="The plume's pressure; by default the lowest 100 hPa."),
]
Cores = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Cores to use; by default all.")
]


def grid(
    inputs: L2Files,
    resolution: Resolution = "0.25",
    output: GridFile = None,
    picture: MapFile = None,
    period: ByPeriod = GridPeriod.all,
    bbox: Annotated[
        Edges | None,
        typer.Option(metavar="W S E N", help="Only the cells in this box, in degrees."),
    ] = None,
    min_qa: LowestQa = None,
    gas: WhichGas = None,
    column: EitherColumn = None,
    kernels: Annotated[
        bool,
        typer.Option("--kernels", help="Add each cell's mean averaging kernel and a priori."),
    ] = False,
    like: Annotated[
        Path | None,
        typer.Option(metavar="MODEL.nc", help="Take this model's cells, in place of --resolution."),
    ] = None,
    also: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE...", help="Further L2 variables to average alike."),
    ] = None,
    rotate_about: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LON LAT", help="Turn each overpass about this source, into --wind."),
    ] = None,
    wind: WindFile = None,
    wind_level: WindLevel = None,
    colour_limits: ColourLimits = None,
    workers: Cores = None,
) -> None:
    """Average L2 columns on a grid, and draw a map.

    Give --output, --map or both. Pixels are weighted by the area that they share with a cell. It
    reads glyoxal, from here or from S5P-PAL, and the operational CO, formaldehyde and NO2.

    With --period orbit, the cells are superobservations: each has its time, averaging kernel,
    coverage and sampling error.
    """
    drawn = check_outputs(output, picture, colour_limits)
    from chocho_dask.analysis.grids.gridding import GridChoices, plan_grid

    # An option takes one word, so in `--also A B` the name B arrives among the inputs.
    words = [x for x in inputs[1:] if also and str(x).isidentifier() and not x.exists()]
    names = [name for given in (*(also or ()), *map(str, words)) for name in given.split(",")]
    which = column and column.value
    choices = GridChoices(
        resolution,
        like,
        bbox,
        period.value,
        min_qa,
        gas,
        which,
        kernels,
        names,
        rotate_about,
        wind,
        wind_level,
    )
    plan = plan_grid([x for x in inputs if x not in words], choices, output, command_line())
    write_plan(plan, output, drawn, workers)


def merge(
    grids: Annotated[
        list[Path], typer.Argument(metavar="GRID", help="From `chocho grid` or `ratio`.")
    ],
    output: GridFile = None,
    picture: MapFile = None,
    period: ByPeriod = GridPeriod.all,
    colour_limits: ColourLimits = None,
) -> None:
    """Merge grids, as if their pixels had been gridded together."""
    drawn = check_outputs(output, picture, colour_limits)
    from chocho_dask.analysis.grids.merging import plan_merge

    write_plan(plan_merge(grids, period.value, command_line()), output, drawn, workers=1)


def check_outputs(
    output: Path | None, picture: Path | None, colour_limits: tuple[float, float] | None
) -> "MapPicture | None":
    """Refuse outputs that cannot be written, before any input is opened."""
    if output is None and picture is None:
        raise typer.BadParameter("give --output, --map or both")
    if picture is not None and (picture.suffix.lower() != ".png" or picture == output):
        raise typer.BadParameter("--map needs a name of its own that ends in .png")
    from chocho_dask.analysis.grids.grid_map import MapPicture
    from chocho_dask.analysis.grids.map_files import map_format

    if output is not None:
        map_format(output)
    return MapPicture.asked(picture, colour_limits)


def write_plan(
    plan: "GridPlan", output: Path | None, picture: "MapPicture | None", workers: int | None
) -> None:
    with scheduler_for(workers, plan.pixels) as scheduler:
        plan.write(output, picture, scheduler, progress=True)
    if output is not None:
        print(f"Wrote {output}: {plan.header.main}, qa_value >= {plan.header.min_qa:g}")
    if picture is not None:
        print(f"Wrote {picture.path}")


@contextmanager
def scheduler_for(workers: int | None, pixels: int) -> Iterator[Any]:
    """The Dask scheduler to use. Threads take turns to read, so large inputs get processes."""
    if workers == 1:
        yield "synchronous"
    elif pixels < _PIXELS_FOR_PROCESSES:
        import dask

        with dask.config.set(num_workers=workers):
            yield "threads"
    else:
        from chocho_dask.cluster.connect import Placement, connect

        with connect(Placement(workers), progress=False) as tasks:
            yield tasks.client
