"""Simulated plumes on TROPOMI's pixels, with a known mass and flux."""

from types import SimpleNamespace

import netCDF4
import numpy as np
import pyproj
from scipy.ndimage import gaussian_filter

from tests.analysis.l2_files import write_l2

SOURCE = (24.5, -8.0)
MOLAR_MASS = 58.036e-3
#: A glyoxal pixel's noise in mol/m2, which is 9e14 molec/cm2.
NOISE = 1.5e-5
GEOD = pyproj.Geod(ellps="WGS84")


def scene(seed, flux=0.3, *, clouds=0.15, source=SOURCE, toward=None, noise=NOISE, veer=12):
    """A plume of `flux` kg/s near the source. It decays, veers from the wind, bends and is skewed.

    By default it peaks near 3e15 molec/cm2.
    Pixels are 5.5 km long, and 3.5 to 10 km wide. The background slopes, and clouds hide patches.
    """
    random = np.random.default_rng(seed)
    width, speed = random.choice([3.5, 3.5, 5, 7, 10]), random.uniform(3.5, 8)
    toward = random.uniform(0, 360) if toward is None else toward
    axis, bend = np.radians(toward + random.normal(0, veer)), random.normal(0, 4)
    first, last, lifetime = (
        random.uniform(3, 6),
        random.uniform(8, 15),
        random.uniform(4, 12) * 3600,
    )
    rows, scanlines = round(350 / width), 64

    def place(row, scanline):
        """East and north in km. The track runs 12 degrees west of north."""
        turned = (row - rows / 2 + shift[0]) * width + 5.5j * (scanline - scanlines / 2 + shift[1])
        return turned * np.exp(1j * np.radians(12))

    def degrees(points):
        azimuth, ones = 90 - np.degrees(np.angle(points)), np.ones(points.shape)
        return GEOD.fwd(source[0] * ones, source[1] * ones, azimuth, 1e3 * abs(points))[1::-1]

    def line_density(x):
        """In mol/m, for a wind that follows the plume."""
        return (x > 0) * flux / MOLAR_MASS / speed * np.exp(-1e3 * x.clip(0) / speed / lifetime)

    def enhancement(points):
        x = points.real * np.sin(axis) + points.imag * np.cos(axis)
        y = (
            points.imag * np.sin(axis)
            - points.real * np.cos(axis)
            - 4 * bend * x / 100 * (1 - x / 100)
        )
        sigma = first + (last - first) * np.sqrt(x.clip(0) / 100)
        sides = sigma * np.where(y > 0, 1.25, 0.75)
        return (
            line_density(x) * np.exp(-0.5 * (y / sides) ** 2) / (1e3 * sigma * np.sqrt(2 * np.pi))
        )

    shift = random.uniform(0, 1, 2)
    row, scanline = np.meshgrid(np.arange(rows), np.arange(scanlines))
    within = np.meshgrid(*[(np.arange(5) + 0.5) / 5] * 2)
    plume = enhancement(
        place(row[..., None, None] + within[0], scanline[..., None, None] + within[1])
    )
    centres = place(row + 0.5, scanline + 0.5)
    background = 6e-6 + (centres * complex(*random.normal(0, 2e-8, 2))).real
    cloudiness = gaussian_filter(random.normal(size=row.shape), (2, 11 / width))
    x = np.linspace(1e-6, 100, 1001)
    slant = np.hypot(1, 4 * bend / 100 * (1 - x / 50))
    return SimpleNamespace(
        plume=plume.mean(axis=(2, 3)),
        rest=background + random.normal(0, noise, row.shape),
        corners=degrees(place(row[..., None] + [0, 1, 1, 0], scanline[..., None] + [0, 0, 1, 1])),
        qa=np.where(cloudiness > np.quantile(cloudiness, 1 - clouds), 20, 100),
        noise=noise,
        speed=speed,
        toward=toward,
        mass=np.trapezoid(line_density(x), 1e3 * x) * MOLAR_MASS,
        flux=np.mean((line_density(x) / slant)[x > 10]) * speed * MOLAR_MASS,
    )


def write(folder, made, day=0, share=1.0, **options):
    """One overpass, at 12:00 UTC on a day of August 2021 or later."""
    start = np.datetime64("2021-08-01T12:00") + np.timedelta64(day, "D")
    pixels = made.plume.shape
    more = {"SUPPORT_DATA/INPUT_DATA/surface_pressure": (np.full(pixels, 9.1e4), "Pa")}
    given = {"corners": made.corners, "qa": made.qa, "random": made.noise, "more": more}
    given |= {"start": start, "orbit": 19690 + 14 * day}
    return write_l2(folder, made.plume * share + made.rest, **given | options)


def era5(path, speeds, towards, *, source=SOURCE, names=("u100", "v100"), levels=None, old=False):
    """Winds at 11, 12 and 13 UTC on each day from 1 August 2021. `levels` are factors by hPa.

    The `old` layout is that of downloads before 2024: packed, and with two versions side by side.
    """
    hours = (24 * np.arange(len(speeds))[:, None] + [11, 12, 13]).ravel()
    time, level = ("time", "level") if old else ("valid_time", "pressure_level")
    axes = {time: (hours, "hours since 2021-08-01")} | ({"expver": ([1, 5], "")} if old else {})
    axes |= {level: (list(levels), "millibars" if old else "hPa")} if levels else {}
    axes["latitude"] = np.round(source[1]) + np.arange(1, -1.1, -0.25), "degrees_north"
    axes["longitude"] = (np.round(source[0]) + np.arange(-1, 1.1, 0.25)) % 360, "degrees_east"
    with netCDF4.Dataset(path, "w") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = units
        for name, part in zip(names, (np.sin, np.cos), strict=True):
            variable = file.createVariable(name, "i2" if old else "f4", tuple(axes))
            variable.setncatts({"units": "m s**-1"} | ({"scale_factor": 1e-3} if old else {}))
            values = np.repeat(np.multiply(speeds, part(np.radians(towards))), 3)
            values = np.multiply.outer(values, list(levels.values()) if levels else 1.0)
            values = values[..., None, None] * np.ones(variable.shape[-2:])
            variable[(slice(None), 1) if old else ...] = values
    return path
