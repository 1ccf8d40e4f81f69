"""Chemistry models' files in the layouts in which they come. Every value here is made up."""

import logging
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from chocho_dask import ChochoError, limits
from chocho_dask.amf.apriori import CENTRES, THICKNESS
from chocho_dask.amf.gridded import CurvilinearGrid
from chocho_dask.formats.ancillary.chemistry.model_field import open_chemistry_model
from chocho_dask.formats.ancillary.chemistry.model_levels import ecmwf_edges
from chocho_dask.formats.settings_file import format_settings, read_settings
from chocho_dask.pipeline.fingerprint import fingerprint
from chocho_dask.settings.amf import AmfSettings
from tests.amf.scenes import compute, write_netcdf
from tests.amf.test_model_field import COLUMN, PPTV, SPELLINGS, model

HOUR, AUGUST = np.timedelta64(3600, "s"), np.datetime64("2021-08-01T00:00:00")
few = settings(max_examples=25)


def sample(paths, times, latitude=0.0, longitude=0.0, name=None, **options):
    times = np.array(times, "datetime64[ms]", ndmin=1)
    found = open_chemistry_model(paths, name, **{"climatology": False, "altitude": False} | options)
    found.check_covers(times)
    return found.sample(*np.broadcast_arrays(latitude, longitude, times.astype(float))[:2], times)


def amounts(paths, times, **options):
    """The multiples of the profile of `model()`, whose mean is 21 pptv."""
    return sample(paths, times, **options).profile @ THICKNESS / 21e-12


def series(path, stamps, values, *, bounds=None, since=AUGUST, unit="hours", about=None, **more):
    """`model()` with one multiple of its profile for each time."""
    length = {"minutes": 60, "hours": 3600, "days": 86_400}[unit]

    def numbers(times):
        return (np.array(times, "datetime64[s]") - since).astype(float) / length

    time = {"units": f"{unit} since {since}".replace("T", " ")}
    field = np.multiply.outer(values, PPTV)[..., None, None] * np.ones((3, 4))
    variables = {
        "time": ("time", numbers(stamps), time | ({} if bounds is None else {"bounds": "ends"})),
        "ends": None if bounds is None else ("time two", numbers(bounds), {}),
        "ps": ("time lat lon", np.full((len(stamps), 3, 4), 1e5), {"units": "Pa"}),
        "CHOCHO": ("time lev lat lon", field, {"units": "pptv", **(about or {})}),
    }
    return write_netcdf(path, model(**variables | more))


def with_attributes(path, **attributes):
    with netCDF4.Dataset(path, "a") as file:
        file.setncatts(attributes)
    return path


