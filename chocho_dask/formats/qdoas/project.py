"""Reading a QDOAS project file: its project and window, and the options that we cannot follow."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from chocho_dask.errors import InputError
from chocho_dask.formats.xml_file import read_xml


class Rule(NamedTuple):
    """Attributes of an element, the values that change nothing, and what happens otherwise."""

    element: str
    attributes: str
    harmless: tuple[str | float, ...]
    instead: str


_OFF = ("false", "none", 0)
_XS = "cross_sections/cross_section"
_SHIFT = "shift_stretches/shift_stretch"
_SHIFT_RULES = (
    Rule(_SHIFT, "stfit", (*_OFF, "1st"), "the stretch is of first order"),
    Rule(_SHIFT, "shini stini stini2", _OFF, "shift and stretch start from zero"),
    Rule(_SHIFT, "shmin shmax", _OFF, "these bounds on the shift are not applied"),
    Rule(".//gap", "min", (), "the gap that starts there is fitted with the rest"),
)

PROJECT = (
    Rule("selection/sza", "delta", _OFF, "no spectrum is skipped"),
    Rule("selection/record", "min max", _OFF, "all records are fitted"),
    Rule("selection/elevation", "min max", _OFF, "all viewing angles are fitted"),
    Rule("selection/cloud", "min", _OFF, "clouds do not select spectra"),
    Rule("selection/cloud", "max", (0, 1), "clouds do not select spectra"),
    Rule("selection/geolocation", "selected", _OFF, "choose a region with `chocho run --bbox`"),
    Rule("analysis", "method", ("odf",), "optical density is fitted"),
    Rule("analysis", "unit", ("nm",), "shifts are in nm"),
    Rule("analysis", "interpolation", ("spline",), "interpolation is by cubic spline"),
    Rule("analysis", "converge", (1e-4,), "the fit has its own convergence test"),
    Rule("analysis", "max_iterations", _OFF, "the fit has its own limit on iterations"),
    Rule("lowpass_filter", "selected", _OFF, "spectra are not filtered"),
    Rule("highpass_filter", "selected", _OFF, "spectra are not filtered"),
    Rule("instrumental/tropomi", "trackSelection", (), "all rows are fitted"),
    Rule("instrumental/tropomi", "calib", (), "wavelengths come from the L1b files"),
    Rule("instrumental/tropomi", "instr", (), "no transmission function is applied"),
    Rule("slit", "fwhmcor", _OFF, "resolutions are not matched; fit.resol fits their difference"),
)

CALIBRATION = (
    Rule(".", "method", ("odf",), "optical density is fitted"),
    Rule("window", "division", ("contiguous",), "the sub-windows are contiguous and equal"),
    Rule("preshift", "calculate", _OFF, "no first shift is searched for"),
    Rule("linear", "offpoly", ("none",), "the calibration fits no offset"),
    *_SHIFT_RULES,
)

WINDOW = (
    Rule(".", "kurucz", (*_OFF, "ref"), "the reference is calibrated, and not each spectrum"),
    Rule("files", "saveresiduals", _OFF, "residuals are not saved"),
    Rule(_XS, "subtract_flag", _OFF, "nothing is subtracted from the cross-section"),
    Rule(_XS, "cstrncc", _OFF, "the column is fitted, not taken from another window"),
    Rule(_XS, "ccmin ccmax", _OFF, "the column has no bounds"),
    Rule(_XS, "amftype", _OFF, "QDOAS's air mass factors are not applied"),
    Rule("nonlinear", "solfit solinit", _OFF, "the reference is not scaled"),
    Rule("nonlinear", "o0fit o1fit o2fit", _OFF, "only linear offsets exist: fit.offset_terms"),
    Rule("nonlinear", "o0init o1init o2init", _OFF, "no fixed offset is applied"),
    Rule("nonlinear", "comfit cominit", _OFF, "add the common residual as an absorber"),
    Rule("nonlinear", "u1fit u2fit u1init u2init", _OFF, "no undersampling term is fitted"),
    Rule("nonlinear", "resolinit", _OFF, "no fixed change of slit width is applied"),
    Rule("outputs/output", "sfact", (0, 1), "columns are scaled as in the L2 product"),
    Rule("outputs/output", "rescol", _OFF, "no residual column is added"),
    Rule("outputs/output", "vcol", _OFF, "vertical columns come from `chocho run`"),
    *_SHIFT_RULES,
)


def unhonoured(parent: Element, rules: tuple[Rule, ...]) -> Iterator[str]:
    """One line for each option under `parent` that the rules object to."""
    for rule in rules:
        for element in parent.findall(rule.element):
            for attribute in rule.attributes.split():
                value = element.get(attribute, "").strip()
                if value and _comparable(value) not in rule.harmless:
                    line = note(element, attribute, rule.instead)
                    inside = parent.tag == "calibration" and element is not parent
                    yield f"calibration {line}" if inside else line


def note(element: Element, attribute: str, instead: str) -> str:
    """Name an option as the project's file spells it, and say what happens in its place."""
    symbol = f" {element.get('sym')}" if "sym" in element.attrib and attribute != "sym" else ""
    line = f'{element.tag}{symbol} {attribute}="{element.get(attribute, "")}": {instead}'
    return " ".join(line.split())


