"""Print the table of bias and noise by kind of scene that stands in docs/validation.md.

    python -m tests.simulate.kinds FOLDER SPECTRA

This simulates a realistic day in FOLDER, processes it with the default settings, and compares the
vertical columns of the pixels with qa_value >= 0.5 with the truth. SPECTRA is a folder of the
laboratory spectra. The embedded ones will not do: the corrections for NO2 need its real bands.
"""

import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

import chocho_dask
from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.formats.products.layout import COLUMN, DETAILS, FACTOR, PRODUCT, REFINED
from chocho_dask.formats.spectra.published import MANIFEST, load_spectra
from chocho_dask.simulate import Scene, read_truth, simulate_day

#: One orbit over the Pacific, and five with much land. The pixels have their real size.
SCENE = Scene.hard(
    realistic=True,
    narrow=True,
    orbits=(2, 3, 6, 9, 10, 13),
    rows=16,
    chunks=(128, 16, 497),
    deflate_level=0,
)


class Figures(NamedTuple):
    """Of one kind of scene, in 1e14 molec/cm2. Pairs are the standard and the refined column."""

    pixels: int
    true: float
    #: The bias that the true slant column would get from the default air mass factor, and from
    #: that of `informed_factor`.
    factor_bias: np.ndarray
    bias: np.ndarray
    noise: np.ndarray

    @property
    def standard_error(self):
        return self.noise / np.sqrt(self.pixels)


def process(folder, spectra):
    """The good pixels' truth and results, by name."""
    simulate_day(folder, SCENE, load_spectra(spectra, MANIFEST))
    settings = chocho_dask.Settings(processing={"chunk_scanlines": 1024, "report": False})
    summary = chocho_dask.run(folder / "granules", folder / "l2", settings, spectra=spectra)
    truth = read_truth(folder)
    for orbit, true in truth.items():
        files = (next(folder.glob(f"granules/*{x}*_{orbit}_*")) for x in ("RA_BD4", "NO2"))
        true["informed_factor"] = informed_factor(chocho_dask.open_granule(*files), true)
    shutil.rmtree(folder / "granules")  # They take 1.4 GB.
    return good_pixels(summary.l2_files, truth)


def informed_factor(granule, true):
    """The air mass factor with the true height and smoke in plumes, and with clouds elsewhere."""
    pixel = granule["surface_albedo"].dims
    plume = (true["smoke"] > 0.2) & (true["fire"] > 2.7e15 * true["smoke"])
    plume &= true["solar_zenith_angle"] < 80
    height = np.where(true["high_plume"] > true["fire"] / 2, 7.0, 3.0)
    granule = granule.assign(
        plume_height=(pixel, np.where(plume, height, np.nan), {"units": "km"}),
        aerosol_optical_depth=(pixel, true["smoke"]),
        # The NO2 file takes the smoke for a cloud, which would count it twice.
        cloud_fraction_crb=granule["cloud_fraction_crb"].where(~plume).fillna(0),
    )
    settings = chocho_dask.Settings(amf={"clouds": True})
    return chocho_dask.steps.air_mass_factors(granule, settings)[FACTOR].values


def good_pixels(l2_files, truth):
    orbits = []
    for path in l2_files:
        with netCDF4.Dataset(path) as l2:
            fields = {k: v for k, v in truth[int(l2.orbit)].items() if v.ndim == 2}
            for name, variable in (("standard", COLUMN), ("refined", REFINED)):
                fields[name] = l2[f"{PRODUCT}/{variable}"][0].astype(float) * MOLECULES_PER_MOLE
            fields["factor"] = l2[f"{DETAILS}/{FACTOR}"][0]
            good = l2[f"{PRODUCT}/qa_value"][0].filled(0) > 0.495
        orbits.append({name: np.ma.filled(x[good], np.nan) for name, x in fields.items()})
    return {name: np.concatenate([orbit[name] for orbit in orbits]) for name in orbits[0]}


def kinds(pixels):
    """Which pixels are of each kind. Each has one thing that sets it apart from clear land."""
    no2, smoke, fire = pixels["tropospheric_no2"], pixels["smoke"], pixels["fire"]
    has = {
        "lake": pixels["lake_width"] > 0,
        "hill": pixels["hill_width"] > 0,
        "colour": pixels["colour_width"] > 0,
        "sand": pixels["sand"] > 0.1,
        "no2": no2 > 3e15,
        "smoke": smoke > 0.03,
        "low cloud": pixels["cloud_fraction"] > 0.02,
        "thin cloud": pixels["thin_cloud"] > 0.05,
    }
    plain = sum(has.values()) == 0
    only = {name: pixels["land"] & x & (sum(has.values()) == 1) for name, x in has.items()}
    # A plume has NO2 of its own, and is too rare to ask for plain ground below it.
    smoky = (smoke > 0.2) & ~has["low cloud"] & ~has["thin cloud"]
    # Errors of opposite sign would cancel in one mean over all colours.
    central = np.isin(pixels["colour_band"], (1, 2, 3))
    town = only["no2"] & (pixels["town"] > 1e14)
    return {
        "Clear sea": plain & ~pixels["land"],
        "Clear land": plain & pixels["land"],
        "Lakes": only["lake"],
        "Hills": only["hill"],
        "Ground with a band at 445, 450 or 455 nm": only["colour"] & central,
        "Ground with a band at 438 or 459 nm": only["colour"] & ~central,
        "Sand": only["sand"],
        "Towns, NO2 up to 2e16": town & (pixels["no2_slant_column"] <= 2e16),
        "Towns, NO2 above 2e16": town & (pixels["no2_slant_column"] > 2e16),
        "Plumes at 2 to 4 km": smoky & (fire - pixels["high_plume"] > 2.7e15 * smoke),
        "Plumes at 6 to 8 km": smoky & (pixels["high_plume"] > 2.7e15 * smoke),
        "Old smoke over land": smoky & (fire < 3e14 * smoke) & pixels["land"],
        "Broken low cloud over land": only["low cloud"] & (pixels["cloud_fraction"] > 0.05),
        "Thin cloud over land": only["thin cloud"] & (pixels["thin_cloud"] > 0.5),
    }


def figures(pixels):
    found = {}
    true = pixels["glyoxal_vertical_column"] / 1e14
    errors = np.array([pixels["standard"], pixels["refined"]]) / 1e14 - true
    factors = np.array([pixels["factor"], pixels["informed_factor"]])
    by_factor = pixels["glyoxal_slant_column"] / factors / 1e14 - true
    for kind, chosen in kinds(pixels).items():
        own = errors[:, chosen]
        means = true[chosen].mean(), by_factor[:, chosen].mean(axis=1)
        found[kind] = Figures(chosen.sum(), *means, own.mean(axis=1), own.std(axis=1))
    return found


def table(found):
    lines = [
        "| Scene | Pixels | True column | Standard: bias | Noise | Refined: bias | Noise "
        "| Factor: default | Informed |",
        "|---|" + 8 * "--:|",
    ]
    for kind, one in found.items():
        columns = zip(one.bias, one.standard_error, one.noise, strict=True)
        cells = [f"{bias:+z.1f} ± {error:.1f} | {noise:.1f}" for bias, error, noise in columns]
        cells += [f"{bias:+z.1f}" for bias in one.factor_bias]
        cells = [kind, f"{one.pixels:,}", f"{one.true:.1f}", *cells]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(figures(process(*map(Path, sys.argv[1:])))))
