"""Spectra and slit tables on vacuum wavelengths in nm, and which wavelengths they cover."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chocho_dask.arrays import Floats, Mask
from chocho_dask.errors import InputError

log = logging.getLogger(__name__)

#: A longer span without samples is a gap in the data, in nm.
_GAP = 5.5
#: What wavelengths get rounded to, in nm: decimals by people, and binary digits by compression.
_ROUND_STEPS = sorted([0.1, 0.05, 0.02, 0.01, 0.005, 0.001, *(2.0**-n for n in range(4, 11))])[::-1]
#: The spacing of float32 numbers near 1000 nm.
_FLOAT32_STEP = 6.2e-5
#: A polynomial of this degree follows TROPOMI's band-3 wavelengths to 7e-5 nm.
_DISPERSION_DEGREE = 6


@dataclass(frozen=True)
class Spectrum:
    """One spectrum [sample], or one per detector row [row, sample] with NaN where it has no data.

    `wavelength` has the shape of `values`. `source` names the file, for messages.
    """

    wavelength: Floats
    values: Floats
    source: str

    def __reduce__(self) -> tuple[Any, ...]:
        """Wavelengths that all rows share are pickled once, which halves a large table."""
        shared = self.wavelength.ndim == 2 and self.wavelength.strides[0] == 0
        return _unpickled, (
            self.wavelength[0] if shared else self.wavelength,
            self.values,
            self.source,
        )


def _unpickled(wavelength: Floats, values: Floats, source: str) -> Spectrum:
    return Spectrum(np.broadcast_to(wavelength, values.shape), values, source)


@dataclass(frozen=True)
class SlitTable:
    """Measured slit functions, not normalised. A table with one row serves every row."""

    #: [row, n] wavelengths at which the functions hold; n may be 1.
    wavelength: Floats
    #: [m] pixel minus light wavelength, ascending.
    offset: Floats
    #: [row, n, m]
    response: Floats
    source: str


def _refractive_index(vacuum: Floats) -> Floats:
    """Ciddor (1996), equation 1. It has poles in the far UV, so it is held constant below 185."""
    wavenumber_squared = (1e3 / np.maximum(vacuum, 185.0)) ** 2
    return (
        1
        + 0.05792105 / (238.0185 - wavenumber_squared)
        + 0.00167917 / (57.362 - wavenumber_squared)
    )


def vacuum_to_air(nm: ArrayLike) -> Floats:
    vacuum = np.asarray(nm, dtype=np.float64)
    return vacuum / _refractive_index(vacuum)


def air_to_vacuum(nm: ArrayLike) -> Floats:
    air = np.asarray(nm, dtype=np.float64)
    vacuum: Floats = air
    # The index is a function of the vacuum wavelength. Each pass gains four digits.
    for _ in range(3):
        vacuum = air * _refractive_index(vacuum)
    return vacuum


def within(wavelength: Floats, interval: tuple[float, float], margin: float = 0.0) -> Mask:
    """True for the wavelengths in an interval, or at most `margin` beyond it."""
    return (wavelength >= interval[0] - margin) & (wavelength <= interval[1] + margin)


def row_count(spectrum: Spectrum) -> int:
    """1 for a spectrum that serves every row."""
    return len(np.atleast_2d(spectrum.values))


def select_rows(spectrum: Spectrum, rows: slice) -> Spectrum:
    if row_count(spectrum) == 1:
        return spectrum
    return Spectrum(spectrum.wavelength[rows], spectrum.values[rows], spectrum.source)


def excerpt(spectrum: Spectrum, row: int, start: float, end: float) -> Spectrum:
    """One row's known samples from start to end, with enough beyond for a spline to settle."""
    row = row if row_count(spectrum) > 1 else 0
    wavelength = np.atleast_2d(spectrum.wavelength)[row]
    values = np.atleast_2d(spectrum.values)[row]
    known = np.flatnonzero(np.isfinite(wavelength) & np.isfinite(values))
    first, last = np.searchsorted(wavelength[known], (start, end))
    kept = known[max(first - 12, 0) : last + 12]
    return Spectrum(wavelength[kept].astype(float), values[kept].astype(float), spectrum.source)


