"""Weighted sums of pixels in places, which are the cells of a grid or the regions of a series."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints
from chocho_dask.compiled.jit import kernel

#: What is always summed in a place, with w for a pixel's weight: w, w * value,
#: (w * random error)^2, w * systematic error, and 1.
WEIGHT, VALUE, RANDOM, SYSTEMATIC, COUNT = range(5)
#: The parts of the error, which `error_parts` describes. Further terms follow from MORE on.
INDEPENDENT, OVERPASS, DAY, PERSISTENT, PERSISTENT_AMF, MORE = range(5, 11)


@dataclass(frozen=True)
class Overlaps:
    """Each pair of a pixel and a place that share some area, in the order of the pixels."""

    #: [place] the flat index of each place that has a pixel.
    index: Ints
    #: [pair] where the pair's place is in `index`, its pixel's flat index, and the shared area.
    place: Ints
    pixel: Ints
    weight: Floats

    def column_sums(self, values: Floats, random: Floats, systematic: Floats | None) -> Floats:
        """[place, MORE], filled up to COUNT. A missing error makes the place's error NaN."""
        errors = random, np.full(values.shape, np.nan) if systematic is None else systematic
        given = [read_only(x, np.float32).reshape(-1) for x in (values, *errors)]
        sums = np.zeros((self.index.size, MORE))
        _sum_columns(self.place, self.pixel, self.weight, given[0], given[1], given[2], sums)
        return sums

    def by_place(self, values: Floats) -> Floats:
        """The sum of `values` [pair] in each place."""
        return np.bincount(self.place, values, self.index.size).astype(np.float64)

    def add_weighted(self, values: Floats, sums: Floats, first: int) -> None:
        """Add w * `values` [pixel, term] to `sums` [place, term], from the term `first` on."""
        _sum_terms(self.place, self.pixel, self.weight, read_only(values, np.float32), sums, first)


class Group(NamedTuple):
    """The parts of a sum that share an error, since they are of one overpass or of one day."""

    term: int
    key: Hashable
    #: How many parts belong to it.
    size: int


def groups_of(keys: Sequence[tuple[Hashable, Hashable]]) -> list[tuple[Group, Group]]:
    """The groups of each part of a sum, given the keys of each part's overpass and day."""
    overpasses, days = (Counter(key[at] for key in keys) for at in (0, 1))
    return [(Group(OVERPASS, a, overpasses[a]), Group(DAY, b, days[b])) for a, b in keys]


@dataclass(frozen=True)
class PlaceSums:
    """The sums of only those places that have a pixel, so that an orbit's are small."""

    #: Of all places: (latitude, longitude) or (region,).
    shape: tuple[int, ...]
    #: Each place's flat index, once.
    index: Ints
    #: [place, term]
    sums: Floats
    #: For regions: a bit for each of their sample points, set if a pixel covers it.
    seen: Array | None = None
    #: The places and values of each part that has arrived, for the groups that still lack some.
    #: A shared error adds up within its group, and only the whole group's square enters `sums`.
    waiting: Mapping[Group, list[tuple[Ints, Floats]]] = field(default_factory=dict)

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "PlaceSums":
        return cls(shape, np.empty(0, np.int32), np.empty((0, MORE)))

    def as_member(self, groups: Sequence[Group]) -> "PlaceSums":
        """Declare the groups of a new part, whose shared errors are not yet squared."""
        waiting = {}
        for group in groups:
            values = self.sums[:, group.term]
            if group.size == 1:
                values **= 2
            else:
                waiting[group] = [(self.index, values.copy())]
                values[:] = 0
        return replace(self, waiting=waiting)

    def total(self, term: int) -> Floats:
        """One term's sum in every place. This and the methods below return arrays of `shape`."""
        return self.spread(self._term(term), 0)

    def weight(self) -> Floats:
        return self.total(WEIGHT)

    def count(self) -> Ints:
        return self.spread(self._term(COUNT).astype(np.int64), 0)

    def mean(self, term: int = VALUE) -> Floats:
        return self.spread(self._term(term) / self._term(WEIGHT), np.nan)

    def random_error(self, term: int = RANDOM) -> Floats:
        """With N equal weights and errors, this is the error over the root of N."""
        return self.spread(np.sqrt(self._term(term)) / self._term(WEIGHT), np.nan)

    def systematic_error(self) -> Floats:
        return self.mean(SYSTEMATIC)

    def layered_mean(self, terms: range) -> Floats:
        """[term, *shape] in float32."""
        dense = np.full((len(terms), math.prod(self.shape)), np.nan, np.float32)
        if self.index.size:
            dense[:, self.index] = (self.sums[:, terms.start : terms.stop] / self.sums[:, :1]).T
        return dense.reshape(-1, *self.shape)

    def _term(self, term: int) -> Floats:
        return self.sums[:, term] if self.index.size else np.empty(0)

    def spread(self, values: Array, empty: float) -> Array:
        """Values of the places in `index` as an array of all places."""
        dense = np.full(math.prod(self.shape), empty, values.dtype)
        dense[self.index] = values
        return dense.reshape(self.shape)

    def __sizeof__(self) -> int:
        """Dask weighs results by this when it places tasks."""
        waiting = sum(x.nbytes for parts in self.waiting.values() for _, x in parts)
        return self.index.nbytes + self.sums.nbytes + waiting


