"""What the two catalogues list. Nothing in their answers is trusted to be well-formed."""

import itertools
import logging
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote, urljoin, urlsplit

import numpy as np

from chocho_dask.archive.web import Web, printable
from chocho_dask.errors import ChochoError
from chocho_dask.formats.names import L2, NAME_SLACK, ProductName, parse_name
from chocho_dask.geography import Box

log = logging.getLogger(__name__)

Span = tuple[np.datetime64, np.datetime64]

_CATALOGUE, _PAL = "the Copernicus catalogue", "S5P-PAL"
#: The catalogue pages through 10 000 entries at most. Near-real time has 200 a day of each type.
_QUERY_SPAN, _PAGE = np.timedelta64(20, "D"), 1000
_MAX_PAGES = 2000
#: Degrees. The catalogue may join corners by great circles, which over `_STEP` stray from a
#: parallel by less than `_MARGIN`. A ring wider than a hemisphere would be ambiguous.
_STEP, _MARGIN, _MAX_WIDTH = 10.0, 0.15, 90.0
#: A whole orbit's data begin 21 minutes after the start in its name, give or take this much.
_DOUBT = np.timedelta64(5, "m")


@dataclass(frozen=True)
class RemoteFile:
    #: The 83 characters of an S5P name and `.nc`, so it cannot lead out of a folder.
    filename: str
    name: ProductName
    url: str
    #: 0 and None where the catalogue does not say.
    size: int = 0
    md5: str | None = None
    online: bool = True
    needs_login: bool = True
    #: When its measurements start.
    start: np.datetime64 | None = None
    #: Its path in the Data Space's S3 store, which is also its path where that is mounted.
    s3_path: str = ""
    has_footprint: bool = True

    @property
    def days(self) -> set[np.datetime64]:
        """The date on which its measurements start, or both dates if that is in doubt."""
        name = self.name
        if self.start is not None and self.start - name.start > NAME_SLACK:
            return {self.start.astype("M8[D]")}
        # The catalogue gives no time, or repeats the name's.
        likely = name.start + (name.end - name.start) * 21 // 101
        return {(likely + x).astype("M8[D]") for x in (-_DOUBT, _DOUBT)} & name.days


def search(web: Web, kind: str, span: Span, box: Box | None = None) -> list[RemoteFile]:
    """The files of one product type that start within a span, and whose footprints touch a box."""
    areas = [None] if box is None else polygons(box)
    found: dict[str, RemoteFile] = {}
    for first, area in itertools.product(np.arange(*span, _QUERY_SPAN), areas):
        terms = [
            f"ContentDate/Start ge {_stamp(first)}",
            f"ContentDate/Start lt {_stamp(min(first + _QUERY_SPAN, span[1]))}",
            *([f"OData.CSC.Intersects(area=geography'SRID=4326;{area}')"] if area else []),
        ]
        query = {
            "$filter": _filter(kind, terms),
            "$orderby": "ContentDate/Start asc",
            "$top": _PAGE,
        }
        found |= {file.url: file for file in _files(web, kind, _pages(web, query))}
    return list(found.values())


def newest(web: Web, kind: str) -> list[RemoteFile]:
    """The latest few files of one product type."""
    query = {"$filter": _filter(kind, []), "$orderby": "ContentDate/Start desc", "$top": 20}
    return list(_files(web, kind, itertools.islice(_pages(web, query), 1)))


def polygons(box: Box) -> list[str]:
    """A box as rings in well-known text, none of which crosses the date line."""
    south, north = max(box.latitudes[0] - _MARGIN, -90), min(box.latitudes[1] + _MARGIN, 90)
    rings = []
    for low, high in _sides(box):
        for left, right in itertools.pairwise(_steps(low, high, _MAX_WIDTH)):
            along = _steps(left, right, _STEP)
            ring = [*((x, south) for x in along), *((x, north) for x in along[::-1]), (left, south)]
            rings.append(f"POLYGON(({','.join(f'{x:.4f} {y:.4f}' for x, y in ring)}))")
    return rings


def _sides(box: Box) -> list[tuple[float, float]]:
    """The box's west and east between -180 and 180: two pairs if it crosses the date line."""
    west, east = box.longitudes
    width, west = (east - west) % 360 or 360, (west + 180) % 360 - 180
    parts = (west, min(west + width, 180)), (-180, west + width - 360)
    return [(low, high) for low, high in parts if high > low]


def _steps(low: float, high: float, longest: float) -> list[float]:
    return [float(x) for x in np.linspace(low, high, math.ceil((high - low) / longest) + 1)]


def _filter(kind: str, terms: Iterable[str]) -> str:
    text = "OData.CSC.StringAttribute"
    of_kind = (
        f"Attributes/{text}/any(att:att/Name eq 'productType' and att/{text}/Value eq '{kind}')"
    )
    return " and ".join(["Collection/Name eq 'SENTINEL-5P'", of_kind, *terms])


def _stamp(moment: np.datetime64) -> str:
    return f"{moment.astype('M8[ms]')}Z"


