"""From high resolution to the instrument's: a slit for each row, on one uniform grid.

A slit's offsets are the pixel's wavelength minus the light's."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from chocho_dask.arrays import Floats, Ints
from chocho_dask.compiled.jit import kernel
from chocho_dask.compiled.lanes import WIDTH, if_positive, load, store, total, zeros
from chocho_dask.errors import InputError
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum

#: Spacing of every high-resolution grid, in nm. It is the solar atlas's.
STEP = 0.01
#: A fitted slit ends here, in nm: at over twice TROPOMI's width.
FITTED_REACH = 1.3
#: A tabulated slit may reach this far, in nm.
LARGEST_REACH = 10.0
#: The grids cannot resolve a narrower slit, in nm.
NARROWEST = 0.15
#: A flank of a tabulated slit may be widened, or narrowed, by this factor.
LARGEST_STRETCH = 1.5
#: Samples further apart (nm) are splined: straight lines would leave kinks that the slit resolves.
_COARSE = 0.1

_gamma = np.vectorize(math.gamma, otypes=[float])


def offset_grid(reach: float) -> Floats:
    """Multiples of `STEP` that span -reach to reach."""
    count = math.ceil(reach / STEP - 1e-3)
    return np.arange(-count, count + 1) * STEP


def super_gaussian(offset: Floats, fwhm: ArrayLike, shape: ArrayLike, skew: ArrayLike) -> Floats:
    """An asymmetric super-Gaussian of height 1 whose centroid is at offset 0; all broadcast.

    `shape` is the exponent, 2 for a Gaussian. The flank at positive offsets is 1 + `skew` times as
    wide as that of the symmetric function, and the other 1 - `skew` times.
    """
    from_peak = offset + centroid_from_peak(fwhm, shape, skew)
    half_width = np.multiply(fwhm, 0.5) * (1 + np.sign(from_peak) * skew)
    response: Floats = np.exp2(-(np.abs(from_peak / half_width) ** np.asarray(shape)))
    return response


def centroid_from_peak(fwhm: ArrayLike, shape: ArrayLike, skew: ArrayLike) -> Floats:
    """How far the centroid of `super_gaussian` lies above its peak."""
    inverse = 1 / np.asarray(shape, dtype=np.float64)
    moment = _gamma(2 * inverse) / _gamma(inverse) / math.log(2) ** inverse
    centroid: Floats = np.multiply(fwhm, skew) * moment
    return centroid


def super_gaussian_slopes(offset: Floats, fwhm: Floats, shape: Floats, skew: Floats) -> Floats:
    """[4, ...] The function with its *peak* at 0, and its derivatives by fwhm, shape and skew."""
    side = np.sign(offset)
    flank = 1 + side * skew
    logarithm = np.log(np.maximum(np.abs(offset), 1e-12) / (0.5 * fwhm * flank))
    # The cap keeps the far wings out of the denormal numbers, which are slow.
    depth = np.minimum(math.log(2) * np.exp(shape * logarithm), 100.0)
    response = np.exp(-depth)
    change = response * depth
    return np.stack(
        [response, change * (shape / fwhm), -change * logarithm, change * (shape * side / flank)]
    )


def stretched_slopes(
    table_offset: Floats, response: Floats, peak: float, factors: Floats, offset: Floats
) -> Floats:
    """[slit, 3, offset] Resampled slits [slit, table offset] with stretched flanks, and slopes.

    `factors` [slit, 2] widen the flanks below and above the offset `peak`. The second and third
    curves are the derivatives by these two.
    """
    above = offset > peak
    factor = factors[:, above.astype(np.intp)]
    distance = (offset - peak) / factor
    # The zeros stand for all that lies beyond the table. A factor of NaN gives a slit of NaN.
    padded = np.zeros((len(response), table_offset.size + 3))
    padded[:, 1:-2] = response
    place = np.clip((peak + distance - table_offset[0]) / STEP + 1, 0, table_offset.size + 1)
    below = np.fmax(place, 0).astype(np.intp)
    flat = below + padded.shape[1] * np.arange(len(padded))[:, None]
    lower = padded.take(flat)
    rise = padded.take(flat + 1) - lower
    change = -rise / STEP * distance / factor
    return np.stack([lower + (place - below) * rise, change * ~above, change * above], axis=1)


def resample(slits: SlitTable, interval: tuple[float, float]) -> SlitTable:
    """The slits on an `offset_grid`, each with a sum of 1, or NaN if it has no response.

    A table for several wavelengths must reach into the `interval` in which it is to be used.
    """
    nodes = slits.wavelength[np.isfinite(slits.wavelength)]
    varies = slits.wavelength.shape[1] > 1 and nodes.size > 0
    if varies and (nodes.min() > interval[1] or nodes.max() < interval[0]):
        raise InputError(
            slits.source,
            f"has slits for {nodes.min():.1f} to {nodes.max():.1f} nm, "
            f"but {interval[0]:g} to {interval[1]:g} nm are needed",
        )
    reach = float(np.abs(slits.offset).max())
    if reach > LARGEST_REACH:
        raise InputError(slits.source, f"the slit reaches beyond {LARGEST_REACH:g} nm")
    offset = offset_grid(reach)
    response = slits.response @ _interpolation_matrix(slits.offset.astype(np.float64), offset)
    total = response.sum(axis=-1, keepdims=True)
    response /= np.where(total > 0, total, np.nan)
    if np.fmin.reduce(response.max(axis=-1), axis=None) > STEP / NARROWEST:
        raise InputError(slits.source, f"the slit is narrower than {NARROWEST:g} nm")
    return SlitTable(slits.wavelength, offset, response, slits.source)


def _interpolation_matrix(known: Floats, wanted: Floats) -> Floats:
    """[known, wanted] Cubics through four neighbours: straight lines would widen a coarse slit."""
    points = min(4, known.size)
    first = np.clip(np.searchsorted(known, wanted) - points // 2, 0, known.size - points)
    inside = (wanted >= known[0] - 1e-6) & (wanted <= known[-1] + 1e-6)
    matrix = np.zeros((known.size, wanted.size))
    for point in range(points):
        weight = inside.astype(np.float64)
        for other in set(range(points)) - {point}:
            weight *= (wanted - known[first + other]) / (
                known[first + point] - known[first + other]
            )
        matrix[first + point, np.arange(wanted.size)] = weight
    return matrix


def select_rows(slits: SlitTable, rows: slice) -> SlitTable:
    if len(slits.response) == 1:
        return slits
    return SlitTable(slits.wavelength[rows], slits.offset, slits.response[rows], slits.source)


def response_at(slits: SlitTable, row: int, wavelength: Floats) -> Floats:
    """[wavelength, offset] One row's slit: linear between the table's wavelengths, flat beyond."""
    row = row if len(slits.response) > 1 else 0
    nodes, response = slits.wavelength[row], slits.response[row]
    known = np.flatnonzero(np.isfinite(nodes))
    if known.size == 0:
        return np.full((wavelength.size, slits.offset.size), np.nan)
    place = np.interp(wavelength, nodes[known], np.arange(known.size))
    below = np.nan_to_num(place).astype(np.intp)
    lower, upper = response[known[below]], response[known[np.minimum(below + 1, known.size - 1)]]
    blend: Floats = lower + (place - below)[:, None] * (upper - lower)
    return blend


def full_width(offset: Floats, response: Floats) -> Floats:
    """The full width at half maximum of slits [..., offset]."""
    excess = response - response.max(axis=-1, keepdims=True) / 2
    lower = np.minimum(excess[..., :-1], excess[..., 1:])
    upper = np.maximum(excess[..., :-1], excess[..., 1:])
    share_above = np.clip(upper / np.maximum(upper - lower, 1e-300), 0, 1)
    width: Floats = share_above @ np.diff(offset)
    return width


def uniform_grid(start: float, end: float) -> Floats:
    """Multiples of `STEP` that span start to end."""
    return np.arange(math.floor(start / STEP), math.ceil(end / STEP) + 1) * STEP


def regrid(spectrum: Spectrum, grid: Floats) -> Floats:
    """One spectrum on a `uniform_grid`, held constant beyond its ends.

    Where it is sampled more finely than the grid, each point is the mean over its cell, so that
    lines narrower than a cell keep their area. Otherwise it is interpolated.
    """
    known = np.isfinite(spectrum.wavelength) & np.isfinite(spectrum.values)
    wavelength, values = spectrum.wavelength[known], spectrum.values[known]
    sampled: Floats = np.interp(grid, wavelength, values)
    edges = np.append(grid - STEP / 2, grid[-1] + STEP / 2)
    inside = wavelength[(wavelength > edges[0]) & (wavelength < edges[-1])]
    spacing = np.median(np.diff(inside)) if inside.size > 1 else np.inf
    if spacing > _COARSE and wavelength.size >= 4:
        return Spline(wavelength, values)(np.clip(grid, wavelength[0], wavelength[-1]))
    if spacing > 0.99 * STEP:
        return sampled
    knots = np.union1d(inside, edges)
    heights = np.interp(knots, wavelength, values)
    areas = np.diff(knots) * (heights[1:] + heights[:-1]) / 2
    return np.add.reduceat(areas, np.searchsorted(knots, edges[:-1])) / STEP


def lagrange_weights(phase: Floats, points: int) -> Floats:
    """[..., point] Weights of evenly spaced points, at `phase` (0 to 1) between the middle two."""
    return _powers(phase, points) @ _lagrange_coefficients(points)


def lagrange_slopes(phase: Floats, points: int) -> Floats:
    """The derivatives of `lagrange_weights` by the phase."""
    coefficients = _lagrange_coefficients(points)[1:] * np.arange(1, points)[:, None]
    return _powers(phase, points - 1) @ coefficients


def _powers(phase: Floats, count: int) -> Floats:
    powers = np.ones((count, *phase.shape))
    for power in range(1, count):
        powers[power] = powers[power - 1] * phase
    return powers.transpose(*range(1, powers.ndim), 0)


@functools.cache
def _lagrange_coefficients(points: int) -> Floats:
    return np.linalg.inv(np.vander(np.arange(points) - (points // 2 - 1.0), increasing=True))


def convolve(grid: Floats, spectra: Floats, slits: SlitTable, wavelength: Floats) -> Floats:
    """Spectra [spectrum, grid] as channels at `wavelength` [row, channel] see them.

    `grid` is a `uniform_grid`, and the slits' offsets are an `offset_grid`. The result is
    [row, spectrum, channel], and NaN where the wavelength is NaN or the slit overhangs the grid.
    """
    result = np.full((len(wavelength), len(spectra), wavelength.shape[1]), np.nan)
    width = slits.offset.size + 3
    length = -(-width // WIDTH) * WIDTH
    samples = np.pad(spectra.astype(np.float64, order="C"), [(0, 0), (0, WIDTH)])
    weights = np.empty((2, length))
    weights[1] = np.arange(length) < width
    for row, place in enumerate((wavelength - grid[0]) / STEP):
        first = np.floor(place) - (width // 2 - 1)
        channels = np.flatnonzero((first >= 0) & (first + width <= grid.size))
        # Each slit in the order of the light's wavelength, to be moved by its phase.
        padded = np.zeros((channels.size, length + 3))
        padded[:, 3:width] = response_at(slits, row, wavelength[row, channels])[:, ::-1]
        mixture = np.ascontiguousarray(lagrange_weights(place[channels] % 1, 4)[:, ::-1])
        seen = np.empty((channels.size, len(spectra)))
        _apply(padded, mixture, first[channels].astype(np.int64), samples, weights, seen)
        result[row, :, channels] = seen
    return result


@kernel
def _apply(
    slits: Floats, mixture: Floats, first: Ints, samples: Floats, weights: Floats, seen: Floats
) -> None:
    """Fill `seen` [channel, spectrum]. The second row of `weights` is 1 within the slit's width."""
    for channel in range(len(seen)):
        area = zeros(weights)
        for i in range(0, weights.shape[1], WIDTH):
            weight = zeros(weights)
            for point in range(4):
                weight = weight + load(slits, channel, i + point) * mixture[channel, point]
            store(weights, 0, i, weight)
            area = area + weight
        for spectrum in range(len(samples)):
            sums = zeros(weights)
            for i in range(0, weights.shape[1], WIDTH):
                values = load(samples, spectrum, first[channel] + i)
                sums = sums + if_positive(load(weights, 1, i), values, 0.0) * load(weights, 0, i)
            seen[channel, spectrum] = total(sums) / total(area)
