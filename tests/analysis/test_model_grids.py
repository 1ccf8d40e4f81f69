"""Grids on a model's cells, further variables, colour limits, and grids that are made in bands."""

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.image import imread

from chocho_dask import ChochoError, grid, merge_grids, open_l2, ratio
from chocho_dask.analysis.grids import map_layout
from chocho_dask.analysis.grids.binning import Cells
from tests.analysis.l2_files import COLUMN, as_dataset, squares, write_formaldehyde, write_l2
from tests.analysis.pages import chocho
from tests.analysis.test_error_parts import budget
from tests.analysis.test_kernel_grids import BOX, write_with_kernels
from tests.analysis.test_series import tilted

pytestmark = pytest.mark.usefixtures("in_this_thread")
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
#: Latitudes, longitudes, the first three edges of latitude, and the first two of longitude.
MODELS = {
    "GEOS-Chem 2x2.5": (
        np.r_[-89.5, -88:89:2, 89.5],
        np.r_[-180:180:2.5],
        [-90, -89, -87],
        [-181.25, -178.75],
    ),
    "GEOS-Chem 4x5": (
        np.r_[-89, -86:87:4, 89],
        np.r_[-180:180:5.0],
        [-90, -88, -84],
        [-182.5, -177.5],
    ),
    "CAM": (
        np.linspace(-90, 90, 96),
        np.r_[0:360:2.5],
        [-90, -90 + 90 / 95, -90 + 270 / 95],
        [-1.25, 1.25],
    ),
    "CAMS": (
        np.float32(np.linspace(90, -90, 241)),
        np.float32(np.r_[0:360:0.75]),
        [-90, -89.625, -88.875],
        [-0.375, 0.375],
    ),
    "Gaussian": (
        GAUSSIAN,
        np.r_[0:361:2.8125],
        [-90, GAUSSIAN[:2].mean(), GAUSSIAN[1:3].mean()],
        [-1.40625, 1.40625],
    ),
}


def model(latitudes, longitudes):
    return xr.Dataset(coords={"lat": latitudes, "lon": longitudes})


@pytest.fixture(scope="module")
def globe():
    """Pixels of 2 degrees everywhere. The column tells the longitude east of Greenwich."""
    corners = squares(90, 180, south=-90, west=-180, size=2)
    return as_dataset(1e-6 * (1 + corners[1][..., 0] % 360 / 360), corners, "2021-08-15T12:00")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_s_cells_and_labels_are_taken(globe, tmp_path, name):
    latitudes, longitudes, north, east = MODELS[name]
    model(latitudes, longitudes).to_netcdf(tmp_path / "model.nc")
    cells = grid(globe, like=tmp_path / "model.nc", output=tmp_path / "cells.nc").squeeze()
    np.testing.assert_array_equal(cells.latitude, np.sort(latitudes))
    np.testing.assert_array_equal(cells.longitude, longitudes[longitudes < 360])
    np.testing.assert_allclose(np.unique(cells.latitude_bounds)[:3], north, atol=1e-5)
    np.testing.assert_allclose(
        np.unique(cells.latitude_bounds)[:-4:-1], -np.array(north), atol=1e-5
    )
    np.testing.assert_allclose(cells.longitude_bounds[0], east, atol=1e-5)
    np.testing.assert_allclose(cells.weight, 1, atol=1e-6)
    equator = cells[COLUMN].sel(latitude=0, method="nearest")
    # The cell on Greenwich has pixels from both ends of the ramp.
    assert equator.sel(longitude=0) == pytest.approx(1.497e-6, rel=2e-3)
    west = equator.sel(longitude=-90 if longitudes[0] < 0 else 270)
    assert west == pytest.approx(1.747e-6, rel=2e-3)
    xr.testing.assert_allclose(merge_grids(tmp_path / "cells.nc").squeeze(), cells, atol=1e-18)


@pytest.mark.parametrize(
    ("longitudes", "bbox", "expected"),
    [
        (np.r_[0:360:10.0], (-12, 0, 12, 5), [-10, 0, 10]),
        (np.r_[-180:180:10.0], (168, 0, -168, 5), [170, 180, 190]),
        (np.r_[0:360:10.0], (-62, 0, -48, 5), [300, 310]),
        (np.r_[340, 350, 0, 10.0], None, [-20, -10, 0, 10]),
        (np.r_[-20:20:7.0], (350, 0, 0, 5), [-13, -6, 1]),
    ],
)
def test_regional_models_and_boxes_across_a_seam(globe, longitudes, bbox, expected):
    cells = grid(globe, like=model([0.0, 10.0], longitudes), bbox=bbox)
    assert cells.longitude.values.tolist() == expected
    np.testing.assert_allclose(cells.weight, 1)


