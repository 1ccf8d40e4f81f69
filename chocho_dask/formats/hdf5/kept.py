"""Keeping an inflated chunk for the next blocks of scanlines, so that it is inflated only once.

Short chunks wait in memory. But netCDF by default gives a pixel variable one chunk for the whole
orbit, or a few, and all of those together would double a worker's memory. So they wait in
temporary files, which the workers on one host share. Such a file lasts while a process holds a
lock on it.
"""

import atexit
import errno
import functools
import hashlib
import logging
import math
import mmap
import os
import shutil
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.compiled.jit import private_folder

if sys.platform != "win32":
    import fcntl

log = logging.getLogger(__name__)

#: Names a chunk. Its first item is the identity of the chunk's file.
Key = tuple[Any, ...]


class InMemory:
    """The chunks that were used last, up to a number of bytes."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes, self.chunks = most_bytes, OrderedDict[Key, Array]()
        self._dropped = OrderedDict[Key, None]()

    def get(self, key: Key, inflate: Callable[[], Array]) -> Array:
        if key in self.chunks:
            self.chunks.move_to_end(key)
            return self.chunks[key]
        chunk = self.chunks[key] = inflate()
        held = sum(array.nbytes for array in self.chunks.values())
        while held > self.most_bytes:
            oldest, array = self.chunks.popitem(last=False)
            held -= array.nbytes
            self._dropped[oldest] = None
            if len(self._dropped) > _REMEMBERED:
                self._dropped.popitem(last=False)
        return chunk

    def has_just_dropped(self, key: Key) -> bool:
        """Whether the chunk was lately dropped. If it is needed again, this cache is too small."""
        return key in self._dropped


#: About as many chunks as one block reads of an L2 file.
_REMEMBERED = 64
#: A process holds this many temporary files at most. Beyond this many bytes, which is three orbits'
#: geolocation and NO2 fields, it holds only those of the granule that it is reading.
_MOST_FILES, _MOST_BYTES = 200, 512 * 2**20
_held: OrderedDict[Key, tuple[BinaryIO, int]] = OrderedDict()


def on_disk(
    key: Key, shape: tuple[int, ...], dtype: np.dtype[Any], parts: Callable[[], Iterable[Array]]
) -> Array | None:
    """The array whose bytes `parts` yields, mapped from a file. None if there can be no file.

    Only the pages that are used take up memory, and only as long as the array exists.
    """
    size = math.prod(shape) * dtype.itemsize
    if key not in _held:
        if (file := _open(key, size, parts)) is None:
            return None
        _held[key] = file, size
        _drop_oldest(key[0])
    _held.move_to_end(key)
    mapped = mmap.mmap(_held[key][0].fileno(), size, access=mmap.ACCESS_READ)
    return np.frombuffer(mapped, dtype).reshape(shape)


def _open(key: Key, size: int, parts: Callable[[], Iterable[Array]]) -> BinaryIO | None:
    if (folder := _folder()) is None:
        return None
    try:
        if shutil.disk_usage(folder).free < 2 * size:
            raise OSError(errno.ENOSPC, "it is nearly full")
        file = (folder / hashlib.sha256(repr(key).encode()).hexdigest()[:32]).open("a+b", 0)
    except OSError as error:
        _warn_once(folder, error.strerror)
        return None
    try:
        _fill_or_await(file, size, parts)
    except BaseException as error:
        file.close()
        _remove_unheld()
        if not isinstance(error, _NoRoom):
            raise
        _warn_once(folder, str(error))
        return None
    return file


class _NoRoom(Exception):
    """The temporary file cannot be written. As an OSError, it would pass for a damaged granule."""


def _fill_or_await(file: BinaryIO, size: int, parts: Callable[[], Iterable[Array]]) -> None:
    """Write the file, or wait for the process that does. Return with a shared lock on it.

    A file that no process holds is written anew, since a crash may have left it in any state.
    """
    while True:
        if _lock_alone(file):
            file.truncate(0)
            for part in parts():
                try:
                    if file.write(part.data) != part.nbytes:
                        raise _NoRoom("it is full")
                except OSError as error:
                    raise _NoRoom(error.strerror) from error
        fcntl.flock(file, fcntl.LOCK_SH)
        if os.fstat(file.fileno()).st_size == size:
            return
        fcntl.flock(file, fcntl.LOCK_UN)  # Its writer has failed or died.


def _lock_alone(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _drop_oldest(reading: object) -> None:
    count = len(_held)
    for key in list(_held):
        too_large = key[0] != reading and sum(size for _, size in _held.values()) > _MOST_BYTES
        if too_large or len(_held) > _MOST_FILES:
            _held.pop(key)[0].close()
    if len(_held) < count:
        _remove_unheld()


@atexit.register
def release() -> None:
    """Give up this process's files. The client's exit also removes those of its ended workers."""
    while _held:
        _held.popitem()[1][0].close()
    _remove_unheld()


def _remove_unheld() -> None:
    folder = _folder()
    for path in folder.glob("*") if folder else ():
        with suppress(OSError), path.open("rb") as file:
            if _lock_alone(file):
                path.unlink()


def _folder() -> Path | None:
    return None if sys.platform == "win32" else private_folder("chunks")


@functools.cache
def _warn_once(folder: Path, cause: str | None) -> None:
    message = "%s cannot hold large chunks (%s), so reading is slower. Set TMPDIR to another folder"
    log.warning(message, folder, cause)