@few
@given(
    st.sampled_from([1, 3, 6, 24, "month"]),
    st.sampled_from(["start", "middle", "end"]),
    st.sampled_from(["bounds", "GEOS-Chem", "told"]),
    st.sampled_from([1, 2, 4]),
    st.integers(0, 2**32),
)
def test_means_stand_for_their_periods(tmp_path_factory, hours, stamp, stated, per_file, seed):
    folder, random = tmp_path_factory.mktemp("means"), np.random.default_rng(seed)
    if hours == "month":
        edges = (np.datetime64("2019-01") + random.integers(30) + np.arange(5)).astype("M8[s]")
    else:
        edges = AUGUST + (random.integers(99) + np.arange(5)) * hours * HOUR
    middles, values = edges[:-1] + np.diff(edges) // 2, random.uniform(1, 9, 4)
    stamp = "start" if (stated, stamp) == ("GEOS-Chem", "end") else stamp
    stamps = {"start": edges[:-1], "middle": middles, "end": edges[1:]}[stamp]
    for first in range(0, 4, per_file):
        own = slice(first, first + per_file)
        options = {
            "bounds": {
                "bounds": np.column_stack([edges[:-1], edges[1:]])[own],
                "unit": random.choice(["minutes", "hours", "days"]),
            },
            "GEOS-Chem": {
                "about": {"averaging_method": "time-averaged"},
                "since": edges[first],
                "unit": "minutes",
            },
            "told": {"about": {"cell_methods": "time: mean"}},
        }[stated]
        series(folder / f"{random.random()}.nc", stamps[own], values[own], **options)
    told = {"time_stamp": stamp} if stated == "told" else {}
    times = edges[0] + random.uniform(0, 1, 20) * (edges[-1] - edges[0])
    expected = np.interp(times.astype(float), middles.astype(float), values)
    np.testing.assert_allclose(amounts(folder, times, **told), expected, rtol=1e-4)
    for outside in (edges[0] - HOUR // 60, edges[-1] + 2.1 * HOUR):
        with pytest.raises(ChochoError, match="does not cover"):
            amounts(folder, outside, **told)


def test_no_mean_reaches_across_a_gap(tmp_path):
    days = np.array([["2021-08-01", "2021-08-02"], ["2021-08-05", "2021-08-06"]])
    path = series(tmp_path / "m.nc", days[:, 1], [1, 5], bounds=days)
    assert amounts(path, ["2021-08-01T23", "2021-08-05T01"]) == pytest.approx([1, 5], rel=1e-5)
    assert amounts(path, "2021-08-02T01:30") == pytest.approx(1, rel=1e-5)  # The day's last orbit.
    with pytest.raises(ChochoError, match="does not cover 2021-08-03"):
        amounts(path, "2021-08-03")


def test_bounds_of_snapshots_and_of_cdos_means(tmp_path):
    stamps = AUGUST + np.array([0, 24, 48]) * HOUR
    before = np.column_stack([stamps[[0, 0, 1]], stamps])

    def noon(path):
        return amounts(path, "2021-08-01T12").item()

    point = series(
        tmp_path / "a.nc", stamps, [1, 3, 9], bounds=before, about={"cell_methods": "time: point"}
    )
    cam = with_attributes(series(tmp_path / "b.nc", stamps, [1, 3, 9], bounds=before), source="CAM")
    mean = series(tmp_path / "c.nc", stamps, [1, 3, 9], bounds=before)
    assert [noon(point), noon(cam), noon(mean)] == pytest.approx([2, 2, 3], rel=1e-5)
    bounds = np.column_stack([stamps, stamps + 18 * HOUR])
    cdo = series(tmp_path / "d.nc", stamps + 9 * HOUR, [1, 3, 9], bounds=bounds)
    assert amounts(cdo, ["2021-08-01T21", "2021-08-03T23"]) == pytest.approx([2, 9], rel=1e-5)
    dates = ("time", [20210801.25, 20210801.75], {"units": "day as %Y%m%d.%f"})
    assert noon(series(tmp_path / "e.nc", stamps[:2], [1, 5], time=dates)) == pytest.approx(3, 1e-5)


def test_a_lone_geos_chem_mean_serves_what_its_file_or_the_user_states(tmp_path, caplog):
    options = {"about": {"averaging_method": "time-averaged"}, "unit": "minutes"}
    new = series(tmp_path / "new.nc", [AUGUST], [2], **options)
    assert amounts(new, "2021-08-01T20") == pytest.approx(2, rel=1e-5)
    assert "a day is assumed" in caplog.text
    with pytest.raises(ChochoError, match="if they are longer, set model_mean_period"):
        amounts(new, "2021-08-30")
    run = {"start": "2021-08-01 00:00:00z", "end": "2021-09-01 00:00:00z"}
    stated = with_attributes(
        shutil.copy(new, tmp_path / "run.nc"),
        **{f"simulation_{end}_date_and_time": text for end, text in run.items()},
    )
    old = series(tmp_path / "old.nc", ["2021-08-16T12"], [2], **options)
    for path, told in ((new, {"mean_period": "month"}), (stated, {}), (old, {})):
        assert amounts(path, ["2021-08-01", "2021-08-31T23"], **told) == pytest.approx(2, rel=1e-5)
        with pytest.raises(ChochoError, match="does not cover 2021-09-02"):
            amounts(path, "2021-09-02", **told)


def test_a_climatology_of_monthly_means_serves_every_year(tmp_path, caplog):
    months = np.arange("2001-01", "2002-01", dtype="M8[M]")
    bounds = np.column_stack([months, months + 121])
    path = series(tmp_path / "m.nc", months, np.arange(1, 13), bounds=bounds)
    times = ["2021-08-16T12", "2022-01-01"]
    assert amounts(path, times, climatology=True) == pytest.approx([8, 6.5], rel=1e-5)
    with pytest.raises(ChochoError, match="set model_is_climatology"):
        amounts(path, times)
    with netCDF4.Dataset(path, "a") as file:
        file["time"].renameAttribute("bounds", "climatology")
    assert amounts(path, times) == pytest.approx([8, 6.5], rel=1e-5)
    assert not caplog.records
    july = series(tmp_path / "july.nc", months[6:7], [1], bounds=[months[6:8]])
    amounts(july, times, climatology=True)
    assert "for dates outside its means" in caplog.text


def test_monthly_times_without_bounds(tmp_path, caplog):
    months = ["2021-08-01", "2021-09-01"]
    ecmwf = series(tmp_path / "cams.nc", months, [1, 3], about={"GRIB_stepType": "avgua"})
    plain = series(tmp_path / "plain.nc", months, [1, 3])
    for path, told in ((ecmwf, {}), (plain, {"time_stamp": "start"})):
        assert amounts(path, ["2021-08-16T12", "2021-09-30"], **told) == pytest.approx([1, 3], 1e-5)
    assert not caplog.records
    assert amounts(plain, "2021-08-16T12") == pytest.approx(2, rel=1e-5)
    assert "taken as snapshots; if they are means, set model_time_stamp" in caplog.text


def test_files_that_xarray_has_joined(tmp_path):
    paths = [
        series(tmp_path / f"{n}.nc", [AUGUST + n * HOUR], [n], **SPELLINGS["relative coefficients"])
        for n in (1, 3)
    ]
    joined = xr.concat([xr.load_dataset(path) for path in paths], "time", data_vars="all")
    assert joined.hyam.dims == ("time", "lev")
    joined.drop_encoding().to_netcdf(tmp_path / "joined.nc")
    assert amounts(tmp_path / "joined.nc", "2021-08-01T02") == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("valid_time", [True, False])
def test_of_overlapping_forecasts_the_latest_counts(tmp_path, valid_time):
    for day in (0, 1):
        since = {"units": f"hours since 2021-08-0{day + 1}"}
        field = (1 + day) * PPTV[:, None, None] * np.ones((3, 1, 4, 3, 4))
        variables = model(
            time=None,
            forecast_reference_time=("start", [0], since),
            forecast_period=("lead", [0, 24, 48], {"units": "hours"}),
            valid_time=("start lead", [[0, 24, 48]], since) if valid_time else None,
            ps=("lead start lat lon", np.full((3, 1, 3, 4), 1e5), {"units": "Pa"}),
            CHOCHO=("lead start lev lat lon", field, {"units": "pptv"}),
        )
        write_netcdf(tmp_path / f"{9 - day}.nc", variables)
    found = amounts(tmp_path, ["2021-08-01", "2021-08-01T12", "2021-08-03", "2021-08-04"])
    assert found == pytest.approx([1, 1.5, 2, 2], rel=1e-5)


def surface_file(path, hours, **variables):
    axes = {name: model()[name] for name in ("lat", "lon")}
    time = ("time", hours, {"units": "hours since 2021-08-01"})
    return write_netcdf(path, axes | {"time": time} | variables)


def test_the_surface_comes_from_other_files_at_their_own_times(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    path = series(tmp_path / "air.nc", AUGUST + np.array([6, 30, 90]) * HOUR, [1] * 3, ps=None)
    for hours, hpa in (([0, 12], [900, 1000]), ([24, 30], [700, 800])):
        field = np.array(hpa)[:, None, None] * np.ones((3, 4))
        sp = ("time lat lon", field, {"units": "hPa"})
        surface_file(tmp_path / f"sp{hours[0]}.nc", hours, sp=sp)
    surface_file(
        tmp_path / "z.nc", [0], z=("time lat lon", np.full((1, 3, 4), 2.0), {"units": "km"})
    )
    (tmp_path / "HISTORY.rc").write_text("no netCDF")
    for paths in (tmp_path, tmp_path / "*", [path, tmp_path / "[sz]*.nc", path]):
        found = sample(paths, ["2021-08-01T06", "2021-08-02T06"], altitude=True)
        assert found.surface_pressure == pytest.approx([95e3, 80e3])
        assert found.surface_altitude == pytest.approx([2000, 2000])
    assert "CHOCHO in pptv on 4 hybrid or sigma levels, over latitudes -60 to 60" in caplog.text
    assert "surface pressure from sp of sp0.nc" in caplog.text
    with pytest.raises(ChochoError, match="no surface pressure for 2021-08-04T18:00"):
        sample(tmp_path, "2021-08-04T18")


def test_the_fingerprint_covers_every_file(tmp_path):
    conc = series(tmp_path / "GEOSChem.SpeciesConc.1.nc4", [AUGUST], [1], ps=None)
    forms = [AmfSettings(model_file=x) for x in (tmp_path, tmp_path / "*Conc*", conc, [conc])]
    marks = [[fingerprint(form) for form in forms]]
    for _ in range(2):
        with (tmp_path / "GEOSChem.StateMet.1.nc4").open("a") as file:
            file.write("more")
        marks.append([fingerprint(form) for form in forms])
    assert [len(set(own)) for own in zip(*marks, strict=True)] == [3] * 4
    (tmp_path / "log.txt").write_text("no part of the model")
    assert fingerprint(forms[0]) == marks[-1][0]


def test_settings_list_files_from_their_own_folder(tmp_path):
    for day in (0, 1):
        series(tmp_path / f"{day}.nc", [AUGUST + (14 + day) * 24 * HOUR], [1 + day])
    path = tmp_path / "settings.toml"
    path.write_text('[amf]\nmodel_file = ["0.nc", "1.*"]\nmodel_time_stamp = "start"')
    found = read_settings(path)
    column = compute(dict(found.amf), "2021-08-16T12").noise_free_column
    assert column[0, 0] == pytest.approx(2 * COLUMN, rel=1e-4)
    path.write_text(format_settings(found))
    assert read_settings(path) == found
    path.write_text("[amf]\nmodel_file = []")
    with pytest.raises(
        ChochoError, match=r"amf\.model_file: should be a path in quotes, or a list"
    ):
        read_settings(path)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        *(("control.nc", 16.8), ("means_start.nc", 12.6), ("means_end.nc", 12.6)),
        *(("one_month.nc", 12.7), ("geos_chem_means.nc4", 12.6), ("geos_chem", 16.8)),
        *(("cams_model_levels", 18.9), ("cams_pressure_levels", 16.8), ("wrfout_d01", 16.8)),
    ],
)
def test_the_outside_cases_serve_as_the_a_priori(shared, name, column):
    given, time = {"model_file": shared / "cases/models" / name}, "2021-08-15T11:28"
    place = np.array([27.0]), np.array([26.0])
    surface = sample(given["model_file"], time, *place).surface_pressure
    result = compute(given, time, latitude=27, longitude=26, surface_pressure=surface)
    assert result.noise_free_column[0, 0] / 6.02214e13 == pytest.approx(column, rel=0.01)


