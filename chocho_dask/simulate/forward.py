"""Radiance spectra: absorbed at high resolution, and then convolved with each row's slit.

A channel at wavelength w measures

    (even + heterogeneity * uneven) * [(solar + raman_share * (raman - solar)) exp(-depth)]

at w + shift, where * before the bracket is the convolution, and depth is the sum of
cross-section times slant column. Convolving each pixel would take milliseconds. Instead, the
logarithm is expanded once per row as a Taylor series in the seven slant columns, raman_share, shift
and heterogeneity. The coefficients of the series are exact convolutions.

The realistic scene adds a residual to the depth, for which the first order is enough.
"""

import math
from collections import Counter
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.errors import InputError
from chocho_dask.simulate.atmosphere import ground_absorbers
from chocho_dask.simulate.light import at_wavelengths, residual_shapes
from chocho_dask.simulate.scene import CHANNELS, Fields, Scene
from chocho_dask.spectroscopy.ring import raman_spectrum
from chocho_dask.spectroscopy.spectrum import Spectrum

STEP = 0.01
#: The wavelengths at which light is absorbed, in nm.
GRID = np.arange(39600, 50100) * STEP

_REACH = 100  # Grid steps on each side of a slit's centre.
_EXPONENT = 2.5
#: The change in illumination of each half of the slit, per unit of heterogeneity factor.
_IMBALANCE = 0.5


class Detector:
    """Each row's slit and wavelengths.

    Wavelengths are [row, channel] in nm. The wavelength errors are [row], at 447.5 nm.
    """

    def __init__(self, scene: Scene) -> None:
        across = (2 * np.arange(scene.rows) + 1) / scene.rows - 1
        channel = np.arange(CHANNELS)
        labels = 400.3 - 2.4 * across[:, None] ** 2 + 0.199 * channel - 3e-6 * channel**2
        self.nominal_wavelength = labels.astype(np.float32)

        width, offset, extra, slope = scene.random("detector").standard_normal((4, scene.rows))
        self.slit_fwhm = 0.54 + 0.025 * across**2 + 0.003 * width
        self.slit_skew = 0.04 + 0.02 * across

        wrong = scene.wavelength_errors
        self.irradiance_wavelength_error = (0.01 + 0.008 * offset) * wrong
        self.radiance_wavelength_error = self.irradiance_wavelength_error + 0.003 * extra * wrong
        stretched = self.nominal_wavelength + 5e-5 * wrong * slope[:, None] * (labels - 447.5)
        self.irradiance_wavelength = stretched + self.irradiance_wavelength_error[:, None]
        self.radiance_wavelength = stretched + self.radiance_wavelength_error[:, None]

    def slits(self, row: int, wavelength: Floats) -> tuple[Any, Any]:
        """Two sparse matrices from light on GRID to channels with these true wavelengths.

        The first is the evenly lit slit: a super-Gaussian, wider on the side where pixel minus
        light wavelength is positive, with its centroid on the channel. The second is what each
        unit of heterogeneity adds to it. It moves light between the halves, and sums to zero.
        """
        nearest = np.rint((wavelength - GRID[0]) / STEP).astype(np.int32)
        columns = nearest[:, None] + np.arange(-_REACH, _REACH + 1, dtype=np.int32)
        offset = wavelength[:, None] - GRID[columns]

        fine = np.linspace(-1, 1, 2001)
        centroid = np.average(fine, weights=self._shape(row, fine))
        even = self._shape(row, offset + centroid)
        even /= even.sum(1, keepdims=True)
        side = np.tanh(offset / 0.08)
        uneven = _IMBALANCE * even * (side - (even * side).sum(1, keepdims=True))

        layout = columns.ravel(), np.arange(len(wavelength) + 1, dtype=np.int32) * columns.shape[1]
        size = len(wavelength), len(GRID)
        return csr_array((even.ravel(), *layout), size), csr_array((uneven.ravel(), *layout), size)

    def _shape(self, row: int, offset: Floats) -> Floats:
        half_width = self.slit_fwhm[row] / 2 * (1 + self.slit_skew[row] * np.sign(offset))
        return np.asarray(np.exp2(-(np.abs(offset / half_width) ** _EXPONENT)))


