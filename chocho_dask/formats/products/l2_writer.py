"""Writing L2__CHOCHO with its swath's outline, and the files of the fit and the calibration.

netCDF4 makes the skeleton. h5py then stores the chunks from `encode_block` as they are.
"""

import json
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np

from chocho_dask.amf.apriori import LAYERS
from chocho_dask.arrays import EPOCH, MOLECULES_PER_MOLE, Array, Floats
from chocho_dask.columns.background import Background
from chocho_dask.doas.basis import Calibration, Term
from chocho_dask.flags import Flag
from chocho_dask.formats.names import L2
from chocho_dask.formats.products import layout, product
from chocho_dask.formats.products.aux_files import background_values
from chocho_dask.formats.products.encode import encode_block, shorten_chunk
from chocho_dask.formats.products.layout import Variable
from chocho_dask.formats.products.product import Provenance, Time
from chocho_dask.settings.columns import ErrorSettings

#: The first scanline of each block, a multiple of `chunk_scanlines`, and its encoded chunks.
Blocks = Iterable[tuple[int, Mapping[str, bytes]]]
Groups = Mapping[str, Mapping[str, Variable]]

#: The variable of each field of a `Calibration`.
CALIBRATION_NAMES = {
    "rms": "calibration_subwindows_root_mean_square",
    "shift": "calibration_subwindows_shift",
    "squeeze": "calibration_subwindows_squeeze",
    "wavelength": "calibration_subwindows_wavelength",
    "slit_fwhm": "slit_fwhm",
}
#: The points of the swath's outline along each edge, and across each end.
_POINTS_ALONG, _POINTS_ACROSS = 100, 12
#: The outline's coordinates are rounded to this many units per degree.
_UNITS = 10_000


@dataclass(frozen=True, kw_only=True)
class FitHeader:
    """All that a file of slant columns holds besides its pixels."""

    orbit: int
    #: Midnight before the first measurement.
    reference_time: Time
    #: [scanline] datetime64, NaT where unknown.
    times: Array
    rows: int
    #: For a part of a granule: by dimension, the numbers that its scanlines and rows have there.
    numbers: Mapping[str, Array] = field(default_factory=dict)
    #: As given to `encode_block`.
    chunk_scanlines: int
    terms: tuple[Term, ...]
    calibration: Calibration
    provenance: Provenance
    created: Time = field(default_factory=product.now)


@dataclass(frozen=True, kw_only=True)
class L2Header(FitHeader):
    """All that an L2 file holds besides its pixels."""

    collection: int | str
    #: The times in the radiance file's name.
    start: Time
    end: Time
    background: Background
    errors: ErrorSettings
    #: [scanline] the satellite's latitude, longitude, altitude and orbit phase, by variable name.
    satellite: Mapping[str, Floats]
    #: [scanline, 2] the swath's two edges.
    edge_latitude: Floats
    edge_longitude: Floats
    flag_counts: Mapping[Flag, int]
    #: [scanline, row] in mol/m2.
    destriped_column: Floats | None = None
    #: The method that made the blocks' refined column; 0 if they have none.
    refinement_method: int = 0


def l2_name(header: L2Header) -> str:
    numbers = f"{header.orbit:05d}", f"{header.collection:0>2}", "".join(product.PROCESSOR_VERSION)
    output = header.provenance.output
    return product.product_name(output, L2, header.start, header.end, *numbers, header.created)


def write_l2(path: Path, header: L2Header, blocks: Blocks) -> None:
    """Write an L2 file from blocks in any order, holding one at a time."""
    groups = {name: dict(variables) for name, variables in layout.L2.items()}
    refined = layout.refined_by(header.refinement_method)
    for name, variables in layout.L2_REFINED.items():
        groups[name] |= {key: variable for key, variable in variables.items() if key in refined}
    if header.destriped_column is None:
        del groups[layout.PRODUCT][layout.DESTRIPED]
    else:
        blocks = chain(blocks, _destriped_blocks(header.destriped_column, header.chunk_scanlines))
    background = header.background
    columns = background.settings.reference_column, header.errors.reference_column_trueness
    values = {
        **header.satellite,
        **background_values(background),
        "lat_nbins": background.latitudes,
        "glyoxal_tropospheric_column_reference": columns[0] / MOLECULES_PER_MOLE,
        "glyoxal_tropospheric_column_reference_trueness": columns[1] / MOLECULES_PER_MOLE,
    }
    with product.new_product(path) as partial:
        regional = product.REGION in header.provenance.more
        with product.new_netcdf(partial, compact=regional) as dataset:
            product.describe(
                dataset, L2, header.provenance, header.created, **_l2_attributes(header)
            )
            _add_groups(dataset, groups, header, values, lat_nbins=len(background.latitudes))
            dataset.createGroup("METADATA/QA_STATISTICS").setncatts(_statistics(header))
        _store_chunks(partial, groups, header, blocks)


