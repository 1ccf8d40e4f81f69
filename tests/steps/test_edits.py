"""Steps read the Dataset that they are given: a slice, an edit, or another reader's."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import ChochoError, Settings, steps
from tests.products import COLUMN, MOLECULES

FACTOR, COLUMNS = "glyoxal_tropospheric_air_mass_factor", "fitted_slant_columns"
MODE = "BAND4_RADIANCE/STANDARD_MODE"


def columns(granule, day, settings=None):
    slant, factors = steps.slant_columns(granule, day.model), steps.air_mass_factors(granule)
    return steps.vertical_columns(slant, factors, day.background, settings).compute()


@pytest.mark.parametrize("part", [slice(61, 103), slice(None, None, -7), [90, 70, 80]])
def test_a_slice_in_memory_gives_the_values_of_the_whole(day, part):
    granule = day.amazon.isel(scanline=part, spectral_channel=slice(150, 340)).compute()
    ours = columns(granule, day)
    assert np.isfinite(ours[COLUMN]).mean() > 0.5
    xr.testing.assert_identical(ours, day.l2.isel(scanline=part))


def test_absorption_added_to_the_radiance_is_found_by_beer_and_lambert(day):
    terms, added = day.model.to_dataset(), 3e15 / MOLECULES
    wavelength = day.amazon.wavelength.values
    # The cross-section is on calibrated wavelengths, which are a fraction of a channel off.
    first = np.abs(wavelength - terms.wavelength.values[:, :1]).argmin(axis=1)
    depth = np.zeros(wavelength.shape)
    for row, own in enumerate(terms.cross_section.sel(term="glyoxal").values):
        depth[row, first[row] : first[row] + len(own)] = np.nan_to_num(own) * added
    dimmed = day.amazon.assign(radiance=day.amazon.radiance * np.exp(-depth))
    l2 = columns(dimmed, day)
    gained = (l2[COLUMNS] - day.l2[COLUMNS])[..., 0]
    assert float(gained.median()) == pytest.approx(added, rel=0.01)
    vertical = (l2[COLUMN] - day.l2[COLUMN]) * l2[FACTOR]
    assert float(vertical.median()) == pytest.approx(added, rel=0.01)


def test_another_albedo_changes_the_column_by_the_ratio_of_the_factors(day):
    l2 = columns(day.amazon.assign(surface_albedo=day.amazon.surface_albedo + 0.03), day)
    dark = day.l2.surface_albedo < 0.1
    assert float((l2[FACTOR] / day.l2[FACTOR]).where(dark).min()) > 1.02
    np.testing.assert_allclose(l2[COLUMN] * l2[FACTOR], day.l2[COLUMN] * day.l2[FACTOR], rtol=1e-6)
    np.testing.assert_allclose(l2.surface_albedo, day.l2.surface_albedo + 0.03, rtol=1e-6)


def test_an_edited_albedo_gives_the_factor_of_a_file_with_that_albedo(day, tmp_path):
    radiance, no2 = day.pairs[1]
    (copy := tmp_path / no2.name).write_bytes(no2.read_bytes())
    with netCDF4.Dataset(copy, "a") as file:
        file["PRODUCT/SUPPORT_DATA/INPUT_DATA/surface_albedo_nitrogendioxide_window"][:] = 0.25
    edited = day.amazon.assign(surface_albedo=xr.full_like(day.amazon.surface_albedo, 0.25))
    ours, theirs = map(steps.air_mass_factors, (edited, chocho_dask.open_granule(radiance, copy)))
    np.testing.assert_array_equal(ours[FACTOR], theirs[FACTOR])


def test_a_later_edit_in_place_leaves_an_earlier_result_alone(day):
    granule = day.amazon.compute()
    before = steps.air_mass_factors(granule)
    granule["surface_albedo"][:] = 0.5
    np.testing.assert_array_equal(before[FACTOR], day.factors[1][FACTOR])


def test_a_stricter_cloud_filter_leaves_pixels_out_of_the_background(day):
    strict = [x.assign(cloud_fraction_crb=x.cloud_fraction_crb * 4) for x in day.slant]
    limit = Settings().background.max_cloud_fraction / 4
    by_settings = Settings(background={"max_cloud_fraction": limit})
    ours, theirs = (
        steps.background(strict, day.factors),
        steps.background(day.slant, day.factors, by_settings),
    )
    count = "number_of_reference_sector_mean_obs"
    assert 0 < ours[count].sum() < day.background[count].sum()
    means = [name for name in ours if "_sector_mean_" in name]
    xr.testing.assert_equal(ours[means], theirs[means])


def test_an_offset_in_the_background_is_taken_off_the_slant_column(day):
    means = [name for name in day.background if name.endswith("_mean_scd")]
    offset = 5e14 / MOLECULES
    raised = day.background.assign({name: day.background[name] + offset for name in means})
    l2 = steps.vertical_columns(day.slant[1], day.factors[1], raised)
    expected = day.l2[COLUMN] - offset / day.l2[FACTOR]
    np.testing.assert_allclose(l2[COLUMN], expected, rtol=0, atol=1e11 / MOLECULES)


def test_pixels_flagged_beforehand_are_not_fitted(day):
    north = day.amazon.latitude > 0
    granule = day.amazon.assign(processing_quality_flags=north * 2048)
    expected = day.slant[1][COLUMNS].where(~north.compute())
    np.testing.assert_array_equal(steps.slant_columns(granule, day.model)[COLUMNS], expected)


def test_a_dataset_from_xarray_s_own_reader_gives_the_same_fit(day):
    path = day.pairs[1][0]
    observed, placed, instrument = (
        xr.open_dataset(path, group=f"{MODE}/{name}", decode_times=False, decode_timedelta=False)
        for name in ("OBSERVATIONS", "GEODATA", "INSTRUMENT")
    )
    with observed, placed, instrument:
        arrays = {
            **observed.data_vars,
            **placed.data_vars,
            "wavelength": instrument.nominal_wavelength,
        }
        names = [x for x in arrays if x in day.amazon.variables]
        granule = xr.Dataset({x: arrays[x].variable.isel(time=0).load() for x in names})
    granule = granule.assign(time=day.amazon.time.variable).transpose("ground_pixel", ...)
    np.testing.assert_array_equal(steps.slant_columns(granule, day.model)[COLUMNS], day.l2[COLUMNS])


def test_the_settings_that_were_used_are_those_that_are_recorded(day):
    factors = steps.air_mass_factors(day.amazon, Settings(amf={"albedo_error": 0.03}))
    later = Settings(fit={"polynomial_degree": 5}, quality={"cloud_fraction": 0.1})
    text = steps.vertical_columns(day.slant[1], factors, day.background, later).attrs["settings"]
    for line in ("polynomial_degree = 3", "albedo_error = 0.03", "\ncloud_fraction = 0.1"):
        assert line in text


def without(*names):
    return lambda dataset: dataset.drop_vars(names)


def fewer_rows(dataset):
    return dataset.isel(ground_pixel=slice(4))


def in_hpa(dataset):
    return dataset.assign(
        surface_pressure=(dataset.surface_pressure / 100).assign_attrs(units="hPa")
    )


CALLS = {
    "reference": lambda d, f: steps.radiance_reference([d.granules[0], f(d.granules[2])]),
    "irradiance": lambda d, f: steps.fit_model(f(d.irradiance), None, d.granules),
    "model": lambda d, f: steps.fit_model(d.irradiance, f(d.model.reference), d.granules),
    "slant": lambda d, f: steps.slant_columns(f(d.amazon), d.model),
    "factors": lambda d, f: steps.air_mass_factors(f(d.amazon)),
    "background": lambda d, f: steps.background(map(f, d.slant), d.factors),
    "vertical": lambda d, f: steps.vertical_columns(d.slant[1], f(d.factors[1]), d.background),
    "table": lambda d, f: steps.vertical_columns(d.slant[1], d.factors[1], f(d.background)),
    "write": lambda d, f: steps.write_l2(f(d.l2), "out"),
}


@pytest.mark.parametrize(
    ("call", "spoil", "message"),
    [
        (
            "reference",
            without("spectral_channel_quality"),
            "RA_BD4.*no variable spectral_channel_q",
        ),
        ("reference", fewer_rows, "RA_BD4.*it has 4 rows and 497 channels, and the first"),
        ("irradiance", fewer_rows, "IR_UVN.*it has 4 rows"),
        ("irradiance", without("wavelength"), "IR_UVN.*no variable wavelength"),
        ("model", without("reference_radiance"), "no variable reference_radiance"),
        ("slant", without("radiance"), "RA_BD4.*no variable radiance"),
        (
            "slant",
            lambda x: fewer_rows(x).drop_vars("ground_pixel_in_file"),
            r"it has 4 rows \(ground_pixel\), and the model 6",
        ),
        (
            "slant",
            lambda x: x.assign_coords(wavelength=x.wavelength + 90),
            "no row has wavelengths",
        ),
        ("slant", lambda x: x.isel(spectral_channel=slice(99)), "no row has wavelengths"),
        ("slant", lambda x: x.isel(scanline=3), r"radiance has the dimensions \(ground_pixel: 6,"),
        (
            "slant",
            lambda x: x.isel(scanline=slice(0)),
            r"radiance has the dimensions \(scanline: 0",
        ),
        ("slant", lambda x: x.radiance, "a Dataset is needed|Dataset is needed"),
        (
            "factors",
            without("surface_albedo"),
            "surface_albedo; open the granule with its NO2 file",
        ),
        ("factors", in_hpa, "surface_pressure is in 'hPa', and must be in 'Pa'"),
        ("background", without("snow_ice_flag"), "no variable snow_ice_flag"),
        ("background", lambda x: x.isel(number_of_slant_columns=slice(1, None)), "columns are O3,"),
        (
            "vertical",
            lambda x: x.isel(scanline=slice(None, None, -1)),
            "scanlines are not those of",
        ),
        ("vertical", without(FACTOR), f"no variable {FACTOR}"),
        ("table", fewer_rows, "it has 4 rows"),
        ("write", without("qa_value"), "no variable qa_value"),
    ],
)
def test_a_faulty_dataset_is_refused_when_the_step_is_called(
    day, call, spoil, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ChochoError, match=message):
        CALLS[call](day, spoil)
