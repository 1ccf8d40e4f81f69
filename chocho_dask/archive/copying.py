"""Copying parts of a remote netCDF-4 file into a local one, with their chunks still compressed."""

import math
import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import deflate
import h5py
import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.archive.download import Corrupt
from chocho_dask.archive.ranges import CannotCrop, Extent, RemoteBytes
from chocho_dask.arrays import Array, Mask
from chocho_dask.formats.files import LIBRARY_LOCK, is_read_failure
from chocho_dask.formats.hdf5.chunks import can_locate, decode, plain_filters
from chocho_dask.formats.hdf5.ragged import follow_references, read_references
from chocho_dask.formats.hdf5.variables import RAGGED

T = TypeVar("T")
#: The indices of a chunk's first value.
Origin = tuple[int, ...]
Attributes = dict[str, Any]

#: HDF5 writes these itself when a variable is tied to its dimensions.
_OF_DIMENSIONS = {"CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST"}
#: The largest variable that is copied through memory, and not chunk by chunk.
_MAX_VALUES_BYTES = 64 * 2**20
#: HDF5 lets a heap of variable-length values grow to this size.
_HEAP_BYTES = 2**16
_REFERENCE_BYTES, _RAGGED_SCANLINES = 16, 16


@dataclass(frozen=True)
class Chunk:
    origin: Origin
    offset: int
    size: int
    #: A bit for each filter that was not applied to this chunk.
    skipped: int = 0

    @property
    def extent(self) -> Extent:
        return self.offset, self.offset + self.size


@dataclass(frozen=True)
class RemoteVariable:
    """All that it takes to make a variable again, without the open file."""

    name: str
    shape: tuple[int, ...]
    maxshape: tuple[int | None, ...]
    dtype: np.dtype[Any]
    attributes: Attributes
    #: The path of the dimension of each axis; empty for a dimension itself.
    dimensions: tuple[str, ...]
    #: None if it is copied through memory. An unchunked variable is cut into scanlines.
    chunk: tuple[int, ...] | None
    #: The code, the flags and the options of each filter, and the filters' names for messages.
    filters: tuple[tuple[int, int, tuple[int, ...]], ...]
    filter_names: tuple[str, ...]
    #: Where an unchunked variable starts in the file.
    offset: int | None
    #: Why its chunks cannot be copied, if they cannot.
    obstacle: str | None

    @property
    def along(self) -> int | None:
        """The axis of the scanlines."""
        names = [posixpath.basename(path) for path in self.dimensions]
        return names.index("scanline") if "scanline" in names else None

    @property
    def is_ragged(self) -> bool:
        return self.name.endswith(RAGGED) and self.dtype == object

    def covered(self, wanted: Mask) -> Mask:
        """The scanlines that come with the chunks of the `wanted` ones."""
        if self.chunk is None or self.along is None:
            return np.ones_like(wanted)
        step = self.chunk[self.along]
        touched = np.logical_or.reduceat(wanted, np.arange(0, len(wanted), step))
        return np.repeat(touched, step)[: len(wanted)]

    def origins(self, wanted: Mask | None) -> set[Origin]:
        """The origins of the chunks that hold the `wanted` scanlines. With None, of all."""
        assert self.chunk is not None
        starts: list[Sequence[int]] = [*map(range, [0] * len(self.shape), self.shape, self.chunk)]
        if wanted is not None and self.along is not None:
            covered = self.covered(wanted)
            starts[self.along] = [line for line in starts[self.along] if covered[line]]
        return set(product(*starts))


