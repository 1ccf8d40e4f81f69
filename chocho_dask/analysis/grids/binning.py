"""A pixel's outline, the cells of a latitude-longitude grid, and the area that they share.

Areas are taken in the plane of latitude and longitude, as fractions of a cell. Within one cell,
that is in proportion to area on the sphere. By Green's theorem, the area that a polygon has in a
cell is a sum over its edges, so no polygon is ever clipped.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.grids.sums import Overlaps, read_only
from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.compiled.jit import inlined, kernel
from chocho_dask.errors import SettingsError
from chocho_dask.geography import Box

#: Beyond this latitude, an edge that is straight on the globe is far from straight on the grid.
_POLAR = 80.0
#: Four edges of up to 180 points, and those that close a polygon around the pole.
MAX_POINTS = 4 * 180 + 4


@inlined
def outline(latitudes: Floats, longitudes: Floats, x: Floats, y: Floats) -> int:
    """Put a closed outline without jumps into x and y, and count its points: 0 if it has none."""
    polar = False
    for corner in range(4):
        if not (abs(latitudes[corner]) <= 90 and abs(longitudes[corner]) <= 360):
            return 0
        polar |= abs(latitudes[corner]) > _POLAR
        x[corner] = _nearest(longitudes[corner], longitudes[0])
        y[corner] = latitudes[corner]
    if polar:
        for corner in range(4):
            radius, angle = 90 - abs(y[corner]), math.radians(x[corner])
            x[corner], y[corner] = radius * math.cos(angle), radius * math.sin(angle)
    order = _corner_order(x, y)
    x[0], y[0] = longitudes[0], latitudes[0]
    last = 0
    for corner in order:
        x0, y0 = x[last], y[last]
        x1, y1 = _nearest(longitudes[corner], x0), np.float64(latitudes[corner])
        if polar and min(abs(y0), abs(y1)) > _POLAR:
            pieces = min(math.ceil(abs(x1 - x0)), 180)
            for piece in range(1, pieces):
                last += 1
                x[last] = x0 + (x1 - x0) * piece / pieces
                y[last] = _great_circle(x0, y0, x1, y1, x[last])
        last += 1
        x[last], y[last] = x1, y1
    if abs(x[last] - x[0]) < 180:
        return last + 1
    # The outline went once around the globe, so the pixel holds the pole.
    x[last + 1], x[last + 2] = x[last], x[0]
    y[last + 1] = y[last + 2] = math.copysign(90.0, y[0])
    return last + 3


@inlined
def _nearest(longitude: float, other: float) -> float:
    """The longitude, moved by whole turns to within 180 degrees of the other."""
    return float(longitude + 360 * np.rint((np.float64(other) - longitude) * (1 / 360)))


@inlined
def _corner_order(x: Floats, y: Floats) -> tuple[int, int, int, int]:
    """The way from corner 0 back to it that does not cross itself, as a bow tie does."""
    a, b = _turn(x, y, 3, 0, 1), _turn(x, y, 0, 1, 2)
    c, d = _turn(x, y, 1, 2, 3), _turn(x, y, 2, 3, 0)
    if a * b < 0 and c * d < 0:
        return 2, 1, 3, 0
    if b * c < 0 and d * a < 0:
        return 1, 3, 2, 0
    return 1, 2, 3, 0


@inlined
def _turn(x: Floats, y: Floats, before: int, at: int, after: int) -> float:
    """Positive if the outline turns left at this corner."""
    return float(
        (x[at] - x[before]) * (y[after] - y[at]) - (y[at] - y[before]) * (x[after] - x[at])
    )


@inlined
def _great_circle(x0: float, y0: float, x1: float, y1: float, x: float) -> float:
    """The latitude at longitude x between two points."""
    before = math.tan(math.radians(y0)) * math.sin(math.radians(x1 - x))
    after = math.tan(math.radians(y1)) * math.sin(math.radians(x - x0))
    return math.degrees(math.atan((before + after) / math.sin(math.radians(x1 - x0))))


#: A smaller share of a cell is rounding error.
_SLIVER = 1e-11


#: A cell's size in degrees: one number, or latitude by longitude as (2, 2.5) or "2x2.5".
Resolution = float | str | tuple[float, float]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells between ascending edges. Longitudes span at most 360 degrees, from anywhere."""

    latitude_edges: Floats
    longitude_edges: Floats
    #: The latitudes and longitudes that label the cells. A model's need not lie in their middles.
    centres: tuple[Floats, Floats]

    def __post_init__(self) -> None:
        _check_size(*self.shape)

    @classmethod
    def between(cls, latitude_edges: Floats, longitude_edges: Floats) -> Self:
        north, east = latitude_edges.round(10), longitude_edges.round(10)
        return cls(north, east, (middles(north), middles(east)))

    @classmethod
    def covering(cls, resolution: Resolution, box: Box | None = None) -> Self:
        """The globe from -180, or those of its cells that a box touches."""
        height, width = _cell_size(resolution)
        (south, north), (west, east) = (
            (box.latitudes, box.longitudes) if box else ((-90, 90), (0, 0))
        )
        span, turn = (east - west) % 360 or 360, round(360 / width)
        west = (west + 180) % 360
        low, high = _outward(south + 90, north + 90, height)
        left, right = _outward(west, west + span, width)
        if right - left >= turn:
            left, right = 0, turn
        _check_size(high - low, right - left)
        return cls.between(
            np.arange(low, high + 1) * height - 90, np.arange(left, right + 1) * width - 180
        )

    @property
    def rows(self) -> int:
        return self.latitude_edges.size - 1

    @property
    def columns(self) -> int:
        return self.longitude_edges.size - 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def is_round_the_globe(self) -> bool:
        return bool(np.ptp(self.longitude_edges) > 360 - 1e-6)

    def band(self, rows: range) -> Self:
        """The cells of some consecutive rows."""
        edges = self.latitude_edges[rows.start : rows.stop + 1]
        centres = self.centres[0][rows.start : rows.stop], self.centres[1]
        return replace(self, latitude_edges=edges, centres=centres)

    def overlaps(self, latitudes: Floats, longitudes: Floats, good: Mask) -> Overlaps:
        """Where the `good` pixels lie. Their 4 corners are a last axis.

        A weight is a share of a cell. A pixel with a missing corner is left out.
        """
        corners = flat_corners(latitudes, longitudes, good)
        # The rest of the globe is one more column. An outline may reach into two further turns.
        turn = self.longitude_edges[: -1 if self.is_round_the_globe else None]
        strips = np.concatenate([turn, turn + 360, turn + 720, turn[:1] + 1080])
        edges = read_only(self.latitude_edges, float), read_only(strips, float)
        room = 4 * good.size
        while True:
            # These span all cells, but the system gives memory only to the pages that are written.
            slots, index = np.zeros(self.shape, np.int32), np.empty(math.prod(self.shape), np.int32)
            places, pixels = np.empty((2, room), np.int32)
            weights = np.empty(room)
            used, pairs = _overlap(
                *corners, *edges, 1 / np.diff(edges[0]), slots, index, places, pixels, weights,
                np.empty(MAX_POINTS), np.empty(MAX_POINTS), np.empty(self.rows),
            )  # fmt: skip
            if pairs <= room:
                return Overlaps(
                    index[:used].copy(), places[:pairs], pixels[:pairs], weights[:pairs]
                )
            room = pairs


