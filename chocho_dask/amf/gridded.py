"""Sampling a series of maps at pixels: bilinear in space and linear in time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints
from chocho_dask.compiled.jit import kernel

#: Pairs of a map's number in its series and its weight at each time, which is 0 for a missing time.
TimeWeights = Iterator[tuple[int, Floats]]


@dataclass(frozen=True)
class Axis:
    """A grid's coordinates in ascending order, with the index that each has in the file."""

    values: Floats
    stored: Ints

    @classmethod
    def padded(cls, values: Floats, stored: Ints) -> Self:
        """Repeat the outermost cells one step farther out, so a global grid reaches the poles."""
        ends = 2 * values[[0, -1]] - values[[1, -2]]
        return cls(np.r_[ends[0], values, ends[1]], np.r_[stored[0], stored, stored[-1]])

    def locate(self, points: Floats) -> Floats:
        """The points' fractional indices on this axis, and NaN for points beyond it."""
        steps = np.arange(self.values.size)
        return np.asarray(np.interp(points, self.values, steps, left=np.nan, right=np.nan))


class Grid:
    """A global or regional grid, with its axes in any order and longitudes from -180 or from 0."""

    def __init__(self, latitude: Floats, longitude: Floats) -> None:
        self.extent = self.checked_extent(latitude, longitude)
        north, rows = np.unique(latitude, return_index=True)
        east, columns = np.unique(longitude % 360, return_index=True)
        if north.size < 2 or east.size < 2:
            raise ValueError("the grid needs at least two latitudes and two longitudes")
        self._latitude = Axis.padded(north, rows * longitude.size)

        # The grid starts after its widest gap, and is global if that is no wider than two cells.
        gaps = np.diff(east, append=east[0] + 360)
        first = (gaps.argmax() + 1) % east.size
        east, columns = np.r_[east[first:], east[:first] + 360], np.roll(columns, -first)
        if gaps.max() < 2.001 * np.diff(east).max():
            self._longitude = Axis(np.r_[east, east[0] + 360], np.r_[columns, columns[0]])
        else:
            self._longitude = Axis.padded(east, columns)

    @staticmethod
    def checked_extent(latitude: Floats, longitude: Floats) -> str:
        """Where the grid lies, for messages."""
        if not (np.all(abs(latitude) <= 90.001) and np.all(abs(longitude) <= 720)):
            raise ValueError("latitudes or longitudes are missing or out of range")
        east = min(longitude, longitude % 360, (longitude + 180) % 360 - 180, key=np.ptp)
        spans = [f"{round(x.min(), 1):g} to {round(x.max(), 1):g}" for x in (latitude, east)]
        return f"latitudes {spans[0]} and longitudes {spans[1]}"

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Returns `rows`, `columns`, and each pixel's fractional indices into the two.

        A map holds the cell of row i and column j at the index `rows[i] + columns[j]`.
        """
        west = self._longitude.values[0]
        y = self._latitude.locate(np.where(abs(latitude) <= 90, latitude, np.nan))
        longitude = np.where(abs(longitude) <= 360, longitude, np.nan)
        x = self._longitude.locate(west + (longitude - west) % 360)
        return self._latitude.stored, self._longitude.stored, y, x

    def sample(
        self, latitude: Floats, longitude: Floats, maps: Iterable[tuple[Floats, Floats]], depth: int
    ) -> Floats:
        """Values [pixel, depth] from pairs of a map [cell, depth] and its weight per pixel.

        Cells whose first value is NaN are left out. A pixel with no cell left is NaN.
        """
        rows, columns, y, x = self.locate(latitude, longitude)
        sums = np.zeros((y.size, depth), np.float32)
        weights = np.zeros(y.size, np.float32)
        for values, weight in maps:
            _add(values, rows, columns, y, x, weight, sums, weights)
        sums /= np.where(weights > 0, weights, np.nan)[:, None]
        return sums


@kernel
def _add(
    values: Floats,
    rows: Ints,
    columns: Ints,
    y: Floats,
    x: Floats,
    weight: Floats,
    sums: Floats,
    weights: Floats,
) -> None:
    """Add one map's four cells around each pixel to its `sums`, and their shares to `weights`."""
    for pixel in range(y.size):
        if not (weight[pixel] > 0 and y[pixel] >= 0 and x[pixel] >= 0):
            continue
        south, west = min(int(y[pixel]), rows.size - 2), min(int(x[pixel]), columns.size - 2)
        for row in range(south, south + 2):
            for column in range(west, west + 2):
                cell = rows[row] + columns[column]
                if np.isnan(values[cell, 0]):
                    continue
                area = (1 - abs(y[pixel] - row)) * (1 - abs(x[pixel] - column))
                share = np.float32(weight[pixel] * area)
                weights[pixel] += share
                for n in range(sums.shape[1]):
                    sums[pixel, n] += share * values[cell, n]


