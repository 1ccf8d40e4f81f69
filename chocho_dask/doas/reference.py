"""The radiance reference: each row's mean spectrum (algorithm document, 6.2.1).

Scenes differ in brightness and colour, so a channel averaged over other spectra than its
neighbours would stand out like an absorption line. Every channel is therefore the mean of the same
N spectra. Where one lacks a sample, the mean M itself stands in, scaled by that spectrum's ratio
to M, which is interpolated between the valid channels l and r on either side of the gap:

    N M(c) = sum of the valid I(c) + M(c) sum over the gaps of (w I(l) / M(l) + (1 - w) I(r) / M(r))

This is linear in 1 / M, and its coefficients are plain sums. So one pass over the spectra is
enough, and the sums of any parts add up to those of the whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.compiled.jit import inlined, kernel
from chocho_dask.doas.fit_model import extend
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import unrounded

#: Wavelengths that differ by less, in nm, are the same grid.
_SAME_GRID = 1e-6
#: A channel's wavelength cannot change by this much, half a channel, within a day.
_MAX_DRIFT = 0.1
#: A spectrum with more saturated channels in the fit window is left out. It shows a bright cloud,
#: whose Ring effect and absorption are too unlike the mean's for the mean to fill its gaps.
_MAX_SATURATED = 4
#: A channel stays missing if it is valid in fewer spectra than this, and in under a tenth of them.
_MIN_SAMPLES = 10


@dataclass(frozen=True)
class SpectrumSums:
    """Sums over spectra that share their wavelengths."""

    #: [row, channel] the sum of the valid values, and their number; [row] that of the spectra.
    total: Floats
    count: Ints
    spectra: Ints
    #: [gap, 3] each distinct gap's row, and the valid channels before and after it. Beyond the
    #: detector's ends, these are -1 and the number of channels.
    gaps: Ints
    #: [gap, 2] the sums of the values in those two channels, over the spectra with that gap.
    sides: Floats

    def __add__(self, other: Self) -> Self:
        gaps, sides = np.vstack([self.gaps, other.gaps]), np.vstack([self.sides, other.sides])
        width = self.total.shape[1] + 2
        keys = (gaps + 1) @ np.array([width**2, width, 1])
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        merged = np.column_stack([np.bincount(place, side, len(first)) for side in sides.T])
        sums = self.total + other.total, self.count + other.count, self.spectra + other.spectra
        return type(self)(*sums, gaps[first], merged.astype(float, copy=False))

    def of_rows(self, rows: Mask) -> Self:
        """These sums for the chosen `rows`, and zeros for the others."""
        own, keep = rows[self.gaps[:, 0]], rows[:, None]
        sums = self.total * keep, self.count * keep, self.spectra * rows
        return type(self)(*sums, self.gaps[own], self.sides[own])

    def mean(self) -> Floats:
        """[row, channel] NaN in the channels that too few spectra have."""
        mean = self.total / np.where(self.count > 0, self.count, np.nan)
        order = np.argsort(self.gaps[:, 0], kind="stable")
        rows, starts = np.unique(self.gaps[order, 0], return_index=True)
        for row, own in zip(rows, np.split(order, starts[1:]), strict=False):
            partly = (self.count[row] > 0) & (self.count[row] < self.spectra[row])
            if partly.any():
                filled = _fill(self.total[row], self.gaps[own, 1:], self.sides[own])
                mean[row, partly] = filled[partly] / self.spectra[row]
        rare = (self.count < _MIN_SAMPLES) & (10 * self.count < self.spectra[:, None])
        return np.where(rare, np.nan, mean)


def _fill(total: Floats, gaps: Ints, sides: Floats) -> Floats:
    """One row's sums as if no spectrum had a gap: the equation above, solved for N M."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    size, lengths = len(total), gaps[:, 1] - gaps[:, 0] - 1
    gap = np.repeat(np.arange(len(gaps)), lengths)
    left, right = gaps[gap].T
    channel = left + 1 + np.arange(len(gap)) - (np.cumsum(lengths) - lengths)[gap]
    weight = np.select([left < 0, right == size], [0, 1], (right - channel) / (right - left))
    known, own = total > 0, np.arange(size)
    scale = np.where(known, total, 1)
    # The unknowns are total / (N M): each channel's share of the light that was measured.
    columns = np.r_[left.clip(min=0), right.clip(max=size - 1)]
    values = np.r_[weight * sides[gap, 0], (1 - weight) * sides[gap, 1]] / scale[columns]
    places = np.r_[own, channel, channel], np.r_[own, columns]
    matrix = csc_array((np.r_[np.ones(size), values * np.tile(known[channel], 2)], places))
    try:
        share = splu(matrix, permc_spec="NATURAL").solve(np.ones(size))
    except RuntimeError:  # No spectrum links one set of channels to the others.
        return np.full(size, np.nan)
    return total / np.where(share > 0, share, np.nan)


