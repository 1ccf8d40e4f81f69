"""Keeping two runs from working on one day, or downloading into one folder, at once."""

import errno
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import write_error

log = logging.getLogger(__name__)

#: What NFS without its lock daemon, and Lustre mounted without `flock`, answer.
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}
#: A lease is renewed this often, and lapses after this long without renewal, in seconds.
#: Runs that share a folder must agree on the latter, so it cannot change between releases.
_RENEWAL, _LEASE = 5.0, 120.0
_POLL = 0.25


@contextmanager
def exclusive(path: Path, stop: threading.Event) -> Iterator[None]:
    """Hold a lock, waiting for any other run that does. A killed run's lock comes free.

    `stop` ends the wait. It is set if the lock is lost, as by a run that was long suspended.
    """
    # Where the file system has no locks, filelock would fall back to a plain marker file, which a
    # killed run leaves for ever. We fall back to a lease instead, which expires.
    lock: BaseFileLock = FileLock(path, fallback_to_soft=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _try(lock)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            _try(lock := _lease(path, stop))
        if not lock.is_locked:
            log.warning("another run holds %s; waiting for it to finish", path)
        while not lock.is_locked:
            if stop.wait(_POLL):
                raise ChochoError("the run was interrupted")
            _try(lock)
    except OSError as error:
        raise write_error(path, error) from error
    try:
        yield
    finally:
        with suppress(OSError):  # A lease that cannot be removed expires by itself.
            lock.release()


def is_held(path: Path) -> bool:
    """Whether another run holds a lock just now. Without file locks, it cannot tell."""
    with suppress(OSError):
        if path.exists():
            _try(lock := FileLock(path, fallback_to_soft=False))
            held = not lock.is_locked
            lock.release()
            return held
    return False


def _try(lock: BaseFileLock) -> None:
    with suppress(Timeout):
        lock.acquire(blocking=False)


def _lease(path: Path, stop: threading.Event) -> SoftFileLease:
    def give_up(_: object) -> None:
        log.warning("this run has lost its lock on %s, and stops", path)
        stop.set()

    return SoftFileLease(
        f"{path}.claim", lease_duration=_LEASE, heartbeat_interval=_RENEWAL, on_compromise=give_up
    )
