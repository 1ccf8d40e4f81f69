from dataclasses import astuple

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chocho_dask.doas.calibration import calibrate
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.settings.fit import CalibrationSettings
from chocho_dask.spectroscopy.convolution import full_width, response_at
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum
from tests.spectroscopy.instrument import GRID, SUN, labels, observe, slit

SETTINGS = CalibrationSettings()
LABEL = labels(3)
INSIDE = (LABEL > 420) & (LABEL < 480)
TRUE = LABEL + 0.02 + 3e-4 * (LABEL - 450) - 1e-5 * (LABEL - 450) ** 2
MEASURED = observe(SUN.values, TRUE) * (LABEL / 450) ** 2


def worst_error(result, true=TRUE):
    return np.abs(result.wavelength - true)[INSIDE[: len(true)]].max()


def skewness(offset, response):
    second, third = (np.average(offset**power, weights=response) for power in (2, 3))
    return third / second**1.5


@settings(max_examples=15)
@given(st.floats(-0.3, 0.3), st.floats(0.3, 0.75), st.floats(2, 4), st.floats(-0.2, 0.2))
def test_shift_and_slit_are_recovered(error, fwhm, shape, skew):
    true = LABEL[:1] + error
    measured = observe(SUN.values, true, fwhm=fwhm, shape=shape, skew=skew)
    result = calibrate(LABEL[:1], measured, SUN, SETTINGS)
    assert worst_error(result, true) < 1e-4
    assert result.calibration.shift == pytest.approx(-error, abs=1e-4)
    assert result.calibration.slit_fwhm == pytest.approx(fwhm, abs=3e-4)
    expected = slit(result.slits.offset, fwhm, shape, skew)
    assert result.slits.response[0, 4] == pytest.approx(expected / expected.sum(), abs=1e-4)


def test_a_curved_error_is_followed_with_a_fitted_a_tabulated_or_no_slit():
    offset = np.linspace(-1.2, 1.2, 257)
    table = SlitTable(np.array([[450.0]]), offset, slit(offset)[None, None], "")
    grid = GRID[200:-200:4]
    convolved = Spectrum(grid, observe(SUN.values, grid), "")
    fitted = calibrate(LABEL, MEASURED, SUN, SETTINGS)
    tabulated = calibrate(LABEL, MEASURED, SUN, SETTINGS, table)
    without = calibrate(LABEL, MEASURED, convolved, CalibrationSettings(solar_convolved=True))
    assert max(map(worst_error, (fitted, tabulated, without))) < 2e-4
    assert tabulated.calibration.slit_fwhm == pytest.approx(0.55, abs=1e-3)
    assert without.slits is None and np.isnan(without.calibration.slit_fwhm).all()


@settings(max_examples=8)
@given(st.floats(-0.2, 0.2), st.floats(0.8, 1.25), st.floats(0.8, 1.25))
def test_each_flank_of_a_tabulated_slit_is_stretched_to_fit(error, below, above):
    """A super-Gaussian with stretched flanks is another, of known width and skew."""
    offset = np.linspace(-1.2, 1.2, 257)
    table = SlitTable(np.array([[450.0]]), offset, slit(offset, skew=0)[None, None], "")
    shape = {"fwhm": 0.55 * (below + above) / 2, "skew": (above - below) / (above + below)}
    measured = observe(SUN.values, LABEL[:1] + error, **shape)
    stretching = CalibrationSettings(slit_file="slit.txt", slit_stretch=True)
    result = calibrate(LABEL[:1], measured, SUN, stretching, table)
    assert result.calibration.slit_fwhm == pytest.approx(shape["fwhm"], abs=5e-4)
    offset, found = result.slits.offset, response_at(result.slits, 0, np.array([450.0]))[0]
    centroid = np.average(offset, weights=found)
    expected = slit(offset - centroid, **shape)
    assert found == pytest.approx(expected / expected.sum(), abs=5e-5)
    assert worst_error(result, LABEL[:1] + error + centroid) < 2e-4


@pytest.mark.filterwarnings("error")
def test_a_row_without_key_data_fails_alone_when_the_slit_is_stretched():
    offset = np.linspace(-1.2, 1.2, 257)
    response = slit(offset) * np.array([1, np.nan, 1])[:, None, None]
    table = SlitTable(np.array([[450.0], [np.nan], [450.0]]), offset, response, "")
    stretching = CalibrationSettings(slit_file="slit.txt", slit_stretch=True)
    assert calibrate(LABEL, MEASURED, SUN, stretching, table).failed.tolist() == [0, 1, 0]


