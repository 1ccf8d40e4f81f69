"""What one piece's pixels add to the sums of their places, and the maps that those sums give."""

from collections.abc import Callable

import numpy as np

from chocho_dask.analysis.grids.binning import Cells
from chocho_dask.analysis.grids.error_parts import PART_INPUTS, part_means, shared_errors
from chocho_dask.analysis.grids.grid_file import (
    APRIORI,
    KERNEL_PROFILES,
    KERNEL_SCALARS,
    LAND_APRIORI,
    LAND_FRACTION,
    LAYERED,
    GridHeader,
    further_means,
)
from chocho_dask.analysis.grids.map_layout import Maps
from chocho_dask.analysis.grids.pieces import Pixels
from chocho_dask.analysis.grids.sampling_error import SIDE, SUBCELL_TERMS, sampling_error
from chocho_dask.analysis.grids.sums import (
    INDEPENDENT,
    MORE,
    OVERPASS,
    RANDOM,
    WEIGHT,
    Overlaps,
    PlaceSums,
    read_only,
)
from chocho_dask.analysis.reading.stale_units import check_pressure
from chocho_dask.arrays import EPOCH, Array, Floats, Ints
from chocho_dask.columns.refined.means import variance_of_sum
from chocho_dask.compiled.jit import kernel

#: What one piece's pixels add to each of their places, as [place, term].
Terms = Callable[[Overlaps, Pixels], Floats]

#: The L2 variables that say where pixels lie in a cell, and those that applying kernels needs.
CENTRES = ("latitude", "longitude")
KERNEL_INPUTS = tuple(name for name in KERNEL_SCALARS | KERNEL_PROFILES if name != APRIORI)
LAND_FLAG = "land_ocean_flag"
_PRESSURE = "glyoxal_profile_apriori_pressure"
#: The key of the terms that the sampling error is made of.
_SUBCELLS = "subcells"


def column_terms(overlaps: Overlaps, pixels: Pixels) -> Floats:
    """[place, MORE]: the column and its errors. Without their inputs, the error's parts are NaN."""
    sums = _column_and_noise(overlaps, pixels)
    if all(name in pixels.variables for name in PART_INPUTS):
        shared = shared_errors(pixels.column, pixels.variables, pixels.sector_error)
        overlaps.add_weighted(shared, sums, OVERPASS)
    else:
        sums[:, OVERPASS:] = np.nan
    return sums


def _column_and_noise(overlaps: Overlaps, pixels: Pixels) -> Floats:
    """Refined pixels of one overpass share noise, which enters RANDOM but not INDEPENDENT."""
    gas, variables = pixels.gas, pixels.variables
    random, systematic = variables[gas.precision], variables.get(gas.trueness)
    sums = overlaps.column_sums(pixels.column, random, systematic)
    sums[:, INDEPENDENT] = sums[:, RANDOM]
    standard = variables.get(gas.with_column("standard").precision)
    if gas.variant == "refined" and standard is not None:
        squares = overlaps.weight**2
        variances = squares * standard.ravel()[overlaps.pixel].astype(float) ** 2
        sums[:, RANDOM] = variance_of_sum(
            weights=sums[:, WEIGHT],
            squared_weights=overlaps.by_place(squares),
            refined=sums[:, RANDOM],
            standard=overlaps.by_place(variances),
        )
        sums[:, INDEPENDENT] = np.minimum(sums[:, INDEPENDENT], sums[:, RANDOM])
    return sums


def days_of(pixels: Pixels) -> Floats:
    """[scanline] the time, in days after 2010-01-01."""
    return np.asarray((pixels.times - EPOCH) / np.timedelta64(1, "D"))


def further_terms(header: GridHeader) -> dict[str, range]:
    """Where each further variable of a grid is among the terms, from MORE on."""
    sizes = {x: header.layers if x in LAYERED else 1 for x in further_means(header)}
    # Such a variable may be missing in some pixels, so the weight of the others follows it.
    sizes |= dict.fromkeys(header.also, 2)
    sizes |= {_SUBCELLS: SUBCELL_TERMS} if header.per_orbit else {}
    places, first = {}, MORE
    for name, size in sizes.items():
        places[name], first = range(first, first + size), first + size
    return places


def grid_terms(
    further: dict[str, range], cells: Cells, overlaps: Overlaps, pixels: Pixels
) -> Floats:
    """[cell, term]: the column's terms, and then the `further` ones."""
    if not further:
        return column_terms(overlaps, pixels)
    variables = pixels.variables
    sums = np.zeros((overlaps.index.size, max(x.stop for x in further.values())))
    sums[:, :MORE] = column_terms(overlaps, pixels)
    if "observation_day" in further:
        subcells = _add_sampling(cells, overlaps, pixels, sums, further["observation_day"].start)
        if _SUBCELLS in further:
            sums[:, further[_SUBCELLS].start :] = _subcell_terms(overlaps, pixels, subcells)
    downward = False
    if _PRESSURE in further:
        ends = variables[_PRESSURE][..., 0], variables[_PRESSURE][..., -1]
        downward = bool((ends[0] < ends[1]).any())
        check_pressure("the L2 data", _PRESSURE, ends[int(downward)])
        check_pressure("the L2 data", "surface_pressure", variables["surface_pressure"])
    if LAND_FRACTION in further:
        land = (variables[LAND_FLAG] == 1).astype(np.float32)
        apriori = variables[APRIORI] * land[..., np.newaxis]
        variables = {**variables, LAND_FRACTION: land, LAND_APRIORI: apriori}
    for name, terms in further.items():
        if name in variables:
            values = variables[name].reshape(pixels.column.size, -1)
            if len(terms) > values.shape[1]:
                known = np.isfinite(values)
                values = np.hstack([np.where(known, values, 0), known])
            elif downward:
                values = values[:, ::-1]
            overlaps.add_weighted(values, sums, terms.start)
    return sums


