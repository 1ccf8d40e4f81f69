"""Reading blocks of a granule's variables, chunk by chunk.

Inflating the radiance is the largest cost of a run. Taking the raw chunks from the file and handing
them to libdeflate halves it, and lets a reader skip the chunks that hold no wanted scanline.
Any other storage goes through h5py, with the same result.
"""

import itertools
import math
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

from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import LIBRARY_LOCK, is_read_failure, read_failure
from chocho_dask.formats.hdf5 import kept
from chocho_dask.formats.hdf5.chunks import Chunks, ForeignChunks, RawFile, chunks_of
from chocho_dask.formats.hdf5.variables import Stored, version_of

#: Which scanlines to read: a span, or rising numbers.
Scanlines = range | Ints

#: A chunk that reaches beyond a block is kept for the next block. One cache is for spectra. The
#: other holds 512 scanlines of each pixel variable of a radiance file and its NO2 file.
_spectra, _pixels = kept.InMemory(160 * 2**20), kept.InMemory(32 * 2**20)
#: Chunks of other variables than spectra are kept on disk if they are longer than this many pixels,
#: or if those side by side have more than this many bytes.
_LONG_PIXELS, _LONG_BYTES = 512 * 450, 4 * 2**20
#: The chunks' addresses are cached for this many variables, since asking HDF5 takes a millisecond.
_KNOWN_VARIABLES = 128
_known: OrderedDict[tuple[Any, ...], Chunks] = OrderedDict()
CHANGED = "the file changed after it was opened; open it again"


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


def identity_of(path: Path, status: os.stat_result) -> tuple[Any, ...]:
    """What tells a file from every other on this host, and from its own earlier versions."""
    return str(path), status.st_ino, *version_of(status), status.st_ctime_ns


class Reader:
    def __init__(self, path: Path, raw: RawFile, stack: ExitStack, small: bool) -> None:
        self.path, self.raw_file, self._stack, self._small = path, raw, stack, small
        status = os.fstat(raw.stream.fileno())
        self._version = version_of(status)
        self._identity = identity_of(path, status)
        #: The last chunks that were looked for on disk, by variable and first scanline.
        self._mapped: dict[tuple[str, int], Array | None] = {}

    @cached_property
    def file(self) -> h5py.File:
        return self._stack.enter_context(h5py.File(self.path, "r"))

    def read_ahead(self) -> None:
        self.raw_file.read_ahead()

    def require_unchanged(self, variable: Stored) -> None:
        if variable.version not in (None, self._version):
            raise InputError(self.path, CHANGED)

    def floats(self, variable: Stored, scanlines: Scanlines | None = None) -> Floats:
        """As float32, with NaN for missing."""
        return variable.as_floats(self.raw(variable, scanlines))

    def raw(
        self,
        variable: Stored,
        scanlines: Scanlines | None = None,
        channels: range | None = None,
        wanted: Mask | None = None,
        rows: range | None = None,
    ) -> Array:
        """As stored, with the variable's `axes`.

        Channels beyond the detector's read as 0, and so may scanlines that are not `wanted`.
        """
        self.require_unchanged(variable)
        chunks = None if self._small else self._chunks(variable)
        dataset: Any = self.file[variable.name] if chunks is None else None
        extent, dtype = (chunks.extent, chunks.dtype) if chunks else (dataset.shape, dataset.dtype)
        if extent != variable.shape:
            raise InputError(self.path, CHANGED)
        given = {"scanline": scanlines, "row": rows, "channel": channels}
        region = {
            axis: range(size) if (part := given.get(axis)) is None else part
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
                target[into] = self._kept(variable, chunks, origin)[inside]
            else:
                chunks.copy(self.raw_file, origin, inside, target, into)
        return out

    def _chunks(self, variable: Stored) -> Chunks | None:
        if (key := (self._identity, variable.name)) in _known:
            _known.move_to_end(key)
            return _known[key]
        chunks = chunks_of(self.file, variable.name)
        if chunks is None and variable.chunk and is_long(variable, variable.chunk, 4):
            return ForeignChunks(self.file[variable.name])
        if type(chunks) is Chunks:  # The other kinds hold the open file.
            _known[key] = chunks
            if len(_known) > _KNOWN_VARIABLES:
                _known.popitem(last=False)
        return chunks

    def _kept(self, variable: Stored, chunks: Chunks, origin: tuple[int, ...]) -> Array:
        """A whole chunk, which is kept for the blocks of scanlines that need the rest of it."""
        key, along = (self._identity, chunks.name, origin), variable.dimensions.index("scanline")
        in_memory = _spectra if "channel" in variable.dimensions else _pixels
        if (band := (chunks.name, origin[along])) not in self._mapped:
            long = is_long(variable, chunks.shape, chunks.dtype.itemsize)
            on_disk = long or _pixels.has_just_dropped(key)
            self._mapped = {
                band: self._side_by_side(chunks, along, origin[along]) if on_disk else None
            }
        if (side_by_side := self._mapped[band]) is None:
            return in_memory.get(key, lambda: chunks.read(self.raw_file, origin))
        place = [at // size for at, size in zip(origin, chunks.shape, strict=True)]
        place[along] = 0
        return np.asarray(side_by_side[tuple(place)])

    def _side_by_side(self, chunks: Chunks, along: int, scanline: int) -> Array | None:
        """All chunks that start at a scanline: [a chunk's place along each axis, its own axes]."""
        starts = [range(0, *sizes) for sizes in zip(chunks.extent, chunks.shape, strict=True)]
        starts[along] = range(scanline, scanline + 1)
        return self.on_disk(
            chunks.name,
            scanline,
            (*map(len, starts), *chunks.shape),
            chunks.dtype,
            lambda: chunks.parts(self.raw_file, itertools.product(*starts)),
        )

    def on_disk(self, name: str, scanline: int, *array: Any) -> Array | None:
        """`kept.on_disk`, for the chunks of a variable that start at a scanline."""
        return kept.on_disk((self._identity, name, scanline), *array)


def is_long(variable: Stored, chunk: tuple[int, ...], itemsize: int) -> bool:
    """Whether a pixel variable's chunks are so long that they are kept on disk, not in memory."""
    if not {"scanline", "row"} <= set(variable.dimensions) or "channel" in variable.dimensions:
        return False
    scanlines = chunk[variable.dimensions.index("scanline")]
    values = scanlines * math.prod(variable.shape) // variable.size("scanline")
    return scanlines * variable.size("row") > _LONG_PIXELS or values * itemsize > _LONG_BYTES


#: Along one axis: a chunk's origin, the part of it that is wanted, and where that goes.
_Piece = tuple[int, slice | Ints, slice]


def _pieces(wanted: range | Ints, size: int, chunk: int) -> list[_Piece]:
    pieces: list[_Piece] = []
    if not isinstance(wanted, range):
        edges = [0, *(np.flatnonzero(np.diff(wanted // chunk)) + 1).tolist(), len(wanted)]
        for start, stop in itertools.pairwise(edges):
            inside = wanted[start:stop] % chunk
            low, high = int(inside[0]), int(inside[-1]) + 1
            part = slice(low, high) if high - low == len(inside) else inside
            pieces.append((int(wanted[start]) - low, part, slice(start, stop)))
        return pieces
    start, stop = max(wanted.start, 0), min(wanted.stop, size)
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
            if isinstance(inside, slice):
                inside = slice(inside.start + low, inside.start + high)
            else:
                inside = inside[low:high]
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
    origin, _, into = piece
    return bool(into.stop - into.start < min(chunks.shape[axis], chunks.extent[axis] - origin))
