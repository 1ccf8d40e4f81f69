"""`run --fetch`: each day's granules are downloaded while the days before it are processed."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles, choose_files, days_between
from chocho_dask.archive.disk import LOCK_NAME, Disk, format_size, parse_size
from chocho_dask.archive.fetching import download_bar, nothing_to_fetch
from chocho_dask.archive.s3 import Store
from chocho_dask.archive.supply import Supply
from chocho_dask.archive.web import Web
from chocho_dask.cluster.connect import Placement, connect
from chocho_dask.cluster.tasks import Tasks
from chocho_dask.errors import ChochoError, NoCoverage
from chocho_dask.formats.files import check_folder
from chocho_dask.formats.granules.catalogue import catalogue_of
from chocho_dask.formats.granules.cropped import cropped_name
from chocho_dask.formats.granules.sources import AuxiliaryFile, Entry, Source, find_sources
from chocho_dask.formats.locks import exclusive, is_held
from chocho_dask.formats.names import (
    BACKGROUND,
    IRRADIANCE,
    NO2,
    RADIANCE,
    REFERENCE,
    parse_auxiliary_name,
    parse_name,
)
from chocho_dask.pipeline.catch_up import days_to_catch_up
from chocho_dask.pipeline.day.auxiliary import Auxiliary, spare_auxiliary
from chocho_dask.pipeline.done import DayRecord, read_record, save_record
from chocho_dask.pipeline.job import DaySummary, Job, LeftOut, RunSummary
from chocho_dask.pipeline.output_folder import same_granule
from chocho_dask.pipeline.preview import describe_workers
from chocho_dask.pipeline.probe import probed
from chocho_dask.pipeline.records import run_log, save_summary
from chocho_dask.pipeline.run import Outcome, check_job, collect, in_parallel, run_day
from chocho_dask.pipeline.unusable import damaged_files, usable_part
from chocho_dask.steps.spectra import check_spectra_folder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FetchOptions:
    """As the options of `chocho run` with the same names."""

    max_disk: int | str | None = None
    crop: bool = False
    catch_up: bool = False


class FetchingRun:
    """A run that downloads the granules which the job's inputs lack.

    Making one searches the catalogue. Nothing is downloaded before `execute`.
    """

    def __init__(self, job: Job, placement: Placement, options: FetchOptions) -> None:
        self._started, self._placement, self._options = time.monotonic(), placement, options
        self._limit = None if options.max_disk is None else parse_size(options.max_disk)
        self._job = job if self._limit is None else _without_stores(job)
        days = [] if options.catch_up else days_between(job.first_day, job.last_day)
        check_job(job)
        check_spectra_folder(job.settings)
        self._folder = check_folder(job.settings.archive.folder or job.output / "granules")
        self._web = Web(job.settings.archive)
        self._login = Login(self._web)
        self._store = Store(self._web, self._login, self._folder) if options.crop else None
        if options.catch_up:
            chosen = days_to_catch_up(self._web, self._job, options.crop)
        else:
            chosen = choose_files(self._web, days, job.settings, job.region, crop=options.crop)
            if not any(day.files for day in chosen):
                raise nothing_to_fetch(chosen, job.region)
        self._chosen = {day.day: day for day in chosen}
        given = job.catalogue
        self._given = [*given.radiances, *given.irradiances, *chain(*given.no2.values())]
        #: The auxiliary files that spare a day its Pacific orbits.
        self._at_hand: dict[np.datetime64, list[Path]] = {}
        #: For each day, the granules that are not downloaded because they could not be used.
        self._unusable: dict[np.datetime64, list[LeftOut]] = {}
        #: What ended the downloads.
        self._fatal: tuple[np.datetime64, ChochoError] | None = None
        #: How each day so far has failed; None for one that was made, in this run or before.
        self._failures: list[tuple[str, ...] | None] = []
        self._lock = threading.Lock()

    def describe(self) -> str:
        """What the run would do. Nothing is written or started."""
        outcomes, days = self._look(self._chosen)
        supply = self._supply(days)
        lines = {
            x: y[0].error if y[0] and y[0].error else "nothing to do" for x, y in outcomes.items()
        }
        for day in days:
            counts, sizes = Counter[str](), Counter[str]()
            for file in day.files:
                counts[action := supply.action(file)] += 1
                sizes[action] += file.size
            parts = [
                f"{counts.pop('download', 0)} files to download ({format_size(sizes['download'])})"
            ]
            if cropped := counts.pop("crop", 0):
                parts.append(f"{cropped} to crop (from {format_size(sizes['crop'])})")
            lines[day.day] = ", ".join([*parts, *(f"{n} {action}" for action, n in counts.items())])
        supply.check_room()
        limit = "" if self._limit is None else f", at most {format_size(self._limit)} at a time"
        places = [f"Granules: {self._folder}{limit}", f"Output: {self._job.output}"]
        workers = describe_workers(self._job, self._placement)
        return "\n".join([*(f"{day}  {lines[day]}" for day in sorted(lines)), *places, workers])

    def execute(self, progress: bool) -> RunSummary:
        """As `run.execute`. A run that catches up may find no day to do."""
        job, catch_up, lock = self._job, self._options.catch_up, self._folder / LOCK_NAME
        # Under cron, runs that waited for a slow one would pile up.
        if catch_up and is_held(lock):
            log.warning("another run is downloading into %s, so this one ends", self._folder)
            return RunSummary([], round(time.monotonic() - self._started, 2))
        with run_log(job) as log_path, exclusive(lock, self._web.stop):
            outcomes = self._process(progress, log_path.parent)
            if self._fatal and all(x is None or x.error for x, _ in outcomes.values()):
                raise self._fatal[1]
            idle = catch_up and not any(summary for summary, _ in outcomes.values())
            summaries = [] if idle else collect(job, dict(sorted(outcomes.items())))
            summary = RunSummary(summaries, round(time.monotonic() - self._started, 2))
            save_summary(log_path, job, summary)
        return summary

    def _look(
        self, dates: Iterable[np.datetime64]
    ) -> tuple[dict[np.datetime64, Outcome], list[DayFiles]]:
        """The days that need no work or cannot be made, and what the others need."""
        self._local = find_sources([self._folder]) if self._folder.exists() else []
        outcomes: dict[np.datetime64, Outcome] = {}
        days = []
        for date in dates:
            day, record = self._chosen[date], read_record(self._job, date)
            if record is not None and record.is_current(self._job, day):
                outcomes[date] = _of_own_orbits(record, day, self._job), True
                self._failures.append(None)
                continue
            if not day.files:
                outcomes[date] = DaySummary(str(date), day.error) if day.error else None, True
                continue
            own = record.current_auxiliary(self._job, day) if record else []
            if day.takes_pacific and (files := self._usable_auxiliary(date, own)):
                log.debug("%s: %s serve in place of the Pacific", date, list(map(str, files)))
                self._at_hand[date], day = files, day.without_pacific()
            day, self._unusable[date], error = usable_part(self._job, day, self._local)
            if error:
                outcomes[date] = DaySummary(str(date), error, left_out=self._unusable[date]), True
            else:
                days.append(day)
        return outcomes, days

    def _auxiliary(self) -> list[AuxiliaryFile]:
        return [
            *self._job.catalogue.auxiliary,
            *(x for x in self._local if isinstance(x, AuxiliaryFile)),
        ]

    def _usable_auxiliary(self, date: np.datetime64, own: list[Path]) -> list[Path]:
        """A reference and a background that make the day's Pacific orbits needless, or nothing.

        Files that the user named come first, then the `own` ones of an earlier run, and then those
        in the folder of downloads.
        """
        job, inputs = self._job, self._job.settings.input
        if job.settings.reference.source == "irradiance":
            return []  # Its heterogeneity terms come from the Pacific, and are in neither file.
        named = {x.name.kind: x.path for x in self._auxiliary() if x.named and x.name.day == date}
        given = Auxiliary(
            inputs.radiance_reference or named.get(REFERENCE),
            inputs.background or named.get(BACKGROUND),
        )
        if given.reference and given.background:
            return [given.reference, given.background]
        if own:
            return [x for x in own if (name := parse_auxiliary_name(x.name)) and name.day == date]
        with suppress(NoCoverage):
            searched = replace(job, catalogue=catalogue_of(self._auxiliary()))
            spare = spare_auxiliary(searched, date, given, 0, NoCoverage())
            files = [x for x in (spare.reference, spare.background) if x]
            # Without a record, those in the output may be of other versions of the granules.
            if not any(path.parent == job.output for path in files):
                return files
        return []

    def _supply(self, days: Sequence[DayFiles]) -> Supply:
        local = [*(x for x in self._local if isinstance(x, Source)), *self._given]
        disk = Disk(self._folder, self._limit, self._web.stop)
        return Supply(self._web, self._login, disk, days, local, self._store)

    def _process(self, progress: bool, logs: Path) -> dict[np.datetime64, Outcome]:
        done, days = self._look(self._chosen)
        with ExitStack() as stack:
            if self._store is not None:
                stack.callback(self._store.close)
            supply = self._start_supply(stack, days, progress)
            if not days:
                return done
            tasks = stack.enter_context(connect(self._placement, progress, logs))
            if not self._placement.is_local:
                tasks = stack.enter_context(probed(tasks, self._job, [self._folder / LOCK_NAME]))
            outcomes = done | self._run_days(tasks, supply, days, 0)
            # Borrowing waits until every day that can has made its own files.
            if (reach := self._job.settings.input.borrow_days) and self._fatal is None:
                _, outdated = self._look(done)  # Their borrowed auxiliary files may be outdated.
                lacking = [*outdated, *(day for day in days if not outcomes[day.day][1])]
                lacking.sort(key=lambda day: day.day)
                supply = self._start_supply(stack, lacking, progress)
                outcomes |= self._run_days(tasks, supply, lacking, reach)
            return outcomes

    def _start_supply(self, stack: ExitStack, days: Sequence[DayFiles], progress: bool) -> Supply:
        supply = self._supply(days)
        busy = supply.prepare()
        stack.enter_context(supply.running(stack.enter_context(download_bar(progress and busy))))
        return supply

    def _run_days(
        self, tasks: Tasks, supply: Supply, days: Sequence[DayFiles], reach: int
    ) -> dict[np.datetime64, Outcome]:
        by_date = {day.day: day for day in days}

        def run_one(tasks: Tasks, date: np.datetime64) -> Outcome:
            try:
                return self._run_day(tasks, supply, by_date[date], reach)
            finally:
                supply.release(date)

        return in_parallel(tasks, list(by_date), run_one)

    def _run_day(self, tasks: Tasks, supply: Supply, day: DayFiles, reach: int) -> Outcome:
        try:
            faults = supply.wait_for(day, tasks.stop)
        except ChochoError as error:
            return self._given_up(day.day, error), True
        sun = [x.filename for x in day.files if x.name.kind == IRRADIANCE and x.filename in faults]
        if sun:
            return DaySummary(str(day.day), f"{sun[0]}: {faults[sun[0]]}"), True
        job, left_out = self._job_of(supply, day, faults)
        summary, covered = run_day(tasks, job, day.day, reach)
        if tasks.stop.is_set():  # The run is ending, so no granule is to blame for an error.
            return summary, covered
        paths = {file: supply.path(file) for file in day.files if file.filename not in faults}
        damaged = damaged_files(paths, summary)
        if left_out:
            summary = summary or DaySummary(str(day.day), "every granule was left out")
            summary.left_out += left_out
        if summary is None or summary.error is None:
            chosen = self._chosen[day.day]
            offline = {x.filename for x in chosen.files if not x.online and x not in day.files}
            # The record knows a granule that the user gave by its size and time.
            fetched = (x for x in damaged if paths[x] not in {y.path for y in self._given})
            lacking = {*faults, *(offline if self._unusable[day.day] else ())}
            save_record(self._job, chosen, summary, lacking | {x.filename for x in fetched})
        for file in damaged:
            supply.discard(paths[file].name)
        if summary is not None and covered:
            self._stop_if_futile(supply, summary)
        return summary, covered

    def _job_of(
        self, supply: Supply, day: DayFiles, faults: dict[str, str]
    ) -> tuple[Job, list[LeftOut]]:
        """The job of one day, and the granules that it must go without."""
        paths, left_out = [], [*self._unusable[day.day]]
        for file in day.files:
            own = [file]
            if file.name.kind == RADIANCE:
                own += [
                    x for x in day.files if x.name.kind == NO2 and same_granule(x.name, file.name)
                ]
            if (lacking := next((x for x in own if x.filename in faults), None)) is None:
                paths.append(supply.path(file))
            elif file.name.kind == RADIANCE:
                cause = faults[lacking.filename]
                whose = "" if lacking is file else f"{lacking.filename}: "
                left_out.append(LeftOut(file.filename, whose + cause))
        inputs = self._job.settings.input
        at_hand = set(self._at_hand.get(day.day, [])) - {
            inputs.radiance_reference,
            inputs.background,
        }
        # A cropped file of the user's gives way to one that holds what the day needs.
        supplied = {cropped_name(path.name) for path in paths}
        given = [x for x in self._given if x.filename not in supplied]
        entries: list[Entry] = list(dict.fromkeys([*given, *find_sources([*paths, *at_hand])]))
        entries += [x for x in self._auxiliary() if x.name.day == day.day or inputs.borrow_days]
        return replace(self._job, catalogue=catalogue_of(entries)), left_out

    def _given_up(self, date: np.datetime64, error: ChochoError) -> DaySummary:
        """The first day that is given up states why the downloads ended. The others refer to it."""
        with self._lock:
            self._fatal = self._fatal or (date, error)
        told = self._fatal[0]
        return DaySummary(str(date), str(error) if told == date else f"not tried; see {told}")

    def _stop_if_futile(self, supply: Supply, summary: DaySummary) -> None:
        """End the downloads if the first three days fail alike, as a fault in the settings would.

        Once any day has been made with these settings, a failure is the fault of that day's data.
        """
        error, causes = summary.error, sorted({x.cause for x in summary.left_out})
        with self._lock:
            self._failures.append(failure := (error, *causes) if error else None)
            if failure and self._failures == [failure] * 3:
                supply.abort(ChochoError(f"three days failed alike, so no more are tried: {error}"))


def _of_own_orbits(record: DayRecord, day: DayFiles, job: Job) -> DaySummary | None:
    """A recorded day's summary. Of a global day, a run for a box lists only the box's orbits."""
    if record.summary is None or record.regional or job.region is None:
        return record.summary
    orbits = {x.name.orbit for x in day.files if x.name.kind == RADIANCE and x not in day.pacific}
    l2 = [
        x for x in record.summary.l2 if (name := parse_name(x.path.name)) and name.orbit in orbits
    ]
    return replace(record.summary, l2=l2) if l2 else None


def _without_stores(job: Job) -> Job:
    """Under a disk limit, stores of slant columns are kept only if the settings ask for it."""
    processing = job.settings.processing
    if "keep_store" in processing.model_fields_set:
        return job
    changed = {"processing": processing.model_copy(update={"keep_store": False})}
    return replace(job, settings=job.settings.model_copy(update=changed))
