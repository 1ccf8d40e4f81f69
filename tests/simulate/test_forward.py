"""The series against convolving each pixel directly, and the slit against its stated shape."""

import numpy as np
import pytest

from chocho_dask.errors import InputError
from chocho_dask.simulate import Scene
from chocho_dask.simulate.forward import GRID, Detector, ForwardModel
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.spectra import embedded_spectra
from chocho_dask.simulate.state import true_state
from chocho_dask.spectroscopy.spectrum import Spectrum

SCENE = Scene(rows=6, scanlines=120)


def convolve_directly(model, pixel, row):
    columns = {
        "glyoxal": pixel["glyoxal_slant_column"] + pixel["stripe"],
        "O3": pixel["ozone"],
        "NO2_220K": pixel["stratospheric_no2"],
        "NO2_296K": pixel["tropospheric_no2"],
        "H2O": pixel["water_vapour"],
        "O4": pixel["o4"],
        "Liquid Water": pixel["liquid_water"],
    }
    depth = sum(model.cross_sections[role] * column for role, column in columns.items())
    share = pixel["raman_share"]
    light = ((1 - share) * model.solar + share * model.raman) * np.exp(-depth)
    wavelength = model.detector.radiance_wavelength[row]
    even, uneven = model.detector.slits(row, wavelength + pixel["shift"])
    continuum = pixel["brightness"] * (wavelength / 450) ** pixel["colour"]
    return continuum * (even @ light + pixel["heterogeneity"] * (uneven @ light))


def series_errors(spectra):
    """The error of ln radiance over China's orbit: in 435-460 nm, and in all channels."""
    model = ForwardModel(spectra, Detector(SCENE))
    state = true_state(Orbit(SCENE, 2), np.arange(SCENE.scanlines))
    radiance = model.radiance(state)
    lit = state["solar_zenith_angle"] < 75
    chosen = list(np.argwhere(lit)[::15])
    for name in ("tropospheric_no2", "water_vapour", "heterogeneity", "shift", "ozone"):
        chosen.append(np.unravel_index(np.argmax(np.abs(state[name]) * lit), lit.shape))
    window, band = [], []
    for line, row in chosen:
        pixel = {name: values[line, row] for name, values in state.items() if values.ndim == 2}
        error = np.log(radiance[line, row] / convolve_directly(model, pixel, row))
        window.append(error[np.abs(model.detector.nominal_wavelength[row] - 447.5) < 12.5])
        band.append(error)
    return np.concatenate(window), np.concatenate(band)


def test_series_equals_direct_convolution():
    window, band = series_errors(embedded_spectra())
    assert np.abs(window).max() < 1e-6
    assert np.abs(band).max() < 2e-6


def test_slit_has_the_width_centroid_and_skew_of_the_truth():
    detector = Detector(SCENE)
    even, uneven = (matrix.toarray()[0] for matrix in detector.slits(5, np.array([447.503])))
    offset, even, uneven = (447.503 - GRID)[::-1], even[::-1], uneven[::-1]
    peak = even.argmax()
    low = np.interp(even[peak] / 2, even[:peak], offset[:peak])
    high = np.interp(-even[peak] / 2, -even[peak:], offset[peak:])
    assert high - low == pytest.approx(detector.slit_fwhm[5], abs=2e-4)
    assert even.sum() == pytest.approx(1)
    assert even @ offset == pytest.approx(0, abs=1e-6)
    assert even @ offset**3 > 1e-4
    assert uneven.sum() == pytest.approx(0, abs=1e-12)
    assert uneven @ offset > 0.03


def test_lines_narrower_than_the_grid_keep_their_area():
    fine = np.arange(430, 450, 0.001)
    line = Spectrum(fine, np.exp(-0.5 * ((fine - 440.005) / 0.0015) ** 2) * 1e-25, "line")
    model = ForwardModel(embedded_spectra() | {"H2O": line}, Detector(Scene(rows=1)))
    area = model.cross_sections["H2O"].sum() * 0.01 / 1e-25
    assert area == pytest.approx(0.0015 * np.sqrt(2 * np.pi))


def test_short_solar_spectrum_is_refused_by_name():
    short = Spectrum(np.arange(420, 480, 0.01), np.ones(6000), "short.txt")
    with pytest.raises(InputError, match=r"short\.txt.*388 to 512"):
        ForwardModel(embedded_spectra() | {"solar": short}, Detector(Scene(rows=1)))


def beside_the_laboratory(shared, role, name):
    """The embedded and the measured spectrum in the fit's window."""
    lines = (shared / "spectra" / name).read_text(errors="ignore").splitlines()
    table = np.loadtxt([line for line in lines if line.strip()[:1] == "4"], usecols=(0, 1))
    embedded = embedded_spectra()[role]
    window = np.abs(embedded.wavelength - 447.5) < 12.5
    return embedded.values[window], np.interp(embedded.wavelength[window], *table.T)


def test_the_embedded_solar_atlas_equals_the_published_file(shared):
    ours, measured = beside_the_laboratory(shared, "solar", "solar_sao2010.txt")
    assert np.abs(ours - measured).max() < 0.003 * measured.max()


@pytest.mark.parametrize(
    ("role", "name"),
    [
        ("NO2_220K", "no2_vandaele1998_220K.txt"),
        ("O3", "o3_serdyuchenko2014_223K.txt"),
        ("O4", "o4_thalman2013_293K.txt"),
    ],
)
def test_embedded_absorbers_resemble_the_measured_ones(shared, role, name):
    ours, measured = beside_the_laboratory(shared, role, name)
    assert np.corrcoef(ours, measured)[0, 1] > 0.8
    assert ours.mean() / measured.mean() == pytest.approx(1, abs=0.2)
    assert ours.std() / measured.std() == pytest.approx(1, abs=0.2)


def test_stand_ins_say_so():
    labelled = {role for role, s in embedded_spectra().items() if "stand-in" in s.source}
    assert labelled == {"H2O", "Liquid Water", "NO2_220K", "NO2_296K", "O4"}
