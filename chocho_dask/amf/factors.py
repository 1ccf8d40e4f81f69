"""Clear-sky air mass factors, their errors, and averaging kernels.

Numbers such as 6-10 and 6-17, which define the two, are equations of the algorithm document.
"""

import math
from typing import NamedTuple

import numpy as np

from chocho_dask.amf.apriori import AIR_COLUMN_PER_PASCAL, CENTRES, EDGES, LAYERS, THICKNESS
from chocho_dask.amf.table import NODE_SIZE, REFLECTANCE, SPHERICAL_ALBEDO, BoxAmfTable
from chocho_dask.arrays import Floats, Ints
from chocho_dask.compiled.jit import inlined, kernel

_CENTRES = CENTRES.astype(np.float32)
_THICKNESS = THICKNESS.astype(np.float32)
_EDGE_DEPTH = (1 - EDGES).astype(np.float32)
_BELOW = np.maximum(np.arange(LAYERS) - 1, 0)
_ABOVE = np.minimum(np.arange(LAYERS) + 1, LAYERS - 1)
#: Stretching a profile lifts each layer in proportion to its height. Times the difference between
#: the box air mass factors above and below, this gives what the layer's own then gains.
_LEVER = ((1 - CENTRES) / (CENTRES[_BELOW] - CENTRES[_ABOVE])).astype(np.float32)

# Plain numbers would promote the layer loops to float64.
_ZERO, _ONE, _TWO, _RADIAN = np.array([0, 1, 2, math.pi / 180], np.float32)


class Scenes(NamedTuple):
    """Per pixel. Angles are in degrees, and the pressure is in Pa."""

    surface_pressure: Floats
    solar_zenith: Floats
    viewing_zenith: Floats
    #: Solar less viewing azimuth, both as seen from the ground: 0 is backscatter.
    relative_azimuth: Floats
    albedo: Floats


class Factors(NamedTuple):
    """float32 per pixel. All are NaN where the scene is outside the table or lacks a profile."""

    factor: Floats
    #: The factor's derivative by the albedo.
    per_albedo: Floats
    #: The factor's change if the profile is stretched upward until its median has risen by 1 Pa.
    per_pascal: Floats
    #: The a priori's column, in molec/cm2.
    column: Floats
    #: These three are [pixel, layer], and empty unless profiles were asked for.
    averaging_kernel: Floats
    apriori: Floats
    pressure: Floats


def air_mass_factors(
    table: BoxAmfTable, scenes: Scenes, shapes: Floats, choice: Ints, *, profiles: bool
) -> Factors:
    """`choice` gives each pixel's row of `shapes` (volume mixing ratios), or -1 to skip it."""
    totals, layered = empty_results(choice.size, profiles=profiles)
    _fill(
        table,
        np.stack(scenes, dtype=np.float32),
        np.array(shapes, np.float32, order="C"),
        choice.astype(np.int64),
        totals,
        layered,
        *(np.empty(size, np.float32) for size in (NODE_SIZE, LAYERS, LAYERS)),
    )
    return Factors(*totals, *layered)


def empty_results(pixels: int, *, profiles: bool) -> tuple[Floats, Floats]:
    """The fields of `Factors`: `totals` [field, pixel] and `layered` [field, pixel, layer]."""
    layered = np.empty((3, pixels if profiles else 0, LAYERS), np.float32)
    return np.full((4, pixels), np.nan, np.float32), layered


@kernel
def _fill(
    table: BoxAmfTable,
    scenes: Floats,
    shapes: Floats,
    choice: Ints,
    totals: Floats,
    layered: Floats,
    terms: Floats,
    box: Floats,
    slope: Floats,
) -> None:
    """`scenes` [quantity, pixel] is as `Scenes`. The last three arrays are room to work in."""
    for pixel in range(choice.size):
        if 0 <= choice[pixel] < len(shapes) and within_table(table.limits, scenes, pixel):
            pressure, albedo = scenes[0, pixel], scenes[4, pixel]
            angles = scenes[1, pixel], scenes[2, pixel], scenes[3, pixel]
            clear_sky(table, pressure, angles, albedo, terms, box, slope)
            store_pixel(shapes, choice[pixel], box, slope, pressure, totals, layered, pixel)
        else:
            store_missing(layered, pixel)


@inlined
def within_table(limits: Floats, scenes: Floats, pixel: int) -> bool:
    """False also where an input is NaN, which fails every comparison."""
    within: bool = (
        (limits[0, 0] <= scenes[0, pixel] <= limits[0, 1])
        & (limits[1, 0] <= scenes[1, pixel] <= limits[1, 1])
        & (limits[2, 0] <= scenes[2, pixel] <= limits[2, 1])
        & (abs(scenes[3, pixel]) <= 720)
        & (0 <= scenes[4, pixel] <= 1)
    )
    return within


@inlined
def store_pixel(
    shapes: Floats,
    shape: int,
    box: Floats,
    slope: Floats,
    pressure: float,
    totals: Floats,
    layered: Floats,
    pixel: int,
) -> None:
    """Weigh the box air mass factors with one of the `shapes`, and store a pixel's results."""
    amount, factor, per_albedo, per_depth = _weigh(shapes, shape, box, slope)
    if not (amount > 0 and factor > 0):
        store_missing(layered, pixel)
        return
    totals[0, pixel] = factor
    totals[1, pixel] = per_albedo
    totals[2, pixel] = per_depth / pressure
    totals[3, pixel] = amount * pressure * AIR_COLUMN_PER_PASCAL
    if layered.shape[1]:
        for layer in range(LAYERS):
            layered[0, pixel, layer] = box[layer] / factor
        for layer in range(LAYERS):
            layered[1, pixel, layer] = shapes[shape, layer]
        for layer in range(LAYERS):
            layered[2, pixel, layer] = _CENTRES[layer] * pressure


