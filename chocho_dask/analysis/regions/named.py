"""Regions with their names, each as one valid shape between -180 and 180 degrees."""

import logging
import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from chocho_dask import limits
from chocho_dask.analysis.regions.features import (
    Feature,
    Features,
    Polygons,
    check_vertices,
    from_geojson,
    polygons_in,
    read_features,
)
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.text import as_utf8
from chocho_dask.geography import Box

log = logging.getLogger(__name__)

#: A ring that is this many times as long as it is wide has too many crossings to be repaired.
_MAX_TANGLE = 200
_ROUNDING = 1e-6


class Unusable(Exception):
    """Why rings make no region. The caller knows its name and its file."""


class Shape(NamedTuple):
    #: A shapely MultiPolygon.
    geometry: Any
    #: What was wrong with it, if it was repaired.
    fault: str | None
    #: Whether an edge was taken to cross the date line, and not to go the long way round.
    crosses: bool


def make_shape(polygons: Polygons, *, projected: bool) -> Shape:
    """The union of the polygons, each without its holes. `projected` rings have short edges."""
    points = np.concatenate([ring for rings in polygons for ring in rings])
    if not np.isfinite(points).all():
        raise Unusable("some of its coordinates are not numbers, or lie outside the projection")
    if (far := np.abs(points) > (360 + _ROUNDING, 90 + _ROUNDING)).any():
        x, y = points[far.any(axis=1)][0]
        raise Unusable(
            f"its point ({x:g}, {y:g}) is no longitude and latitude; give the longitude first, or "
            "state the file's reference system"
        )
    crosses, unwrapped = False, []
    for rings in polygons:
        own = [_unwrap(ring, projected) for ring in rings]
        crosses |= any(crossed for _, crossed in own)
        unwrapped.append([shapely.polygons(ring) for ring, _ in own])
    plain = shapely.MultiPolygon(
        [(outer.exterior, [hole.exterior for hole in holes]) for outer, *holes in unwrapped]
    )
    inside = plain.bounds[0] >= -180 and plain.bounds[2] <= 180
    if inside and not crosses and plain.is_valid:
        return Shape(plain, None, crosses=False)
    if crosses:
        # Unwrapping may have put a hole 360 degrees from its ring, so each ring is checked alone.
        faulty = next((x for rings in unwrapped for x in rings if not x.is_valid), None)
    else:
        faulty = None if plain.is_valid else plain
    parts = [
        shapely.difference(_fold(outer), shapely.union_all([_fold(hole) for hole in holes]))
        if holes
        else _fold(outer)
        for outer, *holes in unwrapped
    ]
    geometry = shapely.MultiPolygon(polygons_in(shapely.union_all(parts)))
    if not geometry.area > 0:
        raise Unusable("it has no area")
    return Shape(geometry, None if faulty is None else shapely.is_valid_reason(faulty), crosses)


def _unwrap(ring: Floats, projected: bool) -> tuple[Floats, bool]:
    """A closed ring whose longitudes do not jump at the date line, and whether they did."""
    ring = np.vstack([ring, ring[:1]] if (ring[0] != ring[-1]).any() else [ring])
    ring = np.vstack([ring, *[ring[:1]] * (4 - len(ring))])
    x, y = ring[:, 0], ring[:, 1].clip(-90, 90)
    steps = np.diff(x)
    jumps = np.abs(steps) > 180
    if not projected:
        # A long edge does not cross the date line if it belongs to a band around the globe, or to a
        # wide box that ends on the date line or has longitudes beyond it.
        reaches = np.abs(x) > 180 - _ROUNDING
        jumps &= np.abs(steps) > np.where(reaches[1:] | reaches[:-1], 270, 180)
        jumps &= np.abs(np.abs(steps) - 360) > _ROUNDING
        jumps &= not (np.abs(np.abs(x) - 180).max() < 0.11 and np.ptp(y) > 5)
    turns = np.r_[0, np.cumsum(np.where(jumps, -np.round(steps / 360), 0))]
    if abs(turns).max() > 2:
        raise Unusable("its outline winds round the globe several times")
    ring = np.column_stack([x + 360 * turns, y])
    if turns[-1]:  # It went once around the globe, so it holds the nearer pole.
        pole = math.copysign(90, np.trapezoid(y, ring[:, 0]) * turns[-1])
        ring = np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole), ring[0]])
    return ring, bool(jumps.any())


def _fold(polygon: Any) -> Any:
    """The area of one ring, repaired, and cut at the date line."""
    west, south, east, north = polygon.bounds
    if not polygon.is_valid:
        if polygon.length > _MAX_TANGLE * math.hypot(east - west, north - south):
            raise Unusable("its outline is too tangled to repair; are its points in order?")
        polygon = shapely.union_all(polygons_in(shapely.make_valid(polygon)))
    if west >= -180 and east <= 180:
        return polygon
    pieces = []
    for turn in range(math.floor((west + 180) / 360), math.ceil((east + 180) / 360)):
        piece = shapely.intersection(
            polygon, shapely.box(360 * turn - 180, -90, 360 * turn + 180, 90)
        )
        moved = shapely.transform(piece, lambda points, turn=turn: points - (360 * turn, 0))
        pieces += polygons_in(shapely.make_valid(moved))
    return shapely.union_all(pieces)


