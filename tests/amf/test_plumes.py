"""Plumes, smoke and clouds, against sasktran2 and against equations worked by hand."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from chocho_dask.amf.smoke import AXES
from chocho_dask.amf.table import table_path
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps.ancillary import describe_sources
from tests.amf.scenes import box_factors, compute, layer_thickness

CLOUDS = {"clouds": True}
SMOKE = {"plume_height": 3.0, "aerosol_optical_depth": 1.0, "single_scattering_albedo": 0.9}
CLOUD = {"cloud_fraction_crb": 0.15, "cloud_pressure_crb": 7e4}
RANGES = {
    "solar_zenith_angle": (0, 80),
    "viewing_zenith_angle": (0, 75),
    "solar_azimuth_angle": (-180, 180),
    "surface_albedo": (0, 1),
    "surface_pressure": (45000, 110000),
    "plume_height": (2, 10),
    "plume_thickness": (0.25, 4),
    "aerosol_optical_depth": (0, 3),
    "single_scattering_albedo": (0.8125, 1),
    "cloud_fraction_crb": (0, 0.875),
    "cloud_pressure_crb": (12000, 110000),
}
scenes = st.fixed_dictionaries({name: st.floats(*ends, width=32) for name, ends in RANGES.items()})


@pytest.fixture(scope="module")
def runs():
    """The stored sasktran2 runs, and our results for their scenes."""
    direct = np.loadtxt(Path(__file__).with_name("smoke_scenes.csv"), delimiter=",", skiprows=1)
    inputs = dict(zip(RANGES, direct.T, strict=False))
    return direct[:, 11], direct[:, 12:], compute(CLOUDS, viewing_azimuth_angle=0, **inputs)


def test_factors_match_independent_radiative_transfer(shared):
    cases = np.genfromtxt(shared / "scene_amf_cases.csv", delimiter=",", names=True)
    result = compute(
        CLOUDS,
        **{name: cases[name] for name in cases.dtype.names[:5] + cases.dtype.names[7:9]},
        surface_pressure=100 * cases["surface_pressure_hpa"],
        plume_height=cases["plume_height_km"],
        cloud_fraction_crb=cases["cloud_fraction"],
        cloud_pressure_crb=100 * cases["cloud_pressure_hpa"],
    )
    assert len(cases) == 18
    np.testing.assert_allclose(result.factor[:, 0], cases["air_mass_factor"], rtol=0.01)


@pytest.mark.parametrize(("rows", "worst"), [(slice(120), 0.035), (slice(120, 160), 0.02)])
def test_factors_match_direct_runs_over_the_whole_range_and_in_its_corners(runs, rows, worst):
    factors, _, result = runs
    errors = abs(result.factor[rows, 0] / factors[rows] - 1)
    assert np.median(errors) < 0.006
    assert errors.max() < worst


def test_averaging_kernels_match_direct_runs(runs):
    factors, box, result = runs
    plume = np.pad(result.apriori[:, 0] > 0, ((0, 0), (1, 1)))
    # In the layers at the plume's ends, ours is the mean over the part that the plume fills.
    whole = ~plume[:, 1:-1] | (plume[:, 2:] & plume[:, :-2])
    errors = abs(box_factors(result) - box) / np.maximum(box, factors[:, None])
    assert np.median(errors[whole]) < 0.005
    assert np.percentile(errors[whole], 99) < 0.04


@given(scenes)
def test_users_get_the_factor_and_column_back_from_the_profiles(scene):
    result = compute(CLOUDS, **scene)
    partial = result.apriori[:, 0] * layer_thickness(result) * 2.1201e20
    assert np.sum(result.averaging_kernel[:, 0] * partial) == pytest.approx(partial.sum(), rel=1e-4)
    clear = compute(surface_pressure=scene["surface_pressure"])
    assert partial.sum() == pytest.approx(clear.noise_free_column.item(), rel=1e-3)
    assert np.all(result.averaging_kernel >= 0)


@given(scenes, st.sampled_from(list(RANGES)), st.floats(width=32))
def test_any_number_gives_a_whole_pixel_or_none(scene, name, value):
    result = compute(CLOUDS, **(scene | {name: value}))
    finite = np.concatenate([np.isfinite(part).ravel() for part in asdict(result).values()])
    assert finite.all() or not finite.any()


def test_a_plume_is_even_in_number_density_between_its_heights():
    result = compute({"plume_height": 4}, surface_pressure=101325)
    edges = 101325 - np.r_[0, np.cumsum(layer_thickness(result))]
    kilometres = 44.3308 * (1 - (edges.clip(0) / 101325) ** 0.190263)
    partial = (result.apriori[:, 0] * layer_thickness(result))[0]
    expected = np.diff(kilometres.clip(3, 5)) / 2
    np.testing.assert_allclose(partial / partial.sum(), expected, atol=1e-3)


def test_pixels_without_plume_or_cloud_have_the_clear_skys_values():
    surfaces = {"land_ocean_flag": [0, 1], "surface_albedo": [0.02, 0.3]}
    nothing = {
        "plume_height": np.nan,
        "cloud_fraction_crb": [0, -0.01],
        "cloud_pressure_crb": np.nan,
    }
    result, clear = compute(CLOUDS, **(SMOKE | nothing), **surfaces), compute(**surfaces)
    for name, values in asdict(clear).items():
        np.testing.assert_allclose(getattr(result, name), values, rtol=1e-6, equal_nan=False)


def test_settings_and_pixels_give_the_same():
    np.testing.assert_equal(asdict(compute(SMOKE)), asdict(compute(**SMOKE)))


def test_thin_smoke_changes_little():
    result = compute(plume_height=3, aerosol_optical_depth=[0, 1e-5, 1e-3])
    np.testing.assert_allclose(result.factor[1:], result.factor[0, 0], rtol=2e-3)


def test_a_whole_cloud_is_a_bright_surface_that_hides_what_lies_below():
    cloudy = compute(CLOUDS, cloud_fraction_crb=[1, 1.02], cloud_pressure_crb=6e4)
    on_top = compute(surface_albedo=0.8, surface_pressure=6e4)
    pressure, box = cloudy.pressure[0, 0], box_factors(cloudy)
    expected = np.interp(-pressure, -on_top.pressure[0, 0], box_factors(on_top)[0])
    np.testing.assert_allclose(box[0, pressure < 5.8e4], expected[pressure < 5.8e4], rtol=0.005)
    assert box[0, pressure > 6.2e4].max() < 1e-6
    np.testing.assert_array_equal(box[0], box[1])


def test_a_cloud_below_the_ground_lies_on_it():
    result = compute(CLOUDS, cloud_fraction_crb=1, cloud_pressure_crb=[1e5, 1.04e5])
    np.testing.assert_allclose(result.factor, compute(surface_albedo=0.8).factor.item(), rtol=1e-3)


@pytest.mark.parametrize("scene", [SMOKE, CLOUD, SMOKE | CLOUD])
def test_the_albedos_error_follows_the_factors_own_derivative(scene):
    settings = {"clouds": "cloud_fraction_crb" in scene, "relative_systematic_error": 0}
    result = compute(settings, surface_albedo=[0.04, 0.05, 0.06], **scene)
    darker, _, brighter = result.factor[:, 0]
    assert result.kernel_trueness[1, 0] == pytest.approx(abs(brighter - darker), rel=0.05)


@pytest.mark.parametrize(
    ("name", "inside", "outside", "told"),
    [
        (
            "plume_height",
            [1, 10],
            [0.99, 10.01, -999, np.inf],
            "plume_height is not within 1 to 10",
        ),
        ("plume_thickness", [0.2, 4], [0.19, 4.01, np.nan], "plume_thickness is not within"),
        ("aerosol_optical_depth", [0, 3], [-0.01, 3.01, np.nan], "depth is not within 0 to 3"),
        ("single_scattering_albedo", [0.8, 1], [0.79, 1.01, np.nan], "is not within 0.8 to 1"),
        ("solar_zenith_angle", [0, 80], [80.1], "solar zenith angle is above 80"),
        ("surface_pressure", [45000, 110000], [44900], "below 450 hPa"),
        ("cloud_pressure_crb", [12000, 2e5], [11900, np.nan], "cloud pressure"),
        ("cloud_fraction_crb", [0, 0.9], [np.nan], "cloud fraction"),
    ],
)
def test_nothing_is_extrapolated(name, inside, outside, told, caplog):
    assert np.isfinite(compute(CLOUDS, **(SMOKE | CLOUD | {name: inside})).factor).all()
    assert not caplog.text
    assert np.isnan(compute(CLOUDS, **(SMOKE | CLOUD | {name: outside})).factor).all()
    assert told in caplog.text


def test_a_plume_cannot_reach_below_the_ground(caplog):
    result = compute(plume_height=[1.5, 1.4], plume_thickness=3)
    assert np.isfinite(result.factor[:, 0]).tolist() == [True, False]
    assert "below the ground" in caplog.text
    with pytest.raises(ValidationError, match="below the ground"):
        AmfSettings(plume_height=1.4, plume_thickness=3)


def test_the_sources_name_plume_smoke_and_clouds():
    sources = describe_sources(AmfSettings(**SMOKE, **CLOUDS))
    assert sources["land_profile"] == sources["sea_profile"] == "plume at 3 km, 2 km thick"
    assert sources["smoke"] == "optical depth 1, single scattering albedo 0.9"
    assert sources.keys() - describe_sources(AmfSettings()).keys() == {"smoke", "clouds"}


def test_the_tables_are_small_and_span_the_stated_ranges():
    path = table_path("smoke_amf.npz")
    assert path.stat().st_size < 1e6
    with np.load(path) as stored:
        ends = stored["ground_axes"][:, :2].tolist()
    assert len(ends) == AXES
    assert [ends[0], *ends[3:7]] == [[450e2, 1100e2], [0, 3], [0.8, 1], [0, 1], [0, 80]]
