"""A scheduler in this process with workers in SLURM jobs, through dask-jobqueue."""

import getpass
import logging
import math
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Collection
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Scheduler, SchedulerPlugin, Security
from distributed.core import Status
from distributed.utils import get_ip_interface

from chocho_dask.cluster.fleet import Fleet, JobStatus
from chocho_dask.cluster.job_script import CERTIFICATE, KEY, SCRIPT, job_name, job_script
from chocho_dask.cluster.workers import (
    DASHBOARD_ADDRESS,
    LOOPBACK,
    configure,
    dashboard_port,
    starting,
)
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import write_error
from chocho_dask.formats.settings_file import read_toml
from chocho_dask.settings.cluster import ClusterSettings

log = logging.getLogger(__name__)

#: Dask gives up a task after this many workers have died while holding it. Its default is too low
#: where jobs are pre-empted.
_CONFIG = {"distributed.scheduler.allowed-failures": 10}
#: An adaptive cluster grows until the waiting work would take this long.
_TARGET_DURATION = "60s"


def start_slurm(stack: ExitStack, cluster_file: Path, logs: Path) -> tuple[Client, Fleet, str]:
    """A client, its jobs and the way to its dashboard. Leaving `stack` cancels the jobs."""
    settings = read_toml(cluster_file, ClusterSettings)
    _check_machine(cluster_file, settings)
    folder = logs.absolute() / f"slurm-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}-{os.getpid()}"
    try:
        folder.mkdir(parents=True)
        security = _credentials(stack, folder) if settings.tls else None
        configure(stack, _CONFIG)
        with starting():
            cluster = stack.enter_context(_cluster(settings, security, folder))
        script = job_script(settings, cluster.scheduler_address, folder)
        (folder / SCRIPT).write_text(script, encoding=sys.getfilesystemencoding())
    except OSError as error:
        raise write_error(folder / SCRIPT, error) from error
    client = stack.enter_context(Client(cluster, set_as_default=False))
    log.info("Job script and logs: %s", folder)
    port = dashboard_port(cluster)
    tunnel = f"ssh -N -L {port}:{LOOPBACK}:{port} {socket.gethostname()}"
    dashboard = f"http://{LOOPBACK}:{port}/status (from elsewhere, through `{tunnel}`)"
    return client, Fleet(Slurm(cluster, settings.cores), settings, folder), dashboard


def _check_machine(cluster_file: Path, settings: ClusterSettings) -> None:
    for command in ("sbatch", "squeue", "scancel"):
        if shutil.which(command) is None:
            raise ChochoError(f"--cluster needs SLURM's {command}, which is not on the PATH")
    if settings.scheduler_interface is not None:
        try:
            get_ip_interface(settings.scheduler_interface)
        except ValueError as error:
            raise SettingsError(f"{cluster_file}: scheduler_interface: {error}") from error


def _credentials(stack: ExitStack, folder: Path) -> Security:
    """A key and certificate for this run alone, in files that only this user can read."""
    security: Security = Security.temporary()
    private = (folder / KEY).parent
    private.mkdir(mode=0o700)
    stack.callback(shutil.rmtree, private, ignore_errors=True)
    if private.stat().st_mode & 0o077:
        raise ChochoError(f"{private}: this file system cannot keep the run's TLS key private")
    texts = security.get_tls_config_for_role("worker")
    for name, text in ((CERTIFICATE, texts["cert"]), (KEY, texts["key"])):
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(text, encoding="ascii")
    return security


def _cluster(settings: ClusterSettings, security: Security | None, folder: Path) -> Any:
    return _Cluster(
        job_cls=_Submission,
        script=folder / SCRIPT,
        security=security,
        scheduler_options={
            "interface": settings.scheduler_interface,
            "dashboard_address": DASHBOARD_ADDRESS,
        },
        silence_logs=logging.CRITICAL,
    )


class _Cluster(SLURMCluster):  # type: ignore[misc]
    def _get_worker_security(self, security: Security | None) -> None:
        """Do nothing. dask-jobqueue would write a second copy of the key, which our script has."""


class _Submission(SLURMJob):  # type: ignore[misc]
    """Submits our script, because dask-jobqueue's own quotes nothing."""

    def __init__(self, scheduler: str, name: str, script: Path, **_: Any) -> None:
        super().__init__(scheduler, name, cores=1, memory="1GiB")
        self._script = script
        self.refusal: str | None = None
        #: Which of the site's clusters took it, if it was sent to some with `--clusters`.
        self.cluster: str | None = None

    async def start(self) -> None:
        try:
            answer = await self._call(["sbatch", "--parsable", str(self._script)])
            number, _, cluster = answer.splitlines()[-1].partition(";")
            self.job_id = self._job_id_from_submit_output(number)
            self.cluster = cluster.strip() or None
            self.cancel_command = _cancel_command(self.cluster)
        except (RuntimeError, OSError, ValueError, IndexError) as error:
            # Keep sbatch's message for `Slurm.submit`, since Dask would only log an exception from
            # here.
            self.refusal = str(error).rpartition("stderr:\n")[2].strip()
        self.status = Status.running

    async def close(self) -> None:
        await super().close()
        self.status = Status.closed  # The cluster asserts this, and dask-jobqueue omits it.


