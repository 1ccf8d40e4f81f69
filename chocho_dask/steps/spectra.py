"""Gathering the laboratory spectra, the solar atlas and the slits that the settings call for."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.doas.absorbers import warn_of_short_spectra
from chocho_dask.doas.calibration import AtmosphereTerms, absorbers_to_fit, atmospheres
from chocho_dask.doas.terms import Spectroscopy, required_spectra
from chocho_dask.errors import ChochoError
from chocho_dask.formats.granules.l1b import band_of
from chocho_dask.formats.spectra.cross_section import read_cross_section, read_solar
from chocho_dask.formats.spectra.published import MANIFEST, load_spectra, require_spectra
from chocho_dask.formats.spectra.slit import read_slit
from chocho_dask.settings import Settings
from chocho_dask.spectroscopy.spectrum import Spectrum

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: Kept beyond the wavelengths in use, in nm: for the slit, and for the Sun's Raman lines.
_MARGIN, _SOLAR_MARGIN = 12.0, 20.0


def check_spectra_folder(settings: Settings) -> None:
    if (folder := settings.input.spectra) is not None:
        roles = required_spectra(settings.fit, settings.calibration)
        require_spectra(folder, sorted(roles & MANIFEST.keys()))


def uses_stand_ins(granules: Sequence["xr.Dataset"], settings: Settings) -> bool:
    """Whether to fit with the simulator's own spectra: only if all granules were made with them."""
    made_from = {str(granule.attrs.get("simulated_spectra")) for granule in granules}
    if not (versions := {x for x in made_from if x.startswith("embedded")}):
        return False
    from chocho_dask.simulate.spectra import VERSION

    embedded = made_from == versions and settings.input.spectra is None
    if not embedded:
        log.warning("some granules were simulated with other spectra than they are fitted with")
    elif versions != {f"embedded {VERSION}"}:
        log.warning(
            "some granules were simulated with the embedded spectra of another release, so their "
            "columns will miss the truth; simulate them again"
        )
    return embedded


def load_spectroscopy(settings: Settings, *, embedded: bool) -> Spectroscopy:
    """With `embedded`, the simulator's own spectra stand in for the built-in ones."""
    fit, calibration = settings.fit, settings.calibration
    roles = required_spectra(fit, calibration)
    if embedded:
        from chocho_dask.simulate.spectra import embedded_spectra

        spectra = {role: spectrum for role, spectrum in embedded_spectra().items() if role in roles}
    else:
        spectra = load_spectra(settings.input.spectra, sorted(roles))
    solar = spectra.pop("solar", None)
    if calibration.solar_file is not None:
        solar = read_solar(calibration.solar_file)
    spectra |= {x.name: read_cross_section(x) for x in fit.absorbers if x.file is not None}
    warn_of_short_spectra(fit, spectra)

    ends = (*fit.window, *calibration.range)
    calibrating = {absorber.name for absorber in absorbers_to_fit(fit, calibration)}
    for name, spectrum in spectra.items():
        span = ends if name in calibrating else fit.window
        spectra[name] = _cropped(spectrum, min(span) - _MARGIN, max(span) + _MARGIN)
    return Spectroscopy(
        solar and _cropped(solar, min(ends) - _SOLAR_MARGIN, max(ends) + _SOLAR_MARGIN),
        spectra,
        read_slit(calibration.slit_file, band_of(fit.window)) if calibration.slit_file else None,
    )


def load_atmospheres(settings: Settings, *, sun: bool) -> tuple[AtmosphereTerms, ...]:
    """The absorbers for a calibration that no fit follows. `sun` says that it is an irradiance's.

    Unless the settings name absorbers, the solar atlas is all that must be there.
    """
    fit, calibration, folder = settings.fit, settings.calibration, settings.input.spectra
    if sun and calibration.absorbers is None:
        return (AtmosphereTerms(),)
    absorbers = absorbers_to_fit(fit, calibration)
    spectra = {x.name: read_cross_section(x) for x in absorbers if x.file is not None}
    for name in (x.name for x in absorbers if x.file is None and x.name in MANIFEST):
        try:
            spectra |= load_spectra(folder, [name])
        except ChochoError as error:
            if calibration.absorbers is not None:
                raise
            log.warning("the calibration goes without %s: %s", name, error)
    return atmospheres(spectra, fit, calibration, sun=sun)


def _cropped(spectrum: Spectrum, low: float, high: float) -> Spectrum:
    """Cut a spectrum to a range, so that less is sent to the workers.

    One that misses the range stays whole, so that the later error can say what it does cover.
    """
    first, last = np.atleast_2d(spectrum.wavelength)[0].searchsorted([low, high])
    part = np.s_[..., max(first - 4, 0) : last + 4] if last - first > 4 else np.s_[...]
    return Spectrum(spectrum.wavelength[part], spectrum.values[part], spectrum.source)