class RemoteNetcdf:
    """A remote file's layout and values. Each method fetches what it needs."""

    def __init__(self, remote: RemoteBytes) -> None:
        self.bytes = remote

    def read(self, function: Callable[[h5py.File], T]) -> T:
        def opened() -> T:
            with LIBRARY_LOCK, h5py.File(self.bytes, "r") as file:
                return function(file)

        return self._completing(opened)

    def _completing(self, function: Callable[[], T]) -> T:
        def guarded() -> T:
            try:
                return function()
            except Exception as error:
                if is_read_failure(error) or isinstance(error, deflate.DeflateError):
                    raise Corrupt(f"HDF5 cannot read it ({error})") from None
                raise

        return self.bytes.completing(guarded)

    def names_below(self, group: str) -> list[str]:
        """The paths of all variables in a group and its subgroups."""

        def members(file: h5py.File) -> list[tuple[str, bool]]:
            found = file[group].items() if group in file else ()
            kinds = h5py.Dataset, h5py.Group
            return [(k, isinstance(v, h5py.Group)) for k, v in found if isinstance(v, kinds)]

        paths = [(f"{group}/{name}", is_group) for name, is_group in self.read(members)]
        return [x for path, deeper in paths for x in (self.names_below(path) if deeper else [path])]

    def variables(self, names: Iterable[str]) -> dict[str, RemoteVariable]:
        """Those of the named variables that the file has, preceded by their dimensions."""
        found = {x: one for x in names if (one := self.read(partial(_describe, name=x)))}
        dimensions = dict.fromkeys(x for one in found.values() for x in one.dimensions)
        return (self.variables(dimensions) if dimensions else {}) | found

    def attributes(self, group: str) -> Attributes | None:
        return self.read(lambda file: _attributes(file[group]) if group in file else None)

    def values(self, name: str) -> Array:
        return self.read(lambda file: np.asarray(file[name][()]))

    def chunks(self, variable: RemoteVariable, origins: set[Origin]) -> list[Chunk]:
        """Where these chunks lie. Those that were never written are left out."""
        if variable.obstacle:
            raise CannotCrop(f"{variable.name} {variable.obstacle}")
        assert variable.chunk is not None
        size = math.prod(variable.chunk) * _item_bytes(variable)
        if (offset := variable.offset) is not None:
            return [Chunk(x, offset + size * sum(x), size) for x in sorted(origins)]

        def listed(file: h5py.File) -> list[Any]:
            found = []

            def visit(chunk: Any) -> bool | None:
                if chunk.chunk_offset in origins:
                    found.append(chunk)
                return len(found) == len(origins) or None  # The rest of the index is not fetched.

            file[variable.name].id.chunk_iter(visit)
            return found

        found = self.read(listed) if origins else []
        if any(x.size > 2 * size + 64 or x.byte_offset + x.size > self.bytes.size for x in found):
            raise Corrupt(f"the list of the chunks of {variable.name} is damaged")
        return [Chunk(x.chunk_offset, x.byte_offset, x.size, x.filter_mask) for x in found]

    def references(self, variable: RemoteVariable, wanted: Mask) -> dict[range, Array]:
        """Where the vectors of a ragged variable lie, for a few scanlines at a time."""
        chunks = self.chunks(variable, variable.origins(wanted))
        self.bytes.fetch(self.bytes.plan((chunk.extent for chunk in chunks), share=0.25))

        def read(file: h5py.File, scanlines: range) -> Array | None:
            return read_references(file[variable.name], scanlines, self.bytes.at)

        found = {}
        edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges.tolist():
            if (references := self.read(partial(read, scanlines=range(start, stop)))) is None:
                raise CannotCrop(f"{variable.name} is stored in an unknown way")
            if references["length"].max() > limits.MAX_SMALL_PIXELS:
                raise Corrupt(f"a pixel of {variable.name} has too many values")
            for at in range(0, stop - start, 8 * _RAGGED_SCANLINES):
                part = references[at : at + 8 * _RAGGED_SCANLINES]
                found[range(start + at, start + at + len(part))] = part
        return found

    def vectors(self, references: Array) -> Array:
        """[scanline, row] arrays, as h5py takes them."""
        lengths = references["length"].ravel().tolist()
        values = np.zeros((*references.shape, max(*lengths, 1)), np.float32)
        if not self._completing(lambda: follow_references(references, self.bytes.at, values)):
            raise Corrupt("some small pixels are not where the file says")
        pairs = zip(values.reshape(len(lengths), -1), lengths, strict=True)
        vectors = np.fromiter((vector[:length] for vector, length in pairs), object, len(lengths))
        return vectors.reshape(references.shape)

    def verified(self, variable: RemoteVariable, chunk: Chunk) -> bytes:
        """A chunk's stored bytes. Inflating checks them, since a part of a file has no MD5."""
        assert variable.chunk is not None
        data, itemsize = self.bytes.at(chunk.offset, chunk.size), variable.dtype.itemsize
        applied = [x[0] for at, x in enumerate(variable.filters) if not chunk.skipped >> at & 1]
        try:
            decode(data, applied, math.prod(variable.chunk) * itemsize, itemsize)
        except (OSError, deflate.DeflateError):
            raise Corrupt(f"a chunk of {variable.name} does not inflate") from None
        return data


def heap_extents(references: Iterable[Array]) -> list[Extent]:
    """Where the heaps probably lie. Only its own header tells how long a heap is."""
    starts = {int(x) for part in references for x in np.unique(part["address"][part["length"] > 0])}
    return [(start, start + _HEAP_BYTES) for start in starts]


def _item_bytes(variable: RemoteVariable) -> int:
    return _REFERENCE_BYTES if variable.is_ragged else variable.dtype.itemsize


