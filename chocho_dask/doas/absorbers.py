"""The absorbers' cross-sections at the instrument's resolution and wavelengths."""

import logging
from collections.abc import Mapping

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.settings.fit import Absorber, FitSettings
from chocho_dask.spectroscopy.convolution import STEP, convolve, regrid, select_rows, uniform_grid
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.ring import raman_reach, raman_spectrum
from chocho_dask.spectroscopy.spectrum import (
    SlitTable,
    Spectrum,
    excerpt,
    extent,
    high_resolution,
    require_coverage,
    row_count,
)

log = logging.getLogger(__name__)

#: Terms are filled this far beyond the fit window, in nm.
MARGIN = 1.0
#: A spectrum to be convolved should reach this far beyond the fit window, in nm.
_WING = 1.0
#: Where less of the slit's area lies over data, interpolation errors would swamp a mean over it.
_FAR_WING = 1e-6


def is_computed_ring(absorber: Absorber) -> bool:
    return absorber.file is None and absorber.name == "Ring"


def needs_atlas(absorber: Absorber) -> bool:
    """Whether it takes the high-resolution solar spectrum to convolve this absorber."""
    return not absorber.convolved and (absorber.i0_column > 0 or is_computed_ring(absorber))


def warn_of_short_spectra(fit: FitSettings, spectra: Mapping[str, Spectrum]) -> None:
    """Name each cross-section that begins or ends where the fit needs it."""
    for absorber in (one for one in fit.absorbers if one.name in spectra):
        spectrum = spectra[absorber.name]
        if missing := _missing_ends(spectrum, absorber, fit.window):
            held = absorber.convolved or absorber.i0_column > 0
            log.warning(
                "%s has no data %s, which the fit needs; as in QDOAS, it %s there",
                *(spectrum.source, " or ".join(missing)),
                "keeps its last value" if held else "falls to zero",
            )


def _needed(absorber: Absorber, window: tuple[float, float]) -> tuple[float, float]:
    wing = 0.0 if absorber.convolved else _WING
    return window[0] - wing, window[1] + wing


def _missing_ends(spectrum: Spectrum, absorber: Absorber, window: tuple[float, float]) -> list[str]:
    """In words, where a cross-section that reaches into the window stops short."""
    (first, last), (start, end) = extent(spectrum), _needed(absorber, window)
    if not (first < window[1] and last > window[0]):
        return []
    return [f"below {first:.2f} nm"] * (first > start) + [f"above {last:.2f} nm"] * (last < end)


