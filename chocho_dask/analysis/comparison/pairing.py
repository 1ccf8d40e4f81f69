"""Pairing the values of two grids, or of two L2 files of one orbit, a part at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from chocho_dask.analysis.comparison.agreement import Agreement
from chocho_dask.analysis.reading.l2_file import QA, Field, L2File
from chocho_dask.arrays import Array, Floats, Ints
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.no2 import matching_scanlines
from chocho_dask.formats.products.gases import Gas
from chocho_dask.formats.products.layout import TERM
from chocho_dask.tasks import compute_each

_BLOCK_SCANLINES = 256
#: Pairs of the column that are kept for plots.
PLOTTED_PAIRS = 200_000
#: Degrees; a third of the narrowest pixel.
_SAME_PLACE = 0.01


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

    def add(self, agreements: dict[str, Agreement]) -> None:
        for name, agreement in agreements.items():
            self.agreements[name] = self.agreements.get(name, Agreement()) + agreement


def pair_orbits(first: L2File, second: L2File, lowest_qa: int | None) -> Comparison:
    """Scanlines are paired by time, so a part of an orbit can be set against the whole."""
    require_same_gas(first.gas, second.gas, str(second.path))
    rows = [file.swath.ground_pixels for file in (first, second)]
    across = np.stack(np.intersect1d(rows[0], rows[1], return_indices=True)[1:])
    if not across.size:
        raise InputError(second.path, "it shares no ground pixel with the reference")
    match = matching_scanlines(first.times, second.times)
    own = np.flatnonzero(match >= 0)
    if not own.size:
        cause = (
            f"it shares no scanline with the reference (orbits {second.orbit} and {first.orbit})"
        )
        raise InputError(second.path, cause)
    names = [x for x in first.fields if _are_alike(first.fields[x], second.fields.get(x))]
    units = [_units(file, names) for file in (first, second)]
    shared = {name: unit or units[1][name] for name, unit in units[0].items() if name in units[1]}
    notes = [f"{own.size} scanlines are shared, of {len(first.times)} and {len(second.times)}."]
    if not np.array_equal(rows[0], rows[1]):
        _check_places(first, second, np.stack([own, match[own]]), across)
        notes.append(
            f"{across.shape[1]} ground pixels are shared, of {rows[0].size} and {rows[1].size}."
        )
    notes += simulated_notes(first.comment, second.comment)
    if lowest_qa is not None:
        notes.append(f"Only pixels with a qa_value of {lowest_qa / 100:g} or more in both count.")
    unlike = {*first.fields, *second.fields} - set(names) | set(units[0]) ^ set(units[1])
    if unlike:
        notes.append(f"Not in both, or of another shape or unit: {', '.join(sorted(unlike))}.")
    comparison = Comparison(first.gas, shared, notes, (1 if rows[0].max() >= 100 else 2, 0, 0))

    along = [name for name in names if first.fields[name].stored is not None]
    parts = np.array_split(np.stack([own, match[own]]), -(-own.size // _BLOCK_SCANLINES), axis=1)
    work = partial(
        _pair_block, (first, second), across, along, lowest_qa, PLOTTED_PAIRS // len(parts)
    )
    for agreements, sample in compute_each("compare", work, parts):
        comparison.add(agreements)
        comparison.samples.append(sample)
    for name in (name for name in names if name not in along):
        pair = zip((first, second), across, strict=True)
        tables = [_narrowed(x.fields[name], x.read_table(name), kept) for x, kept in pair]
        comparison.add({name: Agreement.of(tables[0], tables[1])})
    return comparison


def _check_places(first: L2File, second: L2File, at: Ints, across: Ints) -> None:
    """A subset that lost its ground pixels' numbers would be paired with the wrong ones."""
    at = at[:, at.shape[1] // 2 :][:, :_BLOCK_SCANLINES]
    north, east = (
        _read(first, name, at[0], across[0]) - _read(second, name, at[1], across[1])
        for name in ("latitude", "longitude")
    )
    distance = np.hypot(north, (east + 180) % 360 - 180)
    if (distance > _SAME_PLACE).sum() > np.isfinite(distance).sum() / 2:
        counts = [file.swath.ground_pixels.size for file in (first, second)]
        cause = f"it has {counts[1]} ground pixels, the reference {counts[0]}"
        raise InputError(second.path, f"{cause}, and those of one number lie in different places")


def _narrowed(one: Field, values: Array, rows: Ints) -> Array:
    if "ground_pixel" not in one.dimensions:
        return values
    return np.take(values, rows, one.dimensions.index("ground_pixel"))


def simulated_notes(*comments: str) -> list[str]:
    roles = zip(("reference", "other"), comments, strict=True)
    return [f"The {role} is simulated." for role, text in roles if "simulated" in text]


def require_same_gas(first: Gas, second: Gas, source: str) -> None:
    if first != second:
        raise InputError(source, f"it holds {second.label}, and the reference {first.label}")


def _are_alike(first: Field, second: Field | None) -> bool:
    def form(one: Field) -> object:
        paired = ("scanline", "ground_pixel", TERM)
        sizes = [n for x, n in zip(one.dimensions, one.shape, strict=True) if x not in paired]
        # HARP writes "degree_north" for "degrees_north".
        return one.dimensions, sizes, str(one.attributes.get("units")).replace("degrees", "degree")

    return second is not None and form(first) == form(second)


def _terms(name: str, one: Field) -> list[str]:
    """Both our files and the official ones list the fit's terms in the long name."""
    listed = str(one.attributes.get("long_name")).partition(": ")[2].split(",")
    terms = listed if len(listed) == one.shape[-1] else range(one.shape[-1])
    return [f"{name}[{str(term).strip()}]" for term in terms]


def _units(file: L2File, names: Sequence[str]) -> dict[str, str]:
    units: dict[str, str] = {}
    for name in names:
        one = file.fields[name]
        if one.stored is not None and one.dimensions[-1] == TERM:
            own = str(one.attributes.get("term_units", "")).split(", ") + [""] * one.shape[-1]
            units |= dict(zip(_terms(name, one), own, strict=False))
        else:
            units[name] = str(one.attributes.get("units", ""))
    return units


def _pair_block(
    files: tuple[L2File, L2File],
    across: Ints,
    names: list[str],
    lowest_qa: int | None,
    keep: int,
    at: Ints,
) -> tuple[dict[str, Agreement], Floats]:
    """`at` is [2, scanline] and `across` [2, ground pixel]: the indices in both files."""

    def read(name: str) -> list[Array]:
        pair = [_read(files[n], name, at[n], across[n]) for n in (0, 1)]
        if poor is not None and "ground_pixel" in files[0].fields[name].dimensions:
            for values in pair:
                values[poor] = np.nan
        return pair

    poor = None
    if lowest_qa is not None:
        poor = ~(np.round(np.minimum(*read(QA)) * 100) >= lowest_qa)
    agreements = {}
    for name in names:
        for label, x, y in _split(name, files, read(name)):
            if "longitude" in name or "azimuth" in name:
                y = y - 360 * np.round(np.nan_to_num(y - x) / 360)
            agreements[label] = Agreement.of(x, y)
    place = (_read(files[0], name, at[0], across[0]) for name in ("latitude", "longitude"))
    return agreements, sample_pairs(
        np.stack([*place, *read(files[0].gas.column)]).reshape(4, -1), keep
    )


def _read(file: L2File, name: str, at: Ints, rows: Ints) -> Array:
    values = file.read(name, range(at.min(), at.max() + 1))[at - at.min()]
    values = _narrowed(file.fields[name], values, rows)
    if values.dtype.kind == "f":
        return values
    return np.where(values == file.fields[name].attributes.get("_FillValue"), np.nan, values)


def _split(
    name: str, files: Sequence[L2File], pair: list[Array]
) -> Iterator[tuple[str, Array, Array]]:
    """A variable whole, or term by term, since each term has a unit of its own."""
    if files[0].fields[name].dimensions[-1] != TERM:
        yield name, pair[0], pair[1]
        return
    first, second = (_terms(name, file.fields[name]) for file in files)
    for index, label in enumerate(first):
        if label in second:
            yield label, pair[0][..., index], pair[1][..., second.index(label)]


def sample_pairs(pairs: Floats, keep: int) -> Floats:
    """At random, since every n-th pair could be the same few rows."""
    at = np.flatnonzero(np.isfinite(pairs).all(axis=0))
    if len(at) > keep:
        at = np.random.default_rng(0).choice(at, keep, replace=False)
    return pairs[:, at]
