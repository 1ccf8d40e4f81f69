"""Which of a file's columns is glyoxal's vertical column, and not its error or another gas."""

import logging
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from chocho_dask.analysis.stations.readers.units import plain, without_unit
from chocho_dask.errors import InputError
from chocho_dask.formats.spreadsheet import OtherContentError

log = logging.getLogger(__name__)

_GLYOXAL = re.compile(r"glyoxal|chocho|c2h2o2|ochcho|glyx?")
_OTHER_GAS = re.compile(
    r"hcho|formaldehyde|ozone|dioxide|monoxide|oxygen|hono|bro|io|oclo|co|water|aod|aerosols?|"
    r"acet\w+|isoprene|benzene|toluene|pan|ammonia|methane|"
    r"ring|methyl\w*|mgly\w*|(?=.*[2-9])(?:(?:cl|br|[chnos])[2-9]?){1,6}"
)
_COMMON_GAS = re.compile(r"hcho|h2co|ch2o|formaldehyde|no2|so2|hono|o3|ozone")
#: What a column may hold in place of a vertical column, and the words that say so.
_OTHER_QUANTITIES = {
    "an error": r"\w*err(?:ors?)?|unc\w{0,2}|uncert\w*|sigma|\d?\N{GREEK SMALL LETTER SIGMA}|"
    r"std\w*|s[de]|sem|dev|delta|bias|fehler|erreur|random|systematic|precision|trueness|"
    r"accuracy|deviation|variance|covariance|rms|chi2?|noise|iqr|ci|lod|limit",
    "a slant column": r"slant|d?scd?s?|slcol|differential",
    "a concentration": r"vmr|mr|mixing|conc\w*|surface|surf|pp[mbt]v?|c?m3",
    "not a measured column": r"flags?|q[acf]|quality|amf|a?priori?|avk|kernel|ratio|count|"
    r"dofs?|min(?:imum)?|max(?:imum)?|partial|strat\w*|profile|climatolog\w*|height|temperature|"
    r"shift|stretch|factor|tropomi|s5p|satellite|model\w*|percent\w*|validity|lower|upper|"
    r"p\d\d",
}
_TROPOSPHERIC = re.compile(r"trop(?:o|ospheric|osphere)?|t(?:ro?p?o?)?vcd?")
_COLUMN = re.compile(r"col(?:umns?)?|vcds?|vc|vcol|t(?:ro?p?o?)?vcd?")
_NEUTRAL = re.compile(
    rf"{_TROPOSPHERIC.pattern}|{_COLUMN.pattern}|{_GLYOXAL.pattern}|vert(?:ical)?|total|amount|"
    r"number|density|values?|mean|average|avg|of|in|scatter|absorption|solar|offaxis|zenith|x"
)
#: A heading of QDOAS, such as "no2.VCol(chocho)". The part before the point only names the window.
_QDOAS = re.compile(r".*\.((?:SlCol|SlErr|VCol|VErr|AMF)\(.*\)|(?:RMS|Chi|RefZm|iter)\w*$)", re.I)
#: Remarks such as "error-weighted" or "rms < 0.01", which do not make a column one of errors.
_REMARK = re.compile(r"\w+[ -](?:weighted|filtered|screened|corrected)|\w+ ?[<>]=? ?[\d.]+", re.I)
#: Headings that name glyoxal beside unknown words get this rank or a higher one, and a warning.
_DOUBTFUL = 30


def name_and_note(heading: str) -> tuple[str, str]:
    """What stands before the first bracket, and the rest."""
    text = plain(heading[:300])
    at = found.start() if (found := re.search(r"[(\[{]", text)) else len(text)
    return text[:at].strip(), text[at:]


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def key(heading: str) -> str:
    """The name alone, as in "station_name"."""
    return "_".join(words(name_and_note(heading)[0]))


def _gas_words(text: str) -> list[str]:
    text = re.sub(r"max.?doas", " ", _REMARK.sub(" ", text), flags=re.I)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = re.sub(r"(?i)(?<![a-z])(chocho|glyoxal|hcho)(?=[a-z])", r"\1 ", text)
    return words(re.sub(r"(?<![a-z])(c?m)\W*3\b", r"\g<1>3", without_unit(text)))


def names_glyoxal(text: str) -> bool:
    found = _gas_words(plain(text))
    return any(map(_GLYOXAL.fullmatch, found)) and "methyl" not in found


