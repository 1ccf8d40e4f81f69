"""`chocho reprocess`, against runs from the radiances with the same settings."""

import json
import shutil
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest

import chocho_dask
from chocho_dask import ChochoError, Settings
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.cropped import Crop
from chocho_dask.formats.products import layout
from tests.analysis.l2_files import as_official
from tests.analysis.pages import chocho
from tests.pipeline.folders import long
from tests.products import COLUMN, MOLECULES, attributes, read

SLANT, FLAGS = "glyoxal_slant_column_corrected", "processing_quality_flags"
NEW = {
    "amf": {"clouds": True, "albedo_error": 0.05},
    "background": {"reference_column": 2e14, "max_cloud_fraction": 0.3, "latitude_bins": 2},
    "quality": {"cloud_fraction": 0.1},
    "errors": {"slant_trueness": 2e14},
}
SMOKE = {"plume_height": 3, "aerosol_optical_depth": 1, "single_scattering_albedo": 0.85}


@pytest.fixture(autouse=True)
def synchronous():
    """The session's cluster would else take the work."""
    with dask.config.set(scheduler="synchronous"):
        yield


def run(small_day, folder, **tables):
    settings = Settings(**tables, processing={"report": False})
    with dask.config.set(scheduler=None):
        return chocho_dask.run(small_day / "granules", folder, settings)


def assert_same(found, expected, names=None):
    """To the files' rounding: 12 bits for most variables, and 1e11 molec/cm2 for the columns."""
    found, expected = (x if isinstance(x, dict) else read(x) for x in (found, expected))
    assert found.keys() == expected.keys()
    assert np.isfinite(expected[COLUMN]).any()
    for name in names or expected:
        exact = expected[name].dtype.kind != "f"
        floor = 1e11 / MOLECULES if "column" in name and not name.startswith("fitted") else 0
        floor *= 10 if "refined" in name else 1  # It is made from the rounded radiance and shift.
        if name == "averaging_kernel":
            floor = 5e-3  # In a cloud's own layer, it feels the 2 Pa to which that is stored.
        np.testing.assert_allclose(
            found[name], expected[name], 0 if exact else 5e-4, 0 if exact else floor, err_msg=name
        )


@pytest.fixture(scope="module")
def new_run(client, small_day, tmp_path_factory):
    return run(small_day, tmp_path_factory.mktemp("new"), **NEW)


@pytest.fixture(scope="module")
def official(shared, small_run, tmp_path_factory):
    """Our values in the official layout, from a processor whose version is above ours."""
    folder, files = tmp_path_factory.mktemp("official"), []
    for path in small_run.l2_files:
        copy = as_official(shared / "real/PAL_L2__CHOCHO_layout_2024.txt", path, folder)
        with netCDF4.Dataset(copy, "a") as file:
            file.setncatts({"processor_name": "official", "processor_version": "01.00.01"})
        files.append(copy.rename(folder / f"{copy.name[:61]}010001{copy.name[67:]}"))
    return files


def test_new_settings_give_what_a_run_gives(small_run, new_run, tmp_path):
    files = chocho_dask.reprocess(small_run.l2_files, tmp_path, Settings(**NEW))
    for path, expected, source in zip(files, new_run.l2_files, small_run.l2_files, strict=True):
        assert_same(path, expected)
        assert np.nanmax(np.abs(read(path)[COLUMN] - read(source)[COLUMN])) > 5e13 / MOLECULES
        found, run_says = attributes(path), attributes(expected)
        assert path.name[:68] == source.name[:68]
        for name in ("orbit", "collection_identifier", "footprint", "default_inputs"):
            assert found[name] == run_says[name]
        assert all(found[name] == run_says[name] for name in found if name.startswith("time_"))
        assert found["reprocessed_from"] == source.name == found["input_files"][0]
        assert "reference_column = 2e+14" in found["settings"]
        assert "simulated" in found["comment"]


def test_a_plume_needs_no_pacific(small_day, small_run, tmp_path):
    expected = run(small_day, tmp_path / "run", amf=SMOKE).l2_files[1]
    options = "--plume-height", 3, "--aod", 1, "--ssa", 0.85
    said = chocho("reprocess", small_run.l2_files[1], *options, "--output", tmp_path)
    (path,) = tmp_path.glob("*.nc")
    assert said == f"Wrote {path}\n"
    assert_same(path, expected)


def test_tables_that_are_not_given_stay(new_run, tmp_path):
    source = new_run.l2_files[1]
    (path,) = chocho_dask.reprocess(source, tmp_path, Settings(quality={}))
    before, after = read(source), read(path)
    assert_same(after, before, set(before) - {"qa_value"})
    thin = (before["cloud_fraction_crb"] > 0.1) & (before["cloud_fraction_crb"] < 0.2)
    raised = after["qa_value"] > before["qa_value"]
    assert raised.any() and not (raised & ~thin).any()


