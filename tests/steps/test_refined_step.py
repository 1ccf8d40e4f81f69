"""The refined column in a run and as a step, on the simulator's hard scene."""

import shutil

import dask
import netCDF4
import numpy as np
import pytest

import chocho_dask
from benchmarks import ground
from chocho_dask import ChochoError, Settings, steps
from chocho_dask.doas.terms import required_spectra
from chocho_dask.flags import RefinementFlag
from chocho_dask.formats.products.layout import REFINED, REFINED_VARIABLES
from chocho_dask.formats.spectra.published import load_spectra
from chocho_dask.simulate import Scene, simulate_day
from chocho_dask.steps.provenance import recording
from tests.analysis.test_refine import errors, pixels, rms
from tests.pipeline.folders import long
from tests.products import COLUMN, MOLECULES, read

#: In mol/m2, a five-hundredth of the noise. Files round the fit's precision and shift.
CLOSE = 1e12 / MOLECULES


def refuse(*_, **__):
    pytest.fail("it computed")


@pytest.fixture(scope="module")
def standard(hard_run):
    """Each granule as a Dataset without the refined column."""
    return [chocho_dask.open_l2(x).drop_vars(REFINED_VARIABLES) for x in hard_run.l2_files]


def test_a_run_gives_less_scatter_and_leaves_towns_and_fires_whole(hard_run):
    values = pixels(hard_run, hard_run.l2_files)
    plain, refined = errors(values)
    assert rms(refined) < 0.68 * rms(plain)
    stated = rms(values["glyoxal_slant_column_refined_precision"]) * MOLECULES
    assert stated == pytest.approx(rms(refined), rel=0.1)
    sources = sum(values[f"true {name}"] for name in ("town", "fire", "small_fire")) > 5e14
    true = values["true glyoxal_slant_column"][sources].astype(float)
    assert abs(refined[sources] @ true / (true @ true)) < 0.08


def test_refining_changes_no_standard_variable(hard_run, tmp_path):
    processing = {"chunk_scanlines": 512, "report": False}
    settings = Settings(processing=processing, refine={"enabled": False})
    summary = chocho_dask.run(hard_run.granules, tmp_path, settings)
    for path, refined in zip(summary.l2_files, hard_run.l2_files, strict=True):
        plain, both = read(path), read(refined)
        assert both.keys() - plain.keys() == REFINED_VARIABLES.keys()
        assert [x for x in plain if plain[x].tobytes() != both[x].tobytes()] == []
        np.testing.assert_array_equal(np.isfinite(both[REFINED]), np.isfinite(plain[COLUMN]))


@pytest.mark.parametrize(("chunk", "scheduler"), [(333, "threads"), (None, "synchronous")])
def test_the_step_is_lazy_and_agrees_with_the_run(hard_run, standard, chunk, scheduler):
    given = [x.chunk(scanline=chunk or -1) for x in standard]
    background = steps.open_auxiliary(hard_run.background)
    with dask.config.set(scheduler=refuse):
        both = steps.refine(given)[1], steps.refine(given[1], background)
    expected = read(hard_run.l2_files[1])[REFINED]
    for refined in both:
        found = refined[REFINED].compute(scheduler=scheduler)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=CLOSE)


@long
def test_other_chunks_give_the_same_columns_and_a_region_gains_too(hard_run, tmp_path):
    settings = Settings(processing={"chunk_scanlines": 333, "report": False})
    region = chocho_dask.run(hard_run.granules, tmp_path / "part", settings, bbox=(10, -20, 40, 20))
    plain, refined = errors(pixels(hard_run, region.l2_files))
    assert rms(refined) < 0.75 * rms(plain)
    whole = chocho_dask.run(hard_run.granules, tmp_path / "whole", settings)
    for ours, theirs in zip(whole.l2_files, hard_run.l2_files, strict=True):
        found, expected = read(ours)[REFINED], read(theirs)[REFINED]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=CLOSE / 5)


def test_the_command_agrees_with_the_run(hard_run, tmp_path):
    for path in chocho_dask.refine(hard_run.l2_files, tmp_path):
        expected = read(hard_run.l2_files[0].with_name(path.name))[REFINED]
        np.testing.assert_allclose(read(path)[REFINED], expected, rtol=1e-4, atol=CLOSE)


