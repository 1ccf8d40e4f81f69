"""Using netCDF and HDF5 in a task, while xarray reads or writes netCDF in other threads."""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

from chocho_dask.formats.files import LIBRARY_LOCK

Result = TypeVar("Result")


def in_turn_with_xarray(read: Callable[..., Result]) -> Callable[..., Result]:
    """`read` under xarray's lock too. Without it, `to_netcdf` on our Datasets can crash Python.

    The lock's name travels with the task, since a worker's own is not the one in xarray's tasks.
    `read` must not take that lock again, as it would by opening a file through xarray.
    """
    from xarray.backends.locks import HDF5_LOCK

    return functools.partial(_locked, HDF5_LOCK.token, read)


def _locked(token: Any, read: Callable[..., Result], *args: Any, **options: Any) -> Result:
    # A worker that has not imported xarray runs none of its tasks, and is spared the import.
    lock = getattr(sys.modules.get("xarray.backends.locks"), "SerializableLock", None)
    # Our lock is taken first everywhere, also around calls of xarray, so the two cannot deadlock.
    with LIBRARY_LOCK, nullcontext() if lock is None else lock(token):
        return read(*args, **options)
