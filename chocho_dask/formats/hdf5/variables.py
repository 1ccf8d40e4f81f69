"""Where and how a granule stores a variable: learnt once through netCDF, then used by workers."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import InputError

#: Our names for the dimensions that S5P products spell in several ways.
_AXES = {
    "scanline": "scanline",
    "ground_pixel": "row",
    "pixel": "row",
    "spectral_channel": "channel",
    "ncorner": "corner",
    "corner": "corner",
    "small_pixel_radiance_vlen": "sample",
    "time": "time",
}
_DEFAULT_FLOAT_FILL = 9.9e36
_CACHED_VALUES = 2**16

SCANLINE = ("scanline",)
PIXEL = ("scanline", "row")
SPECTRUM = ("scanline", "row", "channel")
#: Pa in each unit of pressure, in lower case.
PASCALS = {"pa": 1.0, "pascal": 1.0, "pascals": 1.0, "kpa": 1e3} | dict.fromkeys(
    ("hpa", "mb", "mbar", "millibar", "millibars"), 100.0
)
#: The one variable that may hold vectors.
RAGGED = "small_pixel_radiance"


@dataclass(frozen=True)
class Stored:
    """A variable of a file. Readers deliver it with `axes`, whatever the file's own order."""

    name: str
    axes: tuple[str, ...]
    #: The file's dimensions by our names, their sizes, and the chunk's.
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunk: tuple[int, ...] | None
    fill: float | None
    scale: float = 1.0
    offset: float = 0.0
    #: Each element is a vector of its own length.
    ragged: bool = False
    #: Empty where the file states none.
    units: str = ""
    calendar: str = ""
    #: The file's `version_of` when it was described, so that a reader notices a replaced file.
    version: tuple[int, int] | None = field(default=None, compare=False)

    def size(self, axis: str) -> int:
        return self.shape[self.dimensions.index(axis)]

    def chunk_size(self, axis: str) -> int:
        return self.chunk[self.dimensions.index(axis)] if self.chunk else 1

    def as_floats(self, raw: Array, *, overwrite: bool = False) -> Floats:
        """Unpacked float32, with NaN for the declared fill value and for netCDF's default one.

        With `overwrite`, the result may take the memory of `raw`. A large array is then done in
        parts that fit the processor's cache, which is several times faster.
        """
        if overwrite and raw.dtype == np.float32 and raw.size > _CACHED_VALUES:
            flat = np.require(raw, requirements=["C", "W"]).reshape(-1)
            for at in range(0, flat.size, _CACHED_VALUES):
                flat[at : at + _CACHED_VALUES] = self.as_floats(flat[at : at + _CACHED_VALUES])
            return flat.reshape(raw.shape)
        missing = ~(np.abs(raw) < _DEFAULT_FLOAT_FILL) if raw.dtype.kind == "f" else False
        if self.fill is not None and (raw.dtype.kind != "f" or self.fill < _DEFAULT_FLOAT_FILL):
            missing = missing | (raw == self.fill)
        if (self.scale, self.offset) != (1.0, 0.0):
            raw = raw * self.scale + self.offset
        with np.errstate(over="ignore"):
            values = raw.astype(np.float32)
        np.copyto(values, np.float32(np.nan), where=missing)
        return values


def floats(values: Any, dtype: type = np.float64) -> Floats:
    """What netCDF4 read, with NaN for anything missing or infinite."""
    plain: Floats = np.ma.filled(np.ma.asarray(values, dtype), np.nan)
    return np.where(np.isfinite(plain), plain, np.nan)


def find(dataset: netCDF4.Dataset, name: str) -> Any:
    """The variable or group at a path, or None."""
    try:
        return dataset[name]
    except (IndexError, KeyError):
        return None


def describe(
    dataset: netCDF4.Dataset,
    path: Path,
    name: str,
    *forms: tuple[str, ...],
    most: dict[str, int] | None = None,
) -> Stored:
    """Describe a variable whose dimensions, time aside, are one of `forms` in any order.

    `most` gives some dimensions other limits than a granule's.
    """
    most = limits.MAX_DIMENSIONS | (most or {})
    variable = find(dataset, name)
    if not isinstance(variable, netCDF4.Variable):
        raise InputError(path, f"it has no variable {name}")
    dimensions = tuple(_AXES.get(dimension, dimension) for dimension in variable.dimensions)
    own = sorted(dimension for dimension in dimensions if dimension != "time")
    axes = next((form for form in forms if sorted(form) == own), None)
    if axes is None or dimensions.count("time") > 1:
        found, expected = ", ".join(variable.dimensions), ", ".join(("time", *forms[0]))
        raise InputError(path, f"{name} has the dimensions ({found}); expected ({expected})")
    for axis, spelt, size in zip(dimensions, variable.dimensions, variable.shape, strict=True):
        limit = most.get(axis, 1 if axis == "time" else limits.MAX_SMALL_PIXELS)
        if not 0 < size <= limit or (axis == "corner" and size != 4):
            allowed = "4" if axis == "corner" else f"1 to {limit}"
            raise InputError(path, f"its dimension {spelt} has size {size}; the limit is {allowed}")
    kind = np.dtype(variable.dtype)
    ragged = isinstance(variable.datatype, netCDF4.VLType)
    if kind.kind not in "fiu" or (ragged and not (axes == PIXEL and name.endswith(RAGGED))):
        raise InputError(path, f"{name} does not hold numbers")
    chunking = variable.chunking()
    chunk = tuple(chunking) if isinstance(chunking, list) else None
    if chunk and math.prod(chunk) * kind.itemsize > limits.MAX_CHUNK_BYTES:
        limit = limits.MAX_CHUNK_BYTES // 2**20
        raise InputError(path, f"the chunks of {name} exceed the limit of {limit} MiB")

    def number(attribute: str, default: Any) -> Any:
        if attribute not in variable.ncattrs():
            return default
        try:
            return np.ravel(variable.getncattr(attribute)).astype(np.float64)[0].item()
        except (ValueError, IndexError, TypeError) as error:
            raise InputError(path, f"{name}:{attribute} is not a number") from error

    # A byte's default fill value is a valid code in these products, such as 255 for ocean.
    default = netCDF4.default_fillvals[kind.str[1:]] if kind.itemsize > 1 else None
    fill = number("_FillValue", number("missing_value", default))
    scale, offset = number("scale_factor", 1.0), number("add_offset", 0.0)
    stated = (getattr(variable, attribute, "") for attribute in ("units", "calendar"))
    units, calendar = (text.strip() if isinstance(text, str) else "" for text in stated)
    storage = name, axes, dimensions, variable.shape, chunk, fill, scale, offset, ragged
    return Stored(*storage, units, calendar, version_of(path.stat()))


def version_of(status: os.stat_result) -> tuple[int, int]:
    """What changes when a file is rewritten or replaced, and is the same on every host."""
    return status.st_size, status.st_mtime_ns


def check_sizes(path: Path, variables: list[Stored]) -> None:
    """Groups may each declare their own dimensions, which then need not agree."""
    first: dict[str, Stored] = {}
    for variable in variables:
        for axis in variable.axes:
            other = first.setdefault(axis, variable)
            if other.size(axis) != variable.size(axis):
                raise InputError(path, f"{other.name} and {variable.name} differ in their {axis}s")
