"""Evidence on the refined column that needs no truth: its scatter, and the means that it moves."""

import math
from dataclasses import dataclass, field

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask, Sums

_NO2_EDGES, _CLOUD_EDGES = (2e15, 5e15, 1e16), (0.02, 0.1)
CLASSES = (
    *("Sea", "Land"),
    *(f"Cloud fraction {x}" for x in ("below 0.02", "0.02 to 0.1", "above 0.1")),
    *(f"NO₂ {x}" for x in ("below 2e15", "2e15 to 5e15", "5e15 to 1e16", "above 1e16")),
)
#: With fewer pixels, a scatter or a standard error is itself too uncertain.
_MIN_PIXELS = 100
#: The most that refining may move a mean, in molec/cm2, beyond this many standard errors.
MOVED, STANDARD_ERRORS = 5e13, 3


@dataclass(frozen=True)
class Scatter:
    """Of one pixel's vertical column over the Pacific, in molec/cm2."""

    name: str
    pixels: int
    found: float
    stated: float


@dataclass(frozen=True)
class Difference:
    """The mean of the refined less the standard vertical column in a class, in molec/cm2."""

    name: str
    pixels: int
    mean: float
    error: float

    @property
    def certain(self) -> float:
        """The part of the mean's size that neither noise nor the NO2 correction explains."""
        if self.name.startswith("NO₂"):
            return 0
        return max(abs(self.mean) - STANDARD_ERRORS * self.error, 0)

    @property
    def moved(self) -> bool:
        return self.certain > MOVED


@dataclass(frozen=True)
class RefinementSums(Sums):
    """Sums over good pixels that have both columns."""

    #: [standard or refined, 4] in the background sector: 1, column, column², precision².
    pacific: Floats = field(default_factory=lambda: np.zeros((2, 4)))
    #: [3, class] 1, the difference and its square.
    classes: Floats = field(default_factory=lambda: np.zeros((3, len(CLASSES))))

    def scatters(self) -> list[Scatter]:
        return [
            Scatter(name, int(count), _deviation(count, total, square), math.sqrt(stated / count))
            for name, (count, total, square, stated) in zip(
                ("Standard", "Refined"), self.pacific.tolist(), strict=True
            )
            if count >= _MIN_PIXELS
        ]

    def differences(self) -> list[Difference]:
        return [
            Difference(
                name, int(count), total / count, _deviation(count, total, square) / count**0.5
            )
            for name, (count, total, square) in zip(CLASSES, self.classes.T.tolist(), strict=True)
            if count >= _MIN_PIXELS
        ]


def _deviation(count: float, total: float, square: float) -> float:
    return math.sqrt(max(square - total**2 / count, 0) / (count - 1))


def add_refinement(
    columns: tuple[Floats, Floats],
    precisions: tuple[Floats, Floats],
    *,
    good: Mask,
    pacific: Mask,
    land: Array,
    cloud_fraction: Floats,
    no2: Floats,
) -> RefinementSums:
    """Add up a [scanline, row] block of the standard and the refined column. All is in mol/m2."""
    sums = RefinementSums()
    good = good & np.isfinite(columns[1] + precisions[0] + precisions[1])
    pacific = pacific & good
    for total, *pair in zip(sums.pacific, columns, precisions, strict=True):
        column, precision = (x[pacific].astype(float) * MOLECULES_PER_MOLE for x in pair)
        total += column.size, column.sum(), column @ column, precision @ precision

    # A pixel's own NO2 shares noise with its glyoxal, so classes of it would select on that noise.
    beside = np.pad(no2, ((0, 0), (1, 1)), constant_values=np.nan)
    no2 = (beside[:, :-2] + beside[:, 2:])[good] * (MOLECULES_PER_MOLE / 2)
    difference = (columns[1][good].astype(float) - columns[0][good]) * MOLECULES_PER_MOLE
    land, cloud = land[good], cloud_fraction[good]
    for known, kind in (
        ((land == 0) | (land == 1), (land == 1).astype(np.intp)),
        (np.isfinite(cloud), 2 + np.digitize(cloud, _CLOUD_EDGES)),
        (np.isfinite(no2), 5 + np.digitize(no2, _NO2_EDGES)),
    ):
        for total, weights in zip(sums.classes, (1, difference, difference**2), strict=True):
            total += np.bincount(kind, weights * known, len(CLASSES))
    return sums
