"""What each pixel of the realistic scene holds: its ground, its skies and its gases by height."""

from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.simulate import detail, landscape, world
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields
from chocho_dask.simulate.transfer import EDGES, SKIES, SLABS

#: The shares of a column in each slab. Over land and sea, glyoxal outside towns and plumes has
#: about the shapes that the retrieval assumes, so that clean pixels test all else.
_LAND = np.array([0.497, 0.270, 0.148, 0.041, 0.023, 0.021, 0])
_SEA = np.array([0.217, 0.152, 0.213, 0.151, 0.104, 0.153, 0.010])
_WATER_VAPOUR = np.array([0.39, 0.24, 0.23, 0.09, 0.03, 0.02, 0])
_O4 = -np.diff(EDGES**2)
_ONLY = np.eye(SLABS)

#: The optical depth of sand's and the colours' bands in the ground's albedo. The ground sends
#: about a third of a dark pixel's light, so this is 1 % of the radiance.
_BAND_DEPTH = 0.03
_NO2_PER_GLYOXAL_IN_SMOKE = 1.5
_THICKEST_SMOKE = 2.0


class Atmosphere(NamedTuple):
    """All that shapes a spectrum's reflectance. Every array has the pixels on its last axis."""

    #: The solar zenith, viewing zenith and relative azimuth angle, in degrees.
    angles: Floats
    surface_pressure: Floats
    #: At 448 nm.
    albedo: Floats
    #: [absorber] How much the ground has of each of `ground_absorbers`.
    ground: Floats
    #: The share of the pixel's area under each of the SKIES.
    skies: dict[str, Floats]
    #: The optical depth at 448 nm of the smoke in the two smoky skies.
    smoke: Floats
    #: [slab] Each gas's vertical columns, by the role of its cross-section.
    gases: dict[str, Floats]


def ground_absorbers(wavelength: Floats, water: Floats, own: Floats | None = None) -> Floats:
    """[absorber, wavelength] What liquid water, sand and each colour take from ln(albedo).

    `water` is its absorption coefficient. `own` is a reflectance that all colours have instead.
    """

    def band(centre: float, sigma: float) -> Floats:
        return np.asarray(_BAND_DEPTH * np.exp(-0.5 * ((wavelength - centre) / sigma) ** 2))

    colours = [band(*x) if own is None else -np.log(own) for x in landscape.COLOUR_BANDS]
    depths = np.array([water, sum(band(*x) for x in world.SAND_BANDS), *colours])
    return np.asarray(depths - depths[:, [np.abs(wavelength - 448).argmin()]])


def contents(orbit: Orbit, state: Fields) -> Fields:
    """The features, the albedo and the vertical columns, given the smooth world and its clouds."""
    scene = orbit.scene
    found = landscape.towns(scene, state) | landscape.fires(scene, state)
    albedo = state["surface_albedo"] + 0.12 * state["sand"] + found["town_albedo"]
    veil = detail.variation(orbit, state, "thin_cloud") - 0.6
    return found | {
        "stated_albedo": albedo,
        "surface_albedo": np.minimum(
            albedo * np.exp(detail.variation(orbit, state, "albedo")), 0.95
        ),
        "thin_cloud": veil.clip(0, 1) * (1 - state["cloud_fraction"]) * scene.clouds,
        "smoke": np.minimum(found["low_smoke"] + found["high_smoke"], _THICKEST_SMOKE),
        "background_glyoxal": state["glyoxal_vertical_column"],
        "background_no2": state["no2_vertical_column"],
        "glyoxal_vertical_column": state["glyoxal_vertical_column"] + found["town"] + found["fire"],
        "no2_vertical_column": (
            state["no2_vertical_column"]
            + found["town_no2"]
            + _NO2_PER_GLYOXAL_IN_SMOKE * found["fire"]
        ),
    }


def atmosphere(orbit: Orbit, state: Fields) -> Atmosphere:
    """The state's pixels, in one line."""
    weather = {
        name: np.exp(detail.variation(orbit, state, name)).ravel()
        for name in ("water_vapour", "liquid_water", "ozone", "stratospheric_no2")
    }
    water = detail.water_share(state, state["lake_width"] > 0).ravel()
    pixels = {name: values.ravel() for name, values in state.items() if values.ndim == 2}
    colours = pixels["colour_band"] == np.arange(len(landscape.COLOUR_BANDS))[:, None]
    azimuth = pixels["solar_azimuth_angle"] - pixels["viewing_azimuth_angle"]
    return Atmosphere(
        np.array([pixels["solar_zenith_angle"], pixels["viewing_zenith_angle"], azimuth]),
        pixels["surface_pressure"],
        pixels["surface_albedo"],
        np.array([world.WATER_PATH * water * weather["liquid_water"], pixels["sand"], *colours]),
        _skies(pixels),
        pixels["smoke"],
        _gases(pixels, weather),
    )


def _skies(pixels: Fields) -> dict[str, Floats]:
    """Smoke fills all of a pixel that the clouds leave. Where two plumes cross, they share it."""
    cloudless = np.maximum(1 - pixels["cloud_fraction"] - pixels["thin_cloud"], 0)
    smoke = pixels["low_smoke"] + pixels["high_smoke"]
    smoky = {name: pixels[name] / np.where(smoke, smoke, 1) for name in ("low_smoke", "high_smoke")}
    return {
        "clear": cloudless * (smoke == 0),
        "low_cloud": pixels["cloud_fraction"],
        "thin_cloud": pixels["thin_cloud"],
        **{name: cloudless * share for name, share in smoky.items()},
    }


def _gases(pixels: Fields, weather: Fields) -> dict[str, Floats]:
    tropics = np.cos(np.radians(pixels["latitude"])) ** 2
    pressure = pixels["surface_pressure"] / 101325
    background = np.where(pixels["land"], _LAND[:, None], _SEA[:, None])
    low = pixels["town_low_share"]
    town = np.outer(_ONLY[0], low) + np.outer(_ONLY[1], 1 - low)
    plumes = sum(
        np.outer(_ONLY[SKIES[f"{height}_smoke"].slab], pixels[f"{height}_plume"])
        for height in ("low", "high")
    )
    water_vapour = (1e22 + 1.2e23 * tropics**2) * pressure**3 * weather["water_vapour"]
    return {
        "glyoxal": background * pixels["background_glyoxal"] + town * pixels["town"] + plumes,
        "NO2_296K": (
            background * pixels["background_no2"]
            + town * pixels["town_no2"]
            + _NO2_PER_GLYOXAL_IN_SMOKE * plumes
        ),
        "NO2_220K": np.outer(_ONLY[-1], (4e15 - 1.8e15 * tropics) * weather["stratospheric_no2"]),
        "O3": np.outer(_ONLY[-1], (9.5e18 - 2.5e18 * tropics) * weather["ozone"]),
        "H2O": np.outer(_WATER_VAPOUR, water_vapour),
        "O4": np.outer(_O4, 1.3e43 * pressure**2),
    }
