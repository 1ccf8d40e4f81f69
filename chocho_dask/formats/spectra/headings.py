"""Text tables of spectra: which column holds the wavelengths, in what unit, in air or vacuum."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.formats.text import read_titled_table
from chocho_dask.spectroscopy.spectrum import air_to_vacuum

log = logging.getLogger(__name__)

# These patterns are for text that has been through `_words`.
_WAVELENGTH = r"(?:wave ?len\w*|lambdas?|λ|\b(?:wl|wvl|wav|wave|lam)\b)"
_AXIS_WORD = rf"{_WAVELENGTH}|wave ?n|offset|delta"
_AXIS = re.compile(rf"{_AXIS_WORD}|^(?:air |vacuum )?(?:nm|å)\b")
#: Headings of values, which may name a wavelength too, and of columns that are not needed.
_VALUES = re.compile(r"sigma|\N{GREEK SMALL LETTER SIGMA}|xs|cross|abs")
_BESIDE = re.compile(r"err|uncert|std|precision|^(?:index|row|no|n|id)$|flag|^temperature\b|^$")
#: The words that may stand between "wavelengths" and "air" in a statement about them.
_LINKS = (
    r"are|is|all|given|stated|listed|measured|refer|to|in|for|of|scale|axis|grid|values|units?"
    r"|medium|reference|standard|dry|nm|nanomet\w+|å|angstr\w+"
)
#: Ways to say in a comment what the wavelengths are, as opposed to "measured in synthetic air".
_STATEMENT = re.compile(
    rf"(?:{_WAVELENGTH}|^medium)(?: (?:{_LINKS}))* (air|vacuum)\b(?! (?:broad|mass|press))"
    rf"|(?<!from )\b(air|vacuum) {_WAVELENGTH}"
)
_CONVERTED = re.compile(
    r"\b(?:(?:converted|conversion|shifted)(?: \w+){0,4}|air|vacuum) (?:to|into|2) (air|vacuum)\b"
)
#: A medium that the wavelengths are not in: "not converted to vacuum", "originally in air".
_DENIED = re.compile(
    r"\b(?:not|no|never|without|needs?|must|should|before|(?:to|for)(?= conver)|original\w*)"
    rf"(?: (?:be|been|yet|on|from|data|conver\w+|shifted|corrected|{_LINKS}|{_WAVELENGTH}))*"
    r" (?:air|vacuum)(?: to \w+)?"
)

#: A line that describes one column: "Column 2: ...", "2nd column = ..." or "X-Axis = ...".
_LEGEND = re.compile(
    r"(?:col(?:umn)?\.? ?#?(\d\d?)|(\d\d?)(?:st|nd|rd|th|\.) col(?:umn)?|([xy])[ -]axis)\b\W*(.*)",
    re.IGNORECASE,
)
#: What may part a header's cells, from the most certain to the least.
_SEPARATORS = (
    r"[;\t|]|,(?![^(\[]*[)\]])",
    r" {2,}",
    r" +(?![ (\[])(?![^(\[]*[)\]])",
    r"(?<=[)\]]) +(?![ (\[])",
    r" +(?![^(\[]*[)\]])",
)
#: A header's names may stand this many lines above the numbers, over units and rules.
_HEADER_LINES = 4
#: Two columns are the same wavelengths within this, in nm. Air and vacuum differ by 0.07 or more.
_SAME = 0.03


class SpectrumColumns(NamedTuple):
    """A table's axis [line] and values [line, column], and "air" or "vacuum" if it says which."""

    axis: Floats
    values: Floats
    medium: str | None


def read_columns(path: Path, *, allow_nan: bool = False, to_nm: bool = True) -> SpectrumColumns:
    """A text table whose first column is its axis, unless its header says otherwise.

    Columns such as errors are dropped. Of several kinds of wavelength, those in vacuum are taken.
    """
    table, titles = read_titled_table(path, allow_nan=allow_nan)
    titles = [line[:10_000].lstrip("#%!;*/ ") for line in titles[-500:]]
    names = _names(titles, table)
    axes = [at for at, name in enumerate(names) if _is_axis(name, table[:, at])] or [0]
    if not to_nm:
        return SpectrumColumns(table[:, axes[0]], table[:, _value_columns(names, axes[:1])], None)

    in_nm = {at: _in_nanometres(table[:, at], names[at]) for at in axes}
    at = next((at for at in axes if _medium_in(names[at]) == "vacuum"), axes[0])
    wavelength, medium = in_nm[at]
    # The numbers themselves show when two columns are the same wavelengths in air and in vacuum.
    for other, column in enumerate(table.T[:8]):
        with np.errstate(all="ignore"):
            readings = (in_nm[other][0] if other in in_nm else column, 1e7 / column)
        for reading in readings:
            if _are_same(air_to_vacuum(wavelength), reading):
                wavelength, medium = reading, "vacuum"
            elif _are_same(wavelength, air_to_vacuum(reading)):
                medium = "vacuum"
            elif not _are_same(wavelength, reading):
                continue
            axes.append(other)
    values = _value_columns(names, axes)
    if len(values) == 1 and len(names) > 2:
        log.info("%s: the values are read from column %d", path.name, values[0] + 1)
    return SpectrumColumns(wavelength, table[:, values], medium or stated_medium(path, titles))


