"""A quick month of L2 over South America, for trying the analysis. No spectrum is simulated.

The columns are those of the simulated world, seen through a sketched kernel, with noise and clouds.
"""

from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from chocho_dask.amf.apriori import AIR_COLUMN_PER_PASCAL
from chocho_dask.arrays import EPOCH, MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.formats.files import LIBRARY_LOCK, atomic
from chocho_dask.formats.products.gases import GLYOXAL, HCHO, Gas
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.geography import Box
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.other_gases import RATIO
from chocho_dask.simulate.scene import Scene
from chocho_dask.simulate.world import surface

#: The model's glyoxal over the true one.
MODEL_SHARE = 0.7

_BOX = Box((-25, 10), (-80, -40))
_FIRST_DAY = date(2021, 8, 1)
#: The layers' centres, as pressure over surface pressure, and their edges midway between them.
_CENTRES = np.array([0.97, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2])
_THICKNESS = -np.diff(np.r_[1, (_CENTRES[1:] + _CENTRES[:-1]) / 2, 0])
#: Mixing ratios whose column is 1 molec/cm2 under 1 Pa.
_SHAPE = _CENTRES**6 / (_CENTRES**6 @ _THICKNESS * AIR_COLUMN_PER_PASCAL)
_COMMENT = "These columns are simulated, and were not retrieved from spectra."


def simulate_month(folder: Path, days: int = 31, seed: int = 0) -> None:
    """Write L2 of glyoxal and formaldehyde from 1 August 2021 on into `folder`/l2, and model.nc."""
    random = np.random.default_rng(seed)
    for number in range(days):
        scene = Scene(day=_FIRST_DAY + timedelta(number), rows=40, scanlines=400)
        for orbit in (Orbit(scene, place) for place in range(8, 12)):
            geometry = orbit.geometry(np.arange(scene.scanlines))
            near = np.flatnonzero(_BOX.scanlines(geometry["latitude"], geometry["longitude"]))
            if near.size:
                _write_orbit(folder / "l2", orbit, near, number, random)
    _write_model(folder / "model.nc", days)


def _growth(day: float | Floats) -> float | Floats:
    """The fire season sets in."""
    return 0.25 + 0.01 * day


def _write_orbit(
    folder: Path, orbit: Orbit, near: Array, day: int, random: np.random.Generator
) -> None:
    scanlines = np.arange(near[0], near[-1] + 1)
    geometry = orbit.geometry(scanlines)
    place = {k: v for k, v in geometry.items() if k.startswith(("latitude", "longitude"))}
    ground = surface(place["latitude"], place["longitude"])
    truth = ground["glyoxal_vertical_column"] * _growth(day) / MOLECULES_PER_MOLE
    phases = random.uniform(0, 2 * np.pi, 2)
    cloudy = np.sin(place["latitude"] / 2 + phases[0]) * np.sin(place["longitude"] / 3 + phases[1])
    weights = _CENTRES ** -random.uniform(0.5, 1.5, (*truth.shape, 1))
    factor = weights @ (_SHAPE * _THICKNESS * AIR_COLUMN_PER_PASCAL)
    pressure = ground["surface_pressure"][..., np.newaxis]
    kernels = {
        "averaging_kernel": (weights / factor[..., np.newaxis], "1"),
        "glyoxal_profile_apriori": (5e14 * _SHAPE / pressure, "1"),
        "glyoxal_profile_apriori_pressure": (_CENTRES * pressure, "Pa"),
        "surface_pressure": (ground["surface_pressure"], "Pa"),
        FACTOR: (factor, "1"),
        f"{GLYOXAL.column}_kernel_trueness": (0.2 * truth, "mol m-2"),
    }
    for gas, column, noise, more in (
        (GLYOXAL, truth, 2e14 / MOLECULES_PER_MOLE, kernels),
        (HCHO, truth / RATIO, 3e15 / MOLECULES_PER_MOLE, {}),
    ):
        variables = {
            gas.column: (random.normal(column, noise), "mol m-2"),
            gas.precision: (np.full(column.shape, noise), "mol m-2"),
            gas.trueness: (0.3 * column, "mol m-2"),
            **{name: (values, "degrees") for name, values in place.items()},
            **more,
        }
        good = cloudy < (0.2 if gas == GLYOXAL else 0.5)
        _write_l2(folder, gas, orbit, scanlines, good, variables)


def _write_l2(
    folder: Path,
    gas: Gas,
    orbit: Orbit,
    scanlines: Array,
    good: Array,
    variables: Mapping[str, tuple[Array, str]],
) -> None:
    """Only the variables that the analysis reads."""
    start, end = (f"{orbit.moment(at):%Y%m%dT%H%M%S}" for at in scanlines[[0, -1]])
    name = f"S5P_TEST_{gas.kind}_{start}_{end}_{orbit.number:05d}_03_000000_{end}.nc"
    pixel = ("time", "scanline", "ground_pixel")
    with (
        atomic(folder / name, durable=False) as partial,
        LIBRARY_LOCK,
        netCDF4.Dataset(partial.absolute(), "w") as file,
    ):
        file.setncatts({"orbit": np.int32(orbit.number), "comment": _COMMENT})
        group = file.createGroup("PRODUCT")
        sizes = 1, *good.shape, 4, _CENTRES.size
        for dimension, size in zip((*pixel, "corner", "layer"), sizes, strict=True):
            group.createDimension(dimension, size)
        midnight = np.datetime64(orbit.scene.day, "s")
        group.createVariable("time", "i4", "time")[:] = (midnight - EPOCH).astype(int)
        group.createVariable("delta_time", "i4", pixel[:2])[0] = orbit.milliseconds(scanlines)
        quality = group.createVariable("qa_value", "u1", pixel, fill_value=255)
        quality[0] = 100 * good
        quality.scale_factor = np.float32(0.01)
        for variable, (values, units) in variables.items():
            last = ("corner" if variable.endswith("_bounds") else "layer",) * (values.ndim - 2)
            stored = group.createVariable(variable, "f4", pixel + last)
            stored[0], stored.units = values, units


def _write_model(path: Path, days: int) -> None:
    """A model with the true pattern and too little glyoxal."""
    latitude, longitude, day = np.arange(-40.0, 25), np.arange(-120.0, 0), np.arange(days + 1.0)
    north, east = np.meshgrid(latitude, longitude, indexing="ij")
    ground = surface(north, east)
    column = MODEL_SHARE * ground["glyoxal_vertical_column"] / ground["surface_pressure"]
    ratios = np.einsum("t,z,yx->tzyx", _growth(day - 0.7), _SHAPE, column).astype(np.float32)
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    model = xr.Dataset(
        {
            "CHOCHO": (("time", "lev", "lat", "lon"), ratios, {"units": "mol mol-1"}),
            "ps": (("lat", "lon"), ground["surface_pressure"], {"units": "Pa"}),
        },
        {
            "time": ("time", day, {"units": f"days since {_FIRST_DAY}"}),
            "lev": ("lev", _CENTRES, sigma),
            "lat": ("lat", latitude, {"units": "degrees_north"}),
            "lon": ("lon", longitude, {"units": "degrees_east"}),
        },
        {"comment": "A simulated field."},
    )
    with atomic(path) as partial, LIBRARY_LOCK:
        model.to_netcdf(partial.absolute(), engine="netcdf4")
