"""The commands that take granules: run, fit, calibrate and inspect."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chocho_dask.cli.common import DATE, SettingsFile, SpectraFolder, Workers, command_line
from chocho_dask.cli.summary import print_summary

if TYPE_CHECKING:
    from chocho_dask.pipeline.preview import DayView
    from chocho_dask.steps.sectors import Sectors

#: A line of the table that `inspect` prints.
_ROW = "  {:<7}{:<10}{:>9}{:>11}{:>12}  {}"

Day = Annotated[datetime | None, typer.Option("--day", help="Only this day (UTC).", **DATE)]
FirstDay = Annotated[datetime | None, typer.Option("--from", help="The first day.", **DATE)]
LastDay = Annotated[datetime | None, typer.Option("--to", help="The last day.", **DATE)]
Crop = Annotated[
    bool, typer.Option("--crop", help="Download only the variables and scanlines that are needed.")
]
OutputFile = Annotated[Path, typer.Option("--output", metavar="FILE.nc", help="File to write.")]


def run(
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the products.")],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[INPUT]", help="Folders, files or patterns that hold granules."),
    ] = None,
    day: Day = None,
    first: FirstDay = None,
    last: LastDay = None,
    fetch: Annotated[
        bool, typer.Option("--fetch", help="Download the days' granules; needs no INPUT.")
    ] = False,
    max_disk: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="The most that the downloads may occupy, as in 100GB."),
    ] = None,
    crop: Crop = False,
    catch_up: Annotated[
        bool, typer.Option("--catch-up", help="Go on to the newest complete day; for cron.")
    ] = False,
    spectra: SpectraFolder = None,
    settings: SettingsFile = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="W S E N", help="Retrieve only in this box, in degrees."),
    ] = None,
    workers: Workers = None,
    cluster: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start workers on SLURM, by this TOML file.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan and any job script, and stop.")
    ] = False,
) -> None:
    """Process granules to L2 glyoxal and the two auxiliary products.

    The inputs are L1B_RA_BD4, L1B_IR_UVN and L2__NO2___ files, and AUX_RARBD4 and AUX_BGCHO_ files
    if the Pacific orbits are not among them. By default every day found is processed. A rerun does
    only what is missing or stale. With --fetch, the granules come from the Copernicus Data Space;
    see `chocho fetch --help` for the account.
    """
    if day and (first or last):
        raise typer.BadParameter("give either --day, or --from and --to")
    if first and last and first > last:
        raise typer.BadParameter("--from is later than --to")
    if not (inputs or fetch):
        raise typer.BadParameter("give a folder of granules as INPUT, or --fetch to download them")
    if fetch and not (day or (first and last) or catch_up):
        raise typer.BadParameter("--fetch needs --day, both --from and --to, or --catch-up")
    if (crop or catch_up) and not fetch:
        raise typer.BadParameter("--crop and --catch-up choose the downloads, so they need --fetch")
    if max_disk is not None and not fetch:
        raise typer.BadParameter("--max-disk limits the downloads, so it needs --fetch")
    if sum(choice is not None for choice in (workers, cluster, scheduler)) > 1:
        raise typer.BadParameter("give only one of --workers, --cluster and --scheduler")
    if scheduler == "":
        raise typer.BadParameter("--scheduler needs an address")
    from chocho_dask.cluster.connect import Placement
    from chocho_dask.formats.granules.catalogue import read_catalogue
    from chocho_dask.formats.settings_file import resolve_settings
    from chocho_dask.geography import Box
    from chocho_dask.pipeline.job import Job
    from chocho_dask.pipeline.run import execute

    resolved = resolve_settings(settings, spectra)
    first, last = first or day, last or day
    job = Job(
        read_catalogue(inputs or []),
        output.expanduser().absolute(),
        resolved,
        Box.from_edges(*bbox) if bbox else None,
        first.date() if first else None,
        last.date() if last else None,
        command_line(),
    )
    placement = Placement(workers, cluster and cluster.expanduser(), scheduler)
    if fetch:
        from chocho_dask.pipeline.fetched import FetchingRun, FetchOptions

        fetching = FetchingRun(job, placement, FetchOptions(max_disk, crop, catch_up))
        if dry_run:
            return print(fetching.describe())
        summary = fetching.execute(progress=True)
    elif dry_run:
        from chocho_dask.pipeline.preview import describe_plan

        return print(describe_plan(job, placement))
    else:
        summary = execute(job, placement, progress=True)
    print_summary(summary)
    raise typer.Exit(summary.status)


def fit(
    radiance: Annotated[
        Path, typer.Argument(metavar="RADIANCE", help="An L1b file of band 3 to 6.")
    ],
    settings: Annotated[
        Path, typer.Option(metavar="FILE", help="TOML settings that name the reference files.")
    ],
    output: OutputFile,
    spectra: SpectraFolder = None,
    workers: Workers = None,
) -> None:
    """Fit the slant columns of one granule, as QDOAS's doas_cl does."""
    from chocho_dask.cluster.connect import Placement
    from chocho_dask.formats.settings_file import resolve_settings
    from chocho_dask.pipeline.single import fit_granule

    paths = radiance.absolute(), output.absolute()
    resolved = resolve_settings(settings, spectra)
    fit_granule(*paths, resolved, Placement(workers), command_line(), progress=True)
    print(f"Wrote {output}")


