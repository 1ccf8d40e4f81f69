# /// script
# requires-python = ">=3.11"
# dependencies = ["numpy>=2.0", "sasktran2>=2026.10.1"]
# ///
"""Run sasktran2 on scenes with a plume, smoke and a cloud, for the tests of the smoke tables."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import sasktran2 as sk
from adding import ASYMMETRY
from build_box_amf import EDGES, MODEL_EDGES, Floats, model_config, run_model, standard_altitude

OUTPUT = Path(__file__).parents[1] / "tests" / "amf" / "smoke_scenes.csv"
STREAMS = 20
CLOUD_ALBEDO = 0.8


class Scene(NamedTuple):
    """In degrees, Pa and km."""

    solar_zenith: float
    viewing_zenith: float
    azimuth: float
    albedo: float
    surface_pressure: float
    plume_height: float
    plume_thickness: float
    aerosol_optical_depth: float
    single_scattering_albedo: float
    cloud_fraction: float
    cloud_pressure: float


def scenes() -> list[Scene]:
    """120 drawn over the whole range, then 40 in its corners. Every third has a cloud."""
    random = np.random.default_rng(448)
    shares = np.r_[random.uniform(size=(120, 11)), random.beta(0.15, 0.15, (40, 11))]
    shares[:, 3] **= 3  # Dark surfaces are the common ones, and the hard ones.
    first = np.array([0, 0, 0, 0, 450e2, 1, 0.2, 0, 0.8, 0, 120e2])
    last = np.tile([80, 70, 180, 1, 1100e2, 10, 4, 3, 1, 0.5, 0], (len(shares), 1))
    drawn = first + shares * (last - first)
    last[:, 6], last[:, 10] = np.minimum(2 * drawn[:, 5].round(3), 4), drawn[:, 4]
    drawn = first + shares * (last - first)
    drawn[np.arange(len(drawn)) % 3 > 0, 9] = 0
    return [Scene(*row) for row in drawn.round(3)]


def direct_run(scene: Scene) -> Floats:
    """The plume's air mass factor, then the box air mass factor of each of the 40 layers."""
    pressures = np.geomspace(1150e2, 20e2, 4000)
    ground = standard_altitude(np.array(scene.surface_pressure))
    heights = 1e3 * (scene.plume_height + np.array([-0.5, 0.5]) * scene.plume_thickness)
    bottom, top = np.interp(ground + heights, standard_altitude(pressures), pressures)
    cuts = np.r_[MODEL_EDGES * scene.surface_pressure, bottom, top, scene.cloud_pressure]
    edges = np.unique(np.minimum(cuts, scene.surface_pressure))[::-1]
    edges = edges[np.r_[True, np.diff(edges) < -5]]
    middles, metres = (edges[1:] + edges[:-1]) / 2, np.diff(standard_altitude(edges))
    plume = metres * ((middles < bottom) & (middles > top))
    plume /= plume.sum()
    extinction = np.append(scene.aerosol_optical_depth * plume / metres, 0)

    # The cloud is a surface that hides all below it. The two parts add up by their radiance.
    light, loss = 0.0, np.zeros(middles.size)
    cloud = scene.cloud_fraction, CLOUD_ALBEDO, int((middles > scene.cloud_pressure).sum())
    for share, albedo, lowest in ((1 - scene.cloud_fraction, scene.albedo, 0), cloud):
        if share > 0:
            smoke = _smoke(extinction[lowest:], scene.single_scattering_albedo)
            config = model_config(STREAMS)
            reflectance, box = run_model(config, *scene[:3], albedo, edges[lowest:], smoke)
            light += share * reflectance.item()
            loss[lowest:] += share * reflectance.item() * box[0, 0]
    layer, air = np.digitize(middles / scene.surface_pressure, EDGES) - 1, -np.diff(edges)
    return np.r_[loss @ plume, np.bincount(layer, loss * air) / np.bincount(layer, air)] / light


def _smoke(extinction: Floats, single_scattering_albedo: float) -> sk.constituent.Manual:
    """Henyey-Greenstein scattering, in the first of the four elements of each Legendre moment."""
    order = np.arange(STREAMS)
    moments = np.zeros((4 * STREAMS, extinction.size, 1))
    moments[::4] = ((2 * order + 1) * ASYMMETRY**order)[:, None, None]
    albedo = np.full((extinction.size, 1), single_scattering_albedo)
    return sk.constituent.Manual(extinction[:, None].copy(), albedo, moments)


def main() -> None:
    rows = [np.append(scene, direct_run(scene)) for scene in scenes()]
    names = [*Scene._fields, "factor", *(f"box{layer}" for layer in range(EDGES.size - 1))]
    formats = ["%.9g"] * len(Scene._fields) + ["%.4g"] * EDGES.size
    np.savetxt(OUTPUT, rows, fmt=formats, delimiter=",", header=",".join(names), comments="")


if __name__ == "__main__":
    main()
