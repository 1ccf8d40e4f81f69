"""Which of a chemistry model's files holds glyoxal, the surface pressure and the terrain."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from chocho_dask.amf.apriori import AIR_MOLAR_MASS
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.ancillary.chemistry.apriori_grid import APRIORI, check_grid
from chocho_dask.formats.ancillary.chemistry.model_files import foreign_format
from chocho_dask.formats.ancillary.chemistry.model_levels import (
    EDGE_PRESSURES,
    MIDDLE_PRESSURES,
    formula_terms,
)
from chocho_dask.formats.ancillary.chemistry.model_stamps import (
    ModelTimes,
    is_at_overpass,
    read_stamps,
)
from chocho_dask.formats.files import open_netcdf

_GLYOXAL = re.compile(r"(^|[_\W])(glyoxal|glyx?|chocho|c2h2o2)($|[_\W])", re.IGNORECASE)
_METHYL = re.compile(r"methyl[_\W]?gly", re.IGNORECASE)
#: How variables start in GEOS-Chem's restart and boundary files, which may lie beside its output.
_NOT_OUTPUT = ("SpeciesRst_", "SpeciesBC_")
_MASS_TO_VOLUME = AIR_MOLAR_MASS / 58.036e-3
RATIOS = (
    dict.fromkeys(("molmol-1", "mol/mol", "molemole-1", "mole/mole", "v/v", "vmr", "ppv"), 1.0)
    | dict.fromkeys(("kgkg-1", "kg/kg"), _MASS_TO_VOLUME)
    | dict.fromkeys(("ppm", "ppmv", "umolmol-1", "umol/mol"), 1e-6)
    | dict.fromkeys(("ppb", "ppbv", "nmolmol-1", "nmol/mol"), 1e-9)
    | dict.fromkeys(("ppt", "pptv", "pmolmol-1", "pmol/mol"), 1e-12)
)
_PRESSURES = (
    *("ps", "sp", "aps", "psurf", "psfc", "surface_pressure"),
    *("met_psc2wet", "met_ps1wet", "lnsp"),
    *EDGE_PRESSURES,
    *MIDDLE_PRESSURES,
)
_TERRAINS = ("surface_altitude", "orog", "orography", "zs", "phis", "met_phis", "hgt", "z")


@dataclass(frozen=True, eq=False)
class ModelVariable:
    """One variable of one file."""

    path: Path
    name: str
    horizontal: tuple[str, str]
    #: The grid's size and some of its coordinates, by which grids are told apart.
    outline: Floats
    stamps: ModelTimes | None
    #: Its other dimensions that are longer than 1.
    vertical: tuple[str, ...]

    def has_grid_of(self, other: "ModelVariable") -> bool:
        return np.allclose(self.outline, other.outline, rtol=0, atol=1e-3)


class Contents(NamedTuple):
    """The variables that we need, listed once for each file that has them. All share a grid."""

    glyoxal: list[ModelVariable]
    pressure: list[ModelVariable]
    terrain: ModelVariable | None


class _File(NamedTuple):
    """What one file offers. A faulty variable is kept as its error, to be raised if needed."""

    glyoxal: dict[str, ModelVariable | InputError]
    #: Those of them that are mixing ratios.
    ratios: list[str]
    pressure: ModelVariable | InputError | None
    terrain: ModelVariable | InputError | None
    maps: list[str]


def read_contents(label: str, paths: Sequence[Path], name: str | None, terrain: bool) -> Contents:
    """`name` is glyoxal's variable, if the user gave it."""
    files = [_read_file(path, name, terrain) for path in paths]
    name = _choose(label, files, name)
    glyoxal = [_needed(file.glyoxal[name]) for file in files if name in file.glyoxal]
    first = glyoxal[0]
    for part in glyoxal:
        if len(part.vertical) != 1:
            raise InputError(
                part.path,
                f"{name} must run over levels, latitude, longitude and at most a time with units "
                f"such as 'hours since 2021-01-01'; its other dimensions are {part.vertical}",
            )
        if not part.has_grid_of(first):
            cause = f"its grid is not that of {first.path.name}"
            raise InputError(part.path, f"{cause}; give a pattern that matches one domain")
        if part.stamps is None and len(glyoxal) > 1:
            raise InputError(part.path, f"{name} has no times, so it cannot join other files")
    pressure = _beside(
        label,
        first,
        [file.pressure for file in files],
        "no surface pressure: add ps, sp or a surface_air_pressure, or give a folder that also "
        "holds the file with it, such as GEOS-Chem's StateMet or SatDiagnEdge",
    )
    best = min(_pressure_rank(first, part) for part in pressure)
    pressure = [part for part in pressure if _pressure_rank(first, part) == best]
    if not terrain:
        return Contents(glyoxal, pressure, None)
    lacking = (
        'no surface altitude, which surface_pressure = "model" needs: '
        "add a surface_altitude or a surface_geopotential"
    )
    return Contents(
        glyoxal, pressure, _beside(label, first, [x.terrain for x in files], lacking)[0]
    )


