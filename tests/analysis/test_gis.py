"""GDAL's own programs on our grids, and the names that outputs may have."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

from chocho_dask import ChochoError, grid, limits, merge_grids
from tests.analysis.l2_files import COLUMN, squares, write_l2
from tests.outside import needs

pytestmark = pytest.mark.usefixtures("in_this_thread")
VALUES = np.float32(1e-6 * np.arange(1, 13).reshape(3, 4))


def gdal(*command, points=()):
    needs(shutil.which("gdalinfo"), "needs GDAL's command-line tools")
    text = "".join(f"{x} {y}\n" for x, y in points)
    run = subprocess.run(list(map(str, command)), input=text, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize(
    ("west", "bbox"),
    [
        (-60, None),
        (-60, (-61, -2, -55, 3)),
        (178, (177, -1, -177, 4)),
        (178, None),
        (0, (0, 0, 4, 1)),
    ],
)
def test_gdal_reads_the_right_value_at_given_coordinates(tmp_path, suffix, west, bbox):
    path = tmp_path / f"day{suffix}"
    grid(
        write_l2(tmp_path, VALUES, corners=squares(3, 4, west=west)),
        0.5 + 0.5 * (west == 0),
        bbox=bbox,
        output=path,
    ).close()
    name = path if suffix == ".tif" else f'NETCDF:"{path}":{COLUMN}'
    rows = 1 if west == 0 else 3
    points = [(west + x + 0.9, y + 0.1) for y in range(rows) for x in range(4)]
    if suffix == ".tif" or bbox is None:  # In netCDF, a box's longitudes run on past 180.
        points = [((x + 180) % 360 - 180, y) for x, y in points]
    found = gdal("gdallocationinfo", "-wgs84", "-valonly", "-b", 1, name, points=points)
    np.testing.assert_allclose(np.array(found.split(), float), VALUES[:rows].ravel(), rtol=1e-6)
    assert 'ID["EPSG",4326]' in gdal("gdalinfo", name)


def test_the_geotiff_is_cloud_optimised_and_describes_its_bands(tmp_path):
    paths = [write_l2(tmp_path, VALUES * day, start=f"2021-08-0{day}") for day in (1, 2)]
    grid(paths, 1, period="day", output=tmp_path / "days.TIFF")
    about = json.loads(gdal("gdalinfo", "-json", tmp_path / "days.TIFF"))
    assert about["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    assert (about["metadata"][""]["column"], about["metadata"][""]["format_version"]) == (
        "standard",
        "1",
    )
    first, seventh = about["bands"][::6]
    assert [x["description"] for x in (first, seventh)] == [f"{COLUMN} 2021-08-0{x}" for x in "12"]
    assert (first["unit"], first["noDataValue"], len(first["overviews"])) == ("mol m-2", "NaN", 1)
    assert sorted(x.name for x in tmp_path.iterdir() if x not in paths) == ["days.TIFF"]


def test_a_geotiff_opens_as_the_same_grid_and_merges(tmp_path, monkeypatch):
    corners = squares(3, 4, west=178)
    paths = [write_l2(tmp_path, VALUES * x, corners=corners, start=f"2021-08-0{x}") for x in (1, 2)]
    options = {"resolution": 0.4, "bbox": (177, 0, -179, 2)}
    written = grid(paths, **options, period="day", output=tmp_path / "days.tif")
    expected = grid(paths, **options, period="day")
    xr.testing.assert_identical(written, expected.assign_attrs(history=written.history))
    merged = merge_grids(tmp_path / "days.tif")
    xr.testing.assert_allclose(merged, grid(paths, **options), rtol=1e-12, atol=0)
    gdal("gdal_translate", "-b", 1, tmp_path / "days.tif", tmp_path / "one.tif")
    with pytest.raises(ChochoError, match=r"one\.tif: .* was changed"):
        merge_grids(tmp_path / "one.tif")
    monkeypatch.setattr(limits, "MAX_GEOTIFF_BANDS", 11)
    with pytest.raises(ChochoError, match=r"12 bands.*\.nc for netCDF"):
        grid(paths, **options, period="day", output=tmp_path / "days.tif")


def test_zarr_has_the_grid_mapping_too(tmp_path):
    stored = grid(write_l2(tmp_path, VALUES), 10, output=tmp_path / "day.zarr")
    assert stored[stored[COLUMN].grid_mapping].grid_mapping_name == "latitude_longitude"


@pytest.mark.parametrize("name", ["day.nc4", "day", "day.2021", "day.v2"])
def test_a_name_of_no_other_format_is_netcdf(tmp_path, name):
    grid(write_l2(tmp_path, VALUES), 10, output=tmp_path / name).close()
    assert (tmp_path / name).read_bytes()[:4] == b"\x89HDF"


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_a_gis_s_statistics_and_overviews_do_not_outlive_the_map(tmp_path, suffix):
    path = tmp_path / f"map{suffix}"
    name = path if suffix == ".tif" else f'NETCDF:"{path}":{COLUMN}'
    for scale in (1, 3):
        grid(write_l2(tmp_path / "l2", VALUES * scale), 1, bbox=(0, 0, 4, 3), output=path).close()
        assert not list(tmp_path.glob(f"map{suffix}.*"))
        about = json.loads(gdal("gdalinfo", "-json", "-stats", name))["bands"][0]["metadata"][""]
        assert float(about["STATISTICS_MAXIMUM"]) == pytest.approx(12e-6 * scale)
        if suffix == ".tif":
            gdal("gdaladdo", "-ro", path, 2)
        assert list(tmp_path.glob(f"map{suffix}.*"))
