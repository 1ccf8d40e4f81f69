"""Making Dask tasks, sharing large values among them, adding up their results and computing them.

The steps and the analysis both build on these. A task's key starts with the name of its stage,
which the dashboard and the progress bars show.
"""

from __future__ import annotations

import functools
import hashlib
import operator
import pickle
import stat
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed as Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

if TYPE_CHECKING:
    import dask.array as da

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The stage in the key of a value from `share`. A run's cluster sends those to the workers itself.
SHARED = "shared_value"
#: How many partial sums one task adds up: in `total`, and in `Reducer.total`.
_FAN_IN, _RUNNING_FAN_IN = 4, 8
_computer: ContextVar[Callable[[Any], Any]] = ContextVar("computer")


def task(stage: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """`function(*arguments)` as a task. Unlike `dask.delayed`, this hashes no argument.

    An argument may be another task, a Dask array, which arrives in one piece, or a list of these.
    Any other argument is passed as it is, and not searched for tasks.
    """
    name, needs = new_key(stage), []

    def refer(value: Any) -> Any:
        if isinstance(value, list):
            return List(*map(refer, value))
        if is_dask_array(value):
            needs.append(whole := value.rechunk(-1))
            return TaskRef((whole.name, *(0,) * whole.ndim))
        if isinstance(value, Delayed):
            needs.append(value)
            return TaskRef(value.key)
        return DataNode(None, value.copy() if isinstance(value, np.ndarray) else value)

    layer = {name: Task(name, function, *map(refer, arguments))}
    return Delayed(name, graph_with(name, layer, needs))


def share(value: Any, stage: str = SHARED, token: str | None = None) -> Delayed:
    """A large argument of many tasks. It reaches each worker once, and not with every task.

    Values with the same `token` count as one.
    """
    name = new_key(stage, token)
    return Delayed(name, graph_with(name, {name: DataNode(name, value)}, []))


def total(stage: str, parts: Sequence[Delayed]) -> Delayed:
    """The sum of the parts that are not None. They are added in a tree, always in one order."""
    while len(parts) > 1:
        groups = (list(parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN))
        parts = [task(f"{stage}_sum", _add, group) for group in groups]
    return parts[0]


def compute(collection: Any) -> Any:
    """Compute a task or a Dataset: as `computed_by` has chosen, or else on the active scheduler."""
    computer = _computer.get(None)
    return collection.compute() if computer is None else computer(collection)


def compute_each(
    stage: str, function: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """`function(item)` for each item, in a task of its own."""
    # Inside a partial, an item that is a list or an array stays as it is.
    calls = [task(stage, functools.partial(function, item)) for item in items]
    return list(compute(task(f"{stage}_results", list, calls)))


@contextmanager
def computed_by(computer: Callable[[Any], Any]) -> Iterator[None]:
    """Have `compute` call `computer`, in this thread only.

    Dask's own choice of scheduler holds for all threads, and a run has a thread for each day.
    """
    token = _computer.set(computer)
    try:
        yield
    finally:
        _computer.reset(token)


def is_dask_array(value: Any) -> TypeGuard[da.Array]:
    """Whether it is a Dask array. This does not import `dask.array`, which workers do not need."""
    array_type = getattr(sys.modules.get("dask.array.core"), "Array", None)
    return array_type is not None and isinstance(value, array_type)


def new_key(stage: str, token: str | None = None) -> str:
    """A task's key. Tasks with the same `token` are computed once; without one, it is unique."""
    return f"{stage}-{token or uuid.uuid4().hex}"


def token_of(*values: Any) -> str:
    """A digest of values, for a key. A file counts by its path, its size and its date.

    If the values name a folder or a pattern, or cannot be pickled, the digest is unlike any other.
    """
    digest = hashlib.sha256()
    try:
        _Describer(SimpleNamespace(write=digest.update), protocol=4).dump(values)
    except (pickle.PicklingError, AttributeError, TypeError):
        return uuid.uuid4().hex
    return digest.hexdigest()[:32]


class _Describer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, str):
            # Pickle would tell equal strings apart by whether they are the same object.
            return value.encode(errors="backslashreplace")
        if not isinstance(value, Path):
            return None
        with suppress(OSError):
            if stat.S_ISREG((status := value.stat()).st_mode):
                return repr((str(value), status.st_size, status.st_mtime_ns)).encode()
        return uuid.uuid4().bytes


def graph_with(name: Any, layer: Mapping[Any, Any], needs: Sequence[Any]) -> HighLevelGraph:
    """The graphs of the Dask collections `needs`, with one more layer of tasks on top."""
    return HighLevelGraph.from_collections(name, layer, needs)


def _add(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None


@dataclass(frozen=True)
class Reducer:
    """Computes one sum of tasks after another, on a scheduler, or with None on the active one."""

    scheduler: Any = None
    #: Called when a task has ended.
    advance: Callable[[], None] | None = None

    def share(self, value: object) -> Delayed:
        """As `share`, but a cluster keeps the value from one sum to the next."""
        shared, client = share(value), self._client()
        return shared if client is None else client.persist(shared)

    def total(self, parts: Sequence[Delayed], add: Callable[[list[Result]], Result]) -> Result:
        """Compute a running total. A tree would hold several sums, each as large as a grid."""
        sums: list[Delayed] = []
        for at in range(0, len(parts), _RUNNING_FAN_IN):
            group = task("add", add, list(parts[at : at + _RUNNING_FAN_IN]))
            sums = [task("add", add, [*sums, group])]
        result: Result = self._compute(sums[0], parts)
        return result

    def _compute(self, whole: Delayed, parts: Sequence[Delayed]) -> Any:
        if (advance := self.advance) is None:
            return whole.compute(scheduler=self.scheduler)
        if (client := self._client()) is None:
            keys = {part.key for part in parts}
            with Callback(posttask=lambda key, *_: advance() if key in keys else None):
                return whole.compute(scheduler=self.scheduler)
        from distributed import as_completed

        # A small task reports each part's end. A future of the part would keep it in memory.
        result, *ends = client.compute([whole, *(task("ended", bool, part) for part in parts)])
        for end in as_completed(ends, loop=client.loop):
            end.result()
            advance()
        return result.result()

    def _client(self) -> Any:
        """The cluster's client, or None. Dask gives a cluster's scheduler as its client's `get`."""
        return getattr(get_scheduler(scheduler=self.scheduler), "__self__", None)


@contextmanager
def reducer(scheduler: Any, stage: str, tasks: int, *, progress: bool) -> Iterator[Reducer]:
    """With `progress`, a bar appears once the first of that many tasks has ended."""
    if not (progress and tasks):
        yield Reducer(scheduler)
        return
    import rich.progress

    from chocho_dask.console import CONSOLE

    columns = "{task.description}", rich.progress.BarColumn(), rich.progress.MofNCompleteColumn()
    display = rich.progress.Progress(*columns, console=CONSOLE, refresh_per_second=4)
    bar = display.add_task(stage, total=tasks)

    def advance() -> None:
        if not display.live.is_started:
            stack.enter_context(display)
        display.advance(bar)

    with ExitStack() as stack:
        yield Reducer(scheduler, advance)
