"""The commands that make grids: grid and merge."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chocho_dask.cli.common import Column, L2Files, command_line

if TYPE_CHECKING:
    from chocho_dask.analysis.grids.gridding import GridPlan

#: About two days of orbits. For less, starting processes takes longer than they save.
_PIXELS_FOR_PROCESSES = 50_000_000


class Period(StrEnum):
    day = "day"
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
ByPeriod = Annotated[Period, typer.Option(help="One mean for each such period, or one in all.")]
Resolution = Annotated[float, typer.Option(metavar="DEGREES", help="A cell's size.")]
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
Cores = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Cores to use; by default all.")
]


def grid(
    inputs: L2Files,
    resolution: Resolution = 0.25,
    output: GridFile = None,
    picture: MapFile = None,
    period: ByPeriod = Period.all,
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
    workers: Cores = None,
) -> None:
    """Average L2 columns on a grid, and draw a map.

    Give --output, --map or both. Pixels are weighted by the area that they share with a cell. It
    reads glyoxal, from here or from S5P-PAL, and the operational CO, formaldehyde and NO2.
    """
    check_outputs(output, picture)
    from chocho_dask.analysis.grids.binning import Cells
    from chocho_dask.analysis.grids.gridding import plan_grid
    from chocho_dask.geography import Box

    cells = Cells.covering(resolution, Box.from_edges(*bbox) if bbox else None)
    plan = plan_grid(
        inputs, cells, period.value, min_qa, gas, column and column.value, kernels, command_line()
    )
    write_plan(plan, output, picture, workers)


def merge(
    grids: Annotated[
        list[Path], typer.Argument(metavar="GRID", help="From `chocho grid` or `ratio`.")
    ],
    output: GridFile = None,
    picture: MapFile = None,
    period: ByPeriod = Period.all,
) -> None:
    """Merge grids, as if their pixels had been gridded together."""
    check_outputs(output, picture)
    from chocho_dask.analysis.grids.merging import plan_merge

    write_plan(plan_merge(grids, period.value, command_line()), output, picture, workers=1)


def check_outputs(output: Path | None, picture: Path | None) -> None:
    """Refuse outputs that cannot be written, before any input is opened."""
    if output is None and picture is None:
        raise typer.BadParameter("give --output, --map or both")
    if picture is not None and (picture.suffix.lower() != ".png" or picture == output):
        raise typer.BadParameter("--map needs a name of its own that ends in .png")
    from chocho_dask.analysis.grids.map_files import map_format
    from chocho_dask.formats.files import refuse_url

    if picture is not None:
        refuse_url(picture)
    if output is not None:
        map_format(output)


def write_plan(
    plan: "GridPlan", output: Path | None, picture: Path | None, workers: int | None
) -> None:
    from chocho_dask.analysis.grids.grid_file import write_grid
    from chocho_dask.analysis.grids.map_files import check_map_target
    from chocho_dask.analysis.grids.sums import PlaceSums, add_sums
    from chocho_dask.formats.files import check_target

    header = plan.header
    if output is not None:
        check_map_target(output, plan.inputs)
    if picture is not None:
        check_target(picture, *plan.inputs)
    total: list[PlaceSums] = []

    def keep(sums: PlaceSums) -> PlaceSums:
        if picture is not None:
            total[:] = [add_sums([*total, sums])]
        return sums

    with scheduler_for(workers, plan.pixels) as scheduler:
        steps = map(keep, plan.sums(scheduler, progress=True))
        if output is None:
            for _ in steps:
                pass
        else:
            write_grid(output, header, map(plan.maps, steps))
            print(f"Wrote {output}: {header.main}, qa_value >= {header.min_qa:g}")
    if picture is not None:
        from chocho_dask.analysis.grids.grid_map import write_map

        write_map(picture, header, plan.maps(total[0])[header.main])
        print(f"Wrote {picture}")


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
