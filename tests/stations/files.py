"""Made-up series, and their writing in each format."""

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import strategies as st

from chocho_dask.analysis.stations.readers.records import Hints, Station
from chocho_dask.analysis.stations.readers.series import read_series

UBON = Station("Ubon", 15.2, 104.9)
MOLE = 6.02214076e19
GLYOXAL = "CHOCHO.COLUMN.TROPOSPHERIC_SCATTER.SOLAR.OFFAXIS"
TIMES = np.array(["2021-08-14T23:45", "2021-08-15T04:45", "2021-08-15T06:15"], "M8[s]")
COLUMNS = np.array([2.125e14, 5.375e14, 4.625e14])


@st.composite
def series(draw):
    """Times of 2018 to 2030, on whole minutes, of which one is after the 12th of a month."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    first = np.datetime64("2018-01") + random.integers(150) + np.timedelta64(14, "D")
    steps = np.cumsum(random.integers(7, 900, random.integers(4, 12)))
    times = (first + steps.astype("m8[m]")).astype("M8[s]")
    return times, random.uniform(1e14, 1.4e15, len(times))


def read(path, stations=(UBON,), **hints):
    return read_series([path], stations, Hints(**hints))


def check(found, times=TIMES, columns=COLUMNS, name="Ubon"):
    own = found.series[name]
    np.testing.assert_array_equal(own.times, times)
    assert own.columns == pytest.approx(columns, rel=2e-4)


def save(folder, text, name="series.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def table(folder, columns, *, mark=",", title="", name="series.csv"):
    """`columns` are the cells by heading."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    lines = (mark.join(f'"{x}"' if mark in str(x) else str(x) for x in row) for row in rows)
    return save(folder, title + "\n".join(lines) + "\n", name)


def days_since(times, start):
    return (times - np.datetime64(start)) / np.timedelta64(1, "D")


def geoms(
    path, times=TIMES, columns=COLUMNS, *, kind="hdf5", unit=("Pmolec cm-2", 1e15), fill=-90000.0,
    station=UBON, name=GLYOXAL, more=None,
):  # fmt: skip
    """NaN becomes the fill value. An error, a prior and another gas come before glyoxal."""
    values = np.where(np.isnan(columns), fill, columns / unit[1])
    variables = {
        "DATETIME": (days_since(times, "2000-01-01"), "MJD2K"),
        "LATITUDE.INSTRUMENT": ([station.latitude], "deg"),
        "LONGITUDE.INSTRUMENT": ([station.longitude], "deg"),
        GLYOXAL.replace("CHOCHO", "H2CO"): (values * 20, unit[0]),
        f"{GLYOXAL}_APRIORI": (values * 2, unit[0]),
        f"{GLYOXAL}_UNCERTAINTY.RANDOM.STANDARD": (values / 5, unit[0]),
        name: (values.astype("f4"), unit[0]),
        **(more or {}),
    }
    contents = {
        key: (np.asarray(own), {"VAR_UNITS": text, "VAR_FILL_VALUE": fill})
        for key, (own, text) in variables.items()
    }
    {"hdf4": _hdf4, "hdf5": _hdf5}.get(kind, _netcdf)(path, contents, station.name.upper(), kind)
    return path


def _hdf5(path, contents, location, kind):
    with h5py.File(path, "w") as file:
        file.attrs["DATA_LOCATION"] = np.bytes_(location)
        for name, (values, attributes) in contents.items():
            own = file.create_dataset(name, data=values)
            own.attrs["VAR_UNITS"] = np.bytes_(attributes["VAR_UNITS"])
            own.attrs["VAR_FILL_VALUE"] = np.array([attributes["VAR_FILL_VALUE"]], values.dtype)


def _netcdf(path, contents, location, kind):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.DATA_LOCATION = location
        for name, (values, attributes) in contents.items():
            if (axis := f"n{len(values)}") not in file.dimensions:
                file.createDimension(axis, len(values))
            own = file.createVariable(name, values.dtype, axis)
            own[:] = values
            own.setncatts(attributes)


