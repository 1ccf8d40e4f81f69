"""Handing Dask graphs to a run's cluster, waiting for them, and cancelling what is left."""

import concurrent.futures
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import distributed
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, KilledWorker

from chocho_dask.cluster.health import death_error
from chocho_dask.cluster.progress import Progress
from chocho_dask.errors import ChochoError
from chocho_dask.tasks import SHARED

if TYPE_CHECKING:
    Future = distributed.Future[Any]
else:  # Older releases of Dask take no type argument.
    Future = distributed.Future


@dataclass(frozen=True)
class Tasks:
    """Submits tasks under the names of their stages. Higher priorities run first."""

    client: Client
    progress: Progress
    #: Called as each wait begins, and then once a second. It raises if the cluster cannot work.
    watch: Callable[[], None] = lambda: None
    priority: int = 0
    #: Set to make every wait give up.
    stop: threading.Event = field(default_factory=threading.Event)
    #: By key, what has been submitted and is still held, so that it can be reused or cancelled.
    futures: WeakValueDictionary[Any, Future] = field(default_factory=WeakValueDictionary)
    #: The shared values that have been sent. Unlike scattered data, they outlive their worker.
    shared: list[Future] = field(default_factory=list)

    def submit(self, stage: str, function: Callable[..., Any], *args: Any) -> Future:
        key = f"{stage}-{uuid.uuid4().hex}"
        future: Future = self.client.submit(function, *args, key=key, priority=self.priority)
        self.progress.follow(stage, [future])
        self.futures[key] = future
        return future

    def start(self, *collections: Any) -> list[Future]:
        """Submit Dask collections, less the tasks whose futures are held. One future for each key.

        A task counts in the progress of its stage, unless the stage's name has an underscore.
        """
        keys = [key for x in collections for key in flatten(x.__dask_keys__())]
        whole: dict[Any, Any] = {}
        for graph in {
            id(graph): graph for graph in (x.__dask_graph__() for x in collections)
        }.values():
            whole.update(graph)
        held, new, waiting = dict(self.futures), {}, keys.copy()
        while waiting:
            if (key := waiting.pop()) in held or key in new:
                continue
            if _stage(key) == SHARED:
                sent = self.client.submit(_unwrap, _Opaque(whole[key]()), key=key)
                self.futures[key] = held[key] = sent
                self.shared.append(sent)
            else:
                new[key] = whole[key]
                waiting += get_dependencies(whole, key)
        followed = [key for key in reversed(new) if "_" not in _stage(key)]
        asked = list(dict.fromkeys([*followed, *(key for key in keys if key in new)]))
        if asked:
            # Dask would hash a plain dict, and with it every recipe.
            layered = HighLevelGraph({"tasks": new}, {"tasks": set()})
            started = self.client.get(layered, asked, sync=False, priority=self.priority)
            held |= dict(zip(asked, started, strict=True))
            self.futures.update({key: held[key] for key in asked})
        stages = defaultdict(list)
        for key in followed:
            stages[_stage(key)].append(held[key])
        for stage, futures in stages.items():
            self.progress.follow(stage, futures)
        return [held[key] for key in keys]

    def compute(self, collection: Any) -> Any:
        """Compute a Dask collection on the run's cluster, and return what its `compute` would."""
        results = iter([self.result(future) for future in self.start(collection)])

        def nested(keys: Any) -> Any:
            return [nested(key) for key in keys] if isinstance(keys, list) else next(results)

        finish, arguments = collection.__dask_postcompute__()
        return finish(nested(collection.__dask_keys__()), *arguments)

    def result(self, future: Future) -> Any:
        """Wait for a result, or raise what its task raised."""
        fetched = _fetch(future)
        while not self.stop.is_set():
            self.watch()
            try:
                return fetched.result(timeout=1)
            except TimeoutError as error:
                if fetched.done() and fetched.exception() is error:
                    raise
            except KilledWorker as error:
                raise death_error(error) from error
            except CancelledError as error:
                raise ChochoError(
                    "the scheduler went away or cancelled the work. Run the same command again "
                    "to resume"
                ) from error
        raise ChochoError("the run was interrupted")


def _fetch(future: Future) -> concurrent.futures.Future[Any]:
    """Fetch a result in a thread, so that callers can wait for it with a timeout.

    A timeout on Dask's own future would abort the transfer. Other waits share that transfer, and
    all later ones would fail with it.
    """
    fetched = concurrent.futures.Future[Any]()

    def wait() -> None:
        try:
            fetched.set_result(future.result())
        except BaseException as error:
            fetched.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    return fetched


def _stage(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key).partition("-")[0]


class _Opaque:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(opaque: _Opaque) -> Any:
    return opaque.value


#: A task takes seconds, and an L2 file's writing up to a minute.
_WAIT_SECONDS = 60.0
_POLL = 0.1
_ENDED = {"memory", "error", "released", "forgotten"}


@contextmanager
def attempt(tasks: Tasks) -> Iterator[Tasks]:
    """On leaving, results are freed, waiting tasks are cancelled and running ones are awaited."""
    own = replace(tasks, futures=WeakValueDictionary(), shared=[])
    try:
        yield own
    finally:
        client, futures = tasks.client, list(own.futures.values())
        unfinished = {x.key for x in futures if x.status != "finished"}
        # Without a scheduler its workers end by themselves.
        with suppress(OSError, RuntimeError):
            if client.status == "running":
                # Client.cancel trips the scheduler over the tasks between two futures.
                for future in futures:
                    future.release()
                if unfinished:
                    _await_end(client, unfinished)


def _await_end(client: Client, keys: set[Any]) -> None:
    """Dask cannot stop a running task, so wait until no worker has one that was called off.

    Tasks are fused under keys of Dask's making, so only the scheduler can tell which those are.
    """

    async def is_quiet() -> bool:
        if await client.run_on_scheduler(_known, keys):
            return False
        answers = await client.run(_unfinished, on_error="ignore")
        active = {key for answer in answers.values() for key in answer}
        return bool(await client.run_on_scheduler(_known, active) == len(active))

    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_POLL)
        if client.sync(is_quiet, callback_timeout=_WAIT_SECONDS):
            return


def _known(keys: set[Any], dask_scheduler: Any) -> int:
    return sum(key in dask_scheduler.tasks for key in keys)


def _unfinished(dask_worker: Any) -> list[Any]:
    return [key for key, task in dask_worker.state.tasks.items() if task.state not in _ENDED]
