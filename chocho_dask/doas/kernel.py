"""The DOAS fit of a block of spectra.

For each spectrum, minimise over the linear coefficients c, the shift s and the stretch t

    || ln I0(x) - ln I(x - s - t (x - x0)) - A c ||

A = Q R depends on the row alone and arrives factorised, so Gauss-Newton iterates over s and t
only, on what Q leaves unexplained. Vector lanes run along a spectrum's channels; no result depends
on another spectrum, and so none depends on how the orbit is cut into blocks.

Whatever runs along the channels is float32, like the radiance. Q is orthonormal, so rounding stays
near 1e-7 in optical depth, where the noise is 5e-4. All that can be ill-conditioned is float64.

This module prepares each spectrum, removes its spikes and stores its result. `gauss_newton` has
the iteration, and `kernel_data` the arrays.
"""

import math

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.compiled.jit import inlined, kernel
from chocho_dask.compiled.lanes import (
    CACHE_LINE,
    WIDTH,
    align_stack,
    if_positive,
    load,
    prefetch,
    read,
    store,
    total,
    zeros,
)
from chocho_dask.doas import gauss_newton, spline
from chocho_dask.doas.kernel_data import (
    BAD,
    FIRST,
    FITTED,
    INVERSE,
    LABEL,
    MARGIN,
    MEAN_RADIANCE,
    RESIDUAL,
    RMS,
    ROUNDING,
    SECOND,
    SHIFT,
    SOLVED,
    STRETCH,
    VALUE,
    WEIGHT,
    FitArrays,
    Options,
    PackedDesign,
)
from chocho_dask.flags import ERROR_BITS, Flag

#: A channel leaves the fit if it lies within this share of a step from a bad knot.
_GAP_REACH = 0.9

#: The squared signal-to-noise ratio, by the ratio in dB.
_SQUARED_RATIO = 10.0 ** (np.arange(128) / 5)
#: Fill values exceed this.
_LARGEST = 1e30

_MISSING, _FAILED = int(Flag.RADIANCE_MISSING), int(Flag.FIT_NOT_CONVERGED)
_GAPS, _SPIKES = int(Flag.CHANNELS_LEFT_OUT), int(Flag.SPIKES_REMOVED)


@kernel
def fit_spectra(
    radiance: Floats,
    quality: Ints,
    noise: Ints | None,
    first: Ints,
    grids: Floats,
    packed: PackedDesign,
    options: Options,
    scratch: tuple[Floats, Floats, Floats],
    out: FitArrays,
) -> None:
    """Fit the flat `radiance` [scanline, row, channel], whose channel `first[row]` is knot 0.

    A channel counts if it is positive and its `quality` is 0. `noise` is the signal-to-noise
    ratio in dB, or None for equal weights.
    """
    align_stack()
    work, algebra, room = scratch
    (scanlines, rows), knots, weighted = out.flags.shape, grids.shape[2], noise is not None
    length = radiance.size // max(out.flags.size, 1)
    for row in range(rows):
        design, grid, basis = packed.design[row], grids[row], packed.basis[row]
        rank, channels = packed.rank[row], packed.channels[row]
        needed = max(math.ceil(options.min_channel_share * channels), rank + 3)
        for scanline in range(scanlines):
            if out.flags[scanline, row] & ERROR_BITS:
                continue
            start = (scanline * rows + row) * length + first[row]
            bad = _take_spectrum(radiance, quality, start, knots, rows * length, work)
            for i in range(0, design.shape[1], WIDTH):
                store(work, WEIGHT, i, load(design, FITTED, i))
            count = channels
            if noise is not None:
                count -= _weigh(noise, start + MARGIN, design.shape[1], work)
            if 0 < bad <= knots - 2:
                lost, first_bad, last_bad = _close_gaps(design, grid, work)
                spline.fill_gaps(grid, work, first_bad, last_bad, room)
                count -= lost
            plain = not weighted and count == channels
            usable = count >= needed and bad <= knots - 2
            if usable and not plain:
                gauss_newton.reset(algebra)
                if noise is None:
                    usable = _remove_gaps(design, basis, work, algebra)
                else:
                    usable = gauss_newton.invert_weighted(algebra, basis, rank, work)
            if not usable:
                out.flags[scanline, row] |= _MISSING
                continue
            spline.solve(grid, work)

            flags, fits = _GAPS if count < channels else 0, 1
            scale, shift, stretch = gauss_newton.guess(design, grid, work, count)
            while True:
                converged, shift, stretch, squares, peak, gain = gauss_newton.converge(
                    design, grid, work, algebra, options, plain, scale, shift, stretch
                )
                # The last step changed no channel's residual by more than sqrt(gain). So the
                # residual is computed again only if that could make a channel a spike.
                squares -= gain
                share = options.spike_tolerance**2 / count
                unsure = weighted or (math.sqrt(peak) + math.sqrt(gain)) ** 2 > share * squares
                if unsure or out.residual.size:
                    found = gauss_newton.find_residual(design, work, algebra)
                    squares, peak = found[0] if unsure else squares, found[1]
                limit = share * max(squares, ROUNDING)
                if fits >= options.max_fits or not peak > limit:
                    break
                if plain:
                    gauss_newton.reset(algebra)
                flags, fits, plain = flags | _SPIKES, fits + 1, False
                usable, lost = _remove_spikes(basis, limit, work, algebra)
                count -= lost
                if not usable:
                    break
                if not converged:
                    shift, stretch = 0.0, 0.0

            freedom = count - rank - options.shift - options.stretch
            if not (usable and converged and math.isfinite(squares) and freedom > 0):
                out.flags[scanline, row] |= flags | _FAILED
                continue
            out.flags[scanline, row] |= flags
            out.scalars[scanline, row, RMS] = math.sqrt(squares / count)
            out.scalars[scanline, row, SHIFT], out.scalars[scanline, row, STRETCH] = shift, stretch
            out.scalars[scanline, row, MEAN_RADIANCE] = 1 / scale
            _find_columns(packed.solver[row], plain, algebra)
            # With stated noise, equation A-1 gives the errors. Without, A-3 scales them.
            sigma = 1.0 if weighted else math.sqrt(squares / freedom)
            for term in range(out.columns.shape[2]):
                out.columns[scanline, row, term] = algebra[FIRST, term]
                out.precision[scanline, row, term] = algebra[SECOND, term] * sigma
            for i in range(out.residual.shape[2]):
                out.residual[scanline, row, i] = work[RESIDUAL, i] if work[WEIGHT, i] else math.nan


