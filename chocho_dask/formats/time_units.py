"""Units of time, such as "days since 2000-01-01", in granules, models and station files alike."""

import re
from typing import NamedTuple

HOUR, DAY = 3_600_000, 86_400_000
#: The length of each unit, by its spellings.
MILLISECONDS: dict[str, float] = {
    spelling + plural: length
    for length, spellings in {
        1e-6: ("nanosecond", "nanosec", "nsec", "ns"),
        1e-3: ("microsecond", "microsec", "usec", "us"),
        1: ("millisecond", "millisec", "msec", "ms"),
        1000: ("second", "sec", "s"),
        60_000: ("minute", "min"),
        HOUR: ("hour", "hr", "h"),
        DAY: ("day", "d"),
    }.items()
    for spelling in spellings
    for plural in ("", "s")
}
#: CF's names for the ordinary calendar, which also holds where a file names none.
REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


class TimeUnits(NamedTuple):
    milliseconds: float
    #: The text after "since". It is empty for a duration.
    start: str


def parse_time_units(text: str) -> TimeUnits | None:
    """None if the text does not begin with a unit of time."""
    unit, *start = re.split(r"\s+(?:since|from|after)\s+", text.strip(), maxsplit=1, flags=re.I)
    length = MILLISECONDS.get(unit.lower())
    return None if length is None else TimeUnits(length, "".join(start))