def extent(spectrum: Spectrum) -> tuple[float, float]:
    """The wavelengths between which every row has data. Rows without any do not count."""
    known = np.atleast_2d(np.where(np.isfinite(spectrum.values), spectrum.wavelength, np.nan))
    first, last = np.fmin.reduce(known, axis=1), np.fmax.reduce(known, axis=1)
    return float(np.fmax.reduce(first)), float(np.fmin.reduce(last))


def require_coverage(spectrum: Spectrum, start: float, end: float) -> None:
    """Refuse a spectrum that stops short of start or end. A row without any data may pass."""
    known = np.where(np.isfinite(spectrum.values), spectrum.wavelength, np.nan)
    needed = f"{start:.2f} to {end:.2f} nm are needed"
    gaps: set[tuple[float, float]] = set()
    for row in np.atleast_2d(known):
        wavelength = row[np.isfinite(row)]
        if wavelength.size == 0:
            continue
        if wavelength[0] > start or wavelength[-1] < end:
            covered = f"{wavelength[0]:.2f} to {wavelength[-1]:.2f} nm"
            raise InputError(spectrum.source, f"covers {covered}, but {needed}")
        if not np.any((wavelength >= start) & (wavelength <= end)):
            raise InputError(spectrum.source, f"has a gap in its data where {needed}")
        wide = (np.diff(wavelength) > _GAP) & (wavelength[1:] > start) & (wavelength[:-1] < end)
        gaps.update(zip(wavelength[:-1][wide], wavelength[1:][wide], strict=True))
    if gaps:
        message = "%s has no data from %.1f to %.1f nm, and is interpolated there"
        log.warning(message, spectrum.source, *min(gaps))


def high_resolution(spectrum: Spectrum, start: float, end: float) -> Spectrum:
    """The `excerpt` of a spectrum that is still to be convolved."""
    if row_count(spectrum) > 1:
        raise InputError(spectrum.source, "has one spectrum per row, but is not set as convolved")
    part = excerpt(spectrum, 0, start, end)
    if part.values.size == 0:
        raise InputError(spectrum.source, "holds no data")
    return part


def unrounded(wavelength: Floats) -> Floats:
    """A detector's wavelengths [row, channel], with any rounding to a few decimals undone.

    A spectrometer's wavelengths are a smooth function of the channel number. So a row whose values
    are all multiples of a round step is replaced by the polynomial through them, provided that
    this moves none by more than the step. Other rows stay as they are.
    """
    steps = np.zeros(len(wavelength))
    for step in _ROUND_STEPS:
        # Nearly all rows are ruled out by a few of their channels, which is quick.
        rows = np.flatnonzero(_are_multiples(wavelength[:, ::40], step) & (steps == 0))
        steps[rows[_are_multiples(wavelength[rows], step)]] = step
    if not steps.any():
        return wavelength
    smooth, numbers = wavelength.astype(np.float64), np.linspace(-1, 1, wavelength.shape[1])
    powers = np.polynomial.legendre.legvander(numbers, _DISPERSION_DEGREE)
    for row in np.flatnonzero(steps):
        known = np.isfinite(wavelength[row])
        if known.sum() > 4 * _DISPERSION_DEGREE:
            own, given = powers[known], smooth[row, known]
            curve = own @ np.linalg.lstsq(own, given)[0]
            if _FLOAT32_STEP < np.abs(curve - given).max() <= steps[row]:
                smooth[row, known] = curve
    return smooth


def _are_multiples(wavelength: Floats, step: float) -> Mask:
    known = np.where(np.isfinite(wavelength), wavelength, 0).astype(np.float64)
    return np.asarray((np.abs(known - np.round(known / step) * step) < _FLOAT32_STEP).all(axis=1))


def usable_channels(wavelength: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Measured spectra [row, channel] as float64, with NaN for whatever cannot be used.

    That is a value that is not positive or has no wavelength, and a row whose wavelengths do
    not ascend. Wavelengths that were rounded are made smooth again.
    """
    wavelength = unrounded(np.where(np.isfinite(wavelength), wavelength, np.nan).astype(np.float64))
    highest = np.fmax.accumulate(wavelength, axis=1)
    wavelength[np.any(wavelength[:, 1:] <= highest[:, :-1], axis=1)] = np.nan
    usable = np.isfinite(wavelength) & np.isfinite(values) & (values > 0)
    return wavelength, np.where(usable, values, np.nan).astype(np.float64)
