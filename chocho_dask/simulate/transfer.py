"""Reflectance spectra with radiative transfer, from a table of sasktran2 runs.

The atmosphere is a stack of slabs over Lambertian ground. A gas has one mixing ratio in each slab,
and one slab may hold smoke or a cloud. Over ground of albedo A, the reflectance is exactly

    R = path + transmission * A / (1 - A * spherical_albedo)

The table holds these three terms over the angles, the air's Rayleigh optical depth, which stands
for both wavelength and surface pressure, and the smoke's optical depth. It holds them without
absorption and with a few known absorptions, from which follows a polynomial for ln R in the slabs'
absorption optical depths. `luts/build_scene_table.py` makes the table.
"""

import functools
from importlib.resources import as_file, files
from itertools import permutations
from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError

FORMAT_VERSION = 1
_FILE = files("chocho_dask.simulate") / "scene_table.npz"
#: The edges of the slabs, as pressure over surface pressure. Over the sea they lie at 0, 1, 2, 4,
#: 6, 8 and 14 km, and at the top of the atmosphere.
EDGES = np.array([1, 0.887, 0.785, 0.608, 0.466, 0.352, 0.140, 0])
SLABS = len(EDGES) - 1


class Particles(NamedTuple):
    """Smoke or a cloud in one slab. It scatters as Henyey-Greenstein, without polarising."""

    slab: int
    #: Those that the table holds.
    optical_depths: tuple[float, ...]
    single_scattering_albedo: float
    asymmetry: float
    #: The optical depth goes as the wavelength to minus this power.
    angstrom: float


_SMOKE_DEPTHS = (0.0, 0.2, 0.65, 1.4, 2.15)
SKIES = {
    "clear": Particles(0, (0.0,), 1.0, 0.0, 0.0),
    "low_cloud": Particles(1, (12.0,), 0.99999, 0.75, 0.0),
    "thin_cloud": Particles(3, (1.0,), 0.99999, 0.75, 0.0),
    "low_smoke": Particles(2, _SMOKE_DEPTHS, 0.9, 0.68, 1.5),
    "high_smoke": Particles(4, _SMOKE_DEPTHS, 0.9, 0.68, 1.5),
}

#: The table's nodes. The zenith angles, in degrees, are Chebyshev's points in `_zenith_weights`.
SOLAR_ZENITH = np.array([0.0, 8.1, 27.7, 49.0, 65.4, 74.9, 78.0])
VIEWING_ZENITH = np.array([0.0, 9.0, 29.5, 49.7, 62.7, 67.0])
#: 0 is with the Sun behind the instrument.
AZIMUTH = np.linspace(0, 180, 6)
#: The Rayleigh optical depth, over SEA_LEVEL_DEPTH, which is that at 448 nm.
RAYLEIGH = np.array([0.35, 0.65, 1.05, 1.55])
SEA_LEVEL_DEPTH = 0.225
#: That of Bates's cross-section in the fit window.
_RAYLEIGH_EXPONENT = 4.127

#: The terms of the polynomial for ln R, each as the slabs whose optical depths it multiplies. The
#: higher ones are for NO2 and glyoxal in a town's boundary layer, and in the slabs of the smoke.
TERMS = [(), *((slab,) for slab in range(SLABS)), (0, 0), (0, 1), (1, 1), (2, 2), (4, 4)]
TERMS += [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]


def _absorptions() -> Floats:
    """[run, slab] The absorption optical depths of the table's runs, one run for each term."""
    steps = np.array([0.025, 0.012, 0.005, 0.002, 0.005, 0.002, 0.002])
    return np.array([np.bincount(np.array(t, int), minlength=SLABS) * steps for t in TERMS])


ABSORPTIONS = _absorptions()
#: [run, term] Each term's value in each run.
POWERS = np.stack([ABSORPTIONS[:, list(term)].prod(axis=1) for term in TERMS], axis=1)


class Reflector(NamedTuple):
    """One sky's three terms, each [pixel, wavelength, run]."""

    path: Floats
    transmission: Floats
    spherical_albedo: Floats

    def over(self, albedo: Floats) -> Floats:
        """The reflectance [pixel, wavelength, run] over ground of albedo [pixel, wavelength]."""
        albedo = albedo[..., None]
        return self.path + self.transmission * albedo / (1 - albedo * self.spherical_albedo)


