"""GEOMS, ICARTT, Pandonia, QDOAS and workbooks; folders of them; and their limits."""

import shutil
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from chocho_dask import ChochoError, limits
from chocho_dask.analysis.stations.readers.records import Station
from chocho_dask.analysis.stations.readers.series import read_stations
from tests.outside import needs
from tests.stations.files import (
    COLUMNS,
    GLYOXAL,
    MOLE,
    TIMES,
    UBON,
    check,
    geoms,
    icartt,
    pandonia,
    read,
    save,
    series,
    table,
)

PAKSE = Station("Pakse", 15.1, 105.8)


@st.composite
def with_gaps(draw):
    """Times, columns with NaN in them, and which are not NaN."""
    times, columns = draw(series())
    kept = np.arange(len(times)) % 3 != draw(st.integers(0, 2))
    return times, np.where(kept, columns, np.nan), kept


def workbook(path, sheets, mac=False):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if mac:
        book.epoch = CALENDAR_MAC_1904
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def sheet(times=TIMES, columns=COLUMNS):
    return [["time", "VCD"], *zip(times.tolist(), columns.tolist(), strict=True)]


@pytest.mark.parametrize("kind", ["hdf4", "hdf5", "NETCDF4", "NETCDF3_CLASSIC"])
@settings(max_examples=6)
@given(
    drawn=with_gaps(),
    unit=st.sampled_from([("Pmolec cm-2", 1e15), ("molec cm-2", 1), ("mol m-2", MOLE)]),
    fill=st.sampled_from([-90000.0, -900000.0, 0.0, 2.5]),
)
def test_geoms(folder, kind, drawn, unit, fill):
    times, columns, kept = drawn
    path = geoms(folder / f"{kind}.hdf", times, columns, kind=kind, unit=unit, fill=fill)
    found = read(path, None)
    assert found.stations == [Station("UBON", 15.2, 104.9)]
    check(found, times[kept], columns[kept], "UBON")


def test_geoms_with_two_like_columns_or_none(tmp_path):
    zenith = GLYOXAL.replace("OFFAXIS", "ZENITH")
    path = geoms(tmp_path / "a.h5", more={zenith: (COLUMNS * 2, "molec cm-2")})
    with pytest.raises(ChochoError, match="may each be glyoxal"):
        read(path)
    check(read(path, column=zenith), columns=COLUMNS * 2)
    with pytest.raises(ChochoError, match="no vertical column of glyoxal"):
        read(geoms(tmp_path / "b.h5", name=GLYOXAL.replace("CHOCHO", "NO2")))