def test_a_stretch_needs_a_table():
    with pytest.raises(ValueError, match="slit_stretch needs a slit_file"):
        CalibrationSettings(slit_stretch=True)


def test_a_single_window_applies_its_squeeze():
    true = LABEL + 0.01 + 1e-3 * (LABEL - 450)
    result = calibrate(LABEL, observe(SUN.values, true), SUN, CalibrationSettings(windows=1))
    assert result.calibration.squeeze == pytest.approx(-1e-3, abs=1e-6)
    assert worst_error(result, true) < 5e-5


def test_spikes_and_missing_channels_do_not_move_the_result():
    measured = MEASURED.copy()
    measured[0, [60, 200]] *= (1.02, 3)
    measured[1, ::7] = np.nan
    measured[2, 150:160] = 0
    assert worst_error(calibrate(LABEL, measured, SUN, SETTINGS)) < 3e-4


def test_a_lost_sub_window_is_bridged():
    measured = MEASURED.copy()
    measured[:, 150:205] = np.nan
    result = calibrate(LABEL, measured, SUN, SETTINGS)
    assert np.isnan(result.calibration.shift).nonzero()[1].tolist() == [3, 3, 3]
    assert worst_error(result) < 2e-4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("label", "values"),
    [
        (LABEL[1], np.nan),
        (LABEL[1], 1.0),
        (LABEL[1], np.random.default_rng(0).uniform(1, 2, 360)),
        (LABEL[1] + 1.5, MEASURED[1]),
        (LABEL[1] + 300, MEASURED[1]),
        (LABEL[1, ::-1], MEASURED[1]),
        (np.nan, MEASURED[1]),
    ],
)
def test_a_hopeless_row_fails_and_leaves_the_others_alone(label, values):
    wavelength, measured = LABEL.copy(), MEASURED.copy()
    wavelength[1], measured[1] = label, values
    result = calibrate(wavelength, measured, SUN, SETTINGS)
    assert result.failed.tolist() == [False, True, False]
    assert np.isnan(result.wavelength[1]).all()
    assert np.isnan(np.array(astuple(result.calibration))[:, 1]).all()
    alone = calibrate(LABEL[2:], MEASURED[2:], SUN, SETTINGS)
    assert result.wavelength[2] == pytest.approx(alone.wavelength[0], abs=1e-10)


def test_unusable_settings_and_atlases_are_named():
    with pytest.raises(SettingsError, match=r"calibration\.range is 330 to 360"):
        calibrate(LABEL, MEASURED, SUN, CalibrationSettings(range=(330, 360)))
    with pytest.raises(SettingsError, match=r"calibration\.windows"):
        calibrate(LABEL, MEASURED, SUN, CalibrationSettings(windows=50))
    with pytest.raises(InputError, match=r"cut\.txt: covers 405\.00 to 454\.99"):
        calibrate(LABEL, MEASURED, Spectrum(GRID[:5000], SUN.values[:5000], "cut.txt"), SETTINGS)


@pytest.mark.parametrize("windows", [2, 7])
def test_real_tropomi_spectra_give_the_slit_of_the_key_data(shared, windows):
    with netCDF4.Dataset(shared / "real/rar_20230608.nc") as file:
        label, radiance = (file[f"reference_{name}"][:].data for name in ("wavelength", "radiance"))
    solar = Spectrum(*np.loadtxt(shared / "spectra/solar_sao2010.txt").T, "")
    table = np.loadtxt(shared / "real/isrf_band_3_row_225.txt")
    offset, key = table[1:, 0], table[1:, 1 + np.abs(table[0, 1:] - 380).argmin()]
    result = calibrate(
        label, radiance, solar, CalibrationSettings(range=(370, 390), windows=windows)
    )
    assert result.calibration.shift.shape == (450, windows)
    assert np.abs(result.calibration.shift).max() < 0.04
    width = result.calibration.slit_fwhm[225].mean()
    assert width == pytest.approx(full_width(offset, key), abs=0.01)
    fitted = response_at(result.slits, 225, np.array([380.0]))[0]
    assert skewness(result.slits.offset, fitted) == pytest.approx(skewness(offset, key), rel=0.2)
