"""Giving up on a cluster that cannot finish the work, where Dask would wait for ever."""

import logging
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from distributed import Client, KilledWorker, Scheduler
from distributed.core import Status
from distributed.scheduler import WorkerState

from chocho_dask.cluster.memory import amount_needed, gigabytes
from chocho_dask.errors import ChochoError

log = logging.getLogger(__name__)

#: Seconds between two queries of the scheduler, which logs each one; and seconds that it may take
#: to answer.
_INTERVAL, _ANSWER = 5, 300
#: Seconds without a finished task before we give up: when workers are paused for memory, when no
#: task is running, and when one is.
_SHORT_OF_MEMORY, _NOTHING_RUNS, _NOTHING_ENDS = 30, 600, 3600
#: A worker keeps dying if it is restarted so often within so many seconds.
_RESTARTS, _RECENT = 3, 600
_SMALLER_BLOCKS = "lower processing.chunk_scanlines"


class WorkerLoad(NamedTuple):
    address: str
    #: The address of the nanny process that restarts it. Unlike the worker's, it survives a
    #: restart.
    nanny: str | None
    #: In bytes. A limit of 0 is none.
    memory: int
    limit: int
    paused: bool
    #: What it is running, by the names of the tasks that it was given.
    task: str | None


@dataclass(frozen=True)
class ClusterState:
    workers: list[WorkerLoad]
    #: Whether any task is still to be done, and how many have ever ended.
    pending: bool
    finished: int
    #: The bytes of a worker that was lately killed for exceeding its limit, or 0.
    killed_at: int


