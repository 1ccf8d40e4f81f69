"""L2 files as xarray, HARP and subsetters leave them. Every value here is made up."""

import logging
import shutil
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from chocho_dask import ChochoError, collocate, compare, grid, limits, open_l2
from chocho_dask.analysis.reading.fields import moles_in
from chocho_dask.analysis.report.tally import tally_file
from tests.analysis.l2_files import COLUMN, write_l2
from tests.outside import needs

pytestmark = pytest.mark.usefixtures("in_this_thread")
PRECISION, TRUENESS = f"{COLUMN}_precision", f"{COLUMN}_trueness"
HARP = "C2H2O2_column_number_density"
START = np.datetime64("2021-08-15T23:59:58", "ms")
TIMES = START + np.arange(5) * np.timedelta64(840, "ms")
VALUES = np.arange(1, 31).reshape(5, 6) * 1e-6
QA = np.resize([100, 50, 49, 0, 57, 58, 29], (5, 6))
GOOD = np.where(QA >= 50, VALUES, np.nan)
#: How many of each unit make one mol/m2.
PER_MOLE = {
    **dict.fromkeys(["mol m-2", "mol/m2", "mol/m^2", "mol m**-2", "moles.m-2"], 1),
    **dict.fromkeys(["molec cm-2", "molec/cm^2", "molecules/cm2", "cm-2"], 6.02214e19),
    **{"Pmolec/cm2": 6.02214e4, "1e15 molec/cm2": 6.02214e4, "molec/m2": 6.02214e23},
    **{"DU": 2241.15, "µmol/m²": 1e6, "mmol m-2": 1e3},
}
UNITS = {"nanoseconds": "ns", "milliseconds": "ms", "seconds": "s", "hours": "h", "days": "D"}
few = settings(max_examples=15)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("rewritten")


@pytest.fixture(scope="module")
def original(folder):
    return write_l2(folder / "original", VALUES, qa=QA, start=START)


@pytest.fixture(scope="module")
def l2(original):
    return open_l2(original).compute(scheduler="synchronous")


def check(path, good=GOOD, times=TIMES):
    found = open_l2(path, min_qa=0.5)[[COLUMN, PRECISION]].compute(scheduler="synchronous")
    assert abs(found.time.values - times).max() <= np.timedelta64(1, "ms")
    np.testing.assert_allclose(found[COLUMN], good, rtol=1e-6)
    np.testing.assert_allclose(found[PRECISION], good * 0 + 2e-5, rtol=1e-6)


def counted(times, unit, since):
    """Worked out here, without xarray or cftime."""
    values = (times - since).astype("m8[ns]") / np.timedelta64(1, UNITS[unit])
    return values, {"units": f"{unit} since {since}".replace("T", " ")}


epochs = st.integers(-(10**12), 10**11).map(lambda ms: START + np.timedelta64(ms, "ms"))
clocks = st.tuples(st.sampled_from(sorted(UNITS)), epochs)


def as_harp(l2, units="mol/m^2"):
    pixels = l2.reset_coords().stack(pixel=["scanline", "ground_pixel"]).transpose("pixel", ...)
    variables = {
        "scan_subindex": ("time", pixels.ground_pixel.values.astype("i2")),
        "datetime_start": ("time", *counted(pixels.time.values, "days", np.datetime64("2000"))),
        "orbit_index": ("time", pixels.orbit.values.astype("i4")),
        f"{HARP}_validity": ("time", (pixels.qa_value.values * 100).round().astype("i1")),
    }
    variables["datetime_start"][2]["units"] = "days since 2000-01-01"
    for ours, theirs in ((COLUMN, HARP), (PRECISION, f"{HARP}_uncertainty")):
        values = pixels[ours].values * PER_MOLE.get(units, 1)
        variables[theirs] = "time", values, {"units": units} if units else {}
    for name, unit in (("latitude", "degree_north"), ("longitude", "degree_east")):
        variables[name] = "time", pixels[name].values, {"units": unit}
        corners = pixels[f"{name}_bounds"].values
        variables[f"{name}_bounds"] = ("time", "independent_4"), corners, {"units": unit}
    return xr.Dataset(variables, attrs={"Conventions": "HARP-1.0"})


