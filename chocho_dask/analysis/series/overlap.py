"""The area on the sphere that pixels share with regions, found through an index of their edges.

A polygon is a signed sum of the strips under its edges. So the area that two polygons share is a
sum over pairs of edges, of the area under the lower one, and no pixel is ever clipped. That holds
for any shape, with holes too. Edges are straight in the plane of latitude and longitude.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from chocho_dask.analysis.grids.binning import MAX_POINTS, flat_corners, outline
from chocho_dask.analysis.grids.sums import Overlaps, read_only
from chocho_dask.analysis.regions.features import polygons_in
from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.compiled.jit import inlined, kernel

#: Regions are cut into pieces of this many points, since a pixel is tested against every edge of
#: each piece near it.
_PIECE_POINTS, _MAX_CUTS = 64, 40
_BUCKET_DEGREES, _MAX_ENTRIES = (0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 180.0), 1_000_000
#: Sample points in one region, and in all.
_SAMPLES, _ALL_SAMPLES = 2048, 2_000_000
_GOLDEN = (math.sqrt(5) - 1) / 2


class RegionIndex(NamedTuple):
    """Coordinates are in degrees. Each `*_starts` has one more entry than there are owners."""

    #: [edge, 5] x and y of the western end and of the eastern, and 1 if the region lies to the
    #: south of the edge, or else -1.
    edges: Floats
    edge_starts: Ints
    #: [piece, (west, south, east, north)], and [piece] its region.
    boxes: Floats
    owners: Ints
    #: The pieces near each square of `bucket` degrees, row by row from the south-west.
    near: Ints
    near_starts: Ints
    bucket: float
    #: [point, (x, y)] spread evenly over each region's area, from south to north.
    samples: Floats
    sample_starts: Ints
    #: [region] on a sphere of radius 1.
    areas: Floats


def index_regions(shapes: Sequence[Any]) -> RegionIndex:
    cut = [list(_pieces(shape)) for shape in shapes]
    owners = np.repeat(np.arange(len(shapes), dtype=np.int32), [len(own) for own in cut])
    pieces = np.array([piece for own in cut for piece in own], object)
    edges, edge_owners = _edges(pieces)
    boxes = shapely.bounds(pieces)
    areas = np.bincount(owners[edge_owners], _areas_under(edges), len(shapes)).astype(float)
    wanted = min(_SAMPLES, _ALL_SAMPLES // len(shapes))
    samples, sample_owners = _samples(pieces, boxes, owners, wanted / areas.clip(1e-30), wanted)
    return RegionIndex(
        edges, _starts(edge_owners, len(pieces)), boxes, owners, *_buckets(boxes),
        samples, _starts(sample_owners, len(shapes)), areas,
    )  # fmt: skip


def _starts(owners: Ints, count: int) -> Ints:
    return np.asarray(np.r_[0, np.bincount(owners, minlength=count).cumsum()], np.int64)


def _pieces(shape: Any) -> Iterator[Any]:
    """Polygons of few points, by cutting the others in two across their longer side."""
    waiting = [(polygon, 0) for polygon in polygons_in(shape)]
    while waiting:
        polygon, cuts = waiting.pop()
        if shapely.get_num_coordinates(polygon) <= _PIECE_POINTS or cuts >= _MAX_CUTS:
            yield polygon
            continue
        west, south, east, north = polygon.bounds
        first, second = ([west - 1, south - 1, east + 1, north + 1] for _ in range(2))
        # Cut slightly off the middle, since a drawn shape often has a point exactly there.
        if east - west > north - south:
            first[2] = second[0] = west + 0.4987654321 * (east - west)
        else:
            first[3] = second[1] = south + 0.4987654321 * (north - south)
        halves = _halves(polygon, first, second)
        waiting += [(part, cuts + 1) for half in halves for part in polygons_in(half)]


def _halves(polygon: Any, *boxes: list[float]) -> list[Any]:
    """Clip a polygon to two boxes. `clip_by_rect` is fast but can err, so its area is checked."""
    try:
        halves = [shapely.clip_by_rect(polygon, *box) for box in boxes]
        if math.isclose(halves[0].area + halves[1].area, polygon.area, rel_tol=1e-9):
            return halves
    except shapely.errors.GEOSException:
        pass
    return [shapely.intersection(shapely.make_valid(polygon), shapely.box(*box)) for box in boxes]


def _edges(pieces: Any) -> tuple[Floats, Ints]:
    """All edges, and the piece of each. Edges along a meridian have no area, and are left out."""
    rings, ring_pieces = shapely.get_rings(shapely.orient_polygons(pieces), return_index=True)
    points, point_rings = shapely.get_coordinates(rings, return_index=True)
    at = np.flatnonzero((np.diff(point_rings) == 0) & (np.diff(points[:, 0]) != 0))
    westward = points[at + 1, 0] < points[at, 0]
    edges = np.column_stack([points[at + westward], points[at + ~westward], 2.0 * westward - 1])
    return edges, ring_pieces[point_rings[at]]


def _areas_under(edges: Floats) -> Floats:
    """The signed integral of the sine of latitude over longitude."""
    x0, y0, x1, y1 = np.radians(edges[:, :4].T)
    mean = np.sin((y0 + y1) / 2) * np.sinc((y1 - y0) / (2 * np.pi))
    return np.asarray(edges[:, 4] * (x1 - x0) * mean)


def _expand(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths, each element's run and its position in it."""
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) - (counts.cumsum() - counts)[owners]


