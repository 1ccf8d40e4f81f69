"""L2 files, or a Dataset of pixels, cut into pieces that one task reads and sums."""

import functools
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from chocho_dask.analysis.reading.dataset import gas_of, joined_comments, per_mole, source_paths
from chocho_dask.analysis.reading.l2_file import BOUNDS, QA, L2File
from chocho_dask.analysis.reading.pixel_file import check_pixels
from chocho_dask.analysis.reading.selection import Paths, filled, select_blocks
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.products.gases import GLYOXAL, Gas, stored_qa

log = logging.getLogger(__name__)

_DATASET_SCANLINES = 1024
_REFINED = GLYOXAL.with_column("refined")


@dataclass(frozen=True)
class Pixels:
    """Consecutive scanlines. The column is NaN below the lowest qa_value."""

    gas: Gas
    #: [scanline]
    times: Array
    #: Each [scanline, ground pixel, ...], by their names in L2. Columns are in mol/m2.
    variables: Mapping[str, Array]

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


class L2Input(NamedTuple):
    gas: Gas
    min_qa: float
    has_trueness: bool
    comment: str
    inputs: list[Path]
    pixels: int
    pieces: list[Piece]
    #: The shape, within one pixel, of each variable that was asked for besides the column.
    shapes: dict[str, tuple[int, ...]]


def open_input(
    l2: xr.Dataset | Paths,
    gas: str | None,
    column: str | None,
    min_qa: float | None,
    also: Sequence[str] = (),
) -> L2Input:
    """Plan the reading. The default column is the standard one, if the input has it."""
    GLYOXAL.with_column(column or "standard")
    lowest_qa = None if min_qa is None else stored_qa(min_qa)
    if isinstance(l2, xr.Dataset):
        check_pixels(l2)
        return _from_dataset(l2, gas, column, lowest_qa, also)
    return _from_files(l2, gas, column, lowest_qa, also)


def _wanted(gas: Gas, also: Sequence[str]) -> list[str]:
    """The standard column's precision tells how much of the refined one's noise is shared."""
    errors = gas.precision, gas.trueness, gas.with_column("standard").precision
    return list(dict.fromkeys([gas.column, *BOUNDS, *errors, *also]))


def _from_files(
    paths: Paths, name: str | None, column: str | None, lowest_qa: int | None, also: Sequence[str]
) -> L2Input:
    refined = (_REFINED.column, _REFINED.precision) if column == "refined" else ()
    blocks = select_blocks(paths, name, everything=False, also=(GLYOXAL.precision, *refined, *also))
    files = list(dict.fromkeys(block.file for block in blocks))
    gas = files[0].gas.with_column(column or files[0].gas.variant)
    lowest_qa = stored_qa(gas.min_qa) if lowest_qa is None else lowest_qa
    shapes: dict[str, tuple[int, ...]] = {}
    for file in files:
        gas.check_column(file.path, file.fields)
        if missing := [name for name in (gas.column, *also) if name not in file.fields]:
            raise InputError(file.path, f"it has no variable {', '.join(missing)}")
        for variable in also:
            own = file.fields[variable].shape[2:]
            if shapes.setdefault(variable, own) != own:
                cause = f"its {variable} has other layers than that of {files[0].path.name}"
                raise InputError(file.path, f"{cause}; grid them separately")
    names = _wanted(gas, also)

    def reader(file: L2File, first: int, part: range) -> Reader:
        # Dask searches a task's arguments for other tasks, but does not look inside a partial.
        scanlines = range(first + part.start, first + part.stop)
        return functools.partial(_read_file, file, gas, names, scanlines, lowest_qa)

    pieces = [
        Piece(
            block.file.path.name,
            _times(block.file)[block.scanlines.start : block.scanlines.stop],
            functools.partial(reader, block.file, block.scanlines.start),
        )
        for block in blocks
    ]
    return L2Input(
        gas=gas,
        min_qa=lowest_qa / 100,
        has_trueness=any(gas.trueness in file.fields for file in files),
        comment=joined_comments(files),
        inputs=[file.path for file in files],
        pixels=sum(len(x.scanlines) * x.file.fields[gas.column].shape[1] for x in blocks),
        pieces=pieces,
        shapes=shapes,
    )


def _times(file: L2File) -> Array:
    """The scanlines' times with gaps filled. A copy for each file would add up over years."""
    return filled(file.times) if np.isnat(file.times).any() else file.times


