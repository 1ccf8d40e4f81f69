"""The qa value, after the table in section 6.5.5 of the algorithm document."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.flags import Flag
from chocho_dask.settings.columns import QualitySettings

#: The qa value, in hundredths, from which a pixel is recommended.
GOOD_QA = 50
# Hundredths lost per unit of cloud fraction, less float32's rounding error. So a stored 0.28,
# which is 0.280000001, loses 70 and not 71, while the first float above 0.2 still loses 51.
_CLOUD_SLOPE = 250 * (1 - 2.0**-24)


def snow_or_ice(snow_ice: Array) -> Mask:
    """Which of the NO2 product's `snow_ice_flag` codes mean snow or ice."""
    return (snow_ice >= 1) & (snow_ice <= 103)


def qa_value(
    settings: QualitySettings,
    *,
    column: Floats,
    solar_zenith: Floats,
    cloud_fraction: Floats,
    snow_ice: Array,
    land: Array,
    liquid_water: Floats,
    factor: Floats,
    rms: Floats,
) -> NDArray[np.uint8]:
    """The qa value in hundredths, rounded down; 0 without a column or a cloud fraction.

    `land` is 1 or True over land. `liquid_water` is the fitted path in m, NaN if not fitted.
    """
    # Limits apply to the values as the product stores them, so users can redo each decision.
    solar_zenith, cloud_fraction, liquid_water, factor, rms = (
        np.asarray(values, np.float32)
        for values in (solar_zenith, cloud_fraction, liquid_water, factor, rms)
    )
    # Each of these faults alone takes a pixel below the recommended limit.
    grave = snow_or_ice(snow_ice).astype(np.uint8)
    on_land = (land == 1) & np.isfinite(liquid_water)
    around = _mean_across(liquid_water, on_land, settings.liquid_water_rows)
    grave += (around > settings.liquid_water_land) & on_land
    grave += factor < settings.air_mass_factor
    grave += rms > settings.rms
    loss = _CLOUD_SLOPE * (cloud_fraction * (cloud_fraction > settings.cloud_fraction)).astype(
        float
    )
    loss += grave * np.uint8(51) + (liquid_water > settings.liquid_water) * np.uint8(20)
    low_sun = solar_zenith >= settings.solar_zenith
    loss[low_sun] += 80 - 100 * np.cos(np.radians(solar_zenith[low_sun], dtype=float))
    usable = np.isfinite(column) & (solar_zenith <= settings.max_solar_zenith)
    # fmax also turns the NaN of a missing cloud fraction into 0.
    return np.asarray(np.fmax(100 - loss, 0).astype(np.uint8) * usable)


def _mean_across(values: Floats, chosen: Mask, rows: int) -> Floats:
    """The mean of the chosen values among this many rows around each pixel.

    One pixel's liquid water is mostly noise, which goes with glyoxal's. A limit on it would drop
    the pixels where glyoxal is too high by chance, and so lower the mean of the rest.
    """
    from scipy.ndimage import correlate1d

    window = np.ones(rows // 2 * 2 + 1)
    total, count = (
        correlate1d(x, window, axis=-1, output=np.float64, mode="constant")
        for x in (np.where(chosen, values, 0), chosen.astype(np.uint8))
    )
    return np.asarray(total / np.maximum(count, 1), np.float32)


def count_flags(flags: Ints) -> Counter[Flag]:
    """How many pixels have each bit of `processing_quality_flags`. Counts add up with +."""
    return Counter({flag: int(np.count_nonzero(flags & flag.value)) for flag in Flag})
