"""L2 files, or a Dataset of pixels, cut into pieces that one task reads and sums."""

import functools
import itertools
import logging
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from chocho_dask.analysis.grids.error_parts import (
    PART_INPUTS,
    REFINED_SLANT_TRUENESS,
    sector_error,
)
from chocho_dask.analysis.reading.dataset import (
    distinct_lines,
    gas_of,
    joined_comments,
    source_paths,
)
from chocho_dask.analysis.reading.fields import MOLES, moles_in
from chocho_dask.analysis.reading.l2_file import BOUNDS, QA, L2File
from chocho_dask.analysis.reading.pixel_file import check_pixels
from chocho_dask.analysis.reading.selection import SAME_SCANLINE, Paths, filled, select_blocks
from chocho_dask.analysis.reading.stale_units import checked_moles, in_pascals
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.products.gases import GLYOXAL, Gas, stored_qa

log = logging.getLogger(__name__)

#: What the analyses take as L2: paths, a Dataset, or a Dataset for each granule.
L2Data = xr.Dataset | Sequence[xr.Dataset] | Paths

_DATASET, _DATASET_SCANLINES = "the Dataset", 1024
_REFINED = GLYOXAL.with_column("refined")
_REFINED_TRUENESS = f"{_REFINED.column}_trueness"
_NIGHT = np.timedelta64(30, "m")


@dataclass(frozen=True)
class Pixels:
    """Consecutive scanlines. The column is NaN below the lowest qa_value."""

    gas: Gas
    #: [scanline]
    times: Array
    #: Each [scanline, ground pixel, ...], by their names in L2. Columns are in mol/m2.
    variables: Mapping[str, Array]
    #: The systematic error of the Pacific's slant column, in mol/m2.
    sector_error: float

    @property
    def column(self) -> Floats:
        return self.variables[self.gas.column]

    @property
    def corners(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes."""
        return self.variables[BOUNDS[0]], self.variables[BOUNDS[1]]


#: Reads a piece's pixels, or returns None if none is good. It is called inside the task that sums
#: them, so that no pixel travels between workers.
Reader = Callable[[], Pixels | None]


class Piece(NamedTuple):
    """Scanlines of one file or orbit, and what makes a task's `Reader` for a range of them."""

    source: str
    times: Array
    reader: Callable[[range], Reader | Delayed]
    #: -1 if the input does not say.
    orbit: int
    #: The processor and the TOML of the settings that made it, as far as the input says.
    processor: str
    settings: str
    path: Path | None = None


class Described(NamedTuple):
    """A variable that was asked for besides the column."""

    #: Its shape within one pixel.
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]


class L2Input(NamedTuple):
    gas: Gas
    min_qa: float
    has_trueness: bool
    #: Whether any of it has what the parts of the error are made of.
    has_parts: bool
    comment: str
    inputs: list[Path]
    pixels: int
    pieces: list[Piece]
    further: dict[str, Described]


class _Wanted(NamedTuple):
    """The arguments of `open_input`."""

    gas: str | None
    column: str | None
    lowest_qa: int | None
    also: Sequence[str]
    if_all_have: Sequence[str]
    parts: bool

    def further(self, inputs: Iterable[Container[object]]) -> list[str]:
        every = list(inputs)
        shared = [name for name in self.if_all_have if all(name in one for one in every)]
        return list(dict.fromkeys([*self.also, *shared]))

    def names(self, gas: Gas, further: Sequence[str], present: Container[object]) -> dict[str, str]:
        """The variables to read from one input: their names in `Pixels`, and in the input."""
        # The standard column's precision tells how much of the refined one's noise is shared.
        errors = [gas.precision, gas.trueness, gas.with_column("standard").precision]
        if self.parts and all(name in present for name in PART_INPUTS):
            errors += [*PART_INPUTS, *([REFINED_SLANT_TRUENESS] if gas == _REFINED else [])]
        names = {x: x for x in (gas.column, *BOUNDS, *errors, *further) if x in present}
        if gas == _REFINED and _REFINED_TRUENESS in present:
            names[gas.trueness] = _REFINED_TRUENESS
        return names


def paths_in(l2: L2Data) -> list[Any] | None:
    """The paths that were given, or None if there is a Dataset among them."""
    given: list[Any] = [l2] if isinstance(l2, xr.Dataset | str | PathLike) else list(l2)
    return None if any(isinstance(one, xr.Dataset) for one in given) else given


