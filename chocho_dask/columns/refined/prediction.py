"""The two passes over a granule's blocks: the first learns, and the second predicts.

    take_block -> add_block -> learn -> predict -> `correction.correct`

Only `learn` and `correct` need the whole granule.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from chocho_dask.arrays import Array, Floats, SizedByArrays, Sums
from chocho_dask.columns.refined.inputs import (
    LAND,
    SEA,
    RefiningInputs,
    as_float32,
    inputs,
    take_pixels,
)
from chocho_dask.columns.refined.moments import PARTS, Moments, add_moments, project
from chocho_dask.columns.refined.no2 import (
    RELATIVE_ERROR,
    No2Pixels,
    StandardNo2,
    no2_inputs,
    take_no2,
)
from chocho_dask.columns.refined.pacific import Line, Pacific, PlumeShift, fit_line
from chocho_dask.columns.refined.regression import Regression, regress
from chocho_dask.flags import RefinementFlag
from chocho_dask.settings import Settings
from chocho_dask.settings.fit import DEFAULT_ABSORBERS, FitSettings

#: The keys of the fit that change NO2's false glyoxal. The correction holds for their defaults.
_SHAPING_NO2 = ("window", "polynomial_degree", "offset_terms", "pukite")


@dataclass(frozen=True)
class StandardFit:
    """What refining must know of how the standard column was made."""

    terms: tuple[str, ...]
    #: Its NO2 correction, which refining replaces. With None, refining does nothing about NO2.
    no2: StandardNo2 | None

    @classmethod
    def of(cls, terms: tuple[str, ...], settings: Settings | None) -> "StandardFit":
        """Without `settings`, the file is an official one."""
        if not set(terms) >= {absorber.name for absorber in DEFAULT_ABSORBERS}:
            return cls(terms, None)
        if settings is None:
            return cls(terms, "official")
        fit, default = settings.fit, FitSettings()
        usual = settings.reference.source == "radiance" and settings.no2_correction.enabled
        usual &= len(fit.absorbers) == len(default.absorbers)
        usual &= all(getattr(fit, key) == getattr(default, key) for key in _SHAPING_NO2)
        return cls(terms, settings.no2_correction if usual else None)

    def inputs(self, available: Container[object]) -> tuple[str, ...]:
        """The variables that `take_block` needs."""
        return tuple(dict.fromkeys((*inputs(available), "latitude", *no2_inputs(self.no2))))


@dataclass(frozen=True)
class TakenBlock:
    """What the second pass needs of a block, so that nothing is read twice."""

    pixels: RefiningInputs
    latitude: Floats
    no2: No2Pixels | None

    def __sizeof__(self) -> int:
        return self.pixels.__sizeof__() + self.no2.__sizeof__()


@dataclass(frozen=True)
class GranuleSums(Sums):
    moments: Moments
    #: From `No2Pixels.histogram`.
    no2: Floats


@dataclass(frozen=True)
class Learnt:
    """What a granule and its day's Pacific tell about all of its pixels."""

    regression: Regression
    no2: Floats
    line: Line | None
    plumes: PlumeShift | None


@dataclass(frozen=True)
class Prediction(SizedByArrays):
    """What `correct` needs of each [scanline, row] pixel, small enough to hold for an orbit."""

    #: [part, scanline, row] from `project`. It still holds the level that neighbours share.
    noise: Floats
    precision: Floats
    #: The standard slant column's known errors, and the systematic error of that estimate.
    bias: Floats
    bias_error: Floats
    flags: Array
    kind: Array
    land: Array


def take_block(values: Mapping[str, Array], fit: StandardFit) -> TakenBlock:
    """`values` holds the `fit.inputs` of scanlines that start at a multiple of `SEGMENT`."""
    no2 = None if fit.no2 is None else take_no2(values, fit.terms, fit.no2)
    return TakenBlock(take_pixels(values, fit.terms), as_float32(values["latitude"]), no2)


def add_block(block: TakenBlock) -> GranuleSums:
    histogram = np.zeros(0) if block.no2 is None else block.no2.histogram(block.latitude)
    return GranuleSums(add_moments(block.pixels), histogram)


def learn(
    sums: GranuleSums, pacific: Pacific | None, names: tuple[str, ...], rows: Array | None = None
) -> Learnt:
    """Regress a granule's noise, and take each row's biases from the day's Pacific.

    `names` are from `value_names`. If the granule is a selection of rows, `rows` says which.
    """
    if pacific is None:
        return Learnt(regress(sums.moments, None, names), sums.no2, None, None)
    line, plumes = fit_line(pacific.brightness), pacific.plumes
    if rows is not None:
        pacific = replace(pacific, count=pacific.count[rows], products=pacific.products[rows])
        line = Line(line.slope[rows], line.offset[rows])
        plumes = plumes and replace(plumes, table=plumes.table[:, rows])
    return Learnt(regress(sums.moments, pacific, names), sums.no2, line, plumes)


def predict(block: TakenBlock, learnt: Learnt) -> Prediction:
    pixels = block.pixels
    noise, shape = project(pixels, learnt.regression.coefficients), pixels.kind.shape
    bias, error = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    flags = np.zeros(shape, np.uint8)

    def subtract(amount: Floats | None, otherwise: RefinementFlag) -> None:
        known = np.False_ if amount is None else np.isfinite(amount)
        np.bitwise_or(flags, ~known * np.uint8(otherwise), out=flags)
        if amount is not None:
            np.add(bias, amount, out=bias, where=known)

    line, plumes = learnt.line, learnt.plumes
    subtract(line.at(pixels.darkness) if line else None, RefinementFlag.NO_BRIGHTNESS_CORRECTION)
    subtract(plumes.at(block.latitude) if plumes else None, RefinementFlag.SECTOR_NOT_SCREENED)
    if block.no2 is None:
        subtract(None, RefinementFlag.STANDARD_NO2_CORRECTION)
    else:
        parts = block.no2.false_glyoxal(block.latitude, learnt.no2)
        subtract(parts.sum(axis=0) - block.no2.subtracted, RefinementFlag.STANDARD_NO2_CORRECTION)
        parts = np.where(np.isfinite(parts), parts, np.float32(0))
        error = np.abs(parts.sum(axis=0)) * np.float32(RELATIVE_ERROR)
        # NO2 moves the predictors too. Left in, a town's false glyoxal would be subtracted twice.
        response = learnt.regression.no2_response.astype(np.float32)
        for kind, count in ((SEA, 1), (LAND, PARTS)):
            linear, square = parts * (pixels.kind == kind)
            for part in range(count):
                noise[part] -= response[kind, :, part, 0] * linear
                noise[part] -= response[kind, :, part, 1] * square
    return Prediction(noise, pixels.precision, bias, error, flags, pixels.kind, pixels.land)
