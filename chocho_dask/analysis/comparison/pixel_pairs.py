"""Pairing the pixels of two sides by time and row, and comparing them a part at a time."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from chocho_dask.analysis.comparison import attribution
from chocho_dask.analysis.comparison.agreement import Agreement
from chocho_dask.analysis.comparison.attribution import Attribution
from chocho_dask.analysis.comparison.pairing import (
    PLOTTED_PAIRS,
    Comparison,
    require_same_gas,
    sample_pairs,
    simulated_notes,
)
from chocho_dask.analysis.comparison.sides import Description, Side, SidePixels, open_pixels
from chocho_dask.analysis.reading.fields import QA
from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.no2 import matching_scanlines
from chocho_dask.formats.products.gases import GLYOXAL, stored_qa
from chocho_dask.formats.products.layout import TERM
from chocho_dask.formats.products.refined import term_names
from chocho_dask.tasks import compute_each

_BLOCK_SCANLINES = 256
#: So many batches are computed before their results are added up, which bounds the memory.
_BATCHES_AT_ONCE = 200
#: Degrees; a third of the narrowest pixel.
_SAME_PLACE = 0.01
_PLACE = ("latitude", "longitude")


@dataclass(frozen=True)
class _Batch:
    """Scanlines that one part of the reference and one part of the other side share."""

    parts: tuple[Path | xr.Dataset, ...]
    #: [2, scanline] their indices in both parts.
    scanlines: Ints
    #: The parts' tables are compared with the first of their batches.
    with_tables: bool


@dataclass
class _Result:
    units: dict[str, str]
    unlike: set[str]
    #: The ground pixels that are shared, and those of each side.
    rows: tuple[int, int, int]
    agreements: list[dict[str, Agreement]] = field(default_factory=list)
    samples: list[Floats] = field(default_factory=list)
    attributions: list[Attribution] = field(default_factory=list)


def pair_pixels(first: Side, second: Side, lowest_qa: int | None) -> Comparison:
    """Scanlines are paired by time, so a part of an orbit can be set against the whole."""
    require_same_gas(first.gas, second.gas, second.name)
    match = matching_scanlines(first.times, second.times)
    if not (own := np.flatnonzero(match >= 0)).size:
        orbits = " and ".join(_span(side.orbits) for side in (second, first))
        raise InputError(second.name, f"it shares no scanline with the reference (orbits {orbits})")
    batches = list(_batches(first, second, own, match[own]))
    work = partial(_compare, first.gas.column, lowest_qa, max(PLOTTED_PAIRS // len(batches), 1))
    comparison, unlike, rows = Comparison(first.gas, {}, [], (1, 0, 0)), set[str](), set()
    for at in range(0, len(batches), _BATCHES_AT_ONCE):
        some = batches[at : at + _BATCHES_AT_ONCE]
        # A Dataset is computed on the active scheduler, which cannot be done from within a task.
        of_files = all(isinstance(part, Path) for part in some[0].parts)
        for result in compute_each("compare", work, some) if of_files else map(work, some):
            comparison.units |= result.units
            comparison.samples += result.samples
            unlike |= result.unlike
            rows.add(result.rows)
            for agreements in result.agreements:
                comparison.add(agreements)
            for more in result.attributions:
                so_far = comparison.attribution
                comparison.attribution = more if so_far is None else so_far + more
    if not comparison.agreements:
        raise InputError(second.name, "it shares no variable and ground pixel with the reference")

    shared, *widths = min(rows)
    comparison.cell = 1 if max(widths) >= 100 else 2, 0, 0
    notes = [f"{own.size} scanlines are shared, of {first.times.size} and {second.times.size}."]
    if shared < max(widths):
        some_files = " In some files, only " if len(rows) > 1 else " "
        notes[0] += (
            f"{some_files}{shared} ground pixels are shared, of {widths[0]} and {widths[1]}."
        )
    notes += [
        f"The {role} has {side.cropped} cropped file(s), whose missing scanlines are not compared."
        for role, side in (("reference", first), ("other", second))
        if side.cropped
    ]
    notes += simulated_notes(first.comment, second.comment)
    if lowest_qa is not None:
        notes.append(f"Only pixels with a qa_value of {lowest_qa / 100:g} or more in both count.")
    if unlike:
        notes.append(f"Not in both, or of another shape or unit: {', '.join(sorted(unlike))}.")
    comparison.notes = notes
    return comparison


def _span(orbits: Ints) -> str:
    return " to ".join(map(str, dict.fromkeys([orbits.min(), orbits.max()])))


def _batches(first: Side, second: Side, own: Ints, theirs: Ints) -> Iterator[_Batch]:
    """`own` and `theirs` are the places of the shared scanlines in the two sides."""
    pair = first.part[own] * len(second.parts) + second.part[theirs]
    order = np.lexsort((own, pair))
    edges = [0, *(np.flatnonzero(np.diff(pair[order])) + 1), len(order)]
    size = min(first.batch, second.batch)
    for start, stop in itertools.pairwise(edges):
        for at in range(start, stop, size):
            a, b = (x[order[at : min(at + size, stop)]] for x in (own, theirs))
            parts = first.parts[first.part[a[0]]], second.parts[second.part[b[0]]]
            yield _Batch(parts, np.stack([first.index[a], second.index[b]]), at == start)


def _compare(column: str, lowest_qa: int | None, keep: int, batch: _Batch) -> _Result:
    sides = list(map(open_pixels, batch.parts, batch.scanlines))
    first, second = (side.variables for side in sides)
    across = np.intersect1d(sides[0].rows, sides[1].rows, return_indices=True)[1:]
    names = [name for name in first if _are_alike(first[name], second.get(name))]
    units = [_units(variables, names) for variables in (first, second)]
    result = _Result(
        {name: unit or units[1][name] for name, unit in units[0].items() if name in units[1]},
        {*first, *second} - set(names) | set(units[0]) ^ set(units[1]),
        (len(across[0]), len(sides[0].rows), len(sides[1].rows)),
    )
    if not len(across[0]):
        return result
    if lowest_qa is not None and QA not in names:
        lacking = next(side for side in sides if QA not in side.variables or side is sides[1])
        raise InputError(lacking.source, f"min_qa needs a {QA} for each pixel, and it has none")

    along = [name for name in names if "scanline" in first[name].dimensions]
    for name in (name for name in names if batch.with_tables and name not in along):
        result.agreements.append(_agreements(name, sides, _read(sides, across, name, slice(None))))
    blocks = range(0, batch.scanlines.shape[1], _BLOCK_SCANLINES)
    for lines in (slice(at, at + _BLOCK_SCANLINES) for at in blocks):
        pairs = {name: _read(sides, across, name, lines) for name in along}
        pixels = {k: x for k, x in pairs.items() if first[k].dimensions[1:2] == ("ground_pixel",)}
        if set(_PLACE) <= set(pixels) and not np.array_equal(sides[0].rows, sides[1].rows):
            _check_places(sides, *(pixels[name] for name in _PLACE))
        if column == GLYOXAL.column and set(pixels) >= attribution.NEEDED:
            terms = [_terms(x.get(attribution.FITTED)) for x in (first, second)]
            limit = stored_qa(GLYOXAL.min_qa) if lowest_qa is None else lowest_qa
            good = [_reaches(qa, limit) for qa in pixels[QA]]
            result.attributions.append(attribution.attribute(pixels, terms, good))
        if lowest_qa is not None:
            good_in_both = _reaches(np.minimum(*pairs[QA]), lowest_qa)
            for name, pair in pixels.items():
                mask = good_in_both[(..., *[None] * (pair[0].ndim - 2))]
                pairs[name] = [np.where(mask, values, np.nan) for values in pair]
        result.agreements += [_agreements(name, sides, pair) for name, pair in pairs.items()]
        if {column, *_PLACE} <= set(pixels):
            plotted = np.stack([*(pairs[name][0] for name in _PLACE), *pairs[column]])
            result.samples.append(sample_pairs(plotted.reshape(4, -1), max(keep // len(blocks), 1)))
    return result


def _reaches(qa: Floats, hundredths: int) -> Mask:
    return np.asarray(np.round(qa * 100) >= hundredths)


def _read(
    sides: Sequence[SidePixels], across: Sequence[Ints], name: str, lines: slice
) -> list[Array]:
    """A variable of both sides in the ground pixels `across`, with NaN for missing."""
    pair = []
    for side, rows in zip(sides, across, strict=True):
        values, (dimensions, _, attributes) = side.read(name, lines), side.variables[name]
        for axis in (x for x in ("ground_pixel", "number_of_calibrations") if x in dimensions):
            if values.shape[dimensions.index(axis)] == len(side.rows):
                values = values.take(rows, dimensions.index(axis))
        if values.dtype.kind != "f":
            values = np.where(values == attributes.get("_FillValue"), np.nan, values)
        pair.append(values)
    return pair


def _agreements(name: str, sides: Sequence[SidePixels], pair: list[Array]) -> dict[str, Agreement]:
    """Of a variable as a whole, or of each fitted term, since each has a unit of its own."""
    x, y = pair
    if sides[0].variables[name].dimensions[-1:] == (TERM,):
        first, second = (_terms(side.variables[name]) for side in sides)
        return {
            f"{name}[{term}]": Agreement.of(x[..., at], y[..., second.index(term)])
            for at, term in enumerate(first)
            if term in second
        }
    if x.shape != y.shape:
        return {}
    if "longitude" in name or "azimuth" in name:
        y = y - 360 * np.round(np.nan_to_num(y - x) / 360)
    return {name: Agreement.of(np.atleast_1d(x), np.atleast_1d(y))}


def _check_places(
    sides: Sequence[SidePixels], latitude: list[Array], longitude: list[Array]
) -> None:
    """A subset that lost its ground pixels' numbers would be paired with the wrong ones."""
    north, east = latitude[0] - latitude[1], longitude[0] - longitude[1]
    distance = np.hypot(north, (east + 180) % 360 - 180)
    if (distance > _SAME_PLACE).sum() > np.isfinite(distance).sum() / 2:
        cause = f"it has {len(sides[1].rows)} ground pixels, the reference {len(sides[0].rows)}"
        raise InputError(
            sides[1].source, f"{cause}, and those of one number lie in different places"
        )


def _are_alike(first: Description, second: Description | None) -> bool:
    def form(one: Description) -> object:
        paired = ("scanline", "ground_pixel", "number_of_calibrations", TERM)
        sizes = [n for x, n in zip(one.dimensions, one.shape, strict=True) if x not in paired]
        # HARP writes "degree_north" for "degrees_north".
        return one.dimensions, sizes, str(one.attributes.get("units")).replace("degrees", "degree")

    return second is not None and form(first) == form(second)


def _terms(variable: Description | None) -> list[str]:
    """The names of the fitted terms, or else their indices."""
    if variable is None:
        return []
    named = term_names(variable.attributes)
    return list(named if len(named) == variable.shape[-1] else map(str, range(variable.shape[-1])))


def _units(variables: dict[str, Description], names: Sequence[str]) -> dict[str, str]:
    units: dict[str, str] = {}
    for name in names:
        one = variables[name]
        if one.dimensions[-1:] == (TERM,):
            own = str(one.attributes.get("term_units", "")).split(", ") + [""] * one.shape[-1]
            units |= {f"{name}[{term}]": x for term, x in zip(_terms(one), own, strict=False)}
        else:
            units[name] = str(one.attributes.get("units", ""))
    return units
