"""A station's numbers as columns in molec/cm2: their unit, and which of them are fill values."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.analysis.stations.readers.records import Columns
from chocho_dask.arrays import MOLECULES_PER_MOLE, Floats, Mask
from chocho_dask.errors import InputError, SettingsError

log = logging.getLogger(__name__)

#: In molec/cm2: the size of most of a series, and the bounds on a single value.
_TYPICAL = (6e11, 1e17)
_SMALLEST, _LOWEST, _HIGHEST = 1e10, -1e16, 1e17
_DOBSON, _GRAMS_PER_MOLE = 2.6867e16, 58.036
_AVOGADRO = MOLECULES_PER_MOLE * 1e4
_PREFIXES = {"k": 1e3, "kilo": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= {"u": 1e-6, "\N{GREEK SMALL LETTER MU}": 1e-6, "micro": 1e-6, "": 1.0}
_SQUARE_CM = {"cm": 1.0, "m": 1e4, "km": 1e10}

_SUPERSCRIPT = re.compile("[⁺⁻⁰¹²³⁴-⁹]+")
_SCALE = re.compile(
    r"(?<![\w.+-])x?(?:(?P<plain>\d+(?:\.\d*)?e[+-]?\d+|0\.0*1)|"
    r"(?:10 ?(?:\^|\*\*) ?[{(]?|10(?=1[2-8]\b|-\d)|e(?=\+?1\d|-\d))(?P<power>[+-]?\d\d?)[})]?)"
    r"(?![\d.])"
)
_UNIT = re.compile(
    r"(?<![a-z])(?:(?P<dobson>m?du|dobson(?: units?)?)(?![a-z])|"
    r"(?:(?P<large>[pt]?)(?:molec(?:ules?|s)?|mlc|#)|"
    rf"(?P<prefix>{'|'.join(_PREFIXES)})(?P<what>mol(?:es?)?|g(?:rams?)?)|(?=cm))"
    r"(?: chocho| glyoxal)?[ .*·/-]*(?:per )?(?P<length>[ck]?m) ?(?:\^|\*\*)?[{(]?-?2(?!\d))"
)
_CODE = r"(?<![\w.])[+-]?\d+(?:\.\d*)?(?:e[+-]?\d+)?"
_GAP = r"(?:fill|missing|no[ _]?(?:data|value|result)|invalid|gaps?\b)"
_DECLARED = re.compile(
    rf"{_GAP}[ _]?(?:values?|data|flag|code)?(?: (?:is|are|as))?[ :=,;\t]+({_CODE})(?! ?[%a-z])"
    rf"|({_CODE}) ?(?:=|for|means|marks) ?{_GAP}"
)
_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?!,\d{3}$)([,.' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_MISSING = re.compile(
    r"[-\u2013\u2014?*.]*|n[./]?[ad]\.?|null|none|missing|no ?data|bdl|< ?(?:lod|dl)|"
    r"#(?:n/a|nv|div/0!|value!|ref!|num!|name\?)",
    re.I,
)
_NINES = re.compile(r"9{2,}|8{3,}|7{3,}")


@dataclass(frozen=True)
class Unit:
    text: str
    #: To molec/cm2. If there are two, the size of the values decides.
    factors: tuple[float, ...]


def plain(text: str) -> str:
    """Without typography: 10^15 for its superscript form, and ASCII signs and brackets."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub(r"^\g<0>", text))
    return re.sub("[\u2212\u2013]", "-", text).replace("\N{MULTIPLICATION SIGN}", " x")


def number(cell: str) -> float | None:
    """NaN for a cell that marks a gap, and None for one that is no number."""
    try:
        return float(cell)
    except ValueError:
        text = plain(cell).lower()
    if _MISSING.fullmatch(text):
        return math.nan
    if (grouped := _THOUSANDS.fullmatch(text)) and not re.fullmatch(r"[+-]?\d+\.\d+", text):
        text = text.replace(grouped[1], "")
    try:
        return float(re.sub(r"d| ?[x*] ?10\^", "e", text).replace(",", "."))
    except ValueError:
        return None


def declared_fills(text: str) -> list[float]:
    """From words such as "missing value: -1" or "0 = no data"."""
    return [float(a or b) for a, b in _DECLARED.findall(plain(text).lower())]


