"""The radiance reference from spectra with gaps, against the mean of the same spectra whole."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chocho_dask
from chocho_dask.doas.reference import add_spectra, mean_spectrum
from tests import products
from tests.archives.granules import FILL, MODE, NO_REPORT, changed
from tests.pipeline.folders import long

SATURATED, TRANSIENT = 16, 32
WAVELENGTH = np.tile(np.linspace(400, 500, 120), (3, 1))
WINDOW = (WAVELENGTH > 433) & (WAVELENGTH < 462)


def scenes(rng, count=40, colour=0.0):
    """One spectrum full of lines, in scenes of very different brightness."""
    lines = rng.uniform(0.4, 1, WAVELENGTH.shape)
    brightness, slope = rng.uniform(1, 8, (count, 3, 1)), rng.uniform(-1, 1, (count, 3, 1))
    return np.float32(lines * brightness * (1 + colour * slope * (WAVELENGTH - 450) / 100))


def sums(radiance, flags):
    spoilt, everywhere = np.where(flags, FILL, radiance), np.ones(radiance.shape[:2], bool)
    return add_spectra(spoilt, np.uint8(flags), everywhere, WINDOW, SATURATED)


def test_one_gap_worked_by_hand():
    radiance, flags = np.float32([[[1, 2, 1]], [[3, 99, 7]]]), np.uint8([[[0, 0, 0]], [[0, 32, 0]]])
    found = add_spectra(radiance, flags, np.ones((2, 1), bool), np.ones((1, 3), bool)).mean()
    # The second scene is 3/2 and 7/4 of the mean beside its gap, so the first is 2 - 13/8 of it.
    np.testing.assert_allclose(found, [[2, 2 / (2 - 13 / 8), 4]], rtol=1e-12)


@given(st.integers(0, 999), st.sampled_from([0, 0.01, 0.15]), st.integers(1, 39))
def test_gaps_leave_no_trace_however_the_spectra_are_split(seed, share, split):
    rng = np.random.default_rng(seed)
    radiance = scenes(rng)
    flags = TRANSIENT * (rng.random(radiance.shape) < share)
    flags[:5, 0, :30] = flags[3:30, 1, 90:] = SATURATED
    whole = sums(radiance, flags)
    parts = sums(radiance[:split], flags[:split]) + sums(radiance[split:], flags[split:])
    assert whole.spectra.tolist() == [40] * 3
    np.testing.assert_allclose(whole.mean(), radiance.mean(axis=0, dtype=float), rtol=1e-6)
    np.testing.assert_allclose(parts.mean(), whole.mean(), rtol=1e-12)


def test_scenes_of_other_colours_leave_no_lines():
    rng = np.random.default_rng(0)
    radiance = scenes(rng, colour=1)
    found = sums(radiance, TRANSIENT * (rng.random(radiance.shape) < 0.05))
    truth = radiance.mean(axis=0, dtype=float)
    assert np.abs(found.mean() / truth - 1)[WINDOW].max() < 1e-5
    assert np.abs(found.total / found.count / truth - 1)[WINDOW].max() > 1e-2


def test_a_saturated_cloud_is_left_out_and_a_hot_pixel_is_not():
    radiance = scenes(np.random.default_rng(0))
    flags = np.zeros(radiance.shape, int)
    flags[:30, 0, 60:70] = flags[:, 1, 60] = SATURATED
    flags[:38, 2, 50], flags[:1, 2, 40:] = 2, 255
    found = sums(radiance, flags)
    expected = [radiance[start:, row].mean(axis=0) for row, start in enumerate([30, 0, 1])]
    expected[1][60] = expected[2][50] = np.nan
    assert found.spectra.tolist() == [10, 40, 39]
    np.testing.assert_allclose(found.mean(), expected, rtol=1e-6)


def test_a_gap_in_a_granule_on_another_grid_leaves_no_trace():
    def spectra(wavelength, brightness):
        return np.float32((2 + np.sin(wavelength / 5)) * np.reshape(brightness, (-1, 1, 1)))

    grids = [WAVELENGTH, WAVELENGTH + 0.03]
    radiances = spectra(grids[0], [1, 2, 3]), spectra(grids[1], [10])
    flags = [np.zeros(radiance.shape, int) for radiance in radiances]
    flags[1][..., 55] = TRANSIENT
    grid, mean, count = mean_spectrum(list(map(sums, radiances, flags)), grids)
    assert count.tolist() == [4] * 3
    np.testing.assert_allclose(mean[WINDOW], spectra(grid, [4])[0][WINDOW], rtol=1e-6)


def transients(flags, pacific, brightness, rng):
    flags[pacific[..., None] & (rng.random(flags.shape) < 0.01)] |= TRANSIENT


def saturation(first, last):
    def spoil(flags, pacific, brightness, rng):
        for row in np.flatnonzero(pacific.any(axis=0))[::2]:
            (inside,) = np.nonzero(pacific[:, row])
            brightest = inside[np.argsort(-brightness[inside, row])][: len(inside) * 3 // 4]
            flags[brightest, row, first:last] |= SATURATED

    return spoil


def over_land(paths):
    """The columns of all pixels over land, and which are good."""
    orbits = [x for _, x in sorted(products.by_orbit(paths).items())]
    land, column, qa = (
        np.concatenate([x[name] for x in orbits])
        for name in ("land_ocean_flag", products.COLUMN, "qa_value")
    )
    return column[land == 1].astype(float) * products.MOLECULES, qa[land == 1] >= 50


def compare(granules, clean, spoil, folder, settings=NO_REPORT):
    """The share of the good pixels over land that keep a column, and how far they move."""
    rng = np.random.default_rng(0)
    for path in sorted(shutil.copytree(granules, folder / "in").glob("*RA_BD4*")):
        path.chmod(0o644)
        raw = products.read(path)
        pacific = (abs(raw["latitude"]) <= 40) & ((raw["longitude"] - 165) % 360 <= 75)
        with changed(path, f"{MODE}/OBSERVATIONS/spectral_channel_quality") as flags:
            spoil(flags, pacific, raw["radiance"][..., 300], rng)
        with changed(path, f"{MODE}/OBSERVATIONS/radiance") as radiance:
            radiance[(flags & (SATURATED | TRANSIENT) != 0) & (radiance < 1e30)] *= 1.3
    before, good = over_land(clean)
    after, _ = over_land(chocho_dask.run(folder / "in", folder / "out", settings).l2_files)
    moved = (after - before)[good]
    assert good.sum() > 50
    return np.isfinite(moved).mean(), np.sqrt(np.nanmean(moved**2))


@pytest.mark.parametrize(
    ("spoil", "limit"), [(transients, 1e14), (saturation(230, 497), np.inf)], ids=["1%", "3/4"]
)
def test_land_keeps_its_columns(small_day, small_run, tmp_path, spoil, limit):
    kept, moved = compare(small_day / "granules", small_run.l2_files, spoil, tmp_path)
    assert kept > 0.99 and 0 < moved < limit


@long
def test_transients_in_the_independently_simulated_day(client, shared, tmp_path):
    granules = shared / "day" / "granules"
    settings = chocho_dask.Settings(
        input={"spectra": shared / "spectra"}, processing={"report": False}
    )
    clean = chocho_dask.run(granules, tmp_path / "clean", settings).l2_files
    kept, moved = compare(granules, clean, transients, tmp_path, settings)
    assert kept > 0.99 and 0 < moved < 5e13
