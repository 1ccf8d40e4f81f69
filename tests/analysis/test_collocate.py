import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chocho_dask
from chocho_dask import ChochoError, limits
from chocho_dask.analysis.comparison.figures import quartiles
from chocho_dask.analysis.csv_file import write_rows
from chocho_dask.analysis.stations.readers.records import Station
from chocho_dask.analysis.stations.readers.series import read_series, read_stations
from chocho_dask.columns.refined.means import CORRELATED_PIXELS
from tests.analysis.l2_files import COLUMN, as_official, squares, write_l2
from tests.analysis.pages import MARKUP, Page, chocho, table

pytestmark = pytest.mark.usefixtures("in_this_thread")

MOLE = 6.02214e19
HEADER = "station,latitude,longitude\n"
DAYS = ["2021-01-30", "2021-01-31", "2021-02-01", "2021-07-01", "2022-01-01"]
LEVELS = np.array([2.0, 4, 5, 9, 3]) * 1e14
FORMULA = '=HYPERLINK("x";"y")'


def text_file(folder, text, name="stations.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.fixture(scope="module")
def l2(tmp_path_factory):
    """Five days of 0.1 degree pixels around (0.25 N, 0.2 E), at 13:30. One near pixel is poor."""
    folder = tmp_path_factory.mktemp("l2")
    qa = np.full((5, 5), 100)
    qa[2, 3] = 49
    for day, level in zip(DAYS, LEVELS, strict=True):
        column = np.full((5, 5), 1e17)
        column[1:4, 2] = column[2, 1] = level
        corners = squares(5, 5, size=0.1)
        write_l2(folder, column / MOLE, corners=corners, qa=qa, start=f"{day}T13:30", step=1000)
    return folder


def test_means_and_errors_by_hand(l2, tmp_path):
    """Neighbours lie 11.1 km away, and diagonal ones 15.7 km."""
    stations = text_file(tmp_path, HEADER + "Here,0.25,0.2\nFar,50,50\n")
    result = chocho_dask.collocate(l2, stations, radius=15)
    here = result.sel(station="Here")
    assert here["daily_pixels"].values.tolist() == [4] * 5
    np.testing.assert_allclose(here["daily_column"], LEVELS, rtol=1e-6)
    np.testing.assert_allclose(here["monthly_column"], [3e14, 5e14, 9e14, 3e14], rtol=1e-6)
    total = math.sqrt((2e-5) ** 2 / 8 + (1e-6) ** 2) * MOLE
    assert here["monthly_total_error"][0] == pytest.approx(total, rel=1e-6)
    assert here["daily_overpass"].values[0] == np.datetime64("2021-01-30T13:30:02")
    assert np.isnan(result["daily_column"].sel(station="Far")).all()
    for options, pixels in (({"radius": 16}, 8), ({"radius": 15, "min_qa": 0.49}, 5)):
        assert chocho_dask.collocate(l2, stations, **options)["daily_pixels"][0, 0] == pixels


def test_the_date_line_cuts_neither_the_circle_nor_the_day(tmp_path):
    latitudes, longitudes = squares(1, 2, west=179.95, size=0.1)
    corners = latitudes, (longitudes + 180) % 360 - 180
    for start in ("2021-08-15T23:50", "2021-08-16T01:30"):
        write_l2(tmp_path / "l2", [[1e-6, 3e-6]], corners=corners, start=start)
    stations = text_file(tmp_path, HEADER + "West,0,179.99\nEast,0,180.01\n")
    pixels = chocho_dask.collocate(tmp_path / "l2", stations)["daily_pixels"]
    assert pixels.values.tolist() == [[0, 4], [4, 0]]
    assert pixels["day"].values[0] == np.datetime64("2021-08-15")


def test_agreement_with_a_station(l2, tmp_path):
    own = np.array([1.0, 3, 6, 7, 4]) * 1e14
    lines = [
        f"Here,{day}T{clock},{value + change}"
        for day, value in zip(DAYS, own, strict=True)
        for clock, change in (("11:31Z", -1e13), ("17:29+02:00", 1e13), ("15:31", 9e15))
    ]
    series = text_file(tmp_path, "\n".join(["station,time,column", *lines[::-1]]), "series.csv")
    stations = text_file(tmp_path, HEADER + "Here,0.25,0.2\n")
    result = chocho_dask.collocate(l2, stations, series, radius=15).isel(station=0)
    monthly = np.array([[2.0, 6, 7, 4], [3, 5, 9, 3]]) * 1e14
    for period, (x, y) in (("daily", (own, LEVELS)), ("monthly", monthly)):
        line = stats.linregress(x, y)
        expected = {"count": len(x), "bias": np.mean(y - x), "scatter": np.std(y - x, ddof=1)}
        expected |= {"correlation": line.rvalue, "slope": line.slope, "intercept": line.intercept}
        found = {name: float(result[name].sel(period=period)) for name in expected}
        assert found == pytest.approx(expected, rel=1e-4)


def test_a_mean_that_spans_the_overpass_counts(l2, tmp_path):
    rows = "2021-01-30,04:00,14:00,3e14\n2021-01-30,04:00,13:00,9e14\n2021-01-30,15:00,15:20,5e14"
    series = text_file(tmp_path, f"date,start time,end time,column\n{rows}", "series.csv")
    result = chocho_dask.collocate(l2, text_file(tmp_path, HEADER + "Here,0.25,0.2\n"), series)
    assert result["daily_station_column"][0, 0] == 4e14


def test_the_refined_column_and_the_error_of_its_mean(l2, tmp_path):
    """Two overpasses of four pixels, of which the first is in two granules."""
    refined = f"{COLUMN}_refined"
    more = {refined: (3e-6, "mol m-2"), f"{refined}_precision": (1e-5, "mol m-2")}
    for start, scanlines in (("12:00:00", 1), ("12:00:01", 1), ("13:40:00", 2)):
        options = {"corners": squares(scanlines, 2, size=0.01), "start": f"2021-08-15T{start}"}
        write_l2(tmp_path / "l2", np.full((scanlines, 2), 9e-6), more=more, **options)
    stations, out = text_file(tmp_path, HEADER + "Here,0,0\n"), tmp_path / "out"
    options = "--stations", stations, "--output", out
    assert "refined column" in chocho("collocate", tmp_path / "l2", *options, "--column", "refined")
    (row,) = table(out / "daily.csv")
    assert (row["tropomi_column"], row["pixels"]) == ("refined", "8")
    assert float(row["column"]) == pytest.approx(3e-6 * MOLE)
    variance = 4 * (1e-10 + (4e-10 - 1e-10) * 3 / (3 + CORRELATED_PIXELS))
    assert float(row["random_error"]) == pytest.approx(math.sqrt(2 * variance) / 8 * MOLE)
    assert "The refined column" in Page(out / "collocation.html").text
    standard = chocho_dask.collocate(tmp_path / "l2", stations)
    assert standard.attrs["column"] == "standard"
    assert standard["daily_column"].item() == pytest.approx(9e-6 * MOLE)
    with pytest.raises(ChochoError, match="no refined column; `chocho refine`"):
        chocho_dask.collocate(l2, stations, column="refined")


def test_the_command_settles_a_series_and_tells_how(l2, tmp_path):
    text = f"Site: Here (0.25 N, 0.2 E)\nTime (local),{MARKUP}\n2021-01-30 20:30,0.35\n"
    options = "--series", text_file(tmp_path, text), "--output", tmp_path / "out"
    hints = "--series-column", MARKUP, "--series-unit", "1e15 cm-2", "--series-timezone", "+7"
    chocho("collocate", l2, *options, *hints)
    assert float(table(tmp_path / "out" / "daily.csv")[0]["station_column"]) == 3.5e14
    told = "in 1e15 cm-2 (as given), times in UTC+07:00 (as given)"
    assert told in Page(tmp_path / "out" / "collocation.html").text


def test_the_seasonal_cycle_has_quartiles_by_month():
    found = quartiles(np.array([1.0, 2, 3, 4, 50, 7]), np.array([0, 0, 0, 0, 0, 6]))
    assert found[:, [0, 6]].tolist() == [[2, 7], [3, 7], [4, 7]]
    assert np.isnan(found).sum() == 30


def test_the_command_keeps_names_as_text(l2, tmp_path):
    with (tmp_path / f"{MARKUP}.csv").open("w", newline="") as file:
        rows = [("Name", "Lat", "Lon"), (MARKUP, 0.25, 0.2), (FORMULA, 0.25, 0.2)]
        csv.writer(file).writerows(rows)
    lines = "".join(f"{MARKUP},{day},{5e14 + x}\n" for day, x in zip(DAYS, LEVELS, strict=True))
    series = text_file(tmp_path, "station,date,column\n" + lines, "series.csv")
    out = tmp_path / "out"
    options = "--stations", file.name, "--series", series, "--radius", 15, "--output", out
    assert "5 daily pair(s)" in chocho("collocate", l2, *options)
    page = Page(out / "collocation.html")
    assert (page.pictures(), page.text.count(MARKUP), page.text.count(FORMULA)) == (5, 3, 2)
    daily = table(out / "daily.csv")
    assert [row["station"] for row in daily] == [MARKUP] * 5 + [f"'{FORMULA}"] * 5
    assert (daily[0]["overpass"], daily[-1]["station_column"]) == ("2021-01-30T13:30:02Z", "")
    assert table(out / "monthly.csv")[0]["month"] == "2021-01"
    assert float(table(out / "statistics.csv")[0]["bias"]) == pytest.approx(-5e14, rel=1e-6)


@given(st.text('=+-@\t\r\n;," a', max_size=6))
def test_no_cell_is_a_formula(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_rows(path, ["name", "value"], [[name, -1.5]])
    (row,) = table(path)
    assert (row["name"].replace("'", ""), row["value"]) == (name, "-1.5")
    for part in row["name"].replace("\t", ";").split(";"):
        assert not part.strip().startswith(tuple("=+-@"))


def test_our_files_and_official_ones_give_the_pixels_mean(shared, small_run, tmp_path):
    ours = small_run.l2_files[1]
    official = as_official(shared / "real" / "PAL_L2__CHOCHO_layout_2024.txt", ours, tmp_path)
    pixels = chocho_dask.open_l2(ours, units="molec cm-2", min_qa=0.5)[COLUMN].compute()
    up, east = np.radians(pixels["latitude"]), np.radians(pixels["longitude"] + 60)
    near = 6371 * np.arccos(np.cos(up) * np.cos(east)) <= 900
    stations = text_file(tmp_path, HEADER + "Amazon,0,-60\n")
    for path in (ours, official):
        result = chocho_dask.collocate(path, stations, radius=900)
        assert result["daily_pixels"].item() == pixels.where(near).count() > 10
        assert result["daily_column"].item() == pytest.approx(
            float(pixels.where(near).mean()), rel=1e-5
        )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('station,latitude,longitude\r\n"São Paulo",-23.5,-46.75\r\n', "utf-8-sig"),
        ("sep=;\nName;Lat (°N);Lon (°E);Note\n;;;\nSão Paulo;-23,5;-46,75;a, b\n", "cp1252"),
        ("station,lat,lon\n,deg,deg\nSão Paulo,-23.5,-46.75", "utf-8"),
        ("Our sites\n\nLon\tLat\tSite\n313.25\t\N{MINUS SIGN}23.5\tSa\u0303o Paulo \n", "utf-16"),
        ('# station lat_deg lon_deg\n"São Paulo"   23.5S  46.75°W\n# the end', "utf-8"),
        (',name,lat,lon,\n,São Paulo,"-23,5", "-46,75",\n,name,lat,lon,\n', "utf-8"),
    ],
)
def test_stations_are_read_however_they_were_saved(tmp_path, text, encoding):
    found = read_stations(text_file(tmp_path, text, encoding=encoding))
    assert found == [Station("São Paulo", -23.5, -46.75)]


