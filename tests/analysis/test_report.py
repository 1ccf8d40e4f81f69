import json
import shutil
from collections import Counter

import netCDF4
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import chocho_dask
from chocho_dask import ChochoError, Settings
from chocho_dask.analysis.drawing.page import Picture
from chocho_dask.analysis.report import daily as report_module
from chocho_dask.analysis.report import figures as report_figures
from chocho_dask.analysis.report.checks import check_day, stripe_size
from chocho_dask.analysis.report.record import ReportRecord, read_record
from chocho_dask.analysis.report.tally import tally_file
from chocho_dask.flags import Flag
from chocho_dask.formats.products import layout
from chocho_dask.pipeline.day import report as stage
from tests.analysis.l2_files import COLUMN, as_official
from tests.analysis.pages import MARKUP, Page, chocho

DAY, MOLE = "2021-08-15", 6.02214e19
WHERE = {name: f"{group}/{name}" for group, names in layout.L2.items() for name in names}
WHERE[layout.REFINED] = f"{layout.PRODUCT}/{layout.REFINED}"


@pytest.fixture
def undrawn(monkeypatch):
    """For tests that look at no picture."""
    monkeypatch.setattr(report_figures, "picture", lambda *texts, **_: Picture(*texts[:2]))


@pytest.fixture(scope="module")
def over_land(small_run):
    return small_run.l2_files[1]


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[WHERE[name]][0], np.nan)


def changed(source, folder, name, change):
    path = shutil.copyfile(source, folder / source.name)
    with netCDF4.Dataset(path, "a") as file:
        file[WHERE[name]][0] = change(read(source, name))
    return path


def test_a_run_leaves_a_whole_page(small_run):
    day = small_run.days[0]
    page = Page(day.report)
    assert day.report == day.l2[0].path.with_name(f"report_{DAY}.html")
    assert page.pictures() == 11
    good = sum(file.good for file in day.l2)
    for text in (
        "Needs a look. Failed: Orbits",
        f"{good:,} are good",
        "Made from simulated spectra",
        "Low qa: cloud",
        "NO2 product (default)",
        "Wall time",
        day.radiance_reference.name,
    ):
        assert text in page.text


def test_the_page_is_redone_from_the_folder_alone(small_run, tmp_path):
    made = small_run.days[0].report
    assert made.name in chocho("report", made.parent, "--output", tmp_path)
    assert (tmp_path / made.name).read_text() == made.read_text()


def test_the_sums_are_those_of_the_pixels(over_land, monkeypatch):
    tally = tally_file(over_land)
    column, qa = read(over_land, COLUMN) * MOLE, read(over_land, "qa_value")
    latitude, longitude = read(over_land, "latitude"), read(over_land, "longitude")
    good, edges = qa >= 0.5, (np.arange(-90, 91), np.arange(-180, 181))
    expected = np.histogram2d(latitude[good], longitude[good], edges, weights=column[good])[0]
    np.testing.assert_allclose(tally.cells[3], expected, atol=1e10)
    assert sum(tally.rejected.values()) == (~good).sum()
    dark = read(over_land, "processing_quality_flags") & Flag.SOLAR_ZENITH_OUT_OF_RANGE != 0
    assert tally.rejected["No column: solar zenith out of range"] == dark.sum() > 0
    cloudy = np.isfinite(column) & (read(over_land, "cloud_fraction_crb") > 0.2)
    assert tally.rejected["Low qa: cloud"] == cloudy.sum() > 0
    fitted = read(over_land, "fitted_slant_columns")[..., 0] * MOLE
    tropical = np.where(good & (np.abs(latitude) <= 15), fitted, 0)
    np.testing.assert_allclose(tally.stripes[1], tropical.sum(axis=0))

    values = {check.name: check.value for check in check_day(tally, None)}
    rms = read(over_land, "fitted_root_mean_square")[np.isfinite(column)]
    precision = read(over_land, f"{COLUMN}_precision")[good] * MOLE
    assert values["Median fit RMS"] == pytest.approx(np.median(rms), rel=0.02)
    assert values["Median precision"] == pytest.approx(np.median(precision), rel=0.02)
    assert values["Mean column"] == pytest.approx(column[good].mean(dtype=float), rel=1e-5)


