"""The polygons and attributes in GeoJSON, a GeoPackage or a shapefile, as the file has them."""

import json
import logging
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely

from chocho_dask import limits
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.text import decode_as, first_bytes, guess_encoding, read_text

log = logging.getLogger(__name__)

#: Each polygon's outer ring and then its holes, as [point, (x, y)].
Polygons = list[list[Floats]]

_GEOPACKAGE, _SHAPEFILE, _ZIP = b"SQLite format 3", b"\0\0\x27\x0a", b"PK\x03\x04"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
#: Byte 29 of a .dbf names its code page, but these two stand for none and for "the system's".
_NO_CODE_PAGE = (b"\0", b"\x57")
_CUT_CHARACTER = rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z"
_FORMATS = "regions come from GeoJSON, a GeoPackage, or a shapefile, which may be zipped"


class Feature(NamedTuple):
    attributes: Mapping[str, Any]
    #: Empty for a point or a line, and None if its coordinates cannot be read.
    polygons: Polygons | None


class Features(NamedTuple):
    features: list[Feature]
    #: The reference system in a form that PROJ reads, or None if the file states none.
    crs: str | None


def read_features(path: Path, layer: str | None) -> Features:
    """The format is told by the content.

    GDAL is given only GeoPackages and shapefiles: some of its other formats can name a network
    address, which it would then fetch.
    """
    if path.suffix.lower() in _SHAPEFILE_PARTS[1:]:
        raise InputError(path, "this is a part of a shapefile; give the .shp beside it")
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except FileNotFoundError:
        raise InputError(path, "there is no such file") from None
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})") from error
    if head.startswith(_GEOPACKAGE):
        _check_bytes(path, path.stat().st_size)
        return _read_with_gdal(path, path, layer)
    if head.startswith(_ZIP):
        return _read_zip(path, layer)
    if layer is not None:
        raise InputError(path, "only a GeoPackage or a zip archive has layers to choose from")
    if head.startswith(_SHAPEFILE):
        return _read_shapefile(path, path)
    text = read_text(path, limits.MAX_GEOJSON_BYTES, names=True)
    if not text.lstrip().startswith("{"):
        raise InputError(path, _FORMATS if text.strip() else "the file is empty")
    # Counting words and brackets refuses a file past the limits without the cost of parsing it.
    _check_regions(path, text.count('"Feature"'))
    check_vertices(path, text.count("[") - 3 * limits.MAX_REGIONS)
    try:
        return from_geojson(path, json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"this is not valid GeoJSON ({error})") from error


def from_geojson(source: str | Path, data: Any) -> Features:
    """A collection of features, one feature, or one geometry."""
    kind = data.get("type")
    if kind == "Topology":
        raise InputError(source, "this is TopoJSON; export it as GeoJSON")
    if kind == "FeatureCollection":
        members = data.get("features")
    else:
        members = [data if kind == "Feature" else {"geometry": data}] if kind else None
    if not isinstance(members, list) or not all(isinstance(x, Mapping) for x in members):
        raise InputError(source, "this is not GeoJSON: it has no features and no geometry")
    _check_regions(source, len(members))
    features = []
    for member in members:
        own = member.get("properties")
        identity = {"id": member["id"]} if "id" in member else {}
        try:
            polygons = list(_geojson_polygons(member.get("geometry")))
        except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError):
            polygons = None
        features.append(Feature(identity | dict(own if isinstance(own, Mapping) else {}), polygons))
    return Features(features, _geojson_crs(source, data.get("crs")))


def check_vertices(source: str | Path, count: float) -> None:
    if count > limits.MAX_REGION_VERTICES:
        raise InputError(
            source,
            f"its outlines exceed the limit of {limits.MAX_REGION_VERTICES:,} points; simplify "
            "them, as with `ogr2ogr -simplify`",
        )


def _check_regions(source: str | Path, count: int) -> None:
    if count > limits.MAX_REGIONS:
        raise InputError(source, f"it has {count:,} regions; the limit is {limits.MAX_REGIONS:,}")


def _check_bytes(source: Path, size: int) -> None:
    if size > limits.MAX_REGION_BYTES:
        limit = limits.MAX_REGION_BYTES // 2**20
        raise InputError(source, f"is larger than the limit of {limit} MiB for such a file")


def _geojson_polygons(geometry: Any) -> Iterator[list[Floats]]:
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _geojson_polygons(member)
    elif kind in ("Polygon", "MultiPolygon"):
        given = geometry["coordinates"]
        for polygon in [given] if kind == "Polygon" else given:
            if rings := [np.array([(x[0], x[1]) for x in ring], float) for ring in polygon if ring]:
                yield rings


def _geojson_crs(source: str | Path, stated: Any) -> str:
    """Today's GeoJSON is in WGS 84, and the form of 2008 could name another system."""
    if not stated:
        return "EPSG:4326"
    own = stated.get("properties") if isinstance(stated, Mapping) else {"name": stated}
    if isinstance(own, Mapping) and ("name" in own or "code" in own):
        return str(own["name"]) if "name" in own else f"EPSG:{own['code']}"
    raise InputError(source, "its crs does not name a reference system, as EPSG:3035 would")


