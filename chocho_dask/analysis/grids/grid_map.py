"""A picture of a grid's mean column, or of its ratio."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from chocho_dask.analysis.drawing.maps import draw_map
from chocho_dask.analysis.grids.grid_file import GridHeader
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats
from chocho_dask.formats.files import atomic

_WIDTH_INCHES = 10


def write_map(path: Path, header: GridHeader, mean: Floats) -> None:
    """A PNG in molec/cm2, or of a ratio in percent. Colours span the 2nd to 98th percentile."""
    values = mean * (100 if header.ratio else MOLECULES_PER_MOLE)
    low, high = np.nanpercentile(values, [2, 98]) if np.isfinite(values).any() else (0, 1)
    power = 0 if header.ratio else int(np.floor(np.log10(max(abs(low), abs(high), 1))))
    shape = np.ptp(header.latitude_edges) / np.ptp(header.longitude_edges)
    height = float(np.clip(0.85 * _WIDTH_INCHES * shape + 0.8, 3, 10))
    figure = Figure((_WIDTH_INCHES, height), dpi=160, layout="compressed")
    axes, unit = figure.add_subplot(), 10.0**power
    edges = header.longitude_edges, header.latitude_edges
    mesh = draw_map(axes, *edges, values / unit, vmin=low / unit, vmax=high / unit)
    label = "%" if header.ratio else f"$10^{{{power}}}$ molec/cm²"
    figure.colorbar(mesh, label=label, extend="both")
    first, last = header.periods[0, 0], header.periods[-1, 1] - 1
    days = f"{first}" if first == last else f"{first} to {last}"
    simulated = ", simulated" if "simulated" in header.comment else ""
    what = header.gas.with_column("standard").column.replace("_", " ")
    if header.ratio:
        what = "glyoxal over formaldehyde"
    refined = "refined " if header.gas.variant == "refined" else ""
    axes.set_title(f"{(refined + what).capitalize()}, {days}{simulated}")
    with atomic(path) as partial:
        figure.savefig(partial, format="png", bbox_inches="tight")