def save(dataset, path, **options):
    encoding = {name: {"_FillValue": None} for name in dataset if "Conventions" in dataset.attrs}
    dataset.to_netcdf(path, encoding=encoding, **options)
    return path


@pytest.mark.parametrize(
    "case",
    ["control", "time_units", "delta_time_units", "float_qa", "flat", "saved", "harp", "subset_?"],
)
def test_the_outside_cases_give_the_untouched_files_results(shared, tmp_path, case):
    cases = shared / "cases/l2"
    given = sorted(cases.glob(f"{case}.nc*"))
    twin = cases / ("subsets_twin.nc" if len(given) == 2 else "untouched.nc")

    def pixels(paths):
        l2 = open_l2(paths, min_qa=0.5).compute()
        good = np.isfinite(l2[COLUMN].values)
        names = COLUMN, PRECISION, "latitude", "longitude", "ground_pixel", "orbit", "time"
        return [l2[name].broadcast_like(l2[COLUMN]).values[good] for name in names]

    expected = pixels(twin)
    assert expected[0].size > 50
    assert str(expected[-1][0]).startswith("2021-08-15T11:05")
    for found, right in zip(pixels(given), expected, strict=True):
        np.testing.assert_array_equal(found, right)
    found, right = (grid(x, 2, period="day") for x in (given, twin))
    assert (TRUENESS in found) == (case != "harp")
    xr.testing.assert_allclose(found, right[list(found.variables)], rtol=1e-12, atol=0)
    table = tmp_path / "stations.csv"
    table.write_text(f"name,latitude,longitude\nA,{expected[2][20]},{expected[3][20]}\n")
    names = ["daily_pixels", "daily_column", "daily_random_error", "daily_overpass"]
    found, right = (collocate(x, table, radius=300)[names] for x in (given, twin))
    xr.testing.assert_allclose(found, right, rtol=1e-12)


@few
@given(clocks, clocks, st.sampled_from(["groups", "flat", "scalar time", "no time"]), st.booleans())
def test_times_follow_their_units(folder, original, clock, delta_clock, layout, relative):
    tree = xr.open_groups(original, decode_cf=False)
    parts = [x.load() for x in tree.values()]
    for part in tree.values():
        part.close()
    flat, midnight = xr.merge(parts, combine_attrs="override"), START.astype("M8[D]")
    flat["time"] = ("time", *counted(np.array([midnight]), *clock))
    values, attributes = counted(TIMES, *delta_clock)
    if relative and layout != "no time":
        values, attributes = counted(TIMES, delta_clock[0], midnight)[0], {"units": delta_clock[0]}
    flat["delta_time"] = ("time", "scanline"), values[None], attributes
    flat = flat.squeeze(drop=layout == "no time") if "time" in layout else flat
    flat.to_netcdf(folder / "times.nc", group="PRODUCT" if layout == "groups" else None)
    check(folder / "times.nc")


@few
@given(
    st.sampled_from(sorted(PER_MOLE)),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from(["NETCDF4", "NETCDF3_64BIT"]),
    st.permutations(["scanline", "ground_pixel", "corner"]),
    st.sampled_from([1 / 100, np.float32(0.01)]),
)
def test_a_saved_dataset_reads_in_any_unit_type_and_order(folder, l2, units, dtype, kind, axes, qa):
    saved = l2.assign(qa_value=(l2.qa_value.dims, np.where(QA, QA.astype(dtype) * qa, np.nan)))
    for name in (COLUMN, PRECISION, TRUENESS):
        saved[name] = (l2[name].astype(float) * PER_MOLE[units]).astype(dtype)
        saved[name].attrs["units"] = units
    check(save(saved.transpose(*axes, ...), folder / "saved.nc", format=kind))


