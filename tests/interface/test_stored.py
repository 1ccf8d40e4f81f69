"""What release 0.1.0 stored opens whole, and today's files still have all that it had.

The numbers here are those in the files. If a test fails, mend the reader: never the file.
"""

import csv
import json
import re
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.analysis.report.record import read_record
from chocho_dask.formats.products import product
from chocho_dask.simulate import read_truth
from tests.analysis.pages import chocho
from tests.interface.stored.make import AMAZON, make

STORED = Path(__file__).with_name("stored") / "0.1.0"
COLUMN = "glyoxal_tropospheric_vertical_column"
L2, REFERENCE, BACKGROUND = "*_L2__CHOCHO_*", "*_AUX_RARBD4_*", "*_AUX_BGCHO_*"
NETCDF = (
    L2,
    REFERENCE,
    BACKGROUND,
    "fit.nc",
    "calibration.nc",
    "grid.nc",
    "kernels.nc",
    "truth.nc",
)
TABLES = ("daily.csv", "monthly.csv", "statistics.csv", "comparison.csv")
#: A good pixel over the Amazon: scanline and row.
PIXEL = (16, 0)
#: Its vertical and slant column in mol/m2, and the station's mean in molec/cm2.
VERTICAL, SLANT, AT_STATION = 4.2026863e-05, 5.3048701e-05, 1.551153363e15
#: The variables of the Datasets that no stored file stands for.
OF_OPEN_GRANULE = """
    aerosol_index_354_388 cloud_fraction_crb cloud_pressure_crb ground_pixel_quality land_ocean_flag
    latitude latitude_bounds longitude longitude_bounds measurement_quality radiance radiance_noise
    snow_ice_flag solar_azimuth_angle solar_zenith_angle spectral_channel_quality surface_albedo
    surface_altitude surface_classification surface_pressure time viewing_azimuth_angle
    viewing_zenith_angle wavelength
"""
OF_EXPLAIN_FIT = """
    latitude longitude optical_depth radiance radiance_wavelength reference residual rms shift
    slant_column slant_column_precision stretch term term_unit wavelength
"""


def stored(pattern, folder=STORED):
    (path,) = folder.glob(pattern)
    return path


def close(value):
    return pytest.approx(value, rel=1e-6, abs=0)


def variables(group):
    """Of a netCDF file, by their paths."""
    own = {f"{group.path.rstrip('/')}/{name}": x for name, x in group.variables.items()}
    return own | {k: x for child in group.groups.values() for k, x in variables(child).items()}


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def open_zarr(path):
    return xr.open_zarr(path, consolidated=False, chunks=None)


@pytest.fixture(scope="module")
def today(client, tmp_path_factory):
    """The same examples from the present code, and the Amazon orbit's inputs."""
    work = tmp_path_factory.mktemp("today")
    make(work / "examples", work)
    granules = work / "granules"
    return SimpleNamespace(
        examples=work / "examples",
        radiance=stored(f"*_RA_BD4_*_{AMAZON}_*", granules),
        no2=stored(f"*_NO2_*_{AMAZON}_*", granules),
        irradiance=stored("*_IR_*", granules),
    )


@pytest.fixture(scope="module")
def l2():
    return chocho_dask.open_l2(STORED).compute(scheduler="synchronous")


def test_l2_opens_whole(l2):
    assert l2[COLUMN][PIXEL] == close(VERTICAL)
    assert l2.qa_value[PIXEL] == 1
    assert str(l2.time.values[PIXEL[0]]).startswith("2021-08-15T16:51:51")
    with netCDF4.Dataset(stored(L2)) as file:
        floats = [x for x in variables(file).values() if x.dtype == np.float32 and x.ndim > 1]
        assert len(floats) > 30
        for variable in floats:
            expected = np.ma.filled(variable[:], np.nan).squeeze()
            np.testing.assert_array_equal(l2[variable.name].squeeze(), expected, variable.name)