@inlined
def _take_spectrum(
    radiance: Floats, quality: Ints, start: int, knots: int, ahead: int, work: Floats
) -> float:
    """Copy a spectrum to the knots, and count the bad ones. The next spectrum lies `ahead`."""
    bad = zeros(work)
    for j in range(0, knots, WIDTH):
        value = read(radiance, start + j)
        # A value is bad unless it is positive (NaN is not), below the fill value and unflagged.
        fault = if_positive(value, if_positive(value - _LARGEST, value, 0.0), 1.0)
        fault = if_positive(fault + read(quality, start + j), zeros(work) + 1.0, 0.0)
        store(work, VALUE, j, value)
        store(work, BAD, j, fault)
        bad = bad + fault
    for j in range(0, knots + CACHE_LINE // 4, CACHE_LINE // 4):
        prefetch(radiance, start + ahead + j)
    for j in range(0, knots + CACHE_LINE, CACHE_LINE):
        prefetch(quality, start + ahead + j)
    return total(bad)


@inlined
def _weigh(noise: Ints, start: int, channels: int, work: Floats) -> int:
    """Weight by the squared signal-to-noise ratio, and count the channels that have none."""
    lost = 0
    for i in range(channels):
        if work[WEIGHT, i]:
            decibel = noise[start + i]
            work[WEIGHT, i] = _SQUARED_RATIO[decibel] if decibel >= 0 else 0.0
            lost += decibel < 0
    return lost


@inlined
def _close_gaps(design: Floats, grid: Floats, work: Floats) -> tuple[int, int, int]:
    """Take the channels at bad knots out of the fit. Returns how many, and the bad knots' range."""
    lost, first, last = 0, grid.shape[1], 0
    for j in range(grid.shape[1]):
        if work[BAD, j]:
            first, last = min(first, j), j
            reach = _GAP_REACH * grid[spline.STEP, j]
            for i in range(max(j - MARGIN - 2, 0), min(j - MARGIN + 3, design.shape[1])):
                if work[WEIGHT, i] and abs(design[LABEL, i] - grid[spline.KNOT, j]) < reach:
                    work[WEIGHT, i] = 0.0
                    lost += 1
    return lost, first, last


@inlined
def _remove_gaps(design: Floats, basis: Floats, work: Floats, algebra: Floats) -> bool:
    """Take the channels without weight out of G^-1. False if the fit needs one of them."""
    for i in range(design.shape[1]):
        if design[FITTED, i] > work[WEIGHT, i] and not gauss_newton.remove_channel(
            algebra, basis, i, 1.0
        ):
            return False
    return True


@inlined
def _remove_spikes(basis: Floats, limit: float, work: Floats, algebra: Floats) -> tuple[bool, int]:
    """Take out the channels whose squared residual exceeds the limit.

    Returns whether the remaining channels still determine the fit, and how many were taken out.
    """
    lost = 0
    for i in range(basis.shape[1]):
        if work[WEIGHT, i] and work[RESIDUAL, i] * work[RESIDUAL, i] > limit:
            weight, work[WEIGHT, i] = np.float64(work[WEIGHT, i]), 0.0
            if not gauss_newton.remove_channel(algebra, basis, i, weight):
                return False, lost
            lost += 1
    return True, lost


@inlined
def _find_columns(solver: Floats, plain: bool, algebra: Floats) -> None:
    """The columns in row FIRST, and their errors for a variance of 1 (6-18) in SECOND."""
    vectors = len(solver) - 1
    for i in range(0, solver.shape[1], WIDTH):
        columns = spread = zeros(solver)
        for m in range(vectors):
            columns = columns + load(solver, m, i) * algebra[SOLVED, m]
        store(algebra, FIRST, i, columns)
        if plain:
            store(algebra, SECOND, i, load(solver, vectors, i))
            continue
        for m in range(vectors):
            # G^-1 is symmetric, so its lower half counts twice.
            part = load(solver, m, i) * (algebra[INVERSE + m, m] / 2)
            for n in range(m):
                part = part + load(solver, n, i) * algebra[INVERSE + m, n]
            spread = spread + part * load(solver, m, i)
        store(algebra, SECOND, i, spread * 2.0)
        for term in range(i, i + WIDTH):
            algebra[SECOND, term] = math.sqrt(algebra[SECOND, term])
