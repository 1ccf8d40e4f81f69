"""One file by itself: its slant columns, the inside of one fit, or its calibration."""

import logging
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask import steps
from chocho_dask.cluster.connect import Placement, connect
from chocho_dask.doas.calibration import calibrate
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.files import NETCDF, check_target
from chocho_dask.formats.granules.l1b import band_of, irradiance_bands, read_irradiance
from chocho_dask.formats.granules.sources import named_as_given, single_source
from chocho_dask.formats.products.aux_files import read_reference
from chocho_dask.formats.products.l2_writer import write_calibration
from chocho_dask.formats.products.product import Provenance
from chocho_dask.formats.settings_file import format_settings
from chocho_dask.formats.spectra.cross_section import read_solar
from chocho_dask.formats.spectra.published import load_spectra
from chocho_dask.formats.spectra.slit import read_slit
from chocho_dask.pipeline.survey import survey_granule
from chocho_dask.settings import Settings
from chocho_dask.spectroscopy.spectrum import Spectrum
from chocho_dask.steps import graphs
from chocho_dask.steps.auxiliary import open_reference
from chocho_dask.steps.datasets import source_of, take
from chocho_dask.steps.explain import explain_pixel
from chocho_dask.steps.granule import open_irradiance, with_gaps_noted
from chocho_dask.steps.sectors import Sectors, sector_parts
from chocho_dask.steps.spectra import load_atmospheres
from chocho_dask.steps.writing import fit_file, scratch_beside
from chocho_dask.tasks import computed_by

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: Left out at either end of a band when the calibration's range is chosen from the file, in nm.
_EDGE = 5.0


def fit_granule(
    radiance: Path,
    output: Path,
    settings: Settings,
    placement: Placement,
    command: str,
    progress: bool,
) -> None:
    _require_reference(settings)
    given = settings.input
    check_target(output, radiance, given.irradiance, given.radiance_reference, kind=NETCDF)
    source = single_source(radiance)
    with (
        connect(placement, progress) as tasks,
        computed_by(tasks.compute),
        scratch_beside(output) as scratch,
    ):
        survey = tasks.result(
            tasks.submit("survey", survey_granule, source, None, settings, scratch)
        )
        try:
            granule = with_gaps_noted(survey.open(), survey.radiance, None)
            slant = steps.slant_columns(granule, _model(granule, settings))
            tasks.compute(fit_file(slant.assign_attrs(command=command), output, scratch))
        except InputError as error:
            raise named_as_given(error, [source]) from error


def explain_granule_pixel(
    radiance: "Path | xr.Dataset", scanline: int, row: int, fit: Settings | steps.DayModel
) -> "xr.Dataset":
    """Without a model, one is made on the active Dask scheduler. No cluster is started."""
    if isinstance(fit, Settings):
        _require_reference(fit)
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(radiance, Path):
            survey = survey_granule(single_source(radiance), None, Settings(), Path(scratch))
            assert survey is not None
            radiance = with_gaps_noted(survey.open(), survey.radiance, None)
        take(radiance, ["radiance"])
        scanlines, rows = radiance.sizes["scanline"], radiance.sizes["ground_pixel"]
        if not (0 <= scanline < scanlines and 0 <= row < rows):
            cause = f"it has scanlines 0 to {scanlines - 1} and ground pixels 0 to {rows - 1}"
            raise InputError(
                source_of(radiance), f"{cause}, so there is no pixel ({scanline}, {row})"
            )
        model = _model(radiance, fit) if isinstance(fit, Settings) else fit
        if graphs.lies_on_cluster(*(x.data for x in radiance.data_vars.values() if x.chunks)):
            return explain_pixel(radiance, model, scanline, row)
        with computed_by(lambda pixel: pixel.compute(scheduler="synchronous")):
            return explain_pixel(radiance, model, scanline, row)


def _require_reference(settings: Settings) -> None:
    given = settings.input
    if given.irradiance is None and (
        settings.reference.source == "irradiance" or given.radiance_reference is None
    ):
        raise SettingsError(
            "input.irradiance: the fit of one granule needs an irradiance file in the settings, "
            "or at least an input.radiance_reference"
        )


def _model(granule: "xr.Dataset", settings: Settings) -> steps.DayModel:
    """With no reference given, the granule itself must cross the reference's sector."""
    given, sector = settings.input, Sectors.of(settings).reference
    band = int(granule.attrs.get("band") or band_of(settings.fit.window))
    irradiance = None if given.irradiance is None else open_irradiance(given.irradiance, band=band)
    if settings.reference.source == "irradiance":
        reference = None
    elif given.radiance_reference is not None:
        reference = open_reference(given.radiance_reference)
    elif sector_parts([granule], sector):
        reference = steps.radiance_reference([granule], settings)
    else:
        cause = f"it does not cross the reference sector ({sector})"
        raise InputError(source_of(granule), f"{cause}; set input.radiance_reference")
    return steps.fit_model(irradiance, reference, [granule], settings)


def calibrate_file(path: Path, output: Path, settings: Settings, command: str) -> None:
    """Calibrate an irradiance or a radiance reference."""
    check_target(output, path, kind=NETCDF)
    measured = _read(path, settings)
    calibration = settings.calibration
    if "range" not in calibration.model_fields_set:
        calibration = calibration.model_copy(update={"range": _range(measured, calibration.range)})
        settings = settings.model_copy(update={"calibration": calibration})
    if calibration.solar_file is not None:
        solar = read_solar(calibration.solar_file)
    else:
        solar = load_spectra(settings.input.spectra, ["solar"])["solar"]
    band = band_of(calibration.range, irradiance_bands(path))
    slits = read_slit(calibration.slit_file, band) if calibration.slit_file else None
    attempts = load_atmospheres(settings, sun=bool(irradiance_bands(path)))
    result = calibrate(measured.wavelength, measured.values, solar, calibration, slits, attempts)
    if result.failed.all():
        raise InputError(
            path, "no row could be calibrated over {:g} to {:g} nm".format(*calibration.range)
        )
    origin = Provenance(
        input_files=[path.name, Path(solar.source).name],
        settings=format_settings(settings, comments=False),
        command=command,
        output=settings.output,
    )
    write_calibration(output, result.calibration, origin)
    if failed := int(result.failed.sum()):
        log.warning("%d of %d rows could not be calibrated", failed, len(result.failed))


def _read(path: Path, settings: Settings) -> Spectrum:
    """The spectra to calibrate. Of an irradiance file, that is the band that holds the range."""
    if bands := irradiance_bands(path):
        return read_irradiance(path, band_of(settings.calibration.range, bands))
    reference = read_reference(path)
    radiance = np.where(reference.use_row[:, None], reference.radiance, np.nan)
    return Spectrum(reference.wavelength, radiance, str(path))


def _range(measured: Spectrum, default: tuple[float, float]) -> tuple[float, float]:
    """The default range if the file covers it; otherwise most of what the file does cover."""
    known = measured.wavelength[np.isfinite(measured.values + measured.wavelength)]
    low, high = float(known.min()), float(known.max())
    if low <= default[0] and default[1] <= high:
        return default
    # Below 335 nm, ozone's absorption in a radiance is as deep as the Sun's own lines.
    chosen = round(max(low + _EDGE, min(335, high - 25))), round(high - _EDGE)
    log.warning(
        "%s does not cover %g to %g nm; calibrating %g to %g nm", measured.source, *default, *chosen
    )
    return chosen
