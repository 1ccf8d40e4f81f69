"""Datasets and grids that users have masked, sorted, joined or converted with xarray."""

import numpy as np
import pytest
import xarray as xr

from chocho_dask import (
    ChochoError,
    apply_kernels,
    compare,
    grid,
    merge_grids,
    open_l2,
    ratio,
    series,
)
from tests.analysis.l2_files import COLUMN, write_formaldehyde
from tests.analysis.test_kernel_grids import BOX, write_with_kernels
from tests.pipeline.folders import long

pytestmark = pytest.mark.usefixtures("in_this_thread")
MOLECULES, PRECISION = 6.02214e19, f"{COLUMN}_precision"
PROFILE = xr.DataArray([2e-11, 1e-11], coords={"pressure": [1e5, 5e4]})


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("edited"), np.random.default_rng(0)
    return [write_with_kernels(folder, day, random) for day in (1, 2)]


@pytest.fixture(scope="module")
def daily(days, tmp_path_factory):
    """As `grid` returns it, and as xarray opens its file, where the bounds are no coordinates."""
    path = tmp_path_factory.mktemp("daily") / "daily.nc"
    with grid(days, 1, period="day", bbox=BOX, kernels=True, output=path) as cells:
        return {"returned": cells.load(), "file": xr.load_dataset(path)}


def in_molecules(cells):
    names = [x for x in cells.data_vars if cells[x].attrs.get("units") == "mol m-2"]
    return cells.assign({x: (cells[x] * MOLECULES).assign_attrs(units="molec/cm2") for x in names})


EDITS = {
    "where": lambda x: x.where(x["count"] > 12),
    "where and drop": lambda x: x.where((x.latitude != 2.5) & (x["count"] > 12), drop=True),
    "a masked row": lambda x: x.where(x.latitude != 2.5),
    "a masked day": lambda x: x.where(x.time == x.time[1]),
    "one day": lambda x: x.isel(time=1),
    "one row": lambda x: x.sel(latitude=2.5),
    "one cell": lambda x: x.sel(latitude=2.5, longitude=180.5).isel(time=[0, 1]),
    "every other column": lambda x: x.isel(longitude=slice(None, None, 2)),
    "sortby": lambda x: x.sortby(["latitude", "time", "layer"], ascending=False),
    "transpose": lambda x: x.transpose("longitude", ..., "time"),
    "concat": lambda x: xr.concat([x.isel(time=[1]), x.isel(time=[0])], "time", data_vars="all"),
    "converted": in_molecules,
    "chunked": lambda x: x.chunk(time=1),
}


@pytest.mark.parametrize("origin", [pytest.param("returned", marks=long), "file"])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_grid_merges_compares_and_takes_a_profile(daily, tmp_path, origin, edit):
    edited = EDITS[edit](daily[origin])
    column, weight = edited[COLUMN] / (MOLECULES if edit == "converted" else 1), edited.weight
    expected = float((column * weight).sum() / weight.where(column.notnull()).sum())
    edited.to_netcdf(tmp_path / "saved.nc")
    for given in (edited, tmp_path / "saved.nc"):
        merged = merge_grids(given)
        assert float(merged[COLUMN].weighted(merged.weight).mean()) == pytest.approx(expected)
    figures = compare(daily["returned"], edited).sel(variable=COLUMN)
    assert (figures["count"], figures["bias"]) == (column.count(), pytest.approx(0, abs=1e-18))
    assert apply_kernels(edited, PROFILE).glyoxal_smoothed_column.count() == column.count()


def test_joined_grids_keep_their_scanlines_apart(days):
    first, second = (grid(path, 1, bbox=BOX) for path in days)
    joined = xr.concat([first, second], "time", data_vars="all")
    xr.testing.assert_allclose(merge_grids(joined), grid(days, 1, bbox=BOX), atol=1e-18)
    for grids, message in (
        ([joined, second], "count twice"),
        (xr.concat([first, first], "time", data_vars="all"), "periods overlap"),
        (joined.mean("time", keep_attrs=True), "ignores the weights"),
        ((first - first / 2).assign_attrs(first.attrs), "weight and count were changed"),
    ):
        with pytest.raises(ChochoError, match=message):
            merge_grids(grids)


