"""A glyoxal profile, or the marine a priori, from a text table of height and mixing ratio."""

import functools
import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.amf.apriori import PPTV, STANDARD_PRESSURE, layer_means, standard_sigma
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary.cf import Stamp
from chocho_dask.formats.spreadsheet import Table, read_tables
from chocho_dask.formats.text import read_titled_table

log = logging.getLogger(__name__)

#: Each spelling's kind, and how many km, hPa or pptv it is.
_UNITS = {
    "km": ("km", 1.0),
    "m": ("km", 1e-3),
    "pa": ("hPa", 0.01),
    "kpa": ("hPa", 10.0),
    **dict.fromkeys(("hpa", "h pa", "h_pa", "mb", "mbar"), ("hPa", 1.0)),
    **dict.fromkeys(("ppt", "pptv", "pmol/mol", "pmol mol-1"), ("pptv", 1.0)),
    **dict.fromkeys(("ppb", "ppbv", "nmol/mol", "nmol mol-1"), ("pptv", 1e3)),
    **dict.fromkeys(("ppm", "ppmv"), ("pptv", 1e6)),
    **dict.fromkeys(("mol/mol", "mol mol-1"), ("pptv", 1e12)),
}
#: A unit in a heading. One that follows a number, as in "flight up to 12 km", is not a column's.
_UNIT = re.compile(
    r"(?<![^\W_])(?:(?<=-1 )|(?<!\d ))(?<![/'])"
    rf"({'|'.join(sorted(_UNITS, key=len, reverse=True))})"
    r"(?![^\W_]|[-/^]|\.\s*\w)"
)
_CONCENTRATION = re.compile(r"(?:molec\w*|[mnuµμ]?g)\W{0,2}c?m\W{0,2}[3³]|kg\W{1,2}kg")
_GLYOXAL = re.compile(r"(?<![a-z])(?:glyoxal|glyx?|chocho|c2h2o2)(?![a-z])")
_ANY_GAS = re.compile(r"(?:[\W_]|vmr|volume|mixing|ratio|profile|in)*")
_NOT_THE_VALUE = re.compile(
    r"err|unc|std|sigma|\N{GREEK SMALL LETTER SIGMA}|±|methyl|surf"
    r"|(?<![a-z])(?:sd|min|max)(?![a-z])"
)
_MISSING = re.compile(r"|nan|#?n/?a|null|none|-")
#: A comma before three digits may mark thousands.
_PLAIN_NUMBER = re.compile(
    r"[+-]?(?![1-9]\d{0,2},\d{3}$)(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d\d?)?", re.A
)


def read_profile(path: Path) -> tuple[Floats, Floats]:
    """Pressures in Pa and volume mixing ratios, from the surface up."""
    height, pptv, unit = read_columns(path, "hPa")
    if unit != "hPa":
        raise InputError(path, "its heading gives altitudes; give pressures in hPa instead")
    order = np.argsort(-height)
    hpa, pptv = height[order], pptv[order]
    if not (300 <= hpa[0] <= 1200 and hpa[-1] >= 0 and (np.diff(hpa) < 0).all()):
        raise InputError(
            path,
            f"its first column runs from {hpa[0]:g} to {hpa[-1]:g}, and should hold different "
            "pressures in hPa that start at the surface",
        )
    return hpa * 100, check_ratios(path, pptv) * PPTV


def read_columns(path: Path, unit: str) -> tuple[Floats, Floats, str]:
    """Heights in "km" or "hPa", mixing ratios in pptv, and which of the two the heights are in.

    A heading's units and order hold. Without one, heights in `unit` come first, and then pptv.
    """
    try:
        return _two_columns(path, unit)
    except InputError as error:
        try:
            lacks = functools.partial(_lacks, unit)
            table, *others = read_tables(path, lacks, limits.MAX_TEXT_BYTES)
        except InputError:
            raise error from None
    if others:
        raise InputError(path, "several of its sheets hold a profile; keep one")
    return _named_columns(table, unit)


def _two_columns(path: Path, unit: str) -> tuple[Floats, Floats, str]:
    table, titles = read_titled_table(path, limit=limits.MAX_TEXT_BYTES)
    if table.shape[1] != 2 or len(table) < 2:
        wider = "a wider table needs headings such as 'pressure (hPa)' and 'glyoxal (pptv)'"
        cause = f"expected two or more lines of two numbers: {unit}, then pptv"
        raise InputError(path, cause + f"; {wider}" * (table.shape[1] > 2))
    heading = [line.lower() for line in titles if re.search(r"[^\W\d]", line)][-2:]
    if heading and (odd := _CONCENTRATION.search(heading[-1])):
        raise InputError(path, f"its heading says {odd[0]}; give volume mixing ratios, as in pptv")
    height = _stated(path, heading, ("km", "hPa")) or (unit.lower(), -1, 0)
    ratio = _stated(path, heading, ("pptv",)) or ("pptv", -1, 0)
    # A title such as "glyoxal in pptv against hPa" says nothing of the order.
    swapped = ratio[1] == height[1] and ratio[2] < height[2]
    swapped = swapped and not re.search(
        r"\b(?:against|vs|versus|over|by|of|at)\b", heading[ratio[1]]
    )
    heights, ratios = table.T[::-1] if swapped else table.T
    log.info("Profile %s: %d heights in %s, with %s.", path, len(table), height[0], ratio[0])
    unit, factor = _UNITS[height[0]]
    return heights * factor, ratios * _UNITS[ratio[0]][1], unit


