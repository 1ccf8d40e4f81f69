"""The CSV tables that the analysis writes, in which users' text never becomes a formula."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from chocho_dask.formats.files import atomic

FORMAT_VERSION = 1
#: Where a spreadsheet would see a formula start. Some split cells at semicolons or tabs too.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """UTF-8, with the byte order mark that Excel needs. NaN is an empty cell.

    The version is a last column, since a comment line would trip up most readers of CSV.
    """
    with (
        atomic(path) as partial,
        partial.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow([*header, "format_version"])
        writer.writerows([*map(_cell, row), FORMAT_VERSION] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    return value
