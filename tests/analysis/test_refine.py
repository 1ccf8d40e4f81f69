"""`chocho refine`, on the simulator's hard scene and on files as others have them."""

import hashlib
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.analysis.report.checks import check_day
from chocho_dask.analysis.report.tally import tally_file
from chocho_dask.flags import RefinementFlag
from chocho_dask.formats.products.layout import (
    DETAILS,
    FACTOR,
    REFINED,
    REFINED_TRUENESS,
    REFINED_VARIABLES,
)
from tests.analysis.l2_files import as_official
from tests.analysis.pages import Page, chocho
from tests.products import COLUMN, MOLECULES, attributes, read

SLANT, REFINED_SLANT = "glyoxal_slant_column_corrected", "glyoxal_slant_column_refined"
(RELEASED,) = (Path(__file__).parents[1] / "interface/stored/0.1.0").glob("*L2__CHOCHO*")


def digest(path):
    return hashlib.sha256(path.read_bytes()).digest()


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def pixels(hard_run, paths):
    """The good pixels' variables and truth."""
    parts = []
    for path in paths:
        values = read(path)
        good, truth = values["qa_value"] >= 50, hard_run.truth[attributes(path)["orbit"]]
        values |= {f"true {name}": array for name, array in truth.items()}
        parts.append({k: v[good] for k, v in values.items() if v.shape == good.shape})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def errors(values):
    true = values["true glyoxal_slant_column"]
    return [values[name].astype(float) * MOLECULES - true for name in (SLANT, REFINED_SLANT)]


