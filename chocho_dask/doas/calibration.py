"""Wavelength calibration against the solar atlas, row by row (algorithm document, 6.2.2)."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from chocho_dask.arrays import Floats, Mask
from chocho_dask.doas.absorbers import is_computed_ring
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
from chocho_dask.settings.fit import Absorber, CalibrationSettings, FitSettings
from chocho_dask.spectroscopy import convolution
from chocho_dask.spectroscopy.ring import raman_reach, raman_spectrum
from chocho_dask.spectroscopy.spectrum import (
    SlitTable,
    Spectrum,
    high_resolution,
    require_coverage,
    row_count,
    usable_channels,
)

#: Wavelengths across the range at which a fitted slit is tabulated.
_SLIT_NODES = 9
#: A stretched slit table needs more of them, because its own shape changes with wavelength.
_STRETCHED_NODES = 33
#: Patterns for the names of the strongest absorbers, which the calibration fits by default.
_STRONGEST = ("o3|ozone", "no2", "o4|o2.?o2", "ring")
#: A shorter sub-window (nm) has too few channels for absorbers, which then make its shift noisy.
_SHORT = 5.0


@dataclass(frozen=True)
class AtmosphereTerms:
    """The absorbers that the calibration may fit, besides the Sun."""

    #: Cross-sections that are still to be convolved, and others that already are.
    fine: tuple[Spectrum, ...] = ()
    convolved: tuple[Spectrum, ...] = ()
    #: Whether to compute a Ring spectrum from the solar atlas.
    ring: bool = False

    def __len__(self) -> int:
        return len(self.fine) + len(self.convolved) + self.ring


#: For the Sun's own light.
_NO_ATMOSPHERE = AtmosphereTerms()


def absorbers_to_fit(fit: FitSettings, settings: CalibrationSettings) -> list[Absorber]:
    """The absorbers that `calibration.absorbers` names, or else the first O3, NO2, O4 and Ring."""
    by_name = {absorber.name: absorber for absorber in fit.absorbers}
    if settings.absorbers is None:
        kinds = ([x for x in fit.absorbers if re.match(key, x.name, re.I)] for key in _STRONGEST)
        return [found[0] for found in kinds if found]
    if unknown := [name for name in settings.absorbers if name not in by_name]:
        raise SettingsError(
            f"calibration.absorbers: {unknown[0]} is none of fit.absorbers ({', '.join(by_name)})"
        )
    return [by_name[name] for name in dict.fromkeys(settings.absorbers)]


def atmospheres(
    spectra: Mapping[str, Spectrum], fit: FitSettings, settings: CalibrationSettings, *, sun: bool
) -> tuple[AtmosphereTerms, ...]:
    """The sets of absorbers to try in turn. `sun` says that the spectrum is an irradiance."""
    absorbers = absorbers_to_fit(fit, settings)
    files = [absorber for absorber in absorbers if absorber.name in spectra]
    air = AtmosphereTerms(
        tuple(spectra[absorber.name] for absorber in files if not absorber.convolved),
        tuple(spectra[absorber.name] for absorber in files if absorber.convolved),
        any(map(is_computed_ring, absorbers)) and not settings.solar_convolved,
    )
    if settings.absorbers is not None or not air:
        return (air,)
    short = (settings.range[1] - settings.range[0]) / settings.windows < _SHORT
    return (_NO_ATMOSPHERE, air) if sun or short else (air, _NO_ATMOSPHERE)


def fit_rows(
    measured: Spectrum,
    solar: Spectrum,
    settings: CalibrationSettings,
    slits: SlitTable | None = None,
    attempts: Sequence[AtmosphereTerms] = (_NO_ATMOSPHERE,),
) -> SubwindowFit:
    """Fit the sub-windows of each row. Without `slits`, each row's slit is fitted as well.

    A row in which a sub-window fails is fitted again with the next of the `attempts`, and keeps
    the better fit. Unless that has more than half of the sub-windows, the row is NaN.
    """
    label, spectrum = usable_channels(measured.wavelength, measured.values)
    require_overlap(label, settings.range, "calibration.range")
    _require_channels(label, settings)
    require_rows(solar.source, row_count(solar), len(label))
    if slits is not None:
        require_rows(slits.source, len(slits.response), len(label))
    slit = _Slit(slits, settings)
    centre, shift, squeeze, rms = np.full((4, len(label), settings.windows), np.nan)
    shape = np.full((len(label), len(slit.parameters), settings.windows), np.nan)
    for atmosphere in attempts:
        if np.isfinite(rms).all():
            break
        fitter = _RowFitter(solar, slit, atmosphere)
        for row in np.flatnonzero(np.isnan(rms).any(axis=1)).tolist():
            fit = fitter.fit(row, label[row], spectrum[row])
            if fit is not None and _is_better(fit.rms, rms[row]):
                centre[row], shift[row], squeeze[row] = fit.centre, fit.shift, fit.squeeze
                shape[row], rms[row] = fit.slit, fit.rms
    return SubwindowFit(centre, shift, squeeze, shape, rms)


def _is_better(rms: Floats, earlier: Floats) -> bool:
    """Whether a row's fit has more sub-windows than the earlier one, or under half its RMS."""
    gained = np.isnan(earlier).sum() - np.isnan(rms).sum()
    return bool(gained > 0 if gained else np.nansum(rms) < np.nansum(earlier) / 2)


