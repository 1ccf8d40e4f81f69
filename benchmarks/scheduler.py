"""The scheduler's and the client's CPU time for each task, and how many workers they can feed.

With two workers, a real day is so long that heartbeats outweigh the tasks. The cost of a task is
therefore taken on a narrow day, which has the same tasks with little work in them. The work in a
task is taken on the day that you give.
"""

import argparse
import logging
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from distributed import Client, SubprocessCluster

import chocho_dask
from chocho_dask.cluster.startup import quiet_collector
from chocho_dask.cluster.workers import LOOPBACK, WORKER_ENVIRONMENT, configure
from chocho_dask.simulate import Scene, simulate_day

_NARROW = Scene(orbits=14, rows=3, scanlines=4172)
#: The scanlines of a task on a full orbit.
_AS_FULL = chocho_dask.Settings(processing={"chunk_scanlines": 512})
#: The rest is for heartbeats and the dashboard, and keeps the tasks from queueing.
_USABLE_SHARE = 0.5
_ENVIRONMENT = {
    # These timers cost by the second, and not by the task.
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    # Nothing reads the pipe that the scheduler logs to.
    "DASK_LOGGING__DISTRIBUTED": "critical",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scheduler", description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="*", help="folders of a full-size day")
    parser.add_argument("--spectra", type=Path, help="laboratory spectra, if the day has them")
    options = parser.parse_args()
    quiet_collector()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        client = _start_cluster(stack)
        simulate_day(folder / "tiny", Scene(orbits=3, rows=3, scanlines=160))
        simulate_day(folder / "narrow", _NARROW)
        # This run takes the imports and the compiling.
        chocho_dask.run(folder / "tiny/granules", folder / "tiny/output")
        print("| Day | Wall s | Tasks | Scheduler, ms per task | Client | Workers |")
        print("|---|--:|--:|--:|--:|--:|")
        narrow = folder / "narrow"
        scheduler, command, _ = _measure(client, narrow / "granules", narrow, settings=_AS_FULL)
        if options.inputs:
            work = _measure(client, options.inputs, folder / "full", spectra=options.spectra)[2]
            print("\nEstimate of the workers that can be fed:")
            print(f"  with --cluster    {_USABLE_SHARE * work / (scheduler + command):.0f}")
            print(f"  with --scheduler  {_USABLE_SHARE * work / max(scheduler, command):.0f}")


def _measure(client, inputs, folder, **options):
    """Print a day's row, and return its three CPU times for each task."""
    before = _totals(client)
    summary = chocho_dask.run(inputs, folder / "output", **options)
    tasks, *seconds = _totals(client) - before
    each = [1e3 * x / tasks for x in seconds]
    cells = " | ".join(f"{x:.2f}" for x in each)
    print(f"| {folder.name} | {summary.seconds:.0f} | {tasks:.0f} | {cells} |", flush=True)
    return each


def _start_cluster(stack):
    """The scheduler gets a process of its own, so that its time is told from the client's."""
    os.environ.update(WORKER_ENVIRONMENT | _ENVIRONMENT)
    variables = WORKER_ENVIRONMENT.items()
    config = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in variables}
    configure(stack, config)
    cluster = SubprocessCluster(
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        n_workers=2,
        threads_per_worker=1,
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(Client(stack.enter_context(cluster)))


def _totals(client):
    """The tasks so far, and the CPU seconds of the scheduler, the client and the workers."""

    def tasks(dask_scheduler):
        return sum(x.state_counts["memory"] for x in dask_scheduler.task_prefixes.values())

    def cpu():
        return sum(os.times()[:4])

    scheduler, workers = client.run_on_scheduler(cpu), sum(client.run(cpu).values())
    return np.array([client.run_on_scheduler(tasks), scheduler, cpu(), workers])


if __name__ == "__main__":
    main()
