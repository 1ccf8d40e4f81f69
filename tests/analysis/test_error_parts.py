"""The parts of a mean's error: by hand, in simulated trials, and through merging."""

from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask import apply_kernels, grid, merge_grids, open_l2, series
from chocho_dask.analysis.grids.sums import DAY, MORE, OVERPASS, PlaceSums, add_sums, groups_of
from tests.analysis.l2_files import COLUMN, as_dataset, as_official, squares, write_l2
from tests.pipeline.folders import long

pytestmark = pytest.mark.usefixtures("in_this_thread")
STORED = Path(__file__).parents[1] / "interface" / "stored"
FACTOR, SLANT = "glyoxal_tropospheric_air_mass_factor", "glyoxal_slant_column_corrected_trueness"
PARTS = ("independent", "overpass", "day", "persistent", "combined")
#: 1e14 molec/cm2 in mol/m2.
UNIT = 1e14 / 6.02214e19
BOX = (0, 0, 1, 1)


def budget(factor, slant, albedo, profile):
    """L2 variables for a slant column error in UNIT, and two relative errors of the factor."""
    return {
        FACTOR: (factor, "1"),
        SLANT: (slant * UNIT, "mol m-2"),
        f"{FACTOR}_trueness": (factor * np.hypot(albedo, profile), "1"),
        f"{FACTOR}_kernel_trueness": (factor * albedo, "1"),
    }


def parts_of(cells, column=COLUMN):
    return [cells[f"{column}_{part}_error"].item() / UNIT for part in PARTS]


@pytest.fixture(scope="module")
def four_overpasses(tmp_path_factory):
    """Two on each of two days, each in two granules that hold half of the cell."""
    folder, paths = tmp_path_factory.mktemp("overpasses"), []
    for orbit, start in enumerate(["15T10:00", "15T11:41", "16T10:00", "16T11:41"]):
        for half in (0, 1):
            corners = squares(2, 4, south=half / 2, size=0.25)
            time = np.datetime64(f"2021-08-{start}") + np.timedelta64(2 * half, "s")
            options = {"random": 8 * UNIT, "more": budget(2, 3, 0.2, 0.1), "orbit": orbit}
            column = np.full((2, 4), 30 * UNIT)
            paths.append(write_l2(folder, column, corners=corners, start=time, **options))
    return paths


def test_each_part_falls_with_the_root_of_what_it_is_independent_in(four_overpasses):
    expected = [8 / 64**0.5, 3 / 4**0.5, 0.5 / 2**0.5, np.hypot(8**0.5 / 2, 6)]
    expected.append(np.linalg.norm(expected))
    assert parts_of(grid(four_overpasses, 1, bbox=BOX)) == pytest.approx(expected, rel=1e-5)
    by_region = series(four_overpasses, bbox=BOX)
    found = [by_region[f"{part}_error"].item() / 1e14 for part in PARTS]
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("files", [1, 2, 4])
def test_grids_of_granules_orbits_or_days_merge_to_the_same_parts(four_overpasses, files):
    grids = [grid(four_overpasses[at : at + files], 1, bbox=BOX) for at in range(0, 8, files)]
    expected = grid(four_overpasses, 1, bbox=BOX)
    xr.testing.assert_allclose(merge_grids(grids[::-1]), expected, rtol=1e-9, atol=0)


def test_the_day_s_part_follows_the_stated_settings():
    l2 = as_dataset([[UNIT]], squares(1, 1), "2021-08-15", more=budget(2, 5, 0, 0))
    stated = l2.assign_attrs(settings="[errors]\nslant_trueness = 3e14")
    assert parts_of(grid(stated, 1, bbox=BOX))[2:4] == pytest.approx([1.5, 2], rel=1e-5)


def test_noise_that_refining_spreads_is_shared_in_the_overpass():
    refined = f"{COLUMN}_refined"
    more = budget(2, 3, 0, 0) | {
        refined: (UNIT, "mol m-2"),
        f"{refined}_precision": (6 * UNIT, "mol m-2"),
        f"{refined}_trueness": (7 * UNIT, "mol m-2"),
        "glyoxal_slant_column_refined_trueness": (5 * UNIT, "mol m-2"),
    }
    corners = squares(1, 101, size=1 / 128)
    l2 = as_dataset(np.full((1, 101), UNIT), corners, "2021-08-15", precision=10 * UNIT, more=more)
    cells = grid(l2, 1, bbox=BOX, column="refined")
    # With 100 other pixels, half of the variance that refining took out is back.
    expected = [6 / 101**0.5, (32 / 101) ** 0.5, 0.5, 24**0.5 / 2]
    assert parts_of(cells, refined)[:4] == pytest.approx(expected, rel=1e-5)
    assert cells[f"{COLUMN}_trueness"].item() == pytest.approx(7 * UNIT)
    xr.testing.assert_allclose(merge_grids(cells), cells, rtol=1e-9, atol=0)


