"""One column's cells as dates and times of day, however they are written."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from chocho_dask.analysis.stations.readers.headings import words
from chocho_dask.analysis.stations.readers.units import number, plain
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.formats.spreadsheet import Table
from chocho_dask.formats.time_units import DAY, HOUR, MILLISECONDS, parse_time_units

_STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
    (?P<date>\d{4}-?W\d\d-?\d | (?:19|20)\d{6} | \d{1,4}(?P<sign>[-/.])\ ?\d\d?(?P=sign)\ ?\d{1,4}\b
      | \d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?=[T_]) | \d{4}[ 年]\d\d?[ 月]\d\d?日?
      | \d{1,4}(?:st|nd|rd|th)?[-/.\ ]*[a-z]{3,9}[-/.,\ ]*(?:\d{4}|\d\d(?![\d:]))
      | [a-z]{3,9}[-/.\ ]*\d\d?(?:st|nd|rd|th)?[-/.,\ ]+\d{4})?
    [T_,\ ]*
    (?:(?P<hour>\d\d?(?=:\d|\ ?[ap]\.?m)|(?(date)\d\d|(?!)))
      (?::?(?P<minute>[0-5]\d)(?::?(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?)?
      \ ?(?:(?P<half>[ap])\.?m\.?)?
      \ ?(?P<zone>(?:[a-z]{1,5}\ ?)?(?:[+-]\d\d?(?::?\d\d)?)?))?""",
    re.I | re.X | re.A,
)
#: With the month's name and a full year, any order is beyond doubt: "Sun Aug 15 12:30:00 2021".
_NAMED_MONTH = re.compile(r"(?=.*\d:\d\d)(?:[A-Z]{3} )?[\d :]*[A-Z]{3,9} [\d :]{8,30}", re.I)
#: Forms of dates that can be read in one way only. `_spaced` has made their separators blanks.
_CLEAR = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%G w %V %u")
_ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
#: Where a heading holds units such as "days since 2000-01-01".
_SINCE = re.compile(r"[a-z]+ (?:since|from|after) \d[^)\]]*", re.I)
#: In a heading, these are seconds of the clock or parts of a zone's name, and not units.
_NO_UNITS = ("ss", "us", "ns")
#: Counts that a heading may name: the word, the step and the start.
_NAMED = (
    (r"mjd2(?:k|000)", "d", "2000-01-01"),
    (r"mjd|modified julian", "d", "1858-11-17"),
    (r"igor", "s", "1904-01-01"),
)
#: Counts that are known by their size: the range, the step, the start and the name. The ranges
#: are those of the years since 2000, and for Unix time since 2014.
_BY_SIZE = (
    (36_526, 51_000, "d", "1899-12-30", "Excel's day numbers"),
    (2_451_544, 2_470_000, "d", "-4713-11-24T12:00", "Julian dates"),
    (1.4e9, 1.9e9, "s", "1970-01-01", "Unix time"),
    (1.4e12, 1.9e12, "ms", "1970-01-01", "Unix time"),
)


@dataclass(frozen=True)
class Stamps:
    """NaT, NaN and "" stand for the parts that a cell does not have."""

    dates: Array
    #: Milliseconds since midnight.
    clocks: Floats
    zones: Array
    #: Cells that hold something else.
    faulty: Mask
    #: What plain numbers were taken for.
    form: str = ""

    @property
    def has_clock(self) -> bool:
        return bool(np.nan_to_num(self.clocks).any())


def step_of(text: str) -> float | None:
    """The milliseconds in the shortest unit of time that a heading names."""
    named = (MILLISECONDS[x] for x in words(text) if x in MILLISECONDS and x not in _NO_UNITS)
    return min(named, default=None)


