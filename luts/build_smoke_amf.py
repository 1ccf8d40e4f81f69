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
VALUES = 32
#: Rayleigh optical depth per Pa at 448 nm, with the mean gravity of a column of air.
AIR_PER_PASCAL = 2.2235e-6
#: In km.
SCALE_HEIGHT, EARTH_RADIUS = 7.0, 6372

#: Levels from the surface to the plume, as shares of the pressure between them.
BELOW = (1 - np.cos(np.linspace(0, np.pi, 7)[:-1])) / 2
#: Levels in the plume, as the share of it that lies below them.
INSIDE = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2
#: Levels above the plume, as shares of the pressure at its top.
ABOVE = 1 - np.linspace(0, 1, 10)[1:] ** 2
#: Each layer's share of the smoke.
SMOKE = np.pad(np.diff(INSIDE), (BELOW.size, ABOVE.size))
#: These average the polynomial through the levels in the plume (Clenshaw-Curtis quadrature).
_MEAN_WEIGHTS = np.linalg.solve(
    np.polynomial.legendre.legvander(2 * INSIDE - 1, INSIDE.size - 1).T, np.eye(INSIDE.size)[0]
)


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


#: A plume's place: the surface pressure, its bottom and its thickness, as on the first three axes.
Place = tuple[float, float, float]


def changes(axes: dict[str, Axis], place: Place) -> Floats:
    """The table along its last six axes, for a flat Earth."""
    solver = _solver(axes, axes["solar_zenith"].nodes)
    air = -np.diff(_pressures(place)) * AIR_PER_PASCAL

    def values(depth: float, scattering: float) -> Floats:
        reflectance, box = solver.solve(air, depth * SMOKE, scattering, axes["albedo"].nodes)
        return _values(box, np.log(reflectance))

    depths, scatterings = axes["optical_depth"].nodes, axes["single_scattering_albedo"].nodes
    clear = values(0, 1)
    table = np.zeros((depths.size, scatterings.size, *clear.shape), np.float32)
    table[1:] = [[values(depth, x) - clear for x in scatterings] for depth in depths[1:]]
    return table


def curvature(axes: dict[str, Axis], place: Place) -> Floats:
    """What the Earth's curvature adds to `changes`.

    The clear sky's table is for a curved atmosphere. Smoke takes that table's difference from a
    flat one away for the share of the sunbeam that it stops. Under a low sun, this is up to a
    tenth of the air mass factor.
    """
    pressures, zenith, albedos = _pressures(place), axes["solar_zenith"].nodes, axes["albedo"].nodes
    clear = -np.diff(pressures) * AIR_PER_PASCAL, 0 * SMOKE, 1, albedos
    _, beam = _solver(axes, zenith).solve(*clear, sunbeam=True)
    sun = np.radians(zenith)[:, None, None, None]
    # The share by which a sunbeam's path through a level shortens, for each km that it goes on.
    rate = np.tan(sun) ** 2 / EARTH_RADIUS

    # The beam is dimmed on its way down as that of a slightly higher sun would be on a flat Earth.
    higher = np.degrees(np.arccos(np.cos(sun) * (1 + rate * SCALE_HEIGHT))).ravel()
    _, both = _solver(axes, np.r_[higher, zenith]).solve(*clear)
    size = zenith.size
    difference = both[:, :size, size:] + beam * rate * SCALE_HEIGHT - both[:, size:, size:]

    # In km, in the standard atmosphere, and no higher than the plume's top.
    heights = -44.33 * (np.maximum(pressures, pressures[-ABOVE.size - 1]) / 101325) ** 0.19
    steps = (beam[..., 1:] + beam[..., :-1]) / 2 * np.diff(heights)
    onward = np.cumulative_sum(steps, axis=-1, include_initial=True)
    difference -= onward * rate / (1 + 1.5 * rate * (heights - heights[0]))
    stopped = 1 - np.exp(-axes["optical_depth"].nodes.reshape(-1, *[1] * 6) / np.cos(sun))
    return np.asarray(-stopped * _values(difference, np.zeros(beam.shape[:-1])), np.float32)


def _solver(axes: dict[str, Axis], zenith: Floats) -> adding.Solver:
    return adding.Solver(zenith, np.degrees(np.arccos(axes["cos_azimuth"].nodes.clip(-1, 1))))


def _pressures(place: Place) -> Floats:
    """Of the 30 levels."""
    surface, bottom, thickness = place
    inside = (1 - bottom) * (1 - thickness) ** INSIDE
    return np.asarray(surface * np.r_[1 - bottom * BELOW, inside, inside[-1] * ABOVE])


def _values(box: Floats, log_reflectance: Floats) -> Floats:
    mean = box[..., BELOW.size : -ABOVE.size] @ _MEAN_WEIGHTS
    return np.concatenate([box, mean[..., None], log_reflectance[..., None]], axis=-1)


def whole_table(axes: dict[str, Axis], folder: Path) -> Floats:
    """Parts that the folder holds are not computed again."""
    folder.mkdir(parents=True, exist_ok=True)
    table = np.empty((*(x.size for x in axes.values()), VALUES), np.float32)
    places = itertools.product(*(x.nodes for x in list(axes.values())[:3]))
    for number, (index, place) in enumerate(zip(np.ndindex(table.shape[:3]), places, strict=True)):
        path = folder / f"{number}.npy"
        if not path.exists():
            np.save(partial := path.with_suffix(".part.npy"), changes(axes, place))
            partial.replace(path)
        table[index] = np.load(path) + curvature(axes, place)
    return table


def weights(axes: dict[str, Axis]) -> list[Floats]:
    """How much the nodes of each axis, and the values, count in the decomposition.

    The air mass factor is smallest for a low plume of dark smoke over dark ground, so an error
    matters most there. Of the values, it depends on the last two.
    """
    chosen = {name: np.ones(axis.size) for name, axis in axes.items()}
    chosen["bottom"] += 1.5 * np.exp(-axes["bottom"].nodes / 0.15)
    chosen["albedo"] += 1.2 * np.exp(-axes["albedo"].nodes / 0.08)
    chosen["single_scattering_albedo"] += 2 * (1 - axes["single_scattering_albedo"].nodes)
    return [*chosen.values(), np.r_[np.ones(VALUES - 2), 8, 2]]


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the tables for smoke.")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("smoke_amf.npz"))
    parser.add_argument("--checkpoints", type=Path, help="a folder that lets a build resume")
    arguments = parser.parse_args()
    settings = {
        "model": "doubling and adding, polarised, corrected for the Earth's curvature",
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
            *factors, values = decomposed(whole_table(axes, folder / name), weights(axes), products)
            print(f"the table over the {name} is done", flush=True)
            stored[f"{name}_axes"] = np.array(list(axes.values()))
            stored[f"{name}_factors"] = np.concatenate(factors, dtype=np.float32)
            stored[f"{name}_values"] = values.astype(np.float32)
    np.savez(arguments.output, **stored)


if __name__ == "__main__":
    main()