def test_hdf4_without_its_library_says_how_to_convert(tmp_path, monkeypatch):
    (tmp_path / "a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(ChochoError, match=r"HDF4.*h4toh5"):
        read(tmp_path / "a.hdf")


def test_a_packed_series_from_xarray_and_its_copy_by_harp(tmp_path):
    name = "tropospheric_C2H2O2_column_number_density"
    columns = "time", [*COLUMNS, np.nan], {"units": "molec/cm2"}
    stamps = "time", np.append(TIMES, TIMES[-1] + 60).astype("M8[ns]")
    data = xr.Dataset({name: columns, "datetime": stamps}, attrs={"Conventions": "HARP-1.0"})
    packed = {"dtype": "i2", "scale_factor": 2.5e10, "add_offset": 1e14, "_FillValue": 7}
    data.to_netcdf(tmp_path / "packed.nc", encoding={name: packed})
    check(read(tmp_path / "packed.nc"))

    needs(shutil.which("harpconvert"), "needs HARP's command-line tools")
    clock = {"datetime": {"units": "seconds since 2010-01-01", "dtype": "f8"}}
    data.to_netcdf(tmp_path / "plain.nc", format="NETCDF3_64BIT", encoding=clock)
    for unit in ("DU", "Pmolec/cm2", "umol/m2"):
        steps = f"derive({name} [{unit}]); derive(datetime [days since 2000-01-01])"
        command = ["harpconvert", "-a", steps, tmp_path / "plain.nc", tmp_path / "harp.nc"]
        subprocess.run(command, check=True)
        check(read(tmp_path / "harp.nc"))


@given(
    drawn=with_gaps(),
    scale=st.sampled_from([1, 1e12, 1e14, 2.5e15]),
    missing=st.sampled_from([-9999, -99999.9, -9]),
    edges=st.sampled_from([("Stop",), ("Mid",), ("Stop", "Mid"), ()]),
    special=st.lists(st.sampled_from(["", "12", "A remark, with 2 commas, in it"]), max_size=2),
)
def test_icartt(folder, drawn, scale, missing, edges, special):
    times, columns, kept = drawn
    options = {"scale": scale, "missing": missing, "gaps": (missing, -7777, -8888, -7777)}
    options |= {"edges": edges, "interval": 0.1 if edges else 600, "special": special}
    check(read(icartt(folder / "a.ict", times, columns, **options)), times[kept], columns[kept])


def test_icartt_states_its_place_and_its_quantity(tmp_path):
    path = icartt(tmp_path / "a.ict", location="Ubon, Thailand, 15.2 N, 104.9 E")
    assert read(path, None).stations == [UBON]
    with pytest.raises(ChochoError, match="states no fixed position"):
        read(icartt(path), None)
    with pytest.raises(ChochoError, match="in UTC, and --series-timezone"):
        read(path, timezone="+7")
    for variable, cause in (
        ("CHOCHO, pptv", "a concentration"),
        ("CHOCHO, molec/cm2, CHOCHO, differential slant column", "a slant column"),
    ):
        with pytest.raises(ChochoError, match=cause):
            read(icartt(path, glyoxal=variable))
    with pytest.raises(ChochoError, match="format 2110, and only 1001"):
        read(save(tmp_path, "40, 2110\n"))


@settings(max_examples=20)
@given(
    drawn=with_gaps(),
    unit=st.sampled_from([("moles per square meter", MOLE), ("Dobson Units", 2.6867e16)]),
    fill=st.sampled_from(["-9e99", "-9", "0"]),
    order=st.permutations(range(5)),
)
def test_pandonia(folder, drawn, unit, fill, order):
    times, columns, kept = drawn
    found = read(
        pandonia(folder / "a.txt", times, columns, unit=unit, fill=fill, order=order), None
    )
    assert found.stations == [UBON]
    check(found, times[kept], columns[kept])


def test_what_pandonia_calls_unusable_is_left_out(tmp_path):
    found = read(pandonia(tmp_path / "a.txt", flags=[12, 0, 22]))
    check(found, TIMES[:2], COLUMNS[:2])
    assert found.reading[0].endswith("0 left out as fills, 1 as unusable")


def test_qdoas_with_its_calibration_above(tmp_path):
    head = "Name\tDate (DD/MM/YYYY)\tTime (hh:mm:ss)\tLongitude\tLatitude\t"
    head += "chocho.RMS\tchocho.SlCol(chocho)\tchocho.VCol(no2)\tchocho.VCol(chocho)\t"
    row = "sky\t02/08/2021\t06:45:00\t  104.900000\t   15.200000\t1e-4\t2e15\t8e15\t  {}\t\n"
    text = "# Results obtained using Qdoas\n# Calib.RMS\tCalib.Shift(Ref)\t\n# 1e-3\t0.02\t\n"
    text += f"# {head}\n{row.format('3.5000e+14')}# {head}\n{row.format('9.9692e+306')}"
    found = read(save(tmp_path, text, "Ubon.ASC"), None)
    assert found.stations == [UBON]
    check(found, [np.datetime64("2021-08-02T06:45")], [3.5e14])


@settings(max_examples=12)
@given(series(), st.booleans(), st.booleans(), st.integers(0, 2))
def test_workbooks(folder, drawn, mac, apart, indent):
    times, columns = drawn
    rows = sheet(times, columns)
    if apart:
        rows = [["Date", "Time", "VCD"], *([t.date(), t.time(), x] for t, x in rows[1:])]
    rows = [["Glyoxal at Ubon"], [], *rows, ["Mean", *[None] * apart, 5e14]]
    sheets = {"Notes": [["Made up"]], "Data": [[None] * indent + list(row) for row in rows]}
    check(read(workbook(folder / "a.xlsx", sheets, mac)), times, columns)


def test_the_sheets_of_a_workbook(tmp_path):
    path, double = tmp_path / "a.xlsx", sheet(columns=COLUMNS * 2)
    check(read(workbook(path, {"Pakse": double, "Ubon": sheet()})))
    check(read(path, [UBON, PAKSE]), columns=COLUMNS * 2, name="Pakse")
    check(read(workbook(path, {"HCHO": double, "CHOCHO": sheet()})))
    check(read(workbook(path, {"2020": sheet()[:2], "2021": sheet(TIMES[1:], COLUMNS[1:])})))
    with pytest.raises(ChochoError, match=r"'raw', 'final' .* --series-sheet"):
        read(workbook(path, {"raw": double, "final": sheet()}))
    check(read(path, sheet="Final"))
    sites = workbook(path, {"Sites": [["Site", "Lat", "Lon"], ["Ubon", 15.2, 104.9]]})
    assert read_stations(sites) == [UBON]


def test_a_folder_is_one_series_for_each_station(tmp_path, caplog):
    (tmp_path / "2021").mkdir()
    geoms(tmp_path / "1.h5", TIMES[:2], COLUMNS[:2])
    geoms(tmp_path / "2021" / "2.h5", TIMES[1:], COLUMNS[1:])
    geoms(tmp_path / "no2.h5", name=GLYOXAL.replace("CHOCHO", "NO2"))
    pandonia(tmp_path / "pakse.txt", columns=COLUMNS * 2, station=PAKSE)
    save(tmp_path, "Glyoxal column, time in UTC\nfrom 2021, 2022, and later\n", "README.txt")
    renamed = [Station("Site 1", 15.21, 104.9), Station("Site 2", 15.1, 105.81)]
    for stations, names in ((None, ["UBON", "Pakse"]), (renamed, ["Site 1", "Site 2"])):
        found = read(tmp_path, stations)
        check(found, name=names[0])
        check(found, columns=COLUMNS * 2, name=names[1])
    assert found.reading[0].startswith("1.h5 and 1 more: 4 value(s)")
    assert len(set(caplog.messages)) == 1 and "no2.h5: it holds no vertical" in caplog.text
    check(read(tmp_path))
    assert "1 unlisted station(s): 'Pakse at 15.1, 105.8'" in caplog.text
    check(read(tmp_path / "1.*"), TIMES[:2], COLUMNS[:2])
    with pytest.raises(ChochoError, match="no value for any of the listed stations; it has 'Pakse"):
        read(tmp_path / "pakse.txt")


def test_a_table_s_name_tells_its_station(tmp_path, caplog):
    table(tmp_path, {"time": TIMES, "vcd": COLUMNS}, name="ubon_2021.csv")
    table(tmp_path, {"time": TIMES, "vcd": COLUMNS * 2}, name="b.csv", title="Site: Pakse\n")
    found = read(tmp_path, [UBON, PAKSE])
    check(found)
    check(found, columns=COLUMNS * 2, name="Pakse")
    table(tmp_path, {"time": TIMES, "vcd": COLUMNS * 3}, name="c.csv")
    with pytest.raises(ChochoError, match=r"c\.csv: it does not say which station"):
        read(tmp_path, [UBON, PAKSE])
    read(tmp_path)
    assert "3 time(s) have different values in two files" in caplog.text


@pytest.mark.parametrize(
    ("write", "lost"),
    [
        (geoms, 4),
        (lambda path: geoms(path, kind="hdf4"), 2500),
        (lambda path: geoms(path, kind="NETCDF3_CLASSIC"), 4),
        (lambda path: workbook(path, {"a": sheet()}), 4),
        (icartt, 12),
        (pandonia, 30),
    ],
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, write, lost):
    data = write(tmp_path / "whole").read_bytes()
    for size in (len(data) // 2, len(data) - lost):
        (tmp_path / "cut").write_bytes(data[:size])
        with pytest.raises(ChochoError, match="/cut: "):
            read(tmp_path / "cut")


@pytest.mark.parametrize(
    ("mark", "offset", "damage", "cause"),
    [
        # The length of the first number type, which the library reads into four bytes.
        (b"\x00\x6a", 8, (2000).to_bytes(4), "crashes HDF4"),
        # The first block of descriptors names itself as the next.
        (b"\x0e\x03\x13\x01", 6, (4).to_bytes(4), "damaged"),
        (b"fakeDim1\x00\x06Dim0.0", 11, bytes(4), "damaged"),
    ],
)
def test_damaged_hdf4_is_refused_and_the_next_file_opens(tmp_path, mark, offset, damage, cause):
    data = bytearray(geoms(tmp_path / "whole", kind="hdf4").read_bytes())
    start = data.index(mark) + offset
    data[start : start + len(damage)] = damage
    (tmp_path / "bad").write_bytes(data)
    with pytest.raises(ChochoError, match=f"/bad: .*{cause}"):
        read(tmp_path / "bad")
    check(read(tmp_path / "whole"))


def test_limits(tmp_path, monkeypatch):
    def grown(path, size):
        with path.open("ab") as file:
            file.write(b"\n" * 40_000)
            file.truncate(size + 1)
        return path

    with h5py.File(huge := tmp_path / "huge.h5", "w") as file:
        for name in ("DATETIME", GLYOXAL):
            file.create_dataset(name, (10**10,), "f4", chunks=(1000,))
    with zipfile.ZipFile(bomb := workbook(tmp_path / "bomb.xlsx", {"a": sheet()}), "a") as archive:
        archive.writestr("xl/more.xml", bytes(2**21), zipfile.ZIP_DEFLATED)
    monkeypatch.setattr(limits, "MAX_UNPACKED_WORKBOOK_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 10)
    monkeypatch.setattr(limits, "MAX_SERIES_FILES", 3)
    for path in (
        grown(icartt(tmp_path / "a.ict"), limits.MAX_SERIES_BYTES),
        grown(save(tmp_path, "time,vcd\n"), limits.MAX_SERIES_BYTES),
        grown(pandonia(tmp_path / "a.txt"), limits.MAX_PANDONIA_BYTES),
        grown(workbook(tmp_path / "a.xlsx", {"a": sheet()}), limits.MAX_WORKBOOK_BYTES),
        workbook(tmp_path / "cells.xlsx", {"a": sheet()}),
        huge,
        bomb,
        tmp_path,
    ):
        with pytest.raises(ChochoError, match="than the limit of"):
            read(path)


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"\xd0\xcf\x11\xe0", "save it as plain .xlsx"), (b"\x1f\x8b", "gunzip"), (b"\x89P", "not a")],
)
def test_other_kinds_of_file_are_named(tmp_path, start, message):
    (tmp_path / "a").write_bytes(start + bytes(range(200)))
    with pytest.raises(ChochoError, match=message):
        read(tmp_path / "a")
