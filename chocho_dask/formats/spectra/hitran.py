"""HITRAN's cross-sections: a header line, then values on an even grid of wavenumbers."""

import logging
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.spectra.samples import UV_VISIBLE
from chocho_dask.formats.text import first_text, read_text
from chocho_dask.settings.fit import GLYOXAL_NAMES

log = logging.getLogger(__name__)

#: Where the molecule, the two wavenumbers, the count and the temperature end. Fields may touch.
_ENDS = (20, 30, 40, 47, 54)
_FIELDS = re.compile(
    r"\s*(\S*[A-Za-z]\S*)\s+(\d+\.\d*)\s+(\d+\.\d*)\s+(\d+)\s+(\d{2,4}(?:\.\d*)?)(?:\s.*)?"
)
#: Values take ten characters each, so they may touch too. Fortran drops the E before three digits.
_VALUE = re.compile(
    r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d\d?(?:\d(?!\.))?|[+-]\d{3}(?!\.))?", re.I | re.A
)
_LETTERS = re.compile(r"^.*[A-CF-Za-cf-z#!%].*$", re.M)
_COMMENT = re.compile(r"\s*(?:[!#%;*]|```|$)")
#: An absorber's name, and what HITRAN calls that molecule.
_MOLECULES = (
    (GLYOXAL_NAMES, r"c2h2o2|chocho|ochcho|hcocho|\(cho\)2|\(hco\)2|glyoxal"),
    (r"no2", r"no2"),
    (r"o3", r"o3"),
    (r"o4|o2.?o2", r"o4|o2.?o2"),
    (r"h2o", r"h2o"),
)


@dataclass(frozen=True)
class _Header:
    molecule: str
    #: In cm-1.
    first: float
    last: float
    count: int
    kelvin: float

    @property
    def is_visible(self) -> bool:
        return self.first < 1e7 / UV_VISIBLE[0] and self.last > 1e7 / UV_VISIBLE[1]

    def __str__(self) -> str:
        return f"{self.molecule} at {self.kelvin:g} K from {self.first:g} to {self.last:g} cm-1"


def _header(line: str) -> _Header | None:
    """Parse a header by HITRAN's fixed columns, even without leading blanks, or by its words."""
    line = line[:200].rstrip()
    for lost in range(_ENDS[0]):
        padded = " " * lost + line
        cells = [padded[start:end] for start, end in zip((0, *_ENDS), _ENDS, strict=False)]
        whole = all(cell[-1:].isdigit() for cell in cells[1:])
        if whole and (match := _FIELDS.fullmatch(" ".join(cells))):
            break
    else:
        match = _FIELDS.fullmatch(line)
    if match and float(match[2]) < float(match[3]) and int(match[4]) > 1:
        return _Header(match[1], float(match[2]), float(match[3]), int(match[4]), float(match[5]))
    return None


def is_hitran(path: Path) -> bool:
    """Whether the content is HITRAN's. A table in nm under a leftover HITRAN header is not."""
    lines = [line for line in first_text(path).split("\n") if not _COMMENT.match(line)][:20]
    for line, below in pairwise(lines):
        if (header := _header(line)) and (value := _VALUE.search(below)):
            first = _floats([value[0]])[0]
            # A range beyond 800 is in cm-1, not nm: O2-O2's file begins at 1150 to 1950 cm-1.
            wavenumbers = header.last > 2500 or header.first > UV_VISIBLE[1]
            return bool(abs(first) < 1e-10 or (wavenumbers and abs(first - header.first) < 1))
    return False


def read_hitran(path: Path, name: str | None = None) -> tuple[Floats, Floats]:
    """Vacuum wavelengths in nm, falling, and the values. `name` is that of the absorber."""
    sections = _sections(path, read_text(path, limits.MAX_HITRAN_BYTES))
    usable = [section for section in sections if section[0].is_visible]
    listed = "; ".join(str(section[0]) for section in (usable or sections)[:5])
    if not usable:
        raise InputError(path, f"this HITRAN file has nothing in the UV or visible: {listed}")
    if len(usable) > 1:
        cause = f"this HITRAN file holds {len(usable)} spectra ({listed})"
        raise InputError(path, f"{cause}; keep one, from its header line to the next")
    header, line, body = usable[0]
    for absorber, molecule in _MOLECULES if name else ():
        if re.match(absorber, str(name), re.I) and not re.fullmatch(
            molecule, header.molecule, re.I
        ):
            raise InputError(path, f"its header says {header.molecule}, but the absorber is {name}")
    wavenumber, values = _grid(path, header, _values(path, line, body))
    log.info("%s: HITRAN's %s, converted to nm in vacuum", path.name, header)
    return 1e7 / wavenumber[wavenumber > 0], values[wavenumber > 0]


def _sections(path: Path, text: str) -> list[tuple[_Header, int, str]]:
    """Each header, the number of its line, and the text up to the next."""
    if not text.isascii():
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    sections: list[tuple[_Header, int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        worded = _LETTERS.match(line)
        if worded and not _COMMENT.match(line) and (header := _header(line)):
            if header.count > limits.MAX_HITRAN_VALUES:
                most = limits.MAX_HITRAN_VALUES
                raise InputError(path, f"has more than the limit of {most} values for HITRAN")
            sections.append((header, number, []))
        elif sections:
            sections[-1][2].append("" if _COMMENT.match(line) else line)
    return [(header, number, "\n".join(lines)) for header, number, lines in sections]


def _values(path: Path, line: int, body: str) -> Floats:
    rest = _VALUE.sub(" ", body)
    if fault := re.search(r"\S+", rest):
        number = line + 1 + rest.count("\n", 0, fault.start())
        raise InputError(path, f"line {number}: {fault[0][:40]!r} is no part of a number")
    return _floats(_VALUE.findall(body))


def _floats(texts: list[str]) -> Floats:
    return np.array(re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", " ".join(texts)).split(), float)


def _grid(path: Path, header: _Header, values: Floats) -> tuple[Floats, Floats]:
    count = header.count
    if len(values) == 2 * count and values[::2].min() > 1:
        return values[::2], values[1::2]  # Collision-induced absorption, as of O2-O2, has pairs.
    # The last line may be filled up with zeros.
    if not count <= len(values) < count + 10 or values[count:].any():
        raise InputError(
            path,
            f"its HITRAN header announces {count} values, and {len(values)} follow; "
            "download it again",
        )
    if (largest := np.abs(values).max()) > 1e-10:
        cause = f"it holds {largest:g}, which is no cross-section; the file may be cut short"
        raise InputError(path, cause)
    return np.linspace(header.first, header.last, count), values[:count]
