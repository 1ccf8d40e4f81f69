"""The fits of real spectra. Run as a module with the data's folder, it prints the docs' figures."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import chocho_dask
from chocho_dask.flags import ERROR_BITS
from tests import products
from tests.cluster.commands import chocho
from tests.real_spectra import sky as assembled
from tests.real_spectra.formaldehyde import MOLECULES_PER_MOLE, Formaldehyde

#: In molec/cm2, by absorber.
ADDED = {
    "ch2o": [5e15, 1e16, 2e16, 5e16, 1e17],
    "bro": [5e13, 2e14],
    "no2": [5e15, 2e16],
}
#: The factors on the slit's two flanks, and the error of the wavelengths in nm.
STRETCH, ERROR = (1.06, 0.97), 0.01
#: By QDOAS's names, in the order of the default fit: the factor from our unit to QDOAS's.
SKY_ABSORBERS = dict.fromkeys(("glyoxal", "O3", "NO2_220K", "NO2_296K", "H2O"), MOLECULES_PER_MOLE)
SKY_ABSORBERS |= {"O4": MOLECULES_PER_MOLE**2 / 100, "Ring": 1, "Liquid": 1}
#: The day's irradiance is skylight, so its calibration needs the atmosphere's absorbers.
SKY_SETTINGS = '[calibration]\nabsorbers = ["O3", "NO2_220K", "O4", "Ring"]\n'


def qdoas(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return np.genfromtxt([x for x in lines if x[0] != "#"], delimiter=",", names=True)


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
    theirs = qdoas("qdoas_columns.csv")
    theirs = theirs[theirs["stretched"] == stretched]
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


def run_sky(sky, granules):
    """The L2 variables of the assembled day's land granule."""
    settings, output = granules.with_name("sky.toml"), granules.with_name("l2")
    settings.write_text(SKY_SETTINGS + "[processing]\nreport = false\n")
    options = "--spectra", sky.shared / "spectra", "--settings", settings, "--output", output
    result = chocho("run", granules, *options)
    assert result.exit_code == 0, result.output
    return products.by_orbit(output.glob("*L2__CHOCHO*"))[assembled.LAND[0]]


def sky_against_qdoas(land):
    """By absorber, our column minus QDOAS's and our error [2, spectrum], in QDOAS's errors."""
    theirs, result = qdoas("qdoas_sky_columns.csv"), {}
    pixels = theirs["scanline"].astype(int), theirs["row"].astype(int)
    both = np.array([land[f"fitted_slant_columns{x}"][pixels] for x in ("", "_precision")], float)
    for index, (name, unit) in enumerate(SKY_ABSORBERS.items()):
        column, error = both[..., index] * unit
        result[name] = np.array([column - theirs[name], error]) / theirs[f"{name}_error"]
    return result


def sky_recovered(sky, land):
    """[spectrum, row] The rise of the fitted glyoxal, as a share of what was added."""
    glyoxal = land["fitted_slant_columns"][..., 0].astype(float) * MOLECULES_PER_MOLE
    return (glyoxal[assembled.MEASURED :] - glyoxal[sky.raised]) / assembled.ADDED


def sky_change(changed, land):
    """[spectrum, absorber] How far the measured spectra's columns moved, in their errors."""
    measured = np.s_[: assembled.MEASURED, :, : len(SKY_ABSORBERS)]
    new, old = (x["fitted_slant_columns"][measured] for x in (changed, land))
    fitted = land["processing_quality_flags"][: assembled.MEASURED] & ERROR_BITS == 0
    return ((new - old) / land["fitted_slant_columns_precision"][measured])[fitted]


def main(shared):
    with tempfile.TemporaryDirectory() as scratch:
        sky = assembled.Sky(shared)
        land = run_sky(sky, sky.write(Path(scratch) / "granules"))
        for name, (excess, ratio) in sky_against_qdoas(land).items():
            size = f"{np.median(abs(excess)):.3f} | {abs(excess).max():.3f}"
            print(f"| {name} | {size} | {np.median(ratio):.3f} |")
        share = sky_recovered(sky, land)
        print(f"Added glyoxal comes back as {share.min():.4f} to {share.max():.4f} of itself.")
        for name, (slope, intercept) in recovered(shared, Path(scratch)).items():
            spread = f"{slope.min():.4f} to {slope.max():.4f}"
            print(f"| {name} | {slope.mean():.4f} | {spread} | {intercept.mean():.1e} |")
        for stretched in (False, True):
            for name, (excess, ratio) in against_qdoas(shared, Path(scratch), stretched).items():
                size = f"{np.median(abs(excess)):.3f} | {abs(excess).max():.3f}"
                print(f"| {name}{', stretched' * stretched} | {size} | {np.median(ratio):.3f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
