"""The heterogeneity terms, as a reduction over the residuals of a first fit of the Pacific."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.doas.basis import Basis
from chocho_dask.doas.fit import Window
from chocho_dask.doas.fit_model import FitModel, build_model, with_heterogeneity
from chocho_dask.doas.heterogeneity import ResidualSums, add_residuals, derive_terms
from chocho_dask.flags import Flag
from chocho_dask.settings import Settings
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import source_of
from chocho_dask.steps.fit_input import Screening, fit_inputs, fit_pixels, window_of
from chocho_dask.steps.sectors import SectorPart
from chocho_dask.tasks import Delayed, share, task, total

if TYPE_CHECKING:
    import xarray as xr


def derive_heterogeneity(
    basis: Delayed,
    granules: Sequence[xr.Dataset],
    found: Sequence[SectorPart],
    settings: Settings,
) -> Delayed:
    """The three terms [row, 3, channel], and the number of spectra behind each."""
    model, totals = task("calibration", _first_model, basis, settings), []
    for in_sector in found:
        granule = granules[in_sector.index]
        arrays, wavelength, screening = fit_inputs(granule, settings.fit)
        laid = share(wavelength), model, source_of(granule)
        window = task("residuals_window", window_of, *laid)
        plan = graphs.plan(_add_block, arrays, model, window, screening, in_sector, settings)
        parts = graphs.run_on_blocks("residuals", plan, in_sector.blocks)
        totals.append(total("residuals", parts))
    sums = total("residuals", totals)
    return task("residuals", _terms, sums, model, basis, settings)


def _first_model(basis: Basis, settings: Settings) -> FitModel:
    return build_model(with_heterogeneity(basis, None), settings.fit)


def _add_block(
    block: Block,
    model: FitModel,
    window: Window,
    screening: Screening,
    in_sector: SectorPart,
    settings: Settings,
) -> ResidualSums:
    flags = screening.flags(block) | ~in_sector.pixels(block) * np.uint32(Flag.OUTSIDE_REGION)
    fit, factor = fit_pixels(block, flags, model, window, screening, residuals=True)
    return add_residuals(fit, factor, settings.heterogeneity.limit, settings.fit.glyoxal_index or 0)


def _terms(
    sums: ResidualSums, model: FitModel, basis: Basis, settings: Settings
) -> tuple[Floats, Ints]:
    target, least = settings.fit.glyoxal_index or 0, settings.heterogeneity.min_spectra
    return derive_terms(sums, model, target, basis.label.shape[1], least), sums.count
