"""Setting up a scheduler and its workers, local or on SLURM: ports, threads and warnings."""

import logging
import os
import signal
import socket
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, SpecCluster, Worker, WorkerPlugin
from distributed.utils import silence_logging_cmgr
from threadpoolctl import threadpool_limits

from chocho_dask.errors import ChochoError
from chocho_dask.formats.text import as_utf8

LOOPBACK = "127.0.0.1"
#: If the port is taken, Dask picks another.
DASHBOARD_ADDRESS = f"{LOOPBACK}:8787"
#: Dask's logs of recent transitions keep the tasks' arguments alive, so memory would grow with
#: the days. Its sampling profiler is of no use inside compiled kernels. At their usual pace, its
#: checks on itself would take a twelfth of a core.
_CONFIG = {
    "distributed.admin.low-level-log-length": 10,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


def configure(stack: ExitStack, config: dict[str, Any]) -> None:
    """Set Dask up for a cluster of our own, which is to be entered on `stack` after this."""
    stack.enter_context(dask.config.set(_CONFIG | config))
    # A cluster turns Dask's logging back on before it closes its last connections, which would then
    # print tracebacks.
    stack.enter_context(silence_logging_cmgr(logging.CRITICAL))


@contextmanager
def starting() -> Iterator[None]:
    """Block Ctrl-C while a cluster is made, so that it reaches none of the cluster's processes.

    They inherit the signal mask of its threads. The client alone is interrupted, and ends them.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        if sys.platform == "win32":
            yield
            return
        resource_tracker.ensure_running()  # Its first start would lift the mask.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def dashboard_port(cluster: SpecCluster) -> int:
    return int(cluster.scheduler_info["services"]["dashboard"])


_ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

#: Set before a worker starts. Workers are processes, so no library may add threads of its own.
#: Dask has glibc give freed memory back at once, so each block would pay for page faults anew.
#: With one arena, the task's thread also reuses what Dask's own thread has freed.
WORKER_ENVIRONMENT = {
    **_ONE_THREAD,
    "NUMBA_NUM_THREADS": "1",
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**27),
}

log = logging.getLogger(__name__)
_PACKAGE = logging.getLogger("chocho_dask")


@contextmanager
def prepared_workers(client: Client) -> Iterator[None]:
    """Set up the present and future workers. They may be the user's, so this is undone after."""
    name, heard = f"chocho-{uuid.uuid4().hex}", set[str]()

    def hear(event: tuple[float, Any]) -> None:
        logger, level, message = event[1]
        if message not in heard:
            heard.add(message)
            logging.getLogger(logger).log(level, "%s", message)

    client.subscribe_topic(name, hear)
    try:
        client.register_plugin(_Setup(name), name=name)
    except ImportError as error:
        raise ChochoError(f"chocho-dask must be installed on every worker ({error})") from error
    except OSError as error:
        # A worker died just now. The scheduler has the plugin, and gives it to the next one.
        log.debug("%s", error)
    try:
        yield
    finally:
        with suppress(OSError):  # The scheduler or a worker may have gone.
            if client.status == "running":
                for event in client.get_events(name):  # Some may still be on their way.
                    hear(event)
                client.unsubscribe_topic(name)
                client.unregister_worker_plugin(name)


class _Setup(WorkerPlugin):
    def __init__(self, topic: str) -> None:
        self._topic, self._client_process = topic, _this_process()

    def setup(self, worker: Worker) -> None:
        # threadpoolctl limits the libraries that are already loaded, and the environment variables
        # limit those that are loaded later.
        self._limits = threadpool_limits(1)
        self._environment = {name: os.environ.get(name) for name in _ONE_THREAD}
        os.environ.update(_ONE_THREAD)
        self._handler = _Forwarder(worker, self._topic)
        if _this_process() != self._client_process:
            _PACKAGE.addHandler(self._handler)

    def teardown(self, worker: Worker) -> None:
        _PACKAGE.removeHandler(self._handler)
        self._limits.restore_original_limits()
        for name, value in self._environment.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


class _Forwarder(logging.Handler):
    def __init__(self, worker: Worker, topic: str) -> None:
        super().__init__(logging.WARNING)
        self._worker, self._topic = worker, topic

    def emit(self, record: logging.LogRecord) -> None:
        message = as_utf8(record.getMessage())
        self._worker.log_event(self._topic, (record.name, record.levelno, message))


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
