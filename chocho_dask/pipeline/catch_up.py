"""`run --fetch --catch-up`: the days that the output lacks, up to the newest complete one."""

import logging
from datetime import date

import numpy as np

from chocho_dask.archive.choice import DayFiles, choose_files, days_between
from chocho_dask.archive.search import newest
from chocho_dask.archive.web import Web
from chocho_dask.errors import SettingsError
from chocho_dask.formats.names import RADIANCE
from chocho_dask.pipeline.done import DayRecord, finished_days, read_record
from chocho_dask.pipeline.job import Job

log = logging.getLogger(__name__)

_DAY, _ORBIT = np.timedelta64(1, "D"), np.timedelta64(102, "m")
#: The archive still adds late files to a day for about this long, so such days are checked again.
_SETTLING = np.timedelta64(14, "D")


def days_to_catch_up(web: Web, job: Job, crop: bool) -> list[DayFiles]:
    """Missing days, days that lack a granule, the last finished ones, and all new complete ones."""
    finished = finished_days(job)
    if job.first_day is None and not finished:
        raise SettingsError(
            f"{job.output} has no finished day to go on from, so give the first day"
        )
    first = job.first_day or date.fromisoformat(str(finished[0]))
    listed = (date.fromisoformat(str(x)) for file in newest(web, RADIANCE) for x in file.days)
    last = max(listed, default=first)
    last = min(last, job.last_day or last)
    if last < first:
        return []
    latest = max((day for day in finished if day <= np.datetime64(last)), default=None)
    days = _open_days(job, days_between(first, last), latest)
    # Of a long period only a few days need work, so the catalogue is searched only around those.
    groups = np.split(np.array(days), np.flatnonzero(np.diff(days) > _SETTLING) + 1) if days else []
    chosen = [
        day
        for group in groups
        for day in choose_files(web, list(group), job.settings, job.region, crop=crop)
    ]
    end = max((day.day for day in chosen if _is_complete(day)), default=latest)
    end = end if latest is None or end is None else max(end, latest)
    if waiting := [day.day for day in chosen if end is None or day.day > end]:
        log.info("The archive does not yet have all files of %s.", waiting[0])
    return [day for day in chosen if day.day not in waiting]


def _open_days(
    job: Job, days: list[np.datetime64], latest: np.datetime64 | None
) -> list[np.datetime64]:
    """The days that are unfinished or may still get files. `latest` is the last finished day."""
    found, outdated = [], False
    for day in days:
        if latest is None or (record := read_record(job, day)) is None:
            found.append(day)
        elif latest - day < _SETTLING or _may_lack_granules(record):
            # A day made with another release is not made again: under cron, an upgrade would
            # start large downloads that nobody had asked for.
            if record.is_of(job, day):
                found.append(day)
            else:
                outdated = True
    if outdated:
        log.warning(
            "Finished days that were made with another release, box or settings stay as they are. "
            "To make them again, run without --catch-up"
        )
    return found


def _may_lack_granules(record: DayRecord) -> bool:
    """A day made from the user's own files alone was never held against the archive's list."""
    summary = record.summary
    short = summary is not None and bool(summary.left_out or summary.incomplete)
    return short or bool(record.given and not record.fetched)


def _is_complete(day: DayFiles) -> bool:
    """Whether the orbits reach the day's end, each with an NO2 file that is not near-real-time."""
    if day.error or day.last_start is None or day.last_start + _ORBIT < day.day + _DAY:
        return False
    return all(
        any("NRTI" not in (radiance.name.file_class, file.name.file_class) for file in no2)
        for radiance, no2 in day.no2.items()
        if not day.is_fragment(radiance)
    )