def add_sums(parts: Sequence[PlaceSums]) -> PlaceSums:
    """The parts may be added in any order and grouping."""
    waiting: dict[Group, list[tuple[Ints, Floats]]] = {}
    for part in parts:
        for group, members in part.waiting.items():
            waiting.setdefault(group, []).extend(members)
    whole = {x: waiting.pop(x) for x in list(waiting) if len(waiting[x]) == x.size}
    filled = [part for part in parts if part.index.size]
    if not filled or (len(filled) == 1 and not whole):
        return replace((filled or parts)[0], waiting=waiting)
    size = math.prod(parts[0].shape)
    # These span all places, but the system gives memory only to the pages that are written.
    slots, index, used = np.zeros(size, np.int32), np.empty(size, np.int32), 0
    for part in filled:
        used = _enter(read_only(part.index, np.int32), slots, index, used)
    sums = np.zeros((used, filled[0].sums.shape[1]))
    for part in filled:
        _add(read_only(part.index, np.int32), read_only(part.sums, np.float64), slots, sums)
    for group, members in whole.items():
        shared = np.zeros((used, 1))
        for places, values in members:
            _add(read_only(places, np.int32), read_only(values[:, None], np.float64), slots, shared)
        sums[:, group.term] += shared[:, 0] ** 2
    seen = [part.seen for part in filled if part.seen is not None]
    together = np.bitwise_or.reduce(seen) if seen else None
    return PlaceSums(parts[0].shape, index[:used].copy(), sums, together, waiting)


def read_only(array: Array, dtype: type) -> Array:
    """A contiguous, read-only array, so that numba compiles a kernel for one type only."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def _enter(places: Ints, slots: Ints, index: Ints, used: int) -> int:
    """Put new places into `index`, and their positions plus 1 into `slots`."""
    for place in places:
        if slots[place] == 0:
            index[used] = place
            used += 1
            slots[place] = used
    return used


@kernel
def _add(places: Ints, more: Floats, slots: Ints, sums: Floats) -> None:
    for at in range(places.size):
        slot = slots[places[at]] - 1
        for term in range(more.shape[1]):
            sums[slot, term] += more[at, term]


@kernel
def _sum_columns(
    places: Ints, pixels: Ints, weights: Floats, values: Floats, random: Floats,
    systematic: Floats, sums: Floats,
) -> None:  # fmt: skip
    for pair in range(places.size):
        place, pixel, weight = places[pair], pixels[pair], weights[pair]
        sums[place, WEIGHT] += weight
        sums[place, VALUE] += weight * values[pixel]
        sums[place, RANDOM] += (weight * random[pixel]) ** 2
        sums[place, SYSTEMATIC] += weight * systematic[pixel]
        sums[place, COUNT] += 1


@kernel
def _sum_terms(
    places: Ints, pixels: Ints, weights: Floats, values: Floats, sums: Floats, first: int
) -> None:
    for pair in range(places.size):
        for term in range(values.shape[1]):
            sums[places[pair], first + term] += weights[pair] * values[pixels[pair], term]
