"""Draw the manual's pictures from two simulated days, in about two CPU minutes.

    python docs/tools/pictures.py WORK_FOLDER

The folder keeps the days and their products, so a second run only draws.
"""

import base64
import re
import subprocess
import sys
from io import BytesIO
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import uniform_filter

import chocho_dask
from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.simulate import Scene, read_truth, simulate_day
from chocho_dask.simulate.forward import Detector
from chocho_dask.simulate.spectra import embedded_spectra

TARGET = Path(__file__).parents[1] / "pictures"
#: Two Pacific orbits and one over Africa, with pixels of the real size.
SCENE = Scene.hard(orbits=(0, 6, 13), rows=30, narrow=True, chunks=(100, 30, 497), deflate_level=0)
AFRICA = 19892
COLUMN = "glyoxal_tropospheric_vertical_column"
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#8a8a8a"

#: Each box's place, title and note. Inputs are in the first column.
BOXES = {
    "sun": (0, 2, "Irradiance", "L1B_IR_UVN"),
    "radiance": (0, 1, "Radiances", "L1B_RA_BD4"),
    "no2": (0, -1, "Clouds and surface", "L2__NO2___"),
    "reference": (1, 1, "Radiance reference", "AUX_RARBD4"),
    "model": (2, 2, "Calibration", "and cross-sections"),
    "slant": (2, 0, "Slant columns", "DOAS fit"),
    "amf": (2, -1, "Air mass factors", "and kernels"),
    "background": (3, 1, "Pacific background", "AUX_BGCHO_"),
    "vertical": (4, 0, "Vertical columns", "standard and refined"),
    "l2": (4, -1, "L2 file", "L2__CHOCHO"),
}
ARROWS = """sun>model radiance>reference reference>model model>slant radiance>slant no2>amf
    slant>background amf>background slant>vertical amf>vertical background>vertical vertical>l2"""
DAILY = {"reference", "model", "background"}


def dataflow() -> Figure:
    figure, axes = plt.subplots(figsize=(8, 3.3))
    axes.set(xlim=(-0.5, 4.5), ylim=(-1.9, 2.4))
    axes.axis("off")
    colours = {"Files": "#e8e8e8", "Once for each day": "#fde3c8", "For each pixel": "#cfe6f5"}
    files, daily, each = colours.values()
    drawn = {}
    for name, (x, y, title, note) in BOXES.items():
        colour = files if x == 0 or name == "l2" else daily if name in DAILY else each
        box = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": GREY}
        drawn[name] = axes.text(x, y, f"{title}\n{note}", ha="center", va="center", bbox=box)
    figure.draw_without_rendering()
    for start, end in (arrow.split(">") for arrow in ARROWS.split()):
        ends = {"patchA": drawn[start].get_bbox_patch(), "patchB": drawn[end].get_bbox_patch()}
        bend = 0.25 if (start, end) == ("amf", "background") else 0
        style = {"arrowstyle": "-|>", "color": "#444444", "connectionstyle": f"arc3,rad={bend}"}
        axes.annotate("", BOXES[end][:2], BOXES[start][:2], arrowprops=style | ends)
    keys = [plt.Rectangle((0, 0), 1, 1, fc=colour, ec=GREY) for colour in colours.values()]
    axes.legend(keys, colours, loc="lower center", ncols=3, borderaxespad=0)
    return figure


