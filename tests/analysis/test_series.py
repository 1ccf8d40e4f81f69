"""Series against means that are worked from pixel polygons with GEOS and PROJ."""

import json
import re
from pathlib import Path

import dask
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask import ChochoError, open_l2, series
from chocho_dask.analysis.series.overlap import index_regions, region_overlaps
from tests.analysis.l2_files import as_official, squares, write_l2
from tests.analysis.pages import MARKUP, Page, chocho, table

pytestmark = pytest.mark.usefixtures("in_this_thread")
MOLECULES = 6.02214e19


def true_area(shapes):
    """On the unit sphere, in Lambert's cylindrical equal-area projection."""

    def project(points):
        return np.column_stack([np.radians(points[:, 0]), np.sin(np.radians(points[:, 1]))])

    return shapely.area(shapely.transform(shapely.segmentize(shapes, 0.02), project))


def blob(random, x, y, radius, points):
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    radii = radius * random.uniform(0.6, 1, points)
    return shapely.Polygon(np.c_[x + radii * np.cos(angles), y + radii * np.sin(angles)])


def tilted(random, scanlines, rows, south, west, size):
    """Corners as they are stored, in float32 and within 180 degrees, and the pixels' polygons."""
    y, x = squares(scanlines, rows, size=size)
    shear = random.uniform(-0.3, 0.3)
    y, x = south + y + shear * x, west + x - shear * y
    y, x = np.float32(y), np.float32((x + 180) % 360 - 180)
    onward = x.astype(float) + 360 * ((x < 0) & (west > 90))
    return (y, x), shapely.polygons(np.stack([onward, y], axis=-1))


def geojson(**shapes):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.mark.parametrize(("west", "south"), [(10, 55), (176, -20)])
def test_series_equal_means_worked_from_pixel_polygons(tmp_path, west, south):
    random = np.random.default_rng(west)
    regions = {
        "holed": blob(random, west + 4, south + 4, 3.5, 400)
        - blob(random, west + 4, south + 4, 1, 9),
        "two parts": blob(random, west + 1, south + 1, 1, 7)
        | blob(random, west + 7, south + 6, 2, 90),
        "within a pixel": blob(random, west + 3, south + 3, 0.03, 5),
    }
    overpasses = []
    for start in ("2021-08-01T12:00", "2021-08-20T12:00", "2021-09-03T12:00"):
        corners, polygons = tilted(random, 20, 18, south, west, 0.45)
        values = np.float32(random.uniform(1e-6, 1e-5, (3, 20, 18)))
        qa = random.integers(35, 101, (20, 18))
        errors = {"random": values[1], "systematic": values[2]}
        write_l2(tmp_path, values[0], corners=corners, qa=qa, start=start, **errors)
        overpasses.append((polygons[qa >= 50], values[:, qa >= 50].astype(float)))
    result = series(tmp_path, geojson(**regions))
    assert result.period.values.tolist() == ["2021-08", "2021-09"]
    for step, own in enumerate((overpasses[:2], overpasses[2:])):
        polygons, (column, noise, bias) = (np.hstack(x) for x in zip(*own, strict=True))
        for name, shape in regions.items():
            w, ours = true_area(shapely.intersection(polygons, shape)), result.sel(region=name)
            ours = ours.isel(time=step)
            assert ours.pixels == np.count_nonzero(w)
            if w.any():
                expected = np.array([w @ column, np.hypot.reduce(w * noise), w @ bias]) / w.sum()
                found = [ours[x] for x in ("column", "random_error", "systematic_error")]
                np.testing.assert_allclose(found, expected * MOLECULES, rtol=1e-5)
            seen = true_area(shapely.union_all(polygons) & shape) / true_area(shape)
            assert ours.coverage == pytest.approx(seen, abs=1e-5 if step else 0.01)
            assert ours.area == pytest.approx(true_area(shape) * 6371.0072**2, rel=1e-5)


@given(st.integers(0, 2**32), st.sampled_from([0.05, 0.5, 4]))
def test_shared_areas_agree_with_geos(seed, size):
    random = np.random.default_rng(seed)
    west, south = random.uniform(-150, 60), random.uniform(-70, 50)
    corners, polygons = tilted(random, 3, 3, south, west, size)
    shapes = [
        blob(
            random,
            west + size,
            south + size,
            size * random.uniform(0.2, 4),
            random.integers(3, 200),
        )
        for _ in range(3)
    ]
    found = np.zeros((3, 9))
    for pairs, _ in region_overlaps(index_regions(shapes), *corners, np.ones((3, 3), bool)):
        found[pairs.index[pairs.place], pairs.pixel] = pairs.weight
    expected = true_area(shapely.intersection(np.array(shapes)[:, None], polygons.ravel()))
    np.testing.assert_allclose(found, expected, atol=2e-4 * true_area(polygons).max())


def test_many_regions_on_each_other_are_summed_a_few_at_a_time(tmp_path):
    write_l2(tmp_path, np.ones((40, 40)) * np.arange(40) * 1e-6, corners=squares(40, 40, size=0.25))
    boxes = {f"{n}": shapely.box(-1, -1, 0.25 * (40 - n % 5), 11) for n in range(90)}
    result = series(tmp_path, geojson(**boxes)).isel(time=0)
    rows = 40 - np.arange(90) % 5
    assert result.pixels.values.tolist() == (40 * rows).tolist()
    np.testing.assert_allclose(result["column"], (rows - 1) / 2 * 1e-6 * MOLECULES, rtol=1e-6)


