import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.columns.background import Background, band_sums
from chocho_dask.errors import ChochoError
from chocho_dask.settings.columns import BackgroundSettings

DEFAULTS = BackgroundSettings()


def scene(latitudes, slant, **changes):
    """Clear Pacific pixels, with one latitude per scanline."""
    slant = np.asarray(slant, np.float32)
    fields = {
        "latitude": np.reshape(latitudes, (-1, 1)),
        "longitude": -170,
        "slant": slant,
        "factor": 2,
        "factor_trueness": 0.4,
        "cloud_fraction": 0.1,
        "solar_zenith": 30,
        "rms": 5e-4,
        "snow_ice": 255,
    } | changes
    return {name: np.full(slant.shape, value, np.float32) for name, value in fields.items()}


def fitted(pixels, settings=DEFAULTS):
    return Background.from_sums(band_sums(settings, **pixels).in_bins(settings), settings)


def corrected(pixels, settings=DEFAULTS):
    return fitted(pixels, settings).correct(pixels["slant"], pixels["latitude"])


def test_equations_6_12_to_6_14_by_hand():
    # In 1e14, with AMFs of 2 and 3 in the two rows. 6-12: the equatorial means are 5 and -1, so
    # N' = N - 5 + 2 and N + 1 + 3, which is [6, 5], [1, 4], [3, 2], [2, 9].
    # 6-13: C = [4, 2], [-1, 1], [1, -1], [0, 6], with means 3, 0, 0, 3, and 1.5 overall.
    # 6-14: N'' = N' - (C - its latitude's mean) - 1.5.
    slant = np.array([[9, 1], [4, 0], [6, -2], [5, 5]]) * 1e14
    pixels = scene([-30, -10, 10, 30], slant, factor=[2, 3])
    settings = BackgroundSettings(rows_per_bin=1, min_observations=1)
    expected = np.array([[3.5, 4.5], [0.5, 1.5], [0.5, 1.5], [3.5, 4.5]]) * 1e14
    np.testing.assert_allclose(corrected(pixels, settings), expected, rtol=1e-6)

    # What is subtracted is [5.5, -3.5] at 30 S, [3.5, -1.5] at 10 S and [1.5, 0.5] at 30 N.
    elsewhere = scene([-20, -80, 80, np.nan], np.zeros((4, 2)))
    result = fitted(pixels, settings).correct(elsewhere["slant"], elsewhere["latitude"])
    expected = np.array([[-4.5, 2.5], [-5.5, 3.5], [-1.5, -0.5], [np.nan, np.nan]]) * 1e14
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_the_table_is_interpolated_between_the_centres_of_row_bins():
    slant = np.full((20, 30), 2e14)
    slant[15:, :15] += 1e14
    slant[15:, 15:] -= 1e14
    pixels = scene(np.repeat([-30, -10, 10, 30], 5), slant)
    subtracted = (pixels["slant"] - corrected(pixels))[-1]
    np.testing.assert_allclose(subtracted, np.interp(range(30), [7, 22], [1e14, -1e14]), atol=1e8)


@pytest.mark.parametrize(
    "change",
    [
        {"cloud_fraction": 0.2},
        {"cloud_fraction": np.nan},
        {"solar_zenith": 70},
        {"rms": 2e-3},
        {"snow_ice": 1},
        {"snow_ice": 103},
        {"longitude": 164.9},
        {"longitude": -139.9},
        {"latitude": 40.1},
        {"factor": np.nan},
    ],
    ids=str,
)
def test_a_sector_without_clear_pixels_is_refused(change):
    assert fitted(scene([0], [[1e14]])).count.sum() == 2
    with pytest.raises(ChochoError, match="background sector"):
        fitted(scene([0], [[1e14]], **change))


