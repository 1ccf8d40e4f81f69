"""Giving each glyoxal pixel the other gas's pixel of the same place and overpass.

The gases are measured together, so the partner is as a rule the pixel with the same time and
row. Whatever the files' shapes, it is the one whose footprint holds the glyoxal pixel's centre.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from chocho_dask.analysis.grids.grid_file import RATIO_GASES
from chocho_dask.analysis.grids.pieces import L2Input, Piece, Pixels, Reader
from chocho_dask.analysis.reading.dataset import distinct_lines
from chocho_dask.analysis.reading.selection import SAME_SCANLINE, runs
from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.errors import ChochoError

#: The variable that tells which glyoxal pixels have the same partner.
PARTNER = "partner"
#: The variables with the partner's column, precision and trueness.
PARTNER_VALUES = ("partner_column", "partner_precision", "partner_trueness")
#: Measurements further apart than this are of different overpasses.
_OVERPASS = np.timedelta64(5, "m")
#: A centre is tried in the footprints of this many pixels around it.
_NEAREST = 4


def paired(glyoxal: L2Input, other: L2Input) -> tuple[L2Input, int]:
    """Glyoxal's pixels that have a good partner, and how many scanlines have no overpass."""
    starts, ends = (np.array([f(x.times) for x in other.pieces]) for f in (np.min, np.max))
    pieces, alone = [], 0
    for piece in glyoxal.pieces:
        first, last = piece.times.min() - _OVERPASS, piece.times.max() + _OVERPASS
        near = [other.pieces[at] for at in np.flatnonzero((starts <= last) & (ends >= first))]
        alone += int((_gaps(piece.times, near) > _OVERPASS).sum()) if near else piece.times.size
        pieces.append(piece._replace(reader=functools.partial(_reader, piece, near)))
    if alone == sum(piece.times.size for piece in pieces):
        own = (f"{x.pieces[0].times[0].astype('M8[m]')}" for x in (glyoxal, other))
        cause = f"glyoxal and {RATIO_GASES[other.gas.name]} share no overpass"
        raise ChochoError("{}: they start at {} and at {}".format(cause, *own))
    both = glyoxal._replace(
        has_trueness=glyoxal.has_trueness and other.has_trueness,
        comment=distinct_lines([glyoxal.comment, other.comment]),
        inputs=glyoxal.inputs + other.inputs,
        pixels=2 * glyoxal.pixels,
        pieces=pieces,
    )
    return both, alone


def _nearest(times: Array, others: Array) -> Ints:
    """For each time, the index of the nearest among the others."""
    order = np.argsort(others)
    middles = others[order][:-1] + np.diff(others[order]) // 2
    return np.asarray(order[np.searchsorted(middles, times)])


def _gaps(times: Array, pieces: Sequence[Piece]) -> Array:
    others = np.concatenate([piece.times for piece in pieces])
    return np.asarray(np.abs(others[_nearest(times, others)] - times))


def _reader(piece: Piece, near: Sequence[Piece], part: range) -> Reader | Delayed:
    times = piece.times[part.start : part.stop]
    same = bool(near) and bool((_gaps(times, near) <= SAME_SCANLINE).all())
    margin = SAME_SCANLINE if same else _OVERPASS
    first, last = times.min() - margin, times.max() + margin
    readers = [piece.reader(part)]
    for other in near:
        readers += map(other.reader, runs((other.times >= first) & (other.times <= last)))
    if any(isinstance(reader, Delayed) for reader in readers):
        made: Delayed = delayed(_both, name="pair")(*readers)
        return made
    return _both(*readers)


def _both(*readers: Any) -> Reader:
    return functools.partial(_read_pairs, *readers)


