import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.columns.no2 import no2_interference
from chocho_dask.columns.refined import no2 as refined
from chocho_dask.columns.refined.moments import SEGMENT
from chocho_dask.settings.columns import No2CorrectionSettings
from chocho_dask.settings.fit import FitSettings
from luts import derive_no2_correction as derive

DEFAULT = No2CorrectionSettings()
STRONG = (derive.SLANT >= 5e16) & (derive.SLANT <= 1e17)


def test_line_worked_by_hand():
    settings = No2CorrectionSettings(threshold=3e16, slope=0.01)
    no2 = np.array([[-1e17, 0, 3e16], [5e16, 1.3e17, np.nan]], np.float32)
    result = no2_interference(settings, no2)
    np.testing.assert_allclose(result, [[0, 0, 0], [2e14, 1e15, np.nan]], rtol=1e-6)
    assert result.dtype == np.float32


@given(st.floats(0, 1e17), st.floats(-1, 1), st.floats(0, 1e18))
def test_zero_up_to_the_threshold_and_no_step_there(threshold, slope, distance):
    settings = No2CorrectionSettings(threshold=threshold, slope=slope)
    no2 = np.array([threshold - distance, threshold, threshold * (1 + 1e-6)], np.float32)
    below, at, above = no2_interference(settings, no2)
    assert below == at == 0
    assert abs(above) <= 2e-6 * threshold + 1e-30


@pytest.mark.parametrize("bad", [{"slope": 1e14}, {"slope": np.nan}, {"threshold": 1e40}])
def test_absurd_coefficients_are_refused(bad):
    with pytest.raises(ValidationError, match=next(iter(bad))):
        No2CorrectionSettings(**bad)


@pytest.fixture(scope="module")
def table():
    with np.load(derive.TABLE) as stored:
        assert stored["format_version"] == derive.FORMAT_VERSION
        return dict(stored)


@pytest.fixture(scope="module")
def experiment(shared, table):
    return derive.Experiment(shared / "spectra", table["pacific"])


@pytest.fixture(scope="module")
def uncorrected(experiment, table):
    """[scene, slant column] The errors under strong NO2 of the scenes that were held out."""
    errors = experiment.errors(table["validation_scenes"], table["validation"], FitSettings())
    return errors[:, STRONG]


def test_default_slope_follows_from_the_derivation_scenes_alone(experiment, table):
    assert not np.isin(table["validation_scenes"], table["derivation_scenes"]).any()
    errors = experiment.errors(table["derivation_scenes"], table["derivation"], FitSettings())
    assert derive.fit_slope(errors, DEFAULT.threshold) == pytest.approx(DEFAULT.slope, rel=0.01)


def test_correction_removes_two_thirds_of_the_error_in_held_out_scenes(uncorrected):
    left = uncorrected - no2_interference(DEFAULT, derive.SLANT[STRONG])
    assert np.all(np.linalg.norm(left, axis=0) < np.linalg.norm(uncorrected, axis=0) / 3)


def test_the_refined_columns_numbers_follow_from_the_derivation_scenes_alone(experiment, table):
    fits = derive.polluted(experiment, table["derivation_scenes"], table["derivation"])
    coefficients, responses = derive.fit_refined(fits)
    np.testing.assert_allclose(coefficients, refined.COEFFICIENTS, rtol=0.01)
    for name, expected in refined.RESPONSES.items():
        np.testing.assert_allclose(responses[name], expected, atol=0.05)


def test_the_refined_correction_in_held_out_scenes(experiment, table):
    """Each scene is a granule, whose stratosphere is found from its own clean pixels."""
    pollution, left, no2 = np.append(np.zeros(SEGMENT), derive.SPARSE_POLLUTION), [], []
    pairs = zip(table["validation_scenes"], table["validation"], strict=True)
    cases = [(derive.Scene(*s), t, cloud) for s, t in pairs for cloud in (0.0, 0.1)]
    spectra = [experiment.cloudy(scene, t, pollution, cloud) for scene, t, cloud in cases]
    names, columns, _ = experiment.fit_terms(np.concatenate(spectra), FitSettings())
    for (scene, _, cloud), fitted in zip(cases, np.split(columns, len(cases)), strict=True):
        given = zip(
            ("cloud_fraction_crb", *refined.SCENE), (cloud, *scene[:2], scene.albedo), strict=True
        )
        values = {name: np.full((len(fitted), 1), value) for name, value in given}
        pixels = refined.take_no2(
            values | {"fitted_slant_columns": fitted[:, None]}, names, DEFAULT
        )
        latitude = np.zeros(pixels.slant.shape)
        false = pixels.false_glyoxal(latitude, pixels.histogram(latitude)).sum(axis=0)[:, 0]
        left.append((fitted[SEGMENT:, 0] - false[SEGMENT:]) * MOLECULES_PER_MOLE)
        no2.append(fitted[SEGMENT:, 2:4].sum(axis=1) * MOLECULES_PER_MOLE)
    left, no2 = np.concatenate(left), np.concatenate(no2)
    assert np.abs(left[no2 <= 2e16]).max() < 3e13
    strong = left[(no2 > 4e16) & (no2 <= 6e16)]
    assert np.sqrt(np.mean(strong**2)) < 5e13
    assert np.mean(np.abs(strong) < 1e14) > 0.9


def low_no2(slant, latitude, size=4096):
    """What refining takes to lie below the stratosphere, in 1e16, for a light path of 2.5."""
    ones = np.ones_like(slant)
    histogram = sum(
        refined.No2Pixels(slant[part], 2.5 * ones[part], None, None).histogram(latitude[part])
        for part in (slice(at, at + size) for at in range(0, len(slant), size))
    )
    pixels = refined.No2Pixels(slant, 2.5 * ones, np.stack([ones, ones]), None)
    return pixels.false_glyoxal(latitude, histogram)[0]


@pytest.mark.parametrize("noise", [0, 0.1, 0.3])
@pytest.mark.parametrize("polluted_rows", [0, 15])
def test_noise_does_not_pass_for_pollution(noise, polluted_rows):
    random = np.random.default_rng(0)
    latitude = np.repeat(np.linspace(-60, 60, 2403)[:, None], 30, axis=1)
    stratosphere = 0.4 - 0.18 * np.cos(np.radians(latitude)) ** 2
    pollution = 1.0 * (np.arange(30) < polluted_rows)
    scatter = noise * random.uniform(0.5, 1.5, latitude.shape)
    slant = random.normal(2.5 * stratosphere + pollution, scatter)
    slant[random.random(slant.shape) < 0.1] = np.nan
    low = low_no2(slant, latitude)
    # This much NO2 gives 2.5e12 of false glyoxal.
    assert abs(np.nanmean(low - pollution)) < 0.05
    np.testing.assert_allclose(low_no2(slant, latitude, 3 * SEGMENT), low, atol=1e-6)


def test_pukite_terms_remove_nine_tenths_in_every_scene(experiment, table, uncorrected):
    settings = FitSettings(pukite=True)
    left = experiment.errors(table["validation_scenes"], table["validation"], settings)[:, STRONG]
    assert np.all(np.abs(left) < uncorrected / 10)


def test_scenes_without_pollution_show_no_glyoxal(experiment, table):
    pairs = zip(table["validation_scenes"], table["validation"], strict=True)
    clean = [experiment.radiances(derive.Scene(*s), t, np.zeros(1)) for s, t in pairs]
    glyoxal, _ = experiment.fit(np.concatenate(clean), FitSettings())
    assert np.abs(glyoxal).max() < 2e13
