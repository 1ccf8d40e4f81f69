"""The cells of an Excel workbook, as the text that a CSV file would hold."""

import warnings
import zipfile
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from chocho_dask import limits
from chocho_dask.errors import InputError
from chocho_dask.formats.text import first_bytes

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    return first_bytes(path, 4) in (_ZIP, _OLD_EXCEL)


def read_sheets(path: Path, only: str | None = None) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet, or of the one named. Formulas give their stored results."""
    import openpyxl

    try:
        _check_archive(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and charts, which we ignore.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return _cells(path, _chosen(path, book.worksheets, only))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises nearly any type for a damaged file.
        raise InputError(path, f"the workbook is truncated or damaged ({error})") from error


def _check_archive(path: Path) -> None:
    if first_bytes(path, 4) == _OLD_EXCEL:
        raise InputError(
            path, "this is an .xls workbook, or one with a password; save it as plain .xlsx or CSV"
        )
    if path.stat().st_size > limits.MAX_WORKBOOK_BYTES:
        most = limits.MAX_WORKBOOK_BYTES // 2**20
        raise InputError(path, f"is larger than the limit of {most} MiB for a workbook")
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise InputError(
            path, "this is no .xlsx workbook; save it as one, or unpack it if it is a zip archive"
        )
    if sum(member.file_size for member in members) > limits.MAX_UNPACKED_WORKBOOK_BYTES:
        most = limits.MAX_UNPACKED_WORKBOOK_BYTES // 2**20
        raise InputError(path, f"unpacks to more than the limit of {most} MiB for a workbook")


def _chosen(path: Path, sheets: list[Any], only: str | None) -> list[Any]:
    if only is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in sheets if sheet.title.casefold() == only.casefold()]:
        return named
    titles = ", ".join(repr(sheet.title) for sheet in sheets[:20])
    raise InputError(path, f"it has no sheet {only!r}, only {titles}")


def _cells(path: Path, sheets: list[Any]) -> dict[str, list[list[str]]]:
    found: dict[str, list[list[str]]] = {}
    count = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table.
        rows = found[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            count += max(len(row), 4)
            if count > limits.MAX_WORKBOOK_CELLS:
                most = limits.MAX_WORKBOOK_CELLS
                raise InputError(path, f"has more than the limit of {most} cells for a workbook")
            rows.append([_text(value) for value in row])
    return found


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)
