"""`chocho fetch`: the granules of some days, into a folder, with a bar that follows them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import rich.progress

from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles, choose_files, choose_l2_files, days_between
from chocho_dask.archive.disk import LOCK_NAME, Disk, size_of
from chocho_dask.archive.download import OFFLINE
from chocho_dask.archive.s3 import Store
from chocho_dask.archive.supply import Meter, Supply
from chocho_dask.archive.web import Web
from chocho_dask.console import CONSOLE
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import StrPath, check_folder
from chocho_dask.formats.granules.sources import AuxiliaryFile, Entry, Source, find_sources
from chocho_dask.formats.locks import exclusive
from chocho_dask.formats.names import BACKGROUND, REFERENCE, as_date
from chocho_dask.formats.settings_file import resolve_settings
from chocho_dask.geography import Box
from chocho_dask.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FetchedFile:
    """One granule that the days need."""

    path: Path
    #: The first day that needs it, as YYYY-MM-DD.
    day: str
    #: In bytes; 0 if the catalogue does not say, and the file is not there. In a dry run, a file
    #: that is to be cropped has the size of the whole.
    size: int
    #: "download", "crop", "link", or "present" if it was there already.
    action: str


@dataclass(frozen=True)
class FetchSummary:
    """What `fetch` did, or in a dry run would do."""

    files: list[FetchedFile]
    #: For each day or file that cannot be had, the cause.
    missing: dict[str, str]

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files]

    @property
    def status(self) -> int:
        """The exit status: 0 complete, 3 with days or files missing."""
        return 3 if self.missing else 0


def fetch(
    output: StrPath,
    settings: Settings | StrPath | None = None,
    *,
    first_day: date | str,
    last_day: date | str | None = None,
    bbox: tuple[float, float, float, float] | None = None,
    extras: str | Iterable[str] = (),
    only: str | Iterable[str] = (),
    crop: bool = False,
    dry_run: bool = False,
    progress: bool = False,
) -> FetchSummary:
    """Download the granules that `run` needs for some days, as `chocho fetch` does.

    The account is taken from CDSE_USERNAME and CDSE_PASSWORD, else from netrc, else from a prompt.
    Files that are there already are kept, and broken downloads are resumed.

    Parameters
    ----------
    output
        The folder for the granules.
    settings
        Their `archive` table names the services. The Pacific sectors are theirs too.
    first_day, last_day
        UTC days, both included. Without `last_day`, only the first is fetched.
    bbox
        West, south, east and north in degrees. Only the orbits that cross this box or the Pacific
        sectors are taken.
    extras
        "hcho" adds the formaldehyde L2 files, and "official" the official glyoxal L2 files.
    only
        Any of "official", "hcho" and "no2": take these L2 files, and no radiances.
    crop
        Take only the variables and scanlines that are needed, by byte ranges.
    dry_run
        Only list the files. This needs no account, and writes nothing.
    progress
        Show a progress bar.

    Returns
    -------
    FetchSummary
        The files, and the days and files that are missing. If nothing at all can be had, or the
        downloads cannot go on, ChochoError is raised instead.

    Examples
    --------
    >>> found = chocho_dask.fetch("granules", first_day="2021-08-15")  # doctest: +SKIP
    >>> chocho_dask.run(found.paths, "l2")  # doctest: +SKIP
    """
    resolved, folder = resolve_settings(settings), check_folder(output).absolute()
    days = days_between(as_date(first_day), as_date(last_day or first_day))
    region = None if bbox is None else Box.from_edges(*bbox)
    web = Web(resolved.archive)
    extras, only = _names(extras), _names(only)
    if only and extras:
        raise SettingsError("give the L2 products either beside the radiances or alone, not both")
    if only:
        chosen, missing = choose_l2_files(web, days, resolved, region, only, crop)
    else:
        chosen = choose_files(web, days, resolved, region, extras, crop)
        missing = {str(day.day): day.error for day in chosen if day.error}
    if not any(day.files for day in chosen):
        raise _all_missing(missing) if only and missing else nothing_to_fetch(chosen, region)
    with ExitStack() as stack:
        if not dry_run:
            stack.enter_context(exclusive(folder / LOCK_NAME, web.stop))
        local = find_sources([folder]) if folder.exists() else []
        chosen = [_unless_at_hand(day, local, resolved) for day in chosen]
        disk = Disk(folder, None, web.stop, lasting=True)
        login, sources = Login(web), (x for x in local if isinstance(x, Source))
        store = stack.enter_context(closing(Store(web, login, folder))) if crop else None
        supply = Supply(web, login, disk, chosen, sources, store)
        actions = {file: supply.action(file) for day in chosen for file in day.files}
        missing |= {file.filename: OFFLINE for file, x in actions.items() if x == "offline"}
        if not dry_run:
            busy = supply.prepare()
            with download_bar(progress and busy) as meter, supply.running(meter):
                for day in chosen:
                    missing |= supply.wait_for(day)
                    supply.release(day.day)
    files: dict[Path, FetchedFile] = {}
    for day in chosen:
        for file in (x for x in day.files if x.filename not in missing):
            path, action = supply.path(file), actions[file]
            if action == "crop" and path.name == file.filename:
                action = "download"  # Cropping would have saved too little.
            size = size_of(path) if action == "present" or not dry_run else file.size
            files.setdefault(path, FetchedFile(path, str(day.day), size, action))
    if not files:
        raise _all_missing(missing)
    return FetchSummary(list(files.values()), missing)


def _all_missing(missing: dict[str, str]) -> ChochoError:
    return ChochoError("\n".join(f"{what}: {cause}" for what, cause in missing.items()))


def _names(given: str | Iterable[str]) -> list[str]:
    """From a list, or from text with commas."""
    texts = [given] if isinstance(given, str) else given
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def nothing_to_fetch(days: Sequence[DayFiles], region: Box | None) -> ChochoError:
    first, last = days[0].day, days[-1].day
    causes = {day.error or f"no orbit crosses {region}" for day in days}
    span = str(first) if first == last else f"each day from {first} to {last}"
    return ChochoError(f"{span}: {', or '.join(sorted(causes))}")


def _unless_at_hand(day: DayFiles, local: Iterable[Entry], settings: Settings) -> DayFiles:
    """Without the Pacific orbits, if the folder has the auxiliary files that they would give."""
    kinds = {x.name.kind for x in local if isinstance(x, AuxiliaryFile) and x.name.day == day.day}
    named = {REFERENCE: settings.input.radiance_reference, BACKGROUND: settings.input.background}
    at_hand = all(path or kind in kinds for kind, path in named.items())
    # With the irradiance as reference, the heterogeneity terms are in neither file.
    if not (day.takes_pacific and at_hand and settings.reference.source == "radiance"):
        return day
    log.info("%s: the folder has the day's auxiliary files, so no Pacific orbit is needed", day.day)
    return day.without_pacific()


@contextmanager
def download_bar(shown: bool) -> Iterator[Meter | None]:
    """Other bars may open within it. Outside a terminal it is printed once, at the end."""
    if not shown:
        yield None
        return
    display = rich.progress.Progress(
        "download",
        rich.progress.BarColumn(),
        rich.progress.DownloadColumn(),
        rich.progress.TransferSpeedColumn(),
        rich.progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=CONSOLE,
        refresh_per_second=4,
    )

    bar = display.add_task("", total=None)
    with display:
        yield lambda done, total: display.update(bar, completed=done, total=total or None)
