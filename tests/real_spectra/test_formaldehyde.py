"""Real band-3 spectra through the fit, with BIRA-IASB's QDOAS project for formaldehyde."""

import numpy as np
import pytest

import chocho_dask
from chocho_dask.errors import ChochoError
from chocho_dask.flags import ERROR_BITS, Flag
from chocho_dask.spectroscopy.convolution import full_width
from chocho_dask.spectroscopy.spectrum import unrounded
from tests.pipeline.folders import long
from tests.real_spectra import figures, granules
from tests.real_spectra.formaldehyde import OFFSET, SEEN, Formaldehyde


@pytest.fixture(scope="module")
def few_rows(shared):
    return Formaldehyde(shared, [0, 225, 449])


def test_the_project_converts(few_rows):
    settings = few_rows.converted
    assert settings.fit.window == (328.5, 359)
    assert settings.calibration.slit_stretch
    units = {absorber.name: absorber.unit for absorber in settings.fit.absorbers}
    assert (units["o3squared"], units["o4"], units["Ring"]) == ("cm4 molec-2", "cm5 molec-2", "1")
    unhonoured = [note.partition("=")[0].split()[-1] for note in few_rows.notes]
    assert unhonoured == ["selected", "converge", "max_iterations", "refone", "cstype"]


def test_added_columns_come_back_in_every_row(client, shared, tmp_path, caplog):
    lines = figures.recovered(shared, tmp_path)
    for slope, _ in lines.values():
        assert slope.shape == (450,)
        assert slope == pytest.approx(1, abs=0.02)
    assert np.abs(lines["ch2o"][1]).max() < 1e14
    assert caplog.text.count("o4_thalman_volkamer_293K.xs has no data below 335.75 nm") == 1


@pytest.mark.parametrize(("stretched", "rows"), [(False, 450), (True, 30)])
def test_against_the_solar_atlas_the_columns_are_qdoass(client, shared, tmp_path, stretched, rows):
    for name, (excess, ratio) in figures.against_qdoas(shared, tmp_path, stretched).items():
        assert excess.shape == (rows,)
        assert np.median(np.abs(excess)) < 0.03, name
        assert np.abs(excess).max() < 0.1, name
        assert np.median(ratio) == pytest.approx(1, abs=0.005), name


@pytest.mark.parametrize("as_irradiance", [pytest.param(False, marks=long), True])
def test_real_radiances_can_stand_in_for_the_irradiance(client, shared, tmp_path, as_irradiance):
    """Without ozone and Ring, a sixth of the rows fail, and all lose their first sub-window."""
    project = Formaldehyde(shared, slice(None, None, 15 if as_irradiance else 1))
    spectra = project.radiance[None]
    sun = granules.write_irradiance(tmp_path, 3, project.wavelength, spectra)
    settings = project.settings(sun if as_irradiance else None, against_sun=as_irradiance)
    granule = project.write_granule(tmp_path, project.with_added("ch2o", [2e16]))
    fitted = chocho_dask.fit(granule, tmp_path / "fit.nc", settings)
    flags = fitted.processing_quality_flags.values.astype(int)
    assert not (flags & (ERROR_BITS | Flag.CALIBRATION_BORROWED)).any()
    # NaN for a sub-window that fails in any row. Without absorbers, the others have over 6e-3.
    assert np.median(fitted.calibration_subwindows_root_mean_square, axis=0).max() < 3.5e-3
    assert figures.columns(fitted, project, "ch2o")[0] == pytest.approx(2e16, rel=0.025)


@pytest.mark.parametrize("step", [0.1, 0.01, 0.001, 2**-7])
def test_rounding_of_real_wavelengths_is_undone(shared, step):
    true = Formaldehyde(shared, slice(None, None, 9)).wavelength
    rounded = np.float32(np.round(true / step) * step)
    rounded[0, 100:120] = np.nan
    rounded[1, 200:] += 0.5  # A jump is no rounding.
    found = unrounded(rounded)
    assert np.array_equal(found[1], rounded[1]) and np.isnan(found[0, 100:120]).all()
    assert np.nanstd(np.delete(found - true, 1, axis=0)) < 0.05 * step
    assert unrounded(true) is true


def test_calibrate_finds_a_stretched_slit_in_band_3(few_rows, tmp_path):
    slit = few_rows.slit(*figures.STRETCH)
    irradiance = few_rows.write_irradiance(tmp_path, slit, figures.ERROR)
    found = chocho_dask.calibrate(irradiance, tmp_path / "out.nc", few_rows.converted)
    widths = full_width(OFFSET, slit[SEEN.searchsorted(found.calibration_subwindows_wavelength)])
    assert found.slit_fwhm.values == pytest.approx(widths, abs=0.002)
    assert found.calibration_subwindows_shift.values == pytest.approx(figures.ERROR, abs=3e-4)


def test_glyoxals_window_is_refused_for_band_3(client, few_rows, shared, tmp_path):
    granule = few_rows.write_granule(tmp_path, few_rows.radiance[None])
    inputs = {"irradiance": few_rows.write_irradiance(tmp_path), "spectra": shared / "spectra"}
    settings = chocho_dask.Settings(input=inputs, reference={"source": "irradiance"})
    with pytest.raises(ChochoError, match="435 to 460 nm"):
        chocho_dask.fit(granule, tmp_path / "fit.nc", settings)
