"""Pixels that span the realistic scene, off its table's nodes.

direct_spectra.npz holds their reflectances from sasktran2. After a change here, run
`luts/run_direct_spectra.py` again.
"""

import numpy as np

from chocho_dask.simulate.atmosphere import Atmosphere
from chocho_dask.simulate.transfer import SKIES

CLEAN = {
    "angles": (33, 21, 50),
    "hpa": 1001,
    "albedo": 0.04,
    "ground": {},
    "skies": {"clear": 1},
    "smoke": 0,
    # Added to the background, by slab.
    "glyoxal": {},
    "no2": {},
}
WATER, SAND = 0, 1
PIXELS = {
    "sea": {"angles": (25, 38, 17), "hpa": 1013, "albedo": 0.05, "ground": {WATER: 8}},
    "land": {},
    "low sun": {"angles": (68, 64, 128), "glyoxal": {0: 1.2e15, 1: 7e14}},
    "lake": {"angles": (51, 7, 101), "ground": {WATER: 11}},
    "plateau": {"angles": (17, 54, 163), "hpa": 560, "glyoxal": {0: 5e14}},
    "desert": {"angles": (38, 41, 33), "albedo": 0.17, "ground": {SAND: 1}},
    "colour at 445 nm": {"angles": (6, 15, 80), "hpa": 884, "ground": {3: 1}},
    "colour at 455 nm": {"albedo": 0.06, "ground": {5: 1}},
    "town": {"angles": (55, 33, 140), "glyoxal": {0: 6e14}, "no2": {0: 1.2e16, 1: 1e16}},
    "dark city": {"albedo": 0.03, "glyoxal": {0: 1.2e15}, "no2": {0: 9e16}},
    "bright city": {
        "angles": (41, 57, 22),
        "albedo": 0.09,
        "ground": {4: 1},
        "glyoxal": {0: 1.5e15, 1: 1e15},
        "no2": {0: 4e16, 1: 3e16},
    },
    "thin low smoke": {
        "angles": (36, 51, 155),
        "skies": {"low_smoke": 1},
        "smoke": 0.45,
        "glyoxal": {2: 1.4e15},
        "no2": {2: 2e15},
    },
    "thick low smoke": {
        "hpa": 930,
        "skies": {"low_smoke": 1},
        "smoke": 1.9,
        "glyoxal": {2: 6e15},
        "no2": {2: 9e15},
    },
    "high smoke": {
        "angles": (53, 39, 121),
        "skies": {"high_smoke": 1},
        "smoke": 1.7,
        "glyoxal": {4: 5e15},
        "no2": {4: 7.5e15},
    },
    "smoke over a town": {
        "angles": (19, 62, 8),
        "skies": {"low_smoke": 1},
        "smoke": 0.9,
        "glyoxal": {0: 2e15},
        "no2": {0: 3e16},
    },
    "thin cloud": {"angles": (57, 24, 66), "skies": {"thin_cloud": 1}, "glyoxal": {0: 2e15}},
    "broken cloud over a town": {
        "skies": {"clear": 0.85, "low_cloud": 0.15},
        "glyoxal": {0: 1e15, 1: 1e15},
        "no2": {0: 2e16, 1: 2e16},
    },
}
LOW = np.array([0.45, 0.25, 0.17, 0.07, 0.04, 0.02, 0])
HIGH = np.eye(7)[-1]


def direct_pixels():
    """Their names, and their atmosphere."""
    pixels = [CLEAN | changes for changes in PIXELS.values()]

    def values(name):
        return np.array([pixel[name] for pixel in pixels], float).T

    def sparse(name, keys):
        return np.array([[pixel[name].get(key, 0.0) for pixel in pixels] for key in keys])

    def everywhere(profile):
        return np.outer(profile, np.ones(len(pixels)))

    gases = {
        "glyoxal": everywhere(2.5e14 * LOW) + sparse("glyoxal", range(7)),
        "NO2_296K": everywhere(5e14 * LOW) + sparse("no2", range(7)),
        "NO2_220K": everywhere(3e15 * HIGH),
        "O3": everywhere(8e18 * HIGH),
        "H2O": everywhere(1.3e23 * LOW),
        "O4": everywhere(1.3e43 * np.array([0.21, 0.17, 0.25, 0.15, 0.1, 0.1, 0.02])),
    }
    return list(PIXELS), Atmosphere(
        values("angles"),
        100 * values("hpa"),
        values("albedo"),
        sparse("ground", range(7)),
        dict(zip(SKIES, sparse("skies", SKIES), strict=True)),
        values("smoke"),
        gases,
    )