def test_glyoxal_is_told_from_its_namesakes(tmp_path):
    def field(factor, units="pptv"):
        return model()["CHOCHO"][0], model()["CHOCHO"][1] * 1e12 * factor, {"units": units}

    others = {"methyl_glyoxal": field(7), "Jval_GLYX": field(8, "s-1"), "SpeciesRst_GLYX": field(9)}
    path = write_netcdf(tmp_path / "m.nc", model(CHOCHO=None, SpeciesConc_GLYX=field(2), **others))
    assert amounts(path, "2021-08-15") == pytest.approx(2, rel=1e-5)
    path = write_netcdf(tmp_path / "m.nc", model(CHOCHO=None, methyl_glyoxal=field(7)))
    with pytest.raises(ChochoError, match="cannot tell which variable is glyoxal"):
        amounts(path, "2021-08-15")


def test_ecmwfs_tables_give_its_published_pressures():
    """ECMWF lists each level's pressure over a surface at 1013.25 hPa."""
    for levels, published in (
        (137, {1: 0.01, 60: 98.4164, 100: 589.6797, 120: 920.9193, 137: 1012.0494}),
        (60, {1: 0.1, 60: 1012.0494}),
    ):
        edges = [0.01, 1013.25] @ ecmwf_edges(levels)
        assert edges.size == levels + 1 and (np.diff(edges) > 0).all()
        for level, hpa in published.items():
            assert edges[level - 1 : level + 1].mean() == pytest.approx(hpa, abs=1e-3)


