"""A chemistry model's levels, and moving its mixing ratios from them to the 40 layers."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.amf.apriori import EDGES, THICKNESS, regrid
from chocho_dask.arrays import Floats, Ints
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.ancillary.chemistry.apriori_grid import APRIORI
from chocho_dask.formats.hdf5.variables import PASCALS, floats

#: ECMWF's hybrid coefficients by the number of levels: a in Pa, and b, of the edges from the top
#: down. They are from its "L137 model level definitions" and "L60 model level definitions". CAMS
#: has 137 levels in its forecasts since July 2019, and 60 in earlier ones and in EAC4.
_ECMWF_EDGES = {
    137: (
        """
        0 2.000365 3.102241 4.666084 6.827977 9.746966 13.605424 18.608931 24.985718 32.98571
        42.879242 54.955463 69.520576 86.895882 107.415741 131.425507 159.279404 191.338562
        227.968948 269.539581 316.420746 368.982361 427.592499 492.616028 564.413452 643.339905
        729.744141 823.967834 926.34491 1037.201172 1156.853638 1285.610352 1423.770142 1571.622925
        1729.448975 1897.519287 2076.095947 2265.431641 2465.770508 2677.348145 2900.391357
        3135.119385 3381.743652 3640.468262 3911.490479 4194.930664 4490.817383 4799.149414
        5119.89502 5452.990723 5798.344727 6156.074219 6526.946777 6911.870605 7311.869141
        7727.412109 8159.354004 8608.525391 9076.400391 9562.682617 10065.978516 10584.631836
        11116.662109 11660.067383 12211.547852 12766.873047 13324.668945 13881.331055 14432.139648
        14975.615234 15508.256836 16026.115234 16527.322266 17008.789063 17467.613281 17901.621094
        18308.433594 18685.71875 19031.289063 19343.511719 19620.042969 19859.390625 20059.931641
        20219.664063 20337.863281 20412.308594 20442.078125 20425.71875 20361.816406 20249.511719
        20087.085938 19874.025391 19608.572266 19290.226563 18917.460938 18489.707031 18006.925781
        17471.839844 16888.6875 16262.046875 15596.695313 14898.453125 14173.324219 13427.769531
        12668.257813 11901.339844 11133.304688 10370.175781 9617.515625 8880.453125 8163.375
        7470.34375 6804.421875 6168.53125 5564.382813 4993.796875 4457.375 3955.960938 3489.234375
        3057.265625 2659.140625 2294.242188 1961.5 1659.476563 1387.546875 1143.25 926.507813
        734.992188 568.0625 424.414063 302.476563 202.484375 122.101563 62.78125 22.835938 3.757813
        0 0
        """,
        """
        0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0
        0 0 0 0 0 0 0 0 0 0.000007 0.000024 0.000059 0.000112 0.000199 0.00034 0.000562 0.00089
        0.001353 0.001992 0.002857 0.003971 0.005378 0.007133 0.009261 0.011806 0.014816 0.018318
        0.022355 0.026964 0.032176 0.038026 0.044548 0.051773 0.059728 0.068448 0.077958 0.088286
        0.099462 0.111505 0.124448 0.138313 0.153125 0.16891 0.185689 0.203491 0.222333 0.242244
        0.263242 0.285354 0.308598 0.332939 0.358254 0.384363 0.411125 0.438391 0.466003 0.4938
        0.521619 0.549301 0.576692 0.603648 0.630036 0.655736 0.680643 0.704669 0.727739 0.749797
        0.770798 0.790717 0.809536 0.827256 0.843881 0.859432 0.873929 0.887408 0.8999 0.911448
        0.922096 0.931881 0.94086 0.949064 0.95655 0.963352 0.969513 0.975078 0.980072 0.984542
        0.9885 0.991984 0.995003 0.99763 1
        """,
    ),
    60: (
        """
        0 20 38.425343 63.647804 95.636963 134.483307 180.584351 234.779053 298.495789 373.971924
        464.618134 575.651001 713.218079 883.660522 1094.834717 1356.474609 1680.640259 2082.273926
        2579.888672 3196.421631 3960.291504 4906.708496 6018.019531 7306.631348 8765.053711
        10376.126953 12077.446289 13775.325195 15379.805664 16819.474609 18045.183594 19027.695313
        19755.109375 20222.205078 20429.863281 20384.480469 20097.402344 19584.330078 18864.75
        17961.357422 16899.46875 15706.447266 14411.124023 13043.21875 11632.758789 10209.500977
        8802.356445 7438.803223 6144.314941 4941.77832 3850.91333 2887.696533 2063.779785
        1385.912598 855.361755 467.333588 210.39389 65.889244 7.367743 0 0
        """,
        """
        0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0.000076 0.000461 0.001815 0.005081 0.011143
        0.020678 0.034121 0.05169 0.073534 0.099675 0.130023 0.164384 0.202476 0.243933 0.288323
        0.335155 0.383892 0.433963 0.484772 0.53571 0.586168 0.635547 0.683269 0.728786 0.771597
        0.811253 0.847375 0.879657 0.907884 0.93194 0.951822 0.967645 0.979663 0.98827 0.994019
        0.99763 1
        """,
    ),
}


def ecmwf_edges(levels: int) -> Floats | None:
    """[2, levels + 1], or None for a number of levels that we have no table of."""
    if levels not in _ECMWF_EDGES:
        return None
    return np.array([text.split() for text in _ECMWF_EDGES[levels]], float)


_TYPICAL_SURFACE = 1e5
#: The reference pressure of CAM's hybrid levels, in Pa.
_CAM_P0 = 1e5
_PRESSURE_FIELDS = (
    "pres",
    "pressure",
    "air_pressure",
    "pmid",
    "p_hyd",
    "pl",
    "p",
    f"{APRIORI}_pressure",
)
#: GEOS-Chem's pressures at the edges of its levels, and at their middles.
EDGE_PRESSURES, MIDDLE_PRESSURES = ("satdiagnpedge", "met_pedge"), ("satdiagnpmid", "met_pmid")

#: Cells that are moved to the layers together. All of a fine global grid's would take GB.
_CELLS_AT_ONCE = 5000

#: Gives a variable of the same file and time, as [level, cell].
ReadField = Callable[[str], Floats]


@dataclass(frozen=True)
class HybridLevels:
    """From the surface up. Coefficients are [2, level or edge]: a in Pa, then b."""

    #: Where each level lies in the file.
    stored: Ints
    centres: Floats
    edges: Floats
    words: str

    def to_layers(self, ratio: Floats, surface: Floats, read: ReadField) -> Floats:
        """From [level, cell] to [cell, layer]. Levels below the ground are ignored."""
        ratio = ratio[self.stored]
        for level in reversed(range(self.stored.size - 1)):
            a, b = self.centres[:, level]
            buried = a > (1 - b) * surface
            ratio[level, buried] = ratio[level + 1, buried]
        return regrid(ratio.T, self.edges[0], self.edges[1], surface)


@dataclass(frozen=True)
class PressureField:
    """Levels whose pressure is a field of its own. Their edges lie midway between them."""

    path: Path
    #: The variables that add up to it, and what turns each into Pa.
    terms: dict[str, float]
    words: str

    def to_layers(self, ratio: Floats, surface: Floats, read: ReadField) -> Floats:
        """From [level, cell] to [cell, layer], with each cell's column conserved."""
        sigma = np.sum([read(name) * factor for name, factor in self.terms.items()], 0) / surface
        if next(iter(self.terms)).lower() in EDGE_PRESSURES:
            # They run upward, and older files leave out the topmost edge.
            sigma = np.pad(sigma, ((0, 1), (0, 0)))[: len(ratio) + 1]
            sigma = (sigma[1:] + sigma[:-1]) / 2
        known = np.flatnonzero(np.isfinite(sigma).all(axis=0) & np.isfinite(ratio).all(axis=0))
        layers = np.full((surface.size, THICKNESS.size), np.nan, np.float32)
        for first in range(0, known.size, _CELLS_AT_ONCE):
            cells, order = known[first : first + _CELLS_AT_ONCE], np.argsort(sigma[:, known[0]])
            layers[cells] = self._layer_means(sigma[:, cells][order].T, ratio[:, cells][order].T)
        return layers

    def _layer_means(self, sigma: Floats, ratio: Floats) -> Floats:
        """From [cell, level], with the levels from the top down, to [cell, layer]."""
        if (np.diff(sigma) <= 0).any() or sigma.min() < 0 or abs(sigma[:, -1] - 1).max() > 0.2:
            cause = f"{' + '.join(self.terms)} is no pressure that falls from near the surface"
            raise InputError(self.path, f"{cause} upward; check its units")
        top, ones = 1.5 * sigma[:, 0] - 0.5 * sigma[:, 1], np.ones(len(sigma))
        edges = np.column_stack([-ones, top, (sigma[:, 1:] + sigma[:, :-1]) / 2, ones])
        edges[:, 1:] = edges[:, 1:].clip(0, 1)
        above = np.pad(np.cumsum(ratio * np.diff(edges[:, 1:]), axis=1), ((0, 0), (2, 0)))
        # With the cells laid end to end, one interpolation serves them all.
        apart = 3 * np.arange(len(sigma))[:, np.newaxis]
        above = np.interp(EDGES + apart, (edges + apart).ravel(), above.ravel())
        return np.asarray(-np.diff(above) / THICKNESS).clip(0)


