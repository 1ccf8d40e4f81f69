"""Trends against planted ones, and the periods that are shorter than a month."""

import json

import netCDF4
import numpy as np
import pytest
import shapely

from chocho_dask import ChochoError, grid, merge_grids, series
from chocho_dask.analysis.series.trend_fit import fit_trend
from tests.analysis.l2_files import COLUMN, as_dataset, squares, write_l2
from tests.analysis.pages import MARKUP, Page, chocho, table
from tests.analysis.test_series import geojson
from tests.pipeline.folders import long

pytestmark = pytest.mark.usefixtures("in_this_thread")
MOLECULES = 6.02214e19
BOX = (0, 0, 2, 2)


def red_noise(random, memory, shape):
    """Unit variance, along the first axis."""
    noise = random.normal(size=shape)
    for at in range(1, len(noise)):
        noise[at] = memory * noise[at - 1] + np.sqrt(1 - memory**2) * noise[at]
    return noise


@long
@pytest.mark.parametrize(
    ("months", "memory", "gaps", "white"),
    [(36, 0.5, 0, 0), (36, 0.8, 0, 0), (60, 0, 0.2, 0), (60, 0.7, 0.3, 1), (84, 0.9, 0.1, 0)],
)
def test_the_95_percent_interval_covers_the_planted_trend(months, memory, gaps, white):
    random, covered = np.random.default_rng(2024), []
    for _ in range(600):
        years = (np.arange(months) + random.uniform(0.1, 0.9, months)) / 12
        errors = random.uniform(0.5, 2, months) if white else np.ones(months)
        values = 10 + 0.3 * years + 3 * np.exp(np.sin(2 * np.pi * years))
        values += red_noise(random, memory, months) + white * random.normal(0, errors)
        kept = random.random(months) >= gaps
        seasons = len(set(np.flatnonzero(kept) % 12))
        fit = fit_trend(years[kept], values[kept], errors[kept], seasons)
        covered.append((fit.low < 0.3 < fit.high, abs(fit.slope - 0.3) < 1.96 * fit.error))
    assert all(0.90 <= share <= 0.98 for share in np.mean(covered, axis=0))


