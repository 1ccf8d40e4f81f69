"""A block of a granule as the kernels take it: which pixels may be fitted, and their fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.doas.fit import Fit, Window, find_window, fit_block
from chocho_dask.doas.fit_model import FitModel
from chocho_dask.errors import InputError
from chocho_dask.flags import ERROR_BITS, Flag
from chocho_dask.formats.granules.l1b import GEOMETRY
from chocho_dask.formats.granules.quality import (
    CHANNEL_QUALITY,
    MEANINGS,
    Codes,
    channel_bytes,
    is_saturated,
    noise_bytes,
)
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.formats.products.metadata import INHOMOGENEITY
from chocho_dask.settings.fit import FitSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import load, source_of, take

if TYPE_CHECKING:
    import xarray as xr

_PIXEL_CODES = ("ground_pixel_quality", "measurement_quality")


@dataclass(frozen=True)
class Screening:
    """What tells, before any spectrum is read, which pixels of one granule cannot be fitted."""

    codes: dict[str, Codes]
    max_solar_zenith: float
    #: [row]
    without_wavelengths: Mask

    def flags(self, block: Block) -> Ints:
        pixels = block.read(*GEOMETRY, *_PIXEL_CODES, "time", FLAGS)
        unplaced = np.isnan(sum(pixels[name] for name in GEOMETRY))
        unplaced |= np.isnat(pixels["time"])[:, None]
        flags = pixels.get(FLAGS, 0) | unplaced * np.uint32(Flag.GEOLOCATION_ERROR)
        for name in _PIXEL_CODES:
            flags |= self.codes[name].flags(pixels[name]).reshape(len(flags), -1)
        flags |= self.without_wavelengths * np.uint32(Flag.WAVELENGTH_ERROR)
        too_dark = pixels["solar_zenith_angle"] > self.max_solar_zenith
        return np.asarray(flags | too_dark * np.uint32(Flag.SOLAR_ZENITH_OUT_OF_RANGE))


def fit_inputs(
    granule: xr.Dataset, settings: FitSettings
) -> tuple[dict[str, graphs.Data], Floats, Screening]:
    """What a block reads of a granule to fit it, the wavelengths, and the granule's screening."""
    arrays = take(granule, ("radiance", *MEANINGS, *GEOMETRY, "time"), (INHOMOGENEITY, FLAGS))
    source = source_of(granule)
    if settings.weighted:
        if "radiance_noise" not in granule.variables:
            raise InputError(source, "it has no radiance_noise, which fit.weighted needs")
        arrays |= take(granule, ["radiance_noise"])
    (wavelength,) = load(granule, "wavelength")
    codes = {x: Codes.of(x, granule.variables[x].attrs, arrays[x].dtype, source) for x in MEANINGS}
    lacking = np.asarray(np.isnan(wavelength).all(axis=1))
    return arrays, wavelength, Screening(codes, settings.max_solar_zenith, lacking)


def window_of(wavelength: Floats, model: FitModel, source: str) -> Window:
    window = find_window(wavelength, model)
    if window.flags.all():
        raise InputError(source, "no row has wavelengths that match the reference's")
    return window


def read_spectra(block: Block, channels: range, wanted: Mask) -> tuple[Floats, Ints, Ints | None]:
    """Radiance, channel flags and, for a weighted fit, noise. Other scanlines are not read."""
    names = ("radiance", CHANNEL_QUALITY, "radiance_noise")
    spectra = block.read(*names, wanted=wanted, channels=channels)
    noise = noise_bytes(spectra["radiance_noise"]) if "radiance_noise" in spectra else None
    return spectra["radiance"], channel_bytes(spectra[CHANNEL_QUALITY]), noise


def fit_pixels(
    block: Block,
    flags: Ints,
    model: FitModel,
    window: Window,
    screening: Screening,
    *,
    residuals: bool,
) -> tuple[Fit, Floats]:
    """The fit of the pixels whose `flags` hold no error, and their heterogeneity factor."""
    wanted = flags & ERROR_BITS == 0
    radiance, quality, noise = read_spectra(block, window.channels, wanted)
    fit = fit_block(model, window, radiance, quality, flags, noise, residuals=residuals)

    lost = (fit.flags & ~flags & int(Flag.RADIANCE_MISSING)) != 0
    lost[lost] = is_saturated(quality[lost], screening.codes[CHANNEL_QUALITY])
    swap = lost * np.uint32(Flag.RADIANCE_MISSING | Flag.RADIANCE_SATURATED)
    factor = block.read(INHOMOGENEITY, wanted=wanted).get(INHOMOGENEITY, np.float32(np.nan))
    return replace(fit, flags=fit.flags ^ swap), np.where(wanted, factor, np.float32(np.nan))