def write_fit(path: Path, header: FitHeader, blocks: Blocks) -> None:
    """Write the fit's variables at the root of one file. Other variables' chunks are ignored."""
    groups = {"": layout.FIT}
    attributes = {"summary": "TROPOMI/S5P DOAS slant columns", **_granule_attributes(header)}
    with product.new_product(path) as partial:
        with product.new_netcdf(partial) as dataset:
            product.describe(dataset, "fit", header.provenance, header.created, **attributes)
            _add_groups(dataset, groups, header, {})
        _store_chunks(partial, groups, header, blocks)


def write_calibration(path: Path, calibration: Calibration, provenance: Provenance) -> None:
    """Write the calibration's variables at the root of one file."""
    summary = "TROPOMI/S5P wavelength calibration and slit width"
    with product.new_product(path) as partial, product.new_netcdf(partial) as dataset:
        product.describe(dataset, "calibration", provenance, product.now(), summary=summary)
        product.add_variables(dataset, layout.L2[layout.CALIBRATIONS], *_calibration(calibration))


def _granule_attributes(header: FitHeader) -> dict[str, Any]:
    times = header.times.astype("datetime64[ms]")
    known = np.flatnonzero(~np.isnat(times))
    span = times[known] if known.size else np.array([product.utc(header.reference_time)])
    steps = np.diff(times[known]).astype(np.int64) / np.diff(known)
    return {
        "orbit": np.int32(header.orbit),
        **product.coverage(header.provenance.output, header.reference_time, span.min(), span.max()),
        "time_coverage_resolution": f"PT{np.median(steps) / 1000 if steps.size else 0:.3f}S",
    }


def _l2_attributes(header: L2Header) -> dict[str, Any]:
    method = np.int32(header.refinement_method)
    return {
        **({layout.REFINEMENT_METHOD: method} if method else {}),
        "source": "Sentinel 5 precursor, TROPOMI, space-borne remote sensing, L2",
        "summary": "TROPOMI/S5P CHOCHO L2 data Swath 5.5x3.5km2",
        "id": l2_name(header).removesuffix(".nc"),
        "tracking_id": str(uuid.uuid4()),
        "collection_identifier": f"{header.collection:0>2}",
        **_granule_attributes(header),
        "footprint": footprint(header.edge_latitude, header.edge_longitude),
    }


def _statistics(header: L2Header) -> dict[str, np.int32]:
    counts = {"number_of_groundpixels": len(header.times) * header.rows}
    for name, flag in Flag.__members__.items():
        counts[f"number_of_{name.lower()}_occurrences"] = header.flag_counts.get(flag, 0)
    return {name: np.int32(count) for name, count in counts.items()}


def calibration_values(calibration: Calibration) -> dict[str, Floats]:
    """The calibration's arrays, by their variable names in the file."""
    return {name: getattr(calibration, own) for own, name in CALIBRATION_NAMES.items()}


def term_attributes(terms: Sequence[Term]) -> dict[str, str]:
    return {
        "term_names": ", ".join(term.name for term in terms),
        "term_units": ", ".join(term.unit for term in terms),
    }


def _calibration(calibration: Calibration) -> tuple[dict[str, int], dict[str, Floats]]:
    """The calibration's dimensions and values."""
    rows, windows = calibration.shift.shape
    sizes = {"number_of_calibrations": rows, "number_of_subwindows": windows}
    return sizes, calibration_values(calibration)


def _times(header: FitHeader) -> dict[str, Any]:
    reference = product.utc(header.reference_time).astype("datetime64[s]")
    delta = (header.times.astype("datetime64[ms]") - reference).astype(np.int64)
    # NaT is the lowest int64, so it becomes the fill value like any time that int32 cannot hold.
    fill = layout.L2_VARIABLES["delta_time"].fill
    return {
        "time": (reference - EPOCH).astype(np.int64),
        "delta_time": np.where((delta > fill) & (delta < -fill), delta, fill),
    }


def _add_groups(
    dataset: netCDF4.Dataset, groups: Groups, header: FitHeader, own: dict[str, Any], **sizes: int
) -> None:
    calibration_sizes, calibration = _calibration(header.calibration)
    sizes |= calibration_sizes | {
        "time": 1,
        "scanline": len(header.times),
        "ground_pixel": header.rows,
        "corner": layout.CORNERS,
        "layer": LAYERS,
        layout.TERM: len(header.terms),
    }
    values = own | calibration | _times(header) | dict(header.numbers)
    chunk_scanlines = min(header.chunk_scanlines, len(header.times))
    for name, variables in groups.items():
        group = dataset.createGroup(name) if name else dataset
        completed = {key: _completed(v, header, flat=not name) for key, v in variables.items()}
        product.add_variables(group, completed, sizes, values, chunk_scanlines)


