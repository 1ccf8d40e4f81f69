"""Real band-3 spectra through the fit, with BIRA-IASB's QDOAS project for formaldehyde."""

import numpy as np
import pytest

import chocho_dask
from chocho_dask.errors import ChochoError
from chocho_dask.spectroscopy.convolution import full_width
from tests.real_spectra import figures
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
