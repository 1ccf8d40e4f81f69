"""Steps of the fit kernel: the normal equations of one spectrum, and its shift and stretch.

With all channels in and equal weights, the basis Q is orthonormal and nothing is left to solve.
Otherwise the coefficients are G^-1 Q^T W y, with G = Q^T W Q. G is close to the identity, so
inverting it costs no accuracy, however ill-conditioned the cross-sections are.

Here y is the optical depth, s and t are its derivatives by shift and by stretch, and r is the
residual. Two letters are a weighted scalar product, so `rs` is the sum of weight * r * s over the
channels. `plain` says that every channel is in with weight 1, so that G is the identity.
"""

import math

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.compiled.jit import inlined
from chocho_dask.compiled.lanes import (
    WIDTH,
    if_positive,
    largest,
    load,
    log,
    maximum,
    store,
    total,
    zeros,
)
from chocho_dask.doas import spline
from chocho_dask.doas.kernel_data import (
    BASIS,
    BATCH,
    BY_SHIFT,
    COEFFICIENT,
    DEPTH,
    DISTANCE,
    FIRST,
    GUESS_SHIFT,
    GUESS_STRETCH,
    INVERSE,
    LABEL,
    LOG_REFERENCE,
    MARGIN,
    PROJECTED,
    REFERENCE,
    RESIDUAL,
    ROUNDING,
    SECOND,
    SOLVED,
    VALUE,
    WEIGHT,
    WEIGHTED_DEPTH,
    WEIGHTED_SHIFT,
    WEIGHTED_STRETCH,
    Options,
)

#: Below this share of its length, a direction is no longer determined by the remaining channels.
_SINGULAR = 1e-9


@inlined
def dot(array: Floats, left: int, right: int) -> float:
    """The scalar product of two rows."""
    sums = zeros(array)
    for i in range(0, array.shape[1], WIDTH):
        sums = sums + load(array, left, i) * load(array, right, i)
    return total(sums)


@inlined
def add(array: Floats, target: int, source: int, factor: float) -> None:
    """Add a multiple of one row to another."""
    for i in range(0, array.shape[1], WIDTH):
        store(array, target, i, load(array, target, i) + load(array, source, i) * factor)


@inlined
def apply_inverse(algebra: Floats, target: int, source: int) -> None:
    """Set one row to G^-1 times another."""
    for i in range(0, algebra.shape[1], WIDTH):
        sums = zeros(algebra)
        for m in range(len(algebra) - INVERSE):
            sums = sums + load(algebra, INVERSE + m, i) * algebra[source, m]
        store(algebra, target, i, sums)


@inlined
def reset(algebra: Floats) -> None:
    for m in range(len(algebra) - INVERSE):
        for i in range(0, algebra.shape[1], WIDTH):
            store(algebra, INVERSE + m, i, 0.0)
        algebra[INVERSE + m, m] = 1.0


@inlined
def remove_channel(algebra: Floats, basis: Floats, channel: int, weight: float) -> bool:
    """Take one channel out of G^-1 (Sherman and Morrison). False if the fit needs it."""
    for i in range(0, algebra.shape[1], WIDTH):
        store(algebra, FIRST, i, 0.0)
    for m in range(len(basis)):
        algebra[FIRST, m] = basis[m, channel]
    apply_inverse(algebra, SECOND, FIRST)
    remainder = 1.0 - weight * dot(algebra, FIRST, SECOND)
    for m in range(len(basis)):
        add(algebra, INVERSE + m, SECOND, algebra[SECOND, m] * (weight / remainder))
    return remainder > _SINGULAR


@inlined
def invert_weighted(algebra: Floats, basis: Floats, used: int, work: Floats) -> bool:
    """Turn the identity into G^-1 for any weights, by Gauss-Jordan. False if G is singular."""
    for m in range(used):
        for n in range(m + 1):
            sums = zeros(basis)
            for i in range(0, basis.shape[1], WIDTH):
                sums = sums + load(basis, m, i) * load(basis, n, i) * load(work, WEIGHT, i)
            algebra[INVERSE + m, n] = algebra[INVERSE + n, m] = total(sums)
    floor = _SINGULAR * algebra[INVERSE, 0]
    for m in range(used):
        row = INVERSE + m
        pivot, algebra[row, m] = algebra[row, m], 1.0
        if not pivot > floor:
            return False
        for i in range(0, algebra.shape[1], WIDTH):
            store(algebra, row, i, load(algebra, row, i) / pivot)
        for other in range(INVERSE, INVERSE + used):
            if other != row:
                factor, algebra[other, m] = algebra[other, m], 0.0
                add(algebra, other, row, -factor)
    return True


#: How many channels shift and stretch may move the spectrum: in the end, and in the first guess.
_REACH, _GUESS_REACH = 3.0, 0.5
_MAX_PASSES = 30
#: Converged: the next step gains less than this share of the sum of squares. That step is still
#: taken, to first order, which leaves about a thousandth of the shift's own error.
_TOLERANCE = 1e-3