@few
@given(
    st.sampled_from([60, 137]),
    st.sampled_from(["GRIB_NV", "GRIB_pv", "long_name"]),
    st.integers(1, 25),
    st.integers(0, 2**32),
)
def test_numbered_levels_in_any_order_and_cut(tmp_path_factory, levels, sign, top, seed):
    random = np.random.default_rng(seed)
    numbers, surface = random.permutation(np.arange(top, levels + 1)), random.uniform(7e4, 1.03e5)
    edges, pptv = [1, surface] @ ecmwf_edges(levels), random.uniform(0, 50, levels)
    about = {"GRIB_NV": 2 * levels + 2, "GRIB_pv": ecmwf_edges(levels).ravel(), "long_name": "-"}
    field = pptv[numbers - 1, None, None] * np.ones((2, 1, 3, 4)) * 1e-12 * 58.036 / 28.9647
    lnsp = np.where(numbers[:, None, None] == top, np.log(surface), np.nan) * np.ones((2, 1, 3, 4))
    variables = model(
        lev=("lev", numbers, {"long_name": "model_level_number"} if sign == "long_name" else {}),
        CHOCHO=("time lev lat lon", field, {"units": "kg kg**-1", sign: about[sign]}),
        lnsp=("time lev lat lon", lnsp, {}),
        **dict.fromkeys(["hyam", "hybm", "hyai", "hybi", "ps"]),
    )
    found = sample(write_netcdf(tmp_path_factory.mktemp("cams") / "m.nc", variables), "2021-08-15")
    mean = (pptv * np.diff(edges))[top - 1 :].sum() / surface
    assert found.profile[0] @ THICKNESS * 1e12 == pytest.approx(mean, rel=1e-4)


