"""Unevenly lit scenes: their factor, and the three terms that take up their residuals (6.2.3.3)."""

from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Floats, Ints, Mask, Sums
from chocho_dask.compiled.jit import kernel
from chocho_dask.doas.fit import Fit
from chocho_dask.doas.fit_model import FitModel
from chocho_dask.flags import ERROR_BITS
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import unrounded

#: A stored term must cover this share of a row's window.
_MIN_COVERAGE = 0.9


def heterogeneity_factor(radiances: Floats, counts: Ints) -> Floats:
    """(A - B) / (A + B) for the means of the first and second half of [..., sample].

    Of an odd count, the middle sample belongs to neither. NaN if a half has no valid sample.
    """
    sums = np.zeros((4, *counts.shape), np.float32)
    half = counts // 2
    second_start = counts - half
    for sample in range(radiances.shape[-1]):
        valid = radiances[..., sample] > 0
        values = np.fmax(radiances[..., sample], 0)
        members = (sample < half, (sample >= second_start) & (sample < counts))
        for index, member in enumerate(members):
            sums[index] += values * member
            sums[index + 2] += valid & member
    with np.errstate(invalid="ignore"):
        first, second = sums[:2] / sums[2:]
        return np.asarray((first - second) / (first + second))


@dataclass(frozen=True)
class ResidualSums(Sums):
    """By [row, kind of scene]: homogeneous, beyond the positive limit, beyond the negative one."""

    count: Ints
    #: [row, kind, window channel] the sum of the residuals, and how many spectra have that channel.
    residual: Floats
    samples: Ints
    #: The slant column of the target absorber, which is glyoxal if that is fitted.
    column: Floats


def add_residuals(fit: Fit, factor: Floats, limit: float, target: int) -> ResidualSums:
    """Add up a block's fits. One that lacks some channels counts in those that it has."""
    fitted = fit.flags & ERROR_BITS == 0
    kinds = [fitted & kind for kind in (np.abs(factor) <= limit, factor > limit, factor < -limit)]
    _, rows, channels = fit.residual.shape
    residual = np.zeros((rows, len(kinds), channels))
    samples = np.zeros(residual.shape, np.int32)
    _add_by_kind(fit.residual, np.select(kinds, [0, 1, 2], -1), residual, samples)
    column = [fit.columns[..., target].sum(axis=0, dtype=float, where=kind) for kind in kinds]
    return ResidualSums(np.sum(kinds, axis=1).T, residual, samples, np.stack(column, 1))


@kernel
def _add_by_kind(residual: Floats, kind: Ints, sums: Floats, samples: Ints) -> None:
    for scanline in range(residual.shape[0]):
        for row in range(residual.shape[1]):
            own = kind[scanline, row]
            if own >= 0:
                for channel in range(residual.shape[2]):
                    value = residual[scanline, row, channel]
                    known = not np.isnan(value)
                    sums[row, own, channel] += value if known else 0.0
                    samples[row, own, channel] += known


def derive_terms(
    sums: ResidualSums, model: FitModel, target: int, channels: int, min_spectra: int
) -> Floats:
    """[row, 3, channel] the common residual and the two pseudo cross-sections; NaN if too few.

    The full fit's residuals are orthogonal to the target absorber, so they would remove none of
    its bias. The pseudo cross-sections therefore get back what the fit took for the target: they
    are the residuals of a fit without it.

    Homogeneous scenes are not perfectly so. Their mean residual holds traces of the shapes that
    uneven light, shift and stretch leave, without the target. The fit could use a trace in place
    of the real term and leave the bias in, so they are taken out of the common residual, which
    then has no effect on any column.
    """
    count = np.where(sums.count >= min_spectra, sums.count, np.nan)
    # A channel that hardly any spectrum has is drawn towards zero, or its noise would stand out.
    terms = sums.residual / np.maximum(sums.samples, min_spectra)
    terms[np.isnan(count)] = np.nan
    design = model.design
    # The target's column is `reader` times the optical depth. So `per_column` is the part of its
    # cross-section that no other term can explain.
    reader = np.einsum(
        "rv,rvc->rc", design.solver[:, target, : design.basis.shape[1]], design.basis
    )
    per_column = reader / np.sum(reader**2, axis=1, keepdims=True)
    # Where spectra had gaps, the mean residual is not quite orthogonal to the fitted terms. It is
    # fitted once more, which gives the result for spectra with their gaps filled by the mean.
    column = sums.column / count + np.vecdot(terms, reader[:, None])
    terms -= terms @ design.basis.mT @ design.basis
    terms[:, 1:] -= terms[:, :1]
    shapes = np.concatenate([np.nan_to_num(terms[:, 1:]), design.shift_shapes], axis=1)
    terms[:, :1] -= terms[:, :1] @ np.linalg.pinv(shapes) @ shapes
    terms[:, 1:] += (column[:, 1:] - column[:, :1])[..., None] * per_column[:, None]

    spread = np.full((len(terms), 3, channels), np.nan)
    for row, fitted in enumerate(design.fitted):
        at = np.flatnonzero(fitted)
        spread[row][:, model.first[row] + at] = terms[row][:, at]
    return spread


def regrid_terms(terms: Floats, wavelength: Floats, label: Floats, window: Mask) -> Floats:
    """Stored terms, moved to the wavelengths `label`. NaN for a term that misses the `window`."""
    moved, wavelength = np.full((*terms.shape[:2], label.shape[1]), np.nan), unrounded(wavelength)
    for row, term in np.argwhere(np.isfinite(terms).any(axis=2)):
        values = terms[row, term]
        if not np.array_equal(wavelength[row], label[row], equal_nan=True):
            values = Spline(wavelength[row], values)(label[row])
        if np.isfinite(values[window[row]]).sum() >= _MIN_COVERAGE * window[row].sum():
            moved[row, term] = np.nan_to_num(values)
    return moved
