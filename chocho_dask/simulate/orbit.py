"""A sun-synchronous orbit over a spherical Earth: times, positions and angles.

Vectors are in a frame that turns with the Sun, with x towards the ascending node and z north.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints
from chocho_dask.simulate.scene import FULL_ROWS, FULL_SCANLINES, Scene

PERIOD_S = 6090
_FIRST_DAY = date(2021, 8, 15)
_SPAN_MS = 840 * FULL_SCANLINES
_FIRST_START_S = 4500  # So that the last orbit of the day runs past midnight.
_NODE_HOUR = 13.5
_INCLINATION = np.radians(98.74)
_HALF_SWATH = np.radians(54.0)
_EARTH_M = 6371e3
_ALTITUDE_M = 824e3

#: The orbit's axes: to the node, a quarter turn further, and to the right of the track.
_NODE = np.array([1.0, 0.0, 0.0])
_APEX = np.array([0.0, np.cos(_INCLINATION), np.sin(_INCLINATION)])
_RIGHT = np.cross(_APEX, _NODE)


@dataclass(frozen=True)
class Orbit:
    """The measured part of one orbit. `place` counts the day's orbits from 0."""

    scene: Scene
    place: int

    @property
    def number(self) -> int:
        days = (self.scene.day - _FIRST_DAY).days
        return 19886 + round(days * 86400 / PERIOD_S) + self.place

    @property
    def step_ms(self) -> int:
        return round(_SPAN_MS / self.scene.scanlines)

    def milliseconds(self, scanline: Array) -> Array:
        """Time since the day's start."""
        start = (_FIRST_START_S + self.place * PERIOD_S) * 1000
        if self.scene.realistic:
            # The measurements follow the Sun with the seasons. Moving their start with them keeps
            # the ground track in place, so that a narrow swath sees the same towns every day.
            turn = (_highest_sun(self.scene.day) - _highest_sun(_FIRST_DAY)) / (2 * np.pi)
            start += round(turn * PERIOD_S * 1000)
        return np.asarray(start + scanline * self.step_ms)

    def moment(self, scanline: int) -> datetime:
        midnight = datetime.combine(self.scene.day, time(), UTC)
        return midnight + timedelta(milliseconds=int(self.milliseconds(np.array(scanline))))

    def geometry(self, scanlines: Ints) -> dict[str, Array]:
        """The GEODATA variables of these scanlines under their L1b names, and `descending`."""
        rows = self.scene.rows
        along = scanlines[:, None]
        ground = self._ground(along, (np.arange(rows) + 0.5) / rows)
        nadir = self._ground(along, np.array([0.5]))
        satellite = nadir * (1 + _ALTITUDE_M / _EARTH_M)

        edges = np.append(scanlines, scanlines[-1] + 1)[:, None] - 0.5
        mesh = self._locate(self._ground(edges, np.arange(rows + 1) / rows), edges)
        bounds = [np.stack([m[:-1, :-1], m[:-1, 1:], m[1:, 1:], m[1:, :-1]], -1) for m in mesh]

        fields = {"latitude_bounds": bounds[0], "longitude_bounds": bounds[1]}
        fields["latitude"], fields["longitude"] = self._locate(ground, along)
        fields["satellite_latitude"], fields["satellite_longitude"] = self._locate(
            nadir[:, 0], scanlines
        )
        for name, direction in (("solar", _sun(self.scene.day)), ("viewing", satellite - ground)):
            zenith, azimuth = _look(ground, direction)
            fields[f"{name}_zenith_angle"], fields[f"{name}_azimuth_angle"] = zenith, azimuth
        anomaly = self._anomaly(scanlines)
        fields["satellite_altitude"] = np.full(len(scanlines), _ALTITUDE_M)
        fields["satellite_orbit_phase"] = 0.5 + anomaly / (2 * np.pi)
        fields["descending"] = np.broadcast_to(np.cos(anomaly)[:, None] < 0, ground.shape[:2])
        return fields

    def _anomaly(self, scanline: Array) -> Floats:
        """The satellite's angle from the ascending node. The Sun is highest in mid-orbit."""
        seconds = (scanline - (self.scene.scanlines - 1) / 2) * self.step_ms / 1000
        return np.asarray(_highest_sun(self.scene.day) + 2 * np.pi * seconds / PERIOD_S)

    def _ground(self, scanline: Array, across: Floats) -> Floats:
        """Unit vectors [scanline, row, 3]; `across` runs from 0 on the left to 1 on the right."""
        share = self.scene.rows / FULL_ROWS if self.scene.narrow else 1
        scan = (2 * across - 1) * _HALF_SWATH * share
        arc = (np.arcsin((1 + _ALTITUDE_M / _EARTH_M) * np.sin(scan)) - scan)[:, None]
        anomaly = self._anomaly(scanline)[..., None]
        nadir = np.cos(anomaly) * _NODE + np.sin(anomaly) * _APEX
        return np.asarray(np.cos(arc) * nadir + np.sin(arc) * _RIGHT)

    def _locate(self, point: Floats, scanline: Array) -> tuple[Floats, Floats]:
        node = 15 * (_NODE_HOUR - self.milliseconds(scanline) / 3.6e6)
        longitude = np.degrees(np.arctan2(point[..., 1], point[..., 0])) + node
        return np.degrees(np.arcsin(point[..., 2].clip(-1, 1))), (longitude + 180) % 360 - 180


def _sun(day: date) -> Floats:
    season = 2 * np.pi * (day.timetuple().tm_yday + 10) / 365.25
    declination = np.radians(-23.44 * np.cos(season))
    west = np.radians(15 * (_NODE_HOUR - 12))
    level = np.cos(declination)
    return np.array([level * np.cos(west), -level * np.sin(west), np.sin(declination)])


def _highest_sun(day: date) -> float:
    """The satellite's angle from the ascending node when the Sun stands highest below it."""
    return float(np.arctan2(_sun(day) @ _APEX, _sun(day) @ _NODE))


def _look(up: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Zenith angle, and azimuth clockwise from north, of a direction as seen from the ground."""
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    vertical = (up * direction).sum(-1)
    east = up[..., 0] * direction[..., 1] - up[..., 1] * direction[..., 0]
    north = direction[..., 2] - vertical * up[..., 2]
    return np.degrees(np.arccos(vertical.clip(-1, 1))), np.degrees(np.arctan2(east, north))
