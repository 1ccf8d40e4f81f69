"""The chunks of one HDF5 variable: where they lie in the file, and how to decode them.

The shuffle filter stores the first bytes of all values, then all second bytes, and so on. These
planes are checked as they are, so that only the wanted values need to be put together again.
"""

import errno
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from io import FileIO
from typing import Any

import deflate
import h5py
import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.compiled.jit import kernel

DEFLATE, SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
FLETCHER32 = h5py.h5z.FILTER_FLETCHER32

_CHECKSUM_BYTES = 4
_MODULUS = 65535
#: The checksum is summed in runs of this many 16-bit values, whose sums fit into 32 bits.
_RUN = 256


def plain_filters(dataset: h5py.Dataset) -> list[int] | None:
    """The dataset's filters in the order of writing, or None if we cannot undo them.

    netCDF puts the checksum first, and h5py and older versions of netCDF put it last.
    """
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    for rest in ([], [SHUFFLE], [DEFLATE], [SHUFFLE, DEFLATE]):
        if filters in (rest, [FLETCHER32, *rest], [*rest, FLETCHER32]):
            return filters
    return None


def decode(stored: bytes | memoryview, filters: Sequence[int], size: int, itemsize: int) -> Array:
    """A chunk of `size` bytes as planes [byte, value], or as one plane if it is not shuffled.

    Raises OSError or DeflateError if it is damaged.
    """
    data = np.frombuffer(stored, np.uint8)
    inner = FLETCHER32 in filters[:1]
    if FLETCHER32 in filters[1:]:
        data, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        _verify(data[None], checksum)
    expected = size + inner * _CHECKSUM_BYTES
    if DEFLATE in filters:
        data = np.frombuffer(deflate.zlib_decompress(data.data, expected), np.uint8)
    if len(data) != expected:
        raise OSError(f"a chunk has {len(data)} bytes, not {expected}")
    data.flags.writeable = False  # Always, so that numba compiles each kernel only once.

    # The checksum is shuffled like further values. Bytes that make no whole value stay at the end.
    width = itemsize if SHUFFLE in filters else 1
    whole = expected - expected % width
    planes = data[:whole].reshape(width, -1)
    if inner:
        planes, tail = planes[:, : size // width], planes[:, size // width :]
        _verify(planes, np.append(tail.T, data[whole:]))
    return planes


def unshuffle(planes: Array) -> Array:
    """The bytes of the values, from what `decode` gives."""
    if len(planes) != 4:
        return planes.T.ravel()
    words = np.empty((1, planes.shape[1]), "<u4")
    unshuffle_lines(planes, 0, 0, words, 0, words.size)
    return words.view(np.uint8).ravel()


def unshuffle_lines(
    planes: Array, start: int, stride: int, lines: Array, first: int, count: int
) -> None:
    """Fill `lines[n, first:first + count]` with the 4-byte values from `start + n * stride` on."""
    _unshuffle(planes[0], planes[1], planes[2], planes[3], start, stride, lines, first, count)


@kernel
def _unshuffle(
    a: Array, b: Array, c: Array, d: Array, start: int, stride: int, out: Array, at: int, count: int
) -> None:
    for line in range(len(out)):
        for i in range(count):
            # Numba need not test an unsigned index for being negative.
            j = np.uint64(start + line * stride + i)
            out[line, np.uint64(at + i)] = a[j] | b[j] << 8 | c[j] << 16 | d[j] << 24


def _verify(planes: Array, checksum: Array) -> None:
    if fletcher32(planes).to_bytes(_CHECKSUM_BYTES, "little") != checksum.tobytes():
        raise OSError("a chunk does not match its Fletcher32 checksum")


def fletcher32(planes: Array) -> int:
    """HDF5's checksum of the bytes that `unshuffle` would give.

    Of n big-endian 16-bit words w[i], it holds the sums of w[i] and of (n - i) w[i], modulo 65535.
    Both are linear in the bytes, so each plane adds its own share.
    """
    width, count = planes.shape
    words = (planes.size + 1) // 2
    first = second = 0
    if width == 1:
        # Modulo 65535, exchanging a word's bytes multiplies it by 256.
        total, moment = _moments(planes[0, : count - count % 2].view("<u2"))
        odd = int(planes[0, -1]) if count % 2 else 0
        first, second = 256 * (total + odd), 256 * (words * total - moment + odd)
    else:
        for byte, plane in enumerate(planes):
            total, moment = _moments(plane)
            factor = 1 if byte % 2 else 256
            first += factor * total
            second += factor * ((words - byte // 2) * total - width // 2 * moment)
    # HDF5 writes a remainder of 0 as 65535, unless all bytes are 0.
    return first and ((second - 1) % _MODULUS + 1) << 16 | (first - 1) % _MODULUS + 1


@kernel
def _moments(values: Array) -> tuple[int, int]:
    """The sum of values[i], and that of i * values[i] modulo 65535."""
    total = moment = 0
    for start in range(0, len(values), _RUN):
        part = weighted = place = np.uint32(0)
        for i in range(min(_RUN, len(values) - start)):
            value = np.uint32(values[np.uint64(start + i)])
            part = np.uint32(part + value)
            weighted = np.uint32(weighted + np.uint32(place * value))
            place = np.uint32(place + np.uint32(1))
        total += int(part)
        moment = (moment + int(weighted) + start * int(part)) % _MODULUS
    return total, moment


#: Below this, Python's work per chunk costs more than the faster inflating saves.
_SMALL_CHUNK_BYTES = 2**13
_PART_VALUES = 2**16
#: Linux's RWF_DONTCACHE: pages that a read brings into the page cache leave it again.
_DONT_CACHE = 0x80

#: What h5py raises for an unwritten chunk. It takes a random size if no chunk is written at all.
_UNWRITTEN = (MemoryError, OSError, RuntimeError, ValueError)

_Origin = tuple[int, ...]
_Box = tuple[slice, ...]


class RawFile:
    """A file's bytes. With `once`, Linux is asked not to keep them in its page cache.

    A day's radiances would push all other files out of it, the stores among them. In a virtual
    machine, touching so much new memory can also cost as much as the inflating.
    """

    def __init__(self, stream: FileIO, once: bool) -> None:
        self.stream, self._uncached = stream, once and sys.platform == "linux"

    def read_ahead(self) -> None:
        """Have the system fetch later chunks while we inflate earlier ones, if it takes hints."""
        with suppress(AttributeError, OSError):
            os.posix_fadvise(self.stream.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)

    def read(self, offset: int, size: int) -> memoryview:
        data, done = np.empty(size, np.uint8).data, 0
        while done < size:
            if not (count := self._read_into(data[done:], offset + done)):
                raise OSError("the file ends before its data")
            done += count
        return data

    def _read_into(self, data: memoryview, offset: int) -> int:
        if self._uncached:
            try:
                return os.preadv(self.stream.fileno(), [data], offset, _DONT_CACHE)
            except (AttributeError, NotImplementedError):  # An old C library.
                pass
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                    raise
            self._uncached = False
        self.stream.seek(offset)
        return self.stream.readinto(data) or 0


class Chunks:
    """A variable whose chunks we can decode ourselves. It holds no open file."""

    def __init__(self, dataset: h5py.Dataset, filters: list[int]) -> None:
        self.filters, self.extent, self._fill = filters, dataset.shape, dataset.fillvalue
        self.name, self.shape, self.dtype = dataset.name, dataset.chunks, dataset.dtype
        self.size = math.prod(self.shape) * self.dtype.itemsize
        little = self.dtype.isnative and sys.byteorder == "little"
        wide = math.prod(self.shape[2:]) * self.dtype.itemsize >= _SMALL_CHUNK_BYTES
        self._by_lines = little and wide and len(self.shape) == 4 and self.shape[0] == 1
        #: [chunk's place along each axis, 3] its offset, its size (0 if unwritten), and its mask.
        self._index = self._locate(dataset)

    def read(self, file: RawFile, origin: _Origin) -> Array:
        return self._values(self._planes(file, origin))

    def parts(self, file: RawFile, origins: Iterable[_Origin]) -> Iterator[Array]:
        """The bytes of some chunks' values, a little at a time, which saves a copy of each."""
        for origin in origins:
            if (planes := self._planes(file, origin)) is None:
                yield self._values(None).ravel().view(np.uint8)
                continue
            for at in range(0, planes.shape[1], _PART_VALUES):
                yield unshuffle(planes[:, at : at + _PART_VALUES])

    def copy(self, file: RawFile, origin: _Origin, inside: _Box, target: Array, into: _Box) -> None:
        """Put a part of a chunk into the target. Of spectra, only that part is unshuffled."""
        planes = self._planes(file, origin)
        direct = self._by_lines and target.flags.c_contiguous and len(target) == 1
        if planes is None or len(planes) != 4 or not direct:
            target[into] = self._values(planes)[inside]
            return
        (_, _, rows, length), words = self.shape, target.view(np.uint32)
        first, count = into[3].start, into[3].stop - into[3].start
        for line, lines in enumerate(words[0, into[1], into[2]], inside[1].start):
            start = (line * rows + inside[2].start) * length + inside[3].start
            unshuffle_lines(planes, start, length, lines, first, count)

    def may_have_raw_edges(self) -> bool:
        """HDF5 can store the chunks at an array's edge unfiltered, and does not mark them so."""
        overhanging = [axis for axis, size in enumerate(self.shape) if self.extent[axis] % size]
        sizes = (self._index[..., 1].take(-1, axis) for axis in overhanging)
        return bool(self.filters) and any((x == self.size).any() for x in sizes)

    def _locate(self, dataset: h5py.Dataset) -> Array:
        counts = [-(-size // chunk) for size, chunk in zip(self.extent, self.shape, strict=True)]
        index, found = np.zeros((*counts, 3), np.uint64), list[Any]()
        dataset.id.chunk_iter(found.append)
        if found:
            origins = np.array([chunk.chunk_offset for chunk in found], np.uint64)
            places = origins // np.array(self.shape, np.uint64)
            records = np.array([(x.byte_offset or 0, x.size, x.filter_mask) for x in found], "u8")
            # No filter doubles a chunk, and no file has 2^62 bytes.
            wrong = (records[:, 1] > 2 * self.size) | (records[:, 0] >= 2**62)
            if wrong.any() or not records[:, :2].all() or (places >= counts).any():
                raise OSError(f"{self.name}: its list of chunks is damaged")
            index[tuple(places.T)] = records
        return index

    def _planes(self, file: RawFile, origin: _Origin) -> Array | None:
        place = tuple(at // size for at, size in zip(origin, self.shape, strict=True))
        offset, size, skipped = self._index[place].tolist()
        if not size:
            return None
        data = file.read(offset, size)
        return _decode(self.name, data, self.filters, skipped, self.size, self.dtype.itemsize)

    def _values(self, planes: Array | None) -> Array:
        if planes is None:
            return np.full(self.shape, self._fill, self.dtype)
        return np.asarray(unshuffle(planes).view(self.dtype).reshape(self.shape))


class SingleSpectra(Chunks):
    """Chunks of one spectrum each, taken a scanline at a time. h5py would take twice as long.

    They are too many to list, so HDF5 finds each, and this serves only while the file is open.
    """

    def __init__(self, dataset: h5py.Dataset, filters: list[int]) -> None:
        super().__init__(dataset, filters)
        self.dataset, self.shape = dataset, (1, 1, dataset.shape[2], self.shape[3])

    def _locate(self, dataset: h5py.Dataset) -> Array:
        return np.empty(0)

    def copy(self, file: RawFile, origin: _Origin, inside: _Box, target: Array, into: _Box) -> None:
        target[into] = self._spectra(origin, inside[2])[..., inside[3]]

    def read(self, file: RawFile, origin: _Origin) -> Array:
        return self._spectra(origin, slice(0, self.shape[2]))

    def _spectra(self, origin: _Origin, rows: slice) -> Array:
        (time, line, _, first), length = origin, self.shape[3]
        read = self.dataset.id.read_direct_chunk
        with suppress(*_UNWRITTEN, deflate.DeflateError):
            stored = [read((time, line, row, first)) for row in range(rows.start, rows.stop)]
            if not any(skipped for skipped, _ in stored):
                data = b"".join([deflate.zlib_decompress(raw, self.size) for _, raw in stored])
                planes = np.frombuffer(data, np.uint8).reshape(-1, self.dtype.itemsize, length)
                if SHUFFLE in self.filters:
                    planes = np.stack(list(planes.swapaxes(0, 1)), axis=-1)
                return np.asarray(planes.ravel().view(self.dtype).reshape(1, 1, -1, length))
        # Some chunk is unwritten, unfiltered or damaged, and h5py knows what that means.
        return np.asarray(self.dataset[time, line, rows, first : first + length])[None, None]


class ForeignChunks(Chunks):
    """Large chunks that only h5py can decode. This serves only while the file is open."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset, [])
        self.dataset, self._by_lines = dataset, False

    def _locate(self, dataset: h5py.Dataset) -> Array:
        return np.empty(0)

    def _planes(self, file: RawFile, origin: _Origin) -> Array:
        box = (slice(at, at + size) for at, size in zip(origin, self.shape, strict=True))
        values, chunk = self.dataset[tuple(box)], np.zeros(self.shape, self.dtype)
        chunk[tuple(map(slice, values.shape))] = values
        return chunk.reshape(1, -1).view(np.uint8)


def can_locate(file: h5py.File, dataset: h5py.Dataset) -> bool:
    """Whether the addresses that HDF5 gives for a dataset are right, and are of this file.

    A link may lead to another file. With one unlimited axis, newer files number their chunks as if
    that axis came first, which HDF5 forgets when it lists them.
    """
    if dataset.id.fileno != file.id.fileno:
        return False
    if dataset.maxshape.count(None) != 1:
        return True
    return all(
        dataset.maxshape[x] <= dataset.chunks[x] for x in range(dataset.maxshape.index(None))
    )


def chunks_of(file: h5py.File, name: str) -> Chunks | None:
    """A variable's chunks, or None if it is stored in a way that only h5py reads."""
    dataset = file[name]
    if dataset.chunks is None or (filters := plain_filters(dataset)) is None:
        return None
    as_in_numpy = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
    fill = dataset.id.get_create_plist().fill_value_defined()
    if not as_in_numpy or fill == h5py.h5d.FILL_VALUE_UNDEFINED or not can_locate(file, dataset):
        return None
    if math.prod(dataset.chunks) * dataset.dtype.itemsize >= _SMALL_CHUNK_BYTES:
        # HDF5's versions differ in whether a chunk's offset counts the user block.
        if file.userblock_size or not hasattr(dataset.id, "chunk_iter"):
            return None
        chunks = Chunks(dataset, filters)
        return None if chunks.may_have_raw_edges() else chunks
    single = dataset.ndim == 4 and dataset.chunks[:3] == (1, 1, 1)
    if single and DEFLATE in filters and FLETCHER32 not in filters:
        return SingleSpectra(dataset, filters)
    return None


def read_chunk(
    dataset: h5py.Dataset, origin: _Origin, filters: list[int], size: int, itemsize: int
) -> Array | None:
    """The `size` bytes of one chunk, whatever its type, or None if it was never written."""
    try:
        skipped, data = dataset.id.read_direct_chunk(origin)
    except _UNWRITTEN:
        if dataset.id.get_chunk_info_by_coord(origin).byte_offset is None:
            return None
        raise
    return unshuffle(_decode(dataset.name, data, filters, skipped, size, itemsize))


def _decode(
    name: str, data: bytes | memoryview, filters: list[int], skipped: int, size: int, itemsize: int
) -> Array:
    applied = [code for index, code in enumerate(filters) if not skipped >> index & 1]
    try:
        return decode(data, applied, size, itemsize)
    except OSError as error:
        raise OSError(f"{name}: {error}") from error
