"""The realistic scene's spectra against sasktran2 run at every wavelength."""

from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.doas.fit import find_window, fit_block
from chocho_dask.doas.fit_model import build_model
from chocho_dask.doas.terms import Spectroscopy, build_basis
from chocho_dask.settings.fit import CalibrationSettings, FitSettings
from chocho_dask.simulate import Scene, light
from chocho_dask.simulate.forward import GRID, Detector, ForwardModel
from chocho_dask.simulate.spectra import embedded_spectra
from chocho_dask.spectroscopy.spectrum import Spectrum
from tests.simulate.direct_pixels import PIXELS, direct_pixels


def fit(forward, reference, radiance):
    """The glyoxal and the NO2 that the product's fit finds in spectra [pixel, channel]."""
    channels = forward.detector.nominal_wavelength.astype(float)
    spectra = embedded_spectra()
    settings = FitSettings()
    basis = build_basis(
        Spectrum(channels, forward.irradiance, "sun"),
        Spectrum(channels, reference[None], "reference"),
        Spectroscopy(spectra.pop("solar"), spectra, None),
        settings,
        CalibrationSettings(),
    )
    model = build_model(basis, settings)
    window = find_window(channels, model)
    cube = radiance[:, None, window.channels]
    good = np.zeros(cube.shape, np.uint8)
    columns = fit_block(model, window, cube, good, good[..., 0]).columns[:, 0].astype(float)
    columns *= MOLECULES_PER_MOLE
    return columns[:, model.index("glyoxal")], columns[:, settings.no2_indices].sum(axis=1)


def compare():
    """For each pixel: the truth, and the spectra and fitted columns of both kinds."""
    detector = Detector(Scene(rows=1, wavelength_errors=False))
    forward = ForwardModel(embedded_spectra(), detector, realistic=True)
    names, air = direct_pixels()
    true = light.light(air, forward.ground)
    state = {name: values[:, None] for name, values in true.items()}
    unused = ("stripe", "shift", "heterogeneity", "colour", "liquid_water")
    state |= dict.fromkeys(unused, np.zeros((len(names), 1)))
    simulated = forward.radiance(state | {"brightness": state["reflectance"]})[:, 0]

    with np.load(Path(__file__).with_name("direct_spectra.npz")) as stored:
        assert list(stored["names"]) == names
        known, reflectance = stored["wavelength"], stored["reflectance"]
    reflectance = CubicSpline(known, reflectance, axis=1)(GRID.clip(known[0], known[-1]))
    # sasktran2 has no Raman scattering, so both kinds of spectra take the simulator's.
    sunlight = forward.solar + state["raman_share"] * (forward.raman - forward.solar)
    slit, _ = detector.slits(0, detector.radiance_wavelength[0])
    direct = (slit @ (sunlight * reflectance).T).T.astype(np.float32)

    inside = np.abs(detector.nominal_wavelength[0] - 447.5) < 12.5
    sea = simulated[names.index("sea")]
    found = {"true": true["glyoxal_slant_column"], "ratio": (simulated / direct)[:, inside]}
    found["glyoxal"], found["no2"] = fit(forward, sea, simulated)
    found["direct glyoxal"], found["direct no2"] = fit(forward, sea, direct)
    return {name: {k: v[at] for k, v in found.items()} for at, name in enumerate(names)}


@pytest.fixture(scope="module")
def pixels():
    return compare()


@pytest.mark.parametrize("name", PIXELS)
def test_the_spectrum_and_its_fitted_columns_are_those_of_a_direct_run(pixels, name):
    pixel = pixels[name]
    assert pixel["glyoxal"] == pytest.approx(pixel["direct glyoxal"], abs=3e13)
    assert pixel["no2"] == pytest.approx(pixel["direct no2"], abs=3e13, rel=0.01)
    assert pixel["ratio"] == pytest.approx(1, abs=0.002)


def test_the_pixels_reach_strong_no2_and_glyoxal(pixels):
    assert max(pixel["direct no2"] for pixel in pixels.values()) > 6e16
    assert max(pixel["direct glyoxal"] for pixel in pixels.values()) > 8e15


@pytest.mark.parametrize("name", ["thin low smoke", "thick low smoke", "high smoke", "thin cloud"])
def test_the_true_slant_column_is_the_one_in_the_direct_spectrum(pixels, name):
    excess = pixels[name]["true"] - pixels["sea"]["true"]
    assert pixels[name]["direct glyoxal"] == pytest.approx(excess, rel=0.03, abs=4e13)
