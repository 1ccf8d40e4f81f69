"""The gridded products: what a grid of columns or of ratios holds, and reading its header."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask import __version__
from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.error_parts import PARTS
from chocho_dask.analysis.grids.map_files import open_maps, write_maps
from chocho_dask.analysis.grids.map_layout import DIMENSIONS, Band, Layout, Map, frame
from chocho_dask.analysis.reading.stale_units import check_magnitude
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.files import check_format_version
from chocho_dask.formats.products.gases import GLYOXAL, HCHO, Gas, gas_named
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.formats.text import as_utf8

FORMAT_VERSION = 1
#: The gases that glyoxal can be divided by, as the names of variables and columns spell them.
RATIO_GASES = {"hcho": "formaldehyde", "no2": "no2"}

#: The further means of a grid with kernels, and their units and descriptions. These are L2's.
KERNEL_SCALARS = {
    FACTOR: ("1", "tropospheric air mass factor"),
    "surface_pressure": ("Pa", "surface pressure"),
    f"{GLYOXAL.column}_kernel_trueness": ("mol m-2", "systematic error without smoothing error"),
}
APRIORI = "glyoxal_profile_apriori"
KERNEL_PROFILES = {
    "averaging_kernel": ("1", "total column averaging kernel"),
    APRIORI: ("1", "a priori volume mixing ratio of glyoxal"),
    "glyoxal_profile_apriori_pressure": ("Pa", "pressure at a layer's centre, from the surface up"),
}
#: The a priori jumps at the coast, so a run that takes it from a grid needs land and sea apart.
LAND_FRACTION, LAND_APRIORI = "land_fraction", "glyoxal_profile_apriori_land_part"
_LAND = {
    LAND_FRACTION: ("1", "share of the weight that pixels over land have"),
    LAND_APRIORI: ("1", "mean a priori mixing ratio, with zero for pixels over the sea"),
}
LAYERED = (*KERNEL_PROFILES, LAND_APRIORI)
#: These say where and when a cell's pixels were, so that a model can be sampled there.
SAMPLING = {
    "observation_day": ("1", "the pixels' time, in days after 2010-01-01 00:00 UTC"),
    "solar_time_cosine": ("1", "cosine of the pixels' local solar time, with 24 h as a turn"),
    "solar_time_sine": ("1", "sine of the pixels' local solar time, with 24 h as a turn"),
    "latitude_offset": ("degree", "the pixels' latitude less the cell's"),
    "longitude_offset": ("degree", "the pixels' longitude less the cell's"),
}


class Span(NamedTuple):
    """The first and last scanline's time in a span that went into a grid."""

    source: str
    start: np.datetime64
    end: np.datetime64


class RatioLimits(NamedTuple):
    """The gas that glyoxal is divided by, and what a ratio asks of it."""

    gas: Gas
    min_qa: float
    #: The mean exceeds zero by this many random errors.
    significance: float

    @classmethod
    def stated(cls, attributes: Mapping[Any, Any]) -> "RatioLimits":
        """A ratio without `ratio_to` is one to formaldehyde."""
        gas = gas_named(attributes.get("ratio_to", HCHO.name))
        return cls(gas, float(attributes[f"{gas.name}_min_qa"]), float(attributes["significance"]))

    @property
    def attributes(self) -> dict[str, Any]:
        name = self.gas.name
        return {"ratio_to": name, f"{name}_min_qa": self.min_qa, "significance": self.significance}

    @property
    def word(self) -> str:
        return RATIO_GASES[self.gas.name]

    @property
    def variable(self) -> str:
        return f"glyoxal_to_{self.word}_ratio"


@dataclass(frozen=True, kw_only=True)
class GridHeader:
    """All that a grid holds besides its maps."""

    gas: Gas
    cells: Cells
    #: [period, 2] the first day, and the day after the last. For overpasses, these are seconds.
    periods: Array
    min_qa: float
    has_trueness: bool
    spans: tuple[Span, ...]
    comment: str
    history: str
    #: The number of layers of the averaging kernels, or 0 in a grid without them.
    layers: int = 0
    #: Whether a grid with kernels has the a priori, and whether it tells land from sea.
    has_apriori: bool = False
    has_land: bool = False
    ratio: RatioLimits | None = None
    #: The longitude and latitude about which each overpass was turned into the wind.
    rotated_about: tuple[float, float] | None = None
    #: Whether it has the parts of the error.
    has_parts: bool = False
    #: The attributes of the further L2 variables that the user asked for, by name.
    also: Mapping[str, dict[str, str]] = field(default_factory=dict)

    @property
    def latitude_edges(self) -> Floats:
        return self.cells.latitude_edges

    @property
    def longitude_edges(self) -> Floats:
        return self.cells.longitude_edges

    @property
    def per_orbit(self) -> bool:
        """Whether each period is one overpass, so that its cells are superobservations."""
        return bool(self.periods.dtype != "M8[D]")

    @property
    def sampling_error(self) -> str:
        return f"{self.gas.column}_sampling_error"

    @property
    def main(self) -> str:
        """The name of the first map."""
        return self.ratio.variable if self.ratio else self.gas.column


