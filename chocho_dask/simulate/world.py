"""A sketch of the Earth: continents, mountains, ice, and the sources of glyoxal and NO2."""

import functools

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask

BACKGROUND_COLUMN = 1e14
#: The path of light from the ground through open water, in m.
WATER_PATH = 8.0
#: Sand's two broad bands, about where iron oxides have theirs: centre and sigma in nm.
SAND_BANDS = ((430, 12), (485, 12))

#: Rough coasts, as longitude,latitude.
_COASTS = {
    "North America": "-166,68 -156,71 -128,70 -95,68 -82,69 -94,60 -82,52 -77,62 -65,60 -56,52 "
    "-70,43 -76,35 -81,31 -80,25 -84,30 -97,28 -96,19 -87,21 -88,16 -83,15 -83,10 -77,9 -80,7 "
    "-92,14 -105,19 -117,32 -124,40 -124,48 -138,59 -150,60 -164,55",
    "South America": "-77,8 -72,12 -61,10 -51,4 -49,-1 -35,-6 -39,-14 -41,-22 -48,-26 -58,-38 "
    "-65,-42 -68,-55 -75,-51 -70,-19 -76,-14 -81,-5",
    "Africa": "-6,36 10,37 11,34 20,31 32,31 43,12 51,12 47,4 39,-5 41,-15 35,-21 32,-29 26,-34 "
    "18,-34 12,-18 13,-10 9,-1 9,4 4,6 -8,4 -17,14 -16,22",
    "Eurasia": "-9,37 -9,43 -1,44 -4,48 8,54 21,55 29,60 21,61 24,66 17,61 14,55 5,60 15,68 26,71 "
    "44,67 70,72 104,78 130,71 160,70 180,69 180,64 163,60 157,51 156,61 142,59 136,54 141,52 "
    "135,43 128,39 129,35 126,35 124,40 118,39 122,30 117,23 106,20 109,12 105,9 100,13 104,1 "
    "98,8 97,17 94,16 91,23 80,15 78,8 72,21 66,25 57,26 49,30 52,24 60,22 55,17 44,13 34,30 "
    "36,36 27,37 26,41 22,37 13,46 18,40 16,38 9,44 3,43 -2,37",
    "Australia": "114,-22 122,-18 131,-11 137,-12 136,-15 141,-17 142,-11 153,-26 150,-37 "
    "141,-38 131,-31 116,-35",
    "Greenland": "-72,78 -60,82 -25,83 -19,75 -23,70 -40,65 -44,60 -53,66 -58,75",
    "Antarctica": "-180,-90 -180,-78 -150,-77 -100,-73 -75,-72 -58,-64 -60,-75 -35,-78 -10,-71 "
    "55,-66 75,-69 90,-66 140,-66 170,-71 165,-78 180,-78 180,-90",
    "Baffin Island": "-90,73 -76,73 -62,67 -66,62 -77,65 -73,68",
    "Britain": "-5,50 1,51 -3,59 -6,57 -3,54",
    "Madagascar": "44,-17 49,-12 50,-16 47,-25 44,-24",
    "Sumatra and Java": "95,6 104,-1 107,-6 115,-7 114,-9 104,-7",
    "Borneo": "109,1 117,7 119,1 116,-4 110,-3",
    "New Guinea": "131,-1 144,-3 150,-10 139,-8",
    "Japan": "130,31 141,35 145,44 141,45 138,38 130,34",
    "New Zealand": "166,-46 173,-40 173,-35 178,-38 170,-47",
}

#: Gaussian hills: longitude, latitude, their two widths in degrees, and the height.
_Hills = dict[str, tuple[float, float, float, float, float]]

