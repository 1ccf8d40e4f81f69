import dask
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.image import imread

from chocho_dask import ChochoError, compare, grid, merge_grids, open_l2, ratio, series
from chocho_dask.formats.products.gases import HCHO
from tests.analysis.l2_files import COLUMN, squares, write_l2
from tests.analysis.pages import Page, chocho, table

pytestmark = pytest.mark.usefixtures("in_this_thread")
RATIO = "glyoxal_to_formaldehyde_ratio"
CELL = {"resolution": 2, "bbox": (0, 0, 2, 2)}
UNIT = 1e-5


def both(folder, glyoxal, formaldehyde, *, qa=(100, 100), **options):
    glyoxal, formaldehyde = (UNIT * np.array(x) for x in (glyoxal, formaldehyde))
    write_l2(folder, glyoxal, qa=qa[0], random=2 * UNIT, systematic=0.3 * UNIT, **options)
    errors = {"random": 10 * UNIT, "systematic": 8 * UNIT}
    write_l2(folder, formaldehyde, qa=qa[1], gas=HCHO, pixel_times=True, **errors, **options)


def test_the_ratio_of_the_means_and_its_errors_by_hand(tmp_path):
    both(tmp_path, [[1, 3], [1, 3]], [[10, 70], [10, 70]])
    cell = ratio(tmp_path, **CELL).squeeze()
    assert cell[RATIO] == pytest.approx(2 / 40)
    assert cell[f"{RATIO}_precision"] == pytest.approx(0.05 * np.hypot(1 / 2, 5 / 40))
    assert cell[f"{RATIO}_trueness"] == pytest.approx(0.05 * np.hypot(0.3 / 2, 8 / 40))
    assert np.isfinite(ratio(tmp_path, **CELL, significance=7.9)[RATIO]).all()
    faint = ratio(tmp_path, **CELL, significance=8.1).squeeze()
    assert np.isnan(faint[RATIO])
    assert faint[HCHO.column] == pytest.approx(40 * UNIT)


def test_only_places_and_overpasses_with_both_gases_count(tmp_path, caplog):
    qa = [[100, 49], [100, 50]], [[100, 100], [50, 51]]
    both(tmp_path, [[1, 99], [99, 3]], [[30, 999], [999, 50]], qa=qa)
    write_l2(tmp_path, np.ones((2, 2)), start="2021-08-15T13:41")
    write_l2(tmp_path, np.ones((2, 2)), start="2021-08-15T10:19", gas=HCHO)
    cell = ratio(tmp_path, **CELL).squeeze()
    assert (cell[RATIO], cell["count"]) == (pytest.approx(0.05), 2)
    assert "2 of glyoxal's 4 scanlines have no formaldehyde" in caplog.text
    row = ratio(tmp_path, regions=shapely.box(0, 0, 2, 2)).squeeze()
    assert (row.ratio, row.pixels) == (pytest.approx(0.05, rel=1e-3), 2)


def test_pixels_of_another_shape_are_paired_by_place(tmp_path):
    """Each formaldehyde pixel holds four of glyoxal, across the date line, and one is bad."""
    corners = squares(4, 4, west=179, size=0.5)
    write_l2(tmp_path, np.full((4, 4), UNIT), corners=corners, random=0)
    write_l2(
        tmp_path,
        UNIT * np.array([[10, 20], [60, 999]]),
        corners=squares(2, 2, west=-181),
        gas=HCHO,
        qa=[[100, 100], [100, 0]],
        random=3 * UNIT,
        start="2021-08-15T12:00:00.400",
        step=1680,
    )
    row = ratio(tmp_path, regions=shapely.box(179, 0, 181, 2)).squeeze()
    assert (row.pixels, row.ratio) == (12, pytest.approx(1 / 30, rel=1e-3))
    assert row.ratio_random_error / row.ratio == pytest.approx(3 / np.sqrt(3) / 30, rel=1e-3)


def test_a_simulated_ratio_is_within_its_error_in_68_percent_of_the_cells(tmp_path):
    random = np.random.default_rng(1)
    for day in (1, 2, 3):
        corners = squares(240, 240, *random.uniform(-0.5, 0, 2), size=0.17)
        truth = 3e-4 * (1.5 + np.sin(corners[0][..., 0] / 3)) * random.uniform(0.7, 1.3)
        options = {"corners": corners, "start": f"2021-08-0{day}T12:00"}
        for share, noise, more in ((0.03, 1.5e-5, {}), (1, 2e-4, {"gas": HCHO})):
            error = noise * random.uniform(0.5, 1.5, truth.shape)
            qa = 100 * (random.random(truth.shape) < 0.7)
            write_l2(
                tmp_path,
                random.normal(share * truth, error),
                qa=qa,
                random=error,
                **options,
                **more,
            )
    cells = ratio(tmp_path, resolution=1, bbox=(0, 0, 40, 40))
    assert cells[RATIO].count() > 1500
    within = (abs(cells[RATIO] - 0.03) < cells[f"{RATIO}_precision"]).sum() / cells[RATIO].count()
    assert within == pytest.approx(0.683, abs=0.03)


