"""What to simulate: the size of the day, its faults, and how its files are stored."""

import zlib
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Literal, Self, get_args

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.errors import SettingsError

FULL_ROWS = 450
FULL_SCANLINES = 4172
CHANNELS = 497

#: The day's orbits by their place in it, most useful first: the central Pacific (across midnight),
#: the date line, the Amazon, central Africa, India, China, the eastern Pacific, and the rest.
_PRIORITY = (13, 0, 9, 6, 4, 2, 12, 3, 10, 7, 5, 1, 8, 11)

#: Arrays by name, with scanlines along the first axis.
Fields = dict[str, Array]
SmallPixels = Literal["variable", "padded", "absent"]


@dataclass(frozen=True)
class Scene:
    """By default a small, smooth day. Switching one effect off does not change the others."""

    day: date = date(2021, 8, 15)
    #: How many days to simulate, from `day` on.
    days: int = 1
    seed: int = 0
    #: How many of the day's 14 orbits, or their places in the day, from 0 to 13.
    orbits: int | tuple[int, ...] = 14
    #: Fewer than 450 rows or 4172 scanlines make larger pixels over the same swath.
    rows: int = 24
    scanlines: int = 300
    #: With this, fewer rows keep their real width, and make a narrow swath below the satellite.
    narrow: bool = False

    noise: bool = True
    clouds: bool = True
    uneven_slit: bool = True
    stripes: bool = True
    spikes: bool = True
    gaps: bool = True
    wavelength_errors: bool = True
    #: An additive pattern for each row and channel, the same all day.
    pattern: bool = False
    #: Towns, fires, lakes, sand, stray light, and weather that changes from pixel to pixel.
    detail: bool = False
    #: Spectra from radiative transfer, with smoke, thin clouds, and features fixed to the ground
    #: in place of those of `detail`. It needs `detail` for its weather and stray light.
    realistic: bool = False
    #: The realistic scene's lakes, hills, coloured ground and sand.
    ground_features: bool = True
    #: The longitude and latitude of a wide plume of smoke and glyoxal in the realistic scene.
    pacific_plume: tuple[float, float] | None = None
    #: Formaldehyde L2 files, and the tropospheric column in the NO2 files.
    other_gases: bool = False

    small_pixels: SmallPixels = "variable"
    #: Scanlines, rows and channels in a chunk of the spectra, each cut to the granule's size.
    chunks: tuple[int, int, int] = (1, FULL_ROWS, CHANNELS)
    #: 0 stores the data without any filter.
    deflate_level: int = 3
    shuffle: bool = True
    #: More than 1 cuts each orbit into overlapping near-real-time granules. A real orbit has 12.
    granules_per_orbit: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.orbits, int):
            _require("orbits", self.orbits, 1, 14)
        elif not self.orbits or len(set(self.orbits) & set(_PRIORITY)) != len(self.orbits):
            raise SettingsError(f"orbits must be distinct numbers from 0 to 13, not {self.orbits}")
        if not 2018 <= self.day.year <= 2035:  # Orbit numbers are positive and have five digits.
            raise SettingsError(f"day must be in the years 2018 to 2035, not {self.day}")
        _require("days", self.days, 1, min(366, (date(2036, 1, 1) - self.day).days))
        _require("seed", self.seed, 0, 2**63 - 1)
        _require("rows", self.rows, 1, FULL_ROWS)
        _require("scanlines", self.scanlines, 4, FULL_SCANLINES)
        _require("deflate_level", self.deflate_level, 0, 9)
        _require("granules_per_orbit", self.granules_per_orbit, 1, min(24, self.scanlines // 4))
        if self.realistic and not self.detail:
            raise SettingsError("a realistic scene needs detail; use Scene.hard(realistic=True)")
        if not self.realistic and (self.pacific_plume or not self.ground_features):
            raise SettingsError("only a realistic scene has pacific_plume and ground_features")
        if len(self.chunks) != 3 or min(self.chunks) < 1:
            raise SettingsError(f"chunks must be three positive sizes, not {self.chunks}")
        if self.small_pixels not in get_args(SmallPixels):
            raise SettingsError(
                f"small_pixels must be variable, padded or absent, not {self.small_pixels!r}"
            )

    @classmethod
    def hard(cls, **changes: Any) -> Self:
        """A scene with `detail`, in which the detector's `pattern` causes the stripes."""
        hard = cls(scanlines=FULL_SCANLINES, stripes=False, pattern=True, detail=True)
        return replace(hard, **changes)

    @property
    def places(self) -> list[int]:
        """The places in the day of the orbits to simulate, in time order."""
        return sorted(_PRIORITY[: self.orbits] if isinstance(self.orbits, int) else self.orbits)

    @property
    def single_days(self) -> list[Self]:
        return [replace(self, day=self.day + timedelta(n), days=1) for n in range(self.days)]

    def random(self, purpose: str, *where: int) -> np.random.Generator:
        """A stream of random numbers that depends only on the seed and these arguments."""
        key = [self.seed, zlib.crc32(purpose.encode()), *where]
        return np.random.Generator(np.random.SFC64(key))


def _require(name: str, value: int, low: int, high: int) -> None:
    if not low <= value <= high:
        raise SettingsError(f"{name} must be from {low} to {high}, not {value}")
