import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.amf.apriori import THICKNESS, regrid
from chocho_dask.errors import InputError
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps.ancillary import check_sources
from tests.amf.scenes import NOON, compute, write_netcdf

FIELD = "time lev lat lon"
PPTV = np.array([100.0, 40, 10, 0])
# With a surface at 1000 hPa, the edges are at 1000, 900, 700, 400 and 0 hPa.
A_EDGES, B_EDGES = np.array([0, 5e3, 15e3, 20e3, 0]), np.array([1, 0.85, 0.55, 0.2, 0])
A, B = ((edges[1:] + edges[:-1]) / 2 for edges in (A_EDGES, B_EDGES))
# 100 * 0.1 + 40 * 0.2 + 10 * 0.3 = 21 pptv of 2.1201e25 molec/cm2.
PER_PPTV = 2.1201e13
COLUMN = 21 * PER_PPTV


def field(profile):
    return np.broadcast_to(np.asarray(profile)[:, None, None], (2, len(profile), 3, 4))


def model(**changes):
    variables = {
        "time": ("time", [0, 24], {"units": "hours since 2021-08-15"}),
        "lat": ("lat", [-60, 0, 60], {}),
        "lon": ("lon", [0, 90, 180, 270], {}),
        "lev": ("lev", [1, 2, 3, 4], {"formula_terms": "ap: hyam b: hybm ps: ps"}),
        "hyam": ("lev", A, {"units": "Pa"}),
        "hybm": ("lev", B, {}),
        "hyai": ("edge", A_EDGES, {"units": "Pa"}),
        "hybi": ("edge", B_EDGES, {}),
        "ps": ("time lat lon", np.full((2, 3, 4), 1e5), {"units": "Pa"}),
        "CHOCHO": (FIELD, field(PPTV * 1e-12), {"units": "mol mol-1"}),
    }
    return {name: value for name, value in (variables | changes).items() if value is not None}


@pytest.fixture
def written(tmp_path):
    return lambda **changes: {"model_file": write_netcdf(tmp_path / "model.nc", model(**changes))}