def middles(edges: Floats) -> Floats:
    return np.asarray((edges[:-1] + edges[1:]) / 2).round(10)


def _cell_size(resolution: Resolution) -> tuple[float, float]:
    """The height and the width in degrees."""
    given = (
        re.split("[xX\N{MULTIPLICATION SIGN}]", resolution)
        if isinstance(resolution, str)
        else resolution
    )
    try:
        sizes = np.broadcast_to(np.asarray(given, float), 2)
    except (TypeError, ValueError):
        raise SettingsError(
            f"the resolution {resolution!r} is neither a number of degrees, nor latitude by "
            "longitude as in 2x2.5"
        ) from None
    exact = []
    for size, whole in zip(sizes.tolist(), (180, 360 if np.size(given) == 2 else 180), strict=True):
        count = whole / size if 1e-4 <= size <= whole else 0.5
        if abs(count - round(count)) > 1e-6 * count:
            raise SettingsError(
                f"the resolution must divide {whole} degrees, as 0.05, 0.25 and 2 do; "
                f"{size:g} does not. `--like` takes any cells from a model's file"
            )
        exact.append(whole / round(count))
    return exact[0], exact[1]


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > limits.MAX_GRID_CELLS:
        raise SettingsError(
            f"a grid of {rows} by {columns} cells exceeds the limit of "
            f"{limits.MAX_GRID_CELLS} cells; choose a box or a coarser resolution"
        )


