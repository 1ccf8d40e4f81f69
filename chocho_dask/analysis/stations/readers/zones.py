"""Time zones, as headings, titles, stamps and users state them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from chocho_dask.analysis.stations.readers.units import plain
from chocho_dask.arrays import Array
from chocho_dask.errors import SettingsError

#: Abbreviations with one meaning. CET, EST and PST often include summer time, and CST, IST and
#: BST each name several zones.
_HOURS = {"JST": 9, "KST": 9, "BJT": 8, "HKT": 8, "SGT": 8, "ICT": 7, "WIB": 7, "AEST": 10}
_HOURS |= {"AEDT": 11, "NZST": 12, "NZDT": 13, "SAST": 2, "CEST": 2, "MESZ": 2, "EEST": 3}
_HOURS |= {"EDT": -4, "MDT": -6, "PDT": -7}
_UNCLEAR = (
    "local|lokal|locale|ortszeit|loc|solar(?! zen| azi)|civil|standard|summer|winter|daylight|"
    "lt|lst|ldt|lmt|slt|cet|mez|eet|wet|est|cst|cdt|"
    "mst|pst|ist|bst|ast|hst|akst|msk|brt|eat|wat|pkt|npt|myt|pht|awst|acst|beijing"
)
ZONE_WORDS = re.compile(rf"utc\d*|ut|gmt|z|{_UNCLEAR}|{'|'.join(_HOURS).lower()}")
_OFFSET = r"(?P<sign>[+-]) ?(?P<hours>\d\d?)(?:(?P<part>[.,]\d+)|:?(?P<minutes>[0-5]\d))?(?!\d)"
_STATED = re.compile(
    rf"(?:(?<![a-z])(?:utc|ut|gmt) ?|^|(?<=[(\[ ])){_OFFSET}(?![e.=])|"
    r"(?P<place>(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|"
    r"US|Etc)/[\w/+-]+)|"
    rf"(?<![a-z])(?:(?P<utc>utc|ut|gmt|z|zulu)(?![a-z]| \d)|"
    rf"(?P<short>{'|'.join(_HOURS)})(?![a-z]))",
    re.I,
)
_LOCAL = re.compile(rf"(?<![a-z])(?:{_UNCLEAR}|utc ?\d+|not utc|l\.s?\.?t\.?)(?![a-z])", re.I)
_ABOUT_TIMES = re.compile(
    r"time ?zone|\btz\b|utc[ _]offset|"
    r"\btimes?(?:tamps?)?\b(?: (?:are|is|in|given)\b| ?[:=(](?! *\d))|"
    r"\blocal (?:\w+ )?times?\b|\b(?:utc|gmt) ?[+-] ?\d",
    re.I,
)


@dataclass(frozen=True)
class Zone:
    text: str
    #: None for local time whose offset is not known.
    info: tzinfo | None


def stated_zone(text: str) -> Zone | None:
    """The zone in a heading or behind a time, if it names one."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain(text))
    spaced = text if "/" in text else text.replace("_", " ")
    matches = list(_STATED.finditer(spaced))
    local = _LOCAL.search(spaced)
    for match in sorted(matches, key=lambda match: bool(match["utc"])):
        if not (match["utc"] and local):
            return _zone(match)
    return Zone(local[0], None) if local else None


def _zone(match: re.Match[str]) -> Zone:
    if match["place"]:
        return Zone(match["place"], _named(match["place"]))
    if match["utc"]:
        return Zone("UTC", UTC)
    if match["short"]:
        hours = float(_HOURS[match["short"].upper()])
    else:
        part = (match["part"] or "").replace(",", ".")
        # UTC+5.30 is five and a half hours.
        minutes = int(part[1:]) if part in (".30", ".45") else float(part or 0) * 60
        hours = int(match["hours"]) + (minutes + int(match["minutes"] or 0)) / 60
        hours *= -1 if match["sign"] == "-" else 1
    if not -12 <= hours <= 14:
        return Zone(match[0], None)
    info = timezone(timedelta(hours=hours))
    return Zone(str(info), info)


def _named(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def noted_zone(notes: Iterable[str]) -> Zone | None:
    """The zone that a title or comment gives for the table's times."""
    zones = []
    for note in (plain(note[:500]) for note in notes):
        # A stamp's own zone tells when the file was made, and nothing of the table.
        text = re.sub(r"\d:\d\d(?::\d\d)? ?[A-Za-z]*(?:[+-][\d:]+)?(?<![+-]\d\d:\d\d)", "", note)
        text = note if re.search(r"zone|offset", note, re.I) else text
        if not (about := _ABOUT_TIMES.search(text)):
            continue
        # From the word before, as in "Beijing time is", to the end of the clause.
        before = re.findall(r"(?:\w+ )?$", text[: about.start()])[0]
        text = before + re.split(r"[.;] ", text[about.start() :])[0][:60]
        first, local = _STATED.search(text), _LOCAL.search(text)
        if first and first["utc"] and not (local and local.start() < first.start()):
            zones.append(Zone("UTC", UTC))
        elif re.match(r"\W*local time ?(?:=|is)", text, re.I):
            zones.append(Zone("local", None))  # "Local time = UTC+7" leaves the table's zone open.
        elif zone := stated_zone(text):
            zones.append(zone)
    known = {zone.info for zone in zones if zone.info}
    if len(known) > 1:
        return Zone(" and ".join(sorted(map(str, known))), None)
    return min(zones, key=lambda zone: zone.info is None, default=None)


def given_zone(text: str) -> Zone:
    text = text.strip()
    match = _STATED.fullmatch(f"+{text}" if text[:1].isdigit() else text)
    zone = _zone(match) if match else Zone(text, _named(text))
    if zone.info is None:
        raise SettingsError(
            f"{text!r} is no time zone; give an offset such as UTC+7, or a name such as "
            "Asia/Bangkok"
        )
    return zone


def to_utc(local: Array, info: tzinfo) -> Array:
    """NaT for the hour that a change of the clocks skips or repeats."""
    placed = pd.DatetimeIndex(local).tz_localize(info, ambiguous="NaT", nonexistent="NaT")
    return np.asarray(placed.tz_convert(None), "M8[ms]")
