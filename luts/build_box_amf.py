# /// script
# requires-python = ">=3.11"
# dependencies = ["numpy>=2.0", "sasktran2>=2026.10.1"]
# ///
"""Build the table of box air mass factors with sasktran2.

Over a Lambertian surface of albedo A, with x = A / (1 - A S) and relative azimuth f (0 with the
sun behind the instrument), the reflectance R and its loss D per unit of absorption optical depth
in a layer are exactly

    R = R0 + R1 cos f + R2 cos 2f + R3 x
    D = D0 + D1 cos f + D2 cos 2f + D3 x + D4 x^2

The table holds these terms and the spherical albedo S. The box air mass factor is D / R.
"""

import argparse
import hashlib
import json
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import sasktran2 as sk
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

FORMAT_VERSION = 1
WAVELENGTH = 448.0
STREAMS = 32
# Without any absorption, sasktran2's derivatives are wrong and no error says so.
ABSORPTION_SHARE = 1e-4
EARTH_RADIUS = 6372e3

SOLAR_ZENITH = np.array([0.0, 10, 20, 30, 40, 50, 58, 65, 70, 74, 77, 80, 82, 83.5, 85])
VIEWING_ZENITH = np.array([0.0, 10, 20, 30, 40, 50, 57, 63, 68, 72, 75])
SURFACE_PRESSURE = np.array([120.0, 250, 420, 620, 840, 1100]) * 100
AZIMUTHS = np.array([0.0, 90, 180])
ALBEDOS = np.array([0.5, 1.0])

# Layer centres over surface pressure. Edges lie midway between them, and at 1 and 0.
_STEPS = [2, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 27, 29, 30] + [32] * 22
CENTRES = 1 - np.cumsum(_STEPS) / 1000
EDGES = np.concatenate([[1], (CENTRES[1:] + CENTRES[:-1]) / 2, [0]])
# The highest layer is too deep for one slant path at low sun, so the model splits it.
MODEL_EDGES = np.concatenate([EDGES[:-1], [0.016, 0.006, 0.0015, 0.00005]])


def standard_altitude(pressure: Floats) -> Floats:
    """Altitude (m) in the US Standard Atmosphere 1976, continued below sea level."""
    height = np.arange(-1000.0, 86001, 10)
    breaks = np.array([-1, 11, 20, 32, 47, 51, 71, 86]) * 1e3
    kelvin = [294.65, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 184.65]
    falls = np.cumsum(10 * 9.80665 / 287.053 / np.interp(height - 5, breaks, kelvin))
    falls -= np.interp(0, height, falls)
    geopotential = np.interp(np.log(101325 / pressure), falls, height)
    return np.asarray(geopotential / (1 - geopotential / EARTH_RADIUS))


def radiative_transfer(
    solar_zenith: float,
    viewing_zenith: ArrayLike,
    azimuth: ArrayLike,
    albedo: ArrayLike,
    surface_pressure: float,
    azimuth_terms: int = 3,
) -> tuple[Floats, Floats]:
    """Reflectance [albedo, ray] and box air mass factors [albedo, ray, layer] of a clear sky."""
    config = model_config(STREAMS)
    config.num_forced_azimuth = azimuth_terms
    edges = MODEL_EDGES * surface_pressure
    reflectance, box = run_model(config, solar_zenith, viewing_zenith, azimuth, albedo, edges)
    top = CENTRES.size - 1
    box[..., top] = np.average(box[..., top:], axis=-1, weights=-np.diff(MODEL_EDGES)[top:])
    return reflectance, box[..., : top + 1]


def model_config(streams: int) -> sk.Config:
    config = sk.Config()
    config.num_threads = 1
    config.num_stokes = 3
    config.num_streams = config.num_singlescatter_moments = streams
    config.single_scatter_source = sk.SingleScatterSource.DiscreteOrdinates
    config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates
    return config


def run_model(
    config: sk.Config,
    solar_zenith: float,
    viewing_zenith: ArrayLike,
    azimuth: ArrayLike,
    albedo: ArrayLike,
    edges: Floats,
    smoke: sk.constituent.Manual | None = None,
) -> tuple[Floats, Floats]:
    """The same for the layers between any `edges`, in Pa from the surface up."""
    altitude = standard_altitude(edges)
    height = altitude - altitude[0]
    cos_sun = np.cos(np.radians(solar_zenith))
    geometry = sk.Geometry1D(
        cos_sun,
        0.0,
        EARTH_RADIUS,
        height,
        sk.InterpolationMethod.LowerInterpolation,
        sk.GeometryType.PseudoSpherical,
    )
    rays = sk.ViewingGeometry()
    for zenith, angle in np.broadcast(viewing_zenith, azimuth):
        # sasktran2 counts the azimuth from forward scattering.
        forward = np.radians(180 - angle)
        rays.add_ray(sk.GroundViewingSolar(cos_sun, forward, np.cos(np.radians(zenith)), 824e3))

    atmosphere = _atmosphere(geometry, config, altitude, edges, np.atleast_1d(albedo))
    if smoke is not None:
        atmosphere["smoke"] = smoke
    result = sk.Engine(config, geometry, rays).calculate_radiance(atmosphere).sel(stokes="I")
    reflectance = np.pi * result.radiance.transpose("wavelength", "los").values / cos_sun
    per_level = result.air_mass_factor.transpose("wavelength", "los", "altitude").values
    # sasktran2 divides by the depth around a level, but a level here fills the layer above it.
    around = np.gradient(height)[:-1]
    around[0] /= 2
    return reflectance, per_level[..., :-1] * around / np.diff(height)


