"""Text and tables of numbers, as editors, spreadsheets and Fortran programs save them."""

import codecs
import csv
import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from chocho_dask import limits
from chocho_dask.errors import InputError

if TYPE_CHECKING:
    from chocho_dask.arrays import Floats

log = logging.getLogger(__name__)

# UTF-32 comes first, since its little-endian byte order mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: How to read each byte that is not valid UTF-8: as Windows-1252, or else as Latin-1.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
WESTERN = "cp1252"
#: Windows's code pages for other scripts than the Latin one.
_OTHER_SCRIPTS = ["gb18030", "cp1251", "cp932", "cp949", "cp950", "cp1253", "cp1256", "cp874"]
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|missing|\?+|\*+", re.IGNORECASE)
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}?encoding=[\"']([\w.-]+)")
_COMMENT = re.compile(r"^\s*(?:[;*]|//|```).*|[#%!].*|(?<=\s);\s*(?!nan)[a-z].*", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;\"']+")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed]?[+-]\d+|[ed]\d+)?|nan|inf)", re.I | re.A
)
_QUOTED = re.compile(r"\"([^\"\n]*)\"|'([^'\n]*)'")
_BLANK_BETWEEN_NUMBERS = re.compile(r"[^\s,][^\S\n]+[^\s,]")
_THOUSANDS = re.compile(r"(?<![\d,])[1-9]\d{0,2}(?:,\d{3})+(?![\deEdD,])")
# Fortran drops the letter from an exponent of three digits: 1.5-101.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}\b))")
#: ASCII for the minus sign, no-break spaces, and the full-width forms of East Asian keyboards.
_TYPOGRAPHY: dict[int, int] = {0x2212: ord("-"), 0xA0: ord(" "), 0x202F: ord(" ")}
_TYPOGRAPHY |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}
#: A number such as 1,234.5 or 1.234,5, whose decimals show which sign groups the thousands.
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+(?![\d.,])")
_ROUGHLY = re.compile(r"about|approx\w*\.?|ca\.?|circa|around|~", re.IGNORECASE)


def as_utf8(text: str) -> str:
    """Escape the bytes of a file name that are not UTF-8, for attributes, JSON and messages."""
    return text.encode(errors="backslashreplace").decode()


