"""Processing one day, and trying again when a granule is damaged or the Pacific is missing."""

import logging
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.cluster.tasks import Tasks, attempt
from chocho_dask.errors import ChochoError, InputError, NoCoverage
from chocho_dask.pipeline.day.auxiliary import Auxiliary, given_auxiliary, spare_auxiliary
from chocho_dask.pipeline.day.checkpoints import ReferenceCheckpoint
from chocho_dask.pipeline.day.holes import refuse_holes
from chocho_dask.pipeline.day.inputs import Day, choose_irradiance, leave_out, survey_day
from chocho_dask.pipeline.day.report import report_day
from chocho_dask.pipeline.day.retrieval import retrieve
from chocho_dask.pipeline.day.stores import remove_stores
from chocho_dask.pipeline.job import DaySummary, Job
from chocho_dask.pipeline.survey import Survey
from chocho_dask.steps.ancillary import check_region, check_sources
from chocho_dask.steps.datasets import require_rows
from chocho_dask.steps.sectors import PLACE, Sectors, agreeing
from chocho_dask.tasks import computed_by

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)


def process_day(
    tasks: Tasks, job: Job, day: np.datetime64, reach: int, summary: DaySummary
) -> bool:
    """Fill in the summary of a locked day. False if no wanted granule starts on it.

    Without Pacific coverage it uses the auxiliary files of a day up to `reach` days away.
    """
    with attempt(tasks) as own:
        granules, summary.left_out = survey_day(own, job, day, job.scratch(day))
    if not summary.left_out and not _any_wanted(job, granules):
        return False
    _try_until_done(tasks, job, day, granules, reach, summary)
    if not job.settings.processing.keep_store:
        for source in job.catalogue.radiances_near(day):
            remove_stores(job, day, source)
    return True


def _any_wanted(job: Job, granules: Sequence[Survey]) -> bool:
    return any(granule.crosses(job.region) for granule in granules)


def _wanted_places(job: Job, granules: Sequence[Survey]) -> Iterator[tuple[Floats, Floats]]:
    for radiance in (x.radiance for x in granules if x.crosses(job.region)):
        latitude, longitude = radiance.read_geometry(range(len(radiance.times)), PLACE).values()
        wanted = np.isfinite(latitude + longitude)
        if job.region is not None:
            wanted &= job.region.contains(latitude, longitude)
        yield latitude[wanted], longitude[wanted]


def _try_until_done(
    tasks: Tasks,
    job: Job,
    day: np.datetime64,
    granules: list[Survey],
    reach: int,
    summary: DaySummary,
) -> None:
    """Try the day until it succeeds, or until nothing is left to try.

    A granule that fails in a Pacific statistic is left out of the next try. A day without Pacific
    coverage is tried once more, with existing auxiliary files.
    """
    given = auxiliary = given_auxiliary(job, day)
    if granules:
        irradiance = choose_irradiance(job, day, job.scratch(day))
        times = np.concatenate([granule.radiance.times for granule in granules])
        check_sources(job.settings.amf, np.nanmin(times), np.nanmax(times))
        if job.write_l2:
            check_region(job.settings.amf, np.nanmin(times), _wanted_places(job, granules))
    while _any_wanted(job, granules):
        try:
            with attempt(tasks) as own:
                _try_day(own, job, day, granules, irradiance, auxiliary, summary)
            if summary.l2 or not job.write_l2:
                return
            break
        except InputError as error:
            if (damaged := next((x for x in granules if x.is_to_blame(error)), None)) is None:
                raise
            summary.left_out.append(leave_out(damaged.sources, error))
            granules = [granule for granule in granules if granule is not damaged]
        except NoCoverage as lack:
            if auxiliary is not given or not job.write_l2:
                raise
            auxiliary = spare_auxiliary(job, day, given, reach, lack)
            files = " and ".join(str(x) for x in (auxiliary.reference, auxiliary.background) if x)
            log.warning("%s: %s Using %s", day, auxiliary.notes[-1], files)
    raise ChochoError("every granule was left out")


def _try_day(
    tasks: Tasks,
    job: Job,
    date: np.datetime64,
    surveys: Sequence[Survey],
    irradiance: "xr.Dataset | None",
    auxiliary: Auxiliary,
    summary: DaySummary,
) -> None:
    sectors = Sectors.of(job.settings)
    refuse_holes(job, surveys, auxiliary)
    _require_coverage(job, surveys, auxiliary, sectors)
    if irradiance is not None:
        require_rows(irradiance, surveys[0].radiance.rows, "the radiances")
    opened = zip(surveys, agreeing([x.open(sectors) for x in surveys], irradiance), strict=True)
    granules = {x: one for x, one in opened if x.crosses(job.region, *vars(sectors).values())}
    day = Day(tasks, job, date, granules, irradiance, auxiliary, damaged=bool(summary.left_out))
    with computed_by(tasks.compute):
        saved_reference, model = ReferenceCheckpoint(day, summary), None
        if (l2_files := saved_reference.current_l2_files()) is None:
            model, l2_files = retrieve(day, saved_reference)
        l2_files.finish(summary)
        report_day(day, summary, model)


def _require_coverage(
    job: Job, granules: Sequence[Survey], auxiliary: Auxiliary, sectors: Sectors
) -> None:
    """Say so before any work if a sector that the day needs is empty."""
    needed = {}
    if job.settings.reference.source == "radiance" and not auxiliary.reference:
        needed["reference"] = sectors.reference
    if not auxiliary.background:
        needed["background"] = sectors.background
    for name, sector in needed.items():
        if not any(granule.crosses(sector) for granule in granules):
            raise NoCoverage(f"no granule crosses the Pacific {name} sector ({sector})")
