"""Alignment of the radiance reference on the calibrated irradiance, by a DOAS fit."""

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.doas.atlas import LARGEST_SHIFT
from chocho_dask.settings.fit import FitSettings
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import within

_MOST_STEPS = 20
_LARGEST_STEP = 0.15
#: The fit ends with a step that moves no channel further than this, in nm.
_SETTLED = 1e-4
#: The alignment fails if the residual is above this share of the irradiance's structure.
_LARGEST_MISFIT = 0.3
#: It also fails if the two spectra's structures correlate less than this.
_LEAST_CORRELATION = 0.5


def align(
    irradiance: Spline, wavelength: Floats, reference: Floats, terms: Floats, fit: FitSettings
) -> tuple[float, float]:
    """The shift and stretch to take from one row's `wavelength`, or NaN if none can be found.

    `terms` [term, channel] are the fit's cross-sections at `wavelength`. They explain the
    absorption that the reference has and the irradiance lacks.
    """
    inside = within(wavelength, fit.window)
    used = inside & np.isfinite(reference) & irradiance.supported(wavelength)
    unknowns = len(terms) + fit.polynomial_degree + 3
    result = (np.nan, np.nan)
    for _ in range(fit.max_fits):
        if used.sum() <= max(unknowns, inside.sum() / 2):
            break
        design = linear_design(wavelength[used], terms[:, used], fit)
        if not np.isfinite(design).all():
            break
        basis = np.linalg.qr(design).Q
        measured = np.log(reference[used])
        shift, stretch, residual = _iterate(irradiance, wavelength[used], measured, basis, fit)
        moved = wavelength[used] - shift - stretch * (wavelength[used] - fit.centre_wavelength)
        continuum = basis[:, : fit.polynomial_degree + 1]
        good = _matches(measured, np.log(irradiance(moved)), residual, continuum)
        result = (shift, stretch) if good else (np.nan, np.nan)
        spikes = np.abs(residual) > fit.spike_tolerance * np.sqrt(np.mean(residual**2))
        if not spikes.any():
            break
        used[used] = ~spikes
    return result


def _matches(measured: Floats, sunlight: Floats, residual: Floats, continuum: Floats) -> bool:
    """Whether the aligned reference really shows the Sun's lines.

    A small residual does not prove it, because Ring and the offsets can mimic any solar lines.
    """
    earth, sun = (one - continuum @ (continuum.T @ one) for one in (measured, sunlight))
    alike = earth @ sun > _LEAST_CORRELATION * np.linalg.norm(earth) * np.linalg.norm(sun)
    return bool(alike and np.linalg.norm(residual) < _LARGEST_MISFIT * np.linalg.norm(sun))


def linear_design(wavelength: Floats, terms: Floats, fit: FitSettings) -> Floats:
    """[channel, column] The closure polynomial's powers, then the terms."""
    scaled = (2 * wavelength - sum(fit.window)) / (fit.window[1] - fit.window[0])
    return np.hstack([np.vander(scaled, fit.polynomial_degree + 1), terms.T])


def _iterate(
    irradiance: Spline, wavelength: Floats, measured: Floats, basis: Floats, fit: FitSettings
) -> tuple[float, float, Floats]:
    """Gauss-Newton steps. Returns shift, stretch and the residual, which is NaN on failure."""
    distance = wavelength - fit.centre_wavelength
    moves = np.array([np.ones_like(distance), distance])[: 1 + fit.stretch]
    parameters = np.zeros(2)
    for _ in range(_MOST_STEPS):
        values, slope = irradiance.with_slope(wavelength - parameters[0] - parameters[1] * distance)
        columns = np.vstack([measured - np.log(values), moves * (-slope / values)])
        columns -= (columns @ basis) @ basis.T
        residual, jacobian = columns[0], columns[1:]
        try:
            step = np.linalg.solve(jacobian @ jacobian.T, jacobian @ residual)
        except np.linalg.LinAlgError:
            break
        furthest = np.abs(step @ moves).max()
        parameters[: step.size] += step * _LARGEST_STEP / max(furthest, _LARGEST_STEP)
        if not np.abs(parameters[: step.size] @ moves).max() <= LARGEST_SHIFT:
            break
        if furthest < _SETTLED:
            return parameters[0], parameters[1], residual - step @ jacobian
    return np.nan, np.nan, np.full(wavelength.size, np.nan)