def test_rows_without_equatorial_pixels_use_other_latitudes_then_other_rows(caplog):
    latitudes = np.repeat([-30, -10, 10, 30], 5)
    stripes = np.random.default_rng(0).normal(5e14, 2e14, 450)
    truth = np.where(abs(latitudes) > 20, 3e14, 1e14)[:, None]
    cloud = np.zeros((20, 450))
    cloud[5:15, 100:140] = 1
    cloud[:, 300:] = 1
    pixels = scene(latitudes, truth + stripes, cloud_fraction=cloud)
    error = corrected(pixels) - truth
    assert abs(error[:, :300]).max() < 1e10
    np.testing.assert_allclose(error[0, 300:], stripes[300:] - stripes[285:300].mean(), atol=1e10)
    assert "190 of 450 rows" in caplog.text
    assert "40 take their offset from other latitudes, and 150 from other rows" in caplog.text
    assert "filled from their neighbours" in caplog.text


def test_a_granule_with_other_rows_is_refused():
    with pytest.raises(ChochoError, match="has 3 rows, and the granule 4"):
        fitted(scene([0], np.zeros((1, 3)))).correct(np.zeros((1, 4)), np.zeros((1, 4)))


@given(
    rows=st.sampled_from([1, 7, 22, 30, 31, 77]),
    cut=st.integers(0, 60),
    cloudiness=st.floats(0, 0.999),
    seed=st.integers(0, 99),
)
def test_any_cover_gives_every_pixel_a_column_whatever_the_blocks(rows, cut, cloudiness, seed):
    random = np.random.default_rng(seed)
    cloud = random.random((60, rows)) < cloudiness
    cloud[random.integers(15, 45), 0] = False
    slant = random.normal(0, 1e15, cloud.shape)
    pixels = scene(np.linspace(-60, 60, 60), slant, cloud_fraction=cloud)
    head, tail = (
        band_sums(DEFAULTS, **{name: values[part] for name, values in pixels.items()})
        for part in (slice(cut), slice(cut, None))
    )
    result = Background.from_sums((tail + head).in_bins(DEFAULTS), DEFAULTS).correct(
        pixels["slant"], pixels["latitude"]
    )
    assert result.dtype == np.float32
    assert np.isfinite(result).all()
    np.testing.assert_allclose(result, corrected(pixels), atol=1e9)
    offset = pixels | {"slant": pixels["slant"] + np.float32(7e14)}
    np.testing.assert_allclose(corrected(offset), result, atol=1e10)


def test_qdoas_columns_of_the_simulated_day_get_the_reference_value(shared):
    orbits = []
    for orbit in (19886, 19899):
        no2 = next((shared / "day" / "granules").glob(f"*NO2*_{orbit}_*"))
        result = shared / "day" / "qdoas" / f"result_{orbit}.nc"
        with netCDF4.Dataset(no2) as clouds, netCDF4.Dataset(result) as fit:
            details = clouds["PRODUCT/SUPPORT_DATA/DETAILED_RESULTS"]
            variables = {
                "latitude": fit["QDOAS/Latitude"],
                "longitude": fit["QDOAS/Longitude"],
                "solar_zenith": fit["QDOAS/SZA"],
                "slant": fit["QDOAS/chocho/SlCol(chocho)"],
                "rms": fit["QDOAS/chocho/RMS"],
                "cloud_fraction": details["cloud_fraction_crb_nitrogendioxide_window"],
            }
            orbits.append({k: v[:].squeeze().filled(np.nan) for k, v in variables.items()})
    day = {name: np.concatenate([orbit[name] for orbit in orbits]) for name in orbits[0]}
    pixels = scene([0], day.pop("slant"), **day)
    clear = (pixels["cloud_fraction"] < 0.2) & (pixels["rms"] < 2e-3)
    clear &= (abs(pixels["latitude"]) < 40) & (abs(pixels["longitude"] % 360 - 192.5) < 27.5)
    assert corrected(pixels)[clear].mean() / 2 == pytest.approx(1e14, abs=2e13)
