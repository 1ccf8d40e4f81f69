"""Finding L2 files, and the scanlines of each that no better file holds."""

import itertools
import logging
import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from chocho_dask.analysis.reading.l2_file import L2File, open_l2_file
from chocho_dask.arrays import Array, Mask
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.granules.sources import expand, walk
from chocho_dask.formats.names import parse_auxiliary_name, parse_name
from chocho_dask.formats.products.gases import GASES, GLYOXAL, Gas, gas_named

log = logging.getLogger(__name__)

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]

#: Times this close are of one scanline. Processor versions differ by less, and neighbouring
#: scanlines by more than twice as much.
SAME_SCANLINE = np.timedelta64(200, "ms")
#: A gap this long between scanlines is a night side, so it separates two orbits in one file.
_NIGHT = np.timedelta64(30, "m")
_BLOCK_SCANLINES = 1024
_KINDS = {gas.kind: gas for gas in GASES}


@dataclass(frozen=True)
class ScanlineRange:
    """Consecutive scanlines of one file, which one task reads."""

    file: L2File
    scanlines: range

    @property
    def times(self) -> Array:
        return self.file.times[self.scanlines.start : self.scanlines.stop]


def select_blocks(
    paths: Paths, gas: str | None, *, everything: bool, also: Collection[str] = ()
) -> list[ScanlineRange]:
    """Every measured scanline once, in order of time."""
    wanted = None if gas is None else gas_named(gas)
    found = find_l2_files(paths, wanted)
    files = [open_l2_file(path, everything=everything, also=also) for path in found]
    expected = wanted or files[0].gas
    for file in files:
        if file.gas.name != expected.name:
            raise InputError(file.path, f"it holds {file.gas.name}, not {expected.name}")
        if file.gas != files[0].gas:
            cause = f"it holds other columns than {files[0].path.name}, standard or refined"
            raise InputError(file.path, f"{cause}; open them separately")
    for remark in dict.fromkeys(file.remark for file in files if file.remark):
        names = [file.path.name for file in files if file.remark == remark]
        more = f" and {len(names) - 1} more" if names[1:] else ""
        log.info("Reading %s%s: %s.", names[0], more, remark)
    if crops := [file.swath.crop for file in files if file.swath.crop]:
        places = "; ".join(dict.fromkeys(place for crop in crops for place in crop.places))
        log.warning("%d of the files are cropped, and are complete only in %s", len(crops), places)
    if not (blocks := [block for file, kept in _unique(files) for block in _blocks(file, kept)]):
        raise InputError(files[0].path, f"{files[0].swath.crop}")
    times = {file: filled(file.times) for file in files}
    return sorted(blocks, key=lambda block: times[block.file][block.scanlines.start])


def filled(times: Array) -> Array:
    """Times in ms, with the missing ones taken from their neighbours."""
    times = times.astype("datetime64[ms]")
    missing = np.isnat(times)
    if missing.any():
        at = np.flatnonzero(missing), np.flatnonzero(~missing)
        times[missing] = np.interp(*at, times[~missing].astype(np.int64)).astype(np.int64)
    return times


