"""The first look at a granule: whether it is usable, and which places it touches."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Floats, Mask
from chocho_dask.doas.reference import landmarks
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.l1b import RadianceFile, open_radiance_file
from chocho_dask.formats.granules.no2 import Gap, No2Match, match_no2
from chocho_dask.formats.granules.sources import Source, named_as_given, unpack
from chocho_dask.geography import Box
from chocho_dask.settings import Settings
from chocho_dask.steps.datasets import BLOCK_PIXELS, even_blocks
from chocho_dask.steps.granule import granule_dataset
from chocho_dask.steps.sectors import PLACE, Sectors

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: A granule with no more scanlines, or a shorter duration, is a fragment. A whole orbit has some
#: 4000 scanlines, and five minutes have 370.
_FEW_SCANLINES, _BRIEF = 10, np.timedelta64(60, "s")
#: A block follows the file's own chunks up to this size, which bounds a worker's memory.
_MAX_BLOCK_PIXELS = 480_000
#: Longer tasks leave the scheduler less to do, and share fewer chunks of the geolocation, which
#: each worker inflates anew. A granule still gets enough of them for several workers.
_BLOCKS_IN_TASK, _LEAST_TASKS = 4, 8


@dataclass(frozen=True, eq=False)
class Survey:
    """A checked granule. It holds no pixels."""

    source: Source
    no2_sources: tuple[Source, ...]
    radiance: RadianceFile
    no2: No2Match | None
    wavelength: Floats
    block_scanlines: int
    #: The scanlines that one task takes, one block after another.
    task_scanlines: int
    #: For each sector and for the region, the scanlines with a pixel in it.
    touches: dict[Box, Mask]
    #: The sunlit scanlines in the region that the NO2 files lack, if any.
    no2_gap: Gap | None

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self.source, *self.no2_sources)

    def crosses(self, *boxes: Box | None) -> bool:
        """Whether it has a pixel in any of the boxes. None is everywhere."""
        return any(box is None or self.touches[box].any() for box in boxes)

    def open(self, sectors: Sectors | None = None) -> "xr.Dataset":
        """The Dataset that `open_granule` would give, without reading the files again.

        Give `sectors` in a day's run. Spectra outside them are read only once, so the system is
        asked not to cache those.
        """
        once = None
        if sectors is not None:
            once = ~(self.touches[sectors.reference] | self.touches[sectors.heterogeneity])
        blocks = even_blocks(len(self.radiance.times), self.block_scanlines)
        names = [source.filename for source in self.sources]
        dataset = granule_dataset(
            self.radiance, self.no2, self.wavelength, blocks, names, self.touches, once
        )
        dataset.encoding["source"] = str(self.source)
        return dataset

    def is_to_blame(self, error: InputError) -> bool:
        """Whether an error is about this granule's files, and not about one that all share."""
        return (error.granule or error.path) in (str(self.radiance.path), str(self.source))


def survey_granule(
    source: Source,
    no2_sources: Sequence[Source] | None,
    settings: Settings,
    scratch: Path,
    day: np.datetime64 | None = None,
    region: Box | None = None,
) -> Survey | None:
    """Check a granule, and its NO2 files unless those are None.

    None if it is of another day, or is a fragment or a night side without an NO2 file.
    """
    try:
        with _named_as_given([source], scratch) as (path,):
            radiance = open_radiance_file(path)
        # Days find their granules by name, so one with a wrong date in its name would be lost.
        if day is not None and radiance.start.astype("datetime64[D]") not in source.name.days:
            cause = f"its measurements start at {radiance.start}, not on the date in its name"
            raise InputError(str(source), cause)
    except InputError:
        if day is None or day == source.name.likely_day:
            raise
        return None  # A name that spans midnight is reported on one of its days only.
    if day is not None and radiance.start.astype("datetime64[D]") != day:
        return None
    with _named_as_given([source], scratch):
        place = radiance.read_geometry(range(len(radiance.times)), PLACE)
        wavelength = radiance.read_wavelengths()
        if np.isnan(landmarks(wavelength)).all():
            raise InputError(radiance.path, "no row has valid, rising values in nominal_wavelength")
    no2 = None
    if no2_sources is not None:
        if not no2_sources:
            if slight := _too_slight_for_no2(radiance, settings):
                log.info("passed over %s: it has no NO2 file, and %s", source, slight)
                return None
            raise InputError(str(source), "there is no L2__NO2___ file for it among the inputs")
        with _named_as_given(no2_sources, scratch) as paths:
            no2 = match_no2(radiance, paths, place)
            no2_sources = [
                x for x, path in zip(no2_sources, paths, strict=True) if path in no2.paths
            ]

    boxes = (*vars(Sectors.of(settings)).values(), region)
    given, scanlines = settings.processing.chunk_scanlines, len(radiance.times)
    size = min(given or _block_scanlines(radiance), scanlines)
    longest = min(_BLOCKS_IN_TASK * BLOCK_PIXELS // radiance.rows, scanlines // _LEAST_TASKS)
    touches = {box: box.scanlines(*map(place.__getitem__, PLACE)) for box in boxes if box}
    in_region = None if region is None else touches[region]
    with _named_as_given([source], scratch):
        gap = no2.lacking(radiance, settings.fit.max_solar_zenith, in_region) if no2 else None
    return Survey(
        source=source,
        no2_sources=tuple(no2_sources or ()),
        radiance=radiance,
        no2=no2,
        wavelength=wavelength,
        block_scanlines=size,
        task_scanlines=size if given else size * max(longest // size, 1),
        touches=touches,
        no2_gap=gap,
    )


def _too_slight_for_no2(radiance: RadianceFile, settings: Settings) -> str | None:
    """Why a granule needs no NO2 file, or None. Fragments and night sides often have none."""
    scanlines = len(radiance.times)
    if scanlines <= _FEW_SCANLINES or np.nanmax(radiance.times) - radiance.start < _BRIEF:
        return f"only {scanlines} scanlines"
    (zenith,) = radiance.read_geometry(range(scanlines), ["solar_zenith_angle"]).values()
    dark = zenith > settings.fit.max_solar_zenith
    return "no sunlit pixel" if dark.any() and (dark | np.isnan(zenith)).all() else None


@contextmanager
def _named_as_given(sources: Sequence[Source], scratch: Path) -> Iterator[list[Path]]:
    """The sources as files. An error about an unpacked copy names the archive instead."""
    paths = [unpack(source, scratch) for source in sources]
    try:
        yield paths
    except InputError as error:
        raise named_as_given(error, sources) from error


def _block_scanlines(radiance: RadianceFile) -> int:
    """The scanlines in a block: whole chunks of the radiance, so that each is inflated once."""
    chunk = min(radiance.variables["radiance"].chunk_size("scanline"), len(radiance.times))
    if (parts := math.ceil(chunk * radiance.rows / _MAX_BLOCK_PIXELS)) > 1:
        return math.ceil(chunk / parts)
    return chunk * max(round(BLOCK_PIXELS / radiance.rows / chunk), 1)
