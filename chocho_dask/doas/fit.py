"""Fitting a granule's spectra with the day's model: the kernel's wrapper."""

import functools
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.doas import spline
from chocho_dask.doas.fit_model import FitModel, extend
from chocho_dask.doas.kernel import fit_spectra
from chocho_dask.doas.kernel_data import (
    MARGIN,
    MEAN_RADIANCE,
    RMS,
    SHIFT,
    STRETCH,
    FitArrays,
    origin,
    scratch_for,
)
from chocho_dask.flags import Flag
from chocho_dask.spectroscopy.spectrum import unrounded

#: How far, in channels, the radiance's grid may drift from the reference's across the window.
_MAX_DRIFT = 1.0
#: How far one step of either grid may differ from the mean step, as a share of it.
_MAX_UNEVENNESS = 0.05


@dataclass(frozen=True)
class Window:
    """Which channels of a granule the fit needs, and their wavelengths."""

    #: The channels to read for all rows. They may reach beyond the detector's.
    channels: range
    #: [row] the first of those channels that each row's spline passes through.
    first: Ints
    #: [row, knot] the wavelengths of the channels that the spline passes through.
    knots: Floats
    #: [row, channel read] true where the file has no wavelength.
    unlabelled: Ints
    #: [row] 0, or the `Flag` that says why the row cannot be fitted.
    flags: Ints


@dataclass(frozen=True)
class Fit:
    """Results by [scanline, row], in the products' units. NaN where there is no fit."""

    flags: Ints
    #: [scanline, row, term]
    columns: Floats
    precision: Floats
    rms: Floats
    shift: Floats
    stretch: Floats
    #: [scanline, row, window channel], if asked for.
    residual: Floats
    #: Over the window's usable channels, in the radiance's unit.
    mean_radiance: Floats


def find_window(wavelength: Floats, model: FitModel) -> Window:
    """Find the channels that cover the fit window, from a granule's wavelengths [row, channel]."""
    channels, wavelength = model.design.label.shape[1], unrounded(wavelength)
    numbers = np.arange(channels + 2 * MARGIN)
    flags, label = model.flags.copy(), model.design.label
    distance = np.abs(wavelength - label[:, channels // 2, None])
    first = np.where(np.isfinite(distance), distance, np.inf).argmin(axis=1)
    first -= channels // 2 + MARGIN
    wanted = first[:, None] + numbers
    inside = (wanted >= 0) & (wanted < wavelength.shape[1])
    knots = np.take_along_axis(wavelength, wanted * inside, axis=1).astype(np.float64)
    knots[~(inside & np.isfinite(knots))] = np.nan
    for row in np.flatnonzero(np.isnan(knots).any(axis=1)):
        if np.isfinite(wavelength[row]).sum() >= 2:
            knots[row] = extend(wavelength[row], wanted[row])
    flags[(flags == 0) & ~_are_parallel(knots, label)] = Flag.WAVELENGTH_ERROR
    knots[flags != 0] = numbers

    starts = first[flags == 0] if (flags == 0).any() else np.zeros(1, np.int64)
    read = range(int(starts.min()), int(starts.max()) + len(numbers))
    present = np.isfinite(wavelength)[:, np.clip(read, 0, wavelength.shape[1] - 1)]
    first = np.where(flags == 0, first - read.start, 0)
    return Window(read, first, knots, (~present).astype(np.uint8), flags)


def _are_parallel(knots: Floats, label: Floats) -> Mask:
    """[row] Whether the radiance and the reference have nearly the same, even wavelength steps.

    The kernel relies on this: it evaluates neighbouring channels from neighbouring knots.
    """
    step = (label[:, -1] - label[:, 0]) / (label.shape[1] - 1)
    steps = np.concatenate([np.diff(knots), np.diff(label)], axis=1)
    even = np.abs(steps - step[:, None]).max(axis=1) < _MAX_UNEVENNESS * step
    drift = np.abs(knots[:, MARGIN:-MARGIN] - label).max(axis=1)
    return np.asarray(even & (drift < _MAX_DRIFT * step))


def fit_block(
    model: FitModel,
    window: Window,
    radiance: Floats,
    quality: Ints,
    flags: Ints,
    noise: Ints | None = None,
    *,
    residuals: bool = False,
) -> Fit:
    """Fit the pixels whose `flags` [scanline, row] hold no error.

    `radiance`, `quality` (0 is good) and `noise` (dB) are [scanline, row, `window.channels`].
    """
    shape = (*flags.shape, len(window.channels))
    if any(
        cube.shape != shape for cube in (radiance, quality, radiance if noise is None else noise)
    ):
        raise ValueError(f"the spectra must have the shape {shape}")
    if window.unlabelled.any():
        quality = quality | window.unlabelled
    channels = model.design.label.shape[1] if residuals else 0
    flags = flags | model.borrowed * np.uint32(Flag.CALIBRATION_BORROWED)
    out = FitArrays(
        flags=(flags | window.flags).astype(np.uint32, order="C"),
        columns=np.full((*flags.shape, len(model.terms)), np.nan, np.float32),
        precision=np.full((*flags.shape, len(model.terms)), np.nan, np.float32),
        scalars=np.full((*flags.shape, 4), np.nan, np.float32),
        residual=np.full((*flags.shape, channels), np.nan, np.float32),
    )
    fit_spectra(
        _plain(radiance, np.float32).ravel(),
        _plain(quality, np.uint8).ravel(),
        None if noise is None else _plain(noise, np.int8).ravel(),
        _plain(window.first, np.int64),
        _grids((window.knots - origin(model.design)).tobytes(), len(window.knots)),
        model.packed,
        model.options,
        scratch_for(model.packed),
        out,
    )
    rms, shift, stretch, mean = (out.scalars[..., i] for i in (RMS, SHIFT, STRETCH, MEAN_RADIANCE))
    return Fit(out.flags, out.columns, out.precision, rms, shift, stretch, out.residual, mean)


@functools.lru_cache(maxsize=2)
def _grids(knots: bytes, rows: int) -> Floats:
    """The factorised splines of one granule. They are large, so only the latest two are cached."""
    return spline.factorise(np.frombuffer(knots).reshape(rows, -1))


def _plain(array: Array, dtype: type[np.generic]) -> Array:
    """Copy a read-only or strided array, for which numba would compile the kernel once more."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
