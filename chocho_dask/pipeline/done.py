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
    """Fingerprints of all inputs but the granules: of the auxiliary files, and of all products."""

    auxiliary: str
    products: str

    @classmethod
    def of(cls, job: Job, day: np.datetime64) -> "Fingerprints":
        settings, spectra = job.settings, job.settings.input.spectra
        auxiliary = fingerprint(
            [x.path for x in job.catalogue.auxiliary if x.named and x.name.day == day],
            sorted(x for x in spectra.iterdir() if x.is_file()) if spectra else None,
            {name: value for name, value in settings if name not in _NEUTRAL | _OF_L2},
            settings.archive.pacific_share,
        )
        rest = {name: getattr(settings, name) for name in _OF_L2}
        return cls(auxiliary, fingerprint(auxiliary, rest, job.region, settings.processing.report))


class DayRecord(BaseModel):
    """What a finished day was made from, and what it gave.

    Paths are stored relative to the output folder, so that the folder may be moved.
    """

    format_version: int = FORMAT_VERSION
    fingerprints: Fingerprints = Field(alias="marks")
    #: Whether the day was made for a box only.
    regional: bool = False
    #: The size and stamp of each granule that the user gave, by its name in the archive.
    given: dict[str, tuple[int, int]] = {}
    #: The archive's other files, whose names include their version and time of making.
    fetched: list[str] = []
    #: The archive's files that the day went without, or had only damaged.
    lacking: list[str]
    #: The size of each product, by its name.
    sizes: dict[str, int]
    #: None if no granule had a pixel in the region.
    summary: DaySummary | None

    def is_of(self, job: Job, day: np.datetime64) -> bool:
        """Whether it has the job's release, settings and box. A whole day serves any box."""
        made_for = job if self.regional else replace(job, region=None)
        return self.fingerprints in (Fingerprints.of(made_for, day), Fingerprints.of(job, day))

    def is_current(self, job: Job, day: DayFiles) -> bool:
        return self.is_of(job, day.day) and self._holds(job, day, self._products())

    def current_auxiliary(self, job: Job, day: DayFiles) -> list[Path]:
        """The day's auxiliary files, if the Pacific orbits would give them again."""
        same = self.fingerprints.auxiliary == Fingerprints.of(job, day.day).auxiliary
        return self._auxiliary() if same and self._holds(job, day, self._auxiliary()) else []

    def is_intact(self) -> bool:
        """Whether its products are still there."""
        return self._unchanged(self._products())

    def _unchanged(self, products: Iterable[Path]) -> bool:
        return all(0 < size_of(x) == self.sizes.get(x.name) for x in products)

    def _products(self) -> list[Path]:
        return [*self._auxiliary(), *(x.path for x in (self.summary.l2 if self.summary else ()))]

    def _auxiliary(self) -> list[Path]:
        summary = self.summary
        return [x for x in (summary.radiance_reference, summary.background) if x] if summary else []

    def _holds(self, job: Job, day: DayFiles, products: Iterable[Path]) -> bool:
        """Whether the products exist, and were made from every granule that is available."""
        given = _given(job, day.day)
        return (
            given.items() <= self.given.items()
            and all(self._has_had(file) for file in day.files if file.filename not in given)
            and not any(file.online and file.filename in self.lacking for file in day.files)
            and self._unchanged(products)
        )

    def _has_had(self, file: RemoteFile) -> bool:
        """Whether the day was made with this file, or with a full and undamaged copy of it."""
        if file.filename in self.fetched or file.filename not in self.given:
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
    job: Job, day: DayFiles, summary: DaySummary | None, lacking: Collection[str] = ()
) -> None:
    """Record a finished day. The inputs of `job` are those that the user gave.

    A run that only confirmed some of the products on record leaves the record as full as it was.
    """
    given = _given(job, day.day)
    record = DayRecord(
        marks=Fingerprints.of(job, day.day),
        regional=job.region is not None,
        given=given,
        fetched=[file.filename for file in day.files if file.filename not in given],
        lacking=sorted(lacking),
        sizes={},
        summary=summary,
    )
    if (old := read_record(job, day.day)) and _only_confirms(record, old):
        if old.fingerprints == record.fingerprints:
            record = _joined(old, record)
            if record.model_copy(update={"sizes": old.sizes}) == old:
                return
        elif record.regional and not old.regional:
            return
    _write(job, day.day, record)


def _only_confirms(new: DayRecord, old: DayRecord) -> bool:
    ours, theirs = (x.summary.l2 if x.summary else [] for x in (new, old))
    kept = {x.path for x in theirs}
    same = new.fingerprints.auxiliary == old.fingerprints.auxiliary
    return same and old.is_intact() and all(not x.written and x.path in kept for x in ours)


def _joined(old: DayRecord, new: DayRecord) -> DayRecord:
    had = {*new.given, *new.fetched}
    counts = [len(x.summary.l2) if x.summary else 0 for x in (old, new)]
    untimed = new.summary and replace(new.summary, seconds={})
    changes = {
        "given": old.given | new.given,
        "fetched": sorted({*old.fetched, *new.fetched}),
        "lacking": sorted({*old.lacking} - had | {*new.lacking}),
        "summary": old.summary if counts[0] > counts[1] else untimed,
    }
    return new.model_copy(update=changes)


def _write(job: Job, day: np.datetime64, record: DayRecord) -> None:
    def noted(path: Path) -> Path:
        record.sizes[path.name] = size_of(path)
        return path.relative_to(job.output) if path.is_relative_to(job.output) else path

    record.summary = record.summary and _with_paths(record.summary, noted)
    path = _path(job, day)
    for unfinished in path.parent.glob(f".{path.name}.*.part"):
        unfinished.unlink()
    with atomic(path) as partial:
        text = json.dumps(record.model_dump(by_alias=True), indent=1, default=str)
        partial.write_text(text, "utf-8")


def note_local_day(job: Job, date: np.datetime64, summary: DaySummary | None) -> None:
    """Record a day that a run without `--fetch` has made with no granule left out.

    Errors are ignored: without the record, a later `run --fetch` merely downloads the day again.
    """
    if summary is None or summary.error or summary.left_out or job.places or not job.write_l2:
        return
    with suppress(ChochoError, OSError):
        save_record(job, DayFiles(date), summary)


def finished_days(job: Job) -> list[np.datetime64]:
    """The days that have a record, in order."""
    days = []
    for path in (job.output / "done").glob("????-??-??.json"):
        with suppress(ValueError):
            days.append(np.datetime64(path.stem, "D"))
    return sorted(days)


def read_record(job: Job, day: np.datetime64) -> DayRecord | None:
    """A day's record. None if it is missing or unreadable, and the day is then made again."""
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


def _path(job: Job, day: np.datetime64) -> Path:
    return job.output / "done" / f"{day}.json"


def _with_paths(summary: DaySummary, change: Callable[[Path], Path]) -> DaySummary:
    return replace(
        summary,
        radiance_reference=summary.radiance_reference and change(summary.radiance_reference),
        background=summary.background and change(summary.background),
        report=summary.report and change(summary.report),
        l2=[replace(x, path=change(x.path)) for x in summary.l2],
    )