def flat_corners(latitudes: Floats, longitudes: Floats, good: Mask) -> tuple[Floats, Floats, Mask]:
    """[pixel, 4] twice, and [pixel], as the kernels take them."""
    if not latitudes.shape == longitudes.shape == (*good.shape, 4):
        raise ValueError("each value needs four latitudes and four longitudes")
    north, east = (read_only(x, np.float32).reshape(-1, 4) for x in (latitudes, longitudes))
    return north, east, read_only(good, np.bool_).reshape(-1)


def _outward(low: float, high: float, size: float) -> tuple[int, int]:
    first = math.floor(low / size + 1e-6)
    return first, max(math.ceil(high / size - 1e-6), first + 1)


@kernel
def _overlap(
    latitudes: Floats, longitudes: Floats, good: Mask, row_edges: Floats, strip_edges: Floats,
    per_height: Floats, slots: Ints, index: Ints, places: Ints, pixels: Ints, weights: Floats,
    x: Floats, y: Floats, areas: Floats,
) -> tuple[int, int]:  # fmt: skip
    """List the cells that each pixel overlaps, as far as there is room. Count cells and pairs.

    `x` and `y` hold one outline. It is cut into strips one cell wide, and `areas` takes a strip's
    area in each row. `strip_edges` go three times around the globe, with `turn` strips in each.
    """
    rows, columns = slots.shape
    strips = strip_edges.size - 1
    turn, used, pairs, low, first = strips // 3, 0, 0, 0, 0
    for pixel in range(good.size):
        if not good[pixel]:
            continue
        points = outline(latitudes[pixel], longitudes[pixel], x, y)
        if points == 0:
            continue
        left, right, bottom, top = np.inf, -np.inf, np.inf, -np.inf
        for point in range(points):
            left, right = min(left, x[point]), max(right, x[point])
            bottom, top = min(bottom, y[point]), max(top, y[point])
        if top <= row_edges[0] or bottom >= row_edges[rows]:
            continue
        low = _walk(row_edges, rows, bottom, low)
        high = _walk(row_edges, rows, top, low) + 1
        shift = 360.0 * math.floor((left - strip_edges[0]) * (1 / 360))
        first = _walk(strip_edges, turn, left - shift, first)
        last = _walk(strip_edges, strips, right - shift, first) + 1
        for strip in range(first, min(last, first + turn)):
            column = strip if strip < turn else strip - turn
            if column >= columns:
                continue
            for row in range(low, high):
                areas[row] = 0
            # A pixel around the pole ends in the column in which it starts.
            again = strip
            while again < last:
                west, east = strip_edges[again] + shift, strip_edges[again + 1] + shift
                _add_strip(x, y, points, west, east, row_edges, per_height, low, high, areas)
                again += turn
            for row in range(low, high):
                weight = abs(areas[row])
                if weight > _SLIVER:
                    if slots[row, column] == 0:
                        index[used] = row * columns + column
                        used += 1
                        slots[row, column] = used
                    if pairs < places.size:
                        places[pairs], pixels[pairs] = slots[row, column] - 1, pixel
                        weights[pairs] = weight
                    pairs += 1
    return used, pairs


@inlined
def _walk(edges: Floats, count: int, value: float, at: int) -> int:
    """Which of the first `count` intervals holds a value, or is nearest to it.

    Pixels come next to each other, so walking from the last answer `at` beats a binary search.
    """
    while at > 0 and edges[at] > value:
        at -= 1
    while at < count - 1 and edges[at + 1] <= value:
        at += 1
    return at


@inlined
def _add_strip(
    x: Floats, y: Floats, points: int, west: float, east: float, row_edges: Floats,
    per_height: Floats, low: int, high: int, areas: Floats,
) -> None:  # fmt: skip
    """Add the signed area under each edge, in each row of the column from `west` to `east`."""
    per_width = 1 / (east - west)
    for point in range(points - 1):
        x0, x1 = x[point], x[point + 1]
        start, end = min(max(x0, west), east), min(max(x1, west), east)
        if start == end:
            continue
        slope = (y[point + 1] - y[point]) / (x1 - x0)
        y0, y1 = y[point] + slope * (start - x0), y[point] + slope * (end - x0)
        for row in range(low, high):
            under = (min(y0, y1) - row_edges[row]) * per_height[row]
            over = (max(y0, y1) - row_edges[row]) * per_height[row]
            if over <= 0:
                break
            if under >= 1:
                height = 1.0
            elif under >= 0 and over <= 1:
                height = (under + over) / 2
            else:
                a, b = max(under, 0.0), min(over, 1.0)
                height = ((b - a) * (a + b) / 2 + (over - b)) / (over - under)
            areas[row] += (end - start) * per_width * height
