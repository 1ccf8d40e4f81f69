"""The record of a finished day, by which `run --fetch` knows it once its granules are gone."""

import json
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field

from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import size_of
from chocho_dask.archive.search import RemoteFile
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import atomic, check_format_version
from chocho_dask.formats.granules.sources import Source
from chocho_dask.pipeline.fingerprint import fingerprint
from chocho_dask.pipeline.job import DaySummary, Job

FORMAT_VERSION = 1
#: The sections of the settings that shape no product, and those that shape only the L2 files.
_NEUTRAL, _OF_L2 = {"archive", "processing"}, {"errors", "quality", "stripes"}


@dataclass(frozen=True)
class Fingerprints:
    """Fingerprints of what, beside granules, shapes a day's auxiliary files, and the rest."""

    auxiliary: str
    products: str

    @classmethod
    def of(cls, job: Job, day: np.datetime64) -> "Fingerprints":
        settings, spectra = job.settings, job.settings.input.spectra
        auxiliary = fingerprint(
            [x.path for x in job.catalogue.auxiliary if x.named and x.name.day == day],
            sorted(x for x in spectra.iterdir() if x.is_file()) if spectra else None,
            {name: value for name, value in settings if name not in _NEUTRAL | _OF_L2},
        )
        rest = {name: getattr(settings, name) for name in _OF_L2}
        return cls(auxiliary, fingerprint(auxiliary, rest, job.region, settings.processing.report))


class DayRecord(BaseModel):
    """In the file, paths start from the output folder, so that this may be moved."""

    format_version: int = FORMAT_VERSION
    fingerprints: Fingerprints = Field(alias="marks")
    #: The size and stamp of each granule that the user gave, by its name in the archive.
    given: dict[str, tuple[int, int]] = {}
    #: The archive's other files, whose names include their version and time of making.
    fetched: list[str] = []
    #: The archive's files that the day went without.
    lacking: list[str]
    #: The size of each product, by its name.
    sizes: dict[str, int]
    #: None if no granule had a pixel in the region.
    summary: DaySummary | None

    def is_current(self, job: Job, day: DayFiles, fingerprints: Fingerprints) -> bool:
        products = [
            *self._auxiliary(),
            *(x.path for x in (self.summary.l2 if self.summary else ())),
        ]
        return self.fingerprints == fingerprints and self._holds(job, day, products)

    def current_auxiliary(self, job: Job, day: DayFiles, fingerprints: Fingerprints) -> list[Path]:
        """The day's auxiliary files, if the Pacific orbits would give them again."""
        same = self.fingerprints.auxiliary == fingerprints.auxiliary
        return self._auxiliary() if same and self._holds(job, day, self._auxiliary()) else []

    def _auxiliary(self) -> list[Path]:
        summary = self.summary
        return [x for x in (summary.radiance_reference, summary.background) if x] if summary else []

    def _holds(self, job: Job, day: DayFiles, products: Iterable[Path]) -> bool:
        """The products are there, and were made from every granule that can be had now."""
        given = _given(job, day.day)
        return (
            given.items() <= self.given.items()
            and all(self._has_had(file) for file in day.files if file.filename not in given)
            and not any(file.online and file.filename in self.lacking for file in day.files)
            and all(0 < size_of(x) == self.sizes.get(x.name) for x in products)
        )

    def _has_had(self, file: RemoteFile) -> bool:
        """Whether the day was made with this file, or with a full and undamaged copy of it."""
        if file.filename not in self.given:
            return file.filename in self.fetched
        left_out = self.summary is not None and self.summary.left_out
        return self.given[file.filename][0] == file.size and not left_out


def _given(job: Job, day: np.datetime64) -> dict[str, tuple[int, int]]:
    catalogue = job.catalogue
    sources: list[Source | None] = [catalogue.irradiance_for(day)]
    for radiance in catalogue.radiances_near(day):
        sources += [radiance, *catalogue.no2_for(radiance)]
    return {f"{x.filename[:83]}.nc": (x.size, x.stamp) for x in sources if x}


def save_record(
    job: Job,
    day: DayFiles,
    fingerprints: Fingerprints,
    summary: DaySummary | None,
    lacking: Collection[str],
) -> None:
    """The inputs of `job` are those that the user gave."""
    sizes, given = {}, _given(job, day.day)

    def noted(path: Path) -> Path:
        sizes[path.name] = size_of(path)
        return path.relative_to(job.output) if path.is_relative_to(job.output) else path

    summary = summary and _with_paths(summary, noted)
    record = DayRecord(
        marks=fingerprints,
        given=given,
        fetched=[file.filename for file in day.files if file.filename not in given],
        lacking=sorted(lacking),
        sizes=sizes,
        summary=summary,
    )
    path = _path(job, day)
    for unfinished in path.parent.glob(f".{path.name}.*.part"):
        unfinished.unlink()
    with atomic(path) as partial:
        partial.write_text(
            json.dumps(record.model_dump(by_alias=True), indent=1, default=str), "utf-8"
        )


def note_local_day(job: Job, date: np.datetime64, summary: DaySummary | None) -> None:
    """Record a day that a run without downloads has done whole. Failing costs only a download."""
    if summary is None or summary.error or summary.left_out or job.places or not job.write_l2:
        return
    with suppress(ChochoError, OSError):
        day, fingerprints = DayFiles(date), Fingerprints.of(job, date)
        if old := read_record(job, day):  # It may be of more granules than this run has.
            had = set(old.fetched) - set(old.lacking)
            old.given |= {name: x for name, x in _given(job, date).items() if name in had}
        served_by_whole = job.region is not None and not any(x.written for x in summary.l2)
        if old is None or not (served_by_whole or old.is_current(job, day, fingerprints)):
            save_record(job, day, fingerprints, summary, [])


def read_record(job: Job, day: DayFiles) -> DayRecord | None:
    """None if there is none that can be read, which only costs doing the day again."""
    try:
        stored = json.loads((path := _path(job, day)).read_bytes())
        check_format_version(path, stored["format_version"], FORMAT_VERSION)
        record = DayRecord.model_validate(stored)
    except (OSError, ValueError, TypeError, KeyError):
        return None
    if record.summary is not None:
        summary = record.summary = _with_paths(record.summary, job.output.joinpath)
        summary.l2, summary.seconds = [replace(x, written=False) for x in summary.l2], {}
        summary.report = summary.report if summary.report and summary.report.exists() else None
    return record


def _path(job: Job, day: DayFiles) -> Path:
    return job.output / "done" / f"{day.day}.json"


def _with_paths(summary: DaySummary, change: Callable[[Path], Path]) -> DaySummary:
    return replace(
        summary,
        radiance_reference=summary.radiance_reference and change(summary.radiance_reference),
        background=summary.background and change(summary.background),
        report=summary.report and change(summary.report),
        l2=[replace(x, path=change(x.path)) for x in summary.l2],
    )