def _describe(file: h5py.File, name: str) -> RemoteVariable | None:
    if not isinstance(dataset := file.get(name), h5py.Dataset):
        return None
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(at) for at in range(properties.get_nfilters())]
    attributes = _attributes(dataset)
    if dataset.is_scale:
        attributes["NAME"] = dataset.attrs.get("NAME", b"")
    variable = RemoteVariable(
        name,
        dataset.shape,
        dataset.maxshape,
        dataset.dtype,
        attributes,
        tuple(_dimension(file, name, x) for x in dataset.attrs.get("DIMENSION_LIST", ())),
        dataset.chunks,
        tuple((code, flags, options) for code, flags, options, _ in filters),
        tuple(x[3].decode(errors="replace") or f"filter {x[0]}" for x in filters),
        None,
        None,
    )
    if dataset.dtype.kind not in "fiu" and not variable.is_ragged:
        return replace(variable, chunk=None, filters=())
    if dataset.chunks is not None:
        if plain_filters(dataset) is None:
            return replace(variable, obstacle="has filters that cannot be verified")
        located = can_locate(file, dataset) and not file.userblock_size
        return variable if located else replace(variable, obstacle="has an unusual index")
    along, offset = variable.along, dataset.id.get_offset()
    by_scanline = along is not None and math.prod(dataset.shape[:along]) == 1
    if by_scanline and along is not None and offset is not None and dataset.ndim > along + 1:
        return replace(
            variable, chunk=(1,) * (along + 1) + dataset.shape[along + 1 :], offset=offset
        )
    if variable.is_ragged or dataset.nbytes > _MAX_VALUES_BYTES:
        return replace(variable, chunk=dataset.shape, obstacle="is not stored by scanlines")
    return variable


def _dimension(file: h5py.File, name: str, references: Sequence[h5py.Reference]) -> str:
    """A dimension's path. Asking HDF5 for that would have it search the whole file."""
    address = h5py.h5o.get_info(file[references[0]].id).addr if len(references) else None
    while name != "/":
        group = file[name := posixpath.dirname(name)].id
        for member in group:
            if group.links.get_info(member).u == address:
                return posixpath.join(name, member.decode())
    raise CannotCrop("it is not laid out as netCDF")


def _attributes(owner: h5py.HLObject) -> Attributes:
    """A group's or a variable's attributes, with types that h5py writes back as they were."""
    return {name: owner.attrs[name] for name in owner.attrs if name not in _OF_DIMENSIONS}


class LocalCopy:
    """The file that is being written. Other threads may use HDF5 between its calls."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def add_group(self, name: str, attributes: Attributes) -> None:
        with LIBRARY_LOCK:
            if name not in self._file:
                self._file.create_group(name, track_order=True)
            for key, value in attributes.items():
                # netCDF's usual texts have a fixed length.
                fixed = isinstance(value, str) and value.isascii() and value
                self._file[name].attrs[key] = np.bytes_(value) if fixed else value

    def add_variable(self, variable: RemoteVariable, values: Array | None) -> None:
        """Create a variable, after its group and dimensions. Unwritten chunks read as missing."""
        chunk, properties = variable.chunk, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        if variable.is_ragged:
            chunk = (1, min(_RAGGED_SCANLINES, variable.shape[1]), *variable.shape[2:])
            properties.set_deflate(1)
        elif chunk is not None:
            for code, flags, options in variable.filters:
                properties.set_filter(code, flags, options)
        default = netCDF4.default_fillvals.get(variable.dtype.str[1:], 0)
        fill = np.ravel(variable.attributes.get("_FillValue", default))[0]
        with LIBRARY_LOCK:
            dataset = self._file.create_dataset(
                variable.name,
                variable.shape,
                variable.dtype,
                values,
                chunks=chunk,
                maxshape=variable.maxshape if chunk else None,
                fillvalue=fill if chunk and not variable.is_ragged else None,
                dcpl=properties,
                track_order=True,
            )
            for key, value in variable.attributes.items():
                if key == "NAME":
                    dataset.make_scale(value)
                else:
                    dataset.attrs[key] = value
            for axis, path in enumerate(variable.dimensions):
                dataset.dims[axis].attach_scale(self._file[path])

    def add_chunks(self, variable: RemoteVariable, chunks: Iterable[tuple[Chunk, bytes]]) -> None:
        with LIBRARY_LOCK:
            dataset = self._file[variable.name]
        for chunk, data in chunks:
            with LIBRARY_LOCK:
                dataset.id.write_direct_chunk(chunk.origin, data, chunk.skipped)
        with LIBRARY_LOCK:
            dataset.id.close()

    def add_vectors(self, variable: RemoteVariable, scanlines: range, vectors: Array) -> None:
        # Plain assignment would take vectors of equal length for a further dimension.
        where = np.s_[0, scanlines.start : scanlines.stop]
        with LIBRARY_LOCK:
            self._file[variable.name].write_direct(vectors.view(variable.dtype), dest_sel=where)


@contextmanager
def local_copy(path: Path) -> Iterator[LocalCopy]:
    """A new file, or one that is to be enlarged."""
    with LIBRARY_LOCK:
        file = h5py.File(path, "a", track_order=True)
    try:
        yield LocalCopy(file)
    finally:
        with LIBRARY_LOCK:
            file.close()
