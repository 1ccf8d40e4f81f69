"""From an irradiance, a reference and laboratory spectra to the basis of the fit."""

from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats, Mask
from chocho_dask.doas import pseudo
from chocho_dask.doas.absorbers import MARGIN, CrossSections, is_computed_ring, needs_atlas
from chocho_dask.doas.alignment import align
from chocho_dask.doas.atlas import SubwindowFit
from chocho_dask.doas.basis import Basis, Term
from chocho_dask.doas.calibration import (
    Calibrated,
    absorbers_to_fit,
    apply_fits,
    atmospheres,
    blank_calibration,
    fit_rows,
    join_and_borrow,
    require_overlap,
    require_rows,
)
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.flags import Flag
from chocho_dask.settings.fit import CalibrationSettings, FitSettings
from chocho_dask.spectroscopy import convolution
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import (
    SlitTable,
    Spectrum,
    excerpt,
    row_count,
    select_rows,
    usable_channels,
    within,
)

#: For each unit of cross-section, the column's unit in the products and the factor to it.
_COLUMN_UNITS = {
    "cm2 molec-1": ("mol m-2", 1 / MOLECULES_PER_MOLE),
    "cm5 molec-2": ("mol2 m-5", 100 / MOLECULES_PER_MOLE**2),
    "cm4 molec-2": ("mol2 m-4", 1 / MOLECULES_PER_MOLE**2),
    "m-1": ("m", 1.0),
    "1": ("1", 1.0),
}
#: After a larger shift (nm) the alignment is repeated, with cross-sections at the new wavelengths.
_REALIGN_ABOVE = 0.02
_MOST_ALIGNMENTS = 3


@dataclass(frozen=True)
class Spectroscopy:
    """The spectra that a fit needs besides the measured ones."""

    solar: Spectrum | None
    #: By absorber name.
    cross_sections: dict[str, Spectrum]
    slits: SlitTable | None

    def rows(self, rows: slice) -> "Spectroscopy":
        return Spectroscopy(
            self.solar and select_rows(self.solar, rows),
            {name: select_rows(one, rows) for name, one in self.cross_sections.items()},
            self.slits and convolution.select_rows(self.slits, rows),
        )

    def require_rows(self, count: int) -> None:
        """Refuse files that were made for another number of rows. Call this before `rows`."""
        for spectrum in (self.solar, *self.cross_sections.values()):
            if spectrum is not None:
                require_rows(spectrum.source, row_count(spectrum), count)
        if self.slits is not None:
            require_rows(self.slits.source, len(self.slits.response), count)


def required_spectra(fit: FitSettings, calibration: CalibrationSettings) -> set[str]:
    """The built-in spectra that these settings use: "solar", and absorbers by name."""
    has_slits = calibration.slit_file is not None
    _check(fit, calibration, has_slits)
    if calibration.solar_convolved and calibration.solar_file is None:
        raise SettingsError("calibration.solar_convolved needs a calibration.solar_file")
    for absorber in fit.absorbers:
        if absorber.convolved and absorber.file is None:
            raise SettingsError(
                f"the absorber {absorber.name} is set as convolved, but has no file"
            )
    names = {one.name for one in fit.absorbers if one.file is None and not is_computed_ring(one)}
    if calibration.solar_file is None and _needs_solar(fit, calibration, has_slits):
        names.add("solar")
    return names


def list_terms(fit: FitSettings) -> tuple[Term, ...]:
    """The terms of the basis, in its order."""
    absorbers = (Term(absorber.name, *_COLUMN_UNITS[absorber.unit]) for absorber in fit.absorbers)
    return (*absorbers, *pseudo.instrument_terms(fit), *(pseudo.PUKITE_TERMS if fit.pukite else ()))


def fit_to_atlas(
    irradiance: Spectrum | None,
    reference: Spectrum | None,
    spectroscopy: Spectroscopy,
    fit: FitSettings,
    calibration: CalibrationSettings,
) -> SubwindowFit:
    """Fit the irradiance to the solar atlas. Without an irradiance, the reference is fitted."""
    standard, reference = _checked(irradiance, reference, spectroscopy, fit, calibration)
    assert spectroscopy.solar is not None
    attempts = atmospheres(spectroscopy.cross_sections, fit, calibration, sun=bool(irradiance))
    return fit_rows(standard, spectroscopy.solar, calibration, spectroscopy.slits, attempts)