def test_noise_and_smooth_structure_are_not_stripes(over_land):
    tally, random, count = tally_file(over_land), np.random.default_rng(0), 50
    smooth = 1e15 * np.sin(np.arange(4000) / 100)
    before = random.normal(smooth, 1e15, (count, 4000)) + random.normal(0, 3e14, 4000)
    after = random.normal(smooth, 1e15, (count, 4000))
    tally.stripes = np.stack([np.ones_like(after), before, after, after**2]).sum(axis=1)
    assert stripe_size(tally, 0) == pytest.approx(3e14, rel=0.06)
    assert stripe_size(tally, 1) < 4e13  # The noise of a row's mean is 1.4e14.


@pytest.fixture(scope="module")
def healthy(over_land, tmp_path_factory):
    """An orbit without stripes or plumes, and with a clear sky."""
    path = shutil.copyfile(over_land, tmp_path_factory.mktemp("healthy") / over_land.name)
    with netCDF4.Dataset(path, "a") as file:
        for name in (COLUMN, layout.REFINED, "glyoxal_slant_column_corrected"):
            file[WHERE[name]][0] = read(over_land, name) * 0 + 2e-6
        file[WHERE["qa_value"]][0] = np.isfinite(read(over_land, COLUMN))
    return path


def failures(tally, record=None):
    return {check.name for check in check_day(tally, record) if check.state == "failed"}


@pytest.mark.parametrize(
    ("check", "name", "change"),
    [
        ("Sunlit pixels with a column", COLUMN, lambda x: x * np.resize([1, 1, np.nan], (160, 1))),
        ("Sunlit pixels that are good", "qa_value", lambda x: 0.4 * x),
        ("Rows without a column", COLUMN, lambda x: x * [np.nan, 1, 1, 1, 1, 1]),
        ("Median fit RMS", "fitted_root_mean_square", lambda x: 3 * x),
        ("Median precision", f"{COLUMN}_precision", lambda x: 3 * x),
        ("Stripes after correction", "glyoxal_slant_column_corrected", lambda x: x * ([4, -2] * 3)),
        ("Mean column", COLUMN, lambda x: -x),
        ("Mean column", COLUMN, lambda x: 5 * x),
    ],
)
def test_each_check_can_fail(healthy, tmp_path, check, name, change):
    assert failures(tally_file(healthy)) == {"Orbits"}
    assert check in failures(tally_file(changed(healthy, tmp_path, name, change)))


def test_the_verdict_follows_the_checks(healthy, tmp_path, undrawn):
    tally, path = tally_file(healthy), tmp_path / "page.html"
    file = tally.files[0]
    tally.files = [type(file)(**vars(file) | {"orbit": orbit}) for orbit in range(14)]
    for left_out, verdict in (
        ({}, "Good. 10 checks passed, and 2 could not be made."),
        ({MARKUP: MARKUP}, "Failed: Granules left out."),
    ):
        record = ReportRecord(l2_files=[], left_out=left_out, seconds={}, example=None)
        report_module.write_report(path, DAY, tally, record)
        page = Page(path)
        assert verdict in page.text
        assert (page.pictures(), page.text.count(MARKUP)) == (0, 2 * len(left_out))


def test_a_day_without_columns_has_a_page(over_land, tmp_path):
    path = changed(over_land, tmp_path, COLUMN, lambda x: x * np.nan)
    assert "Failed: Orbits; Sunlit pixels with a column" in Page(chocho_dask.report(path)[0]).text


def test_official_files_get_a_page_that_says_what_they_lack(shared, over_land, tmp_path, undrawn):
    listing = shared / "real" / "PAL_L2__CHOCHO_layout_2024.txt"
    path = as_official(listing, over_land, tmp_path).rename(tmp_path / f"{MARKUP}.nc")
    ours, official = tally_file(over_land), tally_file(path)
    np.testing.assert_array_equal(official.cells, ours.cells)
    np.testing.assert_array_equal(official.stripes, ours.stripes)
    assert Counter(official.rejected).total() == ours.rejected.total()
    page = Page(chocho_dask.report(path)[0])
    assert page.text.count("these files have none") == 2
    assert "Slit width These files do not hold it" in page.text
    assert "Granules left out not checked" in page.text
    assert (page.pictures(), MARKUP in page.text) == (0, True)