@inlined
def guess(design: Floats, grid: Floats, work: Floats, count: int) -> tuple[float, float, float]:
    """1 over the mean of the `count` fitted channels, and the shift and stretch to first order.

    Shift and stretch are estimated as linear terms, from the reference's derivative (Beirle et
    al., 2013). From there, one step of the iteration is mostly enough.
    """
    values = shift = stretch = zeros(work)
    for i in range(0, design.shape[1], WIDTH):
        values = values + if_positive(load(work, WEIGHT, i), load(work, VALUE, i + MARGIN), 0.0)
    scale = count / total(values)
    _move(design, grid, work, 0.0, 0.0)
    for i in range(0, design.shape[1], WIDTH):
        # Half of the optical depth, to second order.
        reference, value = load(design, REFERENCE, i), load(work, DEPTH, i) * scale
        y = (reference - value) / (reference + value)
        shift = shift + y * load(design, GUESS_SHIFT, i)
        stretch = stretch + y * load(design, GUESS_STRETCH, i)
    if _is_within(design, grid, 2 * total(shift), 2 * total(stretch), _GUESS_REACH):
        return scale, 2 * total(shift), 2 * total(stretch)
    return scale, 0.0, 0.0


@inlined
def _is_within(design: Floats, grid: Floats, shift: float, stretch: float, channels: float) -> bool:
    edge = max(abs(design[DISTANCE, 0]), abs(design[DISTANCE, -1]))
    return bool(abs(shift) + abs(stretch) * edge <= channels * grid[spline.STEP, MARGIN])


@inlined
def converge(
    design: Floats,
    grid: Floats,
    work: Floats,
    algebra: Floats,
    options: Options,
    plain: bool,
    scale: float,
    shift: float,
    stretch: float,
) -> tuple[bool, float, float, float, float, float]:
    """Iterate shift and stretch, and leave the final coefficients in `algebra`.

    Returns whether they converged, their values, the residual's sum of squares and largest square
    before the last step, and what that step gained.
    """
    best, step_shift, step_stretch, squares, peak = math.inf, shift, stretch, 0.0, 0.0
    for _ in range(_MAX_PASSES):
        ss, st, tt = _sample(design, grid, work, scale, shift, stretch)
        _project(design, work, algebra, plain)
        squares, peak, rr, rs, rt = find_residual(design, work, algebra)
        if not rr <= best + ROUNDING:  # Overshot, as a large spike can make it: go half back.
            step_shift, step_stretch = step_shift / 2, step_stretch / 2
            shift, stretch = shift - step_shift, stretch - step_stretch
            continue
        best = rr
        # Each product loses the part that the linear terms explain.
        ss -= dot(algebra, PROJECTED + 1, SOLVED + 1)
        st -= dot(algebra, PROJECTED + 1, SOLVED + 2)
        tt -= dot(algebra, PROJECTED + 2, SOLVED + 2)
        if not options.shift:
            rs, ss, st = 0.0, 1.0, 0.0
        if not options.stretch:
            rt, tt, st = 0.0, 1.0, 0.0
        # The normal equations of shift and stretch, by Cramer's rule.
        determinant = ss * tt - st * st
        step_shift = (st * rt - tt * rs) / determinant
        step_stretch = (st * rs - ss * rt) / determinant
        shift, stretch = shift + step_shift, stretch + step_stretch
        if not (determinant > 0 and _is_within(design, grid, shift, stretch, _REACH)):
            break
        gain = -(rs * step_shift + rt * step_stretch)
        if gain <= _TOLERANCE * rr + ROUNDING:
            # Take the last step to first order, in the depth and in its coefficients.
            for i in range(0, design.shape[1], WIDTH):
                move = load(design, DISTANCE, i) * step_stretch + step_shift
                store(work, DEPTH, i, load(work, DEPTH, i) + load(work, BY_SHIFT, i) * move)
            add(algebra, SOLVED, SOLVED + 1, step_shift)
            add(algebra, SOLVED, SOLVED + 2, step_stretch)
            return True, shift, stretch, squares, peak, gain
    return False, shift, stretch, squares, peak, 0.0


