"""What refining uses of each pixel, taken from the variables of an L2 file in their own units."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints, Mask, SizedByArrays
from chocho_dask.columns.quality import snow_or_ice
from chocho_dask.compiled.jit import kernel
from chocho_dask.settings.fit import is_glyoxal

_OTHERS = ("fitted_radiance_shift", "fitted_radiance_squeeze", "scene_inhomogeneity_factor")
_INPUTS = (
    *("fitted_slant_columns", "fitted_slant_columns_precision", *_OTHERS),
    *("cloud_fraction_crb", "snow_ice_flag", "land_ocean_flag"),
)
RADIANCE = "scene_mean_radiance"
#: Files that lack the radiance get a brightness from their clouds and these.
_FOR_BRIGHTNESS = (
    "solar_zenith_angle",
    "viewing_zenith_angle",
    "surface_albedo",
    "surface_pressure",
)

#: Terms that never predict noise; see `used_terms`.
_FREE = re.compile(r"no2|^pukite|(?<![a-z])ring", re.IGNORECASE)

CLASSIFICATION = "surface_classification"
#: Its codes for shallow ocean, shorelines and inland water, once the bits in `_CLASS` are taken.
_NEAR_LAND, _CLASS = (9, 17, 25, 33, 41), 249

#: Kinds of scene: the clear open sea; clear land, with its lakes and shallows; and all else, from
#: which no noise is removed.
SEA, LAND, OTHER = 0, 1, 2
#: This many of a pixel's values, the last ones, describe the scene and hold no noise of the fit.
DESCRIPTORS = 3

#: A little above the limit of good pixels, so that those near it have neighbours on both sides.
_MAX_CLOUD_FRACTION = 0.25
#: The radiance of a clear ocean under an overhead sun, in mol m-2 nm-1 sr-1 s-1.
_OCEAN_RADIANCE = 3e-7
#: Reflectances of a cloud, as the cloud fraction assumes it, and of a clear ocean with its air.
CLOUD, _CLEAR_OCEAN = 0.8, 0.13
#: The optical depth of Rayleigh scattering at 448 nm, and all scattered light over that of the
#: first scattering.
_RAYLEIGH, _MULTIPLE = 0.23, 1.3


@dataclass(frozen=True)
class RefiningInputs(SizedByArrays):
    """A block of scanlines. All arrays except `values` are [scanline, row], NaN if missing."""

    #: [pixel, value] as in `value_names`, for the pixels of the kinds SEA and LAND in their order.
    values: Floats
    glyoxal: Floats
    #: The fit's precision of glyoxal.
    precision: Floats
    kind: Array
    #: One over the brightness; 1 for a clear ocean under an overhead sun.
    darkness: Floats
    #: As `land_ocean_flag`, also below clouds.
    land: Array

    @property
    def places(self) -> Ints:
        """The index into `values` of each pixel of the kinds SEA and LAND."""
        return np.asarray(np.cumsum(self.kind != OTHER).reshape(self.kind.shape) - 1)


def inputs(available: Container[object]) -> tuple[str, ...]:
    """The variables that `take_pixels` needs. None of them depends on an air mass factor."""
    brightness = [RADIANCE] if RADIANCE in available else _FOR_BRIGHTNESS
    return (*_INPUTS, *brightness, *[CLASSIFICATION] * (CLASSIFICATION in available))


def used_terms(names: Sequence[str]) -> list[int]:
    """Glyoxal's place among the terms, and those of its predictors. Empty without glyoxal.

    NO2 and the Ring effect are not predictors: in towns and in smoke they change together with
    glyoxal, so a part of the source would pass for noise.
    """
    glyoxal = [index for index, name in enumerate(names) if is_glyoxal(name)]
    free = [is_glyoxal(name) or _FREE.search(name) for name in names]
    return glyoxal[:1] + [index for index in range(len(names)) if glyoxal and not free[index]]


def value_names(names: Sequence[str], available: Container[object]) -> tuple[str, ...]:
    """What each of a pixel's values is, for fitted terms with these `names`."""
    darkness = "measured darkness" if RADIANCE in available else "estimated darkness"
    others = ("shift", "squeeze", "heterogeneity factor", darkness, "its logarithm")
    return (*(names[index] for index in used_terms(names)), *others)