def test_a_few_minutes_over_land_gain_only_with_the_background(hard_run, standard, caplog):
    land = np.flatnonzero((standard[1]["land_ocean_flag"] == 1).all("ground_pixel").values)
    part = standard[1].isel(scanline=slice(land[300], land[300] + 200))
    background = steps.open_auxiliary(hard_run.background)
    older = background.drop_vars("refinement_products")
    with_sums, without = (
        steps.refine(part, x).compute(scheduler="synchronous") for x in (background, older)
    )
    assert "holds no sums for refining" in caplog.text
    good = (part["qa_value"] >= 0.5).values
    share = with_sums[f"{REFINED}_precision"] / with_sums[f"{COLUMN}_precision"]
    assert np.median(share.values[good]) < 0.76
    precisions = (without[f"{name}_precision"] for name in (REFINED, COLUMN))
    np.testing.assert_allclose(*precisions, rtol=0.02)
    assert (without["refinement_flags"].values[good] & RefinementFlag.NO_OCEAN).all()


def test_a_background_of_the_first_method_still_serves(hard_run, standard, tmp_path, caplog):
    background = steps.open_auxiliary(hard_run.background).drop_vars("refinement_plume_shift")
    older = steps.open_auxiliary(steps.write_auxiliary(background, tmp_path))
    refined = steps.refine(standard[1], older).compute(scheduler="synchronous")
    assert "was not screened for plumes" in caplog.text
    expected = read(hard_run.l2_files[1])
    np.testing.assert_allclose(refined[REFINED], expected[REFINED], rtol=1e-4, atol=CLOSE)
    flags = refined["refinement_flags"].values[np.isfinite(expected[COLUMN])]
    assert (flags & RefinementFlag.SECTOR_NOT_SCREENED).all()


@pytest.mark.parametrize(
    "tables", [{"fit": {"window": (433, 458)}}, {"no2_correction": {"enabled": False}}]
)
def test_another_fit_keeps_the_standard_correction_for_no2(standard, tables):
    part = standard[1].isel(scanline=slice(1000, 1032))
    usual, other = (
        steps.refine(x)["refinement_flags"].values[np.isfinite(part[COLUMN].values)]
        & RefinementFlag.STANDARD_NO2_CORRECTION
        for x in (part, part.assign_attrs(recording(Settings(**tables))))
    )
    assert not usual.any()
    assert other.all()


@long
def test_features_in_the_spectra_leave_the_two_columns_together(shared, tmp_path):
    settings = Settings(input={"spectra": shared / "spectra"})
    spectra = load_spectra(shared / "spectra", required_spectra(settings.fit, settings.calibration))
    size = {"orbits": (0, 6, 13), "rows": 8, "scanlines": 3000, "chunks": (100, 8, 497)}
    simulate_day(tmp_path, Scene.hard(**size, narrow=True, deflate_level=0), spectra)
    depths = ground.features(spectra)
    depths["plants"] = ground.reflectance(shared / "real/vegetation_reflectance.txt")
    with dask.config.set(scheduler="synchronous"):
        orbit = ground.land_orbit(tmp_path / "granules", settings)
        for name in ("lake, 2 m", "hill", "band of 1 % at 450 nm", "plants"):
            # The aim is 1.2e14, and with so few rows these means are uncertain by about 2e13.
            assert np.abs(orbit.bias(orbit.fitted_with(depths[name]), 3, 4)).max() < 1.6e14, name


def test_what_cannot_be_refined_is_refused_at_once(hard_run, standard):
    with pytest.raises(ChochoError, match="no variable fitted_radiance_shift"):
        steps.refine(standard[0].drop_vars("fitted_radiance_shift"))
    with pytest.raises(ChochoError, match="several orbits"):
        steps.refine(chocho_dask.open_l2(hard_run.l2_files))
    with pytest.raises(ChochoError, match="Dataset is needed"):
        steps.refine(standard, Settings())


def test_damaged_sums_in_a_background_file_are_refused(hard_run, tmp_path):
    path = shutil.copy(hard_run.background, tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file["refinement_products"][1, 2, 2] *= -1
    with pytest.raises(ChochoError, match="sums for the refined column are damaged"):
        steps.open_auxiliary(path)
