"""Derive the correction for strong NO2 from sasktran2 spectra, and validate it on other scenes.

The spectra hold NO2 and no glyoxal, so whatever glyoxal the product's fit finds is its error.

A scene's monochromatic reflectance depends on the NO2 cross-section only through the optical
depths of the boundary layer and of the stratosphere. Its logarithm is smooth in those two and in
wavelength, so a polynomial through a few runs gives it at every wavelength of the solar atlas.
"""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.columns.no2 import no2_interference
from chocho_dask.doas.fit import find_window, fit_block
from chocho_dask.doas.fit_model import build_model
from chocho_dask.doas.terms import Spectroscopy, build_basis, required_spectra
from chocho_dask.formats.spectra.published import load_spectra
from chocho_dask.settings.columns import No2CorrectionSettings
from chocho_dask.settings.fit import CalibrationSettings, FitSettings
from chocho_dask.spectroscopy import convolution
from chocho_dask.spectroscopy.convolution import convolve, regrid, uniform_grid
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum

FORMAT_VERSION = 1
TABLE = Path(__file__).parents[1] / "tests" / "columns" / "no2_scenes.npz"
STREAMS = 16
#: The table's nodes: nm, then the vertical optical depths of the two NO2 layers.
NODES = (
    np.array([417.0, 432, 448, 464, 483]),
    np.array([0.0, 0.02, 0.06, 0.11, 0.17, 0.22, 0.25]),
    np.array([0.0, 0.005]),
)
#: Edges (m) of the model's layers, besides the top of the boundary layer.
EDGES = np.array([0.0, 2.5, 5, 8, 12, 16, 20, 25, 30, 35, 45, 65]) * 1e3
STRATOSPHERE = (20e3, 35e3)

GRID = uniform_grid(416.0, 484.0)
CHANNELS = np.arange(418.0, 482.0, 0.196)
#: Vertical columns (molec/cm2) put in the boundary layer.
POLLUTION = np.linspace(0, 3e17, 61)
#: Fitted NO2 slant columns (molec/cm2) at which the errors are compared.
SLANT = np.arange(1, 16) * 1e16
#: The line is fitted up to this NO2 slant column.
FITTED_UP_TO = 1e17


class Scene(NamedTuple):
    solar_zenith: float
    viewing_zenith: float
    #: Degrees from forward scattering.
    azimuth: float
    albedo: float
    #: Of the boundary layer, in m and K.
    depth: float
    temperature: float
    #: Vertical NO2 column, in molec/cm2.
    stratosphere: float


PACIFIC = Scene(25.0, 20.0, 90.0, 0.05, 1000.0, 294.0, 2.5e15)
LOWEST = Scene(20.0, 0.0, 0.0, 0.03, 300.0, 265.0, 2e15)
HIGHEST = Scene(70.0, 60.0, 180.0, 0.12, 2000.0, 294.0, 5e15)


def draw_scenes(count: int, seed: int) -> Floats:
    """[scene, field of Scene]"""
    return np.random.default_rng(seed).uniform(LOWEST, HIGHEST, (count, len(LOWEST)))


