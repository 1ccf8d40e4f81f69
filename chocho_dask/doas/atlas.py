"""The solar atlas at the instrument's resolution, and the fit of a spectrum to it by sub-window."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chocho_dask.arrays import Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.settings.fit import CalibrationSettings
from chocho_dask.spectroscopy.convolution import (
    LARGEST_STRETCH,
    NARROWEST,
    STEP,
    lagrange_slopes,
    lagrange_weights,
    regrid,
    stretched_slopes,
    super_gaussian_slopes,
)
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import Spectrum, excerpt, high_resolution, require_coverage

#: Wavelengths may be wrong by this much, in nm.
LARGEST_SHIFT = 0.5

# Slits and convolved spectra are smooth, so they are kept at every fourth point of the fine grid
# only, and interpolated through six such points.
_STRIDE = 4
_COARSE_STEP = _STRIDE * STEP
_POINTS = 6
#: A tabulated slit changes within a sub-window, and is taken at this many wavelengths of each.
_NODES = 5


class Segments:
    """A coarse grid over each sub-window. A *curve* is a function on it, [window, curve, point]."""

    def __init__(self, edges: Floats) -> None:
        margin = LARGEST_SHIFT + _POINTS * _COARSE_STEP
        count = math.ceil((edges[1] - edges[0] + 2 * margin) / _COARSE_STEP)
        first = np.floor((edges[:-1, None] - margin) / _COARSE_STEP)
        self.edges = edges
        self.wavelength: Floats = (first + np.arange(count)) * _COARSE_STEP
        low, high = self.wavelength[:, 0], self.wavelength[:, -1]
        #: [window * node] where a tabulated slit is wanted.
        self.nodes: Floats = np.linspace(low, high, _NODES, axis=1).ravel()

    def sample(self, curves: Floats, wavelength: Floats) -> tuple[Floats, Floats]:
        """The curves at `wavelength` [window, channel], and the first one's slope."""
        windows, count = self.wavelength.shape
        place = (wavelength - self.wavelength[:, :1]) / _COARSE_STEP - (_POINTS // 2 - 1)
        first, phase = np.divmod(np.clip(place, 0, count - _POINTS), 1)
        first = first.astype(np.intp) + count * np.arange(windows)[:, None]
        flat = curves.transpose(0, 2, 1).reshape(windows * count, -1)
        near = flat.take(first[..., None] + np.arange(_POINTS), axis=0)
        values = (lagrange_weights(phase, _POINTS)[:, :, None] @ near)[:, :, 0]
        slope = np.vecdot(lagrange_slopes(phase, _POINTS), near[..., 0]) / _COARSE_STEP
        return values, slope

    def convolved_curves(self, spectrum: Spectrum, row: int) -> Floats:
        """The curves of a spectrum that is already convolved, held flat beyond its ends."""
        part = excerpt(spectrum, row, self.wavelength[0, 0], self.wavelength[-1, -1])
        spline = Spline(part.wavelength, part.values)
        return spline(np.clip(self.wavelength, *spline.ends))[:, None]


class Atlas:
    """A high-resolution solar spectrum, laid out so that a convolution is one matrix product.

    Each method gives the convolved Sun, then its derivatives by the slit's parameters, then one
    curve for each of the `absorbers`: the convolved product of the Sun and that cross-section.
    """

    def __init__(
        self, solar: Spectrum, segments: Segments, reach: float, absorbers: Sequence[Spectrum] = ()
    ) -> None:
        require_coverage(solar, segments.edges[0] - reach, segments.edges[-1] + reach)
        half = math.ceil(reach / _COARSE_STEP)
        #: Where the slit is wanted: pixel minus light wavelength.
        self.offset: Floats = np.arange(half, -half - 1, -1) * _COARSE_STEP
        # The atlas is smoothed with the interpolation's weights before it is thinned out. A
        # convolution then equals one on the fine grid, so narrow lines are not lost.
        weights = lagrange_weights(np.arange(_STRIDE) / _STRIDE, _POINTS)[:, ::-1].T.ravel()[1:]
        beyond = half * _STRIDE + weights.size // 2
        steps = np.arange(-beyond, (segments.wavelength.shape[1] - 1) * _STRIDE + beyond + 1)
        grids = segments.wavelength[:, :1] + steps * STEP
        part = high_resolution(solar, grids[0, 0], grids[-1, -1])
        if np.any(part.values <= 0):
            raise InputError(solar.source, "a solar spectrum must be positive")
        sun = np.array([regrid(part, grid) for grid in grids])
        lights = []
        for light in (sun, *(sun * [regrid(one, grid) for grid in grids] for one in absorbers)):
            coarse = np.array([np.convolve(one, weights, "valid")[::_STRIDE] for one in light])
            near = sliding_window_view(coarse, segments.wavelength.shape[1], axis=1)
            lights.append(np.ascontiguousarray(near))
        self._light, *self._absorbed = lights
        place = np.linspace(0, _NODES - 1, segments.wavelength.shape[1])
        self._shares = np.maximum(1 - np.abs(place - np.arange(_NODES)[:, None, None]), 0)

    def tabulated_curves(self, offset: Floats, response: Floats) -> Floats:
        """The curves for the slits at the segments' nodes, [window * node, offset]."""
        slits = [np.interp(self.offset, offset, slit, left=0, right=0) for slit in response]
        return self._blend(np.array(slits)[:, None])

    def stretched_curves(
        self, offset: Floats, response: Floats, peak: float, factors: Floats
    ) -> Floats:
        """As `tabulated_curves` with stretched flanks, then the derivatives by the two factors."""
        factors = factors.repeat(_NODES, axis=0)
        return self._blend(stretched_slopes(offset, response, peak, factors, self.offset))

    def _blend(self, slits: Floats) -> Floats:
        """The curves of slits [window * node, curve, offset], linear between the nodes."""
        windows, offsets, points = self._light.shape
        curves = slits.reshape(windows, -1, offsets) @ self._light
        plain = slits[:, 0].reshape(windows, _NODES, offsets)
        absorbed = ((plain @ light)[:, :, None] for light in self._absorbed)
        curves = np.concatenate([curves.reshape(windows, _NODES, -1, points), *absorbed], axis=2)
        blend: Floats = (curves * self._shares).sum(axis=1)
        return blend

    def fitted_curves(self, fwhm: Floats, shape: Floats, skew: Floats) -> Floats:
        """The curves for a super-Gaussian per window, then their derivatives by its parameters."""
        slits = super_gaussian_slopes(self.offset, fwhm[:, None], shape[:, None], skew[:, None])
        absorbed = (slits[0, :, None] @ light for light in self._absorbed)
        return np.concatenate([slits.transpose(1, 0, 2) @ self._light, *absorbed], axis=1)


class Parameter(NamedTuple):
    start: float
    lowest: float
    highest: float
    largest_step: float
    #: The fit has converged when a step is smaller than this.
    settled: float
    #: Whether a row's sub-windows share one value.
    common: bool = False


#: Places in the vector of parameters: shift, squeeze, and the first of the slit's parameters.
_SHIFT, _SQUEEZE, _SLIT = range(3)
_WAVELENGTH = (
    Parameter(0.0, -LARGEST_SHIFT, LARGEST_SHIFT, 0.15, 3e-4),
    Parameter(0.0, -0.05, 0.05, 0.01, 1e-4),
)
#: Width, shape and skew. The sub-windows share shape and skew: one alone has too few lines.
SUPER_GAUSSIAN = (
    Parameter(0.52, NARROWEST, 1.1, 0.12, 5e-4),
    Parameter(2.4, 1.2, 8.0, 0.6, 1e-2, common=True),
    Parameter(0.0, -0.6, 0.6, 0.15, 2e-3, common=True),
)
#: The factors that widen a tabulated slit below and above its peak.
STRETCHES = (Parameter(1.0, 1 / LARGEST_STRETCH, LARGEST_STRETCH, 0.15, 1e-3),) * 2
#: An absorber's amount. It is linear, so it needs no bounds, and settles when the others do.
_AMOUNT = Parameter(0.0, -np.inf, np.inf, np.inf, np.inf)

_MOST_STEPS = 20
#: A stretched slit table has kinks, which keep some fits swinging about their minimum. So after
#: this many steps of such a fit, a parameter's steps are halved whenever it turns back.
_PLAIN_STEPS = 8
_MOST_FITS = 8
_SPIKE_TOLERANCE = 5.0
#: A sub-window fails if the residual is above this share of the spectrum's own structure.
_LARGEST_MISFIT = 0.3


@dataclass(frozen=True)
class SubwindowFit:
    """Each [window] for one row, or [row, window] for several. NaN where the fit failed."""

    #: The middle of the sub-window's channels, as they are labelled.
    centre: Floats
    #: Label minus true wavelength at the centre, and its change per nm.
    shift: Floats
    squeeze: Floats
    #: [..., parameter, window]
    slit: Floats
    rms: Floats

    def __getitem__(self, rows: int | slice) -> "SubwindowFit":
        return SubwindowFit(*(values[rows] for values in vars(self).values()))


def fit_subwindows(
    label: Floats,
    spectrum: Floats,
    segments: Segments,
    curves: Callable[[Floats], Floats],
    slit: tuple[Parameter, ...],
    absorbers: int,
    settings: CalibrationSettings,
) -> SubwindowFit:
    """Fit one row. `curves` gives what an `Atlas` does, for slit parameters [window, `slit`]."""
    free = np.array([True, settings.squeeze, *[True] * (len(slit) + absorbers)])
    problem = _Problem(label, spectrum, segments, settings.continuum_degree, slit, absorbers)
    parameters, rms = problem.solve(curves, free)
    results = np.where(np.isfinite(rms), np.vstack([problem.centre, rms, parameters.T]), np.nan)
    centre, rms, shift, squeeze = results[:4]
    return SubwindowFit(centre, shift, squeeze, results[4 : 4 + len(slit)], rms)


class _Problem:
    """ln(spectrum) = ln(convolved atlas) + absorbers + polynomial, on arrays [window, channel]."""

    def __init__(
        self,
        label: Floats,
        spectrum: Floats,
        segments: Segments,
        degree: int,
        slit: tuple[Parameter, ...],
        absorbers: int,
    ) -> None:
        parameters = (*_WAVELENGTH, *slit, *[_AMOUNT] * absorbers)
        self.first_amount, self.has_kinks = _SLIT + len(slit), slit is STRETCHES
        start, self.lowest, self.highest, self.largest_step, self.settled, common = np.array(
            parameters
        ).T
        self.start, self.own = np.tile(start, (len(segments.wavelength), 1)), common == 0
        known = np.flatnonzero(np.isfinite(label))
        bounds = np.searchsorted(label[known], segments.edges)
        places = bounds[:-1, None] + np.arange(max(np.diff(bounds).max(), degree + 1))
        last = np.maximum(bounds[1:, None] - 1, 0)
        channels = known[np.minimum(places, last)]
        self.segments = segments
        self.label = label[channels]
        self.centre: Floats = (self.label[:, 0] + self.label[:, -1]) / 2
        self.distance = self.label - self.centre[:, None]
        self.used: Mask = (places < bounds[1:, None]) & np.isfinite(spectrum[channels])
        self.measured = np.log(np.where(self.used, spectrum[channels], 1.0))
        self.powers = np.polynomial.polynomial.polyvander(self.distance, degree)
        self.half_of_channels = np.diff(bounds) / 2

    def solve(self, curves: Callable[[Floats], Floats], free: Mask) -> tuple[Floats, Floats]:
        """Parameters and RMS. Spikes and failed sub-windows leave, and the rest is fitted anew."""
        unknowns = self.powers.shape[-1] + free[self.own].sum()
        for _ in range(_MOST_FITS):
            count = self.used.sum(axis=1)
            active = count >= np.maximum(unknowns + 3, self.half_of_channels)
            if not active.any():
                break
            self.used &= active[:, None]
            continuum = np.linalg.qr(self.powers * self.used[..., None]).Q * self.used[..., None]
            parameters, residual, settled = self._iterate(curves, free, continuum)
            misfit = np.sum(residual**2, axis=1)
            structure = _without(continuum, (self.measured * self.used)[..., None])
            spikes = np.abs(residual) > _SPIKE_TOLERANCE * np.sqrt(misfit.sum() / self.used.sum())
            good = settled & (misfit < _LARGEST_MISFIT**2 * np.sum(structure**2, axis=(1, 2)))
            if spikes.any():
                self.used &= ~spikes
            elif good[active].all():
                return parameters, np.sqrt(misfit / np.where(active, count - unknowns, np.nan))
            else:
                # Drop only the worst failures: through the shared slit, they can make others fail.
                worst = misfit >= misfit[active & ~good].max() / 4
                self.used[~good & worst] = False
        return self.start, np.full(len(self.start), np.nan)

    def _iterate(
        self, curves: Callable[[Floats], Floats], free: Mask, continuum: Floats
    ) -> tuple[Floats, Floats, Mask]:
        """Gauss-Newton steps. Returns the parameters, the residual and which windows settled."""
        windows, count = self.start.shape
        # `spread` maps the row's unknowns to each sub-window's parameters. Some are shared.
        own = np.arange(windows)[:, None] * self.own
        index = np.unique((count * own + np.arange(count))[:, free], return_inverse=True)[1].ravel()
        spread = np.eye(index.max() + 1)[index].reshape(windows, free.sum(), -1)
        parameters, step = self.start.copy(), np.zeros_like(self.start)
        damping = np.ones_like(step)
        for number in range(_MOST_STEPS):
            solar = curves(parameters[:, _SLIT : self.first_amount])
            columns = _without(continuum, self._linearise(solar, parameters, free))
            jacobian, residual = columns[..., 1:], columns[..., 0]
            products = spread.mT @ (jacobian.mT @ columns)
            normal = np.sum(products[..., 1:] @ spread, axis=0)
            # A tiny diagonal keeps the equations solvable when a sub-window has no channels in use.
            normal.flat[:: len(normal) + 1] += 1e-12
            previous = step.copy()
            step[:, free] = spread @ np.linalg.solve(normal, products[..., 0].sum(axis=0))
            if self.has_kinks and number >= _PLAIN_STEPS:
                damping[step * previous < 0] /= 2
                step *= damping
            settled = np.all(np.abs(step) < self.settled, axis=1)
            if settled.all():
                return (
                    parameters + step,
                    residual - (jacobian @ step[:, free, None])[..., 0],
                    settled,
                )
            if not np.isfinite(step).all():
                return self.start, np.ones_like(residual), settled
            parameters += np.clip(step, -self.largest_step, self.largest_step)
            parameters = np.clip(parameters, self.lowest, self.highest)
        return parameters, residual, settled

    def _linearise(self, curves: Floats, parameters: Floats, free: Mask) -> Floats:
        """[window, channel, column] The residual, then the model's change per free parameter."""
        error = parameters[:, _SHIFT, None] + parameters[:, _SQUEEZE, None] * self.distance
        values, slope = self.segments.sample(curves, self.label - error)
        solar = values[..., 0]
        by_shift = -slope / solar
        columns = [self.measured - np.log(solar), by_shift]
        if free[_SQUEEZE]:
            columns.append(by_shift * self.distance)
        columns.extend(values[..., curve] / solar for curve in range(1, values.shape[-1]))
        amounts = parameters[:, self.first_amount :].T
        for amount, depth in zip(amounts, columns[len(columns) - len(amounts) :], strict=True):
            columns[0] -= amount[:, None] * depth
        return np.where(self.used[..., None], np.stack(columns, axis=-1), 0.0)


def _without(continuum: Floats, columns: Floats) -> Floats:
    """What is left of each column after the best polynomial."""
    return columns - continuum @ (continuum.mT @ columns)
