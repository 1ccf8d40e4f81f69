"""Turning each overpass about a source, until its wind blows toward the east.

The plumes of many days then lie on top of each other, so a source shows that no single day does.
"""

import functools
import logging
import math
from collections import Counter
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.periods import schedule
from chocho_dask.analysis.grids.pieces import L2Input, Piece, Pixels, Reader
from chocho_dask.analysis.plumes.source import SEEN_KM, Nearby, Site, nearby, outside_the_data
from chocho_dask.analysis.plumes.wind import CALM, Winds
from chocho_dask.analysis.reading.l2_file import BOUNDS
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.geography import Box
from chocho_dask.tasks import compute, task

log = logging.getLogger(__name__)

#: A grid without a box reaches this many degrees of latitude from the source, and as far sideways.
_USUAL_REACH = 2.0
#: A wind at the source says nothing of places this many km away.
_MAX_REACH = 2000.0
#: In km/s, a little less than the speed of the satellite's track.
_GROUND_SPEED = 6.0


def box_around(site: Site) -> Box:
    width = min(_USUAL_REACH / math.cos(math.radians(site.latitude)), 60)
    south, north = max(site.latitude - _USUAL_REACH, -90), min(site.latitude + _USUAL_REACH, 90)
    west, east = ((site.longitude + x + 180) % 360 - 180 for x in (-width, width))
    return Box.from_edges(west, south, east, north)


def turned(l2: L2Input, site: Site, winds: Winds, cells: Cells) -> L2Input:
    """The overpasses that see the source in a wind, each turned. This reads the input once."""
    corners = np.meshgrid(cells.latitude_edges[[0, -1]], cells.longitude_edges)
    reach = float(np.abs(site.to_plane(*corners)).max())
    if not reach <= _MAX_REACH:
        raise SettingsError(f"the box must lie within {_MAX_REACH:g} km of the source at {site}")
    margin = np.timedelta64(round(reach / _GROUND_SPEED) + 60, "s")
    overpasses = schedule(l2.pieces, "orbit").parts
    found = [task("moment", _moment, nearby(site, SEEN_KM, parts)) for parts in overpasses]
    moments = compute(task("moments", list, found))
    pieces, left_out, lacking = [], Counter[str](), []
    for parts, moment in zip(overpasses, moments, strict=True):
        if moment is None:
            continue
        time, wind = moment[0], winds.at(*moment)
        if wind is None or wind.speed < CALM:
            lacking += [time] * (wind is None)
            left_out[
                "the wind's files lack their time" if wind is None else "the wind is calm"
            ] += 1
            continue
        for piece in (part.piece for part in parts):
            if piece.times.min() - margin <= time <= piece.times.max() + margin:
                turn = wind.speed / wind.velocity
                pieces.append(piece._replace(reader=functools.partial(_reader, piece, site, turn)))
    if not left_out and not pieces:
        raise outside_the_data(site)
    if not pieces and len(lacking) == left_out.total():
        raise winds.not_covering(lacking)
    if not pieces:
        raise ChochoError(f"no overpass of the source has a wind of {CALM:g} m/s or more")
    for cause, count in left_out.items():
        log.warning("%d overpass(es) of the source are left out, since %s", count, cause)
    return l2._replace(pieces=pieces, inputs=[*l2.inputs, *winds.files])


def _moment(pixels: Nearby | None) -> tuple[np.datetime64, float] | None:
    return pixels.at_source() if pixels is not None and pixels.sees_source else None


def _reader(piece: Piece, site: Site, turn: complex, part: range) -> Reader | Delayed:
    read = piece.reader(part)
    return (
        task("turn", _turning, site, turn, read)
        if isinstance(read, Delayed)
        else _turning(site, turn, read)
    )


def _turning(site: Site, turn: complex, read: Reader) -> Reader:
    return functools.partial(_read_turned, site, turn, read)


def _read_turned(site: Site, turn: complex, read: Reader) -> Pixels | None:
    if (pixels := read()) is None:
        return None
    good = np.isfinite(pixels.column)
    corners = np.full((2, *good.shape, 4), np.nan, np.float32)
    corners[:, good] = site.to_degrees(turn * site.to_plane(*(x[good] for x in pixels.corners)))
    return replace(
        pixels, variables={**pixels.variables, **dict(zip(BOUNDS, corners, strict=True))}
    )