def open_input(
    l2: L2Data,
    gas: str | None,
    column: str | None,
    min_qa: float | None,
    also: Sequence[str] = (),
    *,
    if_all_have: Sequence[str] = (),
    parts: bool = True,
) -> L2Input:
    """Plan the reading. The default column is the standard one, if the input has it.

    The variables `also` must be there. Each of `if_all_have` is read only if no input lacks it,
    and with `parts`, those that the parts of the error need are read where they are.
    """
    GLYOXAL.with_column(column or "standard")
    lowest_qa = None if min_qa is None else stored_qa(min_qa)
    wanted = _Wanted(gas, column, lowest_qa, also, if_all_have, parts)
    if (paths := paths_in(l2)) is not None:
        return _from_files(paths, wanted)
    given: list[Any] = [l2] if isinstance(l2, xr.Dataset) else list(cast("Iterable[Any]", l2))
    if not all(isinstance(one, xr.Dataset) for one in given):
        raise ChochoError("give either paths or Datasets; `open_l2` makes a Dataset of paths")
    return _from_datasets(given, wanted)


def _from_files(paths: Paths, wanted: _Wanted) -> L2Input:
    asked = [GLYOXAL.precision, *PART_INPUTS, *wanted.also, *wanted.if_all_have]
    if wanted.column == "refined":
        asked += [_REFINED.column, _REFINED.precision, _REFINED_TRUENESS, REFINED_SLANT_TRUENESS]
    blocks = select_blocks(paths, wanted.gas, everything=False, also=asked)
    files = list(dict.fromkeys(block.file for block in blocks))
    gas = files[0].gas.with_column(wanted.column or files[0].gas.variant)
    lowest_qa = stored_qa(gas.min_qa) if wanted.lowest_qa is None else wanted.lowest_qa
    further = wanted.further(file.fields for file in files)
    described: dict[str, Described] = {}
    for file in files:
        gas.check_column(file.path, file.fields)
        if missing := [name for name in (gas.column, *further) if name not in file.fields]:
            raise InputError(file.path, f"it has no variable {', '.join(missing)}")
        for name in further:
            field = file.fields[name]
            if field.dimensions[:2] != ("scanline", "ground_pixel"):
                raise InputError(file.path, f"its {name} has no value for each pixel")
            _note(described, name, Described(field.shape[2:], field.attributes), file.path)
    names = {file: wanted.names(gas, further, file.fields) for file in files}
    if gas == _REFINED and len({_REFINED_TRUENESS in file.fields for file in files}) > 1:
        log.warning("the files were refined by two methods; `chocho refine` renews the older ones")

    def reader(file: L2File, first: int, part: range) -> Reader:
        # Dask searches a task's arguments for other tasks, but does not look inside a partial.
        scanlines = range(first + part.start, first + part.stop)
        return functools.partial(_read_file, file, gas, names[file], scanlines, lowest_qa)

    pieces = [
        Piece(
            block.file.path.name,
            _times(block.file)[block.scanlines.start : block.scanlines.stop],
            functools.partial(reader, block.file, block.scanlines.start),
            int(block.file.swath.orbits[block.scanlines.start]),
            block.file.processor,
            block.file.settings,
            block.file.path,
        )
        for block in blocks
    ]
    return L2Input(
        gas=gas,
        min_qa=lowest_qa / 100,
        has_trueness=any(gas.trueness in own for own in names.values()),
        has_parts=any(set(PART_INPUTS) <= set(own) for own in names.values()) and wanted.parts,
        comment=joined_comments(files),
        inputs=[file.path for file in files],
        pixels=sum(len(x.scanlines) * x.file.fields[gas.column].shape[1] for x in blocks),
        pieces=pieces,
        further=described,
    )


def _note(described: dict[str, Described], name: str, own: Described, source: str | Path) -> None:
    """Enter one input's description of a variable, which must be like that of those before."""
    first = described.setdefault(name, own)
    if first.shape != own.shape:
        cause = f"its {name} has other layers than that of the first input"
        raise InputError(source, f"{cause}; grid them separately")
    units = own.attributes.get("units"), first.attributes.get("units")
    if units[0] != units[1] and None not in units:
        raise InputError(
            source, "its {} is in {}, and that of the first input in {}".format(name, *units)
        )


