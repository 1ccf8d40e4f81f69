"""A lazy Dataset of pixels as one flat netCDF file."""

from pathlib import Path

import dask
import numpy as np
import xarray as xr

from chocho_dask import __version__
from chocho_dask.formats.files import LIBRARY_LOCK, atomic, check_format_version
from chocho_dask.formats.text import as_utf8

FORMAT_VERSION = 1


def check_pixels(pixels: xr.Dataset) -> None:
    """Refuse a newer file of this kind, which the user has opened with xarray."""
    if pixels.attrs.get("product_type") == "kernels":
        source = pixels.encoding.get("source", "the Dataset")
        check_format_version(source, pixels.attrs.get("format_version"), FORMAT_VERSION)


def write_pixels(path: Path, pixels: xr.Dataset, product: str, history: str) -> None:
    described = pixels.assign_attrs(
        source=f"chocho-dask {__version__}",
        history=as_utf8(history),
        product_type=product,
        format_version=np.int32(FORMAT_VERSION),
    )
    encoding = {
        name: {"zlib": True, "complevel": 1, "chunksizes": variable.data.chunksize}
        for name, variable in described.variables.items()
        if variable.chunks
    }
    # Tasks read netCDF while xarray writes it, and the library takes one thread at a time.
    with atomic(path) as partial, LIBRARY_LOCK, dask.config.set(scheduler="synchronous"):
        described.to_netcdf(partial.absolute(), engine="netcdf4", encoding=encoding)
