"""From covariances to the coefficients that predict glyoxal's noise from the other terms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Floats, Mask
from chocho_dask.columns.refined.inputs import DESCRIPTORS, LAND, SEA
from chocho_dask.columns.refined.moments import PARTS, Moments
from chocho_dask.columns.refined.no2 import RESPONSES
from chocho_dask.columns.refined.pacific import MIN_OCEAN, MIN_PACIFIC, Pacific

#: The parts of the prediction. Over the sea the first is all of it.
FIRM, GROUND, COLOUR = range(PARTS)

#: A row with fewer pixels than this cannot tell which terms really vary, so less is subtracted.
_TRUSTED = 40
#: The ocean's covariances count as this many pixels in those of each kind of scene.
_PRIOR = 20
#: Added to the diagonal of correlation matrices: terms may be absent, or copies of one another.
_RIDGE = 1e-9
#: Terms that describe the instrument. The ground can move any other.
_INSTRUMENT = re.compile(r"offset|resol$|common residual|scene_heterogeneity|shift$|squeeze$", re.I)
_WATER = re.compile(r"liquid.?water|h2o.?liq", re.I)


@dataclass(frozen=True)
class Regression:
    """Three sums of a pixel's values, for each [kind of scene, row]. Their noises are independent.

    FIRM is the noise that the instrument's terms predict. GROUND is what the absorbers add to that
    prediction, and the ground can imitate it. COLOUR predicts nothing: it is the rest of the
    liquid water's signal, and shows lakes and plants. These two are scaled to have the noise of
    the pixel's precision.
    """

    #: [kind, row, part, value] Glyoxal's own coefficients are 0.
    coefficients: Floats
    #: [kind, row, FIRM or GROUND] the shares of glyoxal's noise variance that they predict.
    explained: Floats
    #: [kind, row, part, 2] how far each part moves with the two parts of NO2's false glyoxal.
    no2_response: Floats
    #: [kind, row] from 0 to 1, how much of the prediction to subtract.
    trust: Floats
    #: [row] whether there was enough ocean to learn the noise from.
    known: Mask


def regress(own: Moments, pacific: Pacific | None, names: Sequence[str]) -> Regression:
    """The best linear prediction of the noise, C S⁻¹, for a granule with the moments `own`.

    C, the covariance of glyoxal with the other terms, comes from the ocean alone, where only noise
    joins them: the Pacific, or else the granule's own. S, the covariance of those terms, is the
    ocean's plus whatever the granule's scenes clearly add to it. `names` are the values'.
    """
    count, ocean = own.count[SEA] * (own.count[SEA] >= MIN_OCEAN), own.products[SEA]
    if pacific is not None:
        enough = pacific.count >= np.where(count > 0, MIN_OCEAN, MIN_PACIFIC)
        count = np.where(enough, pacific.count, count)
        ocean = np.where(enough[:, None, None], pacific.products, ocean)
    known = (count > 2 * ocean.shape[-1]) & np.isfinite(ocean).all(axis=(1, 2))
    known &= ocean[:, 0, 0] > 0
    coefficients, explained, response = (
        np.zeros((*own.count.shape, *shape)) for shape in ((PARTS, len(names)), (2,), (PARTS, 2))
    )
    if known.any():
        coefficients[:, known], explained[:, known], response[:, known] = _solve(
            ocean[known], count[known], own.products[:, known], own.count[:, known], names
        )
    trust = np.minimum(own.count / _TRUSTED, 1) * known
    return Regression(coefficients, explained, response, trust, known)


def _solve(
    ocean: Floats, pixels: Floats, own: Floats, count: Floats, names: Sequence[str]
) -> tuple[Floats, Floats, Floats]:
    """`ocean` [row, value, value] is of `pixels` [row]; `own` and `count` are also by kind."""
    spread = np.sqrt(np.diagonal(ocean, axis1=1, axis2=2) / pixels[:, None])
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    square = scale[:, :, None] * scale[:, None, :]
    ocean = ocean * square / pixels[:, None, None]
    own = (own * square + _PRIOR * ocean) / (count + _PRIOR)[..., None, None]
    (ocean, _), (own, slopes) = _given_the_scene(ocean), _given_the_scene(own)
    predictors, present = names[1:-DESCRIPTORS], scale[:, 1:-DESCRIPTORS] > 0
    terms, with_glyoxal = present.sum(axis=1), ocean[:, 1:, :1]
    sampling = terms / (count + _PRIOR) + terms / pixels
    covariance = _enlarged(ocean[:, 1:, 1:], own[..., 1:, 1:], sampling)

    firm = np.ones((len(own), 1, len(predictors)), bool)
    firm[LAND] = [bool(_INSTRUMENT.match(name)) for name in predictors]
    water = present * [bool(_WATER.match(name)) for name in predictors]
    parts = _split(covariance, with_glyoxal, firm, water[..., None] * 1.0)

    # Coefficients explain more in the pixels that they were fitted to than in new ones.
    explained = (parts[..., :COLOUR] * with_glyoxal).sum(axis=-2).cumsum(axis=-1) / ocean[:, :1, 0]
    fitted = np.stack(np.broadcast_arrays((present & firm).sum(axis=-1), terms), -1)
    explained = 1 - (1 - explained) * (pixels[:, None] + fitted) / (pixels[:, None] - fitted)
    explained = (explained * (1 - DESCRIPTORS / (count + _PRIOR))[..., None]).clip(0, 0.99)
    explained = np.diff(explained, prepend=0).clip(min=0)

    noise = np.sqrt((parts * (covariance @ parts)).sum(axis=-2, keepdims=True))[..., GROUND:]
    parts[..., GROUND:] /= np.where(noise > 1e-4, noise, np.inf) * spread[:, :1, None]
    rows = [np.zeros_like(parts[..., :1, :]), parts, -slopes[..., 1:] @ parts]
    coefficients = np.concatenate(rows, axis=-2).mT * (scale * spread[:, :1])[:, None]
    return coefficients, explained, parts.mT @ _no2_responses(predictors, with_glyoxal)


def _given_the_scene(covariance: Floats) -> tuple[Floats, Floats]:
    """What the descriptors leave of the fitted values' covariance, and their slopes on them."""
    covariance = covariance + _RIDGE * np.eye(covariance.shape[-1])
    fitted, scene = slice(-DESCRIPTORS), slice(-DESCRIPTORS, None)
    slopes = np.linalg.solve(covariance[..., scene, scene], covariance[..., scene, fitted])
    return covariance[..., fitted, fitted] - covariance[..., fitted, scene] @ slopes, slopes


