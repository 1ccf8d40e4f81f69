"""What the instrument reports of a true spectrum: noise, faults, flags and small pixels."""

import numpy as np

from chocho_dask.arrays import Array, Floats
from chocho_dask.simulate.layout import FLOAT_FILL, flag
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields, Scene

#: The radiance of a clear tropical ocean at 450 nm, and the signal-to-noise ratio there.
_DARK_RADIANCE = 2.8e-7
_DARK_SNR = 1600
#: The additive pattern's standard deviation, as a share of _DARK_RADIANCE.
_PATTERN = 1.5e-4
_IRRADIANCE_DB = 40
_SYSTEMATIC_DB = 18

SMALL_PIXEL_CHANNEL = 305
#: Exposures per scanline, in each fifth of the orbit.
SMALL_PIXEL_COUNTS = (4, 5, 6, 5, 4)


def measure_radiance(orbit: Orbit, state: Fields, radiance: Floats) -> Fields:
    """The OBSERVATIONS variables. `radiance` is changed in place."""
    fields = _small_pixels(orbit, state, radiance[..., SMALL_PIXEL_CHANNEL])
    if orbit.scene.pattern:
        pattern = orbit.scene.random("pattern").standard_normal(radiance.shape[1:], np.float32)
        radiance += np.float32(_PATTERN * _DARK_RADIANCE) * pattern
        np.abs(radiance, out=radiance)  # At night the pattern can exceed the light.
    decibels = np.empty(radiance.shape, np.int8)
    for index, spectra in enumerate(radiance):  # One scanline at a time stays in the cache.
        snr = np.sqrt(spectra * np.float32(_DARK_SNR**2 / _DARK_RADIANCE))
        decibels[index] = np.log(snr) * np.float32(10 / np.log(10)) + np.float32(0.5)
        if orbit.scene.noise:
            random = orbit.scene.random("noise", orbit.number, int(state["scanline"][index]))
            spectra += spectra / snr * random.standard_normal(spectra.shape, np.float32)

    spiked, gap = state["spiked"], state["gap"]
    radiance[*spiked.nonzero(), state["spike_channel"][spiked]] *= 1 + state["spike_height"][spiked]
    fields |= {"radiance": radiance, "radiance_noise": decibels}
    fields |= _quality("radiance", radiance.shape)
    for lost in ((*gap.nonzero(), state["gap_channel"][gap]), state["missing"]):
        radiance[lost] = FLOAT_FILL
        decibels[lost] = fields["radiance_error"][lost] = -127
        fields["spectral_channel_quality"][lost] = flag("spectral_channel_quality", "missing")
        fields["quality_level"][lost] = 0
    return fields | _flags(state)


def measure_irradiance(scene: Scene, irradiance: Floats) -> Fields:
    """The OBSERVATIONS variables of the day's one solar measurement."""
    noise = scene.random("irradiance", scene.day.toordinal()).standard_normal(irradiance.shape)
    measured = (irradiance * (1 + scene.noise * noise / 10 ** (_IRRADIANCE_DB / 10)))[None]
    return _quality("irradiance", measured.shape) | {
        "irradiance": measured,
        "irradiance_noise": np.full(measured.shape, _IRRADIANCE_DB),
        "measurement_quality": np.zeros(1),
    }


def _quality(quantity: str, shape: tuple[int, ...]) -> Fields:
    return {
        f"{quantity}_error": np.full(shape, _SYSTEMATIC_DB, np.int8),
        "spectral_channel_quality": np.zeros(shape, np.uint8),
        "quality_level": np.full(shape, 100, np.uint8),
    }


def _flags(state: Fields) -> Fields:
    sun, view = np.radians(state["solar_zenith_angle"]), np.radians(state["viewing_zenith_angle"])
    azimuth = np.radians(state["solar_azimuth_angle"] - state["viewing_azimuth_angle"])
    mirror = np.cos(sun) * np.cos(view) - np.sin(sun) * np.sin(view) * np.cos(azimuth)
    conditions = {
        "sun_glint_possible": mirror > np.cos(np.radians(18)),
        "descending": state["descending"],
        "night": sun > np.pi / 2,
        "geo_boundary_crossing": np.ptp(state["longitude_bounds"], axis=-1) > 180,
    }
    ground = sum(flag("ground_pixel_quality", name) * met for name, met in conditions.items())
    anomaly = np.hypot((state["satellite_longitude"] + 45) / 2, state["satellite_latitude"] + 25)
    return {
        "ground_pixel_quality": np.asarray(ground),
        "measurement_quality": flag("measurement_quality", "saa") * (anomaly < 18),
    }


def _small_pixels(orbit: Orbit, state: Fields, mean: Array) -> Fields:
    """The radiances of the single exposures in one channel, padded with 0.

    They lie on a line, such that their halves A and B give (A - B) / (A + B) = heterogeneity.
    """
    fifth = state["scanline"] * len(SMALL_PIXEL_COUNTS) // orbit.scene.scanlines
    count = np.array(SMALL_PIXEL_COUNTS)[fifth][:, None, None]
    exposure = np.arange(max(SMALL_PIXEL_COUNTS))
    ramp = (count - 1 - 2 * exposure) / (count - count // 2)
    values = mean[..., None] * (1 + state["heterogeneity"][..., None] * ramp)
    if orbit.scene.noise:
        random = orbit.scene.random("small pixels", orbit.number, int(state["scanline"][0]))
        sigma = np.sqrt(count * values.clip(0) * _DARK_RADIANCE) / _DARK_SNR
        values += sigma * random.standard_normal(values.shape)
    lengths = count[..., 0] * ~state["missing"]
    return {
        "small_pixel_radiance": np.where(exposure < lengths[..., None], values, 0).astype("f4"),
        "small_pixel_radiance_vlen_index": lengths,
    }