def rayleigh_depth(surface_pressure: Floats, wavelength: Floats) -> Floats:
    """[pixel, wavelength] On the scale of RAYLEIGH, from Pa and nm."""
    return np.outer(surface_pressure / 101325, (448 / wavelength) ** _RAYLEIGH_EXPONENT)


def reflector(sky: str, angles: Floats, rayleigh: Floats, optical_depth: Floats) -> Reflector:
    """Interpolate the table. `angles` is [solar zenith, viewing zenith or azimuth, pixel].

    The optical depths of the air and of the particles are [pixel, wavelength]. The latter counts
    only for smoke. A Sun lower than the table's last node is taken to stand there.
    """
    table, spherical_albedo = _table(sky)
    sun = _zenith_weights(SOLAR_ZENITH, np.minimum(angles[0], SOLAR_ZENITH[-1]))
    zeniths = _pairs(sun, _zenith_weights(VIEWING_ZENITH, angles[1]))
    azimuth = lagrange(np.cos(np.radians(AZIMUTH)), np.cos(np.radians(angles[2])))
    path = _pairs(zeniths, azimuth) @ table[:, :-1].reshape(-1, spherical_albedo.size)
    transmission = zeniths @ table[:, -1].reshape(-1, spherical_albedo.size)

    # The terms level off as smoke thickens, so they are smoother in this than in its depth.
    nodes, wanted = (1 / (1.5 + np.asarray(x)) for x in (SKIES[sky].optical_depths, optical_depth))
    depths = _pairs(lagrange(nodes, wanted), lagrange(np.sqrt(RAYLEIGH), np.sqrt(rayleigh)))
    shape = -1, *spherical_albedo.shape
    return Reflector(*(depths @ x.reshape(shape) for x in (path, transmission, spherical_albedo)))


def logarithm_terms(reflectance: Floats) -> Floats:
    """The coefficients of TERMS in ln R, from R in the table's runs. Both are on the last axis."""
    return np.asarray(np.log(reflectance) @ np.linalg.inv(POWERS).T)


def lagrange(nodes: Floats, at: Floats) -> Floats:
    """[..., node] The weight of each node's value in the polynomial through all of them."""
    weights = np.ones((nodes.size, *at.shape))
    for one, other in permutations(range(nodes.size), 2):
        weights[one] *= (at - nodes[other]) / (nodes[one] - nodes[other])
    return np.moveaxis(weights, 0, -1)


def _zenith_weights(nodes: Floats, angle: Floats) -> Floats:
    """Paths grow fast towards the horizon. R times the cosine, against this logarithm, does not."""
    cosines = np.cos(np.radians(nodes)) / np.cos(np.radians(angle))[:, None]
    return np.asarray(lagrange(np.log(120 - nodes), np.log(120 - angle)) * cosines)


def _pairs(first: Floats, second: Floats) -> Floats:
    """The weights of the nodes of two axes together."""
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


@functools.cache
def _table(sky: str) -> tuple[Floats, Floats]:
    """The paths and the transmission [zeniths, azimuth + 1, depths, run], and the spherical albedo
    [depths, run]. The axes of two zenith angles, and of two optical depths, are each joined.
    """
    names = ["clear", sky] if len(SKIES[sky].optical_depths) > 1 else [sky]
    with as_file(_FILE) as path, np.load(path) as stored:
        if stored["format_version"] != FORMAT_VERSION:
            raise InputError(path, f"this is not format version {FORMAT_VERSION}; reinstall")
        table, spherical_albedo = (
            np.concatenate([stored[name + part] for name in names]).astype(float) @ POWERS.T
            for part in ("", "_spherical_albedo")
        )
    spherical_albedo = spherical_albedo.reshape(-1, len(TERMS))
    table = table.reshape(len(spherical_albedo), -1, AZIMUTH.size + 1, len(TERMS))
    return np.ascontiguousarray(table.transpose(1, 2, 0, 3)), spherical_albedo