def test_auxiliary_files_and_settings_are_input_to_a_run(today, l2, tmp_path):
    inputs = [today.radiance, today.no2, today.irradiance, stored(REFERENCE), stored(BACKGROUND)]
    settings = tomllib.loads(stored("settings.toml").read_text("utf-8"))
    settings["processing"]["report"] = False
    summary = chocho_dask.run(inputs, tmp_path, chocho_dask.Settings(**settings))
    (day,) = summary.days
    assert (day.radiance_reference, day.background) == (stored(REFERENCE), stored(BACKGROUND))
    again = chocho_dask.open_l2(summary.l2_files, units="molec cm-2")
    # A tenth of a real pixel's error leaves room for corrections to the retrieval.
    assert float(again[COLUMN][PIXEL]) == pytest.approx(VERTICAL * 6.02214e19, abs=5e13)
    table = "glyoxal_reference_sector_mean_scd"
    np.testing.assert_allclose(again[table] / 6.02214e19, l2[table], rtol=1e-6)


@pytest.mark.parametrize(
    ("pattern", "name", "index", "value"),
    [
        (REFERENCE, "reference_radiance", (1, 250), 5.5244044e-07),
        (BACKGROUND, "glyoxal_reference_sector_mean_air_mass_factor", (1, 1), 1.5709456),
        ("fit.nc", "fitted_slant_columns", (0, *PIXEL, 0), SLANT),
        ("calibration.nc", "slit_fwhm", (1, 3), 0.534926),
        ("kernels.nc", "glyoxal_smoothed_column", PIXEL, 9.8921664e-06),
    ],
)
def test_flat_files_open_in_xarray(pattern, name, index, value):
    assert float(xr.load_dataset(stored(pattern))[name][index]) == close(value)


def test_the_store_holds_the_slant_columns_of_the_l2_file(l2):
    store = open_zarr(stored("store.zarr")).load()
    assert store.term_names[0] == "glyoxal"
    assert store.fitted_slant_columns[(*PIXEL, 0)] == close(SLANT)
    np.testing.assert_array_equal(store.fitted_root_mean_square, l2.fitted_root_mean_square)


@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr"])
def test_grids_merge_and_compare(name):
    merged = chocho_dask.merge_grids(stored(name))
    assert float(merged[COLUMN].sel(latitude=-5, longitude=-55).squeeze()) == close(3.1867415e-05)
    again = chocho_dask.grid(stored(L2), 10, bbox=(-90, -30, -40, 30))
    xr.testing.assert_allclose(merged, again[[*merged.variables]], rtol=1e-6, atol=0)
    figures = chocho_dask.compare(stored(name), merged).sel(variable=COLUMN)
    assert figures["count"] == np.isfinite(merged[COLUMN]).sum()


def test_the_kernels_file_can_be_gridded():
    pixels = xr.load_dataset(stored("kernels.nc"))
    grid = chocho_dask.grid(pixels, 10, bbox=(-90, -30, -40, 30))
    np.testing.assert_array_equal(grid["count"], xr.load_dataset(stored("grid.nc"))["count"])


def test_tables():
    daily, monthly, statistics, comparison = (rows(stored(name))[0] for name in TABLES)
    assert float(daily["column"]) == float(monthly["column"]) == close(AT_STATION)
    assert float(statistics["bias"]) == close(AT_STATION - 5e14)
    assert (comparison["variable"], comparison["bias"]) == (COLUMN, "0")
    assert {row["format_version"] for row in (daily, monthly, statistics, comparison)} == {"1"}


def test_records_and_truth():
    record = read_record(STORED, "2021-08-15")
    assert stored(L2).name in record.l2_files
    assert record.example.column == close(2.5249178e15)
    summary = json.loads(stored("run.json").read_text("utf-8"))
    assert (summary["release"], summary["status"]) == ("0.1.0", 0)
    assert [file["pixels"] for file in summary["days"][0]["l2"]] == [3 * 40] * 3
    assert read_truth(STORED)[AMAZON]["glyoxal_vertical_column"][PIXEL] == close(1.4767832e15)


def test_settings_and_cluster_file_are_input_to_the_command(today, tmp_path):
    files = ("--settings", stored("settings.toml"), "--cluster", stored("cluster.toml"))
    plan = chocho("run", today.radiance.parent, "--output", tmp_path, "--dry-run", *files)
    assert "2 SLURM job(s)" in plan
    assert "compute" in plan
    assert "02:00:00" in plan
    settings = chocho_dask.Settings(**tomllib.loads(stored("settings.toml").read_text("utf-8")))
    assert (settings.amf.albedo_error, settings.output.institution) == (0.03, "Example")


