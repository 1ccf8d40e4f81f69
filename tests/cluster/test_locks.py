"""File systems that refuse locks, as NFS and Lustre may."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from chocho_dask import ChochoError
from chocho_dask.compiled import jit
from chocho_dask.formats import locks

#: Holds a lease until it is told that it has lost it.
HOLDER = """
import errno, fcntl, pathlib, socket, sys, threading
from chocho_dask.formats import locks

def refuse(*_):
    raise OSError(errno.ENOLCK, "")

fcntl.flock, locks._RENEWAL, locks._LEASE = refuse, 0.05, float(sys.argv[2])
if host := sys.argv[3]:
    socket.gethostname = lambda: host
stop = threading.Event()
with locks.exclusive(pathlib.Path(sys.argv[1]), stop):
    print(flush=True)
    stop.wait()
"""


def refuse_locks(monkeypatch, code=errno.ENOLCK):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)


def impatient():
    (stop := threading.Event()).set()
    return stop


@contextmanager
def holder(path, host=""):
    command = [sys.executable, "-c", HOLDER, path, str(locks._LEASE), host]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_day_is_locked_all_the_same(tmp_path, monkeypatch, code):
    refuse_locks(monkeypatch, code)
    for _ in range(2):
        with locks.exclusive(tmp_path / "day", threading.Event()):
            assert (tmp_path / "day.claim").exists()
            second = locks.exclusive(tmp_path / "day", impatient())
            with pytest.raises(ChochoError, match="interrupted"), second:
                pass
    assert not list(tmp_path.glob("*.claim"))


def test_any_other_refusal_is_an_error(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.EIO)
    lock = locks.exclusive(tmp_path / "day", impatient())
    with pytest.raises(ChochoError, match=r"cannot write .*day: Input/output error"), lock:
        pass


def test_the_lease_of_a_run_killed_on_this_host_is_free_at_once(tmp_path, monkeypatch):
    refuse_locks(monkeypatch)
    with holder(tmp_path / "day"):
        pass
    assert (tmp_path / "day.claim").exists()
    looks = iter([False, True])
    with locks.exclusive(tmp_path / "day", SimpleNamespace(wait=lambda _: next(looks))):
        pass
    assert not (tmp_path / "day.claim").exists()


def test_a_suspended_run_on_another_host_loses_its_lease_and_stops(tmp_path, monkeypatch):
    refuse_locks(monkeypatch)
    monkeypatch.setattr(locks, "_LEASE", 0.5)
    monkeypatch.setattr(locks, "_RENEWAL", 0.05)
    with holder(tmp_path / "day", "elsewhere") as other:
        other.send_signal(signal.SIGSTOP)
        with locks.exclusive(tmp_path / "day", threading.Event()):
            other.send_signal(signal.SIGCONT)
            assert b"has lost its lock" in other.communicate(timeout=60)[1]
            assert (tmp_path / "day.claim").exists()


@pytest.mark.parametrize("code", [None, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_kernels_are_cached_only_where_there_are_locks(tmp_path, monkeypatch, code):
    def double(x):
        return 2 * x

    if code:
        refuse_locks(monkeypatch, code)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(jit, "_cache_folder", jit._cache_folder.__wrapped__)
    assert jit.kernel(double)(21) == 42
    assert bool(list(tmp_path.rglob("*.nbc"))) == (code is None)
