"""Cheaper starts and ends for the processes that are ours alone: the command and its workers."""

import atexit
import gc


def quiet_collector() -> None:
    """Importing Dask, numba and the rest makes a million objects that live until the end.

    By default Python searches them for garbage again and again, and once more when it exits,
    which costs each process two seconds.
    """
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)


def dask_setup(_worker: object) -> None:
    """Dask calls this in a worker that is told to preload this module."""
    quiet_collector()
