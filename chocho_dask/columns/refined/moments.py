"""The kernels on a block of pixels: their covariances, and then their predicted noise."""

from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask, Sums
from chocho_dask.columns.refined.inputs import OTHER, SEA, RefiningInputs, plain
from chocho_dask.compiled.jit import inlined, kernel

#: Covariances are taken about the means of this many scanlines, counted from a granule's first.
#: Blocks must start at multiples of it.
SEGMENT = 16
#: How many sums of a pixel's values predict its noise. `Regression` names them.
PARTS = 3


@dataclass(frozen=True)
class Moments(Sums):
    """Sums over pixels, by [kind of scene, row], of deviations in units of glyoxal's precision."""

    #: Degrees of freedom: the pixels, less one for each segment.
    count: Floats
    #: [kind, row, value, value] for glyoxal, its predictors and the descriptors.
    products: Floats


def add_moments(pixels: RefiningInputs, wanted: Mask | None = None) -> Moments:
    """Add up a block, or its `wanted` pixels."""
    kind = pixels.kind if wanted is None else np.where(wanted, pixels.kind, OTHER)
    rows, size = kind.shape[1], pixels.values.shape[1]
    count, products = np.zeros((OTHER, rows)), np.zeros((OTHER, rows, size, size))
    values, precision = (plain(x, np.float32) for x in (pixels.values, pixels.precision))
    room = np.empty((SEGMENT, size)), np.empty(SEGMENT), np.empty(size)
    _add_products(values, pixels.places, precision, plain(kind, np.int8), count, products, room)
    return Moments(count, products)


def project(pixels: RefiningInputs, coefficients: Floats) -> Floats:
    """[part, scanline, row] each pixel's values times the [kind, row, part, value] coefficients.

    The result is 0 in other scenes. The sea has only the first part.
    """
    if coefficients.shape != (OTHER, pixels.kind.shape[1], PARTS, pixels.values.shape[1]):
        raise ValueError(f"coefficients of shape {coefficients.shape} are for other pixels")
    result = np.zeros((PARTS, *pixels.kind.shape), np.float32)
    values, kind = plain(pixels.values, np.float32), plain(pixels.kind, np.int8)
    _project(values, kind, plain(coefficients, np.float64), result)
    return result


@kernel
def _add_products(
    packed: Array,
    places: Array,
    precision: Array,
    kinds: Array,
    count: Array,
    products: Array,
    room: tuple[Array, Array, Array],
) -> None:
    scanlines, rows = kinds.shape
    size = products.shape[2]
    values, weights, mean = room
    for first in range(0, scanlines, SEGMENT):
        for row in range(rows):
            for kind in range(OTHER):
                found = 0
                for line in range(first, min(first + SEGMENT, scanlines)):
                    if kinds[line, row] == kind:
                        for i in range(size):
                            values[found, i] = packed[places[line, row], i]
                        weights[found] = 1 / np.float64(precision[line, row]) ** 2
                        found += 1
                if found > 1:
                    count[kind, row] += found - 1
                    _add_segment(values, weights, found, mean, products[kind, row])


@inlined
def _add_segment(values: Array, weights: Array, found: int, mean: Array, products: Array) -> None:
    size, total = len(mean), 0.0
    for i in range(size):
        mean[i] = 0.0
    for pixel in range(found):
        total += weights[pixel]
        for i in range(size):
            # From the first pixel's value, so that a constant has exactly no variance.
            mean[i] += weights[pixel] * (values[pixel, i] - values[0, i])
    for i in range(size):
        mean[i] = values[0, i] + mean[i] / total
    for pixel in range(found):
        root = np.sqrt(weights[pixel])
        for i in range(size):
            values[pixel, i] = (values[pixel, i] - mean[i]) * root
    # Four pixels at a time, filled up with zeros, save most of the loads and stores.
    for pixel in range(found, found + -found % 4):
        for i in range(size):
            values[pixel, i] = 0.0
    for pixel in range(0, found, 4):
        a, b, c, d = values[pixel], values[pixel + 1], values[pixel + 2], values[pixel + 3]
        for i in range(size):
            ai, bi, ci, di, target = a[i], b[i], c[i], d[i], products[i]
            for j in range(size):
                target[j] += ai * a[j] + bi * b[j] + ci * c[j] + di * d[j]


@kernel
def _project(packed: Array, kinds: Array, coefficients: Array, result: Array) -> None:
    pixel = 0
    for line in range(kinds.shape[0]):
        for row in range(kinds.shape[1]):
            kind = kinds[line, row]
            if kind != OTHER:
                for part in range(1 if kind == SEA else PARTS):
                    total = 0.0
                    for i in range(packed.shape[1]):
                        total += coefficients[kind, row, part, i] * packed[pixel, i]
                    result[part, line, row] = total
                pixel += 1