def needs_calibration(fit: FitSettings, calibration: CalibrationSettings, has_slits: bool) -> bool:
    """Whether the calibration must run: if it is enabled, or to fit a slit that no file gives."""
    fits_slit = not has_slits and not all(absorber.convolved for absorber in fit.absorbers)
    return calibration.enabled or fits_slit


def build_basis(
    irradiance: Spectrum | None,
    reference: Spectrum | None,
    spectroscopy: Spectroscopy,
    fit: FitSettings,
    calibration: CalibrationSettings,
    fits: SubwindowFit | None = None,
) -> Basis:
    """Calibrate the irradiance, align the reference on it, and put the terms on its channels.

    Given only one of the two, that one is calibrated and is the reference. Rows depend on each
    other only through `join_and_borrow`, so groups of rows can be built apart if they are given
    their part of its result as `fits`.
    """
    inputs = irradiance, reference, spectroscopy, fit, calibration
    standard, reference = _checked(*inputs)
    label, values = usable_channels(reference.wavelength, reference.values)
    slits = spectroscopy.slits
    if needs_calibration(fit, calibration, slits is not None):
        fits = fits or join_and_borrow([fit_to_atlas(*inputs)])
        calibrated = apply_fits(fits, standard.wavelength, calibration, slits, fit.window)
    else:
        blank, none = blank_calibration(len(label), calibration), np.zeros(len(label), bool)
        slits = slits and convolution.resample(slits, fit.window)
        calibrated = Calibrated(blank, label, slits, none, none)
    absorbers = CrossSections(
        fit, spectroscopy.cross_sections, spectroscopy.solar, calibrated.slits
    )
    wavelength = calibrated.wavelength if calibration.enabled else label
    with np.errstate(divide="ignore", invalid="ignore"):
        if calibration.enabled:
            suns = _modelled_suns(calibrated, spectroscopy, absorbers, calibration, fit)
            if standard is not reference:
                solar_label, solar = usable_channels(standard.wavelength, standard.values)
                for row in np.flatnonzero(~calibrated.failed).tolist():
                    suns[row] = Spline(calibrated.wavelength[row], solar[row])
                wavelength = _corrected(label, solar_label, calibrated.wavelength)
                wavelength[calibrated.failed & ~calibrated.borrowed] = np.nan
            wavelength = _aligned(suns, wavelength, values, absorbers, fit)
        cross_sections = _cross_sections(wavelength, values, absorbers, fit)

    usable = within(wavelength, fit.window) & np.isfinite(values)
    complete = np.isfinite(cross_sections[:, _fitted(fit)]).all(axis=1)
    flags = np.zeros(len(label), np.uint32)
    flags[~usable.any(axis=1) | np.any(usable & ~complete, axis=1)] = Flag.CALIBRATION_FAILED
    inside = within(label, fit.window)
    present = np.sum(inside & np.isfinite(values), axis=1)
    flags[present < np.maximum(fit.min_channel_share * inside.sum(axis=1), 1)] = (
        Flag.REFERENCE_MISSING
    )
    if fit.pukite:
        cross_sections = _with_pukite(wavelength, cross_sections, flags == 0, fit)
    spectra = label, wavelength, values, cross_sections
    return Basis(list_terms(fit), *spectra, flags, calibrated.calibration, calibrated.borrowed)


def _needs_solar(fit: FitSettings, calibration: CalibrationSettings, has_slits: bool) -> bool:
    return needs_calibration(fit, calibration, has_slits) or any(map(needs_atlas, fit.absorbers))


def _check(fit: FitSettings, calibration: CalibrationSettings, has_slits: bool) -> None:
    absorbers_to_fit(fit, calibration)
    if fit.pukite and not fit.no2_indices:
        raise SettingsError("fit.pukite needs an absorber whose name starts with NO2")
    for absorber in fit.absorbers if calibration.solar_convolved else ():
        if needs_atlas(absorber):
            raise SettingsError(
                f"the absorber {absorber.name} needs a high-resolution solar spectrum, "
                "but calibration.solar_convolved is set"
            )
        if not absorber.convolved and not has_slits:
            raise SettingsError(
                f"the absorber {absorber.name} needs a calibration.slit_file, "
                "since no slit can be fitted with a convolved solar spectrum"
            )


