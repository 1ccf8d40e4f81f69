"""What a day's background sector says of each row: its noise, and its bias against brightness."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask, Sums
from chocho_dask.columns.quality import snow_or_ice
from chocho_dask.columns.refined.inputs import SEA, RefiningInputs, inputs, take_pixels, value_names
from chocho_dask.columns.refined.moments import add_moments
from chocho_dask.geography import in_box
from chocho_dask.settings.columns import BackgroundSettings

#: Pixels that a row needs for a slope.
_MIN_PIXELS = 30
#: What the rows share is the mean of this many.
_SHARED_ROWS = 91
#: Clouds hide real glyoxal and bring errors of their own, which can give all rows such a slope.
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


def add_brightness(
    pixels: RefiningInputs, sector: Mask, clear: Mask, equatorial: Mask
) -> BrightnessSums:
    """Add up a block's `sector` pixels. The background correction took the `clear` ones."""
    sector = sector & np.isfinite(pixels.darkness + pixels.precision)
    darkness = np.where(sector, pixels.darkness, 0).astype(np.float64)
    slant = np.where(sector, pixels.glyoxal, 0).astype(np.float64)
    # The variance of photon noise grows as the darkness does.
    weight = sector / np.where(sector, darkness, 1)
    line = (sector, weight, darkness, weight * slant, slant, weight * slant**2)
    masks = (sector & clear & equatorial, sector & clear)
    return BrightnessSums(
        np.array([values.sum(axis=0) for values in line], np.float64),
        np.array([[mask.sum(axis=0), (darkness * mask).sum(axis=0)] for mask in masks]),
    )


def fit_line(sums: BrightnessSums) -> Line:
    """What the background correction leaves of each row's error."""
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
    # The background correction has tied each row to the equator, and the mean of all to the sector.
    tied = np.where(np.isfinite(equatorial), equatorial, wide)
    return Line(slope, -slope * tied - np.nanmean(slope * (wide - tied)))


def _shrink(slope: Floats, variance: Floats, known: Mask) -> Floats:
    """The most likely slopes of the pattern. Noisy ones are shrunk, or they would add stripes."""
    rows = np.arange(len(slope))
    near = (np.abs(rows - rows[:, None]) <= _SHARED_ROWS // 2) & known
    count = np.maximum(near.sum(axis=1), 1)
    shared = near @ np.nan_to_num(slope) / count
    own = slope - shared
    if known.sum() < 2:
        return np.asarray(own)
    noise = float(np.median(variance[known]))
    pattern = max(float(np.var(own[known], ddof=1) - np.mean(variance[known])), 0)
    # The mean of a few rows is still mostly pattern, and that of many is the atmosphere's.
    of_shared = pattern / (pattern + noise + count * _REAL_SLOPE**2)
    return np.asarray(own * pattern / np.maximum(pattern + variance, 1e-300) + of_shared * shared)


_FOR_SECTOR = ("latitude", "longitude", "solar_zenith_angle", "fitted_root_mean_square")
#: Degrees of freedom that a row needs in the sector: with fewer, the errors of the coefficients
#: would cost the whole gain. It needs more of a granule's own ocean, where each pixel's glyoxal
#: has a part in its own coefficients.
MIN_PACIFIC, MIN_OCEAN = 35, 100
WITHOUT_PACIFIC = (
    "refining learns the noise from each granule's own ocean, and leaves the bias that follows the "
    "brightness"
)


@dataclass(frozen=True)
class Pacific:
    """Sums over the sector's pixels, which add up over blocks and granules."""

    #: From `value_names`.
    names: tuple[str, ...]
    #: [row] and [row, value, value], the `Moments` of the clear sea.
    count: Floats
    products: Floats
    brightness: BrightnessSums

    def __add__(self, other: "Pacific") -> "Pacific":
        if not self.suits(other.names, len(other.count)):
            raise ValueError("these sums are of different fits")
        sums = self.count + other.count, self.products + other.products
        return Pacific(self.names, *sums, self.brightness + other.brightness)

    def suits(self, names: tuple[str, ...], rows: int) -> bool:
        return (self.names, len(self.count)) == (names, rows)


def pacific_inputs(available: Container[object]) -> tuple[str, ...]:
    """The variables that `add_pacific` needs."""
    return tuple(dict.fromkeys((*inputs(available), *_FOR_SECTOR)))


def add_pacific(
    values: Mapping[str, Array], names: Sequence[str], settings: BackgroundSettings
) -> Pacific:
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
    clear = values["cloud_fraction_crb"] < settings.max_cloud_fraction
    equatorial = in_box(*place, settings.equatorial_latitude, settings.longitude)
    brightness = add_brightness(pixels, sector, clear, equatorial)
    return Pacific(
        value_names(names, values), moments.count[SEA], moments.products[SEA], brightness
    )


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
