"""Several days from the command, through the retrieval, to the ratios to the other gases."""

import numpy as np
import pytest
from typer.testing import CliRunner

import chocho_dask
from chocho_dask.cli import app
from chocho_dask.simulate import read_truth
from tests.pipeline.folders import long

SIZE = ["--orbits", "3", "--rows", "3", "--scanlines", "500", "--narrow", "--no-noise"]
#: The lowlands of Brazil, under the third orbit.
BOX = (-53, -21, -44, -2)


@pytest.fixture(scope="module")
def days(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    words = ["simulate", str(folder), "--realistic", "--day", "2021-08-31", "--days", "2", *SIZE]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    settings = chocho_dask.Settings(processing={"report": False})
    return folder, chocho_dask.run(folder / "granules", folder / "l2", settings)


@long
def test_each_day_has_its_own_files_and_weather(days):
    folder, summary = days
    assert [(str(x.day), len(x.l2)) for x in summary.days] == [("2021-08-31", 3), ("2021-09-01", 3)]
    assert len(list(folder.glob("granules/*L1B_IR*"))) == 2
    truth = read_truth(folder)
    first, second = (truth[orbit] for orbit in sorted(truth)[1::3])
    assert np.abs(first["cloud_fraction"] - second["cloud_fraction"]).mean() > 0.1


@pytest.mark.parametrize(
    ("files", "column", "true"),
    [
        ("formaldehyde/*", "formaldehyde_tropospheric_vertical_column", "formaldehyde"),
        ("granules/*NO2*", "nitrogendioxide_tropospheric_column", "no2"),
    ],
)
@long
def test_the_other_gases_files_hold_the_truth(days, files, column, true):
    folder, _ = days
    l2 = chocho_dask.open_l2(str(folder / files), units="molec cm-2", min_qa=0.75)
    found = l2[column].values
    truth = np.concatenate([x[f"{true}_vertical_column"] for x in read_truth(folder).values()])
    good = np.isfinite(found)
    assert 0.3 < good.mean() < 0.8
    np.testing.assert_allclose(found[good], truth[good], rtol=1e-5)


@long
def test_the_ratio_to_formaldehyde_is_near_the_true_one(days):
    folder, _ = days
    cells = chocho_dask.ratio(folder / "l2", folder / "formaldehyde", resolution=1, bbox=BOX)
    assert float(cells["glyoxal_to_formaldehyde_ratio"].median()) == pytest.approx(0.03, rel=0.3)


@long
def test_the_ratio_to_no2_is_lower_over_the_city_than_around_it(days):
    folder, _ = days
    files = [folder / "l2", str(folder / "granules/*NO2*")]
    cells = chocho_dask.ratio(files, to="no2", resolution=0.5, bbox=BOX)["glyoxal_to_no2_ratio"]
    city = cells.sel(latitude=slice(-16.5, -15.5), longitude=slice(-47.5, -46.5))
    # The truth at its centre is 1.3e15 over 4.7e16.
    assert 0.01 < float(city.min()) < 0.04
    assert float(cells.median()) > 4 * float(city.min())


@pytest.mark.parametrize("words", [["--days", "0"], ["--days", "3", "--day", "2035-12-30"]])
def test_days_out_of_range_are_refused(tmp_path, words):
    result = CliRunner().invoke(app, ["simulate", str(tmp_path), *words])
    assert "days must be from 1 to" in str(result.exception)
    assert not list(tmp_path.iterdir())
