"""One simulated orbit with the day's cross-sections, for the fits that ours is compared with."""

from dataclasses import dataclass
from pathlib import Path

from chocho_dask.doas.basis import Basis
from chocho_dask.doas.fit_model import with_heterogeneity
from chocho_dask.doas.terms import build_basis
from chocho_dask.formats.granules.catalogue import read_catalogue
from chocho_dask.formats.granules.l1b import read_irradiance
from chocho_dask.formats.products.aux_files import read_reference
from chocho_dask.pipeline.survey import Survey, survey_granule
from chocho_dask.settings import Settings
from chocho_dask.spectroscopy.spectrum import Spectrum
from chocho_dask.steps.spectra import load_spectroscopy


@dataclass(frozen=True)
class Orbit:
    settings: Settings
    survey: Survey
    basis: Basis
    irradiance: Path
    reference: Path


def look_at(files, scratch):
    """The one radiance among `files`."""
    catalogue = read_catalogue(files)
    (source,) = catalogue.radiances
    return survey_granule(source, catalogue.no2_for(source), Settings(), scratch)


def load_orbit(files, products, spectra, scratch):
    """`files` begin with the irradiance. The radiance reference lies in the folder `products`."""
    settings, path = Settings(input={"spectra": spectra}), next(products.glob("*AUX_RAR*"))
    reference = read_reference(path)
    basis = build_basis(
        read_irradiance(files[0]),
        Spectrum(reference.wavelength, reference.radiance, path.name),
        load_spectroscopy(settings, embedded=spectra is None),
        settings.fit,
        settings.calibration,
    )
    basis = with_heterogeneity(basis, reference.heterogeneity)
    return Orbit(settings, look_at(files, scratch), basis, files[0], path)
