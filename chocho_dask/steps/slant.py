"""The DOAS fit, mapped over a granule's blocks of scanlines, and kept in a Zarr store."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import Array, Ints, Mask
from chocho_dask.doas.basis import Calibration, Term
from chocho_dask.doas.fit import Window
from chocho_dask.doas.fit_model import FitModel
from chocho_dask.doas.kernel_data import Design
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.granules.quality import MEANINGS
from chocho_dask.formats.products.encode import round_as_stored
from chocho_dask.formats.products.l2_writer import calibration_values, term_attributes
from chocho_dask.formats.products.layout import FLAGS, TERM
from chocho_dask.formats.products.metadata import INHOMOGENEITY
from chocho_dask.formats.products.slant_store import VARIABLES, SlantStore
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    TASK_SCANLINES,
    blocks_of,
    even_blocks,
    forms,
    new_dataset,
    require_selection,
    rows_among,
    source_of,
    take,
)
from chocho_dask.steps.day_model import DayModel
from chocho_dask.steps.fit_input import Screening, fit_inputs, fit_pixels, window_of
from chocho_dask.steps.provenance import joined
from chocho_dask.tasks import Delayed, share, token_of

if TYPE_CHECKING:
    import xarray as xr

_PRECISION = "fitted_slant_columns_precision"


def slant_columns(granule: xr.Dataset, model: DayModel) -> xr.Dataset:
    """Fit each spectrum of a granule. This step is lazy.

    Each use of the result fits again, so `persist` it if several steps will use it.

    Parameters
    ----------
    granule
        From `open_granule`, or any Dataset with its variables. Of a slice or a selection of rows,
        only that part is read. If it has `processing_quality_flags`, pixels with an error there are
        not fitted.
    model
        From `fit_model`.

    Returns
    -------
    xarray.Dataset
        `fitted_slant_columns` and their precision, the fit's RMS, shift and squeeze,
        `processing_quality_flags` and the calibration; and the granule's other variables, but for
        its spectra. The coordinate `term` names the slant columns.

    Examples
    --------
    >>> slant = steps.slant_columns(granule, model)
    >>> by_name = slant.fitted_slant_columns.swap_dims(number_of_slant_columns="term")
    >>> by_name.sel(term="glyoxal").plot()
    """
    plan, fit = fit_plan(_fit_block, granule, model)
    terms = fit.terms
    results = forms(granule, VARIABLES, **{TERM: len(terms)})
    arrays: dict[str, graphs.Data] = {
        **graphs.lazy_results("fit", plan, blocks_of(granule), results),
        **calibration_values(fit.calibration),
    }
    kept = [
        name
        for name, variable in granule.variables.items()
        if "spectral_channel" not in variable.dims and name not in MEANINGS
    ]
    slant = new_dataset(arrays, joined(granule.attrs, model._attributes), granule, kept)
    for name in (name for name, dimensions in VARIABLES.items() if TERM in dimensions):
        slant.variables[name].attrs |= term_attributes(terms)
    slant.coords["term"] = TERM, [term.name for term in terms]
    slant.coords["term_unit"] = TERM, [term.unit for term in terms]
    return slant


def fit_plan(
    function: Callable[..., Any], granule: xr.Dataset, model: DayModel, *more: Any
) -> tuple[graphs.Plan, FitModel]:
    """A plan for `function(block, model, window, screening, *more)`, and the model that it gets.

    That is the fit model for the rows which the granule has.
    """
    if not isinstance(model, DayModel):
        raise ChochoError(f"the model must come from fit_model, not be a {type(model).__name__}")
    arrays, wavelength, screening = fit_inputs(granule, model.settings.fit)
    fit, shared_fit = model._fit, model._table
    if (rows := rows_among(granule, len(fit.flags), "the model")) is not None:
        fit = _of_rows(fit, rows)
        shared_fit = share(fit, token=token_of(shared_fit.key, rows))
    require_selection(granule, model._rows, "the model")
    window = window_of(wavelength, fit, source_of(granule))
    shared_window = share(window, token=token_of(shared_fit.key, window))
    return graphs.plan(function, arrays, shared_fit, shared_window, screening, *more), fit


def _of_rows(part: Any, rows: Ints) -> Any:
    """A fit model, or a part of one, for some of its rows. All of its arrays are by row."""
    if isinstance(part, np.ndarray):
        return part[rows]
    if isinstance(part, Design):
        return Design._make(array[rows] for array in part)
    if isinstance(part, FitModel | Calibration):
        return replace(
            part, **{x.name: _of_rows(getattr(part, x.name), rows) for x in fields(part)}
        )
    return part


def terms_of(slant: xr.Dataset) -> tuple[Term, ...]:
    """The names and units of a Dataset's slant columns."""
    if "term" in slant.variables and "term_unit" in slant.variables:
        names, units = (slant.variables[x].values.tolist() for x in ("term", "term_unit"))
    else:
        stated = slant.variables["fitted_slant_columns"].attrs
        names, units = (str(stated.get(x, "")).split(", ") for x in ("term_names", "term_units"))
    if not len(names) == len(units) == slant.sizes[TERM] or not all(names):
        cause = "it does not name its slant columns: it needs the coordinates term and term_unit"
        raise InputError(source_of(slant), cause)
    return tuple(map(Term, names, units))


def _fit_block(
    block: Block, model: FitModel, window: Window, screening: Screening
) -> dict[str, Array]:
    flags = screening.flags(block)
    fit, factor = fit_pixels(block, flags, model, window, screening, residuals=False)
    return {
        "fitted_slant_columns": fit.columns,
        # Rounded as in the L2 file. The dropped bits would fill a quarter of the store.
        _PRECISION: round_as_stored(_PRECISION, fit.precision),
        "fitted_root_mean_square": fit.rms,
        "fitted_radiance_shift": fit.shift,
        "fitted_radiance_squeeze": fit.stretch,
        INHOMOGENEITY: factor,
        # Rounded too, so that refining gives the same result here as from the L2 file.
        "scene_mean_radiance": round_as_stored("scene_mean_radiance", fit.mean_radiance),
        FLAGS: fit.flags,
    }


def through_store(
    slant: xr.Dataset, store: SlantStore, task_scanlines: int
) -> tuple[xr.Dataset, list[Delayed]]:
    """The same Dataset, read from the store; and the tasks that put it there.

    Whatever uses a block depends on its task. The store must be laid out before they run.
    """
    blocks = even_blocks(slant.sizes["scanline"], store.block_scanlines)
    spans = even_blocks(slant.sizes["scanline"], task_scanlines)
    fits = graphs.run_on_blocks("fit", graphs.plan(_write, take(slant, VARIABLES), store), spans)
    plan = graphs.plan(_read, {"written": graphs.as_array(fits, spans, bool)}, store)
    arrays = graphs.lazy_results("stored", plan, blocks, forms(slant, VARIABLES))
    stored = new_dataset(arrays, slant.attrs, slant, list(slant.variables))
    stored.encoding[TASK_SCANLINES] = task_scanlines
    return stored, fits


def _write(span: Block, store: SlantStore) -> Mask:
    """Fit and store each block that the store lacks. It is `block.read` that runs the fit."""
    for block in span.in_turn(store.block_scanlines):
        if not store.holds(block.scanlines):
            store.write(block.scanlines, block.read(*VARIABLES))
    return np.ones(len(span.scanlines), bool)


def _read(block: Block, store: SlantStore) -> dict[str, Array]:
    return store.read(block.scanlines, block.names)
