"""The steps one after another, against `run`: on each scheduler, in any chunks, and lazily."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import chocho_dask
from chocho_dask import steps
from chocho_dask.formats.granules.l1b import RadianceFile
from chocho_dask.steps import fit_input
from tests import products
from tests.pipeline.folders import long
from tests.products import COLUMN, MOLECULES

SCANLINES = 160


def listing(granules, irradiance):
    reference = steps.radiance_reference(granules)
    model = steps.fit_model(irradiance, reference, granules)
    slant = [steps.slant_columns(g, model) for g in granules]
    factors = [steps.air_mass_factors(g) for g in granules]
    background = steps.background(slant, factors)
    return [steps.vertical_columns(s, f, background) for s, f in zip(slant, factors, strict=True)]


@st.composite
def chunked(draw, pair):
    """Either the reader's own even chunks, or Dask's uneven ones along every dimension."""
    granule = chocho_dask.open_granule(*pair, chunk_scanlines=draw(st.integers(30, 200)))
    if draw(st.booleans()):
        cuts = sorted(draw(st.sets(st.integers(1, SCANLINES - 1), max_size=3)))
        along = tuple(np.diff([0, *cuts, SCANLINES]).tolist())
        across = {"ground_pixel": draw(st.sampled_from([4, 6])), "spectral_channel": 300}
        return granule.chunk(scanline=along, **across)
    return granule


@long
@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "distributed"])
@settings(max_examples=3)
@given(data=st.data())
def test_the_listing_gives_the_columns_of_run(day, client, small_run, scheduler, data):
    granules = [data.draw(chunked(pair)) for pair in day.pairs]
    with dask.config.set(scheduler=client if scheduler == "distributed" else scheduler):
        found = dask.compute(
            *(l2[[COLUMN, "qa_value"]] for l2 in listing(granules, day.irradiance))
        )
    for ours, path in zip(found, small_run.l2_files, strict=True):
        theirs = products.read(path)
        assert np.isfinite(theirs[COLUMN]).sum() > 300
        # The file keeps 15 bits of the mantissa.
        np.testing.assert_allclose(ours[COLUMN], theirs[COLUMN], 2**-15, 1e10 / MOLECULES)
        np.testing.assert_array_equal(ours.qa_value, theirs["qa_value"] / 100)


def test_write_l2_writes_the_file_of_run(day, small_run, tmp_path):
    path = steps.write_l2(listing(day.granules, day.irradiance)[1], tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.name[:67] == small_run.l2_files[1].name[:67]
    ours, theirs = products.read(path), products.read(small_run.l2_files[1])
    for name in (name for name in theirs if "refined" not in name and "flags" not in name):
        size = np.abs(np.nan_to_num(theirs[name])).max()
        np.testing.assert_allclose(ours[name], theirs[name], 2**-12, 1e-5 * size, err_msg=name)
    ours, theirs = (products.attributes(x) for x in (path, small_run.l2_files[1]))
    for name in ("settings", "default_inputs", "comment", "footprint", "time_coverage_end"):
        assert ours[name] == theirs[name]


def test_variables_are_named_and_shaped_as_open_l2_gives_them(day, small_run):
    stored = chocho_dask.open_l2(small_run.l2_files[1]).isel(file=0, drop=True)
    shared = set(stored.variables) & set(day.l2.variables)
    assert {x for x in set(stored.data_vars) - shared if "refine" not in x} == {
        "glyoxal_tropospheric_column_reference",
        "glyoxal_tropospheric_column_reference_trueness",
    }
    for name in shared:
        assert day.l2[name].sizes == stored[name].sizes, name
        assert day.l2[name].attrs.get("units") == stored[name].attrs.get("units"), name


def test_the_columns_can_be_gridded_without_a_file(day, small_run):
    ours, theirs = (chocho_dask.grid(x, 10) for x in (day.l2, small_run.l2_files[1]))
    np.testing.assert_array_equal(ours["count"], theirs["count"])
    np.testing.assert_allclose(ours[COLUMN], theirs[COLUMN], atol=2e11 / MOLECULES)


def test_a_list_of_lazy_results_gives_the_grid_and_the_series_of_their_files(day, small_run):
    pairs = zip(day.slant, day.factors, strict=True)
    l2 = [steps.vertical_columns(slant, factors, day.background) for slant, factors in pairs]
    ours, theirs = (chocho_dask.grid(x, 10) for x in (l2, small_run.l2_files))
    np.testing.assert_array_equal(ours["count"], theirs["count"])
    error = f"{COLUMN}_combined_error"
    np.testing.assert_allclose(ours[error], theirs[error], rtol=2e-3)
    ours, theirs = (
        chocho_dask.series(x, bbox=(-180, -60, 180, 60)) for x in (l2, small_run.l2_files)
    )
    np.testing.assert_allclose(ours["column"], theirs["column"], atol=2e11)


def test_the_lazy_steps_compute_nothing_and_read_no_spectrum(day, monkeypatch):
    monkeypatch.setattr(
        RadianceFile, "read_spectra", lambda *_, **__: pytest.fail("a spectrum was read")
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        granules = [chocho_dask.open_granule(*pair) for pair in day.pairs]
        granules[0] = granules[0].isel(scanline=slice(5, None))
        reference = steps.radiance_reference(granules)
        slant = [steps.slant_columns(g, day.model) for g in granules]
        factors = [steps.air_mass_factors(g) for g in granules]
        background = steps.background(slant, factors)
        l2 = steps.vertical_columns(slant[0], factors[0], background)
        results = (reference.reference_radiance, slant[0].fitted_slant_columns, l2[COLUMN])
        results += (factors[0].averaging_kernel, background.glyoxal_reference_sector_mean_scd)
        for result in results:
            with pytest.raises(pytest.fail.Exception, match="something was computed"):
                result.compute()


def test_all_variables_of_a_block_come_from_one_fit(day, monkeypatch):
    fits, fit_block = [], fit_input.fit_block
    monkeypatch.setattr(
        fit_input, "fit_block", lambda *a, **k: fits.append(1) or fit_block(*a, **k)
    )
    slant = steps.slant_columns(day.amazon, day.model).persist()
    assert len(fits) == 4
    l2 = steps.vertical_columns(slant, day.factors[1], day.background).compute()
    assert len(fits) == 4
    xr.testing.assert_identical(l2, day.l2)


def test_slant_columns_may_be_persisted_on_a_cluster(day, client):
    with dask.config.set(scheduler=client):
        slant = [steps.slant_columns(granule, day.model).persist() for granule in day.granules]
        background = steps.background(slant, day.factors).compute()
    xr.testing.assert_allclose(background, day.background, rtol=1e-6, atol=0)


def test_the_auxiliary_files_give_the_same_columns(day, small_run, tmp_path):
    paths = [steps.write_auxiliary(x, tmp_path) for x in (day.model.reference, day.background)]
    ran = small_run.days[0].radiance_reference, small_run.days[0].background
    assert [path.name[:51] for path in paths] == [path.name[:51] for path in ran]
    reference, background = map(steps.open_auxiliary, paths)
    slant = steps.slant_columns(
        day.amazon, steps.fit_model(day.irradiance, reference, [day.amazon])
    )
    l2 = steps.vertical_columns(slant, day.factors[1], background)
    np.testing.assert_array_equal(l2[COLUMN], day.l2[COLUMN])
    assert {path.name for path in paths} < set(l2.attrs["input_files"])


def test_the_model_shows_its_calibration_and_terms(day):
    shown = day.model.to_dataset()
    np.testing.assert_allclose(shown.slit_fwhm, 0.54, atol=0.04)
    glyoxal = shown.cross_section.sel(term="glyoxal").isel(ground_pixel=2)
    # The strongest band is at 455 nm, with some 5e-19 cm2 at this resolution.
    assert float(glyoxal.wavelength[glyoxal.argmax("window_channel")]) == pytest.approx(
        455, abs=0.5
    )
    assert 3e-19 < float(glyoxal.max()) / MOLECULES < 7e-19
    assert "cross_section" in repr(day.model)