def seconds(time: Array) -> Floats:
    """Seconds since 1970, and NaN for a missing time."""
    return np.asarray((time - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def series_weights(steps: Array, time: Array) -> TimeWeights:
    """Linear between ascending time steps, and constant beyond them."""
    position = np.interp(seconds(time), seconds(steps), np.arange(steps.size))
    return neighbours(np.where(np.isnat(time), np.nan, position))


def yearly_weights(steps: Array, time: Array) -> TimeWeights:
    """Linear between ascending time steps that span less than a year, and repeat every year."""
    first = steps[0].astype("datetime64[M]")
    month = time.astype("datetime64[M]")
    moved = first + (month - first).astype(np.int64) % 12 + (time - month)
    start, year = seconds(steps[0]), seconds(first + 12) - seconds(first)
    nodes = np.append(seconds(steps) - start, year)
    position = np.interp((seconds(moved) - start) % year, nodes, np.arange(nodes.size))
    return ((step % steps.size, weight) for step, weight in neighbours(position))


def monthly_weights(time: Array) -> TimeWeights:
    """Linear between the middles of the months. January is map 0."""
    starts = np.arange("2001-01", "2002-02", dtype="datetime64[M]").astype("datetime64[s]")
    return yearly_weights(starts[:-1] + np.diff(starts) // 2, time)


def neighbours(position: Floats) -> TimeWeights:
    """The weights of linear interpolation, for times given as fractional numbers of maps."""
    known = position[np.isfinite(position)]
    for step in np.union1d(np.floor(known), np.ceil(known)):
        yield int(step), np.fmax(1 - abs(position - step), 0)


#: Steps of Newton's method that find a pixel's place, starting from the nearest cell.
_ITERATIONS = 3


class CurvilinearGrid(Grid):
    """A grid with a latitude and a longitude for each cell, interpolated in its own two indices.

    Places are vectors from the Earth's centre, so the poles and the date line need no special care.
    """

    def __init__(self, latitude: Floats, longitude: Floats) -> None:
        from scipy.spatial import KDTree

        self.extent = self.checked_extent(latitude, longitude)
        if min(latitude.shape) < 2:
            raise ValueError("the grid needs at least two cells in each direction")
        # As on a regular grid, the outermost values hold for one more cell.
        margin = ((1, 1), (1, 1), (0, 0))
        self._points = np.pad(
            _on_sphere(latitude, longitude), margin, "reflect", reflect_type="odd"
        )
        self._tree = KDTree(self._points.reshape(-1, 3))
        steps = (np.linalg.norm(np.diff(self._points, axis=axis), axis=-1) for axis in (0, 1))
        self._reach = sum(step.max() for step in steps)
        rows, columns = (np.pad(np.arange(size), 1, "edge") for size in latitude.shape)
        self._stored = rows * latitude.shape[1], columns

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        known = np.flatnonzero((abs(latitude) <= 90) & (abs(longitude) <= 360))
        target = _on_sphere(latitude[known], longitude[known])
        distance, nearest = self._tree.query(target, distance_upper_bound=self._reach)
        near = np.isfinite(distance)
        known, target = known[near], target[near]
        last = np.array(self._points.shape[:2])[:, np.newaxis] - 1
        position = np.array(np.unravel_index(nearest[near], self._points.shape[:2]), float)
        for _ in range(_ITERATIONS):
            position += self._correction(position, last, target)
        inside = ((position >= 0) & (position <= last)).all(axis=0)
        found = np.full((2, latitude.size), np.nan)
        found[:, known[inside]] = position[:, inside]
        return *self._stored, found[0], found[1]

    def _correction(self, position: Floats, last: Ints, target: Floats) -> Floats:
        """The step in both indices that brings the interpolated point in line with the target."""
        row, column = cell = np.clip(np.nan_to_num(position), 0, last - 1).astype(int)
        y, x = (position - cell)[..., np.newaxis]
        corner = self._points[row, column]
        up, right = self._points[row + 1, column] - corner, self._points[row, column + 1] - corner
        twist = self._points[row + 1, column + 1] - corner - up - right
        point = corner + y * up + x * right + x * y * twist
        along_y, along_x = up + x * twist, right + y * twist
        steps = []
        for own, other in ((along_y, along_x), (along_x, along_y)):
            normal = np.cross(other, target)
            with np.errstate(invalid="ignore", divide="ignore"):
                steps.append(-np.vecdot(point, normal) / np.vecdot(own, normal))
        return np.where(np.isfinite(steps), steps, np.nan)


def _on_sphere(latitude: Floats, longitude: Floats) -> Floats:
    north, east = np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
