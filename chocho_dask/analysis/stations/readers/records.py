"""The records that the readers of station files return, and what they are asked for."""

import unicodedata
from dataclasses import dataclass, field, fields
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask

#: Latitude and longitude in degrees.
Position = tuple[float, float]


@lru_cache(4096)
def name_key(name: str) -> str:
    """What two spellings of one station's name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


@dataclass(frozen=True)
class Station:
    name: str
    latitude: float
    longitude: float


@dataclass(frozen=True)
class Series:
    #: In UTC; or, if their unit is days, the station's local dates.
    times: Array
    #: In molec/cm2.
    columns: Floats
    #: Half the duration of each measurement, or zero where the file gives none.
    reach: Array


@dataclass(frozen=True)
class Measurements:
    stations: list[Station]
    #: By the names of the stations.
    series: dict[str, Series]
    #: One line for each way in which files were read: column, unit, zone and fill values.
    reading: list[str]
    files: list[Path]


@dataclass(frozen=True)
class Hints:
    """What the user says to settle what a file leaves open."""

    column: str | None = None
    unit: str | None = None
    timezone: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Times:
    #: The middle of each measurement, and half its duration.
    utc: Array
    reach: Array
    #: As the file gives them, in its own zone.
    local: Array
    #: Whether the file gives a time of day.
    timed: Mask

    @classmethod
    def in_utc(cls, utc: Array, reach: Array | None = None) -> Self:
        reach = np.zeros(len(utc), "m8[ms]") if reach is None else reach
        return cls(utc, reach, utc, np.ones(len(utc), bool))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(x, own.name) for x in parts]) for own in fields(cls)))

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, own.name)[which] for own in fields(self)))


@dataclass(frozen=True)
class Columns:
    #: In molec/cm2, with NaN for what was left out.
    values: Floats
    #: For the user: the unit, and how we know it, such as "DU (as stated)".
    unit: str
    #: The numbers that were left out as fill values, as the file has them.
    fills: tuple[float, ...] = ()
    #: How many values the file itself calls unusable.
    unusable: int = 0
    #: The flags that could not be applied, since the file does not explain their codes.
    unapplied: tuple[str, ...] = ()


@dataclass(frozen=True)
class StationRecord:
    """What one file holds for one station."""

    path: Path
    heading: str
    columns: Columns
    times: Times
    #: For the user: the time zone, and how we know it, such as "times in UTC (assumed)".
    zone: str
    name: str | None = None
    position: Position | None = None
    #: Whether `name` and `position` come from fields of the format, and not from a free title.
    certain: bool = True
    sheet: str | None = None


@dataclass
class Request:
    """What a reader is asked for, and the stations that it therefore passed over."""

    hints: Hints
    #: The `name_key` of each listed station, or None for all.
    names: set[str] | None = None
    unlisted: dict[str, None] = field(default_factory=dict)
