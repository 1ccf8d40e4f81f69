import pkgutil
import tomllib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from chocho_dask import ChochoError, grid, open_l2
from chocho_dask.analysis.reading.l2_file import L2File
from tests.analysis.l2_files import COLUMN, as_official, write_l2

pytestmark = pytest.mark.usefixtures("in_this_thread")


@pytest.fixture(scope="module")
def ours(small_run):
    return sorted(small_run.l2_files)


def test_groups_and_files_are_joined_without_reading_a_pixel(ours, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(L2File, "_read", lambda *_: pytest.fail("a pixel was read"))
        l2 = open_l2(ours[0].parent, units="DU", min_qa=0.5)
    assert l2.averaging_kernel.dims == ("scanline", "ground_pixel", "layer")
    assert {"time", "orbit", "latitude", "longitude"} <= set(l2.surface_albedo.coords)
    assert (np.diff(l2.time) > np.timedelta64(0)).all()
    with netCDF4.Dataset(ours[1]) as file:
        part = l2.isel(scanline=(l2.orbit == file.orbit).to_numpy())
        product, details = file["PRODUCT"], file["PRODUCT/SUPPORT_DATA/DETAILED_RESULTS"]
        good = product["qa_value"][0] > 0.495
        random, systematic = product[f"{COLUMN}_precision"][0], details[f"{COLUMN}_trueness"][0]
        total = np.ma.where(good, np.ma.sqrt(random**2 + systematic**2), np.nan).filled(np.nan)
        assert np.isfinite(total).any() and not good.all()
        np.testing.assert_allclose(part[f"{COLUMN}_total_error"], total * 2241.15, rtol=1e-6)
        slant = details["fitted_slant_columns"][0].filled(np.nan)
        np.testing.assert_array_equal(part.fitted_slant_columns, slant)
        widths = details["WAVELENGTH_CALIBRATIONS/slit_fwhm"][:].filled(np.nan)
        np.testing.assert_array_equal(l2.slit_fwhm.sel(file=ours[1].name), widths)


def test_official_files_read_and_grid_like_ours(ours, shared, tmp_path):
    layout = shared / "real" / "PAL_L2__CHOCHO_layout_2024.txt"
    path = as_official(layout, ours[0], tmp_path)
    with netCDF4.Dataset(path) as file:
        assert "METADATA" not in file.groups
        assert "_FillValue" not in file["PRODUCT"][COLUMN].ncattrs()
    official, own = (open_l2(x, min_qa=0.5).drop_vars("file") for x in (path, ours[0]))
    assert "processing_quality_flags" not in official
    xr.testing.assert_equal(official, own.drop_vars(set(own.variables) - set(official.variables)))
    xr.testing.assert_equal(grid(path, 5), grid(ours[0], 5))
    assert open_l2([path, ours[1]]).sizes["scanline"] == open_l2(ours[:2]).sizes["scanline"]


def test_every_qa_limit_keeps_its_own_value(tmp_path):
    path = write_l2(tmp_path, np.ones((1, 102)), qa=[*range(101), 255])
    assert open_l2(path).qa_value[0, :101].values.tolist() == [x / 100 for x in range(101)]
    for stored in range(101):
        limit = np.float32(stored / 100) if stored % 2 else stored / 100
        kept = np.isfinite(open_l2(path, min_qa=limit)[COLUMN].values[0])
        assert np.flatnonzero(kept).tolist() == list(range(stored, 101))


@pytest.mark.parametrize("pixel_times", [False, True])
def test_times_cross_midnight_and_fills_become_missing(tmp_path, pixel_times):
    column = [[1, np.nan]] * 4
    path = write_l2(tmp_path, column, start="2021-08-15T23:59:59", pixel_times=pixel_times)
    with h5py.File(path, "r+") as file:
        file["PRODUCT/delta_time"][0, 1] = netCDF4.default_fillvals["i4"]
    l2 = open_l2(path, units="molec cm-2")
    times = ["2021-08-15T23:59:59", "NaT", "2021-08-16T00:00:00.680", "2021-08-16T00:00:01.520"]
    np.testing.assert_array_equal(l2.time, np.array(times, "M8[ns]"))
    np.testing.assert_allclose(l2[COLUMN], [[6.02214e19, np.nan]] * 4, rtol=1e-6)
    assert grid(path, 1, period="day")["count"].sum(["latitude", "longitude"]).values.tolist() == [
        2,
        2,
    ]


def test_overlapping_granules_count_once_and_offline_wins(tmp_path):
    for value, start, orbit in ((1, "12:00:00", 7), (2, "12:00:08", 8), (3, "12:00:16", 8)):
        options = {"start": f"2021-08-15T{start}", "orbit": orbit, "version": (9, 0, 0)}
        write_l2(tmp_path, np.full((10, 1), value), step=1000, file_class="NRTI", **options)
    assert open_l2(tmp_path).sizes["scanline"] == 26
    write_l2(tmp_path, np.full((3, 1), 4), step=1000, start="2021-08-15T12:00:02.050")
    assert open_l2(tmp_path)[COLUMN][:, 0].values.tolist() == [
        1,
        1,
        4,
        4,
        4,
        1,
        1,
        1,
        *[2] * 8,
        *[3] * 10,
    ]
    assert grid(tmp_path, 1)["count"].sum() == 26


def test_the_later_version_of_an_orbit_wins_with_a_warning(tmp_path, caplog):
    old = write_l2(tmp_path, [[1]], version=(1, 9, 0))
    write_l2(tmp_path, [[2]], version=(1, 10, 0))
    assert open_l2([tmp_path, old, tmp_path / "*.nc"])[COLUMN].values.tolist() == [[2]]
    assert old.name in caplog.text


def test_the_declared_engine_gives_the_same_dataset(tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    engine = pkgutil.resolve_name(project["entry-points"]["xarray.backends"]["chocho"])
    path = write_l2(tmp_path, [[1, 2], [3, 4]], qa=[100, 10])
    expected = open_l2(path, units="DU", min_qa=0.5)
    for chunks in (None, {}):
        opened = xr.open_dataset(path, engine=engine, units="DU", min_qa=0.5, chunks=chunks)
        assert (opened[COLUMN].chunks is None) == (chunks is None)
        assert float(opened[COLUMN][1, 0]) == pytest.approx(3 * 2241.15)
        xr.testing.assert_identical(opened.load(), expected)


def test_wrong_input_is_named(tmp_path, small_day, ours):
    (tmp_path / "empty").mkdir()
    (tmp_path / "page.nc").write_text("<html>")
    (tmp_path / "cut.nc").write_bytes(ours[0].read_bytes()[:50_000])
    narrow = write_l2(tmp_path / "narrow", [[1]], start="2020-01-01")
    for paths, message in (
        (next(small_day.rglob("*L1B_RA_BD4*")), "L1B_RA_BD4.*this is an L1b file"),
        (next(ours[0].parent.glob("*AUX_BGCHO*")), "AUX_BGCHO.*not an L2 file"),
        (tmp_path / "empty", "empty: it holds no L2 file"),
        (tmp_path / "*.h5", "no such file"),
        (tmp_path / "page.nc", "page.nc: this is a web page"),
        (tmp_path / "cut.nc", "cut.nc: the file is truncated"),
        ([], "no L2 files"),
    ):
        with pytest.raises(ChochoError, match=message):
            open_l2(paths)
    for options in ({"units": "ppb"}, {"min_qa": 50}, {"gas": "ozone"}):
        with pytest.raises(ChochoError, match=str(*options.values())):
            open_l2(narrow, **options)
