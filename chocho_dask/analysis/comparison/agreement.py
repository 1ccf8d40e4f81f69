"""How well two sets of values agree, from moments that add up without loss of precision."""

import math
from dataclasses import dataclass

import numpy as np

from chocho_dask.arrays import Array

#: The figures of an `Agreement`, and whether each is in the values' own unit.
FIGURES = {
    "count": False,
    "mean_reference": True,
    "mean": True,
    "bias": True,
    "relative_bias": False,
    "scatter": True,
    "largest_difference": True,
    "correlation": False,
    "slope": False,
    "intercept": True,
}


@dataclass(frozen=True)
class Agreement:
    """The moments of values y and their reference x.

    They are taken of x and d = y - x, so that equal values give a difference of exactly 0.
    """

    count: int = 0
    x: float = 0.0
    d: float = 0.0
    #: Sums of products of the deviations from those means.
    xx: float = 0.0
    xd: float = 0.0
    dd: float = 0.0
    largest: float = 0.0
    only_reference: int = 0
    only_values: int = 0

    @classmethod
    def of(cls, reference: Array, values: Array) -> "Agreement":
        has_x, has_y = np.isfinite(reference), np.isfinite(values)
        both = has_x & has_y
        count = int(both.sum())
        alone = {
            "only_reference": int(has_x.sum()) - count,
            "only_values": int(has_y.sum()) - count,
        }
        if not count:
            return cls(**alone)
        x = reference[both].astype(float)
        d = values[both] - x
        means, largest = (float(x.mean()), float(d.mean())), float(np.abs(d).max())
        # The mean of equal values may differ from them by rounding, which must not pass as spread.
        x, d = x - (means[0] if np.ptp(x) else x), d - means[1]
        return cls(count, *means, float(x @ x), float(x @ d), float(d @ d), largest, **alone)

    def __add__(self, other: "Agreement") -> "Agreement":
        count = self.count + other.count
        share = other.count / max(count, 1)
        x, d, weight = other.x - self.x, other.d - self.d, self.count * share
        return Agreement(
            count,
            self.x + x * share,
            self.d + d * share,
            self.xx + other.xx + x * x * weight,
            self.xd + other.xd + x * d * weight,
            self.dd + other.dd + d * d * weight,
            max(self.largest, other.largest),
            self.only_reference + other.only_reference,
            self.only_values + other.only_values,
        )

    def figures(self) -> dict[str, float]:
        """NaN where undefined. The line is the least-squares one, and needs three pairs."""
        figures = dict.fromkeys(FIGURES, math.nan) | {"count": self.count}
        if self.count:
            figures |= {"mean_reference": self.x, "mean": self.x + self.d, "bias": self.d}
            figures["largest_difference"] = self.largest
            figures["relative_bias"] = self.d / abs(self.x) if self.x else math.nan
        if self.count >= 2:
            figures["scatter"] = math.sqrt(self.dd / (self.count - 1))
        if self.count >= 3 and self.xx > 0:
            figures["slope"] = 1 + self.xd / self.xx
            figures["intercept"] = self.d - self.xd / self.xx * self.x
            if (yy := self.xx + 2 * self.xd + self.dd) > 1e-12 * self.xx:
                correlation = (self.xx + self.xd) / math.sqrt(self.xx) / math.sqrt(yy)
                figures["correlation"] = min(max(correlation, -1.0), 1.0)
        return figures
