"""How kernels are compiled: serially, once per machine, and one process at a time."""

import functools
import hashlib
import os
import re
import socket
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout
from numba.core.types.misc import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only fast-math option, so NaN keeps its meaning and sums their order.
# Kernels cannot allocate: counting references to arrays would take a third of the fit's time, and
# NumPy's functions take seconds to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
}
_IMPORT = re.compile(r"^from (chocho_dask[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code for the next process."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    folder = _cache_folder(function.__module__)
    if folder is not None and not numba.config.DISABLE_JIT:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
        lock = folder / f"{function.__module__}.{function.__name__}.lock"
        dispatcher.compile = _locked(dispatcher.compile, lock)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        # Numba would compile it anew for each constant that it is called with.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def _locked(compile_: Callable[[Any], Any], path: Path) -> Callable[[Any], Any]:
    """Compile under a file lock: numba's cache is not safe for two processes that write to it."""
    lock = FileLock(path)

    def compile_alone(signature: Any) -> Any:
        with lock:
            return compile_(signature)

    return compile_alone


@functools.cache
def _cache_folder(module: str) -> Path | None:
    """The folder for a module's machine code.

    Numba notices changes only in a kernel's own file, not in what it inlines, so the folder's name
    is a digest of the module and of its imports.
    """
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    for source in sorted(_sources(module)):
        digest.update(source.read_bytes())
    return private_folder(digest.hexdigest()[:16])


def private_folder(name: str) -> Path | None:
    """A temporary folder of this user and host in which locks work, or None if there can be none.

    The host's name keeps nodes apart where the temporary folder is shared.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        root = Path(tempfile.gettempdir()) / f"chocho-dask-{user}-{socket.gethostname()}"
        root.mkdir(mode=0o700, exist_ok=True)
        status = root.lstat()
        private = status.st_uid == user and not status.st_mode & 0o077
        if not stat.S_ISDIR(status.st_mode) or (user is not None and not private):
            return None
        (folder := root / name).mkdir(exist_ok=True)
        # NFS and Lustre may refuse locks.
        with suppress(Timeout), FileLock(root / "probe", timeout=0, fallback_to_soft=False):
            pass
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _sources(module: str) -> set[Path]:
    """The files of a module and of all that it imports from this package, however indirectly."""
    root, found, names = Path(__file__).parents[2], set[Path](), [module]
    while names:
        stem = root.joinpath(*names.pop().split("."))
        for path in {stem.with_suffix(".py"), stem / "__init__.py"} - found:
            if path.is_file():
                found.add(path)
                for parent, members in _IMPORT.findall(path.read_text("utf-8")):
                    names += [parent, *(f"{parent}.{x}" for x in re.findall(r"\w+", members))]
    return found
