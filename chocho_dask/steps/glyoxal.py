"""What the background and the vertical columns both read off a block of slant columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.amf.table import WAVELENGTH
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Ints, Mask
from chocho_dask.columns.no2 import no2_interference
from chocho_dask.doas.pseudo import PUKITE_TERMS
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.l1b import BOUNDS
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.settings import Settings
from chocho_dask.settings.columns import No2CorrectionSettings
from chocho_dask.settings.fit import FitSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.datasets import source_of, take
from chocho_dask.steps.slant import terms_of

if TYPE_CHECKING:
    import xarray as xr

COLUMNS, RMS = "fitted_slant_columns", "fitted_root_mean_square"
SLANT_INPUTS = (
    *(COLUMNS, RMS, FLAGS, "latitude", "longitude", *BOUNDS),
    *("solar_zenith_angle", "cloud_fraction_crb", "snow_ice_flag"),
)
#: The default fit, and the slope of the NO2 correction that was derived for it.
_FIT, _SLOPE = FitSettings(), No2CorrectionSettings().slope


def require_glyoxal(fit: FitSettings) -> None:
    if fit.glyoxal_index is None:
        raise SettingsError("fit.absorbers: none is named glyoxal or CHOCHO, so there is no column")
    if (glyoxal := fit.absorbers[fit.glyoxal_index]).unit != "cm2 molec-1":
        raise SettingsError(
            f"fit.absorbers: {glyoxal.name} must be in cm2 molec-1 to give a vertical column, "
            f"and its unit is {glyoxal.unit!r}"
        )


def slant_inputs(slant: xr.Dataset, settings: Settings, *more: str) -> dict[str, graphs.Data]:
    """The arrays, once it is sure that the slant columns are in the order of the settings."""
    arrays = take(slant, (*SLANT_INPUTS, *more))
    require_glyoxal(settings.fit)
    expected = [absorber.name for absorber in settings.fit.absorbers]
    if (names := [term.name for term in terms_of(slant)])[: len(expected)] != expected:
        cause = f"its slant columns are {', '.join(names)}; expected first: {', '.join(expected)}"
        raise InputError(source_of(slant), cause)
    if (pukite := PUKITE_TERMS[0].name in names) != settings.fit.pukite:
        cause = f"it was fitted with fit.pukite = {str(pukite).lower()}, and the settings differ"
        raise InputError(source_of(slant), f"{cause}; give the settings of its fit")
    return arrays


def fit_notes(settings: Settings) -> list[str]:
    """Warnings about corrections and tables that hold for the default fit, but not for this one."""
    (low, high), notes = settings.fit.window, []
    if _asks_for_no2_correction(settings) and not _slope_suits_window(settings):
        notes.append(
            f"The correction for strong NO2 is not applied: its default slope does not hold for "
            f"{low:g} to {high:g} nm. Set no2_correction.slope for that window, or fit.pukite."
        )
    elif _asks_for_no2_correction(settings) and settings.no2_correction.slope == _SLOPE:
        shaping = ("polynomial_degree", "offset_terms")
        if keys := [x for x in shaping if getattr(settings.fit, x) != getattr(_FIT, x)]:
            notes.append(f"The correction for strong NO2 was derived with another fit.{keys[0]}.")
    if not low <= WAVELENGTH <= high:
        notes.append(f"The air mass factors hold at {WAVELENGTH:g} nm, outside the fit window.")
    return notes


def _asks_for_no2_correction(settings: Settings) -> bool:
    fit = settings.fit
    return settings.no2_correction.enabled and bool(fit.no2_indices) and not fit.pukite


def _slope_suits_window(settings: Settings) -> bool:
    """The default slope was derived for the default window. Any other slope is the user's own."""
    return settings.fit.window == _FIT.window or settings.no2_correction.slope != _SLOPE


def flags_with_corners(pixels: Mapping[str, Array]) -> Ints:
    """The flags, with a geolocation error where a pixel lacks a corner, which gridding needs."""
    valid = (np.abs(pixels[BOUNDS[0]]) <= 90) & (np.abs(pixels[BOUNDS[1]]) <= 360)
    cornerless = np.ascontiguousarray(valid).view(np.uint32)[..., 0] != 0x01010101
    return np.asarray(pixels[FLAGS] | cornerless * np.uint32(Flag.GEOLOCATION_ERROR))


def term(columns: Floats, index: int | None) -> Floats:
    return np.full(columns.shape[:2], np.nan, np.float32) if index is None else columns[..., index]


def glyoxal_slant(columns: Floats, settings: Settings) -> tuple[Floats, Mask]:
    """Glyoxal's slant column in molec/cm2, corrected for strong NO2; and the corrected pixels."""
    fit = settings.fit
    slant = term(columns, fit.glyoxal_index) * MOLECULES_PER_MOLE
    if not _asks_for_no2_correction(settings) or not _slope_suits_window(settings):
        return slant, np.zeros(slant.shape, bool)
    no2 = columns[..., fit.no2_indices].sum(axis=-1) * MOLECULES_PER_MOLE
    interference = no2_interference(settings.no2_correction, no2)
    return slant - interference, np.abs(interference) > 0
