"""The inside of one pixel's fit: its spectra, each term's optical depth and the residual."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.doas.fit import Window, fit_block
from chocho_dask.doas.fit_model import FitModel
from chocho_dask.doas.kernel_data import MARGIN
from chocho_dask.errors import InputError
from chocho_dask.flags import ERROR_BITS, Flag
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import source_of
from chocho_dask.steps.day_model import DayModel
from chocho_dask.steps.fit_input import Screening, read_spectra
from chocho_dask.steps.slant import fit_plan
from chocho_dask.tasks import compute

if TYPE_CHECKING:
    import xarray as xr

#: By name: dimensions, values and attributes, as xarray takes them. Workers need not import it.
_Variables = dict[str, tuple[tuple[str, ...], object, dict[str, str]]]

_RADIANCE_UNIT = "mol.m-2.nm-1.sr-1.s-1"
_COORDINATES = ["wavelength", "radiance_wavelength", "term", "term_unit", "latitude", "longitude"]


def explain_pixel(granule: xr.Dataset, model: DayModel, scanline: int, row: int) -> xr.Dataset:
    """Fit one pixel as `slant_columns` does, and take the result apart. This computes."""
    import xarray as xr

    centre = model.settings.fit.centre_wavelength
    plan, _ = fit_plan(_explain, granule, model, row, centre, source_of(granule))
    (line,) = graphs.run_on_blocks("one_pixel", plan, [range(scanline, scanline + 1)])
    name = granule.attrs.get("radiance_file", "")
    attributes = {"radiance_file": name, "scanline": scanline, "ground_pixel": row}
    return xr.Dataset(compute(line), attrs=attributes).set_coords(_COORDINATES)


def _explain(
    block: Block,
    model: FitModel,
    window: Window,
    screening: Screening,
    row: int,
    centre: float,
    source: str,
) -> _Variables:
    flags, scanline = screening.flags(block), block.scanlines.start
    geometry = block.read("latitude", "longitude")
    spectra, quality, noise = read_spectra(block, window.channels, np.ones(flags.shape, bool))
    fit = fit_block(model, window, spectra, quality, flags, noise, residuals=True)
    if errors := int(fit.flags[0, row]) & ERROR_BITS:
        reasons = str(Flag(errors).name).lower().replace("_", " ").replace("|", ", ")
        raise InputError(source, f"pixel ({scanline}, {row}) has no fit: {reasons}")

    design = model.design
    at = np.flatnonzero(design.fitted[row])
    terms = np.flatnonzero(np.isfinite(design.solver[row, :, 0]))
    columns, precision = (x[0, row, terms].astype(float) for x in (fit.columns, fit.precision))
    depths = columns[:, None] * _cross_sections(model, row)[:, at]
    wavelength = design.distance[row, at] + centre
    radiance = spectra[0, row, window.first[row] + MARGIN + at]
    radiance = np.where((radiance > 0) & (radiance < 1e30), radiance, np.nan)
    # The calibration of the reference's wavelengths corrects the radiance's too.
    own_wavelength = window.knots[row, MARGIN + at] + wavelength - design.label[row, at]
    channel, term = ("wavelength",), ("term",)
    return {
        "wavelength": (channel, wavelength, {"units": "nm"}),
        "reference": (channel, np.exp(design.log_reference[row, at]), {}),
        "radiance_wavelength": (channel, own_wavelength, {"units": "nm"}),
        "radiance": (channel, radiance, {"units": _RADIANCE_UNIT}),
        "optical_depth": ((*term, *channel), depths, {"units": "1"}),
        "residual": (channel, fit.residual[0, row, at], {"units": "1"}),
        "term": (term, [model.terms[i].name for i in terms], {}),
        "term_unit": (term, [model.terms[i].unit for i in terms], {}),
        "slant_column": (term, columns, {}),
        "slant_column_precision": (term, precision, {}),
        "rms": ((), fit.rms[0, row], {"units": "1"}),
        "shift": ((), fit.shift[0, row], {"units": "nm"}),
        "stretch": ((), fit.stretch[0, row], {"units": "1"}),
        "latitude": ((), geometry["latitude"][0, row], {"units": "degrees_north"}),
        "longitude": ((), geometry["longitude"][0, row], {"units": "degrees_east"}),
    }


def _cross_sections(model: FitModel, row: int) -> Floats:
    """[fitted term, channel] cross-sections in the products' units, less their polynomial part.

    The polynomial comes first in A = Q R, so this is Q's last columns times R's last block.
    """
    design = model.design
    solver = design.solver[row][np.isfinite(design.solver[row, :, 0])]
    own = slice(design.rank[row] - len(solver), design.rank[row])
    return np.asarray(np.linalg.solve(solver[:, own].T, design.basis[row, own]))
