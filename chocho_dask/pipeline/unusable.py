"""The archive's granules that a run cannot use: without an NO2 file, or damaged on the disk."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chocho_dask.archive.choice import DayFiles, needs_of
from chocho_dask.archive.download import OFFLINE, matches
from chocho_dask.archive.search import RemoteFile
from chocho_dask.formats.granules.sources import AuxiliaryFile, Entry, Source
from chocho_dask.formats.names import NO2, RADIANCE
from chocho_dask.pipeline.job import DaySummary, Job, LeftOut
from chocho_dask.pipeline.output_folder import auxiliary_files, same_granule


def usable_part(
    job: Job, day: DayFiles, local: Iterable[Entry]
) -> tuple[DayFiles, list[LeftOut], str | None]:
    """The day's usable files, the radiances that lack an NO2 file, and why the day fails, if so.

    `local` is what the folder of downloads holds. This is decided before any download, so trying
    a day again that the archive cannot serve costs nothing.
    """
    entries = [*local, *(x for same_orbit in job.catalogue.no2.values() for x in same_orbit)]
    on_disk = {x.filename[:83] for x in entries if isinstance(x, Source)}
    radiances = [file for file in day.files if file.name.kind == RADIANCE]
    causes = {}
    for radiance in (x for x in radiances if not day.is_fragment(x)):
        listed, given = day.no2[radiance], job.catalogue.no2.get(radiance.name.orbit, [])
        if any(same_granule(x.name, radiance.name) for x in given):
            continue
        if not any(file.online or file.filename[:83] in on_disk for file in listed):
            lack = f"the archive has no {NO2} file for it"
            causes[radiance] = f"{listed[0].filename}: {OFFLINE}" if listed else lack
    useless = {*causes, *(file for radiance in causes for file in day.no2[radiance])}
    usable = {file for file in radiances if file not in causes}
    useless -= {file for radiance in usable for file in day.no2[radiance]}
    rest = replace(day, files=tuple(file for file in day.files if file not in useless))
    left_out = [LeftOut(file.filename, cause) for file, cause in causes.items()]
    if job.catalogue.radiances_near(day.day):  # The user's own granules may make up for any lack.
        return rest, left_out, None
    if not usable - day.pacific:
        return rest, left_out, "every granule was left out"
    obtainable = {file for file in usable if file.online or file.filename[:83] in on_disk}
    if not obtainable & day.over_pacific and _needs_own_pacific(job, day, entries):
        return rest, left_out, "the archive has no usable granule over the Pacific sectors"
    return rest, left_out, None


def _needs_own_pacific(job: Job, day: DayFiles, local: Iterable[Entry]) -> bool:
    files = [*local, *job.catalogue.auxiliary, *auxiliary_files(job.output)]
    at_hand = any(isinstance(x, AuxiliaryFile) and x.name.day == day.day for x in files)
    settings = job.settings
    return bool(needs_of(settings, None).sectors) and not (at_hand or settings.input.borrow_days)


def damaged_files(paths: Mapping[RemoteFile, Path], summary: DaySummary | None) -> list[RemoteFile]:
    """The files that a day's faults name, and that another download may mend.

    One that still has the catalogue's checksum is faulty in the archive too.
    """
    faults = [] if summary is None else [summary.error or ""]
    faults += [f"{x.granule}: {x.cause}" for x in (summary.left_out if summary else ())]

    def is_damaged(file: RemoteFile, path: Path) -> bool:
        blamed = "\n".join(fault for fault in faults if path.name in fault)
        with suppress(OSError):
            if blamed and file.md5 and path.stat().st_size == file.size:
                return not matches(path, file)
        return "download it again" in blamed

    return [file for file, path in paths.items() if is_damaged(file, path)]