#: Each absorber's field in the true state, and the column about which the series is taken.
ABSORBERS = {
    "glyoxal": ("apparent_glyoxal", 1e15),
    "O3": ("ozone", 2.5e19),
    "NO2_220K": ("stratospheric_no2", 1e16),
    "NO2_296K": ("tropospheric_no2", 5e15),
    "H2O": ("water_vapour", 1e23),
    "O4": ("o4", 3e43),
    "Liquid Water": ("liquid_water", 1.0),
}
_RAMAN_SHARE = 0.035

#: A product of parameters, as their sorted names.
Term = tuple[str, ...]


def _terms() -> list[Term]:
    """All terms to second order, and higher ones in the parameters that change spectra most."""
    every = sorted([*ABSORBERS, "raman_share", "shift", "heterogeneity"])
    orders = [every, every, ["H2O", "heterogeneity", "raman_share", "shift"], ["H2O"]]
    return [()] + [
        term
        for order, names in enumerate(orders, 1)
        for term in combinations_with_replacement(names, order)
    ]


_TERMS = _terms()


class ForwardModel:
    """Noise-free spectra in the units of the L1b files."""

    def __init__(
        self, spectra: dict[str, Spectrum], detector: Detector, *, realistic: bool = False
    ) -> None:
        self.detector = detector
        self.solar = _sunlight(spectra["solar"])
        self.raman = _sunlight(raman_spectrum(spectra["solar"]))
        self.cross_sections = {role: _on_grid(spectra[role]) for role in ABSORBERS}

        #: What `true_state` needs of the spectra of a realistic scene's ground.
        self.ground: Floats | None = None
        shapes: Floats = np.empty((0, len(GRID)))
        if realistic:
            own = _reflectance(spectra["ground"]) if "ground" in spectra else None
            ground = ground_absorbers(GRID, self.cross_sections["Liquid Water"], own)
            self.ground = at_wavelengths(GRID, ground)
            shapes = residual_shapes(GRID, self.cross_sections, ground)
        residual_light = (shapes * self._light(())).T.copy()

        rows = len(detector.nominal_wavelength)
        self.irradiance = np.empty((rows, CHANNELS))
        self._typical = np.empty((rows, CHANNELS), np.float32)
        self._series = np.empty((rows, len(_TERMS) + len(shapes), CHANNELS), np.float32)
        even_terms = [term for term in _TERMS if "heterogeneity" not in term]
        linear = [term for term in _TERMS if term.count("heterogeneity") == 1]
        even_light, uneven_light = (
            np.stack([self._light(term) for term in terms], 1) for terms in (even_terms, linear)
        )
        for row in range(rows):
            self.irradiance[row] = (
                detector.slits(row, detector.irradiance_wavelength[row])[0] @ self.solar
            )
            even, uneven = detector.slits(row, detector.radiance_wavelength[row])
            convolved = dict(zip(even_terms, (even @ even_light).T, strict=True))
            convolved |= dict(zip(linear, (uneven @ uneven_light).T, strict=True))
            self._typical[row] = convolved[()]
            # The constant term is kept in `_typical`. Its place holds ln(wavelength / 450 nm),
            # whose coefficient is the exponent of the scene's smooth reflectance.
            self._series[row, 0] = np.log(detector.radiance_wavelength[row] / 450)
            self._series[row, 1 : len(_TERMS)] = _logarithm(convolved)
            self._series[row, len(_TERMS) :] = (even @ residual_light).T / convolved[()]

    def radiance(self, state: Fields) -> Floats:
        """Float32 spectra [scanline, row, channel]."""
        state = state | {"apparent_glyoxal": state["glyoxal_slant_column"] + state["stripe"]}
        values = {role: state[name] / typical - 1 for role, (name, typical) in ABSORBERS.items()}
        values["raman_share"] = state["raman_share"] - _RAMAN_SHARE
        values["shift"], values["heterogeneity"] = state["shift"], state["heterogeneity"]
        products: dict[Term, Floats] = {(): np.ones(state["shift"].shape)}
        for term in _TERMS[1:]:
            products[term] = products[term[:-1]] * values[term[-1]]
        products[()] = state["colour"]
        by_row = np.array(list(products.values()), np.float32).transpose(2, 1, 0).copy()
        if self.ground is not None:
            by_row = np.concatenate([by_row, state["residual"].swapaxes(0, 1)], 2, dtype=np.float32)

        radiance = np.empty((*state["shift"].shape, CHANNELS), np.float32)
        np.matmul(by_row, self._series, out=radiance.transpose(1, 0, 2))
        np.exp(radiance, out=radiance)
        radiance *= self._typical
        radiance *= state["brightness"].astype(np.float32)[..., None]
        return radiance

    def _light(self, term: Term) -> Floats:
        """A term's coefficient in the series of the light that enters the slit."""
        powers = Counter(term)
        if powers["raman_share"] > 1:
            return np.zeros(len(GRID))
        filling = self.raman - self.solar
        light = filling if powers["raman_share"] else self.solar + _RAMAN_SHARE * filling
        for role, (_, typical) in ABSORBERS.items():
            depth = self.cross_sections[role] * typical
            light = light * np.exp(-depth) * (-depth) ** powers[role]
        # A shift's terms are derivatives in wavelength. Finite differences are exact enough even
        # across narrow lines, because they equal those of the smooth, convolved spectrum.
        for _ in range(powers["shift"]):
            light = np.convolve(light, np.array([-1, 8, 0, -8, 1]) / (12 * STEP), "same")
        return light / math.prod(math.factorial(power) for power in powers.values())


