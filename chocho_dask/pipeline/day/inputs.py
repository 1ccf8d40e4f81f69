"""What one attempt at a day works with: its usable granules, its irradiance and its cluster."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.cluster.tasks import Tasks
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.granules.sources import Source, named_as_given, unpack
from chocho_dask.pipeline.day.auxiliary import Auxiliary
from chocho_dask.pipeline.job import Job, LeftOut
from chocho_dask.pipeline.survey import Survey, survey_granule
from chocho_dask.steps.granule import open_irradiance
from chocho_dask.steps.provenance import joined
from chocho_dask.steps.sectors import Sectors, within

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: The Sun is measured about daily, so one further away than this is worth a warning.
_OLD_IRRADIANCE = np.timedelta64(3, "D")


def survey_day(
    tasks: Tasks, job: Job, day: np.datetime64, scratch: Path
) -> tuple[list[Survey], list[LeftOut]]:
    """The granules whose measurements start on the day, and those that cannot be used."""
    sources = job.catalogue.radiances_near(day)
    common = job.settings, scratch, day, job.region
    futures = [
        tasks.submit("survey", survey_granule, source, job.catalogue.no2_for(source), *common)
        for source in sources
    ]
    granules: list[Survey] = []
    left_out = []
    for source, future in zip(sources, futures, strict=True):
        try:
            if (surveyed := tasks.result(future)) is not None:
                granules.append(_sharing(surveyed, granules[-1]) if granules else surveyed)
        except InputError as error:
            left_out.append(leave_out([source], error))

    shapes = Counter((x.radiance.rows, x.radiance.channels) for x in granules)
    for granule in granules.copy():
        own, usual = (granule.radiance.rows, granule.radiance.channels), shapes.most_common()[0][0]
        if own != usual:
            cause = "it has {} rows and {} channels, and the day's other granules {} and {}"
            odd = InputError(str(granule.source), cause.format(*own, *usual))
            left_out.append(leave_out(granule.sources, odd))
            granules = [other for other in granules if other is not granule]
    return granules, left_out


def _sharing(granule: Survey, earlier: Survey) -> Survey:
    """The survey, with the earlier one's array of wavelengths if the two are equal.

    A near-real-time day has 170 granules, whose own copies would take 300 MB.
    """
    same = np.array_equal(granule.wavelength, earlier.wavelength, equal_nan=True)
    return replace(granule, wavelength=earlier.wavelength) if same else granule


def leave_out(sources: Sequence[Source], error: InputError) -> LeftOut:
    """`sources` are a radiance file, and then its NO2 files."""
    granule, error = str(sources[0]), named_as_given(error, sources)
    cause = error.cause if error.path == granule else str(error)
    log.debug("left out %s: %s", granule, cause)
    return LeftOut(granule, cause)


def require_irradiance(job: Job) -> None:
    settings = job.settings
    needed = settings.calibration.enabled or settings.reference.source == "irradiance"
    if needed and settings.input.irradiance is None and not job.catalogue.irradiances:
        raise ChochoError("there is no irradiance file (L1B_IR_UVN) among the inputs")


def choose_irradiance(job: Job, day: np.datetime64, scratch: Path) -> "xr.Dataset | None":
    """The irradiance that the settings name, or the nearest to the day's noon, if any."""
    settings = job.settings
    if settings.input.irradiance is not None:
        return open_irradiance(settings.input.irradiance)
    noon = day + np.timedelta64(12, "h")
    if (source := job.catalogue.irradiance_for(noon)) is None:
        return None
    if abs(source.name.start - noon) > _OLD_IRRADIANCE:
        log.warning("%s: the nearest irradiance is of %s", day, source.name.likely_day)
    try:
        return open_irradiance(unpack(source, scratch))
    except InputError as error:
        advice = "Remove it to use the next nearest irradiance, or set input.irradiance"
        raise InputError(str(source), f"{error.cause}. {advice}") from error


@dataclass(frozen=True)
class Day:
    """One attempt at a day."""

    tasks: Tasks
    job: Job
    date: np.datetime64
    #: The granules that get an L2 file or cross a sector, in order of time.
    granules: Mapping[Survey, "xr.Dataset"]
    irradiance: "xr.Dataset | None"
    auxiliary: Auxiliary
    #: Whether any granule has been left out.
    damaged: bool

    @property
    def sectors(self) -> Sectors:
        return Sectors.of(self.job.settings)

    @property
    def wanted(self) -> list[Survey]:
        """The granules that get an L2 file."""
        return [x for x in self.granules if self.job.write_l2 and x.crosses(self.job.region)]

    def in_region(self, slant: "xr.Dataset") -> "xr.Dataset":
        """Without the Pacific pixels that were fitted only for the background."""
        return slant if self.job.region is None else within(slant, [self.job.region])

    def tasks_of(self, granule: Survey) -> Tasks:
        """Earlier granules go first, so that few of them have blocks waiting on disk."""
        place = list(self.granules).index(granule)
        return replace(self.tasks, priority=self.tasks.priority - 1 - place)

    def identity(self, granule: Survey) -> tuple[object, ...]:
        """For fingerprints: the radiance file, and the rows whose wavelengths the day rejects."""
        return granule.source, np.isnan(self.granules[granule]["wavelength"].values).all(axis=1)

    def signed(self, dataset: "xr.Dataset", digest: str, notes: Sequence[str] = ()) -> "xr.Dataset":
        """The Dataset with this run's command, the fingerprint and notes in its attributes."""
        comment = "\n".join([*self.auxiliary.notes, *notes])
        own = {"command": self.job.command, "fingerprint": digest, "comment": comment}
        return dataset.assign_attrs(joined(own, dataset.attrs))
