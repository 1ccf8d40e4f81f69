"""One page for each day, from which an operator can tell whether the day is good."""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np

from chocho_dask.analysis.drawing.page import Picture, write_page
from chocho_dask.analysis.reading.selection import Paths, select_blocks
from chocho_dask.analysis.report import figures
from chocho_dask.analysis.report.checks import PLUME_CHECK, check_day
from chocho_dask.analysis.report.record import ReportRecord, read_record, report_path
from chocho_dask.analysis.report.tally import Tally, tally_file
from chocho_dask.formats.files import check_folder
from chocho_dask.tasks import compute_each

_NO_RECORD = (
    "Not available. It comes from the record that `chocho run` leaves beside its L2 files, and "
    "these files have none."
)


def report(paths: Paths, output: str | PathLike[str] | None = None) -> list[Path]:
    """Write an HTML page for each day among the L2 files, as `chocho report` does.

    Parameters
    ----------
    paths
        Folders, files or patterns of L2 files.
    output
        The folder for the pages. By default each goes beside its day's first file.

    Returns
    -------
    list of Path
        The pages.

    Examples
    --------
    >>> pages = chocho_dask.report("l2", output="reports")
    """
    folder = None if output is None else check_folder(output)
    days: dict[str, list[Path]] = defaultdict(list)
    for file in dict.fromkeys(x.file for x in select_blocks(paths, "glyoxal", everything=False)):
        days[str(np.nanmin(file.times).astype("datetime64[D]"))].append(file.path.absolute())
    pages = []
    for day, files in days.items():
        tally = functools.reduce(operator.add, compute_each("report", tally_file, files))
        record = read_record(files[0].parent, day)
        if record is not None and not {file.name for file in files} <= set(record.l2_files):
            record = None
        pages.append(report_path(folder or files[0].parent, day))
        write_report(pages[-1], day, tally, record)
    return pages


def write_report(path: Path, day: str, tally: Tally, record: ReportRecord | None) -> None:
    if record is not None and record.example is not None:
        example = figures.example_fit(record.example)
    else:
        example = [Picture("No example", "No pixel is good." if record else _NO_RECORD)]
    files = tally.files
    write_page(
        path,
        "report.html",
        day=day,
        tally=tally,
        record=record,
        no_record=_NO_RECORD,
        checks=check_day(tally, record),
        plume_check=PLUME_CHECK,
        sections={
            "Maps": figures.maps(tally),
            "Across the swath": [figures.stripes(tally), *figures.calibration(tally)],
            "Fit quality": figures.fit_rms(tally),
            "An example fit": example,
        },
        notes=_distinct(note for file in files for note in file.notes),
        inputs=sorted(_distinct(name for file in files for name in file.inputs)),
        settings=_distinct(file.settings for file in files),
        defaults={
            name: _distinct(str(file.defaults.get(name, "not stated")) for file in files)
            for name in _distinct(name for file in files for name in file.defaults)
        },
    )


def _distinct(texts: Iterable[str]) -> list[str]:
    return [text for text in dict.fromkeys(texts) if text]
