"""What a day's background sector says of each row: its noise, and its biases."""

import functools
import logging
import operator
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask, Sums
from chocho_dask.columns.background import BandSums, at_pixels, band_sums, band_totals
from chocho_dask.columns.quality import snow_or_ice
from chocho_dask.columns.refined.inputs import SEA, RefiningInputs, inputs, take_pixels, used_terms
from chocho_dask.columns.refined.moments import add_moments
from chocho_dask.columns.sector_plumes import PlumeScreening, screen
from chocho_dask.geography import in_box
from chocho_dask.settings.columns import BackgroundSettings

log = logging.getLogger(__name__)

#: Pixels that a row needs for a slope.
_MIN_PIXELS = 30
#: The part of the slope that is common to neighbouring rows is its mean over this many rows.
_SHARED_ROWS = 91
#: The size of a slope that is no error of the detector. Clouds can give it to all rows, since they
#: hide real glyoxal and bring errors of their own.
_REAL_SLOPE = 1e14 / MOLECULES_PER_MOLE


@dataclass(frozen=True)
class BrightnessSums(Sums):
    """Sums over each row's pixels in the background sector, with darkness u and slant column g."""

    #: [6, row] of all pixels: 1, 1/u, u, g/u, g and g²/u.
    line: Floats
    #: [2, 2, row] the count and the darkness of clear pixels: near the equator, and in all.
    clear: Floats


@dataclass(frozen=True)
class Line:
    """Each row's error is `slope` times the darkness, plus `offset`. NaN where it is unknown."""

    slope: Floats
    offset: Floats

    def at(self, darkness: Floats) -> Floats:
        return self.slope.astype(np.float32) * darkness + self.offset.astype(np.float32)


def _add_brightness(
    pixels: RefiningInputs,
    settings: BackgroundSettings,
    latitude: Floats,
    masks: tuple[Mask, Mask, Mask],
) -> BrightnessSums:
    """The `masks` choose all of the sector, its clear equatorial pixels, and all clear ones."""
    known = np.isfinite(pixels.darkness + pixels.precision)
    darkness, slant = pixels.darkness.astype(np.float64), pixels.glyoxal.astype(np.float64)
    # The variance of photon noise grows as the darkness does.
    weight = 1 / darkness
    terms = weight, darkness, weight * slant, slant, weight * slant**2
    line = band_totals(settings, latitude, masks[0] & known, *terms)
    clear = [band_totals(settings, latitude, mask & known, darkness) for mask in masks[1:]]
    return BrightnessSums(np.array(line, np.float64), np.array(clear, np.float64))


def fit_line(sums: BrightnessSums) -> Line:
    """Each row's error as a line in the darkness, less what the background correction removes."""
    count, weight, darkness, weighted, slant, square = sums.line
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = darkness - count**2 / weight
        known = (count >= _MIN_PIXELS) & (spread > 1e-6 * darkness) & (sums.clear[1, 0] > 0)
        spread = np.where(known, spread, np.nan)
        slope = (slant - weighted * count / weight) / spread
        variance = (square - weighted**2 / weight - slope**2 * spread) / (count - 2) / spread
        equatorial, wide = sums.clear[:, 1] / sums.clear[:, 0]
    if not known.any():
        return Line(slope, slope)
    slope = _shrink(slope, np.maximum(variance, 0), known)
    # The background correction has removed each row's error at the darkness of its equatorial
    # pixels, and then the mean error of all rows at that of the whole sector.
    tied = np.where(np.isfinite(equatorial), equatorial, wide)
    return Line(slope, -slope * tied - np.nanmean(slope * (wide - tied)))


