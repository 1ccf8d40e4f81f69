"""Each host of a cluster proves that it has this release, and shares the run's files."""

import math
import os
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
from distributed import KilledWorker
from distributed.comm.addressing import get_address_host

from chocho_dask import __version__
from chocho_dask.cluster.tasks import Future, Tasks
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import LIBRARY_LOCK, write_error
from chocho_dask.pipeline.job import Job
from chocho_dask.pipeline.output_folder import remove

#: The most input files that a probe opens. An archive has many folders, but few file systems.
_MOST_INPUTS = 100
_PREFIX = ".probe-"
#: A probe folder older than this was left by a killed run, and is removed.
_ABANDONED_SECONDS = 86_400
#: Seconds between two looks for new hosts.
_INTERVAL = 1.0
_BEFORE_ALL_ELSE = 10**9

_Probe = Callable[[ExitStack], tuple[Any, ...]]


@contextmanager
def probed(tasks: Tasks, job: Job, also: Sequence[Path] = ()) -> Iterator[Tasks]:
    """Wait for a worker, and raise ChochoError if it cannot do the job.

    The waits of the yielded tasks raise the same for any other host, whenever that joins.
    `also` are files that it must read beside the job's inputs.
    """
    probe = partial(_probe, job, also)
    # The wait may take hours and end in a kill, so the folders are made only after it.
    tasks.result(tasks.client.submit(_check_version, __version__, key=_key()))
    with ExitStack() as folders:
        tasks.result(first := tasks.client.submit(*probe(folders), key=_key()))
    passed = set(map(get_address_host, tasks.client.who_has([first]).get(first.key, ())))
    with ExitStack() as folders:
        yield replace(tasks, watch=_Hosts(tasks, probe, folders, passed).watch)


class _Hosts:
    """Gives one worker of each host a probe task, and does not wait for it."""

    def __init__(self, tasks: Tasks, probe: _Probe, folders: ExitStack, passed: set[str]) -> None:
        self._tasks, self._probe, self._folders = tasks, probe, folders
        self._lock = threading.Lock()
        self._passed = passed
        #: By the worker's address.
        self._probes: dict[str, Future] = {}
        self._failure: str | None = None
        self._looked = -math.inf

    def watch(self) -> None:
        """Once this has raised ChochoError, it always will."""
        self._tasks.watch()
        with self._lock:
            if self._failure is None and time.monotonic() - self._looked >= _INTERVAL:
                with suppress(OSError):  # Without a scheduler, the waits fail and say so.
                    if self._tasks.client.status == "running":
                        self._look(set(self._tasks.client.nthreads()))
                self._looked = time.monotonic()
            if self._failure is not None:
                raise ChochoError(self._failure)

    def _look(self, workers: set[str]) -> None:
        for address, probe in list(self._probes.items()):
            if not probe.done() and address in workers:
                continue
            del self._probes[address]
            if probe.status == "finished":
                self._passed.add(get_address_host(address))
            elif probe.status == "error" and not isinstance(probe.exception(), KilledWorker):
                self._failure = str(probe.exception())
        if self._probes or self._failure is not None:
            return
        self._folders.close()
        hosts = {get_address_host(address): address for address in workers}
        if untried := [address for host, address in hosts.items() if host not in self._passed]:
            call = self._probe(self._folders)
            for address in untried:
                self._probes[address] = self._tasks.client.submit(
                    *call, key=_key(), workers=[address], priority=_BEFORE_ALL_ELSE
                )


def _probe(job: Job, also: Sequence[Path], stack: ExitStack) -> tuple[Any, ...]:
    """The probe task as (function, *arguments). Its folders are removed when `stack` closes."""
    folders = [_new_folder(stack, parent) for parent in (job.output, job.store)]
    inputs = [str(x) for x in (*_sample(job), *filter(os.path.exists, also))]
    return _try_out, __version__, inputs, folders


def _key() -> str:
    return f"probe-{uuid.uuid4().hex}"


def _new_folder(stack: ExitStack, parent: Path) -> str:
    """A new folder in `parent`. A worker finds it only if it really shares that file system."""
    for old in list(parent.glob(f"{_PREFIX}*")):
        with suppress(OSError):
            if old.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                remove(old)
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory("", _PREFIX, parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise write_error(parent, error) from error
    return stack.enter_context(folder)


def _sample(job: Job) -> list[Path]:
    """One input file of each folder, leaving out those that the client itself cannot read."""
    catalogue = job.catalogue
    no2 = [source for sources in catalogue.no2.values() for source in sources]
    sources = [*catalogue.radiances, *no2, *catalogue.irradiances]
    paths = list({source.path.parent: source.path for source in sources}.values())
    return [path for path in paths[:: 1 + len(paths) // _MOST_INPUTS] if os.access(path, os.R_OK)]


def _check_version(version: str) -> None:
    if version != __version__:
        raise ChochoError(f"{_this_worker()} has chocho-dask {__version__}, and this is {version}")


def _this_worker() -> str:
    return f"the worker on {socket.gethostname()}"


def _try_out(version: str, inputs: list[str], folders: list[str]) -> None:
    _check_version(version)
    worker = _this_worker()
    advice = "Workers must see the inputs, the output and the store at the same paths"
    for path in map(Path, inputs):
        try:
            with path.open("rb") as file:
                file.read(1)
        except OSError as error:
            raise ChochoError(f"{worker} cannot read {path}: {error.strerror}. {advice}") from error
    for folder in map(Path, folders):
        if not folder.is_dir():
            raise ChochoError(f"{worker} does not share the folder {folder.parent}. {advice}")
        try:
            # Write with netCDF and not with Python, since HDF5's file locks are what fails on some
            # file systems.
            with LIBRARY_LOCK:
                netCDF4.Dataset(folder / f"{uuid.uuid4().hex}.nc", "w").close()
        except (OSError, RuntimeError) as error:
            raise ChochoError(f"{worker} {write_error(folder.parent, error)}") from error
