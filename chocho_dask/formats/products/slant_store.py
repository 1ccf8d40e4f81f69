"""The Zarr store of one granule's slant columns, the checkpoint between the fit and the rest."""

import math
import shutil
import struct
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.doas.basis import Term
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import atomic, write_error
from chocho_dask.formats.products.layout import FLAGS

FORMAT_VERSION = 1

_PIXEL = ("scanline", "ground_pixel")
#: The flags are written last, so a block whose flags are stored is complete.
VARIABLES = {
    "fitted_slant_columns": (*_PIXEL, "number_of_slant_columns"),
    "fitted_slant_columns_precision": (*_PIXEL, "number_of_slant_columns"),
    "fitted_root_mean_square": _PIXEL,
    "fitted_radiance_shift": _PIXEL,
    "fitted_radiance_squeeze": _PIXEL,
    "scene_inhomogeneity_factor": _PIXEL,
    "scene_mean_radiance": _PIXEL,
    FLAGS: _PIXEL,
}
_BLOSC: Any = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle", "typesize": 4, "blocksize": 0}
_TRANSPOSE: Any = {"name": "transpose", "configuration": {"order": (0, 2, 1)}}
#: A Blosc chunk begins with its sizes, unpacked and packed.
_HEADER = struct.Struct("<4xI4xI")


@dataclass(frozen=True)
class SlantStore:
    """Each block of scanlines is one chunk of each array, so tasks never share a file.

    Zarr lays the arrays out, and tasks move the chunks themselves at a third of its cost. Noise
    does not compress. But with each term's values together and their bits sorted by rank, LZ4 drops
    the exponents, the night and the bits that the errors do not use.
    """

    path: Path
    block_scanlines: int
    rows: int
    terms: tuple[Term, ...]

    def create(self, scanlines: int, **attributes: Any) -> None:
        """Lay out the empty arrays, unless they are there. They appear all at once."""
        import zarr

        if self._is_laid_out():
            return
        attributes |= {
            "format_version": FORMAT_VERSION,
            "term_names": [term.name for term in self.terms],
            "term_units": [term.unit for term in self.terms],
        }
        partial = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}.part")
        try:
            group = zarr.open_group(partial, mode="w", zarr_format=3, attributes=attributes)
            for name, dimensions in VARIABLES.items():
                group.create_array(
                    name,
                    shape=(scanlines, *self._shape(name)[1:]),
                    chunks=self._shape(name),
                    dtype=_dtype(name),
                    fill_value=0xFFFFFFFF if name == FLAGS else np.nan,
                    dimension_names=dimensions,
                    serializer={"name": "bytes", "configuration": {"endian": "little"}},
                    filters=[_TRANSPOSE] if len(dimensions) == 3 else None,
                    compressors=[{"name": "blosc", "configuration": _BLOSC}],
                    chunk_key_encoding={"name": "default", "separator": "."},
                )
            shutil.rmtree(self.path, ignore_errors=True)
            partial.rename(self.path)
        except OSError as error:
            shutil.rmtree(partial, ignore_errors=True)
            raise write_error(self.path, error) from error

    def _is_laid_out(self) -> bool:
        """Whether each zarr.json is there. A power cut or a purge of old files can remove some."""
        described = [self.path / name / "zarr.json" for name in ("", *VARIABLES)]
        return all(path.is_file() and path.stat().st_size > 0 for path in described)

    def holds(self, scanlines: range) -> bool:
        """Whether a block is there, also after a power cut has cut some of its files short."""
        return all(self._is_whole(name, scanlines) for name in VARIABLES)

    def _is_whole(self, name: str, scanlines: range) -> bool:
        path = self._chunk(name, scanlines)
        try:
            with path.open("rb", buffering=0) as file:
                sizes = _HEADER.unpack(file.read(_HEADER.size))
            return sizes == (4 * math.prod(self._shape(name)), path.stat().st_size)
        except (FileNotFoundError, struct.error):
            return False

    def write(self, scanlines: range, values: Mapping[str, Array]) -> None:
        for name in VARIABLES:
            block = values[name].astype(_dtype(name), copy=False)
            if lacking := self.block_scanlines - len(block):
                block = np.concatenate([block, np.zeros((lacking, *block.shape[1:]), block.dtype)])
            with atomic(self._chunk(name, scanlines), durable=False) as partial:
                partial.write_bytes(_codec().encode(np.ascontiguousarray(block.swapaxes(1, -1))))

    def read(self, scanlines: range, names: Iterable[str] = VARIABLES) -> dict[str, Array]:
        """Some variables in any scanlines whose blocks have been written.

        In memory, each term's values stay together, since most uses are of single terms.
        """
        size = self.block_scanlines
        starts = range(scanlines.start - scanlines.start % size, scanlines.stop, size)
        blocks, first = [range(at, at + size) for at in starts], scanlines.start % size
        values = {}
        for name in names:
            whole = np.empty((len(blocks), size, *self._shape(name)[:0:-1]), _dtype(name))
            for block, into in zip(blocks, whole, strict=True):
                self._read_chunk(name, block, into)
            part = whole.reshape(-1, *whole.shape[2:])[first : first + len(scanlines)]
            values[name] = part.swapaxes(1, -1)
        return values

    def _read_chunk(self, name: str, scanlines: range, into: Array) -> None:
        path = self._chunk(name, scanlines)
        if self._is_whole(name, scanlines):
            with suppress(RuntimeError, FileNotFoundError):
                _codec().decode(path.read_bytes(), into)
                return
            path.unlink(missing_ok=True)  # So that the next run fits the block again.
        raise ChochoError(f"{self.path} lost data during the run; run the same command again")

    def _shape(self, name: str) -> tuple[int, ...]:
        return (self.block_scanlines, self.rows, len(self.terms))[: len(VARIABLES[name])]

    def _chunk(self, name: str, scanlines: range) -> Path:
        index = scanlines.start // self.block_scanlines
        return self.path / name / f"c.{index}{'.0' * (len(VARIABLES[name]) - 1)}"


def _codec() -> Any:
    from numcodecs import Blosc

    return Blosc(_BLOSC["cname"], _BLOSC["clevel"], Blosc.BITSHUFFLE)


def _dtype(name: str) -> str:
    return "<u4" if name == FLAGS else "<f4"
