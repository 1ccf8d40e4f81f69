"""What the pairing of two grids, or of two sets of pixels, collects."""

from dataclasses import dataclass, field

import numpy as np

from chocho_dask.analysis.comparison.agreement import Agreement
from chocho_dask.analysis.comparison.attribution import Attribution
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.products.gases import Gas

#: Pairs of the column that are kept for plots.
PLOTTED_PAIRS = 200_000


@dataclass
class Comparison:
    gas: Gas
    units: dict[str, str]
    notes: list[str]
    #: The cells of the map: their size, and the latitude and longitude of one corner.
    cell: tuple[float, float, float]
    agreements: dict[str, Agreement] = field(default_factory=dict)
    #: Each [4, pair]: latitude, longitude, and the reference's and the other's column.
    samples: list[Floats] = field(default_factory=list)
    #: For grids: by each period's start, both mean columns over the cells that both have.
    means: dict[np.datetime64, Floats] = field(default_factory=dict)
    #: For glyoxal's pixels: where the columns' difference comes from.
    attribution: Attribution | None = None

    def add(self, agreements: dict[str, Agreement]) -> None:
        for name, agreement in agreements.items():
            self.agreements[name] = self.agreements.get(name, Agreement()) + agreement


def simulated_notes(*comments: str) -> list[str]:
    roles = zip(("reference", "other"), comments, strict=True)
    return [f"The {role} is simulated." for role, text in roles if "simulated" in text]


def require_same_gas(first: Gas, second: Gas, source: str) -> None:
    if first != second:
        raise InputError(source, f"it holds {second.label}, and the reference {first.label}")


def sample_pairs(pairs: Floats, keep: int) -> Floats:
    """Some finite pairs, drawn at random, since every n-th one could be of the same few rows."""
    at = np.flatnonzero(np.isfinite(pairs).all(axis=0))
    if len(at) > keep:
        at = np.random.default_rng(0).choice(at, keep, replace=False)
    return pairs[:, at]
