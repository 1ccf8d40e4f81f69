"""Each input of a step is used, or else the user learns why it is not."""

import json
import pickle
import shutil

import dask
import netCDF4
import numpy as np
import pydantic
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import ChochoError, Settings, steps
from chocho_dask.errors import SettingsError
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.cropped import Crop
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.pipeline import single
from chocho_dask.steps.provenance import recording
from tests import products
from tests.archives.granules import rewrite, select
from tests.pipeline import folders
from tests.products import COLUMN, MOLECULES

FACTOR, COLUMNS = "glyoxal_tropospheric_air_mass_factor", "fitted_slant_columns"
CORRECTED = "glyoxal_slant_column_corrected"


def vertical(day, settings=None, *, slant=None, factors=None, background=None):
    given = zip(
        (slant, factors, background), (day.slant[1], day.factors[1], day.background), strict=True
    )
    return steps.vertical_columns(*(usual if x is None else x for x, usual in given), settings)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"amf": {"albedo_error": 0.05}}, "amf.albedo_error cannot take effect.* air_mass_factors"),
        ({"background": {"reference_column": 3e14}}, "background.reference_column cannot take"),
    ],
)
def test_a_new_setting_of_an_earlier_step_is_refused(day, tables, message):
    with pytest.raises(SettingsError, match=message):
        vertical(day, Settings(**tables))


def test_the_background_refuses_a_new_setting_of_the_factors_too(day):
    with pytest.raises(SettingsError, match=r"amf\.albedo_error cannot take effect"):
        steps.background(day.slant, day.factors, Settings(amf={"albedo_error": 0.05}))


def test_the_day_s_settings_may_be_passed_on_beside_factors_that_vary_them(day, caplog):
    varied = steps.air_mass_factors(day.amazon, Settings(amf={"albedo_error": 0.03}))
    vertical(day, Settings(quality={"cloud_fraction": 0.1}), factors=varied)
    assert not caplog.text
    own = Settings(amf={"albedo_error": 0.05})
    slant = day.slant[1].assign_attrs(recording(own))
    vertical(day, slant=slant, factors=varied)
    assert not caplog.text
    # Whoever forgot to give the day's settings to `air_mass_factors` is told.
    for given in (own, None):
        caplog.clear()
        vertical(day, given, slant=slant)
        assert "amf.albedo_error cannot take effect" in caplog.text


def test_settings_of_the_fit_and_input_files_that_come_too_late_draw_a_warning(day, caplog):
    vertical(day, Settings(fit={"polynomial_degree": 5}, input={"background": "other.nc"}))
    assert "fit.polynomial_degree cannot take effect here, since fit_model" in caplog.text
    assert "input.background is not used" in caplog.text
    late = Settings(reference={"latitude": (-5, 5)}, input={"irradiance": "other.nc"})
    steps.fit_model(day.irradiance, day.model.reference, day.amazon, late)
    assert "reference.latitude cannot take effect here, since radiance_reference" in caplog.text
    assert "input.irradiance is not used" in caplog.text


def test_the_no2_correction_of_the_default_window_is_not_applied_to_another(day, caplog):
    no2 = xr.where(day.slant[1].term == "NO2_296K", np.float32(1e17 / MOLECULES), np.float32(0))
    polluted = day.slant[1].assign({COLUMNS: day.slant[1][COLUMNS] + no2.variable})

    def columns(**tables):
        return vertical(day, slant=polluted.assign_attrs(recording(Settings(**tables)))).compute()

    uncorrected, window = columns(no2_correction={"enabled": False}), {"window": (433, 462)}
    assert not caplog.text
    wider, own = columns(fit=window), columns(fit=window, no2_correction={"slope": 0.02})
    np.testing.assert_array_equal(wider[COLUMN], uncorrected[COLUMN])
    assert not (wider[FLAGS] & int(Flag.NO2_CORRECTED)).any()
    for text in (caplog.text, wider.attrs["comment"]):
        assert text.count("does not hold for 433 to 462 nm") == 1
    removed = float((uncorrected[CORRECTED] - own[CORRECTED]).median()) * MOLECULES
    assert removed == pytest.approx(0.02 * 8e16, rel=0.1)
    assert "hold at 448 nm, outside" in columns(fit={"window": (405, 440)}).attrs["comment"]


