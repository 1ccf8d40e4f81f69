"""Dask graphs with one task for each block of scanlines, whatever the number of variables.

`xarray.map_blocks` would make a task for each variable of each block, read all channels of a
spectrum, and send radiances from the worker that read them to the one that fits them. So the
arrays made here remember their recipe, and a step that is given one follows that recipe inside its
own task. It does so also for a file's variable that has been indexed or rechunked, and reads only
that part. Any other array (edited, persisted, in memory) reaches the task as an ordinary
dependency. The values are the same either way.
"""

from __future__ import annotations

import bisect
import itertools
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from dask.base import compute as compute_all
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Task, TaskRef

from chocho_dask.arrays import Array
from chocho_dask.steps.blocks import Made, Recipe, Selection, Supplied, run_block
from chocho_dask.steps.indexing import Positions, layers_of_indexing, positions_after
from chocho_dask.tasks import Delayed, graph_with, is_dask_array, new_key, share, token_of

if TYPE_CHECKING:  # Workers import this module too, and need no Dask array.
    import dask.array as da

Data: TypeAlias = "Array | da.Array"
#: A variable's sizes after the scanline's, and its type.
Form = tuple[tuple[int, ...], Any]

#: Tasks on an indexed or rechunked granule take this many scanlines, whatever its chunks are.
#: Shorter ones would pay more for opening the file, and longer ones for their memory.
_TASK_SCANLINES = 128


@dataclass(frozen=True, eq=False)
class Plan:
    """A recipe, with all that Dask must supply to it and to the recipes of its inputs."""

    recipe: Recipe
    arrays: dict[str, Data]
    shared: dict[str, Delayed]
    #: A cache of facts about its results, such as which scanlines lie in a box.
    known: dict[Any, Any] = field(default_factory=dict)
    #: If it reads an indexed or rechunked granule, the `chunk_scanlines` of its opening; else 0.
    as_opened: int = 0


def plan(function: Callable[..., Any], inputs: Mapping[str, Data], *arguments: Any) -> Plan:
    """`function(block, *arguments)` on inputs along scanlines. An argument may be delayed."""
    arrays: dict[str, Data] = {}
    shared = {x.key: x for x in arguments if isinstance(x, Delayed)}
    origins: dict[str, Made | Supplied | Array] = {}
    recipes: dict[Recipe, Recipe] = {}  # One object for equal recipes, which is pickled once.
    as_opened = 0
    for name, data in inputs.items():
        if (made := made_by(data)) is not None:
            origins[name] = Made(recipes.setdefault(made[0].recipe, made[0].recipe), made[1])
            arrays |= made[0].arrays
            shared |= made[0].shared
            as_opened = max(as_opened, made[0].as_opened)
        elif isinstance(data, np.ndarray) and data.ndim == 1:
            origins[name] = data.copy()
        else:
            # The copy keeps a later edit in place from changing this result.
            key = data.name if is_dask_array(data) else new_key(name)
            origins[name], arrays[key] = Supplied(key), data.copy()
    given = tuple(Supplied(x.key) if isinstance(x, Delayed) else x for x in arguments)
    brief = {k: (x.recipe.token, x.name) if isinstance(x, Made) else x for k, x in origins.items()}
    recipe = Recipe(function, origins, given, token_of(function, brief, given))
    return Plan(recipe, arrays, shared, as_opened=as_opened)


def made_by(data: Any) -> tuple[Plan, str] | None:
    """The plan that makes an array, and the array's name there. None if it has no recipe."""
    if not is_dask_array(data):
        return None
    names = layers_of_indexing(data.dask, data.name)
    if not isinstance(layer := data.dask.layers.get(names[0]), _RecipeLayer):
        return None
    if len(names) == 1:
        return layer.plan, layer.variable
    if layer.file_shape is None:
        return None
    if data.name not in layer.parts:
        positions = positions_after(data.dask, names, layer.file_shape)
        if positions is None:
            return None
        part = _part_of(layer.plan, positions, layer.file_shape)
        layer.parts[data.name] = replace(part, as_opened=layer.longest_block)
    return layer.parts[data.name], layer.variable


def run_on_blocks(
    stage: str,
    plan: Plan,
    blocks: Sequence[range],
    names: Sequence[str] = (),
    token: str | None = None,
) -> list[Delayed]:
    """The recipe's result for each of some blocks, which do not overlap."""
    name, recipe = new_key(stage, token), share(plan.recipe, "block_recipe", token)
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
    """The variables that a recipe computes together. Each block is computed once for all.

    The same recipe on the same blocks gives the same keys, so Dask computes it only once.
    """
    spans, scanlines = list(blocks), blocks[-1].stop
    if plan.as_opened:
        size = min(max(plan.as_opened, *map(len, blocks)), _TASK_SCANLINES)
        spans = [range(at, min(at + size, scanlines)) for at in range(0, scanlines, size)]
    starts = [span.start for span in spans]
    token = token_of(plan.recipe.token, list(blocks), spans, list(forms))
    results = run_on_blocks(stage, plan, spans, list(forms), token)

    def pick(key: Any, index: int, variable: str) -> Task:
        block = blocks[index]
        first, last = (bisect.bisect(starts, at) - 1 for at in (block[0], block[-1]))
        part = slice(block.start - starts[first], block.stop - starts[first])
        own = (TaskRef(result.key) for result in results[first : last + 1])
        return Task(key, _pick, variable, part, *own)

    return {
        name: _array(token, _RecipeLayer(plan, name), blocks, form, pick, results[0])
        for name, form in forms.items()
    }


