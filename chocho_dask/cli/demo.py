"""The commands that need no data: demo and simulate."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from chocho_dask.cli.common import DATE, Workers, command_line
from chocho_dask.cli.summary import print_summary
from chocho_dask.console import CONSOLE


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Folder for the granules and the results.")
    ] = Path("chocho-demo"),
    workers: Workers = None,
) -> None:
    """Simulate a small day, process it, and compare both columns with the truth."""
    from chocho_dask.analysis.comparison.closure import compare_with_truth, save_map
    from chocho_dask.cluster.connect import Placement
    from chocho_dask.formats.files import check_folder
    from chocho_dask.formats.granules.catalogue import read_catalogue
    from chocho_dask.pipeline.job import Job
    from chocho_dask.pipeline.run import execute
    from chocho_dask.settings import Settings
    from chocho_dask.simulate import Scene, read_truth, simulate_day

    folder = check_folder(folder).absolute()
    CONSOLE.print(f"Simulating a small day of 14 orbits in {folder / 'granules'}")
    # Few rows and many scanlines: each row needs many Pacific pixels for its own corrections.
    simulate_day(folder, Scene.hard(rows=8, scanlines=1600))
    job = Job(
        read_catalogue([folder / "granules"]), folder / "l2", Settings(), command=command_line()
    )
    summary = execute(job, Placement(workers), progress=True)
    print_summary(summary)
    closure = compare_with_truth(summary.l2_files, read_truth(folder))
    print(f"\n{closure.describe()}")
    save_map(closure, folder / "glyoxal.png")
    print(f"\nMap: {folder / 'glyoxal.png'}")
    raise typer.Exit(summary.status)


def simulate(
    context: typer.Context,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Gets `granules`, `formaldehyde` and truth.nc.")
    ],
    day: Annotated[
        datetime, typer.Option(help="In UTC; by default 2021-08-15.", show_default=False, **DATE)
    ] = datetime(2021, 8, 15),
    days: Annotated[int, typer.Option(metavar="N", help="How many days, from --day on.")] = 1,
    orbits: Annotated[int, typer.Option(metavar="N", help="Up to 14, the Pacific first.")] = 14,
    rows: Annotated[int, typer.Option(metavar="N", help="A real orbit has 450.")] = 24,
    scanlines: Annotated[int, typer.Option(metavar="N", help="A real orbit has 4172.")] = 300,
    granules_per_orbit: Annotated[
        int, typer.Option(metavar="N", help="Above 1, overlapping near-real-time granules.")
    ] = 1,
    hard: Annotated[
        bool,
        typer.Option(
            "--hard",
            help="Add towns, fires, lakes, sand, stray light, a pattern on the detector and "
            "weather that changes from pixel to pixel. Without --scanlines, take all 4172.",
        ),
    ] = False,
    realistic: Annotated[
        bool,
        typer.Option(
            "--realistic",
            help="As --hard, but with spectra from radiative transfer, and with hills, coloured "
            "ground, lofted smoke and thin clouds.",
        ),
    ] = False,
    narrow: Annotated[
        bool, typer.Option("--narrow", help="Rows of the real width, in a narrow swath.")
    ] = False,
    noise: Annotated[bool, typer.Option(help="Add noise, spikes, gaps and stripes.")] = True,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the random numbers.")] = 0,
    spectra: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Reference spectra, in place of the embedded ones."),
    ] = None,
) -> None:
    """Write simulated granules in the real layouts, with their truth."""
    from chocho_dask.formats.files import check_folder
    from chocho_dask.formats.spectra.published import MANIFEST, load_spectra
    from chocho_dask.simulate import Scene, simulate_day
    from chocho_dask.simulate.scene import FULL_SCANLINES

    hard = hard or realistic
    source = context.get_parameter_source("scanlines")
    if hard and source is not None and source.name == "DEFAULT":
        scanlines = FULL_SCANLINES
    scene = (Scene.hard if hard else Scene)(
        day=day.date(),
        days=days,
        seed=seed,
        orbits=orbits,
        rows=rows,
        scanlines=scanlines,
        granules_per_orbit=granules_per_orbit,
        noise=noise,
        spikes=noise,
        gaps=noise,
        stripes=noise and not hard,
        narrow=narrow,
        realistic=realistic,
        other_gases=True,
    )
    folder = check_folder(folder)
    simulate_day(folder, scene, None if spectra is None else load_spectra(spectra, MANIFEST))
    print(f"Wrote simulated granules to {folder / 'granules'}")
