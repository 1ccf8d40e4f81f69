"""The dimensions, type and attributes that each variable has in a Dataset."""

import functools
from typing import Any, NamedTuple

import numpy as np

from chocho_dask.formats.products import aux_pacific, layout

PIXEL = ("scanline", "ground_pixel")
SPECTRA = ("ground_pixel", "spectral_channel")
INHOMOGENEITY = "scene_inhomogeneity_factor"
NOISE_FREE_COLUMN = "glyoxal_noise_free_column"
BACKGROUND_FACTOR = "background_air_mass_factor"
TOTAL_ERROR = f"{layout.COLUMN}_total_error"
#: The variables by which later steps notice edits of air mass factors or of a background.
AS_COMPUTED, MODEL_CHECKSUM = "air_mass_factor_as_computed", "checksum_of_model_scd"
INPUTS_CHECKSUM, PROFILES_CHECKSUM = "checksum_of_inputs", "checksum_of_profiles"
#: The `comment` attribute of every product that is made from simulated spectra.
SIMULATED = "Made from simulated spectra."

#: Attributes that describe the storage, or name other variables by their groups.
_OF_FILES = {"scale_factor", "add_offset", "valid_min", "valid_max", "coordinates", "bounds"}
_FILES = {
    **(layout.L2_VARIABLES | layout.REFINED_VARIABLES),
    **(layout.AUX_REFERENCE | layout.AUX_HETEROGENEITY | aux_pacific.TABLE),
}
_AXES = {"col_dim": "ground_pixel", "spectral_dim": "spectral_channel"}
_CUBE = (*PIXEL, "spectral_channel")


class Metadata(NamedTuple):
    dimensions: tuple[str, ...]
    #: None where any type will do.
    dtype: np.dtype[Any] | None
    attributes: dict[str, Any]
    #: What NaN becomes in a variable of integers.
    fill: float = np.nan


def _own(dimensions: tuple[str, ...], dtype: Any, long_name: str, units: str = "") -> Metadata:
    attributes = {"long_name": long_name} | ({"units": units} if units else {})
    return Metadata(dimensions, dtype and np.dtype(dtype), attributes)


_OWN = {
    "time": Metadata(("scanline",), None, {}),
    "wavelength": _own(SPECTRA, "f8", "wavelength in vacuum", "nm"),
    "reference_wavelength": _own(SPECTRA, "f8", "wavelength in vacuum", "nm"),
    "irradiance": _own(SPECTRA, "f8", "spectral photon irradiance", "mol.m-2.nm-1.s-1"),
    "radiance": _own(_CUBE, "f4", "spectral photon radiance", "mol.m-2.nm-1.sr-1.s-1"),
    "radiance_noise": _own(_CUBE, "f4", "signal-to-noise ratio of the radiance", "dB"),
    "spectral_channel_quality": _own(_CUBE, None, "quality flags of each channel"),
    "ground_pixel_quality": _own(PIXEL, None, "quality flags of each pixel"),
    "measurement_quality": _own(("scanline",), None, "quality flags of each scanline"),
    NOISE_FREE_COLUMN: _own(PIXEL, "f4", "column that scales the systematic errors", "molec cm-2"),
    "plume_height": _own(PIXEL, "f4", "height of the plume's middle above the ground", "km"),
    "plume_thickness": _own(PIXEL, "f4", "thickness of the plume", "km"),
    "aerosol_optical_depth": _own(PIXEL, "f4", "optical depth of the smoke at 448 nm", "1"),
    "single_scattering_albedo": _own(PIXEL, "f4", "single scattering albedo of the smoke", "1"),
    BACKGROUND_FACTOR: _own(PIXEL, "f4", "air mass factor without the plume", "1"),
    f"{BACKGROUND_FACTOR}_trueness": _own(PIXEL, "f4", "systematic error of that factor", "1"),
    AS_COMPUTED: _own(PIXEL, "f4", "air mass factor before any edit", "1"),
    INPUTS_CHECKSUM: _own(PIXEL, "f4", "checksum of the air mass factor's inputs"),
    PROFILES_CHECKSUM: _own(PIXEL, "f4", "checksum of the averaging kernel and the a priori"),
    MODEL_CHECKSUM: _own(("ground_pixel",), "f8", "sum of the model slant columns before any edit"),
    TOTAL_ERROR: _own(
        PIXEL, "f4", "random and systematic error of the column, added in quadrature", "mol m-2"
    ),
}


def is_known(name: str) -> bool:
    return name in _OWN or name in _FILES


@functools.cache
def metadata(name: str) -> Metadata:
    """A variable's metadata. For one of the L2 file, they are those that `open_l2` gives it."""
    if name in _OWN:
        return _OWN[name]
    variable = _FILES[name]
    dimensions = tuple(_AXES.get(x, x) for x in variable.dimensions if x != "time")
    attributes = {k: v for k, v in variable.attributes.items() if k not in _OF_FILES}
    dtype = "f4" if variable.per_pixel and variable.dtype == "f8" else variable.dtype
    if name == "qa_value":
        dtype = "f8"  # In float32, 0.7 would fail the test `qa_value >= 0.7`.
    return Metadata(dimensions, np.dtype(dtype), attributes, variable.fill)
