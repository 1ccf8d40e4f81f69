"""Which files go together, judged by their names alone."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.formats.granules.cropped import SUFFIX
from chocho_dask.formats.granules.sources import (
    AuxiliaryFile,
    Entry,
    PassedOver,
    Source,
    find_sources,
)
from chocho_dask.formats.names import IRRADIANCE, NAME_SLACK, NO2, RADIANCE, overlap

_CLASS_RANK = {"RPRO": 3, "OFFL": 2, "NRTI": 0}
#: An offline granule's name spans 101 minutes, a near-real-time one's five.
_WHOLE_ORBIT = np.timedelta64(30, "m")


@dataclass(frozen=True)
class Catalogue:
    """One file for each granule and product, in order of time."""

    radiances: list[Source]
    irradiances: list[Source]
    no2: dict[int, list[Source]]
    auxiliary: list[AuxiliaryFile]
    passed_over: list[PassedOver]
    #: Those of the files passed over that lost against another version.
    superseded: list[PassedOver]

    def days(self) -> list[np.datetime64]:
        """The dates on which a granule's measurements may start."""
        return sorted({day for source in self.radiances for day in source.name.days})

    def radiances_near(self, day: np.datetime64) -> list[Source]:
        """The granules whose measurements may start on a date. Only their data can tell."""
        return [source for source in self.radiances if day in source.name.days]

    def no2_for(self, radiance: Source) -> list[Source]:
        """The NO2 files that may share scanlines with a granule, if one of them is its own."""
        name = radiance.name
        near = [x for x in self.no2.get(name.orbit, []) if overlap(x.name, name) >= -NAME_SLACK]
        shorter = (min(y.end - y.start for y in (x.name, name)) for x in near)
        own = (2 * overlap(x.name, name) >= span for x, span in zip(near, shorter, strict=True))
        return near if any(own) else []

    def irradiance_for(self, day: np.datetime64) -> Source | None:
        """The irradiance nearest to a day's noon, of any orbit, day or class."""
        noon: np.datetime64 = day.astype("datetime64[D]") + np.timedelta64(12, "h")

        def distance(source: Source) -> np.timedelta64:
            return abs(source.name.start + (source.name.end - source.name.start) // 2 - noon)

        return min(self.irradiances, key=distance, default=None)


def read_catalogue(inputs: Iterable[str | Path]) -> Catalogue:
    """Catalogue folders, files and patterns."""
    return catalogue_of(find_sources(inputs))


def best_versions(sources: Iterable[Source]) -> tuple[list[Source], list[PassedOver]]:
    """One file for each granule and product, the better ones first; and the files that lost."""
    chosen: dict[tuple[str, int], list[Source]] = defaultdict(list)
    best, superseded = [], []
    for source in sorted(sources, key=_preference, reverse=True):
        fellows = chosen[source.name.kind, source.name.orbit]
        half = (source.name.end - source.name.start) // 2
        better = next((x for x in fellows if overlap(x.name, source.name) >= half), None)
        if better is None:
            fellows.append(source)
            best.append(source)
        else:
            superseded.append(PassedOver(str(source), f"{better} is preferred"))
    return best, superseded


def catalogue_of(found: Sequence[Entry]) -> Catalogue:
    best, superseded = best_versions(entry for entry in found if isinstance(entry, Source))
    no2: dict[int, list[Source]] = {}
    for source in best:
        if source.name.kind == NO2:
            no2.setdefault(source.name.orbit, []).append(source)
    radiances, irradiances = (
        sorted((x for x in best if x.name.kind == kind), key=lambda x: x.name.start)
        for kind in (RADIANCE, IRRADIANCE)
    )
    auxiliary = [entry for entry in found if isinstance(entry, AuxiliaryFile)]
    passed_over = [entry for entry in found if isinstance(entry, PassedOver)] + superseded
    return Catalogue(radiances, irradiances, no2, auxiliary, passed_over, superseded)


def _preference(source: Source) -> tuple[object, ...]:
    """Among versions of a granule the greatest wins. docs/input-files.md gives this order."""
    name = source.name
    return (
        name.end - name.start >= _WHOLE_ORBIT,
        name.collection,
        name.version,
        _CLASS_RANK.get(name.file_class, 1),
        name.created,
        name.suffix != SUFFIX,
        source.size,
        source.member is None,
        -len(name.suffix),
    )
