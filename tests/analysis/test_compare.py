import shutil

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.analysis.comparison.agreement import Agreement
from chocho_dask.formats.products import layout
from tests.analysis.l2_files import COLUMN, as_official, squares, write_l2
from tests.analysis.pages import MARKUP, Page, chocho, table

pytestmark = pytest.mark.usefixtures("in_this_thread")

FIELD = np.random.default_rng(0).uniform(1e-6, 9e-6, (6, 4))


@given(st.integers(0, 99), st.integers(0, 40), st.sampled_from([1e-6, 1, 1e15]))
def test_parts_add_up_to_scipys_figures(seed, cut, scale):
    random = np.random.default_rng(seed)
    x = scale * random.normal(1e4, 1, 40)
    y = 0.8 * x + scale * random.normal(0, 0.5, 40)
    x[0] = y[1] = y[2] = np.nan
    total = Agreement.of(x[:cut], y[:cut]) + Agreement.of(x[cut:], y[cut:])
    line, change = stats.linregress(x[3:], y[3:]), (y - x)[3:]
    expected = {"bias": change.mean(), "scatter": change.std(ddof=1), "slope": line.slope}
    expected |= {"correlation": line.rvalue, "largest_difference": np.abs(change).max()}
    assert {name: total.figures()[name] for name in expected} == pytest.approx(expected, 1e-8, 0)
    assert (total.count, total.only_reference, total.only_values) == (37, 2, 1)


def test_a_constant_has_no_slope():
    figures = Agreement.of(np.full(7, 0.1), np.arange(7.0)).figures()
    assert np.isnan([figures["slope"], figures["correlation"]]).all()


def test_a_change_shows_in_its_variable_and_term_alone(small_run, tmp_path):
    ours = small_run.l2_files[1]
    other = shutil.copyfile(ours, tmp_path / f"{MARKUP}.nc")
    with netCDF4.Dataset(other, "a") as file:
        column = file[f"PRODUCT/{COLUMN}"]
        column[:] = 1.25 * column[:] + 1e-6
        column.units, count = "mol m-2", column[:].count()
        file[f"{layout.DETAILS}/fitted_slant_columns"][..., 1] += 0.5
        file[f"{layout.INPUTS}/surface_altitude"].units = "km"
    printed = chocho("compare", ours, other, "--output", tmp_path)
    differing = [line.split()[0] for line in printed.splitlines()[1:3]]
    assert differing == [COLUMN, "fitted_slant_columns[O3]"]
    assert "another shape or unit: surface_altitude." in printed
    rows = {row["variable"]: row for row in table(tmp_path / "comparison.csv")}
    assert f"{len(rows) - 2} of {len(rows)} variables are identical" in printed
    found = [float(rows[COLUMN][name]) for name in ("count", "slope", "intercept", "correlation")]
    assert found == pytest.approx([count, 1.25, 1e-6, 1], rel=1e-5)
    assert float(rows["fitted_slant_columns[O3]"]["bias"]) == pytest.approx(0.5)
    page = Page(tmp_path / "comparison.html")
    assert (page.pictures(), MARKUP in page.text) == (2, True)


def test_an_official_file_lacks_only_our_additions(shared, small_run, tmp_path):
    ours = small_run.l2_files[1]
    official = as_official(shared / "real" / "PAL_L2__CHOCHO_layout_2024.txt", ours, tmp_path)
    result = chocho_dask.compare(official, ours, min_qa=0.5)
    assert result["largest_difference"].max() == 0
    assert "processing_quality_flags" in result.attrs["comment"]
    assert result["count"].sel(variable=COLUMN) == small_run.days[0].l2[1].good
    assert result["units"].sel(variable="fitted_slant_columns[O4]") == "mol2 m-5"


def test_scanlines_are_paired_by_time(tmp_path):
    whole = write_l2(tmp_path, FIELD, step=1000, qa=np.resize([100, 100, 100, 10], (6, 4)))
    part = FIELD[2:5].copy()
    part[0, 0] = np.nan
    corners = squares(3, 4, south=2, west=360)
    other = write_l2(tmp_path, part, corners=corners, start="2021-08-15T12:00:02", step=1000)
    result = chocho_dask.compare(whole, other)
    assert result["largest_difference"].drop_sel(variable="qa_value").max() == 0
    column = result.sel(variable=COLUMN)
    assert (column["count"], column["only_reference"], column["only_other"]) == (11, 1, 0)
    assert chocho_dask.compare(whole, other, min_qa=0.5)["count"][0] == 8


@pytest.fixture(scope="module")
def months(tmp_path_factory):
    """Folders of one file a month: the field, and twice the field from February on."""
    folder = tmp_path_factory.mktemp("months")
    for month in (1, 2, 3):
        write_l2(folder / "a", FIELD * month, start=f"2021-0{month}-15T12:00")
        write_l2(folder / "b", 2 * FIELD * (month + 1), start=f"2021-0{month + 1}-15T12:00")
    return folder


def test_grids_are_paired_by_cell_and_period(months, tmp_path):
    first, second = tmp_path / "a.nc", tmp_path / "b.zarr"
    chocho_dask.grid(months / "a", 1, period="month", output=first)
    chocho_dask.grid(months / "b", 1, period="month", bbox=(-3, 2, 3, 9), output=second)
    result = chocho_dask.compare(first, second, output=tmp_path)
    column = result.sel(variable=COLUMN)
    assert column["count"] == 2 * 4 * 3
    assert column["bias"] == pytest.approx(2.5 * FIELD[2:, :3].mean(), rel=1e-5)
    assert (column["slope"], column["relative_bias"]) == pytest.approx((2, 1), rel=1e-5)
    assert result["bias"].sel(variable="count") == 0
    page = Page(tmp_path / "comparison.html")
    assert (page.pictures(), "2 period(s) are shared, of 3 and 3" in page.text) == (4, True)


def test_wrong_pairs_are_named(months, small_day, small_run, tmp_path):
    def grid(resolution=1, bbox=(0, 0, 4, 6), period="all"):
        return chocho_dask.grid(months / "a", resolution, bbox=bbox, period=period)

    orbit, another, _ = small_run.l2_files
    for first, second, message in (
        (orbit, another, "shares no scanline .*19895 and 19886"),
        (orbit, next((months / "a").iterdir()), "shares no scanline"),
        (orbit, next((small_day / "granules").glob("*RA_BD4*")), "this is an L1b file"),
        (orbit, tmp_path / "none.nc", "no such file"),
        (orbit, months, "shares no scanline"),
        (orbit, tmp_path, "holds no L2 file"),
        (orbit, [chocho_dask.open_l2(orbit)], "one Dataset on each side"),
        (orbit, grid(), "other Dataset is a grid, and .* is not"),
        (grid(), grid(2), "cells span 2°"),
        (grid(bbox=(0, 0, 4, 2)), grid(bbox=(0, 3, 4, 6)), "share no cell"),
        (grid(period="day"), grid(period="month"), "share no period"),
        (grid(), chocho_dask.open_l2(orbit), "not a grid"),
    ):
        with pytest.raises(ChochoError, match=message):
            chocho_dask.compare(first, second)
