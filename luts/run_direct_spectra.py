"""Run sasktran2 at every wavelength for some pixels like those of the realistic scene.

The tests compare the simulator's spectra with these. Run it from the top of the checkout:

    uv run --with sasktran2 python -m luts.run_direct_spectra
"""

from pathlib import Path

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.simulate import transfer
from chocho_dask.simulate.atmosphere import Atmosphere, ground_absorbers
from chocho_dask.simulate.spectra import embedded_spectra
from luts.build_scene_table import EDGES, reflectance
from tests.simulate.direct_pixels import direct_pixels

TARGET = Path(__file__).parents[1] / "tests" / "simulate" / "direct_spectra.npz"
#: In nm. The steps are finer among the lines of water vapour.
WAVELENGTH = np.union1d(np.arange(43200, 46301, 8), np.arange(43920, 44921, 2)) / 100
#: The table's layers, with those below 4 km cut in two.
LAYER_EDGES = np.union1d(EDGES, (EDGES[:3] + EDGES[1:4]) / 2)[::-1]


def spectrum(air: Atmosphere, pixel: int, spectra: dict[str, Floats]) -> Floats:
    """The reflectance of one pixel, whose skies are computed one by one and mixed by their area."""
    ground = air.ground[:, pixel] @ ground_absorbers(WAVELENGTH, spectra["Liquid Water"])
    absorption = sum(np.outer(spectra[gas], slabs[:, pixel]) for gas, slabs in air.gases.items())
    total = np.zeros(WAVELENGTH.size)
    for sky, share in air.skies.items():
        if share[pixel]:
            particles = transfer.SKIES[sky]
            depth = air.smoke[pixel] if "smoke" in sky else particles.optical_depths[0]
            total += share[pixel] * np.ravel(
                reflectance(
                    *air.angles[:, pixel],
                    wavelength=WAVELENGTH,
                    albedo=air.albedo[pixel] * np.exp(-ground),
                    absorption=np.asarray(absorption),
                    particles=particles,
                    optical_depth=depth * (448 / WAVELENGTH) ** particles.angstrom,
                    surface_pressure=air.surface_pressure[pixel],
                    edges=LAYER_EDGES,
                )
            )
    return total


def main() -> None:
    spectra = {
        role: np.interp(WAVELENGTH, one.wavelength, one.values)
        for role, one in embedded_spectra().items()
    }
    names, air = direct_pixels()
    runs = np.array([spectrum(air, pixel, spectra) for pixel in range(len(names))], np.float32)
    np.savez_compressed(TARGET, names=names, wavelength=WAVELENGTH, reflectance=runs)


if __name__ == "__main__":
    main()
