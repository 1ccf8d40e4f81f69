"""Which of the archive's files each day needs."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from chocho_dask.archive.search import RemoteFile, Span, search, search_official
from chocho_dask.archive.web import Web
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.granules.catalogue import best_versions, catalogue_of
from chocho_dask.formats.granules.cropped import Needs
from chocho_dask.formats.granules.sources import Source
from chocho_dask.formats.names import IRRADIANCE, L2, NO2, RADIANCE
from chocho_dask.formats.products.gases import gas_named
from chocho_dask.geography import Box
from chocho_dask.settings import Settings

log = logging.getLogger(__name__)

#: The L2 products that can be had beside the radiances, and without them.
EXTRAS, L2_PRODUCTS = ("hcho", "official"), ("official", "hcho", "no2")
_LABELS = {"official": "official glyoxal", "hcho": "formaldehyde", "no2": "NO2"}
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
    #: What the files are cropped to; None for whole files.
    needs: Needs | None = None
    #: The radiance files that cross the Pacific sectors, whether or not they cross the region.
    over_pacific: frozenset[RemoteFile] = frozenset()
    #: For each radiance file, the archive's NO2 files.
    no2: Mapping[RemoteFile, Sequence[RemoteFile]] = field(default_factory=dict)
    #: The start of the measurements in the day's last radiance file in the archive.
    last_start: np.datetime64 | None = None

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files if file.online)

    @property
    def takes_pacific(self) -> bool:
        """Whether the day's auxiliary files would spare it some downloads."""
        return bool(self.pacific or (self.no2 and self.needs and self.needs.sectors))

    def is_fragment(self, radiance: RemoteFile) -> bool:
        """Whether a granule has only a few scanlines. It then has no NO2 file, and runs skip it."""
        return 0 < radiance.size < 0.03 * max(file.size for file in self.no2)

    def without_pacific(self) -> "DayFiles":
        files = tuple(file for file in self.files if file not in self.pacific)
        needs = self.needs and replace(self.needs, sectors=frozenset())
        return replace(self, files=files, pacific=frozenset(), needs=needs)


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
    crop: bool = False,
) -> list[DayFiles]:
    """For each day, the best version of each file that `run` will want."""
    if unknown := sorted(set(extras) - set(EXTRAS)):
        raise SettingsError(f"{unknown[0]!r} is not one of the extra products {', '.join(EXTRAS)}")
    if settings.archive.pacific_share < 1 and not crop:
        raise SettingsError("archive.pacific_share thins what --crop takes, so it needs --crop")
    span, needs = _span(days), needs_of(settings, region)
    radiances = _best(search(web, RADIANCE, span))
    if not any(file.days & set(days) for file in radiances):
        return [_missing(day) for day in days]
    wanted = set(radiances) if region is None else _touching(web, radiances, span, [region])
    pacific = _touching(web, radiances, span, needs.sectors)
    no2_for = _companions(search(web, NO2, span))
    others = {_LABELS[x]: _companions(_search_l2(web, x, span)) for x in EXTRAS if x in extras}
    irradiances = {} if settings.input.irradiance else _irradiances(web, days)

    def choose(day: np.datetime64) -> DayFiles:
        if not (listed := [file for file in radiances if day in file.days]):
            return _missing(day)
        last_start = max(file.start or file.name.start for file in listed)
        if not (own := [file for file in listed if file in wanted]):
            log.warning("%s: no orbit crosses %s", day, region)
            return DayFiles(day, last_start=last_start)
        if day not in irradiances and needs_irradiance(settings):
            reach = _IRRADIANCE_REACH[-1]
            return DayFiles(
                day, error=f"the archive has no irradiance ({IRRADIANCE}) within {reach}"
            )
        far = [file for file in listed if file in pacific and file not in wanted]
        files = [*own, *_with(day, "NO2", own, no2_for)]
        files += [irradiances[day]] if day in irradiances else []
        for label, companions in others.items():
            files += _with(day, label, own, companions)
        extra = frozenset([*far, *_with(day, "NO2", far, no2_for)]).difference(files)
        return DayFiles(
            day,
            tuple(sorted({*files, *extra}, key=_in_order)),
            extra,
            needs=needs if crop else None,
            over_pacific=frozenset(pacific.intersection(listed)),
            no2={file: no2_for(file) for file in (*own, *far)},
            last_start=last_start,
        )

    return [choose(day) for day in days]


