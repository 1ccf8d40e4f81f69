"""Array types, and the constants that every package shares."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

#: molec/cm2 in one mol/m2, to the digits that the official product uses.
MOLECULES_PER_MOLE = 6.02214e19
#: Of the sphere that has the Earth's area.
EARTH_RADIUS_KM = 6371.0072
#: What the `time` of every S5P file counts from.
EPOCH = np.datetime64("2010-01-01", "s")


class SizedByArrays:
    """For a task's result whose attributes are all arrays."""

    def __sizeof__(self) -> int:
        """Dask runs a task where its largest input lies, so it must know the arrays' size."""
        return sum(array.nbytes for array in vars(self).values())


@dataclass(frozen=True)
class Sums:
    """Sums over a part of the data, which add field by field to those over the whole."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, x.name) + getattr(other, x.name) for x in fields(self)))
