"""The realistic scene's lakes, hills, coloured ground, towns and fires.

They are fixed to the ground and have their sizes in km, so that every orbit and day finds the same
ones. The Earth is cut into cells, and each cell has one feature of a kind, at a random place.
"""

from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.simulate import world
from chocho_dask.simulate.scene import Fields, Scene

_KM_PER_DEGREE = 111.2

#: The diameters of lakes, hills and patches of colour, in km: about 1, 3, 9 and 25 real pixels.
WIDTHS = (5, 15, 45, 125)
#: A cell is this many times as wide as its feature, which then covers 0.8 % of the land.
_CELL_WIDTHS = 10
_HILL_METRES = 1000
#: The absorption bands of coloured ground, as centre and sigma in nm. A patch has one of them.
COLOUR_BANDS = ((438, 6), (445, 7), (450, 5), (455, 6), (459, 6))

#: Longitude and latitude of one large town and one fire, below the orbit at place 9.
CITY, FIRE = (-47.0, -16.0), (-48.4, -10.0)
_TOWN_CELL_KM, _FIRE_CELL_KM = 200, 500
#: What is left of a town's glyoxal and NO2 on Saturdays and Sundays.
WEEKEND = 0.7

#: The wind at all fires, in m/s and in degrees from north. It blows along the satellite's track.
WIND_SPEED, WIND_FROM = 6.0, 168.0
#: Glyoxal's lifetime in a plume, in s.
LIFETIME = 4 * 3600.0
#: The glyoxal that the fire at FIRE gives off, in kg/s. The others give off 0.5 to 1.3 times that.
EMISSION = 0.5
_MOLECULES_PER_KG = 6.022e23 / 58.04e-3
#: A plume ends where its column falls below this.
_PLUME_EDGE = 1e12
#: Smoke has an optical depth of 1 at 448 nm where its plume has this glyoxal column.
_GLYOXAL_PER_SMOKE = 3e15
#: The column and the sigma in degrees of `Scene.pacific_plume`.
_PACIFIC_PLUME = 3e15, 4.0


class NearbyFeature(NamedTuple):
    """For each pixel, the feature in its cell."""

    #: From the feature to the pixel, in km.
    east: Floats
    north: Floats
    #: [number, ...] Three random numbers from 0 to 1 that belong to the feature.
    draws: Floats

    @property
    def distance(self) -> Floats:
        return np.asarray(np.hypot(self.east, self.north))


def ground(scene: Scene, state: Fields) -> Fields:
    """Lakes, hills and colours, each as the width in km of the one that a pixel lies in, or 0."""
    bare = (state["snow_ice_flag"] == 0) & scene.ground_features
    desert = world.desert(state["latitude"], state["longitude"])
    found = {name: np.zeros(bare.shape) for name in ("lake_width", "hill_width", "colour_width")}
    colour = np.full(bare.shape, -1)
    for name, widths in found.items():
        for width in WIDTHS:
            site = _sites(scene, state, f"{name} {width}", _CELL_WIDTHS * width, width / 2)
            inside = bare & (site.distance < width / 2)
            widths[inside] = width
            if name == "colour_width":
                colour[inside] = site.draws[0][inside] * len(COLOUR_BANDS)
    altitude = state["surface_altitude"] + _HILL_METRES * (found["hill_width"] > 0)
    return found | {
        "colour_band": colour,
        "sand": (1.5 * desert - 0.3).clip(0, 1) * bare,
        "surface_altitude": altitude,
        "surface_pressure": world.surface_pressure(altitude),
    }


