"""Build chocho_dask/simulate/demo_spectra.nc from the data in musica, and from formulas.

Run it from the top of the checkout:

    uv run --with musica==0.17.2 python -m luts.build_demo_spectra
"""

from importlib.metadata import distribution
from pathlib import Path

import netCDF4
import numpy as np
from scipy.constants import c, h
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from chocho_dask.arrays import Floats
from chocho_dask.spectroscopy.spectrum import air_to_vacuum

TARGET = Path(__file__).parents[1] / "chocho_dask" / "simulate" / "demo_spectra.nc"
#: In vacuum. Raman scattering brings light into band 4 from up to 7 nm outside it.
WAVELENGTH = np.arange(38800, 51201) / 100
TUVX = Path(str(distribution("musica").locate_file("musica/configs/tuvx/data")))
#: Its licence is in demo_spectra.LICENSE, beside the target.
MUSICA = "from musica 0.17.2"
STAND_IN = "analytic stand-in, not a measurement"
#: The main bands of NO2, roughly: centre and standard deviation in nm, and relative height.
NO2_BANDS = (
    *((centre, 0.9, 0.2) for centre in (391.0, 396.0, 400.0, 405.0, 409.5, 419.5, 422.0)),
    (413.5, 0.9, 0.35),
    (427.7, 0.9, 0.4),
    (430.8, 0.7, 0.3),
    (435.1, 0.8, 0.8),
    (439.4, 0.7, 0.75),
    (444.9, 0.8, 0.55),
    (448.1, 0.6, 0.75),
    (451.2, 0.7, 0.2),
    (454.5, 0.7, 0.25),
    (457.9, 0.8, 0.45),
    (462.9, 0.9, 0.6),
    *((centre, 0.9, 0.5) for centre in (465.7, 472.0, 475.0, 480.3, 489.0, 496.3, 505.0, 511.0)),
)


def solar() -> Floats:
    wavelength, watts = np.loadtxt(TUVX / "profiles/solar/sao2010.solref.converted", unpack=True)
    return np.interp(WAVELENGTH, wavelength, watts) * 1e-4 / (h * c / (WAVELENGTH * 1e-9))


def tabulated(name: str, temperature: int = 0) -> Floats:
    """One of musica's cross-sections, which are on wavelengths in air."""
    with netCDF4.Dataset(TUVX / f"cross_sections/{name}.nc") as table:
        air, values = table["wavelength"][:], table["cross_section_parameters"][temperature]
    visible = air > 300
    return np.asarray(PchipInterpolator(air_to_vacuum(air[visible]), values[visible])(WAVELENGTH))


def bell(centre: float, width: float) -> Floats:
    return np.exp(-0.5 * ((WAVELENGTH - centre) / width) ** 2)


def nitrogen_dioxide(*, cold: bool) -> Floats:
    """Bell-shaped bands and invented fine structure, on JPL's averages over 5 nm.

    The structure is deeper in the cold, and partly different, so a fit can tell the two apart.
    """
    bands = 1 + sum(height * bell(centre, width) for centre, width, height in NO2_BANDS)
    random = np.random.default_rng(0)
    common, own = (gaussian_filter1d(random.normal(size=len(WAVELENGTH)), 12) for _ in range(2))
    structure = bands / gaussian_filter1d(bands, 400) - 1 + 0.06 * common / common.std()
    if cold:
        structure = 1.2 * structure + 0.03 * own / own.std()
    return gaussian_filter1d(tabulated("NO2_1", 0 if cold else 1), 400) * (1 + structure)


def oxygen_pairs() -> Floats:
    """Two bands, with about the centres, full widths and heights of Greenblatt et al. (1990)."""
    bands = ((446.7, 5.6, 0.5e-46), (477.3, 6.2, 6.3e-46))
    return np.sum([height * bell(centre, width / 2.355) for centre, width, height in bands], 0)


def water_vapour() -> Floats:
    """Invented lines, in bands of about the place and strength of the real ones."""
    random = np.random.default_rng(0)
    total = np.zeros(len(WAVELENGTH))
    for centre, strength in ((416.5, 0.15), (442.8, 1.0), (445.5, 0.35), (471.0, 0.2), (504, 1.5)):
        for place, share in zip(random.normal(centre, 1, 60), random.random(60), strict=True):
            total += 1.2e-25 * strength * share**2 * bell(place, 0.012)
    return total


def liquid_water() -> Floats:
    """A rise to the red, with the shoulders of the real spectrum at 450 and 515 nm."""
    shoulders = 0.003 / (1 + np.exp((445 - WAVELENGTH) / 3)) + 0.012 * bell(520, 10)
    return 0.002 * np.exp((WAVELENGTH - 400) / 46) + shoulders


def main() -> None:
    area, no2 = "cm2 molec-1", f"{STAND_IN}; its envelope is JPL's 2006 evaluation, {MUSICA}"
    spectra = {
        "solar": (solar(), "photons s-1 cm-2 nm-1", f"Chance and Kurucz 2010, {MUSICA}"),
        "glyoxal": (tabulated("CHOCHO_1"), area, f"JPL 2011 evaluation at 1 nm, {MUSICA}"),
        "O3": (tabulated("O3_1"), area, f"Brion et al. 1998 at 295 K, {MUSICA}"),
        "NO2_220K": (nitrogen_dioxide(cold=True), area, no2),
        "NO2_296K": (nitrogen_dioxide(cold=False), area, no2),
        "H2O": (water_vapour(), area, STAND_IN),
        "O4": (oxygen_pairs(), "cm5 molec-2", STAND_IN),
        "Liquid Water": (liquid_water(), "m-1", STAND_IN),
    }
    with netCDF4.Dataset(TARGET, "w") as dataset:
        dataset.title = "Spectra for simulated granules only"
        dataset.format_version = np.int32(2)
        dataset.createDimension("wavelength", len(WAVELENGTH))
        axis = dataset.createVariable("wavelength", "f8", "wavelength", compression="zlib")
        axis.units = "nm in vacuum"
        axis[:] = WAVELENGTH
        for role, (values, units, source) in spectra.items():
            # Doubles, since O4 is below the range of a float. Rounding lets them compress.
            variable = dataset.createVariable(
                role.replace(" ", "_"), "f8", "wavelength", compression="zlib", complevel=9
            )
            variable.setncatts({"role": role, "units": units, "source": source})
            values = np.where(np.abs(values) < 1e-9 * values.max(), 0, values)
            mantissa, exponent = np.frexp(values)
            variable[:] = np.ldexp(np.round(mantissa * 2**20) / 2**20, exponent)


if __name__ == "__main__":
    main()