def _read_zip(path: Path, layer: str | None) -> Features:
    _check_bytes(path, path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
            # Archives made on macOS also hold a hidden "._NAME.shp", which is no shapefile.
            members = {PurePosixPath(x.filename): x for x in archive.infolist()}
            shapes = [x for x in members if x.suffix.lower() == ".shp" and x.name[0] != "."]
            if not shapes:
                raise InputError(path, f"this zip archive holds no shapefile; {_FORMATS}")
            names = [x.stem for x in shapes]
            stem = shapes[names.index(_choose(path, names, layer))].with_suffix("")
            parts = {
                name.suffix.lower(): member
                for name, member in members.items()
                if name.suffix.lower() in _SHAPEFILE_PARTS and name.with_suffix("") == stem
            }
            _check_bytes(path, sum(member.file_size for member in parts.values()))
            for ending, member in parts.items():
                with archive.open(member) as packed:
                    Path(folder, f"regions{ending}").write_bytes(packed.read(member.file_size))
            return _read_shapefile(path, Path(folder, "regions.shp"))
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(path, f"the zip archive cannot be unpacked ({error})") from error


def _read_shapefile(source: Path, path: Path) -> Features:
    parts = {
        ending: found
        for ending in _SHAPEFILE_PARTS
        for found in (path.with_suffix(ending), path.with_suffix(ending.upper()))
        if found.is_file()
    }
    if ".shx" not in parts:
        raise InputError(source, "a shapefile needs its .shx, .dbf and .prj beside it")
    _check_bytes(source, sum(part.stat().st_size for part in parts.values()))
    stated = ".cpg" in parts and parts[".cpg"].read_bytes().strip()
    if stated or first_bytes(parts.get(".dbf", path), 30)[29:] not in _NO_CODE_PAGE:
        features = _read_with_gdal(source, path, None)
    else:
        features = _decoded(source, _read_with_gdal(source, path, None, "ISO-8859-1"))
    if ".prj" in parts and features.crs is None:
        raise InputError(source, "its .prj does not describe a reference system")
    return features


def _decoded(source: Path, raw: Features) -> Features:
    """Give the texts of a shapefile that states no encoding their likeliest one.

    `raw` was read as Latin-1, in which each character stands for one byte.
    """
    every = (x for own in raw.features for pair in own.attributes.items() for x in pair)
    texts = {x: x.encode("latin-1") for x in every if isinstance(x, str) and not x.isascii()}
    # A field's fixed width may cut its last UTF-8 character short.
    whole = {x: re.sub(_CUT_CHARACTER, b"", data) for x, data in texts.items()}
    joined = b" ".join(whole.values())
    if not joined.isascii() and guess_encoding(joined) is None:
        texts = whole
    if guessed := guess_encoding(b" ".join(texts.values())):
        log.warning(
            "%s states no encoding, so its names are read as %s. If they are garbled, put a .cpg "
            "file beside the .shp that holds the right one, such as GBK or 1251",
            *(source, guessed),
        )

    def decoded(value: Any) -> Any:
        return (
            decode_as(texts[value], guessed) if isinstance(value, str) and value in texts else value
        )

    features = [
        own._replace(attributes={decoded(k): decoded(v) for k, v in own.attributes.items()})
        for own in raw.features
    ]
    return Features(features, raw.crs)


def _choose(source: Path, layers: list[str], wanted: str | None) -> str:
    if not layers:
        raise InputError(source, "it holds no polygons")
    if wanted in layers or (wanted is None and len(layers) == 1):
        return wanted or layers[0]
    lack = "it has several layers" if wanted is None else f"it has no layer {wanted!r}"
    raise InputError(source, f"{lack}; choose one of {', '.join(layers)} with --layer")


def _read_with_gdal(
    source: Path, path: Path, layer: str | None, encoding: str | None = None
) -> Features:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on rings, which are checked later.
            layers = pyogrio.list_layers(path.absolute())
            areal = [x for x, kind in layers if kind and not ("Point" in kind or "Line" in kind)]
            chosen = _choose(source, areal, layer)
            about = pyogrio.read_info(
                path.absolute(), chosen, encoding=encoding, force_feature_count=True
            )
            _check_regions(source, about["features"])
            meta, _, stored, fields = pyogrio.raw.read(
                path.absolute(), chosen, encoding=encoding, force_2d=True, datetime_as_string=True
            )
    except (DataSourceError, DataLayerError, OSError, ValueError) as error:
        raise InputError(source, f"the file is damaged, or has no regions ({error})") from error
    shapes = shapely.from_wkb(stored, on_invalid="fix")
    check_vertices(source, shapely.get_num_coordinates(shapes).sum())
    features = [
        Feature(
            {name: values[at] for name, values in zip(meta["fields"], fields, strict=True)},
            None if shape is None and stored[at] is not None else _rings(shape),
        )
        for at, shape in enumerate(shapes)
    ]
    # A GeoPackage without a reference system names one that is called "Undefined ...".
    return Features(features, None if "Undefined" in str(meta["crs"]) else meta["crs"])


def polygons_in(shape: Any) -> list[Any]:
    """Those of any geometry, without its points and lines."""
    if shape is None or shape.is_empty:
        return []
    if shape.geom_type == "Polygon":
        return [shape]
    return [polygon for part in getattr(shape, "geoms", ()) for polygon in polygons_in(part)]


def _rings(shape: Any) -> Polygons:
    return [[shapely.get_coordinates(x) for x in shapely.get_rings(p)] for p in polygons_in(shape)]