@long
def test_coverage_from_pixels_with_a_rainy_season_that_hides_them():
    """Each of 300 pixels is a region and a trial."""
    random, overpasses = np.random.default_rng(1), []
    noise = red_noise(random, 0.6, (60, 1, 300))
    for month in range(60):
        start = (np.datetime64("2019-01") + month).astype("M8[D]") + random.integers(28)
        years = (start - np.datetime64("2019-01-01")).astype(int) / 365.25
        column = 4e14 + 2e13 * years + 2e14 * np.sin(2 * np.pi * years) + 4e13 * noise[month]
        seen = random.random((1, 300)) > (0.9 if month % 12 < 3 else 0.1)
        overpasses.append(as_dataset(column / MOLECULES, squares(1, 300, size=0.5), start, qa=seen))
    boxes = {f"{x}": shapely.box(x / 2 + 0.1, 0.1, x / 2 + 0.4, 0.4) for x in range(300)}
    result = series(overpasses, geojson(**boxes), trend=True, period="year")
    assert 0.90 <= ((result.trend_low < 2e13) & (result.trend_high > 2e13)).mean() <= 0.98
    assert result.trend.mean() == pytest.approx(2e13, rel=0.05)
    assert result.autocorrelation.mean() == pytest.approx(0.6, abs=0.1)


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Three years: land rises by 3e13 a year, the Pacific by 5e12, and its table by 1e13."""
    folder = tmp_path_factory.mktemp("record")
    land, sea = squares(2, 2), squares(2, 2, west=-170)
    corners = [np.concatenate(pair, axis=1) for pair in zip(land, sea, strict=True)]
    for month in range(36):
        start = (np.datetime64("2019-01") + month).astype("M8[D]") + 9
        years = (start - np.datetime64("2019-01-10")).astype(int) / 365.25
        columns = 4e14 + 3e13 * years + 1e14 * np.cos(2 * np.pi * years), 1e14 + 5e12 * years
        column = np.tile(np.repeat(columns, 2), (2, 1)) / MOLECULES
        version, step = (1, int(month >= 20), 0), 840 if month >= 7 else 1080
        path = write_l2(folder, column, corners=corners, start=start, version=version, step=step)
        with netCDF4.Dataset(path, "a") as file:
            file.settings = (
                f"[input]\nspectra = '{month}'\n[fit]\nshift = {str(month < 30).lower()}"
            )
            group = file["PRODUCT"].createGroup("SUPPORT_DATA/INPUT_DATA/BACKGROUND_CORRECTION")
            group.createDimension("lat_nbins", 3)
            for name, value in {
                "number_of_reference_sector_mean_obs": 50,
                "glyoxal_reference_sector_mean_scd": (1e14 + 2e13 * years) / MOLECULES,
                "glyoxal_reference_sector_mean_air_mass_factor": 2,
            }.items():
                group.createVariable(name, "f4", ("lat_nbins", "ground_pixel"))[:] = value
    return folder


def test_one_command_gives_the_trends_the_pacific_s_drift_and_the_changes(record, tmp_path, caplog):
    regions = tmp_path / "regions.geojson"
    shapes = {MARKUP: shapely.box(*BOX), "unseen": shapely.box(50, 0, 51, 1)}
    regions.write_text(json.dumps(geojson(**shapes)))
    options = record, "--regions", regions, "--output", tmp_path / "out"
    assert "trend.csv" in chocho("series", *options, "--trend")
    seen, unseen = table(tmp_path / "out/trend.csv")
    for name, expected in (("trend", 3e13), ("pacific_trend", 5e12), ("background_trend", 1e13)):
        assert float(seen[name]) == pytest.approx(expected, rel=1e-4)
        assert 0 < float(seen[f"{name}_error"]) < 1e10
    assert float(seen["trend_percent"]) == pytest.approx(
        3e15 / float(seen["trend_level"]), rel=1e-4
    )
    assert (seen["months"], seen["first_month"], seen["last_month"]) == ("36", "2019-01", "2021-12")
    assert (unseen["trend"], "needs three years" in unseen["note"]) == ("", True)
    page = Page(tmp_path / "out/series.html")
    assert seen["changes"].split("; ") == [
        "on 2019-08-10 the pixel size changes, from 1.08 to 0.84 s between scanlines",
        "on 2020-09-10 the processor changes from 1.0.0 to 1.1.0",
        "on 2021-07-10 the settings change in [fit] shift",
    ]
    for change in seen["changes"].split("; "):
        assert change in caplog.text
        assert change in page.text
    assert MARKUP in page.text
    assert (tmp_path / "out/series.html").read_text().count('class="fit"') == 2
    assert len(table(tmp_path / "out/series.csv")) == 2 * 36

    chocho("series", *options)
    assert not (tmp_path / "out/trend.csv").exists()
    (tmp_path / "out/trend.csv").write_text("my own notes")
    with pytest.raises(ChochoError, match=r"trend\.csv: .* would be lost"):
        chocho("series", *options)


def test_under_three_years_is_refused(record, tmp_path):
    files = sorted(record.iterdir())
    for some, message in ((files[1:], "35 months, .* three years"), (files[::5], "only 8 months")):
        with pytest.raises(ChochoError, match=message):
            series(some, bbox=BOX, trend=True, output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_weeks_and_orbits(tmp_path):
    starts = ["2020-12-27T12:00", "2020-12-28T12:00", "2020-12-28T13:41", "2021-01-03T12:00"]
    for orbit, start in enumerate(starts):
        corners = squares(2, 2, west=100 * (orbit == 2))
        column = np.full((2, 2), (orbit + 1) * 1e-6)
        write_l2(tmp_path, column, corners=corners, start=start, orbit=orbit, step=2000)
    weekly = series(tmp_path, bbox=BOX, period="week").squeeze()
    assert weekly.period.values.tolist() == ["2020-W52", "2020-W53"]
    np.testing.assert_allclose(weekly["column"] / MOLECULES, [1e-6, 3e-6], rtol=1e-6)
    np.testing.assert_allclose(
        weekly.seasonal_cycle[[11, 0]] / MOLECULES, [1.5e-6, 4e-6], rtol=1e-6
    )
    cells = merge_grids(grid(tmp_path, 2, period="day", bbox=BOX), period="week")
    assert cells.time.dt.day.values.tolist() == [21, 28]
    np.testing.assert_allclose(cells[COLUMN].squeeze(), [1e-6, 3e-6], rtol=1e-6)
    chocho("series", tmp_path, "--bbox", *BOX, "--period", "orbit", "--output", tmp_path / "out")
    rows = [(x["period"], x["observation_time"]) for x in table(tmp_path / "out/series.csv")]
    assert rows == [(starts[at], f"{starts[at]}:01Z") for at in (0, 1, 3)]


def test_a_weekday_is_that_of_the_place(tmp_path):
    """At 00:30 UTC on a Monday, it is Sunday afternoon in Hawaii and Monday noon in Fiji."""
    sides = squares(2, 1, west=-158), squares(2, 1, west=178)
    corners = [np.concatenate(pair, axis=1) for pair in zip(*sides, strict=True)]
    for value, start in ((1e-6, "2021-08-16T00:30"), (3e-6, "2021-09-06T00:30")):
        write_l2(tmp_path, np.full((2, 2), value), corners=corners, start=start)
    regions = geojson(Hawaii=shapely.box(-158, 0, -157, 2), Fiji=shapely.box(178, 0, 179, 2))
    result = series(tmp_path, regions, period="weekday", output=tmp_path / "out")
    means = result["column"].swap_dims(time="period").to_series().dropna() / MOLECULES
    assert means.to_dict() == pytest.approx({("Hawaii", "Sunday"): 2e-6, ("Fiji", "Monday"): 2e-6})
    assert result.period.values[[0, -1]].tolist() == ["Monday", "Sunday"]
