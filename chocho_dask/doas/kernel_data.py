"""The arrays that the fit kernel takes, works in and fills.

Vectors that belong together are the rows of one array. Every further array that a step takes
lengthens its compilation, and costs registers.
"""

from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.compiled.lanes import WIDTH, aligned

#: Knots on either side of the window. A natural spline forgets its ends by a factor 3.7 per knot.
MARGIN = 12
#: The kernel projects on this many vectors of Q at once, so Q is padded to a multiple of it.
BATCH = 3
#: Columns of the kernel's `scalars`.
RMS, SHIFT, STRETCH, MEAN_RADIANCE = range(4)
#: Sums of squares below this are rounding, in a spectrum without noise.
ROUNDING = 1e-10

# Rows of `design` [channel], which holds one detector row's `Design` in float32. The two guesses,
# times the optical depth, give the shift and stretch to first order. The vectors of Q come last.
LABEL, DISTANCE, REFERENCE, LOG_REFERENCE, FITTED, GUESS_SHIFT, GUESS_STRETCH, BASIS = range(8)

# Rows of `work`, in float32. First come [knot] 1 for a bad knot, and the spectrum's spline.
BAD, SPARE, VALUE, SLOPE, QUADRATIC, CUBIC = range(6)
# Then [channel] the weight, 0 for a channel that is left out; the optical depth and its derivative
# by the shift; and the depth and its derivatives by shift and stretch, each times the weight.
WEIGHT, DEPTH, BY_SHIFT, WEIGHTED_DEPTH, WEIGHTED_SHIFT, WEIGHTED_STRETCH = range(6, 12)
# Last the residual [channel], and the depth's coefficients [vector].
RESIDUAL, COEFFICIENT = 12, 13

# Rows of `algebra` [vector], in float64. Three each hold Q^T W times the depth and its two
# derivatives, and G^-1 times those (see `gauss_newton`). Two hold interim results. G^-1 comes last.
PROJECTED, SOLVED, FIRST, SECOND, INVERSE = 0, 3, 6, 7, 8


class Design(NamedTuple):
    """The factorised fit of every row."""

    #: [row, channel] wavelengths as labelled, and calibrated ones less the window's centre.
    label: Floats
    distance: Floats
    log_reference: Floats
    #: [row, channel] 1 for a fitted channel; 0 for padding and where the reference has a gap.
    fitted: Floats
    #: [row, vector, channel] Q, transposed.
    basis: Floats
    #: [row, term, vector] the terms' rows of R^-1, in the products' units; NaN if not fitted.
    solver: Floats
    #: [row] number of vectors in Q.
    rank: Ints
    #: [row, 2, channel] the residuals that a small shift and a small stretch would cause.
    shift_shapes: Floats


class Options(NamedTuple):
    shift: bool
    stretch: bool
    spike_tolerance: float
    max_fits: int
    min_channel_share: float


class PackedDesign(NamedTuple):
    """The `Design` as the kernel reads it."""

    #: [row, quantity, channel]
    design: Floats
    #: Q in float64, for the spectra that lack channels or have weights.
    basis: Floats
    #: [row, vector, term] the solver, and after its last vector the errors for a variance of 1.
    solver: Floats
    #: [row] numbers of vectors and of fitted channels.
    rank: Ints
    channels: Ints


class FitArrays(NamedTuple):
    """What the kernel fills, by [scanline, row]. It skips pixels whose flags hold an error."""

    flags: Ints
    columns: Floats
    precision: Floats
    scalars: Floats
    #: [scanline, row, channel], or empty if not wanted.
    residual: Floats


def origin(design: Design) -> Floats:
    """[row, 1] what to take from wavelengths, so that float32 holds them to 1e-6 nm."""
    return np.asarray(design.label.mean(axis=1, keepdims=True).round())


def pack(design: Design, options: Options) -> PackedDesign:
    rows, vectors, channels = design.basis.shape
    single = aligned(np.empty((rows, BASIS + vectors, channels), np.float32))
    single[:, LABEL], single[:, DISTANCE] = design.label - origin(design), design.distance
    # Scale the reference to about 1, where its logarithm rounds least. The polynomial undoes this.
    count = design.fitted.sum(axis=1, keepdims=True).clip(1)
    mean = design.log_reference.sum(axis=1, keepdims=True) / count
    single[:, LOG_REFERENCE] = (design.log_reference - mean) * design.fitted
    single[:, REFERENCE] = np.exp(single[:, LOG_REFERENCE])
    single[:, FITTED], single[:, BASIS:] = design.fitted, design.basis
    free = design.shift_shapes * np.array([options.shift, options.stretch])[:, None]
    single[:, GUESS_SHIFT:BASIS] = -np.linalg.pinv(free @ free.mT, hermitian=True) @ free

    terms = design.solver.shape[1]
    solver = aligned(np.zeros((rows, vectors + 1, round_up(terms, WIDTH))))
    solver[:, :vectors, :terms] = design.solver[..., :vectors].mT
    solver[:, vectors] = np.linalg.norm(solver, axis=1)
    counts = np.array([design.rank, design.fitted.sum(axis=1)], np.int64)
    return PackedDesign(single, aligned(design.basis), solver, *counts)


def scratch_for(packed: PackedDesign) -> tuple[Floats, Floats, Floats]:
    """The kernel's only memory: `work`, `algebra`, and room for filling gaps.

    Each row of `work` ends in zeros, which the spline reads as its neighbours beyond both ends.
    """
    _, vectors, channels = packed.basis.shape
    knots, length = channels + 2 * MARGIN, round_up(vectors, WIDTH)
    work = np.zeros((COEFFICIENT + 1, max(knots, length) + WIDTH), np.float32)
    algebra = np.zeros((INVERSE + vectors, max(length, packed.solver.shape[2])))
    return aligned(work), aligned(algebra), np.zeros((4, knots))


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