def radiative_transfer(scene: Scene, wavelength: Floats, low: Floats, high: Floats) -> Floats:
    """ln(reflectance) at each wavelength, under these NO2 optical depths of the two layers."""
    # The tests use the stored table, and run without sasktran2.
    import sasktran2 as sk  # type: ignore[import-not-found, unused-ignore]

    config = sk.Config()
    config.num_threads = 1
    config.num_stokes = config.num_forced_azimuth = 3
    config.num_streams = config.num_singlescatter_moments = STREAMS
    config.single_scatter_source = sk.SingleScatterSource.DiscreteOrdinates
    config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates
    edges = np.union1d(EDGES, scene.depth)
    sun, view = np.cos(np.radians([scene.solar_zenith, scene.viewing_zenith]))
    homogeneous = sk.InterpolationMethod.LowerInterpolation
    geometry = sk.Geometry1D(sun, 0.0, 6372e3, edges, homogeneous, sk.GeometryType.PseudoSpherical)
    rays = sk.ViewingGeometry()
    rays.add_ray(sk.GroundViewingSolar(sun, np.radians(scene.azimuth), view, 824e3))

    air = sk.Atmosphere(geometry, config, wavelengths_nm=wavelength, calculate_derivatives=False)
    sk.climatology.us76.add_us76_standard_atmosphere(air)
    # Each level fills the layer above it, so it takes the density that gives that layer's mass.
    density = -np.diff(air.pressure_pa) / np.diff(edges) / 9.80665
    air.pressure_pa = np.append(density, density[-1]) * 287.053 * air.temperature_k
    # The solver needs some absorption in every layer.
    absorption = np.full((edges.size, wavelength.size), 1e-12)
    for (bottom, top), depth in (((0, scene.depth), low), (STRATOSPHERE, high)):
        absorption[(edges >= bottom) & (edges < top)] += depth / (top - bottom)
    air["rayleigh"] = sk.constituent.Rayleigh()
    air["no2"] = sk.constituent.Manual(absorption, np.zeros_like(absorption))
    air["surface"] = sk.constituent.LambertianSurface(scene.albedo)
    radiance = sk.Engine(config, geometry, rays).calculate_radiance(air).radiance
    return np.asarray(np.log(np.pi * radiance.sel(stokes="I").values.ravel() / sun))


def tabulate(scenes: Floats) -> Floats:
    """ln(reflectance) [scene, *NODES]"""
    mesh = np.meshgrid(*NODES, indexing="ij")
    runs = [radiative_transfer(Scene(*one), *(axis.ravel() for axis in mesh)) for one in scenes]
    return np.reshape(runs, (len(scenes), *mesh[0].shape))


def interpolate(table: Floats, wavelength: Floats, low: Floats, high: Floats) -> Floats:
    """One scene's `radiative_transfer`, from its table. `low` may have further, leading axes."""
    by_wavelength, by_low, by_high = map(_weights, NODES, (wavelength, low, high))
    along_low = np.einsum("wlh,gw,gh->gl", table, by_wavelength, by_high)
    return np.asarray(np.einsum("...gl,gl->...g", by_low, along_low))


def _weights(nodes: Floats, at: Floats) -> Floats:
    """[..., node] Those of the polynomial through all nodes."""
    known, wanted = (
        polyvander((x - nodes[0]) / np.ptp(nodes), nodes.size - 1) for x in (nodes, at)
    )
    return np.asarray(wanted @ np.linalg.inv(known))


class Experiment:
    """One detector row, which measures simulated scenes and fits them as the product does."""

    def __init__(self, folder: Path | None, pacific: Floats, fwhm: float = 0.54) -> None:
        spectra = load_spectra(folder, required_spectra(FitSettings(), CalibrationSettings()))
        offset = convolution.offset_grid(convolution.FITTED_REACH)
        response = convolution.super_gaussian(offset, fwhm, 2.5, 0.0)[None, None]
        self.slits = SlitTable(np.array([[448.0]]), offset, response, "simulated slit")
        self.sun, self.cold, self.warm = (
            regrid(spectra[name], GRID) for name in ("solar", "NO2_220K", "NO2_296K")
        )
        self.spectroscopy = Spectroscopy(spectra.pop("solar"), spectra, None)
        self.reference = self.radiances(PACIFIC, pacific, np.zeros(1))

    def optical_depths(self, scene: Scene, pollution: Floats) -> tuple[Floats, Floats]:
        """Of the boundary layer [column, grid], and of the stratosphere [grid]."""
        warmth = (scene.temperature - 220) / (294 - 220)
        cross_section = self.cold + warmth * (self.warm - self.cold)
        return np.outer(pollution, cross_section), scene.stratosphere * self.cold

    def radiances(self, scene: Scene, table: Floats, pollution: Floats) -> Floats:
        """[column, channel]"""
        reflectance = np.exp(interpolate(table, GRID, *self.optical_depths(scene, pollution)))
        return self._measure(self.sun * reflectance)

    def _measure(self, light: Floats) -> Floats:
        return np.asarray(convolve(GRID, light / self.sun.mean(), self.slits, CHANNELS[None])[0])

    def fit(self, radiance: Floats, settings: FitSettings) -> tuple[Floats, Floats]:
        """The glyoxal and NO2 slant columns (molec/cm2) of spectra [spectrum, channel]."""
        irradiance = Spectrum(CHANNELS[None], self._measure(self.sun[None]), "simulated sun")
        reference = Spectrum(CHANNELS[None], self.reference, "simulated Pacific")
        basis = build_basis(
            irradiance, reference, self.spectroscopy, settings, CalibrationSettings()
        )
        model = build_model(basis, settings)
        window = find_window(CHANNELS[None], model)
        cube = radiance[:, None, window.channels]
        good = np.zeros(cube.shape, np.uint8)
        columns = fit_block(model, window, cube, good, good[..., 0]).columns[:, 0].astype(float)
        columns *= MOLECULES_PER_MOLE
        return columns[:, model.index("glyoxal")], columns[:, settings.no2_indices].sum(axis=1)

    def errors(self, scenes: Floats, tables: Floats, settings: FitSettings) -> Floats:
        """The false glyoxal column [scene, SLANT]; NaN where a scene's NO2 stays below that."""
        pairs = zip(scenes, tables, strict=True)
        spectra = np.concatenate([self.radiances(Scene(*s), t, POLLUTION) for s, t in pairs])
        glyoxal, no2 = (one.reshape(len(scenes), -1) for one in self.fit(spectra, settings))
        curves = zip(no2, glyoxal, strict=True)
        return np.array([np.interp(SLANT, x, y, np.nan, np.nan) for x, y in curves])