_NAME_FIELDS = ("name", "region", "region_name", "name_en", "admin", "title", "label")
#: An edge that is straight in a projection gets a point this often, in metres.
_STEP = 10_000.0
#: Rounding may put a point this far beyond the edge of a projected map, in metres.
_BEYOND_EDGE = 20_000.0
#: A web map is not scrolled through more copies of the world than this.
_COPIES = 10
_LISTED = 10
_CROSSING = (
    "these have an edge of over 180 degrees, which, unless you add a point along it, is taken to "
    "cross the date line"
)


class Region(NamedTuple):
    name: str
    #: A valid shapely MultiPolygon between -180 and 180 degrees.
    shape: Any


def box_region(box: Box) -> Region:
    (south, north), (west, east) = box.latitudes, box.longitudes
    start = (west + 180) % 360 - 180
    end = start + ((east - west) % 360 or 360)
    parts = [shapely.box(start, south, min(end, 180), north)]
    if end > 180:
        parts.append(shapely.box(-180, south, end - 360, north))
    return Region(str(box), shapely.MultiPolygon(shapely.get_parts(shapely.union_all(parts))))


def read_regions(given: Any, name_field: str | None, layer: str | None) -> list[Region]:
    """From a file, from GeoJSON as a dict, or from what has a `__geo_interface__`."""
    source: str | Path
    if isinstance(given, str | PathLike):
        source = Path(given).expanduser()
        features, crs = read_features(source, layer)
    else:
        source = "the regions"
        features, crs = _from_object(source, given)
    names = _names(source, features, name_field)
    to_degrees, projected = _transformation(source, crs, features)
    regions: list[Region] = []
    repaired, crossing, flat = [], [], []
    for name, feature in zip(names, features, strict=True):
        if feature.polygons == []:
            flat.append(repr(name))
            continue
        try:
            if feature.polygons is None:
                raise Unusable("its coordinates are not those of a polygon")
            shape = make_shape(to_degrees(feature.polygons), projected=projected)
        except (Unusable, shapely.errors.GEOSException) as error:
            raise InputError(source, f"the region {name!r} cannot be used: {error}") from None
        if shape.fault:
            repaired.append(f"{name!r} ({shape.fault})")
        if shape.crosses and not projected:
            crossing.append(repr(name))
        regions.append(Region(name, shape.geometry))
    if not regions:
        raise InputError(source, "it holds no polygons")
    for found, text in (
        (flat, "these have no polygon, and are left out"),
        (repaired, "these polygons were invalid, and are repaired"),
        (crossing, _CROSSING),
    ):
        _warn(source, text, found)
    return regions


def _warn(source: str | Path, text: str, found: Sequence[str]) -> None:
    if found:
        more = f" and {len(found) - _LISTED} more" if len(found) > _LISTED else ""
        log.warning("%s: %s: %s%s", source, text, ", ".join(found[:_LISTED]), more)


def _from_object(source: str, given: Any) -> Features:
    data = getattr(given, "__geo_interface__", given)
    if not isinstance(data, Mapping):
        raise InputError(source, "give a file's name, GeoJSON as a dict, or a GeoDataFrame")
    features, crs = from_geojson(source, data)
    return Features(features, str(getattr(given, "crs", None) or crs))


def _text(value: object) -> str:
    if value is None or isinstance(value, list | dict | bytes):
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    return unicodedata.normalize(
        "NFC", as_utf8(str(value)).replace("\0", "").replace("\xa0", " ")
    ).strip()


def _names(source: str | Path, features: Sequence[Feature], field: str | None) -> list[str]:
    """A region without a name gets its number, and so does one whose name is taken."""
    fields = list(dict.fromkeys(name for feature in features for name in feature.attributes))
    spelled = {name.lower(): name for name in reversed(fields)}
    if field is not None and field.lower() not in spelled:
        listed = ", ".join(fields[:50]) or "none"
        raise InputError(source, f"it has no field {field!r}; its fields are {listed}")

    def values(name: str) -> list[str]:
        return [_text(feature.attributes.get(name)) for feature in features]

    if field is None:
        field = _name_field(features, fields[:500], values)
    elif field not in fields:
        field = spelled[field.lower()]
    given = values(field) if field else [""] * len(features)
    if any(len(name) > limits.MAX_REGION_NAME for name in given):
        cause = f"a name in its field {field!r} has over {limits.MAX_REGION_NAME} characters"
        raise InputError(source, f"{cause}; choose another with --name-field")
    counts, names = Counter(given), []
    taken = {name for name in given if counts[name] == 1}
    for number, name in enumerate(given, 1):
        if not name or counts[name] > 1:
            name = f"{name} ({number})" if name else f"region {number}"
            while name in taken:
                name += "'"
            taken.add(name)
        names.append(name)
    twice = [repr(name) for name, count in counts.items() if name and count > 1]
    _warn(source, "several regions have these names, so each also gets its number", twice)
    return names


