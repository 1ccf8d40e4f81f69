"""A day's stores of slant columns: their names, filling them, and removing those of no more use."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dask.delayed import Delayed

from chocho_dask.cluster.tasks import Future
from chocho_dask.formats.granules.sources import Source
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products.slant_store import SlantStore
from chocho_dask.geography import Box
from chocho_dask.pipeline.day.inputs import Day
from chocho_dask.pipeline.fingerprint import fingerprint
from chocho_dask.pipeline.job import Job
from chocho_dask.pipeline.output_folder import remove, same_granule
from chocho_dask.pipeline.survey import Survey
from chocho_dask.steps.slant import terms_of, through_store

if TYPE_CHECKING:
    import xarray as xr

#: The start, the end and the orbit in a granule's name.
_LABEL = slice(20, 57)


class Stores:
    """The stores of one attempt at a day, for the fit model with this fingerprint."""

    def __init__(self, day: Day, model_fingerprint: str) -> None:
        self._day, self._model_fingerprint = day, model_fingerprint
        self._unstarted: dict[Survey, tuple[SlantStore, list[Delayed]]] = {}
        self._fits: dict[Survey, list[Future]] = {}

    @property
    def boxes(self) -> tuple[Box, ...] | None:
        """Where pixels are fitted. None is everywhere."""
        day = self._day
        if (region := day.job.region) is None:
            return None
        return (region,) if day.auxiliary.background else (region, day.sectors.background)

    def keep(self, granule: Survey, slant: "xr.Dataset") -> "xr.Dataset":
        """The slant columns by way of their store. Call `start` before computing them."""
        sizes = granule.block_scanlines, granule.radiance.rows
        store = SlantStore(self._path(granule), *sizes, terms_of(slant))
        stored, fits = through_store(slant, store, granule.task_scanlines)
        self._unstarted[granule] = store, fits
        return stored

    def start(self, granule: Survey) -> None:
        """Start fitting a granule's blocks. Those over the Pacific go first, for the background."""
        day, wanted = self._day, granule in self._day.wanted
        pacific = granule.touches[day.sectors.background] & (day.auxiliary.background is None)
        if granule not in self._unstarted or not (wanted or pacific.any()):
            return
        store, fits = self._unstarted.pop(granule)
        store.create(len(pacific), radiance_file=granule.source.filename)
        first = np.unique(np.flatnonzero(pacific) // granule.task_scanlines)
        self._fits[granule] = day.tasks.start(*(fits[index] for index in first))
        if wanted:
            self._fits[granule] += day.tasks_of(granule).start(*fits)

    def finish(self, granule: Survey) -> None:
        """Free what a granule no longer needs, once nothing of it is running."""
        day, path = self._day, self._path(granule)
        self._fits.pop(granule, None)
        remove(self.spool(granule))
        if not day.job.settings.processing.keep_store:
            remove_stores(day.job, day.date, granule.source)
        elif path.exists():
            remove_stores(day.job, day.date, granule.source, keep=path)

    def spool(self, granule: Survey) -> Path:
        """Where the compressed blocks of a granule's L2 file wait."""
        return self._day.job.scratch(self._day.date) / granule.source.filename[_LABEL]

    def _path(self, granule: Survey) -> Path:
        day, label = self._day, granule.source.filename[_LABEL]
        own = day.identity(granule), granule.block_scanlines
        digest = fingerprint(self._model_fingerprint, own, self.boxes)
        return day.job.store / str(day.date) / f"{label}-{digest}.zarr"


def remove_stores(job: Job, day: np.datetime64, source: Source, keep: Path | None = None) -> None:
    """Remove the stores of every version of a granule, except for `keep`."""
    before, after = source.filename[: _LABEL.start], source.filename[_LABEL.stop :]
    for path in list((job.store / str(day)).glob(f"*_{source.name.orbit:05d}-*.zarr")):
        name = parse_name(before + path.name.partition("-")[0] + after)
        if path != keep and name is not None and same_granule(name, source.name):
            # Renamed first, so that a kill cannot leave half a store under a store's name.
            remove(path.rename(path.with_name(f".{path.name}.old.part")))


def sweep(job: Job, day: np.datetime64) -> None:
    """Remove the scratch folder, and what killed writers left. No task may be running."""
    folder = job.store / str(day)
    for path in (job.scratch(day), *folder.glob(".*.zarr.*.part")):
        remove(path)
    for chunk in list(folder.glob("*.zarr/*/.*.part")):
        chunk.unlink(missing_ok=True)
    with suppress(OSError):  # It stays if it holds stores.
        folder.rmdir()
