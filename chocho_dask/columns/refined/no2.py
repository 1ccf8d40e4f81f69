"""The refined column's correction for NO2. It has no threshold, and depends on the scene.

`luts/derive_no2_correction.py` derives the numbers here from radiative transfer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, SizedByArrays
from chocho_dask.columns.no2 import no2_interference
from chocho_dask.columns.refined.inputs import (
    CLOUD,
    as_float32,
    clear_reflectance,
    scene_of,
    used_terms,
)
from chocho_dask.columns.refined.moments import SEGMENT
from chocho_dask.settings.columns import No2CorrectionSettings

#: NO2 columns are counted in this unit here, in molec/cm2.
UNIT = 1e16
#: The false glyoxal in 1e14 molec/cm2, for each of the `scene_factors`. The first goes with the
#: NO2 below the stratosphere, and the others with its square.
COEFFICIENTS = (0.8382, -0.0877, 0.0336, 0.0241)
#: How far NO2 moves each predictor, per unit of the linear and of the square part of the false
#: glyoxal. Predictor and glyoxal are both divided by their noise, so a file's units do not matter.
RESPONSES = {
    "O3": (-4.36, -0.39),
    "H2O": (-1.1, -0.27),
    "O4": (-1.5, 0.16),
    "Liquid Water": (1.97, 0.42),
    "Offset_0": (4.3, 1.05),
    "Offset_1": (0.56, -0.14),
    "resol": (0.78, -0.24),
}
#: The correction's own relative error.
RELATIVE_ERROR = 0.12

#: The stratospheric vertical column and the sun's air mass in the Pacific radiance reference.
_REFERENCE_COLUMN, _REFERENCE_SUN = 0.25, 1.1
#: Stratospheric vertical columns that a granule may have, and bands of latitude that share one.
_STRATOSPHERES, _LATITUDES = np.linspace(0.1, 0.6, 101), np.arange(-85.0, 90, 10)
#: This share of a band's pixels is taken to be free of pollution, or to have it hidden by clouds.
_CLEAN = 0.15
#: Noise alone puts that share of the means more than this many standard errors too low.
_LOW_BY = -NormalDist().inv_cdf(_CLEAN)
#: The correction was derived up to these values, and is held constant beyond them.
_MAX_NO2, _MAX_CLOUD_FRACTION, _MAX_PATH = 20.0, 0.25, 7.0
#: The official correction starts at 2e16, so a pixel below this surely has none.
_UNCORRECTED = 1.8

#: The variables that `scene_factors` comes from, besides the cloud fraction.
SCENE = ("solar_zenith_angle", "viewing_zenith_angle", "surface_albedo")
_SLANT = "glyoxal_slant_column_corrected"
_NO2 = ("NO2_220K", "NO2_296K")
#: What the standard column was corrected with: these settings, or the official line.
StandardNo2 = No2CorrectionSettings | Literal["official"]


@dataclass(frozen=True)
class No2Pixels(SizedByArrays):
    """A block's NO2. The arrays are [scanline, row]."""

    #: The slant column, with that of the radiance reference added back.
    slant: Floats
    #: The geometric air mass factor.
    path: Floats
    #: [2, scanline, row] the false glyoxal in mol/m2 for a unit of NO2, and of its square.
    factors: Floats
    #: What the standard column's correction has subtracted, in mol/m2.
    subtracted: Floats

    def histogram(self, latitude: Floats) -> Floats:
        """[latitude, column] counts of the pixels by their NO2, if all of it were stratospheric.

        A pixel's noise is up to half of the stratosphere's column, so the lowest pixels lie far
        below it. Pixels therefore count with the mean of their `SEGMENT` scanlines, which is raised
        by as much as the noise that is left lowers the `_CLEAN` quantile.
        """
        column = self.slant / self.path
        known = np.isfinite(column + latitude)
        starts = np.arange(0, len(column), SEGMENT)
        column, latitude = (np.where(known, x, np.float64(0)) for x in (column, latitude))
        count, *sums = (
            np.add.reduceat(x, starts, dtype=float) for x in (known, latitude, column, column**2)
        )
        latitude, mean, square = (x[count > 0] / count[count > 0] for x in sums)
        count = count[count > 0]
        error = np.sqrt(np.maximum(square - mean**2, 0) / np.maximum(count - 1, 1))
        band, level = (
            np.interp(x, nodes, np.arange(len(nodes)))
            for x, nodes in ((latitude, _LATITUDES), (mean + _LOW_BY * error, _STRATOSPHERES))
        )
        # A segment is shared between two columns, so that rounding cannot make the result jump.
        counts = np.zeros((len(_LATITUDES), len(_STRATOSPHERES)))
        for side, share in ((np.floor, 1 - level % 1), (np.ceil, level % 1)):
            np.add.at(counts, (np.rint(band).astype(int), side(level).astype(int)), count * share)
        return counts

    def false_glyoxal(self, latitude: Floats, histogram: Floats) -> Floats:
        """[linear or square part, scanline, row] in mol/m2, given the whole granule's histogram.

        Only NO2 near the ground gives false glyoxal, so the stratosphere's is taken off first.
        """
        below = histogram.cumsum(axis=1)
        if not (seen := below[:, -1] > 0).any():
            return np.full(self.factors.shape, np.nan, np.float32)
        edges = _STRATOSPHERES + (_STRATOSPHERES[1] - _STRATOSPHERES[0]) / 2
        columns = [np.interp(_CLEAN * x[-1], x, edges) for x in below[seen]]
        stratosphere = np.interp(latitude, _LATITUDES[seen], columns).astype(np.float32)
        low = (self.slant - stratosphere * self.path).clip(-1, _MAX_NO2)
        return np.asarray(self.factors * np.stack([low, low**2]))


