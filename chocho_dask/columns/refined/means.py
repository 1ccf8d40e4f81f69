"""The precision of a mean of refined columns."""

import numpy as np

from chocho_dask.arrays import Floats

#: Refining gains less in a mean than in one pixel. With this many pixels, half of the gain is left.
CORRELATED_PIXELS = 100


def variance_of_sum(
    *, weights: Floats, squared_weights: Floats, refined: Floats, standard: Floats
) -> Floats:
    """The variance of a weighted sum of neighbouring refined columns from one overpass.

    The arguments are sums over the pixels: of the weight, of its square, and of that square times
    the square of each column's precision. Refining leaves the mean of a large area as it is, so the
    result goes from `refined` for one pixel to `standard` for very many.
    """
    others = np.maximum(weights**2 / np.where(squared_weights > 0, squared_weights, 1) - 1, 0)
    return np.asarray(refined + (standard - refined) * others / (others + CORRELATED_PIXELS))