SPELLINGS = {
    "plain": {},
    "mass ratio": {"CHOCHO": (FIELD, field(PPTV * 2.00368e-12), {"units": "kg kg**-1"})},
    "standard name": {
        "CHOCHO": None,
        "q": (
            FIELD,
            field(PPTV),
            {"units": "1e-12", "standard_name": "mole_fraction_of_glyoxal_in_air"},
        ),
    },
    "top first": {
        "CHOCHO": (FIELD, field(PPTV[::-1] / 1e3), {"units": "ppbv"}),
        "hyam": ("lev", A[::-1], {"units": "Pa"}),
        "hybm": ("lev", B[::-1], {}),
    },
    "transposed": {"CHOCHO": ("lon lat lev time", field(PPTV).T, {"units": "pptv"})},
    "GEOS-Chem": {
        "CHOCHO": None,
        "SpeciesConcVV_GLYX": (FIELD, field(PPTV * 1e-12), {"units": "mol mol-1 dry"}),
        "lev": ("lev", B, {"units": "level", "formula_terms": "a: hyam b: hybm p0: P0 ps: PS"}),
        "P0": ("", 1000, {"units": "hPa"}),
        "hyam": ("lev", A / 100, {"units": "hPa"}),
        "hyai": ("edge", A_EDGES / 100, {"units": "hPa"}),
        "ps": None,
        "Met_PSC2WET": ("time lat lon", np.full((2, 3, 4), 1e3), {"units": "hPa"}),
    },
    "relative coefficients": {
        "lev": ("lev", A / 100 + B * 1000, {"units": "hPa"}),
        "P0": ("", 1e5, {"units": "Pa"}),
        "hyam": ("lev", A / 1e5, {}),
        "hyai": ("edge", A_EDGES / 1e5, {}),
    },
    "bounds": {
        "lev": ("lev", B, {"formula_terms": "ap: hyam b: hybm ps: ps", "bounds": "lev_bnds"}),
        "lev_bnds": ("lev two", np.zeros((4, 2)), {"formula_terms": "ap: ab b: bb ps: ps"}),
        "ab": ("lev two", np.c_[A_EDGES[:-1], A_EDGES[1:]], {"units": "Pa"}),
        "bb": ("lev two", np.c_[B_EDGES[:-1], B_EDGES[1:]], {}),
        "hyai": None,
        "hybi": None,
    },
    "lowest ECMWF levels": {
        "lev": ("lev", [2, 3, 4], {}),
        "hyam": ("all", A[::-1], {"units": "Pa"}),
        "hybm": ("all", B[::-1], {}),
        "CHOCHO": (FIELD, field(PPTV[2::-1]), {"units": "pptv"}),
        "ps": None,
        "lnsp": ("time lat lon", np.full((2, 3, 4), np.log(1e5)), {}),
    },
    "forecast": {
        "time": None,
        "start": ("start", [0], {"units": "hours since 2021-08-15"}),
        "valid_time": ("time start", [[0], [24]], {"units": "hours since 2021-08-15"}),
        "CHOCHO": ("time start lev lat lon", field(PPTV)[:, None], {"units": "pptv"}),
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_layouts_of_one_field_give_its_profile(written, spelling):
    result = compute(written(**SPELLINGS[spelling]))
    assert result.noise_free_column[0, 0] == pytest.approx(COLUMN, rel=1e-4)
    np.testing.assert_allclose(result.apriori[0, 0, [0, 14, 22, 39]] * 1e12, PPTV, rtol=1e-4)


def test_pressure_levels_below_the_ground_are_ignored(written):
    settings = written(
        lev=("lev", [1000, 925, 800, 600], {"units": "hPa"}),
        CHOCHO=(FIELD, field([np.nan, 1e4, 30, 10]), {"units": "pptv"}),
        ps=("time lat lon", np.full((2, 3, 4), 9e4), {"units": "Pa"}),
        **dict.fromkeys(["hyam", "hybm", "hyai", "hybi"]),
    )
    # 30 pptv from 900 to 700 hPa, and 10 from there to 500.
    column = compute(settings, surface_pressure=9e4).noise_free_column
    assert column[0, 0] == pytest.approx(8 * PER_PPTV, rel=1e-4)


@pytest.mark.parametrize("longitudes", [[0, 90, 180, 270], [-180, -90, 0, 90]])
def test_interpolation_in_space_and_time(written, longitudes):
    east, north = 1 + np.mod(longitudes, 360) / 90, np.array([3, 1, 1])[:, None]
    values = field(PPTV) * east * north * np.array([1, 5])[:, None, None, None]
    settings = written(
        lon=("lon", longitudes, {}),
        lat=("lat", [60, 0, -60], {}),
        CHOCHO=(FIELD, values, {"units": "pptv"}),
    )
    time = ["2021-08-15T06", "2021-08-15T00", "2021-08-16T01", "NaT", "2021-08-15"]
    result = compute(
        settings, time, latitude=[30, 0, 90, 0, np.nan], longitude=[-30, 135, 180, 0, 0]
    )
    expected = [2 * 2 * 2, 2.5, 3 * 3 * 5, np.nan, np.nan]
    np.testing.assert_allclose(result.noise_free_column[:, 0] / COLUMN, expected, rtol=1e-4)


def test_a_regional_model_across_the_date_line_serves_land_within_it(written):
    settings = written(lon=("lon", [170, 180, -170, -160], {}))
    result = compute(settings, longitude=[-175, 175, 0, 0], land_ocean_flag=[1, 1, 1, 0])
    assert np.isfinite(result.factor[:, 0]).tolist() == [True, True, False, True]


def test_the_sea_takes_the_model_only_on_request(written):
    settings = written()
    assert compute(settings, land_ocean_flag=0).factor == compute(land_ocean_flag=0).factor
    over_sea = compute(settings | {"model_over_sea": True}, land_ocean_flag=0)
    assert over_sea.factor == compute(settings).factor


def test_surface_pressure_follows_the_terrain(written):
    terrain = ("lat lon", np.full((3, 4), 9806.65), {"units": "m**2 s**-2"})
    settings = written(z=terrain) | {"surface_pressure": "model"}
    result = compute(settings, surface_altitude=[1000, 3000, np.nan], surface_pressure=np.nan)
    expected = np.array([1, 0.77390, np.nan])
    np.testing.assert_allclose(result.surface_pressure[:, 0], 1e5 * expected, rtol=1e-4)
    np.testing.assert_allclose(result.noise_free_column[:, 0], COLUMN * expected, rtol=1e-4)


def test_another_year_needs_a_climatology(written):
    values = field(PPTV) * np.array([1, 3])[:, None, None, None]
    settings = written(
        time=("time", [0, 1], {"units": "days since 2018-08-15", "calendar": "noleap"}),
        CHOCHO=(FIELD, values, {"units": "pptv"}),
    )
    with pytest.raises(InputError, match="does not cover 2021-08-15T12:00"):
        check_sources(AmfSettings(**settings), NOON, NOON)
    result = compute(settings | {"model_is_climatology": True})
    assert result.noise_free_column[0, 0] == pytest.approx(2 * COLUMN, rel=1e-4)


def test_a_changed_file_is_read_again(written):
    before = compute(written()).noise_free_column
    after = compute(written(CHOCHO=(FIELD, field(2 * PPTV), {"units": "pptv"}))).noise_free_column
    assert after == pytest.approx(2 * before)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"CHOCHO": None}, "set model_variable"),
        ({"CHOCHO": (FIELD, field(PPTV), {"units": "1"})}, "has units '1'"),
        ({"CHOCHO": (FIELD, field(PPTV * np.nan), {"units": "pptv"})}, "no usable profile"),
        ({"CHOCHO": ("time lat lon", np.ones((2, 3, 4)), {"units": "pptv"})}, "over levels"),
        ({"ps": None}, "no surface pressure"),
        ({"ps": ("lat lon", np.full((3, 4), 1e3), {"units": "Pa"})}, "check its units"),
        ({"hybm": None}, "cannot tell the pressures"),
        ({"lat": None}, "no one-dimensional latitude"),
        ({"time": ("time", [0, 1], {"units": "moons since ever"})}, "cannot read the times"),
        ({"time": ("time", [0, 3], {"units": "hours since 2021-08-15"})}, "does not cover"),
    ],
)
def test_faults_are_named_before_the_run(written, changes, cause):
    with pytest.raises(InputError, match=rf"model\.nc: .*{cause}"):
        check_sources(AmfSettings(**written(**changes)), NOON, NOON)


@given(st.lists(st.tuples(st.floats(1e-3, 1), st.floats(0, 1e3)), min_size=1, max_size=140))
def test_regridding_conserves_the_column(levels):
    depth, ratio = np.array(levels).T
    depth /= depth.sum()
    edges = 1 - np.append(0, depth.cumsum())
    layers = regrid(ratio[None], edges * 3e4, edges * 2 / 3, np.array([9e4]))
    assert layers[0] @ THICKNESS == pytest.approx(ratio @ depth, rel=1e-5, abs=1e-9)
