"""The steps from radiances to glyoxal columns. Each takes Datasets and returns one.

All but `fit_model` and the two writers are lazy, and run on whichever Dask scheduler is active.
The names in `__all__` are public. Everything in submodules may change.
"""

from chocho_dask.steps.air_mass import air_mass_factors
from chocho_dask.steps.auxiliary import open_auxiliary, write_auxiliary
from chocho_dask.steps.day_model import DayModel, fit_model
from chocho_dask.steps.pacific import background
from chocho_dask.steps.reference import radiance_reference
from chocho_dask.steps.refined import refine
from chocho_dask.steps.slant import slant_columns
from chocho_dask.steps.vertical import vertical_columns
from chocho_dask.steps.writing import write_l2

__all__ = [
    "DayModel",
    "air_mass_factors",
    "background",
    "fit_model",
    "open_auxiliary",
    "radiance_reference",
    "refine",
    "slant_columns",
    "vertical_columns",
    "write_auxiliary",
    "write_l2",
]
