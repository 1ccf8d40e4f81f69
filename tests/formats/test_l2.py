import json
import shutil
import subprocess
import zlib
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.doas.basis import Term
from chocho_dask.errors import ChochoError
from chocho_dask.formats.products import layout
from chocho_dask.formats.products.encode import encode_block
from chocho_dask.formats.products.l2_writer import l2_name, write_calibration, write_fit, write_l2
from chocho_dask.formats.products.product import Provenance, read_fingerprint
from chocho_dask.settings.run import OutputSettings
from tests.formats.example_products import PROVENANCE, blocks, header, pixels
from tests.formats.official_layout import differences
from tests.outside import needs

COLUMN = "glyoxal_tropospheric_vertical_column"
#: Geolocation, and all that a qa limit is compared with.
EXACT = (
    "latitude longitude latitude_bounds longitude_bounds solar_zenith_angle viewing_zenith_angle "
    "solar_azimuth_angle viewing_azimuth_angle cloud_fraction_crb fitted_root_mean_square "
    "fitted_slant_columns glyoxal_tropospheric_air_mass_factor"
)


def stored(path):
    """Every variable as the file holds it, by name."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        groups = [dataset[group] for group in layout.L2]
        return {name: values[...] for group in groups for name, values in group.variables.items()}


@pytest.fixture(scope="module")
def l2(tmp_path_factory):
    contents = header(10, 7, 4)
    contents.times[[0, 4]] = np.datetime64("NaT")
    path = tmp_path_factory.mktemp("l2") / l2_name(contents)
    write_l2(path, contents, blocks(pixels(10, 7), 4))
    return path


def test_the_layout_is_the_official_one(l2, shared):
    assert differences(l2, shared / "real" / "PAL_L2__CHOCHO_layout_2024.txt") == []


def test_no_dimension_is_defined_twice(l2):
    with xr.open_datatree(l2) as tree, netCDF4.Dataset(l2) as dataset:
        names = [name for group in tree.groups[1:] for name in dataset[group].dimensions]
    assert len(names) == len(set(names)) == 9


def test_name_and_attributes(l2):
    assert len(l2.stem) == 83
    assert l2.name.startswith("S5P_USER_L2__CHOCHO_20210815T222406_20210816T000536_19899_03_")
    with netCDF4.Dataset(l2) as dataset:
        assert dataset.id == l2.stem
        assert dataset.time_reference == "2021-08-15T00:00:00.000Z"
        assert dataset.time_coverage_start == "2021-08-15T23:59:58.960Z"
        assert dataset.time_coverage_end == "2021-08-16T00:00:05.680Z"
        assert dataset.time_coverage_resolution == "PT0.840S"
        assert dataset.input_files == list(PROVENANCE.input_files)
        assert dataset.settings == PROVENANCE.settings
        assert json.loads(dataset.default_inputs) == PROVENANCE.defaults
        assert dataset.history.endswith("Z chocho run day")
        assert dataset.comment.endswith("The input is simulated.")
        assert json.loads(dataset.footprint)["type"] == "MultiPolygon"
        statistics = dataset["METADATA/QA_STATISTICS"]
        assert statistics.number_of_groundpixels == 70
        assert statistics.number_of_spikes_removed_occurrences == 3
        assert statistics.number_of_solar_eclipse_occurrences == 0
    assert read_fingerprint(l2) == "abc123"


def test_times_and_the_background_table(l2):
    values = stored(l2)
    assert values["time"] == [4244 * 86400]
    assert values["delta_time"][0, :3].tolist() == [-2147483647, 86398960, 86399800]
    assert values["lat_nbins"].tolist() == [-30, -10, 10, 30]
    assert values["glyoxal_tropospheric_column_reference"] == pytest.approx(1.66054e-6, rel=1e-5)
    np.testing.assert_allclose(
        values["glyoxal_reference_sector_mean_model_scd"],
        values["glyoxal_reference_sector_mean_air_mass_factor"] * 1.66054e-6,
        rtol=1e-5,
    )
    with xr.open_dataset(l2, group="PRODUCT") as product:
        assert product.delta_time[0, 3] == np.datetime64("2021-08-16T00:00:00.640")
        np.testing.assert_allclose(product.qa_value[0], pixels(10, 7)["qa_value"] / 100)


@pytest.mark.parametrize(
    ("scanlines", "rows", "size"), [(10, 7, 4), (8, 3, 8), (5, 2, 128), (1, 1, 2)]
)
def test_pixels_read_back_whatever_the_blocks(tmp_path, scanlines, rows, size):
    values = pixels(scanlines, rows)
    contents = header(scanlines, rows, size, destriped_column=-values[COLUMN])
    write_l2(tmp_path / "l2.nc", contents, reversed(list(blocks(values, size))))
    result = stored(tmp_path / "l2.nc")
    for name, expected in values.items():
        tolerance = 0 if name in EXACT.split() or expected.dtype.kind == "u" else 2**-13
        np.testing.assert_allclose(result[name][0], expected, rtol=tolerance, err_msg=name)
    np.testing.assert_array_equal(result[layout.DESTRIPED], -result[COLUMN])


def test_what_is_missing_reads_as_missing(tmp_path):
    values = {
        COLUMN: np.full((1, 3), np.nan),
        "surface_albedo": np.array([[np.inf, -np.nan, 0.5]]),
        "snow_ice_flag": np.array([[255, np.nan, 0]]),
    }
    assert COLUMN not in encode_block(values, 1)
    write_l2(tmp_path / "l2.nc", header(2, 3, 1), blocks(values, 1))
    with netCDF4.Dataset(tmp_path / "l2.nc") as dataset:
        assert dataset[f"PRODUCT/{COLUMN}"][:].mask.all()
        assert layout.DESTRIPED not in dataset["PRODUCT"].variables
        inputs = dataset[layout.INPUTS]
        assert inputs["surface_albedo"][0].tolist() == [[None, None, 0.5], [None] * 3]
        assert inputs["snow_ice_flag"][0].tolist() == [[255, None, 0], [None] * 3]


@given(st.lists(st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False), min_size=1))
def test_chunks_are_zlib_streams_of_values_rounded_to_nearest(numbers):
    values = np.array([numbers], np.float32)
    chunk = encode_block({f"{COLUMN}_precision": values}, 1)[f"{COLUMN}_precision"]
    result = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(4, -1).T.copy().view("<f4")
    mantissa, exponent = np.frexp(values.astype(float))
    np.testing.assert_array_equal(result.T, np.ldexp(np.rint(mantissa * 2**13), exponent - 13))


@pytest.mark.parametrize("shape", [(2, 3, 39), (2, 3), (5, 3, 40)])
def test_a_block_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match="averaging_kernel"):
        encode_block({"averaging_kernel": np.ones(shape)}, 4)


def test_ncdump_reads_every_value(l2):
    needs(shutil.which("ncdump"), "needs ncdump")
    dump = subprocess.run(["ncdump", "-p", "9", l2], capture_output=True, text=True, check=True)
    assert f"{pixels(10, 7)['latitude'][9, 6]:.9g} ;" in dump.stdout


def test_a_failed_write_leaves_nothing(tmp_path):
    def failing():
        yield next(blocks(pixels(8, 3), 4))
        raise OSError(5, "Input/output error")

    with pytest.raises(ChochoError, match=r"l2\.nc: Input/output error"):
        write_l2(tmp_path / "l2.nc", header(8, 3, 4), failing())
    assert list(tmp_path.iterdir()) == []


def test_the_fit_file_holds_the_l2_variables_at_its_root(tmp_path):
    values = pixels(6, 3, terms=2)
    provenance = Provenance(output=OutputSettings(whole_second_times=True))
    contents = header(6, 3, 4, terms=(Term("HCHO", "mol m-2"), Term("Ring")))
    write_fit(tmp_path / "fit.nc", replace(contents, provenance=provenance), blocks(values, 4))
    with xr.open_dataset(tmp_path / "fit.nc") as fit:
        columns = fit.fitted_slant_columns
        np.testing.assert_array_equal(columns[0], values["fitted_slant_columns"])
        np.testing.assert_array_equal(columns.latitude[0], values["latitude"])
        np.testing.assert_allclose(fit.slit_fwhm, contents.calibration.slit_fwhm, rtol=1e-7)
        assert (columns.term_names, columns.term_units) == ("HCHO, Ring", "mol m-2, 1")
        assert fit.time_coverage_start == "2021-08-15T23:59:58Z"
        assert COLUMN not in fit
    assert read_fingerprint(tmp_path / "fit.nc") is None


def test_the_calibration_file(tmp_path):
    calibration = header(2, 3, 2).calibration
    write_calibration(tmp_path / "calibration.nc", calibration, PROVENANCE)
    with xr.open_dataset(tmp_path / "calibration.nc") as file:
        for name, expected in vars(calibration).items():
            name = name.replace("rms", "root_mean_square")
            name = name if name == "slit_fwhm" else f"calibration_subwindows_{name}"
            np.testing.assert_allclose(file[name], expected, rtol=1e-7)
