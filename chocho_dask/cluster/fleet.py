"""Keeping the right number of SLURM jobs alive, and giving up when that is of no use.

Dask's own scaling neither asks SLURM what became of a job nor replaces one that has ended.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from chocho_dask.cluster.job_script import SCRIPT, log_name, retirement
from chocho_dask.cluster.progress import Listener
from chocho_dask.errors import ChochoError
from chocho_dask.settings.cluster import ClusterSettings, seconds

log = logging.getLogger(__name__)

#: How often all jobs may be replaced without one task finishing.
_FUTILE_ROUNDS = 3
#: Seconds between two submissions after a refusal, and at most between two calls of squeue.
_PAUSE = 30
#: Seconds for which a job beyond the demand is kept.
_IDLE = 60
#: Seconds after which a job that has lost its workers is given up. A restart takes a few.
_LOST = 60
_LOG_LINES = 8


@dataclass(frozen=True)
class JobStatus:
    #: For each job that has workers, whether any of them has a task.
    busy: dict[str, bool]
    #: How many jobs the waiting work could use.
    demand: int


class BatchSystem(Protocol):
    def submit(self) -> str: ...
    def cancel(self, jobs: Collection[str]) -> None: ...
    def job_status(self) -> JobStatus: ...
    def ages(self) -> dict[str, float]: ...
    def queue(self) -> dict[str, str] | None: ...


@dataclass
class _History:
    """What is known of one job."""

    #: The time at which it was last needed, and that at which its first worker joined.
    needed: float
    joined: float | None = None
    #: The time at which it lost all of its workers, or None.
    lost: float | None = None
    state: str = "PENDING"


class Fleet:
    def __init__(
        self,
        slurm: BatchSystem,
        settings: ClusterSettings,
        folder: Path,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._slurm, self._settings, self._folder, self._clock = slurm, settings, folder, clock
        self._jobs: dict[str, _History] = {}
        self._lock = threading.Lock()
        self._failure: str | None = None
        self._ever_joined = False
        #: The jobs that have ended since a task last finished.
        self._futile: list[str] = []
        self._empty_since: float | None = None
        self._changed = self._asked = clock()
        self._refused = -math.inf

    def listening(self, listener: Listener | None) -> Listener:
        """Wrap `listener`, so that each finished task also resets the count of futile jobs."""

        def listen(stage: str, submitted: int, finished: int) -> None:
            if finished:
                self._futile = []
            if listener is not None:
                listener(stage, submitted, finished)

        return listen

    def watch(self) -> None:
        """Submit and cancel what is due. Once it has raised ChochoError, it always will."""
        with self._lock:
            if self._failure is None:
                try:
                    self._tend(self._clock(), self._slurm.job_status())
                except ChochoError as error:
                    self._failure = str(error)
            if self._failure is not None:
                raise ChochoError(self._failure)

    def _tend(self, now: float, job_status: JobStatus) -> None:
        ended = self._ask_for_ended(now, job_status)
        self._note_joins()  # After SLURM's answer, so that no job ends with its joining unseen.
        self._forget([*ended, *(x for x in self._lost(now, job_status) if x not in ended)])
        self._check_deadline(now, job_status)
        settings = self._settings
        wanted = min(max(job_status.demand, settings.jobs), settings.max_jobs or settings.jobs)
        # A successor is submitted early, so that it is there to take over the results.
        lifetime = retirement(settings)
        prime = lifetime - min(lifetime / 4, 600)
        lasting = [k for k, x in self._jobs.items() if x.joined is None or now - x.joined < prime]
        self._shrink(now, job_status, lasting, wanted)
        if now - self._refused > _PAUSE:
            self._grow(now, wanted - len(lasting))

    def _ask_for_ended(self, now: float, job_status: JobStatus) -> list[str]:
        """Ask SLURM about the jobs without workers; the longer nothing changes, the less often."""
        absent = [number for number in self._jobs if number not in job_status.busy]
        if not absent:
            self._changed = now
        if not absent or now - self._asked < min((now - self._changed) / 4, _PAUSE):
            return []
        queue = self._slurm.queue()
        self._asked = self._clock()  # A slow answer must not use up the pause.
        if queue is None:
            return []
        for number in queue.keys() & absent:
            self._jobs[number].state = queue[number]
        return [number for number in absent if number not in queue]

    def _note_joins(self) -> None:
        for number, age in self._slurm.ages().items():
            if (job := self._jobs.get(number)) and job.joined is None:
                log.debug("job %s has joined", number)
                job.joined = self._clock() - age
                self._ever_joined, self._empty_since = True, None

    def _lost(self, now: float, job_status: JobStatus) -> list[str]:
        """The jobs long without workers. On a node that is cut off, SLURM shows them running."""
        for number, job in self._jobs.items():
            if number in job_status.busy or job.joined is None:
                job.lost = None
            elif job.lost is None:
                job.lost = now
        return [k for k, x in self._jobs.items() if x.lost is not None and now - x.lost > _LOST]

    def _forget(self, ended: list[str]) -> None:
        for number in ended:
            log.debug("job %s has ended", number)
            self._cancel(number)
            self._futile.append(number)
        futile, size = self._futile, self._settings.max_jobs or self._settings.jobs
        if futile and not self._ever_joined and not self._jobs:
            raise self._error("the SLURM jobs ended before any worker joined", futile[-1])
        if len(futile) >= _FUTILE_ROUNDS * size:
            cause = f"{len(futile)} SLURM jobs in a row ended without finishing a task"
            raise self._error(cause, futile[-1])

    def _check_deadline(self, now: float, job_status: JobStatus) -> None:
        if job_status.busy:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
        elif now - self._empty_since > (wait := seconds(self._settings.wait)):
            jobs = list(self._jobs.items())[:5]
            states = "".join(f"; job {number} is {job.state}" for number, job in jobs)
            running = next((number for number, job in jobs if job.state == "RUNNING"), None)
            advice = (
                "Check that scheduler_interface and worker_interface name a network that they share"
                if running
                else "Raise `wait` in the cluster file, or ask for less"
            )
            raise self._error(f"no worker joined for {wait} s{states}. {advice}", running)

    def _shrink(self, now: float, job_status: JobStatus, lasting: list[str], wanted: int) -> None:
        # Queued jobs are the first to go, and then the youngest.
        ranked = sorted(lasting, key=lambda number: number not in job_status.busy)
        for place, number in enumerate(ranked):
            if place < wanted or job_status.busy.get(number):
                self._jobs[number].needed = now
            elif now - self._jobs[number].needed > _IDLE:
                log.debug("job %s is no longer needed", number)
                self._cancel(number)

    def _grow(self, now: float, missing: int) -> None:
        for _ in range(missing):
            try:
                number = self._slurm.submit()
            except ChochoError as refusal:
                cause = f"SLURM refused the job:\n{refusal}"
                if not self._jobs:
                    raise self._error(cause, None) from refusal
                # As at a site's limit on jobs. Those that were accepted can do the work.
                log.warning("%s", cause)
                self._refused = self._clock()
                return
            log.debug("submitted job %s", number)
            self._jobs[number], self._changed = _History(now), now

    def _cancel(self, number: str) -> None:
        self._slurm.cancel([number])
        del self._jobs[number]

    def _error(self, cause: str, job: str | None) -> ChochoError:
        lines = [cause, f"The job script is {self._folder / SCRIPT}, and the logs lie beside it."]
        if job is not None:
            path = self._folder / log_name(job)
            try:
                ending = path.read_text(errors="replace").splitlines()[-_LOG_LINES:]
                lines += [f"{path.name} ends:", *(f"  {line}" for line in ending)]
            except OSError:
                lines.append(f"Job {job} left no log. Can the compute nodes write to that folder?")
        return ChochoError("\n".join([*lines, "Run the same command again to resume."]))
