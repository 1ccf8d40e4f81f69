"""The wind at a source: two numbers, or ERA5 on single or pressure levels."""

import cmath
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.amf.gridded import Grid
from chocho_dask.analysis.plumes.source import Site
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.ancillary.chemistry.model_files import (
    ModelPaths,
    foreign_format,
    model_files,
    short_name,
)
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import PASCALS

log = logging.getLogger(__name__)

#: In m/s. In a slower wind, a plume has no direction, and a flux means little.
CALM = 2.0
#: The components' names, best first, with the height in m of those on a single level.
_COMPONENTS = (("u", "v", None), ("u100", "v100", 100), ("100u", "100v", 100))
_NEAR_GROUND = (("u10", "v10", 10), ("10u", "10v", 10))
_SPEEDS = dict.fromkeys(("ms-1", "m/s"), 1.0) | dict.fromkeys(("km/h", "kmh-1"), 1 / 3.6)
_LEVELS = PASCALS | dict.fromkeys(("millibars", "millibar"), 100.0)
#: The layer whose winds are averaged, in Pa above the ground: about the lowest kilometre.
_LAYER = 10_000.0
#: A time step serves alone for this long on either side, and is interpolated across such a gap.
_REACH, _GAP = np.timedelta64(90, "m"), np.timedelta64(6, "h")
#: ERA5's own grid, in degrees.
_CELL = 0.25


class Wind(NamedTuple):
    #: In m/s, as eastward + i northward.
    velocity: complex
    #: The standard deviation of the speeds that were averaged.
    spread: float = 0.0

    @property
    def speed(self) -> float:
        return abs(self.velocity)

    @property
    def comes_from(self) -> float:
        return compass(-self.velocity)


def compass(direction: complex) -> float:
    """Degrees clockwise from north."""
    return (90 - math.degrees(cmath.phase(direction))) % 360


@dataclass(frozen=True)
class Winds:
    """A wind for all times, or the winds of some files at the grid point nearest to the source."""

    #: Where they come from, for messages and for the result.
    label: str
    #: [time, level]
    velocities: Array
    times: Array | None = None
    #: Of the levels in Pa, or None for a single level.
    pressures: Floats | None = None
    #: The one pressure in Pa that the user asks for.
    level: float | None = None
    files: Sequence[Path] = ()

    def at(self, time: np.datetime64, surface_pressure: float) -> Wind | None:
        """None if the files lack that time."""
        steps, in_time = self._time_weights(time)
        if not steps.size:
            return None
        weights = np.outer(in_time, self._level_weights(surface_pressure))
        velocities, weights = self.velocities[steps][weights > 0], weights[weights > 0]
        mean = complex(weights @ velocities)
        variance = weights @ (np.abs(velocities) - weights @ np.abs(velocities)) ** 2
        return None if cmath.isnan(mean) else Wind(mean, math.sqrt(variance))

    def not_covering(self, times: Sequence[np.datetime64]) -> InputError:
        assert self.times is not None
        own, asked = (_span(x) for x in (self.times, np.array(times)))
        return InputError(self.label, f"it has winds {own}, and none for the overpasses {asked}")

    def _time_weights(self, time: np.datetime64) -> tuple[Array, Floats]:
        if self.times is None:
            return np.array([0]), np.ones(1)
        after = int(np.searchsorted(self.times, time))
        if 0 < after < self.times.size and (gap := np.diff(self.times[after - 1 :][:2])[0]) <= _GAP:
            share = (time - self.times[after - 1]) / gap
            return np.array([after - 1, after]), np.array([1 - share, share])
        apart = np.abs(self.times - time)
        return np.flatnonzero(apart <= min(apart.min(), _REACH))[:1], np.ones(1)

    def _level_weights(self, surface: float) -> Floats:
        if (pressures := self.pressures) is None:
            return np.ones(1)
        listed = f"its levels run from {pressures.max() / 100:g} to {pressures.min() / 100:g} hPa"
        if self.level is not None:
            if not pressures.min() <= self.level <= pressures.max() or self.level > surface:
                ground = f", and the ground is at {surface / 100:.0f} hPa" * (self.level > surface)
                raise InputError(
                    self.label, f"it has no wind at {self.level / 100:g} hPa: {listed}{ground}"
                )
            return np.array([np.interp(self.level, pressures, x) for x in np.eye(pressures.size)])
        if math.isnan(surface):
            cause = "the L2 data have no surface pressure, by which to choose among its levels"
            raise InputError(self.label, f"{cause}; give --wind-level")
        # ERA5 also has values on levels that lie below the ground.
        inside = (pressures <= surface) & (pressures >= surface - _LAYER)
        if not inside.any():
            cause = f"it has no level within 100 hPa above the ground at {surface / 100:.0f} hPa"
            raise InputError(self.label, f"{cause}: {listed}. Choose one with --wind-level")
        return np.asarray(inside / inside.sum())


