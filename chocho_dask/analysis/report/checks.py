"""The checks at the top of the daily report. docs/report.md gives the reason for each limit."""

import math
from dataclasses import dataclass

import numpy as np

from chocho_dask.analysis.drawing.page import number
from chocho_dask.analysis.report.record import ReportRecord
from chocho_dask.analysis.report.refinement import MOVED, RefinementSums
from chocho_dask.analysis.report.tally import BINS_PER_DECADE, LOWEST_PRECISION, LOWEST_RMS, Tally
from chocho_dask.arrays import Floats, Ints
from chocho_dask.columns.sector_plumes import NOTABLE_SHIFT, largest_shift, screen

#: Pixels that a row needs for its mean to count as a measure of its stripe.
_MIN_STRIPE_PIXELS = 10
PLUME_CHECK = "Shift by plumes in the Pacific"


@dataclass(frozen=True)
class Check:
    name: str
    #: NaN if the check cannot be made.
    value: float
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""

    @property
    def state(self) -> str:
        if math.isnan(self.value):
            return "skipped"
        return "passed" if self.low <= self.value <= self.high else "failed"

    @property
    def shown(self) -> str:
        return "not checked" if math.isnan(self.value) else f"{number(self.value)} {self.unit}"

    @property
    def limit(self) -> str:
        if math.isinf(self.low):
            return f"≤ {number(self.high)} {self.unit}"
        if math.isinf(self.high):
            return f"≥ {number(self.low)} {self.unit}"
        return f"{number(self.low)} to {number(self.high)} {self.unit}"


def check_day(tally: Tally, record: ReportRecord | None) -> list[Check]:
    counts, nan = tally.counts, math.nan
    # A run for a region lacks orbits and rows, and may show only a plume: those checks are skipped.
    whole = not counts["outside"]
    orbits = len({file.orbit for file in tally.files})
    empty_rows = 100 * float(np.mean(tally.rows[0] == 0))
    sunlit = max(counts["sunlit"], 1) / 100
    mean = float(tally.cells[3].sum(dtype=float)) / counts["good"] if counts["good"] else nan
    return [
        Check("Orbits", orbits if whole else nan, low=14),
        Check("Granules left out", len(record.left_out) if record else nan, high=0),
        Check("Sunlit pixels with a column", counts["sunlit retrieved"] / sunlit, low=90, unit="%"),
        Check("Sunlit pixels that are good", counts["sunlit good"] / sunlit, low=15, unit="%"),
        Check("Rows without a column", empty_rows if whole else nan, high=2, unit="%"),
        Check("Median fit RMS", median(tally.rms, LOWEST_RMS), high=1e-3),
        Check("Median precision", median(tally.precision, LOWEST_PRECISION), high=1.5e15),
        Check("Stripes after correction", stripe_size(tally, 1), high=2.5e14),
        Check("Mean column", mean if whole else nan, low=0, high=5e14),
        Check(PLUME_CHECK, _plume_shift(tally, record), high=NOTABLE_SHIFT),
        *_check_refinement(tally.refinement),
    ]


def _plume_shift(tally: Tally, record: ReportRecord | None) -> float:
    """What the run found in its background, or else what the files themselves show."""
    if record is not None and record.plume_shift is not None:
        return record.plume_shift
    settings = tally.files[0].background
    sums = [x.sector for x in tally.files if x.sector is not None and x.background == settings]
    return largest_shift(screen(sums, settings).shift_left) if sums else math.nan


def _check_refinement(sums: RefinementSums) -> list[Check]:
    if not sums.classes.any():
        return []
    ratios = [x.found / x.stated for x in sums.scatters()[1:] if x.stated]
    moved = max((x.certain for x in sums.differences()), default=math.nan)
    return [
        Check("Refined scatter over its precision", next(iter(ratios), math.nan), high=1.25),
        Check("Mean moved by refining", moved, high=MOVED),
    ]


def median(histogram: Ints, lowest: float) -> float:
    if not histogram.any():
        return math.nan
    below = np.cumsum(histogram)
    at = int(np.searchsorted(below, below[-1] / 2))
    position = at + 1 - (below[at] - below[-1] / 2) / histogram[at]
    return float(lowest * 10 ** (position / BINS_PER_DECADE))


def row_means(tally: Tally) -> Floats:
    """[3, row] the mean slant column before and after correction, and the mean's variance."""
    count = np.where(tally.stripes[0] >= _MIN_STRIPE_PIXELS, tally.stripes[0], np.nan)
    before, after, square = tally.stripes[1:] / count
    return np.stack([before, after, (square - after**2) / (count - 1)])


def stripe_size(tally: Tally, stage: int) -> float:
    """The standard deviation of the rows' offsets before (0) or after (1), less their noise.

    Second differences drop what varies smoothly across the swath, as real glyoxal does.
    """
    means = row_means(tally)
    squares = np.diff(means[stage], 2) ** 2 - np.convolve(means[2], [1, 4, 1])[2:-2]
    squares = squares[np.isfinite(squares)]
    return math.sqrt(max(squares.mean() / 6, 0)) if squares.size else math.nan