def _hdf4(path, contents, location, kind):
    hdf = pytest.importorskip("pyhdf.SD")
    file = hdf.SD(str(path), hdf.SDC.WRITE | hdf.SDC.CREATE | hdf.SDC.TRUNC)
    file.DATA_LOCATION = location
    for name, (values, attributes) in contents.items():
        code = hdf.SDC.FLOAT32 if values.dtype == "f4" else hdf.SDC.FLOAT64
        own = file.create(name, code, len(values))
        own[:] = values
        for key, value in attributes.items():
            setattr(own, key, value)
        own.endaccess()
    file.end()


def icartt(
    path, times=TIMES, columns=COLUMNS, *, scale=1e14, missing=-9999, gaps=(-8888,), special=(),
    edges=("Stop",), interval=0, location="Ubon", glyoxal="CHOCHO_VCD, molec/cm2",
):  # fmt: skip
    """Measurements of ten minutes. NaN becomes each of `gaps` in turn."""
    day = (times[0] - np.timedelta64(300, "s")).astype("M8[D]")
    seconds = (times - day).astype(int)
    variables = [*(f"Time_{x}, seconds" for x in edges), "HCHO_VCD, molec/cm2", glyoxal]
    comments = [f"LOCATION: {location}", "ULOD_FLAG: -7777", "LLOD_FLAG: -8888"]
    comments.append(", ".join(["Time_Start", *(x.split(",")[0] for x in variables)]))
    head = ["Team", "Institute", "MAX-DOAS", "TEST", "1, 1"]
    head += [f"{day.item():%Y, %m, %d}, 2031, 01, 01", interval, "Time_Start, seconds"]
    head += [len(variables), ", ".join(["1"] * len(edges) + ["1E16", f"{scale:g}"])]
    head += [", ".join([str(missing)] * len(variables)), *variables, len(special), *special]
    head += [len(comments), *comments]
    rows = []
    for at, (second, column) in enumerate(zip(seconds, columns, strict=True)):
        value = gaps[at % len(gaps)] if np.isnan(column) else f"{column / scale:.7g}"
        ends = [second + 300 * (x == "Stop") for x in edges]
        rows.append(", ".join(map(str, [second - 300, *ends, 1.25, value])))
    path.write_text("\n".join(map(str, [f"{len(head) + 1}, 1001", *head, *rows])) + "\n")
    return path


def pandonia(
    path, times=TIMES, columns=COLUMNS, *, unit=("moles per square meter", MOLE), fill="-9e99",
    flags=None, order=range(5), station=UBON,
):  # fmt: skip
    """Rows end with profiles of different lengths."""
    amount, count = f"vertical column amount [{unit[0]}]", len(times)
    values = [fill if np.isnan(x) else f"{x / unit[1]:.6e}" for x in columns]
    described = [
        (f"Independent uncertainty of glyoxal tropospheric {amount}, -8=failed", [1e-6] * count),
        (f"Formaldehyde tropospheric {amount}, -9e99=failed", [1e-4] * count),
        (f"Glyoxal tropospheric {amount}, {fill}=retrieval not successful", values),
        ("Glyoxal surface concentration [mol/m3], -9e99=failed", [2e-9] * count),
        ("L2 data quality flag for glyoxal, 0=high quality, 12=low quality, 20=unusable high "
         "quality, 22=unusable low quality", flags or [0] * count),
    ]  # fmt: skip
    stamps = [f"{time:%Y%m%dT%H%M%S}.0Z" for time in times.tolist()]
    first = "UT date and time for measurement center, yyyymmddThhmmssZ (ISO 8601)", stamps
    described = [first, *(described[at] for at in order)]
    lines = [
        "File generation date: 20310101T000000.0Z",
        "Full location name: University of Somewhere",
        f"Short location name: {station.name}",
        f"Location latitude [deg]: {station.latitude}",
        f"Location longitude [deg]: {station.longitude}",
        "-" * 80,
        *(f"Column {at}: {about}" for at, (about, _) in enumerate(described, 1)),
        "From Column 7: Optional results for higher layers",
        "-" * 80,
    ]
    for at in range(count):
        lines.append(" ".join([*(str(own[at]) for _, own in described), *["0.5"] * (at % 3 * 2)]))
    path.write_text("\n".join(lines) + "\n", "latin-1")
    return path