def _read_pairs(read: Reader, *read_others: Reader) -> Pixels | None:
    if not read_others or (pixels := read()) is None:
        return None
    centres = _vectors(*pixels.corners).mean(axis=1)
    found = {name: np.full(pixels.column.shape, np.nan, np.float32) for name in PARTNER_VALUES}
    partners = np.full(pixels.column.shape, -1)
    others = [other for other in (one() for one in read_others) if other is not None]
    waiting = np.isfinite(pixels.column) & np.isfinite(centres).all(axis=0)
    # Matching by time and row is fast and pairs nearly all pixels. The rest are searched by place.
    for search in (_by_row, _by_place):
        before = 0
        for other in others:
            own, partner = search(pixels.times, centres, waiting, other)
            waiting.flat[own], partners.flat[own] = False, before + partner
            names = other.gas.column, other.gas.precision, other.gas.trueness
            for values, name in zip(found.values(), names, strict=True):
                if name in other.variables:
                    values.flat[own] = other.variables[name].ravel()[partner]
            before += other.column.size
    column = np.where(np.isfinite(found[PARTNER_VALUES[0]]), pixels.column, np.nan)
    more = {pixels.gas.column: column, PARTNER: partners, **found}
    return replace(pixels, variables={**pixels.variables, **more})


def _by_row(times: Array, centres: Floats, waiting: Mask, other: Pixels) -> tuple[Ints, Ints]:
    """The flat indices of the waiting pixels that have a partner in `other`, and of those."""
    rows = waiting.shape[1]
    if other.column.shape[1] != rows:
        return np.empty(0, int), np.empty(0, int)
    scanlines = _nearest(times, other.times)
    same = np.abs(other.times[scanlines] - times) <= SAME_SCANLINE
    own = np.flatnonzero(waiting & same[:, np.newaxis])
    partner = scanlines[own // rows] * rows + own % rows
    inside = _holds(_footprints(other, partner), centres.reshape(3, -1)[:, own])
    return own[inside], partner[inside]


def _by_place(_times: Array, centres: Floats, waiting: Mask, other: Pixels) -> tuple[Ints, Ints]:
    own, good = np.flatnonzero(waiting), np.flatnonzero(np.isfinite(other.column))
    if not own.size:
        return own, own
    from scipy.spatial import KDTree

    corners = _footprints(other, good)
    placed = np.isfinite(corners).all(axis=(0, 1))
    good, corners, points = good[placed], corners[..., placed], centres.reshape(3, -1)[:, own]
    if not good.size:
        return good, good
    reach = float(np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=0).max())
    tree = KDTree(corners.mean(axis=1).T, balanced_tree=False)
    partner = np.full(own.size, -1)
    for candidates in tree.query(points.T, _NEAREST, distance_upper_bound=reach)[1].T:
        at = np.flatnonzero((partner < 0) & (candidates < good.size))
        at = at[_holds(corners[..., candidates[at]], points[:, at])]
        partner[at] = good[candidates[at]]
    return own[partner >= 0], partner[partner >= 0]


def _footprints(pixels: Pixels, at: Ints) -> Floats:
    return _vectors(*(corners.reshape(-1, 4)[at] for corners in pixels.corners))


def _vectors(latitudes: Floats, longitudes: Floats) -> Floats:
    """[3, corner, ...] on the unit sphere, where the date line and the poles are like any place."""
    north, east = (
        np.radians(np.moveaxis(x, -1, 0), dtype=np.float32, order="C")
        for x in (latitudes, longitudes)
    )
    level = np.cos(north)
    return np.stack([level * np.cos(east), level * np.sin(east), np.sin(north)])


def _holds(corners: Floats, points: Floats) -> Mask:
    """Whether each point lies in its footprint, taken as a parallelogram."""
    first, second, third, fourth = corners.swapaxes(0, 1)
    a, b = (second - first + third - fourth) / 2, (third - second + fourth - first) / 2
    offset = points - corners.mean(axis=1)
    aa, bb, ab, along_a, along_b, square = (
        np.einsum("ij,ij->j", *pair)
        for pair in ((a, a), (b, b), (a, b), (offset, a), (offset, b), (offset, offset))
    )
    half = 0.501 * (aa * bb - ab**2)
    inside = (abs(along_a * bb - along_b * ab) <= half) & (abs(along_b * aa - along_a * ab) <= half)
    return np.asarray(inside & (square <= aa + bb))