def no2_inputs(standard: StandardNo2 | None) -> tuple[str, ...]:
    """The variables that `take_no2` needs, besides those of `take_pixels`."""
    if standard is None:
        return ()
    return (*SCENE, *[_SLANT] * (standard == "official"))


def take_no2(values: Mapping[str, Array], names: Sequence[str], standard: StandardNo2) -> No2Pixels:
    """A block's NO2. `names` are the fitted terms' names, and must be those of the default fit."""
    columns = values["fitted_slant_columns"]
    cold, warm = (as_float32(columns[..., names.index(name)]) for name in _NO2)
    fitted = (cold + warm) * np.float32(MOLECULES_PER_MOLE / UNIT)
    cloud, albedo, sun, view = scene_of(values)
    path = 1 / sun + 1 / view
    first, *others = (
        np.float32(coefficient * 1e14 / MOLECULES_PER_MOLE) * factor
        for coefficient, factor in zip(
            COEFFICIENTS, scene_factors(cloud, albedo, sun, view), strict=True
        )
    )
    if isinstance(standard, No2CorrectionSettings):
        subtracted = _line(standard, fitted)
    else:
        corrections = as_float32(columns[..., used_terms(names)[0]] - values[_SLANT])
        subtracted = _official_line(corrections, fitted)
    slant = fitted + _REFERENCE_COLUMN * (_REFERENCE_SUN + 1 / view)
    factors = np.stack([first, np.sum(others, axis=0)])
    return No2Pixels(slant, path, factors, subtracted)


def scene_factors(cloud: Floats, albedo: Floats, sun: Floats, view: Floats) -> list[Floats]:
    """What the `COEFFICIENTS` multiply. `sun` and `view` are the zenith angles' cosines.

    Light from the air passes above the pollution, and its share falls with the wavelength: hence
    the linear part. The smaller the ground's share, the more NO2 it takes to give a slant column,
    and the more the strong lines saturate: hence the square part.
    """
    cloud = np.fmin(cloud, _MAX_CLOUD_FRACTION)
    ground, air = clear_reflectance(albedo, 1.0, sun, view)
    scale = 1 / (ground + air + CLOUD * cloud / (1 - cloud))
    path = np.minimum(1 / sun + 1 / view, _MAX_PATH)
    return [air * scale, np.ones_like(path), 1 / (ground * scale + 0.05), path]


def _line(settings: No2CorrectionSettings, no2: Floats) -> Floats:
    return no2_interference(settings, no2 * np.float32(UNIT)) / np.float32(MOLECULES_PER_MOLE)


def _official_line(corrections: Floats, no2: Floats) -> Floats:
    """The official NO2 correction, whose line is not published, read from the file itself.

    `corrections` is the fitted less the corrected slant column. Without strong NO2 that is the
    background correction alone, which changes only slowly along a row.
    """
    known = np.isfinite(corrections + no2)
    strong, weak = known & (no2 > _UNCORRECTED), known & (no2 <= _UNCORRECTED)
    subtracted = _line(No2CorrectionSettings(), no2)  # For a row that is polluted throughout.
    for row in np.flatnonzero(strong.any(axis=0) & weak.any(axis=0)):
        lines, others = np.flatnonzero(strong[:, row]), np.flatnonzero(weak[:, row])
        background = np.interp(lines, others, corrections[others, row])
        subtracted[lines, row] = corrections[lines, row] - background
    return subtracted
