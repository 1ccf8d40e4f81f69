"""What a layer of smoke adds to the box air mass factors of a clear sky, from the shipped tables.

`luts/build_smoke_amf.py` defines their nine axes and 32 values. A table is a sum of products, each
with one factor for each axis, so every axis is interpolated on its own.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from chocho_dask.amf.table import read_arrays, table_path
from chocho_dask.arrays import Floats
from chocho_dask.compiled import lanes
from chocho_dask.compiled.jit import inlined

FORMAT_VERSION = 1
AXES = 9
#: The values of a table: the change of the box air mass factor at levels below, in and above the
#: plume, then its mean over the plume, then the change of ln(reflectance).
BELOW, INSIDE, LEVELS, VALUES = 6, 15, 30, 32
PLUME_MEAN, _LOG_REFLECTANCE = LEVELS, LEVELS + 1
#: The axis by which the errors need derivatives.
_ALBEDO = 5
#: The 32 values are sums of this many patterns, which halves the work of adding them up.
_PATTERNS = 16
#: Each axis is resampled to this many steps, which are fine enough for linear interpolation.
_STEPS = 64
#: On one axis: where the factors of the nodes around a value start, and the second's weight.
_Cell = tuple[int, int, float]


class SmokeTable(NamedTuple):
    """All arrays are float32."""

    #: [axis, 3]: the pole, the first node less the pole, and the steps per unit of logarithm.
    axes: Floats
    #: [axis and node, product]. The nodes are evenly spaced in ln|value - pole|.
    factors: Floats
    #: [product, pattern] and [pattern, VALUES]: their product has each product's values.
    values: Floats
    patterns: Floats
    #: [2, product]: the last two values again, for their derivatives by the albedo.
    last_values: Floats
    #: [LEVELS], as shares: of the pressure between the surface and the plume, of the plume's
    #: thickness, and of the pressure at its top.
    levels: Floats


@functools.cache
def shipped_smoke_tables() -> tuple[SmokeTable, SmokeTable]:
    """For smoke over the ground, and over a cloud."""
    stored = read_arrays(table_path("smoke_amf.npz"), FORMAT_VERSION)
    return _refined(stored, "ground"), _refined(stored, "cloud")


def _refined(stored: dict[str, Floats], surface: str) -> SmokeTable:
    first, last, pole, sizes = stored[f"{surface}_axes"].T
    axes = np.c_[pole, first - pole, _STEPS / np.log((last - pole) / (first - pole))]
    factors = []
    for nodes in np.split(stored[f"{surface}_factors"], np.cumsum(sizes[:-1], dtype=int)):
        polynomials = chebyshev.chebfit(chebyshev.chebpts2(len(nodes)), nodes, len(nodes) - 1)
        factors.append(chebyshev.chebval(np.linspace(-1, 1, _STEPS + 1), polynomials).T)
    values = stored[f"{surface}_values"]
    levels = np.r_[stored["below"], stored["inside"], stored["above"]]
    patterns = np.linalg.svd(values, full_matrices=False).U[:, :_PATTERNS].T
    arrays = axes, np.concatenate(factors), values.T @ patterns.T, patterns, values[LEVELS:], levels
    return SmokeTable(*(lanes.aligned(np.ascontiguousarray(x, np.float32)) for x in arrays))


@inlined
def smoke_changes(
    table: SmokeTable, point: Floats, products: Floats, changes: Floats
) -> tuple[float, float, float]:
    """Fill `changes` [1, VALUES] at a `point` [AXES] within the table.

    Returns the change of ln(reflectance), and the derivatives by the albedo of that change and of
    the plume's mean change. `products` [1, product] is room to work in.
    """
    axes, factors, values = table.axes, table.factors, table.values
    steps_per_albedo = axes[_ALBEDO, 2] / (point[_ALBEDO] - axes[_ALBEDO, 0])
    pressure, bottom, thickness = (
        _cell(table, point, 0),
        _cell(table, point, 1),
        _cell(table, point, 2),
    )
    depth, scattering, albedo = (
        _cell(table, point, 3),
        _cell(table, point, 4),
        _cell(table, point, 5),
    )
    sun, view, azimuth = _cell(table, point, 6), _cell(table, point, 7), _cell(table, point, 8)

    mean_slope = light_slope = lanes.zeros(factors)
    for at in range(0, len(values), lanes.WIDTH):
        others = _pair(factors, pressure, bottom, at) * _pair(factors, thickness, depth, at)
        others = others * (_pair(factors, scattering, sun, at) * _pair(factors, view, azimuth, at))
        darker = lanes.read(factors, albedo[0] + at)
        step = lanes.read(factors, albedo[1] + at) - darker
        lanes.store(products, 0, at, others * (darker + step * albedo[2]))
        mean_slope = mean_slope + others * step * lanes.load(table.last_values, 0, at)
        light_slope = light_slope + others * step * lanes.load(table.last_values, 1, at)

    _combine(values, products, 0, products)
    _combine(table.patterns, products, 0, changes)
    _combine(table.patterns, products, _PATTERNS, changes)
    return (
        changes[0, _LOG_REFLECTANCE],
        np.float32(lanes.total(light_slope)) * steps_per_albedo,
        np.float32(lanes.total(mean_slope)) * steps_per_albedo,
    )


@inlined
def _cell(table: SmokeTable, point: Floats, axis: int) -> _Cell:
    axes, products = table.axes, len(table.values)
    position = axes[axis, 2] * np.log((point[axis] - axes[axis, 0]) / axes[axis, 1])
    below = min(max(int(position), 0), _STEPS - 1)
    start = (axis * (_STEPS + 1) + below) * products
    return start, start + products, position - np.float32(below)


@inlined
def _pair(factors: Floats, one: _Cell, other: _Cell, at: int) -> lanes.Lanes:
    """Two axes' factors of eight products, interpolated and multiplied."""
    first, second = lanes.read(factors, one[0] + at), lanes.read(factors, other[0] + at)
    first = first + (lanes.read(factors, one[1] + at) - first) * one[2]
    return first * (second + (lanes.read(factors, other[1] + at) - second) * other[2])


@inlined
def _combine(matrix: Floats, weights: Floats, at: int, out: Floats) -> None:
    """Fill 16 values of `out` from `at` on, with the weighted sum of those in the matrix's rows."""
    first = second = lanes.zeros(matrix)
    for n in range(0, len(matrix), 4):
        first = first + (_two_rows(matrix, weights, n, at) + _two_rows(matrix, weights, n + 2, at))
        more = _two_rows(matrix, weights, n, at + 8) + _two_rows(matrix, weights, n + 2, at + 8)
        second = second + more
    lanes.store(out, 0, at, first)
    lanes.store(out, 0, at + 8, second)


@inlined
def _two_rows(matrix: Floats, weights: Floats, n: int, at: int) -> lanes.Lanes:
    first = lanes.load(matrix, n, at) * weights[0, n]
    return first + lanes.load(matrix, n + 1, at) * weights[0, n + 1]
