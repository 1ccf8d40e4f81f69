"""Which part of a file a Dask array holds after `isel`, `sel` or `chunk`.

Dask keeps no record of an index, only the tasks that apply it to each chunk. So those tasks are run
here on stand-ins for the chunks, which hold positions and no values. A stand-in can only be indexed
and joined. Any other operation fails, and the array then counts as edited.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chocho_dask.arrays import Ints

#: How Dask names the layers of its graphs that index an array, and those that only cut it anew.
_INDEXING, _RECHUNKING = "getitem-", "rechunk-"


@dataclass(frozen=True, eq=False)
class Positions:
    """Stands in for a part of an array: for each axis, its positions in the original."""

    axes: tuple[Ints, ...]

    @classmethod
    def of_whole(cls, shape: Sequence[int]) -> Positions:
        return cls(tuple(np.arange(size) for size in shape))

    def __getitem__(self, index: tuple[Any, ...]) -> Positions:
        axes = tuple(axis[part] for axis, part in zip(self.axes, index, strict=True))
        if any(np.ndim(axis) != 1 for axis in axes):
            raise IndexError("the index adds or removes an axis")
        return Positions(axes)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        """Dask applies a list of positions with `np.concatenate` and `np.take`."""
        axes, along = list(self.axes), options["axis"]
        if function is np.concatenate:
            axes[along] = np.concatenate([part.axes[along] for part in given[0]])
        elif function is np.take:
            axes[along] = axes[along][given[1]]
        else:
            return NotImplemented
        return Positions(tuple(axes))


def layers_of_indexing(graph: Any, name: str) -> list[str]:
    """The layers that lead to an array, by name, back to the first that does more than index."""
    names = [name]
    while names[0].startswith((_INDEXING, _RECHUNKING)):
        if len(below := graph.dependencies.get(names[0], ())) != 1:
            break
        names[:0] = below
    return names


def positions_after(graph: Any, names: Sequence[str], shape: Sequence[int]) -> Positions | None:
    """The positions in the first layer's array that the later layers select. None if unknown."""
    positions = Positions.of_whole(shape)
    try:
        for before, after in itertools.pairwise(names):
            if after.startswith(_INDEXING):
                positions = _indexed(graph, before, after, positions)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return positions


def _indexed(graph: Any, before: str, after: str, whole: Positions) -> Positions:
    old, new = (graph.layers[name].collection_annotations["chunks"] for name in (before, after))
    edges = [[0, *itertools.accumulate(sizes)] for sizes in old]

    def result(key: Any) -> Any:
        if isinstance(key, tuple) and key[0] == before:
            ends = (own[at : at + 2] for own, at in zip(edges, key[1:], strict=True))
            return whole[tuple(itertools.starmap(slice, ends))]
        task = graph.layers[after][key]
        return task({needed: result(needed) for needed in task.dependencies})

    # Dask indexes each axis by itself, so one line of chunks along each axis tells all.
    axes = []
    for axis, sizes in enumerate(new):
        places = ([at if x == axis else 0 for x in range(len(new))] for at in range(len(sizes)))
        axes.append(np.concatenate([result((after, *place)).axes[axis] for place in places]))
    if list(map(len, axes)) != list(map(sum, new)):
        raise ValueError("the positions do not make up the array")
    return Positions(tuple(axes))