@few
@given(st.integers(0, 2**32), st.sampled_from(["", *sorted(PER_MOLE)]), st.booleans())
def test_harps_pixels_return_to_their_places_in_any_order(folder, l2, seed, units, twice):
    kept = np.random.default_rng(seed).permutation(30)[: 1 + seed % 30]
    listed = as_harp(l2, units).isel(time=np.tile(kept, 1 + twice))
    lines, good = np.unique(kept // 6), np.full(30, np.nan)
    good[kept] = GOOD.flat[kept]
    good = good.reshape(5, 6)[lines, : (kept % 6).max() + 1]
    check(save(listed, folder / "harp.nc", format="NETCDF3_64BIT"), good, TIMES[lines])


def test_what_harp_itself_filters_and_converts(l2, original, tmp_path, caplog):
    needs(shutil.which("harpconvert"), "needs HARP's command-line tools")
    caplog.set_level(logging.INFO)
    source = save(as_harp(l2), tmp_path / "all.nc", format="NETCDF3_64BIT")
    keep = f"keep(datetime_start,latitude*,longitude*,{HARP})"
    operations = f"{HARP}_validity>49;derive({HARP} [Pmolec/cm2]);sort(longitude);{keep}"
    subprocess.run(["harpconvert", "-a", operations, source, tmp_path / "few.nc"], check=True)
    found, right = grid(tmp_path / "few.nc", 1), grid(original, 1)
    xr.testing.assert_allclose(found[[COLUMN, "count"]], right[[COLUMN, "count"]], atol=0)
    assert found[PRECISION].isnull().all()
    assert "qa_value of 0.5 that its filter ensures, without random errors" in caplog.text
    assert "with columns in Pmolec/cm2" in caplog.text


@few
@given(st.lists(st.sets(st.integers(0, 5), min_size=1).map(sorted), min_size=2, max_size=2))
def test_subsets_of_any_widths_join_by_their_ground_pixels(folder, l2, original, rows):
    paths, good = [folder / "north.nc", folder / "south.nc"], np.full((5, 6), np.nan)
    for path, lines, own in zip(paths, (slice(2), slice(2, 5)), rows, strict=True):
        save(l2.isel(scanline=lines, ground_pixel=own), path)
        good[lines, own] = GOOD[lines, own]
    check(paths, good[:, np.union1d(*rows)])
    agreement = compare(original, paths[1]).sel(variable=COLUMN)
    assert (agreement["count"], agreement.largest_difference) == (3 * len(rows[1]), 0)


def test_a_subset_without_its_numbers_is_not_compared(l2, original, tmp_path):
    save(l2.isel(ground_pixel=[3, 4]).drop_vars("ground_pixel"), tmp_path / "cut.nc")
    with pytest.raises(ChochoError, match="lie in different places"):
        compare(original, tmp_path / "cut.nc")


@pytest.mark.parametrize("layout", ["saved", "harp", "joined"])
def test_a_file_of_several_orbits_leaves_room_for_those_between(tmp_path, layout):
    paths = [write_l2(tmp_path, [[n]] * 3, start=f"2021-08-1{n}T12:00", orbit=n) for n in (1, 2, 3)]
    both = open_l2(paths[::2]).compute()
    if layout == "joined":
        both = both.rename(time="delta_time")
    save(as_harp(both) if layout == "harp" else both, tmp_path / "both.nc")
    l2 = open_l2([paths[1], tmp_path / "both.nc"])
    days = [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert l2[COLUMN][:, 0].values.tolist() == l2.orbit.values.tolist() == days
    assert (l2.time.dt.day.values - 10).tolist() == days


def test_a_filtered_dataset_of_a_whole_product_reads_back(small_run, tmp_path):
    whole = open_l2(min(small_run.l2_files), units="molec cm-2").isel(scanline=slice(60, 90))
    whole = whole.compute()
    back = open_l2(save(whole, tmp_path / "whole.nc"), units="molec cm-2")
    names = ["file", "scanline_in_file"]
    xr.testing.assert_allclose(back.drop_vars(names), whole.drop_vars(names), rtol=1e-6, atol=0)
    clear = whole[[COLUMN, PRECISION, "qa_value", "slit_fwhm"]].where(whole.surface_albedo < 0.06)
    clear = clear.assign_coords(whole.coords)
    found, right = grid(save(clear, tmp_path / "clear.nc"), 5), grid(clear, 5)
    xr.testing.assert_allclose(found[COLUMN], right[COLUMN], rtol=1e-4, atol=1e-11)


def test_a_tree_saved_without_encodings_gives_the_same_grid_and_report(small_run, tmp_path):
    path, again = min(small_run.l2_files), tmp_path / "tree.nc"
    with xr.open_datatree(path) as tree:
        tree = tree.load().map_over_datasets(xr.Dataset.drop_encoding)
    column = tree["PRODUCT"][COLUMN]
    tree["PRODUCT"][COLUMN] = (column.astype(float) * 2241.15).assign_attrs(units="DU")
    tree.to_netcdf(again)
    xr.testing.assert_allclose(grid(again, 5), grid(path, 5), rtol=1e-6, atol=1e-12)
    found, right = tally_file(again), tally_file(path)
    assert found.counts == right.counts
    np.testing.assert_allclose(found.cells, right.cells, rtol=1e-5)


def test_what_cannot_be_told_is_refused(l2, original, tmp_path, monkeypatch):
    def units(name, text):
        return l2.assign({name: l2[name].assign_attrs(units=text)})

    harp = as_harp(l2)
    for dataset, message in (
        (units(COLUMN, "kg m-2"), "is in 'kg m-2'; expected mol m-2"),
        (units(PRECISION, "%"), "precision is in '%'"),
        (l2.assign({COLUMN: l2[COLUMN].copy(data=VALUES * 6e19)}), "correct its attribute units"),
        (l2.assign(qa_value=l2.qa_value * 100), "reaches 100.*divide it by 100"),
        (l2.assign(time=("scanline", np.arange(5))), "time needs units"),
        (l2.assign(time=("scanline", np.arange(5), {"units": "moons since 2021"})), "no CF time"),
        (l2.drop_vars("time"), "no time for each scanline"),
        (grid(original, 10), "this is a grid"),
        (harp.drop_vars(f"{HARP}_validity"), "_validity; add that to HARP's keep"),
        (harp.drop_vars("latitude_bounds"), "latitude_bounds; add that"),
        (harp.assign(scan_subindex=-harp.scan_subindex), "must number each pixel"),
        (harp.assign({HARP: harp[HARP].expand_dims(y=2)}), "grid of HARP's"),
        (as_harp(l2, "").assign({HARP: ("time", VALUES.ravel() * 6e19)}), "attribute units"),
    ):
        with pytest.raises(ChochoError, match=f"odd.nc: .*{message}"):
            grid(save(dataset, tmp_path / "odd.nc"), 10)
    monkeypatch.setattr(limits, "MAX_SAVED_SCANLINES", 4)
    for dataset in (l2, harp):
        with pytest.raises(ChochoError, match=r"the limit is (1 to )?4"):
            open_l2(save(dataset, tmp_path / "odd.nc"))


def test_a_list_past_the_limit_is_refused_unread(tmp_path):
    with netCDF4.Dataset(tmp_path / "long.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable(HARP, "f4", "time", chunksizes=[1000])
    with pytest.raises(ChochoError, match="limit is 1 to 50 million"):
        open_l2(tmp_path / "long.nc")


def test_units_that_are_no_columns_or_ambiguous_are_not_converted():
    for units in ("1", "", None, "Pa", "m-2", "mol/cm2", "mol2 m-5", "mol m-3", "kg/m2", "degree"):
        assert moles_in(units) is None
