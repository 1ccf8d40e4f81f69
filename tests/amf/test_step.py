"""`steps.air_mass_factors` with plumes and clouds: each input is used, or refused."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import Settings, steps
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.flags import Flag
from chocho_dask.formats.products.layout import COLUMN, FACTOR, FLAGS
from tests.amf.scenes import NOON, block, compute, write_netcdf
from tests.pipeline import folders

PIXEL = ("scanline", "ground_pixel")
SMOKE = {"plume_height": 4.0, "aerosol_optical_depth": 1.5, "single_scattering_albedo": 0.85}


@pytest.fixture
def granule():
    pixels = block(cloud_fraction_crb=[0, 0.1, 0.2], cloud_pressure_crb=7e4)
    variables = {name: (PIXEL, np.tile(values, 2)) for name, values in pixels.items()}
    return xr.Dataset(variables, {"time": ("scanline", np.full(3, NOON))})


def factors(granule, **amf):
    return steps.air_mass_factors(granule, Settings(amf=amf)).compute(scheduler="synchronous")


def heights(values, units="km", dimensions=()):
    return xr.Variable(dimensions, values, {"units": units} if units else {})


@pytest.mark.parametrize(
    "height",
    [
        heights(4),
        heights([4000, 4000], "m", "ground_pixel"),
        heights(np.full((2, 3), 4.0), "kilometres", PIXEL[::-1]),
        heights(np.full((3, 2), 4000, "i2"), "m", PIXEL).chunk({"scanline": 1}),
    ],
)
def test_a_height_in_any_unit_and_shape_equals_the_setting(granule, height):
    result = factors(granule.assign(SMOKE | {"plume_height": height}))
    expected = factors(granule, **SMOKE)
    np.testing.assert_array_equal(result[FACTOR], compute(SMOKE).factor.item())
    np.testing.assert_array_equal(result.averaging_kernel, expected.averaging_kernel)
    assert (result.plume_height.units, result.plume_height[0, 0]) == ("km", 4)


def test_pixels_without_a_height_have_no_plume_and_no_smoke(granule):
    plume = granule.assign(plume_height=heights([np.nan, 4], "km", "ground_pixel"))
    result = factors(plume, aerosol_optical_depth=1.5, single_scattering_albedo=0.85)
    clear = factors(granule)[FACTOR]
    np.testing.assert_allclose(result[FACTOR][0], [clear[0, 0], compute(SMOKE).factor.item()], 1e-6)
    np.testing.assert_array_equal(result.background_air_mass_factor, clear)


def test_clouds_count_only_when_asked_for(granule):
    assert np.ptp(factors(granule)[FACTOR].values) == 0
    assert (factors(granule, clouds=True)[FACTOR].diff("scanline") < -0.05).all()
    with pytest.raises(InputError, match="no variable cloud_pressure_crb"):
        factors(granule.drop_vars("cloud_pressure_crb"), clouds=True)


def test_an_edited_result_can_be_given_again(granule):
    plume = granule.assign(plume_height=heights(3000, "m"))
    again = steps.air_mass_factors(
        factors(plume, clouds=True).assign(surface_albedo=granule.surface_albedo + 0.1)
    )
    expected = factors(plume.assign(surface_albedo=granule.surface_albedo + 0.1), clouds=True)
    np.testing.assert_array_equal(again[FACTOR].compute(scheduler="synchronous"), expected[FACTOR])


@pytest.mark.parametrize(
    ("variables", "amf", "told"),
    [
        ({"plume_height": 3.0}, {}, "plume_height has no attribute units"),
        ({"plume_height": heights(700, "hPa")}, {}, "is in 'hPa', and must be in 'km' or 'm'"),
        ({"plume_height": heights([3], "km", "fire")}, {}, "must be one number, or numbers on"),
        ({"plume_height": heights("high")}, {}, "must be one number"),
        ({"plume_height": heights(3)}, {"plume_height": 4}, "amf.plume_height too"),
        ({"aerosol_optical_depth": 1.0}, {}, "has no effect without plume_height"),
        ({"single_scattering_albedo": 1.0}, {"plume_height": 4}, "without aerosol_optical_depth"),
        ({}, {"aerosol_optical_depth": 1}, "amf.aerosol_optical_depth has no effect without"),
        ({}, {"plume_thickness": 1}, "amf.plume_thickness has no effect without plume_height"),
        ({}, {"plume_height": 4, "single_scattering_albedo": 1}, "without aerosol_optical_depth"),
        ({"glyoxal_profile_apriori": ("layer", np.ones(40))}, {}, "apply_kernels"),
    ],
)
def test_an_input_that_would_have_no_effect_is_refused(granule, variables, amf, told):
    with pytest.raises(InputError if variables else SettingsError, match=told):
        factors(granule.assign(variables), **amf)


def test_a_unit_for_a_file_that_is_not_given_gets_a_warning(granule, caplog):
    factors(granule, sea_profile_height="hPa")
    assert "amf.sea_profile_height has no effect without sea_profile_file" in caplog.text


def test_a_file_that_replaces_an_edited_albedo_is_told_of(tiny, tmp_path, caplog):
    axes = {"wavelength": [440, 460], "longitude": [-90, 90], "latitude": [-45, 45]}
    field = {"minimum_LER_clear": (f"month {' '.join(axes)}", np.full((12, 2, 2, 2), 0.1), {})}
    path = write_netcdf(tmp_path / "ler.nc", {k: (k, x, {}) for k, x in axes.items()} | field)
    files = (next(tiny.granules.glob(f"*_{x}_*_{folders.AMAZON}_*")) for x in ("RA", "NO2"))
    granule, settings = chocho_dask.open_granule(*files), Settings(amf={"albedo_file": path})
    steps.air_mass_factors(granule, settings)
    steps.air_mass_factors(granule.drop_vars("surface_albedo"), settings)
    assert "replaces" not in caplog.text
    steps.air_mass_factors(granule.assign(surface_albedo=granule.surface_albedo + 0.1), settings)
    assert "amf.albedo_file replaces the Dataset's surface_albedo" in caplog.text
    caplog.clear()
    result = steps.air_mass_factors(granule, settings)
    steps.air_mass_factors(result)
    with dask.config.set(scheduler="synchronous"):
        source = next(tiny.output.rglob(f"*L2__CHOCHO*_{folders.AMAZON}_*.nc"))
        chocho_dask.reprocess(source, tmp_path / "new", settings)
    assert "replaces" not in caplog.text
    steps.air_mass_factors(result.assign(surface_albedo=result.surface_albedo + 0.1))
    assert "amf.albedo_file replaces the Dataset's surface_albedo" in caplog.text


@folders.long
def test_a_run_with_smoke_changes_the_factors_and_not_the_background(tiny, tmp_path):
    settings = folders.settings().model_copy(update={"amf": Settings(amf=SMOKE).amf})
    chocho_dask.run(tiny.granules, tmp_path, settings)
    smoky, clear = (chocho_dask.open_l2(x).compute() for x in (tmp_path, tiny.output))
    known = np.isfinite(clear[COLUMN].values)
    assert known.sum() > 100
    slant = "glyoxal_slant_column_corrected"
    np.testing.assert_array_equal(smoky[slant], clear[slant])
    np.testing.assert_array_equal(smoky[FLAGS] & Flag.AIR_MASS_FACTOR_MISSING, 0)
    inputs = {name: clear[name].values[known] for name in block()}
    expected = compute(SMOKE, **inputs)
    np.testing.assert_allclose(smoky[FACTOR].values[known], expected.factor[:, 0], rtol=1e-5)
    kernels = smoky.averaging_kernel.values[known]
    np.testing.assert_allclose(kernels, expected.averaging_kernel[:, 0], rtol=1e-3, atol=1e-4)
    with xr.open_dataset(next(tmp_path.rglob("*L2__CHOCHO*.nc"))) as file:
        assert json.loads(file.default_inputs)["land_profile"] == "plume at 4 km, 2 km thick"


def test_clouds_together_with_smoke_get_a_warning(granule, caplog):
    steps.air_mass_factors(granule, Settings(amf=SMOKE))
    clouds = {"plume_height": 4, "clouds": True}
    steps.air_mass_factors(granule, Settings(amf=clouds))
    assert "twice" not in caplog.text
    steps.air_mass_factors(granule, Settings(amf=clouds | SMOKE))
    steps.air_mass_factors(granule.assign(aerosol_optical_depth=1.0), Settings(amf=clouds))
    assert caplog.text.count("can count the smoke twice") == 2
