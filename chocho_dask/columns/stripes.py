"""Removing an orbit's stripes: structure that is narrow across the track and long along it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.settings.columns import StripeSettings

#: A row with fewer good pixels is left alone: its estimate would be more noise than stripe.
_MIN_PIXELS = 10
#: A patch of this many scanlines and rows is in a plume if it stands out by _PLUME_SIGMAS.
_PATCH = (15, 5)
_PLUME_SIGMAS = 4.0
#: The Fourier method clips single pixels at this many standard deviations.
_CLIP = 3.0


def destripe(settings: StripeSettings, column: Floats, good: Mask) -> Floats:
    """The [scanline, row] field less its stripes, which are estimated from the `good` pixels."""
    good = good & np.isfinite(column)
    good &= good.sum(axis=0) >= _MIN_PIXELS
    if not good.any():
        return column.copy()
    field = np.where(good, column, np.nan).astype(np.float32, copy=False)
    # Each row is clear at other latitudes, so the change with latitude would pass for stripes.
    field -= _along_track_profile(field)[:, None]
    good &= ~_plumes(field - _row_levels(field), good)
    field[~good] = np.nan
    level = _row_levels(field)
    stripes = np.nan_to_num(level - _running_median(level, settings.rows))
    if settings.method == "fourier":
        stripes = stripes + _drift(settings, field - level, good)
    return np.asarray(column - stripes, column.dtype)


def _row_levels(field: Floats) -> Floats:
    return medians(np.ascontiguousarray(field.T))


def _plumes(residual: Floats, good: Mask) -> Mask:
    """Pixels in and around patches that stand out, which would pull their rows' estimates."""
    from scipy.ndimage import maximum_filter, uniform_filter

    total = uniform_filter(np.where(good, residual, 0), _PATCH)
    cover = uniform_filter(good.astype(np.float32), _PATCH)
    # Scaled so that noise is alike in full and in sparse patches.
    score = np.abs(total) / np.sqrt(np.maximum(cover, 1e-3))
    outstanding = score > _PLUME_SIGMAS * _deviation(score[good])
    plumes: Mask = maximum_filter(outstanding, [2 * size + 1 for size in _PATCH])
    # Nothing is masked in a row that would otherwise keep too few pixels for an estimate.
    return np.asarray(plumes & ((good & ~plumes).sum(axis=0) >= _MIN_PIXELS))


def _deviation(values: Floats) -> float:
    """The standard deviation about zero, robustly, from a sample."""
    return 1.4826 * float(np.median(np.abs(values[::7])))


def medians(values: Floats) -> Floats:
    """Medians along the last axis, without NaN. Sorting is far quicker than `np.nanmedian`."""
    ordered = np.sort(values)
    count: Ints = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, -1) for i in ((count - 1) // 2, count // 2))
    return np.asarray((low + high)[..., 0] / 2)


def _running_median(values: Floats, width: int) -> Floats:
    half = width // 2
    return medians(sliding_window_view(np.pad(values, half, constant_values=np.nan), 2 * half + 1))


def _along_track_profile(field: Floats) -> Floats:
    """What all rows share at each scanline, smoothed so that it adds no noise of its own."""
    return _running_median(medians(field), 51)


def _drift(settings: StripeSettings, residual: Floats, good: Mask) -> Floats:
    """How the stripes change along the track: low frequencies along it, high ones across."""
    scanlines, rows = residual.shape
    limit = _CLIP * _deviation(residual[good])
    residual = np.where(good, np.clip(residual, -limit, limit), 0)

    along, gain = _low_pass(scanlines, settings.scanlines)
    smoothing = along.T * gain
    # Dividing by the smoothed mask bridges gaps. The floor fades out the drift in long ones.
    coverage = smoothing @ (along @ good.astype(np.float32))
    floor = 0.25 * np.maximum(coverage.max(axis=0), 1e-6)
    slow = smoothing @ (along @ residual) / np.maximum(coverage, floor)

    across, gain = _low_pass(rows, 2 * settings.rows)
    return np.asarray((slow - (slow @ across.T * gain) @ across) * good.any(axis=0))


def _low_pass(size: int, period: float) -> tuple[Floats, Floats]:
    """The orthonormal cosines that a Gaussian filter passes, and their gains: 1/2 at `period`.

    Cosines do not join a swath's ends as a periodic transform would, and so few of them pass
    that a product of matrices beats an FFT.
    """
    waves = np.arange(min(size, int(8 * size / period) + 1))
    cosines = np.cos(np.pi / size * np.outer(waves, np.arange(size) + 0.5))
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    gain = 0.5 ** ((waves * period / (2 * size)) ** 2)
    return cosines.astype(np.float32), gain.astype(np.float32)