def test_granules_datasets_and_a_cluster_give_the_same_ratio(tmp_path, client):
    random = np.random.default_rng(0)
    glyoxal, formaldehyde = random.uniform(1, 2, (2, 6, 4)) * [[[1]], [[90]]]
    both(tmp_path / "whole", glyoxal, formaldehyde)
    expected = ratio(tmp_path / "whole", resolution=2, bbox=(0, 0, 4, 6))
    (own,) = (tmp_path / "whole").glob("*CHOCHO*")
    parts = [
        write_l2(
            tmp_path,
            UNIT * formaldehyde[at : at + 3],
            corners=squares(3, 4, south=at),
            gas=HCHO,
            start=np.datetime64("2021-08-15T12:00", "ms") + 840 * at,
            random=10 * UNIT,
            systematic=8 * UNIT,
        ).rename(tmp_path / f"{at}.nc")
        for at in (0, 3)
    ]
    with dask.config.set(scheduler=client):
        for given in ([[*parts, own]], [open_l2(own), open_l2(parts, units="DU")]):
            found = ratio(*given, resolution=2, bbox=(0, 0, 4, 6))
            xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("ending", ["nc", "zarr", "tif"])
def test_merged_ratios_are_the_ratio_of_all_their_pixels(tmp_path, ending):
    """The first day's formaldehyde is too faint for a ratio of its own, and still counts."""
    both(tmp_path / "l2/a", [[1, 3], [1, 3]], [[5, 15], [5, 15]])
    qa = [[100, 100], [0, 0]], 100
    both(tmp_path / "l2/b", [[4, 6], [9, 9]], [[90, 110], [9, 9]], qa=qa, start="2021-08-16T12:00")
    parts = [tmp_path / f"{name}.{ending}" for name in "ab"]
    for path, alone in zip(parts, (np.nan, 0.05), strict=True):
        with ratio(tmp_path / "l2" / path.stem, **CELL, output=path) as part:
            assert float(part[RATIO].squeeze()) == pytest.approx(alone, nan_ok=True)
    merged = merge_grids(parts)
    assert float(merged[RATIO].squeeze()) == pytest.approx(18 / 240, rel=1e-3)
    xr.testing.assert_allclose(merged, ratio(tmp_path / "l2", **CELL), rtol=1e-6, atol=0)
    chocho("merge", *parts, "--output", tmp_path / "all.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "all.nc")[RATIO], merged[RATIO])


def test_ratios_merge_only_with_their_like(tmp_path):
    both(tmp_path, [[1, 3], [1, 3]], [[10, 70], [10, 70]])
    first = ratio(tmp_path, **CELL)
    for other, cause in (
        (grid(tmp_path, **CELL, gas="glyoxal"), "a grid of columns, and grid 1 is a ratio"),
        (ratio(tmp_path, **CELL, hcho_min_qa=0.7), "hcho_min_qa 0.7 .* hcho_min_qa 0.51"),
        (ratio(tmp_path, **CELL, significance=2), "significance 2, .* significance 3"),
        (first, "count twice"),
        (ratio(tmp_path, regions=shapely.box(0, 0, 2, 2)), "not a grid"),
    ):
        with pytest.raises(ChochoError, match=f"grid 2: .*{cause}"):
            merge_grids([first, other])


def test_the_command_writes_a_grid_with_a_map_or_a_series(tmp_path):
    both(tmp_path / "l2", [[1, 3], [2, 3]], [[50, 70], [50, 70]])
    options = "--resolution", 1, "--bbox", 0, 0, 3, 3, "--output", tmp_path / "r.nc"
    chocho("ratio", tmp_path / "l2", *options)
    cells = xr.load_dataset(tmp_path / "r.nc")
    assert cells[RATIO][0, 0, 0] == pytest.approx(0.02)
    assert (cells.attrs["column"], cells.hcho_min_qa, cells.significance) == ("standard", 0.51, 3)
    assert cells[COLUMN].count() == 4
    assert (np.ptp(imread(tmp_path / "r.png")[..., :3], axis=-1) > 0.2).mean() > 0.1
    with pytest.raises(ChochoError, match="this is a ratio"):
        compare(tmp_path / "r.nc", tmp_path / "r.nc")

    (tmp_path / "r.json").write_text(shapely.to_geojson(shapely.box(1, 0, 2, 2)))
    chocho("ratio", tmp_path / "l2", "--regions", tmp_path / "r.json", "--output", tmp_path / "out")
    (row,) = table(tmp_path / "out/series.csv")
    assert (row["period"], float(row["ratio"])) == ("2021-08", pytest.approx(3 / 70))
    assert "Glyoxal over formaldehyde in 1 region" in Page(tmp_path / "out/series.html").text
    with pytest.raises(ChochoError, match="would be lost"):
        series(tmp_path / "l2", bbox=(0, 0, 1, 1), output=tmp_path / "out")


def test_what_is_missing_is_named(tmp_path):
    path = write_l2(tmp_path, [[UNIT]])
    for given, message in ((tmp_path, "no L2 file of hcho"), (path, "L2__HCHO__")):
        with pytest.raises(ChochoError, match=message):
            ratio(given)
    write_l2(tmp_path, [[UNIT]], gas=HCHO, start="2021-08-16T12:00")
    with pytest.raises(ChochoError, match="share no overpass"):
        ratio(tmp_path)
    write_l2(tmp_path, [[UNIT]], gas=HCHO, qa=50)
    with pytest.raises(ChochoError, match="with good formaldehyde"):
        ratio(tmp_path, resolution=10)