def map_attributes(header: GridHeader) -> dict[str, dict[str, str]]:
    """The attributes of the columns, their errors, the weight and the count, by name."""
    gases = (header.gas, header.ratio.gas) if header.ratio else (header.gas,)
    maps: dict[str, dict[str, str]] = {}
    if header.ratio:
        names = [header.main + end for end in ("", "_precision", "_trueness", "_total_error")]
        about = {"long_name": f"mean glyoxal column over mean {header.ratio.word} column"}
        maps |= _with_errors(names, "1", about, "ratio", header.has_trueness)
    for gas in gases:
        names = [gas.column, gas.precision, gas.trueness, gas.total_error]
        about = {
            "standard_name": gas.standard_name,
            "long_name": gas.column.replace("_", " "),
            "cell_methods": "area: time: mean",
        }
        maps |= _with_errors(names, "mol m-2", about, "mean", header.has_trueness)
    maps |= {
        "weight": {"units": "1", "long_name": "sum of the fractions of the cell that pixels cover"},
        "count": {"units": "1", "long_name": "number of pixels that overlap the cell"},
    }
    for part, text in PARTS.items() if header.has_parts else ():
        maps[f"{header.gas.column}_{part}"] = {"units": "mol m-2", "long_name": text}
    return maps


def _with_errors(
    names: list[str], units: str, about: dict[str, str], of: str, has_trueness: bool
) -> dict[str, dict[str, str]]:
    errors = {names[1]: f"random error of the {of}"}
    if has_trueness:
        errors[names[2]] = f"systematic error of the {of}"
        errors[names[3]] = f"random and systematic error of the {of}, added in quadrature"
    ancillary = {"ancillary_variables": " ".join([*errors, "weight", "count"])}
    return {
        names[0]: {"units": units, **about, **ancillary},
        **{name: {"units": units, "long_name": text} for name, text in errors.items()},
    }


def grid_layout(header: GridHeader) -> Layout:
    """Means in float64 give back their sums, so that merging loses nothing."""
    maps = {
        name: Map("<i4" if name == "count" else "<f8", attributes)
        for name, attributes in map_attributes(header).items()
    }
    averaged = {"cell_methods": "area: time: mean"}
    for name, (units, text) in further_means(header).items():
        layered = name in LAYERED
        about = {"units": units, "long_name": text, **averaged}
        maps[name] = Map("<f4" if layered else "<f8", about, layered)
    if header.per_orbit:
        text = "error from taking the part that was seen for the whole cell"
        maps[header.sampling_error] = Map("<f8", {"units": "mol m-2", "long_name": text})
        maps["coverage"] = Map(
            "<f8", {"units": "1", "long_name": "share of the cell that was seen"}
        )
    edges, attributes = (header.latitude_edges, header.longitude_edges), _global_attributes(header)
    whole = frame(edges, header.cells.centres, header.periods, header.layers, attributes)
    for name, about in header.also.items():
        if name in maps or name in whole.variables:
            raise SettingsError(f"this grid has {name} already; leave it out of `--also`")
        maps[name] = Map("<f8", about | averaged)
        text = f"weight of the pixels that have {name}"
        maps[f"{name}_weight"] = Map("<f8", {"units": "1", "long_name": text})
    return Layout(whole, maps)


def further_means(header: GridHeader) -> dict[str, tuple[str, str]]:
    """The units and descriptions of what kernels or superobservations add, by name."""
    if header.layers:
        profiles = {k: x for k, x in KERNEL_PROFILES.items() if k != APRIORI or header.has_apriori}
        return SAMPLING | KERNEL_SCALARS | profiles | (_LAND if header.has_land else {})
    return SAMPLING if header.per_orbit else {}


def write_grid(path: Path, header: GridHeader, bands: Iterable[Band]) -> None:
    """In the format that the name asks for, holding one band at a time."""
    write_maps(path, grid_layout(header), bands)


def open_grid(path: Path) -> xr.Dataset:
    """A grid in any of its formats. Its maps are read when they are used."""
    return open_maps(path)