def _buckets(boxes: Floats) -> tuple[Ints, Ints, float]:
    for size in _BUCKET_DEGREES:
        shape = np.array([round(360 / size), round(180 / size)])
        low, high = (
            ((corner + np.array([180, 90])) // size).astype(np.int64).clip(0, shape - 1)
            for corner in (boxes[:, :2], boxes[:, 2:])
        )
        widths, heights = (high - low + 1).T
        if (widths * heights).sum() <= _MAX_ENTRIES:
            break
    pieces, within = _expand(widths * heights)
    rows, columns = np.divmod(within, widths[pieces])
    buckets = (low[pieces, 1] + rows) * shape[0] + low[pieces, 0] + columns
    near = pieces[np.argsort(buckets, kind="stable")].astype(np.int32)
    return near, _starts(buckets, int(shape.prod())), size


def _samples(
    shapes: Any, boxes: Floats, owners: Ints, densities: Floats, wanted: int
) -> tuple[Floats, Ints]:
    """The points of a Fibonacci lattice that lie in each region, and their regions.

    Each piece gets the lattice of its own box, so that distant islands cost no more than near ones.
    """
    west, east = boxes[:, 0], boxes[:, 2]
    south, north = np.sin(np.radians(boxes[:, 1])), np.sin(np.radians(boxes[:, 3]))
    expected = np.radians(east - west) * (north - south) * densities[owners]
    # A thin region fills little of its boxes, and makes do with fewer points.
    expected *= np.minimum(1, 8 * wanted / np.bincount(owners, expected).clip(1))[owners]
    counts = np.diff(np.round(np.r_[0, expected.cumsum()])).astype(np.int64)
    pieces, within = _expand(counts)
    x = west[pieces] + (east - west)[pieces] * ((np.arange(pieces.size) + 1) * _GOLDEN % 1)
    y = south[pieces] + (north - south)[pieces] * (within + 0.5) / counts[pieces]
    y = np.degrees(np.arcsin(y))
    shapely.prepare(shapes)
    inside = np.flatnonzero(shapely.contains_xy(shapes[pieces], x, y))
    inside = inside[np.lexsort((y[inside], owners[pieces[inside]]))]
    return np.column_stack([x[inside], y[inside]]), owners[pieces[inside]]


#: Pairs of a pixel and a region that are held at once, for each pixel.
_PAIRS_PER_PIXEL = 8
#: A smaller share of a pixel is rounding error.
_SLIVER = 1e-9
_RADIAN = math.pi / 180


def region_overlaps(
    index: RegionIndex, latitudes: Floats, longitudes: Floats, good: Mask
) -> Iterator[tuple[Overlaps, Ints]]:
    """The `good` pixels' overlaps, and how many of them cover each sample point.

    Where many regions lie on each other, they come a few regions at a time.
    """
    corners = flat_corners(latitudes, longitudes, good)
    edges, boxes, samples = (read_only(x, float) for x in (index.edges, index.boxes, index.samples))
    starts = [
        read_only(x, np.int64) for x in (index.edge_starts, index.near_starts, index.sample_starts)
    ]
    pieces = read_only(index.owners, np.int32), read_only(index.near, np.int32)
    given = edges, boxes, samples, starts[0], starts[1], starts[2], *pieces
    count, room = index.areas.size, max(_PAIRS_PER_PIXEL * good.size, 100_000)
    waiting = [np.arange(count)]
    while waiting:
        regions = waiting.pop()
        owners, pixels, weights = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        hits = np.zeros(len(index.samples), np.int32)
        pairs = _overlap(
            *corners, *given, index.bucket, int(regions[0]), int(regions[-1]),
            owners, pixels, weights, hits, np.empty(MAX_POINTS), np.empty(MAX_POINTS),
            np.full(index.owners.size, -1), np.full(count, np.nan), np.empty(count, np.int32),
        )  # fmt: skip
        if pairs > room:
            waiting += np.array_split(regions, min(regions.size, 2 * pairs // room + 1))
            continue
        used = np.bincount(owners[:pairs], minlength=count) > 0
        places = (used.cumsum() - 1).astype(np.int32)[owners[:pairs]]
        found = np.flatnonzero(used).astype(np.int32)
        yield Overlaps(found, places, pixels[:pairs], weights[:pairs]), hits


@kernel
def _overlap(
    latitudes: Floats, longitudes: Floats, good: Mask, edges: Floats, boxes: Floats,
    samples: Floats, edge_starts: Ints, near_starts: Ints, sample_starts: Ints, owners: Ints,
    near: Ints, bucket: float, first: int, last: int, regions: Ints, pixels: Ints, weights: Floats,
    hits: Ints, x: Floats, y: Floats, met: Ints, areas: Floats, touched: Ints,
) -> int:  # fmt: skip
    """List each pixel's regions from `first` to `last`, as far as there is room. Count the pairs.

    `met` has the last pixel to meet each piece. `touched` lists the regions of one pixel, and
    `areas` has their shares of it, or NaN.
    """
    columns, rows, pairs = round(360 / bucket), round(180 / bucket), 0
    for pixel in range(good.size):
        points = outline(latitudes[pixel], longitudes[pixel], x, y) if good[pixel] else 0
        if points == 0:
            continue
        west, east, south, north = np.inf, -np.inf, np.inf, -np.inf
        for point in range(points):
            west, east = min(west, x[point]), max(east, x[point])
            south, north = min(south, y[point]), max(north, y[point])
        low, high = int((south + 90) / bucket), min(int((north + 90) / bucket), rows - 1)
        middle, sine, cosine, whole, found = (south + north) / 2, 0.0, 0.0, np.nan, 0
        turns = math.floor((west + 180) / 360)
        # A pixel on the date line meets the regions of both sides.
        for side in range(2 if east - 360 * turns > 180 else 1):
            shift = 360.0 * (turns + side)
            left = max(math.floor((west - shift + 180) / bucket), 0)
            right = min(math.floor((east - shift + 180) / bucket), columns - 1)
            for row in range(min(low, high), high + 1):
                # The squares of a row lie side by side in the list.
                start = near_starts[row * columns + left]
                for entry in range(start, near_starts[row * columns + max(right + 1, left)]):
                    piece = near[entry]
                    region = owners[piece]
                    if met[piece] == 2 * pixel + side or not first <= region <= last:
                        continue
                    met[piece] = 2 * pixel + side
                    if boxes[piece, 0] >= east - shift or boxes[piece, 2] <= west - shift:
                        continue
                    if boxes[piece, 1] >= north or boxes[piece, 3] <= south:
                        continue
                    if math.isnan(whole):
                        sine, cosine = math.sin(middle * _RADIAN), math.cos(middle * _RADIAN)
                        whole = _shared(
                            x, y, points, west, north, east, north, middle, sine, cosine
                        )
                    if math.isnan(areas[region]):
                        areas[region], touched[found] = 0.0, region
                        found += 1
                    for edge in range(edge_starts[piece], edge_starts[piece + 1]):
                        x0, x1 = edges[edge, 0] + shift, edges[edge, 2] + shift
                        y0, y1 = edges[edge, 1], edges[edge, 3]
                        if x0 >= east or x1 <= west or max(y0, y1) <= south:
                            continue
                        area = whole
                        if x0 > west or x1 < east or min(y0, y1) < north:
                            area = _shared(x, y, points, x0, y0, x1, y1, middle, sine, cosine)
                        areas[region] += edges[edge, 4] * area
        for at in range(found):
            region = touched[at]
            area, areas[region] = abs(areas[region]), np.nan
            if area > _SLIVER * abs(whole) > 0:
                if pairs < regions.size:
                    regions[pairs], pixels[pairs], weights[pairs] = region, pixel, area
                    start, stop = sample_starts[region], sample_starts[region + 1]
                    _cover(x, y, points, west, east, south, north, samples, start, stop, hits)
                pairs += 1
    return pairs


@inlined
def _shared(
    x: Floats, y: Floats, points: int, x0: float, y0: float, x1: float, y1: float,
    middle: float, sine: float, cosine: float,
) -> float:  # fmt: skip
    """The part of an outline's signed area south of the edge from (x0, y0) to (x1, y1)."""
    total = 0.0
    for point in range(points - 1):
        start, end = min(max(x[point], x0), x1), min(max(x[point + 1], x0), x1)
        if start == end:
            continue
        # Heights of the outline's edge and of the given one, where their shared part ends.
        slope = (y[point + 1] - y[point]) / (x[point + 1] - x[point])
        a, b = y[point] + slope * (start - x[point]), y[point] + slope * (end - x[point])
        slope = (y1 - y0) / (x1 - x0)
        c, d = y0 + slope * (start - x0), y0 + slope * (end - x0)
        begin, finish = min(a, c) - middle, min(b, d) - middle
        if (a - c) * (b - d) >= 0:
            height = _mean_sine(begin, finish, sine, cosine)
        else:
            share = (a - c) / ((a - c) - (b - d))
            crossing = a + share * (b - a) - middle
            height = share * _mean_sine(begin, crossing, sine, cosine)
            height += (1 - share) * _mean_sine(crossing, finish, sine, cosine)
        total += (end - start) * height
    return total * _RADIAN


@inlined
def _mean_sine(a: float, b: float, sine: float, cosine: float) -> float:
    """The mean of sin(m + t) - sin(m) for t from a to b degrees, given m's sine and cosine.

    The series is exact to the third power of t. Far from the pixel its terms cancel between edges.
    """
    a, b = a * _RADIAN, b * _RADIAN
    squares = a * a + b * b
    return cosine * (a + b) * (0.5 - squares / 24) - sine * (squares + a * b) / 6


@inlined
def _cover(
    x: Floats, y: Floats, points: int, west: float, east: float, south: float, north: float,
    samples: Floats, start: int, stop: int, hits: Ints,
) -> None:  # fmt: skip
    """Count a hit for each of a region's sample points that lies in the outline."""
    end = stop
    while start < end:
        half = (start + end) // 2
        start, end = (half + 1, end) if samples[half, 1] < south else (start, half)
    for sample in range(start, stop):
        across, up = samples[sample, 0], samples[sample, 1]
        if up > north:
            break
        across -= 360 * math.floor((across - west) * (1 / 360))
        if across > east:
            continue
        inside = False
        for point in range(points - 1):
            if (x[point] > across) != (x[point + 1] > across):
                share = (across - x[point]) / (x[point + 1] - x[point])
                inside ^= y[point] + share * (y[point + 1] - y[point]) > up
        hits[sample] += inside