def stereographic(y, x, centre, turn):
    """Latitude and longitude of points that lie y and x radians from a centre, on a turned map."""
    north, east = np.radians(centre)
    z = (x + 1j * y) * np.exp(1j * turn)
    arc, bearing = 2 * np.arctan(abs(z) / 2), np.arctan2(z.real, z.imag)
    sine = np.sin(north) * np.cos(arc) + np.cos(north) * np.sin(arc) * np.cos(bearing)
    across = np.cos(north) * np.cos(arc) - np.sin(north) * np.sin(arc) * np.cos(bearing)
    longitude = east + np.arctan2(np.sin(arc) * np.sin(bearing), across)
    return np.degrees(np.arcsin(sine)), (np.degrees(longitude) + 180) % 360 - 180


centres = st.tuples(st.floats(-89, 89), st.floats(-180, 180))


@given(centres, st.floats(0, 6.3), st.floats(1e-4, 1e-2), st.integers(0, 2**32))
def test_a_projected_grid_is_located_anywhere_on_earth(centre, turn, step, seed):
    grid = CurvilinearGrid(*stereographic(*np.mgrid[-5:6, -8:9] * step, centre, turn))
    y, x = np.random.default_rng(seed).uniform(-12, 12, (2, 200))
    *_, row, column = grid.locate(*stereographic(y * step, x * step, centre, turn))
    inside = (abs(y) < 5.98) & (abs(x) < 8.98)
    np.testing.assert_allclose(
        [row[inside] - 6, column[inside] - 9], [y[inside], x[inside]], atol=0.01
    )
    assert np.isnan(row[(abs(y) > 6.02) | (abs(x) > 9.02)]).all()


def write_wrf(path, hour, centre, sigma, factor):
    """A field of `factor` * (20 + x + 2 y) * 2 p/ps pptv, over a surface that slopes."""
    y, x = np.mgrid[-3:4, -4:5]
    surface, field = 9e4 + 1e3 * x, "Time bottom_top south_north west_east"
    pressure, place = sigma[:, None, None] * surface, stereographic(y / 200, x / 200, centre, 0.3)
    ppmv = factor * (20 + x + 2 * y) * 2e-6 * sigma[:, None, None]
    variables = {
        "XLAT": ("Time south_north west_east", [place[0]], {"units": "degree_north"}),
        "XLONG": ("Time south_north west_east", [place[1]], {"units": "degree_east"}),
        "XLAT_U": ("Time south_north stagger", np.zeros((1, 7, 10)), {"units": "degree_north"}),
        "PSFC": ("Time south_north west_east", [surface], {"units": "Pa"}),
        "HGT": ("Time south_north west_east", [500 - 80 * x], {"units": "m"}),
        "P": (field, [0.03 * pressure], {"units": "Pa"}),
        "PB": (field, [0.97 * pressure], {"units": "Pa"}),
        "E_GLY": (field, [pressure], {"units": "mol km^-2 hr^-1"}),
        "gly": (field, [ppmv], {"units": "ppmv"}),
    }
    with netCDF4.Dataset(write_netcdf(path, variables), "a") as file:
        file.createDimension("DateStrLen", 19)
        text = np.array(list(f"2021-08-15_{hour:02d}:00:00"), "S1")
        file.createVariable("Times", "S1", ("Time", "DateStrLen"))[0] = text


