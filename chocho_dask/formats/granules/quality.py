"""What the quality flags of an L1b file mean, by the variables' own attributes."""

import functools
import logging
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chocho_dask.arrays import Array, Ints, Mask
from chocho_dask.flags import Flag

log = logging.getLogger(__name__)

CHANNEL_QUALITY = "spectral_channel_quality"
#: The attribute that lists the codes which stand for no measurement.
NO_MEASUREMENT = "no_measurement_values"

#: For each variable and each meaning that we use: a pattern that finds it in `flag_meanings`, the
#: flag that it sets, and its bits in a file that declares none.
#: Sources disagree on the bit of a
#: geolocation error, so both candidates count.
MEANINGS = {
    "ground_pixel_quality": {
        "solar_eclipse": ("eclipse", Flag.SOLAR_ECLIPSE, 1),
        "sun_glint_possible": ("glint", Flag.SUN_GLINT_POSSIBLE, 2),
        "geolocation_error": ("geolocation", Flag.GEOLOCATION_ERROR, 32 | 128),
    },
    "measurement_quality": {
        "saa": ("^saa|south_atlantic", Flag.SOUTH_ATLANTIC_ANOMALY, 16),
        "spacecraft_manoeuvre": ("mano?euv", Flag.SPACECRAFT_MANOEUVRE, 32),
    },
    CHANNEL_QUALITY: {"saturated": ("saturat", Flag.RADIANCE_SATURATED, 16)},
}
_MASK = re.compile(r"(-?\d{1,20})(?:\.0*|[A-Za-z]{0,3})")


@dataclass(frozen=True)
class Codes:
    """The meanings of one flag variable."""

    name: str
    #: The bits of each meaning, as declared or else as usual.
    bits: dict[str, int]
    no_measurement: tuple[int, ...]

    @classmethod
    def of(cls, name: str, attributes: Mapping[str, Any], dtype: Any, source: str) -> "Codes":
        """From a variable of a file or of a Dataset. `source` names it in a warning."""
        size = 8 * np.dtype(dtype).itemsize
        bits = _declared_bits(name, attributes, min(size, 32), source)
        taken = functools.reduce(operator.or_, bits.values(), 0)
        for meaning, (spelling, _, usual) in MEANINGS[name].items():
            if not any(re.search(spelling, x.lower()) for x in bits) and usual & ~taken:
                bits[meaning] = usual & ~taken
        # The default fill value has every bit set, which does not mean every fault.
        absent = [-1]
        for key in (NO_MEASUREMENT, "_FillValue", "missing_value"):
            absent += [int(x) for x in np.ravel(attributes.get(key, [])) if np.isfinite(x)]
        return cls(name, bits, tuple(sorted({x % 2 ** min(size, 32) for x in absent})))

    @property
    def dtype(self) -> type[np.unsignedinteger[Any]]:
        """The type in a Dataset."""
        return np.uint32 if max(self.bits.values(), default=0) >= 2**16 else np.uint16

    def attributes(self) -> dict[str, Any]:
        return {
            "flag_masks": np.array(list(self.bits.values()), self.dtype),
            "flag_meanings": " ".join(self.bits),
            NO_MEASUREMENT: np.array(self.no_measurement).astype(self.dtype),
        }

    def widened(self, stored: Ints) -> Ints:
        """A file's codes in that type. A signed byte's bits stay as they are."""
        return stored.view(f"u{stored.itemsize}").astype(self.dtype)

    def flags(self, values: Array) -> Ints:
        """The codes as `Flag` bits. NaN, as xarray decodes a fill value, is no measurement."""
        codes = _whole(values, -1).astype(np.int64) % 2 ** min(8 * values.itemsize, 32)
        absent = np.isin(codes, self.no_measurement) | np.isnan(values)
        flags = absent * np.uint32(Flag.RADIANCE_MISSING)
        for meaning, (_, flag, _) in MEANINGS[self.name].items():
            flags |= ((codes & self.mask(meaning) != 0) & ~absent) * np.uint32(flag)
        return np.asarray(flags)

    def mask(self, meaning: str) -> int:
        spelling = MEANINGS[self.name][meaning][0]
        own = (x for name, x in self.bits.items() if re.search(spelling, name.lower()))
        return functools.reduce(operator.or_, own, 0)


def channel_bytes(quality: Array) -> Ints:
    """Channel flags as the kernels take them: 0 is good, and 0xFF is no measurement."""
    quality = _whole(quality, 0xFF)
    if quality.itemsize > 1:
        quality = (quality & 0xFF | (quality >> 8 != 0) * 0xFF).astype(np.uint8)
    return quality.view(np.uint8)


def noise_bytes(noise: Array) -> Ints:
    """The signal-to-noise ratio in dB; negative where there is no estimate."""
    if noise.dtype == np.int8:
        return noise
    return np.where((noise >= 0) & (noise < 128), noise, -1).astype(np.int8)


def is_saturated(quality: Ints, codes: Codes) -> Mask:
    """Which spectra [..., channel] of `channel_bytes` have a saturated channel."""
    bits = codes.mask("saturated") & 0xFF
    return np.asarray(((quality & bits != 0) & (quality != 0xFF)).any(axis=-1))


def _whole(values: Array, missing: int) -> Ints:
    if values.dtype.kind != "f":
        return values
    return np.where(np.isnan(values), missing, values).astype(np.int64)


def _declared_bits(
    name: str, attributes: Mapping[str, Any], width: int, source: str
) -> dict[str, int]:
    def words(*keys: str) -> list[str]:
        """Tools turn lists of numbers into text, and text into lists."""
        values = (attributes[key] for key in keys if key in attributes)
        return " ".join(map(str, np.ravel(next(values, [])))).replace(",", " ").split()

    meanings = words("flag_meanings")
    masks = [_MASK.fullmatch(word) for word in words("flag_masks", "flag_values")]
    if len(masks) != len(meanings) or not all(masks):
        message = (
            "%s: the flag masks and meanings of %s do not pair up, so the usual bits are taken"
        )
        log.warning(message, source, name)
        return {}
    return {key: int(x[1]) % 2**width for key, x in zip(meanings, masks, strict=True) if x}
