"""The Dask cluster that a command runs on."""

import logging
import math
import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
from distributed import Client, KilledWorker, LocalCluster, default_client

from chocho_dask.cluster import startup
from chocho_dask.cluster.health import Health, death_error, look_at
from chocho_dask.cluster.memory import local_workers
from chocho_dask.cluster.progress import Listener, Progress, progress_display
from chocho_dask.cluster.tasks import Tasks
from chocho_dask.cluster.workers import (
    DASHBOARD_ADDRESS,
    LOOPBACK,
    WORKER_ENVIRONMENT,
    configure,
    dashboard_port,
    prepared_workers,
    starting,
)
from chocho_dask.console import CONSOLE
from chocho_dask.errors import ChochoError

log = logging.getLogger(__name__)

#: Seconds that a cluster which is not ours may be without workers. Its jobs may be in a queue.
_WAIT_SECONDS = 3600
#: A local worker that dies is replaced within seconds, or never.
_LOCAL_WAIT_SECONDS = 60
#: Dask's warning of large graphs does not apply, since `Tasks.start` sends each large value once.
_LARGE_VALUES = {"distributed.admin.large-graph-warning-threshold": "2GB"}
#: Dask pauses a worker near its limit until it has put results on disk. Ours hold few results, so
#: one would stay paused; restarting it at the limit does free its memory.
_NO_PAUSE = {"distributed.worker.memory.pause": False}
_UNGUARDED = (
    "the local workers did not start. Each imports the main script, so a script must call "
    'chocho_dask under `if __name__ == "__main__":`'
)


@dataclass(frozen=True)
class Placement:
    """Where the work runs. With nothing set: on the active client, or else on this machine."""

    workers: int | None = None
    #: Settings for workers on SLURM.
    cluster_file: Path | None = None
    #: The address of a running scheduler.
    scheduler: str | None = None

    @property
    def is_local(self) -> bool:
        """Whether the run starts its own workers on this machine."""
        if self.cluster_file or self.scheduler:
            return False
        return self.workers is not None or _active_client() is None


@contextmanager
def _secrets_withheld() -> Iterator[None]:
    """Workers and batch jobs that start meanwhile do not inherit the Data Space's secrets."""
    names = [x for x in os.environ if x.startswith("CDSE_") and x != "CDSE_USERNAME"]
    kept = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(kept)


@contextmanager
def connect(placement: Placement, progress: bool, logs: Path = Path()) -> Iterator[Tasks]:
    """Start or join a cluster. SLURM jobs leave their files under `logs`, which they must see."""
    with ExitStack() as stack:
        if placement.cluster_file is not None or placement.is_local:
            stack.enter_context(_secrets_withheld())
        fleet = None
        if placement.cluster_file is not None:
            on_interrupt = signal.getsignal(signal.SIGINT)
            from chocho_dask.cluster.slurm import start_slurm

            # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run had succeeded.
            signal.signal(signal.SIGINT, on_interrupt)
            client, fleet, dashboard = start_slurm(stack, placement.cluster_file, logs)
            # The fleet has its own deadline for workers, and knows why there are none.
            wait_seconds, remedy = math.inf, "raise memory_per_core in the cluster file"
        elif placement.is_local:
            client, dashboard = _start_local(stack, placement.workers)
            wait_seconds, remedy = (
                _LOCAL_WAIT_SECONDS,
                "use fewer workers or a machine with more memory",
            )
        else:
            client = _join(stack, placement.scheduler) if placement.scheduler else default_client()
            dashboard = client.dashboard_link
            wait_seconds, remedy = _WAIT_SECONDS, "start them with a higher memory limit"
        log.debug("dashboard: %s", dashboard)
        stack.enter_context(dask.config.set(_LARGE_VALUES))
        stack.enter_context(prepared_workers(client))
        listener = stack.enter_context(progress_display(progress))
        if listener is not None and dashboard:
            listener = _announcing(dashboard, listener)
        health = Health(partial(look_at, client), wait_seconds, remedy)

        def watch() -> None:
            health.watch()
            if fleet is not None:
                fleet.watch()

        if fleet is not None:
            listener = fleet.listening(listener)
            fleet.watch()
        try:
            yield Tasks(client, Progress(listener), watch)
        except KilledWorker as error:
            raise death_error(error) from error


def _announcing(dashboard: str, listener: Listener) -> Listener:
    """Print the dashboard's address when the second stage starts.

    The first stage checks the inputs, and a refusal there should be the only message.
    """
    stages: set[str] = set()

    def listen(stage: str, submitted: int, finished: int) -> None:
        if len(stages) < 2:
            stages.add(stage)
            if len(stages) == 2:
                CONSOLE.print(f"Dashboard: {dashboard}")
        listener(stage, submitted, finished)

    return listen


def _start_local(stack: ExitStack, asked: int | None) -> tuple[Client, str]:
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(1)  # This is a worker, importing a script. Its parent will explain.
    workers, memory_limit = local_workers(asked)
    config = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in WORKER_ENVIRONMENT.items()}
    configure(stack, config | _NO_PAUSE)
    try:
        with starting():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit,
                host=LOOPBACK,
                dashboard_address=DASHBOARD_ADDRESS,
                preload=[*dask.config.get("distributed.worker.preload"), startup.__name__],
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
    except RuntimeError as error:
        raise ChochoError(f"{_UNGUARDED} ({error})") from None
    client = stack.enter_context(Client(cluster, set_as_default=False))
    return client, f"http://{LOOPBACK}:{dashboard_port(cluster)}/status"


def _join(stack: ExitStack, address: str) -> Client:
    """Dask takes TLS credentials from its own configuration."""
    # A client that fails to connect must be closed too. Left to the garbage collector, it
    # deadlocks if that strikes while another cluster starts.
    client: Client = Client.__new__(Client)
    stack.callback(client.__del__)
    try:
        Client.__init__(client, address, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise ChochoError(
            f"cannot join the scheduler at {address}: {error}\nFor a tls:// address, name the "
            "credentials in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"
        ) from error
    return client


def _active_client() -> Client | None:
    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client
