"""The variables of an L2 file, and the units in which other programs leave them."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.cropped import Crop
from chocho_dask.formats.granules.times import RawReader
from chocho_dask.formats.hdf5.variables import Stored
from chocho_dask.formats.products.gases import Gas

BOUNDS = ("latitude_bounds", "longitude_bounds")
QA = "qa_value"
MOLES = "mol m-2"
DOBSON_PER_MOLE = 2241.15
#: The variable whose terms each have their own unit, whatever its `units` attribute says.
MIXED_UNITS = "fitted_slant_columns"

_COLUMN_UNIT = re.compile(
    r"(?:(?:1(?:\.0*)?e|10\^|10\*\*)\+?(?P<power>-?\d\d?)\s*[x*]?\s*)?"
    r"(?:(?P<dobson>du|dobson(?:[ _]units?)?)|"
    r"(?:(?P<prefix>[munµμ]?)mol(?:es?)?|(?P<peta>p?)molec(?:ules?|s)?\.?|1|#|)\s*[.*]?\s*"
    r"(?:/\s*(?P<per>c?m)(?:\^|\*\*)?[2²]|(?P<times>c?m)(?:\^|\*\*)?(?:-2|⁻²)))"
)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
#: Attributes that describe the storage, or name other variables by their groups.
_DROPPED = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "valid_min", "valid_max"),
    *("coordinates", "bounds", "ancillary_variables", "_Unsigned"),
}
#: What the fill value 255 becomes if a program unpacks it with the rest.
_UNPACKED_FILL = 255


@dataclass(frozen=True)
class Field:
    """A variable as it is delivered: without the time dimension, and with NaN for missing."""

    location: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: dict[str, Any]
    #: None for a table, which does not run along the scanlines.
    stored: Stored | None
    factor: float = 1.0


@dataclass(frozen=True)
class Swath:
    """What a file holds, whichever program wrote it."""

    gas: Gas
    fields: dict[str, Field]
    #: [scanline] in ms, NaT where unknown.
    times: Array
    #: [scanline] -1 where unknown.
    orbits: Array
    #: The place of each of the file's ground pixels in the whole swath.
    ground_pixels: Array
    opener: Callable[[Path], AbstractContextManager[RawReader]]
    #: How the file differs from the products, in users' words.
    remarks: tuple[str, ...] = ()
    #: None unless the file is a cropped download that lacks some scanlines.
    crop: Crop | None = None


def attributes_of(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs() if name not in _DROPPED}


def moles_in(units: object) -> float | None:
    """How many mol/m2 make one of a column's units, or None if they are not a column's."""
    match = _COLUMN_UNIT.fullmatch(str(units).strip().lower())
    if match is None:
        return None
    multiple = 10.0 ** int(match["power"] or 0)
    if match["dobson"]:
        return multiple / DOBSON_PER_MOLE
    area = 1e4 if "cm" in (match["per"], match["times"]) else 1.0
    if match["prefix"] is not None:
        # "mol/cm2" is as often short for molecules as it is moles.
        return multiple * _PREFIXES[match["prefix"]] if area == 1 else None
    if match["peta"] is None and area == 1:
        return None
    return multiple * (1e15 if match["peta"] else 1) * area / 1e4 / MOLECULES_PER_MOLE


def scaled_to_moles(stored: Stored) -> Stored:
    """A column's description, changed so that its raw values unpack to mol/m2."""
    factor = moles_in(stored.units) or 1.0
    return replace(stored, scale=stored.scale * factor, offset=stored.offset * factor)


def in_moles(path: Path, gas: Gas, fields: dict[str, Field]) -> dict[str, Field]:
    """The fields, set to deliver columns in mol/m2.

    An error variable whose `units` are empty or a bare number is taken to be in its column's unit.
    """
    own = fields[gas.column].attributes.get("units")
    converted = dict(fields)
    for name, field in fields.items():
        of_column = name.startswith(gas.column) and field.dtype.kind == "f"
        units = field.attributes.get("units", "")
        if of_column and re.fullmatch(r"[\d.e+ -]*", str(units)):
            units = own
        factor = moles_in(units)
        if factor is None and name in (gas.column, gas.precision, gas.trueness):
            found = f"is in {units!r}" if units else "has no units"
            raise InputError(path, f"{name} {found}; expected mol m-2, molec cm-2 or DU")
        if factor is None or field.attributes.get("units") == MOLES or MIXED_UNITS in name:
            continue
        if of_column or (str(units) == str(own) and field.dtype.kind == "f"):
            attributes = field.attributes | {"units": MOLES}
            converted[name] = replace(field, attributes=attributes, factor=field.factor * factor)
    return converted


def hundredths(path: Path, stored: Stored, raw: Array) -> Array:
    """qa_value as the products store it: bytes from 0 to 100, and more for missing."""
    if raw.dtype == np.uint8 and (stored.scale == 1 or abs(stored.scale - 0.01) < 1e-8):
        return raw
    values = stored.as_floats(raw).astype(np.float64)
    if raw.dtype.kind == "f" or stored.scale != 1:
        values *= 100
    # With the float32 scale_factor, 50 unpacks to a little under 0.5.
    values = np.floor(values + 1e-3)
    if (beyond := values[(values > 100) & (values <= 10_000) & (values != _UNPACKED_FILL)]).size:
        cause = f"{QA} reaches {beyond.max() / 100:g}, but runs from 0 to 1"
        raise InputError(path, f"{cause}; divide it by 100")
    return np.where((values >= 0) & (values <= 100), values, 255).astype(np.uint8)
