"""The job that an ESA job order asks for."""

import logging
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import numpy as np

from chocho_dask.cluster.connect import Placement
from chocho_dask.errors import InputError
from chocho_dask.formats.files import NETCDF, check_target
from chocho_dask.formats.granules.catalogue import Catalogue, read_catalogue
from chocho_dask.formats.granules.sources import Source
from chocho_dask.formats.job_order import JobOrder, Output, read_job_order
from chocho_dask.formats.names import BACKGROUND, IRRADIANCE, L2, NO2, RADIANCE, REFERENCE
from chocho_dask.formats.products.product import utc
from chocho_dask.formats.settings_file import resolve_settings, validate
from chocho_dask.pipeline.job import Job
from chocho_dask.settings import Settings
from chocho_dask.settings.run import OutputSettings

log = logging.getLogger(__name__)

PRE, MAIN = "chocho_pre", "chocho_main"
_SETTING_OF = {REFERENCE: "radiance_reference", BACKGROUND: "background"}


def ordered_job(path: Path, task: str, command: str) -> tuple[Job, Placement]:
    """A day's auxiliary products for the task PRE, or one granule's L2 file for MAIN."""
    order = read_job_order(path, task)
    settings = _settings(path, order)
    sunlit = settings.reference.source == "irradiance"
    auxiliary = (BACKGROUND,) if sunlit else (REFERENCE, BACKGROUND)
    granules = (RADIANCE, IRRADIANCE, NO2)
    reads, writes = (granules, auxiliary) if task == PRE else ((*granules, *auxiliary), (L2,))
    if ignored := [kind for kind in order.inputs if kind not in reads]:
        log.info("%s does not use the inputs of type %s", task, ", ".join(ignored))
    places = _places(path, order, task, writes)
    catalogue = _catalogue(path, order, granules)

    last = places[writes[-1]]
    folder = last.path if last.is_directory else last.path.parent
    job = Job(catalogue, folder, settings, command=command, write_l2=task == MAIN, places=places)
    if task == PRE:
        catalogue = _in_interval(path, order, catalogue)
        day = date.fromisoformat(str(_day(path, order, catalogue)))
        own = settings.input.model_copy(update=dict.fromkeys(_SETTING_OF.values()))
        settings = settings.model_copy(update={"input": own})
        job = replace(job, settings=settings, catalogue=catalogue, first_day=day, last_day=day)
    else:
        granule = _granule(path, order, catalogue)
        settings = _with_auxiliary(path, order, settings, auxiliary, granule.name.likely_day)
        job = replace(job, settings=settings, catalogue=replace(catalogue, radiances=[granule]))
    return job, Placement(_workers(path, order))


def _settings(path: Path, order: JobOrder) -> Settings:
    files = [file for file in order.config_files if file.suffix.lower() == ".toml"]
    if len(files) > 1:
        raise InputError(path, f"it names {len(files)} .toml files of settings; one is allowed")
    for file in (file for file in order.config_files if file not in files):
        log.warning("%s is not used, since settings are read from a .toml file only", file)
    settings = resolve_settings(files[0] if files else None)
    # The report is of a day, and an order is for one granule.
    processing = settings.processing.model_copy(update={"report": False})
    settings = settings.model_copy(update={"processing": processing})
    if mode := order.parameters.get("Processing_Mode"):
        own = {"file_class": mode} | settings.output.model_dump(exclude_unset=True)
        return settings.model_copy(update={"output": validate(path, OutputSettings, own)})
    return settings


def _workers(path: Path, order: JobOrder) -> int | None:
    if not (text := order.parameters.get("Threads")):
        return None
    if not (text.isdecimal() and len(text) < 5 and int(text) > 0):
        raise InputError(path, f"Threads is {text[:20]!r}, not a number from 1 to 9999")
    return int(text)