def grid_maps(header: GridHeader, cells: Cells, sums: PlaceSums) -> Maps:
    """The maps of a grid of columns, in the band of `cells`."""
    gas = header.gas
    maps: dict[str, Array] = {gas.column: sums.mean(), gas.precision: sums.random_error()}
    maps |= {"weight": sums.weight(), "count": sums.count()}
    if header.has_trueness:
        maps[gas.trueness] = sums.systematic_error()
        maps[gas.total_error] = np.sqrt(maps[gas.precision] ** 2 + maps[gas.trueness] ** 2)
    if header.has_parts:
        maps |= {f"{gas.column}_{part}": x for part, x in part_means(sums).items()}
    for name, terms in further_terms(header).items():
        if name == _SUBCELLS:
            maps[header.sampling_error] = sampling_error(cells, sums, terms.start)
            maps["coverage"] = np.minimum(maps["weight"], 1)
        elif name in header.also:
            weight = maps[f"{name}_weight"] = sums.total(terms[1])
            maps[name] = sums.total(terms[0]) / np.where(weight > 0, weight, np.nan)
        else:
            maps[name] = sums.layered_mean(terms) if name in LAYERED else sums.mean(terms[0])
    return maps


def _subcell_terms(overlaps: Overlaps, pixels: Pixels, subcells: Ints) -> Floats:
    """[cell, SUBCELL_TERMS] the weight, the value and the noise in each part of a cell."""
    count = overlaps.index.size
    places = overlaps.place * np.int32(SIDE**2) + subcells
    finer = Overlaps(np.arange(count * SIDE**2), places, overlaps.pixel, overlaps.weight)
    return _column_and_noise(finer, pixels)[:, : RANDOM + 1].reshape(count, SUBCELL_TERMS)


def _add_sampling(
    cells: Cells, overlaps: Overlaps, pixels: Pixels, sums: Floats, first: int
) -> Ints:
    """Add the terms of `SAMPLING`, and return the subcell of each pair's pixel centre."""
    north, east = (read_only(pixels.variables[name], np.float32) for name in CENTRES)
    days = days_of(pixels)
    solar = np.float32(2 * np.pi) * ((days % 1).astype(np.float32)[:, np.newaxis] + east / 360)
    rows, columns = np.divmod(overlaps.index, cells.columns)
    axes = [(cells.latitude_edges, rows), (cells.longitude_edges, columns)]
    # [cell, 6]: for latitude and then for longitude, the centre, the lower edge and the size.
    boxes = np.column_stack(
        [
            values
            for centres, (edges, at) in zip(cells.centres, axes, strict=True)
            for values in (centres[at], edges[at], np.diff(edges)[at])
        ]
    )
    subcells = np.empty(overlaps.place.size, np.int32)
    cosines, sines = (read_only(wave(solar), np.float32).ravel() for wave in (np.cos, np.sin))
    _sum_sampling(
        overlaps.place, overlaps.pixel, overlaps.weight, np.repeat(days, east.shape[1]),
        cosines, sines, north.ravel(), east.ravel(), boxes, sums, first, subcells,
    )  # fmt: skip
    return subcells


@kernel
def _sum_sampling(
    places: Ints, pixels: Ints, weights: Floats, days: Floats, cosines: Floats, sines: Floats,
    latitudes: Floats, longitudes: Floats, boxes: Floats, sums: Floats, first: int, subcells: Ints,
) -> None:  # fmt: skip
    for pair in range(places.size):
        place, pixel, weight = places[pair], pixels[pair], weights[pair]
        north = latitudes[pixel] - boxes[place, 0]
        east = longitudes[pixel] - boxes[place, 3]
        east -= 360 * np.rint(east * (1 / 360))
        sums[place, first] += weight * days[pixel]
        sums[place, first + 1] += weight * cosines[pixel]
        sums[place, first + 2] += weight * sines[pixel]
        sums[place, first + 3] += weight * north
        sums[place, first + 4] += weight * east
        up = (north + boxes[place, 0] - boxes[place, 1]) / boxes[place, 2] * SIDE
        across = (east + boxes[place, 3] - boxes[place, 4]) / boxes[place, 5] * SIDE
        # A centre outside the cell goes to the nearest subcell, and a missing one to the first.
        row = int(min(up, SIDE - 1)) if up > 0 else 0
        subcells[pair] = row * SIDE + (int(min(across, SIDE - 1)) if across > 0 else 0)
