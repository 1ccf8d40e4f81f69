"""Pseudo cross-sections: intensity offsets, the change of slit width, and Pukite's NO2 terms."""

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.doas.alignment import linear_design
from chocho_dask.doas.basis import Term
from chocho_dask.settings.fit import FitSettings
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import within

PUKITE_TERMS = (
    Term("Pukite_wavelength", "mol m-2 nm-1", 1 / MOLECULES_PER_MOLE),
    Term("Pukite_absorption", "mol2 m-4", 1 / MOLECULES_PER_MOLE**2),
)

#: The term resol is a finite difference over this change of slit width in nm, as in QDOAS.
_WIDENING = 0.05
#: Where a Gaussian is sampled, in units of its full width.
_GAUSSIAN_OFFSETS = np.arange(-5, 6) / 3
_GAUSSIAN = np.exp2(-4 * _GAUSSIAN_OFFSETS**2)


def instrument_terms(fit: FitSettings) -> tuple[Term, ...]:
    offsets = (Term("Offset_0"), Term("Offset_1", "nm-1"), Term("Offset_2", "nm-2"))
    return (*offsets[: max(fit.offset_terms, 2)], Term("resol"))


def instrument_cross_sections(wavelength: Floats, reference: Floats, fit: FitSettings) -> Floats:
    """[term, channel] One row's `instrument_terms`, NaN for those that are not fitted."""
    result = np.full((len(instrument_terms(fit)), wavelength.size), np.nan)
    inside = within(wavelength, fit.window) & (reference > 0)
    if not inside.any():
        return result
    # Light that is added to the radiance lowers the optical depth, and is a positive offset.
    offset = -reference[inside].mean() / reference
    for power in range(fit.offset_terms):
        result[power] = offset * (wavelength - fit.centre_wavelength) ** power
    if fit.resol:
        # Widths of Gaussians add in quadrature.
        blur = np.sqrt(_WIDENING * (_WIDENING + 2 * fit.resol_fwhm))
        known = wavelength[reference > 0]
        around = np.clip(wavelength[:, None] + blur * _GAUSSIAN_OFFSETS, known[0], known[-1])
        wider = Spline(wavelength, reference)(around) @ (_GAUSSIAN / _GAUSSIAN.sum())
        result[-1] = (wider / reference - 1) * fit.resol_fwhm / _WIDENING
    return result


def pukite_cross_sections(wavelength: Floats, fitted: Floats, fit: FitSettings) -> Floats:
    """[2, channel] The last NO2 cross-section times wavelength, and times itself.

    `fitted` [term, channel] holds the row's other fitted terms, absorbers first. The part of each
    new term that looks like NO2 is removed, so that adding the terms changes no NO2 column.
    """
    no2 = fit.no2_indices
    terms = fitted[no2[-1]] * np.array([wavelength - fit.centre_wavelength, fitted[no2[-1]]])
    used = within(wavelength, fit.window)
    used &= np.isfinite(fitted).all(axis=0)
    design = linear_design(wavelength[used], fitted[:, used], fit)
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    shares = np.linalg.lstsq(design / norms, terms[:, used].T)[0] / norms[:, None]
    result: Floats = terms - shares[fit.polynomial_degree + 1 :][no2].T @ fitted[no2]
    return result