def _completed(variable: Variable, header: FitHeader, flat: bool) -> Variable:
    """Add the attributes that vary by file. A `flat` file has no groups for them to point to."""
    attributes = dict(variable.attributes)
    if variable.name == "delta_time":
        day = product.iso_time(header.reference_time)[:19].replace("T", " ")
        attributes["units"] = f"milliseconds since {day}"
    if variable.per_pixel and layout.TERM in variable.dimensions:
        attributes |= term_attributes(header.terms)
        attributes["long_name"] += f": {attributes['term_names']}"
    if flat:
        attributes.pop("bounds", None)
        if "coordinates" in attributes:
            attributes["coordinates"] = "longitude latitude"
    return replace(variable, attributes=attributes)


def _destriped_blocks(column: Floats, size: int) -> Iterator[tuple[int, Mapping[str, bytes]]]:
    for first in range(0, len(column), size):
        yield first, encode_block({layout.DESTRIPED: column[first : first + size]}, size)


def _store_chunks(path: Path, groups: Groups, header: FitHeader, blocks: Blocks) -> None:
    scanlines, size = len(header.times), header.chunk_scanlines
    with h5py.File(path, "r+") as file:
        targets = {
            name: file[f"{group}/{name}"]
            for group, variables in groups.items()
            for name, variable in variables.items()
            if variable.per_pixel
        }
        for first, chunks in blocks:
            if first % size or not 0 <= first < scanlines:
                raise ValueError(f"no block of {size} in {scanlines} scanlines starts at {first}")
            for name, target in targets.items():
                if (chunk := chunks.get(name)) is None:
                    continue
                if size > scanlines:
                    chunk = shorten_chunk(chunk, target.dtype.itemsize, size, scanlines)
                target.id.write_direct_chunk((0, first, 0, 0)[: target.ndim], chunk)


def footprint(latitude: Floats, longitude: Floats) -> str:
    """The outline of a swath, from its two edges, [scanline, 2]. Gaps may be NaN."""
    known = np.flatnonzero(np.isfinite(latitude + longitude).all(axis=1))
    polygons = []
    if len(known) > 1:
        picked = known[np.linspace(0, len(known) - 1, min(len(known), _POINTS_ALONG)).astype(int)]
        polygons = _polygons(_ring(latitude[picked], longitude[picked]))
    if len(polygons) == 1:
        return json.dumps({"type": "Polygon", "coordinates": polygons[0]})
    return json.dumps({"type": "MultiPolygon", "coordinates": polygons})


def _ring(latitude: Floats, longitude: Floats) -> Floats:
    """[point, 2] The closed outline, with the swath on its left and great circles as ends."""
    north, east = np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    edges = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 2)
    left, right = edges[:, 0], edges[:, 1]
    if (np.cross((right - left)[1:], np.diff(left + right, axis=0)) * left[1:]).sum() < 0:
        left, right = right, left
    top = np.linspace(right[-1], left[-1], _POINTS_ACROSS)[1:-1]
    bottom = np.linspace(left[0], right[0], _POINTS_ACROSS)[1:]
    x, y, z = np.concatenate([right, top, left[::-1], bottom]).T
    return np.column_stack(
        [np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))]
    )


def _polygons(ring: Floats) -> list[list[list[list[float]]]]:
    """What lies on the left of a ring on the globe, as polygons on the map."""
    import shapely  # Only the task that writes a file's header needs it.
    from shapely.affinity import translate
    from shapely.geometry.polygon import orient

    # Shapely works in the plane, so the longitudes are unwrapped past the date line. Coordinates
    # are whole numbers, so that copies shifted by 360 degrees meet without a gap.
    turn, points = 360 * _UNITS, (ring * _UNITS).round()
    winding = np.sign(np.unwrap(points[:, 0], period=turn)[-1] - points[0, 0])
    if winding:
        # A ring around a pole is closed along the meridian of its nearest point.
        nearest = np.argmax(winding * points[:, 1])
        points = np.concatenate([points[nearest:-1], points[: nearest + 1]])
    points[:, 0] = np.unwrap(points[:, 0], period=turn)
    if winding:
        points = np.concatenate([points, [(x, winding * turn / 4) for x in points[[-1, 0], 0]]])
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.Polygon(points))))
    copies = [translate(x, turn * shift) for x in parts if x.area for shift in range(-2, 3)]
    world = shapely.box(-turn / 2, -turn / 4, turn / 2, turn / 4)
    # A ring that runs clockwise on the map has both poles and the whole date line on its left.
    clockwise = np.dot(points[:, 0], np.roll(points[:, 1], -1) - np.roll(points[:, 1], 1)) < 0
    cut = shapely.difference if clockwise and copies else shapely.intersection
    swath = cut(world, shapely.union_all(copies, grid_size=1), grid_size=1)
    return [
        [(shapely.get_coordinates(line) / _UNITS).tolist() for line in shapely.get_rings(orient(x))]
        for x in shapely.get_parts(swath)
        if x.area
    ]
