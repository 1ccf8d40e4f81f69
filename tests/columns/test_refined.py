"""The refined column on a linear model, whose best possible result is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from chocho_dask.columns.refined.inputs import clear_reflectance, take_pixels, used_terms
from chocho_dask.columns.refined.means import variance_of_sum
from chocho_dask.columns.refined.moments import SEGMENT, add_moments
from chocho_dask.columns.refined.pacific import fit_line
from chocho_dask.flags import RefinementFlag as Flag
from tests.columns import linear_orbit as linear
from tests.columns.linear_orbit import GLYOXAL, NO2, O4, PRECISION, WATER, add, granule, refined


@pytest.fixture(scope="module")
def pacific():
    return linear.pacific_of(granule(0, scanlines=3200))


def clear(values):
    return values["cloud_fraction_crb"] <= 0.2


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("land", "least", "most"), [(False, 0.59, 0.625), (True, 0.72, 0.77)])
def test_the_scatter_falls_and_the_precision_says_so(pacific, land, least, most):
    values = granule(1, land=land)
    column, precision, flags = (x[clear(values)] for x in refined(values, pacific))
    assert least < rms(column) < most
    assert rms(precision) == pytest.approx(rms(column), rel=0.02)
    assert not flags.any()
    # Where the prediction has faded, the pixel's own precision is nearer to the fit's.
    faded = precision > 0.9
    assert faded.any() == land
    assert not land or rms(column[faded]) == pytest.approx(rms(precision[faded]), rel=0.06)


def test_a_term_that_really_varies_is_trusted_less(pacific):
    values = granule(2)
    add(values, O4, np.random.default_rng(0).normal(0, 2, values["latitude"].shape))
    column, precision, _ = (x[clear(values)] for x in refined(values, pacific))
    best = np.sqrt(1 - 0.32 - 0.4**2 - 0.4**2 / (1 + 2**2))
    assert rms(column) == pytest.approx(best, rel=0.02)
    assert rms(precision) == pytest.approx(best, rel=0.02)


def moved_by(values, pacific, place, o4, water):
    """How far a real change of these terms moves the clear pixels in a place, in precisions."""
    before = refined(values, pacific)[0]
    add(values, O4, o4 * place)
    add(values, WATER, water * place)
    return (refined(values, pacific)[0] - before)[place & clear(values)].mean()


@given(size=st.floats(0.3, 30), angle=st.floats(0, 2 * np.pi))
def test_no_change_of_the_absorbers_moves_land_by_more_than_a_bound(pacific, size, angle):
    values = granule(16, land=True)
    place = np.random.default_rng(0).random(values["latitude"].shape) < 0.04
    # Taken for noise, it would move the column by up to 0.57 times its size.
    assert abs(moved_by(values, pacific, place, size * np.cos(angle), size * np.sin(angle))) < 0.15


@pytest.mark.parametrize(("code", "guarded"), [(21, True), (41, True), (13, True), (61, False)])
def test_lakes_and_shallows_that_are_flagged_as_water_are_guarded_as_land_is(
    pacific, code, guarded
):
    values = granule(17)
    values["surface_classification"] = np.full(values["latitude"].shape, code, np.uint8)
    place = np.random.default_rng(0).random(values["latitude"].shape) < 0.02
    moved = moved_by(values, pacific, place, 0, 2)
    assert abs(moved) < 0.12 if guarded else moved < -0.6


@pytest.mark.parametrize("land", [False, True])
def test_sources_of_one_pixel_whose_no2_rises_too_keep_all_their_glyoxal(pacific, land):
    values = granule(3, land=land)
    before = refined(values, pacific)[0]
    sources = 5.0 * (np.random.default_rng(0).random(before.shape) < 0.02)
    add(values, GLYOXAL, sources)
    add(values, NO2, 3 * sources)
    np.testing.assert_allclose(refined(values, pacific)[0] - before, sources, atol=1e-3)


def test_no_kind_of_no2_or_ring_is_a_predictor():
    names = ["O3", "no2 220", "CHOCHO", "Pukite_1", "NO2_296K", "scattering", "Ring"]
    assert used_terms(names) == [2, 0, 5]
    assert used_terms(names[:2]) == []


def test_a_change_that_neighbouring_rows_share_moves_no_mean(pacific):
    values = granule(4)
    before = refined(values, pacific)[0]
    field = gaussian_filter(np.random.default_rng(0).normal(size=before.shape), 25)
    add(values, WATER, field / field.std())
    # Taken for noise, it would move the columns by 0.4.
    assert rms((refined(values, pacific)[0] - before)[clear(values)]) < 0.07


def test_a_coast_brings_no_bias_to_either_side(pacific):
    values = granule(5)
    land = np.broadcast_to((np.arange(1600) // 20 % 2 == 0)[:, None], (1600, 20))
    values["land_ocean_flag"] = land.astype(np.uint8)
    before = refined(values, pacific)[0]
    add(values, WATER, 3 * (gaussian_filter(1.0 * ~land, 0.5, radius=1)))
    column, precision, flags = refined(values, pacific)
    coast = np.gradient(1.0 * land, axis=0) != 0
    assert rms((column - before)[clear(values)]) < 0.03
    assert (flags[coast] == Flag.UNSUITABLE_SCENE).all()
    np.testing.assert_allclose(precision[coast], 1, rtol=1e-6)


def test_a_wild_pixel_keeps_the_standard_column_and_spares_its_neighbours(pacific):
    values = granule(6)
    values["cloud_fraction_crb"][800, 7] = 0
    before = refined(values, pacific)[0]
    values["fitted_slant_columns"][800, 7, O4] += 26 * linear.UNITS[O4]
    column, precision, flags = refined(values, pacific)
    assert flags[800, 7] == Flag.UNSUITABLE_SCENE
    assert precision[800, 7] == pytest.approx(1)
    assert abs(np.mean((column - before)[780:800, 7])) < 0.1


@pytest.mark.parametrize(("length", "width"), [(2, 3), (16, 1), (8, 10), (20, 20)])
def test_the_precision_of_a_mean(pacific, length, width):
    values = granule(7, scanlines=8000 if length * width > 50 else 1600)
    column, precision, _ = refined(values, pacific)

    def total(field):
        field = (field * clear(values))[:, : 20 // width * width]
        return field.reshape(-1, length, 20 // width, width).sum(axis=(1, 3))

    count = total(1.0)
    sums = {"refined": total(precision**2), "standard": count}
    variance = variance_of_sum(weights=count, squared_weights=count, **sums)
    assert rms(total(column)) == pytest.approx(np.sqrt(variance.mean()), rel=0.1)


def test_without_a_pacific_a_granule_learns_from_its_own_ocean():
    values = granule(8)
    column, _, flags = (x[clear(values)] for x in refined(values, None))
    assert rms(column) < 0.62
    assert (flags == Flag.NO_BRIGHTNESS_CORRECTION | Flag.SECTOR_NOT_SCREENED).all()


def test_without_any_ocean_the_standard_column_stays():
    values = granule(9, land=True)
    column, precision, flags = refined(values, None)
    np.testing.assert_array_equal(column, values["fitted_slant_columns"][..., 0] / PRECISION)
    np.testing.assert_allclose(precision, 1, rtol=1e-6)
    assert (flags & Flag.NO_OCEAN).all()


@pytest.mark.parametrize("scanlines", [1, 6, 30])
def test_few_neighbours_give_less_gain_and_the_precision_says_so(pacific, scanlines):
    columns, precisions = [], []
    for seed in range(200 // scanlines):
        values = granule(100 + seed, scanlines, land=True)
        column, precision, flags = (x[clear(values)] for x in refined(values, pacific))
        assert (flags == Flag.FEW_NEIGHBOURS).all()
        columns += list(column)
        precisions += list(precision)
    assert 0.68 < rms(precisions) <= 1.0001
    assert rms(columns) == pytest.approx(rms(precisions), rel=0.06)


def with_pattern(seed, slopes, noise):
    """A granule whose brightness is measured, and its error from an additive pattern."""
    values = granule(seed, rows=len(slopes))
    darkness = np.random.default_rng(seed).uniform(0.2, 2, values["latitude"].shape)
    values["scene_mean_radiance"] = 3e-7 / darkness
    values["fitted_slant_columns"][..., GLYOXAL] *= noise * np.sqrt(darkness)
    add(values, GLYOXAL, slopes * darkness)
    return values, darkness


def test_the_line_is_what_the_background_correction_leaves_of_a_pattern():
    slopes = np.tile([0.3, -0.1, -0.4, 0.2], 5)
    values, darkness = with_pattern(10, slopes, noise=0)
    line = fit_line(linear.pacific_of(values).brightness)
    np.testing.assert_allclose(line.slope / PRECISION, slopes, atol=1e-5)
    equatorial = (values["cloud_fraction_crb"] < 0.2) & (np.abs(values["latitude"]) <= 15)
    tied = np.average(darkness, axis=0, weights=equatorial)
    np.testing.assert_allclose(line.offset / PRECISION, -slopes * tied, atol=2e-3)


def test_noise_alone_and_a_slope_that_all_rows_share_give_next_to_no_line():
    values, _ = with_pattern(11, np.full(90, 0.1), noise=1)
    # A plain fit would give 0.1, with a noise of 0.042.
    assert rms(fit_line(linear.pacific_of(values).brightness).slope) / PRECISION < 0.015


def test_the_estimated_brightness_against_radiative_transfer(shared):
    cases = np.genfromtxt(shared / "box_amf_cases.csv", delimiter=",", names=True)
    cosines = (np.cos(np.radians(cases[f"{x}_zenith_angle"])) for x in ("solar", "viewing"))
    air = cases["surface_pressure_hpa"] / 1013.25
    ratio = (
        sum(clear_reflectance(cases["surface_albedo"], air, *cosines)) / cases["toa_reflectance"]
    )
    assert rms(ratio - 1) < 0.15


def test_moments_are_sums_about_the_weighted_means_of_stretches():
    values = granule(12, scanlines=40, rows=2)
    values["fitted_slant_columns_precision"] *= np.random.default_rng(0).uniform(1, 2, (40, 2, 1))
    pixels = take_pixels(values, linear.NAMES)
    moments, expected, count = add_moments(pixels), 0, 0
    for first in range(0, 40, SEGMENT):
        lines = first + np.flatnonzero(clear(values)[first : first + SEGMENT, 1])
        terms = values["fitted_slant_columns"][lines, 1][:, [GLYOXAL, O4, WATER]]
        weights = values["fitted_slant_columns_precision"][lines, 1, 0] ** -2
        expected += np.cov(terms.T, aweights=weights, ddof=0) * weights.sum()
        count += len(lines) - 1
    np.testing.assert_allclose(moments.products[0, 1, :3, :3], expected, rtol=1e-3)
    assert moments.count.tolist() == [[moments.count[0, 0], count], [0, 0]]


@given(stretches=st.integers(1, 30))
def test_blocks_do_not_change_the_result(stretches):
    values, size = granule(13, scanlines=403, rows=3), stretches * SEGMENT
    whole = linear.correction_of(values, linear.pacific_of(values))
    cut = linear.correction_of(values, linear.pacific_of(values, size), size)
    assert np.abs(whole.amount).max() > PRECISION
    np.testing.assert_allclose(cut.amount, whole.amount, rtol=0, atol=1e-5 * PRECISION)
    np.testing.assert_array_equal(cut.flags, whole.flags)


@given(
    seed=st.integers(0, 99),
    scanlines=st.sampled_from([1, 17, 300]),
    rows=st.integers(1, 3),
    bad=st.sampled_from([np.nan, np.inf, 0, -1, 1e300, 1e30]),
    share=st.sampled_from([0.003, 0.3, 1]),
)
def test_any_values_give_a_correction(seed, scanlines, rows, bad, share):
    values, random = granule(seed, scanlines, rows), np.random.default_rng(seed)
    for name in random.choice(list(values), 3):
        field = values[name] = values[name].astype(float)
        field[random.random(field.shape) < share] = bad
    with np.errstate(all="ignore"):
        correction = linear.correction_of(values, linear.pacific_of(values))
        fitted = values["fitted_slant_columns_precision"][..., 0].astype(np.float32)
    assert np.isfinite(correction.amount).all()
    assert not (correction.precision > fitted).any()


def test_a_sparse_pacific_gives_less_gain_and_the_precision_says_so():
    sparse, values = linear.pacific_of(granule(14, 70, rows=200)), granule(15, 120, 200)
    column, precision, flags = refined(values, sparse)
    chosen = clear(values) & (flags & Flag.NO_OCEAN == 0)
    assert chosen.mean() > 0.5
    assert 0.63 < rms(column[chosen]) < 0.75
    assert rms(precision[chosen]) == pytest.approx(rms(column[chosen]), rel=0.06)