@pytest.mark.parametrize("change", [{"format_version": 2}, {"l2_files": ["other.nc"]}])
def test_a_record_that_does_not_fit_is_not_used(small_run, over_land, tmp_path, undrawn, change):
    record = small_run.days[0].report.with_suffix(".json")
    (tmp_path / record.name).write_text(json.dumps(json.loads(record.read_text()) | change))
    shutil.copy(over_land, tmp_path)
    assert "these files have none" in Page(chocho_dask.report(tmp_path)[0]).text


def test_wrong_input_is_named(small_day, over_land, tmp_path):
    radiance = next((small_day / "granules").glob("*RA_BD4*"))
    for given, output, message in (
        (radiance, tmp_path, "this is an L1b file"),
        (tmp_path, None, "no L2 file of glyoxal"),
        (next((small_day / "granules").glob("*NO2*")), tmp_path, "NO2"),
        (over_land, radiance, "must be a folder"),
    ):
        with pytest.raises(ChochoError, match=message):
            chocho_dask.report(given, output)


def test_reruns_and_failures(small_day, small_run, tmp_path, monkeypatch, caplog, undrawn):
    output = shutil.copytree(small_run.days[0].report.parent, tmp_path / "output")
    page = output / f"report_{DAY}.html"

    def run(*more, **settings):
        inputs = [small_day / "granules", *more]
        return chocho_dask.run(inputs, output, Settings(processing=settings)).days[0]

    before = page.stat()
    assert run().report == page
    assert (page.stat().st_ino, page.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)

    # No L2 file changes, but the verdict does.
    bad = (
        tmp_path
        / "S5P_TEST_L1B_RA_BD4_20210815T092100_20210815T110230_19891_03_020100_20210815T140230.nc"
    )
    bad.write_text("cut short")
    assert not any(file.written for file in run(bad).l2)
    assert "Granules left out ✗ 1" in Page(page).text

    monkeypatch.setattr(stage, "write_report", lambda *_: 1 / 0)
    day = run()
    assert (day.error, day.report, len(day.l2), page.exists()) == (None, None, 3, False)
    assert "no report was written: division by zero" in caplog.text
    monkeypatch.undo()
    assert (run(report=False).report, page.exists()) == (None, False)


@pytest.fixture(scope="module")
def refit(small_day, small_run):
    day, granules = small_run.days[0], small_day / "granules"
    example = read_record(day.report.parent, DAY).example
    files = {
        "irradiance": next(granules.glob("*_IR_*")),
        "radiance_reference": day.radiance_reference,
    }
    radiance = next(granules.glob(f"*RA_BD4*_{example.orbit}_*"))
    return example, lambda *pixel: chocho_dask.explain_fit(radiance, *pixel, Settings(input=files))


def test_a_fit_is_taken_apart(small_run, refit):
    example, explain = refit
    pixel = example.scanline, example.row
    fit = explain(*pixel)
    path = next(x for x in small_run.l2_files if f"_{example.orbit}_" in x.name)
    stored = read(path, "fitted_slant_columns")[pixel]
    np.testing.assert_allclose(fit["slant_column"], stored[np.isfinite(stored)], rtol=1e-6)
    assert example.column == pytest.approx(stored[0] * MOLE)
    ratio = read(path, COLUMN) / read(path, f"{COLUMN}_precision")
    assert ratio[pixel] == ratio[read(path, "qa_value") >= 0.5].max()

    # What the terms and the residual leave of the measured optical depth is a cubic.
    x = fit["wavelength"].values
    known = np.isfinite(fit["radiance"].values)
    spline = CubicSpline(fit["radiance_wavelength"][known], fit["radiance"][known])
    moved = x - float(fit["shift"]) - float(fit["stretch"]) * (x - Settings().fit.centre_wavelength)
    parts = (fit["optical_depth"].sum("term") + fit["residual"]).values
    rest = np.log(fit["reference"].values / spline(moved)) - parts
    inner = np.flatnonzero(np.isfinite(rest))[8:-8]
    cubic = np.polynomial.Polynomial.fit(x[inner], rest[inner], 3)
    assert np.abs(rest - cubic(x))[inner].max() < 1e-5
    assert np.ptp(fit["optical_depth"].sel(term="glyoxal").values) > 5e-4


@pytest.mark.parametrize(
    ("pixel", "message"), [((160, 0), "no pixel"), ((0, -1), "no pixel"), ((0, 0), "solar zenith")]
)
def test_a_pixel_without_a_fit_is_refused(refit, pixel, message):
    with pytest.raises(ChochoError, match=message):
        refit[1](*pixel)