def _enlarged(ocean: Floats, own: Floats, sampling: Floats) -> Floats:
    """The ocean's covariance, but the granule's own in the directions where that is clearly larger.

    `sampling` is the number of terms over the number of pixels, added up for both covariances.
    """
    root = np.linalg.cholesky(ocean)
    # In these coordinates the ocean's terms are independent and have unit variance.
    whiten = np.linalg.inv(root)
    variances, directions = np.linalg.eigh(whiten @ own @ whiten.mT)
    # Sampling alone spreads the variances up to this edge (Marchenko and Pastur, 1967).
    edge = (1 + np.sqrt(sampling)) ** 2
    axes = root @ directions
    return np.asarray(
        axes * np.where(variances > edge[..., None], variances, 1)[..., None, :] @ axes.mT
    )


def _split(covariance: Floats, with_glyoxal: Floats, firm: Mask, water: Floats) -> Floats:
    """[..., term, part] the coefficients of the three parts, before any scaling."""
    among_firm = np.where(firm[..., None] & firm[..., None, :], covariance, np.eye(firm.shape[-1]))
    of_firm = np.linalg.solve(among_firm, with_glyoxal * firm[..., None])
    of_all, of_water = (np.linalg.solve(covariance, x) for x in (with_glyoxal, water))
    ground = of_all - of_firm
    variance = np.maximum(ground.mT @ covariance @ ground, _RIDGE)
    colour = of_water - ground * (ground.mT @ water) / variance
    return np.concatenate([of_firm, ground, colour], axis=-1)


def _no2_responses(predictors: Sequence[str], with_glyoxal: Floats) -> Floats:
    """[row, term, 2] the `RESPONSES` of these terms.

    The sign of an intensity offset is a convention. With ours, its noise rises with glyoxal's.
    """
    responses = np.array([RESPONSES.get(name, (0, 0)) for name in predictors], float)
    is_offset = np.array([name.startswith("Offset") for name in predictors])[:, None]
    return np.asarray(np.where(is_offset, np.sign(with_glyoxal), 1) * responses.reshape(-1, 2))