def test_stated_bounds_are_obeyed(globe):
    like = model([1.0, 2.0], [0.0, 10.0]).assign(edges=(("lat", "nv"), [[0, 1.2], [1.2, 8]]))
    like.lat.attrs["bounds"] = "edges"
    assert np.unique(grid(globe, like=like).latitude_bounds).tolist() == [0, 1.2, 8]


@given(st.integers(0, 2**32))
def test_shares_of_uneven_cells_agree_with_geos(seed):
    random = np.random.default_rng(seed)
    north, east = (np.cumsum(random.uniform(0.1, 2, 6)) for _ in range(2))
    corners, polygons = tilted(random, 3, 3, 0, 176, random.uniform(0.3, 3))
    overlaps = Cells.between(north, east + 176).overlaps(*corners, np.ones((3, 3), bool))
    found = np.zeros((25, 9))
    found[overlaps.index[overlaps.place], overlaps.pixel] = overlaps.weight
    boxes = shapely.box(east[:-1] + 176, north[:-1, None], east[1:] + 176, north[1:, None]).reshape(
        -1, 1
    )
    expected = shapely.area(shapely.intersection(boxes, polygons.ravel())) / shapely.area(boxes)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_what_cannot_be_gridded_on_is_refused(globe, tmp_path):
    y, x = np.meshgrid(np.arange(3.0), np.arange(4.0), indexing="ij")
    wrf = {"XLAT": (("t", "y", "x"), [y + 0.01 * x**2]), "XLONG": (("t", "y", "x"), [x])}
    xr.Dataset(wrf).to_netcdf(tmp_path / "wrf.nc")
    geos = model(*MODELS["GEOS-Chem 4x5"][:2])
    for options, message in (
        ({"like": tmp_path / "wrf.nc"}, r"wrf\.nc: its grid is curvilinear"),
        ({"like": xr.Dataset({"lat": ("ncol", y[0]), "lon": ("ncol", x[0])})}, "unstructured"),
        ({"like": xr.Dataset()}, "no latitude"),
        ({"like": tmp_path / "gone.nc"}, r"gone\.nc"),
        ({"like": model([0.0, 2, 1], x[0])}, "neither rise nor fall"),
        ({"like": model([0.0, 1], x[0]), "bbox": (50, 0, 60, 1)}, "none of its cells"),
        ({"like": geos, "resolution": 2}, "not both"),
        ({"like": geos, "output": tmp_path / "uneven.tif"}, "GeoTIFF's cells are all alike"),
        ({"resolution": "2x7"}, "must divide 360"),
        ({"resolution": "2by2.5"}, "as in 2x2.5"),
        ({"resolution": (1, 2, 3)}, "as in 2x2.5"),
    ):
        with pytest.raises(ChochoError, match=message):
            grid(globe, **options)


def test_further_variables_get_the_column_s_weights(tmp_path):
    corners = (
        np.array([[[0, 0, 1, 1.0]] * 3]),
        np.array([[[0, 0.5, 0.5, 0], [0.5, 0.75, 0.75, 0.5], [0.75, 1, 1, 0.75]]]),
    )
    more = {
        "cloud_fraction_crb": ([[0.1, 0.4, 9]], "1"),
        "cloud_pressure_crb": ([[np.nan, 8e4, 1]], "Pa"),
    }
    more |= {"solar_azimuth_angle": (0, "degree")}
    options = {"corners": corners, "qa": [[100, 100, 0]], "more": more}
    paths = [
        write_l2(tmp_path / "l2", np.full((1, 3), 1e-6), start=f"2021-08-0{x}", **options)
        for x in (1, 2)
    ]
    arguments = "--resolution", 1, "--period", "day", "--output", tmp_path / "also.nc"
    chocho(
        "grid", tmp_path / "l2", "--also", "cloud_fraction_crb", "cloud_pressure_crb", *arguments
    )
    cell = merge_grids(tmp_path / "also.nc").sel(latitude=0.5, longitude=0.5).squeeze()
    assert cell.cloud_fraction_crb == pytest.approx(0.2)
    assert (cell.cloud_pressure_crb, cell.cloud_pressure_crb_weight, cell.weight) == (8e4, 0.5, 1.5)
    assert cell.cloud_pressure_crb.units == "Pa"
    of_dataset = grid(open_l2(paths), 1, also=["cloud_fraction_crb", "cloud_pressure_crb"])
    xr.testing.assert_allclose(of_dataset.sel(latitude=0.5, longitude=0.5).squeeze(), cell)
    for name, message in (
        ("cloud_fraction", "no variable cloud_fraction"),
        ("solar_azimuth_angle", "directions"),
        ("latitude", "has latitude already"),
        ("latitude_bounds", "several values"),
    ):
        with pytest.raises(ChochoError, match=message):
            grid(paths, 1, also=name)
    with pytest.raises(ChochoError, match="also holds no other variable"):
        merge_grids([grid(paths[0], 1, also="qa_value"), grid(paths[1], 1)])