def open_winds(
    site: Site,
    paths: ModelPaths | None,
    level: float | None,
    speed: float | None = None,
    comes_from: float | None = None,
) -> Winds:
    """From files, whose `level` is in hPa, or else from a speed and a direction."""
    if paths is not None and speed is None and comes_from is None:
        return _read(site, paths, None if level is None else 100 * level)
    if paths is not None or speed is None or comes_from is None:
        raise SettingsError("give either --wind, or both --wind-speed and --wind-from")
    if level is not None:
        raise SettingsError("--wind-level chooses among the levels of a file, so it needs --wind")
    if not (0 <= speed <= 100 and 0 <= comes_from <= 360):
        cause = f"a wind of {speed:g} m/s from {comes_from:g} degrees is not possible"
        raise SettingsError(f"{cause}; give 0 to 100 m/s, and 0 to 360 degrees from north")
    velocity = -speed * cmath.exp(1j * math.radians(90 - comes_from))
    return Winds("as given", np.array([[velocity]]))


def _read(site: Site, paths: ModelPaths, level: float | None) -> Winds:
    """Of several files, those with the best kind of wind count."""
    files, name = model_files(paths), short_name(paths)
    found = [x for x in (_read_file(site, path) for path in files) if x is not None]
    if not found:
        raise InputError(name, "it has no wind: neither u and v, u100 and v100, nor u10 and v10")
    height = max((x.attrs["height"] for x in found), key=lambda x: math.inf if x is None else x)
    chosen = [x for x in found if x.attrs["height"] == height]
    if len(chosen) < len(files):
        log.info(
            "%s: %d file(s) have lower winds or none, and are not used",
            name,
            len(files) - len(chosen),
        )
    if level is not None and height is not None:
        raise InputError(name, "it has no pressure levels, from which --wind-level could choose")
    if height == 10:
        log.warning("%s has only the wind at 10 m, which is slower than a plume's", name)
    try:
        joined = xr.concat(chosen, "time", join="exact").dropna("time", how="all")
    except ValueError:
        raise InputError(name, "its files have different pressure levels") from None
    joined = joined.drop_duplicates("time").sortby("time")
    if not joined.size:
        raise InputError(name, f"its winds are missing at the source, at {site}")
    where = "the lowest 100 hPa" if level is None else f"{level / 100:g} hPa"
    label = f"{name} (at {height} m)" if height else f"{name} ({where})"
    pressures = None if height else joined["level"].to_numpy()
    return Winds(label, joined.to_numpy(), joined["time"].to_numpy(), pressures, level, files)


def _read_file(site: Site, path: Path) -> xr.DataArray | None:
    """The velocities on (time, level), with ascending levels in Pa."""
    if advice := foreign_format(path):
        raise InputError(path, advice)
    with open_netcdf(path) as file:
        for *names, height in (*_COMPONENTS, *_NEAR_GROUND):
            east, north = (cf.find(file, [str(name)]) for name in names)
            if east is not None and north is not None:
                velocity = _at_site(site, path, east, north)
                if height is None and "level" not in velocity.coords:
                    raise InputError(path, f"{east.name} is not on pressure levels; ask for those")
                return velocity.assign_attrs(height=height)
    return None


def _at_site(site: Site, path: Path, east: cf.Variable, north: cf.Variable) -> xr.DataArray:
    horizontal, latitudes, longitudes = cf.coordinates(path, east)
    if latitudes.ndim > 1:
        raise InputError(path, "its grid is curvilinear; regrid it to latitude and longitude")
    place = {}
    offsets = latitudes - site.latitude, (longitudes - site.longitude + 180) % 360 - 180
    for dimension, offset in zip(horizontal, offsets, strict=True):
        place[dimension] = int(np.abs(offset).argmin())
        spacing = np.median(np.abs(np.diff(offset))) if offset.size > 1 else _CELL
        if not abs(offset[place[dimension]]) <= spacing:
            extent = Grid.checked_extent(latitudes, longitudes)
            raise InputError(path, f"it covers {extent}, and not the source at {site}")
    others = {x: east.group().variables.get(x) for x in east.dimensions if x not in place}
    alone = [x for x in east.group().variables.values() if x.ndim == 0]
    about = [x for x in (*others.values(), *alone) if x is not None]
    time = max(
        filter(cf.is_time, about), key=lambda x: (x.ndim, x.name == "valid_time"), default=None
    )
    level = next((x for x in about if cf.unit(x) in _LEVELS), None)
    if time is None:
        raise InputError(
            path, f"{east.name} has no time, with units such as 'hours since 1900-01-01'"
        )
    # Older downloads hold final and preliminary data side by side in `expver`, one of them NaN.
    keep = [*time.dimensions, *(() if level is None else level.dimensions)]
    versions = [x for x in others if x == "expver"]
    u, v = (
        np.fmax.reduce(
            cf.read(path, x, [*versions, *keep], place).reshape(
                -1, time.size, 1 if level is None else level.size
            )
        )
        * cf.scale(path, x, _SPEEDS, "m s-1")
        for x in (east, north)
    )
    times = cf.times(path, time).astype("M8[ns]")
    velocity = xr.DataArray(u + 1j * v.astype(float), {"time": times}, ("time", "level"))
    if level is None:
        return velocity
    pressures = np.ravel(level[...]).astype(float) * _LEVELS[cf.unit(level)]
    return velocity.assign_coords(level=pressures).sortby("level")


def _span(times: Array) -> str:
    first, last = (x.astype("M8[m]") for x in (times.min(), times.max()))
    return f"at {first}" if first == last else f"from {first} to {last}"