@settings(max_examples=10)
@given(centres, st.integers(30, 60), st.booleans())
def test_wrf_chem_in_hourly_files(tmp_path_factory, centre, levels, upward):
    folder, sigma = tmp_path_factory.mktemp("wrf"), (np.arange(levels) + 0.5) / levels
    for hour in (9, 10):
        path = folder / f"wrfout_d01_2021-08-15_{hour:02d}:00:00"
        write_wrf(path, hour, centre, sigma[::-1] if upward else sigma, hour - 8)
    y, x = np.array([[0.3, -2.5, 9], [1.7, -3.2, 0]])
    place = stereographic(y / 200, x / 200, centre, 0.3)
    found = sample(folder, ["2021-08-15T09:15"] * 3, *place, altitude=True)
    mean = np.where(y < 9, 1.25e-12 * (20 + x + 2 * y), np.nan)
    np.testing.assert_allclose(found.profile @ THICKNESS, mean, rtol=1e-3)
    np.testing.assert_allclose(found.profile[0, :30], 2 * mean[0] * CENTRES[:30], rtol=0.03)
    np.testing.assert_allclose(found.surface_pressure[:2], 9e4 + 1e3 * x[:2], rtol=1e-4)
    np.testing.assert_allclose(found.surface_altitude[:2], 500 - 80 * x[:2], rtol=1e-3)


@pytest.mark.parametrize("fill", [-999, 1e20, -9e33])
def test_undeclared_fill_values_are_left_out_and_counted(tmp_path, caplog, fill):
    field = model()["CHOCHO"][1] * 1e12
    field[:, :2, 1, 1] = fill - 0.5
    path = write_netcdf(
        tmp_path / "m.nc", model(CHOCHO=("time lev lat lon", field, {"units": "ppt"}))
    )
    assert amounts(path, "2021-08-15", longitude=45.0) == pytest.approx(1, rel=1e-5)
    assert "2 values of CHOCHO at one time are left out as fill values" in caplog.text


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_lacks_its_last_value_is_refused(tmp_path, kind):
    whole, path = xr.load_dataset(series(tmp_path / "m.nc", [AUGUST], [1])), tmp_path / "cut.nc"
    whole.to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=["time"])
    assert amounts(path, AUGUST) == pytest.approx(1, rel=1e-5)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ChochoError, match=r"cut\.nc: the file is truncated"):
        amounts(path, AUGUST)


def test_what_is_ambiguous_or_too_large_is_refused(tmp_path, monkeypatch):
    days = AUGUST + np.array([0, 24]) * HOUR
    mean, bounds = {"cell_methods": "time: mean"}, np.column_stack([days, days + 24 * HOUR])
    month = {"bounds": [["2021-08-01", "2021-09-01"]]}
    for n, (files, message) in enumerate(
        (
            ([(days, {"about": mean})], "start of a period or its end; set model_time_stamp"),
            ([(days, {}), (days, {})], "starts at the same time as 0.nc"),
            ([(days, {}), (days + HOUR, {"bounds": bounds})], "means .* and 0.nc snapshots"),
            ([(days, {"bounds": bounds}), (days[:1], month)], "its means overlap those of"),
            ([(days, {}), (days + HOUR, {"lat": ("lat", [1, 2, 3], {})})], "matches one domain"),
            ([(days, {"about": {"units": "mol/mol"}})], "would reach 1.0e\\+02 mol/mol"),
            ([], "holds no netCDF file"),
        )
    ):
        (folder := tmp_path / str(n)).mkdir()
        for index, (stamps, options) in enumerate(files):
            series(folder / f"{index}.nc", stamps, np.ones(len(stamps)), **options)
        with pytest.raises(ChochoError, match=message):
            amounts(folder, days[0])
    for name, content, message in (
        ("cams.grib", b"GRIB....", "cams.grib: this is GRIB"),
        ("cams.zip", b"PK\x03\x04....", "cams.zip: .*unpack it"),
        ("cut.nc", b"", "cut.nc: the file is empty"),
    ):
        (folder / name).write_bytes(content)
        with pytest.raises(ChochoError, match=message):
            amounts(folder, days[0])
        (folder / name).unlink()
    monkeypatch.setattr(limits, "MAX_MODEL_FILES", 1)
    monkeypatch.setattr(limits, "MAX_MODEL_TIMES", 1)
    for name, message in (("1", "at most 1 files"), ("1/0.nc", "beyond the limit of 1 times")):
        with pytest.raises(ChochoError, match=message):
            amounts(tmp_path / name, days[0])


