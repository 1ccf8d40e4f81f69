"""What one task does with a block of scanlines: follow a recipe, and the recipes of its inputs.

`steps/graphs.py` makes the recipes and the tasks. This side knows neither Dask nor xarray.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chocho_dask.arrays import Array, Ints, Mask


@dataclass(frozen=True)
class Supplied:
    """Stands for a shared value, or for a block of an array, that Dask hands to the task."""

    key: str


@dataclass(frozen=True)
class Made:
    """A variable that another recipe makes. The task that needs it makes it on the spot."""

    recipe: "Recipe"
    name: str


@dataclass(frozen=True)
class Recipe:
    """`function(block, *arguments)`, where `block` reads the `inputs`."""

    function: Callable[..., Any] = field(compare=False)
    #: A plain array has one value for each scanline of the granule.
    inputs: Mapping[str, Made | Supplied | Array] = field(compare=False)
    arguments: tuple[Any, ...] = field(compare=False)
    #: A digest of all of the above. Recipes with the same token give the same values.
    token: str


@dataclass(frozen=True, eq=False)
class Selection:
    """What indexing has left of a file. It is the first argument of a recipe that reads one."""

    #: The positions in the file along each axis, in the Dataset's order. None is all of them.
    scanlines: Ints | None = None
    rows: Ints | None = None
    #: Channels, or corners.
    last_axis: Ints | None = None

    def to_read(self, block: range) -> tuple[range | Ints, slice | Ints]:
        """The file's scanlines of a block in rising order, and the block's places among those."""
        if self.scanlines is None:
            return block, slice(None)
        own = self.scanlines[block.start : block.stop]
        span, places = covering(own)
        return (span, places) if isinstance(places, slice) else np.unique(own, return_inverse=True)

    def across(self, values: Array) -> Array:
        """The selected part of values that have all of the file's rows and channels."""
        for axis, positions in enumerate((self.rows, self.last_axis), 1):
            if positions is not None and axis < values.ndim:
                values = values.take(positions, axis)
        return values


def covering(positions: Ints) -> tuple[range, slice | Ints]:
    """The shortest range that holds the positions, and their places in it."""
    span = range(int(positions.min()), int(positions.max()) + 1)
    return span, slice(None) if np.array_equal(positions, span) else positions - span.start


@dataclass(frozen=True)
class _Task:
    first_scanline: int
    supplied: Mapping[str, Any]
    #: What each recipe has made so far, so that no variable is read or computed twice.
    made: dict[tuple[Recipe, range], dict[str, Array]] = field(default_factory=dict)


@dataclass(frozen=True)
class Block:
    """Some scanlines of a recipe's inputs, and what is asked of the recipe there."""

    _recipe: Recipe
    _task: _Task
    scanlines: range
    #: The variables asked for. A recipe may return more.
    names: Sequence[str] = ()
    #: [scanline, row] if given, the other pixels' values will not be used.
    wanted: Mask | None = None
    #: If given, spectra are asked for in these channels, which may reach beyond the detector's.
    channels: range | None = None

    def read(
        self, *names: str, wanted: Mask | None = None, channels: range | None = None
    ) -> dict[str, Array]:
        """Read those of the named inputs that exist. The arrays are shared: do not change them."""
        values: dict[str, Array] = {}
        makers: dict[Recipe, dict[str, str]] = {}
        for name in names:
            origin = self._recipe.inputs.get(name)
            if isinstance(origin, Made):
                makers.setdefault(origin.recipe, {})[name] = origin.name
            elif isinstance(origin, Supplied):
                first = self.scanlines.start - self._task.first_scanline
                block = self._task.supplied[origin.key][first : first + len(self.scanlines)]
                values[name] = block if channels is None else _cut(block, channels)
            elif origin is not None:
                values[name] = origin[self.scanlines.start : self.scanlines.stop]
        # Recipes that only read a file run last. By then the others may have read their variables.
        for recipe in sorted(makers, key=lambda recipe: not recipe.inputs):
            made = self._make(recipe, list(makers[recipe].values()), wanted, channels)
            values |= {name: made[theirs] for name, theirs in makers[recipe].items()}
        return values

    def part(self, scanlines: slice) -> "Block":
        return replace(self, scanlines=self.scanlines[scanlines], wanted=None)

    def in_turn(self, size: int) -> Iterator["Block"]:
        """Parts of `size` scanlines. What was made for one is freed before the next."""
        for at in range(0, len(self.scanlines), size):
            yield replace(self.part(slice(at, at + size)), _task=replace(self._task, made={}))

    def _make(
        self, recipe: Recipe, names: list[str], wanted: Mask | None, channels: range | None
    ) -> dict[str, Array]:
        known = self._task.made.setdefault((recipe, self.scanlines), {})
        if wanted is not None or channels is not None:
            known = dict(known) if channels is None else {}
        if lacking := [name for name in names if name not in known]:
            known |= Block(recipe, self._task, self.scanlines, lacking, wanted, channels)._run()
        return known

    def _run(self) -> Any:
        supplied = self._task.supplied
        given = (supplied[x.key] if isinstance(x, Supplied) else x for x in self._recipe.arguments)
        return self._recipe.function(self, *given)


def run_block(
    recipe: Recipe, scanlines: range, names: Sequence[str], keys: Sequence[str], *values: Any
) -> Any:
    """A task's whole work. `values` are what Dask supplies under `keys`."""
    task = _Task(scanlines.start, dict(zip(keys, values, strict=True)))
    return Block(recipe, task, scanlines, names)._run()


def _cut(spectra: Array, channels: range) -> Array:
    """Some channels of spectra in memory. Those beyond the detector's are 0, as from a file."""
    numbers = np.array(channels)
    cut = spectra.take(numbers, axis=-1, mode="clip")
    cut[..., (numbers < 0) | (numbers >= spectra.shape[-1])] = 0
    return cut