def counted_from(text: str) -> tuple[float, np.datetime64] | None:
    """The step in ms and the start, from "days since 2000-01-01" or a name such as MJD2K."""
    for name, step, start in _NAMED:
        if re.search(rf"\b(?:{name})\b", text.replace("_", " "), re.I):
            return MILLISECONDS[step], np.datetime64(start, "ms")
    match = _SINCE.search(text.replace("_", " "))
    if not (units := match and parse_time_units(match[0])):
        return None
    # Pandas would turn the sign of "UTC+7" around, as POSIX does.
    first = re.sub(r"(?i)\b(?:utc?|gmt|midnight|local)\b.*?(?=[+-]\d|$)", "", units.start)
    moment = pd.to_datetime(first, errors="coerce", utc=True)
    if pd.isna(moment):
        return None
    return units.milliseconds, np.datetime64(moment.tz_convert(None), "ms")


def from_counts(counts: Floats, step: float, start: np.datetime64 | Array) -> Array:
    """Days are rounded to the second, since files give them with few decimals."""
    grain = 1000 if step == DAY else 1
    with np.errstate(over="ignore"):
        offsets = np.round(counts.astype(float) * step / grain) * grain
    moments: Array = start + np.where(np.abs(offsets) < 1e15, offsets, np.nan).astype("m8[ms]")
    known = (moments > np.datetime64("1900")) & (moments < np.datetime64("2200"))
    return np.where(known, moments, np.datetime64("NaT", "ms"))


def numbers_of(cells: list[str]) -> Floats:
    counts = np.array([number(cell) for cell in cells], float)
    return np.where(np.abs(counts) < 1e18, counts, np.nan)


def read_stamps(table: Table, index: int, needed: Mask) -> Stamps:
    """`needed` marks the rows that have a value. The others may hold anything."""
    heading, cells = plain(table.header[index]), table.column(index)
    given = np.array([bool(cell) for cell in cells], bool)
    codes, distinct = pd.factorize(np.array(cells, object))
    parts = pd.DataFrame(
        [_parts(cell) for cell in distinct], columns=list(_STAMP.groupindex), dtype=object
    )
    written = (parts["date"].notna() | parts["hour"].notna()).to_numpy()[codes]
    if (given & needed).any() and not written[given & needed].any():
        return _from_numbers(table, heading, numbers_of(cells), given, needed)
    hour, minute = (pd.to_numeric(parts[name]).to_numpy(float) for name in ("hour", "minute"))
    second = np.array([float((x or "0").replace(",", ".")) for x in parts["second"]])
    half = np.array([(x or "").lower() for x in parts["half"]], str)
    valid = hour + np.nan_to_num(minute) / 60 <= 24
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clocks = np.floor((hour * 3600 + np.nan_to_num(minute) * 60 + second) * 1000 + 1e-4)
    texts = parts["date"].to_numpy(object)[codes]
    dates = _dates(table, heading, texts, needed)
    faulty = given & ~written | (np.isfinite(hour) & ~valid)[codes]
    faulty |= pd.notna(texts) & np.isnat(dates)
    zones = np.array([x or "" for x in parts["zone"]], object)
    return Stamps(dates, clocks[codes], zones[codes], faulty)


def _parts(cell: str) -> tuple[str | None, ...]:
    match = _STAMP.fullmatch(plain(cell[:80]))
    if match is None and _NAMED_MONTH.fullmatch(cell) and re.search(r"\b20\d\d\b", cell):
        match = _STAMP.fullmatch(str(pd.to_datetime(cell, errors="coerce")))
    # A spreadsheet may write YYYYMMDDhhmmss as a number. That will do if no digit is lost.
    if match is None and len(re.sub(r"[eE].*|\D", "", cell)) >= 14:
        count = number(cell) or 0
        match = _STAMP.fullmatch(f"{count:.0f}") if 2e13 < count < 2.1e13 else None
    return match.groups() if match else (None,) * _STAMP.groups


