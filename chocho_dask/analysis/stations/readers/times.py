"""A table's times in UTC: which columns hold them, by their headings, and in which zone."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from chocho_dask.analysis.stations.readers.edges import (
    EDGE_WORDS,
    END,
    PERIOD_WORDS,
    START,
    edge_of,
    is_duration,
    midway,
    noted_edge,
    stated_length,
    time_words,
)
from chocho_dask.analysis.stations.readers.headings import key, name_and_note, words
from chocho_dask.analysis.stations.readers.records import Times
from chocho_dask.analysis.stations.readers.stamps import (
    Stamps,
    from_counts,
    numbers_of,
    read_stamps,
    step_of,
)
from chocho_dask.analysis.stations.readers.zones import (
    ZONE_WORDS,
    Zone,
    given_zone,
    noted_zone,
    stated_zone,
    to_utc,
)
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import Table
from chocho_dask.formats.time_units import DAY

log = logging.getLogger(__name__)

#: The words that make a heading one of times, with the preferred ones first.
_MOMENTS: tuple[str, ...] = ("datetime", "timestamp", "time")
_MOMENTS += ("mjd2k", "mjd2000", "mjd", "unix", "epoch", "since")
_MOMENTS += ("utc", "ut", "gmt", "lt", "lst", "hour", "hours", "hr", "hh", "hhmm", "hhmmss")
_DATES = ("date", "yyyymmdd", "day", "jd")
#: The only other words that such a heading may have.
_BESIDE = re.compile(
    rf"{'|'.join((*_MOMENTS, *_DATES, EDGE_WORDS, PERIOD_WORDS))}|{ZONE_WORDS.pattern}|"
    r"\d+|[ymdhst]+z?|of|and|in|the|stamp|fraction(?:al)?|frac|decimal|dec|point|each|"
    r"overpass|iso\d*|excel|serial|julian|modified|standard|days|seconds|sec|midnight|posix|"
    r"igor|minutes|number|format|text"
)
#: Columns that hold one part of a time.
_PARTS = {
    "year": r"year|yr|yyyy",
    "month": r"month|mon|mo",
    "day": r"day|dd|day_of_month",
    "day_of_year": r"(?:(?:fractional|decimal|frac)_)?(?:doy|day_of_(?:the_)?year|julian_day)|"
    r"(?:fractional|decimal)_day",
    "day_number": r"day_number",
    "minute": r"minutes?|min|mi",
    "second": r"seconds?|sec|ss",
    "zone": r"time_?zone|tz|utc_offset",
}


@dataclass(frozen=True)
class TimeHeading:
    index: int
    text: str
    #: It may hold a time of day, and not only a date.
    moment: bool
    edge: str | None
    zone: Zone | None
    rank: tuple[int, ...]
    #: A bare "start" or "hours" may also say when, or for how long, a station measured each day.
    vague: bool = False


@lru_cache(4096)
def time_heading(index: int, text: str) -> TimeHeading | None:
    name, note = name_and_note(text)
    name = re.sub(r"(?i)(time|date)(?=utc|local)", r"\1 ", name)
    name = re.sub(r"(?i)(?:sec\w*|frac\w*)[ _]of[ _]day|^frac[ _]day$", "time", name)
    named = time_words(name)
    edge = edge_of(name, note)
    only_edge = all(re.fullmatch(f"{EDGE_WORDS}|{PERIOD_WORDS}|of|point", x) for x in named)
    vague = named == ["hours"] or (only_edge and edge_of(name) is not None)
    named += ["hr"] * vague
    kinds = [at for at, word in enumerate((*_MOMENTS, *_DATES)) if word in named]
    if is_duration(name):
        return None
    if not kinds or part_of(text) not in (None, "day") or not all(map(_BESIDE.fullmatch, named)):
        return None
    zone = stated_zone(text)
    places = [x for x in re.findall(r"\b[A-Z][a-zA-Z]+", note) if not _BESIDE.fullmatch(x.lower())]
    places += [x for x in re.findall(r"(\w+) time\b", note) if not _BESIDE.fullmatch(x.lower())]
    if zone is None and places:
        zone = Zone(places[0], None)
    dated = "date" in named or "day" in named or "yyyymmdd" in named
    moment = kinds[0] < len(_MOMENTS) and not (dated and ZONE_WORDS.fullmatch(_MOMENTS[kinds[0]]))
    whole = 0 if {"date", "time"} <= {*named} else kinds[0]
    # The lowest rank is preferred. An hour is often derived from a time beside it, and "scan time"
    # may be a duration. A stated zone comes before none, and that before local time.
    rank = (
        _MOMENTS.index("hour") <= kinds[0] < len(_MOMENTS),
        edge in (START, END),
        1 if zone is None else 0 if zone.info else 2,
        "scan" in named or "measurement" in named,
        whole,
        edge == END,
    )
    return TimeHeading(index, text, moment, edge, zone, rank, vague)


@lru_cache(4096)
def part_of(text: str) -> str | None:
    name = key(text)
    name = name if name == "utc_offset" else re.sub(r"_(?:utc|ut|local|lt)$", "", name)
    return next((part for part, own in _PARTS.items() if re.fullmatch(own, name)), None)


def is_time(heading: str) -> bool:
    return time_heading(0, heading) is not None or part_of(heading) in ("day_of_year", "day_number")


def find_parts(header: Sequence[str]) -> dict[str, int]:
    """The first column of each part. Of two named "mm", the first is the month."""
    parts: dict[str, int] = {}
    for at, text in enumerate(header):
        part = ("minute" if "month" in parts else "month") if key(text) == "mm" else part_of(text)
        if part:
            parts.setdefault(part, at)
    return parts


_OF_DAY = {"hour", "hours", "h", "sec", "secs", "seconds", "minutes", "sod"}
_SEVERAL_DAYS = "ends a mean over several days, which cannot be paired with one overpass"
_NO_TIME = (
    "is not a time like 2021-08-15 12:30; if it is a count, give its start in the heading, as in "
    "'time (days since 2000-01-01)'"
)
_NO_CLOCK = (
    "is not a time of day like 12:30; give its form in the heading, as in 'time (hours)', "
    "'time (hhmm)' or 'time (fraction of day)'"
)


def read_times(table: Table, needed: Mask, who: Array, hint: str | None) -> tuple[Times, str]:
    """The times of the `needed` rows, and their zone in words. `who` numbers the stations."""
    reader = _Reader(table, needed, who, hint)
    first = reader.preferred()
    times, told = reader.times(first)
    if first and times.timed[needed].all():
        times, moved = reader.centred(first, times)
        told += moved
    elif first and first.edge == START and not times.timed.any() and (end := reader.at(END, first)):
        days = read_stamps(table, end.index, needed).dates - times.local
        reader.refuse(days > np.timedelta64(1, "D"), end.index, _SEVERAL_DAYS)
    if not (times.local[needed] != times.local[needed].astype("M8[D]")).any():
        reader.check_whole_days(times.local)
        told = "dates without a time of day"
    return times, told


class _Reader:
    def __init__(self, table: Table, needed: Mask, who: Array, hint: str | None) -> None:
        self.table, self.needed, self.who = table, needed, who
        self.hint = None if hint is None else given_zone(hint)
        found = (time_heading(index, text) for index, text in enumerate(table.header))
        self.headings = sorted(filter(None, found), key=lambda heading: heading.rank)
        self.parts = find_parts(table.header)
        #: The cells of the first row that has a value.
        self.sample = table.rows[list(table.rows)[needed.argmax()]]

    def refuse(self, rows: Mask, index: int, cause: str) -> None:
        if (rows & self.needed).any():
            line = list(self.table.rows)[(rows & self.needed).argmax()]
            raise self.table.error(line, f"{self.table.rows[line][index][:40]!r} {cause}")

    def numbers(self, part: str) -> Floats:
        return numbers_of(self.table.column(self.parts[part]))

    def repeats(self, dates: Array) -> bool:
        rows = pd.DataFrame({"who": self.who, "date": dates})
        return bool(rows[self.needed].duplicated().any())

    def preferred(self) -> TimeHeading | None:
        """The column that gives the time of day, if any may."""
        moments = [x for x in self.headings if x.moment]
        if len(moments) < len(self.headings):  # Beside a date, "start" must hold a time of day.
            edges = [x for x in moments if x.edge and x.vague]
            moments = [x for x in moments if x not in edges or self.sample[x.index][1:3].count(":")]
        if len(moments) > 1 and moments[0].text.casefold() == moments[1].text.casefold():
            raise InputError(self.table.path, f"two columns are named {moments[0].text!r}")
        return next(iter(moments or [x for x in self.headings if not x.moment]), None)

    def at(self, edge: str, first: TimeHeading) -> TimeHeading | None:
        """Another column like `first`, which holds that edge of each measurement."""
        alike = (x for x in self.headings if x.moment == first.moment and x is not first)
        return next((x for x in alike if x.edge == edge), None)

    def centred(self, first: TimeHeading, times: Times) -> tuple[Times, str]:
        """The times moved to the middle of each measurement, and for the user how."""
        edge = first.edge or noted_edge(self.table.notes)
        start, end = self.at(START, first), self.at(END, first)
        if edge is None and end and not (start or end.vague):
            edge = START  # A plain "time" beside an "end time".
        if edge not in (START, END) or (first.vague and first not in self.stamps(first)[1]):
            return times, ""
        stated = {edge: times.utc}
        if other := end if edge == START else start:
            stated[END if edge == START else START] = self.times(other)[0].utc
        middle, reach, told = midway(self.table.path, stated, self.length(first))
        return Times(middle, reach, times.local + (middle - times.utc), times.timed), told

    def length(self, first: TimeHeading) -> Floats | float | None:
        """Each measurement's duration in ms: from a column, or else from a heading or a note."""
        for at, (name, note) in enumerate(map(name_and_note, self.table.header)):
            if is_duration(name) and (step := step_of(f"{name} {note}")):
                return numbers_of(self.table.column(at)) * step
        return stated_length([first.text, *self.table.notes, *self.table.header])

    def times(self, first: TimeHeading | None) -> tuple[Times, str]:
        stamps, used = self.stamps(first)
        timed = np.isfinite(stamps.clocks)
        local = stamps.dates + np.nan_to_num(stamps.clocks).astype("m8[ms]")
        if not np.nan_to_num(stamps.clocks[self.needed]).any() and self.hint is None:
            unsettled = any(x.zone and x.zone.info is None for x in used)
            if unsettled or not timed[self.needed].any():
                return replace(Times.in_utc(local), timed=timed & (not unsettled)), ""
        utc, told = self.in_utc(local, stamps.zones, used)
        told = f"{stamps.form} in {told}" if stamps.form else f"times in {told}"
        return replace(Times.in_utc(utc), local=local, timed=timed), told

    def stamps(self, first: TimeHeading | None) -> tuple[Stamps, list[TimeHeading]]:
        """Date and time of day together, and the headings of the columns that gave them."""
        if first is None or not first.moment:
            stamps, used = self.dates(None, first)
            return self.checked(stamps, used), used
        own = read_stamps(self.table, first.index, self.needed)
        whole = not np.isnat(own.dates[self.needed]).any()
        if whole and not own.form:
            return self.checked(own, [first]), [first]
        dates, used = self.dates(first)
        if whole:  # Its numbers only looked like a count of days or seconds.
            apart = np.abs(own.dates - dates.dates) > np.timedelta64(1, "D")
            self.refuse(apart, first.index, _NO_CLOCK)
            return self.checked(own, [first]), [first]
        if not used:
            return self.with_date(own, first)
        if dates.has_clock or (first.vague and not self.repeats(dates.dates)):
            return self.checked(dates, used), used
        self.refuse(own.faulty, first.index, _NO_CLOCK)
        lacking = np.isnat(own.dates)
        self.checked(replace(dates, dates=np.where(lacking, dates.dates, own.dates)), used, lacking)
        clocks = own.clocks
        bare = ":" not in self.sample[first.index]
        if "minute" in self.parts and bare and not (np.nan_to_num(clocks) % 3_600_000).any():
            for part in {"minute", "second"} & self.parts.keys():
                clocks = clocks + self.numbers(part) * (60_000 if part == "minute" else 1000)
        joined = replace(own, dates=np.where(lacking, dates.dates, own.dates), clocks=clocks)
        return joined, [first, *used]

    def with_date(self, clock: Stamps, first: TimeHeading) -> tuple[Stamps, list[TimeHeading]]:
        """Without a column of dates, take one that has date and time, if its zone is sure."""
        for other in (x for x in self.headings if x.moment and x is not first):
            whole = read_stamps(self.table, other.index, self.needed)
            sure = (np.abs(whole.clocks - clock.clocks) < 60_000) | (whole.zones != "")
            if not np.isnat(whole.dates[self.needed]).any() and (
                other.zone or sure[self.needed].all()
            ):
                return self.checked(whole, [other]), [other]
        return self.checked(clock, [first]), [first]

    def checked(self, stamps: Stamps, used: list[TimeHeading], rows: Mask | bool = True) -> Stamps:
        self.refuse((stamps.faulty | np.isnat(stamps.dates)) & rows, used[0].index, _NO_TIME)
        return stamps

    def dates(
        self, beside: TimeHeading | None, own: TimeHeading | None = None
    ) -> tuple[Stamps, list[TimeHeading]]:
        """From a column of dates, or else from the year and its month and day."""
        count = len(self.needed)
        none = np.full(count, "NaT", "M8[ms]")
        empty = Stamps(none, np.full(count, np.nan), np.full(count, "", object), ~np.isnat(none))
        options = [own] if own else [x for x in self.headings if not x.moment]
        if beside:
            options.sort(key=lambda x: (x.edge not in (None, beside.edge), x.zone != beside.zone))
        # Beside a year, "day" is that of the month, unless it holds whole dates.
        whole = [x for x in options if not ("year" in self.parts and len(self.sample[x.index]) < 5)]
        if whole:
            stamps = read_stamps(self.table, whole[0].index, self.needed)
            if "day_of_year" in self.parts and not (stamps.has_clock or beside):
                clocks = np.round(self.numbers("day_of_year") % 1 * 86_400) * 1000
                stamps = replace(stamps, clocks=clocks) if np.nansum(clocks) else stamps
            return stamps, whole[:1]
        yearly = [x for x in ("day_of_year", "day_number", "day") if x in self.parts]
        if yearly and "year" not in self.parts:
            cause = f"it has {self.table.header[self.parts[yearly[0]]]!r}, but no column 'year'"
            raise InputError(self.table.path, cause)
        if not yearly:
            return empty, []
        monthly = {"month", "day"} <= self.parts.keys()
        days = self.numbers("day" if monthly else yearly[0])
        index = self.parts["day" if monthly else yearly[0]]
        text = self.table.header[index]
        used = [TimeHeading(index, text, False, None, stated_zone(text), ())]
        if yearly[0] == "day" and not monthly:
            cause = f"{text!r} has no column 'month' beside it; if it counts the year's days"
            raise InputError(self.table.path, f"{cause}, name it 'doy'")
        years = self.numbers("year")
        months = (years - 1970) * 12 + (self.numbers("month") - 1 if monthly else 0)
        known = (years > 1900) & (years < 2200) & (np.abs(months) < 3000) & (days >= 1)
        starts = np.where(known, months, np.nan).astype("m8[M]") + np.datetime64("1970-01")
        moments = from_counts(days - 1, DAY, starts.astype("M8[ms]"))
        dates = moments.astype("M8[D]").astype("M8[ms]")
        period = "M8[M]" if monthly else "M8[Y]"
        faulty = (dates.astype(period) != starts.astype(period)) | (months // 12 != years - 1970)
        clocks = (moments - dates) / np.timedelta64(1, "ms")
        clocks = clocks if np.nan_to_num(clocks).any() else empty.clocks
        return replace(empty, dates=dates, clocks=clocks, faulty=faulty), used

    def in_utc(self, local: Array, own: Array, used: list[TimeHeading]) -> tuple[Array, str]:
        """A stamp's own zone comes first, then the heading's, a column's, the user's, a title's."""
        stated = list(dict.fromkeys(x.zone for x in used if x.zone))
        if len({zone.info for zone in stated}) > 1:
            cause = f"{used[0].text!r} and {used[1].text!r} are in different zones; join them"
            raise InputError(self.table.path, cause)
        if "zone" in self.parts and not (stated and stated[0].info):
            own = np.where(own == "", np.array(self.table.column(self.parts["zone"]), object), own)
        utc, told = local.copy(), dict[str, None]()
        for text in pd.unique(own[self.needed]):
            rows, sign = own == text, "+" * text[:1].isdigit()
            if text:
                zone, how = stated_zone(sign + text) or Zone(text, None), "as stated"
            elif stated:
                zone, how = stated[0], "as stated"
            elif self.hint is None and (noted := noted_zone(self.table.notes)):
                zone, how = noted, "as the title says"
            else:
                zone, how = self.hint or Zone("UTC", UTC), "as given" if self.hint else "assumed"
            if zone.info is None:
                zone, how = self.settled(zone, used[0].text)
            assert zone.info is not None
            utc[rows] = to_utc(local[rows], zone.info)
            if self.hint and self.hint.info and not text:
                other = to_utc(local[rows & self.needed], self.hint.info)
                if not np.array_equal(other, utc[rows & self.needed], equal_nan=True):
                    raise InputError(self.table.path, _contradiction(zone.text, self.hint.text))
            told[f"{zone.text} ({how})"] = None
        cause = "is in the hour in which the clocks change; write its offset, as in 02:30+02:00"
        self.refuse(np.isnat(utc), used[0].index, cause)
        return utc, " and ".join(list(told)[:3])

    def settled(self, zone: Zone, heading: str) -> tuple[Zone, str]:
        if self.hint:
            return self.hint, "as given"
        if (noted := noted_zone(self.table.notes)) and noted.info not in (None, UTC):
            return noted, "as the title says"
        raise InputError(
            self.table.path,
            f"{heading[:60]!r} is in local time ({zone.text[:40]!r}), and its offset from UTC is "
            "not given; state it in the heading, as in 'time (UTC+7)', or give --series-timezone",
        )

    def check_whole_days(self, dates: Array) -> None:
        """Several values for one date suggest a time of day under an unknown heading."""
        if not self.repeats(dates):
            return
        for at, heading in enumerate(self.table.header):
            likely = re.search(r"\d:\d\d", self.sample[at]) or _OF_DAY & {*words(key(heading))}
            if likely and time_heading(at, heading) is None:
                raise InputError(
                    self.table.path,
                    f"{heading[:60]!r} may hold the time of day; name it 'time', with its zone, "
                    "as in 'time (UTC+7)', or delete it",
                )
        log.warning(
            "%s has several values for one date and no time of day, so whole days are averaged",
            self.table.path,
        )


def check_utc(path: Path, hint: str | None) -> None:
    """For formats whose times are always in UTC."""
    if hint is not None and (zone := given_zone(hint)).text != "UTC":
        raise InputError(path, _contradiction("UTC", zone.text))


def _contradiction(stated: str, given: str) -> str:
    return f"its times are in {stated}, and --series-timezone says {given}; change one of them"
