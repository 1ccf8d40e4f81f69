"""The readers of radiance, irradiance and NO2 files, on files as they really come."""

import os
import signal

import dask
import h5py
import netCDF4
import numpy as np
import pytest

from chocho_dask import limits, open_granule
from chocho_dask.errors import InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.l1b import open_radiance_file, read_irradiance
from chocho_dask.formats.granules.no2 import match_no2
from chocho_dask.formats.hdf5 import crash_guard, reader
from chocho_dask.settings.fit import FitSettings
from chocho_dask.simulate import Scene, simulate_day
from chocho_dask.steps.fit_input import fit_inputs
from tests.archives import granules
from tests.archives.granules import FILL, MODE, SUN, changed, overwrite, rewrite, select
from tests.products import read

ALL = range(12)
OBSERVED = f"{MODE}/OBSERVATIONS"
INPUT = "PRODUCT/SUPPORT_DATA/INPUT_DATA"
CLOUD = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/cloud_fraction_crb_nitrogendioxide_window"


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orbit")
    simulate_day(folder, Scene(orbits=1, rows=4, scanlines=12, gaps=False))
    return folder


@pytest.fixture
def paths(day, tmp_path):
    (radiance,), (no2,), sun = granules.copy_day(day, tmp_path / "in")
    return radiance, no2, sun


@pytest.fixture
def radiance(paths):
    return paths[0]


def alter(path, name, change):
    return rewrite(path, lambda key, variable: key == name and change(variable))


def matched(radiance, *no2):
    file = open_radiance_file(radiance)
    return match_no2(file, no2, file.read_geometry(ALL, ("latitude", "longitude")))


def test_times_pass_midnight_and_fill_values_become_nat(radiance):
    raw = read(radiance)
    with changed(radiance, f"{OBSERVED}/delta_time") as delta:
        delta[[0, 5]] = -2147483647, -999
    file = open_radiance_file(radiance)
    assert raw["delta_time"].max() > 86_400_000
    expected = np.datetime64("2021-08-15") + raw["delta_time"].astype("m8[ms]")
    expected[[0, 5]] = "NaT"
    np.testing.assert_array_equal(file.times, expected)
    assert file.start == expected[1]
    lost = granules.flags_before_the_fit(radiance) & Flag.GEOLOCATION_ERROR
    assert np.flatnonzero(lost.all(axis=1)).tolist() == [0, 5]


ECLIPSE, GLINT, PLACE = Flag.SOLAR_ECLIPSE, Flag.SUN_GLINT_POSSIBLE, Flag.GEOLOCATION_ERROR
MEANINGS = "solar_eclipse sun_glint_possible geolocation_error"


@pytest.mark.parametrize(
    ("masks", "meanings", "expected", "warns"),
    [
        (np.uint8([1, 2, 128]), MEANINGS, [ECLIPSE, GLINT, 0, PLACE], False),
        (np.int8([-128, 1, 32]), MEANINGS, [GLINT, 0, PLACE, ECLIPSE], False),
        ("2UB, 1UB, 32UB", MEANINGS.split(), [GLINT, ECLIPSE, PLACE, 0], False),
        ([2.0, 32.0], "Eclipse night", [0, ECLIPSE, 0, PLACE], False),
        (None, None, [ECLIPSE, GLINT, PLACE, PLACE], False),
        (np.uint8([1, 2, 128]), None, [ECLIPSE, GLINT, PLACE, PLACE], True),
        (np.uint8([1, 2]), MEANINGS, [ECLIPSE, GLINT, PLACE, PLACE], True),
    ],
)
def test_flag_bits_are_those_that_the_file_declares(
    radiance, caplog, masks, meanings, expected, warns
):
    def declare(variable):
        given = {"flag_masks": masks, "flag_meanings": meanings}
        variable["attributes"] = {key: x for key, x in given.items() if x is not None}
        variable["values"][0, 0] = 1, 2, 32, 128

    flags = granules.flags_before_the_fit(alter(radiance, "ground_pixel_quality", declare))
    assert flags[0].tolist() == expected
    assert ("do not pair up" in caplog.text) == warns


def replaced(values, dimensions=None):
    def change(variable):
        variable.update(values=values(variable["values"]), attributes={})
        variable["dimensions"] = dimensions or variable["dimensions"]

    return change


