"""Compressing blocks of pixels into HDF5 chunks, which wait on disk for their file's writer.

They wait on disk, not in Dask: an orbit's are 400 MB, and the writer holds one at a time.
"""

import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal import isal_zlib

from chocho_dask.amf.apriori import LAYERS
from chocho_dask.arrays import Array
from chocho_dask.compiled.jit import kernel
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import write_error
from chocho_dask.formats.products.layout import (
    CORNERS,
    EXACT,
    L2_VARIABLES,
    REFINED_VARIABLES,
    Variable,
)

_FIXED_SIZES = {"corner": CORNERS, "layer": LAYERS}
_EXPONENT = 0x7F800000
_NAN = 0x7FC00000


def encode_block(values: Mapping[str, Array], chunk_scanlines: int) -> dict[str, bytes]:
    """One chunk for each variable of a block of at most `chunk_scanlines` scanlines.

    Values are [scanline, row, ...] in the file's units (`qa_value` in hundredths), with NaN for
    missing. A variable that is left out, here or in the result, reads as its fill value.
    """
    chunks = {}
    pixels = next((array.shape[:2] for array in values.values()), ())
    for name, array in values.items():
        variable = L2_VARIABLES.get(name) or REFINED_VARIABLES[name]
        _check_shape(variable, array.shape, pixels, chunk_scanlines)
        size = chunk_scanlines * array[0].size
        shuffle = _float_planes if variable.dtype[0] == "f" else _integer_planes
        planes = shuffle(variable, array, size)
        if planes is not None:
            chunks[name] = _deflate(planes)
    return chunks


def round_as_stored(name: str, values: Array) -> Array:
    """Round a variable's float32 values in place, to the bits that its file would keep."""
    words, dropped = values.view(np.uint32), EXACT - L2_VARIABLES[name].bits
    words += (words >> dropped & 1) + ((1 << dropped - 1) - 1)
    words &= 0xFFFFFFFF << dropped & 0xFFFFFFFF
    return values


def shorten_chunk(chunk: bytes, itemsize: int, chunk_scanlines: int, scanlines: int) -> bytes:
    """Cut a chunk down to its first scanlines, since HDF5 allows none longer than its variable."""
    planes = np.frombuffer(isal_zlib.decompress(chunk), np.uint8)
    kept = planes.reshape(itemsize, chunk_scanlines, -1)[:, :scanlines]
    return _deflate(np.ascontiguousarray(kept).reshape(itemsize, -1))


def _check_shape(
    variable: Variable, shape: tuple[int, ...], pixels: tuple[int, ...], chunk_scanlines: int
) -> None:
    """HDF5 does not check a compressed chunk, so a wrong shape would only show on reading."""
    last = tuple(_FIXED_SIZES.get(name, shape[-1]) for name in variable.dimensions[3:])
    if not variable.per_pixel or shape != pixels + last or not 0 < shape[0] <= chunk_scanlines:
        raise ValueError(f"{variable.name} of shape {shape} is no block of {variable.dimensions}")


def _deflate(planes: Array) -> bytes:
    return isal_zlib.compress(planes.data, 1)


def _integer_planes(variable: Variable, array: Array, size: int) -> Array:
    """[byte, value] as HDF5's shuffle filter orders them."""
    padded = np.full(size, variable.fill, f"<{variable.dtype}")
    flat = array.ravel()
    present = np.isfinite(flat) if flat.dtype.kind == "f" else True
    np.copyto(padded[: flat.size], flat, casting="unsafe", where=present)
    return np.ascontiguousarray(padded.view(np.uint8).reshape(size, -1).T)


def _float_planes(variable: Variable, array: Array, size: int) -> Array | None:
    """[byte, value] as HDF5's shuffle filter orders them, or None if all values are missing."""
    with np.errstate(over="ignore"):
        flat = np.ascontiguousarray(array, np.float32).ravel()
    flat.flags.writeable = False  # One signature for the kernels, whatever the caller's array.
    planes = np.empty((np.dtype(variable.dtype).itemsize, size), np.uint8)
    planes[:, flat.size :] = np.array([np.nan], f"<{variable.dtype}").view(np.uint8)[:, None]
    if variable.dtype == "f8":
        present = _widen_and_shuffle(flat, planes)
    else:
        present = _round_and_shuffle(flat.view(np.uint32), EXACT - variable.bits, planes)
    return planes if present else None


@kernel
def _round_and_shuffle(words: Array, dropped: int, planes: Array) -> bool:
    """Round float32 to nearest, ties to even, and scatter the bytes. Infinity becomes NaN."""
    odd = np.uint32(1 if dropped else 0)
    shift = np.uint32(dropped)
    half = np.uint32(((1 << dropped) - 1) >> 1)
    mask = np.uint32(0xFFFFFFFF << dropped & 0xFFFFFFFF)
    first, second, third, fourth = planes[0], planes[1], planes[2], planes[3]
    present = np.uint32(0)
    for i in range(words.size):
        word = words[i]
        finite = np.uint32(word & _EXPONENT) != np.uint32(_EXPONENT)
        rounded = np.uint32((word + half + (np.uint32(word >> shift) & odd)) & mask)
        word = rounded if finite else np.uint32(_NAN)
        present = np.uint32(present | np.uint32(finite))
        first[i] = word
        second[i] = word >> 8
        third[i] = word >> 16
        fourth[i] = word >> 24
    return bool(present)


@kernel
def _widen_and_shuffle(values: Array, planes: Array) -> bool:
    """Scatter the bytes of float32 values as float64, of which the lowest three are zero."""
    fourth, fifth, sixth, seventh, eighth = planes[3], planes[4], planes[5], planes[6], planes[7]
    present = False
    for i in range(values.size):
        finite = abs(values[i]) < np.inf
        word = np.float64(values[i] if finite else np.nan).view(np.int64)
        present |= finite
        fourth[i] = word >> 24
        fifth[i] = word >> 32
        sixth[i] = word >> 40
        seventh[i] = word >> 48
        eighth[i] = word >> 56
    for plane in range(3):
        zeros = planes[plane]
        for i in range(values.size):
            zeros[i] = 0
    return present


@dataclass(frozen=True)
class Spooled:
    path: Path
    first_scanline: int
    #: Bytes of each variable's chunk, in the file's order.
    sizes: dict[str, int]


def spool(folder: Path, first_scanline: int, chunks: Mapping[str, bytes]) -> Spooled:
    # A task may run twice, even at the same time, so each try has a file of its own.
    path = folder / f"{first_scanline}-{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(chunks.values())
    except OSError as error:
        raise write_error(path, error) from error
    return Spooled(path, first_scanline, {name: len(chunk) for name, chunk in chunks.items()})


def unspool(blocks: Iterable[Spooled]) -> Iterator[tuple[int, dict[str, bytes]]]:
    for block in blocks:
        if not block.path.is_file() or block.path.stat().st_size != sum(block.sizes.values()):
            raise ChochoError(f"{block.path} was lost during the run; run the same command again")
        with block.path.open("rb") as file:
            chunks = {name: file.read(size) for name, size in block.sizes.items()}
        yield block.first_scanline, chunks
