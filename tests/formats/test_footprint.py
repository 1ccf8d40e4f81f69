import json

import numpy as np
import shapely
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.path import Path

from chocho_dask.formats.products.l2_writer import footprint


def on_the_globe(along, across, node):
    """Latitude and longitude at angles along and across a polar orbit, all in degrees."""
    along, across, tilt = np.radians(along), np.radians(across), np.radians(98.7)
    x, y, z = np.cos(across) * np.cos(along), np.cos(across) * np.sin(along), np.sin(across)
    y, z = y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)
    return np.degrees(np.arcsin(z)), (np.degrees(np.arctan2(y, x)) + node + 180) % 360 - 180


def area(ring):
    x, y = np.transpose(ring)
    return (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2


@given(
    node=st.floats(-180, 180),
    start=st.floats(-130, 100),
    length=st.floats(10, 220),
    side=st.sampled_from([1, -1]),
)
@example(node=0, start=-105, length=210, side=1)
@example(node=180, start=-105, length=210, side=1)
@example(node=170, start=-105, length=210, side=-1)
@example(node=180, start=-10, length=20, side=1)
def test_the_outline_holds_the_swath_and_nothing_else(node, start, length, side):
    along = np.linspace(start, start + length, 400)[:, None]
    latitude, longitude = on_the_globe(along, side * np.array([12.0, -12.0]), node)
    latitude[200] = np.nan
    geometry = json.loads(footprint(latitude, longitude))
    assert shapely.geometry.shape(geometry).is_valid
    polygons = geometry["coordinates"]
    polygons = [polygons] if geometry["type"] == "Polygon" else polygons

    random = np.random.default_rng(0)
    along, across = random.uniform(0, 360, 4000), random.uniform(-40, 40, 4000)
    points = np.transpose(on_the_globe(start + along, across, node)[::-1])
    covered = np.zeros(len(points), int)
    for outer, *holes in polygons:
        assert outer[0] == outer[-1]
        assert area(outer) > 0
        covered += Path(outer).contains_points(points)
        covered -= sum(Path(hole).contains_points(points) for hole in holes)
    depth = np.minimum(12 - abs(across), np.minimum(along, length - along))
    sure = (abs(depth) > 1) & (along < 359)
    np.testing.assert_array_equal(covered[sure], depth[sure] > 0)


def test_a_granule_without_geolocation_has_an_empty_outline():
    unknown = np.full((5, 2), np.nan)
    assert json.loads(footprint(unknown, unknown)) == {"type": "MultiPolygon", "coordinates": []}


def test_a_swath_of_one_row_has_an_empty_outline():
    line = np.linspace(0, 10, 5)[:, None].repeat(2, axis=1)
    assert json.loads(footprint(line, line))["coordinates"] == []


@given(st.integers(0, 2**32 - 1))
def test_scrambled_geolocation_still_gives_a_valid_outline(seed):
    latitude, longitude = np.random.default_rng(seed).uniform(-1, 1, (2, 12, 2))
    outline = shapely.from_geojson(footprint(90 * latitude, 180 * longitude))
    assert outline.is_valid and shapely.box(-180, -90, 180, 90).covers(outline)
