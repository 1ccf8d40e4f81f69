"""Writing and opening maps as CF netCDF, Zarr or GeoTIFF."""

import itertools
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

import dask.array as da
import h5py
import netCDF4
import numpy as np
import xarray as xr
from isal import isal_zlib

from chocho_dask.analysis.grids.geotiff import is_tiff, open_geotiff, write_geotiff
from chocho_dask.analysis.grids.map_layout import Layout, Maps
from chocho_dask.arrays import Array
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import (
    GEOTIFF,
    LIBRARY_LOCK,
    NETCDF,
    ZARR,
    atomic,
    output_format,
    read_failure,
    write_error,
)

_CHUNK = (180, 360)


def map_format(path: Path) -> str:
    """The format that an output's name asks for. Any other name is refused."""
    return output_format(path, (NETCDF, ZARR, GEOTIFF))


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def check_map_target(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that would overwrite an input, or something that is not a grid."""
    kind = map_format(path)
    if path.exists() and any(path.samefile(given) for given in inputs):
        raise ChochoError(f"{path}: the output would overwrite an input")
    if path.exists() and not (is_zarr(path) if kind == ZARR else path.is_file()):
        raise ChochoError(f"{path}: something other than a grid has this name")


def write_maps(path: Path, layout: Layout, steps: Iterable[Maps]) -> None:
    writers = {NETCDF: _write_netcdf, ZARR: _write_zarr, GEOTIFF: write_geotiff}
    writers[map_format(path)](path, layout, steps)


def open_maps(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(path, "there is no such file or folder")
    if path.is_dir() and not is_zarr(path):
        raise InputError(path, "this is a folder, and not a grid")
    if is_tiff(path):
        return open_geotiff(path)
    engine = "zarr" if path.is_dir() else "netcdf4"
    try:
        with LIBRARY_LOCK:
            return xr.open_dataset(path.absolute(), engine=engine, cache=False)
    except (OSError, RuntimeError, ValueError) as error:
        cause = f"the store is damaged ({error})" if path.is_dir() else read_failure(path, error)
        raise InputError(path, cause) from error


def _chunks(layout: Layout, name: str) -> tuple[int, ...]:
    *outer, rows, columns = layout.shape(name)
    return *(1 for _ in outer), min(rows, _CHUNK[0]), min(columns, _CHUNK[1])


def _write_netcdf(path: Path, layout: Layout, steps: Iterable[Maps]) -> None:
    with atomic(path) as partial:
        with LIBRARY_LOCK:
            _write_netcdf_skeleton(partial.absolute(), layout)
        for step, maps in enumerate(steps):
            with LIBRARY_LOCK, h5py.File(partial, "r+") as file:
                for name in layout.maps:
                    for layer in np.ndindex(maps[name].shape[:-2]):
                        _store_chunks(file[name], (step, *layer), maps[name][layer])


def _write_netcdf_skeleton(path: Path, layout: Layout) -> None:
    layout.frame.to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as dataset:
        for name, one in layout.maps.items():
            variable = dataset.createVariable(
                name, one.dtype, one.dimensions, compression="zlib", complevel=1, shuffle=True,
                chunksizes=_chunks(layout, name), endian="little",
                fill_value=np.nan if "f" in one.dtype else None,
            )  # fmt: skip
            variable.setncatts(one.placed)


def _store_chunks(target: h5py.Dataset, at: tuple[int, ...], values: Array) -> None:
    """Compress a map's chunks with ISA-L. HDF5's own zlib would take longer than the gridding."""
    rows, columns = target.chunks[-2:]
    corners = itertools.product(range(0, len(values), rows), range(0, values.shape[1], columns))
    for row, column in corners:
        part = values[row : row + rows, column : column + columns]
        chunk = np.zeros((rows, columns), target.dtype)
        chunk[: len(part), : part.shape[1]] = part
        planes = np.ascontiguousarray(chunk.view(np.uint8).reshape(chunk.size, -1).T)
        target.id.write_direct_chunk((*at, row, column), isal_zlib.compress(planes.data, 1))


def _write_zarr(path: Path, layout: Layout, steps: Iterable[Maps]) -> None:
    import zarr

    empty = {k: da.empty(layout.shape(k), dtype=x.dtype, chunks=-1) for k, x in layout.maps.items()}
    partial, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for _ in range(2))
    try:
        # With no fill value, as for the count, a chunk that is not stored is undefined.
        with zarr.config.set({"array.write_empty_chunks": True}):
            layout.with_arrays(empty).to_zarr(
                partial, zarr_format=2, consolidated=True, compute=False, safe_chunks=False,
                encoding={name: {"chunks": _chunks(layout, name)} for name in empty},
            )  # fmt: skip
        for step, maps in enumerate(steps):
            for name in empty:
                with zarr.config.set({"array.write_empty_chunks": True}):
                    zarr.open_array(partial / name, mode="r+")[step] = maps[name]
        if path.exists():
            path.rename(old)
        partial.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