_MOUNTAINS_M: _Hills = {
    "Tibet": (88, 33, 11, 4, 5000),
    "Andes": (-68, -21, 2.5, 11, 4000),
    "Rockies": (-111, 42, 6, 9, 2100),
    "Ethiopia": (38, 8, 3, 5, 2000),
    "Greenland": (-41, 73, 12, 6, 2800),
    "Antarctica": (70, -84, 90, 9, 3400),
}
_DESERTS: _Hills = {
    "Sahara": (10, 23, 18, 5, 1),
    "Arabia": (47, 22, 6, 5, 1),
    "Taklamakan and Gobi": (95, 41, 12, 3, 1),
    "Kalahari": (20, -24, 4, 4, 1),
    "Australia": (131, -25, 9, 4, 1),
}
#: Stronger than monthly means, so that one day of coarse pixels shows them through the noise.
_GLYOXAL: _Hills = {
    "Amazon": (-60, -7, 9, 7, 2.0e15),
    "central Africa": (22, -6, 8, 7, 2.2e15),
    "west Africa": (0, 9, 8, 3, 0.9e15),
    "India": (80, 23, 6, 5, 1.6e15),
    "China": (114, 31, 6, 6, 1.8e15),
    "Indonesia": (108, -1, 7, 4, 1.2e15),
    "south-eastern United States": (-88, 34, 7, 4, 1.1e15),
    "Siberian fires": (125, 62, 10, 4, 1.6e15),
}
_NO2: _Hills = {
    "China": (116, 35, 4, 4, 3.0e16),
    "India": (80, 26, 5, 3, 0.8e16),
    "Europe": (7, 50, 7, 3, 1.0e16),
    "north-eastern United States": (-78, 40, 6, 3, 0.9e16),
    "Highveld": (29, -26, 2, 2, 1.5e16),
    "central Africa": (22, -8, 7, 5, 0.4e16),
}


def surface(latitude: Floats, longitude: Floats) -> dict[str, Array]:
    """The ground at these places, and the tropospheric vertical columns above it in molec/cm2."""
    land = is_land(latitude, longitude)
    altitude = land * (100 + _hills(_MOUNTAINS_M, latitude, longitude))
    polar = (latitude > 72) | (latitude < -62)
    # The codes of the NO2 product: permanent ice, sea ice in percent, snow, bare land, ocean.
    snow_ice = np.select([polar & land, polar, altitude > 4200, land], [101, 90, 103, 0], 255)
    frozen = (snow_ice > 0) & (snow_ice < 255)
    vegetation = 1.5e14 * land * ~frozen * np.cos(np.radians(latitude)) ** 2
    return {
        "land": land,
        "surface_altitude": altitude,
        "surface_pressure": surface_pressure(altitude),
        "snow_ice_flag": snow_ice,
        "surface_albedo": np.select([frozen, land], [0.8, 0.04], 0.05),
        "glyoxal_vertical_column": (
            BACKGROUND_COLUMN + vegetation + _hills(_GLYOXAL, latitude, longitude)
        ),
        "no2_vertical_column": 1e14 + 4e14 * land + _hills(_NO2, latitude, longitude),
    }


def surface_pressure(altitude: Floats) -> Floats:
    return np.asarray(101325 * np.exp(-altitude / 8000))


def is_land(latitude: Floats, longitude: Floats) -> Mask:
    cell = (np.minimum(2 * (latitude + 90), 359).astype(int), (2 * longitude + 360).astype(int))
    return np.asarray(_land_mask()[cell[0], cell[1] % 720])


def desert(latitude: Floats, longitude: Floats) -> Floats:
    """About 1 in the heart of a desert, and 0 far from any."""
    return _hills(_DESERTS, latitude, longitude)


def _hills(hills: _Hills, latitude: Floats, longitude: Floats) -> Floats:
    total = np.zeros(latitude.shape)
    for east, north, width, depth, height in hills.values():
        distance = ((longitude - east) / width) ** 2 + ((latitude - north) / depth) ** 2
        total += height * np.exp(-0.5 * np.minimum(distance, 100))  # Underflow is slow.
    return total


@functools.cache
def _land_mask() -> Mask:
    """Half-degree cells from the south-west. A cell is land if a line from it to the east
    crosses an outline an odd number of times.
    """
    latitude, longitude = np.arange(-89.75, 90, 0.5), np.arange(-179.75, 180, 0.5)
    land = np.zeros((len(latitude), len(longitude)), bool)
    for coast in _COASTS.values():
        points = np.array([point.split(",") for point in coast.split()], float)
        inside = np.zeros_like(land)
        for (x0, y0), (x1, y1) in zip(points, np.roll(points, 1, axis=0), strict=True):
            crossed = (latitude > y0) != (latitude > y1)
            where = x0 + (x1 - x0) * (latitude[crossed] - y0) / (y1 - y0)
            inside[crossed] ^= longitude < where[:, None]
        land |= inside
    return land