def _logarithm(series: dict[Term, Floats]) -> list[Floats]:
    """The series of ln f without its constant, from that of f, by f' = f (ln f)'."""
    ratio = {term: values / series[()] for term, values in series.items()}
    log: dict[Term, Floats] = {}
    for term in _TERMS[1:]:
        total = ratio.get(term, np.zeros(CHANNELS))
        for size in range(1, len(term)):
            for part in dict.fromkeys(combinations(term, size)):
                rest = list(term)
                for name in part:
                    rest.remove(name)
                if tuple(rest) in ratio:
                    total = total - size / len(term) * log[part] * ratio[tuple(rest)]
        log[term] = total
    return list(log.values())


def _sunlight(spectrum: Spectrum) -> Floats:
    """From photons s-1 cm-2 nm-1 to mol s-1 m-2 nm-1, on GRID."""
    light = _on_grid(spectrum) / MOLECULES_PER_MOLE
    if not (light > 0).all():
        raise InputError(
            spectrum.source, "the simulator needs a positive solar spectrum from 388 to 512 nm"
        )
    return light


def _reflectance(spectrum: Spectrum) -> Floats:
    """On GRID, and constant beyond the ends of its data."""
    values = np.interp(GRID, spectrum.wavelength, spectrum.values)
    if not ((values > 0).all() and spectrum.wavelength[0] < 448 < spectrum.wavelength[-1]):
        raise InputError(spectrum.source, "the ground needs a positive reflectance around 448 nm")
    return np.asarray(values)


def _on_grid(spectrum: Spectrum) -> Floats:
    """A spectrum on GRID, and zero where it has no data.

    One that is finer than GRID is averaged, since sampling it would miss narrow lines.
    """
    wavelength, values = spectrum.wavelength, spectrum.values
    steps = np.diff(wavelength)
    inside = steps[(wavelength[1:] > GRID[0]) & (wavelength[1:] < GRID[-1])]
    if not inside.size or np.median(inside) > 0.9 * STEP:
        return np.asarray(np.interp(GRID, wavelength, values, left=0, right=0))
    area = np.append(0, np.cumsum(steps * (values[1:] + values[:-1]) / 2))
    edges = np.append(GRID, GRID[-1] + STEP) - STEP / 2
    return np.asarray(np.diff(np.interp(edges, wavelength, area)) / STEP)