#: Sigma at the edges of six levels. As in GEOS-Chem, the two lowest are equally thick.
SIGMA = np.array([1, 0.985, 0.97, 0.9, 0.6, 0.2, 0])
MIDDLES = (SIGMA[1:] + SIGMA[:-1]) / 2
PLACES = {
    "lat": ("lat", [-10.0, 0, 10], {"units": "degrees_north"}),
    "lon": ("lon", [-10.0, 0, 10], {"units": "degrees_east"}),
    "time": ("time", [0.0, 1440], {"units": "minutes since 2021-08-15 00:00:00"}),
}


def field(levels, units, dimension="lev", days=(1, 1)):
    values = np.multiply.outer(days, levels)[..., None, None] * np.ones((3, 3))
    about = {"units": units, "averaging_method": "time-averaged"}
    return f"time {dimension} lat lon", values, about


@pytest.mark.parametrize("hybrid", [True, False])
@pytest.mark.parametrize("given", ["PMID", "PEDGE", "both", "lower edges", "SatDiagnEdge"])
def test_geos_chems_collection_for_overpasses(tmp_path, given, hybrid):
    middles = {"SatDiagnPMID": field(900 * MIDDLES, "hPa")}
    edges = {"SatDiagnPEDGE": field(900 * SIGMA, "hPa", "ilev")}
    own = {
        "PMID": middles,
        "PEDGE": edges,
        "both": middles | edges,
        "lower edges": {"SatDiagnPEdge": field(900 * SIGMA[:-1], "hPa")},
        "SatDiagnEdge": {} if hybrid else middles,
    }[given]
    if hybrid:
        own |= {"hyam": ("lev", 0 * MIDDLES, {"units": "hPa"}), "hybm": ("lev", MIDDLES, {})}
    own["SatDiagnConc_GLYX"] = field(np.full(6, 50e-12), "mol mol-1 dry", days=(1, 3))
    own["SatDiagnColumn_GLYX"] = field(np.ones(6), "molec m-2")
    path = write_netcdf(tmp_path / "GEOSChem.SatDiagn.20210815_0000z.nc4", PLACES | own)
    if given == "SatDiagnEdge":
        write_netcdf(tmp_path / "GEOSChem.SatDiagnEdge.20210815_0000z.nc4", PLACES | edges)
    found = sample(path, ["2021-08-15T22", "2021-08-16T02"])
    assert found.surface_pressure == pytest.approx(9e4, rel=1e-5)
    # Each day's overpass stands alone, and is not mixed with the next day's.
    assert found.profile[:, :20] == pytest.approx(np.repeat([[50e-12], [150e-12]], 20, 1), 1e-4, 0)


@pytest.mark.parametrize("p0", [None, 1e5, 1e3])
def test_cam_without_its_reference_pressure(tmp_path, caplog, p0):
    a = np.array([0, 0, 0.01, 0.05, 0.15, 0.1])
    variables = PLACES | {
        "hybm": ("lev", MIDDLES - a, {}),
        "PS": ("time lat lon", np.full((2, 3, 3), 8e4), {"units": "Pa"}),
        "GLYOXAL": field([90, 80, 60, 30, 10, 1], "pptv"),
    }
    whole = write_netcdf(tmp_path / "a.nc", variables | {"hyam": ("lev", a * 1e5, {"units": "Pa"})})
    variables |= {"hyam": ("lev", a, {})} | ({"P0": ("", p0, {})} if p0 else {})
    with caplog.at_level(logging.INFO):
        found = sample(write_netcdf(tmp_path / "b.nc", variables), "2021-08-15T12")
    np.testing.assert_allclose(found.profile, sample(whole, "2021-08-15T12").profile, rtol=1e-6)
    assert ("CAM's P0 of 1000 hPa" in caplog.text) == (p0 is None)
