"""Tables with named columns, read as spreadsheets and editors save them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from chocho_dask import limits
from chocho_dask.errors import InputError
from chocho_dask.formats.text import read_text
from chocho_dask.formats.workbook import is_workbook, read_sheets

_MAX_TITLE_LINES = 200
#: A number or a date, but not a scale such as "1e15 molec/cm2".
_DATUM = re.compile(r"\W?\.?\d(?!.*(?:mol|m\W*2|du\b))(?!(?:e|0\^)[+-]?\d+\W?$)", re.I)
_UNIT = re.compile(
    r"^[(\[]|mol|m\W*2|°|yy|hh|dobson|1e|10\^|\b(?:deg|du\b|ut|gmt|local|l?s?t\b)", re.I
)
_BLANK_HEADING = re.compile(r"""(?:"[^"]*"|[^\s(\[]+)(?: *[(\[][^)\]]{0,200}[)\]])*""")
_DATE_AND_CLOCK = re.compile(r"\d+[-/.]\w+[-/.]\d+ \d\d?:\d\d.*")

#: Given a row of cells, the names of the needed columns that it has no heading for.
Lacks = Callable[[list[str]], list[str]]


class OtherContentError(InputError):
    """A file holds something else than what is sought, so it may be passed over in a folder."""


@dataclass
class Table:
    path: Path
    #: The headings. If a row of units stands under them, each has its unit added in brackets.
    header: list[str]
    #: The row above the header, which may name groups of columns.
    groups: list[str] = field(default_factory=list)
    #: Titles, comments and footnotes.
    notes: list[str] = field(default_factory=list)
    #: The cells by line number. Each row is as long as the header.
    rows: dict[int, list[str]] = field(default_factory=dict)
    sheet: str | None = None

    def error(self, line: int, cause: str) -> InputError:
        place = "line" if self.sheet is None else f"sheet {self.sheet!r}, row"
        return InputError(self.path, f"{place} {line}: {cause}")

    def column(self, index: int) -> list[str]:
        return [cells[index] for cells in self.rows.values()]


def read_tables(path: Path, lacks: Lacks, limit: int, sheet: str | None = None) -> list[Table]:
    """The table of a text file, or those on the sheets of a workbook."""
    search = _HeaderSearch(path, lacks)
    if not is_workbook(path):
        return [_text_table(search, read_text(path, limit).split("\n"))]
    tables = []
    for name, rows in read_sheets(path, sheet).items():
        top = [_trimmed(row) for row in rows[:_MAX_TITLE_LINES]]
        if found := search.among([[cells] for cells in top]):
            start = found[0]
            table = _started(path, top[start], top[:start], name)
            _fill(table, enumerate(rows[start + 1 :], start + 2), lacks, "")
            tables.append(table)
    if not tables:
        raise search.failure()
    return tables


@dataclass
class _HeaderSearch:
    path: Path
    lacks: Lacks
    #: The columns that the most header-like row lacked, for the error message.
    nearest: list[str] | None = None

    def among(self, lines: Sequence[Sequence[list[str]]]) -> tuple[int, int] | None:
        """The header's line, and which of the ways to split it is right.

        A title may hold the same words as the header, so the last match above the data counts.
        """
        found = None
        for index, ways in enumerate(lines):
            if found and _is_data(ways[found[1]]):
                break
            for way, cells in enumerate(ways):
                if not cells or len(cells) > limits.MAX_TABLE_COLUMNS:
                    continue
                lacking = self.lacks(_uncommented(cells))
                if self.nearest is None or len(lacking) < len(self.nearest):
                    self.nearest = lacking
                plain = found and not lines[found[0]][found[1]][0].startswith("#")
                if not lacking and not (plain and cells[0].startswith("#")):
                    found = index, way
                    break
        return found

    def failure(self) -> InputError:
        if self.nearest is None:
            return OtherContentError(self.path, "the file is empty")
        needed = ", ".join(self.lacks([]))
        lacking = ", ".join(self.nearest) or "rows under one"
        cause = f"it needs a header with the columns {needed}, and has no {lacking}"
        return OtherContentError(self.path, cause)


def _is_data(cells: list[str]) -> bool:
    numbers = sum(bool(re.match(r"\W?\d", cell)) for cell in cells)
    return numbers >= 2 and not cells[0].startswith("# ")


def _has_data(below: list[list[list[str]]], width: int) -> bool:
    """Whether a line of words is a header, and not a sentence."""
    rows = [cells for (cells,) in below if cells and not cells[0].startswith("# ")][:2]
    return any(_is_data(cells) and len(cells) >= width - 1 for cells in rows)


