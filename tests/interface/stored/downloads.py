"""The two files that `run --fetch` keeps, made without a download."""

import shutil
import threading
from pathlib import Path

import numpy as np

from chocho_dask import Settings
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import LIST_NAME, Disk
from chocho_dask.archive.search import RemoteFile
from chocho_dask.formats.granules.catalogue import catalogue_of
from chocho_dask.formats.names import parse_name
from chocho_dask.pipeline.done import save_record
from chocho_dask.pipeline.job import Job


def record_downloads(summary, target):
    job = Job(catalogue_of([]), summary.background.parent, Settings())
    day = DayFiles(np.datetime64(summary.day))
    save_record(job, day, summary)
    shutil.move(job.output / "done" / f"{summary.day}.json", target / "done.json")
    (folder := Path("downloads")).mkdir()
    sun = next(Path("granules").glob("*_IR_*"))
    file, whole = RemoteFile(sun.name, parse_name(sun.name), ""), shutil.copy(sun, folder / "whole")
    Disk(folder, None, threading.Event()).finish(file, Path(whole), sun.name)
    shutil.copy(folder / LIST_NAME, target / "downloads.json")
