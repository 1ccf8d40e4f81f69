"""Weighted sums of pixels in places, which are the cells of a grid or the regions of a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.analysis.grids.grid_file import KERNEL_PROFILES, KERNEL_SCALARS, SAMPLING
from chocho_dask.analysis.grids.pieces import Pixels
from chocho_dask.arrays import EPOCH, Array, Floats, Ints
from chocho_dask.columns.refined.means import variance_of_sum
from chocho_dask.compiled.jit import kernel

if TYPE_CHECKING:
    from chocho_dask.analysis.grids.binning import Cells

#: What is always summed in a place, with w for a pixel's weight: w, w * value,
#: (w * random error)^2, w * systematic error, and 1. Further terms follow from MORE on.
WEIGHT, VALUE, RANDOM, SYSTEMATIC, COUNT, MORE = range(6)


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
        """[place, 5] from WEIGHT to COUNT. A missing error makes the place's error NaN."""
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

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "PlaceSums":
        return cls(shape, np.empty(0, np.int32), np.empty((0, MORE)))

    def total(self, term: int) -> Floats:
        """One term's sum in every place. This and the methods below return arrays of `shape`."""
        return self._spread(self._term(term), 0)

    def weight(self) -> Floats:
        return self.total(WEIGHT)

    def count(self) -> Ints:
        return self._spread(self._term(COUNT).astype(np.int64), 0)

    def mean(self, term: int = VALUE) -> Floats:
        return self._spread(self._term(term) / self._term(WEIGHT), np.nan)

    def random_error(self, term: int = RANDOM) -> Floats:
        """With N equal weights and errors, this is the error over the root of N."""
        return self._spread(np.sqrt(self._term(term)) / self._term(WEIGHT), np.nan)

    def systematic_error(self) -> Floats:
        return self.mean(SYSTEMATIC)

    def _term(self, term: int) -> Floats:
        return self.sums[:, term] if self.index.size else np.empty(0)

    def _spread(self, values: Array, empty: float) -> Array:
        dense = np.full(math.prod(self.shape), empty, values.dtype)
        dense[self.index] = values
        return dense.reshape(self.shape)

    def __sizeof__(self) -> int:
        """Dask weighs results by this when it places tasks."""
        return self.index.nbytes + self.sums.nbytes


def add_sums(parts: Sequence[PlaceSums]) -> PlaceSums:
    filled = [part for part in parts if part.index.size]
    if len(filled) < 2:
        return (filled or parts)[0]
    size = math.prod(parts[0].shape)
    # These span all places, but the system gives memory only to the pages that are written.
    slots, index, used = np.zeros(size, np.int32), np.empty(size, np.int32), 0
    for part in filled:
        used = _enter(read_only(part.index, np.int32), slots, index, used)
    sums = np.zeros((used, filled[0].sums.shape[1]))
    for part in filled:
        _add(read_only(part.index, np.int32), read_only(part.sums, np.float64), slots, sums)
    seen = [part.seen for part in filled if part.seen is not None]
    together = np.bitwise_or.reduce(seen) if seen else None
    return PlaceSums(parts[0].shape, index[:used].copy(), sums, together)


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


#: The variables of L2 that a grid with kernels needs.
KERNEL_INPUTS = (*KERNEL_SCALARS, *KERNEL_PROFILES, "latitude", "longitude")
_PRESSURE = "glyoxal_profile_apriori_pressure"


def column_terms(overlaps: Overlaps, pixels: Pixels) -> Floats:
    """[place, 5]. Refined pixels of one overpass share noise, which enters RANDOM here."""
    gas, variables = pixels.gas, pixels.variables
    random, systematic = variables[gas.precision], variables.get(gas.trueness)
    sums = overlaps.column_sums(pixels.column, random, systematic)
    standard = variables.get(gas.with_column("standard").precision)
    if gas.variant == "refined" and standard is not None:
        squares = overlaps.weight**2
        variances = squares * standard.ravel()[overlaps.pixel].astype(float) ** 2
        sums[:, RANDOM] = variance_of_sum(
            weights=sums[:, WEIGHT],
            squared_weights=overlaps.by_place(squares),
            refined=sums[:, RANDOM],
            standard=overlaps.by_place(variances),
        )
    return sums


def kernel_places(layers: int) -> dict[str, range]:
    """Where each further variable of a grid with kernels is among the terms."""
    places, first = {}, MORE
    for name in (*KERNEL_SCALARS, *SAMPLING, *KERNEL_PROFILES):
        places[name] = range(first, first + (layers if name in KERNEL_PROFILES else 1))
        first = places[name].stop
    return places


def kernel_terms(cells: "Cells", overlaps: Overlaps, pixels: Pixels) -> Floats:
    """[cell, term]: the column's terms, and then those of `kernel_places`."""
    variables = pixels.variables
    layers = variables[_PRESSURE].shape[-1]
    places = kernel_places(layers)
    sums = np.zeros((overlaps.index.size, max(x.stop for x in places.values())))
    sums[:, :MORE] = column_terms(overlaps, pixels)
    downward = (variables[_PRESSURE][..., 0] < variables[_PRESSURE][..., -1]).any()
    for name in (*KERNEL_SCALARS, *KERNEL_PROFILES):
        values = variables[name].reshape(pixels.column.size, -1)
        overlaps.add_weighted(values[:, ::-1] if downward else values, sums, places[name].start)
    for name, values in _sampling(cells, overlaps, pixels).items():
        sums[:, places[name].start] = overlaps.by_place(overlaps.weight * values)
    return sums


def _sampling(cells: "Cells", overlaps: Overlaps, pixels: Pixels) -> dict[str, Floats]:
    """For each pair of a pixel and a cell, the pixel's time and its offset from the centre."""
    north, east = (pixels.variables[x].ravel()[overlaps.pixel] for x in ("latitude", "longitude"))
    row, column = np.divmod(overlaps.index[overlaps.place], cells.columns)
    days = (pixels.times - EPOCH) / np.timedelta64(1, "D")
    day = days[overlaps.pixel // pixels.column.shape[1]]
    eastward = east - (cells.west + (column + 0.5) * cells.resolution)
    solar = 2 * np.pi * (day % 1 + east / 360)
    return {
        "observation_day": day,
        "solar_time_cosine": np.cos(solar),
        "solar_time_sine": np.sin(solar),
        "latitude_offset": north - (cells.south + (row + 0.5) * cells.resolution),
        "longitude_offset": (eastward + 180) % 360 - 180,
    }
