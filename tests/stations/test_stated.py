"""What a station file states of itself: its flags, and which moment its times stand for."""

import netCDF4
import numpy as np
import pytest

from chocho_dask.errors import InputError
from tests.stations.files import (
    COLUMNS,
    GLYOXAL,
    TIMES,
    check,
    days_since,
    geoms,
    icartt,
    pandonia,
    read,
    table,
)

HALF = np.timedelta64(30, "m")
KEPT = {"times": TIMES[[0, 2]], "columns": COLUMNS[[0, 2]]}


def ict(folder, variables, *, interval=0, comments=()):
    """`variables` are the values by header line, with the independent variable first."""
    first, *others = variables = variables | {"CHOCHO_VCD, molec/cm2": COLUMNS}
    head = ["Team", "Institute", "MAX-DOAS", "TEST", "1, 1", "2021, 08, 14, 2031, 01, 01", interval]
    head += [first, len(others), ", ".join(["1"] * len(others)), ", ".join(["-9999"] * len(others))]
    head += [*others, 0, len(comments) + 2, "LLOD_FLAG: -8888", *comments]
    head.append(", ".join(x.split(",")[0] for x in variables))
    rows = [", ".join(map(str, row)) for row in zip(*variables.values(), strict=True)]
    path = folder / "a.ict"
    path.write_text("\n".join(map(str, [f"{len(head) + 1}, 1001", *head, *rows])) + "\n")
    return path


def seconds(times):
    return (times - np.datetime64("2021-08-14")).astype("m8[s]").astype(int)


def netcdf(folder, variables):
    """`variables` are (values, attributes) by name."""
    variables = {"chocho_vcd": (COLUMNS, {"units": "molec/cm2"})} | variables
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        file.createDimension("n", 3), file.createDimension("two", 2)
        for name, (values, attributes) in variables.items():
            values = np.asarray(values)
            own = file.createVariable(name, values.dtype, ("n", "two")[: values.ndim])
            own[...] = values
            own.setncatts(attributes)
    return folder / "a.nc"


def counted(times, **attributes):
    return seconds(times), {"units": "seconds since 2021-08-14", **attributes}


def described(path, name, **attributes):
    with netCDF4.Dataset(path, "a") as file:
        file[name].setncatts(attributes)
    return path


PAIRS = [
    ("STARTTIME", "STOPTIME"),
    ("starttime", "endtime"),
    ("TimeBegin", "TimeFinish"),
    ("UTC_beg", "UTC_end"),
    ("UTCSTART", "UTCSTOP"),
    ("tstart", "tend"),
    ("time_from", "time_until"),
    ("Beginning time", "Ending time"),
    ("time", "STOPTIME"),
]


@pytest.mark.parametrize(("start", "end"), PAIRS)
def test_a_start_and_an_end_in_any_spelling(tmp_path, start, end):
    first, last = TIMES - HALF, TIMES + HALF
    for path in (
        ict(tmp_path, {f"{start}, s": seconds(first), f"{end}, s": seconds(last)}),
        table(tmp_path, {start: first, end: last, "vcd": COLUMNS}),
        netcdf(tmp_path, {start: counted(first), end: counted(last)}),
    ):
        check(found := read(path))
        assert (found.series["Ubon"].reach == HALF).all()
        assert "midway between start and end" in found.reading[0]


@pytest.mark.parametrize(
    ("variables", "more"),
    [
        ({"STOPTIME, s": HALF}, {"interval": 3600}),
        ({"UTC, s, end of the averaging period": HALF}, {"interval": 3600}),
        ({"UTC, seconds from the start of the day": -HALF}, {"interval": 3600}),
        ({"MIDTIME, s": 0}, {"interval": 3600}),
        ({"Time_Centre, s": 0}, {"interval": 3600}),
        ({"UTC, s, midpoint between start and stop": 0}, {"interval": 3600}),
        ({"Stop_UTC, s": HALF, "Start_UTC, s": -HALF}, {}),
        ({"UTC, s": -HALF, "Time2, s, stop time": HALF}, {}),
        ({"UTC, s": -HALF, "MIDPOINT, s": 0}, {}),
        ({"UTC, s": -HALF, "STOP, s": HALF}, {}),
        ({"UTC, s": 0, "STARTTIME, s": -HALF, "ENDTIME, s": HALF}, {}),
        ({"Mid_UTC, s": 0, "WindSpeed, m/s, at the end of each scan": HALF}, {}),
        ({"UTC, s": -HALF, "Wind, m/s, mid-level": -HALF}, {"interval": 3600}),
        ({"UTC, s": HALF}, {"comments": ["DATA_INFO: times are the end of 60 min averages"]}),
    ],
)
def test_icartt_says_which_moment_it_gives(tmp_path, variables, more):
    check(read(ict(tmp_path, {x: seconds(TIMES + dt) for x, dt in variables.items()}, **more)))


