"""Reading a variable-length float32 variable without one Python object per pixel.

HDF5 stores each element as a reference (length, address, index) into a "global heap" collection;
see "Global Heap" in the HDF5 file format specification. Following the references in a kernel is
some twenty times faster than h5py. Any other storage goes through h5py, with the same result.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from chocho_dask.arrays import Array, Floats, Ints
from chocho_dask.compiled.jit import kernel
from chocho_dask.errors import InputError
from chocho_dask.formats.files import refuse_harm
from chocho_dask.formats.hdf5.chunks import can_locate, plain_filters, read_chunk
from chocho_dask.formats.hdf5.reader import Reader, Scanlines, is_long
from chocho_dask.formats.hdf5.variables import Stored
from chocho_dask.limits import MAX_SMALL_PIXELS

_REFERENCE = np.dtype([("length", "<u4"), ("address", "<u8"), ("index", "<u4")])
_HEADER_BYTES = 16
#: HDF5 starts a new collection well before this size, unless one element needs it.
_MAX_COLLECTION_BYTES = 2**22
#: Gives a file's bytes, by their offset and number.
ReadBytes = Callable[[int, int], bytes | memoryview]


def read_ragged(reader: Reader, variable: Stored, scanlines: Scanlines) -> tuple[Floats, Ints]:
    """The vectors [scanline, row, sample], padded with NaN, and their lengths."""
    dataset, span = reader.file[variable.name], range(scanlines[0], scanlines[-1] + 1)
    places = slice(None) if len(span) == len(scanlines) else np.subtract(scanlines, span.start)
    long = variable.chunk is not None and is_long(variable, variable.chunk, _REFERENCE.itemsize)
    keep = functools.partial(reader.on_disk, variable.name) if long else None
    usual = variable.dimensions == ("time", "scanline", "row") and can_locate(reader.file, dataset)
    references = read_references(dataset, span, reader.raw_file.read, keep) if usual else None
    if references is None:
        values, lengths = _through_h5py(reader, variable, span)
        return values[places], lengths[places]
    references = references[places]
    lengths = references["length"].astype(np.int64)
    values = _room_for(reader, lengths)
    if not follow_references(references, reader.raw_file.read, values):
        raise OSError(f"{variable.name} refers to values that are not there")
    return values, lengths


def follow_references(references: Array, read: ReadBytes, values: Floats) -> bool:
    """Put the vectors into `values` [scanline, row, sample]. False if one is not in its heap."""
    lengths = references["length"].astype(np.int64)
    filled = np.flatnonzero(lengths)
    addresses, collection = np.unique(references["address"].take(filled), return_inverse=True)
    parts = [_collection(read, int(address)) for address in addresses]
    return _follow(
        np.frombuffer(b"".join(parts), "<u4"),
        np.cumsum([0, *(len(part) // 4 for part in parts)]),
        collection,
        references["index"].take(filled).astype(np.int64),
        filled,
        lengths.ravel(),
        values.reshape(lengths.size, -1).view(np.uint32),
    )


def _room_for(reader: Reader, lengths: Ints) -> Floats:
    longest = int(lengths.max())
    if longest > MAX_SMALL_PIXELS:
        cause = f"a pixel has {longest} small-pixel radiances; the limit is {MAX_SMALL_PIXELS}"
        raise InputError(reader.path, cause)
    return np.full((*lengths.shape, max(longest, 1)), np.nan, np.float32)


def _through_h5py(reader: Reader, variable: Stored, scanlines: range) -> tuple[Floats, Ints]:
    ends = {"time": (0, 1), "scanline": (int(scanlines.start), int(scanlines.stop))}
    part = [ends.get(axis, (0, variable.size(axis))) for axis in variable.dimensions]
    refuse_harm(reader.path, variable.name, part)  # HDF5 loops for ever on a damaged heap.
    where = (
        0 if x == "time" else slice(*y) for x, y in zip(variable.dimensions, part, strict=True)
    )
    vectors = reader.file[variable.name][tuple(where)]
    if variable.dimensions.index("row") < variable.dimensions.index("scanline"):
        vectors = vectors.T
    lengths = np.fromiter(map(len, vectors.flat), np.int64).reshape(vectors.shape)
    values = _room_for(reader, lengths)
    values[np.arange(values.shape[2]) < lengths[..., None]] = np.concatenate(vectors.ravel())
    return values, lengths


def read_references(
    dataset: Any, scanlines: range, read: ReadBytes, keep: Callable[..., Array | None] | None = None
) -> Array | None:
    """The references of a [1, scanline, row] variable, or None if they are stored unusually.

    `keep` is the reader's `on_disk` for this variable, if its chunks are to be kept there.
    """
    properties, filters = dataset.file.id.get_create_plist(), plain_filters(dataset)
    if (
        h5py.check_vlen_dtype(dataset.dtype) != np.dtype("<f4")
        or (properties.get_sizes(), properties.get_userblock()) != ((8, 8), 0)
        or filters is None
    ):
        return None
    rows = dataset.shape[2]
    references = np.zeros((len(scanlines), rows), _REFERENCE)
    if dataset.chunks is None:
        if (offset := dataset.id.get_offset()) is None:
            return None
        data = read(offset + scanlines.start * rows * _REFERENCE.itemsize, references.nbytes)
        return np.frombuffer(data, _REFERENCE).reshape(references.shape)

    depth, height, width = dataset.chunks
    if depth != 1 or (h5py.h5z.FILTER_SHUFFLE in filters and not _shuffles_references(dataset)):
        return None
    lefts, size = range(0, rows, width), height * width * _REFERENCE.itemsize

    def side_by_side(top: int) -> Iterator[Array]:
        for left in lefts:
            chunk = read_chunk(dataset, (0, top, left), filters, size, _REFERENCE.itemsize)
            yield np.zeros(size, np.uint8) if chunk is None else chunk

    for top in range(scanlines.start - scanlines.start % height, scanlines.stop, height):
        low, high = max(top, scanlines.start), min(top + height, scanlines.stop)
        chunks = functools.partial(side_by_side, top)
        kept = keep(top, (len(lefts), size), np.dtype(np.uint8), chunks) if keep else None
        for left, chunk in zip(lefts, chunks() if kept is None else kept, strict=True):
            part = chunk.view(_REFERENCE).reshape(height, width)[low - top : high - top]
            into = references[low - scanlines.start : high - scanlines.start]
            into[:, left : left + width] = part[:, : rows - left]
    return references


def _shuffles_references(dataset: Any) -> bool:
    """Whether the shuffle filter's element is a reference. HDF5's versions differ in this.

    Some give the filter no element, and then mark it as skipped in every chunk.
    """
    _, element, _ = dataset.id.get_create_plist().get_filter_by_id(h5py.h5z.FILTER_SHUFFLE)
    return element in ((_REFERENCE.itemsize,), ())


def _collection(read: ReadBytes, address: int) -> bytes | memoryview:
    """The objects of one collection."""
    header = bytes(read(min(address, 2**62), _HEADER_BYTES))
    size = int.from_bytes(header[8:], "little")
    if header[:5] != b"GCOL\x01" or not _HEADER_BYTES <= size <= _MAX_COLLECTION_BYTES:
        raise OSError(f"no heap at address {address}")
    return read(address + _HEADER_BYTES, (size - _HEADER_BYTES) // 8 * 8)


@kernel
def _follow(
    words: Ints, starts: Ints, collection: Ints, index: Ints, pixel: Ints, length: Ints, out: Ints
) -> bool:
    """Copy each pixel's object. An object is its index, its size in bytes, then padded data."""
    current, at = -1, 0
    for n in range(len(pixel)):
        begin, end = starts[collection[n]], starts[collection[n] + 1]
        if collection[n] != current:
            current, at = collection[n], begin
        # Objects mostly lie in the pixels' order, so the search goes on from the last, and wraps.
        wraps = 0
        while True:
            if at + 4 > end or words[at] & 0xFFFF == 0:
                at, wraps = begin, wraps + 1
                if wraps == 2:
                    return False
            elif words[at] & 0xFFFF == index[n]:
                break
            else:
                at += 4 + (int(words[at + 2]) + 7) // 8 * 2
        count = length[pixel[n]]
        if words[at + 2] != 4 * count or at + 4 + count > end:
            return False
        for sample in range(count):
            out[pixel[n], sample] = words[at + 4 + sample]
    return True
