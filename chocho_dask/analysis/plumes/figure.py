"""The picture of a source's plumes: the clearest ones as maps, and the flux of all."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from chocho_dask.analysis.plumes.results import FOUND, Overpass
from chocho_dask.analysis.plumes.source import Nearby
from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.formats.files import atomic

_COLOUR = "tab:red"


def write_figure(
    path: Path,
    result: xr.Dataset,
    shown: Sequence[tuple[Overpass, Nearby | None]],
    colour_limits: tuple[float, float] | None,
) -> None:
    """`colour_limits` are in molec/cm2."""
    several = int((result["status"] == FOUND).sum()) > 1
    figure = Figure((11, 4.2 * len(shown) + 3 * several), dpi=130, layout="constrained")
    rows = figure.add_gridspec(
        len(shown) + several, 2, height_ratios=[4] * len(shown) + [3] * several
    )
    for row, (overpass, pixels) in enumerate(shown):
        left, right = (figure.add_subplot(rows[row, side]) for side in (0, 1))
        left.set_title(f"{overpass.time.astype('M8[m]')} UTC: {overpass.status}")
        _draw_map(left, overpass, pixels, colour_limits)
        _draw_sections(right, overpass, result["distance"].to_numpy())
    if several:
        axes = figure.add_subplot(rows[-1, :])
        axes.errorbar(result["time"], result["flux"], result["flux_error"], fmt="o", markersize=4)
        axes.set(ylabel="Flux (kg/s)", title="Every overpass with a plume", ylim=(0, None))
    about = result.attrs
    what = f"{'refined ' * (about['column'] == 'refined')}{about['gas']}"
    place = f"longitude {about['source_longitude']:g}, latitude {about['source_latitude']:g}"
    figure.suptitle(
        f"Plume of {what} at {place}{', simulated' * ('simulated' in about['comment'])}"
    )
    with atomic(path) as partial:
        figure.savefig(partial, format="png")


def _draw_map(
    axes: Axes, overpass: Overpass, pixels: Nearby | None, limits: tuple[float, float] | None
) -> None:
    axes.set(xlabel="East of the source (km)", ylabel="North (km)", aspect=1, facecolor="0.88")
    if pixels is not None and (good := np.isfinite(pixels.column)).any():
        values, corners = pixels.column[good] * MOLECULES_PER_MOLE, pixels.corners[good]
        low, high = limits or np.percentile(values, [2, 99.5])
        power = math.floor(math.log10(max(abs(low), abs(high), 1)))
        drawn = PolyCollection(
            list(np.stack([corners.real, corners.imag], axis=-1)), antialiased=False
        )
        drawn.set(
            array=values / 10.0**power, clim=(low / 10.0**power, high / 10.0**power), linewidth=0
        )
        axes.add_collection(drawn)
        axes.figure.colorbar(drawn, ax=axes, label=f"$10^{{{power}}}$ molec/cm²", extend="both")
        axes.autoscale()
    if found := overpass.estimate:
        outline = found.shape.outline()
        for line in (
            np.r_[outline, outline[0]],
            *map(found.shape.section, found.shape.edges[1:-1]),
        ):
            axes.plot(line.real, line.imag, color=_COLOUR, linewidth=0.8)
    axes.plot(0, 0, "*", color="white", markeredgecolor="black", markersize=11)
    if (comes_from := overpass.figures.get("wind_from")) is not None:
        east, north = (-0.06 * f(math.radians(comes_from)) for f in (math.sin, math.cos))
        ends = (0.09 + east, 0.9 + north), (0.09 - east, 0.9 - north)
        axes.annotate("", *ends, xycoords="axes fraction", arrowprops={"arrowstyle": "->", "lw": 2})
        axes.text(
            0.02, 0.02, f"Wind {overpass.figures['wind_speed']:.1f} m/s", transform=axes.transAxes
        )


def _draw_sections(axes: Axes, overpass: Overpass, distances: np.ndarray) -> None:
    if overpass.status != FOUND:
        axes.set_axis_off()
        axes.text(0.5, 0.5, f"No number: {overpass.note}", ha="center", wrap=True)
        return
    figures, sections = overpass.figures, overpass.sections
    flux, error = figures["flux"], figures["flux_error"]
    axes.axhspan(flux - error, flux + error, color="0.88", label="Mean, with the wind's error")
    axes.axhline(flux, color="0.4")
    noise = sections["line_density_error"] * figures["wind_speed"]
    axes.errorbar(
        distances, sections["section_flux"], noise, fmt="o", color=_COLOUR, label="Cross-sections"
    )
    mass = f"{figures['mass']:,.0f} ± {figures['mass_error']:,.0f} kg"
    axes.set(xlabel="Distance from the source (km)", ylabel="Flux (kg/s)", xlim=(0, None))
    axes.set(
        title=f"{flux:.3g} ± {error:.2g} kg/s, and {mass}", ylim=(min(axes.get_ylim()[0], 0), None)
    )
    axes.legend()