def read_text(path: Path, limit: int = limits.MAX_TEXT_BYTES, *, names: bool = False) -> str:
    """The file's text, with plain line ends. UTF-8, -16 and -32 and code pages are told apart.

    If the text holds `names` that reach the output, a guessed code page gets a warning.
    """
    data = _read_bytes(path, limit)
    try:
        text, guessed = _decode(data)
    except (UnicodeError, LookupError) as error:
        raise InputError(path, f"cannot be decoded; save it as UTF-8 ({error})") from error
    if guessed and (names or guessed != WESTERN):
        message = "%s is not UTF-8, and is read as %s; if its names are garbled, save it as UTF-8"
        log.warning(message, path, guessed)
    text = _trimmed(text)
    if "\0" in text:
        raise InputError(path, "this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, to tell its format by.

    It is empty for a pipe, which can be read only once, and for an unreadable file, whose fault
    the format's reader reports.
    """
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(count)
    except OSError:
        pass
    return b""


def first_text(path: Path, count: int = 2**15) -> str:
    """The start of a file as text, to tell its format by. It is empty for a binary file."""
    data = first_bytes(path, count)
    try:
        text = _trimmed(_decode(data[: len(data) // 4 * 4] if len(data) == count else data)[0])
    except (UnicodeError, LookupError):
        return ""
    return "" if "\0" in text else re.sub(r"\r\n?", "\n", text)


def _trimmed(text: str) -> str:
    """Without a byte order mark, and without the Ctrl-Z or NULs that some programs add at the end.

    Several NULs that cut a line short are kept, since they stand for lost data.
    """
    body = text.rstrip("\0\x1a\r\n\t ")
    tail = text[len(body) :]
    if re.match(r"[\t ]*(?:[\r\n\x1a]|\0\s*$)", tail) and body:
        tail = tail.replace("\0", "")
    return body.lstrip("\ufeff") + tail.replace("\x1a", "")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                data = file.read(size + 1 if size else limit + 1)  # A pipe states no size.
            if len(data) <= limit:
                return data
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})") from error
    raise InputError(path, f"is larger than the limit of {limit // 2**20} MiB for such a file")


def _decode(data: bytes) -> tuple[str, str | None]:
    """The text, and its code page if that had to be guessed."""
    for start, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(start):
            return data.decode(encoding), None
    # Without a byte order mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > min(len(data), 200) / 4 and min(even, odd) == 0:
        return data.decode("utf-16-be" if even else "utf-16-le"), None
    declared = _DECLARED.match(data)
    guessed = guess_encoding(data)
    if guessed and declared and not declared[1].lower().startswith(b"utf"):
        return data.decode(declared[1].decode()), None
    return decode_as(data, guessed), guessed


def guess_encoding(data: bytes) -> str | None:
    """The likeliest code page of text that states no encoding, or None if it is UTF-8."""
    try:
        data.decode()
    except UnicodeDecodeError:
        stray = data[: 2**20].decode("utf-8", "surrogateescape")
    else:
        return None
    # Accents stand alone among ASCII letters, while other scripts make whole words of high bytes.
    runs = [x for x in re.findall("[^\0-\x7f]+", stray) if re.search("[\udc80-\udcff]", x)]
    if sum(len(x) for x in runs if len(x) > 2) <= sum(map(len, runs)) / 2:
        return WESTERN
    from charset_normalizer import from_bytes

    sample = b" ".join(re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?)+", data[: 2**20]))
    best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
    return WESTERN if best is None else best.encoding


def decode_as(data: bytes, guessed: str | None) -> str:
    """Decode with the result of `guess_encoding`."""
    if guessed != WESTERN:
        return data.decode(guessed or "utf-8", "replace")
    # Byte by byte, since a file that passed through two editors may hold UTF-8 too.
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def read_table(path: Path, *, allow_nan: bool = False) -> "Floats":
    """The numbers of a text table, as float64 [line, column] in the file's order.

    Titles above the numbers, comments anywhere and columns of words are skipped.
    """
    return read_titled_table(path, allow_nan=allow_nan)[0]


def read_titled_table(
    path: Path, *, allow_nan: bool = False, limit: int | None = None
) -> tuple["Floats", list[str]]:
    """As `read_table`, with the titles and comments above the numbers."""
    import numpy as np  # Here, so that reading settings does not wait for it.

    lines = _table_lines(path, limit or limits.MAX_TABLE_BYTES)
    numeric = ((fields := _fields(line)) and not _words(fields) for line in lines)
    if len(lines) <= limits.MAX_TABLE_LINES // 4 and not any(numeric):
        lines = _without_words(lines)
    start, title = _first_data_line(path, lines)
    try:
        table = np.loadtxt(lines[start:], comments=None, ndmin=2)
    except ValueError:
        rows = _plain_rows(path, lines, start)
        try:
            table = np.loadtxt(list(rows.values()), comments=None, ndmin=2)
        except ValueError as error:
            raise InputError(path, _first_fault(rows) or str(error)) from error
    bad = np.isinf(table) if allow_nan else ~np.isfinite(table)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        line = list(_plain_rows(path, lines, start))[row]
        raise InputError(path, f"line {line} holds {table[row, column]} in place of a number")
    if title is not None:
        _check_title(path, title + 1, lines[title], table)
    return table, [line for line in lines[:start] if line.strip(" \t,;`")]


def _without_words(lines: list[str]) -> list[str]:
    """Drop columns of remarks, and a unit that is typed behind each number of a column."""
    at = [n for n, line in enumerate(lines) if _fields(line) and len(line) < 100_000]
    delimiter = next((x for x in "\t;," if at and x in lines[at[-1]]), ",")
    rows = {n: next(csv.reader([lines[n]], delimiter=delimiter, skipinitialspace=True)) for n in at}
    numeric = re.compile(r"([+-]?[.,]?\d[\d.,]*(?:[ed][+-]?\d+)?) ?(.*)", re.IGNORECASE)
    data = [n for n in at if sum(bool(numeric.match(cell)) for cell in rows[n]) >= 2]
    width, plain, kept = max((len(rows[n]) for n in data), default=0), list(lines), []
    if not 0 < width * len(rows) <= limits.MAX_TABLE_LINES:
        return lines
    rows = {n: [*cells, *[""] * width] for n, cells in rows.items()}
    top = at[max(at.index(data[0]) - 1, 0)]
    for column in range(width):
        found = [numeric.match(rows[n][column]) for n in data]
        if 2 * sum(map(bool, found)) > len(found):
            kept.append(column)
        behind = {match[2].lower() if match else "" for match in found}
        named = {"", *re.split(r"[\s_()\[\]]+", rows[top][column].lower() * (top != data[0]))}
        if len(behind) == 1 and behind <= named:
            for n, match in zip(data, found, strict=True):
                rows[n][column] = match[1] if match else ""
    for n in at[at.index(top) :]:
        plain[n] = ";".join(rows[n][column] or "n/a" for column in kept)
    return plain


def _table_lines(path: Path, limit: int) -> list[str]:
    text = read_text(path, limit)
    if text.count("\n") > limits.MAX_TABLE_LINES:
        raise InputError(path, f"has more than the limit of {limits.MAX_TABLE_LINES} lines")
    if text[:1000].lstrip().lower().startswith(("<!doctype", "<html")):
        raise InputError(path, "this is a web page, not a table; download the raw file")
    text = _SPREADSHEET_ERROR.sub("n/a", text)  # Its # would otherwise start a comment.
    lines = text.split("\n")
    if not text.isascii():
        # Where tabs or semicolons part the cells, a no-break space can only mark thousands.
        thousands = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)")
        lines = [thousands.sub("", x) if ";" in x or "\t" in x else x for x in lines]
        lines = [line.translate(_TYPOGRAPHY) for line in lines]
    longest = max(lines, key=len)
    if len(_SEPARATORS.split(longest.strip(), limits.MAX_TABLE_COLUMNS)) > limits.MAX_TABLE_COLUMNS:
        raise InputError(path, f"is wider than the limit of {limits.MAX_TABLE_COLUMNS} columns")
    return lines


def _fields(line: str) -> list[str]:
    return [field for field in _SEPARATORS.split(_COMMENT.sub("", line)) if field]


def _first_data_line(path: Path, lines: list[str]) -> tuple[int, int | None]:
    """The index of the first line of numbers, and that of the title above it, if there is one."""
    above = None
    for index, line in enumerate(lines):
        fields = _fields(line)
        if fields and not _words(fields):
            return index, above
        above = index if fields else above
    raise InputError(path, "holds no table: no line consists of numbers alone")


def _check_title(path: Path, number: int, line: str, table: "Floats") -> None:
    """Refuse a title that is really a first row with a mistyped or missing number."""
    columns = table.shape[1]
    # The line may have commas as separators or in its numbers.
    readings = [_fields(line), _fields(re.sub(r"(?<=\d),(?=\d)", ".", line))]
    for fields in readings:
        words = _words(fields)
        mistyped = len(fields) == columns and all(re.match(r"\(?[+-]?\.?\d", x) for x in fields)
        marked = len(fields) == columns and all(map(_MISSING.fullmatch, words))
        marked |= len(fields) == columns + 1 and all(map(_ROUGHLY.fullmatch, words))
        if words and (mistyped or marked or _continues(fields, table)):
            cause = f"line {number}: {words[0][:40]!r} in the first row is no number"
            raise InputError(path, f"{cause}; if the line is a title, start it with #")
    fields = readings[0]
    if 0 <= len(fields) - columns <= 1 and len(fields) - len(_words(fields)) >= max(columns - 1, 1):
        log.warning("%s: %r is taken as a title, not as data", path, " ".join(fields)[:60])


def _continues(fields: list[str], table: "Floats") -> bool:
    """Whether a line has numbers where the table has, and each lies near its column's start."""
    if len(fields) != table.shape[1]:
        fields = [field for field in fields if _NUMBER.fullmatch(field)]
    if len(fields) != table.shape[1] or len(table) < 2:
        return False
    steps = abs(table[1:4] - table[:-1][:3])
    steps.sort(axis=0)
    reach = 3 * steps[(len(steps) - 1) // 2]
    near = [
        abs(float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]))", "e", field)) - first) <= limit
        for field, first, limit in zip(fields, table[0], reach, strict=True)
        if _NUMBER.fullmatch(field)
    ]
    return bool(near) and all(near)