def _shrink(slope: Floats, variance: Floats, known: Mask) -> Floats:
    """The detector's share of each row's slope. Noisy slopes are shrunk, or they add stripes."""
    rows = np.arange(len(slope))
    near = (np.abs(rows - rows[:, None]) <= _SHARED_ROWS // 2) & known
    count = np.maximum(near.sum(axis=1), 1)
    shared = near @ np.nan_to_num(slope) / count
    own = slope - shared
    if known.sum() < 2:
        return np.asarray(own)
    noise = float(np.median(variance[known]))
    pattern = max(float(np.var(own[known], ddof=1) - np.mean(variance[known])), 0)
    # A mean over few rows is still mostly the detector's. Over many, it comes from the atmosphere.
    of_shared = pattern / (pattern + noise + count * _REAL_SLOPE**2)
    return np.asarray(own * pattern / np.maximum(pattern + variance, 1e-300) + of_shared * shared)


_FACTOR = "glyoxal_tropospheric_air_mass_factor"
_FOR_SECTOR = ("latitude", "longitude", "solar_zenith_angle", "fitted_root_mean_square")
#: Degrees of freedom that a row needs in the sector: with fewer, the errors of the coefficients
#: would cost the whole gain. More are needed when learning from a granule's own ocean, because
#: each pixel then helps to fit the coefficients that are applied to it.
MIN_PACIFIC, MIN_OCEAN = 35, 100
WITHOUT_PACIFIC = (
    "refining learns the noise from each granule's own ocean, and leaves in the bias that follows "
    "the brightness and any that a plume in the sector has caused"
)


@dataclass(frozen=True)
class PlumeShift:
    """What plumes in the sector have added to the standard column's background correction."""

    settings: BackgroundSettings
    #: [latitude bin, row] in mol/m2.
    table: Floats

    def at(self, latitude: Floats) -> Floats:
        """The error that this leaves in the corrected slant column of [scanline, row] pixels."""
        if not self.table.any():
            return np.zeros_like(latitude)
        return -at_pixels(self.settings, latitude, self.table.astype(np.float32))[0]


@dataclass(frozen=True)
class Pacific:
    """What refining needs of a day's sector."""

    #: From `value_names`.
    names: tuple[str, ...]
    #: [row] and [row, value, value], the `Moments` of the clear sea.
    count: Floats
    products: Floats
    brightness: BrightnessSums
    #: None for a background of release 0.2.0, whose sums still hold any plume.
    plumes: PlumeShift | None


@dataclass(frozen=True)
class PacificSums(Sums):
    """Sums over the sector's pixels in one granule, which add up over its blocks."""

    count: Floats
    products: Floats
    #: With an axis of latitude bands before that of the rows.
    brightness: BrightnessSums


def pacific_inputs(available: Container[object]) -> tuple[str, ...]:
    """The variables that `add_pacific` needs."""
    return tuple(dict.fromkeys((*inputs(available), *_FOR_SECTOR)))


def add_pacific(
    values: Mapping[str, Array], names: Sequence[str], settings: BackgroundSettings
) -> PacificSums:
    """Add up a block of the `pacific_inputs`, which starts at a multiple of `SEGMENT`."""
    pixels = take_pixels(values, names)
    place = values["latitude"], values["longitude"]
    sector = (
        in_box(*place, settings.latitude, settings.longitude)
        & (values["solar_zenith_angle"] < settings.max_solar_zenith)
        & (values["fitted_root_mean_square"] < settings.max_rms)
        & ~snow_or_ice(values["snow_ice_flag"])
    )
    moments = add_moments(pixels, sector & (pixels.kind == SEA))
    clear = sector & (values["cloud_fraction_crb"] < settings.max_cloud_fraction)
    equatorial = clear & in_box(*place, settings.equatorial_latitude, settings.longitude)
    brightness = _add_brightness(pixels, settings, place[0], (sector, equatorial, clear))
    return PacificSums(moments.count[SEA], moments.products[SEA], brightness)


@dataclass(frozen=True)
class GranuleSectorSums:
    """All of one granule's sums over the sector."""

    bands: BandSums
    #: None if the granule lacks something that refining needs.
    pacific: PacificSums | None

    def __add__(self, other: "GranuleSectorSums") -> "GranuleSectorSums":
        pacific = self.pacific + other.pacific if self.pacific and other.pacific else None
        return GranuleSectorSums(self.bands + other.bands, pacific)


def l2_inputs(available: Container[object]) -> tuple[str, ...]:
    """The variables that `add_l2` needs."""
    return (*pacific_inputs(available), _FACTOR)


def add_l2(
    values: Mapping[str, Array], names: Sequence[str], settings: BackgroundSettings
) -> GranuleSectorSums:
    """Add up a block of an L2 file, for a day whose background is not at hand."""
    glyoxal = values["fitted_slant_columns"][..., used_terms(names)[0]]
    bands = l2_band_sums(values, glyoxal * MOLECULES_PER_MOLE, settings)
    return GranuleSectorSums(bands, add_pacific(values, names, settings))


def l2_band_sums(
    values: Mapping[str, Array], slant: Floats, settings: BackgroundSettings
) -> BandSums:
    """The sums of a block's `slant` columns, in molec/cm2, that `screen` needs."""
    return band_sums(
        settings,
        latitude=values["latitude"],
        longitude=values["longitude"],
        slant=slant,
        factor=values[_FACTOR],
        factor_trueness=np.zeros_like(slant),
        cloud_fraction=values["cloud_fraction_crb"],
        solar_zenith=values["solar_zenith_angle"],
        rms=values["fitted_root_mean_square"],
        snow_ice=values["snow_ice_flag"],
    )


def join_day(
    granules: Sequence[GranuleSectorSums], names: tuple[str, ...], settings: BackgroundSettings
) -> tuple[PlumeScreening, Pacific | None]:
    """Screen a day's sector for plumes, warn of them, and add up the rest for refining."""
    screening = screen([granule.bands for granule in granules], settings)
    if message := screening.warning():
        log.warning("background: %s", message)
    parts = []
    for granule, clean in zip(granules, screening.clean, strict=True):
        if (sums := granule.pacific) is None:
            return screening, None
        kept = ((x * clean).sum(axis=-2) for x in (sums.brightness.line, sums.brightness.clear))
        parts.append(replace(sums, brightness=BrightnessSums(*kept)))
    day = functools.reduce(operator.add, parts)
    plumes = PlumeShift(settings, screening.shift_left / MOLECULES_PER_MOLE)
    return screening, Pacific(names, day.count, day.products, day.brightness, plumes)


def gaps(pacific: Pacific | None) -> list[str]:
    """What refining must do without, in words."""
    if pacific is None or not pacific.brightness.line[0].any():
        return [f"no pixels of the Pacific sector are at hand, so {WITHOUT_PACIFIC}"]
    if lacking := int((pacific.count < MIN_OCEAN).sum()):
        return [
            f"{lacking} of {len(pacific.count)} rows have few clear pixels in the Pacific sector, "
            "so refining may remove less of their noise"
        ]
    return []