def formula_terms(variable: cf.Variable | None) -> dict[str, str]:
    return dict(re.findall(r"(\w+):\s*(\S+)", cf.attribute(variable, "formula_terms")))


def read_levels(path: Path, glyoxal: cf.Variable, dimension: str) -> HybridLevels | PressureField:
    """The levels as the file states them. Levels that it only numbers are looked up as ECMWF's."""
    dataset = glyoxal.group()
    coordinate = dataset.variables.get(dimension)
    size = dataset.dimensions[dimension].size
    cf.check_size(path, dimension, [size])
    if (stated := _coefficients(path, dataset, coordinate)) is not None:
        centres, edges = stated
        words = f"{size} {'hybrid or sigma' if centres[1].any() else 'pressure'} levels"
        if _lacks_p0(dataset, cf.find(dataset, ["hyam"])):
            words += " (with CAM's P0 of 1000 hPa, since the file has none)"
    elif terms := _pressure_terms(path, glyoxal):
        return PressureField(path, terms, f"{size} levels at the pressure {' + '.join(terms)}")
    elif (edges := _ecmwf(glyoxal, coordinate)) is not None:
        centres = _numbered_subset(path, (edges[:, 1:] + edges[:, :-1]) / 2, coordinate, dimension)
        words = f"{size} of ECMWF's {edges.shape[1] - 1} levels"
    else:
        raise InputError(
            path,
            f"cannot tell the pressures of {dimension}: it needs units of pressure, formula_terms "
            "that name variables of the file, hyam and hybm, or a field of air_pressure",
        )
    if centres.shape[1] != size:
        centres = _numbered_subset(path, centres, coordinate, dimension)
    pressure = _typical(centres)
    stored = np.argsort(-pressure)
    if size < 2 or not (np.all(np.diff(pressure[stored]) < 0) and pressure.min() >= 0):
        raise InputError(path, f"{dimension} needs two or more levels at different pressures")
    if not 0.8 <= pressure.max() / _TYPICAL_SURFACE <= 1.2:
        lowest = f"{pressure.max() / 100:g} hPa"
        raise InputError(path, f"the lowest level is at {lowest}, which is not near the surface")
    centres = centres[:, stored]
    if edges is not None:
        edges = edges[:, np.argsort(-_typical(edges))[: size + 1]]
    if edges is None or not _encloses(_typical(edges), pressure[stored]):
        top = 1.5 * centres[:, -1] - 0.5 * centres[:, -2]
        edges = np.column_stack([[0, 1], (centres[:, 1:] + centres[:, :-1]) / 2, top])
    return HybridLevels(stored, centres, edges, words)