class _Arrivals(SchedulerPlugin):
    """When each worker first joined, by name. A job may come and go between two queries."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.times.setdefault(str(scheduler.workers[worker].name), time.monotonic())


class Slurm:
    """The jobs of one cluster, by the names that `job_name` gives them."""

    def __init__(self, cluster: Any, cores: int) -> None:
        self._cluster, self._cores, self._arrivals = cluster, cores, _Arrivals()
        #: For each job, the site's cluster that has it; None for the default one.
        self._homes: dict[str, str | None] = {}
        cluster.scheduler.add_plugin(self._arrivals)

    def submit(self) -> str:
        """Submit one more job. A refusal raises ChochoError with sbatch's own words."""
        return str(self._cluster.sync(self._submit))

    def cancel(self, jobs: Collection[str]) -> None:
        """Cancel jobs and forget them. Any of their workers first hand over their results."""
        self._cluster.sync(self._cancel, jobs)

    def job_status(self) -> JobStatus:
        job_status: JobStatus = self._cluster.sync(self._job_status)
        return job_status

    def ages(self) -> dict[str, float]:
        """Seconds since each job's first worker joined, whether or not it is still there."""
        latest_first = reversed(self._arrivals.times.copy().items())
        return {self._job_of(worker): time.monotonic() - x for worker, x in latest_first}

    def queue(self) -> dict[str, str] | None:
        """The state of each job that has not ended, or None if SLURM does not answer."""
        states: dict[str, str] = {}
        for cluster in set(self._homes.values()):
            if (found := _queue(cluster)) is None:
                return None
            states |= found
        return states

    async def _submit(self) -> str:
        spec = self._cluster.new_worker_spec()
        self._cluster.worker_spec.update(spec)
        await self._cluster
        job = self._cluster.workers[next(iter(spec))]
        if job.refusal is not None:
            await self._cluster.scale_down(list(spec))
            raise ChochoError(job.refusal)
        name = job_name(job.job_id, job.cluster)
        self._homes[name] = job.cluster
        return name

    async def _cancel(self, jobs: Collection[str]) -> None:
        scheduler = self._cluster.scheduler
        workers = scheduler.workers.values()
        if leaving := [x.address for x in workers if self._job_of(x.name) in jobs]:
            await scheduler.retire_workers(leaving, close_workers=True)
        submissions = self._cluster.workers.items()
        await self._cluster.scale_down(
            [key for key, x in submissions if job_name(x.job_id, x.cluster) in jobs]
        )
        self._homes = {job: x for job, x in self._homes.items() if job not in jobs}

    async def _job_status(self) -> JobStatus:
        scheduler, busy = self._cluster.scheduler, defaultdict[str, bool](bool)
        for worker in scheduler.workers.values():
            busy[self._job_of(worker.name)] |= bool(worker.processing)
        demand = math.ceil(scheduler.adaptive_target(_TARGET_DURATION) / self._cores)
        return JobStatus(dict(busy), demand)

    def _job_of(self, worker_name: object) -> str:
        cluster, _, rest = str(worker_name).rpartition(":job")
        number = rest.partition("-")[0]
        name = job_name(number, cluster)
        return name if name in self._homes else number


def _at(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _cancel_command(cluster: str | None) -> str:
    """scancel without the user's SCANCEL_ variables, which could make it skip the job or prompt."""
    unset = [word for name in os.environ if name.startswith("SCANCEL_") for word in ("-u", name)]
    return shlex.join(["env", *unset, "scancel", *_at(cluster)])


def _queue(cluster: str | None) -> dict[str, str] | None:
    command = ["squeue", *_at(cluster), "--noheader", "--all", "--format=%i %T (%r)"]
    # Users set these variables to filter what squeue shows.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        listing = subprocess.check_output(
            [*command, f"--user={getpass.getuser()}"],
            env=environment,
            stderr=subprocess.DEVNULL,
            text=True,
            timeout=60,
        )
    except (OSError, subprocess.SubprocessError) as error:
        log.debug("%s", error)
        return None
    # Some releases print a cluster's name above its jobs in spite of --noheader.
    rows = re.findall(r"(?m)^ *(\d+) (.*\S)", listing)
    return {
        job_name(k, cluster): x.removesuffix(" (None)") for k, x in rows if "COMPLETING" not in x
    }
