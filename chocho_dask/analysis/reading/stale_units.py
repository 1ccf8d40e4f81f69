"""Refusing values whose size belies their `units`.

Arithmetic in xarray keeps attributes, so a column that was converted by hand still claims its old
unit. Every file, Dataset and grid that enters an analysis passes this check.
"""

import functools
import logging
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.analysis.reading.fields import moles_in
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array
from chocho_dask.errors import InputError
from chocho_dask.formats.hdf5.variables import PASCALS
from chocho_dask.formats.products.gases import CO, GASES, GLYOXAL, HCHO

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: In mol/m2. Sizes outside these come only from mistaking moles for molecules, or the reverse.
_SMALLEST, _LARGEST = 1e-14, 1e6
#: In mol/m2, far above the thickest plume. A usual column in DU or µmol/m2 is larger still.
_THICKEST = {GLYOXAL.name: 2e-3, HCHO.name: 2e-2, "no2": 1e-2, CO.name: 3.0}
#: A file may use a fill value above this without declaring it.
_LEAST_FILL = 1e19
_GROUND_PASCALS = 2e4, 2e5
_SAMPLE = 1000
_ADVICE = "correct its attribute units, which arithmetic leaves as it was"


def typical_size(values: Array) -> float:
    """The median size of the values that are neither zero nor missing, or NaN without any."""
    flat = np.ravel(values)
    for step in (flat.size // _SAMPLE | 1, 1):
        sizes = np.abs(flat[::step])
        if (sizes := sizes[np.isfinite(sizes) & (sizes > 0)]).size > 20:
            break
    return float(np.median(sizes)) if sizes.size else np.nan


def check_magnitude(
    source: str | PathLike[str], name: str, moles: Array, *, lenient: bool = False
) -> None:
    """Refuse a column, or its error, that cannot be in mol/m2.

    `lenient` is for input that is often made up, such as files for a test. It gives a warning in
    place of the refusal where the size is merely unheard of, or where all values are a fill value.
    """
    size = typical_size(moles)
    limits = (_THICKEST[gas.name] for gas in GASES if name.removesuffix("_refined") == gas.column)
    unheard_of = size > next(limits, np.inf)
    # A part of the error may be zero but for rounding.
    impossible = (size < _SMALLEST and not name.endswith("_error")) or size > _LARGEST
    if not (impossible or unheard_of):
        return
    if lenient and (not impossible or _LEAST_FILL < np.nanmin(moles) == np.nanmax(moles)):
        log.warning(
            "%s: %s is far from any real column; if you converted it, %s", source, name, _ADVICE
        )
        return
    cause = f"{name} would be about {size:.0e} mol/m2, or {size * MOLECULES_PER_MOLE:.0e} molec/cm2"
    raise InputError(source, f"{cause}; {_ADVICE}")


def checked_moles(
    column: "xr.DataArray", source: str | PathLike[str], *, lenient: bool = False
) -> "xr.Variable":
    """A column in mol/m2. A lazy one stays lazy, and each chunk is checked when it is computed."""
    name, units = str(column.name), column.attrs.get("units")
    if (factor := moles_in(units)) is None:
        found = f"is in {units!r}" if units else "has no attribute units"
        raise InputError(source, f"{name} {found}; expected mol m-2, molec cm-2 or DU")
    convert = functools.partial(_converted, source, name, factor, lenient)
    variable = column.variable
    if variable.chunks is None:
        return variable.copy(data=convert(variable.to_numpy()))
    dtype = np.result_type(variable.dtype, np.float32)
    return variable.copy(data=variable.data.map_blocks(convert, dtype=dtype))


def in_pascals(pressure: "xr.Variable") -> "xr.Variable":
    """A pressure in Pa. One without a pressure's unit is taken to be in Pa already."""
    factor = PASCALS.get(str(pressure.attrs.get("units")).lower(), 1.0)
    if factor == 1:
        return pressure
    converted = pressure * factor
    converted.attrs = pressure.attrs | {"units": "Pa"}
    return converted


def check_pressure(source: str | PathLike[str], name: str, pascals: Array) -> None:
    """Refuse a pressure at or near the ground that cannot be in Pa."""
    size = typical_size(pascals)
    if size < _GROUND_PASCALS[0] or size > _GROUND_PASCALS[1]:
        raise InputError(source, f"{name} would be about {size:.0f} Pa at the ground; {_ADVICE}")


def _converted(
    source: str | PathLike[str], name: str, factor: float, lenient: bool, values: Array
) -> Array:
    dtype = np.result_type(values.dtype, np.float32)
    moles = values if factor == 1 else np.asarray(values, float) * factor
    check_magnitude(source, name, moles, lenient=lenient)
    return np.asarray(moles, dtype)
