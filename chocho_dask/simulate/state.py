"""The true state of each pixel: its clouds, light path, slant columns and faults."""

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.simulate import atmosphere, detail, landscape, light, other_gases, world
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import CHANNELS, Fields, Scene

_CLOUD_REFLECTANCE = 0.8
_STRIPE = 1.5e14
_FAULT_SHARE = 0.02
#: Channels that lie inside 435-460 nm in every row. Half of the faults are put there.
_FIT_CHANNELS = (192, 300)


def true_state(orbit: Orbit, scanlines: Ints, ground: Floats | None = None) -> Fields:
    """All that is needed to compute the spectra of these consecutive scanlines.

    A realistic scene needs the forward model's `ground`.
    """
    state = orbit.geometry(scanlines)
    state["scanline"] = scanlines
    state |= world.surface(state["latitude"], state["longitude"])
    state |= _clouds(orbit, state)
    if orbit.scene.realistic:
        assert ground is not None
        state |= landscape.ground(orbit.scene, state)
        state |= atmosphere.contents(orbit, state)
        state |= _transferred_light(orbit, state, ground)
    elif orbit.scene.detail:
        state |= detail.ground(orbit, state)
        state |= _sketched_light(state)
        state |= detail.air(orbit, state)
    else:
        state |= _sketched_light(state)
    state["formaldehyde_vertical_column"] = other_gases.formaldehyde(state)
    state |= _instrument_effects(orbit, state)
    state |= _faults(orbit, state)
    return state


def _random(orbit: Orbit, state: Fields, purpose: str) -> np.random.Generator:
    return orbit.scene.random(purpose, orbit.number, int(state["scanline"][0]))


def _clouds(orbit: Orbit, state: Fields) -> Fields:
    shape = state["latitude"].shape
    random = _random(orbit, state, "clouds")
    ragged: Floats = 0.7 * random.standard_normal(shape)
    if orbit.scene.detail:
        ragged = detail.variation(orbit, state, "cloud")
    cover = _weather(orbit.scene, state) + ragged
    fraction = (0.6 * (cover - 0.1)).clip(0, 1) ** 2 * orbit.scene.clouds
    pressure = state["surface_pressure"] * random.uniform(0.45, 0.92, shape)
    return {"cloud_fraction": fraction, "cloud_pressure": pressure}


def _weather(scene: Scene, state: Fields) -> Floats:
    """A smooth random field of unit variance, the same for all of the day's orbits."""
    random = scene.random("weather", scene.day.toordinal())
    north, east = (np.radians(state[name], dtype=np.float32) for name in ("latitude", "longitude"))
    waves = zip(random.integers(-24, 25, (8, 2)).tolist(), random.uniform(0, 7, 8), strict=True)
    return np.asarray(sum(np.sin(m * north + n * east + float(at)) for (m, n), at in waves) / 2)


def _sunshine(state: Fields) -> tuple[Floats, Floats]:
    """The cosine of the solar zenith angle up to 85 degrees, and how much dimmer it is beyond."""
    zenith = state["solar_zenith_angle"]
    twilight = np.exp(-np.maximum(zenith - 85, 0).clip(max=15) / 3)
    return np.cos(np.radians(np.minimum(zenith, 85))), twilight


def _transferred_light(orbit: Orbit, state: Fields, ground: Floats) -> Fields:
    """Brightness, slant columns and the rest of the spectra, from radiative transfer."""
    air, shape = atmosphere.atmosphere(orbit, state), state["latitude"].shape
    found = light.light(air, ground)
    found |= light.effective_cloud(air, found["reflectance"], state["stated_albedo"].ravel())
    found = {name: values.reshape(*shape, *values.shape[1:]) for name, values in found.items()}
    sun, twilight = _sunshine(state)
    return found | {
        "brightness": found["reflectance"] * sun * twilight / np.pi,
        "no2_slant_column": found["stratospheric_no2"] + found["tropospheric_no2"],
        # A sketch: the index grows with the smoke's optical depth and with its height.
        "aerosol_index": 1.5 * state["low_smoke"] + 3 * state["high_smoke"] - 0.5,
        # The residual holds both of these.
        "colour": np.zeros(shape),
        "liquid_water": np.zeros(shape),
    }