class CrossSections:
    """The absorbers' spectra, prepared once so that `at` can give them for any row's wavelengths.

    `slits` must have been through `resample`. They may be None if every file is already convolved.
    """

    def __init__(
        self,
        fit: FitSettings,
        spectra: Mapping[str, Spectrum],
        solar: Spectrum | None,
        slits: SlitTable | None,
    ) -> None:
        self._absorbers, self._window, self._slits = fit.absorbers, fit.window, slits
        self._solar = solar
        reach = MARGIN + 0.1 + (0 if slits is None else slits.offset[-1])
        self._grid = uniform_grid(fit.window[0] - reach, fit.window[1] + reach)
        self._span = (self._grid[0], self._grid[-1])
        self._splines: dict[int, list[Spline]] = {}
        #: The first and last wavelength of each file that stops short and has no I0 correction.
        self._ends: dict[int, tuple[float, float]] = {}
        self._to_convolve = [
            i for i, absorber in enumerate(fit.absorbers) if not absorber.convolved
        ]
        self._light = np.ones_like(self._grid)
        if solar is not None and any(map(needs_atlas, fit.absorbers)):
            self._light = regrid(self._excerpt(solar), self._grid)
            if np.any(self._light <= 0):
                raise InputError(solar.source, "a solar spectrum must be positive")
        fine = [self._light]
        for index, absorber in enumerate(fit.absorbers):
            if solar is not None and is_computed_ring(absorber):
                fine.append(self._raman(solar))
            elif absorber.name not in spectra:
                raise SettingsError(f"there is no cross-section for the absorber {absorber.name}")
            elif absorber.convolved:
                self._require_data(spectra[absorber.name], absorber)
                self._splines[index] = self._row_splines(spectra[absorber.name])
            else:
                spectrum = spectra[absorber.name]
                if self._require_data(spectrum, absorber) and absorber.i0_column == 0:
                    self._ends[index] = extent(spectrum)
                fine.append(self._fine(spectrum, absorber.i0_column))
        self._spectra = np.array(fine)

    def at(self, wavelength: Floats) -> Floats:
        """[row, absorber, channel] at true wavelengths [row, channel] within `MARGIN`."""
        rows, channels = wavelength.shape
        result = np.full((rows, len(self._absorbers), channels), np.nan)
        for index, splines in self._splines.items():
            for row in range(rows):
                spline = splines[row if len(splines) > 1 else 0]
                result[row, index] = spline(np.clip(wavelength[row], *spline.ends))
        if self._slits is None or not self._to_convolve:
            return result
        light, *others = convolve(self._grid, self._spectra, self._slits, wavelength).swapaxes(0, 1)
        for index, convolved in zip(self._to_convolve, others, strict=True):
            absorber = self._absorbers[index]
            if is_computed_ring(absorber):
                result[:, index] = convolved / light
            elif absorber.i0_column > 0:
                result[:, index] = -np.log1p(-convolved / light) / absorber.i0_column
            elif index in self._ends:
                result[:, index] = self._cut_short(index, convolved, self._slits, wavelength)
            else:
                result[:, index] = convolved
        return result

    def sunlight(self, row: int, wavelength: Floats) -> Floats:
        """The solar atlas through one row's slit, at wavelengths within `MARGIN`."""
        assert self._solar is not None and self._slits is not None
        light = regrid(high_resolution(self._solar, *self._span), self._grid)
        slit = select_rows(self._slits, slice(row, row + 1))
        seen: Floats = convolve(self._grid, light[None], slit, wavelength[None])[0, 0]
        return seen

    def _cut_short(self, index: int, held: Floats, slits: SlitTable, wavelength: Floats) -> Floats:
        """Convolve a cross-section that ends inside the window, as QDOAS does.

        That is the mean under the part of the slit that has data, and zero if no part has. Where
        only the slit's far wing has data, it is `held`: the convolution with the end values kept.
        """
        first, last = self._ends[index]
        share = np.clip(np.minimum(self._grid - first, last - self._grid) / STEP + 0.5, 0, 1)
        spectra = np.array([share, share * self._spectra[1 + self._to_convolve.index(index)]])
        weight, total = convolve(self._grid, spectra, slits, wavelength).swapaxes(0, 1)
        mean: Floats = held * (weight != 0)
        np.divide(total, weight, out=mean, where=weight > _FAR_WING)
        return mean

    def _require_data(self, spectrum: Spectrum, absorber: Absorber) -> bool:
        """Refuse a cross-section that misses the window. True if it only stops short."""
        start, end = _needed(absorber, self._window)
        if short := bool(_missing_ends(spectrum, absorber, self._window)):
            first, last = extent(spectrum)
            start, end = max(first, start), min(last, end)
        require_coverage(spectrum, start, end)
        return short

    def _excerpt(self, spectrum: Spectrum, further: float = 0.0) -> Spectrum:
        start, end = self._window
        require_coverage(spectrum, start - _WING - further, end + _WING + further)
        return high_resolution(spectrum, self._span[0] - further, self._span[1] + further)

    def _raman(self, solar: Spectrum) -> Floats:
        return regrid(raman_spectrum(self._excerpt(solar, raman_reach(self._span[1]))), self._grid)

    def _fine(self, spectrum: Spectrum, column: float) -> Floats:
        """What is to be convolved: the cross-section, or the sunlight that `column` absorbs."""
        part = high_resolution(spectrum, *self._span)
        if column == 0:
            return regrid(part, self._grid)
        depth = part.values * column
        if np.abs(depth).mean() > 20 or depth.min() < -20:
            raise InputError(part.source, f"an i0_column of {column:g} would absorb all the light")
        # Absorb on the file's own wavelengths: narrow lines saturate, which a mean would hide.
        absorbed = Spectrum(part.wavelength, -np.expm1(-depth), part.source)
        return self._light * regrid(absorbed, self._grid)

    def _row_splines(self, spectrum: Spectrum) -> list[Spline]:
        parts = (excerpt(spectrum, row, *self._span) for row in range(row_count(spectrum)))
        return [Spline(part.wavelength, part.values) for part in parts]
