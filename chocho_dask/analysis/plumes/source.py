"""The plane around a source, and the pixels of each overpass that lie near it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from dask.delayed import Delayed

from chocho_dask.analysis.grids.periods import Part
from chocho_dask.analysis.grids.pieces import Reader
from chocho_dask.arrays import EARTH_RADIUS_KM, Array, Floats
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.tasks import task

SURFACE_PRESSURE = "surface_pressure"
#: The L2 variables that `Nearby` uses if the input has them.
OPTIONAL = (SURFACE_PRESSURE, FACTOR, f"{FACTOR}_trueness")
#: An overpass sees the source if a pixel's centre is within this many km, or the pixel holds it.
SEEN_KM = 20.0


@dataclass(frozen=True)
class Site:
    """Where a source is. Its plane has x toward the east and y toward the north, in km."""

    longitude: float
    latitude: float

    @classmethod
    def given(cls, place: Sequence[float]) -> Self:
        try:
            longitude, latitude = map(float, place)
        except (TypeError, ValueError):
            raise SettingsError(
                f"give the source as longitude and latitude, not {place!r}"
            ) from None
        if not (-180 <= longitude <= 360 and abs(latitude) < 90):
            cause = f"the source ({longitude:g}, {latitude:g}) is no longitude and latitude"
            raise SettingsError(f"{cause}; give the longitude first")
        return cls(longitude - 360 * (longitude > 180), latitude)

    def __str__(self) -> str:
        return f"longitude {self.longitude:g}, latitude {self.latitude:g}"

    def to_plane(self, latitudes: Floats, longitudes: Floats) -> Array:
        """Points as x + iy, seen from straight above the source. The far side is NaN."""
        own = math.radians(self.latitude)
        north, east = np.radians(latitudes, dtype=float), np.radians(longitudes - self.longitude)
        sine, ahead = np.sin(north), np.cos(north) * np.cos(east)
        points = np.cos(north) * np.sin(east) + 1j * (math.cos(own) * sine - math.sin(own) * ahead)
        visible = math.sin(own) * sine + math.cos(own) * ahead > 0
        return np.where(visible, EARTH_RADIUS_KM * points, np.nan)

    def to_degrees(self, points: Array) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of x + iy. Longitudes do not jump at the date line."""
        own = math.radians(self.latitude)
        x, y = points.real / EARTH_RADIUS_KM, points.imag / EARTH_RADIUS_KM
        up = np.sqrt(np.maximum(1 - x**2 - y**2, 0))
        north = np.arcsin((math.sin(own) * up + math.cos(own) * y).clip(-1, 1))
        east = np.arctan2(x, math.cos(own) * up - math.sin(own) * y)
        return np.degrees(north), self.longitude + np.degrees(east)


class Nearby(NamedTuple):
    """The pixels of one gas and overpass around a source, good or not. Each array is by pixel."""

    times: Array
    #: [pixel, 4] as x + iy in the source's plane.
    corners: Array
    #: In mol/m2. The column is NaN where a pixel is not good.
    column: Floats
    precision: Floats
    #: NaN where the input lacks them: in Pa, and the air mass factor's trueness as a share of it.
    surface_pressure: Floats
    amf_error: Floats

    @property
    def centres(self) -> Array:
        return np.asarray(self.corners.mean(axis=1))

    @property
    def sees_source(self) -> bool:
        return bool((np.abs(self.centres) <= np.maximum(SEEN_KM, _radii(self.corners))).any())

    def at_source(self) -> tuple[np.datetime64, float]:
        """The time of the overpass, and the surface pressure, from the nearest pixels."""
        order = np.argsort(np.abs(self.centres))
        pressures = self.surface_pressure[order]
        return self.times[order[0]], float(next(iter(pressures[~np.isnan(pressures)]), np.nan))


def _radii(corners: Array) -> Floats:
    return np.asarray(np.abs(corners - corners.mean(axis=1, keepdims=True)).max(axis=1))


def nearby(site: Site, reach: float, parts: Sequence[Part]) -> Delayed:
    """The `Nearby` within `reach` km, of one overpass. It is None if no pixel at all is good."""
    found = [task("nearby", _near, site, reach, x.piece.reader(x.scanlines)) for x in parts]
    return task("overpass", _joined, found)


def outside_the_data(site: Site) -> ChochoError:
    return ChochoError(
        f"no overpass in the L2 data sees the source at {site}; check that the longitude comes "
        "first, and that the files cover that place"
    )


def _near(site: Site, reach: float, read: Reader) -> Nearby | None:
    if (pixels := read()) is None:
        return None
    latitudes, longitudes = (x.reshape(-1, 4) for x in pixels.corners)
    # The latitudes of two opposite corners rule out most pixels of an orbit cheaply.
    apart = np.abs(latitudes[:, 0] - site.latitude) - np.abs(latitudes[:, 0] - latitudes[:, 2])
    at = np.flatnonzero(apart <= math.degrees(reach / EARTH_RADIUS_KM) + 1)
    corners = site.to_plane(latitudes[at], longitudes[at])
    inside = np.abs(corners.mean(axis=1)) <= np.maximum(reach, _radii(corners))
    at, corners = at[inside], corners[inside]

    def values(name: str) -> Floats:
        given = pixels.variables.get(name)
        return np.full(at.size, np.nan) if given is None else given.ravel()[at].astype(float)

    times = pixels.times[at // pixels.column.shape[1]]
    column, precision = values(pixels.gas.column), values(pixels.gas.precision)
    pressure, factor, trueness = map(values, OPTIONAL)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Nearby(times, corners, column, precision, pressure, trueness / factor)


def _joined(parts: list[Nearby | None]) -> Nearby | None:
    found = [part for part in parts if part is not None]
    return Nearby(*map(np.concatenate, zip(*found, strict=True))) if found else None
