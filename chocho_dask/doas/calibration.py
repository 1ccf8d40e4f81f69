"""Wavelength calibration against the solar atlas, row by row (algorithm document, 6.2.2)."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from chocho_dask.arrays import Floats, Mask
from chocho_dask.doas.atlas import (
    STRETCHES,
    SUPER_GAUSSIAN,
    Atlas,
    Parameter,
    Segments,
    SubwindowFit,
    fit_subwindows,
)
from chocho_dask.doas.basis import Calibration
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.settings.fit import CalibrationSettings
from chocho_dask.spectroscopy import convolution
from chocho_dask.spectroscopy.spectrum import (
    SlitTable,
    Spectrum,
    require_coverage,
    row_count,
    usable_channels,
)

#: Wavelengths across the range at which a fitted slit is tabulated.
_SLIT_NODES = 9
#: A stretched slit table needs more of them, because its own shape changes with wavelength.
_STRETCHED_NODES = 33


@dataclass(frozen=True)
class Calibrated:
    """What the calibration found. A row that failed is NaN in all of it."""

    calibration: Calibration
    #: [row, channel] true wavelengths.
    wavelength: Floats
    #: The given or fitted slits, ready for `convolve`. None if the solar spectrum was convolved
    #: and none was given.
    slits: SlitTable | None
    #: [row]
    failed: Mask


def calibrate(
    wavelength: Floats,
    spectrum: Floats,
    solar: Spectrum,
    settings: CalibrationSettings,
    slits: SlitTable | None = None,
    span: tuple[float, float] | None = None,
) -> Calibrated:
    """Calibrate spectra [row, channel]. Without `slits`, each row's slit is fitted as well.

    Stretched slits are tabulated over `span`, by default the calibrated range.
    """
    label, spectrum = usable_channels(wavelength, spectrum)
    require_overlap(label, settings.range, "calibration.range")
    _require_channels(label, settings)
    require_rows(solar.source, row_count(solar), len(label))
    if slits is not None:
        require_rows(slits.source, len(slits.response), len(label))
        slits = convolution.resample(slits, settings.range)
    fitter = _RowFitter(solar, slits, settings)
    result = blank_calibration(len(label), settings)
    true = np.full(label.shape, np.nan)
    nodes, offset = np.linspace(*settings.range, _SLIT_NODES), convolution.offset_grid(fitter.reach)
    if settings.slit_stretch:
        nodes = np.linspace(*(span or settings.range), _STRETCHED_NODES)
    fits_slit = settings.slit_stretch or (slits is None and not settings.solar_convolved)
    response = np.full((len(label), nodes.size, offset.size), np.nan)
    for row in range(len(label)):
        fit = fitter.fit(row, label[row], spectrum[row])
        if fit is None:
            continue
        result.wavelength[row] = fit.centre - fit.shift
        result.shift[row], result.squeeze[row], result.rms[row] = fit.shift, fit.squeeze, fit.rms
        result.slit_fwhm[row] = fitter.widths(row, fit)
        true[row] = label[row] - _wavelength_error(fit, label[row], settings)
        if fits_slit:
            response[row] = fitter.fitted_slits(row, fit, nodes, offset)
    if fits_slit:
        response /= response.sum(axis=-1, keepdims=True)
        slits = SlitTable(np.tile(nodes, (len(label), 1)), offset, response, "the fitted slit")
    return Calibrated(result, true, slits, np.isnan(true).all(axis=1))


def blank_calibration(rows: int, settings: CalibrationSettings) -> Calibration:
    return Calibration(*np.full((5, rows, settings.windows), np.nan))


def require_rows(source: str, found: int, rows: int) -> None:
    """Refuse an input that has neither one row for all nor one for each."""
    if found not in (1, rows):
        raise InputError(source, f"has {found} rows, but the spectra have {rows}")


def require_overlap(label: Floats, interval: tuple[float, float], setting: str) -> None:
    """Refuse an interval that belongs to another band than the wavelengths."""
    known = label[label > 0]
    if known.size and not np.any((known >= interval[0]) & (known <= interval[1])):
        raise SettingsError(
            f"{setting} is {interval[0]:g} to {interval[1]:g} nm, "
            f"but the spectra cover {known.min():.1f} to {known.max():.1f} nm"
        )


def _require_channels(label: Floats, settings: CalibrationSettings) -> None:
    steps = np.diff(label, axis=1)
    steps = steps[np.isfinite(steps)]
    needed = settings.continuum_degree + 7
    width = (settings.range[1] - settings.range[0]) / settings.windows
    if steps.size and width < needed * np.median(steps):
        raise SettingsError(
            f"calibration.windows: sub-windows of {width:.2f} nm hold fewer than the {needed} "
            "channels that each needs"
        )


class _RowFitter:
    """Fits one row at a time to the solar spectrum, as seen through that row's slit."""

    def __init__(
        self, solar: Spectrum, slits: SlitTable | None, settings: CalibrationSettings
    ) -> None:
        self.solar, self.slits, self.settings = solar, slits, settings
        self.segments = Segments(np.linspace(*settings.range, settings.windows + 1))
        #: How far the slit may reach, in nm.
        self.reach = convolution.FITTED_REACH if slits is None else float(slits.offset[-1])
        if settings.slit_stretch:
            self.reach *= convolution.LARGEST_STRETCH
        self.atlas = None
        if settings.solar_convolved:
            require_coverage(solar, *settings.range)
        else:
            self.atlas = Atlas(solar, self.segments, self.reach)

    def _mean_slits(self, slits: SlitTable, row: int) -> Floats:
        """[window, offset] A row's tabulated slit, averaged over each sub-window."""
        edges = self.segments.edges
        spots = edges[:-1, None] + (edges[1] - edges[0]) * (np.arange(5) + 0.5) / 5
        response = convolution.response_at(slits, row, spots.ravel()).reshape(*spots.shape, -1)
        mean: Floats = response.mean(axis=1)
        return mean

    def fit(self, row: int, label: Floats, spectrum: Floats) -> SubwindowFit | None:
        """None unless most sub-windows could be fitted."""
        if np.isnan(spectrum).all():
            return None
        curves, parameters = self._curves(row)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            fit = fit_subwindows(label, spectrum, self.segments, curves, parameters, self.settings)
            if parameters is SUPER_GAUSSIAN:
                # The fit moved the slit's peak, but a channel's wavelength is its centroid's.
                fit = replace(fit, shift=fit.shift + convolution.centroid_from_peak(*fit.slit))
            if np.isfinite(fit.rms).mean() > 0.5:
                return fit
        return None

    def widths(self, row: int, fit: SubwindowFit) -> Floats:
        """[window] The slit's full width at half maximum."""
        if self.slits is None:
            return fit.slit[0] if len(fit.slit) else np.full(fit.rms.shape, np.nan)
        offset, response = self.slits.offset, self._mean_slits(self.slits, row)
        if self.settings.slit_stretch:
            wide, peak = convolution.offset_grid(self.reach), _peak(self.slits, row)
            response = convolution.stretched_slopes(offset, response, peak, fit.slit.T, wide)[:, 0]
            offset = wide
        return np.where(np.isfinite(fit.rms), convolution.full_width(offset, response), np.nan)

    def fitted_slits(self, row: int, fit: SubwindowFit, nodes: Floats, offset: Floats) -> Floats:
        """[node, offset] The slit at some wavelengths, smoothed across the sub-windows."""

        def smooth(values: Floats) -> Floats:
            return _smooth(fit.centre, values, self.settings.slit_degree, nodes, self.settings)

        if (table := self.slits) is None:
            shape, skew = np.nanmax(fit.slit[1:], axis=1)
            return convolution.super_gaussian(offset, smooth(fit.slit[0])[:, None], shape, skew)
        factors = np.column_stack([smooth(flank) for flank in fit.slit])
        factors = factors.clip(1 / convolution.LARGEST_STRETCH, convolution.LARGEST_STRETCH)
        given, peak = convolution.response_at(table, row, nodes), _peak(table, row)
        return convolution.stretched_slopes(table.offset, given, peak, factors, offset)[:, 0]

    def _curves(self, row: int) -> tuple[Callable[[Floats], Floats], tuple[Parameter, ...]]:
        """The convolved Sun as a function of the slit's parameters, and those parameters."""
        atlas, table, nodes = self.atlas, self.slits, self.segments.nodes
        if atlas is None:
            fixed = self.segments.convolved_curves(self.solar, row)
        elif table is None:
            return lambda values: atlas.fitted_curves(*values.T), SUPER_GAUSSIAN
        elif self.settings.slit_stretch:
            given = table.offset, convolution.response_at(table, row, nodes), _peak(table, row)
            return partial(atlas.stretched_curves, *given), STRETCHES
        else:
            fixed = atlas.tabulated_curves(table.offset, convolution.response_at(table, row, nodes))
        return lambda _: fixed, ()