def _times(file: L2File) -> Array:
    """The scanlines' times with gaps filled. A copy for each file would add up over years."""
    return filled(file.times) if np.isnat(file.times).any() else file.times


def _read_file(
    file: L2File, gas: Gas, names: dict[str, str], scanlines: range, lowest_qa: int
) -> Pixels | None:
    column = file.read(gas.column, scanlines, lowest_qa)
    if np.isnan(column).all():
        return None
    variables = {
        name: _as_floats(file.read(stored, scanlines), file.fields[stored].attributes)
        for name, stored in names.items()
        if name != gas.column
    }
    times = _times(file)[scanlines.start : scanlines.stop]
    return Pixels(gas, times, {gas.column: column, **variables}, sector_error(file.settings))


def _as_floats(values: Array, attributes: Mapping[Any, Any]) -> Floats:
    if values.dtype.kind == "f":
        return values
    return np.where(values == attributes.get("_FillValue"), np.nan, values.astype(np.float32))


def _from_datasets(datasets: Sequence[xr.Dataset], wanted: _Wanted) -> L2Input:
    """A scanline that several Datasets hold, as near-real-time granules do, counts once."""
    further = wanted.further(one.variables for one in datasets)
    inputs: list[L2Input] = []
    taken = np.empty((0, 2), "M8[ms]")
    for number, l2 in enumerate(datasets, 1):
        source = _DATASET if len(datasets) == 1 else f"Dataset {number}"
        inputs.append(own := _from_dataset(l2, source, wanted, further, taken))
        if own.gas != inputs[0].gas:
            cause = f"it holds {own.gas.label}, and the first {inputs[0].gas.label}"
            raise InputError(source, cause)
        for name, described in own.further.items():
            _note(inputs[0].further, name, described, source)
        ends = [(x.times.min() - SAME_SCANLINE, x.times.max() + SAME_SCANLINE) for x in own.pieces]
        taken = np.vstack([taken, *ends])
    return inputs[0]._replace(
        has_trueness=any(one.has_trueness for one in inputs),
        has_parts=any(one.has_parts for one in inputs),
        comment=distinct_lines(one.comment for one in inputs),
        inputs=[path for one in inputs for path in one.inputs],
        pixels=sum(one.pixels for one in inputs),
        pieces=[piece for one in inputs for piece in one.pieces],
    )


def _from_dataset(
    l2: xr.Dataset, source: str, wanted: _Wanted, further: Sequence[str], taken: Array
) -> L2Input:
    """Scanlines within the [span, 2] times of `taken` are left out."""
    check_pixels(l2)
    gas = _checked_gas(l2, source, wanted, further)
    lowest_qa = stored_qa(gas.min_qa) if wanted.lowest_qa is None else wanted.lowest_qa
    names = wanted.names(gas, further, l2.variables) | {QA: QA}
    variables = {name: _in_own_units(l2[stored], gas, source) for name, stored in names.items()}
    across = [x for x in l2[QA].dims if x != "scanline"]
    if flat := [name for name, x in variables.items() if not {"scanline", *across} <= set(x.dims)]:
        raise InputError(source, f"its {', '.join(flat)} has no value for each pixel")
    arrays = {k: v.transpose("scanline", *across, ...).chunk().data for k, v in variables.items()}
    if not across:  # One ground pixel was selected.
        arrays = {name: array[:, np.newaxis] for name, array in arrays.items()}
    times = filled(l2["time"].to_numpy())
    orbits = np.broadcast_to(np.nan_to_num(l2["orbit"].to_numpy(), nan=-1), times.shape).astype(int)
    attributes = {name: variable.attrs for name, variable in variables.items()}
    settings = str(l2.attrs.get("settings", ""))
    hold = functools.partial(_hold, gas, source, lowest_qa, sector_error(settings), attributes)

    def reader(first: int, part: range) -> Delayed:
        at = slice(first + part.start, first + part.stop)
        make = delayed(functools.partial(hold, times[at]), name="pixels")
        made: Delayed = make(*(array[at] for array in arrays.values()))
        return made

    ends = (np.diff(orbits) != 0) | (np.abs(np.diff(times)) > _NIGHT)
    kept = _not_taken(times, taken, source)
    cuts = {0, len(times), *(np.flatnonzero(ends | np.diff(kept)) + 1).tolist()}
    if len(chunks := arrays[BOUNDS[0]].chunks[0]) > 1:
        cuts.update(np.cumsum(chunks).tolist())
    else:
        cuts.update(range(0, len(times), _DATASET_SCANLINES))
    pieces = [
        Piece(
            f"orbit {orbits[a]}", times[a:b], functools.partial(reader, a), orbits[a], "", settings
        )
        for a, b in itertools.pairwise(sorted(cuts))
        if kept[a]
    ]
    return L2Input(
        gas=gas,
        min_qa=lowest_qa / 100,
        has_trueness=gas.trueness in names,
        has_parts=set(PART_INPUTS) <= set(names) and wanted.parts,
        comment=l2.attrs.get("comment", ""),
        inputs=source_paths(l2),
        pixels=l2[gas.column].size,
        pieces=pieces,
        further={name: Described(arrays[name].shape[2:], attributes[name]) for name in further},
    )


