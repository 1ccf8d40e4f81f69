"""An archive of years of downloads by several people gives the columns of a clean folder."""

import logging
import os
import shutil

import netCDF4
import numpy as np
import pytest
from typer.testing import CliRunner

import chocho_dask
from chocho_dask.cli import app
from chocho_dask.formats.granules.cropped import Crop
from tests.archives import granules
from tests.archives.granules import NO_REPORT, WEB_PAGE, name, pack, rewrite, select
from tests.products import assert_same_columns, attributes


def as_served(key, variable):
    """Dimensions reversed, small pixels padded, time per pixel, and no declared fill value."""
    if key == "small_pixel_radiance":
        granules.pad_small_pixels(variable)
    if key == "delta_time":
        granules.time_per_pixel(variable, rows=6)
    variable["attributes"].pop("_FillValue", None)
    granules.reverse_dimensions(variable)


def as_repacked(key, variable):
    """Other chunks, the other byte order, and other flag bits."""
    if key == "radiance":
        variable["values"] = variable["values"].astype(">f4")
        variable["options"] = {"chunksizes": (1, 23, 4, 200), "zlib": True, "endian": "big"}
    if key == "ground_pixel_quality":
        variable["values"] = variable["values"].astype(np.uint16) << 3 | 1
        del variable["attributes"]["_FillValue"]
        variable["attributes"]["flag_masks"] = (
            variable["attributes"]["flag_masks"].astype("u2") << 3
        )


def with_more_scanlines(key, variable):
    select(variable, "scanline", [0] * 7 + list(range(160)))
    if key == "delta_time":
        variable["values"][0, :7] -= 840 * np.arange(7, 0, -1, dtype=np.int32)


def moved(path, folder, old="", new=""):
    folder.mkdir(parents=True, exist_ok=True)
    return path.rename(folder / path.name.replace(old, new))


@pytest.fixture(scope="module")
def archive(small_day, tmp_path_factory):
    root = tmp_path_factory.mktemp("untidy")
    top, disk = root / "S5P [2021] données", root / "other disk"
    radiances, no2, sun = granules.copy_day(small_day, top)

    rewrite(radiances[0], as_served)
    moved(radiances[0], top / "a" / "b c" / "日本", ".nc", os.fsdecode(b"_r\xe9duit.nc"))
    rewrite(no2[0], with_more_scanlines)
    moved(no2[0], top / os.fsdecode(b"donn\xe9es"), "TEST", "PAL_")
    (top / radiances[1].name.replace("_03_020100_", "_02_020000_")).write_bytes(WEB_PAGE)
    moved(radiances[1], top, ".nc", ".zip")
    (top / no2[1].name).symlink_to(moved(no2[1], disk / "no2"))
    rewrite(radiances[2], as_repacked)
    pack(top / "order 17.zip", {f"x/{path.name}": path for path in (radiances[2], no2[2])})
    later = name("L1B_IR_UVN", 19910, "20210816T180000_20210816T194130")
    pack(disk / later.replace(".nc", ".zip"), {later: sun})
    (top / "sun").symlink_to(disk)
    (top / "a" / "up").symlink_to(top)

    for stray in (name(orbit=19887, end=".nc.part"), "._" + no2[0].name, name("L1B_RA_BD3")):
        (top / stray).write_bytes(b"\x89HDF")
    return top


def test_the_columns_are_those_of_the_clean_folder(archive, small_run, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "chocho_dask"):
        inputs = [archive, archive / "order 17.zip"]
        summary = chocho_dask.run(inputs, tmp_path / "résultats 1", NO_REPORT)
    assert summary.status == 0
    assert_same_columns(summary.l2_files, small_run.l2_files)
    assert any("_02_020000_" in x and "is preferred" in x for x in caplog.messages)
    used = " ".join(attributes(summary.l2_files[1])["input_files"])
    assert "RA_BD4" in used and "_02_020000_" not in used


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)])


def test_inspect_accounts_for_every_file(archive):
    result = inspect(archive)
    assert result.exit_code == 0
    table, passed = result.stdout.split("Passed over")
    rows = [line.split() for line in table.splitlines() if "RA_BD4" in line]
    assert [(row[2], int(row[3]) > 0, int(row[4]) > 0) for row in rows] == [
        ("160", pacific, pacific) for pacific in (True, False, True)
    ]
    assert (table.count("L2__NO2___"), table.count("_19910_")) == (3, 2)
    assert "order 17.zip:x/S5P" in table and "donn\\udce9es" in table
    for reason in ("unfinished download", "hidden file", "another product", "is preferred"):
        assert passed.count(reason) == 1


def test_inspect_says_what_is_missing(small_day, tmp_path):
    radiances, no2, sun = granules.copy_day(small_day, tmp_path / "in")
    radiances[0].write_bytes(WEB_PAGE)
    no2[2].unlink()
    sun.unlink()
    result = inspect(tmp_path, "--day", "2021-08-15")
    assert result.exit_code == 3
    problems = [line for line in result.stdout.splitlines() if line.startswith("  problem")]
    causes = ["web page", "no L2__NO2___ file", "no irradiance", "reference sector", "background"]
    assert all(cause in line for cause, line in zip(causes, problems, strict=True))
    assert "of the days asked for" in str(inspect(tmp_path, "--from", "2021-08-16").exception)


def test_inspect_and_compare_tell_of_cropped_files(small_day, tiny, tmp_path):
    def crop(path, scanlines):
        with netCDF4.Dataset(path, "a") as file:
            file.setncatts(Crop(np.arange(scanlines) < 60, ("a box",), "").attributes())
        return path

    radiances, no2, _ = granules.copy_day(small_day, tmp_path / "in")
    paths = crop(radiances[1], 160), crop(no2[2], 160)
    lines = [x for x in inspect(tmp_path / "in").stdout.splitlines() if x.startswith("  cropped")]
    for path, line in zip(paths, lines, strict=True):
        assert f"{path.name}: it is cropped to 60 of its 160 scanlines, for a box" in line
    whole = min(tiny.output.rglob("*L2__CHOCHO*.nc"))
    figures = chocho_dask.compare(whole, crop(shutil.copy(whole, tmp_path), 96))
    assert "60 scanlines are shared" in figures.comment and not figures.only_reference.any()
    assert "The other has 1 cropped file(s)" in figures.comment
