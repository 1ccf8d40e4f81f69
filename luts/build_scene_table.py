"""Build the table from which the simulator's realistic scene takes its reflectances.

`chocho_dask/simulate/transfer.py` defines the atmosphere and the table's nodes. Run this from the
top of the checkout:

    uv run --with sasktran2 python -m luts.build_scene_table
"""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import sasktran2 as sk
from numpy.typing import ArrayLike

from chocho_dask.arrays import Floats
from chocho_dask.simulate import transfer
from chocho_dask.simulate.transfer import Particles
from luts.build_box_amf import EARTH_RADIUS, standard_altitude

TARGET = Path(transfer.__file__).with_name("scene_table.npz")
STREAMS = 16
#: More of them change a reflectance by less than 0.1 %.
AZIMUTH_TERMS = 10
SEA_LEVEL = 101325.0
#: The highest slab is too deep for one slant path at low sun, so the model splits it.
EDGES = np.append(transfer.EDGES[:-1], [0.03, 0.00005])


def reflectance(
    solar_zenith: float,
    viewing_zenith: ArrayLike,
    azimuth: ArrayLike,
    *,
    wavelength: Floats,
    albedo: Floats,
    absorption: Floats,
    particles: Particles,
    optical_depth: Floats | float,
    surface_pressure: float,
    edges: Floats = EDGES,
    azimuth_terms: int = AZIMUTH_TERMS,
) -> Floats:
    """[wavelength, ray] One polarised run. `absorption` is optical depths [wavelength, slab].

    The model's layers lie between `edges`, which must include those of the slabs.
    """
    config = sk.Config()
    config.num_threads = 1
    config.num_stokes = 3
    config.num_streams = config.num_singlescatter_moments = STREAMS
    config.num_forced_azimuth = azimuth_terms if np.any(optical_depth) else min(azimuth_terms, 3)
    config.single_scatter_source = sk.SingleScatterSource.DiscreteOrdinates
    config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates

    altitude = standard_altitude(edges * min(surface_pressure, SEA_LEVEL))
    sun = np.cos(np.radians(solar_zenith))
    homogeneous = sk.InterpolationMethod.LowerInterpolation
    geometry = sk.Geometry1D(
        sun, 0.0, EARTH_RADIUS, altitude - altitude[0], homogeneous, sk.GeometryType.PseudoSpherical
    )
    rays = sk.ViewingGeometry()
    for zenith, angle in np.broadcast(viewing_zenith, azimuth):
        # sasktran2 counts the azimuth from forward scattering.
        view = np.cos(np.radians(zenith))
        rays.add_ray(sk.GroundViewingSolar(sun, np.radians(180 - angle), view, 824e3))

    def per_metre(amounts: Floats) -> Floats:
        """[level, ...] from amounts [layer, ...]. Each level fills the layer above it."""
        density = (amounts.T / np.diff(altitude)).T
        return np.concatenate([density, density[-1:]])

    air = sk.Atmosphere(geometry, config, wavelengths_nm=wavelength, calculate_derivatives=False)
    # Rayleigh scattering sees only the density, so any temperature will do.
    air.temperature_k = np.full(edges.size, 250.0)
    air.pressure_pa = per_metre(-np.diff(edges) * surface_pressure / 9.80665) * 287.053 * 250.0
    air["rayleigh"] = sk.constituent.Rayleigh()
    air["surface"] = sk.constituent.LambertianSurface(albedo)

    slab = np.digitize((edges[1:] + edges[:-1]) / 2, transfer.EDGES) - 1
    share = (np.diff(edges) / np.diff(transfer.EDGES)[slab])[:, None]
    # The solver needs some absorption in every layer.
    gases = per_metre((absorption.T[slab] + 1e-6) * share)
    air["gases"] = sk.constituent.Manual(gases, np.zeros_like(gases))
    if np.any(optical_depth):
        inside = (slab == particles.slab)[:, None]
        extinction = per_metre(inside * share * optical_depth * np.ones(wavelength.size))
        moments = np.zeros((4 * STREAMS, *extinction.shape))
        moments[::4] = phase_moments(particles.asymmetry)[:, None, None]
        scattered = np.full(extinction.shape, particles.single_scattering_albedo)
        air["particles"] = sk.constituent.Manual(extinction, scattered, moments)
    radiance = sk.Engine(config, geometry, rays).calculate_radiance(air).radiance
    return np.asarray(np.pi * radiance.sel(stokes="I").transpose("wavelength", "los") / sun)


def phase_moments(asymmetry: float) -> Floats:
    """Henyey-Greenstein's Legendre moments, faded out so that the streams resolve them all.

    This blurs the forward peak. Cutting the series off instead would put ripples in all directions.
    """
    order = np.arange(STREAMS)
    return np.asarray((2 * order + 1) * asymmetry**order * np.exp(-((order / 11) ** 4)))


def terms(particles: Particles, depth: float, rayleigh: float, sun: float) -> tuple[Floats, Floats]:
    """[viewing zenith, term, run] The path reflectance at each azimuth, then the transmission; and
    the spherical albedo [run].
    """
    runs, views = len(transfer.ABSORPTIONS), transfer.VIEWING_ZENITH

    def run(albedo: float, azimuth: ArrayLike, azimuth_terms: int) -> Floats:
        values = reflectance(
            sun,
            views[:, None],
            azimuth,
            wavelength=np.full(runs, 448.0),
            albedo=np.full(runs, albedo),
            absorption=transfer.ABSORPTIONS,
            particles=particles,
            optical_depth=depth,
            surface_pressure=rayleigh * SEA_LEVEL,
            azimuth_terms=azimuth_terms,
        )
        return values.T.reshape(views.size, -1, runs)

    # Light from the ground does not depend on the azimuth, so these runs need only one term.
    black, grey, white = (run(albedo, 0.0, 1) for albedo in (0.0, 0.5, 1.0))
    # A / (R - black) = (1 - A * spherical_albedo) / transmission is a straight line in A.
    half, whole = 0.5 / (grey - black), 1 / (white - black)
    transmission = 1 / (2 * half - whole)
    spherical_albedo = np.mean(1 - whole * transmission, axis=(0, 1))
    path = run(0.0, transfer.AZIMUTH, AZIMUTH_TERMS)
    return np.concatenate([path, transmission], axis=1), spherical_albedo


def coefficients(values: Floats) -> Floats:
    """The polynomial through the runs on the last axis. Unlike the runs, it bears rounding."""
    return np.asarray(values @ np.linalg.inv(transfer.POWERS).T, np.float16)


def main() -> None:
    table = {}
    for name, particles in transfer.SKIES.items():
        # Depth 0 is the clear sky, which is stored once.
        depths = [depth for depth in particles.optical_depths if depth or name == "clear"]
        shape = len(depths), transfer.RAYLEIGH.size, transfer.SOLAR_ZENITH.size
        nodes = [
            terms(particles, depths[i], transfer.RAYLEIGH[j], transfer.SOLAR_ZENITH[k])
            for i, j, k in np.ndindex(shape)
        ]
        both, spherical = (np.reshape(x, (*shape, *x[0].shape)) for x in zip(*nodes, strict=True))
        table[name] = coefficients(both)
        table[f"{name}_spherical_albedo"] = coefficients(spherical.mean(axis=2))
        print(name, flush=True)
    model = f"sasktran2 {version('sasktran2')}, {STREAMS} streams, 3 Stokes parameters"
    np.savez_compressed(
        TARGET, format_version=transfer.FORMAT_VERSION, model=model, allow_pickle=False, **table
    )


if __name__ == "__main__":
    main()