def _pages(web: Web, query: dict[str, Any]) -> Iterator[list[Any]]:
    url, seen = f"{web.settings.catalogue}/Products", set[str]()
    answer = web.ask(_CATALOGUE, url, query)
    while True:
        yield _entries(_CATALOGUE, answer, "value")
        if not (link := answer.get("@odata.nextLink") or answer.get("@OData.nextLink")):
            return
        answer = web.ask(_CATALOGUE, _next_page(_CATALOGUE, url, link, seen))


def _entries(service: str, answer: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(entries := answer.get(key), list):
        raise ChochoError(f"cannot search {service}: its answer is no list; check [archive]")
    return [entry for entry in entries if isinstance(entry, dict)]


def _next_page(service: str, url: str, link: object, seen: set[str]) -> str:
    """The link, on the configured host: behind a proxy, a service may not know its own name."""
    with suppress(ValueError):
        ours, theirs = urlsplit(url), urlsplit(urljoin(url, str(link)))
        page = ours._replace(path=theirs.path, query=theirs.query).geturl()
        if page not in seen and len(seen) < _MAX_PAGES:
            seen.add(page)
            return page
    raise ChochoError(f"cannot search {service}: its pages do not come to an end")


def _files(web: Web, kind: str, pages: Iterable[list[Any]]) -> Iterator[RemoteFile]:
    for entry in itertools.chain.from_iterable(pages):
        named = _named(_CATALOGUE, entry.get("Name"))
        if named is None or named[1].kind != kind or not entry.get("Id"):
            continue
        sums = entry["Checksum"] if isinstance(entry.get("Checksum"), list) else []
        md5s = (_md5(_get(x, "Value")) for x in sums if str(_get(x, "Algorithm")).upper() == "MD5")
        yield RemoteFile(
            *named,
            url=f"{web.settings.download}/Products({quote(str(entry['Id']), safe='')})/$value",
            size=_size(entry.get("ContentLength")),
            md5=next(filter(None, md5s), None),
            online=entry.get("Online") is not False,
            start=_time(_get(entry, "ContentDate", "Start")),
            s3_path=str(entry.get("S3Path") or ""),
            has_footprint=bool(entry.get("Footprint") or entry.get("GeoFootprint")),
        )


def search_official(web: Web, span: Span, box: Box | None = None) -> list[RemoteFile]:
    """S5P-PAL's glyoxal files that overlap a span, and whose footprints touch a box."""
    if box is None:
        return _search_pal(web, span, {})
    south, north = box.latitudes
    edges = (f"{west:g},{south:g},{east:g},{north:g}" for west, east in _sides(box))
    return list({file for x in edges for file in _search_pal(web, span, {"bbox": x})})


def _search_pal(web: Web, span: Span, area: dict[str, str]) -> list[RemoteFile]:
    base = web.settings.pal.removesuffix("/search")
    url, seen, found = f"{base}/collections/{L2}/items", set[str](), dict[str, Any]()
    query = {"datetime": "/".join(f"{x.astype('M8[s]')}Z" for x in span), "limit": 100, **area}
    answer = web.ask(_PAL, url, query)
    while True:
        before = len(found)
        found |= {str(item.get("id")): item for item in _entries(_PAL, answer, "features")}
        links = answer["links"] if isinstance(answer.get("links"), list) else []
        link = next((_get(x, "href") for x in links if _get(x, "rel") == "next"), None)
        if len(found) == before or not (
            link or len(found) < _size(_get(answer, "context", "matched"))
        ):
            return [file for item in found.values() if (file := _official(url, item))]
        if link:
            answer = web.ask(_PAL, _next_page(_PAL, url, link, seen))
        else:
            answer = web.ask(_PAL, url, query | {"offset": len(found)})


def _official(url: str, item: dict[str, Any]) -> RemoteFile | None:
    """Items from before October 2025 name their asset and its properties otherwise."""
    asset = _get(item, "assets", "product") or _get(item, "assets", "download")
    names = (
        item.get("id"),
        _get(asset, "file:local_path"),
        _get(item, "properties", "physical_name"),
    )
    named = _named(_PAL, next((x for x in names if parse_name(str(x))), names[0]))
    if named is None or named[1].kind != L2 or not (href := _get(asset, "href")):
        return None
    try:
        address = urljoin(url, str(href))
    except ValueError:
        return None
    md5 = _md5(str(_get(item, "properties", "hash")).removeprefix("md5:"))
    return RemoteFile(*named, address, _size(_get(asset, "file:size")), md5, needs_login=False)


def _named(service: str, text: object) -> tuple[str, ProductName] | None:
    name = parse_name(str(text))
    if name is None or name.suffix not in ("", ".nc", ".zip", ".nc.zip"):
        log.warning(
            "%s lists %r, which is no granule's name; passed over", service, printable(text)
        )
        return None
    filename = f"{str(text)[:83]}.nc"
    return filename, parse_name(filename) or name


def _get(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _md5(value: object) -> str | None:
    """The checksum, or None where a catalogue gives `N/A` or zeros in its place."""
    text = str(value).lower()
    return text if re.fullmatch(r"[0-9a-f]{32}", text) and text.strip("0") else None


def _size(value: object) -> int:
    return int(str(value)) if re.fullmatch(r"[0-9]{1,18}", str(value)) else 0


def _time(value: object) -> np.datetime64 | None:
    try:
        moment = datetime.fromisoformat(str(value))
        return np.datetime64(
            moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        )
    except (ValueError, OverflowError):
        return None
