"""Independent pieces of an analysis, on the active Dask client or else in threads."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed

Item = TypeVar("Item")
Result = TypeVar("Result")

#: How the keys of large, constant values begin.
TABLE = "shared_table"
_FAN_IN = 8


def compute(stage: str, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    # Inside a partial, Dask neither hashes an item nor takes it apart.
    tasks = [task(stage, partial(function, item)) for item in items]
    return list(delayed(tasks).compute())


def task(stage: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """A call that the dashboard shows under the name of its `stage`."""
    key = f"{stage}-{uuid.uuid4().hex}"
    made: Delayed = delayed(function, name=stage)(*arguments, dask_key_name=key)
    return made


@dataclass(frozen=True)
class Reducer:
    """Adds up tasks' results on a Dask scheduler, or with None on the active one."""

    scheduler: Any = None
    #: Called when a task has ended.
    advance: Callable[[], None] | None = None

    def share(self, value: object) -> Delayed:
        """A large argument of many tasks, which a cluster gets once."""
        shared: Delayed = delayed(value, name=f"shared-{uuid.uuid4().hex}", traverse=False)
        client = self._client()
        return shared if client is None else client.persist(shared)

    def total(self, parts: Sequence[Delayed], add: Callable[[list[Result]], Result]) -> Result:
        """A running total: in a tree, every level would hold several sums as large as a grid."""
        sums: list[Delayed] = []
        for at in range(0, len(parts), _FAN_IN):
            sums = [delayed(add)([*sums, delayed(add)(list(parts[at : at + _FAN_IN]))])]
        result: Result = self._compute(sums[0], parts)
        return result

    def _compute(self, total: Delayed, parts: Sequence[Delayed]) -> Any:
        if (advance := self.advance) is None:
            return total.compute(scheduler=self.scheduler)
        if (client := self._client()) is None:
            keys = {part.key for part in parts}
            with Callback(posttask=lambda key, *_: advance() if key in keys else None):
                return total.compute(scheduler=self.scheduler)
        from distributed import as_completed

        # A future of a part itself would keep its result in memory.
        result, *marks = client.compute([total, *map(delayed(bool), parts)])
        for mark in as_completed(marks, loop=client.loop):
            mark.result()
            advance()
        return result.result()

    def _client(self) -> Any:
        """A cluster's scheduler is a method of its client."""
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