def layout(path):
    """What a program that reads a file by names relies on."""
    if path.suffix == ".csv":
        return set(rows(path)[0])
    if path.suffix == ".json":
        return set(keys(json.loads(path.read_text("utf-8"))))
    if path.suffix == ".zarr":
        data = open_zarr(path)
        arrays = data.variables.items()
        return {*data.attrs, *((name, x.dims, x.attrs.get("units")) for name, x in arrays)}
    with netCDF4.Dataset(path) as file:
        arrays = variables(file).items()
        described = ((k, x.dimensions, str(x.dtype), getattr(x, "units", "")) for k, x in arrays)
        return {*file.ncattrs(), *described}


def keys(value, prefix=""):
    if isinstance(value, list):
        yield from (key for item in value for key in keys(item, prefix))
    elif isinstance(value, dict) and not prefix.endswith(".seconds"):  # Stages may change.
        for name, item in value.items():
            yield from (f"{prefix}.{name}", *keys(item, f"{prefix}.{name}"))


@pytest.mark.parametrize(
    "pattern", [*NETCDF, *TABLES, "store.zarr", "grid.zarr", "run.json", "report_*.json"]
)
def test_today_s_files_keep_every_name_shape_and_unit(today, pattern):
    assert layout(stored(pattern)) - layout(stored(pattern, today.examples)) == set()


def test_returned_datasets_keep_their_variables(today):
    granule = chocho_dask.open_granule(today.radiance, today.no2)
    assert set(OF_OPEN_GRANULE.split()) <= set(granule.variables)
    files = {"irradiance": today.irradiance, "radiance_reference": stored(REFERENCE)}
    fit = chocho_dask.explain_fit(today.radiance, *PIXEL, chocho_dask.Settings(input=files))
    assert set(OF_EXPLAIN_FIT.split()) <= set(fit.variables)


def use_auxiliary(path, today):
    inputs = [today.radiance, today.no2, today.irradiance, *path.parent.glob("*_AUX_*")]
    chocho_dask.run(inputs, path.parent / "out")


@pytest.mark.parametrize(
    ("pattern", "use"),
    [
        (L2, lambda path, _: chocho_dask.open_l2(path)),
        (L2, lambda path, _: chocho_dask.report(path)),
        (REFERENCE, use_auxiliary),
        (BACKGROUND, use_auxiliary),
        ("grid.nc", lambda path, _: chocho_dask.merge_grids(path)),
        ("grid.nc", lambda path, _: chocho_dask.compare(stored("grid.nc"), path)),
        ("kernels.nc", lambda path, _: chocho_dask.grid(xr.load_dataset(path))),
        ("truth.nc", lambda path, _: read_truth(path.parent)),
    ],
)
def test_a_newer_file_is_refused(today, tmp_path, pattern, use):
    for name in {pattern, REFERENCE, BACKGROUND}:
        shutil.copy(stored(name), tmp_path)
    path = stored(pattern, tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = np.int32(99)
    with pytest.raises(ChochoError, match=f"{re.escape(path.name)}: .*version is 99.*upgrade"):
        use(path, today)


def test_a_newer_zarr_grid_is_refused(tmp_path):
    path = shutil.copytree(stored("grid.zarr"), tmp_path / "newer.zarr")
    zarr.open_group(path).attrs["format_version"] = 99
    with pytest.raises(ChochoError, match=r"newer.zarr: .*version is 99.*upgrade"):
        chocho_dask.merge_grids(path)


@pytest.mark.parametrize("name", ["settings", "cluster"])
def test_newer_toml_is_refused(today, tmp_path, name):
    path = tmp_path / "newer.toml"
    path.write_text("version = 99\nkey_of_the_future = 1\n")
    with pytest.raises(ChochoError, match=r"newer.toml: version 99 is newer.*upgrade"):
        chocho("run", today.radiance.parent, "--output", tmp_path, "--dry-run", f"--{name}", path)


def test_a_later_format_still_knows_the_old_products_as_its_own(monkeypatch):
    """Otherwise a rerun would leave them beside their successors."""
    monkeypatch.setattr(product, "FORMAT_VERSION", product.FORMAT_VERSION + 1)
    assert product.read_fingerprint(stored(L2)) == "18753089f1cf8051fa3e"
