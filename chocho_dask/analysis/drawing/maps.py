"""Maps on latitude and longitude, with coastlines that need no network."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chocho_dask.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh


def draw_map(
    axes: "Axes",
    longitude_edges: ArrayLike,
    latitude_edges: ArrayLike,
    values: ArrayLike,
    *,
    coasts: bool = True,
    **pcolormesh_options: Any,
) -> "QuadMesh":
    """Draw `values` [latitude, longitude] under coastlines. Cells that hold NaN are grey.

    Longitudes may run past 180, for a map across the date line. The result serves a colour bar.
    """
    longitude, latitude = np.asarray(longitude_edges), np.asarray(latitude_edges)
    options: dict[str, Any] = {"rasterized": True, **pcolormesh_options}
    mesh = axes.pcolormesh(longitude, latitude, np.asanyarray(values), **options)
    west, east = longitude.min(), longitude.max()
    coast = coastlines()
    for turn in (-360, 0, 360) if coasts else ():
        if west < turn + 180 and east > turn - 180:
            axes.plot(coast[:, 0] + turn, coast[:, 1], color="0.15", linewidth=0.5)
    axes.set(xlim=(west, east), ylim=(latitude.min(), latitude.max()), aspect=1, facecolor="0.88")
    axes.xaxis.set_major_formatter(lambda x, _: degrees((x + 180) % 360 - 180, "WE"))
    axes.yaxis.set_major_formatter(lambda y, _: degrees(y, "SN"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_major_locator().set_params(steps=[1, 2, 3, 6, 10])  # type: ignore[call-arg]
    return mesh


def degrees(angle: float, sides: str) -> str:
    size = round(abs(angle), 6)
    return f"{size:g}°{'' if size in (0, 180) else sides[int(angle > 0)]}"


@cache
def coastlines() -> Floats:
    """[point, (longitude, latitude)] from Natural Earth, with NaN between the lines."""
    with np.load(Path(__file__).with_name("coastlines.npz")) as file:
        points: Floats = file["centidegrees"] / 100
        return np.insert(points, np.cumsum(file["lengths"]), np.nan, axis=0)