@long
def test_official_files_give_what_a_run_gives(official, new_run, tmp_path):
    files = chocho_dask.reprocess(official, tmp_path, Settings(**NEW))
    for path, expected in zip(files, new_run.l2_files, strict=True):
        # Official files lack the flags, the slit and the radiance that refining prefers.
        lacking = {FLAGS, "slit_fwhm", "scene_mean_radiance", *layout.REFINED_VARIABLES}
        found = read(path)
        assert_same(found, expected, set(found) - lacking)
        np.testing.assert_array_equal(np.isnan(found[layout.REFINED]), np.isnan(found[COLUMN]))
        assert json.loads(attributes(path)["default_inputs"])["albedo"] == "the source file's"
    both = chocho_dask.open_l2([*official, *files])
    assert both["file"].values.tolist() == [path.name for path in files]


@long
def test_an_official_file_keeps_its_own_factors_and_correction(official, tmp_path):
    source = shutil.copy(official[1], tmp_path)
    with netCDF4.Dataset(source, "a") as file:
        file[f"{layout.DETAILS}/{layout.FACTOR}"][:] *= 1.5
        file[f"{layout.DETAILS}/{SLANT}"][:] += 1e-5
    theirs = read(source)
    (same,) = chocho_dask.reprocess(source, tmp_path / "qa", Settings(quality={"rms": 1e-3}))
    expected = theirs[SLANT] / theirs[layout.FACTOR]
    np.testing.assert_allclose(read(same)[COLUMN], expected, 1e-4, 1e-12)
    (plume,) = chocho_dask.reprocess(same, tmp_path / "plume", plume_height=4)
    np.testing.assert_allclose(read(plume)[SLANT], theirs[SLANT], 1e-4, 1e-12)
    assert attributes(plume)["reprocessed_from"].split() == [official[1].name, same.name]
    assert chocho_dask.open_l2(tmp_path)["file"].values.tolist() == [plume.name]