def fit(pixel: xr.Dataset) -> Figure:
    figure, panels = plt.subplots(2, 2, figsize=(8, 4.2), sharex=True)
    terms = {"glyoxal": "Glyoxal", "NO2_296K": "NO2", "H2O": "Water vapour", "O4": "O4"}
    for axes, (term, title) in zip(panels.flat, terms.items(), strict=True):
        fitted = 1e3 * pixel.optical_depth.sel(term=term)
        measured = fitted + 1e3 * pixel.residual
        axes.plot(pixel.wavelength, measured, color=GREY, lw=0.8, label="Fitted plus residual")
        axes.plot(pixel.wavelength, fitted, color=BLUE, lw=1.8, label="Fitted")
        axes.set_title(title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.supxlabel("Wavelength (nm)")
    figure.supylabel("Differential optical depth ($10^{-3}$)")
    return figure


def calibration(result: xr.Dataset) -> Figure:
    figure, (shifts, widths) = plt.subplots(1, 2, figsize=(8, 2.8))
    detector, result = Detector(SCENE), result.squeeze()
    for row, colour in ((0, BLUE), (7, ORANGE), (15, GREEN)):
        centres = np.broadcast_to(result.calibration_subwindows_wavelength, result.slit_fwhm.shape)
        centres, nominal = centres[row], detector.nominal_wavelength[row]
        true = np.interp(centres, nominal, nominal - detector.irradiance_wavelength[row])
        shifts.plot(centres, result.calibration_subwindows_shift[row], "o", color=colour)
        shifts.plot(centres, true, "--", color=colour, lw=1)
        widths.plot(centres, result.slit_fwhm[row], "o", color=colour, label=f"Row {row}")
        widths.plot(centres, 0 * centres + detector.slit_fwhm[row], "--", color=colour, lw=1)
    shifts.set(xlabel="Wavelength (nm)", ylabel="Shift (nm)")
    widths.set(xlabel="Wavelength (nm)", ylabel="Slit width, FWHM (nm)")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def background(l2: xr.Dataset, truth: dict[str, np.ndarray]) -> Figure:
    figure, axes = plt.subplots(figsize=(8, 2.8))
    for label, column, colour in (
        ("As fitted", l2.fitted_slant_columns[..., 0], GREY),
        ("After the background correction", l2.glyoxal_slant_column_corrected, BLUE),
    ):
        error = (column * MOLECULES_PER_MOLE - truth["glyoxal_slant_column"]) / 1e14
        mean = error.where(l2.qa_value >= 0.5).mean("scanline")
        axes.plot(mean, "o-", color=colour, ms=3, label=label)
    axes.axhline(0, color="black", lw=0.6)
    axes.set(xlabel="Detector row", ylabel="Slant column minus truth\n($10^{14}$ molec cm$^{-2}$)")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def refined(l2: xr.Dataset, truth: dict[str, np.ndarray]) -> Figure:
    true, good = truth["glyoxal_vertical_column"], l2.qa_value.values >= 0.5
    middle = uniform_filter((truth["town"] + truth["fire"]) * good, (90, 1)).sum(1).argmax()
    part = slice(middle - 45, middle + 45)
    columns = {
        "Truth": true,
        "Standard": l2[COLUMN].values * MOLECULES_PER_MOLE,
        "Refined": l2[f"{COLUMN}_refined"].values * MOLECULES_PER_MOLE,
    }
    figure, panels = plt.subplots(1, 3, figsize=(8, 4.2), sharey=True)
    colours = plt.get_cmap("viridis").with_extremes(bad="white")
    for axes, (title, column) in zip(panels, columns.items(), strict=True):
        shown = np.where(good, column, np.nan)[part] / 1e15
        image = axes.imshow(shown, colours, vmin=-1, vmax=5, origin="lower", aspect="auto")
        axes.set(title=title, xlabel="Detector row")
    panels[0].set_ylabel("Scanline")
    label = "Vertical column ($10^{15}$ molec cm$^{-2}$)"
    figure.colorbar(image, ax=panels, label=label, extend="both")
    return figure


def save(name: str, figure: Figure) -> None:
    """A palette keeps the files small."""
    figure.savefig(buffer := BytesIO(), dpi=130)
    image = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(TARGET / f"{name}.png", optimize=True)


def copy_report_map(demo: Path) -> None:
    """The first picture of the demo's report."""
    if not demo.exists():
        subprocess.run([sys.executable, "-m", "chocho_dask", "demo", demo], check=True)
    page = next(demo.glob("l2/report_*.html")).read_text("utf-8")
    first = re.findall(r'<img src="data:image/png;base64,([^"]+)', page)[0]
    (TARGET.parent / "report-map.png").write_bytes(base64.b64decode(first))


def main(work: Path) -> None:
    if not (work / "truth.nc").exists():
        work.mkdir(parents=True, exist_ok=True)
        simulate_day(work, SCENE)
    quiet = chocho_dask.Settings(processing={"report": False})
    (day,) = chocho_dask.run(work / "granules", work / "l2", quiet, workers=1).days
    l2 = chocho_dask.open_l2(next(work.glob(f"l2/*_{AFRICA}_*.nc"))).compute()
    truth = read_truth(work)[AFRICA]

    irradiance, sun = next(work.glob("granules/*_IR_*")), embedded_spectra()["solar"]
    np.savetxt(work / "sun.txt", np.c_[sun.wavelength, sun.values])
    atlas = chocho_dask.Settings(calibration={"solar_file": work / "sun.txt"})
    files = {"irradiance": irradiance, "radiance_reference": day.radiance_reference}
    plume = np.where(l2.qa_value >= 0.5, truth["glyoxal_slant_column"], 0)
    pixel = chocho_dask.explain_fit(
        next(work.glob(f"granules/*_RA_*_{AFRICA}_*")),
        *np.unravel_index(plume.argmax(), plume.shape),
        chocho_dask.Settings(input=files),
    )

    plt.switch_backend("agg")
    plt.rcParams.update({"figure.constrained_layout.use": True, "legend.frameon": False})
    plt.rcParams.update({"font.size": 9, "figure.labelsize": 9, "axes.titlesize": 10})
    save("dataflow", dataflow())
    save("fit", fit(pixel))
    save("calibration", calibration(chocho_dask.calibrate(irradiance, work / "slit.nc", atlas)))
    save("background", background(l2, truth))
    save("refined", refined(l2, truth))
    copy_report_map(work / "demo")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