def fit_slope(errors: Floats, threshold: float) -> float:
    """The least-squares line that starts from 0 at the threshold."""
    used = np.isfinite(errors) & (threshold < SLANT) & (SLANT <= FITTED_UP_TO)
    excess = np.broadcast_to(SLANT - threshold, errors.shape)[used]
    return float(excess @ errors[used] / (excess @ excess))


def build_table() -> dict[str, Floats]:
    table = {"pacific": tabulate(np.array([PACIFIC]))[0]}
    for name, seed in (("derivation", 1), ("validation", 2)):
        table[f"{name}_scenes"] = draw_scenes(40, seed)
        table[name] = tabulate(table[f"{name}_scenes"])
    return table


def report(experiment: Experiment, table: dict[str, Floats]) -> None:
    threshold = No2CorrectionSettings().threshold
    errors = experiment.errors(table["derivation_scenes"], table["derivation"], FitSettings())
    slope = float(f"{fit_slope(errors, threshold):.3g}")
    print(f"[no2_correction]\nthreshold = {threshold:g}\nslope = {slope:g}\n")

    held_out = table["validation_scenes"], table["validation"]
    plain = experiment.errors(*held_out, FitSettings())
    corrected = plain - no2_interference(No2CorrectionSettings(slope=slope), SLANT)
    pukite = experiment.errors(*held_out, FitSettings(pukite=True))
    print("Glyoxal error in the validation scenes, 1e14 molec/cm2: mean and standard deviation")
    print("| NO2, 1e16 | Scenes | No correction | Corrected | Pukite terms | Removed |")
    for at, slant in enumerate(SLANT):
        reached = np.isfinite(plain[:, at] + pukite[:, at])
        kinds = [one[reached, at] / 1e14 for one in (plain, corrected, pukite)]
        cells = " | ".join(f"{one.mean():.2f} ± {one.std():.2f}" for one in kinds)
        removed = 1 - np.linalg.norm(kinds[1]) / np.linalg.norm(kinds[0])
        print(f"| {slant / 1e16:g} | {reached.sum()} | {cells} | {100 * removed:.0f} % |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=Path, help="folder of the laboratory spectra")
    parser.add_argument("--output", type=Path, default=TABLE, help="where the table goes")
    arguments = parser.parse_args()
    table = build_table()
    model = f"sasktran2 {version('sasktran2')}, {STREAMS} streams, 3 Stokes parameters"
    np.savez(
        arguments.output, format_version=FORMAT_VERSION, model=model, allow_pickle=False, **table
    )
    report(Experiment(arguments.spectra, table["pacific"]), table)


if __name__ == "__main__":
    main()