@pytest.mark.parametrize(
    ("cells", "title"),
    [
        ({"time (start)": TIMES - HALF, "time (end)": TIMES + HALF}, ""),
        ({"interval_start": TIMES - HALF, "interval_end": TIMES + HALF}, ""),
        ({"MIDTIME": TIMES, "STARTTIME": TIMES - HALF}, ""),
        ({"end time": TIMES + HALF, "duration (min)": [60] * 3}, ""),
        ({"start time": TIMES - HALF, "integration time [s]": [3600] * 3}, ""),
        ({"Time (End of 1 h Average)": TIMES + HALF}, ""),
        ({"hour ending": TIMES + HALF}, ""),
        ({"time": TIMES + HALF}, "# Hourly means. Time stamps mark the end of each period.\n"),
        ({"time": TIMES - HALF}, "# time: start of the 60-minute averaging interval\n"),
        ({"time": TIMES}, "# Hourly means\n# Start time of measurements: 2021-08-01\n"),
    ],
)
def test_a_table_says_which_moment_it_gives(tmp_path, cells, title):
    check(read(table(tmp_path, cells | {"vcd": COLUMNS}, title=title)))


@pytest.mark.parametrize(
    "variables",
    [
        {
            "time": counted(TIMES + HALF, bounds="edges"),
            "edges": (np.column_stack([seconds(TIMES - HALF), seconds(TIMES + HALF)]), {}),
        },
        {"datetime_start": counted(TIMES - HALF), "datetime_length": (3600, {"units": "s"})},
        {"time": counted(TIMES + HALF, long_name="end of the 1 h averaging interval")},
        {"time": counted(TIMES), "integration_time": ([3600] * 3, {"units": "s"})},
    ],
)
def test_netcdf_says_which_moment_it_gives(tmp_path, variables):
    check(read(netcdf(tmp_path, variables)))


def test_pandonia_may_give_the_beginning(tmp_path):
    path = pandonia(tmp_path / "a.txt", TIMES - HALF)
    text = path.read_text("latin-1").replace("measurement center", "beginning of measurement")
    text = text.replace("Glyoxal surface concentration [mol/m3]", "Duration of measurement [s]")
    path.write_text(text.replace(" 2e-09 ", " 3600 "), "latin-1")
    check(read(path))


def test_an_end_without_a_length_is_told(tmp_path, caplog):
    found = read(table(tmp_path, {"end time": TIMES, "vcd": COLUMNS}))
    check(found)
    assert "at each measurement's end" in found.reading[0]
    assert "gives the end of each measurement but not its length" in caplog.text


DESCRIPTIONS = [
    "0=high quality, 12=not-assured low quality, 20=unusable high quality, 22=unusable low quality",
    "0: good; 12: fair; 20-22: invalid",
    "0 good, 12 suspect, 20 to 29 bad",
    "good = 0, 12; bad = 21, 22",
    "Values with a flag >= 20 should not be used",
    "Do not use data with flag 20 or higher",
    "0 = good (bad scans removed), 12 = not rejected, 22 = rms > 12, do not use",
    "Flag for bad data: 0=fine, 12=low sun, 21/22=rejected",
]