def test_an_no2_file_that_lacks_sunlit_scanlines_is_reported(tiny, client, tmp_path, caplog):
    granules = folders.copy(tiny.granules, tmp_path / "granules")
    radiance, no2 = (sorted(granules.glob(f"*{x}*"))[1] for x in ("_RA_", "_NO2_"))
    sunlit = (
        (chocho_dask.open_granule(radiance).solar_zenith_angle <= 75).any("ground_pixel").values
    )
    first, last = np.flatnonzero(sunlit)[[0, -1]]
    rewrite(no2, lambda _, x: select(x, "scanline", range(first, last + 1)))
    chocho_dask.open_granule(radiance, no2)
    assert not caplog.text

    rewrite(no2, lambda _, x: select(x, "scanline", range(20)))
    message = f"{sunlit.sum() - 20} of its {sunlit.sum()} sunlit scanlines are not in its NO2 file"
    assert message in chocho_dask.open_granule(radiance, no2).attrs["comment"]
    assert message in caplog.text
    with dask.config.set(scheduler=client):
        summary = chocho_dask.run(granules, tmp_path / "output", folders.settings())
    (part,) = summary.days[0].incomplete
    assert (summary.status, part.granule) == (3, str(radiance)) and message in part.cause
    assert message in products.attributes(summary.l2_files[1])["comment"]


def test_one_fit_is_explained_from_a_granule_and_a_model_without_a_cluster(day, monkeypatch):
    monkeypatch.setattr(single, "connect", lambda *_, **__: pytest.fail("a cluster was started"))
    part = day.amazon.isel(scanline=slice(60, 90), ground_pixel=slice(2, 5))
    expected = day.slant[1][COLUMNS][70, 3, 0]
    for given in ((day.amazon, 70, 3), (part, 10, 1), (day.pairs[1][0], 70, 3)):
        assert chocho_dask.explain_fit(*given, day.model).slant_column[0] == expected
    with pytest.raises(ChochoError, match=r"scanlines 0 to 29 .* no pixel \(70, 3\)"):
        chocho_dask.explain_fit(part, 70, 3, day.model)
    with pytest.raises(SettingsError, match="a model has its spectra"):
        chocho_dask.explain_fit(part, 10, 1, day.model, spectra="spectra")
    sun = Settings(input={"irradiance": day.irradiance.encoding["source"]})
    assert np.isfinite(chocho_dask.explain_fit(day.pairs[0][0], 80, 3, sun).rms)


@pytest.mark.parametrize("kind", [ChochoError, pydantic.ValidationError, ValueError])
def test_a_misspelt_key_gets_our_message_and_is_still_pydantic_s_error(kind):
    with pytest.raises(kind) as caught:
        Settings(fit={"polynomal_degree": 4})
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == "fit.polynomal_degree: unknown setting; did you mean polynomial_degree?"
    assert error.errors()[0]["loc"] == ("fit", "polynomal_degree")


@pytest.fixture(params=["lazy", "in memory", "saved"])
def factors(request, day, tmp_path):
    if request.param == "lazy":
        return steps.air_mass_factors(day.amazon)
    if request.param == "saved":
        day.factors[1].to_netcdf(tmp_path / "factors.nc")
        return xr.load_dataset(tmp_path / "factors.nc")
    return day.factors[1].copy(deep=True)


@pytest.mark.parametrize("name", ["surface_albedo", "surface_pressure", "glyoxal_profile_apriori"])
def test_an_edit_that_the_factors_do_not_reflect_is_refused(day, factors, name):
    np.testing.assert_array_equal(vertical(day, factors=factors)[COLUMN], day.l2[COLUMN])
    edited = factors.assign({name: factors[name] * 1.01})
    with pytest.raises(ChochoError, match=f"{name}.* was edited in the result of air_mass_factors"):
        vertical(day, factors=edited).compute()


def test_one_albedo_edited_in_place_is_refused_at_once_and_can_be_given_again(day):
    edited = day.factors[1].copy(deep=True)
    edited["surface_albedo"][70, 3] += 0.02
    with pytest.raises(ChochoError, match="give it to air_mass_factors again"):
        vertical(day, factors=edited)
    changed = vertical(day, factors=steps.air_mass_factors(edited))[FACTOR] > day.l2[FACTOR]
    assert np.argwhere(changed.values).tolist() == [[70, 3]]