def _name_field(
    features: Sequence[Feature], fields: list[str], values: Callable[[str], list[str]]
) -> str | None:
    """A field called "name" or the like, else the first text that differs in all, else an id."""
    called = [x for name in _NAME_FIELDS for x in fields if x.lower() == name]
    like = [x for x in fields if "name" in x.lower()]
    texts = [x for x in fields if x != "id" and isinstance(features[0].attributes.get(x), str)]
    ids = [x for x in fields if x.lower() == "id"]
    filled = [x for x in (*called, *like, *texts, *ids) if any(values(x))]
    distinct = [x for x in filled if len(set(values(x))) == len(features)]
    named = [x for x in filled if x in called[:1] and x.lower() == "name"]
    return next(iter([*named, *distinct, *(x for x in filled if x in called or x in like)]), None)


def _transformation(
    source: str | Path, stated: str | None, features: Sequence[Feature]
) -> tuple[Callable[[Polygons], Polygons], bool]:
    """What takes rings to WGS 84, and whether they come from a projection."""
    rings = [ring for x in features for polygon in x.polygons or () for ring in polygon]
    check_vertices(source, sum(map(len, rings)))
    if stated is None:
        log.warning("%s states no reference system, so it is taken to be in degrees", source)
    if stated in (None, "EPSG:4326", "urn:ogc:def:crs:OGC:1.3:CRS84"):
        return lambda polygons: list(map(_on_this_world, polygons)), False
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(stated)
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(source, f"its reference system cannot be used ({error})") from None
    unit = crs.axis_info[0].unit_conversion_factor
    step = np.inf if crs.is_geographic else _STEP / unit
    check_vertices(source, sum(_pieces(ring, step).sum() for ring in rings))

    def to_degrees(points: Floats) -> Floats:
        return np.column_stack(transformer.transform(*points.T))

    def convert(ring: Floats) -> Floats:
        along = np.r_[0, _pieces(ring, step).cumsum()]
        closed = np.vstack([ring, ring[:1]])
        x, y = (np.interp(np.arange(along[-1] + 1), along, values) for values in closed.T)
        points = np.column_stack([x, y])
        if crs.is_geographic:
            return to_degrees(points)
        return _inside_the_map(to_degrees, points, _centre(crs), _BEYOND_EDGE / unit)

    def convert_all(polygons: Polygons) -> Polygons:
        polygons = list(map(_on_this_world, polygons)) if crs.is_geographic else polygons
        return [list(map(convert, rings)) for rings in polygons]

    return convert_all, not crs.is_geographic


def _on_this_world(rings: list[Floats]) -> list[Floats]:
    """Web maps repeat the world, so a polygon drawn on a copy is off by whole turns."""
    x, y = np.abs(rings[0]).max(axis=0)
    if not (360 + _ROUNDING < x < 360 * _COPIES and y <= 90 + _ROUNDING):
        return rings
    turns = round((rings[0][:, 0].min() + rings[0][:, 0].max()) / 720)
    return [ring - (360 * turns, 0) for ring in rings]


def _centre(crs: Any) -> Floats:
    """The middle of a projected map, in its own units."""
    operation = (crs.source_crs if crs.is_bound else crs).coordinate_operation
    stated = {x.name.lower(): x.value for x in getattr(operation, "params", ())}
    return np.array([stated.get(f"false {axis}", 0.0) for axis in ("easting", "northing")])


def _inside_the_map(
    to_degrees: Callable[[Floats], Floats], points: Floats, centre: Floats, reach: float
) -> Floats:
    """The points in degrees. Those on the map's edge may have no inverse, and move inward.

    Each moves toward the `centre` in growing steps, by `reach` at most.
    """
    degrees = to_degrees(points)
    for distance in reach * 2.0 ** np.arange(-24, 1):
        lost = ~np.isfinite(degrees).all(axis=1) & np.isfinite(points).all(axis=1)
        if not lost.any():
            break
        inward = centre - points[lost]
        degrees[lost] = to_degrees(points[lost] + inward * distance / np.hypot(*inward.T)[:, None])
    return degrees


def _pieces(ring: Floats, step: float) -> Floats:
    """The number of pieces, none longer than `step`, into which each edge is cut."""
    with np.errstate(invalid="ignore", over="ignore"):
        lengths = np.hypot(*(np.roll(ring, -1, axis=0) - ring).T)
        return np.asarray(np.fmax(np.ceil(lengths / step), 1))