def runs(mask: Mask) -> list[range]:
    """The ranges in which a mask is set."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [range(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)]


def files_by_gas(paths: Paths) -> dict[str, list[Path]]:
    """The L2 files by the name of their gas. A file without an S5P name is asked what it holds."""
    _, by_gas, others = _search(paths)
    found = {gas.name: files for gas, files in by_gas.items()}
    for path in others:
        found.setdefault(open_l2_file(path, everything=False).gas.name, []).append(path)
    return found


def _search(paths: Paths) -> tuple[list[Path], dict[Gas, list[Path]], list[Path]]:
    """What the paths match; the files with L2 names there, by gas; and other files given singly."""
    given = [Path(paths)] if isinstance(paths, str | PathLike) else [Path(x) for x in paths]
    if not given:
        raise ChochoError("no L2 files were given")
    tops = [match for path in given for match in expand(path)]
    named, visited = set(tops), set[Path]()
    found = {os.path.realpath(x): x for top in tops for x in walk(top, visited, [])}.values()
    by_gas: dict[Gas, list[Path]] = {}
    others = []
    for path in found:
        name = parse_name(path.name)
        if name and name.kind in _KINDS and path.suffix.lower() in ("", ".nc", ".nc4", ".h5"):
            by_gas.setdefault(_KINDS[name.kind], []).append(path)
        elif name and name.kind in _KINDS and path.suffix.lower() == ".zip":
            log.warning("%s is passed over; unpack it first", path)
        elif path in named and not (name or parse_auxiliary_name(path.name)):
            others.append(path)
    return tops, by_gas, others


def find_l2_files(paths: Paths, gas: Gas | None) -> list[Path]:
    """Folders give their files with L2 names. A file given by itself may have any name."""
    tops, by_gas, others = _search(paths)
    if gas is None and len(by_gas) > 1:
        if GLYOXAL not in by_gas:
            names = " and ".join(sorted(one.name for one in by_gas))
            raise ChochoError(f"the files hold {names}; choose one gas")
        # NO2 files beside ours are only the run's inputs.
        if {one.name for one in by_gas} != {GLYOXAL.name, "no2"}:
            log.warning("the files hold several gases; only glyoxal is read")
        gas = GLYOXAL
    chosen = [path for one, files in by_gas.items() if gas in (one, None) for path in files]
    if chosen or others:
        return chosen + others
    if tops[0].is_file():
        return tops[:1]  # Opening it tells what it is instead.
    what = gas.name if gas else "glyoxal, CO, formaldehyde or NO2"
    hint = "files without an S5P name are read if you name them, or give a pattern such as *.nc"
    raise InputError(tops[0], f"it holds no L2 file of {what}; {hint}")


def _unique(files: list[L2File]) -> Iterator[tuple[L2File, Mask]]:
    """Each file, with the scanlines that no file of higher rank holds.

    Scanlines are matched by time, since near-real-time granules overlap whatever their orbit.
    """
    files = sorted(
        files, key=lambda x: (x.rank, x.swath.crop is None, len(x.times), x.path), reverse=True
    )
    taken, owners = np.empty((0, 2), "datetime64[ms]"), list[L2File]()
    for file in files:
        times, crop = filled(file.times), file.swath.crop
        held = np.ones(len(times), bool) if crop is None else crop.held
        if not held.any():
            continue
        parts = [file.times] if crop is None else [times[x.start : x.stop] for x in runs(held)]
        own, kept = np.concatenate([_time_spans(part) for part in parts]), held.copy()
        near = np.flatnonzero((taken[:, 0] <= own.max()) & (taken[:, 1] >= own.min()))
        winners = []
        for index in near:
            if (lost := (times >= taken[index, 0]) & (times <= taken[index, 1])).any():
                kept &= ~lost
                winners.append(owners[index])
        rows = file.swath.ground_pixels
        narrower = [x for x in winners if not np.isin(rows, x.swath.ground_pixels).all()]
        # A few shared scanlines are the rule in near-real-time granules.
        if kept[held].mean() < 0.5 or narrower:
            log.warning(
                "%d of the %d scanlines of %s are left out, since %s covers the same time",
                *((held & ~kept).sum(), held.sum(), file.path, (narrower or winners)[0].path),
            )
        taken = np.concatenate([taken, own])
        owners += [file] * len(own)
        yield file, kept


def _time_spans(times: Array) -> Array:
    """[span, 2] the first and last time of each orbit in a file, with a scanline's margin."""
    known = np.sort(times[~np.isnat(times)])
    parts = np.split(known, np.flatnonzero(np.diff(known) > _NIGHT) + 1)
    return np.array([[part[0] - SAME_SCANLINE, part[-1] + SAME_SCANLINE] for part in parts])


def _blocks(file: L2File, kept: Mask) -> Iterator[ScanlineRange]:
    """Cut the `kept` scanlines at the end of each orbit, and only between the file's chunks.

    No chunk then has to be inflated twice.
    """
    size = file.chunk_scanlines * max(1, _BLOCK_SCANLINES // file.chunk_scanlines)
    nights = np.flatnonzero(np.abs(np.diff(filled(file.times))) > _NIGHT) + 1
    cuts = np.union1d(nights, np.arange(0, kept.size, size))
    for run in runs(kept):
        inner = cuts[(cuts > run.start) & (cuts < run.stop)].tolist()
        for start, stop in itertools.pairwise([run.start, *inner, run.stop]):
            yield ScanlineRange(file, range(start, stop))
