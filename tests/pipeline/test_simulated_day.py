"""The whole chain on our own simulated days: how the work is cut, and the fit's options."""

from collections import Counter

import numpy as np
import pytest

import chocho_dask
from chocho_dask import Settings
from chocho_dask.formats.granules.l1b import RadianceFile
from chocho_dask.formats.granules.sources import single_source
from chocho_dask.pipeline import survey
from chocho_dask.simulate import Scene, read_truth, simulate_day
from tests.pipeline.folders import long
from tests.products import COLUMN, MOLECULES, assert_same_columns, by_orbit, read


@long
@pytest.mark.parametrize("scanlines", [23, 64])
def test_columns_do_not_depend_on_the_chunks(small_day, small_run, tmp_path, scanlines):
    settings = Settings(processing={"chunk_scanlines": scanlines})
    summary = chocho_dask.run(small_day / "granules", tmp_path, settings)
    assert_same_columns(summary.l2_files, small_run.l2_files)


@long
def test_columns_do_not_depend_on_the_workers(small_day, small_run, tmp_path):
    settings = Settings(processing={"chunk_scanlines": 33})
    summary = chocho_dask.run(small_day / "granules", tmp_path, settings, workers=3)
    assert_same_columns(summary.l2_files, small_run.l2_files)
    for paths in zip(summary.l2_files, small_run.l2_files, strict=True):
        ours, theirs = (read(path)[f"{COLUMN}_refined"] for path in paths)
        np.testing.assert_allclose(ours, theirs, rtol=2**-14, atol=1e11 / MOLECULES)


@pytest.fixture
def spectra_read(monkeypatch):
    """Of each read of spectra: the granule, the scanlines, the channels' count, and `once`."""
    reads, original = [], RadianceFile.read_spectra

    def spy(self, scanlines, channels, wanted, rows=None, *, once):
        reads.append((self.path, np.array(scanlines)[wanted], len(channels), once))
        return original(self, scanlines, channels, wanted, rows, once=once)

    monkeypatch.setattr(RadianceFile, "read_spectra", spy)
    return reads


def test_only_the_needed_scanlines_are_read(client, small_day, tmp_path, spectra_read):
    # The heterogeneity terms and the report's example would each read some scanlines again.
    processing = {"chunk_scanlines": 16, "report": False}
    settings = Settings(processing=processing, heterogeneity={"enabled": False})
    chocho_dask.run(small_day / "granules", tmp_path, settings)
    for orbit, truth in read_truth(small_day).items():
        own = [x for x in spectra_read if f"_{orbit}_" in x[0].name]
        averaged = sorted(line for _, lines, width, _ in own if width == 497 for line in lines)
        fitted = sorted(line for _, lines, width, _ in own if width < 497 for line in lines)
        east = truth["longitude"] % 360
        sector = (np.abs(truth["latitude"]) <= 15) & (east >= 180) & (east <= 240)
        assert averaged == list(np.flatnonzero(sector.any(axis=1)))
        assert fitted == list(np.flatnonzero((truth["solar_zenith_angle"] <= 75).any(axis=1)))


def test_only_spectra_that_are_read_once_bypass_the_page_cache(
    client, small_day, tmp_path, spectra_read
):
    settings = Settings(processing={"chunk_scanlines": 16, "report": False})
    chocho_dask.run(small_day / "granules", tmp_path, settings)
    reads = Counter((path, line) for path, lines, *_ in spectra_read for line in lines)
    bypassing = {(path, line) for path, lines, _, once in spectra_read if once for line in lines}
    assert {reads[x] for x in bypassing} == {1} and max(reads.values()) == 3
    assert len(bypassing) > len(reads) / 2


def test_a_task_of_several_blocks_gives_the_same_and_fits_only_what_its_store_lacks(
    client, small_day, small_run, tmp_path, monkeypatch, spectra_read
):
    monkeypatch.setattr(survey, "BLOCK_PIXELS", 5 * 6)
    radiance = single_source(min((small_day / "granules").glob("*_RA_BD4_*")))
    surveyed = survey.survey_granule(radiance, None, Settings(), tmp_path)
    assert (surveyed.block_scanlines, surveyed.task_scanlines) == (5, 20)
    settings = Settings(processing={"keep_store": True, "report": False})
    summary = chocho_dask.run(small_day / "granules", tmp_path, settings)
    assert_same_columns(summary.l2_files, small_run.l2_files)
    for paths in zip(summary.l2_files, small_run.l2_files, strict=True):
        ours, theirs = (read(path)[f"{COLUMN}_refined"] for path in paths)
        np.testing.assert_allclose(ours, theirs, rtol=2**-14, atol=1e11 / MOLECULES)

    summary.l2_files[0].unlink()
    (min(tmp_path.glob("store/*/*.zarr")) / "fitted_radiance_shift" / "c.17.0").unlink()
    spectra_read.clear()
    again = chocho_dask.run(small_day / "granules", tmp_path, settings)
    assert [list(lines) for _, lines, *_ in spectra_read] == [list(range(85, 90))]
    assert_same_columns(again.l2_files, small_run.l2_files)


