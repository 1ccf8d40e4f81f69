"""What a run would do and find, without running it: `--dry-run` and `chocho inspect`."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.cluster.connect import Placement
from chocho_dask.cluster.job_script import job_script
from chocho_dask.cluster.memory import default_workers, read_memory
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.catalogue import Catalogue
from chocho_dask.formats.granules.cropped import read_crop
from chocho_dask.formats.granules.l1b import read_irradiance
from chocho_dask.formats.granules.sources import Source, named_as_given, unpack
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.formats.settings_file import read_toml
from chocho_dask.pipeline.job import Job
from chocho_dask.pipeline.run import check_job, choose_days
from chocho_dask.pipeline.survey import Survey, survey_granule
from chocho_dask.settings import Settings
from chocho_dask.settings.cluster import ClusterSettings
from chocho_dask.steps.sectors import Sectors


def describe_plan(job: Job, placement: Placement) -> str:
    """Each day's inputs, and where the work would run. Nothing is written or started."""
    days = choose_days(job)
    check_job(job)
    lines = [line for day in days for line in _day(job, day)]
    if job.catalogue.passed_over:
        lines.append(f"Passed over: {len(job.catalogue.passed_over)} file(s)")
    return "\n".join([*lines, f"Output: {job.output}", describe_workers(job, placement)])


def _day(job: Job, day: np.datetime64) -> list[str]:
    catalogue = job.catalogue
    radiances = [x for x in catalogue.radiances_near(day) if x.name.likely_day == day]
    if not radiances:
        return []
    orbits = ", ".join(map(str, sorted({source.name.orbit for source in radiances})))
    size = sum(source.size for source in radiances) / 1e9
    irradiance = job.settings.input.irradiance or catalogue.irradiance_for(day)
    lines = [
        str(day),
        f"  radiances   {len(radiances)} ({size:.2f} GB), of orbits {orbits}",
        f"  irradiance  {irradiance or 'missing'}",
    ]
    lines += [f"  no NO2 file for {x.filename}" for x in radiances if not catalogue.no2_for(x)]
    return lines


def describe_workers(job: Job, placement: Placement) -> str:
    if placement.scheduler is not None:
        return f"Workers: those of the scheduler at {placement.scheduler}"
    if placement.cluster_file is None:
        return f"Workers: {placement.workers or default_workers(read_memory())} on this machine"
    settings = read_toml(placement.cluster_file, ClusterSettings)
    count = f"{settings.jobs} to {settings.max_jobs}" if settings.max_jobs else settings.jobs
    address = f"{'tls' if settings.tls else 'tcp'}://SCHEDULER:PORT"
    script = job_script(settings, address, job.output / "logs" / "slurm-RUN")
    return f"Workers: {count} SLURM job(s) of {settings.cores} core(s), each from:\n\n{script}"


@dataclass(frozen=True)
class GranuleView:
    radiance: Source
    no2: tuple[Source, ...]
    #: None if a run would leave it out.
    granule: Survey | None
    #: For each of its files that is cropped, its name and what it holds.
    crops: tuple[str, ...] = ()


@dataclass(frozen=True)
class DayView:
    day: np.datetime64
    granules: list[GranuleView]
    irradiance: str | None
    #: Scanlines in the sectors of the reference and of the background.
    coverage: dict[str, int]
    #: The auxiliary files of this day among the inputs and in the settings.
    auxiliary: list[Path]
    problems: list[str]


def inspect_day(catalogue: Catalogue, day: np.datetime64, settings: Settings) -> DayView | None:
    """None if no granule starts on the day."""
    sectors, views, problems = Sectors.of(settings), [], []
    for source in catalogue.radiances_near(day):
        no2 = catalogue.no2_for(source)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                granule = survey_granule(source, no2, settings, Path(scratch), day)
                crops = _crops(granule) if granule else ()
        except InputError as error:
            views.append(GranuleView(source, tuple(no2), None))
            problems.append(f"orbit {source.name.orbit}: {error}")
        else:
            views += [GranuleView(source, granule.no2_sources, granule, crops)] if granule else []
    if not views:
        return None

    irradiance, fault = _irradiance(catalogue, day, settings)
    problems += [fault] if fault else []
    usable = [view.granule for view in views if view.granule]
    coverage, auxiliary = {}, []
    for name, sector, kind, given in (
        ("reference", sectors.reference, REFERENCE, settings.input.radiance_reference),
        ("background", sectors.background, BACKGROUND, settings.input.background),
    ):
        coverage[name] = sum(int(granule.touches[sector].sum()) for granule in usable)
        found = [x.path for x in catalogue.auxiliary if (x.name.kind, x.name.day) == (kind, day)]
        auxiliary += (files := [given] if given else found)
        needed = kind == BACKGROUND or settings.reference.source == "radiance"
        if needed and not coverage[name] and not files:
            problems.append(f"no granule crosses the Pacific {name} sector ({sector})")
    return DayView(day, views, irradiance, coverage, auxiliary, problems)


def _crops(granule: Survey) -> tuple[str, ...]:
    paths = [granule.radiance.path, *(granule.no2.paths if granule.no2 else ())]
    return tuple(f"{path.name}: {crop}" for path in paths if (crop := read_crop(path)))


def _irradiance(
    catalogue: Catalogue, day: np.datetime64, settings: Settings
) -> tuple[str | None, str | None]:
    """The file that a run would use, and what is wrong."""
    given, source = settings.input.irradiance, catalogue.irradiance_for(day)
    try:
        if given is not None:
            read_irradiance(given)
        elif source is not None:
            with tempfile.TemporaryDirectory() as scratch:
                read_irradiance(unpack(source, Path(scratch)))
        else:
            needed = settings.calibration.enabled or settings.reference.source == "irradiance"
            return None, "there is no irradiance file (L1B_IR_UVN)" if needed else None
    except InputError as error:
        return str(given or source), str(named_as_given(error, catalogue.irradiances))
    return str(given or source), None