def test_masked_factors_are_no_edit(day, factors, tmp_path):
    north = day.l2.latitude > 0
    l2 = vertical(day, factors=factors.where(north.variable))
    np.testing.assert_array_equal(l2[COLUMN], day.l2[COLUMN].where(north))
    assert "edited" not in products.attributes(steps.write_l2(l2, tmp_path))["comment"]


def test_a_halved_factor_doubles_the_kernel_and_is_recorded(day, factors, tmp_path):
    """The kernel is the box air mass factor over the total one, and the box factors stay."""
    l2 = vertical(day, factors=factors.assign({FACTOR: factors[FACTOR] / 2}))
    path = steps.write_l2(l2, tmp_path)
    stored, stated = products.read(path), products.attributes(path)
    for name in (COLUMN, "averaging_kernel"):
        np.testing.assert_allclose(stored[name], 2 * day.l2[name], rtol=2e-3)
    note = f"edited by the user in {int(np.isfinite(day.l2[FACTOR]).sum())} pixels"
    assert note in stated["comment"]
    assert json.loads(stated["default_inputs"])["air_mass_factor"] == note


def test_factors_that_come_with_their_own_albedo_and_kernel_are_taken_as_they_are(day):
    names = (FACTOR, "surface_albedo", "averaging_kernel")
    l2 = vertical(day, factors=day.factors[1].assign({x: day.factors[1][x] * 0.8 for x in names}))
    for name in names:
        np.testing.assert_array_equal(l2[name], day.l2[name] * 0.8)


def test_factors_without_a_record_are_not_called_the_default(day, tmp_path):
    l2 = vertical(day, factors=day.factors[1].drop_attrs(deep=False))
    stated = products.attributes(steps.write_l2(l2, tmp_path))
    assert json.loads(stated["default_inputs"])["albedo"] == "not known"


def test_a_factor_edited_after_the_division_is_refused_unless_the_column_follows(
    day, tmp_path, caplog
):
    halved = day.l2.assign({FACTOR: day.l2[FACTOR] / 2})
    with pytest.raises(ChochoError, match="was edited, but not the column"):
        steps.write_l2(halved, tmp_path)
    assert not list(tmp_path.iterdir()) and not caplog.text
    path = steps.write_l2(
        halved.assign({COLUMN: day.l2[COLUMN] * 2, "mine": halved[FACTOR]}), tmp_path
    )
    assert "edited by the user" in products.attributes(path)["comment"]
    assert "no place for mine;" in caplog.text


@pytest.mark.parametrize("sector", ["reference", "equatorial"])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_edited_model_slant_column_is_refused(day, sector, lazy):
    background = day.background.chunk() if lazy else day.background
    model, factor = (f"glyoxal_{sector}_sector_mean_{x}" for x in ("model_scd", "air_mass_factor"))
    with pytest.raises(ChochoError, match=r"model_scd was edited.* background\.reference_column"):
        vertical(day, background=background.assign({model: background[model] * 2})).compute()
    # The mean air mass factor does take effect, with or without the model slant column.
    alone, both = (
        vertical(day, background=background.assign({x: background[x] * 2 for x in names}))[COLUMN]
        for names in ([factor], [factor, model])
    )
    np.testing.assert_array_equal(alone, both)
    assert not np.array_equal(alone, day.l2[COLUMN], equal_nan=True)


def test_an_edited_profile_is_refused_when_the_factors_are_made_anew(day, factors):
    north = factors.isel(scanline=slice(60, 90))
    again = steps.air_mass_factors(north.where(north.latitude.variable > 0))[FACTOR]
    np.testing.assert_array_equal(again, north[FACTOR].where(north.latitude > 0))
    edited = factors.assign(glyoxal_profile_apriori=factors.glyoxal_profile_apriori * 2)
    with pytest.raises(ChochoError, match=r"apriori.* was edited.* use apply_kernels"):
        steps.air_mass_factors(edited)[FACTOR].compute()


