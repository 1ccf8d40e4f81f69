"""The batch script of a SLURM job of workers. Only the prologue is code; all else is quoted."""

import os
import re
import shlex
import sys
from pathlib import Path

from chocho_dask.cluster.workers import LOOPBACK, WORKER_ENVIRONMENT
from chocho_dask.errors import ChochoError
from chocho_dask.settings.cluster import ClusterSettings, seconds

#: Files in the jobs' folder. SLURM puts the job's number for %j.
SCRIPT, LOG, CERTIFICATE, KEY = "job.sh", "job-%j.log", ".tls/certificate.pem", ".tls/key.pem"


def job_name(number: str, cluster: str | None) -> str:
    """A job's number with its SLURM cluster, since a site's clusters each count on their own."""
    return f"{number}@{cluster}" if cluster else number


def log_name(job: str) -> str:
    return LOG.replace("%j", job.partition("@")[0])


def retirement(settings: ClusterSettings) -> float:
    """Seconds after which a worker hands over its results and leaves."""
    walltime = seconds(settings.walltime)
    return walltime - min(walltime / 4, 300)


def job_script(settings: ClusterSettings, scheduler: str, folder: Path) -> str:
    """A script that runs in `folder`, and starts one worker for each core."""
    if not str(folder).isprintable() or "\\" in str(folder):
        raise ChochoError(
            f"{str(folder)!r}: SLURM cannot log to a path with a backslash or an unprintable "
            "character; choose another output folder"
        )
    locking = os.environ.get("HDF5_USE_FILE_LOCKING", "FALSE")
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {_quoted(directive)}" for directive in _directives(settings, folder)),
        "",
        f"export HDF5_USE_FILE_LOCKING={shlex.quote(locking)}",
        *settings.prologue,
        *(f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()),
        "",
        " \\\n    ".join(_command(settings, scheduler, folder)),
    ]
    return "\n".join(lines) + "\n"


def _directives(settings: ClusterSettings, folder: Path) -> list[str]:
    ours = {
        "--job-name": "chocho",
        "--partition": settings.queue,
        "--account": settings.account,
        "--time": settings.walltime,
        "--nodes": 1,
        "--ntasks": 1,
        "--cpus-per-task": settings.cores,
        "--mem": f"{settings.cores * _mebibytes(settings)}M",
        "--chdir": folder,
        "--output": f"{str(folder).replace('%', '%%')}/{LOG}",
    }
    kept = [f"{k}={v}" for k, v in ours.items() if v is not None and k not in settings.drop]
    return [*kept, *settings.directives]


def _quoted(directive: str) -> str:
    """Quote a directive's value, which sbatch would split at a space or end at a #."""
    name, _, value = directive.partition("=")
    if re.fullmatch(r"[\w%+,./:=@-]*", value, re.ASCII):
        return directive
    escaped = re.sub(r'(["\\])', r"\\\1", value)
    return f'{name}="{escaped}"'


def _command(settings: ClusterSettings, scheduler: str, folder: Path) -> list[str]:
    options: dict[str, object] = {
        "nworkers": settings.cores,
        "nthreads": 1,
        "memory-limit": f"{_mebibytes(settings)}MiB",
        "lifetime": f"{retirement(settings):.0f}s",
        # A job whose scheduler has gone ends itself.
        "death-timeout": 120,
        "interface": settings.worker_interface,
        "dashboard-address": f"{LOOPBACK}:0",
    }
    if settings.tls:
        certificate = folder / CERTIFICATE
        options |= {"tls-ca-file": certificate, "tls-cert": certificate, "tls-key": folder / KEY}
    python = settings.python or (sys.executable,)
    return [
        shlex.join(["exec", *python, "-m", "distributed.cli.dask_worker", scheduler]),
        '--name="$SLURM_CLUSTER_NAME:job$SLURM_JOB_ID" --no-dashboard',
        *(f"--{k}={shlex.quote(str(v))}" for k, v in options.items() if v is not None),
    ]


def _mebibytes(settings: ClusterSettings) -> int:
    return round(settings.memory_per_core * 1024)
