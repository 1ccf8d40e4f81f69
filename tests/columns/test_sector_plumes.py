"""Plumes in the background sector, on plain arrays and in a run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chocho_dask
from chocho_dask import Settings
from chocho_dask.columns.background import Background, band_sums
from chocho_dask.columns.sector_plumes import largest_shift, screen
from chocho_dask.formats.products.layout import REFINED_SLANT
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.simulate import Scene, simulate_day
from tests.analysis.pages import Page
from tests.pipeline.folders import long
from tests.products import MOLECULES, read

SECTOR = BackgroundSettings()
SLANT = "glyoxal_slant_column_corrected"


def day(seed, peak=0.0, centre=(-33, 205), scanlines=640, rows=90):
    """Three orbits' sums, with noise, stripes, clouds and a slant column that follows latitude."""
    random, sums = np.random.default_rng(seed), []
    stripes, shape = random.normal(0, 5e14, rows), (scanlines, rows)
    latitude = np.linspace(-40, 40, scanlines)[:, None] + np.zeros(rows)
    for west in (155, 180, 205):
        longitude = west + np.linspace(0, 24, rows) + np.zeros(shape)
        distance = np.hypot(latitude - centre[0], 0.85 * (longitude - centre[1]))
        slant = 2e14 + 2e14 * np.cos(latitude / 13) + stripes + random.normal(0, 1e15, shape)
        fields = {"factor": 2, "factor_trueness": 0.4, "solar_zenith": 30, "rms": 5e-4}
        sums.append(
            band_sums(
                SECTOR,
                latitude=latitude,
                longitude=longitude,
                slant=slant + peak * np.exp(-0.5 * (distance / 4) ** 2),
                cloud_fraction=random.uniform(0, 0.4, shape),
                snow_ice=np.full(shape, 255),
                **{name: np.full(shape, value, float) for name, value in fields.items()},
            )
        )
    return sums


@given(
    seed=st.integers(0, 999), scanlines=st.sampled_from([3, 40, 320]), rows=st.sampled_from([2, 30])
)
def test_a_clean_ocean_has_no_plume(seed, scanlines, rows):
    screening = screen(day(seed, scanlines=scanlines, rows=rows), SECTOR)
    assert screening.clean.all()
    assert not screening.shift.any()
    assert screening.warning() is None


@pytest.mark.parametrize("centre", [(-33, 205), (0, 190), (22, 170)])
@pytest.mark.parametrize("peak", [5e14, 1.5e15, 6e15, 3e16])
def test_the_screened_correction_is_that_of_a_day_without_the_plume(peak, centre):
    screening = screen(day(1, peak, centre), SECTOR)
    clean, screened, whole = (
        Background.from_sums(sums, SECTOR).correction
        for sums in (screen(day(1), SECTOR).whole, screening.screened, screening.whole)
    )
    assert largest_shift(screened - clean) < 1e14
    np.testing.assert_allclose(screening.shift, whole - screened, atol=1e9)
    if peak >= 6e15:
        assert largest_shift(whole - clean) > 3e14
        assert "screen_plumes = true" in screening.warning()


@long
def test_a_run_warns_of_smoke_and_keeps_it_out_of_the_refined_column(client, tmp_path, caplog):
    def africa(name, **background):
        settings = Settings(background=background, processing={"chunk_scanlines": 512})
        summary = chocho_dask.run(tmp_path / name / "granules", tmp_path / "l2", settings)
        return summary, read(summary.l2_files[1])

    def moved(values, name):
        """The largest mean change in the south, over 15 rows."""
        change = (values[name] - clean[name]) * MOLECULES
        change[(clean["latitude"] > -25) | ~(clean["qa_value"] >= 50)] = np.nan
        return np.abs(np.nanmean(change.reshape(len(change), -1, 15), axis=(0, 2))).max()

    size = {"orbits": (0, 6, 12, 13), "rows": 30, "scanlines": 800, "chunks": (100, 30, 497)}
    for name, place in (("clean", None), ("smoke", (-155, -33))):
        (tmp_path / name).mkdir()
        scene = Scene.hard(**size, realistic=True, pacific_plume=place, deflate_level=0)
        simulate_day(tmp_path / name, scene)
    summary, clean = africa("clean")
    assert "a plume covers" not in caplog.text
    assert "Shift by plumes in the Pacific ✓" in Page(summary.days[0].report).text

    summary, smoky = africa("smoke")
    assert "a plume covers" in caplog.text
    assert moved(smoky, SLANT) > 2e14
    assert moved(smoky, REFINED_SLANT) < 1e14
    copies = chocho_dask.refine(summary.l2_files, tmp_path / "copies")
    assert moved(read(copies[1]), REFINED_SLANT) < 1e14
    for page in (summary.days[0].report, *chocho_dask.report(copies)):
        assert "Shift by plumes in the Pacific ✗" in Page(page).text
        assert "screen_plumes = true" in Page(page).text

    summary, screened = africa("smoke", screen_plumes=True)
    assert moved(screened, SLANT) < 1e14
    np.testing.assert_allclose(screened[REFINED_SLANT], smoky[REFINED_SLANT], atol=1e12 / MOLECULES)
    assert "Shift by plumes in the Pacific ✓" in Page(summary.days[0].report).text