def stated_medium(path: Path, lines: list[str]) -> str | None:
    """The medium, "air" or "vacuum", that a file's comments give its wavelengths, if any."""
    sentences = [_words(part) for line in lines for part in re.split(r";|\. ", line[:500])]
    sentences = [_DENIED.sub("", sentence) for sentence in sentences]
    converted = {medium for one in sentences for medium in _CONVERTED.findall(one)}
    stated = {"".join(found) for one in sentences for found in _STATEMENT.findall(one)}
    if len(media := converted or stated) > 1:
        message = "%s: its comments name both air and vacuum wavelengths, so they are not obeyed"
        log.warning(message, path)
    return media.pop() if len(media) == 1 else None


def names_air(path: Path) -> bool:
    """Whether a file's name hints at air wavelengths, as in no2_220K_air.xs."""
    return {"air", "vacuum"} & set(_words(path.stem).split()) == {"air"}


def _words(text: str) -> str:
    """Lower-case words with blanks between: "lambdaVac_[nm]" becomes "lambda vacuum nm"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    glued = r"lambda|length|wave|wvl|wav|wl|λ|nm"
    text = re.sub(rf"({glued})(?=air|vac|in(?:air|vac))(?:in)?", r"\1 ", text)
    text = re.sub(rf"(air|vac(?:uum)?)(?={glued}|2)", r"\1 ", text)
    text = re.sub(r"(?<= )2(?=air|vac)", "2 ", text)
    text = " ".join(re.findall(r"[^\W_]+", text))
    return re.sub(r"\b(?:vac(?:uum|uo)?|vakuum)\b", "vacuum", re.sub(r"\bluft\b", "air", text))


def _medium_in(heading: str) -> str | None:
    media = {"air", "vacuum"} & set(_DENIED.sub("", _words(heading)).split())
    return media.pop() if len(media) == 1 else None


def _names(titles: list[str], table: Floats) -> list[str]:
    """Each column's heading, with any units beneath it. All are empty if there is no header."""
    count = table.shape[1]
    # A column that a legend passes over still holds values, as in a table with one for each row.
    legend = ["values"] * count
    for match in filter(None, map(_LEGEND.match, titles)):
        number = " xy".index(match[3].lower()) if match[3] else int(match[1] or match[2])
        if 1 <= number <= count:
            legend[number - 1] = match[4]
    header = [""] * count
    for line in reversed(titles[-_HEADER_LINES:]):
        splits = (re.split(pattern, line.strip(" |").rstrip(",;\t ")) for pattern in _SEPARATORS)
        cells = next((cells for cells in splits if len(cells) == count), None)
        if cells is None or _LEGEND.match(line) or not re.search(r"[^\W\d_]", line):
            continue
        cells = [cell.strip(' "') for cell in cells]
        header = [f"{cell} {below}".strip() for cell, below in zip(cells, header, strict=True)]
        # A row of units has no word for wavelength, so the names are still further up.
        if re.search(_AXIS_WORD, _words(line)):
            break
    for names in (header, legend):
        if any(map(_is_axis, names, table.T)):
            return names
    return [""] * count


def _is_axis(name: str, column: Floats) -> bool:
    """The numbers must suit the name, which may be a mere word of a title."""
    if not _AXIS.search(words := _words(name)) or _VALUES.match(words):
        return False
    steps = np.diff(column[~np.isnan(column)])
    return bool((np.abs(column) > 0.1).any() and ((steps >= 0).all() or (steps <= 0).all()))


def _value_columns(names: list[str], axes: list[int]) -> list[int]:
    """The columns that are no axis. If only one of them is not an error or the like, that one."""
    others = [at for at in range(len(names)) if at not in axes]
    wanted = [at for at in others if not _BESIDE.search(_words(names[at]))]
    return wanted if len(wanted) == 1 else others


def _in_nanometres(axis: Floats, heading: str) -> tuple[Floats, str | None]:
    """An axis in nm, and the medium that its heading names or implies."""
    text, medium = heading.lower(), _medium_in(heading)
    # Numbers from 100 to 1500 can only be nm, whatever unit the heading names.
    if not 100 < np.median(np.nan_to_num(axis)) < 1500:
        if re.search(r"wave[ _]?n|cm\W*-1|1/cm", text) and not (axis <= 0).any():
            return 1e7 / axis, medium or "vacuum"
        if re.search(r"å|angstr|[(\[]a[)\]]| a$", text):
            return axis / 10, medium
        if re.search(r"[µμ]m|\bum\b|micro", text):
            return axis * 1000, medium
    return axis, medium


def _are_same(wavelength: Floats, other: Floats) -> bool:
    same = (np.abs(wavelength - other) < _SAME) & (other > 100)
    return bool(same.any() and (same | np.isnan(wavelength + other)).all())
