"""A plume's shape, its background and its line densities, from the pixels of one overpass.

A Gaussian plume that may veer, bend and widen is fitted to the pixels. It only draws the outline,
and tells how much of the plume the good pixels see. The amounts are sums of the pixels themselves,
so they hold for other cross-sections than the Gaussian too. Lengths are in km, and points are
complex numbers in the source's plane.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.plumes.source import Nearby
from chocho_dask.arrays import EARTH_RADIUS_KM, Array, Floats, Mask

#: The source's own section, in which the plume forms. The others are about `_STEP` long.
_UPWIND, _DOWNWIND, _STEP = -20.0, 10.0, 20.0
#: The outline lies this many standard deviations from the centre line, and the background beyond.
_OUTLINE, _CLEAR = 2.5, 3.5
#: A section counts if the good pixels see this share of its plume.
_LEAST_SEEN = 0.4
#: The relative error of what is filled into the gaps of a section, as found on skewed plumes.
_GAP_ERROR = 0.2
_LEAST_BACKGROUND = 30
#: Background pixels this many standard deviations from the plane belong to other plumes.
_OUTLIER = 3.5
#: Where the plume's model is taken in a pixel, as the weights of its corners: at 3 by 3 points.
_A, _B = (x.ravel() for x in np.meshgrid(*[(np.arange(3) + 0.5) / 3] * 2))
_IN_PIXEL = np.stack([(1 - _A) * (1 - _B), _A * (1 - _B), _A * _B, (1 - _A) * _B])
_KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)


def reach_for(length: float) -> float:
    """How far from the source pixels are needed."""
    return 1.25 * length + 40


@dataclass(frozen=True)
class PlumeShape:
    #: The wind's direction, as a number of size 1.
    downwind: complex
    length: float
    #: The angle in radians from the wind to the line from the source to the plume's end; how far
    #: the plume's middle lies to the left of that line; and the logarithms of its standard
    #: deviation at the source and at the end.
    parameters: Floats
    covariance: Floats

    @property
    def heading(self) -> complex:
        return complex(self.downwind * np.exp(1j * self.parameters[0]))

    @property
    def edges(self) -> Floats:
        """Of the sections, along the heading."""
        count = max(round((self.length - _DOWNWIND) / _STEP), 1)
        return np.append(_UPWIND, np.linspace(_DOWNWIND, self.length, count + 1))

    def centre(self, x: Floats) -> Floats:
        along = (x / self.length).clip(0)
        return np.asarray(4 * self.parameters[1] * along * (1 - along))

    def sigma(self, x: Floats) -> Floats:
        first, last = np.exp(2 * self.parameters[2:])
        return np.asarray(np.sqrt(first + (last - first) * (x / self.length).clip(0, 1)))

    def onset(self, x: Floats) -> Floats:
        """It rises from 0 to 1 across the source."""
        return np.asarray(ndtr(x / np.exp(self.parameters[2])))

    def across(self, points: Array) -> tuple[Floats, Floats]:
        """The points' distance along the plume, and from its centre line."""
        turned = points / self.heading
        return turned.real, turned.imag - self.centre(turned.real)

    def unit_column(self, points: Array) -> Floats:
        """The mean over each row of `points`, for a line density of 1."""
        x, y = self.across(points)
        sigma = self.sigma(x)
        column = self.onset(x) * np.exp(-0.5 * (y / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
        return np.asarray(column.mean(axis=1))

    def line(self, x: Floats, sigmas: float = 0.0) -> Array:
        """Points on the centre line, or that many standard deviations to its left."""
        return np.asarray((x + 1j * (self.centre(x) + sigmas * self.sigma(x))) * self.heading)

    def outline(self) -> Array:
        """Counter-clockwise, from the source."""
        x = np.linspace(max(_UPWIND, -_OUTLINE * math.exp(self.parameters[2])), self.length, 25)
        return np.concatenate([self.line(x, -_OUTLINE), self.line(x[::-1], _OUTLINE)])

    def section(self, x: float) -> Array:
        return np.concatenate([self.line(np.array([x]), side) for side in (-_OUTLINE, _OUTLINE)])


class Estimate(NamedTuple):
    """The first section is the source's own."""

    shape: PlumeShape
    #: By section: the share of the plume that good pixels see, and its length in km.
    seen: Floats
    lengths: Floats
    #: By section, the amount in mol per m along the heading, and its covariance. A section that is
    #: not seen well enough has the values of its neighbours.
    densities: Floats
    covariance: Floats
    #: In mol/m2: the background's mean under the plume, and its error.
    background: float
    background_error: float
    #: The good pixels in the outline, and their mean `amf_error`.
    pixels: int
    amf_error: float

    @property
    def measured(self) -> Mask:
        return self.seen >= _LEAST_SEEN

    @property
    def coverage(self) -> float:
        return float(np.average(self.seen, weights=self.lengths))

    @property
    def alignment(self) -> Floats:
        """By section, the cosine of the plume's angle to the heading."""
        edges = self.shape.edges
        return np.asarray(1 / np.hypot(1, np.diff(self.shape.centre(edges)) / np.diff(edges)))

    def total(self, weights: Floats) -> tuple[float, float]:
        """A weighted sum of the line densities, and its error."""
        return float(weights @ self.densities), math.sqrt(weights @ self.covariance @ weights)

    def moles(self) -> tuple[float, float]:
        return self.total(1e3 * self.lengths)


def _around(pixels: Nearby, shape: PlumeShape) -> Nearby:
    """The good pixels in a disc around the plume's middle, as the wind would place it."""
    apart = np.abs(pixels.centres - shape.downwind * shape.length / 2)
    kept = np.isfinite(pixels.column) & (apart <= reach_for(shape.length) - shape.length / 2)
    return Nearby(*(values[kept] for values in pixels))


def _plane(points: Array) -> Floats:
    return np.column_stack([np.ones(points.size), points.real / 100, points.imag / 100])


def expected_shape(downwind: complex, length: float) -> PlumeShape:
    """What is known of a plume before the fit, with its uncertainty."""
    widths = np.log([5.0, 0.12 * length])
    errors = np.array([math.radians(25), 0.08 * length, 0.6, 0.6])
    return PlumeShape(downwind / abs(downwind), length, np.r_[0, 0, widths], np.diag(errors**2))


def fit_shape(pixels: Nearby, expected: PlumeShape) -> PlumeShape:
    """The likeliest shape. Where the pixels say little, it stays near the `expected` one."""
    pixels = _around(pixels, expected)
    if pixels.column.size < _LEAST_BACKGROUND:
        return expected
    centres, length = pixels.centres, expected.length
    points = pixels.corners @ _IN_PIXEL
    plane = np.linalg.qr(_plane(centres))[0]
    columns = pixels.column - plane @ (plane.T @ pixels.column)
    errors = np.sqrt(np.diag(expected.covariance))

    def misfit(parameters: Floats, noise: float, nodes: int = 3) -> Floats:
        """The background is a plane, and the line density is linear between some nodes."""
        shape = replace(expected, parameters=parameters)
        x, at = shape.across(centres)[0], np.linspace(0, length, nodes)
        terms = np.column_stack([np.interp(x, at, one) for one in np.eye(nodes)])
        terms *= shape.unit_column(points)[:, None]
        terms -= plane @ (plane.T @ terms)
        amounts = np.linalg.lstsq(terms, columns)[0]
        left = columns - terms @ amounts * (nodes > 1 or amounts[0] > 0)
        return np.append(left / noise, (parameters - expected.parameters) / errors)

    noise = max(float(columns.std()), 1e-12)
    tried = expected.parameters + np.outer(np.radians(np.arange(-45, 46, 7.5)), [1, 0, 0, 0])
    start = min(tried, key=lambda x: float(np.sum(misfit(x, noise, 1) ** 2)))
    noise = max(noise * float(misfit(start, noise)[: -len(errors)].std()), 1e-12)
    limits = expected.parameters + np.outer([-1, 1], [2.4, 3, 3, 2.2] * errors)
    fit = least_squares(
        misfit, start, bounds=limits, x_scale=errors, args=(noise,), ftol=1e-5, xtol=1e-3
    )
    return replace(expected, parameters=fit.x, covariance=np.linalg.inv(fit.jac.T @ fit.jac))


def estimate(pixels: Nearby, shape: PlumeShape) -> Estimate | None:
    """None if there are too few good pixels beside the plume for a background, or in it."""
    pixels = _around(pixels, shape)
    x, y = shape.across(pixels.centres)
    # A pixel that reaches into the outline counts whole.
    half_width = np.ptp(shape.across(pixels.corners)[1], axis=1) / 2
    inside = np.abs(y) - half_width / 2 <= _OUTLINE * shape.sigma(x)
    clear = (np.abs(y) - half_width > _CLEAR * shape.sigma(x)) | (x < 1.5 * _UPWIND)
    if np.sum(clear & (x > 0)) < _LEAST_BACKGROUND or not inside.any():
        return None
    plane = _plane(pixels.centres)
    to_plane, variances = _background(pixels, plane, clear)

    # The area in km2 that each pixel has in each section, as a grid would weigh it.
    edges, turned = shape.edges, pixels.corners / shape.heading / _KM_PER_DEGREE
    cells = Cells.between(np.array([-10.0, 10.0]), edges / _KM_PER_DEGREE)
    shared = cells.overlaps(turned.imag, turned.real, inside)
    section, areas = shared.index[shared.place], np.zeros((edges.size - 1, inside.size))
    areas[section, shared.pixel] = shared.weight * 20 * _KM_PER_DEGREE * np.diff(edges)[section]

    points = pixels.corners @ _IN_PIXEL
    lengths, visible = _lengths(shape), areas @ shape.unit_column(points)
    seen = np.minimum(visible / lengths, 1)
    measured = np.flatnonzero(seen >= _LEAST_SEEN)
    if not measured[measured > 0].size:
        return None
    # Each line density is a weighted sum of the columns, whose errors therefore just add up.
    weights = 1e3 * areas[measured] / visible[measured, None]
    weights -= weights @ plane @ to_plane
    densities = weights @ pixels.column
    covariance = (weights * variances) @ weights.T
    # The shape's own error changes how much of the plume the pixels seem to see.
    others = [
        replace(shape, parameters=shape.parameters + x)
        for x in np.linalg.cholesky(shape.covariance).T
    ]
    shares = np.array(
        [areas[measured] @ x.unit_column(points) / _lengths(x)[measured] for x in others]
    )
    changes = densities * (shares / (visible / lengths)[measured] - 1)
    covariance += changes.T @ changes

    fill = np.column_stack(
        [np.interp(np.arange(seen.size), measured, x) for x in np.eye(measured.size)]
    )
    densities = fill @ densities
    covariance = fill @ covariance @ fill.T + np.diag((_GAP_ERROR * (1 - seen) * densities) ** 2)
    used = areas.sum(axis=0)
    under = used / used.sum() @ plane @ to_plane
    return Estimate(
        shape,
        seen,
        lengths,
        densities,
        covariance,
        float(under @ pixels.column),
        math.sqrt(under**2 @ variances),
        int(np.count_nonzero(used)),
        float(np.mean(pixels.amf_error[used > 0])),
    )


def _lengths(shape: PlumeShape) -> Floats:
    """The length of plume in each section. The source's own holds less than its extent."""
    x = np.linspace(shape.edges[:-1], shape.edges[1:], 31)
    return np.asarray(np.trapezoid(shape.onset(x), x, axis=0))


def _background(pixels: Nearby, plane: Floats, clear: Mask) -> tuple[Floats, Floats]:
    """What turns the columns into the background plane's coefficients, and the pixels' variances.

    The stated precisions are scaled to the scatter about that plane. Where means over a section's
    length scatter more than that explains, the background has structure, and they set the scale.
    """
    known = pixels.precision > 0
    stated = np.where(
        known, pixels.precision, np.median(pixels.precision[known]) if known.any() else 1
    )
    kept, to_plane = clear, np.zeros(plane.T.shape)
    for _ in range(3):
        to_plane[:], used = 0, kept
        to_plane[:, used] = np.linalg.pinv(plane[used])
        left = (pixels.column - plane @ (to_plane @ pixels.column)) / stated
        kept = clear & (np.abs(left) <= _OUTLIER * 1.4826 * np.median(np.abs(left[clear])))
    scale = np.sum(left[used] ** 2) / (used.sum() - plane.shape[1])
    squares = np.unique((pixels.centres[used] / _STEP).round(), return_inverse=True)[1]
    means = np.bincount(squares, left[used]) ** 2 / np.bincount(squares)
    if means.mean() > scale * (1 + 2 * math.sqrt(2 / means.size)):
        scale = means.mean()
    return to_plane, scale * stated**2
