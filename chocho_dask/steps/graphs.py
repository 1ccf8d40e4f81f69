"""Dask graphs with one task for each block of scanlines, whatever the number of variables.

`xarray.map_blocks` would make a task for each variable of each block, read all channels of a
spectrum, and send radiances from the worker that read them to the one that fits them. So the
arrays made here remember their recipe. A step that is given such an array, unchanged, follows
that recipe inside its own task. Any other array (sliced, edited, persisted, in memory) reaches the
task as an ordinary dependency. The values are the same either way.
"""

from __future__ import annotations

import functools
import itertools
import operator
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from dask.base import compute as compute_all
from dask.delayed import Delayed as Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from chocho_dask.arrays import Array
from chocho_dask.steps.blocks import Made, Recipe, Supplied, run_block
from chocho_dask.tasks import TABLE

if TYPE_CHECKING:  # Workers import this module too, and need no Dask array.
    import dask.array as da

Data: TypeAlias = "Array | da.Array"
#: A variable's sizes after the scanline's, and its type.
Form = tuple[tuple[int, ...], Any]

#: How many partial sums one task adds up.
_FAN_IN = 4
_computer: ContextVar[Callable[[Any], Any]] = ContextVar("computer")


@dataclass(frozen=True, eq=False)
class Plan:
    """A recipe, with all that Dask must supply to it and to the recipes of its inputs."""

    recipe: Recipe
    arrays: dict[str, Data]
    tables: dict[str, Delayed]
    #: What has been found out about its results without a task.
    known: dict[Any, Any] = field(default_factory=dict)


def plan(function: Callable[..., Any], inputs: Mapping[str, Data], *arguments: Any) -> Plan:
    """`function(block, *arguments)` on inputs along scanlines. An argument may be delayed."""
    arrays: dict[str, Data] = {}
    tables = {x.key: x for x in arguments if isinstance(x, Delayed)}
    origins: dict[str, Made | Supplied | Array] = {}
    for name, data in inputs.items():
        if (made := made_by(data)) is not None:
            origins[name] = Made(made[0].recipe, made[1])
            arrays |= made[0].arrays
            tables |= made[0].tables
        elif isinstance(data, np.ndarray) and data.ndim == 1:
            origins[name] = data.copy()
        else:
            # The copy keeps a later edit in place from changing this result.
            key = data.name if _is_lazy(data) else _new_name(name)
            origins[name], arrays[key] = Supplied(key), data.copy()
    given = tuple(Supplied(x.key) if isinstance(x, Delayed) else x for x in arguments)
    return Plan(Recipe(function, origins, given), arrays, tables)


def made_by(data: Any) -> tuple[Plan, str] | None:
    """The plan that makes an array, and the array's name there; if it is one of ours, unchanged."""
    if not _is_lazy(data):
        return None
    layer = getattr(data.dask.layers.get(data.name), "mapping", None)
    return (layer.plan, layer.variable) if isinstance(layer, _Blocks) else None


def run_on_blocks(
    stage: str, plan: Plan, blocks: Sequence[range], names: Sequence[str] = ()
) -> list[Delayed]:
    """The recipe's result for each of some blocks, which do not overlap."""
    name, recipe = _new_name(stage), _constant("block_recipe", plan.recipe)
    arrays = [_rechunked(array, blocks) for array in plan.arrays.values()]
    keys, tables = (*plan.arrays, *plan.tables), [TaskRef(key) for key in plan.tables]

    def piece(array: Data, block: range) -> Any:
        if _is_lazy(array):
            index = _edges(array).index(block.start)
            return TaskRef((array.name, index, *(0,) * (array.ndim - 1)))
        return array[block.start : block.stop]

    layer = {}
    for index, block in enumerate(blocks):
        given = (TaskRef(recipe.key), block, tuple(names), keys, *(piece(x, block) for x in arrays))
        layer[name, index] = Task((name, index), run_block, *given, *tables)
    needs = [recipe, *plan.tables.values(), *(x for x in arrays if _is_lazy(x))]
    graph = _graph(name, layer, needs)
    return [Delayed(key, graph, layer=name) for key in layer]


def lazy_results(
    stage: str, plan: Plan, blocks: Sequence[range], forms: Mapping[str, Form]
) -> dict[str, da.Array]:
    """The variables that a recipe computes together. Each block is computed once for all."""
    results = run_on_blocks(stage, plan, blocks, list(forms))

    def pick(key: Any, index: int, variable: str) -> Task:
        return Task(key, operator.getitem, TaskRef(results[index].key), variable)

    return {x: _array(plan, x, blocks, form, pick, results[0]) for x, form in forms.items()}


def lazy_reads(
    plan: Plan, blocks: Sequence[range], forms: Mapping[str, Form]
) -> dict[str, da.Array]:
    """The variables that a recipe without inputs reads, each by itself."""
    recipe = _constant("block_recipe", plan.recipe)

    def read(key: Any, index: int, variable: str) -> Task:
        block = Task(None, run_block, TaskRef(recipe.key), blocks[index], (variable,), ())
        return Task(key, operator.getitem, block, variable)

    return {x: _array(plan, x, blocks, form, read, recipe) for x, form in forms.items()}


