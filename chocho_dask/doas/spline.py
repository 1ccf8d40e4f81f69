"""The natural cubic spline through one spectrum, as steps of the fit kernel.

Each knot holds the Taylor expansion about itself. Two neighbouring pieces differ only in their
cubic term, so one expansion serves both sides of a knot, and eight neighbouring channels can read
eight neighbouring knots without a gather.

The quadratic terms solve a tridiagonal system. In the usual elimination each knot waits for the
last. Cyclic reduction eliminates, for all knots at once, the neighbours at 1, 2 and 4 steps.
The coupling left to knots 8 steps away is 3e-5 of an already small term, and is dropped.
"""

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.compiled.jit import inlined
from chocho_dask.compiled.lanes import WIDTH, Lanes, aligned, if_positive, load, store
from chocho_dask.doas.kernel_data import BAD, CUBIC, QUADRATIC, SLOPE, SPARE, VALUE

# Rows of a `grid` [knot], which depends on the wavelengths alone. Each round of the reduction has
# two rows of factors, for the left and the right neighbour. Its divisions are all in _SCALE.
KNOT, STEP, INVERSE_STEP, _LEFT_RISE, _RIGHT_RISE, _SCALE, _ROUNDS = range(7)
#: A gap is filled from this many knots on either side. Those beyond weigh less than 1e-9.
_GAP_MARGIN = 16


def factorise(knots: Floats) -> Floats:
    """The grids [row, quantity, knot] of nearly evenly spaced knots [row, knot]."""
    grid = np.zeros((_ROUNDS + 6, *knots.shape))
    steps = np.diff(knots)
    grid[KNOT], grid[STEP, :, :-1], grid[INVERSE_STEP, :, :-1] = knots, steps, 1 / steps
    grid[_LEFT_RISE, :, 1:-1], grid[_RIGHT_RISE, :, 1:-1] = 3 / steps[:, :-1], 3 / steps[:, 1:]
    # The system's three diagonals. At both ends it says that the quadratic term is 0.
    left, middle, right = np.zeros(knots.shape), np.ones(knots.shape), np.zeros(knots.shape)
    left[:, 1:-1], right[:, 1:-1] = steps[:, :-1], steps[:, 1:]
    middle[:, 1:-1] = 2 * (steps[:, :-1] + steps[:, 1:])
    for index, reach in enumerate((1, 2, 4)):
        before = left / np.roll(middle, reach, axis=1)
        after = right / np.roll(middle, -reach, axis=1)
        grid[_ROUNDS + 2 * index], grid[_ROUNDS + 2 * index + 1] = before, after
        middle -= before * np.roll(right, reach, axis=1) + after * np.roll(left, -reach, axis=1)
        left, right = -before * np.roll(left, reach, 1), -after * np.roll(right, -reach, 1)
    grid[_SCALE] = 1 / middle
    return aligned(grid.swapaxes(0, 1).astype(np.float32, order="C"))


@inlined
def solve(grid: Floats, work: Floats) -> None:
    """Fill in the expansions, given the values."""
    knots = grid.shape[1]
    for j in range(0, knots, WIDTH):
        here = load(work, VALUE, j)
        right = (load(work, VALUE, j + 1) - here) * load(grid, _RIGHT_RISE, j)
        store(work, CUBIC, j, right + (load(work, VALUE, j - 1) - here) * load(grid, _LEFT_RISE, j))
    for j in range(0, knots, WIDTH):
        rest = load(work, CUBIC, j) - load(work, CUBIC, j - 1) * load(grid, _ROUNDS, j)
        store(work, SPARE, j, rest - load(work, CUBIC, j + 1) * load(grid, _ROUNDS + 1, j))
    for j in range(0, knots, WIDTH):
        rest = load(work, SPARE, j) - load(work, SPARE, j - 2) * load(grid, _ROUNDS + 2, j)
        store(work, SLOPE, j, rest - load(work, SPARE, j + 2) * load(grid, _ROUNDS + 3, j))
    for j in range(0, knots, WIDTH):
        rest = load(work, SLOPE, j) - load(work, SLOPE, j - 4) * load(grid, _ROUNDS + 4, j)
        rest = rest - load(work, SLOPE, j + 4) * load(grid, _ROUNDS + 5, j)
        store(work, QUADRATIC, j, rest * load(grid, _SCALE, j))
    for j in range(0, knots, WIDTH):
        here, after = load(work, QUADRATIC, j), load(work, QUADRATIC, j + 1)
        inverse = load(grid, INVERSE_STEP, j)
        rise = (load(work, VALUE, j + 1) - load(work, VALUE, j)) * inverse
        store(work, SLOPE, j, rise - (here * 2.0 + after) * (load(grid, STEP, j) * (1 / 3)))
        store(work, CUBIC, j, (after - here) * (inverse * (1 / 3)))


@inlined
def fill_gaps(grid: Floats, work: Floats, first: int, last: int, room: Floats) -> None:
    """Give the bad knots, from `first` to `last`, the values of the spline through the good ones.

    The spline through all knots then is that same curve, so a gap needs no further care. There
    must be two good knots. They are unevenly spaced, so this takes the usual elimination.
    """
    x, y, factor, quadratic = 0, 1, 2, 3
    start, stop = max(first - _GAP_MARGIN, 0), min(last + _GAP_MARGIN + 1, grid.shape[1])
    kept = 0
    for j in range(start, stop):
        room[x, kept], room[y, kept] = grid[KNOT, j], work[VALUE, j]
        kept += not work[BAD, j]
    room[factor, 0] = room[quadratic, 0] = room[quadratic, kept - 1] = 0.0
    for k in range(1, kept - 1):
        left, right = room[x, k] - room[x, k - 1], room[x, k + 1] - room[x, k]
        bend = (room[y, k + 1] - room[y, k]) / right - (room[y, k] - room[y, k - 1]) / left
        inverse = 1.0 / (2.0 * (left + right) - left * room[factor, k - 1])
        room[factor, k] = right * inverse
        room[quadratic, k] = (3.0 * bend - left * room[quadratic, k - 1]) * inverse
    for k in range(kept - 2, 0, -1):
        room[quadratic, k] -= room[factor, k] * room[quadratic, k + 1]

    piece = -1
    for j in range(start, stop):
        if not work[BAD, j]:
            piece += 1
            continue
        k = min(max(piece, 0), kept - 2)
        width, distance = room[x, k + 1] - room[x, k], grid[KNOT, j] - room[x, k]
        here, after = room[quadratic, k], room[quadratic, k + 1]
        slope = (room[y, k + 1] - room[y, k]) / width - width * (2.0 * here + after) / 3.0
        # Beyond its ends a natural spline is straight.
        inside = min(max(distance, 0.0), width)
        cubic = inside * (after - here) / (3.0 * width)
        beyond = (distance - inside) * (slope + inside * (2.0 * here + 3.0 * cubic))
        work[VALUE, j] = room[y, k] + inside * (slope + inside * (here + cubic)) + beyond


@inlined
def evaluate(work: Floats, first: int, distance: Lanes) -> tuple[Lanes, Lanes]:
    """Value and derivative at `distance`, one step at most, from the eight knots from `first`."""
    cubic = if_positive(distance, load(work, CUBIC, first), load(work, CUBIC, first - 1)) * distance
    quadratic, slope = load(work, QUADRATIC, first), load(work, SLOPE, first)
    value = ((cubic + quadratic) * distance + slope) * distance + load(work, VALUE, first)
    return value, (cubic * 3.0 + quadratic * 2.0) * distance + slope
