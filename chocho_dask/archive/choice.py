"""Which of the archive's files each day needs."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from chocho_dask.archive.search import RemoteFile, Span, search, search_official
from chocho_dask.archive.web import Web
from chocho_dask.errors import SettingsError
from chocho_dask.formats.granules.catalogue import best_versions, catalogue_of
from chocho_dask.formats.granules.sources import Source
from chocho_dask.formats.names import IRRADIANCE, NO2, RADIANCE
from chocho_dask.formats.products.gases import gas_named
from chocho_dask.geography import Box
from chocho_dask.settings import Settings

log = logging.getLogger(__name__)

EXTRAS = ("hcho", "official")
_LAUNCH = date(2017, 10, 13)
_DAY, _ORBIT = np.timedelta64(1, "D"), np.timedelta64(2, "h")
#: The Sun is measured about daily. The wider search is for the days of an outage.
_IRRADIANCE_REACH = (np.timedelta64(3, "D"), np.timedelta64(45, "D"))


@dataclass(frozen=True)
class DayFiles:
    day: np.datetime64
    files: tuple[RemoteFile, ...] = ()
    #: Those of the files that only the day's auxiliary products need.
    pacific: frozenset[RemoteFile] = frozenset()
    #: Why the archive cannot serve this day.
    error: str | None = None

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files if file.online)

    def without_pacific(self) -> "DayFiles":
        files = tuple(file for file in self.files if file not in self.pacific)
        return replace(self, files=files, pacific=frozenset())


def days_between(first: date | None, last: date | None) -> list[np.datetime64]:
    """The days from `first` to `last`. Both are required, since the archive is vast."""
    if first is None or last is None:
        raise SettingsError("to download, give the first day and the last")
    if first > last:
        raise SettingsError(f"the first day, {first}, is later than the last, {last}")
    today = datetime.now(UTC).date()
    if first < _LAUNCH or (last - today).days > 366:
        raise SettingsError(f"Sentinel-5P has no data before {_LAUNCH} or after today")
    return list(np.arange(np.datetime64(first), np.datetime64(last) + _DAY))


def choose_files(
    web: Web,
    days: Sequence[np.datetime64],
    settings: Settings,
    region: Box | None,
    extras: Collection[str] = (),
) -> list[DayFiles]:
    """For each day, the best version of each file that `run` will want."""
    if unknown := sorted(set(extras) - set(EXTRAS)):
        raise SettingsError(f"{unknown[0]!r} is not one of the extra products {', '.join(EXTRAS)}")
    span = days[0].astype("M8[s]") - _ORBIT, (days[-1] + _DAY).astype("M8[s]") + _ORBIT
    radiances = _best(search(web, RADIANCE, span))
    if not any(file.days & set(days) for file in radiances):
        return [_missing(day) for day in days]
    wanted, pacific = set(radiances), set[RemoteFile]()
    if region is not None:
        wanted = _touching(web, radiances, span, [region])
        pacific = _touching(web, radiances, span, _sectors(settings)) - wanted
    no2_for = _companions(search(web, NO2, span))
    others = {}
    if "hcho" in extras:
        others["formaldehyde"] = _companions(search(web, gas_named("hcho").kind, span))
    if "official" in extras:
        others["official glyoxal"] = _companions(search_official(web, span))
    irradiances = {} if settings.input.irradiance else _irradiances(web, days)

    def choose(day: np.datetime64) -> DayFiles:
        if not (listed := [file for file in radiances if day in file.days]):
            return _missing(day)
        if not (own := [file for file in listed if file in wanted]):
            log.warning("%s: no orbit crosses %s", day, region)
            return DayFiles(day)
        if day not in irradiances and needs_irradiance(settings):
            reach = _IRRADIANCE_REACH[-1]
            return DayFiles(
                day, error=f"the archive has no irradiance ({IRRADIANCE}) within {reach}"
            )
        far = [file for file in listed if file in pacific]
        files = [*own, *_with(day, "NO2", own, no2_for)]
        files += [irradiances[day]] if day in irradiances else []
        for label, companions in others.items():
            files += _with(day, label, own, companions)
        extra = frozenset([*far, *_with(day, "NO2", far, no2_for)]).difference(files)
        return DayFiles(day, tuple(sorted({*files, *extra}, key=_in_order)), extra)

    return [choose(day) for day in days]


def needs_irradiance(settings: Settings) -> bool:
    used = settings.calibration.enabled or settings.reference.source == "irradiance"
    return used and settings.input.irradiance is None


def _missing(day: np.datetime64) -> DayFiles:
    return DayFiles(day, error=f"the archive has no radiance file ({RADIANCE}) of this day")


def _in_order(file: RemoteFile) -> tuple[object, ...]:
    return file.name.start, file.filename


def _sectors(settings: Settings) -> set[Box]:
    """The parts of the Pacific that these settings need, less any that lies within another."""
    reference, uneven, background = settings.reference, settings.heterogeneity, settings.background
    boxes = set()
    if reference.source == "irradiance" or settings.input.radiance_reference is None:
        if reference.source == "radiance":
            boxes.add(Box(reference.latitude, reference.longitude))
        if uneven.enabled and uneven.file is None:
            boxes.add(Box(uneven.latitude, uneven.longitude))
    if settings.input.background is None:
        for latitudes in (background.latitude, background.equatorial_latitude):
            boxes.add(Box(latitudes, background.longitude))
    return {box for box in boxes if not any(_within(box, x) for x in boxes - {box})}


def _within(box: Box, other: Box) -> bool:
    pairs = (box.latitudes, other.latitudes), (box.longitudes, other.longitudes)
    return all(outer[0] <= inner[0] < inner[1] <= outer[1] for inner, outer in pairs)


def _touching(
    web: Web, radiances: Sequence[RemoteFile], span: Span, boxes: Collection[Box]
) -> set[RemoteFile]:
    """The files whose footprints touch a box, and those without a footprint, which might."""
    found = {file.filename for box in boxes for file in search(web, RADIANCE, span, box)}
    return {x for x in radiances if x.filename in found or (boxes and not x.has_footprint)}


def _as_source(file: RemoteFile) -> Source:
    return Source(Path(file.filename), None, file.filename, file.name, file.size, 0)


def _by_source(files: Iterable[RemoteFile]) -> dict[Source, RemoteFile]:
    """The files by their Source. If a name is listed twice, the entry that is online wins."""
    named = {file.filename: file for file in sorted(files, key=lambda x: (x.online, x.size))}
    return {_as_source(file): file for file in named.values()}


def _best(files: Iterable[RemoteFile]) -> list[RemoteFile]:
    remote = _by_source(files)
    return [remote[source] for source in best_versions(remote)[0]]


_Companions = Callable[[RemoteFile], list[RemoteFile]]


def _companions(files: Iterable[RemoteFile]) -> _Companions:
    """A function that gives, for a radiance file, the L2 files that share its scanlines."""
    remote = _by_source(files)
    by_orbit: dict[int, list[Source]] = {}
    for source in best_versions(remote)[0]:
        by_orbit.setdefault(source.name.orbit, []).append(source)
    catalogue = replace(catalogue_of([]), no2=by_orbit)
    return lambda radiance: [remote[x] for x in catalogue.no2_for(_as_source(radiance))]


def _with(
    day: np.datetime64, label: str, radiances: Sequence[RemoteFile], companions: _Companions
) -> list[RemoteFile]:
    if lacking := sorted({x.name.orbit for x in radiances if not companions(x)}):
        orbits = ", ".join(map(str, lacking))
        log.warning("%s: the archive has no %s file of orbit %s", day, label, orbits)
    return [file for radiance in radiances for file in companions(radiance)]


def _irradiances(web: Web, days: Sequence[np.datetime64]) -> dict[np.datetime64, RemoteFile]:
    """For each day, the nearest irradiance that is online. A day without any is left out."""
    chosen: dict[np.datetime64, RemoteFile] = {}
    for reach in _IRRADIANCE_REACH:
        if not (lacking := [day for day in days if day not in chosen]):
            break
        remote = _by_source(
            search(web, IRRADIANCE, (lacking[0] - reach, lacking[-1] + _DAY + reach))
        )
        listed = catalogue_of(list(remote))
        online = replace(listed, irradiances=[x for x in listed.irradiances if remote[x].online])
        for day in lacking:
            source = online.irradiance_for(day)
            # Beyond `reach`, a nearer irradiance might lie outside the span that was searched.
            if source is not None and abs(source.name.start - day - 6 * _ORBIT) <= reach:
                chosen[day] = remote[source]
                if (nearest := listed.irradiance_for(day)) and nearest != source:
                    log.warning("%s is offline; taking %s", nearest.filename, source.filename)
    return chosen