@inlined
def store_missing(layered: Floats, pixel: int) -> None:
    if layered.shape[1]:
        for quantity in range(3):
            for layer in range(LAYERS):
                layered[quantity, pixel, layer] = np.nan


@inlined
def _cell(value: float, first: float, last: float, size: int) -> tuple[int, np.float32]:
    """The node below a value, and the weight of the node above."""
    position = (value - first) / (last - first) * (size - 1)
    below = int(position)
    below -= below == size - 1
    return below, np.float32(position - below)


@inlined
def _interpolate(
    nodes: Floats, limits: Floats, pressure: float, sun: float, view: float, terms: Floats
) -> None:
    """The table's `terms` at one pixel, linear between the eight nodes around it."""
    i, u = _cell(pressure, limits[0, 0], limits[0, 1], nodes.shape[0])
    j, v = _cell(sun, limits[1, 0], limits[1, 1], nodes.shape[1])
    k, w = _cell(view, limits[2, 0], limits[2, 1], nodes.shape[2])
    a, b, c, d = (_ONE - u) * (_ONE - v), (_ONE - u) * v, u * (_ONE - v), u * v
    for n in range(NODE_SIZE):
        near = a * nodes[i, j, k, n] + b * nodes[i, j + 1, k, n]
        near += c * nodes[i + 1, j, k, n] + d * nodes[i + 1, j + 1, k, n]
        far = a * nodes[i, j, k + 1, n] + b * nodes[i, j + 1, k + 1, n]
        far += c * nodes[i + 1, j, k + 1, n] + d * nodes[i + 1, j + 1, k + 1, n]
        terms[n] = near + w * (far - near)


@inlined
def clear_sky(
    table: BoxAmfTable,
    pressure: float,
    angles: tuple[float, float, float],
    albedo: float,
    terms: Floats,
    box: Floats,
    slope: Floats,
) -> tuple[float, float]:
    """Fill `box` with each layer's box air mass factor, and `slope` with its derivative.

    Returns the reflectance and the derivative of its logarithm. Derivatives are by the albedo.
    """
    sun, view, azimuth = angles
    _interpolate(table.nodes, table.limits, pressure, sun, view, terms)
    geometric = _ONE / np.cos(sun * _RADIAN) + _ONE / np.cos(view * _RADIAN)
    # The azimuth enters through its first two harmonics.
    first = np.cos(azimuth * _RADIAN)
    second = _TWO * first * first - _ONE
    # Light goes back and forth between the surface and the air.
    trapping = _ONE / (_ONE - albedo * terms[SPHERICAL_ALBEDO])
    x = albedo * trapping
    transmission = terms[REFLECTANCE + 3]
    path = terms[REFLECTANCE] + first * terms[REFLECTANCE + 1] + second * terms[REFLECTANCE + 2]
    inverse = _ONE / (path + x * transmission)
    scale = inverse * trapping * trapping
    for n in range(LAYERS):
        loss = terms[n] + first * terms[LAYERS + n] + second * terms[2 * LAYERS + n]
        linear, quadratic = terms[3 * LAYERS + n], x * terms[4 * LAYERS + n]
        factor = geometric * inverse * (loss + x * (linear + quadratic))
        box[n] = factor
        slope[n] = scale * (geometric * (linear + _TWO * quadratic) - factor * transmission)
    return _ONE / inverse, scale * transmission


@inlined
def _weigh(
    shapes: Floats, shape: int, box: Floats, slope: Floats
) -> tuple[float, float, float, float]:
    """The mean mixing ratio, the factor, and its derivatives by albedo and by median height."""
    amount = factor = per_albedo = per_stretch = _ZERO
    for n in range(LAYERS):
        part = shapes[shape, n] * _THICKNESS[n]
        amount += part
        factor += part * box[n]
        per_albedo += part * slope[n]
        per_stretch += part * _LEVER[n] * (box[_ABOVE[n]] - box[_BELOW[n]])

    # Find the height that has half of the column below it.
    n, rest = 0, amount / _TWO
    while n < LAYERS - 1 and shapes[shape, n] * _THICKNESS[n] < rest:
        rest -= shapes[shape, n] * _THICKNESS[n]
        n += 1
    median = _EDGE_DEPTH[n] + rest / shapes[shape, n]
    return amount, factor / amount, per_albedo / amount, per_stretch / amount / median


def systematic_errors(
    factor: Floats,
    per_albedo: Floats,
    per_pascal: Floats,
    *,
    albedo_error: float,
    profile_error: float,
    relative_error: float,
) -> tuple[Floats, Floats]:
    """The factor's error with the a priori's part (6-19), and without it (6-20).

    `profile_error` is in Pa.
    """
    variance = (per_albedo * albedo_error) ** 2 + (relative_error * factor) ** 2
    return np.sqrt(variance + (per_pascal * profile_error) ** 2), np.sqrt(variance)
