import json
import shutil
import subprocess
import zipfile

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

from chocho_dask import ChochoError, limits
from chocho_dask.analysis.regions.named import box_region, read_regions
from chocho_dask.geography import Box
from tests.outside import needs

HOLED = shapely.box(5, 45, 15, 55) - shapely.box(8, 48, 9, 49)
ISLANDS = shapely.box(0, 40, 1, 41) | shapely.box(3, 40, 4, 42)


def collection(*features, **more):
    listed = [{"type": "Feature", "properties": own, "geometry": shape} for own, shape in features]
    return {"type": "FeatureCollection", "features": listed, **more}


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [list(ring) for ring in rings]}


def read(given, field=None, layer=None):
    return dict(read_regions(given, field, layer))


def only(geometry, **more):
    return read(collection(({"name": "A"}, geometry), **more))["A"]


def assert_alike(found, expected, tolerance=1e-12):
    assert found.is_valid
    assert (found ^ expected).area <= tolerance * expected.area


def ogr2ogr(*arguments):
    needs(shutil.which("ogr2ogr"), "needs GDAL's command-line tools")
    subprocess.run(["ogr2ogr", *map(str, arguments)], check=True, capture_output=True)


@pytest.fixture
def source(tmp_path):
    pairs = ("Zürich", HOLED), ("Islands", ISLANDS)
    data = collection(*(({"code": "x", "NAME": n}, x.__geo_interface__) for n, x in pairs))
    (tmp_path / "source.geojson").write_text(json.dumps(data))
    return tmp_path / "source.geojson"


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("r.gpkg", "EPSG:3035"),
        ("r.shp", "EPSG:32632"),
        ("r.geojson", "EPSG:3857"),
        ("r.shp", "EPSG:4258"),
    ],
)
def test_files_that_gdal_wrote_in_other_projections(source, name, crs):
    path = source.with_name(name)
    ogr2ogr("-t_srs", crs, "-segmentize", 0.1, "-nlt", "MULTIPOLYGON", path, source)
    if path.suffix == ".shp" and crs.endswith("4258"):
        with zipfile.ZipFile(path.with_name("r.zip"), "w") as archive:
            for part in path.parent.glob("r.[sdpc]*"):
                archive.write(part, f"download/{part.name}")
                archive.writestr(f"__MACOSX/download/._{part.name}", "")
        path = path.with_name("r.zip")
    found = read(path)
    assert list(found) == ["Zürich", "Islands"]
    assert_alike(found["Zürich"], HOLED, 1e-4)
    assert_alike(found["Islands"], ISLANDS, 1e-4)


def test_layers_and_lost_parts_of_a_shapefile(source, caplog):
    package, shapes = source.with_name("r.gpkg"), source.with_name("r.shp")
    ogr2ogr("-nln", "first", package, source)
    ogr2ogr("-nln", "second", "-update", "-where", "NAME = 'Islands'", package, source)
    with pytest.raises(ChochoError, match="one of first, second with --layer"):
        read(package)
    assert list(read(package, layer="second")) == ["Islands"]
    ogr2ogr(shapes, source)
    shapes.with_suffix(".prj").unlink()
    assert_alike(read(shapes)["Islands"], ISLANDS)
    assert "states no reference system" in caplog.text
    shapes.with_suffix(".shx").unlink()
    with pytest.raises(ChochoError, match=r"needs its \.shx"):
        read(shapes)
    package.write_bytes(package.read_bytes()[:3000])
    with pytest.raises(ChochoError, match=r"r\.gpkg: the file is damaged"):
        read(package)


ACROSS = shapely.box(170, -10, 180, 10) | shapely.box(-180, -10, -170, 10)


@pytest.mark.parametrize(
    ("west", "east", "expected"),
    [
        (170, -170, ACROSS),
        (170, 190, ACROSS),
        (-190, -170, ACROSS),
        (170, -180, shapely.box(170, -10, 180, 10)),
        (350, 10, shapely.box(-10, -10, 10, 10)),
        (-180, 180, shapely.box(-180, -10, 180, 10)),
        (0, 360, shapely.box(-180, -10, 180, 10)),
        (-179.9, 179.9, shapely.box(-179.9, -10, 179.9, 10)),
        (-180, 20, shapely.box(-180, -10, 20, 10)),
    ],
)
def test_boxes_at_the_date_line(west, east, expected):
    assert_alike(only(polygon([(west, -10), (east, -10), (east, 10), (west, 10)])), expected)
    if west >= -180:
        assert_alike(box_region(Box.from_edges(west, -10, east, 10)).shape, expected)


