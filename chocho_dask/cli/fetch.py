"""The command that downloads granules."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chocho_dask.cli.common import SettingsFile
from chocho_dask.cli.process import Crop, Day, FirstDay, LastDay
from chocho_dask.console import CONSOLE

if TYPE_CHECKING:
    from chocho_dask.archive.fetching import FetchSummary


class Extra(StrEnum):
    hcho = "hcho"
    official = "official"


def fetch(
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the granules.")
    ] = None,
    day: Day = None,
    first: FirstDay = None,
    last: LastDay = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="W S E N", help="Only the orbits over this box, and the Pacific's."),
    ] = None,
    extras: Annotated[
        list[Extra] | None,
        typer.Option("--with", help="Also the formaldehyde or the official glyoxal L2 files."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="official,hcho,no2", help="Only these L2 files, and no radiances."),
    ] = None,
    crop: Crop = False,
    settings: SettingsFile = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the files and their sizes, and stop.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Try the services, and describe their files.")
    ] = False,
) -> None:
    """Download the granules that `chocho run` needs, from the Copernicus Data Space.

    The account is CDSE_USERNAME and CDSE_PASSWORD, else an entry in ~/.netrc, else asked for.
    Give the same command again to resume.
    """
    if check:
        if any((output, day, first, last, bbox, extras, only, crop, dry_run)):
            raise typer.BadParameter("--check takes no option but --settings")
        return _check(settings)
    if day and (first or last):
        raise typer.BadParameter("give either --day, or --from and --to")
    first, last = first or day, last or day
    if first is None or last is None:
        raise typer.BadParameter("give --day, or both --from and --to")
    if first > last:
        raise typer.BadParameter("--from is later than --to")
    if output is None:
        raise typer.BadParameter("give the folder for the granules with --output")
    from chocho_dask.archive import fetching

    summary = fetching.fetch(
        output,
        settings,
        first_day=first.date(),
        last_day=last.date(),
        bbox=bbox,
        extras=[extra.value for extra in extras or ()],
        only=only or (),
        crop=crop,
        dry_run=dry_run,
        progress=True,
    )
    _print(summary, output, dry_run)
    raise typer.Exit(summary.status)


def _check(settings: Path | None) -> None:
    from chocho_dask.archive.check import check_services
    from chocho_dask.formats.settings_file import resolve_settings

    for step, finding in check_services(resolve_settings(settings)):
        print(f"{step:<11}{finding}", flush=True)
    print("The account and the Copernicus services work.")


def _print(summary: "FetchSummary", output: Path, dry_run: bool) -> None:
    from chocho_dask.archive.disk import format_size

    for file in summary.files if dry_run else ():
        size = format_size(file.size) if file.size else "unknown"
        print(f"{file.day}  {file.path.name}  {size:>9}  {file.action}")
    for what, cause in summary.missing.items():
        CONSOLE.print(f"missing {what}: {cause}", style="yellow")
    counts = Counter(file.action for file in summary.files)
    size = format_size(sum(file.size for file in summary.files if file.action == "download"))
    download, link = ("to download", "to link") if dry_run else ("downloaded", "linked")
    parts = [f"{counts['download']} {download} ({size})"]
    if counts["crop"]:
        size = format_size(sum(file.size for file in summary.files if file.action == "crop"))
        parts += [
            f"{counts['crop']} " + (f"to crop (from {size})" if dry_run else f"cropped ({size})")
        ]
    parts += [
        f"{counts[x]} {y}" for x, y in (("link", link), ("present", "already there")) if counts[x]
    ]
    print(f"{len(summary.files)} files for {output}: {', '.join(parts)}.")