def _words(fields: Iterable[str]) -> list[str]:
    return [field for field in fields if not _NUMBER.fullmatch(field)]


def _plain_rows(path: Path, lines: list[str], start: int) -> dict[int, str]:
    """The lines of data by line number, with blanks between numbers and points within them."""
    bare = ((n, _COMMENT.sub("", line)) for n, line in enumerate(lines[start:], start + 1))
    rows = {number: line for number, line in bare if line.strip(" \t,;\"'")}
    body = _QUOTED.sub(_unquote, "\n".join(rows.values()))
    separator = _separator(path, body)
    if separator and (gap := re.search(rf"\w *{separator} *{separator}[ ,;]*[\w.+-]", body)):
        line = list(rows)[body.count("\n", 0, gap.start())]
        raise InputError(path, f"line {line} has an empty cell")
    if separator:
        body = body.replace(separator, " ")
    body = body.replace("\0", ",")
    if "," in body:
        body = _GROUPED.sub(lambda number: number[0].replace(number[1], ""), body)
    if "," in body:
        _check_decimal_commas(path, body)
    body = _FORTRAN_EXPONENT.sub("e", body.replace(",", "."))
    return dict(zip(rows, body.split("\n"), strict=True))


def _unquote(cell: re.Match[str]) -> str:
    """Drop the quotes. A comma between them is held as NUL, so that it does not split the cell."""
    return (cell[1] or cell[2] or "").replace(",", "\0")