def vectors(values):
    boxed = np.empty(values.shape, object)
    for index in np.ndindex(values.shape):
        boxed[index] = np.float32([1, 2])
    return boxed


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("radiance", replaced(lambda x: None), "no variable .*/radiance"),
        ("latitude", replaced(lambda x: x.astype(str)), "does not hold numbers"),
        ("latitude", replaced(lambda x: x.astype([("a", "f4")])), "does not hold numbers"),
        ("latitude", replaced(vectors), "does not hold numbers"),
        ("small_pixel_radiance", replaced(lambda x: np.ones(x.shape)), "one number for each"),
        ("measurement_quality", replaced(lambda x: x * 1.0), "does not hold integers"),
        ("latitude", replaced(np.array, ("time", "y", "x")), r"\(time, y, x\); expected \(time, s"),
        ("time", replaced(lambda x: x[None], ("time", "time")), "has the dimensions"),
        ("time", replaced(lambda x: x * np.nan), "no valid time"),
        ("delta_time", replaced(lambda x: x * 0 - 2147483647), "no valid time"),
        ("latitude", lambda x: x["attributes"].update(scale_factor="none"), "is not a number"),
        ("nominal_wavelength", lambda x: select(x, "ground_pixel", [0]), "differ in their rows"),
        ("nominal_wavelength", lambda x: select(x, "ground_pixel", []), "has size 0"),
    ],
)
def test_an_odd_variable_is_refused_with_its_cause(radiance, name, change, cause):
    with pytest.raises(InputError, match=cause):
        open_radiance_file(alter(radiance, name, change))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: granules.WEB_PAGE, "web page"),
        (lambda data: data[:-1000], "truncated"),
        (lambda data: bytes(4096) + data[4096:], "starts with zeros"),
        (lambda data: data[:8192].ljust(len(data), b"\0"), "damaged"),
    ],
)
def test_a_broken_download_is_refused_with_its_cause(radiance, content, cause):
    radiance.write_bytes(content(radiance.read_bytes()))
    with pytest.raises(InputError, match=cause):
        open_radiance_file(radiance)


def test_a_hole_that_hangs_hdf5_is_refused_and_the_next_file_opens(paths, monkeypatch):
    radiance, _, sun = paths
    overwrite(radiance, radiance.read_bytes().index(b"GCOL") + 918, bytes(512))
    monkeypatch.setattr(limits, "MAX_HEADER_SECONDS", 0.3)
    with pytest.raises(InputError, match="damaged"):
        open_radiance_file(radiance)
    assert read_irradiance(sun).values.shape == (4, 497)


def test_a_crash_of_the_library_is_blamed_on_the_file(radiance, monkeypatch):
    open_radiance_file(radiance)
    (child,) = crash_guard._children
    os.kill(child.pid, signal.SIGSEGV)
    monkeypatch.setattr(child, "poll", lambda: None)  # As if it died while reading.
    with pytest.raises(InputError, match="crashes HDF5"):
        open_radiance_file(radiance)


def test_odd_attributes_and_a_path_in_latin_1_do_no_harm(radiance):
    with netCDF4.Dataset(radiance, "a") as dataset:
        dataset.simulated_by = np.arange(3)
        dataset[f"{OBSERVED}/delta_time"].units = 7
    moved = radiance.rename(radiance.with_name(os.fsdecode(b"donn\xe9es #1?.nc")))
    assert open_radiance_file(moved).read_wavelengths().shape == (4, 497)
    moved.write_bytes(granules.WEB_PAGE)
    with pytest.raises(InputError, match="web page"):
        open_radiance_file(moved)


def test_packed_and_undeclared_values(radiance):
    expected = read(radiance)["solar_zenith_angle"]

    def change(name, variable):
        if name == "solar_zenith_angle":
            variable["values"] = np.round((variable["values"] - 90) * 100).astype(np.int16)
            variable["attributes"] = {"scale_factor": 0.01, "add_offset": 90.0}
        elif name in ("latitude", "nominal_wavelength"):
            variable["attributes"] = {}
            variable["values"][0, 0, :2] = FILL, -999

    file = open_radiance_file(rewrite(radiance, change))
    geometry = file.read_geometry(ALL)
    np.testing.assert_allclose(geometry["solar_zenith_angle"], expected, atol=0.006)
    for values in (geometry["latitude"], file.read_wavelengths()):
        assert np.argwhere(np.isnan(values)).tolist() == [[0, 0], [0, 1]]