def test_a_model_or_a_background_of_other_rows_is_refused(day):
    def rows(datasets, first=0):
        return [x.isel(ground_pixel=slice(first, first + 3)) for x in datasets]

    granules, (sun,) = rows(day.granules), rows([day.irradiance])
    settings = Settings(heterogeneity={"enabled": False})
    model = steps.fit_model(sun, steps.radiance_reference(granules, settings), granules)
    background = steps.background(rows(day.slant), rows(day.factors)).compute()
    steps.slant_columns(granules[1], model)
    l2 = steps.vertical_columns(*rows([day.slant[1], day.factors[1]]), background)
    assert np.isfinite(steps.refine(l2, background)[COLUMN]).any()
    granule, slant, factors, l2 = rows([day.amazon, day.slant[1], day.factors[1], day.l2], 3)
    for step, *arguments in (
        (steps.radiance_reference, [granules[0], granule]),
        (steps.fit_model, sun, model.reference, granule),
        (steps.slant_columns, granule, model),
        (steps.background, [*rows(day.slant[:1]), slant], [*rows(day.factors[:1]), factors]),
        (steps.vertical_columns, slant, factors, background),
        (steps.refine, l2, background),
    ):
        with pytest.raises(ChochoError, match="select the same rows for every step"):
            step(*arguments)


def test_a_classification_edited_without_the_land_flag_draws_a_warning(day, caplog):
    land = day.amazon.land_ocean_flag
    flooded = day.amazon.assign(surface_classification=xr.full_like(land, 61))  # Deep ocean.
    steps.air_mass_factors(day.slant[1].where(day.l2.latitude.variable > 0))
    steps.air_mass_factors(day.amazon.assign(land_ocean_flag=land * 0))
    steps.air_mass_factors(flooded.assign(land_ocean_flag=land * 0))
    assert not caplog.text
    steps.air_mass_factors(flooded)
    assert f"land_ocean_flag disagree in {int((land == 1).sum())} pixels" in caplog.text


def test_an_l2_file_tells_of_each_pixel_s_plume_for_as_long_as_it_has_one(day, tmp_path, caplog):
    height = xr.Variable((), 3.0, {"units": "km"})
    smoky = steps.air_mass_factors(day.amazon.assign(plume_height=height, aerosol_optical_depth=1))
    path = steps.write_l2(vertical(day, factors=smoky), tmp_path)
    (kept,) = chocho_dask.reprocess(path, tmp_path / "kept", Settings(refine={"enabled": False}))
    for stated in map(products.attributes, (path, kept)):
        assert stated["comment"].count("pixel's own plume_height, aerosol_optical_depth.") == 1
        assert "plume" in json.loads(stated["default_inputs"])
    stored = chocho_dask.open_l2(path)
    anew = vertical(day, slant=stored, factors=steps.air_mass_factors(stored))
    assert "plume_height" in stored.attrs["comment"] and "plume" not in anew.attrs["comment"]
    chocho_dask.reprocess(path, tmp_path / "again", Settings(amf={}))
    assert "was made with a plume for each pixel" in caplog.text


def test_the_fit_of_one_granule_says_that_it_is_cropped(day, client, tmp_path, caplog):
    radiance = shutil.copy(day.pairs[0][0], tmp_path)
    with netCDF4.Dataset(radiance, "a") as file:
        file.setncatts(Crop(np.arange(160) < 120, ("a box",), "").attributes())
    sun = Settings(input={"irradiance": day.irradiance.encoding["source"]})
    with dask.config.set(scheduler=client):
        chocho_dask.fit(radiance, path := tmp_path / "fit.nc", sun)
    for text in (caplog.text, products.attributes(path)["comment"]):
        assert "it is cropped to 120 of its 160 scanlines" in text


def test_refining_with_a_background_looks_at_its_settings(day, caplog, tmp_path):
    steps.refine(day.l2, day.background, Settings())
    assert not caplog.text
    steps.refine(day.l2, day.background, Settings(background={"max_cloud_fraction": 0.1}))
    assert "background.max_cloud_fraction cannot take effect here" in caplog.text
    with pytest.raises(ChochoError, match=r"absent\.toml"):
        steps.refine(day.l2, day.background, tmp_path / "absent.toml")


def test_a_background_of_factors_with_different_settings_draws_a_warning(day, caplog):
    def background(**amf):
        last = steps.air_mass_factors(day.granules[2], Settings(amf=amf))
        steps.background(day.slant, [*day.factors[:2], last])
        return caplog.text

    assert not background(plume_height=3)
    assert "air mass factors differ in amf.clouds;" in background(clouds=True)