@inlined
def _move(design: Floats, grid: Floats, work: Floats, shift: float, stretch: float) -> None:
    """Put the shifted spectrum in row DEPTH and its derivative in BY_SHIFT.

    This is a separate loop for speed: in a short loop the processor overlaps more memory reads.
    """
    for i in range(0, design.shape[1], WIDTH):
        # The middle channel of the eight picks their knots. Unsigned indices spare numba's test for
        # negative ones.
        middle, knot = np.uint64(i + WIDTH // 2), np.uint64(i + WIDTH // 2 + MARGIN)
        away = design[LABEL, middle] - grid[spline.KNOT, knot] - np.float32(shift)
        away -= np.float32(stretch) * design[DISTANCE, middle]
        steps = int(away * grid[spline.INVERSE_STEP, knot] + np.float32(MARGIN + 0.5))
        first = i + min(max(steps, 1), 2 * MARGIN - 1)
        apart = load(design, LABEL, i) - load(grid, spline.KNOT, first)
        apart = apart - (load(design, DISTANCE, i) * stretch + shift)
        value, derivative = spline.evaluate(work, first, apart)
        store(work, DEPTH, i, value)
        store(work, BY_SHIFT, i, derivative)


@inlined
def _sample(
    design: Floats, grid: Floats, work: Floats, scale: float, shift: float, stretch: float
) -> tuple[float, float, float]:
    """Fill in the optical depth and its derivatives, and return the products of these."""
    _move(design, grid, work, shift, stretch)
    for i in range(0, design.shape[1], WIDTH):
        value = load(work, DEPTH, i)
        store(work, DEPTH, i, log(value * scale))
        store(work, BY_SHIFT, i, load(work, BY_SHIFT, i) / value)
    ss = st = tt = zeros(work)
    for i in range(0, design.shape[1], WIDTH):
        distance, weight = load(design, DISTANCE, i), load(work, WEIGHT, i)
        # Where the spline dips below zero, the logarithm is NaN. That fails the fit only if the
        # channel has weight.
        y = if_positive(weight, load(design, LOG_REFERENCE, i) - load(work, DEPTH, i), 0.0)
        s = if_positive(weight, load(work, BY_SHIFT, i), 0.0)
        ws = s * weight
        wt = ws * distance
        store(work, DEPTH, i, y)
        store(work, BY_SHIFT, i, s)
        store(work, WEIGHTED_DEPTH, i, y * weight)
        store(work, WEIGHTED_SHIFT, i, ws)
        store(work, WEIGHTED_STRETCH, i, wt)
        ss, st, tt = ss + ws * s, st + wt * s, tt + wt * (s * distance)
    return total(ss), total(st), total(tt)


@inlined
def _project(design: Floats, work: Floats, algebra: Floats, plain: bool) -> None:
    """Project the three weighted vectors on the basis, nine sums at a time in registers."""
    for m in range(0, len(design) - BASIS, BATCH):
        y0 = y1 = y2 = s0 = s1 = s2 = t0 = t1 = t2 = zeros(work)
        for i in range(0, design.shape[1], WIDTH):
            y = load(work, WEIGHTED_DEPTH, i)
            s = load(work, WEIGHTED_SHIFT, i)
            t = load(work, WEIGHTED_STRETCH, i)
            q = load(design, BASIS + m, i)
            y0, s0, t0 = y0 + q * y, s0 + q * s, t0 + q * t
            q = load(design, BASIS + m + 1, i)
            y1, s1, t1 = y1 + q * y, s1 + q * s, t1 + q * t
            q = load(design, BASIS + m + 2, i)
            y2, s2, t2 = y2 + q * y, s2 + q * s, t2 + q * t
        a, b, c = np.uint64(m), np.uint64(m + 1), np.uint64(m + 2)
        algebra[0, a], algebra[0, b], algebra[0, c] = total(y0), total(y1), total(y2)
        algebra[1, a], algebra[1, b], algebra[1, c] = total(s0), total(s1), total(s2)
        algebra[2, a], algebra[2, b], algebra[2, c] = total(t0), total(t1), total(t2)
    for k in range(3):
        if plain:
            for i in range(0, algebra.shape[1], WIDTH):
                store(algebra, SOLVED + k, i, load(algebra, PROJECTED + k, i))
        else:
            apply_inverse(algebra, SOLVED + k, PROJECTED + k)


@inlined
def find_residual(
    design: Floats, work: Floats, algebra: Floats
) -> tuple[float, float, float, float, float]:
    """The residual of the fitted channels: its sum of squares, its largest square, rr, rs, rt.

    The residual is formed channel by channel. Subtracting sums of squares would be quicker, but the
    small difference would drown in float32's rounding.
    """
    vectors = len(design) - BASIS
    for m in range(0, vectors, WIDTH):
        store(work, COEFFICIENT, m, load(algebra, SOLVED, m))
    for m in range(0, vectors, BATCH):
        a, b, c = work[COEFFICIENT, m], work[COEFFICIENT, m + 1], work[COEFFICIENT, m + 2]
        source = RESIDUAL if m else DEPTH
        for i in range(0, design.shape[1], WIDTH):
            rest = load(work, source, i) - load(design, BASIS + m, i) * a
            rest = rest - load(design, BASIS + m + 1, i) * b
            store(work, RESIDUAL, i, rest - load(design, BASIS + m + 2, i) * c)
    squares = peak = rr = rs = rt = zeros(work)
    for i in range(0, design.shape[1], WIDTH):
        weight = load(work, WEIGHT, i)
        r = if_positive(weight, load(work, RESIDUAL, i), 0.0)
        square = r * r
        squares, peak, rr = squares + square, maximum(square, peak), rr + square * weight
        rs, rt = rs + r * load(work, WEIGHTED_SHIFT, i), rt + r * load(work, WEIGHTED_STRETCH, i)
    return total(squares), largest(peak), total(rr), total(rs), total(rt)