def slant_errors(folder, summary):
    """Fitted less true glyoxal, and the heterogeneity factor, of the fitted pixels.

    The fit gives the column above that of the row's reference, a mean weighted by brightness.
    """
    truth, found = read_truth(folder), by_orbit(summary.l2_files)
    true = {k: np.concatenate([truth[x][k] for x in found]) for k in truth[min(found)]}
    east = true["longitude"] % 360
    weight = true["brightness"] * ((np.abs(true["latitude"]) <= 15) & (east >= 180) & (east <= 240))
    column = true["glyoxal_slant_column"].astype(float)
    fitted = np.concatenate([x["fitted_slant_columns"][..., 0] for x in found.values()]) * MOLECULES
    error = fitted - (column - np.average(column, axis=0, weights=weight))
    return error[np.isfinite(error)], true["heterogeneity"][np.isfinite(error)]


@pytest.fixture(scope="module")
def noise_free(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise_free")
    quiet = dict.fromkeys(("noise", "stripes", "spikes", "gaps"), False)
    simulate_day(folder, Scene(orbits=4, rows=6, scanlines=500, **quiet))
    return folder


def test_uneven_slit_illumination_without_noise(client, noise_free, tmp_path):
    error, factor = slant_errors(noise_free, chocho_dask.run(noise_free / "granules", tmp_path))
    assert np.sqrt(np.mean(error**2)) < 8e13
    assert abs(error[factor > 0.08].mean()) < 5e13
    assert abs(error[factor < -0.08].mean()) < 5e13


@long
def test_the_irradiance_as_reference_gives_the_same_plumes(client, noise_free, tmp_path):
    usual = chocho_dask.run(noise_free / "granules", tmp_path / "radiance")
    settings = Settings(reference={"source": "irradiance"})
    solar = chocho_dask.run(noise_free / "granules", tmp_path / "sun", settings)
    assert solar.days[0].radiance_reference is None
    ours, theirs = (np.array([read(x)[COLUMN] for x in run.l2_files]) for run in (solar, usual))
    good = np.array([read(path)["qa_value"] for path in usual.l2_files]) >= 50
    assert np.polyfit(theirs[good], ours[good], 1)[0] == pytest.approx(1, abs=0.05)
    assert np.std((ours - theirs)[good]) * MOLECULES < 1e14


@long
@pytest.mark.parametrize("change", [{"weighted": True}, {"pukite": True}])
def test_fit_options_move_glyoxal_by_far_less_than_its_error(
    small_day, small_run, tmp_path, change
):
    summary = chocho_dask.run(small_day / "granules", tmp_path, Settings(fit=change))
    ours, usual = read(summary.l2_files[1]), read(small_run.l2_files[1])
    assert ours["fitted_slant_columns"].shape[-1] == (16 if "pukite" in change else 14)
    error = usual["fitted_slant_columns_precision"][..., 0]
    moved = (ours["fitted_slant_columns"] - usual["fitted_slant_columns"][..., :1])[..., 0] / error
    assert 0 < np.nanstd(moved) < 0.5
    ratio = ours["fitted_slant_columns_precision"][..., 0] / error
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.15)


def test_heterogeneity_terms_can_be_reused(small_day, small_run, tmp_path):
    settings = Settings(heterogeneity={"file": small_run.days[0].radiance_reference})
    summary = chocho_dask.run(small_day / "granules", tmp_path, settings)
    assert "residuals" not in summary.days[0].seconds
    assert_same_columns(summary.l2_files, small_run.l2_files)


def test_the_stripe_filter_writes_beside_the_column(small_day, small_run, tmp_path):
    summary = chocho_dask.run(small_day / "granules", tmp_path, Settings(stripes={"enabled": True}))
    assert_same_columns(summary.l2_files, small_run.l2_files, tolerance=0)
    values = read(summary.l2_files[0])
    change = (values[f"{COLUMN}_destriped"] - values[COLUMN]) * MOLECULES
    assert np.nanmax(np.abs(change)) > 1e13
    assert np.nanmax(np.nanstd(change, axis=0)) < 1e12
    assert f"{COLUMN}_destriped" not in read(small_run.l2_files[0])
