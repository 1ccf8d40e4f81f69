"""The algorithm document's equations, against values worked by hand."""

import numpy as np
import pytest

from chocho_dask.amf.apriori import CENTRES, LAYERS, layer_means, pressure_at_altitude
from chocho_dask.amf.factors import Scenes, air_mass_factors, systematic_errors
from chocho_dask.amf.table import NODE_SIZE, REFLECTANCE, BoxAmfTable
from tests.amf.scenes import compute


@pytest.fixture(scope="module")
def worked():
    """A box factor of 2 (0.25 + 5 depth + albedo), where depth = 1 - pressure / surface pressure.

    The lowest layers have centres at depths 0.002 and 0.006, and edges at 0, 0.004 and 0.0085.
    Mixing ratios of 90 and 240 pptv there give partial columns of 0.36 and 1.08: 1 to 3.
    """
    nodes = np.zeros((2, 2, 2, NODE_SIZE), np.float32)
    nodes[..., :LAYERS] = 0.25 + 5 * (1 - CENTRES)
    nodes[..., 3 * LAYERS : 4 * LAYERS] = 1
    nodes[..., REFLECTANCE] = 1
    table = BoxAmfTable(nodes, np.array([[5e4, 11e4], [0, 80], [0, 80]]))
    shape = np.zeros((1, LAYERS))
    shape[0, :2] = 90e-12, 240e-12
    scenes = Scenes(*np.array([[1e5], [0], [0], [0], [0.1]]))
    return air_mass_factors(table, scenes, shape, np.array([0]), profiles=True)


def test_6_10_weighs_box_factors_by_partial_columns(worked):
    # (1 * 0.72 + 3 * 0.76) / 4
    assert worked.factor[0] == pytest.approx(0.75, rel=1e-6)
    # 1.44 pptv of the 2.1201e25 molec/cm2 of air above 1000 hPa.
    assert worked.column[0] == pytest.approx(3.0530e13, rel=1e-4)


def test_6_17_divides_box_factors_by_the_factor(worked):
    # 0.72, 0.76 and, at depth 0.984, 10.54; each over 0.75.
    expected = [0.96, 1.013333, 14.053333]
    np.testing.assert_allclose(worked.averaging_kernel[0, [0, 1, -1]], expected, rtol=1e-5)


def test_derivatives_of_6_19(worked):
    assert worked.per_albedo[0] == pytest.approx(2, rel=1e-6)
    # The mean depth is 0.005, and the median 0.004 + 0.0045 / 3 = 0.0055, or 550 Pa.
    # Doubling all depths adds 10 * 0.005 to the factor, and 550 Pa to the median.
    assert worked.per_pascal[0] == pytest.approx(0.05 / 550, rel=1e-4)


def test_6_19_and_6_20():
    # Albedo 4.5 * 0.02 = 0.09; model 0.15 * 0.8 = 0.12; profile 4e-5 * 5000 = 0.2.
    errors = systematic_errors(
        0.8, 4.5, -4e-5, albedo_error=0.02, profile_error=5000, relative_error=0.15
    )
    assert errors == pytest.approx((0.25, 0.15))


def test_6_21_and_the_model_term_are_shares_of_the_factor():
    result = compute({"albedo_error": 0, "profile_error_hpa": 0})
    assert result.precision / result.factor == pytest.approx(0.05)
    assert result.trueness / result.factor == pytest.approx(0.15)


def test_the_albedo_term_is_the_change_of_the_factor():
    result = compute({"relative_systematic_error": 0}, surface_albedo=[0.048, 0.05, 0.052])
    change = (result.factor[2] - result.factor[0]) * 0.02 / 0.004
    assert result.kernel_trueness[1] == pytest.approx(change, rel=2e-3)


def test_the_profile_term_is_the_change_of_the_factor(tmp_path):
    """Even layers 190, 200 and 210 hPa deep have medians 5 hPa apart."""
    results = []
    for depth in (190, 200, 210):
        path = tmp_path / f"{depth}.txt"
        path.write_text(f"1013.25 10\n{1013.25 - depth} 10\n")
        settings = {"sea_profile_file": path, "sea_profile_height": "hPa"}
        results.append(compute(settings, land_ocean_flag=0, surface_pressure=101325))
    term = np.sqrt(results[1].trueness ** 2 - results[1].kernel_trueness ** 2)
    assert term == pytest.approx((results[2].factor - results[0].factor) * 50 / 10, rel=0.03)


def test_6_11():
    # The exponent is 9.8 / (287 * 0.0065) = 5.25328.
    # 1 km lower: exp(5.25328 ln(279.5 / 273)) = exp(0.123612). 2 km higher: exp(-0.256308).
    moved = pressure_at_altitude(np.array(9e4), np.array(1000.0), np.array([0, 1000, 3000.0]))
    np.testing.assert_allclose(moved, [101842, 90000, 69651], rtol=1e-5)


def test_layer_means_of_a_line():
    means = layer_means(np.array([1, 0.992]), np.array([8.0, 0.0]))
    # 8 to 4 across the first layer; then 4 to 0 across 0.004 of the second's 0.0045.
    np.testing.assert_allclose(means[:3], [6, 2 * 4 / 4.5, 0], atol=1e-9)
