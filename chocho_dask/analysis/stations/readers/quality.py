"""Leaving out the values that a station file's own flags call unusable.

Networks give the same code different meanings, so a flag is applied only by what its file says.
"""

import logging
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chocho_dask.analysis.stations.readers.headings import other_gas, words
from chocho_dask.analysis.stations.readers.records import Columns
from chocho_dask.analysis.stations.readers.units import number, plain
from chocho_dask.arrays import Array, Floats, Mask

log = logging.getLogger(__name__)

_FLAG_WORD = re.compile(r"\w*flags?|q[acf]|quality|validity|status|(?:in)?valid|(?:un)?usable")
_OF_ANOTHER_QUANTITY = re.compile(r"slant|vmr|mixing|conc\w*|surface|strat\w*|profile|partial")
_BAD = re.compile(
    r"\b(?:un(?:usable|useable|reliable)|invalid|bad|reject\w*|discard\w*|exclude\w*|fail\w*|"
    r"erroneous|corrupt\w*|(?:not|don'?t|never)(?: to)?(?: be)? (?:used?|use?able|valid|good|ok))\b"
)
_GOOD = re.compile(r"\b(?:good|valid|use?able|ok|pass\w*|no|not|without)\b")
_CODE = r"-?\d+(?!\.\d|\w)"
#: One code, a list, a range or a limit: "2", "20, 21 or 22", "20-22", ">= 2", "2 and above".
_CODES = (
    rf"(?<![\w.])(?:[<>!]=? ?)?{_CODE}(?: ?(?:-|to|\.\.|,|/|&|,? ?(?:or|and)) ?\d+\b)*"
    r"(?:\+| (?:and|or) (?:above|higher|more|greater))?"
)
_LIMITS = {
    ">=": operator.ge,
    "<=": operator.le,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}


@dataclass(frozen=True)
class Rating:
    """A column or variable that rates each value."""

    name: str
    #: Numbers, or for a table the text of its cells.
    values: Array
    #: What the file says about it.
    description: str = ""
    #: CF's `flag_meanings`, each with the values that it applies to.
    meanings: Sequence[tuple[str, Mask]] = ()


def rates_glyoxal(name: str) -> bool:
    """Whether a heading is that of a flag, and not of one for another gas or quantity."""
    found = words(name)
    elsewhere = other_gas(name) or any(map(_OF_ANOTHER_QUANTITY.fullmatch, found))
    return any(map(_FLAG_WORD.fullmatch, found)) and not elsewhere


def described(name: str, remark: str, notes: Iterable[str]) -> str:
    """A flag's own `remark`, and the comments that name it, with the lines of codes under them."""
    own, kept, follows = " ".join(words(name)), [remark], False
    for note in (plain(x[:2000]).lstrip("#;* \t") for x in notes):
        subject = re.split(r"[:=\d]", note.replace(name, ""))[0]
        named = own in " ".join(words(note)) or rates_glyoxal(subject)
        is_limit = re.match(r"[UL]LOD_", note)  # ICARTT's codes stand in the column itself.
        follows = bool(follows and re.match(rf"(?:- )?{_CODES}", note))
        if follows := follows or (named and not is_limit and not other_gas(subject, surely=True)):
            kept.append(note)
    return "\n".join(kept)


def screen(path: Path, columns: Columns, flags: Iterable[Rating]) -> Columns:
    """Leave out what a flag calls unusable. A flag whose codes are not explained is reported."""
    present = np.isfinite(columns.values)
    unusable, unexplained = np.zeros(len(present), bool), []
    for flag in flags:
        meanings = list(_meanings(flag))
        for meaning, which in meanings:
            unusable |= which & present & _is_bad(meaning)
        if not any(_is_bad(x) or _GOOD.search(x) for x, _ in meanings):
            unexplained.append(flag.name)
            if len(np.unique(flag.values[present])) > 1:
                message = "%s does not say which values of %r are unusable, so all are kept"
                log.warning(message, path, flag.name[:60])
    values = np.where(unusable, np.nan, columns.values)
    if unusable.any() and np.isnan(values).all():
        log.warning("%s calls all %d values of a series unusable", path, unusable.sum())
    count = columns.unusable + int(unusable.sum())
    return replace(columns, values=values, unusable=count, unapplied=tuple(unexplained))


def _is_bad(meaning: str) -> bool:
    """The first verdict counts, so "good (bad scans removed)" and "not rejected" are usable."""
    bad = _BAD.search(meaning)
    good = bad and _GOOD.search(meaning[: bad.start()].rpartition(",")[2])
    return bool(bad and not good)


def _meanings(flag: Rating) -> Iterator[tuple[str, Mask]]:
    """Each meaning that the file gives, in lower case, with the values that it applies to."""
    yield from ((text.lower().replace("_", " "), which) for text, which in flag.meanings)
    if flag.values.dtype.kind == "f":
        codes = flag.values
    else:
        cells = np.array([cell.lower().replace("_", " ") for cell in flag.values], str)
        truth = {"true": "1", "yes": "1", "false": "0", "no": "0"}
        codes = np.array([number(truth.get(x, x)) for x in map(str, cells)], float)
        yield from ((x, cells == x) for x in np.unique(cells[np.isnan(codes)])[:1000] if x)
    text = plain(flag.description).lower().replace("_", " ").replace("≥", ">=").replace("≤", "<=")
    explained = [] if re.search(r"\bbits?\b", text) else list(_explained_codes(text))
    yield from ((meaning, _among(codes, listed)) for listed, meaning in explained)
    if not (explained or flag.meanings) and np.isin(codes[~np.isnan(codes)], (0, 1)).all():
        # A column such as "valid" answers its own heading with yes or no.
        for word in {*words(flag.name)} & {"valid", "usable", "invalid", "unusable"}:
            yield "unusable", codes == _is_bad(word)


def _explained_codes(text: str) -> Iterator[tuple[str, str]]:
    """The codes and their meaning, from "0=good, 1=bad", "0 good 1 bad" or "bad: 2, 3"."""
    for sentence in re.split(r"[;\n]|\.(?:\s|$)", text):
        # Where codes have a sign behind them, any other number is part of a meaning.
        signed = re.split(rf"({_CODES}) ?[=:](?!=)", sentence)
        clauses = (
            [sentence] if signed[1:] else re.split(r"(?<!\d),|,(?! ?(?:or |and )?\d)", sentence)
        )
        for clause in clauses:
            parts = signed if signed[1:] else re.split(f"({_CODES})", clause)
            code_first = re.search("[a-z]", parts[-1])
            yield from zip(parts[1::2], parts[2::2] if code_first else parts[:-1:2], strict=True)


def _among(values: Floats, codes: str) -> Mask:
    numbers = [int(x) for x in re.findall(r"(?:^-|(?<=[<>= ])-(?=\d))?\d+", codes)]
    if sign := next((x for x in _LIMITS if codes.startswith(x)), None):
        return np.asarray(_LIMITS[sign](values, numbers[0]) & ~np.isnan(values))
    found = np.isin(values, numbers)
    for low, high in re.findall(r"(\d+) ?(?:-|to|\.\.) ?(\d+)", codes):
        found |= (values >= int(low)) & (values <= int(high))
    return found if codes[-1].isdigit() else found | (values >= numbers[-1])