def _read_file(
    file: L2File, gas: Gas, names: list[str], scanlines: range, lowest_qa: int
) -> Pixels | None:
    column = file.read(gas.column, scanlines, lowest_qa)
    if np.isnan(column).all():
        return None
    variables = {name: file.read(name, scanlines) for name in names[1:] if name in file.fields}
    times = _times(file)[scanlines.start : scanlines.stop]
    return Pixels(gas, times, {gas.column: column, **variables})


def _from_dataset(
    l2: xr.Dataset, name: str | None, column: str | None, lowest_qa: int | None, also: Sequence[str]
) -> L2Input:
    column = column or str(l2.attrs.get("column", "standard"))
    refined = column == "refined" and _REFINED.column in l2 and name in (None, GLYOXAL.name)
    gas = _REFINED if refined else gas_of(l2, name).with_column(column)
    gas.check_column("the Dataset", l2.variables)
    needed = (gas.column, gas.precision, QA, *BOUNDS, "time", "orbit", *also)
    if missing := [name for name in needed if name not in l2.variables]:
        raise ChochoError(f"the Dataset lacks {', '.join(missing)}, which `open_l2` gives")
    if l2["time"].dims != ("scanline",) or not l2[gas.column].size or np.isnat(l2["time"]).all():
        raise ChochoError("the Dataset has no scanlines to grid")
    known = l2["time"].to_numpy()[~np.isnat(l2["time"].to_numpy())]
    if np.unique(known).size < known.size:
        raise ChochoError("the Dataset holds some scanlines twice; open all files in one `open_l2`")
    lowest_qa = stored_qa(gas.min_qa) if lowest_qa is None else lowest_qa
    standard = gas.with_column("standard")
    if standard.precision not in l2:
        log.warning(
            "the Dataset has no %s, so the precision of a mean leaves out the noise that refined "
            "pixels share",
            standard.precision,
        )
    variables = {
        name: l2[name].variable / per_mole(l2[name])
        if standard.column in name
        else l2[name].variable
        for name in _wanted(gas, also)
        if name in l2.variables
    }
    good = (l2[QA].variable * 100).round() >= lowest_qa
    variables[gas.column] = xr.DataArray(variables[gas.column]).where(good).variable
    across = [x for x in l2[QA].dims if x != "scanline"]
    arrays = {k: v.transpose("scanline", *across, ...).chunk().data for k, v in variables.items()}
    if not across:  # One ground pixel was selected.
        arrays = {name: array[:, np.newaxis] for name, array in arrays.items()}
    times, orbits = filled(l2["time"].to_numpy()), l2["orbit"].to_numpy()

    def reader(first: int, part: range) -> Delayed:
        at = slice(first + part.start, first + part.stop)
        hold = functools.partial(_hold, gas, times[at], list(arrays))
        made: Delayed = delayed(hold, name="pixels")(*(array[at] for array in arrays.values()))
        return made

    cuts = {0, len(times), *(np.flatnonzero(np.diff(orbits)) + 1).tolist()}
    if len(chunks := arrays[BOUNDS[0]].chunks[0]) > 1:
        cuts.update(np.cumsum(chunks).tolist())
    else:
        cuts.update(range(0, len(times), _DATASET_SCANLINES))
    return L2Input(
        gas=gas,
        min_qa=lowest_qa / 100,
        has_trueness=gas.trueness in l2,
        comment=l2.attrs.get("comment", ""),
        inputs=source_paths(l2),
        pixels=l2[gas.column].size,
        pieces=[
            Piece(f"orbit {orbits[start]}", times[start:stop], functools.partial(reader, start))
            for start, stop in itertools.pairwise(sorted(cuts))
        ],
        shapes={name: arrays[name].shape[2:] for name in also},
    )


class _Held:
    """A reader of pixels that Dask has computed."""

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels

    def __call__(self) -> Pixels:
        return self.pixels

    def __sizeof__(self) -> int:
        """Dask weighs results by this, and so sums the pixels where they are."""
        return sum(array.nbytes for array in self.pixels.variables.values())


def _hold(gas: Gas, times: Array, names: list[str], *arrays: Array) -> Reader:
    return _Held(Pixels(gas, times, dict(zip(names, arrays, strict=True))))