def join_and_borrow(parts: Sequence[SubwindowFit]) -> SubwindowFit:
    """Join consecutive groups of rows, and interpolate failed rows from their neighbours.

    Wavelength errors and slits change slowly across the detector. A borrowed row has a shift, but
    its RMS stays NaN.
    """
    arrays = zip(*(vars(part).values() for part in parts), strict=True)
    fit = SubwindowFit(*map(np.concatenate, arrays))
    failed = np.flatnonzero(np.isnan(fit.rms).all(axis=1))
    for values in (fit.centre, fit.shift, fit.squeeze, *fit.slit.swapaxes(0, 1)):
        for window in values.T:
            if (good := np.flatnonzero(np.isfinite(window))).size:
                window[failed] = np.interp(failed, good, window[good])
    return fit


@dataclass(frozen=True)
class Calibrated:
    """What the calibration found. A row that failed and has not borrowed is NaN in all of it."""

    #: What was fitted. Borrowed values are not in it.
    calibration: Calibration
    #: [row, channel] true wavelengths.
    wavelength: Floats
    #: The given or fitted slits, ready for `convolve`. None if the solar spectrum was convolved
    #: and none was given.
    slits: SlitTable | None
    #: [row] whether the row's own fit failed, and whether it took its neighbours' values instead.
    failed: Mask
    borrowed: Mask


def apply_fits(
    fits: SubwindowFit,
    wavelength: Floats,
    settings: CalibrationSettings,
    slits: SlitTable | None = None,
    span: tuple[float, float] | None = None,
) -> Calibrated:
    """Turn the results of `fit_rows` into true wavelengths and slits.

    Stretched slits are tabulated over `span`, by default the calibrated range.
    """
    label, slit = usable_channels(wavelength, wavelength)[0], _Slit(slits, settings)
    result = blank_calibration(len(label), settings)
    true, failed = np.full(label.shape, np.nan), np.asarray(np.isnan(fits.rms).all(axis=1))
    nodes, offset = np.linspace(*settings.range, _SLIT_NODES), convolution.offset_grid(slit.reach)
    if settings.slit_stretch:
        nodes = np.linspace(*(span or settings.range), _STRETCHED_NODES)
    response = np.full((len(label), nodes.size, offset.size), np.nan)
    known = np.isfinite(fits.shift).any(axis=1)
    for row in np.flatnonzero(known).tolist():
        fit = fits[row]
        true[row] = label[row] - _wavelength_error(fit, label[row], settings)
        if slit.parameters:
            response[row] = slit.fitted(row, fit, nodes, offset)
        if not failed[row]:
            result.wavelength[row], result.shift[row] = fit.centre - fit.shift, fit.shift
            result.squeeze[row], result.rms[row] = fit.squeeze, fit.rms
            result.slit_fwhm[row] = slit.widths(row, fit)
    if not slit.parameters:
        return Calibrated(result, true, slit.table, failed, failed & known)
    response /= response.sum(axis=-1, keepdims=True)
    slits = SlitTable(np.tile(nodes, (len(label), 1)), offset, response, "the fitted slit")
    return Calibrated(result, true, slits, failed, failed & known)


