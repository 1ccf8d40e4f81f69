"""Only the pixels and rows that a fault touches lose their column, and their flags say why."""

import numpy as np
import pytest

import chocho_dask
from chocho_dask.flags import ERROR_BITS, Flag
from tests.archives.granules import FILL, MODE, NO_REPORT, SUN, changed, copy_day, rewrite, select
from tests.products import COLUMN, MOLECULES, attributes, read

FLAGS = "processing_quality_flags"
#: In the orbit that does not cross the Pacific: variable, where, value, and the flag expected.
FAULTS = {
    "no latitude": ("GEODATA/latitude", np.s_[60, 1], FILL, Flag.GEOLOCATION_ERROR),
    "no longitude": ("GEODATA/longitude", np.s_[61, 1], -999, Flag.GEOLOCATION_ERROR),
    "no angle": ("GEODATA/viewing_zenith_angle", np.s_[62, 2], np.nan, Flag.GEOLOCATION_ERROR),
    "no corner": ("GEODATA/latitude_bounds", np.s_[63, 2], FILL, Flag.GEOLOCATION_ERROR),
    "no time": ("OBSERVATIONS/delta_time", np.s_[64], -2147483647, Flag.GEOLOCATION_ERROR),
    "no first time": ("OBSERVATIONS/delta_time", np.s_[0], -2147483647, Flag.GEOLOCATION_ERROR),
    "misplaced": ("OBSERVATIONS/ground_pixel_quality", np.s_[65, 1], 128, Flag.GEOLOCATION_ERROR),
    "eclipse": ("OBSERVATIONS/ground_pixel_quality", np.s_[66, 1:3], 1, Flag.SOLAR_ECLIPSE),
    "manoeuvre": ("OBSERVATIONS/measurement_quality", np.s_[67], 32, Flag.SPACECRAFT_MANOEUVRE),
    "night": ("GEODATA/solar_zenith_angle", np.s_[68, 1], 100, Flag.SOLAR_ZENITH_OUT_OF_RANGE),
    "zero": ("OBSERVATIONS/radiance", np.s_[69, 1], 0, Flag.RADIANCE_MISSING),
    "negative": ("OBSERVATIONS/radiance", np.s_[70, 2], -1e-7, Flag.RADIANCE_MISSING),
    "no radiance": ("OBSERVATIONS/radiance", np.s_[71, 2], FILL, Flag.RADIANCE_MISSING),
    "flat": ("OBSERVATIONS/radiance", np.s_[72, 1], 4e-7, Flag.FIT_NOT_CONVERGED),
    "bright": ("OBSERVATIONS/spectral_channel_quality", np.s_[73, 2], 16, Flag.RADIANCE_SATURATED),
    "no wavelengths": ("INSTRUMENT/nominal_wavelength", np.s_[0], FILL, Flag.WAVELENGTH_ERROR),
}
DEAD_ROW, SUNLESS_ROW, NO_CLOUDS = 4, 5, [80, 81]


def touched(fault):
    variable, where, _, _ = FAULTS[fault]
    pixels = np.zeros((160, 6), bool)
    pixels[np.s_[:, where] if variable.startswith("INSTRUMENT") else where] = True
    return pixels


@pytest.fixture(scope="module")
def summary(client, small_day, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad_pixels")
    radiances, no2, sun = copy_day(small_day, folder / "in")
    for variable, where, value, _ in FAULTS.values():
        with changed(radiances[1], f"{MODE}/{variable}") as values:
            values[where] = value
    with changed(radiances[1], f"{MODE}/OBSERVATIONS/measurement_quality") as values:
        values[90] = 16
    with changed(radiances[1], f"{MODE}/OBSERVATIONS/ground_pixel_quality") as values:
        values[91] = 2 | 16
    rewrite(no2[1], lambda key, x: select(x, "scanline", np.delete(range(160), NO_CLOUDS)))
    for path in radiances:
        with changed(path, f"{MODE}/OBSERVATIONS/radiance") as values:
            values[:, DEAD_ROW] = FILL
    with changed(sun, f"{SUN}/OBSERVATIONS/irradiance") as values:
        values[0, SUNLESS_ROW] = FILL
        values[0, 3, [5, 230, 231]] = FILL
    with changed(sun, f"{SUN}/INSTRUMENT/calibrated_wavelength") as values:
        values[3, 260] = FILL
    return chocho_dask.run(folder / "in", folder / "out", NO_REPORT)


@pytest.fixture(scope="module")
def orbit(summary):
    return read(summary.l2_files[1])


@pytest.fixture(scope="module")
def clean(small_run):
    return read(small_run.l2_files[1])


@pytest.mark.parametrize("fault", FAULTS)
def test_the_flag_names_the_fault(orbit, clean, fault):
    pixels, flag = touched(fault), FAULTS[fault][3]
    pixels[:, DEAD_ROW:] = False
    assert not (clean[FLAGS][pixels] & flag).any()
    assert (orbit[FLAGS][pixels] & flag).all()
    assert np.isnan(orbit[COLUMN][pixels]).all() and not orbit["qa_value"][pixels].any()


def test_a_dead_row_and_one_without_irradiance_are_flagged(orbit, clean):
    assert (orbit[FLAGS][:, DEAD_ROW] & Flag.REFERENCE_MISSING).all()
    assert (orbit[FLAGS][:, SUNLESS_ROW] & Flag.CALIBRATION_BORROWED).all()
    moved = (orbit[COLUMN] - clean[COLUMN])[:, SUNLESS_ROW] * MOLECULES
    assert np.isfinite(moved).sum() > 100 and np.nanstd(moved) < 1e14


def test_scanlines_without_no2_have_no_cloud_information(orbit):
    assert (orbit[FLAGS][NO_CLOUDS] & Flag.CLOUD_INFORMATION_MISSING).all()
    assert not orbit["qa_value"][NO_CLOUDS].any()


def test_all_other_pixels_keep_their_columns(summary, orbit, clean):
    assert summary.status == 0
    spared = ~np.any([touched(fault) for fault in FAULTS], axis=0)
    spared[:, DEAD_ROW:] = spared[NO_CLOUDS] = False
    lost = orbit[FLAGS] & ERROR_BITS != 0
    np.testing.assert_array_equal(lost, np.isnan(orbit[COLUMN]))
    np.testing.assert_array_equal(lost[spared], np.isnan(clean[COLUMN][spared]))
    slant = [x["fitted_slant_columns"][..., 1:3, :][spared[:, 1:3]] for x in (orbit, clean)]
    np.testing.assert_allclose(*slant, rtol=1e-5)
    # The background's level is a mean over all rows, so it moves a little.
    assert np.nanmax(np.abs(orbit[COLUMN] - clean[COLUMN])[spared]) * MOLECULES < 1e14
    assert (orbit[FLAGS][90] & Flag.SOUTH_ATLANTIC_ANOMALY).all() and not lost[90, 1:4].any()
    assert (orbit[FLAGS][91] & Flag.SUN_GLINT_POSSIBLE).all() and not lost[91, 1:4].any()


def test_the_statistics_count_each_reason(summary, orbit):
    counts = attributes(summary.l2_files[1], "METADATA/QA_STATISTICS")
    for flag in Flag:
        expected = np.count_nonzero(orbit[FLAGS] & flag)
        assert counts[f"number_of_{flag.name.lower()}_occurrences"] == expected
    assert counts["number_of_solar_eclipse_occurrences"] == 2