@pytest.fixture(scope="module")
def official(shared, hard_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("official")
    layout = shared / "real/PAL_L2__CHOCHO_layout_2024.txt"
    return [as_official(layout, path, folder) for path in hard_run.l2_files]


def test_official_files_gain_the_column_and_lose_nothing(hard_run, official, tmp_path):
    before = [digest(path) for path in official]
    said = chocho("refine", official[0].parent, "--output", tmp_path)
    assert [digest(path) for path in official] == before
    for path in official:
        old, new = read(path), read(tmp_path / path.name)
        assert path.name in said
        assert new.keys() - old.keys() == REFINED_VARIABLES.keys()
        assert all(new[name].tobytes() == values.tobytes() for name, values in old.items())
        for name in (REFINED, f"{REFINED}_precision"):
            np.testing.assert_array_equal(np.isfinite(new[name]), np.isfinite(old[COLUMN]))
        kept = attributes(tmp_path / path.name)
        assert kept["history"].startswith(attributes(path)["history"] + "\n")
        assert kept["refinement_method"] == 2
        assert kept["processor_name"] == attributes(path)["processor_name"]
    values = pixels(hard_run, tmp_path.iterdir())
    standard, refined = errors(values)
    assert rms(refined) < 0.75 * rms(standard)
    stated = rms(values[f"{REFINED_SLANT}_precision"]) * MOLECULES
    assert stated == pytest.approx(rms(refined), rel=0.1)
    factor = values["glyoxal_tropospheric_air_mass_factor"]
    np.testing.assert_allclose(values[REFINED] * factor, values[REFINED_SLANT], atol=2e-8)


def test_a_file_of_the_first_release_with_too_few_pixels_keeps_its_noise(tmp_path, caplog):
    (copy,) = chocho_dask.refine(RELEASED, tmp_path)
    values = read(copy)
    # Only the correction for NO2 differs.
    np.testing.assert_allclose(values[REFINED], values[COLUMN], atol=6e13 / MOLECULES)
    fitted = values["fitted_slant_columns_precision"][..., 0]
    np.testing.assert_allclose(values[f"{REFINED_SLANT}_precision"], fitted, rtol=1e-3)
    assert (values["refinement_flags"][np.isfinite(values[COLUMN])] & RefinementFlag.NO_OCEAN).all()
    assert "no pixels of the Pacific" in caplog.text


def test_a_column_of_the_first_method_is_made_anew_and_the_file_says_so(tmp_path):
    (old,) = (RELEASED.parents[1] / "0.2.0").glob("*L2__CHOCHO*")
    assert REFINED in read(old)
    assert "refinement_method" not in attributes(old)
    (copy,) = chocho_dask.refine(old, tmp_path)
    assert attributes(copy)["refinement_method"] == 2
    assert read(copy).keys() - read(old).keys() == set(REFINED_TRUENESS)
    assert not np.array_equal(read(copy)[REFINED], read(old)[REFINED], equal_nan=True)
    l2 = chocho_dask.open_l2(copy)
    errors = (l2[f"{REFINED}_{name}"] for name in ("precision", "trueness"))
    np.testing.assert_allclose(l2[f"{REFINED}_total_error"], np.hypot(*errors))


def test_the_trueness_grows_with_the_column_but_not_with_noise(hard_run):
    values = pixels(hard_run, hard_run.l2_files)
    standard, own = (values[f"{name}_trueness"] * MOLECULES for name in (COLUMN, REFINED))
    column, factor = values[REFINED] * MOLECULES, values[FACTOR]
    strong = values[REFINED] > 3 * values[f"{REFINED}_precision"]
    of_slant = values[f"{REFINED_SLANT}_trueness"] * MOLECULES
    by_hand = np.hypot(of_slant, values[f"{FACTOR}_trueness"] * column) / factor
    np.testing.assert_allclose(own[strong], by_hand[strong], rtol=3e-3)
    assert np.median(own[strong] / standard[strong]) > 2
    assert (own > 0.998 * standard).all()
    assert not (values[f"{REFINED}_kernel_trueness"] * MOLECULES > own).any()
    sea = values["land_ocean_flag"] == 0
    assert np.mean(own[sea] / standard[sea]) < 1.15


def test_an_official_correction_for_no2_is_replaced_whatever_its_line(hard_run, official, tmp_path):
    path = shutil.copy(official[1], tmp_path)
    before = read(*chocho_dask.refine(path, tmp_path / "before"))
    no2 = before["fitted_slant_columns"][..., 2:4].sum(axis=-1) * MOLECULES
    more = np.nan_to_num((no2 > 2e16) * 3e14 / MOLECULES)
    assert np.count_nonzero(more) > 5
    with netCDF4.Dataset(path, "a") as file:
        file[f"{DETAILS}/{SLANT}"][0] = before[SLANT] - more
    after = read(*chocho_dask.refine(path, tmp_path / "after"))
    np.testing.assert_allclose(after[REFINED_SLANT], before[REFINED_SLANT], atol=1e12 / MOLECULES)


def test_copies_can_be_refined_again_also_inside_the_input_folder(tmp_path):
    shutil.copy(RELEASED, tmp_path)
    first = read(*chocho_dask.refine(tmp_path, tmp_path / "refined"))
    (again,) = chocho_dask.refine(tmp_path, tmp_path / "refined")
    twice = read(*chocho_dask.refine(again, tmp_path / "twice"))
    assert twice.keys() == first.keys()
    for name, values in first.items():
        np.testing.assert_allclose(twice[name], values, rtol=6e-4)


def test_no_input_is_overwritten(tmp_path):
    folders = [tmp_path / name for name in ("a", "b")]
    for folder in folders:
        folder.mkdir()
        shutil.copy(RELEASED, folder)
    (tmp_path / "link").symlink_to(folders[0])
    for paths, output, message in (
        (folders[0], folders[0], "would overwrite an input"),
        (folders[0], tmp_path / "link", "would overwrite an input"),
        (folders, folders[1], "would overwrite an input"),
        (folders, tmp_path / "out", "have one name"),
    ):
        with pytest.raises(ChochoError, match=message):
            chocho_dask.refine(paths, output)
    assert {digest(folder / RELEASED.name) for folder in folders} == {digest(RELEASED)}


def without_shift(details):
    details.renameVariable("fitted_radiance_shift", "other")


def without_names(details):
    details["fitted_slant_columns"].setncatts({"term_names": "", "long_name": "slant columns"})


def in_molecules(details):
    details["fitted_slant_columns_precision"][:] *= MOLECULES


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (without_shift, "needs fitted_radiance_shift"),
        (without_names, "does not name its terms"),
        (in_molecules, "cannot both be in mol m-2"),
    ],
)
def test_a_file_that_cannot_be_refined_is_named(tmp_path, change, message):
    path = shutil.copyfile(RELEASED, tmp_path / RELEASED.name)
    with netCDF4.Dataset(path, "a") as file:
        change(file[DETAILS])
    with pytest.raises(ChochoError, match=f"{path.name}.*{message}"):
        chocho_dask.refine(path, tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_the_report_gives_both_scatters_and_warns_where_a_mean_moves(hard_run, tmp_path):
    pacific, *_ = chocho_dask.refine(hard_run.l2_files, tmp_path / "copies")
    values, tally = read(pacific), tally_file(pacific)
    sector = (np.abs(values["latitude"]) <= 40) & (abs(values["longitude"] % 360 - 192.5) <= 27.5)
    good = values["qa_value"] >= 50
    for name, scatter in zip((COLUMN, REFINED), tally.refinement.scatters(), strict=True):
        column, precision = (values[x][good & sector] for x in (name, f"{name}_precision"))
        assert scatter.found == pytest.approx(column.std(ddof=1) * MOLECULES, rel=1e-4)
        assert scatter.stated == pytest.approx(rms(precision) * MOLECULES, rel=1e-4)
    assert [check.state for check in check_day(tally, None)[-2:]] == ["passed"] * 2

    with netCDF4.Dataset(pacific, "a") as file:
        cloudy = values["cloud_fraction_crb"] >= 0.1
        file[f"PRODUCT/{REFINED}"][0] = values[REFINED] + cloudy * 3e14 / MOLECULES
        file[f"PRODUCT/{REFINED}_precision"][0] = values[f"{REFINED}_precision"] / 2
    (page,) = chocho_dask.report(pacific)
    assert "Refining moves the mean of: Cloud fraction above 0.1. " in Page(page).text
    assert "Refined scatter over its precision ✗" in Page(page).text
    assert "Mean moved by refining ✗" in Page(page).text