def test_the_optional_variables_may_be_absent(radiance):
    optional = ("small_pixel_radiance", "radiance_noise", "satellite_altitude")
    rewrite(radiance, lambda name, x: name in optional and x.update(values=None))
    file = open_radiance_file(radiance)
    assert file.read_small_pixels(ALL) is None
    with pytest.raises(InputError, match="no radiance_noise"):
        fit_inputs(open_granule(radiance), FitSettings(weighted=True))


def test_the_irradiance_is_on_its_calibrated_wavelengths_without_flagged_channels(paths):
    sun = paths[2]
    with changed(sun, f"{SUN}/OBSERVATIONS/spectral_channel_quality") as quality:
        quality[0, 1, 200] = 2
    with changed(sun, f"{SUN}/INSTRUMENT/nominal_wavelength") as nominal:
        nominal += 1
    raw, spectrum = read(sun), read_irradiance(sun)
    raw["irradiance"][0, 1, 200] = np.nan
    np.testing.assert_array_equal(spectrum.values, raw["irradiance"][0])
    np.testing.assert_array_equal(spectrum.wavelength, raw["calibrated_wavelength"])


def test_no2_fields_are_those_of_its_own_window_and_255_is_ocean(paths):
    radiance, no2, _ = paths
    for name, values in {
        CLOUD: [-0.02, 1.1, -999, FILL],
        f"{INPUT}/snow_ice_flag": [255, 254, 103, 0],
        f"{INPUT}/surface_classification": [57 + 4, 144, 2 + 56, 255],
    }.items():
        with changed(no2, name) as field:
            field[0] = values
    raw, fields = read(no2), matched(radiance, no2).read(ALL)
    np.testing.assert_allclose(fields["cloud_fraction_crb"][0], [-0.02, 1.1, np.nan, np.nan])
    assert fields["snow_ice_flag"][0].tolist() == [255, 254, 103, 0]
    assert fields["land_ocean_flag"][0].tolist() == [0, 1, 1, 255]
    for name in ("cloud_fraction_crb", "surface_albedo"):
        wanted = raw[f"{name}_nitrogendioxide_window"][4:8]
        assert not np.array_equal(wanted, raw[name][4:8])
        np.testing.assert_array_equal(fields[name][4:8], wanted)


@pytest.mark.parametrize("lacking", ["aerosol_index_354_388", "cloud_pressure_crb"])
def test_no2_fields_that_are_only_copied_may_be_absent(paths, lacking, caplog):
    radiance, no2, _ = paths
    expected = matched(radiance, no2).read(ALL)
    assert np.isfinite(expected[lacking]).any()
    expected[lacking][:] = np.nan
    alter(no2, lacking, lambda variable: variable.update(values=None))
    np.testing.assert_equal(matched(radiance, no2).read(ALL), expected)
    assert f"the product's {lacking} is empty" in caplog.text
    alter(no2, "surface_pressure", lambda variable: variable.update(values=None))
    with pytest.raises(InputError, match=r"it has no variable .*/surface_pressure"):
        matched(radiance, no2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("member", ["S4", h5py.string_dtype(), "3f4"])
def test_compound_types_raise_no_warning(paths, member):
    radiance, _, sun = paths
    for path, mode in ((radiance, MODE), (sun, SUN)):
        with h5py.File(path, "r+") as file:
            file["settings_type"] = np.dtype([("ic_id", "i4"), ("other", member)])
            file.create_dataset(f"{mode}/INSTRUMENT/instrument_settings", 5, file["settings_type"])
    assert open_radiance_file(radiance).rows == len(read_irradiance(sun).values) == 4


def test_no2_scanlines_are_paired_by_absolute_time(paths):
    radiance, no2, _ = paths
    expected = matched(radiance, no2).read(ALL)["surface_pressure"]
    expected[[0, 1, 6]] = np.nan

    def change(name, variable):
        select(variable, "scanline", [2, 3, 4, 5, 7, 8, 9, 10, 11])
        variable["values"] += {"time": 86_400, "delta_time": 50 - 86_400_000}.get(name, 0)

    found = matched(radiance, rewrite(no2, change)).read(ALL)["surface_pressure"]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("time", "delta", "per_second", "since"),
    [
        ((0, "days since 2021-08-15 00:00:00"), "seconds", 1, 0),
        (
            (24, "hours since 2021-08-14T02:00+02:00"),
            "ms since 2021-08-15 23:59:00.5",
            1e3,
            86340.5,
        ),
        ((738018, "days since 0001-01-01"), "minutes since 2021-08-01", 1 / 60, -14 * 86400),
        ((0, ""), "hours since 2021-08-15", 1 / 3600, 0),
    ],
)
def test_times_and_pressures_follow_their_units(paths, time, delta, per_second, since):
    radiance, no2, _ = paths
    times = open_radiance_file(radiance).times
    pressure = matched(radiance, no2).read(ALL)["surface_pressure"]

    def change(name, variable):
        new = {
            "time": lambda x: (np.array([time[0]]), time[1]),
            "delta_time": lambda x: ((x / 1e3 - since) * per_second, delta),
            "surface_pressure": lambda x: (x / 100, "hPa"),
        }
        if name in new:
            variable["values"], units = new[name](variable["values"])
            variable["attributes"] = {"units": units}

    file = open_radiance_file(rewrite(radiance, change))
    np.testing.assert_array_equal(file.times, times)
    assert file.reference_time == np.datetime64("2021-08-15")
    found = matched(file.path, rewrite(no2, change)).read(ALL)["surface_pressure"]
    np.testing.assert_allclose(found, pressure, rtol=1e-6)


