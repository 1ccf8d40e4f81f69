"""CPU time of the air mass factors, on a simulated block of 128 x 450 pixels.

Surfaces, clouds and plumes change at random from pixel to pixel, which is the slowest case.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from chocho_dask.amf.smoke import shipped_smoke_tables
from chocho_dask.amf.table import shipped_table
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps.ancillary import air_mass

SHAPE = (128, 450)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    random = np.random.default_rng(0)
    along, across = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
    values = {
        "latitude": 20 + 3 * along,
        "longitude": 12 * across,
        "solar_zenith_angle": 35 + 3 * along + 12 * across,
        "viewing_zenith_angle": 66 * abs(across),
        "solar_azimuth_angle": -120 + 20 * across,
        "viewing_azimuth_angle": np.where(across < 0, 78, -102),
        "surface_albedo": random.uniform(0.02, 0.3, SHAPE),
        "surface_pressure": random.uniform(7e4, 1.03e5, SHAPE),
        "cloud_fraction_crb": random.uniform(0.01, 0.3, SHAPE),
        "cloud_pressure_crb": random.uniform(4e4, 9e4, SHAPE),
    }
    smoke = {
        "plume_height": random.uniform(1, 10, SHAPE).astype(np.float32),
        "aerosol_optical_depth": random.uniform(0, 3, SHAPE).astype(np.float32),
        "single_scattering_albedo": random.uniform(0.8, 1, SHAPE).astype(np.float32),
    }
    pixels = {name: value.astype(np.float32) for name, value in values.items()}
    pixels["land_ocean_flag"] = random.integers(0, 2, SHAPE, np.uint8)
    times = np.full(SHAPE[0], np.datetime64("2021-08-15", "ms"))
    block = partial(air_mass, time=times, wanted=np.ones(SHAPE, bool))

    print(f"loading the clear sky's table: {cpu_seconds(shipped_table):.3f} s")
    print(f"loading the tables for smoke: {cpu_seconds(shipped_smoke_tables):.3f} s")
    cases = {
        "clear sky": (pixels, AmfSettings()),
        "plume": (pixels, AmfSettings(plume_height=3)),
        "clouds": (pixels, AmfSettings(clouds=True)),
        "smoke": (pixels, AmfSettings(plume_height=3, aerosol_optical_depth=1)),
        "smoke for each pixel": (pixels | smoke, AmfSettings()),
        "smoke for each pixel, and clouds": (pixels | smoke, AmfSettings(clouds=True)),
    }
    print("microseconds per pixel, with and without the profiles:")
    for name, (inputs, settings) in cases.items():
        work = partial(block, inputs, settings=settings)
        work()  # Compiles or loads the kernel.
        both = [[cpu_seconds(partial(work, profiles=x)) for x in (True, False)] for _ in range(11)]
        print("{:5.2f} {:5.2f}  {}".format(*1e6 * np.median(both, axis=0) / along.size, name))


if __name__ == "__main__":
    main()
