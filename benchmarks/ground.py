"""What lakes, hills and coloured ground do to the refined column, and not to the standard one.

chocho simulate day --hard --narrow --rows 60 --orbits 4 --spectra spectra
python benchmarks/ground.py day spectra [REFLECTANCE_FILE...]

Each feature is multiplied into the spectra of the orbit with the most land, and nothing else tells
of it: albedo, pressure and land flag stay. The noise is the same with and without it, so the change
in refined minus standard is nearly all bias. A reflectance file has wavelength (nm or micrometres)
and reflectance in two columns.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import binary_dilation, gaussian_filter1d

import chocho_dask
from chocho_dask import steps
from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.formats.products.layout import REFINED_SLANT
from chocho_dask.formats.products.refined import SLANT
from chocho_dask.formats.spectra.published import load_spectra

WIDTHS = (1, 3, 9, 25)
GRID = np.arange(390, 510, 0.01)
#: The share of a clear pixel's light that comes from the ground, at an albedo of 0.05.
GROUND_SHARE = 0.3


def smeared(wavelength, values):
    """On GRID, as through a slit that is 0.54 nm wide."""
    return gaussian_filter1d(np.interp(GRID, wavelength, values), 23)


def features(spectra):
    """Optical depths on GRID. A hill of 1 km takes a fifth of the O4 and two fifths of the H2O."""
    water, o4, h2o = (
        smeared(spectra[name].wavelength, spectra[name].values)
        for name in ("Liquid Water", "O4", "H2O")
    )
    bands = {
        f"band of 1 % at {centre} nm": 0.01 * np.exp(-0.5 * ((GRID - centre) / 12) ** 2)
        for centre in (440, 450, 455)
    }
    lakes = {f"lake, {path} m": path * water for path in (1, 2, 5)}
    return lakes | {"hill": -0.2 * 2.6e43 * o4 - 0.4 * 1e23 * h2o} | bands


def reflectance(path):
    """The optical depth of ground with the colour in this file."""
    table = np.array(
        [x for x in map(str.split, path.read_text().splitlines()) if len(x) == 2], float
    )
    colour = smeared(table[:, 0] * (1000 if table[0, 0] < 10 else 1), table[:, 1])
    return -np.log1p(GROUND_SHARE * (colour / np.interp(448, GRID, colour) - 1))


def squares(shape, width, seed):
    """Squares that lie so far apart that they hardly change the statistics of the granule."""
    random, inside = np.random.default_rng(seed), np.zeros(shape, bool)
    for line in range(0, shape[0], 5 * width):
        row = random.integers(0, max(min(shape[1] - width, 5 * width), 1))
        for first in range(row, max(shape[1] - width, 0) + 1, 5 * width):
            inside[line : line + width, first : first + width] = True
    return inside


class Orbit:
    """One granule, whose pixels can be refined with any of them changed."""

    def __init__(self, granule, model, background):
        self.granule, self.model, self.background = granule, model, background
        self.factors = steps.air_mass_factors(granule).compute()
        self.plain = steps.slant_columns(granule, model).compute()
        self.moved, l2 = self.refining(self.plain)
        self.land = ((l2["qa_value"] >= 0.5) & (l2["land_ocean_flag"] == 1)).values

    def fitted_with(self, depth):
        """The slant columns with this optical depth added to every pixel."""
        wavelength = self.granule["wavelength"]
        passed = np.exp(-np.interp(wavelength, GRID, depth), dtype=np.float32)
        radiance = self.granule["radiance"] * xr.Variable(wavelength.dims, passed)
        return steps.slant_columns(self.granule.assign(radiance=radiance), self.model).compute()

    def refining(self, slant):
        """Refined minus standard slant column in molec/cm2, and the L2 Dataset."""
        l2 = steps.vertical_columns(slant, self.factors, self.background)
        l2 = steps.refine(l2, self.background)
        l2 = l2[[SLANT, REFINED_SLANT, "qa_value", "land_ocean_flag"]].compute()
        return (l2[REFINED_SLANT] - l2[SLANT]).values * MOLECULES_PER_MOLE, l2

    def bias(self, changed, width, layouts=3):
        """The mean change of refined minus standard within the squares and on their rims."""
        found = [], []
        for seed in range(layouts):
            inside = np.roll(squares(self.land.shape, width, seed), seed * 5 * width // layouts, 0)
            # A pixel's fit does not depend on its neighbours, so two fits can be mixed.
            mask = xr.Variable(("scanline", "ground_pixel"), inside)
            fitted = (x for x in changed if str(x).startswith(("fitted_", "scene_mean")))
            mixed = {x: changed[x].where(mask, self.plain[x]) for x in fitted}
            change = self.refining(self.plain.assign(mixed))[0] - self.moved
            rim = binary_dilation(inside, iterations=2) & ~inside
            for values, where in zip(found, (inside, rim), strict=True):
                values += change[where & self.land].tolist()
        return [np.nanmean(values) for values in found]


def land_orbit(folder, settings):
    """The `Orbit` with the most land among a folder of granules."""
    pairs = zip(*(sorted(folder.glob(x)) for x in ("*L1B_RA_BD4*", "*L2__NO2___*")), strict=True)
    granules = [chocho_dask.open_granule(*pair, chunk_scanlines=1024) for pair in pairs]
    irradiance = chocho_dask.open_irradiance(next(folder.glob("*L1B_IR_UVN*")))
    model = steps.fit_model(irradiance, steps.radiance_reference(granules), granules, settings)
    slant = [steps.slant_columns(granule, model) for granule in granules]
    background = steps.background(slant, map(steps.air_mass_factors, granules)).compute()
    bare = (int((granule["snow_ice_flag"] == 0).sum()) for granule in granules)
    return Orbit(granules[np.argmax(list(bare))], model, background)


def main(folder, spectra, *files):
    orbit = land_orbit(folder / "granules", chocho_dask.Settings(input={"spectra": spectra}))
    depths = features(load_spectra(spectra, {"Liquid Water", "O4", "H2O"}))
    depths |= {path.stem: reflectance(path) for path in files}
    print(f"Refined minus standard in 1e14 molec/cm2, inside and on the rim, by width {WIDTHS}")
    for name, depth in depths.items():
        changed = orbit.fitted_with(depth)
        cells = (orbit.bias(changed, width) for width in WIDTHS)
        print(f"{name:24}", " | ".join(f"{x / 1e14:5.2f} {y / 1e14:5.2f}" for x, y in cells))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