def choose_l2_files(
    web: Web,
    days: Sequence[np.datetime64],
    settings: Settings,
    region: Box | None,
    products: Collection[str],
    crop: bool,
) -> tuple[list[DayFiles], dict[str, str]]:
    """For each day, the best version of each L2 file; and the products that a day lacks.

    Official glyoxal files come with the Pacific, from which the refined column learns the noise.
    """
    if unknown := sorted(set(products) - set(L2_PRODUCTS)):
        raise SettingsError(f"{unknown[0]!r} is not one of the products {', '.join(L2_PRODUCTS)}")
    span, pacific = _span(days), pacific_sectors(settings, reference=False, background=True)
    files: dict[np.datetime64, list[RemoteFile]] = {day: [] for day in days}
    missing = {}
    for product in (x for x in L2_PRODUCTS if x in products):
        listed = _best(_search_l2(web, product, span))
        wanted = set(listed)
        if region is not None:
            boxes = [region, *(pacific if product == "official" else ())]
            near = {x.filename for box in boxes for x in _search_l2(web, product, span, box)}
            wanted = {file for file in listed if file.filename in near or not file.has_footprint}
        for day in days:
            if not (own := [file for file in listed if day in file.days]):
                missing[f"{day} {product}"] = f"no {_LABELS[product]} file of this day is listed"
            files[day] += wanted.intersection(own)
    sectors = pacific if "official" in products else frozenset()
    needs = Needs(region, sectors, settings.archive.pacific_share) if crop else None
    chosen = [DayFiles(x, tuple(sorted(files[x], key=_in_order)), needs=needs) for x in days]
    return chosen, missing


def _span(days: Sequence[np.datetime64]) -> Span:
    return days[0].astype("M8[s]") - _ORBIT, (days[-1] + _DAY).astype("M8[s]") + _ORBIT


def _search_l2(web: Web, product: str, span: Span, box: Box | None = None) -> list[RemoteFile]:
    """Official glyoxal files are S5P-PAL's, and the Data Space's for the orbits that it lacks."""
    if product != "official":
        return search(web, gas_named(product).kind, span, box)
    others = search(web, L2, span, box)
    try:
        found = search_official(web, span, box)
    except ChochoError as error:
        if not others:
            raise
        log.warning("%s. The Data Space's glyoxal files are taken instead", error)
        return others
    orbits = {file.name.orbit for file in found}
    return [*found, *(file for file in others if file.name.orbit not in orbits)]


def needs_of(settings: Settings, region: Box | None) -> Needs:
    """What a run with these settings reads of a day's granules."""
    given, fit = settings.input, settings.fit
    sectors = pacific_sectors(settings, not given.radiance_reference, not given.background)
    share = settings.archive.pacific_share
    return Needs(region, sectors, share, fit.max_solar_zenith, fit.weighted)


def needs_irradiance(settings: Settings) -> bool:
    used = settings.calibration.enabled or settings.reference.source == "irradiance"
    return used and settings.input.irradiance is None


def _missing(day: np.datetime64) -> DayFiles:
    return DayFiles(day, error=f"the archive has no radiance file ({RADIANCE}) of this day")


def _in_order(file: RemoteFile) -> tuple[object, ...]:
    return file.name.start, file.filename


def pacific_sectors(settings: Settings, reference: bool, background: bool) -> frozenset[Box]:
    """The sectors needed to derive a `reference` or a `background`, less any within another."""
    of_reference, uneven, boxes = settings.reference, settings.heterogeneity, set()
    if reference and of_reference.source == "radiance":
        boxes.add(Box(of_reference.latitude, of_reference.longitude))
    if (reference or of_reference.source == "irradiance") and uneven.enabled and not uneven.file:
        boxes.add(Box(uneven.latitude, uneven.longitude))
    if background:
        for latitudes in (settings.background.latitude, settings.background.equatorial_latitude):
            boxes.add(Box(latitudes, settings.background.longitude))
    return frozenset(box for box in boxes if not any(_within(box, x) for x in boxes - {box}))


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
