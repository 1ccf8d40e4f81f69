"""The error from taking the part of a cell that an overpass saw for the whole cell.

Clouds hide whole patches, and glyoxal varies smoothly, so it matters where the gaps lie. Each cell
is cut into 4 by 4 subcells, whose means have little noise. Half the squared difference of two
columns is taken to grow in proportion to their distance, which is a linear variogram. Its slope
comes from the seen subcells, less their noise. The error is then the variogram's expected
difference between the seen and the unseen part.
"""

import numpy as np

from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.sums import PlaceSums
from chocho_dask.arrays import Floats

SIDE = 4
#: Each subcell has a weight, a value and a noise, as a place's first three terms are.
SUBCELL_TERMS = 3 * SIDE**2

_PLACES = np.argwhere(np.ones((SIDE, SIDE)))
#: [subcell, subcell] in sides of a subcell, with 0 on the diagonal.
_DISTANCES = np.linalg.norm(_PLACES[:, np.newaxis] - _PLACES, axis=-1)
#: The mean distance of two points within one square of side 1.
_WITHIN = 0.5214
#: The neighbours' slope counts for as much as this many of the cell's own subcells.
_NEIGHBOURS = 3.0
#: With nothing to go by, the columns in a cell scatter by this share of their mean.
_FALLBACK_SCATTER = 0.4


def sampling_error(cells: Cells, sums: PlaceSums, first: int) -> Floats:
    """A map, from the `SUBCELL_TERMS` that start at the term `first`."""
    if not sums.index.size:
        return np.full(sums.shape, np.nan)
    terms = sums.sums[:, first : first + SUBCELL_TERMS].reshape(-1, SIDE**2, 3)
    weights, values, noise = np.moveaxis(terms, -1, 0)
    total = weights.sum(axis=1)
    seen = weights / total[:, np.newaxis]
    slope = _slope(cells, sums, seen, values / total[:, np.newaxis], noise / total[:, None] ** 2)

    gaps = np.maximum(1 / SIDE**2 - weights, 0)
    unseen = gaps / np.maximum(gaps.sum(axis=1, keepdims=True), 1e-30)
    filled = 1 - gaps * SIDE**2
    difference = seen - unseen
    # Within one subcell, the seen and the unseen part are taken to be two compact patches.
    within = 2 * seen * unseen - seen**2 * np.sqrt(filled) - unseen**2 * np.sqrt(1 - filled)
    distance = _WITHIN * within.sum(axis=1) - (difference @ _DISTANCES * difference).sum(axis=1)
    error = np.maximum(1 - total, 0) * np.sqrt(slope * np.maximum(distance, 0))
    return sums.spread(error, np.nan)


def _slope(cells: Cells, sums: PlaceSums, seen: Floats, values: Floats, noise: Floats) -> Floats:
    """[cell] the variogram's slope. The arguments are [cell, subcell], per unit of weight."""
    mean = values.sum(axis=1)
    per_weight = 1 / np.where(seen > 0, seen, np.inf)
    scatter = (values**2 * per_weight).sum(axis=1) - mean**2
    scatter -= (noise * per_weight).sum(axis=1) - noise.sum(axis=1)
    # The scatter that a slope of 1 would give. Subcell means lack what varies within them.
    expected = (seen @ _DISTANCES * seen).sum(axis=1) - _WITHIN * (1 - (seen**2).sum(axis=1))
    # Few subcells, or close ones, tell little.
    trust = np.maximum(1 / (seen**2).sum(axis=1) - 1, 0) * np.minimum(sums.sums[:, 0] * 2, 1)
    trust = np.where(np.isfinite(scatter) & (expected > 1e-6), trust, 0)
    own = np.where(trust > 0, scatter / np.maximum(expected, 1e-6), 0)

    fallback = (_FALLBACK_SCATTER * mean) ** 2 / _DISTANCES.mean()
    near, near_trust = (_around(cells, sums, x) for x in (trust * own, trust))
    near = (np.maximum(near, 0) + fallback) / (near_trust + 1)
    return np.asarray(np.maximum(trust * own + _NEIGHBOURS * near, 0) / (trust + _NEIGHBOURS))


def _around(cells: Cells, sums: PlaceSums, values: Floats) -> Floats:
    """[cell] the sum of `values` [cell] over the cell and its eight neighbours."""
    dense = np.pad(sums.spread(values, 0), ((1, 1), (0, 0)))
    dense = np.pad(dense, ((0, 0), (1, 1)), "wrap" if cells.is_round_the_globe else "constant")
    rows, columns = np.divmod(sums.index, cells.columns)
    around = [dense[rows + up, columns + across] for up, across in np.ndindex(3, 3)]
    return np.asarray(np.sum(around, axis=0))
