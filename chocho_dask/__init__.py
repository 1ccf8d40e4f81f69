"""Glyoxal columns from Sentinel-5P TROPOMI spectra, on Dask.

The names in `__all__` are the public interface. Everything in submodules may change.
"""

import importlib
import os
from typing import TYPE_CHECKING

# HDF5 reads this when it loads. Its locks fail on NFS and Lustre, and we never share a writer.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

__version__ = "0.3.0.dev0"

if TYPE_CHECKING:
    from chocho_dask import steps
    from chocho_dask.analysis.comparison.compare import compare
    from chocho_dask.analysis.grids.gridding import grid
    from chocho_dask.analysis.grids.merging import merge_grids
    from chocho_dask.analysis.plumes.plume import plume
    from chocho_dask.analysis.profiles.averaging_kernels import apply_kernels
    from chocho_dask.analysis.ratio.means import ratio
    from chocho_dask.analysis.reading.dataset import open_l2
    from chocho_dask.analysis.refining import refine
    from chocho_dask.analysis.report.daily import report
    from chocho_dask.analysis.series.means import series
    from chocho_dask.analysis.stations.collocate import collocate
    from chocho_dask.api import calibrate, explain_fit, fit, run
    from chocho_dask.archive.fetching import fetch
    from chocho_dask.errors import ChochoError
    from chocho_dask.pipeline.job import RunSummary
    from chocho_dask.pipeline.reprocess.files import reprocess
    from chocho_dask.settings import Settings
    from chocho_dask.steps.granule import open_granule, open_irradiance

__all__ = [
    "ChochoError",
    "RunSummary",
    "Settings",
    "apply_kernels",
    "calibrate",
    "collocate",
    "compare",
    "explain_fit",
    "fetch",
    "fit",
    "grid",
    "merge_grids",
    "open_granule",
    "open_irradiance",
    "open_l2",
    "plume",
    "ratio",
    "refine",
    "report",
    "reprocess",
    "run",
    "series",
    "steps",
]

#: Each name is imported on first use, so that `chocho --help` and workers load only their share.
_HOMES = {
    "ChochoError": "errors",
    "RunSummary": "pipeline.job",
    "Settings": "settings",
    "apply_kernels": "analysis.profiles.averaging_kernels",
    "calibrate": "api",
    "collocate": "analysis.stations.collocate",
    "compare": "analysis.comparison.compare",
    "explain_fit": "api",
    "fetch": "archive.fetching",
    "fit": "api",
    "grid": "analysis.grids.gridding",
    "merge_grids": "analysis.grids.merging",
    "open_granule": "steps.granule",
    "open_irradiance": "steps.granule",
    "open_l2": "analysis.reading.dataset",
    "plume": "analysis.plumes.plume",
    "ratio": "analysis.ratio.means",
    "refine": "analysis.refining",
    "report": "analysis.report.daily",
    "reprocess": "pipeline.reprocess.files",
    "run": "api",
    "series": "analysis.series.means",
}


def __getattr__(name: str) -> object:
    if name == "steps":
        return importlib.import_module(f"{__name__}.steps")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
