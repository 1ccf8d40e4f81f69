"""Where the difference between two retrievals' glyoxal columns comes from.

A column is (fitted slant column - NO2 correction - background) / air mass factor. Each pixel's
difference splits exactly into the parts of the fitted column, of both corrections together, and of
the factor. No file stores the two corrections apart. But the background is smooth along a row,
while NO2 is not. So a regression of second differences along the rows finds the NO2 correction.

That regression is known only after the last pixel. Sums of products are therefore collected, from
which the figures of any linear combination follow at the end.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chocho_dask.analysis.comparison.factor_parts import albedo_and_profile
from chocho_dask.analysis.reading.fields import QA
from chocho_dask.analysis.reading.stale_units import typical_size
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask, Sums
from chocho_dask.formats.products.layout import COLUMN, FACTOR
from chocho_dask.settings.fit import is_glyoxal

#: By name, a variable of the reference and of the other side.
Pairs = Mapping[str, Sequence[Array]]

FITTED, _CORRECTED = "fitted_slant_columns", "glyoxal_slant_column_corrected"
NEEDED = {COLUMN, _CORRECTED, FACTOR, QA}
#: The albedo and the profile are parts of the air mass factor. The others add up to the total.
SOURCES = (
    *("total", "slant column", "NO2 correction", "background", "air mass factor"),
    *("albedo", "profile", "screening", "unexplained"),
)
FIGURES = ("part_of_bias", "part_rms", "share", "no2_slope", "polluted_no2_slope")

#: The NO2 slant column, in mol/m2, above which the published algorithm corrects glyoxal.
_POLLUTED = 2e16 / MOLECULES_PER_MOLE
#: The NO2 slant columns at which a correction may bend.
_BENDS = _POLLUTED * np.r_[np.arange(1, 17) / 8, 2.5, 3, 4, 5, 7.5, 10]
#: A shape of correction counts if it explains this many times a pixel's unexplained variance.
_SIGNIFICANT = 50

# The values of a pixel whose products are summed: differences, and then the shapes of `_shapes`.
_ONE, _NO2, _TOTAL, _SLANT, _CORRECTIONS, _FACTOR, _ALBEDO, _PROFILE, _SHAPES = range(9)


@dataclass(frozen=True)
class Attribution(Sums):
    """Sums over pixels. The matrices hold the products of each two of a pixel's values."""

    #: As parts of the vertical column, in the pixels that are good on both sides.
    vertical: Floats
    #: [2, ...] as parts of the slant column, in those pixels and in the polluted ones among them.
    slant: Floats
    #: Second differences along the rows, in all fitted pixels.
    curvature: Floats
    #: How many fitted pixels lie below each of `_BENDS`, and last how many there are.
    below: Floats
    #: [side, good on both sides or on this one only, 3] count, sum and sum of squares of columns.
    columns: Floats

    def figures(self) -> dict[str, list[float]]:
        """Each of `FIGURES` for each of `SOURCES`. NaN where it is undefined."""
        unit, no2 = np.eye(len(self.vertical)), self._no2_correction()
        parts = {
            "total": unit[_TOTAL],
            "slant column": unit[_SLANT],
            "NO2 correction": no2,
            "background": unit[_CORRECTIONS] - no2,
            "air mass factor": unit[_FACTOR],
            "albedo": unit[_ALBEDO],
            "profile": unit[_PROFILE],
            "unexplained": unit[_TOTAL] - unit[_SLANT] - unit[_CORRECTIONS] - unit[_FACTOR],
        }
        count = self.vertical[_ONE, _ONE] or math.nan
        shift, squares = self._screening()
        all_squares = (self.vertical[_TOTAL, _TOTAL] + squares) or math.nan
        rows = {"screening": [shift, math.nan, squares / all_squares, math.nan, math.nan]}
        for source, part in parts.items():
            products, of_slant = part @ self.vertical, SOURCES.index(source) <= 3
            rms = math.sqrt(max(products @ part, 0) / count)
            slopes = [_slope(sums, part) if of_slant else math.nan for sums in self.slant]
            rows[source] = [products[_ONE] / count, rms, products[_TOTAL] / all_squares, *slopes]
        rows["total"][0] += shift
        rows["total"][2] += rows["screening"][2]
        return {x: [float(rows[source][at]) for source in SOURCES] for at, x in enumerate(FIGURES)}

    def _screening(self) -> tuple[float, float]:
        """For the pixels that are good on one side only: how far they move the difference of the
        mean columns, and the sum of their squared distances from their side's mean."""
        shifts, squares = [], 0.0
        for (count, total, _), (alone, alone_total, alone_squares) in self.columns:
            mean = total / max(count, 1)
            shifts.append((total + alone_total) / (count + alone or math.nan) - mean)
            squares += alone_squares - 2 * mean * alone_total + alone * mean**2
        return shifts[1] - shifts[0], squares

    def _no2_correction(self) -> Floats:
        """The weight of each shape in the corrections' difference, by stepwise regression."""
        sums, pixels = self.curvature, self.below[-1]
        scale = np.sqrt(np.diagonal(sums))
        # A bend below all pixels cannot be told from a straight line plus an offset.
        unseen = _SHAPES + 1 + np.flatnonzero(self.below[:-1] < 0.02 * pixels)
        shapes = [x for x in range(_SHAPES, len(sums)) if scale[x] > 0 and x not in unseen]

        def fit(chosen: list[int]) -> tuple[float, Floats]:
            matrix = sums[np.ix_(chosen, chosen)] / np.outer(scale[chosen], scale[chosen])
            right = sums[chosen, _CORRECTIONS] / scale[chosen]
            solution = np.linalg.lstsq(matrix, right, rcond=1e-10)[0]
            weights = np.zeros(len(sums))
            weights[chosen] = solution / scale[chosen]
            return max(sums[_CORRECTIONS, _CORRECTIONS] - solution @ right, 0), weights

        chosen: list[int] = []
        weights: Floats = np.zeros(len(sums))
        left = sums[_CORRECTIONS, _CORRECTIONS]
        while trials := {x: fit([*chosen, x]) for x in shapes if x not in chosen}:
            best = min(trials, key=lambda shape: trials[shape][0])
            if (left - trials[best][0]) * (pixels - len(chosen)) <= _SIGNIFICANT * left:
                break
            chosen.append(best)
            left, weights = trials[best]
        return weights