def add_spectra(
    radiance: Floats, quality: Ints, wanted: Mask, window: Mask, saturated: int = 0
) -> SpectrumSums:
    """Add the `wanted` spectra [scanline, row], unless they fail in the `window` [row, channel].

    One fails if it lacks over half of the window, or has the `saturated` bits in too much of it.
    """
    taken, widths = wanted.copy(), window.sum(axis=1)
    gap_count = _screen(radiance, quality, taken, window.copy(), widths, saturated & 0xFF)
    total, count = np.zeros(window.shape), np.zeros(window.shape, np.int32)
    gaps, sides = np.empty((gap_count, 3), np.int32), np.empty((gap_count, 2))
    places = np.full((window.shape[1] + 1 if gap_count else 0,) * 2, -1, np.int32)
    used = _add(radiance, quality, taken, total, count, gaps, sides, places)
    return SpectrumSums(total, count, taken.sum(axis=0), gaps[:used].copy(), sides[:used].copy())


@inlined
def _is_valid(radiance: float, quality: int) -> bool:
    return (radiance > 0) & (radiance < 1e30) & (quality == 0)


@kernel
def _screen(
    radiance: Floats, quality: Ints, taken: Mask, window: Mask, widths: Ints, saturated: int
) -> int:
    """Leave `taken` true for the spectra that count, and give a bound on the number of gaps."""
    missing = 0
    for s in range(radiance.shape[0]):
        for r in range(radiance.shape[1]):
            if not taken[s, r]:
                continue
            lacking = inside = bright = 0
            for c in range(radiance.shape[2]):
                lacking += not _is_valid(radiance[s, r, c], quality[s, r, c])
            for c in range(radiance.shape[2] if lacking else 0):
                flags = quality[s, r, c]
                inside += window[r, c] & (not _is_valid(radiance[s, r, c], flags))
                bright += window[r, c] & (flags & saturated != 0) & (flags != 0xFF)
            taken[s, r] = widths[r] > 0 and 2 * inside <= widths[r] and bright <= _MAX_SATURATED
            missing += lacking * taken[s, r]
    return missing


@kernel
def _add(
    radiance: Floats,
    quality: Ints,
    taken: Mask,
    total: Floats,
    count: Ints,
    gaps: Ints,
    sides: Floats,
    places: Ints,
) -> int:
    """Add the `taken` spectra to the sums, and return the number of distinct gaps.

    `places` is working memory: at [left + 1, right] it holds that gap's index in `gaps`.
    """
    channels, used = radiance.shape[2], 0
    for r in range(radiance.shape[1]):
        first = used
        for s in range(radiance.shape[0]):
            if not taken[s, r]:
                continue
            valid = 0
            for c in range(channels):
                good = _is_valid(radiance[s, r, c], quality[s, r, c])
                total[r, c] += radiance[s, r, c] if good else 0.0
                count[r, c] += good
                valid += good
            left = -1
            for right in range(channels + 1 if valid < channels else 0):
                if right < channels and not _is_valid(radiance[s, r, right], quality[s, r, right]):
                    continue
                if right > left + 1:
                    if places[left + 1, right] < first:  # New in this row.
                        places[left + 1, right] = used
                        gaps[used, 0], gaps[used, 1], gaps[used, 2] = r, left, right
                        sides[used, 0] = sides[used, 1] = 0.0
                        used += 1
                    at = places[left + 1, right]
                    sides[at, 0] += radiance[s, r, left] if left >= 0 else 0.0
                    sides[at, 1] += radiance[s, r, right] if right < channels else 0.0
                left = right
    return used