def _places(path: Path, order: JobOrder, task: str, kinds: tuple[str, ...]) -> dict[str, Output]:
    if set(order.outputs) != set(kinds):
        asked = ", ".join(order.outputs) or "nothing"
        raise InputError(path, f"{task} writes {' and '.join(kinds)}, and it asks for {asked}")
    files = [output.path for output in order.outputs.values() if not output.is_directory]
    if len({file.resolve() for file in files}) < len(files):
        raise InputError(path, f"it gives two outputs the one name {files[0]}")
    inputs = [file for listed in order.inputs.values() for file in listed]
    for file in files:
        check_target(file, path, *order.config_files, *inputs, kind=NETCDF)
    return order.outputs


def _catalogue(path: Path, order: JobOrder, kinds: tuple[str, ...]) -> Catalogue:
    """The order's granules. Auxiliary files count only where it lists them under their own type."""
    catalogue = read_catalogue(file for kind in kinds for file in order.inputs.get(kind, ()))
    if not catalogue.radiances:
        passed = "".join(f"\n  {x.path}: {x.reason}" for x in catalogue.passed_over[:5])
        raise InputError(path, f"it has no usable input of type {RADIANCE}{passed}")
    return replace(catalogue, auxiliary=[])


def _in_interval(path: Path, order: JobOrder, catalogue: Catalogue) -> Catalogue:
    inside = [x for x in catalogue.radiances if _share(order, x) > 0]
    if not inside:
        raise InputError(path, f"no {RADIANCE} input lies in its Sensing_Time")
    return replace(catalogue, radiances=inside)


def _day(path: Path, order: JobOrder, catalogue: Catalogue) -> np.datetime64:
    """The granules' one day; of several, the one in the middle of the sensing interval."""
    days = sorted({source.name.likely_day for source in catalogue.radiances})
    day = days[0]
    if order.start and order.stop and len(days) > 1:
        day = utc(order.start + (order.stop - order.start) / 2).astype("datetime64[D]")
    elif len(days) > 1:
        cause = f"its radiances are of {days[0]} to {days[-1]}; choose one day with Sensing_Time"
        raise InputError(path, cause)
    if others := sum(x.name.likely_day != day for x in catalogue.radiances):
        log.warning("%d radiance file(s) of other days than %s are not used", others, day)
    return day


def _share(order: JobOrder, source: Source) -> float:
    """How much of a granule's span or of the sensing interval, whichever is shorter, both cover."""
    name = source.name
    start, stop = utc(order.start or datetime.min), utc(order.stop or datetime.max)
    stop = max(stop, start + np.timedelta64(1, "ms"))
    shorter = min(stop - start, max(name.end - name.start, np.timedelta64(1, "s")))
    return float((min(stop, name.end) - max(start, name.start)) / shorter)


def _granule(path: Path, order: JobOrder, catalogue: Catalogue) -> Source:
    """The one granule that the order is for: more than half of it lies in the sensing interval.

    Its neighbours may reach into the interval too, since granules overlap a little.
    """
    inside = [source for source in catalogue.radiances if _share(order, source) > 0.5]
    if len(inside) != 1:
        cause = f"{len(inside)} {RADIANCE} inputs lie in its Sensing_Time, and {MAIN} takes one"
        raise InputError(path, cause)
    return inside[0]


def _with_auxiliary(
    path: Path, order: JobOrder, settings: Settings, kinds: tuple[str, ...], day: np.datetime64
) -> Settings:
    """Settings that name the order's auxiliary files.

    A listed file may have any name and day. Of a listed folder, the day's newest file is taken.
    """
    chosen = {}
    for kind in kinds:
        listed = order.inputs.get(kind, ())
        files = [file for file in listed if not file.is_dir()]
        found = read_catalogue(x for x in listed if x not in files).auxiliary
        if fitting := [x for x in found if (x.name.kind, x.name.day) == (kind, day)]:
            files.append(max(fitting, key=lambda file: file.name.created).path)
        if len(files) != 1:
            raise InputError(path, f"it needs one {kind} input for {day}, and has {len(files)}")
        chosen[_SETTING_OF[kind]] = files[0]
    return settings.model_copy(update={"input": settings.input.model_copy(update=chosen)})
