"""The names of S5P files."""

import re
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from chocho_dask.errors import SettingsError

RADIANCE, IRRADIANCE, NO2 = "L1B_RA_BD4", "L1B_IR_UVN", "L2__NO2___"
REFERENCE, BACKGROUND, L2 = "AUX_RARBD4", "AUX_BGCHO_", "L2__CHOCHO"
#: The radiance products that can be fitted, with their bands. Glyoxal's is `RADIANCE`.
RADIANCE_BANDS = {f"L1B_RA_BD{band}": band for band in (3, 4, 5, 6)}

#: A near-real-time granule's data start and end a few seconds outside the times in its name.
NAME_SLACK = np.timedelta64(30, "s")

# The fields contain underscores, so only their widths tell them apart.
_NAME = re.compile(
    r"S5P_(?P<file_class>\w{4})_(?P<kind>\w{10})_(?P<start>\d{8}T\d{6})_(?P<end>\d{8}T\d{6})"
    r"_(?P<orbit>\d{5})_(?P<collection>\d\d)_(?P<version>\d{6})_(?P<created>\d{8}T\d{6})"
    r"(?P<suffix>.*)",
    re.ASCII | re.DOTALL,
)
_AUXILIARY_NAME = re.compile(
    rf"S5P_\w{{4}}_(?P<kind>{REFERENCE}|{BACKGROUND})_(?P<start>\d{{8}}T\d{{6}})_(?P<end>\d{{8}}T\d{{6}})"
    r"_(?P<created>\d{8}T\d{6}).*\.nc4?",
    re.ASCII,
)


@dataclass(frozen=True)
class ProductName:
    """The fields of a granule's name. Its measurements lie somewhere between `start` and `end`."""

    file_class: str
    kind: str
    start: np.datetime64
    end: np.datetime64
    orbit: int
    collection: int
    version: int
    created: np.datetime64
    #: Whatever follows the 83 characters, extension included.
    suffix: str

    @property
    def days(self) -> set[np.datetime64]:
        """The dates on which the data may start."""
        return {x.astype("M8[D]") for x in (self.start - NAME_SLACK, self.start, self.end)}

    @property
    def likely_day(self) -> np.datetime64:
        """The date on which the data probably start.

        A name spans the orbit's 101 minutes, and the measurements start about 21 minutes into it.
        """
        day: np.datetime64 = (self.start + (self.end - self.start) * 21 // 101).astype("M8[D]")
        return day


def parse_name(name: str) -> ProductName | None:
    """The fields of a granule's file name, or None if it is not one."""
    if (match := _NAME.fullmatch(name)) is None:
        return None
    try:
        start, end, created = (_time(match[field]) for field in ("start", "end", "created"))
    except ValueError:
        return None
    if not np.timedelta64(0) <= end - start <= np.timedelta64(1, "D"):
        return None
    orbit, collection, version = (int(match[field]) for field in ("orbit", "collection", "version"))
    kind, file_class = match["kind"], match["file_class"]
    return ProductName(
        file_class, kind, start, end, orbit, collection, version, created, match["suffix"]
    )


def overlap(one: ProductName, other: ProductName) -> np.timedelta64:
    """The time that two names' spans share; negative if there is a gap between them."""
    return min(one.end, other.end) - max(one.start, other.start)


@dataclass(frozen=True)
class AuxiliaryName:
    kind: str
    day: np.datetime64
    created: np.datetime64


def parse_auxiliary_name(name: str) -> AuxiliaryName | None:
    """The fields of an auxiliary product's file name, or None if it is not one."""
    if (match := _AUXILIARY_NAME.fullmatch(name)) is None:
        return None
    try:
        start, end, created = (_time(match[field]) for field in ("start", "end", "created"))
    except ValueError:
        return None
    # An official name starts with the day's first orbit, which may begin on the evening before.
    moment = start + (end - start) // 2 if end - start > np.timedelta64(12, "h") else start
    return AuxiliaryName(match["kind"], moment.astype("datetime64[D]"), created)


def as_date(day: date | str | None) -> date | None:
    """A day as users give it in Python."""
    try:
        return None if day is None else date.fromisoformat(str(day)[:10])
    except ValueError:
        raise SettingsError(f"{day!r} is not a date of the form YYYY-MM-DD") from None


def _time(text: str) -> np.datetime64:
    return np.datetime64(datetime.strptime(text, "%Y%m%dT%H%M%S"), "s")
