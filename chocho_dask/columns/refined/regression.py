"""From covariances to the coefficients that predict glyoxal's noise from the other terms."""

from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Floats, Mask
from chocho_dask.columns.refined.inputs import DESCRIPTORS, SEA
from chocho_dask.columns.refined.moments import Moments
from chocho_dask.columns.refined.pacific import MIN_OCEAN, MIN_PACIFIC, Pacific

#: A row with fewer pixels than this cannot tell which terms really vary, so less is subtracted.
_TRUSTED = 40
#: The ocean's covariances count as this many pixels in those of each kind of scene.
_PRIOR = 20
#: Added to the diagonal of correlation matrices: terms may be absent, or copies of one another.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Regression:
    """Each array is [kind of scene, row, ...]."""

    #: One for each of a pixel's values. That of glyoxal itself is 0.
    coefficients: Floats
    #: The share of glyoxal's noise variance that they predict.
    explained: Floats
    #: From 0 to 1, how much of the prediction to subtract.
    trust: Floats
    #: [row] whether there was enough ocean to learn the noise from.
    known: Mask


def regress(own: Moments, pacific: Pacific | None) -> Regression:
    """The best linear prediction of the noise, C S⁻¹, for a granule with the moments `own`.

    C, the covariance of glyoxal with the other terms, comes from the ocean alone, where only noise
    joins them: the Pacific, or else the granule's own. S, the covariance of those terms, is the
    ocean's plus whatever the granule's scenes clearly add to it.
    """
    count, ocean = own.count[SEA] * (own.count[SEA] >= MIN_OCEAN), own.products[SEA]
    if pacific is not None:
        enough = pacific.count >= np.where(count > 0, MIN_OCEAN, MIN_PACIFIC)
        count = np.where(enough, pacific.count, count)
        ocean = np.where(enough[:, None, None], pacific.products, ocean)
    known = (count > 2 * ocean.shape[-1]) & np.isfinite(ocean).all(axis=(1, 2))
    known &= ocean[:, 0, 0] > 0
    coefficients, explained = np.zeros(own.products.shape[:3]), np.zeros(own.count.shape)
    if known.any():
        coefficients[:, known], explained[:, known] = _solve(
            ocean[known], count[known], own.products[:, known], own.count[:, known]
        )
    return Regression(coefficients, explained, np.minimum(own.count / _TRUSTED, 1) * known, known)


def _solve(ocean: Floats, pixels: Floats, own: Floats, count: Floats) -> tuple[Floats, Floats]:
    """`ocean` [row, value, value] is of `pixels` [row]; `own` and `count` are also by kind."""
    spread = np.sqrt(np.diagonal(ocean, axis1=1, axis2=2) / pixels[:, None])
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    square = scale[:, :, None] * scale[:, None, :]
    ocean = ocean * square / pixels[:, None, None]
    own = (own * square + _PRIOR * ocean) / (count + _PRIOR)[..., None, None]
    (ocean, _), (own, slopes) = _given_the_scene(ocean), _given_the_scene(own)

    # In these coordinates the ocean's terms are independent and have unit variance.
    whiten = np.linalg.inv(np.linalg.cholesky(ocean[:, 1:, 1:]))
    variances, directions = np.linalg.eigh(whiten @ own[..., 1:, 1:] @ whiten.mT)
    terms = np.count_nonzero(scale[:, 1:-DESCRIPTORS], axis=1)
    # Sampling alone spreads the variances up to this edge (Marchenko and Pastur, 1967).
    edge = (1 + np.sqrt(terms / (count + _PRIOR) + terms / pixels)) ** 2
    variances = np.where(variances > edge[..., None], variances, 1)
    covariance = directions.mT @ whiten @ ocean[:, 1:, :1]
    weights = covariance / variances[..., None]
    of_terms = whiten.mT @ directions @ weights
    coefficients = np.concatenate(
        [np.zeros_like(of_terms[..., :1, :]), of_terms, -slopes[..., 1:] @ of_terms], axis=-2
    )[..., 0]

    # Coefficients explain more in the pixels that they were fitted to than in new ones.
    explained = (covariance * weights).sum(axis=(-2, -1)) / ocean[:, 0, 0]
    explained = 1 - (1 - explained) * (pixels + terms) / (pixels - terms)
    explained *= 1 - DESCRIPTORS / (count + _PRIOR)
    return coefficients * scale * spread[:, :1], explained.clip(0, 0.99)


def _given_the_scene(covariance: Floats) -> tuple[Floats, Floats]:
    """What the descriptors leave of the fitted values' covariance, and their slopes on them."""
    covariance = covariance + _RIDGE * np.eye(covariance.shape[-1])
    fitted, scene = slice(-DESCRIPTORS), slice(-DESCRIPTORS, None)
    slopes = np.linalg.solve(covariance[..., scene, scene], covariance[..., scene, fitted])
    return covariance[..., fitted, fitted] - covariance[..., fitted, scene] @ slopes, slopes
