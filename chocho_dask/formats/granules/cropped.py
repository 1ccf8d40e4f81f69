"""Cropped granules: which scanlines a run needs, and which of them a file declares that it holds.

A cropped granule has the layout and shape of its original, but only some of its variables, and
their values only in some scanlines. The other scanlines read as fill values.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import check_format_version, open_netcdf
from chocho_dask.geography import Box

FORMAT_VERSION = 1
SUFFIX = ".cropped.nc"
#: The global attribute that makes a file a cropped one.
CROPPED_SCANLINES = "cropped_scanlines"
#: The Pacific is thinned in groups of this many scanlines, about 90 km. The refined column takes
#: its covariances within such groups.
_GROUP = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def cropped_name(filename: str) -> str:
    """The name of a granule's cropped copy. Other programs, too, can tell it from the original."""
    return filename[:83] + SUFFIX


@dataclass(frozen=True)
class Crop:
    """What a cropped file says of itself."""

    #: [scanline] true where all of its variables have their values.
    held: Mask
    #: The places that it was cropped to, in words.
    places: tuple[str, ...]
    #: The version of the original in the archive.
    etag: str

    def attributes(self) -> dict[str, Any]:
        edges = np.flatnonzero(np.diff(self.held, prepend=False, append=False)).reshape(-1, 2)
        return {
            "cropped_format_version": np.int32(FORMAT_VERSION),
            CROPPED_SCANLINES: " ".join(f"{start}:{stop}" for start, stop in edges) or "none",
            "cropped_from_scanlines": np.int32(len(self.held)),
            "cropped_to": "; ".join(self.places),
            "cropped_etag": self.etag or "none",
        }

    def __str__(self) -> str:
        count = f"{self.held.sum()} of its {len(self.held)} scanlines"
        return f"it is cropped to {count}, for {'; '.join(self.places)}"


def read_crop(path: Path) -> Crop | None:
    """Which scanlines a cropped file holds, or None for a whole file."""
    with open_netcdf(path) as dataset:
        return crop_of(path, dataset)


def crop_of(path: Path, dataset: Any) -> Crop | None:
    """As `read_crop`, of an open netCDF file."""
    stated = {x: dataset.getncattr(x) for x in dataset.ncattrs() if x.startswith("cropped_")}
    return _parse(path, stated) if CROPPED_SCANLINES in stated else None


def _parse(path: Path, stated: Mapping[str, Any]) -> Crop:
    check_format_version(path, stated.get("cropped_format_version"), FORMAT_VERSION)
    text, count = str(stated[CROPPED_SCANLINES]), stated.get("cropped_from_scanlines")
    counted = isinstance(count, np.integer) and 0 < count <= limits.MAX_DIMENSIONS["scanline"]
    if not (counted and re.fullmatch(r"none|\d{1,9}:\d{1,9}( \d{1,9}:\d{1,9})*", text)):
        raise InputError(path, "it is cropped, but does not say which scanlines it holds")
    held = np.zeros(stated["cropped_from_scanlines"], bool)
    for start, stop in re.findall(r"(\d+):(\d+)", text):
        held[int(start) : int(stop)] = True
    places = tuple(str(stated.get("cropped_to", "")).split("; "))
    return Crop(held, places, str(stated.get("cropped_etag", "")))


@dataclass(frozen=True)
class Needs:
    """The pixels that are needed of a day's granules."""

    #: None is everywhere.
    region: Box | None
    #: The Pacific sectors, and the share of their scanlines.
    sectors: frozenset[Box] = frozenset()
    share: float = 1.0
    #: Darker pixels are not fitted, so their spectra are not needed.
    max_solar_zenith: float = 180.0
    #: A weighted fit also needs the noise of the spectra.
    noise: bool = False

    def in_region(self, latitude: Floats, longitude: Floats, solar_zenith: Floats) -> Mask:
        """Which scanlines of [scanline, row] pixels have a sunlit one in the region."""
        lit = solar_zenith <= self.max_solar_zenith
        if self.region is None:
            return np.asarray(lit.any(axis=1))
        return self.region.scanlines(np.where(lit, latitude, np.nan), longitude)

    def in_pacific(self, latitude: Floats, longitude: Floats, solar_zenith: Floats) -> Mask:
        """Which scanlines have a sunlit pixel in a sector, thinned to the `share`.

        A larger share includes all the scanlines of a smaller one.
        """
        latitude = np.where(solar_zenith <= self.max_solar_zenith, latitude, np.nan)
        inside = np.zeros(len(latitude), bool)
        for sector in self.sectors:
            inside |= sector.scanlines(latitude, longitude)
        # Multiples of the golden ratio spread evenly, whatever the share.
        return inside & (np.arange(len(inside)) // _GROUP * _GOLDEN_RATIO % 1 < self.share)

    def places(self) -> list[str]:
        """The region and the sectors in words, as a cropped file states them."""
        part = "the" if self.share == 1 else f"a share of {self.share:g} of the"
        pacific = [f"{part} Pacific sectors"] if self.sectors else []
        return ["the globe"] if self.region is None else [str(self.region), *pacific]