def task(stage: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """As `dask.delayed`, which would search and hash our tables. Arrays arrive in one piece."""
    name, needs = _new_name(stage), []

    def refer(value: Any) -> Any:
        if isinstance(value, list):
            return List(*map(refer, value))
        if _is_lazy(value):
            needs.append(whole := value.rechunk(-1))
            return TaskRef((whole.name, *(0,) * whole.ndim))
        if isinstance(value, Delayed):
            needs.append(value)
            return TaskRef(value.key)
        return DataNode(None, value.copy() if isinstance(value, np.ndarray) else value)

    layer = {name: Task(name, function, *map(refer, arguments))}
    return Delayed(name, _graph(name, layer, needs))


def table(value: Any) -> Delayed:
    """A large value that reaches each worker once, however many tasks use it."""
    return _constant(TABLE, value)


def total(stage: str, parts: Sequence[Delayed]) -> Delayed:
    """The sum of the parts that are not None, in a tree of a fixed order."""
    while len(parts) > 1:
        groups = (list(parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN))
        parts = [task(f"{stage}_sum", _add, group) for group in groups]
    return parts[0]


def item_of(result: Delayed, name: str, shape: tuple[int, ...], dtype: Any) -> da.Array:
    """One array of a delayed dict."""
    key = (_new_name(f"take_{name}"), *(0,) * len(shape))
    layer = {key: Task(key, operator.getitem, TaskRef(result.key), name)}
    return _dask_array(_graph(key[0], layer, [result]), key[0], [(x,) for x in shape], dtype)


def cut_up(
    stage: str,
    cut: Callable[[Any, range], Array],
    whole: Delayed,
    blocks: Sequence[range],
    form: Form,
) -> da.Array:
    """An array whose chunks are `cut(whole, block)`, for blocks that make up all scanlines."""
    name = _new_name(stage)
    keys = [(name, index, *(0,) * len(form[0])) for index in range(len(blocks))]
    layer = {k: Task(k, cut, TaskRef(whole.key), x) for k, x in zip(keys, blocks, strict=True)}
    return _along_blocks(_graph(name, layer, [whole]), name, blocks, form)


def as_array(results: Sequence[Delayed], blocks: Sequence[range], dtype: Any) -> da.Array:
    """What `run_on_blocks` gave for all blocks, if that is one value for each scanline."""
    return _along_blocks(results[0].dask, results[0].key[0], blocks, ((), dtype))


def read_now(*arrays: Data) -> tuple[Array, ...] | None:
    """Small arrays, read here and now. None if they lie on a cluster."""
    distributed = sys.modules.get("distributed")
    lazy = [x for x in arrays if _is_lazy(x) and made_by(x) is None]
    if distributed is not None and distributed.futures_of(lazy):
        return None
    return tuple(compute_all(*arrays, scheduler="synchronous", traverse=False))


def compute(collection: Any) -> Any:
    """On the active scheduler, or by what `computed_by` has put in its place."""
    computer = _computer.get(None)
    return collection.compute() if computer is None else computer(collection)


@contextmanager
def computed_by(computer: Callable[[Any], Any]) -> Iterator[None]:
    """For this thread only, unlike Dask's own setting. A run has a thread for each day."""
    token = _computer.set(computer)
    try:
        yield
    finally:
        _computer.reset(token)


@dataclass(frozen=True, eq=False)
class _Blocks(Mapping[Any, Task]):
    """The tasks of one variable. Most are never asked for, so they are made on demand."""

    plan: Plan
    variable: str
    indices: dict[Any, int]
    make: Callable[[Any, int, str], Task]

    def __getitem__(self, key: Any) -> Task:
        return self.make(key, self.indices[key], self.variable)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _array(
    plan: Plan,
    variable: str,
    blocks: Sequence[range],
    form: Form,
    make: Callable[[Any, int, str], Task],
    needs: Delayed,
) -> da.Array:
    name = _new_name(variable)
    indices = {(name, index, *(0,) * len(form[0])): index for index in range(len(blocks))}
    graph = _graph(name, _Blocks(plan, variable, indices, make), [needs])
    return _along_blocks(graph, name, blocks, form)


def _along_blocks(graph: Any, name: str, blocks: Sequence[range], form: Form) -> da.Array:
    chunks = [tuple(map(len, blocks)), *((size,) for size in form[0])]
    return _dask_array(graph, name, chunks, form[1])


def _dask_array(graph: Any, name: Any, chunks: list[tuple[int, ...]], dtype: Any) -> da.Array:
    import dask.array as da

    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _is_lazy(value: Any) -> TypeGuard[da.Array]:
    import dask.array as da

    return isinstance(value, da.Array)


def _rechunked(array: Data, blocks: Sequence[range]) -> Data:
    """With one chunk for each block. Elsewhere its chunks stay, so that nothing else is touched."""
    if not _is_lazy(array):
        return array
    edges = {edge for edge in _edges(array) if not any(edge in block for block in blocks)}
    edges.update(edge for block in blocks for edge in (block.start, block.stop))
    sizes = tuple(high - low for low, high in itertools.pairwise(sorted(edges)))
    rechunked: da.Array = array.rechunk((sizes, *array.shape[1:]))
    return rechunked


def _edges(array: da.Array) -> list[int]:
    return [0, *itertools.accumulate(array.chunks[0])]


def _constant(kind: str, value: Any) -> Delayed:
    name = _new_name(kind)
    return Delayed(name, _graph(name, {name: DataNode(name, value)}, []))


def _graph(name: Any, layer: Mapping[Any, Any], needs: Sequence[Any]) -> HighLevelGraph:
    return HighLevelGraph.from_collections(name, layer, needs)


def _add(parts: list[Any]) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None


def _new_name(stage: str) -> str:
    return f"{stage}-{uuid.uuid4().hex}"
