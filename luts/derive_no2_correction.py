"""Derive both columns' NO2 corrections from sasktran2 spectra, and validate them on other scenes.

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
from chocho_dask.columns.refined import no2 as refined
from chocho_dask.columns.refined.inputs import CLOUD, used_terms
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
#: The refined column's correction is fitted at these cloud fractions and vertical columns.
CLOUD_FRACTIONS, SPARSE_POLLUTION = (0.0, 0.05, 0.1, 0.2), np.geomspace(4e15, 3e17, 16)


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

    def cloudy(self, scene: Scene, table: Floats, pollution: Floats, fraction: float) -> Floats:
        """The same, with a part of the pixel under a cloud that hides the boundary layer."""
        path = (1 / np.cos(np.radians(scene[:2]))).sum()
        cloud = CLOUD * np.exp(-path * scene.stratosphere * self.cold)
        clear = self.radiances(scene, table, pollution)
        return (1 - fraction) * clear + fraction * self._measure((self.sun * cloud)[None])

    def _measure(self, light: Floats) -> Floats:
        return np.asarray(convolve(GRID, light / self.sun.mean(), self.slits, CHANNELS[None])[0])

    def fit(self, radiance: Floats, settings: FitSettings) -> tuple[Floats, Floats]:
        """The glyoxal and NO2 slant columns (molec/cm2) of spectra [spectrum, channel]."""
        names, columns, _ = self.fit_terms(radiance, settings)
        columns *= MOLECULES_PER_MOLE
        return columns[:, names.index("glyoxal")], columns[:, settings.no2_indices].sum(axis=1)

    def fit_terms(
        self, radiance: Floats, settings: FitSettings
    ) -> tuple[list[str], Floats, Floats]:
        """The terms' names, and their [spectrum, term] values and precisions, as in L2."""
        irradiance = Spectrum(CHANNELS[None], self._measure(self.sun[None]), "simulated sun")
        reference = Spectrum(CHANNELS[None], self.reference, "simulated Pacific")
        basis = build_basis(
            irradiance, reference, self.spectroscopy, settings, CalibrationSettings()
        )
        model = build_model(basis, settings)
        window = find_window(CHANNELS[None], model)
        cube = radiance[:, None, window.channels]
        good = np.zeros(cube.shape, np.uint8)
        fit = fit_block(model, window, cube, good, good[..., 0])
        return [x.name for x in model.terms], fit.columns[:, 0].astype(float), fit.precision[:, 0]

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


class Polluted(NamedTuple):
    """Fits of scenes under each of `CLOUD_FRACTIONS` and `SPARSE_POLLUTION`, one a row."""

    #: In 1e14 molec/cm2.
    glyoxal: Floats
    #: In 1e16 molec/cm2.
    no2: Floats
    cloud_fraction: Floats
    #: [fit, 4] what the refined column's coefficients multiply.
    design: Floats
    #: Each term, scaled so that it has the noise of `glyoxal`.
    terms: dict[str, Floats]


def polluted(experiment: Experiment, scenes: Floats, tables: Floats) -> Polluted:
    """The stratosphere counts as known here. The product takes it from a granule's clean pixels."""
    cases = [
        (Scene(*s), t, x) for s, t in zip(scenes, tables, strict=True) for x in CLOUD_FRACTIONS
    ]
    spectra = [experiment.cloudy(s, t, np.append(0, SPARSE_POLLUTION), x) for s, t, x in cases]
    names, columns, errors = experiment.fit_terms(np.concatenate(spectra), FitSettings())
    no2 = columns[:, FitSettings().no2_indices].sum(axis=1) * MOLECULES_PER_MOLE / refined.UNIT
    by_case = no2.reshape(len(cases), -1)
    low = (by_case - by_case[:, :1]).ravel()
    sun, view, _, albedo, *_, cloud = np.repeat(
        [(*s, x) for s, _, x in cases], len(spectra[0]), 0
    ).T
    factors = refined.scene_factors(cloud, albedo, *np.cos(np.radians([sun, view])))
    design = np.transpose(factors) * low[:, None] ** [1, 2, 2, 2]
    scaled = columns * np.nanmedian(errors[:, :1] / errors, axis=0) * MOLECULES_PER_MOLE / 1e14
    return Polluted(scaled[:, 0], no2, cloud, design, dict(zip(names, scaled.T, strict=True)))


def fit_refined(fits: Polluted) -> tuple[Floats, dict[str, Floats]]:
    """The refined column's `COEFFICIENTS` and `RESPONSES`."""
    # The weights follow the scatter between scenes, which grows with NO2.
    weight = (fits.no2 <= FITTED_UP_TO / refined.UNIT) / (1 + np.maximum(fits.no2 - 2, 0))

    def solve(design: Floats, values: Floats) -> Floats:
        return np.asarray(np.linalg.lstsq(design * weight[:, None], values * weight)[0])

    coefficients = solve(fits.design, fits.glyoxal)
    parts = np.add.reduceat(fits.design * coefficients, [0, 1], axis=1)
    predictors = [list(fits.terms)[index] for index in used_terms(list(fits.terms))[1:]]
    return coefficients, {name: solve(parts, fits.terms[name]) for name in predictors}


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


def report_refined(experiment: Experiment, table: dict[str, Floats]) -> None:
    derivation, held_out = (
        polluted(experiment, table[f"{name}_scenes"], table[name])
        for name in ("derivation", "validation")
    )
    coefficients, responses = fit_refined(derivation)
    print(f"\nCOEFFICIENTS = {tuple(coefficients.round(4).tolist())}")
    print("RESPONSES =", {name: tuple(x.round(2).tolist()) for name, x in responses.items()})
    left = held_out.glyoxal - held_out.design @ coefficients
    print("Error of the refined column in the validation scenes, 1e14 molec/cm2: RMS and worst")
    for low, high in ((0, 2), (2, 4), (4, 6), (6, 10)):
        chosen = (low < held_out.no2) & (held_out.no2 <= high)
        kinds = (left[chosen & ((held_out.cloud_fraction > 0) == x)] for x in (False, True))
        clear, cloudy = (f"{np.sqrt(np.mean(x**2)):.2f}, {np.abs(x).max():.2f}" for x in kinds)
        print(f"NO2 of {low} to {high}e16: clear {clear}; partly cloudy {cloudy}")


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
    experiment = Experiment(arguments.spectra, table["pacific"])
    report(experiment, table)
    report_refined(experiment, table)


if __name__ == "__main__":
    main()
