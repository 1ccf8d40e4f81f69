"""Finding plumes in the background sector, where they would shift the whole day's columns.

Columns are in molec/cm2.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Floats, Mask
from chocho_dask.columns.background import Background, BandSums, SectorSums, band_edges
from chocho_dask.columns.stripes import medians
from chocho_dask.settings.columns import BackgroundSettings

#: A shift of the slant columns beyond this is worth a warning.
NOTABLE_SHIFT = 1e14

#: Means are taken over patches of this many bands and rows. A thinned-out swath has wider rows, so
#: its patches have fewer: a thirtieth of them, but at least `_FEWEST_ROWS`.
_BANDS, _ROWS, _FEWEST_ROWS = 3, 15, 3
_MIN_PIXELS = 10
#: The excess slant column and the standard errors that a patch needs: for the core of a plume,
#: and for the skirt that is joined to a core.
_CORE, _SKIRT = (4e14, 5.0), (1e14, 1.5)
#: The clean ocean's slant column may differ by up to this between latitudes.
_NATURAL = 2e14


@dataclass(frozen=True)
class PlumeScreening:
    """A day's sector with its plumes, and without them."""

    settings: BackgroundSettings
    #: [granule, band, row] the cells that are free of plumes.
    clean: Mask
    whole: SectorSums
    screened: SectorSums
    #: [latitude bin, row] what the plumes add to the background correction.
    shift: Floats

    @property
    def used(self) -> SectorSums:
        """The sums that the settings choose for the standard column."""
        return self.screened if self.settings.screen_plumes else self.whole

    @property
    def shift_left(self) -> Floats:
        """The part of `shift` that is in the standard column."""
        return self.shift * (not self.settings.screen_plumes)

    def warning(self) -> str | None:
        """What a user should know of the plumes, unless they hardly matter."""
        if (shift := largest_shift(self.shift)) <= NOTABLE_SHIFT:
            return None
        bands, edges = np.flatnonzero(~self.clean.all(axis=(0, 2))), band_edges(self.settings)
        share = 1 - self.screened.count[:-1].sum() / self.whole.count[:-1].sum()
        effect = "It is left out"
        if not self.settings.screen_plumes:
            effect = (
                f"It shifts the day's standard slant columns by up to {shift:.1e} molec/cm2, but "
                "not the refined ones; screen_plumes = true under [background] leaves it out"
            )
        return (
            f"a plume covers {100 * share:.0f} % of the sector's clear pixels, between the "
            f"latitudes {edges[bands[0]]:g} and {edges[bands[-1] + 1]:g}. {effect}"
        )


def screen(granules: Sequence[BandSums], settings: BackgroundSettings) -> PlumeScreening:
    """Look for plumes in the sums of each of a day's granules."""

    def total(kept: Mask) -> SectorSums:
        parts = (one.in_bins(settings, x) for one, x in zip(granules, kept, strict=True))
        return functools.reduce(operator.add, parts)

    count = np.array([one.count[0] for one in granules], float)
    excess = np.array([x.slant[0] - settings.reference_column * x.factor[0] for x in granules])
    whole = total(np.ones(count.shape, bool))
    clean = ~_plumes(count, excess)
    if clean.all() or not count[clean].any():
        shift = np.zeros(whole.slant[:-1].shape)
        return PlumeScreening(settings, np.ones_like(clean), whole, whole, shift)
    screened = total(clean)
    before, after = (Background.averaged(x, settings).correction for x in (whole, screened))
    return PlumeScreening(settings, clean, whole, screened, np.subtract(before, after, dtype=float))


def largest_shift(shift: Floats) -> float:
    """The largest mean of a [latitude bin, row] table over neighbouring rows, without its sign."""
    from scipy.ndimage import uniform_filter1d

    return float(np.abs(uniform_filter1d(shift, _ROWS, mode="nearest")).max())


def _plumes(count: Floats, excess: Floats) -> Mask:
    """From [granule, band, row] sums over pixels, the cells in and around plumes."""
    from scipy.ndimage import binary_propagation, maximum_filter, uniform_filter

    if not (seen := count > 0).any():
        return seen
    # Medians find each row's stripe and each latitude's own level, even if a plume lies on them.
    mean = excess / np.where(seen, count, np.nan)
    mean -= medians(mean.reshape(-1, mean.shape[-1]).T)
    by_band = medians(mean.swapaxes(0, 1).reshape(mean.shape[1], -1))
    mean = np.nan_to_num(mean - by_band.clip(-_NATURAL, _NATURAL)[:, None])
    noise = 1.4826 * np.median(np.abs(mean * np.sqrt(count))[seen])

    patch = 1, _BANDS, min(max(count.shape[-1] // 30 | 1, _FEWEST_ROWS), _ROWS)
    pixels, total = (
        uniform_filter(x, patch, mode="constant") * np.prod(patch) for x in (count, mean * count)
    )
    pixels = np.maximum(pixels.round(), 1)
    core, skirt = (
        total > np.maximum(level * pixels, errors * noise * np.sqrt(pixels))
        for level, errors in (_CORE, _SKIRT)
    )
    core &= pixels >= _MIN_PIXELS
    # A band and row lies at another longitude in each granule, so a plume grows only within one.
    plumes = binary_propagation(core, np.ones((1, 3, 3)), skirt)
    return np.asarray(maximum_filter(plumes, patch) & seen)