def test_times_that_contradict_each_other_are_named(radiance, caplog):
    times = open_radiance_file(radiance).times
    with netCDF4.Dataset(radiance, "a") as dataset:
        dataset[f"{OBSERVED}/delta_time"].units = "milliseconds since 2010-01-01"
    np.testing.assert_array_equal(open_radiance_file(radiance).times, times)
    assert "contradicts `time`" in caplog.text
    with netCDF4.Dataset(radiance, "a") as dataset:
        dataset[f"{OBSERVED}/delta_time"].units = "milliseconds since 2021-09-01 12:00"
    with pytest.raises(InputError, match=r"gives 2021-08-15 and .* 2021-09-02"):
        open_radiance_file(radiance)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda name, x: select(x, "ground_pixel", [0, 1]), "it has 2 rows"),
        (lambda name, x: name == "delta_time" and x.update(values=x["values"] + 400), "no scan"),
        (lambda name, x: name == "latitude" and x.update(values=-x["values"]), "do not lie on"),
    ],
)
def test_a_mismatched_no2_file_is_refused(paths, change, cause):
    with pytest.raises(InputError, match=cause):
        matched(paths[0], rewrite(paths[1], change))


def test_a_damaged_no2_neighbour_matters_only_if_there_is_a_gap(paths, tmp_path):
    radiance, no2, _ = paths
    (neighbour := tmp_path / "neighbour.nc").write_bytes(granules.WEB_PAGE)
    assert matched(radiance, neighbour, no2).paths == [no2]
    rewrite(no2, lambda name, x: select(x, "scanline", range(9)))
    with pytest.raises(InputError, match=r"neighbour\.nc"):
        matched(radiance, neighbour, no2)


def test_open_granule_is_one_labelled_dataset_that_reads_spectra_only_on_demand(paths, monkeypatch):
    radiance, no2, _ = paths
    names, raw = [], reader.Reader.raw

    def spy(reader, variable, *part):
        names.append(variable.name.split("/")[-1])
        return raw(reader, variable, *part)

    monkeypatch.setattr(reader.Reader, "raw", spy)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("opening computed something")):
        dataset = open_granule(radiance, no2, chunk_scanlines=5)
    assert "delta_time" in names
    assert not {"radiance", "radiance_noise", "spectral_channel_quality"} & set(names)
    assert dataset.radiance.chunks == ((5, 5, 2), (4,), (497,))
    released = {"time", "wavelength", "latitude", "longitude"}
    assert set(dataset.radiance.coords) == released | {"orbit", "ground_pixel_in_file"}

    dataset, expected = dataset.compute(scheduler="synchronous"), read(no2) | read(radiance)
    assert names.count("radiance") == 3
    for name in ("radiance", "latitude_bounds", "ground_pixel_quality", "snow_ice_flag"):
        np.testing.assert_array_equal(dataset[name].fillna(FILL), expected[name])
