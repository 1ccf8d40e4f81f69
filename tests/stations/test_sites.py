"""The table of stations, and positions in a series' own title or columns."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask import ChochoError
from chocho_dask.analysis.stations.readers.records import Station
from chocho_dask.analysis.stations.readers.series import read_stations
from tests.stations.files import read, save

SUMMARIES = ["Total", "TOTAL:", "Grand Total", "Mean", "Average (n=2)", "All stations", "Sum"]
SUMMARIES += ["Median", "Subtotal", "Network mean", "Asia Total", "avg", "Gesamt", "All"]


@given(st.sampled_from(SUMMARIES), st.sampled_from(["15.15,105.35", "30.3,210.7", ","]))
def test_a_summary_row_is_no_station(folder, name, position):
    rows = f"Ubon,15.2,104.9,Asia\nPakse,15.1,105.8,Asia\n{name},{position},\n"
    found = read_stations(save(folder, "Site,Lat,Lon,Region\n" + rows))
    assert [station.name for station in found] == ["Ubon", "Pakse"]


@pytest.mark.parametrize("name", ["SUM", "Summit", "Total Refinery", "Max", "Meantown"])
def test_a_station_may_have_such_a_name(folder, name):
    found = read_stations(save(folder, f"id,lat,lon\nUbon,15.2,104.9\n{name},72.6,-38.4\n"))
    assert found[1] == Station(name, 72.6, -38.4)


@pytest.mark.parametrize(
    "text",
    [
        "site,lat (°S),lon (°W)\nA,23.5,46.75",
        "site,latitude_south,Longitude (deg W)\nA,23.5,46.75",
        "site,lat (N/S),lon (E/W)\nA,23.5 S,W 46.75",
        "site;lat;lon\nA;23°30'S;46° 45\N{PRIME} 00\N{DOUBLE PRIME} W",
        "Site name,Site latitude,Site longitude\nA,-23°30',-46°45'",
    ],
)
def test_the_side_may_stand_in_the_cell_or_the_heading(folder, text):
    assert read_stations(save(folder, text)) == [Station("A", -23.5, -46.75)]


@pytest.mark.parametrize(
    "text",
    [
        "# Station: A\n# Latitude: -23.5\n# Longitude: 313.25\ntime,vcd\n2021-08-15,3e14",
        "Site: A (23.5°S, 46.75°W)\ntime,vcd\n2021-08-15,3e14",
        "site,lat,lon,time,vcd\nA,-23.5,-46.75,2021-08-15,3e14\nA,-999,-999,2021-08-16,3e14",
    ],
)
def test_a_table_may_state_its_own_position(folder, text):
    assert read(save(folder, text), None).stations == [Station("A", -23.5, -46.75)]


def test_a_moving_instrument_is_no_station(folder):
    path = save(folder, "lat,lon,time,vcd\n10,20,2021-08-15,3e14\n11,20,2021-08-16,3e14")
    with pytest.raises(ChochoError, match=r"no fixed position.*--stations"):
        read(path, None)