def _comparable(value: str) -> str | float:
    try:
        return float(value.lower().replace(",", ".").replace("d", "e"))
    except ValueError:
        return value.lower()


#: QDOAS has two names for each band.
_BANDS = ("BAND3", "BAND4", "BAND5", "BAND6", "UVIS1", "UVIS2", "NIR1", "NIR2")


class Project:
    """The first enabled project and analysis window, and the notes that converting them leaves."""

    def __init__(self, path: Path) -> None:
        root = read_xml(path)
        if root.tag != "qdoas":
            raise InputError(path, f"this is no QDOAS project: it starts with <{root.tag}>")
        self.path = path
        self.notes: list[str] = []
        self._folders = {p.get("index"): (p.text or "").strip() for p in root.findall("paths/path")}
        self.element = self._first_enabled(root, "project")
        self._check_instrument()
        self.window = self._first_enabled(self.element, "analysis_window")

    def _first_enabled(self, parent: Element, tag: str) -> Element:
        enabled = [element for element in parent.findall(tag) if not is_on(element, "disable")]
        if not enabled:
            raise InputError(self.path, f"has no enabled {tag}")
        for other in enabled[1:]:
            self.note(other, "name", f"only the first, {enabled[0].get('name')}, is converted")
        return enabled[0]

    def _check_instrument(self) -> None:
        instrument = child(self.element, "instrumental").get("format")
        band = child(self.element, "instrumental/tropomi").get("band")
        name = f"project {self.element.get('name')!r}"
        if instrument != "tropomi":
            raise InputError(self.path, f"{name} is for the format {instrument!r}, not TROPOMI")
        if band not in _BANDS:
            raise InputError(
                self.path, f"{name} is for {band!r}; only BAND3 to BAND6 can be fitted"
            )

    def note(self, element: Element, attribute: str, instead: str) -> None:
        self.notes.append(note(element, attribute, instead))

    def number(self, element: Element, attribute: str, default: float = 0.0) -> float:
        text = element.get(attribute, "").strip()
        try:
            value = float(text.lower().replace(",", ".").replace("d", "e")) if text else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(self.path, note(element, attribute, "this is no number"))
        return value

    def degree(self, element: Element, attribute: str) -> float | None:
        """The degree of a polynomial; None if there is no polynomial."""
        absent = element.get(attribute, "") in ("", "none")
        return None if absent else self.number(element, attribute)

    def file(self, element: Element, attribute: str) -> Path | None:
        """The absolute path of a file named from the project's folder, or by %0 to %9 (<paths>)."""
        name = element.get(attribute, "").strip()
        if not name:
            return None
        if prefix := re.match(r"%(\d)", name):
            if prefix[1] not in self._folders:
                raise InputError(self.path, note(element, attribute, "<paths> lacks that index"))
            name = self._folders[prefix[1]] + name[2:]
        path = self.path.absolute().parent / name.replace("\\", "/")
        path = Path(os.path.realpath(path.parent)) / path.name
        if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on overlong names.
            self.note(element, attribute, f"there is no file {path}; correct it in the settings")
        return path


def child(parent: Element, path: str) -> Element:
    """The element at `path`, or an empty one: QDOAS takes what is absent as zero or off."""
    element = parent.find(path)
    return Element(path.rpartition("/")[2].partition("[")[0]) if element is None else element


def is_on(element: Element, attribute: str) -> bool:
    return element.get(attribute) == "true"