def lazy_reads(
    plan: Plan, blocks: Sequence[range], forms: Mapping[str, Form]
) -> dict[str, da.Array]:
    """A file's variables, each read by itself. The recipe's first argument is a `Selection`."""
    from dask.array.core import getter

    token, arrays = token_of(plan.recipe.token, list(blocks)), {}
    shapes = {name: (blocks[-1].stop, *form[0]) for name, form in forms.items()}
    sources = {
        name: share(_FileVariable(plan.recipe, name, shape), f"{name}_file", token)
        for name, shape in shapes.items()
    }

    def read(key: Any, index: int, variable: str) -> Task:
        # Dask merges a later index into the task of a `getter`, so that only this part is read.
        rest = (slice(0, size) for size in forms[variable][0])
        part = (slice(blocks[index].start, blocks[index].stop), *rest)
        return Task(key, getter, TaskRef(sources[variable].key), part)

    for name, form in forms.items():
        layer = _RecipeLayer(plan, name, shapes[name])
        arrays[name] = _array(token, layer, blocks, form, read, sources[name])
    return arrays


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
    if lies_on_cluster(*arrays):
        return None
    return tuple(compute_all(*arrays, scheduler="synchronous", traverse=False))


def lies_on_cluster(*arrays: Data) -> bool:
    """Whether any of the arrays, or anything that it is made from, was persisted on a cluster."""
    distributed = sys.modules.get("distributed")
    plans = [(x, made_by(x)) for x in arrays if is_dask_array(x)]
    lazy = [x for x, made in plans if made is None or made[0].arrays]
    return distributed is not None and bool(distributed.futures_of(lazy))


class _RecipeLayer(MaterializedLayer):
    """The tasks of one variable in a Dask graph, together with their recipe."""

    def __init__(self, plan: Plan, variable: str, file_shape: tuple[int, ...] | None = None):
        super().__init__({})
        #: The shape is None unless the recipe reads the variable from a file.
        self.plan, self.variable, self.file_shape = plan, variable, file_shape
        #: The plans of the parts that indexing has made of it, by the name of their Dask array.
        self.parts: dict[str, Plan] = {}
        self.longest_block = 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the tasks without the plan, which a scheduler does not need."""
        return MaterializedLayer, (dict(self), self.annotations, self.collection_annotations)


@dataclass(frozen=True, eq=False)
class _TasksOnDemand(Mapping[Any, Task]):
    """Makes each task when it is asked for. Most never are, since the steps follow the recipe."""

    variable: str
    indices: dict[Any, int]
    make: Callable[[Any, int, str], Task]

    def __getitem__(self, key: Any) -> Task:
        return self.make(key, self.indices[key], self.variable)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)


@dataclass(frozen=True, eq=False)
class _FileVariable:
    """A variable that is read from its file when it is indexed."""

    recipe: Recipe
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        dropped = tuple(axis for axis, x in enumerate(index) if isinstance(x, int | np.integer))
        kept = tuple([x] if axis in dropped else x for axis, x in enumerate(index))
        positions = Positions.of_whole(self.shape)[kept]
        recipe = _part_of(Plan(self.recipe, {}, {}), positions, self.shape).recipe
        values = run_block(recipe, range(len(positions.axes[0])), (self.name,), ())[self.name]
        return np.asarray(values.squeeze(dropped))


def _pick(variable: str, scanlines: slice, *results: Mapping[str, Array]) -> Array:
    parts = [result[variable] for result in results]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts))[scanlines]


def _part_of(whole: Plan, positions: Positions, shape: tuple[int, ...]) -> Plan:
    """The plan that reads only these positions of a file."""
    axes = zip(positions.axes, shape, strict=True)
    chosen = [None if np.array_equal(own, np.arange(size)) else own for own, size in axes]
    if all(own is None for own in chosen):
        return whole
    selection, recipe = Selection(*chosen), whole.recipe
    arguments, token = (selection, *recipe.arguments[1:]), token_of(recipe.token, selection)
    return Plan(replace(recipe, arguments=arguments, token=token), {}, {})


def _array(
    token: str,
    layer: _RecipeLayer,
    blocks: Sequence[range],
    form: Form,
    make: Callable[[Any, int, str], Task],
    needs: Delayed,
) -> da.Array:
    name = new_key(layer.variable, token)
    indices = {(name, index, *(0,) * len(form[0])): index for index in range(len(blocks))}
    layer.longest_block = max(map(len, blocks))
    layer.mapping = _TasksOnDemand(layer.variable, indices, make)
    return _along_blocks(graph_with(name, layer, [needs]), name, blocks, form)


def _along_blocks(graph: Any, name: str, blocks: Sequence[range], form: Form) -> da.Array:
    chunks = [tuple(map(len, blocks)), *((size,) for size in form[0])]
    return _dask_array(graph, name, chunks, form[1])


def _dask_array(graph: Any, name: Any, chunks: list[tuple[int, ...]], dtype: Any) -> da.Array:
    import dask.array as da

    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _rechunked(array: Data, blocks: Sequence[range]) -> Data:
    """The array with one chunk for each block. Outside the blocks, its chunks stay as they are."""
    if not is_dask_array(array):
        return array
    edges = {edge for edge in _edges(array) if not any(edge in block for block in blocks)}
    edges.update(edge for block in blocks for edge in (block.start, block.stop))
    sizes = tuple(high - low for low, high in itertools.pairwise(sorted(edges)))
    rechunked: da.Array = array.rechunk((sizes, *array.shape[1:]))
    return rechunked


def _edges(array: da.Array) -> list[int]:
    return [0, *itertools.accumulate(array.chunks[0])]