def other_gas(text: str, *, surely: bool = False) -> str | None:
    """Another gas that `text` names. Use `surely` for titles, where "CO" may be Colorado."""
    pattern = _COMMON_GAS if surely else _OTHER_GAS
    return next(filter(pattern.fullmatch, _without_glyoxal(_gas_words(plain(text)))), None)


def _without_glyoxal(found: list[str]) -> list[str]:
    return [word for word in found if not _GLYOXAL.fullmatch(word)]


def is_qdoas(heading: str) -> bool:
    return bool(_QDOAS.match(heading))


@lru_cache(4096)
def _judge(heading: str) -> int | str | None:
    """How well a heading suits glyoxal's vertical column.

    A number is a rank, and the lowest wins. A text says what the column holds instead, such as
    "an error". None is for a heading that has nothing to do with columns of gases.
    """
    name, note = name_and_note(qdoas[1] if (qdoas := _QDOAS.match(heading)) else heading)
    named = _gas_words(name)
    found = named + _gas_words(note)
    glyoxal, column = (any(map(x.fullmatch, found)) for x in (_GLYOXAL, _COLUMN))
    gas = any(map(_OTHER_GAS.fullmatch, _without_glyoxal(found)))
    if not (glyoxal or column or gas or {"value", "values", "scd", "dscd"} & {*named}):
        return None
    if gas:
        return "of another gas"
    for quantity, pattern in _OTHER_QUANTITIES.items():
        if any(re.fullmatch(pattern, word) for word in found):
            return quantity
    if "%" in note or "±" in heading or "+/-" in heading or "n" in named:
        return "not a measured column"
    tropospheric = any(map(_TROPOSPHERIC.fullmatch, found))
    detail = 0 if tropospheric else 1 if column else 2
    if not (named and all(map(_NEUTRAL.fullmatch, named))):
        return _DOUBTFUL + detail if glyoxal else None
    return (0 if glyoxal and column else 10 if named == ["column"] else 20 - 5 * glyoxal) + detail


def is_quantity(heading: str, wanted: str | None = None) -> bool:
    """Whether a row with this cell may be a header, even if glyoxal's column is not in it."""
    return _judge(heading) is not None or (wanted is not None and _is_named(heading, wanted))


def _is_named(heading: str, wanted: str) -> bool:
    wanted = wanted.strip().casefold()
    return wanted in (heading.casefold(), name_and_note(heading)[0].casefold())


def choose_column(path: Path, headings: Sequence[str], wanted: str | None) -> int:
    """The index of the column that the user names, by heading or number, or else of glyoxal's."""
    if wanted is not None:
        return _named_column(path, headings, wanted)
    verdicts = [_judge(heading) for heading in headings]
    ranks = [verdict for verdict in verdicts if isinstance(verdict, int)]
    if not ranks:
        pairs = [(x, why) for x, why in zip(headings, verdicts, strict=True) if why]
        pairs.sort(key=lambda pair: not names_glyoxal(pair[0]))
        others = ", ".join(f"{heading[:80]!r} is {why}" for heading, why in pairs[:4])
        raise OtherContentError(
            path,
            f"it holds no vertical column of glyoxal{others and ': '}{others}. "
            "If it does, name that with --series-column",
        )
    best = [index for index, verdict in enumerate(verdicts) if verdict == min(ranks)]
    if len(best) > 1:
        listed = " and ".join(f"{headings[at][:80]!r} (number {at + 1})" for at in best[:4])
        raise InputError(path, f"{listed} may each be glyoxal; choose one with --series-column")
    if min(ranks) >= _DOUBTFUL:
        message = "%r is taken as glyoxal's vertical column; confirm it with --series-column"
        log.warning(message, headings[best[0]][:80])
    return best[0]


def _named_column(path: Path, headings: Sequence[str], wanted: str) -> int:
    found = [at for at, heading in enumerate(headings) if heading == wanted]
    found = found or [at for at, heading in enumerate(headings) if _is_named(heading, wanted)]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(headings):
        return int(wanted) - 1
    if len(found) > 1:
        numbers = " and ".join(str(at + 1) for at in found)
        raise InputError(path, f"columns {numbers} are named {wanted!r}; give one's number")
    if not found:
        likely = [x for x in headings if _judge(x) is not None] or headings
        listed = ", ".join(repr(heading[:80]) for heading in likely[:8])
        raise OtherContentError(path, f"it has no column {wanted!r}; it has {listed}")
    return found[0]