def test_a_pixel_on_the_pole_counts_with_its_whole_area(tmp_path):
    write_l2(
        tmp_path, [[1e-5]], corners=(np.full((1, 1, 4), 89.0), np.array([[[10, 100, -170, -80]]]))
    )
    result = series(tmp_path, bbox=(-180, 88, 180, 90)).squeeze()
    assert result.pixels == 1
    assert result.coverage == pytest.approx(2 / (np.pi * 2**2), rel=2e-3)


@pytest.fixture(scope="module")
def years(tmp_path_factory):
    folder = tmp_path_factory.mktemp("years")
    days = ["2020-11-30", "2020-12-01", "2021-02-28", "2021-03-01", "2021-12-31"]
    for value, day in enumerate(days, 1):
        write_l2(folder, np.full((2, 2), value * 1e-6), start=f"{day}T12:00")
    return folder


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ("season", {"2020-SON": 1, "2021-DJF": 2.5, "2021-MAM": 4, "2022-DJF": 5}),
        ("year", {"2020": 1.5, "2021": 4}),
        ("all", {"2020-11-30/2021-12-31": 3}),
        (
            "day",
            {"2020-11-30": 1, "2020-12-01": 2, "2021-02-28": 3, "2021-03-01": 4, "2021-12-31": 5},
        ),
    ],
)
def test_periods_and_the_seasonal_cycle(years, period, expected):
    result = series(years, bbox=(0, 0, 4, 2), period=period).isel(region=0)
    means = result["column"].values / MOLECULES * 1e6
    assert dict(zip(result.period.values, means, strict=True)) == pytest.approx(expected)
    assert result.overall == pytest.approx(3e-6 * MOLECULES)
    np.testing.assert_allclose(result.coverage, 0.5, atol=1e-9)
    cycle = result.seasonal_cycle.dropna("month").to_series() / MOLECULES * 1e6
    assert cycle.to_dict() == pytest.approx({2: 3, 3: 4, 11: 1, 12: 3.5})


def test_a_dataset_and_a_cluster_give_the_same_series(years, client, capsys):
    expected = series(years, shapely.box(0.3, 0.3, 5, 5), period="year")
    with dask.config.set(scheduler=client):
        for l2 in (years, open_l2(years, units="molec cm-2")):
            found = series(l2, shapely.box(0.3, 0.3, 5, 5), period="year", progress=True)
            xr.testing.assert_allclose(found, expected, rtol=1e-6)
            assert "5/5" in capsys.readouterr().err


def test_official_files_give_the_same_series(shared, tmp_path):
    ours = next(Path(__file__).parents[1].glob("interface/stored/0.1.0/*L2__CHOCHO*"))
    official = as_official(shared / "real/PAL_L2__CHOCHO_layout_2024.txt", ours, tmp_path)
    found, expected = (series(x, bbox=(-180, -60, 180, 60)) for x in (official, ours))
    assert expected.pixels > 20
    xr.testing.assert_equal(found, expected)


def test_the_command_keeps_names_as_text(years, tmp_path):
    names = [MARKUP, '=HYPERLINK("x")', "São Paulo, 東京", "</title></svg><script>"]
    shapes = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 3, 1), shapely.box(0, 1, 1, 2)]
    shapes.append(shapely.box(50, 50, 51, 51))
    (tmp_path / "r.geojson").write_text(
        json.dumps(geojson(**dict(zip(names, shapes, strict=True))))
    )
    options = "--regions", tmp_path / "r.geojson", "--period", "year", "--output", tmp_path / "out"
    assert "3 of 4 region(s)" in chocho("series", years, *options)
    rows = table(tmp_path / "out/series.csv")
    assert [row["region"] for row in rows[::2]] == [MARKUP, "'" + names[1], *names[2:]]
    assert float(rows[0]["column"]) == pytest.approx(1.5e-6 * MOLECULES)
    assert [rows[2][x] for x in ("period", "pixels", "coverage", "which_column")] == [
        "2020",
        "2",
        "0.5",
        "standard",
    ]
    assert [rows[-1][x] for x in ("column", "pixels", "coverage")] == ["", "0", "0"]
    page = Page(tmp_path / "out/series.html")
    assert all(name in page.text for name in names)
    assert not page.tags & {"script", "img"}
    assert all(source.startswith("#") for source in page.sources)
    dots = re.findall(r'class="dots"[^>]* d="([^"]*)"', (tmp_path / "out/series.html").read_text())
    assert [path.count("M") for path in dots] == [2, 4] * 3


def test_refusals_leave_no_files(years, tmp_path):
    box = {"bbox": (0, 0, 1, 1)}
    for options, message in (
        ({}, "either regions or a box"),
        ({"bbox": (50, 50, 60, 60)}, "no pixel in any region"),
        ({**box, "period": "decade"}, "none of orbit, day, week, month"),
        ({**box, "column": "refined"}, "no refined column; `chocho refine`"),
        ({**box, "output": tmp_path / "series.csv"}, "must be a folder"),
    ):
        with pytest.raises(ChochoError, match=message):
            series(years, **{"output": tmp_path / "out"} | options)
    assert not list(tmp_path.iterdir())
    (tmp_path / "series.csv").write_text("station,time,column\n")
    with pytest.raises(ChochoError, match="would be lost"):
        series(years, **box, output=tmp_path)


@given(
    st.lists(
        st.floats(width=32) | st.sampled_from([-180, -90, 90, 180, 360]), min_size=8, max_size=8
    )
)
def test_any_corners_give_an_area_within_the_globe(numbers):
    index = index_regions([shapely.box(-180, -90, 180, 90)])
    corners = np.array(numbers, np.float32).reshape(2, 1, 4)
    for pairs, hits in region_overlaps(index, *corners, np.ones(1, bool)):
        assert pairs.weight.size <= 1
        assert 0 <= pairs.weight.sum() < 4.1 * np.pi
        assert hits.max() <= pairs.weight.size
