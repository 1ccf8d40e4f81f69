"""Where a run's CPU time goes: to the tasks of each stage, to some functions, and to the rest.

Workers preload this module, and note their CPU time around each task and each of those functions.
"""

import functools
import json
import os
import pkgutil
import time
from collections import Counter
from pathlib import Path

from dask.utils import key_split
from distributed import WorkerPlugin

_FOLDER = "CHOCHO_BENCHMARK_TIMELINE"
KERNEL = "fit kernel"
#: The functions that are timed, where they are called from. None calls another.
_TIMED = {
    "formats.granules.l1b:RadianceFile.read_spectra": "reading spectra",
    "formats.granules.l1b:RadianceFile.read_small_pixels": "small pixels",
    "steps.granule:heterogeneity_factor": "small pixels",
    "formats.granules.l1b:RadianceFile.read": "reading geolocation and NO2",
    "formats.granules.l1b:RadianceFile.read_codes": "reading geolocation and NO2",
    "formats.granules.no2:No2Match.read": "reading geolocation and NO2",
    "steps.fit_input:fit_block": KERNEL,
    "formats.products.slant_store:SlantStore.write": "store, out and in",
    "formats.products.slant_store:SlantStore.read": "store, out and in",
    "steps.writing:encode_block": "rounding, shuffling and deflating",
    "steps.writing:spool": "spooling",
}
_spent = Counter()


def recording(folder):
    """The environment of a run that is to leave its timeline in an empty folder."""
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__name__]), _FOLDER: str(folder)}


async def dask_setup(worker):
    from chocho_dask.cluster.startup import quiet_collector

    quiet_collector()  # As the worker would, before the imports below.
    for place, label in _TIMED.items():
        module, _, name = place.partition(":")
        parent, _, name = name.rpartition(".")
        owner = pkgutil.resolve_name(f"chocho_dask.{module}:{parent}")
        setattr(owner, name, _timed(label, getattr(owner, name)))
    await worker.plugin_add(_Recorder(), name="timeline")


def _timed(label, function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        started = time.thread_time()
        try:
            return function(*args, **kwargs)
        finally:
            _spent[label] += time.thread_time() - started

    return wrapper


class _Recorder(WorkerPlugin):
    """A worker runs one task at a time, so its CPU time meanwhile is that task's."""

    _since = None

    def transition(self, key, start, finish, **_):
        now = time.process_time()
        if finish == "executing":
            label = "workers' start" if self._since is None else "workers between tasks"
        elif start == "executing":
            label = f"tasks of the stage {key_split(key).partition('_')[0]}, otherwise"
        else:
            return
        seconds = {**_spent, label: now - (self._since or 0) - _spent.total()}
        self._since = now
        _spent.clear()
        with Path(os.environ[_FOLDER], str(os.getpid())).open("a") as file:
            print(json.dumps(seconds), file=file)


def summarise(folder, cost):
    """CPU seconds by what they went to, summed over the workers."""
    seconds = Counter()
    for path in folder.iterdir():
        for line in path.read_text().splitlines():
            seconds.update(json.loads(line))
    seconds["client, scheduler and the rest"] = cost.cpu - seconds.total()
    return seconds