def towns(scene: Scene, state: Fields) -> Fields:
    """The towns' glyoxal and NO2, the share of both below 1 km, and how much they brighten."""
    site = _sites(scene, state, "town", _TOWN_CELL_KM, 60)
    size, strength, shallowness = site.draws
    # Around the city there is no other town, so that its truth is simple.
    city = _offsets(state, CITY)
    near = np.hypot(*city) < 150
    bell = np.where(near, _bell(np.hypot(*city) / 25), _bell(site.distance / (3 + 14 * size)))
    bell *= state["land"]
    strength = np.where(near, 0.7, strength)
    activity = bell * (WEEKEND if scene.day.weekday() >= 5 else 1)
    return {
        "town": activity * (4e14 + 8e14 * strength),
        "town_no2": activity * 1e16 * 9**strength,
        "town_low_share": 0.5 + 0.5 * np.where(near, 0.5, shallowness),
        "town_albedo": bell * 0.05 * np.where(near, 0.5, size),
    }


def fires(scene: Scene, state: Fields) -> Fields:
    """Glyoxal and smoke at 2 to 4 km and at 6 to 8 km, and old smoke, which has no glyoxal left."""
    own = _offsets(state, FIRE)
    # Around this fire there is no other, so that its truth is simple.
    elsewhere = (np.hypot(*own) > 400) & state["land"]
    low, high, old = (
        _plume(site.east, site.north) * (0.5 + 0.8 * site.draws[0]) * elsewhere
        for site in (
            _sites(scene, state, f"{kind} fire", _FIRE_CELL_KM, 200)
            for kind in ("low", "high", "old")
        )
    )
    low += _plume(*own)
    if scene.pacific_plume:
        column, sigma = _PACIFIC_PLUME
        distance = np.hypot(*_offsets(state, scene.pacific_plume))
        low += column * _bell(distance / (sigma * _KM_PER_DEGREE))
    return {
        "low_plume": low,
        "high_plume": high,
        "fire": low + high,
        "low_smoke": (low + old) / _GLYOXAL_PER_SMOKE,
        "high_smoke": high / _GLYOXAL_PER_SMOKE,
    }


def _plume(east: Floats, north: Floats) -> Floats:
    """The column, in molec/cm2, of a Gaussian plume of EMISSION at these km from its fire."""
    towards = np.radians(WIND_FROM + 180)
    along = east * np.sin(towards) + north * np.cos(towards)
    across = east * np.cos(towards) - north * np.sin(towards)
    downwind = np.maximum(along, 0)
    sigma = 7 + 0.06 * downwind
    flux = EMISSION * np.exp(-1e3 * downwind / (WIND_SPEED * LIFETIME))
    per_square_metre = flux / (WIND_SPEED * np.sqrt(2 * np.pi) * 1e3 * sigma)
    shape = _bell(across / sigma) * _bell((along - downwind) / 3)
    column = 1e-4 * _MOLECULES_PER_KG * per_square_metre * shape
    return np.asarray(column * (column > _PLUME_EDGE))


def _bell(sigmas: Floats) -> Floats:
    """A Gaussian, cut off at five sigma so that far pixels have exactly none of it."""
    return np.asarray(np.exp(-0.5 * np.minimum(sigmas**2, 25)) * (np.abs(sigmas) < 5))


def _offsets(state: Fields, place: tuple[float, float]) -> tuple[Floats, Floats]:
    """The km east and north from a place to each pixel."""
    east = ((state["longitude"] - place[0] + 180) % 360 - 180) * np.cos(np.radians(place[1]))
    return east * _KM_PER_DEGREE, (state["latitude"] - place[1]) * _KM_PER_DEGREE


def _sites(scene: Scene, state: Fields, kind: str, cell: float, margin: float) -> NearbyFeature:
    """One feature in each cell of `cell` km, at least `margin` km inside it."""
    band, north = np.divmod((state["latitude"] + 90) * _KM_PER_DEGREE, cell)
    parallel = np.sin(np.radians((band + 0.5) * cell / _KM_PER_DEGREE))
    number, east = np.divmod((state["longitude"] + 180) * _KM_PER_DEGREE * parallel, cell)
    # Far cells share their random numbers, which keeps this list short.
    draws = scene.random(kind).random((5, 4099))[:, (band * 1237 + number).astype(int) % 4099]
    centre = margin + draws[:2] * (cell - 2 * margin)
    return NearbyFeature(east - centre[0], north - centre[1], draws[2:])