@long
def test_a_cropped_file_gives_only_the_scanlines_that_it_holds(official, tmp_path, caplog):
    source, held = shutil.copy(official[1], tmp_path), np.zeros(160, bool)
    held[60:70] = held[80:100] = True
    with netCDF4.Dataset(source, "a") as file:
        file.setncatts(Crop(held, ("a box",), "").attributes())
        for name in ("fitted_slant_columns", "fitted_root_mean_square", layout.FACTOR):
            file[f"{layout.DETAILS}/{name}"][0, ~held] = np.nan
    (path,) = chocho_dask.reprocess(source, tmp_path / "all")
    np.testing.assert_array_equal(read(path)["scanline"], np.flatnonzero(held))
    assert_same({COLUMN: read(path)[COLUMN]}, {COLUMN: read(source)[COLUMN][held]})
    assert attributes(path)["region"] == "the scanlines of a box"
    chocho_dask.reprocess(source, tmp_path / "more", bbox=(-180, -60, 180, 60))
    assert "holds only a region, and lacks" in caplog.text


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"fit": {"window": (433, 460)}}, {}, r"fit\.window: this needs a new fit"),
        ({"calibration": {"windows": 5}, "heterogeneity": {"limit": 0.1}}, {}, "windows, hetero"),
        ({"input": {"irradiance": "sun.nc"}}, {}, r"input\.irradiance: this needs a new fit"),
        ({"background": {"reference_column": 0}}, {}, r"reference_column: .* lack the Pacific"),
        ({"no2_correction": {"slope": 0}}, {}, r"no2_correction\.slope: .* lack the Pacific"),
        ({}, {"plume_height": 30}, "plume_height: should be less than or equal to 10"),
        ({}, {"aod": 1}, "--aod needs --plume-height"),
        ({}, {"plume_height": 2, "ssa": 0.9}, "needs an --aod"),
        ({}, {"bbox": (20, -5, 30, 5)}, "no file has a fitted pixel in latitude -5 to 5"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(small_run, tmp_path, tables, options, message):
    with pytest.raises(ChochoError, match=message):
        chocho_dask.reprocess(small_run.l2_files[1], tmp_path, Settings(**tables), **options)
    assert not list(tmp_path.iterdir())


@long
def test_a_part_of_the_pacific_gives_no_background(small_run, new_run, tmp_path, caplog):
    with pytest.raises(ChochoError, match=r"hold only \d\d% of their background's Pacific"):
        chocho_dask.reprocess(small_run.l2_files[:2], tmp_path, Settings(**NEW))
    source = small_run.l2_files[1]
    (path,) = chocho_dask.reprocess(source, tmp_path, clouds=True)
    assert "background correction stays" in caplog.text and "amf.clouds" in caplog.text
    assert "for lack of the Pacific" in attributes(path)["comment"]
    np.testing.assert_array_equal(read(path)[SLANT], read(source)[SLANT])

    named = {name: keys for name, keys in NEW.items() if name != "background"}
    settings = Settings(**named, input={"background": new_run.days[0].background})
    (path,) = chocho_dask.reprocess(source, tmp_path, settings)
    assert_same(path, new_run.l2_files[1])
    # The settings do not hold that file's reference column and bins, yet these are kept too.
    assert_same(chocho_dask.reprocess(path, tmp_path / "again")[0], path)


@long
def test_a_rerun_keeps_or_replaces_its_own_results_only(small_run, tmp_path):
    source = shutil.copy(small_run.l2_files[1], tmp_path)
    first = chocho_dask.reprocess(tmp_path, tmp_path, plume_height=2)
    assert "Already current" in chocho(
        "reprocess", tmp_path, "--plume-height", 2, "--output", tmp_path
    )
    second = chocho_dask.reprocess(tmp_path, tmp_path, plume_height=5)
    assert first != second
    assert set(map(str, tmp_path.iterdir())) == {source, str(second[0])}
    assert attributes(second[0])["reprocessed_from"] == small_run.l2_files[1].name
    assert chocho_dask.open_l2(tmp_path)["file"].values.tolist() == [second[0].name]


@long
def test_a_regional_file_holds_the_whole_files_pixels(small_run, new_run, tmp_path):
    source = small_run.l2_files[1]
    whole = read(source)
    west = float(whole["longitude"][np.abs(whole["latitude"][:, 1] + 5) < 10, 1].max())
    box = (west, -15, -30, 5)
    (path,) = chocho_dask.reprocess(source, tmp_path, bbox=box)
    part = read(path)
    lines, rows = part["scanline"], part["ground_pixel"]
    assert rows[0] > 0 and lines[0] > 0
    inside = (whole["longitude"] >= west) & (whole["longitude"] <= box[2])
    inside &= (whole["latitude"] >= box[1]) & (whole["latitude"] <= box[3])
    kept = part[FLAGS] != Flag.OUTSIDE_REGION
    assert kept.sum() == inside.sum() > 10
    pixels = [name for name, x in whole.items() if x.shape[:2] == inside.shape]
    assert_same({x: part[x][kept] for x in pixels}, {x: whole[x][inside] for x in pixels})
    assert np.isnan(part[COLUMN][~kept]).all() and not part["qa_value"][~kept].any()
    np.testing.assert_array_equal(part["delta_time"], whole["delta_time"][lines])
    np.testing.assert_array_equal(part["slit_fwhm"], whole["slit_fwhm"][rows])

    # It serves the other commands, and can be reprocessed again.
    assert chocho_dask.compare(source, path)["count"][0] == np.isfinite(part[COLUMN]).sum()
    assert chocho_dask.grid(path, 5)["count"].sum() > 0
    assert chocho_dask.report(path, tmp_path / "report")
    again, direct = (
        read(chocho_dask.reprocess(x, tmp_path / name, plume_height=3, bbox=bbox)[0])
        for x, name, bbox in ((path, "again", None), (source, "direct", box))
    )
    assert_same(again, direct, [COLUMN, layout.REFINED, FLAGS, "scanline", "ground_pixel"])
    named = Settings(amf=NEW["amf"], input={"background": new_run.days[0].background})
    found = read(chocho_dask.reprocess(path, tmp_path / "named", named)[0])[COLUMN][kept]
    assert_same({COLUMN: found}, {COLUMN: read(new_run.l2_files[1])[COLUMN][inside]})


@long
def test_a_file_without_the_refined_column_gains_that_of_a_run(small_day, small_run, tmp_path):
    plain = run(small_day, tmp_path / "plain", refine={"enabled": False})
    (path,) = chocho_dask.reprocess(plain.l2_files[1], tmp_path, Settings(refine={}))
    assert_same(path, small_run.l2_files[1])


@long
def test_a_file_of_an_earlier_release_is_reprocessed(tmp_path):
    for source in (Path(__file__).parents[1] / "interface/stored").glob("*/*L2__CHOCHO*"):
        (path,) = chocho_dask.reprocess(source, tmp_path / source.parent.name)
        before, after = read(source), read(path)
        names = [name for name in before if "refine" not in name and name in after]
        if source.parent.name == "0.1.0":
            names.remove("qa_value")  # That release put the liquid water limit on single pixels.
        assert_same({x: after[x] for x in names}, {x: before[x] for x in names})
        assert attributes(path)["refinement_method"] == layout.CURRENT_METHOD
    assert len(list(tmp_path.iterdir())) >= 2


@long
def test_a_regional_file_is_as_small_as_its_share_of_the_pixels(client, shared, tmp_path):
    settings = Settings(processing={"report": False})
    with dask.config.set(scheduler=None):
        day = chocho_dask.run(
            shared / "day/granules", tmp_path / "l2", settings, spectra=shared / "spectra"
        )
    (path,) = chocho_dask.reprocess(day.l2_files[2], tmp_path, bbox=(18, -7, 38, 7))
    share = (read(path)[FLAGS] != Flag.OUTSIDE_REGION).sum() / day.days[0].l2[2].pixels
    assert 0.03 < share < 0.06
    header = 125_000
    assert path.stat().st_size < header + share * day.l2_files[2].stat().st_size
