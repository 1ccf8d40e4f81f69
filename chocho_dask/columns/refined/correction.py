"""From a whole granule's predicted noise to what is subtracted from each pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask, SizedByArrays
from chocho_dask.columns.refined.inputs import LAND, OTHER, SEA, plain
from chocho_dask.columns.refined.moments import PARTS
from chocho_dask.columns.refined.prediction import Prediction
from chocho_dask.columns.refined.regression import COLOUR, FIRM, GROUND, Regression
from chocho_dask.compiled.jit import inlined, kernel
from chocho_dask.flags import RefinementFlag

#: Local means are taken over bins of this many scanlines.
_BIN = 8
#: Sigmas of the Gaussian weights in scanlines and rows: of a row's own mean, and of the area's.
_ALONG, _AREA = (48.0, 0.0), (5.0, 5.0)
#: A pixel has few neighbours if more than this share of the predicted noise stays in it.
_FEW = 0.1
#: A prediction of more than this many precisions cannot be noise: the scene is unlike those nearby.
_OUTLIER = 5.0
#: A precision that gives a pixel the weight 1 in the local means, and the largest weight.
_TYPICAL, _HEAVIEST = 1e15 / MOLECULES_PER_MOLE, 1e6
#: Lakes and shallows are of the kind LAND, but take their local means among themselves.
_INLAND_WATER = 3
#: The systematic error that the ground may leave in a slant column whose noise was removed.
_GROUND_ERROR = 5e13 / MOLECULES_PER_MOLE

# Over land, a part of the prediction fades out where the absorbers move by more than noise usually
# moves them. Whatever the ground does to them then has a bounded effect, however strong it is.
#: The shares of the parts FIRM and GROUND that are subtracted where nothing has faded.
_FIRM_SHARE, _GROUND_SHARE = 0.91, 0.49
#: The widths of the fading, in precisions: of both parts with COLOUR, and of each with GROUND.
_COLOUR_WIDTH, _FIRM_WIDTH, _GROUND_WIDTH = 1.65, 3.0, 1.55


def _ground_moments() -> tuple[float, float]:
    """The means of x²f and of (xf)², for noise x of unit variance and its fading f."""
    x = np.linspace(-6, 6, 121)
    chance, fading = np.exp(-0.5 * x**2), np.exp(-0.5 * (x / _GROUND_WIDTH) ** 4)
    first, second = (float(np.average(x**2 * fading**n, weights=chance)) for n in (1, 2))
    return first, second


_GROUND_COVARIANCE, _GROUND_VARIANCE = _ground_moments()
_UNSUITABLE, _FEW_NEIGHBOURS = (
    np.uint8(RefinementFlag.UNSUITABLE_SCENE),
    np.uint8(RefinementFlag.FEW_NEIGHBOURS),
)


@dataclass(frozen=True)
class Correction(SizedByArrays):
    """What refining does to each [scanline, row] pixel's slant column, in mol/m2."""

    amount: Floats
    #: Of the slant column, once `amount` is subtracted.
    precision: Floats
    #: The systematic error that refining adds to the standard column's.
    trueness: Floats
    flags: Array


def correct(blocks: Sequence[Prediction], regression: Regression) -> Correction:
    """All that refining subtracts from the slant columns of one granule."""
    # This task sets a worker's peak of memory, so it works in place, on these joined copies.
    noise, fit_precision, amount, trueness, flags, groups, land = (
        np.concatenate([getattr(block, name) for block in blocks], axis=-2)
        for name in ("noise", "precision", "bias", "bias_error", "flags", "kind", "land")
    )
    groups[(groups == LAND) & (land == 0)] = _INLAND_WATER
    groups[_coast(land)] = OTHER
    flags |= (groups == OTHER) * _UNSUITABLE
    flags |= ~regression.known * np.uint8(RefinementFlag.NO_OCEAN)
    groups[:, ~regression.known] = OTHER

    result = amount, fit_precision.copy(), trueness, flags
    pixels = plain(noise, np.float32), plain(fit_precision, np.float32), plain(groups, np.int8)
    for group, kind in ((SEA, SEA), (LAND, LAND), (_INLAND_WATER, LAND)):
        if not len(lines := np.flatnonzero((groups == group).any(axis=1))):
            continue
        span = int(lines[0] - lines[0] % _BIN), int(lines[-1] + 1)
        means = _local_means(pixels, group, span)
        if _drop_outliers(pixels, group, span, means, flags):
            means = _local_means(pixels, group, span)
        rows = np.vstack([regression.trust[kind], regression.explained[kind].T])
        _subtract(pixels, group, span, means, plain(rows, np.float64), result)
    return Correction(*result)


def _coast(land: Array) -> Mask:
    """Pixels where land meets sea. They hold some of both, so they resemble neither kind."""
    surface = np.pad((land == 0) + np.uint8(2) * (land == 1), 1)
    around = surface[1:-1, 1:-1] | surface[:-2, 1:-1] | surface[2:, 1:-1]
    return np.asarray(around | surface[1:-1, :-2] | surface[1:-1, 2:] == 3)


#: The parts of the predicted noise, the fit's precision, and each pixel's group.
_Pixels = tuple[Array, Array, Array]


