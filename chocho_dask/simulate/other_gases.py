"""The columns of the NO2 and formaldehyde L2 files: the truth plus noise, not a retrieval."""

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.formats.products.gases import HCHO, gas_named
from chocho_dask.simulate.layout import FLOAT_FILL
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields

#: Glyoxal over formaldehyde: in general, and in what towns and fires add.
RATIO = 0.03
SOURCE_RATIOS = {"town": 0.02, "fire": 0.05, "small_fire": 0.05}
#: Each gas's true column in the state, and its noise in one pixel in molec/cm2.
_GASES = {
    HCHO: ("formaldehyde_vertical_column", 6e15),
    gas_named("no2"): ("no2_vertical_column", 6e14),
}
#: The systematic error that the files state, as a share of the column. They do not have it.
_TRUENESS = 0.3


def formaldehyde(state: Fields) -> Floats:
    """The true vertical column, in molec/cm2."""
    column = state["glyoxal_vertical_column"] / RATIO
    for source, ratio in SOURCE_RATIOS.items():
        column = column + state.get(source, 0) * (1 / ratio - 1 / RATIO)
    return np.asarray(column)


def columns(orbit: Orbit, state: Fields) -> Fields:
    """Both files' variables. Cloudy and snowy pixels get a qa_value that users screen out."""
    lost = state["no_cloud_data"]
    frozen = (state["snow_ice_flag"] > 0) & (state["snow_ice_flag"] < 255)
    poor = (state["cloud_radiance_fraction"] > 0.5) | frozen | (state["solar_zenith_angle"] > 70)
    fields = {"qa_value": np.select([lost, poor], [0, 40], 100)}
    for gas, (name, sigma) in _GASES.items():
        random = orbit.scene.random(gas.name, orbit.number, int(state["scanline"][0]))
        noise = sigma * orbit.scene.noise * random.standard_normal(lost.shape)
        true = state[name]
        values = {gas.column: true + noise, gas.trueness: _TRUENESS * true}
        values[gas.precision] = np.full(true.shape, sigma)
        fields |= {k: np.where(lost, FLOAT_FILL, v / MOLECULES_PER_MOLE) for k, v in values.items()}
    return fields
