"""A grid from `chocho grid --kernels`, read as a chemistry model: its a priori is the profile.

An a priori changes abruptly at the coast, so a coastal cell's mean fits neither its land nor its
sea. Such a grid also holds what its land pixels add to that mean, which separates the two.
"""

from collections.abc import Callable
from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf

APRIORI = "glyoxal_profile_apriori"
LAND_PART, LAND_FRACTION = f"{APRIORI}_land_part", "land_fraction"
#: With less of a cell than this, rounding would spoil the profile of its land or of its sea.
_LEAST_FRACTION = 0.002


def is_grid(dataset: netCDF4.Dataset) -> bool:
    return cf.attribute(dataset, "product_type") == "grid" and "input_spans" in dataset.ncattrs()


def check_grid(path: Path, dataset: netCDF4.Dataset) -> None:
    if is_grid(dataset) and APRIORI not in dataset.variables:
        raise InputError(path, "this grid has no a priori profiles; make it with --kernels")


def has_coasts(dataset: netCDF4.Dataset) -> bool:
    """Whether a grid tells the profiles of land and sea apart."""
    return {LAND_PART, LAND_FRACTION} <= set(dataset.variables)


def surface_profiles(read: Callable[[str], Floats], *, land: bool) -> Floats:
    """[level, cell] of the land or of the sea, and NaN in cells that have none of it."""
    part, fraction = read(LAND_PART), read(LAND_FRACTION).ravel()
    if not land:
        part, fraction = read(APRIORI) - part, 1 - fraction
    return np.asarray(part / np.where(fraction >= _LEAST_FRACTION, fraction, np.nan))
