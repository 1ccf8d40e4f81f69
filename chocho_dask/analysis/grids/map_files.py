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
from chocho_dask.analysis.grids.map_layout import CELL_BOUNDS, Band, Layout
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
    remove_sidecars,
    write_error,
)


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


def write_maps(path: Path, layout: Layout, bands: Iterable[Band]) -> None:
    writers = {NETCDF: _write_netcdf, ZARR: _write_zarr, GEOTIFF: write_geotiff}
    writers[map_format(path)](path, layout, bands)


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
            maps = xr.open_dataset(path.absolute(), engine=engine, cache=False)
    except (OSError, RuntimeError, ValueError) as error:
        cause = f"the store is damaged ({error})" if path.is_dir() else read_failure(path, error)
        raise InputError(path, cause) from error
    # Assigning in place keeps the Dataset's hold on the file, which `close` needs.
    maps.coords.update(
        {name: maps[name].variable for name in CELL_BOUNDS if name in maps.data_vars}
    )
    return maps


def _write_netcdf(path: Path, layout: Layout, bands: Iterable[Band]) -> None:
    with atomic(path) as partial:
        with LIBRARY_LOCK:
            _write_netcdf_skeleton(partial.absolute(), layout)
        for step, rows, maps in bands:
            with LIBRARY_LOCK, h5py.File(partial, "r+") as file:
                for name in layout.maps:
                    _store_chunks(file[name], step, rows.start, maps[name])


def _write_netcdf_skeleton(path: Path, layout: Layout) -> None:
    layout.frame.reset_coords().to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as dataset:
        for name, one in layout.maps.items():
            variable = dataset.createVariable(
                name, one.dtype, one.dimensions, compression="zlib", complevel=1, shuffle=True,
                chunksizes=layout.chunks(name), endian="little",
                fill_value=np.nan if "f" in one.dtype else None,
            )  # fmt: skip
            variable.setncatts(one.placed)


def _store_chunks(target: h5py.Dataset, step: int, first_row: int, values: Array) -> None:
    """Compress a band's chunks with ISA-L. HDF5's own zlib would take longer than the gridding."""
    dtype, store = target.dtype, target.id.write_direct_chunk
    rows, columns = target.chunks[-2:]
    *layers, height, width = values.shape
    starts = itertools.product(
        np.ndindex(*layers), range(0, height, rows), range(0, width, columns)
    )
    for layer, row, column in starts:
        part = values[layer][row : row + rows, column : column + columns]
        if np.isnan(part).all():  # A chunk that is not stored reads as the fill value.
            continue
        chunk = np.zeros((rows, columns), dtype)
        chunk[: len(part), : part.shape[1]] = part
        planes = np.ascontiguousarray(chunk.view(np.uint8).reshape(chunk.size, -1).T)
        store((step, *layer, first_row + row, column), isal_zlib.compress(planes.data, 1))


def _write_zarr(path: Path, layout: Layout, bands: Iterable[Band]) -> None:
    import zarr

    empty = {k: da.empty(layout.shape(k), dtype=x.dtype, chunks=-1) for k, x in layout.maps.items()}
    partial, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for _ in range(2))
    try:
        # With no fill value, as for the count, a chunk that is not stored is undefined.
        with zarr.config.set({"array.write_empty_chunks": True}):
            layout.with_arrays(empty).reset_coords().to_zarr(
                partial, zarr_format=2, consolidated=True, compute=False, safe_chunks=False,
                encoding={name: {"chunks": layout.chunks(name)} for name in empty},
            )  # fmt: skip
        for step, rows, maps in bands:
            for name in empty:
                with zarr.config.set({"array.write_empty_chunks": True}):
                    zarr.open_array(partial / name, mode="r+")[step, ..., rows, :] = maps[name]
        if path.exists():
            path.rename(old)
        partial.rename(path)
        remove_sidecars(path)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
