"""The command line. Each command imports its work only when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

from chocho_dask import __version__
from chocho_dask.cli import columns, demo, fetch, grid, plume, process, series, tools, validate
from chocho_dask.cli.common import launch, new_app
from chocho_dask.cli.help import Command, Commands

app = new_app(Commands)
for command in (
    demo.demo,
    fetch.fetch,
    process.inspect,
    process.run,
    process.fit,
    process.calibrate,
    columns.reprocess,
    columns.refine,
    grid.grid,
    grid.merge,
    series.series,
    series.ratio,
    plume.plume,
    columns.kernels,
    validate.report,
    validate.collocate,
    validate.compare,
    tools.settings,
    tools.spectra,
    demo.simulate,
):
    app.command(cls=Command)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"chocho-dask {__version__}")
        raise typer.Exit


@app.callback()
def _chocho(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Glyoxal columns from Sentinel-5P TROPOMI spectra.

    Start with `chocho demo`. For real data, `chocho run` makes L2 files and `chocho grid` a map.
    `chocho COMMAND --help` gives a command's options, with examples.

    Exit status: 0 complete, 1 failed, 2 wrong usage, 3 finished with granules or days left out.
    """


def main() -> None:
    launch(app, "chocho")