def _spelled(text: str) -> str:
    text = _DECLARED.sub("", plain(text).lower()).replace("_", " ")
    text = re.sub(r"(?:square|sq\.?) (centi|c)?m(?:et(?:er|re)s?)?\b", _square, text)
    return re.sub(r"(?<=\d)(?=molec|mol\b|du\b)", " ", text)


def _square(match: re.Match[str]) -> str:
    return "cm2" if match[1] else "m2"


def without_unit(text: str) -> str:
    return _SCALE.sub(" ", _UNIT.sub(" ", _spelled(text)))


def find_unit(text: str, *, scale_alone: bool = True) -> Unit | None:
    """The unit of a column within a heading, with any power of ten beside it."""
    text = _spelled(text)
    unit = _UNIT.search(text)
    scales = list(_SCALE.finditer(text))
    if unit:
        between = [text[min(x.end(), unit.end()) : max(x.start(), unit.start())] for x in scales]
        scales = [x for x, gap in zip(scales, between, strict=True) if not gap.strip(" ()[]x*/,#")]
    elif not (scales and scale_alone):
        return None
    parts = [*scales[:1], *([unit] if unit else [])]
    words = " ".join(part[0].strip() for part in parts)
    factors = _factors(unit) if unit else (1.0, MOLECULES_PER_MOLE)
    if scales and (scales[0]["plain"] or "").startswith("10e"):
        return Unit(words, ())  # No factor: 10e15 may mean 1e15 or 1e16.
    scale = min(float(scales[0]["plain"] or f"1e{scales[0]['power']}"), 1e99) if scales else 1.0
    words = re.sub(r"\bp(?=molec)|\bt(?=molec)|du$", lambda x: x[0].upper(), words)
    return Unit(words, tuple(scale * factor for factor in factors))


def _factors(unit: re.Match[str]) -> tuple[float, ...]:
    if unit["dobson"]:
        return (_DOBSON / (1000 if unit["dobson"] == "mdu" else 1),)
    area = _SQUARE_CM[unit["length"]]
    if not unit["what"]:
        return ({"p": 1e15, "t": 1e12}.get(unit["large"], 1.0) / area,)
    moles = _PREFIXES[unit["prefix"]] / (_GRAMS_PER_MOLE if unit["what"][0] == "g" else 1)
    if (unit["prefix"], unit["what"], area) == ("", "mol", 1):
        return (1.0, _AVOGADRO)  # "mol/cm2" is often short for molecules.
    return (moles * (MOLECULES_PER_MOLE if area == 1e4 else _AVOGADRO / area),)


def is_unit(text: str) -> bool:
    return find_unit(text) is not None and not re.search(r"\w", without_unit(text))


def given_unit(text: str) -> Unit:
    unit = find_unit(text)
    if unit is None or not unit.factors or not is_unit(text):
        raise SettingsError(
            f"{text!r} is no unit of a column; write it like molec/cm2, '1e15 molec/cm2', mol/m2, "
            "kg/m2 or DU"
        )
    return unit


def to_columns(
    path: Path,
    numbers: Floats,
    *,
    label: str,
    hint: str | None,
    fills: Iterable[float] = (),
    noted: Unit | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
) -> Columns:
    """Leave out the fill values, and convert the rest.

    `label` is the text that may state the unit, `hint` the user's word on it, and `noted` a unit
    in a title. `scale` and `offset` unpack the numbers, but never the fill values.
    """
    stated = np.zeros(len(numbers), bool)
    for fill in fills:
        stated |= np.isclose(numbers, fill, rtol=1e-7, atol=0)
    known = np.isfinite(numbers) & ~stated & (np.abs(numbers) < 1e20)
    values = np.where(known, numbers, np.nan) * scale + offset
    # What people choose for gaps: a repeated digit, or a negative whole number.
    repeated = _is_repeated_digit(numbers)
    coded = repeated | (numbers < 0) & (numbers > -_SMALLEST) & (numbers == np.trunc(numbers))
    clear = known & (values != 0) & ~(coded & (np.abs(numbers) < _SMALLEST))
    if not clear.any():
        return Columns(np.full(len(numbers), np.nan), "", _distinct(numbers))
    factor, unit = _factor(path, np.unique(np.abs(values[clear])), label, hint, noted)
    values = values * factor
    possible = (values >= _LOWEST) & (values <= _HIGHEST)
    possible &= (np.abs(values) >= _SMALLEST) | (values == 0)
    kept = possible & ~(coded & _stands_apart(numbers, numbers[possible & ~coded], repeated))
    return Columns(np.where(kept, values, np.nan), unit, _distinct(numbers[~kept]))