def read_header(grid: xr.Dataset, source: str, *, or_ratio: bool = False) -> GridHeader:
    """The header of a grid that has been through `tidy_grid`. Its columns' size is checked."""
    is_ratio = grid.attrs.get("product_type") == "ratio"
    if is_ratio and not or_ratio:
        raise InputError(source, "this is a ratio, and not a grid of columns from `chocho grid`")
    if grid.attrs.get("product_type") not in ("grid", "ratio") or "region" in grid.dims:
        raise InputError(source, "this is not a grid from `chocho grid`")
    check_format_version(source, grid.attrs.get("format_version"), FORMAT_VERSION)
    try:
        gas = gas_named(grid.attrs["gas"]).with_column(grid.attrs.get("column", "standard"))
        unit = "s" if grid.attrs.get("period") == "orbit" else "D"
        periods = grid["time_bounds"].to_numpy().astype(f"M8[{unit}]").reshape(-1, 2)
        edges = (np.unique(grid[f"{name}_bounds"]) for name in DIMENSIONS[1:])
        centres = grid["latitude"].to_numpy(), grid["longitude"].to_numpy()
        also = {
            name: {key: str(grid[name].attrs[key]) for key in ("units", "long_name")}
            for name in str(grid.attrs.get("also", "")).split()
            if name in grid
        }
        spans = [
            Span(name, np.datetime64(start, "ms"), np.datetime64(end, "ms"))
            for name, start, end in json.loads(grid.attrs["input_spans"])
        ]
        centre = np.ravel(grid.attrs.get("rotated_about", ())).astype(float).tolist()
        header = GridHeader(
            gas=gas,
            cells=Cells(next(edges), next(edges), centres),
            periods=periods,
            min_qa=float(grid.attrs["min_qa"]),
            has_trueness=gas.trueness in grid,
            spans=_spans_in(periods, spans, source),
            comment=grid.attrs.get("comment", ""),
            history=grid.attrs.get("history", ""),
            layers=grid.sizes["layer"] if "averaging_kernel" in grid else 0,
            ratio=RatioLimits.stated(grid.attrs) if is_ratio else None,
            rotated_about=(centre[0], centre[1]) if centre else None,
            has_parts=all(f"{gas.column}_{part}" in grid for part in PARTS),
            has_apriori=APRIORI in grid,
            has_land=all(name in grid for name in _LAND),
            also=also,
        )
        layout = grid_layout(header)
        for name, one in layout.maps.items():
            if (grid[name].dims, grid[name].shape) != (one.dimensions, layout.shape(name)):
                raise ValueError(f"{name} does not fill the grid")
            if grid[name].attrs["units"] != one.attributes["units"]:
                raise ValueError(f"{name} is not in {one.attributes['units']}")
        if any((np.diff(grid[name]) <= 0).any() for name in DIMENSIONS[1:]):
            raise ValueError("its coordinates do not ascend")
        if (periods[1:, 0] < periods[:-1, 1]).any():
            raise ValueError("its periods overlap; merge their grids, in place of joining them")
    except (KeyError, ValueError, TypeError, SettingsError) as error:
        raise InputError(source, f"the grid is incomplete or was changed ({error})") from error
    for name in (gas.column, header.ratio.gas.column) if header.ratio else (gas.column,):
        for step in range(len(periods)):
            check_magnitude(source, name, grid[name][step].compute(scheduler="synchronous").data)
    for name in (gas.precision, gas.trueness):
        if name in grid:  # One period tells, since arithmetic changes them all.
            check_magnitude(source, name, grid[name][-1].compute(scheduler="synchronous").data)
    return header


def _spans_in(periods: Array, spans: list[Span], source: str) -> tuple[Span, ...]:
    """`xarray.concat` keeps only the first grid's spans, so a period without any counts whole."""
    starts, kept = np.array([span.start for span in spans], "M8[ms]"), []
    for first, after in periods.astype("M8[ms]"):
        own = [spans[at] for at in np.flatnonzero((starts >= first) & (starts < after))]
        kept += own or [Span(source, first, after - np.timedelta64(1, "s"))]
    return tuple(kept)


def _global_attributes(header: GridHeader) -> dict[str, Any]:
    texts = {
        "Conventions": "CF-1.8",
        "title": f"TROPOMI/S5P {header.main.replace('_', ' ')}, area-weighted means",
        "source": f"chocho-dask {__version__}",
        "history": header.history,
        "comment": header.comment,
        "product_type": "ratio" if header.ratio else "grid",
        "gas": header.gas.name,
        "column": header.gas.variant,
        "period": "orbit" if header.per_orbit else "",
        "also": " ".join(header.also),
        "input_spans": json.dumps([[str(field) for field in span] for span in header.spans]),
    }
    numbers = {"format_version": np.int32(FORMAT_VERSION), "min_qa": header.min_qa}
    limits = header.ratio.attributes if header.ratio else {}
    limits |= {"rotated_about": list(header.rotated_about)} if header.rotated_about else {}
    return {k: as_utf8(v) for k, v in texts.items() if v} | numbers | limits
