"""From a whole granule's predicted noise to what is subtracted from each pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask, SizedByArrays
from chocho_dask.columns.refined.inputs import LAND, OTHER, SEA, RefiningInputs
from chocho_dask.columns.refined.moments import project
from chocho_dask.columns.refined.pacific import Pacific, fit_line
from chocho_dask.columns.refined.regression import Regression
from chocho_dask.flags import RefinementFlag

#: Local means are taken over bins of this many scanlines.
_BIN = 8
#: Sigmas of the Gaussian weights in scanlines and rows: of a row's own mean, and of the area's.
_ALONG, _AREA = (48.0, 0.0), (5.0, 5.0)
#: A pixel has few neighbours if more than this share of the predicted noise stays in it.
_FEW = 0.1
#: A prediction beyond this many precisions is no noise, but a scene unlike its neighbours.
_OUTLIER = 5.0


@dataclass(frozen=True)
class Prediction(SizedByArrays):
    """What `correct` needs of each [scanline, row] pixel, small enough to hold for an orbit."""

    #: The predicted noise, from `project`. It still holds the level that neighbours share.
    noise: Floats
    precision: Floats
    darkness: Floats
    kind: Array
    land: Array

    @classmethod
    def of(cls, pixels: RefiningInputs, regression: Regression) -> "Prediction":
        noise = project(pixels, regression.coefficients)
        return cls(noise, pixels.precision, pixels.darkness, pixels.kind, pixels.land)

    @classmethod
    def join(cls, blocks: Sequence["Prediction"]) -> "Prediction":
        return cls(*(np.concatenate([getattr(x, one.name) for x in blocks]) for one in fields(cls)))


@dataclass(frozen=True)
class Correction(SizedByArrays):
    """What refining does to each [scanline, row] pixel's slant column, in mol/m2."""

    amount: Floats
    #: Of the slant column, once `amount` is subtracted.
    precision: Floats
    flags: Array


def correct(prediction: Prediction, regression: Regression, pacific: Pacific | None) -> Correction:
    """All that refining subtracts from the slant columns of one granule."""
    shape, precision = prediction.kind.shape, prediction.precision
    kinds = np.where(_coast(prediction.land), np.int8(OTHER), prediction.kind)
    flags = (kinds == OTHER) * np.uint8(RefinementFlag.UNSUITABLE_SCENE)
    flags |= ~regression.known * np.uint8(RefinementFlag.NO_OCEAN)
    # This task sets a worker's peak of memory, so it works in place and frees arrays early.
    amount, left = np.zeros(shape, np.float32), np.ones(shape, np.float32)
    for kind in (SEA, LAND):
        chosen = (kinds == kind) & regression.known
        if not len(lines := np.flatnonzero(chosen.any(axis=1))):
            continue
        part = slice(lines[0] - lines[0] % _BIN, lines[-1] + 1)
        chosen, sigma = chosen[part], precision[part]
        noise, lost = _deviations(prediction.noise[part], sigma, chosen)
        if (wild := np.abs(noise) > _OUTLIER * sigma).any():
            flags[part] |= wild * np.uint8(RefinementFlag.UNSUITABLE_SCENE)
            chosen &= ~wild
            del noise, lost
            noise, lost = _deviations(prediction.noise[part], sigma, chosen)
        trust = regression.trust[kind].astype(np.float32)
        gain = (trust * (2 - trust) * regression.explained[kind]).astype(np.float32)
        amount[part] += trust * noise
        left[part] -= gain * lost
        few = chosen & ((lost < 1 - _FEW) | (trust < 1))
        flags[part] |= few * np.uint8(RefinementFlag.FEW_NEIGHBOURS)
        del noise, lost

    bias: Floats = np.full(shape, np.nan, np.float32)
    if pacific is not None:
        line = fit_line(pacific.brightness)
        np.multiply(line.slope.astype(np.float32), prediction.darkness, out=bias)
        bias += line.offset.astype(np.float32)
    unknown = np.isnan(bias)
    flags |= unknown * np.uint8(RefinementFlag.NO_BRIGHTNESS_CORRECTION)
    np.add(amount, bias, out=amount, where=~unknown)
    return Correction(amount, np.multiply(np.sqrt(left, out=left), precision, out=left), flags)


def _coast(land: Array) -> Mask:
    """Pixels where land meets sea. They hold some of both, so they resemble neither kind."""
    surface = np.pad((land == 0) + np.uint8(2) * (land == 1), 1)
    around = surface[1:-1, 1:-1] | surface[:-2, 1:-1] | surface[2:, 1:-1]
    return np.asarray(around | surface[1:-1, :-2] | surface[1:-1, 2:] == 3)


def _deviations(values: Floats, precision: Floats, chosen: Mask) -> tuple[Floats, Floats]:
    """The chosen values less their local means, and the share of their variance that is left.

    The mean along the row takes out what belongs to that row of the detector. The mean of the area
    takes out real changes that neighbouring rows share, so that refining moves no mean of an area.
    """
    typical = np.median(precision[chosen][::17])
    weight = _binned(np.where(chosen, typical / precision, 0) ** 2)
    values = _binned(np.where(chosen, values, 0))
    weights, lost, work = weight.sum(axis=1), np.ones_like(weight), np.empty_like(weight)
    for sigmas in (_ALONG, _AREA):
        total = np.maximum(_smoothed(weights, sigmas), 1e-15)
        sums = np.multiply(weight, values, out=work).sum(axis=1)
        values -= (_smoothed(sums, sigmas) / total)[:, None]
        squares = _smoothed(weights, (sigmas[0] / 2**0.5, sigmas[1] / 2**0.5))
        np.multiply(weight, (squares / total**2)[:, None], out=work)
        lost *= np.maximum(np.subtract(1, work, out=work), 0, out=work)
    values, lost = (x.reshape(-1, chosen.shape[1])[: len(chosen)] for x in (values, lost))
    values *= chosen
    lost *= chosen
    return values, lost


def _binned(values: Floats) -> Floats:
    """Reshape [scanline, row] to [bin, scanline in the bin, row], padding with zeros."""
    return np.pad(values, ((0, -len(values) % _BIN), (0, 0))).reshape(-1, _BIN, values.shape[1])


def _smoothed(bins: Floats, sigmas: tuple[float, float]) -> Floats:
    """Sums of the [bin, row] values around each, with Gaussian weights that peak at 1."""
    from scipy.ndimage import correlate1d

    for axis, sigma in enumerate((sigmas[0] / _BIN, sigmas[1])):
        if sigma:
            reach = int(np.ceil(3 * sigma))
            bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            bins = correlate1d(bins, bell, axis, mode="constant")
    return bins
