"""Whether a file's times are the starts, middles or ends of its measurements, and their lengths.

A measurement is paired with an overpass by its middle, so an hourly mean that is stamped at its
start or its end must be moved by half an hour.
"""

import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from chocho_dask.analysis.stations.readers.headings import words
from chocho_dask.analysis.stations.readers.units import plain
from chocho_dask.arrays import Array, Floats
from chocho_dask.formats.time_units import DAY, HOUR, MILLISECONDS

log = logging.getLogger(__name__)

START, MIDDLE, END = "start", "middle", "end"
_SPELLINGS = {
    START: r"start(?:s|ing|ed)?|strt|begin(?:s|ning|n)?|beg|bgn|anfang|debut|inicio",
    MIDDLE: r"middle|mid(?:point|pt|way)?|cent(?:e?re?d?|ral)|ctr",
    END: r"stop(?:s|ped)?|stp|end(?:s|ing|ed|e)?|finish(?:ed)?",
}
#: These mean an edge in a name such as "time_from", but not in a sentence.
_IN_NAMES = {"from": START, "to": END, "until": END, "till": END, "final": END, "fin": END}
EDGE_WORDS = "|".join((*_SPELLINGS.values(), *_IN_NAMES))
#: What a start or an end may be that of.
PERIOD_WORDS = (
    r"intervals?|periods?|averag\w+|avg|means?|bins?|windows?|measurements?|meas|obs|"
    r"observations?|scans?|sampl(?:es?|ing)|integration|acquisition"
)
_CLOCK_WORDS = (
    r"datetime|timestamp|time|date|utc|ut|gmt|lt|lst|local|seconds|secs?|sod|hour|point|t"
)
_PIECE = re.compile(rf"({EDGE_WORDS}|{_CLOCK_WORDS}|{PERIOD_WORDS})")
_RUN_TOGETHER = re.compile(rf"{_PIECE.pattern}{_PIECE.pattern}{_PIECE.pattern}?")
#: The start of a count, or of something longer than a measurement.
_OTHER_EDGE = re.compile(
    r"\b(?:since|after|from)(?: the)? (?:start|beginning)\b|"
    r"\b(?:start|beginning|end) (?:of )?(?:the )?(?:utc? )?(?:day|year|flight|campaign|file)\b"
)
_NOTED = re.compile(
    rf"\b(?:time ?stamps?|times?|stamp(?:s|ed)?)\b[^.;:=]{{0,60}}?:? ?(?:the )?\b(?:{EDGE_WORDS})\b"
    rf"(?: times?| point)? of [^.;:=]{{0,30}}?\b(?:{PERIOD_WORDS}|hour)\b(?! ?[:=] ?\d)|"
    rf"\b(?:hour|{PERIOD_WORDS})[ -](?:beginning|starting|ending)\b"
)
_LENGTH = r"(?<![\w.:+-])(\d+(?:\.\d+)?)[ -]?(s|sec|second|min|minute|h|hr|hour)s?(?:ly)?\b"
_STATED_LENGTH = re.compile(
    rf"{_LENGTH}(?: \w+)? (?:{PERIOD_WORDS})\b|"
    rf"\b(?:{PERIOD_WORDS}|duration)(?: time)?(?: of| over| is| ?[:=(])? ?{_LENGTH}"
)


def time_words(text: str) -> list[str]:
    """As `words`, with names such as STOPTIME, UTCend or tstart taken apart."""
    found: list[str] = []
    for word in words(text):
        joined = None if _PIECE.fullmatch(word) else _RUN_TOGETHER.fullmatch(word)
        found += filter(None, joined.groups()) if joined else [word]
    return ["time" if word == "t" and len(found) > 1 else word for word in found]


def names_a_time(name: str) -> bool:
    """Whether a name, such as "Stop_UTC" or "Time2", is made of words for times alone."""
    return all(_PIECE.fullmatch(x.rstrip("0123456789")) for x in time_words(name) or [""])


def edge_of(name: str, description: str = "") -> str | None:
    """Which moment of a measurement a variable holds, by its name or else by its description."""
    for text, is_name in ((name, True), (description, False)):
        found = _OTHER_EDGE.sub("", " ".join(time_words(text))).split()
        edges = {x for x, own in _SPELLINGS.items() if any(re.fullmatch(own, y) for y in found)}
        if is_name and not edges and "midnight" not in found:
            edges = {_IN_NAMES[x] for x in found if x in _IN_NAMES}
        if edges:
            # "Midway between start and end" names all three.
            return MIDDLE if MIDDLE in edges else edges.pop() if len(edges) == 1 else None
    return None


def noted_edge(notes: Iterable[str]) -> str | None:
    """The edge in a note such as "time stamps mark the end of each period"."""
    found = (_NOTED.search(plain(note[:500]).lower()) for note in notes)
    return next((edge_of("", match[0]) for match in found if match), None)


def stated_length(texts: Iterable[str]) -> float | None:
    """The milliseconds in words such as "30 min averages" or "hourly"."""
    text = " ; ".join(plain(x[:500]) for x in texts).lower().replace("_", " ")
    if match := _STATED_LENGTH.search(text):
        count, unit = filter(None, match.groups())
        return float(count) * MILLISECONDS[unit]
    hourly = r"(half[ -])?(?:hourly|hour[ -](?:begin|start|end)|(?<=the )hour\b|(?<=each )hour\b)"
    return (HOUR / 2 if match[1] else HOUR) if (match := re.search(hourly, text)) else None


def is_duration(name: str) -> bool:
    """Whether a variable of this name holds the length of each measurement."""
    found = {*time_words(name)}
    of_time = found & {"time", "datetime", "period", "interval"}
    return "duration" in found or bool(of_time and found & {"length", "integration", "averaging"})


def midway(
    path: Path, stated: Mapping[str, Array], length: Floats | float | None
) -> tuple[Array, Array, str]:
    """Each measurement's middle, half its duration, and for the user how they were found.

    `stated` holds the times that the file gives, by edge. `length` is a duration in ms. It serves
    where the file lacks a start or an end.
    """
    missing = np.full(len(next(iter(stated.values()))), "NaT", "M8[ms]")
    start, middle, end = (stated.get(edge, missing) for edge in (START, MIDDLE, END))
    half = np.full(len(missing), np.nan if length is None else length) / 2
    for first, last, share in ((middle, end, 1), (start, middle, 1), (start, end, 0.5)):
        apart = (last - first) / np.timedelta64(1, "ms")
        # A time of day that is given without its own date may lie after midnight.
        apart = np.where((apart <= -DAY / 2) & (apart > -DAY), apart + DAY, apart)
        half = np.where(apart >= 0, apart * share, half)
    known = (half >= 0) & (half < 1e12)
    reach = np.where(known, half, 0).astype("m8[ms]")
    moved = np.where(np.isnat(start), end - reach, start + reach)
    if MIDDLE in stated:
        told = ""
    elif START in stated and END in stated:
        told = ", midway between start and end"
    elif known.any():
        told = f", moved from each measurement's {next(iter(stated))} to its middle"
    else:
        edge = next(iter(stated))
        told = f", at each measurement's {edge}"
        message = "%s gives the %s of each measurement but not its length, so that time is used"
        log.warning(message, path, edge)
    return np.where(np.isnat(middle), moved, middle), reach, told
