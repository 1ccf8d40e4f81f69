"""The error of a mean, in parts by which pixels share them.

| Part        | Shared by                  | Sources                                              |
|-------------|----------------------------|------------------------------------------------------|
| independent | no two pixels              | the precision: the fit's noise, and residual clouds  |
| overpass    | the pixels of one overpass | the profile's shape, and noise that refining spreads |
| day         | the pixels of one day      | the slant column of the day's Pacific background     |
| persistent  | all pixels                 | the rest of the trueness                             |

The parts come from variables that all glyoxal L2 files have, ours and the official ones. An error
of the air mass factor is a share of the true column, so it is summed times the retrieved column,
with its sign. It then scales with the mean, and the pixels' noise averages out of it.
"""

import functools
import tomllib
from collections.abc import Mapping

import numpy as np

from chocho_dask.analysis.grids.sums import (
    DAY,
    INDEPENDENT,
    OVERPASS,
    PERSISTENT,
    PERSISTENT_AMF,
    RANDOM,
    PlaceSums,
)
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.formats.products.layout import FACTOR

SLANT_TRUENESS = "glyoxal_slant_column_corrected_trueness"
#: The same with what refining adds. Older files lack it.
REFINED_SLANT_TRUENESS = "glyoxal_slant_column_refined_trueness"
#: The L2 variables that the parts need.
PART_INPUTS = (SLANT_TRUENESS, FACTOR, f"{FACTOR}_trueness", f"{FACTOR}_kernel_trueness")
#: The names in a series, which follow the column's name in a grid, and their descriptions.
PARTS = {
    "independent_error": "error of the mean that no two pixels share",
    "overpass_error": "error of the mean that the pixels of an overpass share",
    "day_error": "error of the mean that the pixels of a day share",
    "persistent_error": "error of the mean that all pixels share",
    "persistent_amf_error": "air mass factor's share of the persistent error, signed as the mean",
    "combined_error": "independent, overpass, day and persistent error, added in quadrature",
}
#: In molec/cm2: the published algorithm's systematic error of the Pacific's slant column.
_PUBLISHED_SECTOR_ERROR = 1e14


@functools.lru_cache(maxsize=64)
def sector_error(settings: str) -> float:
    """That error in mol/m2, as a file's `settings` state it. Official files have no settings."""
    try:
        error = float(tomllib.loads(settings)["errors"]["slant_trueness"])
    except (KeyError, TypeError, ValueError):
        error = _PUBLISHED_SECTOR_ERROR
    return error / MOLECULES_PER_MOLE


def shared_errors(column: Floats, variables: Mapping[str, Array], sector: float) -> Floats:
    """[pixel, 4] each pixel's share of the terms OVERPASS, DAY, PERSISTENT and PERSISTENT_AMF."""
    slant, factor, with_profile, without = (variables[name] for name in PART_INPUTS)
    # The slant trueness holds the sector's error twice: for the sector, and for the pixel itself.
    day = np.minimum(np.float32(sector), slant * np.float32(0.5**0.5))
    persistent = np.sqrt(np.maximum(variables.get(REFINED_SLANT_TRUENESS, slant) ** 2 - day**2, 0))
    profile = np.sqrt(np.maximum(with_profile**2 - without**2, 0))
    slants = profile * column, day, persistent, without * column
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([(one / factor).ravel() for one in slants], axis=1)


def part_means(sums: PlaceSums) -> dict[str, Floats]:
    """Each of `PARTS` in every place."""
    independent, day = sums.random_error(INDEPENDENT), sums.random_error(DAY)
    spread_noise = np.maximum(sums.random_error(RANDOM) ** 2 - independent**2, 0)
    overpass = np.sqrt(sums.random_error(OVERPASS) ** 2 + spread_noise)
    of_factor = sums.mean(PERSISTENT_AMF)
    persistent = np.sqrt(sums.mean(PERSISTENT) ** 2 + of_factor**2)
    combined = np.sqrt(independent**2 + overpass**2 + day**2 + persistent**2)
    parts = independent, overpass, day, persistent, of_factor, combined
    return dict(zip(PARTS, parts, strict=True))


def part_terms(weight: Floats, precision: Floats, parts: Mapping[str, Floats]) -> list[Floats]:
    """The reverse of `part_means`: the terms from INDEPENDENT on, as for `PlaceSums.as_member`."""
    independent, overpass, day, persistent, of_factor = (parts[x] for x in list(PARTS)[:-1])
    profile = np.sqrt(np.maximum(overpass**2 - (precision**2 - independent**2), 0))
    rest = np.sqrt(np.maximum(persistent**2 - of_factor**2, 0))
    return [(weight * independent) ** 2, *(weight * x for x in (profile, day, rest, of_factor))]