def test_the_land_s_a_priori_is_kept_apart(tmp_path):
    l2 = open_l2(write_with_kernels(tmp_path, 1, np.random.default_rng(0))).compute()
    l2["land_ocean_flag"] = (l2.qa_value * 0 + l2.ground_pixel % 2).astype("u1")
    both, land = (
        grid(x, 4, bbox=BOX, kernels=True) for x in (l2, l2.where(l2.land_ocean_flag == 1))
    )
    both = merge_grids(both).where(land.weight > 0)
    np.testing.assert_allclose(both.land_fraction, (land.weight / both.weight))
    own = both.glyoxal_profile_apriori_land_part / both.land_fraction
    np.testing.assert_allclose(own, land.glyoxal_profile_apriori, rtol=1e-5)


def test_colour_limits_fix_the_colours(tmp_path):
    path = write_l2(tmp_path / "l2", np.full((4, 4), 3e14 / 6.02214e19))
    write_formaldehyde(tmp_path / "l2", path)

    def share_in(colour):
        distance = abs(imread(tmp_path / "map.png") - colormaps["viridis"](colour)).max(axis=-1)
        return (distance < 0.02).mean()

    options = "--resolution", 1, "--bbox", 0, 0, 4, 4, "--map", tmp_path / "map.png"
    chocho("grid", path, *options, "--colour-limits", "-1e14", 4e14)
    assert share_in(0.8) > 0.5
    grid(path, 1, bbox=(0, 0, 4, 4), picture=tmp_path / "map.png", colour_limits=(0, 1e15))
    assert share_in(0.3) > 0.5
    ratio(path.parent, bbox=(0, 0, 4, 4), picture=tmp_path / "map.png", colour_limits=(0, 2))
    assert share_in(0.498) > 0.5
    for limits, message in (((1e15, 0), "lower one first"), ((0, 1e-5), "in molec/cm2")):
        with pytest.raises(ChochoError, match=message):
            grid(path, 1, picture=tmp_path / "map.png", colour_limits=limits)
    with pytest.raises(ChochoError, match="for a map"):
        grid(path, 1, colour_limits=(0, 1e15))


@pytest.mark.parametrize("suffix", [None, ".nc", ".zarr", ".tif"])
def test_a_grid_that_is_made_in_bands_is_the_same(tmp_path, monkeypatch, suffix):
    random = np.random.default_rng(0)
    for day in (1, 2):
        corners, _ = tilted(random, 12, 12, 0, 0, 0.4)
        column, more = random.uniform(1e-6, 1e-5, (12, 12)), budget(2, 3, 0.2, 0.1)
        write_l2(tmp_path / "l2", column, corners=corners, start=f"2021-08-0{day}", more=more)
    options = {"resolution": 0.25, "bbox": (0, -3, 5, 8)}
    daily = grid(tmp_path / "l2", **options, period="day", picture=tmp_path / "whole.png")
    whole = grid(tmp_path / "l2", **options)
    monkeypatch.setattr(map_layout, "_BAND_CELLS", 420)
    outputs = {"output": suffix and tmp_path / f"days{suffix}", "picture": tmp_path / "bands.png"}
    banded = grid(tmp_path / "l2", **options, period="day", **outputs)
    xr.testing.assert_allclose(banded, daily, rtol=1e-12, atol=0)
    np.testing.assert_array_equal(imread(tmp_path / "bands.png"), imread(tmp_path / "whole.png"))
    xr.testing.assert_allclose(merge_grids(outputs["output"] or banded), whole, rtol=1e-9, atol=0)


def test_a_grid_too_large_for_the_memory_is_refused_before_the_work():
    days = np.datetime64("2021-01-01") + np.arange(2000)
    l2 = as_dataset(np.full((2000, 1), 1e-6), squares(2000, 1, size=0.01), days[0], step=86_400_000)
    with pytest.raises(ChochoError, match=r"takes \d+\.\d GB.*`output`"):
        grid(l2, 0.01, bbox=(0, 0, 50, 50), period="day")
