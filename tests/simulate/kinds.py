"""Print the table of bias and noise by kind of scene that stands in docs/validation.md.

    python -m tests.simulate.kinds FOLDER

This simulates a realistic day in FOLDER, processes it with the default settings, and compares the
vertical columns of the pixels with qa_value >= 0.5 with the truth.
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
    """Of one kind of scene, in 1e14 molec/cm2. The pairs are the standard and the refined column."""

    pixels: int
    true: float
    #: The bias that a perfect slant column would have.
    factor_bias: float
    bias: np.ndarray
    noise: np.ndarray

    @property
    def standard_error(self):
        return self.noise / np.sqrt(self.pixels)


def process(folder, **options):
    """The good pixels' truth and results, by name."""
    simulate_day(folder, SCENE)
    settings = chocho_dask.Settings(processing={"chunk_scanlines": 1024, "report": False})
    summary = chocho_dask.run(folder / "granules", folder / "l2", settings, **options)
    shutil.rmtree(folder / "granules")  # They take 1.4 GB.
    return good_pixels(summary.l2_files, read_truth(folder))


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
    central = np.isin(pixels["colour_band"], (1, 2))
    town = only["no2"] & (pixels["town"] > 1e14)
    return {
        "Clear sea": plain & ~pixels["land"],
        "Clear land": plain & pixels["land"],
        "Lakes": only["lake"],
        "Hills": only["hill"],
        "Ground with a band at 445 or 450 nm": only["colour"] & central,
        "Ground with a band at 438, 455 or 459 nm": only["colour"] & ~central,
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
    by_factor = pixels["glyoxal_slant_column"] / pixels["factor"] / 1e14 - true
    for kind, chosen in kinds(pixels).items():
        own = errors[:, chosen]
        means = true[chosen].mean(), by_factor[chosen].mean()
        found[kind] = Figures(chosen.sum(), *means, own.mean(axis=1), own.std(axis=1))
    return found


def table(found):
    lines = [
        "| Scene | Pixels | True column | Standard: bias | Noise | Refined: bias | Noise "
        "| Bias from the air mass factor |",
        "|---|" + 7 * "--:|",
    ]
    for kind, one in found.items():
        columns = zip(one.bias, one.standard_error, one.noise, strict=True)
        cells = [f"{bias:+.1f} ± {error:.1f} | {noise:.1f}" for bias, error, noise in columns]
        cells = [kind, f"{one.pixels:,}", f"{one.true:.1f}", *cells, f"{one.factor_bias:+.1f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(figures(process(Path(sys.argv[1]), workers=1))))