def _slope(sums: Floats, part: Floats) -> float:
    """Of a part against the NO2 slant column, by least squares."""
    count, no2, products = sums[_ONE, _ONE], sums[_ONE, _NO2], part @ sums
    spread = count * sums[_NO2, _NO2] - no2**2
    if count < 3 or spread <= 1e-12 * no2**2:
        return math.nan
    return float((count * products[_NO2] - no2 * products[_ONE]) / spread)


def attribute(pixels: Pairs, terms: Sequence[Sequence[str]], good: Sequence[Mask]) -> Attribution:
    """The sums of a block. `terms` name each side's fitted terms, and `good` pixels pass its qa."""
    column, corrected, factor = (
        np.array(pixels[name], np.float64) for name in (COLUMN, _CORRECTED, FACTOR)
    )
    good = [own & np.isfinite(values) for own, values in zip(good, column, strict=True)]
    glyoxal, no2 = _fitted(pixels, terms, column.shape)
    slant = np.zeros((_SHAPES, *column.shape[1:]))
    slant[_ONE], slant[_NO2], slant[_TOTAL] = 1, no2.mean(axis=0), corrected[1] - corrected[0]
    slant[_SLANT] = glyoxal[1] - glyoxal[0]
    slant[_CORRECTIONS] = slant[_TOTAL] - slant[_SLANT]
    slant = np.concatenate([slant, _shapes(no2)])
    fitted = np.isfinite(slant[_CORRECTIONS] + slant[_NO2])
    slant[:, ~fitted] = 0
    in_a_row = fitted[:-2] & fitted[1:-1] & fitted[2:]
    curvature = np.diff(slant, 2, axis=1)[:, in_a_row]
    below = np.searchsorted(np.sort(slant[_NO2, 1:-1][in_a_row]), [*_BENDS, np.inf])

    both = good[0] & good[1]
    slant, factor = slant[:, both], factor[:, both]
    with np.errstate(all="ignore"):
        vertical = slant * (1 / factor).mean(axis=0)
        vertical[_FACTOR] = corrected[:, both].mean(axis=0) * (1 / factor[1] - 1 / factor[0])
        ratio = np.log(factor[1] / factor[0])
        limit = -corrected[:, both].mean(axis=0) / factor[0]
        per_log = np.where(np.abs(ratio) > 1e-9, vertical[_FACTOR] / ratio, limit)
        vertical[[_ALBEDO, _PROFILE]] = per_log * albedo_and_profile(pixels, both)
    vertical[_ONE], vertical[_TOTAL] = 1, column[1, both] - column[0, both]
    vertical[~np.isfinite(vertical)] = 0  # What cannot be told stays unexplained.
    polluted = slant[:, slant[_NO2] > _POLLUTED]
    kinds = [[values[both], values[own & ~both]] for values, own in zip(column, good, strict=True)]
    return Attribution(
        vertical @ vertical.T,
        np.array([slant @ slant.T, polluted @ polluted.T]),
        curvature @ curvature.T,
        below.astype(float),
        np.array([[(x.size, x.sum(), x @ x) for x in side] for side in kinds]),
    )


def _fitted(pixels: Pairs, terms: Sequence[Sequence[str]], shape: tuple[int, ...]) -> Floats:
    """[2, side, scanline, row] the slant columns of glyoxal, NaN if unknown, and of NO2."""
    result = np.stack([np.full(shape, np.nan), np.zeros(shape)])
    for side, (values, names) in enumerate(zip(pixels.get(FITTED, ()), terms, strict=False)):
        no2 = [at for at, name in enumerate(names) if name.upper().startswith("NO2")]
        glyoxal = [values[..., at] for at, name in enumerate(names) if is_glyoxal(name)]
        # One attribute states the unit of all terms, so only their size can tell it.
        if glyoxal and typical_size(glyoxal[0]) < 1:
            result[:, side] = glyoxal[0], values[..., no2].sum(axis=-1)
    return result


def _shapes(no2: Floats) -> Floats:
    """What the difference of two NO2 corrections may be made of, from each side's NO2.

    A line, a bend at each of `_BENDS` and a step stand for different corrections. The last three
    shapes stand for one correction that is given different NO2 columns.
    """
    step = _POLLUTED * (no2 > _POLLUTED)
    bends = (np.maximum(no2 - bend, 0).mean(axis=0) for bend in _BENDS)
    changes = (x[1] - x[0] for x in (no2, np.maximum(no2 - _POLLUTED, 0), step))
    return np.array([no2.mean(axis=0), *bends, step.mean(axis=0), *changes])
