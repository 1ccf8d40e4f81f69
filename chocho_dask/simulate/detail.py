"""The hard scene's detail: features a few pixels wide, and light that the fit cannot describe.

Detail is drawn for each orbit on its scanlines and rows, so a town is a few pixels wide whatever
their size. Two orbits that see one place do not find the same town there.
"""

import functools

import numpy as np

from chocho_dask.arrays import Array, Floats
from chocho_dask.simulate import world
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields

#: Each random field is a sum of smoothed noise, given as {sigma of the smoothing in pixels:
#: standard deviation}. A sigma of 0 is noise that is independent from pixel to pixel.
_FIELDS: dict[str, dict[float, float]] = {
    "cloud": {0: 0.4, 1.5: 0.45, 8: 0.45},
    "thin_cloud": {1.5: 0.2, 12: 0.7},
    "water_vapour": {0: 0.05, 4: 0.08, 30: 0.2},
    "o4": {0: 0.03, 4: 0.03},
    "raman_share": {0: 0.02, 4: 0.02},
    "liquid_water": {0: 0.05, 15: 0.25},
    "ozone": {30: 0.02},
    "stratospheric_no2": {30: 0.03},
    "albedo": {0: 0.1, 3: 0.15},
    "lake": {2: 1.0},
    "sand": {0: 0.1, 5: 0.3},
    "cloud_fraction_error": {0: 0.015},
    "cloud_pressure_error": {0: 0.07},
}
#: For each kind of source: one land pixel in how many has one; the range of its width (sigma, in
#: pixels); the range of its peak glyoxal column; and its NO2 for each molecule of glyoxal.
_SOURCES = {
    "town": (400, (0.7, 2.0), (4e14, 1.2e15), 9.0),
    "fire": (1200, (1.0, 2.5), (2e15, 7e15), 1.5),
    "small_fire": (150, (0.1, 0.1), (2e15, 7e15), 1.5),
}
#: How far from its centre a source is drawn, in pixels.
_REACH = 9
#: Smoke with this glyoxal column shortens the paths of O4 and of Raman scattering by 1 %.
_SMOKE = 1e15

#: Stray light, as shares of the scanline's mean radiance. The veil is the same in all channels, and
#: the ghost is a copy of the mean spectrum, displaced by some channels.
_VEIL, _GHOST, _GHOST_CHANNELS = 2e-3, 1e-4, 9


@functools.lru_cache(maxsize=1)
def _draw(orbit: Orbit) -> Fields:
    """All random fields and sources of a whole orbit, [scanline, row]."""
    from scipy.ndimage import gaussian_filter

    scene = orbit.scene
    shape = scene.scanlines, scene.rows
    fields: Fields = {}
    unused = ("lake", "sand", "o4", "raman_share") if scene.realistic else ("thin_cloud",)
    for name, widths in _FIELDS.items():
        if name in unused:
            continue
        random = scene.random(f"detail of {name}", orbit.number)
        parts = (gaussian_filter(random.standard_normal(shape, np.float32), x) for x in widths)
        scaled = [x * (y / x.std()) for x, y in zip(parts, widths.values(), strict=True)]
        fields[name] = np.sum(scaled, axis=0)
    if scene.realistic:
        return fields
    place = orbit.geometry(np.arange(scene.scanlines))
    land = world.is_land(place["latitude"], place["longitude"])
    return fields | {name: _sources(orbit, name, land) for name in _SOURCES}


def _sources(orbit: Orbit, name: str, land: Array) -> Floats:
    """The glyoxal column of one kind of source. They stand on land, and may reach out to sea."""
    rarity, widths, peaks, _ = _SOURCES[name]
    random = orbit.scene.random(name, orbit.number)
    column = np.zeros(np.add(land.shape, 2 * _REACH))
    offsets = np.arange(-_REACH, _REACH + 1)
    for scanline, row in np.argwhere(land & (random.random(land.shape) < 1 / rarity)):
        bell = np.exp(-0.5 * np.minimum((offsets / random.uniform(*widths)) ** 2, 200))
        patch = column[scanline : scanline + len(bell), row : row + len(bell)]
        patch += random.uniform(*peaks) * np.outer(bell, bell)
    return column[_REACH:-_REACH, _REACH:-_REACH]


