"""The L2 files of a simulated day, against the truth that they were simulated from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.analysis.drawing.maps import draw_map
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.columns.quality import GOOD_QA
from chocho_dask.formats.files import atomic, open_netcdf
from chocho_dask.formats.products.layout import COLUMN, DETAILS, PRODUCT, REFINED, REFINED_SLANT

#: Classes of the true vertical column, in molec/cm2.
_CLASSES = (0, 1.5e14, 3e14, 6e14, 1.2e15, np.inf)
_CELL_DEGREES = 5
_VARIABLES = (
    *(f"{PRODUCT}/{COLUMN}", f"{PRODUCT}/{REFINED}"),
    *(f"{DETAILS}/glyoxal_slant_column_corrected", f"{DETAILS}/{REFINED_SLANT}"),
    *(f"{DETAILS}/fitted_slant_columns_precision", f"{DETAILS}/{REFINED_SLANT}_precision"),
)


@dataclass(frozen=True)
class Closure:
    """The true and the retrieved columns, in molec/cm2, of the pixels with qa >= 0.5."""

    latitude: Floats
    longitude: Floats
    true_vertical: Floats
    true_slant: Floats
    #: Each is [standard or refined, pixel].
    vertical: Floats
    slant: Floats
    slant_precision: Floats

    def describe(self) -> str:
        heads = f"{'true':>7}{'standard':>15}{'refined':>15}"
        lines = [
            "Retrieved against true, on simulated pixels with qa >= 0.5 (1e14 molec/cm2)",
            f"{'':7}{'slant column':^37}{'vertical column':^37}".rstrip(),
            f"{'pixels':>7}{heads}{heads}",
        ]
        kinds = np.digitize(self.true_vertical, _CLASSES)
        for chosen in (kinds == kind for kind in np.unique(kinds)):
            line = f"{chosen.sum():7d}"
            for true, both in ((self.true_slant, self.slant), (self.true_vertical, self.vertical)):
                line += f"{true[chosen].mean() / 1e14:7.2f}"
                for found in both[:, chosen] / 1e14:
                    error = (found - true[chosen] / 1e14).std() / np.sqrt(found.size)
                    line += f"{found.mean():8.2f} ± {error:4.2f}"
            lines.append(line)
        columns = zip(("standard", "refined"), self.slant, self.slant_precision, strict=True)
        for name, slant, precision in columns:
            scatter, stated = np.std(slant - self.true_slant), np.sqrt(np.mean(precision**2))
            lines.append(
                f"One {name} slant column scatters by {scatter / 1e14:.1f}, and its precision is "
                f"{stated / 1e14:.1f}."
            )
        return "\n".join(lines)


def compare_with_truth(paths: Iterable[Path], truth: Mapping[int, Mapping[str, Array]]) -> Closure:
    """Pair whole-orbit L2 files, which have the refined column, with the simulator's truth."""
    parts = []
    for path in paths:
        with open_netcdf(path) as dataset:
            dataset.set_auto_maskandscale(False)
            true, good = truth[int(dataset.orbit)], dataset[f"{PRODUCT}/qa_value"][0] >= GOOD_QA
            found = [np.atleast_3d(dataset[name][0])[..., 0] for name in _VARIABLES]
        known = ("latitude", "longitude", "glyoxal_vertical_column", "glyoxal_slant_column")
        parts.append(
            [true[name][good].astype(float) for name in known]
            + [values[good].astype(float) * MOLECULES_PER_MOLE for values in found]
        )
    fields = np.concatenate(parts, axis=1)
    return Closure(*fields[:4], *fields[4:].reshape(3, 2, -1))


def save_map(closure: Closure, path: Path) -> None:
    """The standard, the refined and the true vertical column, averaged on a coarse grid."""
    from matplotlib.figure import Figure

    edges = np.arange(-180, 181, _CELL_DEGREES), np.arange(-60, 81, _CELL_DEGREES)
    count = np.histogram2d(closure.longitude, closure.latitude, edges)[0]
    figure = Figure(figsize=(9, 10.5), layout="constrained")
    panels = figure.subplots(3)
    columns = (*closure.vertical, closure.true_vertical)
    for axes, title, column in zip(panels, ("Standard", "Refined", "True"), columns, strict=True):
        total = np.histogram2d(closure.longitude, closure.latitude, edges, weights=column)[0]
        mean = total / np.where(count >= 5, count, np.nan) / 1e14
        mesh = draw_map(axes, *edges, mean.T, vmin=0, vmax=20, cmap="YlOrRd")
        axes.set_title(f"{title} glyoxal column (simulated day)")
    figure.colorbar(mesh, ax=panels, shrink=0.5, extend="both", label="10¹⁴ molec/cm²")
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=110)
