"""A run: its days, a few at a time, each locked against other runs and contained if it fails."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np

from chocho_dask.cluster.connect import Placement, connect
from chocho_dask.cluster.progress import Progress
from chocho_dask.cluster.tasks import Tasks
from chocho_dask.errors import ChochoError, NoCoverage
from chocho_dask.formats.files import check_folder
from chocho_dask.formats.locks import exclusive
from chocho_dask.pipeline.day.attempts import process_day
from chocho_dask.pipeline.day.inputs import require_irradiance
from chocho_dask.pipeline.day.stores import sweep
from chocho_dask.pipeline.done import note_local_day
from chocho_dask.pipeline.job import DaySummary, Job, RunSummary
from chocho_dask.pipeline.probe import probed
from chocho_dask.pipeline.records import run_log, save_summary
from chocho_dask.steps.glyoxal import require_glyoxal
from chocho_dask.steps.spectra import check_spectra_folder

log = logging.getLogger(__name__)

#: Two days run at once, so that workers are busy with one while the other waits for a reduction.
#: A day has some 450 blocks, and one more day runs for each this many workers.
_WORKERS_PER_DAY = 50
_MAX_DAYS_IN_FLIGHT = 24
#: Days' Dask priorities lie this far apart, so that each granule of a day can have its own.
_PRIORITIES_PER_DAY = 1000

#: A day's summary, or None if no granule starts on it; and whether it had Pacific coverage.
Outcome = tuple[DaySummary | None, bool]


def execute(job: Job, placement: Placement, progress: bool) -> RunSummary:
    """Do a job, and leave its log and summary. A day that fails is in the summary, not raised."""
    started, days = time.monotonic(), choose_days(job)
    check_job(job)
    require_irradiance(job)
    check_spectra_folder(job.settings)
    with run_log(job) as log_path:
        with ExitStack() as stack:
            tasks = stack.enter_context(connect(placement, progress, log_path.parent))
            if not placement.is_local:
                tasks = stack.enter_context(probed(tasks, job))
            summaries = _run_days(tasks, job, days)
        summary = RunSummary(summaries, round(time.monotonic() - started, 2))
        save_summary(log_path, job, summary)
    return summary


def choose_days(job: Job) -> list[np.datetime64]:
    """Those of the days asked for that may have granules. There is at least one."""
    catalogue, first, last = job.catalogue, job.first_day, job.last_day
    if not catalogue.radiances:
        passed = "".join(f"\n  {x.path}: {x.reason}" for x in catalogue.passed_over[:5])
        also = f". {len(catalogue.passed_over)} other files were passed over:" if passed else ""
        raise ChochoError(f"there is no radiance file (L1B_RA_BD4) among the inputs{also}{passed}")
    found = catalogue.days()
    days = [
        x for x in found if np.datetime64(first or date.min) <= x <= np.datetime64(last or date.max)
    ]
    if not days:
        raise ChochoError(
            f"no radiance file is of the days asked for; the inputs span {found[0]} to {found[-1]}"
        )
    return days


def check_job(job: Job) -> None:
    """Refuse what is sure to fail, before any worker starts."""
    fit = job.settings.fit
    require_glyoxal(fit)
    if job.settings.no2_correction.enabled and not fit.no2_indices:
        log.warning("no absorber's name starts with NO2, so strong NO2 is not corrected for")
    if fit.liquid_water_index is None:
        log.warning("no absorber is in m-1, so qa_value goes without its liquid water limits")
    check_folder(job.output)


def _run_days(tasks: Tasks, job: Job, days: Sequence[np.datetime64]) -> list[DaySummary]:
    superseded = set(job.catalogue.superseded)
    for passed in job.catalogue.passed_over:
        level = logging.INFO if passed in superseded else logging.DEBUG
        log.log(level, "passed over %s: %s", passed.path, passed.reason)

    def run_one(reach: int, own: Tasks, day: np.datetime64) -> Outcome:
        outcome = run_day(own, job, day, reach)
        note_local_day(job, day, outcome[0])
        return outcome

    summaries = in_parallel(tasks, days, partial(run_one, 0))
    # Borrowing waits until every day that can has made its own files.
    if reach := job.settings.input.borrow_days:
        lacking = [day for day, (_, covered) in summaries.items() if not covered]
        summaries |= in_parallel(tasks, lacking, partial(run_one, reach))
    return collect(job, summaries)


def collect(job: Job, outcomes: Mapping[np.datetime64, Outcome]) -> list[DaySummary]:
    """The summaries of the days that had granules, once all days have ended."""
    if _store_is_temporary(job):
        with suppress(OSError):  # It stays if a day failed, so that a rerun resumes.
            job.store.rmdir()
    found = [summary for summary, _ in outcomes.values() if summary is not None]
    if not found:
        where = "" if job.region is None else f" and crosses {job.region}"
        raise ChochoError(f"no granule starts on the days asked for{where}")
    return found


def in_parallel(
    tasks: Tasks, days: Sequence[np.datetime64], run: Callable[[Tasks, np.datetime64], Outcome]
) -> dict[np.datetime64, Outcome]:
    """Each day has a thread that submits its stages and waits. Earlier days have priority."""

    def run_one(place: int) -> Outcome:
        progress = Progress(tasks.progress.listener)
        own = replace(tasks, progress=progress, priority=-place * _PRIORITIES_PER_DAY)
        return run(own, days[place])

    def room() -> int:
        """How many days may run at once. That grows as a batch system's workers join."""
        with suppress(OSError):  # Without a scheduler, the days themselves fail and say so.
            if tasks.client.status == "running":
                return 2 + len(tasks.client.nthreads()) // _WORKERS_PER_DAY
        return 2

    started: list[Future[Outcome]] = []
    running: set[Future[Outcome]] = set()
    with ThreadPoolExecutor(_MAX_DAYS_IN_FLIGHT, "day") as pool:
        try:
            for place in range(len(days)):
                while len(running) >= room():
                    ended, running = wait(running, 5, FIRST_COMPLETED)
                    for future in ended:
                        future.result()
                started.append(pool.submit(run_one, place))
                running.add(started[-1])
            return {day: future.result() for day, future in zip(days, started, strict=True)}
        except BaseException:
            tasks.stop.set()
            pool.shutdown(cancel_futures=True)
            raise