class Health:
    """Watches a cluster that may be without workers for `wait_seconds` seconds.

    `remedy` tells the user how to give its workers more memory.
    """

    def __init__(
        self,
        look: Callable[[], ClusterState | None],
        wait_seconds: float,
        remedy: str,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._look, self._wait_seconds, self._remedy, self._clock = (
            look,
            wait_seconds,
            remedy,
            clock,
        )
        self._lock = threading.Lock()
        self._failure: str | None = None
        self._looked = -math.inf
        self._before: ClusterState | None = None
        self._stalled_since = self._empty_since = clock()
        #: For each nanny, when each of its workers was first seen.
        self._starts = defaultdict[str, dict[str, float]](dict)

    def watch(self) -> None:
        """Once this has raised ChochoError, it always will."""
        with self._lock:
            if self._failure is None and self._clock() - self._looked >= _INTERVAL:
                try:
                    if (state := self._look()) is not None:
                        self._judge(self._clock(), state)
                except ChochoError as error:
                    self._failure = f"{error}. Then run the same command again to resume"
                self._looked = self._clock()
            if self._failure is not None:
                raise ChochoError(self._failure)

    def _judge(self, now: float, state: ClusterState) -> None:
        before, self._before = self._before, state
        waiting = before is not None and before.pending and before.workers and state.pending
        if not (waiting and before and before.finished == state.finished):
            self._stalled_since = now
        if state.workers:
            self._check_restarts(now, state)
            self._check_progress(now - self._stalled_since, state)
        elif before is None or before.workers:
            self._empty_since = now
            if self._wait_seconds < math.inf and not state.killed_at:
                log.warning(
                    "the cluster has no workers; waiting up to %d s for one", self._wait_seconds
                )
        else:
            self._check_absence(now - self._empty_since, state)

    def _check_absence(self, seconds: float, state: ClusterState) -> None:
        if state.killed_at and seconds > _SHORT_OF_MEMORY:
            cause = f"the workers were killed for using {gigabytes(state.killed_at)} of memory"
            raise self._short_of_memory(cause, state.killed_at)
        if seconds > self._wait_seconds:
            raise ChochoError(
                f"the cluster has had no workers for {self._wait_seconds} s. Start some"
            )

    def _check_restarts(self, now: float, state: ClusterState) -> None:
        """Give up if every worker keeps being restarted. One bad node is no reason to stop.

        Restarts are counted by nanny. A pre-empted job ends its nanny too, so it does not count.
        """
        restarts = []
        for worker in state.workers:
            starts = self._starts[worker.nanny or worker.address]
            starts.setdefault(worker.address, now)
            restarts.append(sum(now - x < _RECENT for x in list(starts.values())[1:]))
        if min(restarts) >= _RESTARTS:
            limit = min(worker.limit for worker in state.workers)
            if state.killed_at:
                cause = f"the workers keep being killed at their memory limit of {gigabytes(limit)}"
                raise self._short_of_memory(cause, max(limit, state.killed_at))
            raise self._short_of_memory("the workers keep dying, as when memory runs out", 0)

    def _check_progress(self, seconds: float, state: ClusterState) -> None:
        running = [worker for worker in state.workers if worker.task is not None]
        paused = [worker for worker in state.workers if worker.paused]
        if paused and not running and seconds > _SHORT_OF_MEMORY:
            worker = max(paused, key=lambda x: x.memory)
            cause = (
                f"Dask has paused {len(paused)} of {len(state.workers)} worker(s) for lack of "
                f"memory: one uses {gigabytes(worker.memory)} of its {gigabytes(worker.limit)}"
            )
            raise self._short_of_memory(cause, max(worker.memory, worker.limit))
        if not running and seconds > _NOTHING_RUNS:
            raise ChochoError(
                f"the workers have run no task for {_NOTHING_RUNS} s. They need each other's "
                "results: check that they can reach each other, and not only the scheduler"
            )
        if running and seconds > _NOTHING_ENDS:
            raise ChochoError(
                f"no task has finished for {_NOTHING_ENDS} s; {running[0].task} is stuck on the "
                f"worker {running[0].address}. Check that its file systems answer"
            )

    def _short_of_memory(self, cause: str, too_little: int) -> ChochoError:
        amount = amount_needed(too_little)
        return ChochoError(
            f"{cause}. Each worker needs at least {amount}: {self._remedy}, or {_SMALLER_BLOCKS}"
        )


def death_error(error: KilledWorker) -> ChochoError:
    """For a task that Dask has given up, because each worker that took it died."""
    limit = error.last_worker.memory_limit
    had = f", and these had {gigabytes(limit)}" if limit else ""
    return ChochoError(
        f"workers died repeatedly on the task {error.task}, as when they lack memory or time. "
        f"Each worker needs at least {amount_needed(0)}{had}. Give them more, or "
        f"{_SMALLER_BLOCKS}. Then run the same command again to resume"
    )


def look_at(client: Client) -> ClusterState | None:
    """The cluster's state, or None if the scheduler is gone: Dask then ends every wait itself."""

    async def ask() -> ClusterState:
        state: ClusterState = await client.run_on_scheduler(_read_state)
        return state

    if client.status != "running":
        return None
    try:
        answer: ClusterState = client.sync(ask, callback_timeout=_ANSWER)
    except TimeoutError:
        with suppress(OSError):
            client.close()  # Or each step of clearing up would wait for an answer too.
        raise ChochoError(f"the scheduler has not answered for {_ANSWER} s. Restart it") from None
    except ImportError as error:
        raise ChochoError(f"the scheduler lacks this chocho-dask ({error}). Install it") from error
    except OSError:
        return None
    return answer


def _read_state(dask_scheduler: Scheduler) -> ClusterState:
    scheduler = dask_scheduler
    workers = [
        WorkerLoad(
            x.address,
            x.nanny,
            x.memory.process,
            x.memory_limit or 0,
            x.status == Status.paused,
            _running(x),
        )
        for x in scheduler.workers.values()
    ]
    assigned = any(x.processing for x in scheduler.workers.values())
    counts = [prefix.state_counts for prefix in scheduler.task_prefixes.values()]
    kills = scheduler.get_events("worker-restart-memory")
    return ClusterState(
        workers,
        pending=bool(assigned or scheduler.queued or scheduler.unrunnable),
        finished=sum(x.get("memory", 0) + x.get("erred", 0) for x in counts),
        killed_at=max(
            (x["rss"] for at, x in kills if time.time() - at < 2 * _SHORT_OF_MEMORY), default=0
        ),
    )


def _running(worker: WorkerState) -> str | None:
    """The names of a worker's tasks, if it runs any. Its heartbeat does not say which one runs."""
    counts = worker.metrics.get("task_counts", {})
    if not (counts.get("executing") or counts.get("long-running")):
        return None
    return " or ".join(sorted({task.prefix.name for task in worker.processing})) or None