def _pressure_rank(glyoxal: ModelVariable, pressure: ModelVariable) -> tuple[bool, bool, bool]:
    """Lowest for one that is sampled like glyoxal, and that is the surface's own pressure."""
    name = pressure.name.lower()
    unlike = is_at_overpass(name) != is_at_overpass(glyoxal.name)
    return unlike, name in MIDDLE_PRESSURES, name in EDGE_PRESSURES


def volume_ratio(path: Path, glyoxal: cf.Variable) -> float:
    """What turns the variable into mol/mol."""
    return cf.scale(path, glyoxal, _ratios(glyoxal), "mol mol-1, ppbv, pptv or kg kg-1")


def _ratios(glyoxal: cf.Variable) -> dict[str, float]:
    """The factor to mol/mol by unit. For "1" or "1e-9", the standard name says mass or mole."""
    kind = cf.attribute(glyoxal, "standard_name").partition("_of_")[0]
    kind = "mole_fraction" if glyoxal.name == APRIORI else kind
    base = {"mole_fraction": 1.0, "mass_fraction": _MASS_TO_VOLUME}.get(kind)
    numbers = ("1", "1e-6", "1e-06", "1e-9", "1e-09", "1e-12")
    plain = {} if base is None else {number: base * float(number) for number in numbers}
    return {unit + dry: x for unit, x in RATIOS.items() for dry in ("", "dry", "dryair")} | plain


def _read_file(path: Path, name: str | None, terrain: bool) -> _File:
    if advice := foreign_format(path):
        raise InputError(path, advice)
    with open_netcdf(path) as dataset:
        check_grid(path, dataset)
        found = dataset.variables
        names = [x for x in found if (x == name if name else _is_glyoxal(found[x]))]
        stated = (formula_terms(found[x]).get("ps") for x in dataset.dimensions if x in found)
        pressure = next((found[x] for x in stated if x in found), None)
        if pressure is None:
            pressure = cf.find(dataset, _PRESSURES, ["surface_air_pressure"])
        return _File(
            {x: _describe(path, found[x]) for x in names},
            [x for x in names if cf.unit(found[x]) in _ratios(found[x])],
            None if pressure is None else _describe(path, pressure),
            _terrain(path, dataset) if terrain else None,
            [key for key, variable in found.items() if variable.ndim > 1],
        )


def _is_glyoxal(variable: cf.Variable) -> bool:
    standard = cf.attribute(variable, "standard_name")
    words = f"{variable.name} {standard} {cf.attribute(variable, 'long_name')}"
    named = _GLYOXAL.search(variable.name) or "_of_glyoxal_" in standard
    return bool(variable.ndim >= 3 and named and not _METHYL.search(words))


def _terrain(path: Path, dataset: netCDF4.Dataset) -> ModelVariable | InputError | None:
    """The surface altitude. A `z` that has levels is their geopotential, and is passed over."""
    variable = cf.find(dataset, _TERRAINS, ["surface_altitude", "surface_geopotential"])
    part = None if variable is None else _describe(path, variable)
    return None if isinstance(part, ModelVariable) and part.vertical else part


def _describe(path: Path, variable: cf.Variable) -> ModelVariable | InputError:
    try:
        horizontal, latitude, longitude = cf.coordinates(path, variable)
        stamps = read_stamps(path, variable)
    except InputError as error:
        return error
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    taken = (*horizontal, *(stamps.places[0] if stamps else ()))
    vertical = tuple(name for name, size in sizes.items() if name not in taken and size > 1)
    some = [x.flat[np.linspace(0, x.size - 1, 16).astype(int)] for x in (latitude, longitude % 360)]
    outline = np.nan_to_num(np.r_[[sizes[name] for name in horizontal], *some])
    return ModelVariable(path, variable.name, horizontal, outline, stamps, vertical)


def _choose(label: str, files: Sequence[_File], name: str | None) -> str:
    """Glyoxal's variable. Mixing ratios are preferred to emissions and rates named after it."""
    names = {key for file in files for key in file.glyoxal}
    if len(names) > 1:
        names = {key for file in files for key in file.ratios}
    if len(names) > 1:
        names = {key for key in names if not key.startswith(_NOT_OUTPUT)}
    if len(names) == 1:
        return names.pop()
    choices = sorted(names) or list(dict.fromkeys(key for file in files for key in file.maps))
    listed = ", ".join(choices[:40]) + ", ..." * (len(choices) > 40)
    problem = f"there is no variable {name}" if name else "cannot tell which variable is glyoxal"
    advice = f"set model_variable (--variable) to one of: {listed or '(none)'}"
    raise InputError(label, f"{problem}; {advice}")


def _needed(part: ModelVariable | InputError) -> ModelVariable:
    if isinstance(part, InputError):
        raise part
    return part


def _beside(
    label: str,
    glyoxal: ModelVariable,
    found: Sequence[ModelVariable | InputError | None],
    lacking: str,
) -> list[ModelVariable]:
    """Those of `found` that are on glyoxal's grid. `lacking` is the error if none was found."""
    if parts := [x for x in found if isinstance(x, ModelVariable) and x.has_grid_of(glyoxal)]:
        return parts
    for other in filter(None, found):
        part = _needed(other)
        raise InputError(part.path, f"{part.name} is not on the grid of {glyoxal.path.name}")
    raise InputError(label, lacking)