def _atmosphere(
    geometry: sk.Geometry1D,
    config: sk.Config,
    altitude: Floats,
    edges: Floats,
    albedo: Floats,
) -> sk.Atmosphere:
    """Even layers with the right mass of air. Each albedo runs as a wavelength of its own."""
    atmosphere = sk.Atmosphere(
        geometry,
        config,
        wavelengths_nm=np.full(albedo.size, WAVELENGTH),
        pressure_derivative=False,
        temperature_derivative=False,
        specific_humidity_derivative=False,
        legendre_derivative=False,
    )
    gravity = 9.80665 / (1 + altitude[:-1] / EARTH_RADIUS) ** 2
    density = -np.diff(edges) / gravity / np.diff(altitude)
    density = np.append(density, density[-1])
    # Rayleigh scattering sees only the density, so any temperature will do.
    atmosphere.temperature_k = np.full(density.size, 250.0)
    atmosphere.pressure_pa = density * 287.053 * 250.0
    scattering_per_kilogram = 2.175e-5
    scattering = np.outer(scattering_per_kilogram * density, np.ones(albedo.size))
    absorption = ABSORPTION_SHARE * scattering
    atmosphere["rayleigh"] = sk.constituent.Rayleigh()
    atmosphere["absorber"] = sk.constituent.Manual(absorption, np.zeros_like(absorption))
    atmosphere["surface"] = sk.constituent.LambertianSurface(albedo)
    atmosphere["air_mass_factor"] = sk.constituent.AirMassFactor()
    return atmosphere


def terms(solar_zenith: float, surface_pressure: float) -> dict[str, Floats]:
    """The terms of R [viewing zenith, 4] and of D [viewing zenith, 5, layer], and S."""
    zenith = VIEWING_ZENITH[:, None]
    black = _stacked(*radiative_transfer(solar_zenith, zenith, AZIMUTHS, 0.0, surface_pressure))
    harmonics = np.cos(np.outer(np.radians(AZIMUTHS), np.arange(3)))
    path = np.linalg.solve(harmonics, black.reshape(VIEWING_ZENITH.size, AZIMUTHS.size, -1))

    # Light from the surface has no azimuth terms, which makes these runs three times cheaper.
    lit = _stacked(*radiative_transfer(solar_zenith, zenith, 0.0, ALBEDOS, surface_pressure, 1))
    gain = (lit - path[:, 0]).transpose(1, 0, 2)
    # A / gain = (1 - A S) / R3 is a straight line in A.
    slope, intercept = np.polyfit(ALBEDOS, (ALBEDOS / gain[..., 0]).T, 1)
    spherical_albedo = -np.mean(slope / intercept)
    x = ALBEDOS / (1 - ALBEDOS * spherical_albedo)
    surface = np.linalg.solve(np.stack([x, x**2], axis=1), gain)
    both = np.concatenate([path, surface], axis=1)
    return {
        "reflectance": both[:, :4, 0],
        "loss": both[..., 1:],
        "spherical_albedo": spherical_albedo,
    }


def _stacked(reflectance: Floats, box: Floats) -> Floats:
    """R, then D of each layer, along the last axis."""
    return np.concatenate([reflectance[..., None], reflectance[..., None] * box], axis=-1)


def checkpointed(folder: Path, solar_zenith: float, surface_pressure: float) -> dict[str, Floats]:
    """The terms of one node, computed only if the folder does not hold them."""
    path = folder / f"{solar_zenith:g}_{surface_pressure:g}.npz"
    if not path.exists():
        partial = path.with_suffix(".part.npz")
        np.savez(partial, allow_pickle=False, **terms(solar_zenith, surface_pressure))
        partial.replace(path)
        print(f"solar zenith {solar_zenith:g}, {surface_pressure / 100:g} hPa", flush=True)
    with np.load(path) as saved:
        return dict(saved)


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the table of box air mass factors.")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("box_amf.npz"))
    parser.add_argument("--checkpoints", type=Path, help="a folder that lets a build resume")
    arguments = parser.parse_args()
    settings = {
        "model": f"sasktran2 {version('sasktran2')}, discrete ordinates, pseudo-spherical",
        "atmosphere": "US Standard Atmosphere 1976, Rayleigh scattering, Lambertian surface",
        "wavelength_nm": WAVELENGTH,
        "streams": STREAMS,
        "stokes": 3,
        "absorption_share": ABSORPTION_SHARE,
    }
    # Checkpoints of another program or model must not mix with these.
    build = hashlib.sha256(Path(__file__).read_bytes() + repr(settings).encode()).hexdigest()[:12]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.checkpoints or Path(scratch)) / build
        folder.mkdir(parents=True, exist_ok=True)
        nodes = [[checkpointed(folder, sun, p) for sun in SOLAR_ZENITH] for p in SURFACE_PRESSURE]

    def gathered(name: str) -> NDArray[np.float32]:
        return np.array([[node[name] for node in row] for row in nodes], dtype=np.float32)

    np.savez(
        arguments.output,
        format_version=FORMAT_VERSION,
        settings=json.dumps(settings),
        surface_pressure=SURFACE_PRESSURE,
        solar_zenith=SOLAR_ZENITH,
        viewing_zenith=VIEWING_ZENITH,
        centres=CENTRES,
        reflectance=gathered("reflectance"),
        loss=gathered("loss"),
        spherical_albedo=gathered("spherical_albedo").mean(axis=1),
    )


if __name__ == "__main__":
    main()