def _candidates(unit: str, header: Sequence[str]) -> tuple[dict[int, str], dict[int, str]]:
    """The columns of heights and those of glyoxal, each with its unit."""
    names = [name.lower() for name in header]
    units = {
        index: found[0]
        for index, name in enumerate(names)
        if len(found := _UNIT.findall(name)) == 1 and not _NOT_THE_VALUE.search(name)
    }
    kinds = {
        kind: {index: own for index, own in units.items() if _UNITS[own][0] == kind}
        for kind in ("km", "hPa", "pptv")
    }
    named = {n: own for n, own in kinds["pptv"].items() if _GLYOXAL.search(names[n])}
    plain = {
        n: own for n, own in kinds["pptv"].items() if _ANY_GAS.fullmatch(_UNIT.sub("", names[n]))
    }
    return kinds[unit] or kinds["hPa"] or kinds["km"], named or plain


def _lacks(unit: str, header: Sequence[str]) -> list[str]:
    found = zip(("height", "glyoxal"), _candidates(unit, header), strict=True)
    return [name for name, columns in found if not columns]


def _named_columns(table: Table, unit: str) -> tuple[Floats, Floats, str]:
    """As `read_columns`, for a wider table or one with gaps. Rows with a gap are left out."""
    chosen: dict[int, str] = {}
    for columns in _candidates(unit, table.header):
        if len(columns) != 1:
            names = " and ".join(repr(table.header[index]) for index in columns)
            raise InputError(table.path, f"cannot choose among the columns {names}; keep one")
        chosen |= columns
    rows, decimal_signs = [], set[str]()
    for line, cells in table.rows.items():
        pair = [cells[index].lower() for index in chosen]
        if not any(map(_MISSING.fullmatch, pair)):
            if odd := [cell for cell in pair if not _PLAIN_NUMBER.fullmatch(cell)]:
                raise table.error(line, f"{odd[0][:40]!r} is no plain number")
            decimal_signs |= set("".join(pair)) & {",", "."}
            rows.append([float(cell.replace(",", ".")) for cell in pair])
    if len(decimal_signs) > 1:
        raise InputError(table.path, "its numbers hold both points and commas; write points")
    if len(rows) < 2:
        raise InputError(table.path, "it needs two or more rows with a height and a mixing ratio")
    names = " and ".join(repr(table.header[index]) for index in chosen)
    log.info("Profile %s: %d rows of %s.", table.path, len(rows), names)
    if gaps := len(table.rows) - len(rows):
        log.warning("%s: %d rows without a value are left out", table.path, gaps)
    (unit, per_height), (_, per_ratio) = (_UNITS[own] for own in chosen.values())
    heights, ratios = np.array(rows).T
    return heights * per_height, ratios * per_ratio, unit


def check_ratios(path: Path, pptv: Floats) -> Floats:
    if not (pptv.min() >= 0 and 0.1 <= pptv.max() <= 1e5):
        cause = f"mixing ratios run from {pptv.min():g} to {pptv.max():g} pptv"
        advice = "give them in pptv or name their unit in a heading, with none negative"
        raise InputError(path, f"{cause}; {advice}")
    if (fills := pptv[np.isin(pptv.round(3), (999.9, 999.99, 999.999, 9999, 9999.9, 99999))]).size:
        raise InputError(path, f"{fills[0]:g} looks like a fill value; delete its line")
    return pptv


def _stated(
    path: Path, heading: Sequence[str], kinds: Collection[str]
) -> tuple[str, int, int] | None:
    """The unit of those kinds that the heading's last line with any names, and where."""
    for number, line in reversed(list(enumerate(heading))):
        found = [match for match in _UNIT.finditer(line) if _UNITS[match[1]][0] in kinds]
        if len({_UNITS[match[1]] for match in found}) > 1:
            names = " and ".join(dict.fromkeys(match[1] for match in found))
            raise InputError(path, f"its heading names {names}; leave one unit for each column")
        if found:
            return found[0][1], number, found[0].start()
    return None


#: The range of heights, and of the one nearest the surface, in each unit.
_HEIGHTS = {"km": ((-0.5, 100), (-0.5, 1)), "hPa": ((0, 1100), (900, 1100))}


def read_sea_profile(path: Path, height_unit: str) -> Floats:
    """Volume mixing ratios on the 40 layers. `height_unit` holds unless the file names one."""
    return _load(Stamp.of(path), height_unit)


@functools.lru_cache(maxsize=1)
def _load(stamp: Stamp, height_unit: str) -> Floats:
    path = stamp.path
    height, pptv, height_unit = read_columns(path, height_unit)
    (low, high), (start_low, start_high) = _HEIGHTS[height_unit]
    start = height.min() if height_unit == "km" else height.max()
    if height.min() < low or height.max() > high or not start_low <= start <= start_high:
        raise InputError(
            path,
            f"heights from {height.min():g} to {height.max():g} are not a profile in "
            f"{height_unit} that starts within 1 km of the sea; "
            "check the order of the columns, and see sea_profile_height",
        )
    if np.unique(height).size != height.size:
        raise InputError(path, "a height occurs twice")
    check_ratios(path, pptv)
    sigma = standard_sigma(height) if height_unit == "km" else height * 100 / STANDARD_PRESSURE
    profile = layer_means(sigma, pptv * PPTV)
    if not profile.any():
        raise InputError(path, "the profile has no glyoxal above sea level")
    return profile