def run_day(tasks: Tasks, job: Job, day: np.datetime64, reach: int) -> Outcome:
    summary, covered = DaySummary(str(day)), True
    try:
        with _locked(job, day, tasks.stop):
            if not process_day(tasks, job, day, reach, summary):
                return None, True
    except ChochoError as error:
        summary.error, covered = str(error), not isinstance(error, NoCoverage)
    except OSError as error:
        summary.error = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        summary.error = "out of memory; use fewer workers, or a smaller chunk_scanlines"
    log.debug("%s %s", day, f"failed: {summary.error}" if summary.error else "is done")
    summary.seconds = tasks.progress.seconds()
    return summary, covered


@contextmanager
def _locked(job: Job, day: np.datetime64, stop: threading.Event) -> Iterator[None]:
    """Lock a day's products and stores against other runs, and remove their unfinished files."""
    with ExitStack() as stack:
        stack.enter_context(exclusive(job.output / ".locks" / f"{day}.output", stop))
        if not _store_is_temporary(job):
            stack.enter_context(exclusive(job.store / ".locks" / f"{day}.store", stop))
        for report in list(job.output.glob(f".report_{day}.*.part")):
            report.unlink()
        sweep(job, day)
        stack.callback(sweep, job, day)
        yield


def _store_is_temporary(job: Job) -> bool:
    """Whether the store is removed after the run. The output's lock then covers it as well."""
    processing = job.settings.processing
    return processing.store is None and not processing.keep_store