def variation(orbit: Orbit, state: Fields, name: str) -> Floats:
    """A random field at the state's scanlines."""
    return np.asarray(_draw(orbit)[name][state["scanline"]])


def ground(orbit: Orbit, state: Fields) -> Fields:
    """Towns, fires, lakes and sand, and what they change in the state."""
    drawn = functools.partial(variation, orbit, state)
    sources = {name: drawn(name) for name in _SOURCES}
    bare = state["snow_ice_flag"] == 0
    desert = world.desert(state["latitude"], state["longitude"])
    lake = bare & (drawn("lake") > 2) & (desert < 0.1)
    sand = (1.5 * desert * (1 + drawn("sand")) - 0.3).clip(0, 1) * bare
    albedo = state["surface_albedo"] + 0.12 * sand
    no2 = sum(_SOURCES[name][-1] * column for name, column in sources.items())
    return sources | {
        "lake": lake,
        "sand": sand,
        "stated_albedo": albedo,
        "surface_albedo": np.minimum(albedo * np.exp(drawn("albedo")), 0.95),
        "glyoxal_vertical_column": state["glyoxal_vertical_column"] + sum(sources.values()),
        "no2_vertical_column": state["no2_vertical_column"] + no2,
    }


def air(orbit: Orbit, state: Fields) -> Fields:
    """The slant columns, varied from pixel to pixel by weather, smoke and water on the ground."""
    names = ("water_vapour", "o4", "raman_share", "liquid_water", "ozone", "stratospheric_no2")
    water = water_share(state, state["lake"])
    smooth = state | {"liquid_water": world.WATER_PATH * state["ground_share"] * water}
    varied = {name: smooth[name] * np.exp(variation(orbit, state, name)) for name in names}
    for name in ("o4", "raman_share"):
        varied[name] *= 1 - 0.01 * (state["fire"] + state["small_fire"]) / _SMOKE
    return varied | {"no2_slant_column": varied["stratospheric_no2"] + state["tropospheric_no2"]}


def water_share(state: Fields, lake: Array) -> Floats:
    """The share of open water. A pixel on the coast has some, whatever its centre is."""
    sea = 1 - world.is_land(state["latitude_bounds"], state["longitude_bounds"]).mean(axis=-1)
    return np.asarray(np.maximum(sea, lake) * np.isin(state["snow_ice_flag"], (0, 255)))


def as_stated(orbit: Orbit, state: Fields) -> Fields:
    """Clouds and albedo as the NO2 file gives them, with that product's errors."""
    fraction, pressure = (
        variation(orbit, state, f"cloud_{name}_error") for name in ("fraction", "pressure")
    )
    cover = state["effective_cloud_fraction" if orbit.scene.realistic else "cloud_fraction"]
    return {
        "surface_albedo": state["stated_albedo"],
        "cloud_fraction": (cover + fraction).clip(0, 1),
        "cloud_pressure": np.minimum(
            state["cloud_pressure"] * (1 + pressure), state["surface_pressure"]
        ),
    }


def add_sand(radiance: Floats, state: Fields, wavelength: Floats) -> None:
    """Give spectra [scanline, row, channel] the colour of sand."""
    bands = sum(np.exp(-0.5 * ((wavelength - at) / sigma) ** 2) for at, sigma in world.SAND_BANDS)
    sand = (state["sand"] * state["ground_share"]).astype(np.float32)
    radiance *= 1 - sand[..., None] * np.float32(0.015) * bands


def add_stray_light(radiance: Floats) -> None:
    mean = radiance.mean(axis=1, keepdims=True)
    radiance += _VEIL * mean.mean(axis=2, keepdims=True) + _GHOST * np.roll(
        mean, _GHOST_CHANNELS, axis=2
    )