def _distinct(numbers: Floats) -> tuple[float, ...]:
    return tuple(np.unique(numbers[~np.isnan(numbers)])[:10].tolist())


def _is_repeated_digit(numbers: Floats) -> Mask:
    """Numbers such as -99, -8888 and 9.999e15."""
    size = np.where(np.isfinite(numbers), np.abs(numbers), 0)
    with np.errstate(all="ignore"):
        mantissa = size / 10 ** np.floor(np.log10(size))
        likely = (size > 9) & (mantissa > 7.7) & (mantissa % (10 / 9) > 1)
    digits = (f"{x:.6f}".replace(".", "").strip("0") for x in mantissa[likely])
    found = np.zeros(len(numbers), bool)
    found[likely] = [bool(_NINES.fullmatch(x)) for x in digits]
    return found


def _stands_apart(numbers: Floats, rest: Floats, repeated: Mask) -> Mask:
    """Which numbers lie far enough from the `rest` of the series to be fill values.

    Being round is not enough: -1 is a possible column in units of 1e15 molec/cm2.
    """
    if not len(rest):
        return repeated & (numbers <= -99) & (numbers > -_SMALLEST)
    low, high = min(rest.min(), 0), rest.max()
    margin = max(high - low, abs(high))
    finer = np.mean(np.abs(rest * 10 - np.round(rest * 10)) > 1e-4) > 0.5
    lone = (numbers < 0) & (numbers > -_SMALLEST) & (low == 0) & (finer | repeated)
    return np.asarray((numbers < low - margin) | (numbers > high + margin) | lone)


def _factor(
    path: Path, sizes: Floats, label: str, hint: str | None, noted: Unit | None
) -> tuple[float, str]:
    def fitting(unit: Unit | None) -> float | None:
        for factor in unit.factors if unit else ():
            if np.mean((sizes * factor >= _TYPICAL[0]) & (sizes * factor <= _TYPICAL[1])) >= 0.5:
                return factor
        return None

    about = f"its columns are about {np.median(sizes):.2g}"
    advice = "state the unit in the heading, as in 'CHOCHO (1e15 molec/cm2)', or give --series-unit"
    stated, given = find_unit(label), None if hint is None else given_unit(hint)
    own, asked = fitting(stated), fitting(given)
    if stated and given and own and not (asked and math.isclose(own, asked, rel_tol=1e-3)):
        raise InputError(
            path, f"it states {stated.text}, and --series-unit says {hint}; change one of them"
        )
    if stated and own:
        return own, f"{stated.text} (as stated)"
    if given and asked:
        return asked, f"{given.text} (as given)"
    if wrong := given or stated:
        fault = "cannot be glyoxal in" if wrong.factors else "may be out by ten if read in"
        raise InputError(path, f"{about}, which {fault} {wrong.text}; {advice}")
    if noted and (factor := fitting(noted)):
        return factor, f"{noted.text} (as the title says)"
    if fitting(Unit("", (1.0,))):
        return 1.0, "molec/cm2 (by their size)"
    if re.search(r"[(\[].*(?:[a-z] ?/ ?[a-z]|[a-z]\^?-\d|\bper\b|\b[kmu]?g\b)", _spelled(label)):
        raise InputError(path, f"the unit in {label[:60]!r} is unknown; {advice}")
    if not fitting(Unit("", (MOLECULES_PER_MOLE,))):
        cause = f"{about}, which is glyoxal in neither molec/cm2 nor mol/m2"
        raise InputError(path, f"{cause}; {advice}")
    if np.median(sizes) * MOLECULES_PER_MOLE > 5e15:
        log.warning("%s: %s, which is high for mol/m2; if it is g/m2, %s", path, about, advice)
    return MOLECULES_PER_MOLE, "mol/m2 (by their size)"