def test_a_hole_beyond_the_date_line(caplog):
    outer = [(170, -10), (-170, -10), (-170, 10), (170, 10)]
    hole = shapely.box(-175, 0, -174, 1)
    assert_alike(only(polygon(outer, hole.exterior.coords)), ACROSS - hole)
    assert "cross the date line: 'A'" in caplog.text
    assert "invalid" not in caplog.text


@pytest.mark.parametrize(("crs", "x", "y"), [("EPSG:3413", 1e5, 0), ("EPSG:3832", 3.3e6, 0)])
def test_projected_squares_on_the_pole_and_on_the_date_line(crs, x, y):
    square = shapely.box(x - 5e5, y - 5e5, x + 5e5, y + 5e5)
    shape = only(square.__geo_interface__, crs={"type": "name", "properties": {"name": crs}})
    points = np.random.default_rng(0).uniform(-9e5, 9e5, (2, 2000)) + np.c_[[x, y]]
    points = points[:, shapely.distance(square.exterior, shapely.points(points.T)) > 100]
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*points)
    inside = shapely.contains_xy(square, *points)
    np.testing.assert_array_equal(shapely.contains_xy(shape, *degrees), inside)


def test_invalid_polygons_are_repaired_and_named(caplog):
    assert only(polygon([(0, 0), (2, 2), (2, 0), (0, 2)])).area == 2
    assert "repaired: 'A' (Self-intersection[1 1])" in caplog.text
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)])
    assert only(overlapping.__geo_interface__).area == 3
    tangle = np.random.default_rng(0).uniform(0, 10, (20_000, 2)).tolist()
    for ring, cause in (
        ([(0, 0), (1, 1)], "no area"),
        ([(40, 110), (41, 110), (41, 111)], "longitude first"),
        ([(0, 0), (1, None), (1, 1)], "not numbers"),
        ([(0, 0), "a", (1, 1)], "not those of a polygon"),
        (tangle, "too tangled"),
    ):
        with pytest.raises(ChochoError, match=f"region 'A' cannot be used: .*{cause}"):
            only(polygon(ring))


def test_names(caplog):
    box, point = shapely.box(0, 0, 1, 1).__geo_interface__, shapely.Point(0, 0).__geo_interface__
    rows = ("Georgia", "007", box), ("Georgia", "NA", box), (None, "1e3", box), ("P", "p", point)
    data = collection(*(({"name": a, "code": b}, shape) for a, b, shape in rows))
    assert list(read(data)) == ["Georgia (1)", "Georgia (2)", "region 3"]
    assert "left out: 'P'" in caplog.text
    assert "its number: 'Georgia'" in caplog.text
    assert list(read(data, "CODE")) == ["007", "NA", "1e3"]
    with pytest.raises(ChochoError, match="its fields are name, code"):
        read(data, "title")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_geojson_as_windows_saves_it(source, encoding):
    text = json.dumps(json.loads(source.read_text()), ensure_ascii=False, indent=1)
    source.write_text(text, encoding, newline="\r\n")
    assert_alike(read(source)["Zürich"], HOLED)


def test_other_files_are_named(tmp_path):
    for text, message in (
        ("", "empty"),
        ("<OGRVRTDataSource/>", "regions come from GeoJSON"),
        ('{"type": "Feature', "not valid GeoJSON"),
        ('{"a":' * 100_000, "not valid GeoJSON"),
        ('{"type": "Topology"}', "TopoJSON"),
        ('{"type": "Point", "coordinates": [0, 0]}', "no polygons"),
        ('{"type": "Polygon", "crs": {"type": "link", "properties": {"href": "a"}}}', "its crs"),
        ('{"type": "Polygon", "crs": "mine"}', "reference system cannot be used"),
    ):
        (tmp_path / "r.json").write_text(text)
        with pytest.raises(ChochoError, match=f"r.json: .*{message}"):
            read(tmp_path / "r.json")


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg"])
def test_limits(source, monkeypatch, suffix):
    path = source.with_name(f"r{suffix}")
    ogr2ogr(path, source)
    size = "MAX_GEOJSON_BYTES" if suffix == ".geojson" else "MAX_REGION_BYTES"
    for limit, message in (
        (size, "larger than the limit"),
        ("MAX_REGIONS", "2 regions; the limit is 1"),
        ("MAX_REGION_VERTICES", "limit of 1 points"),
        ("MAX_REGION_NAME", "over 1 characters"),
    ):
        with monkeypatch.context() as patch, pytest.raises(ChochoError, match=message):
            patch.setattr(limits, limit, 1)
            read(path)