def _sketched_light(state: Fields) -> Fields:
    """Brightness and slant columns, from three sources of light: ground, air and cloud.

    Light reflected by the ground crosses the whole column of an absorber. Light scattered by air
    or cloud is taken to cross a fixed share of it.
    """
    sun, twilight = _sunshine(state)
    geometric = 1 / sun + 1 / np.cos(np.radians(state["viewing_zenith_angle"]))
    pressure, fraction = state["surface_pressure"] / 101325, state["cloud_fraction"]
    transmission = np.exp(-0.11 * pressure * geometric)
    ground = (1 - fraction) * state["surface_albedo"] * transmission
    air = (1 - fraction) * 0.38 * (1 - transmission)
    cloud = fraction * _CLOUD_REFLECTANCE
    reflectance = ground + air + cloud
    ground, air, cloud = ground / reflectance, air / reflectance, cloud / reflectance

    # Away from sources more of the glyoxal is aloft, where scattered light reaches it.
    aloft = world.BACKGROUND_COLUMN / state["glyoxal_vertical_column"]
    path = geometric * (ground + air * (0.3 + 0.2 * aloft) + cloud * (0.2 + 0.3 * aloft))
    low_path = geometric * (ground + 0.25 * air + 0.15 * cloud)
    cloud_top = state["cloud_pressure"] / 101325
    tropics = np.cos(np.radians(state["latitude"])) ** 2
    stratospheric = (4e15 - 1.8e15 * tropics) * geometric
    tropospheric = state["no2_vertical_column"] * low_path
    o4_share = (ground + 0.6 * air) * pressure**2 + cloud * cloud_top**2
    return {
        "brightness": reflectance * sun * twilight / np.pi,
        "aerosol_index": state["glyoxal_vertical_column"] / 1e15 - 0.8,
        "colour": -3.5 * air,
        "cloud_radiance_fraction": cloud,
        "ground_share": ground,
        "light_path": path,
        "glyoxal_slant_column": state["glyoxal_vertical_column"] * path,
        "no2_slant_column": stratospheric + tropospheric,
        "stratospheric_no2": stratospheric,
        "tropospheric_no2": tropospheric,
        "ozone": (9.5e18 - 2.5e18 * tropics) * geometric,
        "water_vapour": (1e22 + 1.2e23 * tropics**2) * pressure**3 * low_path,
        "o4": 1.3e43 * geometric * o4_share,
        "liquid_water": world.WATER_PATH * ground * (state["snow_ice_flag"] == 255),
        "raman_share": 0.02 + 0.025 * air,
    }


def _instrument_effects(orbit: Orbit, state: Fields) -> Fields:
    scene, shape = orbit.scene, state["latitude"].shape
    fraction = state["cloud_fraction"]
    spread = 0.06 + 0.15 * np.sqrt(fraction * (1 - fraction))  # Cloud edges are the most uneven.
    uneven = spread * _random(orbit, state, "heterogeneity").standard_normal(shape)
    drift = 0.002 * np.sin(2 * np.pi * state["satellite_orbit_phase"])[:, None]
    shift = drift + 0.001 * _random(orbit, state, "shift").standard_normal(shape)
    stripe = _STRIPE * scene.random("stripes", orbit.number).standard_normal(scene.rows)
    return {
        "heterogeneity": uneven.clip(-0.4, 0.4) * scene.uneven_slit,
        "shift": shift * scene.wavelength_errors,
        "stripe": np.broadcast_to(stripe * scene.stripes, shape),
    }


def _faults(orbit: Orbit, state: Fields) -> Fields:
    scene, shape = orbit.scene, state["latitude"].shape
    lost = (state["scanline"] == scene.scanlines * 5 // 8) & scene.gaps
    faults = {"missing": np.broadcast_to(lost[:, None], shape)}
    for name, wanted in (("spike", scene.spikes), ("gap", scene.gaps)):
        random = _random(orbit, state, name)
        hit = (random.random(shape) < _FAULT_SHARE) & wanted & ~faults["missing"]
        inside, anywhere = (
            random.integers(*_FIT_CHANNELS, shape),
            random.integers(0, CHANNELS, shape),
        )
        channel = np.where(random.random(shape) < 0.5, inside, anywhere)
        faults[f"{name}_channel"] = np.where(hit, channel, -1)
    faults["spiked"], faults["gap"] = faults["spike_channel"] >= 0, faults["gap_channel"] >= 0
    faults["spike_height"] = _random(orbit, state, "spike height").uniform(0.01, 0.05, shape)
    failed = (_random(orbit, state, "cloud data").random(shape) < 0.005) & scene.gaps
    faults["no_cloud_data"] = failed | faults["missing"] | (state["solar_zenith_angle"] > 88)
    return faults
