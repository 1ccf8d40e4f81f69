"""The day's fit model: calibration by groups of rows, the heterogeneity terms, factorisation."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.doas import heterogeneity
from chocho_dask.doas.atlas import SubwindowFit
from chocho_dask.doas.basis import Basis
from chocho_dask.doas.calibration import join_and_borrow
from chocho_dask.doas.fit_model import (
    HETEROGENEITY_TERMS,
    FitModel,
    build_model,
    join_rows,
    with_heterogeneity,
)
from chocho_dask.doas.terms import Spectroscopy, build_basis, fit_to_atlas, needs_calibration
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.products.aux_files import RadianceReference
from chocho_dask.formats.products.l2_writer import calibration_values
from chocho_dask.settings import Settings
from chocho_dask.settings.fit import CalibrationSettings, FitSettings
from chocho_dask.spectroscopy.spectrum import Spectrum, select_rows, within
from chocho_dask.steps.auxiliary import FROM_FILE, open_reference, reference_dataset, reference_of
from chocho_dask.steps.datasets import (
    as_list,
    load,
    new_dataset,
    require_dataset,
    require_rows,
    selected_rows,
    source_of,
    take,
)
from chocho_dask.steps.provenance import (
    FIT_FINGERPRINT,
    STAND_INS,
    GivenSettings,
    inherited,
    joined,
    of_day,
    recorded_settings,
    recording,
    review_file,
    review_table,
    settings_or_recorded,
)
from chocho_dask.steps.residuals import derive_heterogeneity
from chocho_dask.steps.sectors import Sectors, sector_parts
from chocho_dask.steps.spectra import load_spectroscopy, uses_stand_ins
from chocho_dask.tasks import Delayed, compute, share, task

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_ROWS_PER_TASK = 75
#: What `build_basis` takes: the irradiance, the reference, the other spectra and the settings.
_Inputs = tuple[Spectrum | None, Spectrum | None, Spectroscopy, FitSettings, CalibrationSettings]


@dataclass(frozen=True, repr=False)
class DayModel:
    """All that the fit needs besides the radiances. `fit_model` makes it.

    Attributes
    ----------
    settings
        The `Settings` that it was made with. `slant_columns` follows them.
    reference
        The radiance reference with its heterogeneity terms, as `write_auxiliary` takes it. None if
        the irradiance is the reference.
    """

    settings: Settings
    reference: xr.Dataset | None
    _fit: FitModel
    #: [row, window channel] wavelengths, and [row, term, window channel] cross-sections.
    _spectra: tuple[Floats, Floats]
    _attributes: dict[str, Any]
    #: What `selected_rows` gave for its inputs.
    _rows: dict[str, xr.Variable] = field(default_factory=dict)
    _table: Delayed = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_table", share(self._fit))

    def to_dataset(self) -> xr.Dataset:
        """The calibration of each row and sub-window, and each term's `cross_section`.

        A cross-section is the optical depth for one `term_unit` of its column. It is NaN outside
        the fit window, and where a term is not fitted.
        """
        wavelength, cross_sections = self._spectra
        terms, channels = self._fit.terms, ("ground_pixel", "window_channel")
        dataset = new_dataset(calibration_values(self._fit.calibration), self._attributes)
        dataset["cross_section"] = (channels[0], "term", channels[1]), cross_sections
        dataset["use_row"] = "ground_pixel", self._fit.flags == 0
        return dataset.assign_coords(
            wavelength=(channels, wavelength, {"units": "nm"}),
            term=[term.name for term in terms],
            term_unit=("term", [term.unit for term in terms]),
        )

    def __repr__(self) -> str:
        return repr(self.to_dataset()).replace("xarray.Dataset", "chocho_dask.steps.DayModel", 1)

    def _repr_html_(self) -> str:
        return str(self.to_dataset()._repr_html_())


def fit_model(
    irradiance: xr.Dataset | None,
    reference: xr.Dataset | None,
    granules: Iterable[xr.Dataset] = (),
    settings: GivenSettings = None,
) -> DayModel:
    """Calibrate the wavelengths, convolve the cross-sections and set up each row's fit.

    This step computes. It is needed once for a day.

    Parameters
    ----------
    irradiance
        From `open_irradiance`. With None, the reference is calibrated in its place.
    reference
        From `radiance_reference` or `open_auxiliary`. With None, or with `reference.source` set to
        "irradiance", the Sun is the reference.
    granules
        The day's granules. The heterogeneity terms come from those that cross the Pacific, unless
        the reference has such terms or was read from a file.
    settings
        `Settings` or their TOML file: `[calibration]`, `[fit]`, `[heterogeneity]` and
        `input.spectra` apply. By default, they are those that `radiance_reference` was given.

    Returns
    -------
    DayModel
        For `slant_columns`. Its `to_dataset()` shows the calibration and the terms.

    Examples
    --------
    >>> model = steps.fit_model(irradiance, reference, granules, settings)
    >>> model.to_dataset().cross_section.sel(term="glyoxal").isel(ground_pixel=1).plot()
    """
    settings, granules = _settings_for(settings, reference), as_list(granules)
    review_file(settings, "irradiance", irradiance)
    if settings.reference.source == "radiance":
        review_file(settings, "radiance_reference", reference)
    elif reference is not None:
        log.warning("the radiance reference is not used, since reference.source is the irradiance")
        reference = None
    file = settings.heterogeneity.file if settings.heterogeneity.enabled else None
    reused = None if file is None else open_reference(file)
    rows = _require_rows(irradiance, reference, reused, granules)
    selected = selected_rows(reference, *granules)
    stand_ins = uses_stand_ins(granules, settings)
    spectroscopy = load_spectroscopy(settings, embedded=stand_ins)
    spectroscopy.require_rows(rows)

    mean = None if reference is None else reference_of(reference)
    sun = None if irradiance is None else spectrum_of(irradiance)
    basis = _lazy_basis(sun, _spectrum(mean, reference), spectroscopy, settings)
    terms: Any = _stored_terms(mean, reused, settings)
    of_file = reference is not None and FROM_FILE in reference.attrs
    found = []
    if settings.heterogeneity.enabled and terms is None and not of_file:
        found = sector_parts(granules, Sectors.of(settings).heterogeneity)
    derived = derive_heterogeneity(basis, granules, found, settings) if found else None
    if settings.heterogeneity.enabled and terms is None and derived is None:
        _warn_of_no_terms(reference, settings)
    arguments = basis, share(mean), share(terms), derived, settings.fit
    fit, spectra, derived = compute(task("calibration", _finish, *arguments))
    _check_rows(fit, with_terms=terms is not None or derived is not None)

    given = (irradiance, reused, reference if of_file else None)
    attributes = joined(*(inherited(x) for x in given if x is not None), recording(settings))
    attributes |= {STAND_INS: "yes"} if stand_ins else {}
    if reference is not None and mean is not None:
        if derived is not None:
            mean = replace(mean, heterogeneity=derived[0], heterogeneity_count=derived[1])
        used = [of_day((granules[x.index] for x in found), spectra_only=True)] if found else []
        reference = reference_dataset(mean, joined(reference.attrs, *used, attributes))
        reference = reference.assign_coords(selected)
    return DayModel(
        settings,
        reference,
        fit,
        spectra,
        attributes | {FIT_FINGERPRINT: _fingerprint(fit, settings)},
        selected,
    )


def _settings_for(given: GivenSettings, reference: xr.Dataset | None) -> Settings:
    """The given settings, or else those that `radiance_reference` recorded.

    The sector stays the one that the reference was averaged over. Settings recorded in a file are
    not used, because their paths may belong to another machine.
    """
    if reference is not None:
        require_dataset(reference)
    if reference is None or FROM_FILE in reference.attrs:
        return settings_or_recorded(given, None)
    settings = settings_or_recorded(given, reference)
    used = (recorded_settings(reference) or settings).reference
    used = used.model_copy(update={"source": settings.reference.source})
    as_used = settings.model_copy(update={"reference": used})
    review_table("reference", settings, as_used, "radiance_reference")
    return as_used


def _fingerprint(fit: FitModel, settings: Settings) -> str:
    """A digest of the fit. The reference enters in float32, which hides its order of summation."""
    reference = np.nan_to_num(fit.design.log_reference).astype(np.float32)
    sections = repr((settings.fit, settings.calibration, settings.heterogeneity))
    # Backgrounds from release 0.2.0 hold a digest without calibration.absorbers, and must match.
    sections = sections.replace(", absorbers=None", "")
    return hashlib.sha256(reference.tobytes() + sections.encode()).hexdigest()[:20]


def spectrum_of(irradiance: xr.Dataset) -> Spectrum:
    wavelength, values = load(irradiance, "wavelength", "irradiance")
    return Spectrum(wavelength, values, source_of(irradiance))


def _spectrum(mean: RadianceReference | None, dataset: xr.Dataset | None) -> Spectrum | None:
    if mean is None or dataset is None:
        return None
    name = source_of(dataset) if FROM_FILE in dataset.attrs else "the radiance reference"
    return Spectrum(mean.wavelength, np.where(mean.use_row[:, None], mean.radiance, np.nan), name)


def _require_rows(
    irradiance: xr.Dataset | None,
    reference: xr.Dataset | None,
    reused: xr.Dataset | None,
    granules: Sequence[xr.Dataset],
) -> int:
    """Check the inputs before anything is computed, and return their number of rows."""
    if irradiance is not None:
        take(irradiance, ("irradiance", "wavelength"))
    if reference is not None:
        take(reference, ("reference_radiance", "reference_wavelength"))
    for granule in granules:
        take(granule, ("radiance", "wavelength"))
    given = [x for x in (irradiance, reference) if x is not None]
    if not given:
        raise ChochoError("the fit needs an irradiance, or a radiance reference as its reference")
    rows = (*granules, *given)[0].sizes["ground_pixel"]
    for dataset in (*granules, *given, *([] if reused is None else [reused])):
        require_rows(dataset, rows, "the radiances" if granules else "the irradiance")
    return rows


def _stored_terms(
    mean: RadianceReference | None,
    reused: xr.Dataset | None,
    settings: Settings,
) -> RadianceReference | None:
    """The reference whose heterogeneity terms are to be fitted, if there is one."""
    if reused is not None:
        if (mean := reference_of(reused)).heterogeneity is None:
            cause = "it holds no heterogeneity terms for heterogeneity.file"
            raise InputError(source_of(reused), cause)
    elif not settings.heterogeneity.enabled or mean is None or mean.heterogeneity is None:
        return None
    return mean


def _warn_of_no_terms(reference: xr.Dataset | None, settings: Settings) -> None:
    if reference is not None and FROM_FILE in reference.attrs:
        message = "%s has no heterogeneity terms, so the fit goes without them"
        log.warning(message, source_of(reference))
    else:
        sector = Sectors.of(settings).heterogeneity
        log.warning("no spectrum lies in %s, so no heterogeneity term is fitted", sector)


def _lazy_basis(
    irradiance: Spectrum | None,
    reference: Spectrum | None,
    spectroscopy: Spectroscopy,
    settings: Settings,
) -> Delayed:
    rows = max(len(x.values) for x in (irradiance, reference) if x is not None)
    shared = share((irradiance, reference, spectroscopy, settings.fit, settings.calibration))
    groups = [slice(row, row + _ROWS_PER_TASK) for row in range(0, rows, _ROWS_PER_TASK)]
    fits = None
    if needs_calibration(settings.fit, settings.calibration, spectroscopy.slits is not None):
        # A row that fails borrows from neighbours, which may lie in another group.
        own = [task("calibration", _fits_of, group, shared) for group in groups]
        fits = task("calibration", join_and_borrow, own)
    parts = [task("calibration", _basis_of, group, shared, fits) for group in groups]
    return task("calibration", join_rows, parts)


def _fits_of(rows: slice, shared: _Inputs) -> SubwindowFit:
    return fit_to_atlas(*_of_rows(rows, shared))


def _basis_of(rows: slice, shared: _Inputs, fits: SubwindowFit | None) -> Basis:
    return build_basis(*_of_rows(rows, shared), fits and fits[rows])


def _of_rows(rows: slice, shared: _Inputs) -> _Inputs:
    irradiance, reference, spectroscopy, fit, calibration = shared
    sun, mean = (x and select_rows(x, rows) for x in (irradiance, reference))
    return sun, mean, spectroscopy.rows(rows), fit, calibration


def _finish(
    basis: Basis,
    reference: RadianceReference | None,
    stored: RadianceReference | None,
    derived: tuple[Floats, Ints] | None,
    settings: FitSettings,
) -> tuple[FitModel, tuple[Floats, Floats], tuple[Floats, Ints] | None]:
    """The factorised model, the spectra that `DayModel` shows, and the derived terms.

    Newly derived terms are regridded like those read from a file, so both give the same columns.
    """
    terms = None if derived is None else derived[0]
    if terms is not None and reference is not None:
        stored = replace(reference, heterogeneity=terms)
    inside = within(basis.wavelength, settings.window)
    if stored is not None and stored.heterogeneity is not None:
        window = inside & np.isfinite(basis.reference)
        terms = heterogeneity.regrid_terms(
            stored.heterogeneity, stored.wavelength, basis.label, window
        )
    basis = with_heterogeneity(basis, terms)
    channels = np.flatnonzero(inside.any(axis=0))
    scales = np.array([term.scale for term in basis.terms])[:, None]
    shown = np.where(
        inside[:, None, channels], basis.cross_sections[..., channels] / scales, np.nan
    )
    spectra = basis.wavelength[:, channels], shown.astype(np.float32)
    return build_model(basis, settings), spectra, derived


def _check_rows(model: FitModel, with_terms: bool) -> None:
    flags = model.flags
    reasons = {
        Flag.REFERENCE_MISSING: "have no usable reference spectrum",
        Flag.CALIBRATION_FAILED: "could not be calibrated",
    }
    faults = [
        f"{count} of {len(flags)} rows {reason}"
        for flag, reason in reasons.items()
        if (count := int((flags == flag).sum()))
    ]
    if flags.all():
        raise ChochoError(f"no row can be fitted: {'; '.join(faults)}")
    for fault in faults:
        log.warning("%s, and get no columns", fault)
    if borrowed := int(model.borrowed.sum()):
        message = "%d of %d rows could not be calibrated, and borrow from their neighbours"
        log.warning(message, borrowed, len(flags))
    fitted = np.isfinite(model.design.solver[flags == 0, :, 0])
    for term in HETEROGENEITY_TERMS if with_terms else ():
        if lacking := int((~fitted[:, model.terms.index(term)]).sum()):
            message = "the term '%s' is left out in %d of %d rows, which had too few spectra for it"
            log.warning(message, term.name, lacking, len(flags))