def _peak(slits: SlitTable, row: int) -> float:
    """The offset about which a slit is stretched: as in QDOAS, the first function's peak."""
    return float(slits.offset[convolution.response_at(slits, row, np.zeros(1)).argmax()])


def _wavelength_error(fit: SubwindowFit, label: Floats, settings: CalibrationSettings) -> Floats:
    """Label minus true wavelength."""
    if settings.windows == 1:
        return fit.shift + fit.squeeze * (np.clip(label, *settings.range) - fit.centre)
    return _smooth(fit.centre, fit.shift, settings.shift_degree, label, settings)


def _smooth(
    centre: Floats, values: Floats, degree: int, wavelength: Floats, settings: CalibrationSettings
) -> Floats:
    """A polynomial through the good sub-windows' values, held constant beyond those windows."""
    good = np.flatnonzero(np.isfinite(values))
    # Lower the degree by one for each failed sub-window, so the polynomial cannot swing in the gap.
    degree = min(degree, max(degree - (values.size - good.size), 1), good.size - 1)
    start, end = settings.range
    limits = start + (end - start) / settings.windows * np.array([good[0], good[-1] + 1])
    middle, half = (start + end) / 2, (end - start) / 2
    powers = polynomial.polyvander((centre[good] - middle) / half, degree)
    coefficients = np.linalg.solve(powers.T @ powers, powers.T @ values[good])
    smooth: Floats = polynomial.polyval(
        (np.clip(wavelength, *limits) - middle) / half, coefficients
    )
    return smooth