@pytest.mark.parametrize("turns", [-3, -1, 1, 2])
@pytest.mark.parametrize("crs", [None, "EPSG:4258"])
def test_a_region_on_a_copy_of_the_world(turns, crs):
    across = shapely.box(170, -5, 190, 5)
    folded = shapely.box(170, -5, 180, 5) | shapely.box(-180, -5, -170, 5)
    for drawn, expected in ((HOLED, HOLED), (across, folded)):
        moved = shapely.transform(drawn, lambda points: points + np.array([360 * turns, 0]))
        assert_alike(only(moved.__geo_interface__, crs=crs), expected, 1e-9)


def test_the_real_regions(shared):
    """Against the areas of the same polygons as GDAL reads them."""
    folder = shared / "real" / "regions"
    for path, count, name in (
        (folder / "IPCC-WGI-reference-regions-v4.zip", 58, "N.South-America"),
        (next(folder.glob("*/*.shp")), 177, "Côte d'Ivoire"),
    ):
        found = read(path)
        assert len(found) == count and name in found
        inside = "" if path.suffix == ".shp" else "/IPCC-WGI-reference-regions-v4.shp"
        plain = shapely.from_wkb(pyogrio.raw.read(f"/vsizip/{path}{inside}" if inside else path)[2])
        assert [x.area for x in found.values()] == pytest.approx(shapely.area(plain), rel=1e-6)


@pytest.mark.parametrize(
    "crs", ["ESRI:54009", "ESRI:54030", "ESRI:54012", "+proj=moll +x_0=2e7 +units=km"]
)
def test_countries_on_the_edge_of_a_world_map(shared, crs):
    countries = read(next((shared / "real" / "regions").glob("*/*.shp")))
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    for name in ("Fiji", "Russia", "Antarctica"):
        drawn = shapely.transform(countries[name].segmentize(0.2), project, interleaved=False)
        rounded = shapely.transform(drawn, lambda points: points.round(2))
        found = only(rounded.__geo_interface__, crs=crs)
        # Mollweide's pole is one point, so longitudes mean little within a few km of it.
        assert_alike(
            *(x & shapely.box(-180, -89.5, 180, 90) for x in (found, countries[name])), 2e-3
        )


def test_a_region_far_outside_its_map_is_refused():
    with pytest.raises(ChochoError, match="outside the projection"):
        only(shapely.box(1.7e7, 0, 1.9e7, 1e6).__geo_interface__, crs="ESRI:54009")


def test_the_outside_cases_of_regions(shared):
    folder = shared / "cases" / "more"
    (box,) = read(folder / "second_world.geojson").values()
    assert_alike(box, shapely.box(25, -10, 40, 5))
    found = read(folder / "mollweide.gpkg")
    assert_alike(found["Lake Victoria"], box, 2e-3)
    assert 0 < found["Islands"].area < 1000
    assert list(read(folder / "no_cpg.shp")) == ["Thừa Thiên Huế"]


NAMES = {
    "utf-8": ["Thừa Thiên Huế", "广东省"],
    "cp1252": ["São Paulo", "Île-de-France"],
    "gbk": ["广东省", "四川省", "北京市"],
    "cp1251": ["Московская область", "Якутия"],
    "cp932": ["東京都", "さいたま市", "北海道"],
}


@pytest.mark.parametrize("encoding", NAMES)
@pytest.mark.parametrize("code_page", [0, 0x57])
def test_names_without_a_stated_encoding(tmp_path, caplog, encoding, code_page):
    names, shapes = NAMES[encoding], [HOLED] * len(NAMES[encoding])
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326", "encoding": encoding}
    path = tmp_path / "r.shp"
    pyogrio.raw.write(path, shapely.to_wkb(shapes), [np.array(names, object)], ["name"], **options)
    path.with_suffix(".cpg").unlink()
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = code_page
    path.with_suffix(".dbf").write_bytes(table)
    assert list(read(path)) == names
    assert (".cpg" in caplog.text) == (encoding != "utf-8")

    data = collection(*(({"name": name}, HOLED.__geo_interface__) for name in names))
    (tmp_path / "r.json").write_bytes(json.dumps(data, ensure_ascii=False).encode(encoding))
    assert list(read(tmp_path / "r.json")) == names
    assert ("is not UTF-8" in caplog.text) == (encoding != "utf-8")
