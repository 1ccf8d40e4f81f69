"""What the readers of spectra and slit functions share: variables, axes and glyoxal's peak."""

from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.errors import InputError
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.limits import MAX_SPECTRUM_VALUES

#: A spectrum in nm that is of use to TROPOMI's UV-visible bands overlaps this.
UV_VISIBLE = (260.0, 800.0)
#: Vacuum wavelength of glyoxal's sharp peak in Volkamer et al. (2005), in nm.
GLYOXAL_PEAK = 440.26
#: A third of the 0.124 nm by which air and vacuum differ there.
GLYOXAL_PEAK_TOLERANCE = 0.04


def read_variable(path: Path, group: netCDF4.Dataset, name: str) -> Floats:
    """A whole variable as float64, with NaN for fill values."""
    if name not in group.variables:
        raise InputError(path, f"has no variable {name} in group {group.path}")
    variable = group.variables[name]
    if np.prod(variable.shape, dtype=float) > MAX_SPECTRUM_VALUES:
        raise InputError(path, f"{name} has more than the limit of {MAX_SPECTRUM_VALUES} values")
    if not isinstance(variable.datatype, np.dtype) or variable.dtype.kind not in "fiu":
        raise InputError(path, f"{name} does not hold numbers")
    return floats(variable[...])


def ascending(path: Path, axis: Floats, what: str) -> Ints:
    """The indices that put a rising or falling axis in rising order, without its repeats."""
    if not np.isfinite(axis).all():
        raise InputError(path, f"some of its {what} are missing")
    values, order = np.unique(axis, return_index=True)
    if values.size < 2:
        raise InputError(path, f"has fewer than two {what}")
    backward = np.diff(axis) * (1 if axis[-1] >= axis[0] else -1) < 0
    if backward.any():
        turn = int(backward.argmax())
        raise InputError(
            path, f"its {what} are out of order: {axis[turn + 1]:g} follows {axis[turn]:g}"
        )
    return order


def glyoxal_peak(wavelength: Floats, values: Floats) -> float | None:
    """Where the sharp peak near 440 nm lies; None if the spectrum does not resolve it."""
    near = (np.abs(wavelength - GLYOXAL_PEAK) < 0.6) & np.isfinite(values)
    if near.sum() < 24:
        return None
    return float(wavelength[near][values[near].argmax()])