def _checked_gas(l2: xr.Dataset, source: str, wanted: _Wanted, further: Sequence[str]) -> Gas:
    """The gas and column to average, after refusing a Dataset that lacks what that needs."""
    column = wanted.column or str(l2.attrs.get("column", "standard"))
    refined = column == "refined" and _REFINED.column in l2 and wanted.gas in (None, GLYOXAL.name)
    gas = _REFINED if refined else gas_of(l2, wanted.gas).with_column(column)
    gas.check_column(source, l2.variables)
    needed = (gas.column, gas.precision, QA, *BOUNDS, "time", "orbit", *further)
    if missing := [name for name in needed if name not in l2.variables]:
        raise ChochoError(f"{source} lacks {', '.join(missing)}, which `open_l2` gives")
    if l2["time"].dims != ("scanline",) or not l2[gas.column].size or np.isnat(l2["time"]).all():
        raise ChochoError(f"{source} has no scanlines to grid")
    known = l2["time"].to_numpy()[~np.isnat(l2["time"].to_numpy())]
    if np.unique(known).size < known.size:
        raise ChochoError(f"{source} holds some scanlines twice; open all files in one `open_l2`")
    if (standard := gas.with_column("standard").precision) not in l2:
        text = "%s has no %s, so a mean's precision leaves out the noise that refined pixels share"
        log.warning(text, source, standard)
    return gas


def _in_own_units(given: xr.DataArray, gas: Gas, source: str) -> xr.Variable:
    """Columns in mol/m2 and pressures in Pa, whatever the user converted them to."""
    name, units = str(given.name), given.attrs.get("units")
    if name.startswith(gas.with_column("standard").column) or moles_in(units) is not None:
        variable = checked_moles(given, source)
        variable.attrs["units"] = MOLES
        return variable
    return in_pascals(given.variable) if "pressure" in name else given.variable


def _not_taken(times: Array, taken: Array, source: str) -> Mask:
    near = taken[(taken[:, 0] <= times.max()) & (taken[:, 1] >= times.min())]
    kept = ~((times >= near[:, :1]) & (times <= near[:, 1:])).any(axis=0)
    if kept.mean() < 0.5:
        text = (
            "%d of the %d scanlines of %s are left out, since an earlier one covers the same time"
        )
        log.warning(text, (~kept).sum(), kept.size, source)
    return np.asarray(kept)


class _Held:
    """A reader of pixels that Dask has computed."""

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels

    def __call__(self) -> Pixels:
        return self.pixels

    def __sizeof__(self) -> int:
        """Dask weighs results by this, and so sums the pixels where they are."""
        return sum(array.nbytes for array in self.pixels.variables.values())


def _hold(
    gas: Gas,
    source: str,
    lowest_qa: int,
    sector: float,
    attributes: Mapping[str, Mapping[Any, Any]],
    times: Array,
    *arrays: Array,
) -> Reader:
    pairs = zip(attributes.items(), arrays, strict=True)
    variables = {name: _as_floats(array, about) for (name, about), array in pairs}
    hundredths = np.round(variables[QA] * 100)
    # The fill value 255 is 2.55 where a program has unpacked it with the rest.
    if (beyond := hundredths[(hundredths > 100) & (hundredths != 255)]).size:
        cause = f"{QA} reaches {beyond.max() / 100:g}, but runs from 0 to 1"
        raise InputError(source, f"{cause}; divide it by 100")
    good = (hundredths >= lowest_qa) & (hundredths <= 100)
    variables[gas.column] = np.where(good, variables[gas.column], np.nan)
    return _Held(Pixels(gas, times, variables, sector))