def _pressure_terms(path: Path, glyoxal: cf.Variable) -> dict[str, float]:
    """The variables that add up to the levels' pressure, with their factors to Pa. WRF has two."""
    alike = {
        name.lower(): variable
        for name, variable in glyoxal.group().variables.items()
        if set(variable.dimensions) == set(glyoxal.dimensions) or name.lower() in EDGE_PRESSURES
    }
    stated = (x for x in alike if cf.attribute(alike[x], "standard_name") == "air_pressure")
    known = (*_PRESSURE_FIELDS, *MIDDLE_PRESSURES, *EDGE_PRESSURES)
    names = [*stated, *(name for name in known if name in alike)][:1]
    if {"p", "pb"} <= set(alike):
        names = ["p", "pb"]
    return {alike[x].name: cf.scale(path, alike[x], PASCALS, "Pa or hPa") for x in names}


def _ecmwf(glyoxal: cf.Variable, coordinate: cf.Variable | None) -> Floats | None:
    """The edges of levels that a file converted from GRIB gives by their numbers alone."""
    if coordinate is None:
        return None
    if np.size(carried := getattr(glyoxal, "GRIB_pv", ())) > 4:
        return floats(carried).reshape(2, -1)
    if cf.attribute(glyoxal.group(), "GRIB_centre") not in ("", "ecmf"):
        return None
    if (count := cf.attribute(glyoxal, "GRIB_NV")).isdigit():
        return ecmwf_edges(int(count) // 2 - 1)
    lowest = floats(coordinate[:]).max()
    words = f"{coordinate.name} {cf.attribute(coordinate, 'long_name')}"
    if re.search(r"model_level|^hybrid\b", words) or lowest == coordinate.size == 137:
        # ECMWF has also used 91 levels, so only a number above 91 proves that there are 137.
        return ecmwf_edges(137) if lowest > 91 else ecmwf_edges(60) if lowest == 60 else None
    return None


def _typical(coefficients: Floats) -> Floats:
    return np.asarray(coefficients[0] + coefficients[1] * _TYPICAL_SURFACE)


def _encloses(edges: Floats, centres: Floats) -> bool:
    return edges.size > centres.size and bool(
        np.all((edges[:-1] >= centres) & (centres > edges[1:]))
    )


def _coefficients(
    path: Path, dataset: netCDF4.Dataset, coordinate: cf.Variable | None
) -> tuple[Floats, Floats | None] | None:
    """Of the centres, and of the edges if the file has them. None if it has neither."""
    terms = formula_terms(coordinate)
    centres = _hybrid(path, dataset, terms)
    if centres is None and coordinate is not None and not terms and cf.unit(coordinate) in PASCALS:
        pressure = floats(coordinate[:]) * PASCALS[cf.unit(coordinate)]
        # Some models label their hybrid levels with nominal pressures.
        if cf.find(dataset, ["hybm"]) is None:
            return np.stack([pressure, np.zeros_like(pressure)]), None
    reference = terms.get("p0", "p0")
    for a, b in (("hyam", "hybm"), ("ap", "b"), ("a", "b")):
        if centres is None:
            centres = _hybrid(path, dataset, {"a": a, "b": b, "p0": reference})
    if centres is None:
        return None
    bounds = dataset.variables.get(cf.attribute(coordinate, "bounds"))
    edges = _hybrid(path, dataset, formula_terms(bounds))
    if edges is None:
        edges = _hybrid(path, dataset, {"a": "hyai", "b": "hybi", "p0": reference})
    return centres, None if edges is None else np.unique(edges, axis=1)


def _hybrid(path: Path, dataset: netCDF4.Dataset, terms: dict[str, str]) -> Floats | None:
    """The coefficients that CF formula terms name, or None if the file lacks them."""
    found = {term: cf.find(dataset, [name.lower()]) for term, name in terms.items()}
    named = {term: variable for term, variable in found.items() if variable is not None}
    if "sigma" in named:
        sigma = _constants(named["sigma"])
        top = _pascals(path, named["ptop"]) if "ptop" in named else 0.0
        return np.stack([top * (1 - sigma), sigma])
    a = named.get("ap", named.get("a"))
    if a is None or "b" not in named or a.shape != named["b"].shape:
        return None
    relative = cf.unit(a) not in PASCALS
    pressure: Floats
    if relative and "p0" in named:
        pressure = _constants(a) * _reference_pressure(path, named["p0"])
    elif relative and _lacks_p0(dataset, a):
        pressure = _constants(a) * _CAM_P0
    else:
        pressure = _pascals(path, a)
    return np.stack([pressure, _constants(named["b"])])


def _reference_pressure(path: Path, p0: cf.Variable) -> Floats:
    """In Pa. Without units, only CAM's own value is taken, as Pa or as hPa."""
    if not cf.unit(p0) and np.isin(_constants(p0), (_CAM_P0, _CAM_P0 / 100)).all():
        return np.array([_CAM_P0])
    return _pascals(path, p0)


def _lacks_p0(dataset: netCDF4.Dataset, a: cf.Variable | None) -> bool:
    """Whether `a` is CAM's fraction of P0, in a subset of its output that has lost P0."""
    if a is None or a.name.lower() not in ("hyam", "hyai") or cf.unit(a) in PASCALS:
        return False
    return cf.find(dataset, ["p0"]) is None and bool(_constants(a).max() < 1)


def _constants(variable: cf.Variable) -> Floats:
    """A variable's values at its first time: xarray repeats constants when it joins files."""
    index = tuple(0 if "time" in name.lower() else slice(None) for name in variable.dimensions)
    return floats(variable[index or ...]).ravel()


def _pascals(path: Path, variable: cf.Variable) -> Floats:
    return _constants(variable) * cf.scale(path, variable, PASCALS, "Pa or hPa")


def _numbered_subset(
    path: Path, centres: Floats, coordinate: cf.Variable | None, dimension: str
) -> Floats:
    """Files cut from ECMWF's levels keep all coefficients, and number their levels from 1."""
    if coordinate is not None:
        numbers = floats(coordinate[:])
        if np.isin(numbers, np.arange(1, centres.shape[1] + 1)).all():
            return centres[:, numbers.astype(int) - 1]
    raise InputError(path, f"the hybrid coefficients do not match the levels of {dimension}")