def _dates(table: Table, heading: str, texts: Array, needed: Mask) -> Array:
    codes, distinct = pd.factorize(texts)
    spaced = pd.Series(
        [*map(_spaced, distinct), ""], dtype=object
    )  # A missing date's code, -1, picks "".

    def parsed(forms: tuple[str, ...]) -> Array:
        found = np.full(len(spaced), "NaT", "M8[ms]")
        for form in forms:
            tried = pd.to_datetime(spaced, format=form, errors="coerce")
            tried = tried.where((tried.dt.year >= 1900) & (tried.dt.year < 2200))
            found = np.where(np.isnat(found), tried.to_numpy("M8[ms]"), found)
        return np.asarray(found[codes])

    clear = parsed(_CLEAR)
    open_ = np.isnat(clear) & (codes >= 0)
    if not (open_ & needed).any():
        return clear
    readings = {order: np.where(open_, parsed(forms), clear) for order, forms in _ORDERS.items()}
    stated = re.search(r"\b([dmy])\1*\W([dmy])\2*\W([dmy])", heading.lower().replace("_", " "))
    points = all("." in text for text in texts[open_])
    usual = "".join(stated.groups()) if stated else "dmy" if points else None

    def faults(order: str) -> tuple[int, bool, int]:
        bad = np.isnat(readings[order])
        return int((bad & needed).sum()), order != usual, int(bad.sum())

    best, second = sorted(readings, key=faults)[:2]
    differ = needed & (readings[best] != readings[second]) & ~np.isnat(readings[best])
    if faults(best) == faults(second) and differ.any():
        first = "day or the month" if "ymd" not in (best, second) else "year last or"
        raise table.error(
            list(table.rows)[differ.argmax()],
            f"{texts[differ.argmax()]!r} may have the {first} first; write YYYY-MM-DD, or give "
            "the order in the heading, as in 'date (DD/MM/YYYY)'",
        )
    return readings[best]


def _spaced(date: str) -> str:
    if date.isdigit():
        return f"{date[:4]} {date[4:6]} {date[6:]}"
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)|(?<=w\d\d)", " ", date.lower())
    return " ".join(
        part[:3] if part.isalpha() else part for part in re.findall(r"\d+|[a-z]+", text)
    )


def _from_numbers(table: Table, heading: str, counts: Floats, given: Mask, needed: Mask) -> Stamps:
    none, zones = np.full(len(counts), "NaT", "M8[ms]"), np.full(len(counts), "", object)
    used = counts[needed & np.isfinite(counts)]
    origin, form = counted_from(heading), ""
    for low, high, step, start, name in _BY_SIZE if origin is None and len(used) else ():
        of_day = step == "d" and (step_of(heading) == 1000 or "hhmm" in heading.lower())
        if low <= np.median(used) <= high and not of_day:
            origin, form = (MILLISECONDS[step], np.datetime64(start, "ms")), name
    if origin:
        moments = from_counts(counts, *origin)
        dates = moments.astype("M8[D]").astype("M8[ms]")
        clocks = (moments - dates) / np.timedelta64(1, "ms")
        if form == "Unix time":
            zones[:] = "Z"
        return Stamps(dates, clocks, zones, given & np.isnat(moments), form)
    clocks, form = _clocks(table, heading, counts, used)
    return Stamps(none, clocks, zones, given & ~((clocks >= 0) & (clocks <= 2 * DAY)), form)


def _clocks(table: Table, heading: str, counts: Floats, used: Floats) -> tuple[Floats, str]:
    """Times of day from plain numbers. They may run on into the next day."""
    text = heading.lower()
    if compact := re.search(r"hh\.?mm(ss)?", text):
        full = counts * (1 if compact[1] else 10_000 if "." in compact[0] else 100)
        full = np.round(full, 3)
        minutes, seconds = full // 100 % 100, full % 100
        clocks = (full // 10_000 * 3600 + minutes * 60 + seconds) * 1000
        return np.where((minutes < 60) & (seconds < 61), clocks, np.nan), ""
    step = step_of(re.sub(r"of[ _]?(?:the )?day", "", text))
    if re.search(r"(?:fractional|decimal)[ _]time", text):
        step = HOUR
    elif "frac" in text and "day" in text:
        step = DAY
    if step and not (step == DAY and (used > 1).any()):
        return np.round(counts * step), ""
    hundredths = np.round(used % 1 * 100, 6)
    clock_like = hundredths.any() and ((hundredths < 60) & (hundredths % 1 == 0)).all()
    quarters = (hundredths % 25 == 0).all()
    if step is None and len(used) and 1 < used.max() <= 24 and (quarters or not clock_like):
        return np.round(counts * HOUR), "decimal hours"
    return np.full(len(counts), np.nan), ""