def _local_means(pixels: _Pixels, group: int, span: tuple[int, int]) -> tuple[Array, Array]:
    """For one group in a span of scanlines, two [..., bin, row] arrays.

    The first has each part's local mean: that along the row, which belongs to the detector, plus
    that of the area, so that refining moves no mean of an area. The second has, for both means,
    the share of a pixel's noise variance that subtracting it costs, for a pixel of weight 1.
    """
    parts, bins = 1 if group == SEA else PARTS, -(-(span[1] - span[0]) // _BIN)
    sums = np.zeros((1 + parts, bins, pixels[1].shape[1]), np.float32)
    _add_bins(pixels, group, span, sums)
    weights, sums = sums[0], sums[1:]
    means, costs = np.zeros_like(sums), []
    for sigmas in (_ALONG, _AREA):
        total = np.maximum(_smoothed(weights, sigmas), 1e-15)
        means += _smoothed(sums - weights * means, sigmas) / total
        costs.append(_smoothed(weights, (sigmas[0] / 2**0.5, sigmas[1] / 2**0.5)) / total**2)
    return means, np.array(costs, np.float32)


def _smoothed(bins: Floats, sigmas: tuple[float, float]) -> Floats:
    """Sums of the [..., bin, row] values around each, with Gaussian weights that peak at 1."""
    from scipy.ndimage import correlate1d

    for axis, sigma in ((-2, sigmas[0] / _BIN), (-1, sigmas[1])):
        if sigma:
            reach = int(np.ceil(3 * sigma))
            bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            bins = correlate1d(bins, bell, axis, mode="constant")
    return bins


@inlined
def _weight(precision: float) -> float:
    return min((_TYPICAL / precision) ** 2, _HEAVIEST)


@inlined
def _fading(distance: float) -> float:
    """Nearly 1 up to a distance of 0.5, and nearly 0 from 1.7 on."""
    return math.exp(-0.5 * distance**4)


@kernel
def _add_bins(pixels: _Pixels, group: int, span: tuple[int, int], sums: Array) -> None:
    """Add up the weights, and then each weighted part."""
    noise, precision, groups = pixels
    for line in range(span[0], span[1]):
        at = (line - span[0]) // _BIN
        for row in range(groups.shape[1]):
            if groups[line, row] == group:
                weight = _weight(precision[line, row])
                sums[0, at, row] += weight
                for part in range(len(sums) - 1):
                    sums[1 + part, at, row] += weight * noise[part, line, row]


@kernel
def _drop_outliers(
    pixels: _Pixels, group: int, span: tuple[int, int], means: tuple[Array, Array], flags: Array
) -> bool:
    """Take outliers out of their group, so that they spoil no local mean. True if any are found."""
    (noise, precision, groups), levels, found = pixels, means[0], False
    for line in range(span[0], span[1]):
        at = (line - span[0]) // _BIN
        for row in range(groups.shape[1]):
            if groups[line, row] == group:
                for part in range(len(levels)):
                    deviation = noise[part, line, row] - levels[part, at, row]
                    if not abs(deviation) <= _OUTLIER * precision[line, row]:
                        groups[line, row], found = OTHER, True
                        flags[line, row] |= _UNSUITABLE
    return found


@kernel
def _subtract(
    pixels: _Pixels,
    group: int,
    span: tuple[int, int],
    means: tuple[Array, Array],
    rows: Array,
    result: tuple[Array, Array, Array, Array],
) -> None:
    """Enter each pixel's predicted noise into `result`, the fields of a `Correction`.

    `rows` [quantity, row] holds the regression's `trust`, and then its two `explained` shares.
    """
    (noise, precision, groups), (levels, costs) = pixels, means
    amount, refined_precision, trueness, flags = result
    for line in range(span[0], span[1]):
        at = (line - span[0]) // _BIN
        for row in range(groups.shape[1]):
            if groups[line, row] != group:
                continue
            sigma, trust = precision[line, row], rows[0, row]
            share, predicted, gain = trust, 0.0, 0.0
            if group != SEA:
                ground = (noise[GROUND, line, row] - levels[GROUND, at, row]) / sigma
                colour = (noise[COLOUR, line, row] - levels[COLOUR, at, row]) / sigma
                faded, explained = trust * _fading(colour / _COLOUR_WIDTH), rows[1 + GROUND, row]
                share, own = (
                    faded * _FIRM_SHARE * _fading(ground / _FIRM_WIDTH),
                    faded * _GROUND_SHARE,
                )
                predicted = (
                    own * _fading(ground / _GROUND_WIDTH) * ground * np.sqrt(explained) * sigma
                )
                gain = own * (2 * _GROUND_COVARIANCE - own * _GROUND_VARIANCE) * explained
                trueness[line, row] = np.sqrt(trueness[line, row] ** 2 + _GROUND_ERROR**2)
            predicted += share * (noise[FIRM, line, row] - levels[FIRM, at, row])
            gain += share * (2 - share) * rows[1 + FIRM, row]
            weight = _weight(sigma)
            kept = max(1 - weight * costs[0, at, row], 0) * max(1 - weight * costs[1, at, row], 0)
            amount[line, row] += predicted
            refined_precision[line, row] = sigma * np.sqrt(max(1 - gain * kept, 0.01))
            if kept < 1 - _FEW or trust < 1:
                flags[line, row] |= _FEW_NEIGHBOURS
