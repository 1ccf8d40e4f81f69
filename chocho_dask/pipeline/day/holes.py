"""Refusing a day whose cropped granules lack scanlines that the run would read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from chocho_dask.archive.choice import needs_of, pacific_sectors
from chocho_dask.arrays import Mask
from chocho_dask.errors import ChochoError, NoCoverage
from chocho_dask.formats.granules.cropped import Crop, read_crop
from chocho_dask.pipeline.day.auxiliary import Auxiliary
from chocho_dask.pipeline.job import Job
from chocho_dask.pipeline.survey import Survey


def refuse_holes(job: Job, granules: Sequence[Survey], auxiliary: Auxiliary) -> None:
    """Raise an error if a cropped file lacks scanlines of the region or of the Pacific.

    For the Pacific the error is NoCoverage, so that the day is tried with existing auxiliary files.
    """
    sectors = pacific_sectors(job.settings, not auxiliary.reference, not auxiliary.background)
    needs, in_pacific = replace(needs_of(job.settings, job.region), sectors=sectors), None
    for granule in granules:
        if not (cropped := list(_holes(granule))):
            continue
        names = ("latitude", "longitude", "solar_zenith_angle")
        places = granule.radiance.read_geometry(range(len(granule.radiance.times)), names).values()
        for path, crop, holes in cropped:
            if job.write_l2 and (holes & needs.in_region(*places)).any():
                raise ChochoError(
                    f"{path}: {crop}, and lacks some of {job.region or 'the globe'}. Choose a "
                    "--bbox within that, or fetch the rest with --crop and this run's --bbox"
                )
            if (holes & needs.in_pacific(*places)).any():
                in_pacific = NoCoverage(
                    f"{path}: {crop}, and lacks some of the Pacific that these settings need. "
                    "Fetch the rest with --crop, or set the archive.pacific_share that it was "
                    "fetched with"
                )
    if in_pacific is not None:
        raise in_pacific


def _holes(granule: Survey) -> Iterator[tuple[Path, Crop, Mask]]:
    """For each of a granule's cropped files, the scanlines of the granule that it lacks."""
    if crop := read_crop(granule.radiance.path):
        yield granule.radiance.path, crop, ~crop.held
    for part in granule.no2.parts if granule.no2 else ():
        if crop := read_crop(part.path):
            yield part.path, crop, (part.source >= 0) & ~crop.held[part.source]