def _checked(
    irradiance: Spectrum | None,
    reference: Spectrum | None,
    spectroscopy: Spectroscopy,
    fit: FitSettings,
    calibration: CalibrationSettings,
) -> tuple[Spectrum, Spectrum]:
    """The spectrum to calibrate and the reference, once all inputs are known to suit each other."""
    standard, reference = irradiance or reference, reference or irradiance
    if standard is None or reference is None:
        raise ValueError("a basis needs an irradiance or a radiance reference")
    rows, has_slits = len(reference.values), spectroscopy.slits is not None
    _check(fit, calibration, has_slits)
    if spectroscopy.solar is None and _needs_solar(fit, calibration, has_slits):
        raise SettingsError("these settings need a solar spectrum")
    if len(standard.values) != rows:
        cause = f"has {len(standard.values)} rows, but {reference.source} has {rows}"
        raise InputError(standard.source, cause)
    spectroscopy.require_rows(rows)
    require_overlap(reference.wavelength, fit.window, "fit.window")
    return standard, reference


def _modelled_suns(
    calibrated: Calibrated,
    spectroscopy: Spectroscopy,
    absorbers: CrossSections,
    calibration: CalibrationSettings,
    fit: FitSettings,
) -> dict[int, Spline]:
    """The convolved atlas for each row with a borrowed calibration, to align its reference on.

    Aligning refines the borrowed wavelengths, and fails if the reference shows no solar lines.
    """
    rows = np.flatnonzero(calibrated.borrowed).tolist()
    span = fit.window[0] - MARGIN, fit.window[1] + MARGIN
    if calibration.solar_convolved and spectroscopy.solar is not None:
        parts = {row: excerpt(spectroscopy.solar, row, *span) for row in rows}
        return {row: Spline(part.wavelength, part.values) for row, part in parts.items()}
    grid = convolution.uniform_grid(*span)[::4]
    return {row: Spline(grid, absorbers.sunlight(row, grid)) for row in rows}


def _corrected(label: Floats, solar_label: Floats, solar_wavelength: Floats) -> Floats:
    """The reference's wavelengths with the same correction as the irradiance's."""
    wavelength = label.copy()
    for row, correction in enumerate(solar_wavelength - solar_label):
        if (known := np.isfinite(correction)).any():
            wavelength[row] += np.interp(label[row], solar_label[row, known], correction[known])
    return wavelength


def _aligned(
    suns: dict[int, Spline],
    wavelength: Floats,
    reference: Floats,
    absorbers: CrossSections,
    fit: FitSettings,
) -> Floats:
    """The reference's `wavelength`, aligned in each row that has one of the `suns`."""
    wavelength, pending = wavelength.copy(), np.isin(np.arange(len(wavelength)), list(suns))
    for _ in range(_MOST_ALIGNMENTS):
        if not pending.any():
            break
        guess = np.where(pending[:, None], wavelength, np.nan)
        terms = _cross_sections(guess, reference, absorbers, fit)[:, _fitted(fit)]
        for row in np.flatnonzero(pending).tolist():
            shift, stretch = align(suns[row], guess[row], reference[row], terms[row], fit)
            wavelength[row] -= shift + stretch * (guess[row] - fit.centre_wavelength)
            pending[row] = abs(shift) > _REALIGN_ABOVE
    return wavelength


def _fitted(fit: FitSettings) -> Mask:
    """Which of the absorbers and instrument terms are fitted."""
    offsets = [power < fit.offset_terms for power in range(len(pseudo.instrument_terms(fit)) - 1)]
    return np.array([True] * len(fit.absorbers) + offsets + [fit.resol])


def _cross_sections(
    wavelength: Floats, reference: Floats, absorbers: CrossSections, fit: FitSettings
) -> Floats:
    """[row, term, channel] The absorbers and instrument terms, in and just beyond the window."""
    filled = within(wavelength, fit.window, MARGIN)
    result = np.full((len(wavelength), _fitted(fit).size, wavelength.shape[1]), np.nan)
    count = len(fit.absorbers)
    result[:, :count] = absorbers.at(np.where(filled, wavelength, np.nan))
    for row, near in enumerate(within(wavelength, fit.window, 2 * MARGIN)):
        terms = pseudo.instrument_cross_sections(wavelength[row, near], reference[row, near], fit)
        result[row, count:][:, filled[row]] = terms[:, filled[row, near]]
    return result


def _with_pukite(wavelength: Floats, others: Floats, good: Mask, fit: FitSettings) -> Floats:
    pukite = np.full((len(others), 2, others.shape[-1]), np.nan)
    for row in np.flatnonzero(good):
        pukite[row] = pseudo.pukite_cross_sections(wavelength[row], others[row, _fitted(fit)], fit)
    return np.concatenate([others, pukite], axis=1)
