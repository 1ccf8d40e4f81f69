"""Reading blocks of a granule's variables, chunk by chunk.

Inflating the radiance is the largest cost of a run. Taking the raw chunks from the file and handing
them to libdeflate halves it, and lets a reader skip the chunks that hold no wanted scanline.
Any other storage goes through h5py, with the same result.
"""

import itertools
import os
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import deflate
import h5py
import numpy as np

from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import LIBRARY_LOCK, is_read_failure, read_failure
from chocho_dask.formats.hdf5.chunks import Chunks, RawFile, SingleSpectra, chunks_of
from chocho_dask.formats.hdf5.variables import Stored

#: A chunk that reaches beyond a block is kept for the next block, up to this many bytes in all:
#: of spectra, and of the other variables, where that holds 512 scanlines of each.
_CACHE_BYTES = {True: 160 * 2**20, False: 32 * 2**20}
_caches: dict[bool, OrderedDict[tuple[Any, ...], Array]] = {x: OrderedDict() for x in _CACHE_BYTES}
#: Where the chunks of the last variables lie. HDF5 takes a millisecond to open a file for that.
_KNOWN_VARIABLES = 128
_known: OrderedDict[tuple[Any, ...], Chunks] = OrderedDict()


@contextmanager
def open_hdf(path: Path, *, once: bool = False, small: bool = False) -> Iterator["Reader"]:
    """Any failure to open or read the file becomes an InputError.

    With `once`, the chunks will not be read again, so the system need not keep them in memory.
    A `small` file is left to h5py: the first kernel that a process loads costs it 50 MB.
    """
    with LIBRARY_LOCK:
        try:
            with ExitStack() as stack:
                stream = stack.enter_context(path.open("rb", buffering=0))
                yield Reader(path, RawFile(stream, once), stack, small)
        except Exception as error:
            if not (is_read_failure(error) or isinstance(error, deflate.DeflateError)):
                raise
            raise InputError(path, read_failure(path, error)) from error


class Reader:
    def __init__(self, path: Path, raw: RawFile, stack: ExitStack, small: bool) -> None:
        self.path, self.raw_file, self._stack, self._small = path, raw, stack, small
        status = os.fstat(raw.stream.fileno())
        self._identity = (str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    @cached_property
    def file(self) -> h5py.File:
        return self._stack.enter_context(h5py.File(self.path, "r"))

    def read_ahead(self) -> None:
        self.raw_file.read_ahead()

    def floats(self, variable: Stored, scanlines: range | None = None) -> Floats:
        """As float32, with NaN for missing."""
        return variable.as_floats(self.raw(variable, scanlines))

    def raw(
        self,
        variable: Stored,
        scanlines: range | None = None,
        channels: range | None = None,
        wanted: Mask | None = None,
    ) -> Array:
        """As stored, with the variable's `axes`.

        Channels beyond the detector's read as 0, and so may scanlines that are not `wanted`.
        """
        chunks = None if self._small else self._chunks(variable.name)
        dataset: Any = self.file[variable.name] if chunks is None else None
        extent, dtype = (chunks.extent, chunks.dtype) if chunks else (dataset.shape, dataset.dtype)
        if extent != variable.shape:
            raise InputError(self.path, "the file changed while it was being processed")
        given = {"scanline": scanlines, "channel": channels}
        region = {
            axis: given.get(axis) or range(size)
            for axis, size in zip(variable.dimensions, variable.shape, strict=True)
        }
        out = np.empty([len(region[axis]) for axis in variable.axes], dtype.newbyteorder("="))
        # The same memory, with the file's dimensions in the file's order.
        axes = ("time", *variable.axes) if "time" in region else variable.axes
        target = out.reshape([len(region[axis]) for axis in axes])
        target = target.transpose([axes.index(axis) for axis in region])

        pieces = [
            _pieces(region[axis], size, chunks.shape[at] if chunks else size)
            for at, (axis, size) in enumerate(zip(region, variable.shape, strict=True))
        ]
        along = variable.dimensions.index("scanline") if "scanline" in region else None
        if wanted is not None and along is not None:
            pieces[along] = _narrowed(pieces[along], wanted)
        _clear_the_rest(target, pieces)
        for piece in itertools.product(*pieces):
            origin, inside, into = zip(*piece, strict=True)
            if chunks is None:
                target[into] = dataset[inside]
            elif along is not None and _is_partial(piece[along], chunks, along):
                target[into] = self._kept(chunks, origin, "channel" in region)[inside]
            else:
                chunks.copy(self.raw_file, origin, inside, target, into)
        return out

    def _chunks(self, name: str) -> Chunks | None:
        if (key := (self._identity, name)) in _known:
            _known.move_to_end(key)
            return _known[key]
        chunks = chunks_of(self.file, name)
        if chunks is not None and not isinstance(chunks, SingleSpectra):
            _known[key] = chunks
            if len(_known) > _KNOWN_VARIABLES:
                _known.popitem(last=False)
        return chunks

    def _kept(self, chunks: Chunks, origin: tuple[int, ...], spectra: bool) -> Array:
        key, cache = (self._identity, chunks.name, origin), _caches[spectra]
        if key in cache:
            cache.move_to_end(key)
            return cache[key]
        chunk = cache[key] = chunks.read(self.raw_file, origin)
        held = sum(array.nbytes for array in cache.values())
        while held > _CACHE_BYTES[spectra]:
            held -= cache.popitem(last=False)[1].nbytes
        return chunk


#: Along one axis: a chunk's origin, the part of it that is wanted, and where that goes.
_Piece = tuple[int, slice, slice]


def _pieces(wanted: range, size: int, chunk: int) -> list[_Piece]:
    start, stop = max(wanted.start, 0), min(wanted.stop, size)
    pieces = []
    for origin in range(start - start % chunk, stop if start < stop else 0, chunk):
        low, high = max(start, origin), min(stop, origin + chunk)
        into = slice(low - wanted.start, high - wanted.start)
        pieces.append((origin, slice(low - origin, high - origin), into))
    return pieces


def _narrowed(pieces: list[_Piece], wanted: Mask) -> list[_Piece]:
    """The pieces cut down to their first and last wanted scanline."""
    narrowed, flags = [], wanted.tolist()
    for origin, inside, into in pieces:
        if any(own := flags[into]):
            low, high = own.index(True), len(own) - own[::-1].index(True)
            inside = slice(inside.start + low, inside.start + high)
            narrowed.append((origin, inside, slice(into.start + low, into.start + high)))
    return narrowed


def _clear_the_rest(target: Array, pieces: list[list[_Piece]]) -> None:
    """Set to 0 what no piece fills."""
    for axis, own in enumerate(pieces):
        unread = np.ones(target.shape[axis], bool)
        for _, _, into in own:
            unread[into] = False
        if unread.any():
            np.moveaxis(target, axis, 0)[unread] = 0


def _is_partial(piece: _Piece, chunks: Chunks, axis: int) -> bool:
    origin, inside, _ = piece
    whole = min(chunks.shape[axis], chunks.extent[axis] - origin)
    return bool(inside.stop - inside.start < whole)