@pytest.mark.parametrize("text", DESCRIPTIONS)
def test_what_a_file_calls_unusable_is_left_out(tmp_path, text):
    codes, name = [0, 22, 12], f"{GLYOXAL}_FLAG"
    path = geoms(tmp_path / "a.h5", kind="NETCDF4", more={name: (codes, "1")})
    cells = {"time": TIMES, "vcd": COLUMNS, "qc_flag": codes}
    start = {"Mid_UTC, s": seconds(TIMES)}
    for make in (
        lambda: described(path, name, VAR_DESCRIPTION=text),
        lambda: table(tmp_path, cells, title=f"# qc_flag: {text}\n"),
        lambda: ict(tmp_path, start | {f"CHOCHO_flag, none, {text}": codes}),
        lambda: ict(tmp_path, start | {"QC, none": codes}, comments=[f"OTHER_COMMENTS: QC {text}"]),
    ):
        check(found := read(make()), **KEPT)
        assert found.reading[0].endswith("0 left out as fills, 1 as unusable")


@pytest.mark.parametrize(
    ("cells", "title"),
    [
        ({"flag (1 = good, 0 = bad)": [1, 0, 1]}, ""),
        ({"quality": ["good", "BAD", "fair"]}, ""),
        ({"valid": ["TRUE", "FALSE", "TRUE"]}, ""),
        ({"is_invalid": [0, 1, 0]}, ""),
        ({"flag": [0, 2, 1]}, "# Flags:\n#  0 good\n#  1 cloudy\n#  2 unusable\n"),
        ({"flag (2=bad)": [0, 2, 0], "HCHO flag (2=bad)": [2, 0, 0]}, ""),
    ],
)
def test_flags_in_a_table(tmp_path, cells, title):
    check(read(table(tmp_path, {"time": TIMES, "vcd": COLUMNS} | cells, title=title)), **KEPT)


@pytest.mark.parametrize(
    "variables",
    [
        {"qc": ([0, 3, 1], {"flag_values": [0, 1, 3], "flag_meanings": "good suspect bad_data"})},
        {"qc": ([0, 5, 1], {"flag_masks": [1, 4], "flag_meanings": "low_sun fit_failed"})},
        {"chocho_vcd": (COLUMNS, {"units": "molec/cm2", "valid_max": 5e14})},
    ],
)
def test_flags_of_cf(tmp_path, variables):
    check(read(netcdf(tmp_path, {"time": counted(TIMES)} | variables)), **KEPT)


@pytest.mark.parametrize("heading", ["flag", "flag (bit 1: bad)"])
def test_a_flag_that_is_not_explained_is_told(tmp_path, caplog, heading):
    found = read(table(tmp_path, {"time": TIMES, "vcd": COLUMNS, heading: [0, 1, 0]}))
    check(found)
    assert "'flag' not applied" in found.reading[0]
    assert "does not say which values of 'flag' are unusable" in caplog.text


def test_the_outside_case_of_a_flagged_geoms_file(shared):
    found = read(shared / "cases" / "more" / "unusable.h5", None)
    (series,) = found.series.values()
    assert len(series.columns) == 3
    assert series.columns.mean() == pytest.approx(4.2155e14, rel=1e-4)


def test_geoms_keeps_its_own_middle(tmp_path):
    more = {
        "DATETIME.START": (days_since(TIMES - HALF, "2000-01-01"), "MJD2K"),
        "DATETIME.STOP": (days_since(TIMES + 3 * HALF, "2000-01-01"), "MJD2K"),
    }
    check(read(geoms(tmp_path / "a.h5", more=more)))


@pytest.mark.parametrize("end", [b"\0", b"\0\r\n", b"\0" * 512, b"\x1a\0"])
def test_nul_bytes_at_the_end_are_no_content(tmp_path, end):
    for path in (icartt(tmp_path / "a.ict"), table(tmp_path, {"time": TIMES, "vcd": COLUMNS})):
        path.write_bytes(path.read_bytes() + end)
        check(read(path))


def test_nul_bytes_that_cut_a_number_short_are_refused(tmp_path):
    path = table(tmp_path, {"time": TIMES, "vcd": COLUMNS})
    path.write_bytes(path.read_bytes()[:-5] + b"\0" * 5)
    with pytest.raises(InputError, match="not a text file"):
        read(path)
