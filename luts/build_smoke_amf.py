# /// script
# requires-python = ">=3.11"
# dependencies = ["numpy>=2.0"]
# ///
"""Build the tables of what a layer of smoke adds to the box air mass factors of a clear sky.

There is one table for the ground and one for the top of a cloud. Each has nine axes, and at each
node these 32 values:

- the change of the box air mass factor at 30 levels, which move with the plume
- the mean of that change over the plume
- the change of ln(reflectance)

Whole, the table for the ground would take 1.1 GB. It is stored as a sum of a few hundred products,
each with one factor for each axis and one for the 32 values (a canonical polyadic decomposition).
"""

import argparse
import hashlib
import itertools
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import adding
import numpy as np
from adding import Floats
from decomposition import decomposed

FORMAT_VERSION = 1
#: Rayleigh optical depth per Pa at 448 nm, with the mean gravity of a column of air.
AIR_PER_PASCAL = 2.2235e-6

#: Levels from the surface to the plume, as shares of the pressure between them.
BELOW = (1 - np.cos(np.linspace(0, np.pi, 7)[:-1])) / 2
#: Levels in the plume, as the share of it that lies below them.
INSIDE = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2
#: Levels above the plume, as shares of the pressure at its top.
ABOVE = 1 - np.linspace(0, 1, 10)[1:] ** 2
#: Of the 32 values in the decomposition. The air mass factor depends on the last two.
WEIGHTS = np.array([1] * 30 + [8, 2], np.float32)


class Axis(NamedTuple):
    """Chebyshev nodes in ln|value - pole|, which crowd towards the pole."""

    first: float
    last: float
    pole: float
    size: int

    @property
    def nodes(self) -> Floats:
        share = (1 - np.cos(np.linspace(0, np.pi, self.size))) / 2
        near, far = self.first - self.pole, self.last - self.pole
        return np.asarray(self.pole + near * (far / near) ** share)


GROUND = {
    "surface_pressure": Axis(450e2, 1100e2, 0, 4),
    # One less the pressure at the plume's bottom over that at the surface.
    "bottom": Axis(0, 0.8, -1.5, 7),
    # One less the pressure at the plume's top over that at its bottom.
    "thickness": Axis(0, 0.5, -2, 4),
    "optical_depth": Axis(0, 3, -0.1, 8),
    "single_scattering_albedo": Axis(0.8, 1, 1.1, 4),
    "albedo": Axis(0, 1, -0.09, 7),
    "solar_zenith": Axis(0, 80, 100, 7),
    "viewing_zenith": Axis(0, 80, 100, 7),
    "cos_azimuth": Axis(-1, 1, -5, 7),
}
CLOUD = GROUND | {
    "surface_pressure": Axis(120e2, 1100e2, -500e2, 4),
    "bottom": Axis(0, 0.8, -1.5, 5),
    "albedo": Axis(0.79, 0.81, -1, 2),
}


def changes(axes: dict[str, Axis], pressure: float, bottom: float, thickness: float) -> Floats:
    """For a plume in one place: the table along its last six axes."""
    depths, scatterings, albedos, zenith, _, cosines = (x.nodes for x in list(axes.values())[3:])
    solver = adding.Solver(zenith, np.degrees(np.arccos(cosines.clip(-1, 1))))
    inside = (1 - bottom) * (1 - thickness) ** INSIDE
    air = -np.diff(np.r_[1 - bottom * BELOW, inside, inside[-1] * ABOVE])
    air *= pressure * AIR_PER_PASCAL
    shares = np.pad(np.diff(INSIDE), (BELOW.size, ABOVE.size))

    def values(depth: float, scattering: float) -> Floats:
        reflectance, box = solver.solve(air, depth * shares, scattering, albedos)
        mean = (box[..., 1:] + box[..., :-1]) @ shares / 2
        return np.concatenate([box, mean[..., None], np.log(reflectance)[..., None]], axis=-1)

    clear = values(0, 1)
    table = np.zeros((depths.size, scatterings.size, *clear.shape), np.float32)
    table[1:] = [[values(depth, x) - clear for x in scatterings] for depth in depths[1:]]
    return table


def whole_table(axes: dict[str, Axis], folder: Path) -> Floats:
    """Parts that the folder holds are not computed again."""
    folder.mkdir(parents=True, exist_ok=True)
    parts = []
    for number, place in enumerate(itertools.product(*(x.nodes for x in list(axes.values())[:3]))):
        path = folder / f"{number}.npy"
        if not path.exists():
            np.save(partial := path.with_suffix(".part.npy"), changes(axes, *place))
            partial.replace(path)
        parts.append(np.load(path, mmap_mode="r"))
    return np.reshape(parts, (*(x.size for x in axes.values()), -1))


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the tables for smoke.")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("smoke_amf.npz"))
    parser.add_argument("--checkpoints", type=Path, help="a folder that lets a build resume")
    arguments = parser.parse_args()
    settings = {
        "model": "doubling and adding, polarised, plane-parallel",
        "streams": adding.STREAMS,
        "azimuth_terms": adding.AZIMUTH_TERMS,
        "asymmetry": adding.ASYMMETRY,
    }
    stored = {"format_version": FORMAT_VERSION, "settings": json.dumps(settings)}
    stored |= {"below": BELOW, "inside": INSIDE, "above": ABOVE}
    # Checkpoints of another program must not mix with these.
    programs = b"".join(Path(name).read_bytes() for name in (__file__, adding.__file__))
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.checkpoints or Path(scratch)) / hashlib.sha256(programs).hexdigest()[
            :12
        ]
        for name, axes, products in (("ground", GROUND, 256), ("cloud", CLOUD, 128)):
            *factors, values = decomposed(whole_table(axes, folder / name) * WEIGHTS, products)
            stored[f"{name}_axes"] = np.array(list(axes.values()))
            stored[f"{name}_factors"] = np.concatenate(factors, dtype=np.float32)
            stored[f"{name}_values"] = (values / WEIGHTS[:, None]).astype(np.float32)
    np.savez(arguments.output, **stored)


if __name__ == "__main__":
    main()