def take_pixels(values: Mapping[str, Array], names: Sequence[str]) -> RefiningInputs:
    """Classify and pack a block's pixels. `values` holds `inputs`; `names` are the terms' names."""
    used = np.array(used_terms(names), np.int64)
    terms = as_float32(values["fitted_slant_columns"].swapaxes(1, 2))
    precision = as_float32(values["fitted_slant_columns_precision"][..., used[0]])
    glyoxal = terms[:, used[0]].copy()
    precision = np.where(np.isfinite(glyoxal) & (precision > 0), precision, np.nan)
    darkness, land = _darkness(values), values["land_ocean_flag"]
    clear = values["cloud_fraction_crb"] < _MAX_CLOUD_FRACTION
    clear &= ~snow_or_ice(values["snow_ice_flag"])
    clear &= np.isfinite(precision + darkness) & ((land == 0) | (land == 1))
    others = np.stack([*(as_float32(values[x]) for x in _OTHERS), darkness, np.log(darkness)], 1)
    kind = np.where(clear, (land == 1) | _near_land(values), np.int8(OTHER))
    packed = np.empty((np.count_nonzero(clear), len(used) + others.shape[1]), np.float32)
    if terms.shape[::2] != clear.shape or used.max() >= terms.shape[1]:
        raise ValueError(f"slant columns of shape {terms.shape} are not of these pixels and terms")
    _pack(terms, used, others, np.ascontiguousarray(clear), packed)
    return RefiningInputs(packed, glyoxal, precision, kind, darkness, land)


@kernel
def _pack(terms: Array, used: Array, others: Array, chosen: Array, packed: Array) -> None:
    """Copy the chosen pixels of `terms` [scanline, term, row]. A term that was not fitted is 0."""
    pixel = 0
    for line in range(chosen.shape[0]):
        for row in range(chosen.shape[1]):
            if chosen[line, row]:
                for i in range(len(used)):
                    value = terms[line, used[i], row]
                    packed[pixel, i] = value if abs(value) < np.inf else 0.0
                for i in range(others.shape[1]):
                    value = others[line, i, row]
                    packed[pixel, len(used) + i] = value if abs(value) < np.inf else 0.0
                pixel += 1


def _near_land(values: Mapping[str, Array]) -> Mask | bool:
    """Shallow and inland water. Its bottom or sediment may show, so it is treated like land."""
    if CLASSIFICATION not in values:
        return False
    with np.errstate(invalid="ignore"):
        codes = values[CLASSIFICATION].astype(np.uint8, copy=False)
    return np.isin(np.arange(256) & _CLASS, _NEAR_LAND).take(codes)


def _darkness(values: Mapping[str, Array]) -> Floats:
    if RADIANCE in values:
        radiance = as_float32(values[RADIANCE])
        # Nothing sunlit is a thousand times darker or brighter than the ocean.
        possible = (radiance > _OCEAN_RADIANCE / 1000) & (radiance < _OCEAN_RADIANCE * 1000)
        return _OCEAN_RADIANCE / np.where(possible, radiance, np.nan)
    cloud, albedo, sun, view = scene_of(values)
    air = as_float32(values["surface_pressure"]).clip(1e4, 1.2e5) / 101325
    reflectance = np.add(*clear_reflectance(albedo, air, sun, view)) * (1 - cloud) + CLOUD * cloud
    return np.asarray(_CLEAR_OCEAN / (reflectance * sun))


def scene_of(values: Mapping[str, Array]) -> tuple[Floats, Floats, Floats, Floats]:
    """The cloud fraction, the albedo, and the cosines of the solar and viewing zenith angles."""
    cloud, albedo = (
        as_float32(values[name]).clip(0, 1) for name in ("cloud_fraction_crb", "surface_albedo")
    )
    sun, view = (
        np.cos(as_float32(values[f"{name}_zenith_angle"]).clip(0, 85) * np.float32(np.pi / 180))
        for name in ("solar", "viewing")
    )
    return cloud, albedo, sun, view


def clear_reflectance(
    albedo: Floats, air: Floats | float, sun: Floats, view: Floats
) -> tuple[Floats, Floats]:
    """Roughly, the reflectance that the ground gives and that which the air gives.

    `air` is the pressure in atmospheres, and `sun` and `view` are the zenith angles' cosines.
    """
    # Half of the scattered light goes on forward.
    passed = np.exp(-_RAYLEIGH / 2 * air * (1 / sun + 1 / view))
    phase = 0.75 * (1 + (sun * view) ** 2 + (1 - sun**2) * (1 - view**2) / 2)
    return albedo * passed, _MULTIPLE * phase * (1 - passed**2) / (4 * (sun + view))


def as_float32(values: Array) -> Floats:
    with np.errstate(over="ignore"):
        return plain(values, np.float32)


def plain(array: Array, dtype: type[np.generic]) -> Array:
    """Copy a read-only or strided array, for which numba would compile a kernel once more."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