def calibrate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="An irradiance, or a radiance reference.")
    ],
    output: OutputFile,
    spectra: SpectraFolder = None,
    settings: SettingsFile = None,
    span: Annotated[
        tuple[float, float] | None,
        typer.Option(
            "--range", metavar="MIN MAX", help="Wavelengths in nm, which also choose the band."
        ),
    ] = None,
    windows: Annotated[int | None, typer.Option(metavar="N", help="Number of sub-windows.")] = None,
) -> None:
    """Calibrate wavelengths and fit the slit width, row by row."""
    from chocho_dask.formats.settings_file import resolve_settings, validate
    from chocho_dask.pipeline.single import calibrate_file
    from chocho_dask.settings.fit import CalibrationSettings

    resolved = resolve_settings(settings, spectra)
    given = {k: v for k, v in {"range": span, "windows": windows}.items() if v is not None}
    own = resolved.calibration.model_dump(exclude_unset=True) | given
    calibration = validate(Path("the command line"), CalibrationSettings, own)
    resolved = resolved.model_copy(update={"calibration": calibration})
    calibrate_file(file.absolute(), output.absolute(), resolved, command_line())
    print(f"Wrote {output}")


def inspect(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT", help="Folders, files or patterns that hold granules."),
    ],
    day: Day = None,
    first: FirstDay = None,
    last: LastDay = None,
    settings: SettingsFile = None,
) -> None:
    """List each day's orbits and files, and what is missing.

    It also says why each other file was passed over. It reads headers and geolocation, but no
    radiance. The exit status is 3 if anything is missing.
    """
    if day and (first or last):
        raise typer.BadParameter("give either --day, or --from and --to")
    from chocho_dask.errors import ChochoError
    from chocho_dask.formats.granules.catalogue import read_catalogue
    from chocho_dask.formats.settings_file import resolve_settings
    from chocho_dask.pipeline.preview import inspect_day
    from chocho_dask.steps.sectors import Sectors

    resolved, catalogue = resolve_settings(settings, None), read_catalogue(inputs)
    first, last = first or day, last or day
    views = []
    for found in catalogue.days():
        early, late = first and found < first.date(), last and found > last.date()
        if not (early or late) and (view := inspect_day(catalogue, found, resolved)):
            views.append(view)
            _print(*_describe(view, Sectors.of(resolved)), "")
    if catalogue.passed_over:
        _print("Passed over", *(f"  {x.path}: {x.reason}" for x in catalogue.passed_over))
    if not views:
        when = " of the days asked for" if catalogue.radiances else ""
        raise ChochoError(f"there is no radiance file (L1B_RA_BD4){when} among the inputs")
    raise typer.Exit(3 if any(view.problems for view in views) else 0)


def _describe(view: "DayView", sectors: "Sectors") -> Iterator[str]:
    yield str(view.day)
    yield _ROW.format("orbit", "start", "scanlines", "reference", "background", "radiance, NO2")
    for entry in view.granules:
        cells: list[object] = ["unusable", "-", "-", "-"]
        if granule := entry.granule:
            inside = (granule.touches[x].sum() for x in (sectors.reference, sectors.background))
            cells = [str(granule.radiance.start)[11:19], len(granule.radiance.times), *inside]
        yield _ROW.format(entry.radiance.name.orbit, *cells, entry.radiance)
        for no2 in entry.no2 or ["no NO2 file"]:
            yield _ROW.format(*[""] * 5, no2)
    yield from (f"  cropped     {crop}" for entry in view.granules for crop in entry.crops)
    yield f"  irradiance  {view.irradiance or 'none'}"
    sectors_covered = (f"{count} in the {name} sector" for name, count in view.coverage.items())
    yield f"  Pacific     scanlines: {', '.join(sectors_covered)}"
    yield from (f"  auxiliary   {path}" for path in view.auxiliary)
    yield from (f"  problem     {problem}" for problem in view.problems)


def _print(*lines: str) -> None:
    """Print with control characters escaped, since a file's name may hold a line end."""
    for line in lines:
        print("".join(x if x.isprintable() else ascii(x)[1:-1] for x in line), flush=True)
