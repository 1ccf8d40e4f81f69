"""HTML pages with embedded pictures. Every value is escaped, so none can become markup."""

import base64
import io
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from chocho_dask import __version__
from chocho_dask.formats.files import atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Columns are drawn in this many molec/cm2.
COLUMN_UNIT, COLUMN_LABEL = 1e14, "10¹⁴ molec/cm²"
BLUE, ORANGE = "#1f63a8", "#d9730d"

#: Matplotlib's fonts are not thread-safe, and a user's workers may have threads.
_DRAWING = threading.Lock()
_PLOT_INCHES, _MAP_INCHES, _DOTS_PER_INCH = (5.2, 3.1), (5.2, 3.3), 170


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    #: The PNG as a data URL; None leaves the caption to say why there is none.
    source: str | None = None


def picture(
    title: str, caption: str, draw: Callable[["Axes"], object], *, is_map: bool = False
) -> Picture:
    """Draw a figure for a page. Its margins are fixed, as automatic layout doubles the time."""
    from matplotlib.figure import Figure

    png = io.BytesIO()
    with _DRAWING:
        figure = Figure(_MAP_INCHES if is_map else _PLOT_INCHES, dpi=_DOTS_PER_INCH)
        axes = figure.add_axes((0.11, 0.25, 0.85, 0.72) if is_map else (0.17, 0.16, 0.8, 0.76))
        axes.spines[["top", "right"]].set_visible(is_map)
        draw(axes)
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return Picture(title, caption, source)


def colour_bar(axes: "Axes", mesh: Any, label: str, extend: str = "both") -> None:
    """Add a colour bar under a map."""
    bar = axes.figure.add_axes((0.23, 0.135, 0.6, 0.03))
    drawn = axes.figure.colorbar(mesh, bar, orientation="horizontal", extend=extend)
    drawn.set_label(label, parse_math=False)


def legend(axes: "Axes") -> None:
    """Add a legend in one line above the axes, where it hides no data."""
    options: dict[str, Any] = {"frameon": False, "borderaxespad": 0, "borderpad": 0.1}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **options)


def number(value: float, digits: int = 3) -> str:
    """A number as text, such as 0.54, 12,345 or 1.5e15. NaN becomes a dash."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    if value == round(value) and abs(value) < 1e10:
        return f"{round(value):,}"
    if 0.01 <= abs(value) < 10**digits:
        return f"{value:.{digits}g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def write_page(path: Path, template: str, **values: Any) -> None:
    text = _templates().get_template(template).render(version=__version__, **values)
    with atomic(path) as partial:
        # File names need not be UTF-8.
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = number
    return environment
