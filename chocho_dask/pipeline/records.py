"""The log and the JSON summary that each run leaves in the output's `logs` folder."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

from chocho_dask import __version__
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import atomic, write_error
from chocho_dask.pipeline.job import Job, RunSummary

FORMAT_VERSION = 1
_ABANDONED_SECONDS = 600

log = logging.getLogger(__name__)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failure to log. If the disk is full, writing a product will report that."""


@contextmanager
def run_log(job: Job) -> Iterator[Path]:
    """Copy the package's messages to a new log file, and yield its path.

    A run that ends in an exception gets its summary here.
    """
    path = job.output / "logs" / f"run-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}-{os.getpid()}.log"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise write_error(path, error) from error
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    package = logging.getLogger("chocho_dask")
    level = package.level
    package.addHandler(handler)
    package.setLevel(logging.DEBUG)
    started = time.monotonic()
    try:
        log.debug("chocho-dask %s: %s", __version__, job.command)
        yield path
    except BaseException as error:
        expected = isinstance(error, ChochoError | KeyboardInterrupt)
        cause = (str(error) or "the run was interrupted") if expected else repr(error)
        log.debug("failed: %s", cause, exc_info=not expected)
        save_summary(path, job, RunSummary([], round(time.monotonic() - started, 2)), cause)
        raise
    finally:
        package.setLevel(level)
        package.removeHandler(handler)
        with suppress(OSError):
            handler.close()


def save_summary(log_path: Path, job: Job, summary: RunSummary, cause: str | None = None) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "command": job.command,
        "status": summary.status if cause is None else 1,
        "error": cause,
        **asdict(summary),
        "passed_over": [{"path": x.path, "cause": x.reason} for x in job.catalogue.passed_over],
    }
    try:
        with atomic(log_path.with_suffix(".json")) as partial:
            partial.write_text(json.dumps(record, indent=2, default=str), encoding="utf-8")
    except ChochoError as error:  # The products, or the reason for their absence, matter more.
        log.warning("%s", error)
    # Remove the unfinished summaries of killed runs. A recent one may be another run's, which is
    # still writing it.
    for unfinished in log_path.parent.glob(".run-*.part"):
        with suppress(OSError):
            if unfinished.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                unfinished.unlink()
