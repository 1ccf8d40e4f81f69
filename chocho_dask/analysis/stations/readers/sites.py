"""Where stations are: the table that lists them, and positions that a series states itself."""

import logging
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.analysis.stations.readers.headings import key, words
from chocho_dask.analysis.stations.readers.records import Position, Station, name_key
from chocho_dask.analysis.stations.readers.units import number, plain
from chocho_dask.arrays import EARTH_RADIUS_KM, Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import Table, read_tables

log = logging.getLogger(__name__)

#: Two positions within this many km are one station.
SAME_SITE_KM = 5.0
_NAMES: tuple[str, ...] = ("station", "station_name", "name", "site", "site_name", "location")
_NAMES += ("station_id", "id", "site_id", "location_name", "stationname", "sitename")
_NAMES += ("station_code", "site_code")
_SPELLINGS = {
    "station": _NAMES,
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
}
_DEGREES = re.compile(
    r"^(?:site|station)_(?=l[ao][tn])|(?:_(?:deg\w*|dd|north|east|south|west|[nesw]))+$"
)
_ANGLE = re.compile(
    r"""(?P<before>[NSEW])?\ ?(?P<sign>[+-])?(?P<degrees>[\d.,]+(?:[ed][+-]?\d+)?)
    \ ?(?:[°o]|deg\w*)?
    (?:(?<=[°o\ ])\ ?(?P<minutes>[0-5]?\d(?:[.,]\d+)?)\ ?['\u2032\u2019]
      (?:\ ?(?P<seconds>[0-5]?\d(?:[.,]\d+)?)\ ?(?:["\u201d]|['\u2032\u2019]{2})?)?)?
    \ ?(?P<after>[NSEW])?""",
    re.I | re.X,
)
_SUMMARY = re.compile(
    r"(?:(?:grand|sub|overall|network|daily|monthly|annual)[ -]?)?"
    r"(?:totals?|means?|averages?|median|overall|summary|summe|gesamt|mittel(?:wert)?|moyenne|"
    r"totale?|all(?= )|std ?dev|standard deviation|minimum|maximum|合计|总计|平均)"
    r"(?: (?:of|over|for))?(?: all)?(?: \d+)?(?: (?:stations|sites))?(?: ?\(.*\))?[ :.]*",
    re.I,
)
#: These words may label a summary row, or be a station's code: SUM is Summit in Greenland.
_SHORT_SUMMARY = re.compile(r"(?:sum|avg|all|min|max|std|count)[ :.]*", re.I)


def is_total(name: str) -> bool:
    """Whether a name is that of a summary row, and cannot be a station's."""
    return bool(_SUMMARY.fullmatch(name))


def is_summary(cell: str) -> bool:
    """As `is_total`, with short words such as "sum" too. Use it only for rows without a time."""
    return bool(_SUMMARY.fullmatch(cell) or _SHORT_SUMMARY.fullmatch(cell))


def find_columns(header: Sequence[str]) -> dict[str, list[int]]:
    """Of station, latitude and longitude, the columns with the best spelling of each."""
    keys = [_DEGREES.sub("", key(heading)) for heading in header]
    found = {}
    for column, spellings in _SPELLINGS.items():
        if spelling := next((x for x in spellings if x in keys), None):
            found[column] = [index for index, own in enumerate(keys) if own == spelling]
    return found


def _lacks(header: list[str]) -> list[str]:
    found = find_columns(header)
    return [name for name in _SPELLINGS if name not in found]


def read_station_table(path: Path) -> list[Station]:
    stations: dict[str, Station] = {}
    for table in read_tables(path, _lacks, limits.MAX_TEXT_BYTES):
        columns = find_columns(table.header)
        if twice := [table.header[own[0]] for own in columns.values() if len(own) > 1]:
            raise InputError(path, f"two columns are named {twice[0]}")
        name_at, *angles_at = (columns[name][0] for name in _SPELLINGS)
        for line, cells in table.rows.items():
            name = cells[name_at]
            if _sums_up(table, cells, name_at, angles_at, stations):
                log.info("%s: the row %r is a summary, not a station", path, name or cells[0])
                continue
            if not name:
                raise table.error(line, "the station has no name")
            station = Station(
                name, *(_angle(table, line, at, at == angles_at[0]) for at in angles_at)
            )
            if stations.setdefault(name_key(name), station) != station:
                raise table.error(line, f"{name[:60]!r} is listed twice")
            if len(stations) > limits.MAX_STATIONS:
                most = limits.MAX_STATIONS
                raise InputError(path, f"it has more than the limit of {most} stations")
    if not stations:
        raise InputError(path, "it lists no station")
    return list(stations.values())


