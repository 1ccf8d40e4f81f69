"""What people do with Datasets in a notebook gives the right number or a clear message."""

import pickle
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import ChochoError, Settings, steps
from chocho_dask.flags import Flag
from chocho_dask.formats.products import layout, product
from chocho_dask.steps.provenance import recorded_settings
from tests.products import COLUMN


def columns(granule, day, model=None):
    slant = steps.slant_columns(granule, model or day.model)
    return steps.vertical_columns(slant, steps.air_mass_factors(granule), day.background)


def test_where_on_a_whole_granule_leaves_the_other_pixels_alone(day):
    kept = (day.amazon.latitude > 0).compute() & (day.amazon.ground_pixel != 0)
    ours = columns(day.amazon.where(kept), day, pickle.loads(pickle.dumps(day.model))).compute()
    assert np.isfinite(ours[COLUMN]).sum() > 100
    for name in (COLUMN, layout.FLAGS):
        np.testing.assert_array_equal(ours[name].where(kept), day.l2[name].where(kept))
    assert ours[COLUMN].where(~kept).isnull().all()


def test_joined_granules_keep_their_orbits_and_are_not_written_as_one(day, tmp_path):
    l2 = columns(
        xr.concat(day.granules[:2], "scanline", data_vars="minimal", coords="minimal"), day
    )
    assert l2.orbit.values[[0, -1]].tolist() == [x.attrs["orbit"] for x in day.granules[:2]]
    with pytest.raises(ChochoError, match=r"it holds the orbits \d+, \d+, and a file holds one"):
        steps.write_l2(l2, tmp_path)


def test_a_renamed_file_states_its_own_orbit(day, tmp_path):
    (renamed := tmp_path / "amazon.nc").symlink_to(day.pairs[1][0])
    assert chocho_dask.open_granule(renamed).attrs["orbit"] == day.amazon.attrs["orbit"]


def rows(dataset, *numbers):
    return dataset.isel(ground_pixel=list(numbers))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, _: steps.slant_columns(rows(d.amazon, 5, 4, 3, 2, 1, 0), d.model), "s order"),
        (
            lambda d, _: steps.vertical_columns(
                rows(d.slant[1], 0, 1), rows(d.factors[1], 4, 5), rows(d.background, 0, 1)
            ),
            "its rows are not those of the slant columns",
        ),
        (lambda d, out: steps.write_l2(rows(d.l2, 4, 3), out), "not in the file's order"),
        (lambda d, out: steps.write_l2(d.l2.where(d.l2.qa_value > 0), out), "`where` to single"),
        (lambda d, out: steps.write_auxiliary(d.model, out), "this is a DayModel"),
        (lambda d, _: steps.background(["a.nc"], ["b.nc"]), "this is a str"),
        (lambda d, _: steps.fit_model(d.irradiance, "a.nc"), "this is a str"),
        (
            lambda d, _: steps.background(
                [x.drop_attrs(deep=False) for x in d.slant],
                d.factors,
                Settings(fit={"pukite": True}),
            ),
            "fitted with fit.pukite = false",
        ),
    ],
)
def test_what_would_give_wrong_numbers_is_refused(day, call, message, tmp_path):
    with pytest.raises(ChochoError, match=message):
        call(day, tmp_path)


def test_a_file_written_in_the_same_second_does_not_replace_the_last(day, tmp_path, monkeypatch):
    clock = [product.now()]
    monkeypatch.setattr(product, "now", lambda: clock[-1])
    monkeypatch.setattr(product, "sleep", lambda _: clock.append(clock[-1] + timedelta(seconds=1)))
    paths = [steps.write_auxiliary(day.background, tmp_path) for _ in range(2)]
    assert len(set(paths)) == 2
    monkeypatch.undo()
    paths = [steps.write_l2(day.l2.isel(scanline=[at]), tmp_path) for at in (70, 71, 72)]
    assert chocho_dask.open_l2(paths).sizes["scanline"] == 3


def test_an_l2_file_serves_as_slant_columns_and_brings_no_old_result(day, tmp_path):
    settings = Settings(stripes={"enabled": True})
    lacking = steps.air_mass_factors(
        day.amazon.assign(surface_albedo=day.l2.surface_albedo * np.nan)
    )
    old = steps.vertical_columns(day.slant[1], lacking, day.background, settings)
    stored = chocho_dask.open_l2(steps.write_l2(old, tmp_path / "old"))
    assert (stored[layout.FLAGS] & int(Flag.AIR_MASS_FACTOR_MISSING)).any()
    stored[layout.REFINED] = stored[COLUMN]
    l2 = steps.vertical_columns(stored, day.factors[1], day.background)
    assert not {layout.DESTRIPED, layout.REFINED} & set(l2.variables)
    again = chocho_dask.open_l2(steps.write_l2(l2, tmp_path / "new"))
    np.testing.assert_array_equal(again[layout.FLAGS], day.l2[layout.FLAGS])
    np.testing.assert_allclose(again[COLUMN], day.l2[COLUMN], atol=1e-3 * float(l2[COLUMN].std()))


def test_settings_travel_on_and_a_background_of_another_fit_draws_a_warning(day, tmp_path, caplog):
    given = Settings(
        reference={"latitude": (-10, 10)},
        heterogeneity={"enabled": False},
        amf={"albedo_error": 0.03},
    )
    model = steps.fit_model(
        day.irradiance, steps.radiance_reference(day.granules, given), day.amazon
    )
    assert model.settings == given
    slant = steps.slant_columns(day.amazon, model)
    assert recorded_settings(steps.air_mass_factors(slant)) == given

    saved = steps.open_auxiliary(steps.write_auxiliary(model.reference, tmp_path / "first"))
    copied = steps.open_auxiliary(steps.write_auxiliary(saved, tmp_path / "second"))
    assert recorded_settings(copied) == given

    strict = Settings(background={"max_cloud_fraction": 0.1})
    background = steps.background(day.slant, day.factors, strict)
    l2 = steps.vertical_columns(day.slant[1], day.factors[1], background)
    assert recorded_settings(l2).background == strict.background
    assert "may be offset" not in caplog.text
    steps.vertical_columns(slant, day.factors[1], background)
    assert "may be offset" in caplog.text