@pytest.mark.parametrize(
    "text",
    [
        "time,column\n2021-08-15T13:05:00Z,3.5e14\n2021-08-16T13:05:00Z,-999\n",
        "Date;Time;CHOCHO [molec/cm2]\n15.08.2021;13:05;3,5E+14\n16.08.2021;13:05;#N/A\n",
        "site,datetime,vcd\nuccle,8/15/2021 1:05 PM,350000000000000\nBremen,8/1/2021,1\n",
        "time,column\n15/08/2021 15:05+02:00,5.811887e-6\n16/08/2021 13:05,9.96921e36\n",
    ],
)
def test_series_are_read_however_they_were_saved(tmp_path, text):
    series = read_series([text_file(tmp_path, text)], [Station("Uccle", 50.8, 4.4)]).series["Uccle"]
    np.testing.assert_array_equal(series.times, [np.datetime64("2021-08-15T13:05")])
    assert series.columns == pytest.approx([3.5e14])


@pytest.mark.parametrize(
    ("stations", "series", "message"),
    [
        ("", None, "the file is empty"),
        ("station,latitude\nA,1\n", None, "has no longitude"),
        ("station,lat,lat,lon\nA,1,2,3\n", None, "two columns are named lat"),
        ('station,lat,lon,note\nA,1,2,"high\nB,3,4,low\n', None, "line 2 .* its quotes"),
        (HEADER, None, "lists no station"),
        (HEADER + "A,116,40\n", None, "line 2: the latitude 116 is not between"),
        (HEADER + "A,50°68',4\n", None, "line 2: the latitude .* decimal degrees"),
        (HEADER + "A,50,8,4,4\n", None, "line 2: it has 5 cells"),
        (HEADER + "A,1,2\n\na,3,4\n", None, "line 4: 'a' is listed twice"),
        (HEADER + "".join(f"s{n},1,2\n" for n in range(limits.MAX_STATIONS + 1)), None, "limit"),
        (HEADER + "A,50,50\n", None, "no pixel .* within 20 km"),
        (HEADER + "A,0,0\n", "B,2021-01-30,1e14", "no value for any .* 'B'"),
        (HEADER + "A,0,0\n", "A,01/02/2021,1e14", "line 2: .* day or the month first"),
        (HEADER + "A,0,0\n", "A,7700.5,1e14", "line 2: '7700.5' is not a time"),
        (HEADER + "A,0,0\n", "A,2021-01-30,0.35", "neither molec/cm2 nor mol/m2"),
        (HEADER + "A,0,0\n", "A,2021-01-30,high", "'high' is no number"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_wrong_tables_are_named(l2, tmp_path, stations, series, message):
    own = series and text_file(tmp_path, f"station,time,column\n{series}", "series.csv")
    with pytest.raises(ChochoError, match=message):
        chocho_dask.collocate(l2, text_file(tmp_path, stations), own)


def test_wrong_options_are_named(l2, small_day, tmp_path):
    stations = text_file(tmp_path, HEADER + "A,0.25,0.2\n", "daily.csv")
    for given_l2, options, message in (
        (l2, {"radius": math.nan}, "radius"),
        (l2, {"hours": 0}, "hours"),
        (l2, {"column": "best"}, "none of standard, refined"),
        (l2, {"series_unit": "DU"}, "needs a --series"),
        (l2, {"min_qa": 50}, "between 0 and 1"),
        (l2, {"output": tmp_path}, "would overwrite an input"),
        (next((small_day / "granules").glob("*RA_BD4*")), {}, "this is an L1b file"),
    ):
        with pytest.raises(ChochoError, match=message):
            chocho_dask.collocate(given_l2, stations, **options)
    assert stations.read_text().startswith(HEADER)
