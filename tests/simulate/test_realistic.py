"""The realistic scene's features, and what its files say of them."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from chocho_dask.amf.apriori import EDGES, THICKNESS, land_shape, sea_shape
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.simulate import Scene, atmosphere, landscape, transfer, world
from chocho_dask.simulate.forward import Detector, ForwardModel
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.spectra import embedded_spectra
from chocho_dask.simulate.state import true_state
from chocho_dask.spectroscopy.spectrum import Spectrum

SCENE = Scene.hard(realistic=True, narrow=True, rows=3)
#: From the coast of Brazil to the Amazon, past the city and the fire.
BRAZIL = np.arange(1200, 1800)


@pytest.fixture(scope="module")
def model():
    return ForwardModel(embedded_spectra(), Detector(SCENE), realistic=True)


def state_of(model, place=9, scanlines=BRAZIL, **changes):
    return true_state(Orbit(replace(SCENE, **changes), place), scanlines, model.ground)


def map_around(place, km, step):
    """The smooth world on a square grid, and the km east and north of each point."""
    east, north = np.meshgrid(*2 * [np.arange(-km, km, step)])
    latitude = place[1] + north / 111.2
    longitude = place[0] + east / 111.2 / np.cos(np.radians(place[1]))
    state = world.surface(latitude, longitude) | {"latitude": latitude, "longitude": longitude}
    return state, east, north


@pytest.mark.parametrize("width", landscape.WIDTHS)
def test_features_have_their_width_and_are_rare(width):
    from scipy.ndimage import label

    step = width / 10
    state, _, _ = map_around((22, 0), min(20 * width, 1300), step)
    ground = landscape.ground(SCENE, state)
    for name in ("lake_width", "hill_width", "colour_width"):
        inside = ground[name] == width
        assert 0.003 < inside.mean() < 0.012
        areas = np.bincount(label(inside)[0].ravel())[1:] * step**2
        assert areas.max() == pytest.approx(np.pi * width**2 / 4, rel=0.12)


def test_the_fire_gives_off_its_stated_flux_which_then_decays():
    state, east, north = map_around(landscape.FIRE, 150, 1.0)
    column = landscape.fires(SCENE, state)["fire"]
    downwind = -east * np.sin(np.radians(168)) - north * np.cos(np.radians(168))
    for km in (20, 80):
        molecules = column[np.abs(downwind - km) < 5].sum() * 1e10  # cm2 in a point's km2
        flux = molecules / 6.022e23 * 0.05804 / 1e4 * 6  # kg in 10 km, at 6 m/s
        assert flux == pytest.approx(0.5 * np.exp(-km * 1e3 / 6 / (4 * 3600)), rel=0.01)
    assert not column[downwind < -16].any()


def test_the_city_is_there_every_day_and_quieter_at_weekends(model):
    peaks = []
    for day in (date(2021, 8, 13), date(2021, 8, 14), date(2021, 12, 6)):
        state = state_of(model, day=day, scanlines=np.arange(1300, 2400))
        near = np.abs(state["latitude"] - landscape.CITY[1]) < 1
        peaks.append(state["town"][near].max())
    assert peaks == pytest.approx([9.6e14, 0.7 * 9.6e14, 9.6e14], rel=0.02)


def test_without_ground_features_all_other_pixels_stay_as_they_are(model):
    state, plain = state_of(model), state_of(model, ground_features=False)
    featured = state["lake_width"] + state["hill_width"] + state["colour_width"] > 0
    changed = np.abs(model.radiance(state) / model.radiance(plain) - 1).max(axis=-1) > 1e-5
    assert featured.any()
    assert not changed[~featured].any()
    assert changed[featured & (state["cloud_fraction"] < 0.2)].all()


def test_the_pacific_plume_adds_smoke_and_glyoxal_and_nothing_far_away(model):
    scanlines = np.arange(800, 1900)
    clean = state_of(model, 13, scanlines)
    smoky = state_of(model, 13, scanlines, pacific_plume=(-144.1, -33))
    added = smoky["glyoxal_vertical_column"] - clean["glyoxal_vertical_column"]
    assert added.max() == pytest.approx(3e15, rel=0.01)
    assert smoky["smoke"].max() == pytest.approx(1, rel=0.01)
    far = clean["latitude"] > -10
    assert far.any()
    np.testing.assert_allclose(smoky["brightness"][far], clean["brightness"][far], rtol=1e-12)


def test_the_stated_cloud_is_the_one_that_the_brightness_suggests(model):
    state = state_of(model, 6, np.arange(1000, 2600))
    fraction = state["effective_cloud_fraction"]
    cloudless = (state["cloud_fraction"] == 0) & (state["thin_cloud"] == 0)
    assert np.median(fraction[cloudless & (state["smoke"] == 0)]) < 0.005
    assert np.median(fraction[state["cloud_fraction"] == 1]) > 0.7
    # Thin clouds and smoke pass the product's limit of 0.2.
    veiled = (state["cloud_fraction"] == 0) & (state["thin_cloud"] > 0.5)
    assert 0.02 < np.median(fraction[veiled]) < 0.15
    smoky = state_of(model, clouds=False)
    assert 0.03 < np.median(smoky["effective_cloud_fraction"][smoky["smoke"] > 1]) < 0.2


def test_a_reflectance_of_ones_own_colours_the_ground(model):
    wavelength = np.arange(380.0, 520)
    dip = Spectrum(wavelength, 1 - 0.1 * np.exp(-0.5 * ((wavelength - 440) / 2) ** 2), "dip")
    own = ForwardModel(embedded_spectra() | {"ground": dip}, Detector(SCENE), realistic=True)
    state, plain = (state_of(own, clouds=False, ground_features=x) for x in (True, False))
    chosen = (state["colour_width"] > 0) & (state["lake_width"] + state["hill_width"] == 0)
    scanline, row = np.argwhere(chosen & (state["smoke"] == 0))[0]
    ratio = (own.radiance(state) / own.radiance(plain))[scanline, row]
    assert own.detector.nominal_wavelength[row, ratio.argmin()] == pytest.approx(440, abs=0.3)
    assert 0.95 < ratio.min() < 0.99

    in_micrometres = Spectrum(wavelength / 1000, dip.values, "dip")
    with pytest.raises(InputError, match="around 448 nm"):
        ForwardModel(embedded_spectra() | {"ground": in_micrometres}, own.detector, realistic=True)


@pytest.mark.parametrize(
    ("shares", "shape"), [(atmosphere._LAND, land_shape), (atmosphere._SEA, sea_shape)]
)
def test_clean_air_has_the_profiles_that_the_retrieval_assumes(shares, shape):
    above = np.append(0, np.cumsum((shape() * THICKNESS)[::-1]))
    assumed = -np.diff(np.interp(transfer.EDGES, EDGES[::-1], above)) / above[-1]
    assert shares == pytest.approx(assumed, abs=0.01)


@pytest.mark.parametrize(
    "options", [{"realistic": True}, {"pacific_plume": (-150, -30)}, {"ground_features": False}]
)
def test_options_that_the_scene_would_ignore_are_refused(options):
    with pytest.raises(SettingsError, match="realistic"):
        Scene(**options)
