"""A straight line and a seasonal cycle through monthly means, whose noise has a memory.

The noise is a sum of red noise, whose correlation falls exponentially with the time between two
means, and white noise in proportion to each mean's random error. So gaps and uneven times need no
special care. A few years tell little about the memory, and an estimate of it that is taken as
exact makes the error too small. The fit is therefore repeated for many kinds of noise, by
generalised least squares, and the results are averaged by their restricted likelihoods.
"""

from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats

#: The kinds of noise: the red part's correlation after a month, and its share of the variance.
_MEMORIES = np.array([0.0, 0.15, 0.3, 0.42, 0.53, 0.62, 0.7, 0.77, 0.83, 0.88, 0.92, 0.95])
_RED_SHARES = np.array([0.1, 0.4, 0.7, 0.9, 0.99])
#: Their weights before the data are seen. These were chosen in simulated trials, so that the
#: interval holds for white noise as well as for a correlation of 0.9.
_PRIOR = np.outer(np.where(_MEMORIES == 0, 10, 1), [0.2, 0.2, 0.4, 1, 3]).ravel()
#: The seasonal cycle has up to this many harmonics of the year.
_HARMONICS = 4


class Trend(NamedTuple):
    #: Per year: the slope, one sigma of it, and the ends of its 95 % interval.
    slope: float
    error: float
    low: float
    high: float
    #: The line's value in the middle of the record.
    level: float
    #: The noise's correlation from one month to the next.
    autocorrelation: float
    #: [mean] the values less the seasonal cycle, and the line at their times.
    deseasonalised: Floats
    line: Floats


def fit_trend(years: Floats, values: Floats, errors: Floats, calendar_months: int) -> Trend:
    """The means lie in that many different months of the calendar. `errors` may be unknown."""
    from scipy.optimize import brentq
    from scipy.special import stdtr

    harmonics = np.arange(1, min(_HARMONICS, (calendar_months - 1) // 2) + 1)
    angles = 2 * np.pi * years[:, np.newaxis] * harmonics
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    # Waves without a mean leave the level to the line, also where some seasons are never seen.
    design = np.column_stack(
        [years - years.mean(), np.ones(years.size), waves - waves.mean(axis=0)]
    )
    freedom = years.size - design.shape[1]
    scale = float(np.abs(values).max()) or 1.0
    known = np.isfinite(errors).all() and (errors > 0).all()
    white = errors / np.median(errors) if known else np.ones(years.size)

    fits = [_fits(memory, years, white, design, values / scale) for memory in _MEMORIES]
    coefficients, variances, likelihoods = (np.concatenate(x) for x in zip(*fits, strict=True))
    weights = _PRIOR * np.exp(likelihoods - likelihoods.max())
    weights /= weights.sum()
    mean, slopes = weights @ coefficients, coefficients[:, 0]
    error = np.sqrt(weights @ (variances * freedom / (freedom - 2) + (slopes - mean[0]) ** 2))

    def quantile(share: float) -> float:
        def excess(sigmas: float) -> float:
            t = (mean[0] + sigmas * error - slopes) / np.sqrt(variances)
            return float(weights @ stdtr(freedom, t)) - share

        return float(mean[0] + error * brentq(excess, -10, 10, xtol=1e-4))

    figures = np.array([mean[0], error, quantile(0.025), quantile(0.975), mean[1]]) * scale
    slope, sigma, low, high, level = figures.tolist()
    memory = float(weights @ np.outer(_MEMORIES, _RED_SHARES).ravel())
    cycle, line = design[:, 2:] @ mean[2:] * scale, design[:, :2] @ mean[:2] * scale
    return Trend(slope, sigma, low, high, level, memory, values - cycle, line)


def _fits(
    memory: float, years: Floats, white: Floats, design: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each red share: the coefficients, the slope's variance, and the log-likelihood."""
    red = memory ** (12 * np.abs(years[:, np.newaxis] - years))
    # Along these axes, the red and the white noise are both uncorrelated, for any share.
    sizes, axes = np.linalg.eigh(red / np.outer(white, white))
    x, y = axes.T @ (design / white[:, np.newaxis]), axes.T @ (values / white)
    weights = 1 / (_RED_SHARES[:, np.newaxis] * sizes + 1 - _RED_SHARES[:, np.newaxis])
    normal = x.T * weights[:, np.newaxis] @ x
    inverse = np.linalg.inv(normal)
    coefficients = np.einsum("sij,sj->si", inverse, weights * y @ x)
    # The floor keeps means that lie exactly on the curve from giving an error of zero.
    squares = np.maximum((weights * (y - coefficients @ x.T) ** 2).sum(axis=1), 1e-20)
    freedom = x.shape[0] - x.shape[1]
    determinants = np.log(weights).sum(axis=1) - np.linalg.slogdet(normal)[1]
    return (
        coefficients,
        inverse[:, 0, 0] * squares / freedom,
        (determinants - freedom * np.log(squares)) / 2,
    )
