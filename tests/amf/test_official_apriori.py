"""A grid of official files as our a priori, on made-up files with a coast, an island and hills."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import chocho_dask
from chocho_dask.errors import InputError
from chocho_dask.formats.products.layout import COLUMN, FACTOR
from tests.amf.scenes import NOON, box_factors, compute
from tests.analysis.l2_files import squares, write_l2

SHAPE = 80, 80
#: The files' layers are not ours.
SIGMA = 0.995 * np.linspace(1, 0.02, 40) ** 1.3


def official_pixels():
    """Over land, a model with 1 degree between its points, whose mixed layers differ by a half."""
    north, east = (x.mean(axis=-1) for x in squares(*SHAPE, south=10.01, west=-20.02, size=0.05))
    random, nodes = np.random.default_rng(0), (np.arange(9.5, 15), np.arange(-20.5, -15))
    depth, amount = random.uniform([0.1, 5e-11], [0.2, 2e-10], (6, 6, 2)).T[..., None]
    model = RegularGridInterpolator(nodes, amount * np.exp((SIGMA - 1) / depth) + 1e-12)
    land = (east > -18.4 + 0.3 * np.sin(3 * north)) | (np.hypot(north - 12, east + 19.4) < 0.1)
    pressure = 101000 - land * random.uniform(0, 15000, SHAPE)
    profile = np.where(land[..., None], model((north, east)), 1e-11 * (SIGMA > 0.2))
    pixels = {"latitude": north, "longitude": east, "land_ocean_flag": land}
    return pixels | {"surface_pressure": pressure}, profile


@pytest.fixture(scope="module")
def official(tmp_path_factory):
    """The folder, the pixels' inputs, and their air mass factors by equation 6-10."""
    pixels, profile = official_pixels()
    inputs = {name: values.ravel() for name, values in pixels.items()}
    clear = compute(**inputs)
    ours = clear.pressure[0, 0] / clear.surface_pressure[0, 0]
    box = np.array([np.interp(-SIGMA, -ours, x) for x in box_factors(clear)]).reshape(profile.shape)
    partial = profile * -np.diff(np.r_[1, (SIGMA[1:] + SIGMA[:-1]) / 2, 0])
    factor = (box * partial).sum(axis=-1) / partial.sum(axis=-1)

    folder, results = tmp_path_factory.mktemp("official"), "SUPPORT_DATA/DETAILED_RESULTS"
    more = {
        "longitude": (pixels["longitude"], "degrees_east"),
        f"{results}/{FACTOR}": (factor, "1"),
        f"{results}/{COLUMN}_kernel_trueness": (1e-6, "mol m-2"),
        "SUPPORT_DATA/INPUT_DATA/surface_pressure": (pixels["surface_pressure"], "Pa"),
    }
    corners = squares(*SHAPE, south=10.01, west=-20.02, size=0.05)
    path = write_l2(folder, np.full(SHAPE, 5e-6), corners=corners, file_class="PAL_", more=more)
    layered = {
        "averaging_kernel": (box / factor[..., None], "1"),
        "glyoxal_profile_apriori": (profile, "1"),
        "glyoxal_profile_apriori_pressure": (pixels["surface_pressure"][..., None] * SIGMA, "Pa"),
    }
    with netCDF4.Dataset(path, "a") as file:
        group, pixel = file[f"PRODUCT/{results}"], ("time", "scanline", "ground_pixel")
        group.createDimension("layer", SIGMA.size)
        for name, (values, units) in layered.items():
            group.createVariable(name, "f4", (*pixel, "layer"))[0] = values
            group[name].units = units
        group = file["PRODUCT/SUPPORT_DATA/INPUT_DATA"]
        group.createVariable("land_ocean_flag", "u1", pixel)[0] = pixels["land_ocean_flag"]
    return folder, inputs, factor.ravel()


@pytest.fixture(scope="module")
def grid(client, official, tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "apriori.nc"
    chocho_dask.grid(official[0], 0.25, kernels=True, bbox=(-21, 9, -15, 15), output=path)
    return path


def errors(official, path, **settings):
    _, inputs, factor = official
    ours = compute({"model_file": path, "model_over_sea": True} | settings, **inputs)
    return abs(ours.factor[:, 0] / factor - 1)


def test_the_grid_gives_the_official_factors_in_every_pixel(official, grid, caplog):
    found = errors(official, grid)
    assert found.max() < 0.02
    assert np.median(found) < 0.005
    assert "coasts" not in caplog.text


def test_a_grid_that_mixes_land_and_sea_is_off_at_the_coast(official, grid, tmp_path, caplog):
    with xr.open_dataset(grid) as whole:
        whole.drop_vars("land_fraction").to_netcdf(tmp_path / "mixed.nc")
    found = errors(official, tmp_path / "mixed.nc")
    assert np.median(found) < 0.005
    assert found.max() > 0.1
    assert "its profiles mix the two along coasts" in caplog.text


def test_the_grid_serves_for_its_own_days_unless_it_is_a_climatology(official, grid):
    place = {"latitude": 12.0, "longitude": -17.0}
    later = NOON + np.timedelta64(365, "D")
    with pytest.raises(InputError, match="set model_is_climatology"):
        compute({"model_file": grid}, later, **place)
    again = compute({"model_file": grid, "model_is_climatology": True}, later, **place)
    assert again.factor == compute({"model_file": grid}, **place).factor


def test_a_grid_without_kernels_is_refused(client, official, tmp_path):
    chocho_dask.grid(official[0], 5, output=tmp_path / "plain.nc")
    with pytest.raises(InputError, match="make it with --kernels"):
        compute({"model_file": tmp_path / "plain.nc"})
