"""The report that a run leaves for each day."""

import logging
from pathlib import Path

import numpy as np

from chocho_dask import steps
from chocho_dask.analysis.report.daily import write_report
from chocho_dask.analysis.report.record import (
    ExampleFit,
    ReportRecord,
    read_record,
    report_path,
    write_record,
)
from chocho_dask.analysis.report.tally import Tally, tally_file
from chocho_dask.arrays import MOLECULES_PER_MOLE
from chocho_dask.columns.sector_plumes import largest_shift
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products.aux_pacific import PLUME_SHIFT
from chocho_dask.formats.text import as_utf8
from chocho_dask.pipeline.day.inputs import Day
from chocho_dask.pipeline.job import DaySummary
from chocho_dask.steps.explain import explain_pixel

log = logging.getLogger(__name__)


def report_day(day: Day, summary: DaySummary, model: steps.DayModel | None) -> None:
    """Set `summary.report`. The products are whole by now, so no failure here may cost the day."""
    tasks, job = day.tasks, day.job
    # A job order names every file that is to be written.
    if job.places or not (job.settings.processing.report and summary.l2):
        return
    path = report_path(job.output, summary.day)
    names = [l2.path.name for l2 in summary.l2]
    left_out = {as_utf8(left.granule): as_utf8(left.cause) for left in summary.left_out}
    try:
        old = None if any(l2.written for l2 in summary.l2) else read_record(job.output, summary.day)
        if old is None or (old.l2_files, old.left_out) != (names, left_out) or not path.exists():
            # A page about other files must not outlive a failure to replace it.
            for stale in (path, *job.output.glob(f".{path.stem}.*.part")):
                stale.unlink(missing_ok=True)
            seconds = old.seconds if old and old.l2_files == names else tasks.progress.seconds()
            parts = [tasks.submit("report", tally_file, l2.path) for l2 in summary.l2]
            tally = tasks.result(parts.pop(0))
            while parts:
                tally += tasks.result(parts.pop(0))
            example = _example(day, tally, model or _model(day, summary))
            record = ReportRecord(
                l2_files=names,
                left_out=left_out,
                seconds=seconds,
                example=example,
                plume_shift=_plume_shift(summary.background),
            )
            write_record(job.output, summary.day, record)
            # A worker draws the page. In this process that would delay the scheduler and add 40 MB.
            tasks.result(tasks.submit("report", write_report, path, summary.day, tally, record))
    except Exception as error:
        if tasks.stop.is_set():
            raise
        log.warning("%s: no report was written: %s", summary.day, error)
        log.debug("the report failed here", exc_info=True)
    else:
        summary.report = path


def _plume_shift(background: Path | None) -> float | None:
    """How far plumes in the Pacific shift the slant columns, in molec/cm2.

    It is read from the background file, since the L2 files of a region lack the Pacific.
    """
    shift = None if background is None else steps.open_auxiliary(background).get(PLUME_SHIFT)
    return None if shift is None else largest_shift(shift.values) * MOLECULES_PER_MOLE


def _model(day: Day, summary: DaySummary) -> steps.DayModel:
    """Make the fit model again, for a day whose products were all current."""
    path, granules = summary.radiance_reference, day.granules.values()
    reference = None if path is None else steps.open_auxiliary(path)
    return steps.fit_model(day.irradiance, reference, granules, day.job.settings)


def _example(day: Day, tally: Tally, model: steps.DayModel) -> ExampleFit | None:
    file = max(tally.files, key=lambda file: file.strongest)
    ratio, scanline, row = file.strongest
    if not np.isfinite(ratio):
        return None
    name = parse_name(file.name)
    assert name is not None
    by_name = {(x.source.name.orbit, x.source.name.start): x for x in day.granules}
    explained = explain_pixel(day.granules[by_name[name.orbit, name.start]], model, scanline, row)
    fit = {key: variable.values for key, variable in explained.variables.items()}
    used, terms = np.isfinite(fit["residual"]), fit["term"].tolist()
    glyoxal = model.settings.fit.absorbers[model.settings.fit.glyoxal_index or 0].name
    return ExampleFit(
        orbit=name.orbit,
        scanline=scanline,
        row=row,
        latitude=float(fit["latitude"]),
        longitude=float(fit["longitude"]),
        glyoxal=glyoxal,
        column=fit["slant_column"][terms.index(glyoxal)] * MOLECULES_PER_MOLE,
        precision=fit["slant_column_precision"][terms.index(glyoxal)] * MOLECULES_PER_MOLE,
        wavelength=fit["wavelength"][used].round(4).tolist(),
        residual=fit["residual"][used].astype(float).round(9).tolist(),
        optical_depths=dict(
            zip(terms, fit["optical_depth"][:, used].round(9).tolist(), strict=True)
        ),
    )