def test_where_leaves_the_bounds_alone_and_ratios_merge_after_it(days, tmp_path):
    cells = ratio(days, [write_formaldehyde(tmp_path, x) for x in days], resolution=1, bbox=BOX)
    masked = cells.where(cells["count"] > 20)
    assert masked.time_bounds.dims == ("time", "edge")
    name = "glyoxal_to_formaldehyde_ratio"
    assert 0 < masked[name].count() < cells[name].count()
    xr.testing.assert_allclose(merge_grids(masked)[name], masked[name])


def test_a_series_takes_ordinary_operations(days):
    result = series(days, bbox=BOX, period="day")
    kept = result.where(result.pixels == result.pixels.max(), drop=True)
    assert kept.period.size == 1
    assert (2 * result).mean("time")["column"] == 2 * result["column"].mean()
    parts = [result.isel(time=[at]) for at in (1, 0)]
    xr.testing.assert_equal(xr.concat(parts, "time", data_vars="minimal").sortby("time"), result)


@pytest.mark.parametrize("name", [COLUMN, PRECISION])
def test_columns_converted_by_hand_are_refused(days, daily, name):
    l2, cells = open_l2(days), daily["returned"]
    stale = [
        lambda x: x.assign({name: x[name].copy(data=x[name].data * MOLECULES)}),
        lambda x: x.assign({name: x[name].assign_attrs(units="molec cm-2")}),
    ]
    if name == COLUMN:
        stale.append(lambda x: x.assign({name: x[name].copy(data=x[name].data * 2241.15)}))
    for spoil in stale:
        for call in (
            lambda: grid(spoil(l2), 2),  # noqa: B023
            lambda: series(spoil(l2.compute()), bbox=BOX),  # noqa: B023
            lambda: merge_grids(spoil(cells)),  # noqa: B023
            lambda: compare(cells, spoil(cells)),  # noqa: B023
            lambda: apply_kernels(spoil(cells), PROFILE).compute(),  # noqa: B023
        ):
            with pytest.raises(ChochoError, match=f"{name} would be .* attribute units"):
                call()
    with pytest.raises(ChochoError, match="attribute units"):
        apply_kernels(stale[0](l2), PROFILE).compute()


def test_pressures_qa_values_and_profiles_converted_by_hand(days, caplog):
    l2 = open_l2(days).compute()
    hectopascals = l2.surface_pressure.copy(data=l2.surface_pressure.data / 100)
    stale = l2.assign(surface_pressure=hectopascals)
    for call in (lambda x: grid(x, 2, kernels=True), lambda x: apply_kernels(x, PROFILE).compute()):
        with pytest.raises(ChochoError, match=r"surface_pressure would be about 8\d\d Pa"):
            call(stale)
    stated = l2.assign(surface_pressure=hectopascals.assign_attrs(units="hPa"))
    found, expected = (grid(x, 2, bbox=BOX, kernels=True) for x in (stated, l2))
    np.testing.assert_allclose(found.surface_pressure, expected.surface_pressure, rtol=1e-6)
    with pytest.raises(ChochoError, match="divide it by 100"):
        grid(l2.assign(qa_value=l2.qa_value * 100), 2)
    apply_kernels(l2, PROFILE * 1e12)
    assert "far from any real one" in caplog.text


def test_a_list_of_datasets_is_gridded_like_their_files(days, caplog):
    first, second = (open_l2(path) for path in days)
    overlapping = [first.isel(scanline=slice(15)), first.isel(scanline=slice(12, None)), second]
    xr.testing.assert_allclose(grid(overlapping, 1, bbox=BOX), grid(days, 1, bbox=BOX), atol=1e-18)
    assert "left out" not in caplog.text
    xr.testing.assert_allclose(series((second, first, first), bbox=BOX), series(days, bbox=BOX))
    assert "24 of the 24 scanlines of Dataset 3 are left out" in caplog.text
    with pytest.raises(ChochoError, match="either paths or Datasets"):
        grid([first, days[1]])