def calibrate(
    wavelength: Floats,
    spectrum: Floats,
    solar: Spectrum,
    settings: CalibrationSettings,
    slits: SlitTable | None = None,
    attempts: Sequence[AtmosphereTerms] = (_NO_ATMOSPHERE,),
) -> Calibrated:
    """Calibrate spectra [row, channel], each row by itself."""
    fits = fit_rows(Spectrum(wavelength, spectrum, ""), solar, settings, slits, attempts)
    return apply_fits(fits, wavelength, settings, slits)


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


class _Slit:
    """The slit as the settings have it: a table, a stretched table, a super-Gaussian or none."""

    def __init__(self, table: SlitTable | None, settings: CalibrationSettings) -> None:
        self.table, self.settings = table and convolution.resample(table, settings.range), settings
        #: How far the slit may reach, in nm.
        self.reach = float(self.table.offset[-1]) if self.table else convolution.FITTED_REACH
        #: What is fitted of it.
        self.parameters: tuple[Parameter, ...] = ()
        if settings.slit_stretch:
            self.reach, self.parameters = self.reach * convolution.LARGEST_STRETCH, STRETCHES
        elif table is None and not settings.solar_convolved:
            self.parameters = SUPER_GAUSSIAN

    def widths(self, row: int, fit: SubwindowFit) -> Floats:
        """[window] The full width at half maximum. A table is averaged over each sub-window."""
        if (table := self.table) is None:
            return fit.slit[0] if len(fit.slit) else np.full(fit.rms.shape, np.nan)
        edges = np.linspace(*self.settings.range, self.settings.windows + 1)
        spots = edges[:-1, None] + (edges[1] - edges[0]) * (np.arange(5) + 0.5) / 5
        response = convolution.response_at(table, row, spots.ravel()).reshape(*spots.shape, -1)
        offset, response = table.offset, response.mean(axis=1)
        if self.settings.slit_stretch:
            wide, peak = convolution.offset_grid(self.reach), _peak(table, row)
            response = convolution.stretched_slopes(offset, response, peak, fit.slit.T, wide)[:, 0]
            offset = wide
        return np.where(np.isfinite(fit.rms), convolution.full_width(offset, response), np.nan)

    def fitted(self, row: int, fit: SubwindowFit, nodes: Floats, offset: Floats) -> Floats:
        """[node, offset] The slit at some wavelengths, smoothed across the sub-windows."""

        def smooth(values: Floats) -> Floats:
            return _smooth(fit.centre, values, self.settings.slit_degree, nodes, self.settings)

        if (table := self.table) is None:
            shape, skew = np.nanmax(fit.slit[1:], axis=1)
            return convolution.super_gaussian(offset, smooth(fit.slit[0])[:, None], shape, skew)
        factors = np.column_stack([smooth(flank) for flank in fit.slit])
        factors = factors.clip(1 / convolution.LARGEST_STRETCH, convolution.LARGEST_STRETCH)
        given, peak = convolution.response_at(table, row, nodes), _peak(table, row)
        return convolution.stretched_slopes(table.offset, given, peak, factors, offset)[:, 0]


