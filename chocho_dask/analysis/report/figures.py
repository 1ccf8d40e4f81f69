"""The pictures of the daily report."""

from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.analysis.drawing.maps import draw_map
from chocho_dask.analysis.drawing.page import (
    BLUE,
    COLUMN_LABEL,
    COLUMN_UNIT,
    ORANGE,
    Picture,
    colour_bar,
    legend,
    number,
    picture,
)
from chocho_dask.analysis.report.checks import row_means, stripe_size
from chocho_dask.analysis.report.record import ExampleFit
from chocho_dask.analysis.report.tally import BINS, BINS_PER_DECADE, LOWEST_RMS, TROPICS, Tally
from chocho_dask.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Cells grow until the typical one has this many good pixels, since one pixel is mostly noise.
_CELL_DEGREES, _PIXELS_PER_CELL = (1, 2, 3, 5), 25
_WAVELENGTH = "Wavelength (nm)"


def maps(tally: Tally) -> list[Picture]:
    for size in _CELL_DEGREES:
        cells = tally.cells.reshape(5, 180 // size, size, 360 // size, size).sum(axis=(2, 4))
        if not cells[2].any() or np.median(cells[2][cells[2] > 0]) >= _PIXELS_PER_CELL:
            break
    if tally.counts["outside"]:
        size, cells = 1, tally.cells
    north, east = (_span(cells[0].any(axis=axis), tally.counts["outside"] > 0) for axis in (1, 0))
    longitude = np.arange(east.start, east.stop + 1) * size - 180
    latitude = np.arange(north.start, north.stop + 1) * size - 90
    count, qa, good, column, precision = cells[:, north, east]
    count, good = (np.where(x > 0, x, np.nan) for x in (count, good))

    def one(title: str, of: str, values: Floats, top: float, colours: str, label: str) -> Picture:
        def draw(axes: "Axes") -> None:
            mesh = draw_map(axes, longitude, latitude, values, vmin=0, vmax=top, cmap=colours)
            colour_bar(axes, mesh, label, "neither" if top == 1 else "both")

        caption = f"Mean of {of}, in cells of {size}°. Grey has none."
        return picture(title, caption, draw, is_map=True)

    good *= COLUMN_UNIT
    return [
        one("Vertical column", "the good pixels", column / good, 15, "YlOrRd", COLUMN_LABEL),
        one(
            "Precision of one pixel",
            "the good pixels",
            precision / good,
            20,
            "viridis",
            COLUMN_LABEL,
        ),
        one("qa value", "the pixels with a column", qa / count, 1, "viridis", "qa value"),
    ]


def _span(filled: Floats, crop: bool) -> slice:
    at = np.flatnonzero(filled)
    if not crop or not at.size:
        return slice(0, len(filled))
    return slice(max(at[0] - 2, 0), min(at[-1] + 3, len(filled)))


def stripes(tally: Tally) -> Picture:
    title = "Stripes before and after the correction"
    pixels = f"good pixels within {TROPICS:g}° of the equator, outside the background sector"
    before, after, _ = row_means(tally) / COLUMN_UNIT
    if np.isnan(after).all():
        return Picture(title, f"No row has enough {pixels}.")

    def draw(axes: "Axes") -> None:
        axes.plot(before, color=ORANGE, linewidth=1, label="Before")
        axes.plot(after, color=BLUE, linewidth=1, label="After")
        _by_row(axes, f"Slant column ({COLUMN_LABEL})")
        legend(axes)

    sizes = [number(stripe_size(tally, stage), 2) for stage in (0, 1)]
    caption = f"Mean of the {pixels}. Less these pixels' noise, the stripes are {sizes[0]} before"
    caption += f" and {sizes[1]} after."
    if (sector := tally.files[0].sector_pixels) is not None:
        typical = np.median(np.nan_to_num(sector))
        caption += f" A row's offset carries the noise of {typical:.0f} Pacific pixels."
    return picture(title, caption, draw)


def calibration(tally: Tally) -> list[Picture]:
    """Pictures of the first file's calibration, which all files of a day share."""
    file = tally.files[0]

    def one(title: str, values: Floats | None, label: str) -> Picture:
        if values is None or not np.isfinite(values).any():
            return Picture(title, "These files do not hold it.")

        def draw(axes: "Axes") -> None:
            known = np.ma.masked_invalid(values)
            rows = np.arange(len(values))
            span = known.min(axis=1), known.max(axis=1)
            axes.fill_between(rows, *span, color=BLUE, alpha=0.2, linewidth=0, label="Range")
            axes.plot(known.mean(axis=1), color=BLUE, linewidth=1, label="Mean")
            _by_row(axes, label)
            legend(axes)

        failed = int(np.isnan(values).all(axis=1).sum())
        caption = f"Over {values.shape[1]} sub-windows, as in orbit {file.orbit}."
        return picture(title, caption + f" {failed} row(s) have none." * bool(failed), draw)

    return [
        one("Wavelength calibration", file.shift, "Shift (nm)"),
        one("Slit width", file.slit_width, "FWHM (nm)"),
    ]


def fit_rms(tally: Tally) -> list[Picture]:
    if not tally.rms.any():
        return [Picture("Fit RMS", "No pixel has a column.")]

    def histogram(axes: "Axes") -> None:
        edges = 1e3 * LOWEST_RMS * 10 ** (np.arange(BINS + 1) / BINS_PER_DECADE)
        first, last = np.flatnonzero(tally.rms)[[0, -1]]
        axes.stairs(100 * tally.rms / tally.rms.sum(), np.log10(edges), fill=True, color=BLUE)
        # Matplotlib's own logarithmic axis would spend half a second on loading its typesetter.
        ticks = np.outer(10.0 ** np.arange(-3, 3), (1, 3) if last - first > 110 else (1, 2, 5))
        axes.set_xticks(np.log10(ticks.ravel()), [f"{tick:g}" for tick in ticks.ravel()])
        span = np.log10(edges[[first, last + 1]]) + np.array([-0.2, 0.2])
        axes.set(xlabel="RMS (10⁻³)", ylabel="Pixels (%)", xlim=span)

    def by_row(axes: "Axes") -> None:
        count, total = tally.rows
        axes.plot(1e3 * total / np.where(count > 0, count, np.nan), color=BLUE, linewidth=1)
        _by_row(axes, "RMS (10⁻³)")

    return [
        picture("Fit RMS", "All pixels with a column, on a logarithmic axis.", histogram),
        picture("Fit RMS by row", "Mean of all pixels with a column.", by_row),
    ]


def _by_row(axes: "Axes", label: str) -> None:
    axes.set(xlabel="Row", ylabel=label)
    axes.margins(x=0)


def example_fit(fit: ExampleFit) -> list[Picture]:
    residual = 1e3 * np.array(fit.residual)
    depths = {name: 1e3 * np.array(depth) for name, depth in fit.optical_depths.items()}

    def one(title: str, caption: str, fitted: Floats) -> Picture:
        def draw(axes: "Axes") -> None:
            axes.plot(
                fit.wavelength, fitted + residual, color="0.5", linewidth=0.8, label="Measured"
            )
            axes.plot(fit.wavelength, fitted, color=ORANGE, linewidth=1.3, label="Fitted")
            axes.set(xlabel=_WAVELENGTH, ylabel="Optical depth (10⁻³)")
            legend(axes)

        return picture(title, caption, draw)

    def draw_residual(axes: "Axes") -> None:
        axes.plot(fit.wavelength, residual, color="0.3", linewidth=0.8)
        axes.set(xlabel=_WAVELENGTH, ylabel="Optical depth (10⁻³)")

    where = (
        f"The good pixel with the largest column for its precision: orbit {fit.orbit}, scanline "
        f"{fit.scanline}, row {fit.row}, at latitude {fit.latitude:.2f} and longitude "
        f"{fit.longitude:.2f}. The polynomial is removed."
    )
    amount = f"{number(fit.column)} ± {number(fit.precision, 2)} molec/cm²"
    rms = number(float(np.sqrt(np.mean(np.square(fit.residual)))))
    return [
        one("All terms", where, np.sum(list(depths.values()), axis=0)),
        one("Glyoxal", f"The other terms are removed. Slant column {amount}.", depths[fit.glyoxal]),
        picture("Residual", f"RMS {rms} in {len(residual)} channels.", draw_residual),
    ]
