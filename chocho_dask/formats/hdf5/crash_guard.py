"""Trying a file in a child process first, since damage can hang or crash the HDF libraries.

A run of zeros in a heap, as an interrupted parallel download leaves, sends HDF5 into an endless
loop that no signal handler of Python can break. One child serves all files of its parent.
The child runs this file as a script, so it imports nothing from the package.
"""

import atexit
import importlib
import json
import math
import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import netCDF4

_DEATHS = {"SIGVTALRM": "hangs"} | dict.fromkeys(("SIGSEGV", "SIGABRT", "SIGBUS"), "crashes")
_lock = threading.Lock()
_children: list["subprocess.Popen[bytes]"] = []


def open_dataset(path: Path) -> netCDF4.Dataset:
    # An absolute path cannot be mistaken for a URL, which the library would fetch. Latin-1 hands
    # it the path's own bytes, which need not be UTF-8.
    name = os.fsencode(path.absolute())
    with warnings.catch_warnings():
        # L1b files hold instrument settings of compound types that netCDF4 skips, and we ignore.
        warnings.filterwarnings("ignore", "WARNING: .*unsupported", UserWarning)
        if os.name == "nt":
            return netCDF4.Dataset(name.decode())
        try:
            return netCDF4.Dataset(name.decode("latin-1"), encoding="latin-1")
        except UnicodeDecodeError:  # netCDF4 fails to put such a path into its own error.
            raise OSError("netCDF cannot open it") from None


def harm_from(path: Path, seconds: float, library: str, *details: object) -> str | None:
    """Whether a file "hangs" a library for `seconds` of CPU time, or "crashes" it.

    `_READERS` has what is read with each library, and takes the `details`.
    """
    if not hasattr(signal, "setitimer"):
        return None
    with _lock:
        if _children and _children[0].poll() is not None:
            _dismiss()
        child = _children[0] if _children else _start()
        assert child.stdin and child.stdout
        try:
            request = [seconds, os.fsencode(path.absolute()).hex(), library, details]
            child.stdin.write(f"{json.dumps(request)}\n".encode())
            if child.stdout.read(1):
                return None
        except BrokenPipeError:
            pass
        except BaseException:  # An answer that comes later would pass for the next file's.
            _dismiss()
            raise
        status = child.wait()
        _dismiss()
    return next((x for name, x in _DEATHS.items() if status == -getattr(signal, name)), None)


def _start() -> "subprocess.Popen[bytes]":
    child = subprocess.Popen(
        [sys.executable, "-P", __file__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    _children.append(child)
    return child


@atexit.register
def _dismiss() -> None:
    while _children:
        with _children.pop() as child:
            child.kill()


def _serve() -> None:
    """Any error ends the child, so that what a bad file leaves behind is not blamed on the next."""
    for line in sys.stdin:
        seconds, name, library, details = json.loads(line)
        importlib.import_module(library)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        _READERS[library](Path(os.fsdecode(bytes.fromhex(name))), *details)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        os.write(sys.stdout.fileno(), b".")


def _read_header(path: Path) -> None:
    with open_dataset(path) as dataset:
        _read_attributes(dataset)
        _read_variables(dataset)


def _read_part(path: Path, variable: str, part: Sequence[tuple[int, int]]) -> None:
    """From start to stop along each axis."""
    import h5py

    with h5py.File(path, "r") as file:
        file[variable][tuple(slice(*ends) for ends in part)]


def _read_hdf4(path: Path, most: int) -> None:
    """The header, and each variable with up to `most` values along one axis."""
    from pyhdf.SD import SD

    file = SD(str(path))
    try:
        for _, shape, _, index in file.datasets().values():
            (variable := file.select(index)).attributes()
            if math.prod(shape) <= most and sum(size != 1 for size in shape) <= 1:
                with suppress(Exception):  # The reader may need only the later ones.
                    variable.get()
        file.attributes()
    finally:
        file.end()


def _read_variables(group: Any) -> None:
    for variable in group.variables.values():
        _read_attributes(variable)
    for child in group.groups.values():
        _read_variables(child)


def _read_attributes(owner: Any) -> None:
    for name in owner.ncattrs():
        with suppress(KeyError):  # An attribute of a type that netCDF4 does not support.
            owner.getncattr(name)


_READERS: dict[str, Callable[..., None]] = {
    "netCDF4": _read_header,
    "h5py": _read_part,
    "pyhdf.SD": _read_hdf4,
}

if __name__ == "__main__":
    _serve()