def _text_table(search: _HeaderSearch, lines: list[str]) -> Table:
    top = [line[:100_000].strip(" ") for line in lines[:_MAX_TITLE_LINES]]
    # Blanks are tried last, since they would split any sentence of a title into headings.
    for delimiters in (",;\t|", " "):
        split = [[_split_title(line, delimiter) for delimiter in delimiters] for line in top]
        found = search.among(split)
        if found and (
            delimiters != " " or _has_data(split[found[0] + 1 :], len(split[found[0]][0]))
        ):
            break
    else:
        raise search.failure()
    start, way = found
    delimiter = delimiters[way]
    table = _started(search.path, split[start][way], [ways[way] for ways in split[:start]])
    table.notes = [line for line in top[:start] if line]
    _fill(table, _split_rows(table, lines, start + 1, delimiter), search.lacks, delimiter)
    return table


def _split_title(line: str, delimiter: str) -> list[str]:
    text = line.removeprefix("#").lstrip(" ")
    prefix = line[: len(line) - len(text)]
    if delimiter == " ":
        cells = [cell.replace('"', "") for cell in _BLANK_HEADING.findall(text)]
    else:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return _trimmed([prefix + cells[0], *cells[1:]] if cells else [])


def _split_rows(
    table: Table, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    def prepared(line: str) -> str:
        if line.startswith("# ") and line.count('"') % 2:
            line = line.replace('"', "")
        return (line.strip().replace("\t", " ") if delimiter == " " else line) + "\n"

    body = map(prepared, lines[start:])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            for at in range(len(cells) - 1) if delimiter == " " else ():
                joined = " ".join(cells[at : at + 2])
                if len(cells) > len(table.header) and _DATE_AND_CLOCK.fullmatch(joined):
                    cells[at : at + 2] = [joined]
            yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        cause = f"line {line} cannot be split into cells; check its quotes ({error})"
        raise InputError(table.path, cause) from error


def _started(
    path: Path, header: list[str], titles: list[list[str]], sheet: str | None = None
) -> Table:
    notes = [" ".join(cells).strip() for cells in titles if cells]
    return Table(path, _uncommented(header), titles[-1] if titles else [], notes, sheet=sheet)


def _fill(
    table: Table, rows: Iterable[tuple[int, list[str]]], lacks: Lacks, delimiter: str
) -> None:
    """Take the rows under the header. `delimiter` is empty for a workbook."""
    header, width = table.header, len(table.header)
    for line, raw in rows:
        cells = _trimmed(raw)
        if not cells or cells == header or cells[0].startswith("```"):
            continue
        comment = cells[0].startswith("#") and _is_comment(cells, width)
        if not table.rows and _holds_units(cells, width, comment):
            pairs = zip_longest(table.header, _uncommented(cells), fillvalue="")
            table.header = [f"{x} ({unit})" if unit.strip("[]()-") else x for x, unit in pairs]
        elif comment:
            bare = _uncommented(cells)
            if table.rows and delimiter == "\t" and bare != header and not lacks(bare):
                raise table.error(line, "other columns start here; split the file in two")
            if len(table.notes) < 2 * _MAX_TITLE_LINES:
                table.notes.append(" ".join(cells))
        elif len(cells) > width and delimiter:
            raise table.error(
                line,
                f"it has {len(cells)} cells, and the header {width}; "
                f"put quotes around a cell that holds {delimiter!r}",
            )
        else:
            # Short rows are padded to the header's width, so the file's size does not bound memory.
            if len(table.rows) * (width + 8) > limits.MAX_SERIES_BYTES:
                raise table.error(line, "the table has more rows than the limit for its width")
            table.rows[line] = cells[:width] + [""] * (width - len(cells))
            if len(cells) == 1 and cells[0][0].isalpha() and len(table.notes) < _MAX_TITLE_LINES:
                table.notes.append(cells[0])


def _is_comment(cells: list[str], width: int) -> bool:
    """Whether a row that starts with # is a comment, and not data of a station named "#3"."""
    short = len(cells) < min(width, 3)
    return (
        cells[0][:2] in ("#", "# ")
        or short
        or not any(map(re.compile(r"(?<![^\W\d])\d").search, cells[1:]))
    )


def _holds_units(cells: list[str], width: int, comment: bool) -> bool:
    """Whether a row holds units, as ",deg,deg" or "UTC,1e15 molec/cm2" do."""
    if len(cells) > width or (comment and len(cells) < width) or any(map(_DATUM.match, cells)):
        return False
    return cells[0][:1] in "([-" or any(map(_UNIT.search, cells[1:] or cells[: width == 2]))


def _uncommented(cells: list[str]) -> list[str]:
    return [cells[0].removeprefix("#").strip(), *cells[1:]]


def _trimmed(raw: list[str]) -> list[str]:
    cells = [cell.strip() if cell.isascii() else _clean(cell) for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\xa0", " ")).strip().strip("\u200b\ufeff")
