"""A granule of fit results from a linear model, without the simulator or the fit.

Glyoxal's noise is 0.6 r + 0.4 a + 0.4 b + √0.32 c, in units of its precision. The noise of O4 is a,
that of liquid water b, that of the offset c, and r is its own. So the best that refining can leave
is 0.6 of the scatter, and the offset alone leaves 0.82.
"""

import functools
import operator

import numpy as np

from chocho_dask.columns.refined.correction import correct
from chocho_dask.columns.refined.inputs import value_names
from chocho_dask.columns.refined.pacific import add_l2, join_day
from chocho_dask.columns.refined.prediction import (
    StandardFit,
    add_block,
    learn,
    predict,
    take_block,
)
from chocho_dask.flags import RefinementFlag
from chocho_dask.settings.columns import BackgroundSettings

NAMES = ("glyoxal", "NO2_296K", "O4", "Liquid Water", "Offset_0", "not fitted")
GLYOXAL, NO2, O4, WATER, OFFSET = range(5)
PRECISION = 2e-5
#: Each term has a unit of its own.
UNITS = np.array([PRECISION, 1e-4, 3e5, 1.4, 8e-3, np.nan])
SECTOR = BackgroundSettings()


def granule(seed, scanlines=1600, rows=20, land=False, longitude=190.0):
    """Its true glyoxal is 0, and a third of it is cloudy."""
    random, shape = np.random.default_rng(seed), (scanlines, rows)
    own, a, b, c, no2, shift, squeeze, factor = random.standard_normal((8, *shape))
    terms = np.stack([0.6 * own + 0.4 * (a + b) + 0.32**0.5 * c, no2, a, b, c, a], -1)
    terms[..., 1:] += random.normal(0, 30, (rows, 5))
    cloud = np.where(random.random(shape) < 1 / 3, 0.6, random.uniform(0, 0.2, shape))
    full = functools.partial(np.full, shape)
    return {
        "fitted_slant_columns": terms * UNITS,
        "fitted_slant_columns_precision": np.ones_like(terms) * UNITS,
        "fitted_radiance_shift": 1e-3 * shift,
        "fitted_radiance_squeeze": 1e-5 * squeeze,
        "fitted_root_mean_square": full(6e-4),
        "scene_inhomogeneity_factor": 0.1 * factor,
        "solar_zenith_angle": full(30.0),
        "viewing_zenith_angle": full(10.0),
        "cloud_fraction_crb": cloud,
        "glyoxal_tropospheric_air_mass_factor": full(2.0),
        "surface_albedo": full(0.05),
        "surface_pressure": full(1e5),
        "snow_ice_flag": full(0 if land else 255, np.uint8),
        "land_ocean_flag": full(land, np.uint8),
        "latitude": full(np.linspace(-39, 39, scanlines)[:, None]),
        "longitude": full(longitude),
    }


def add(values, term, amount):
    """Add a real signal to a term, in units of its noise."""
    values["fitted_slant_columns"][..., term] += amount * UNITS[term]


def blocks(values, size):
    count = len(values["latitude"])
    return [{k: v[at : at + size] for k, v in values.items()} for at in range(0, count, size)]


def pacific_of(values, size=4096):
    parts = (add_l2(block, NAMES, SECTOR) for block in blocks(values, size))
    return join_day([functools.reduce(operator.add, parts)], value_names(NAMES, values), SECTOR)[1]


def correction_of(values, pacific, size=4096):
    taken = [take_block(block, StandardFit(NAMES, None)) for block in blocks(values, size)]
    sums = functools.reduce(operator.add, map(add_block, taken))
    learnt = learn(sums, pacific, value_names(NAMES, values))
    return correct([predict(block, learnt) for block in taken], learnt.regression)


def refined(values, pacific):
    """The column and its precision in units of the fit's precision, and the flags."""
    correction = correction_of(values, pacific)
    # These terms are not those of the default fit, so every pixel has this flag.
    flags = correction.flags ^ np.uint8(RefinementFlag.STANDARD_NO2_CORRECTION)
    column = values["fitted_slant_columns"][..., GLYOXAL] - correction.amount
    return column / PRECISION, correction.precision / PRECISION, flags
