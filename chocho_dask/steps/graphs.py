"""Dask graphs with one task for each block of scanlines, whatever the number of variables.

`xarray.map_blocks` would make a task for each variable of each block, read all channels of a
spectrum, and send radiances from the worker that read them to the one that fits them. So the
arrays made here remember their recipe. A step that is given such an array, unchanged, follows
that recipe inside its own task. Any other array (sliced, edited, persisted, in memory) reaches the
task as an ordinary dependency. The values are the same either way.
"""

from __future__ import annotations

import itertools
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from dask.base import compute as compute_all
from dask.task_spec import Task, TaskRef

from chocho_dask.arrays import Array
from chocho_dask.steps.blocks import Made, Recipe, Supplied, run_block
from chocho_dask.tasks import Delayed, graph_with, is_dask_array, new_key, share

if TYPE_CHECKING:  # Workers import this module too, and need no Dask array.
    import dask.array as da

Data: TypeAlias = "Array | da.Array"
#: A variable's sizes after the scanline's, and its type.
Form = tuple[tuple[int, ...], Any]


@dataclass(frozen=True, eq=False)
class Plan:
    """A recipe, with all that Dask must supply to it and to the recipes of its inputs."""

    recipe: Recipe
    arrays: dict[str, Data]
    shared: dict[str, Delayed]
    #: What has been found out about its results without a task.
    known: dict[Any, Any] = field(default_factory=dict)


def plan(function: Callable[..., Any], inputs: Mapping[str, Data], *arguments: Any) -> Plan:
    """`function(block, *arguments)` on inputs along scanlines. An argument may be delayed."""
    arrays: dict[str, Data] = {}
    shared = {x.key: x for x in arguments if isinstance(x, Delayed)}
    origins: dict[str, Made | Supplied | Array] = {}
    for name, data in inputs.items():
        if (made := made_by(data)) is not None:
            origins[name] = Made(made[0].recipe, made[1])
            arrays |= made[0].arrays
            shared |= made[0].shared
        elif isinstance(data, np.ndarray) and data.ndim == 1:
            origins[name] = data.copy()
        else:
            # The copy keeps a later edit in place from changing this result.
            key = data.name if is_dask_array(data) else new_key(name)
            origins[name], arrays[key] = Supplied(key), data.copy()
    given = tuple(Supplied(x.key) if isinstance(x, Delayed) else x for x in arguments)
    return Plan(Recipe(function, origins, given), arrays, shared)


def made_by(data: Any) -> tuple[Plan, str] | None:
    """The plan that makes an array, and the array's name there; if it is one of ours, unchanged."""
    if not is_dask_array(data):
        return None
    layer = getattr(data.dask.layers.get(data.name), "mapping", None)
    return (layer.plan, layer.variable) if isinstance(layer, _Blocks) else None


def run_on_blocks(
    stage: str, plan: Plan, blocks: Sequence[range], names: Sequence[str] = ()
) -> list[Delayed]:
    """The recipe's result for each of some blocks, which do not overlap."""
    name, recipe = new_key(stage), share(plan.recipe, "block_recipe")
    arrays = [_rechunked(array, blocks) for array in plan.arrays.values()]
    keys, shared = (*plan.arrays, *plan.shared), [TaskRef(key) for key in plan.shared]

    def piece(array: Data, block: range) -> Any:
        if is_dask_array(array):
            index = _edges(array).index(block.start)
            return TaskRef((array.name, index, *(0,) * (array.ndim - 1)))
        return array[block.start : block.stop]

    layer = {}
    for index, block in enumerate(blocks):
        given = (TaskRef(recipe.key), block, tuple(names), keys, *(piece(x, block) for x in arrays))
        layer[name, index] = Task((name, index), run_block, *given, *shared)
    needs = [recipe, *plan.shared.values(), *(x for x in arrays if is_dask_array(x))]
    graph = graph_with(name, layer, needs)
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
    recipe = share(plan.recipe, "block_recipe")

    def read(key: Any, index: int, variable: str) -> Task:
        block = Task(None, run_block, TaskRef(recipe.key), blocks[index], (variable,), ())
        return Task(key, operator.getitem, block, variable)

    return {x: _array(plan, x, blocks, form, read, recipe) for x, form in forms.items()}


def item_of(result: Delayed, name: str, shape: tuple[int, ...], dtype: Any) -> da.Array:
    """One array of a delayed dict."""
    key = (new_key(f"take_{name}"), *(0,) * len(shape))
    layer = {key: Task(key, operator.getitem, TaskRef(result.key), name)}
    return _dask_array(graph_with(key[0], layer, [result]), key[0], [(x,) for x in shape], dtype)


def cut_up(
    stage: str,
    cut: Callable[[Any, range], Array],
    whole: Delayed,
    blocks: Sequence[range],
    form: Form,
) -> da.Array:
    """An array whose chunks are `cut(whole, block)`, for blocks that make up all scanlines."""
    name = new_key(stage)
    keys = [(name, index, *(0,) * len(form[0])) for index in range(len(blocks))]
    layer = {k: Task(k, cut, TaskRef(whole.key), x) for k, x in zip(keys, blocks, strict=True)}
    return _along_blocks(graph_with(name, layer, [whole]), name, blocks, form)


def as_array(results: Sequence[Delayed], blocks: Sequence[range], dtype: Any) -> da.Array:
    """What `run_on_blocks` gave for all blocks, if that is one value for each scanline."""
    return _along_blocks(results[0].dask, results[0].key[0], blocks, ((), dtype))


def read_now(*arrays: Data) -> tuple[Array, ...] | None:
    """Small arrays, read here and now. None if they lie on a cluster."""
    distributed = sys.modules.get("distributed")
    lazy = [x for x in arrays if is_dask_array(x) and made_by(x) is None]
    if distributed is not None and distributed.futures_of(lazy):
        return None
    return tuple(compute_all(*arrays, scheduler="synchronous", traverse=False))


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
    name = new_key(variable)
    indices = {(name, index, *(0,) * len(form[0])): index for index in range(len(blocks))}
    graph = graph_with(name, _Blocks(plan, variable, indices, make), [needs])
    return _along_blocks(graph, name, blocks, form)


def _along_blocks(graph: Any, name: str, blocks: Sequence[range], form: Form) -> da.Array:
    chunks = [tuple(map(len, blocks)), *((size,) for size in form[0])]
    return _dask_array(graph, name, chunks, form[1])


def _dask_array(graph: Any, name: Any, chunks: list[tuple[int, ...]], dtype: Any) -> da.Array:
    import dask.array as da

    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _rechunked(array: Data, blocks: Sequence[range]) -> Data:
    """With one chunk for each block. Elsewhere its chunks stay, so that nothing else is touched."""
    if not is_dask_array(array):
        return array
    edges = {edge for edge in _edges(array) if not any(edge in block for block in blocks)}
    edges.update(edge for block in blocks for edge in (block.start, block.stop))
    sizes = tuple(high - low for low, high in itertools.pairwise(sorted(edges)))
    rechunked: da.Array = array.rechunk((sizes, *array.shape[1:]))
    return rechunked


def _edges(array: da.Array) -> list[int]:
    return [0, *itertools.accumulate(array.chunks[0])]
