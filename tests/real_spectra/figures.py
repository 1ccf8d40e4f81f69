"""The fits of real spectra. Run as a module with the data's folder, it prints the docs' figures."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import chocho_dask
from tests.real_spectra.formaldehyde import MOLECULES_PER_MOLE, Formaldehyde

#: In molec/cm2, by absorber.
ADDED = {
    "ch2o": [5e15, 1e16, 2e16, 5e16, 1e17],
    "bro": [5e13, 2e14],
    "no2": [5e15, 2e16],
}
#: The factors on the slit's two flanks, and the error of the wavelengths in nm.
STRETCH, ERROR = (1.06, 0.97), 0.01


def qdoas(stretched):
    lines = Path(__file__).with_name("qdoas_columns.csv").read_text().splitlines()
    table = np.genfromtxt([x for x in lines if x[0] != "#"], delimiter=",", names=True)
    return table[table["stretched"] == stretched]


def columns(fitted, project, absorber):
    """[2, scanline, row] The slant columns and their errors, in QDOAS's units."""
    index = [x.name for x in project.converted.fit.absorbers].index(absorber)
    unit = MOLECULES_PER_MOLE**2 / 100 if absorber == "o4" else MOLECULES_PER_MOLE
    both = fitted[["fitted_slant_columns", "fitted_slant_columns_precision"]].to_dataarray()
    return both.values[:, 0, ..., index].astype(float) * unit


def recovered(shared, folder):
    """By absorber, the slope and intercept [2, row] of the fitted against the added columns."""
    project = Formaldehyde(shared)
    spectra = np.concatenate([project.with_added(*pair) for pair in ADDED.items()])
    settings = project.settings(project.write_irradiance(folder), against_sun=False)
    fitted = chocho_dask.fit(project.write_granule(folder, spectra), folder / "fit.nc", settings)
    gas = np.array([name for name, added in ADDED.items() for _ in added])
    return {
        name: np.polyfit(added, columns(fitted, project, name)[0, gas == name], 1)
        for name, added in ADDED.items()
    }


def against_qdoas(shared, folder, stretched):
    """By absorber, our column minus QDOAS's and our error [2, row], both in QDOAS's errors."""
    theirs = qdoas(stretched)
    project = Formaldehyde(shared, theirs["row"].astype(int))
    instrument = (project.slit(*STRETCH), ERROR) if stretched else ()
    settings = project.settings(project.write_irradiance(folder, *instrument), against_sun=True)
    granule = project.write_granule(folder, project.radiance[None])
    fitted = chocho_dask.fit(granule, folder / "fit.nc", settings)
    result = {}
    for name in ("ch2o", "o3223", "o3243", "o4"):
        column, error = columns(fitted, project, name)[:, 0]
        result[name] = np.array([column - theirs[name], error]) / theirs[f"{name}_error"]
    return result


def main(shared):
    with tempfile.TemporaryDirectory() as scratch:
        for name, (slope, intercept) in recovered(shared, Path(scratch)).items():
            spread = f"{slope.min():.4f} to {slope.max():.4f}"
            print(f"| {name} | {slope.mean():.4f} | {spread} | {intercept.mean():.1e} |")
        for stretched in (False, True):
            for name, (excess, ratio) in against_qdoas(shared, Path(scratch), stretched).items():
                size = f"{np.median(abs(excess)):.3f} | {abs(excess).max():.3f}"
                print(f"| {name}{', stretched' * stretched} | {size} | {np.median(ratio):.3f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