def landmarks(wavelength: Floats) -> Floats:
    """[row, 3] the wavelengths at the detector's quarters, by which grids are compared."""
    channels, wavelength = wavelength.shape[1] * np.arange(1, 4) // 4, unrounded(wavelength)
    samples = wavelength[:, channels]
    for row in np.flatnonzero(np.isnan(samples).any(axis=1)):
        # Over a long gap, a straight line would stray from the true grid.
        known = np.flatnonzero(np.isfinite(wavelength[row]))
        near = np.abs(known[:, None] - channels).min(axis=0, initial=99) <= 10
        if len(known) > 1:
            samples[row] = np.where(near, extend(wavelength[row], channels), np.nan)
    return samples


def outvoted(samples: Floats, arbiter: Floats | None) -> Mask:
    """[granule, row] True where a granule's wavelengths disagree with the majority's.

    `samples` [granule, row, 3] are the granules' `landmarks`. In a tie, those that agree with the
    `arbiter` [row, 3] win; without one, both sides lose.
    """
    known = np.isfinite(samples).any(axis=2)
    differ = np.array([(np.abs(samples - own) > _MAX_DRIFT).any(axis=2) for own in samples])
    votes = (~differ & known).sum(axis=1).astype(float)
    if arbiter is not None:
        votes += 0.5 * ~(np.abs(samples - arbiter) > _MAX_DRIFT).any(axis=2)
    return np.asarray(known & ((differ * votes).max(axis=1) >= votes))


def complete_rows(wavelengths: Floats, low: float, high: float) -> Mask:
    """[granule, row] false where a granule lacks more wavelengths in a range than another does.

    Such rows are left out, or one granule's gap would become a gap in the whole day's reference.
    """
    inside = (wavelengths >= low) & (wavelengths <= high)
    gaps = (np.isnan(wavelengths) & inside.any(axis=0)).sum(axis=2)
    return np.asarray(gaps == gaps.min(axis=0))


def mean_spectrum(
    parts: Sequence[SpectrumSums], wavelengths: Sequence[Floats]
) -> tuple[Floats, Floats, Ints]:
    """Wavelengths and mean [row, channel], and spectra [row], from one part for each granule.

    Each row takes the wavelengths of the granule that gave it the most spectra.
    """
    wavelengths = [unrounded(own) for own in wavelengths]
    spectra = np.array([part.spectra for part in parts])
    grid = np.array(wavelengths)[spectra.argmax(axis=0), np.arange(spectra.shape[1])]
    on_grid = []
    for part, own in zip(parts, wavelengths, strict=True):
        moved = (np.abs(own - grid) > _SAME_GRID).any(axis=1) & (part.spectra > 0)
        on_grid.append(part.of_rows(~moved))
        if moved.any():
            on_grid.append(_resampled(part.of_rows(moved), own, grid))
    whole = sum(on_grid[1:], on_grid[0])
    return grid, np.where(np.isnan(grid), np.nan, whole.mean()), whole.spectra


def _resampled(part: SpectrumSums, own: Floats, grid: Floats) -> SpectrumSums:
    """Move sums to another `grid`, by interpolating their mean and keeping their weight."""
    mean, total = part.mean(), np.zeros(grid.shape)
    for row in np.flatnonzero(part.spectra):
        spline = Spline(own[row], mean[row])
        total[row] = np.where(spline.supported(grid[row]), spline(grid[row]), 0) * part.spectra[row]
    total = np.nan_to_num(total).clip(min=0)
    spectrum, flags = total[None].astype(np.float32), np.zeros((1, *grid.shape), np.uint8)
    one = add_spectra(spectrum, flags, part.spectra[None] > 0, total > 0)
    count = one.count * part.spectra[:, None]
    return replace(one, total=total, count=count, spectra=one.spectra * part.spectra)