def _sums_up(
    table: Table, cells: list[str], name_at: int, angles_at: list[int], above: dict[str, Station]
) -> bool:
    name = cells[name_at] or next(filter(None, cells), "")
    group, _, last = name.rpartition(" ")
    if _SUMMARY.fullmatch(name) or (_SUMMARY.fullmatch(last) and _is_group(table, group)):
        return True
    if not (_SHORT_SUMMARY.fullmatch(name) and above):
        return False
    own = np.array([number(cells[at]) for at in angles_at], float)
    others = np.array([(station.latitude, station.longitude) for station in above.values()])
    figures = [f(others, axis=0) for f in (np.sum, np.mean, np.min, np.max, np.std)]
    figures += [
        np.full(2, len(others)),
        figures[-1] * math.sqrt(len(others) / max(len(others) - 1, 1)),
    ]
    blank = not any(cells[at].strip("-") for at in angles_at)
    return blank or any(np.allclose(own, figure, rtol=0, atol=0.06) for figure in figures)


def _is_group(table: Table, name: str) -> bool:
    """A spreadsheet calls a subtotal "Asia Total", after a cell of the rows above it."""
    return any(name in cells for cells in table.rows.values())


def degrees(text: str, latitude: bool, heading: str = "") -> float | None:
    """From decimal degrees, or degrees, minutes and seconds. The heading may name the side."""
    match = _ANGLE.fullmatch(plain(text[:60]))
    if not match or (match["before"] and match["after"]):
        return None
    parts = [number(match[name] or "0") for name in ("degrees", "minutes", "seconds")]
    size = sum((math.nan if x is None else x) / 60**at for at, x in enumerate(parts))
    up, down = ({"n", "north"}, {"s", "south"}) if latitude else ({"e", "east"}, {"w", "west"})
    side, named = (match["before"] or match["after"] or "").lower(), {*words(heading)}
    if not side and named & down and not named & up and match["sign"] != "-":
        side = min(down)
    if math.isnan(size) or (side and (side not in up | down or match["sign"] == "-")):
        return None
    return -size if side in down or match["sign"] == "-" else size


def _angle(table: Table, line: int, index: int, latitude: bool) -> float:
    text, name = table.rows[line][index], "latitude" if latitude else "longitude"
    if (value := degrees(text, latitude, table.header[index])) is None:
        raise table.error(line, f"the {name} {text[:40]!r} is not in decimal degrees")
    low, high = (-90, 90) if latitude else (-180, 360)
    if not low <= value <= high:
        raise table.error(line, f"the {name} {value:g} is not between {low} and {high}")
    return value - 360 if value > 180 else value


def distance(one: Position, latitudes: Floats | float, longitudes: Floats | float) -> Floats:
    """In km."""
    up, east = np.radians(latitudes), np.radians(longitudes)
    own_up, own_east = np.radians(one)
    haversine = np.sin((up - own_up) / 2) ** 2
    haversine += np.cos(up) * np.cos(own_up) * np.sin((east - own_east) / 2) ** 2
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))))


def fixed_position(path: Path, latitudes: Floats, longitudes: Floats) -> Position | None:
    """The one place of an instrument; None if the file has none, or if the instrument moves."""
    if latitudes.shape != longitudes.shape:
        return None
    known = (np.abs(latitudes) <= 90) & (longitudes >= -180) & (longitudes <= 360)
    known &= (latitudes != 0) | (longitudes != 0)  # A GPS receiver without a fix writes 0, 0.
    if not known.any():
        return None
    latitudes, longitudes = latitudes[known], longitudes[known]
    middle = np.argsort(latitudes)[len(latitudes) // 2]
    latitude, longitude = float(latitudes[middle]), float(longitudes[middle])
    if (reach := distance((latitude, longitude), latitudes, longitudes).max()) > SAME_SITE_KM:
        log.warning("%s: its positions lie up to %.0f km apart, so it is no station", path, reach)
        return None
    return round(latitude, 5), round(longitude - 360 if longitude > 180 else longitude, 5)


def noted_site(path: Path, notes: Iterable[str]) -> tuple[str | None, Position | None]:
    """The name and the position in lines such as "Site: Uccle" and "Latitude [deg]: 50.8"."""
    text = "\n".join(plain(note[:500]) for note in notes)
    label = r"(?:short )?(?:station|site|location)(?:[ _]name)?"
    named = re.search(rf"^[# \t]*{label} *[:=][ \t,;]*([^\n,;\t(]+)", text, re.I | re.M)
    name = named[1].strip(' "') if named else None
    if name and re.match(r"(?:n/?a|none|(?:lat|lon)(?:\w*itude)?)\b|[\d+-]", name, re.I):
        name = None
    angle = r"[+-]?\d+(?:[.,]\d+)?(?: ?°(?: ?\d+(?:\.\d+)?'(?: ?[\d.]+\")?)?| deg\w*)?"
    values = []
    for word, sides in (("lat(?:itude)?", "NS"), ("lon(?:g(?:itude)?)?", "EW")):
        label = rf"(?<![a-z]){word}(?P<unit> ?[(\[][^)\]\n]*[)\]])?[ \t:=,;]+"
        found = re.search(rf"{label}(?P<angle>{angle}(?: ?[{sides}]\b)?)", text, re.I)
        found = found or re.search(rf"(?<![\w.])(?P<unit>)(?P<angle>{angle} ?[{sides}]\b)", text)
        values.append(found and degrees(found["angle"], sides == "NS", found["unit"] or ""))
    latitude, longitude = np.array(values, float)[:, None]
    return name, fixed_position(path, latitude, longitude)
