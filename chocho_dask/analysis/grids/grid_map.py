"""A picture of a grid's mean column, or of its ratio."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from chocho_dask.analysis.drawing.maps import draw_map
from chocho_dask.analysis.grids.grid_file import GridHeader
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.errors import SettingsError
from chocho_dask.formats.files import PNG, StrPath, atomic, output_format

_WIDTH_INCHES = 10
#: A picture has fewer dots than this along a side, so more cells are averaged in squares.
_MOST_CELLS = 1600
#: In molec/cm2. Colour limits that are both below this were meant in another unit.
_LEAST_COLUMN = 1e9


@dataclass(frozen=True)
class MapPicture:
    """A PNG to draw. Its colour limits are in molec/cm2, or for a ratio in percent."""

    path: Path
    colour_limits: tuple[float, float] | None

    @classmethod
    def asked(cls, path: StrPath | None, colour_limits: tuple[float, float] | None) -> Self | None:
        """The picture that the user asked for, if any. Bad choices are refused before the work."""
        if path is None:
            if colour_limits is not None:
                raise SettingsError("colour limits are for a map, and none was asked for")
            return None
        output_format(Path(path), [PNG])
        if colour_limits is not None and not (
            len(colour_limits) == 2 and -math.inf < colour_limits[0] < colour_limits[1] < math.inf
        ):
            raise SettingsError("the colour limits must be two numbers, the lower one first")
        return cls(Path(path).expanduser(), colour_limits)

    def check_unit(self, *, is_ratio: bool) -> None:
        if self.colour_limits and not is_ratio and np.abs(self.colour_limits).max() < _LEAST_COLUMN:
            raise SettingsError("give the colour limits in molec/cm2, such as 0 and 1e15")

    def write(self, header: GridHeader, mean: Floats) -> None:
        _write_map(self.path, header, mean, self.colour_limits)


def _coarsened(header: GridHeader, mean: Floats) -> tuple[Floats, Floats, Floats]:
    """The edges of longitude and of latitude, and the values, with at most `_MOST_CELLS` a side."""
    size = math.ceil(max(mean.shape) / _MOST_CELLS)
    rows, columns = (np.arange(0, count, size) for count in mean.shape)
    sums, counts = (
        np.add.reduceat(np.add.reduceat(x, rows, dtype=np.float32), columns, axis=1)
        for x in (np.nan_to_num(mean), np.isfinite(mean))
    )
    edges = header.longitude_edges[np.r_[columns, -1]], header.latitude_edges[np.r_[rows, -1]]
    return *edges, sums / np.where(counts > 0, counts, np.nan).astype(float)


def _write_map(
    path: Path, header: GridHeader, mean: Floats, colour_limits: tuple[float, float] | None
) -> None:
    from matplotlib.figure import Figure

    east, north, values = _coarsened(header, mean)
    values *= 100 if header.ratio else MOLECULES_PER_MOLE
    usual = np.nanpercentile(values, [2, 98]) if np.isfinite(values).any() else (0, 1)
    low, high = usual if colour_limits is None else colour_limits
    power = 0 if header.ratio else int(np.floor(np.log10(max(abs(low), abs(high), 1))))
    shape = np.ptp(header.latitude_edges) / np.ptp(header.longitude_edges)
    height = float(np.clip(0.85 * _WIDTH_INCHES * shape + 0.8, 3, 10))
    figure = Figure((_WIDTH_INCHES, height), dpi=160, layout="compressed")
    axes, unit = figure.add_subplot(), 10.0**power
    scale = {"vmin": low / unit, "vmax": high / unit}
    mesh = draw_map(axes, east, north, values / unit, coasts=not header.rotated_about, **scale)
    if header.rotated_about:
        longitude, latitude = header.rotated_about
        axes.plot((longitude - east[0]) % 360 + east[0], latitude, "*", color="white", mec="black")
        axes.set_xlabel("Each overpass is turned about the star, until its wind blows to the right")
    label = "%" if header.ratio else f"$10^{{{power}}}$ molec/cm²"
    figure.colorbar(mesh, label=label, extend="both")
    first, last = np.array([header.periods[0, 0], header.periods[-1, 1] - 1], "M8[D]")
    days = f"{first}" if first == last else f"{first} to {last}"
    simulated = ", simulated" if "simulated" in header.comment else ""
    what = header.gas.with_column("standard").column.replace("_", " ")
    if header.ratio:
        what = f"glyoxal over {header.ratio.word}"
    refined = "refined " if header.gas.variant == "refined" else ""
    axes.set_title(f"{(refined + what).capitalize()}, {days}{simulated}")
    with atomic(path) as partial:
        figure.savefig(partial, format="png", bbox_inches="tight")