@pytest.mark.parametrize("disturbed", [*(pytest.param(x, marks=long) for x in PARTS[:4]), "all"])
def test_one_sigma_covers_the_truth_for_a_pixel_a_day_and_a_month(disturbed):
    """Each of 900 cells is a trial of its own, with 2 by 2 pixels, two overpasses a day and gaps.

    A part that is not disturbed is stated as next to nothing, so that it cannot hide another.
    """
    random, shape = np.random.default_rng(len(disturbed)), (60, 60)
    size = {x: 1.0 if disturbed in (x, "all") else 1e-3 for x in PARTS}

    def by_cell(sigma):
        return np.kron(random.normal(0, sigma, (30, 30)), np.ones((2, 2)))

    noise, sector, profile = 9 * size["independent"], size["day"], 0.12 * size["overpass"]
    offset, albedo = 1.3 * size["persistent"], 0.2 * size["persistent"]
    if disturbed == "day":  # The trueness holds the sector's error a second time, for the pixel.
        offset = sector
    truth, factor = 3 + abs(by_cell(15)), random.uniform(0.8, 1.8, shape)
    always = by_cell(offset), by_cell(albedo)
    stated = budget(factor, np.hypot(sector, offset), albedo, profile)
    overpasses = []
    for day in range(1, 31):
        background = by_cell(sector)
        for hour in ("11:00", "12:41"):
            slant = truth * factor * (1 + always[1] + by_cell(profile))
            slant += always[0] + background + random.normal(0, noise, shape)
            l2 = as_dataset(
                slant / factor * UNIT,
                squares(*shape, size=0.5),
                f"2021-09-{day:02}T{hour}",
                orbit=len(overpasses),
                qa=(by_cell(1) > -0.5) & (random.random(shape) < 0.8),
                precision=noise / factor * UNIT,
                more=stated,
            )
            overpasses.append(l2.assign_attrs(settings=f"[errors]\nslant_trueness = {sector}e14"))
    for l2, resolution in ((overpasses[0], 0.5), (overpasses[:2], 1), (overpasses, 1)):
        cells = grid(l2, resolution, bbox=(0, 0, 30, 30)).squeeze()
        step = round(2 * resolution)
        errors = cells[COLUMN].values - truth[::step, ::step] * UNIT
        sigmas = (errors / cells[f"{COLUMN}_combined_error"].values)[np.isfinite(errors)]
        assert 0.60 <= np.mean(abs(sigmas) <= 1) <= 0.76


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_old_and_official_files_give_parts_that_make_up_their_trueness(shared, tmp_path, release):
    (ours,) = (STORED / release).glob("*L2__CHOCHO*")
    l2 = open_l2(ours).compute()
    good = (l2.qa_value >= 0.5) & l2[COLUMN].notnull()
    scanline, row = np.argwhere(good.values)[0]
    pixel = l2.isel(scanline=[scanline], ground_pixel=[row])
    # The trueness is that of a noise-free column, which the two stated truenesses give away.
    squared = [pixel[x].astype(float) ** 2 for x in (f"{COLUMN}_trueness", SLANT, FACTOR)]
    noise_free = np.sqrt(squared[0] * squared[2] - squared[1]) / pixel[f"{FACTOR}_trueness"]
    pixel[COLUMN] = noise_free.assign_attrs(units="mol m-2")
    one = series(pixel, bbox=(-180, -90, 180, 90))
    shared_parts = [one[f"{part}_error"].item() for part in PARTS[1:4]]
    assert np.linalg.norm(shared_parts) == pytest.approx(one.systematic_error.item(), rel=1e-3)
    assert one.day_error.item() == pytest.approx(1e14 / pixel[FACTOR].item(), rel=1e-5)

    official = as_official(shared / "real/PAL_L2__CHOCHO_layout_2024.txt", ours, tmp_path)
    expected = grid(ours, 10)
    assert (expected[f"{COLUMN}_combined_error"] > 0).sum() == (expected["count"] > 0).sum()
    xr.testing.assert_equal(grid(official, 10), expected)


def test_a_profile_of_one_s_own_leaves_no_error_of_the_profile():
    (path,) = (STORED / "0.2.0").glob("*L2__CHOCHO*")
    profile = xr.DataArray([2e-11, 1e-11], coords={"pressure": [1e5, 5e4]})
    everywhere = shapely.box(-180, -90, 180, 90)
    before, after = (series(x, everywhere) for x in (path, apply_kernels(path, profile)))
    cells = grid(apply_kernels(path, profile), 10)
    xr.testing.assert_allclose(merge_grids(merge_grids(cells)), cells, rtol=1e-9, atol=0)
    assert after.overpass_error == 0 < before.overpass_error
    assert (after.persistent_amf_error / after["column"]).item() == pytest.approx(
        (before.persistent_amf_error / before["column"]).item(), rel=0.1
    )


def test_an_old_grid_merges_with_a_new_one(caplog):
    old = xr.load_dataset(STORED / "0.2.0" / "grid.nc")
    l2 = open_l2(next((STORED / "0.2.0").glob("*L2__CHOCHO*")))
    later = l2.assign_coords(time=l2.time + np.timedelta64(1, "D"))
    merged = merge_grids([old, grid(later, like=old)], period="day")
    assert "grid 1 has no parts of the error" in caplog.text
    np.testing.assert_allclose(merged[COLUMN][0], old[COLUMN][0])
    known = merged[f"{COLUMN}_day_error"].count(["latitude", "longitude"])
    assert known.values.tolist() == [0, old[COLUMN].count()]


@given(st.integers(0, 2**32))
def test_shared_errors_add_up_alike_in_any_order(seed):
    random = np.random.default_rng(seed)
    overpasses = random.integers(0, 5, 12)
    errors = random.normal(size=(12, 6)) * (random.random((12, 6)) < 0.4)
    parts = []
    for own, groups in zip(errors, groups_of([(x, x // 2) for x in overpasses]), strict=True):
        index = np.flatnonzero(own)
        sums = np.repeat(own[index, None], MORE, axis=1)
        parts.append(PlaceSums((6,), index, sums).as_member(groups))
    while len(parts) > 1:
        parts = [parts[at] for at in random.permutation(len(parts))]
        parts[:3] = [add_sums(parts[:3])]
    assert not parts[0].waiting
    for term, keys in ((OVERPASS, overpasses), (DAY, overpasses // 2)):
        expected = sum(errors[keys == key].sum(axis=0) ** 2 for key in set(keys))
        np.testing.assert_allclose(parts[0].total(term), expected, atol=1e-12)
