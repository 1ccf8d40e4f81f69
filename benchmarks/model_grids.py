"""Superobservations against a plain grid, ten times the usual work, and a fine grid in 4 GB.

Run it from the repository's root: python -m benchmarks.model_grids [speed] [scaling] [fine]. The
pixels are those of benchmarks.gridding. Times are CPU seconds on one core.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import chocho_dask
from benchmarks.gridding import CHOCHO, ORBIT_MS, measure, swath
from benchmarks.series import SERIES, write_regions
from tests.analysis.l2_files import COLUMN, squares, write_l2

FACTOR, LAYERS = "glyoxal_tropospheric_air_mass_factor", 40


def rounded(values: np.ndarray, bits: int = 12) -> np.ndarray:
    """With as many bits as our L2 files keep, so that they compress alike."""
    return (np.float32(values).view(np.uint32) >> (23 - bits) << (23 - bits)).view(np.float32)


def write_granule(folder: Path, corners: tuple, start: np.datetime64, **options: object) -> Path:
    """With all that the parts of the error need, and with `kernels=True` the layers too."""
    random, shape = np.random.default_rng(int(start.astype(int))), corners[0].shape[:2]
    column, noise, bias, slant = rounded(random.normal(1e-5, 2e-6, (4, *shape)))
    factor, pressure = random.uniform(1, 2, shape), random.uniform(9e4, 1e5, shape)
    more = {
        FACTOR: (factor, "1"),
        f"{FACTOR}_trueness": (rounded(0.25 * factor), "1"),
        f"{FACTOR}_kernel_trueness": (rounded(0.2 * factor), "1"),
        "glyoxal_slant_column_corrected_trueness": (slant, "mol m-2"),
        "cloud_fraction_crb": (random.random(shape), "1"),
    }
    if options.pop("kernels", False):
        sigma = np.linspace(0.99, 0.01, LAYERS, dtype=np.float32)
        more |= {
            "averaging_kernel": (rounded((2 - sigma**2) / factor[..., None]), "1"),
            "glyoxal_profile_apriori": (np.broadcast_to(1e-11 * sigma, (*shape, LAYERS)), "1"),
            "glyoxal_profile_apriori_pressure": (rounded(sigma * pressure[..., None], 15), "Pa"),
            "surface_pressure": (pressure, "Pa"),
            f"{COLUMN}_kernel_trueness": (bias, "mol m-2"),
        }
    qa = 100 * (random.random(shape) < 0.6)
    errors = {"random": noise, "systematic": bias}
    return write_l2(
        folder, column, corners=corners, qa=qa, start=start, more=more, **errors, **options
    )


def write_orbits(folder: Path, orbits: range, thinning: int, **options: object) -> None:
    for orbit in orbits:
        start = np.datetime64("2021-08-01", "ms") + orbit * ORBIT_MS
        corners = swath(orbit, thinning)
        write_granule(folder, corners, start, orbit=orbit, step=840 * thinning, **options)


def write_model(path: Path) -> Path:
    """GEOS-Chem's cells of 2 by 2.5 degrees."""
    cells = {"lat": np.r_[-89.5, -88:89:2, 89.5], "lon": np.r_[-180:180:2.5]}
    xr.Dataset(coords=cells).to_netcdf(path)
    return path


def speed(folder: Path) -> None:
    """In this process, so that starting up does not hide a difference."""
    write_orbits(folder / "l2", range(1), 1, kernels=True, compression="zlib")
    write_orbits(folder / "small", range(1), 16, kernels=True)
    like = {"like": write_model(folder / "model.nc"), "also": "cloud_fraction_crb"}
    cases = {
        "plain, 0.25 degrees": {},
        "plain, 2x2.5": {"resolution": "2x2.5"},
        "--like --also": like,
        "--like --also --period orbit": like | {"period": "orbit"},
    }
    plain = None
    with dask.config.set(scheduler="synchronous"):
        for name, options in cases.items():
            chocho_dask.grid(folder / "small", **options)  # This compiles the kernels.
            start = time.process_time()
            chocho_dask.grid(folder / "l2", **options, output=folder / "grid.nc").close()
            seconds = time.process_time() - start
            plain = plain or seconds
            print(f"{name}: {seconds:.2f} s, ratio {seconds / plain:.2f}")


def scaling(folder: Path) -> None:
    def compare(name: str, command: list, few: list, many: list) -> None:
        figures = ("{:.1f} s and {:.0f} MiB".format(*measure(*command, *x)) for x in (few, many))
        print(f"{name}: {', then '.join(figures)}")

    write_orbits(folder / "days" / "first", range(14), 12, kernels=True)
    write_orbits(folder / "days" / "rest", range(14, 140), 12, kernels=True)
    options = "--like", write_model(folder / "model.nc"), "--period", "orbit"
    command = [*CHOCHO, *options, "--also", "cloud_fraction_crb", "--output", folder / "orbits.nc"]
    compare(
        "superobservations of 1 and 10 days", command, [folder / "days/first"], [folder / "days"]
    )

    write_regions(folder / "regions.json", 100)
    corners = squares(30, 90, south=-60, west=-180, size=4)
    for month, day in np.ndindex(60, 10):
        start = (np.datetime64("2019-01") + month).astype("M8[D]") + 3 * day
        write_granule(
            folder / "years" / ("rest" if day else "first"), corners, start.astype("M8[ms]")
        )
    command = [
        *SERIES,
        "--trend",
        "--regions",
        folder / "regions.json",
        "--output",
        folder / "trend",
    ]
    compare(
        "200 trends from 60 and 600 files", command, [folder / "years/first"], [folder / "years"]
    )


def fine(folder: Path) -> None:
    """Each day's swath covers half of the box. The limit is that of `ulimit -v`."""
    for day in range(36):
        start = np.datetime64("2021-08-01T12", "ms") + np.timedelta64(day, "D")
        write_granule(
            folder / "l2", squares(200, 100, west=day % 6 * 5, size=0.25), start, orbit=day
        )
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    options = "--resolution", 0.01, "--bbox", 0, 0, 50, 50, "--map", folder / "fine.png"
    seconds, peak = measure(*CHOCHO[:2], folder / "l2", *options, "--output", folder / "fine.nc")
    print(f"5000 by 5000 cells from 36 days, on all cores: {seconds:.0f} s and {peak:.0f} MiB")


def main() -> None:
    for part in (speed, scaling, fine):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