def _separator(path: Path, body: str) -> str:
    """What stands between cells; empty for blanks and tabs."""
    if ";" in body:
        return ";"
    if "," not in body or _BLANK_BETWEEN_NUMBERS.search(body.partition("\n")[0]):
        return ""
    if "." not in body and "\0" not in body and re.match(r"\s*[+-]?\d+,\d+,[\d+-]", body):
        raise InputError(
            path,
            "its commas may be separators or decimal commas; "
            "write decimal points, or put semicolons between the columns",
        )
    return ","


def _check_decimal_commas(path: Path, body: str) -> None:
    if re.search(r"\.\d*(?![\deEdD])", body):  # 1.5e3 cannot be a number with thousands.
        raise InputError(
            path, "its numbers hold both points and commas; write decimal points throughout"
        )
    if "," not in _THOUSANDS.sub("", body):
        raise InputError(
            path, "its commas may mark thousands or decimals; write decimal points throughout"
        )


def _first_fault(rows: dict[int, str]) -> str | None:
    first = next(iter(rows))
    width = len(rows[first].split())
    for number, row in rows.items():
        fields = row.split()
        for field in fields:
            try:
                float(field)
            except ValueError:
                return f"line {number}: {field[:40]!r} is no number"
        if len(fields) != width:
            return f"line {number} has {len(fields)} columns, but line {first} has {width}"
    return None