class _RowFitter:
    """Fits one row at a time to the Sun and an atmosphere, as seen through that row's slit."""

    def __init__(self, solar: Spectrum, slit: _Slit, atmosphere: AtmosphereTerms) -> None:
        self.solar, self.slit, self.atmosphere = solar, slit, atmosphere
        self.settings = settings = slit.settings
        self.segments = Segments(np.linspace(*settings.range, settings.windows + 1))
        low, high = self.segments.wavelength.min(), self.segments.wavelength.max()
        self.span = low - slit.reach - 0.1, high + slit.reach + 0.1
        self.fine = [_scaled(high_resolution(one, *self.span)) for one in atmosphere.fine]
        if atmosphere.ring:
            self.fine.append(_ring(solar, *self.span))
        self.atlas = None
        if settings.solar_convolved:
            require_coverage(solar, *settings.range)
        else:
            self.atlas = Atlas(solar, self.segments, slit.reach, self.fine)

    def fit(self, row: int, label: Floats, spectrum: Floats) -> SubwindowFit | None:
        """One row's fit, or None unless most of its sub-windows could be fitted."""
        if np.isnan(spectrum).all():
            return None
        unknowns = self.slit.parameters, len(self.atmosphere)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            curves = self._curves(row)
            fit = fit_subwindows(label, spectrum, self.segments, curves, *unknowns, self.settings)
            if self.slit.parameters is SUPER_GAUSSIAN:
                # The fit moved the slit's peak, but a channel's wavelength is its centroid's.
                fit = replace(fit, shift=fit.shift + convolution.centroid_from_peak(*fit.slit))
            if np.isfinite(fit.rms).mean() > 0.5:
                return fit
        return None

    def _curves(self, row: int) -> Callable[[Floats], Floats]:
        """The curves of `_atlas_curves`, then those of the absorbers that the atlas lacks."""
        from_atlas, segments = self._atlas_curves(row), self.segments
        sections = [segments.convolved_curves(one, row) for one in self.atmosphere.convolved]
        if self.atlas is None and self.fine and self.slit.table:
            grid, at = convolution.uniform_grid(*self.span), segments.wavelength
            fine = np.array([convolution.regrid(one, grid) for one in self.fine])
            table = convolution.select_rows(self.slit.table, slice(row, row + 1))
            seen = convolution.convolve(grid, fine, table, at.reshape(1, -1))[0]
            sections += list(seen.reshape(len(fine), len(at), 1, -1))
        if not sections:
            return from_atlas
        depths = np.concatenate([one / (np.abs(one).max() or 1) for one in sections], axis=1)

        def curves(slit: Floats) -> Floats:
            others = from_atlas(slit)
            return np.concatenate([others, others[:, :1] * depths], axis=1)

        return curves

    def _atlas_curves(self, row: int) -> Callable[[Floats], Floats]:
        """The convolved Sun and what goes with it, as a function of the slit's parameters."""
        atlas, table, nodes = self.atlas, self.slit.table, self.segments.nodes
        if atlas is None:
            fixed = self.segments.convolved_curves(self.solar, row)
        elif table is None:
            return lambda values: atlas.fitted_curves(*values.T)
        elif self.settings.slit_stretch:
            given = table.offset, convolution.response_at(table, row, nodes), _peak(table, row)
            return partial(atlas.stretched_curves, *given)
        else:
            fixed = atlas.tabulated_curves(table.offset, convolution.response_at(table, row, nodes))
        return lambda _: fixed


def _scaled(section: Spectrum) -> Spectrum:
    """With a largest value of 1, so that its amount is of the size of the other unknowns."""
    return replace(section, values=section.values / (np.abs(section.values).max() or 1))


def _ring(solar: Spectrum, start: float, end: float) -> Spectrum:
    """The Ring effect as a high-resolution cross-section: Raman-scattered over direct sunlight."""
    sun = high_resolution(solar, start - raman_reach(end), end + raman_reach(end))
    raman = raman_spectrum(sun)
    direct = np.interp(raman.wavelength, sun.wavelength, sun.values)
    return replace(raman, values=raman.values / direct)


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
