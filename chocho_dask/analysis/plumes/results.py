"""What is found of a source in one overpass, as a row of figures and its cross-sections."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from chocho_dask.analysis.plumes.estimate import Estimate, estimate, expected_shape, fit_shape
from chocho_dask.analysis.plumes.source import Nearby
from chocho_dask.analysis.plumes.wind import CALM, Wind, Winds, compass
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats

#: In kg/mol, by the name of the gas.
_MOLAR_MASSES = {"glyoxal": 58.036e-3, "hcho": 30.026e-3, "no2": 46.0055e-3, "co": 28.010e-3}
#: A plume's mass must exceed its error by this factor. The search for its shape makes a lower
#: limit find plumes in noise.
_SIGNIFICANT = 4.0
#: A ratio needs the other gas to exceed its error by this factor.
_SIGNIFICANT_BELOW = 3.0
#: The share of a plume that good pixels must see.
_LEAST_COVERAGE = 0.6

FOUND, NO_PLUME, CLOUDED, IS_CALM, NO_WIND = "plume", "no plume", "clouded", "calm", "no wind"
#: The figures of an overpass, with their units.
FIGURES = {
    **dict.fromkeys(("mass", "mass_error", "mass_systematic_error"), "kg"),
    **dict.fromkeys(("flux", "flux_error", "flux_random_error", "flux_wind_error"), "kg s-1"),
    "flux_systematic_error": "kg s-1",
    **dict.fromkeys(("background", "background_error"), "molec cm-2"),
    **dict.fromkeys(("ratio_to_hcho", "ratio_to_hcho_error"), "mol mol-1"),
    **dict.fromkeys(("ratio_to_no2", "ratio_to_no2_error"), "mol mol-1"),
    **dict.fromkeys(("wind_speed", "wind_speed_error"), "m s-1"),
    **dict.fromkeys(("wind_from", "plume_toward"), "degree"),
    **dict.fromkeys(("coverage", "pixels"), "1"),
}
#: The same for each cross-section.
SECTION_FIGURES = {
    **dict.fromkeys(("line_density", "line_density_error"), "kg m-1"),
    **dict.fromkeys(("section_flux", "section_flux_error"), "kg s-1"),
    "section_coverage": "1",
}


class Question(NamedTuple):
    """What is the same for all overpasses."""

    gas: str
    length: float
    winds: Winds
    wind_error: float


class Overpass(NamedTuple):
    time: np.datetime64
    status: str
    #: Why there is no number, or why one is lacking.
    note: str
    figures: dict[str, float]
    sections: Mapping[str, Floats] = {}
    estimate: Estimate | None = None


def examine(
    question: Question,
    start: np.datetime64,
    pixels: Nearby | None,
    others: Mapping[str, Nearby | None],
) -> Overpass | None:
    """None if the overpass, which begins at `start`, does not see the source."""
    if pixels is None:
        return Overpass(start, CLOUDED, "no pixel of the overpass is good", {"coverage": 0.0})
    if not pixels.sees_source:
        return None
    time, surface_pressure = pixels.at_source()
    if (wind := question.winds.at(time, surface_pressure)) is None:
        return Overpass(time, NO_WIND, "the wind's files lack this time", {})
    speed_error = math.hypot(question.wind_error, wind.spread)
    known = {
        "wind_speed": wind.speed,
        "wind_speed_error": speed_error,
        "wind_from": wind.comes_from,
    }
    if wind.speed < CALM:
        return Overpass(time, IS_CALM, f"the wind is below {CALM:g} m/s", known)

    expected = expected_shape(wind.velocity, question.length)
    found = estimate(pixels, fit_shape(pixels, expected))
    moles, error = found.moles() if found else (0.0, 0.0)
    molar_mass = _MOLAR_MASSES[question.gas]
    stands_out = moles > _SIGNIFICANT * error
    # Without a plume the fitted shape is that of noise, so the clouds are judged straight downwind.
    judged = found if stands_out else estimate(pixels, expected)
    known["coverage"] = judged.coverage if judged else 0.0
    if found is None or judged is None:
        return Overpass(time, CLOUDED, "too few good pixels lie in the plume or beside it", known)
    if judged.coverage < _LEAST_COVERAGE:
        seen = f"{known['coverage']:.0%} of the plume's place"
        note = f"good pixels see {seen}, and {_LEAST_COVERAGE:.0%} are needed"
        return Overpass(time, CLOUDED, note, known)
    if not stands_out:
        least = f"{_SIGNIFICANT * error * molar_mass:,.0f} kg, or {_SIGNIFICANT:g} times its error"
        note = f"the mass above the background is less than {least}"
        return Overpass(time, NO_PLUME, note, known)

    figures, sections = _amounts(found, molar_mass, wind, speed_error)
    notes = []
    if not found.measured.all():
        notes.append(
            f"{np.sum(~found.measured)} hidden section(s) have the values of their neighbours"
        )
    for gas, own in others.items():
        ratio = _ratio(found, own and estimate(own, found.shape))
        if isinstance(ratio, str):
            notes.append(f"no ratio to {gas}, which {ratio}")
        else:
            figures[f"ratio_to_{gas}"], figures[f"ratio_to_{gas}_error"] = ratio
    return Overpass(time, FOUND, "; ".join(notes), known | figures, sections, found)


def _amounts(
    found: Estimate, molar_mass: float, wind: Wind, speed_error: float
) -> tuple[dict[str, float], dict[str, Floats]]:
    """The flux is the mean of those through the sections beyond the source's own."""
    mass, mass_error = (molar_mass * x for x in found.moles())
    across = molar_mass * found.alignment
    shares = np.append(0, np.full(across.size - 1, 1 / (across.size - 1)))
    flux, random = found.total(shares * across * wind.speed)
    of_wind = abs(flux) * speed_error / wind.speed
    figures = {
        "mass": mass,
        "mass_error": mass_error,
        "mass_systematic_error": mass * found.amf_error,
        "flux": flux,
        "flux_error": math.hypot(random, of_wind),
        "flux_random_error": random,
        "flux_wind_error": of_wind,
        "flux_systematic_error": abs(flux) * found.amf_error,
        "background": found.background * MOLECULES_PER_MOLE,
        "background_error": found.background_error * MOLECULES_PER_MOLE,
        "plume_toward": compass(found.shape.heading),
        "pixels": found.pixels,
    }
    density, error = (
        np.where(found.measured, across * x, np.nan)[1:]
        for x in (found.densities, np.sqrt(np.diag(found.covariance)))
    )
    flux_error = np.hypot(error * wind.speed, density * speed_error)
    values = density, error, density * wind.speed, flux_error, found.seen[1:]
    return figures, dict(zip(SECTION_FIGURES, values, strict=True))


def _ratio(own: Estimate, other: Estimate | None) -> tuple[float, float] | str:
    """Of the amounts in the sections that both gases see, with its error; or why there is none."""
    if other is None or other.coverage < _LEAST_COVERAGE:
        return "has too few good pixels in this overpass"
    weights = own.lengths * (own.measured & other.measured)
    (above, above_error), (below, below_error) = own.total(weights), other.total(weights)
    if not below > _SIGNIFICANT_BELOW * below_error:
        return "does not stand out from its background"
    return above / below, math.hypot(above_error, above / below * below_error) / below
