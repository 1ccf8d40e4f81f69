"""The refined column: a light pass over a granule's blocks, and then a correction of each."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.columns.refined.correction import Correction, correct
from chocho_dask.columns.refined.inputs import inputs, used_terms, value_names
from chocho_dask.columns.refined.moments import SEGMENT
from chocho_dask.columns.refined.pacific import (
    WITHOUT_PACIFIC,
    GranuleSectorSums,
    Pacific,
    add_l2,
    gaps,
    join_day,
    l2_inputs,
    pacific_inputs,
)
from chocho_dask.columns.refined.prediction import (
    Learnt,
    Prediction,
    StandardFit,
    TakenBlock,
    add_block,
    learn,
    predict,
    take_block,
)
from chocho_dask.errors import InputError
from chocho_dask.formats.products.aux_pacific import NAMES, PLUME_SHIFT
from chocho_dask.formats.products.layout import (
    CURRENT_METHOD,
    REFINED,
    REFINED_SLANT,
    REFINED_VARIABLES,
    REFINEMENT_FLAGS,
    REFINEMENT_METHOD,
)
from chocho_dask.formats.products.refined import SLANT, STANDARD, refined_variables, term_names
from chocho_dask.formats.settings_file import resolve_settings
from chocho_dask.settings import Settings
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.auxiliary import background_settings, pacific_table
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    as_list,
    blocks_of,
    even_blocks,
    forms,
    load,
    new_dataset,
    require_selection,
    rows_among,
    selected_rows,
    source_of,
    take,
    task_scanlines,
)
from chocho_dask.steps.provenance import GivenSettings, recorded_settings, review_table
from chocho_dask.steps.sectors import SectorPart, Sectors, sector_parts
from chocho_dask.tasks import Delayed, task, total

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: What two granules must share for their sums to be added: the values' names and the row count.
_Form = tuple[tuple[str, ...], int]
_CORRECTION = ("amount", "precision", "trueness", "flags")


@overload
def refine(
    l2: xr.Dataset, background: xr.Dataset | None = None, settings: GivenSettings = None
) -> xr.Dataset: ...
@overload
def refine(
    l2: Sequence[xr.Dataset], background: xr.Dataset | None = None, settings: GivenSettings = None
) -> list[xr.Dataset]: ...
def refine(
    l2: xr.Dataset | Sequence[xr.Dataset],
    background: xr.Dataset | None = None,
    settings: GivenSettings = None,
) -> xr.Dataset | list[xr.Dataset]:
    """Add the refined column, which has less noise and less bias. This step is lazy.

    It goes through the fit's results twice, so `persist` the slant columns first.

    Parameters
    ----------
    l2
        One granule from `vertical_columns` or `open_l2`, or a list of them. A pixel's result
        depends on its neighbours, so a small slice gains less than the whole granule.
    background
        From `background` or `open_auxiliary`. It tells what is noise in each row. Without it, that
        is learnt from the Pacific pixels of each day among `l2`.
    settings
        `Settings` or their TOML file. Without `background`, the sector in `[background]` applies.
        With it, values there that differ from the background's own draw a warning.

    Returns
    -------
    xarray.Dataset, or a list of them
        With `glyoxal_tropospheric_vertical_column_refined` and `glyoxal_slant_column_refined`, the
        errors of each, and `refinement_flags`. All other variables are unchanged.

    Examples
    --------
    >>> l2 = steps.refine(l2, background)
    >>> l2[0].glyoxal_tropospheric_vertical_column_refined.where(l2[0].qa_value >= 0.5).plot()
    """
    granules = as_list(l2)
    for granule in granules:
        _check(granule)
    rows: list[Array | None] = [None] * len(granules)
    if background is None:
        pacifics = _own_pacifics(granules, settings)
    else:
        used = background_settings(background)  # It refuses a Dataset that is no background.
        if settings is not None:
            given = resolve_settings(settings)
            as_used = given.model_copy(update={"background": used})
            review_table("background", given, as_used, "background")
        table = pacific_table(background)
        size, names = background.sizes["ground_pixel"], [_form(x)[0] for x in granules]
        rows = [rows_among(granule, size, "the background") for granule in granules]
        for granule in granules:
            require_selection(granule, selected_rows(background), "the background")
        tables = {one: _if_suited(table, background, one) for one in set(names)}
        pacifics = [tables[one] for one in names]
    refined = list(map(_refined, granules, pacifics, rows))
    return refined[0] if hasattr(l2, "data_vars") else refined


def keep_refinement(l2: xr.Dataset, source: xr.Dataset) -> xr.Dataset | None:
    """Apply the refinement of the L2 file `source` to `l2`. None if it lacks a refined variable.

    Refining corrects the slant column, so its result holds for other air mass factors too.
    """
    if not all(name in source.variables for name in REFINED_VARIABLES):
        return None
    errors = f"{REFINED_SLANT}_precision", f"{SLANT}_trueness", f"{REFINED_SLANT}_trueness"
    stored = take(source, (SLANT, REFINED_SLANT, *errors, REFINEMENT_FLAGS))
    earlier = {f"earlier {name}": values for name, values in stored.items()}
    return _with_refined(l2, graphs.plan(_apply_again, take(l2, STANDARD) | earlier, list(earlier)))


def _apply_again(block: Block, earlier: list[str]) -> dict[str, Array]:
    values = block.read(*STANDARD, *earlier)
    standard, refined, precision, *truenesses, flags = (values[name] for name in earlier)
    added = np.sqrt(np.maximum(truenesses[1] ** 2 - truenesses[0] ** 2, 0))
    return refined_variables(values, Correction(standard - refined, precision, added, flags))


def shared_form(granules: Sequence[xr.Dataset]) -> _Form | None:
    """The values and rows of these granules' sums; None if they differ, or lack a variable."""
    whole = all(x in one.variables for one in granules for x in pacific_inputs(one.variables))
    found = set(map(_form, granules))
    return found.pop() if whole and len(found) == 1 and used_terms(terms_in(granules[0])) else None


def read_counted(block: Block, variables: Iterable[str], in_sector: SectorPart) -> dict[str, Array]:
    """Read a block, with NaN latitudes in the scanlines that an earlier granule has counted."""
    values = block.read(*variables)
    counted = in_sector.counted[block.scanlines.start : block.scanlines.stop, None]
    return values | {"latitude": np.where(counted, values["latitude"], np.nan)}


def whole_segments(dataset: xr.Dataset, within: Sequence[range] | None = None) -> list[range]:
    """Blocks of about the Dataset's own size that start at multiples of `SEGMENT`.

    With `within`, only those that overlap one of these ranges of scanlines.
    """
    size = task_scanlines(dataset)
    blocks = even_blocks(dataset.sizes["scanline"], size + -size % SEGMENT)
    if within is None:
        return blocks
    return [x for x in blocks if any(x.start < y.stop and y.start < x.stop for y in within)]


def terms_in(dataset: xr.Dataset) -> tuple[str, ...]:
    if "term" in dataset.variables:
        return tuple(map(str, dataset.variables["term"].values))
    return term_names(dataset.variables["fitted_slant_columns"].attrs)


def _check(granule: xr.Dataset) -> None:
    take(granule, ["time"])
    take(granule, (*inputs(granule.variables), *STANDARD))
    terms = terms_in(granule)
    if len(terms) != granule.sizes["number_of_slant_columns"] or not used_terms(terms):
        cause = "fitted_slant_columns does not name its terms, glyoxal among them"
        raise InputError(source_of(granule), cause)
    (times,) = load(granule, "time")
    if np.nanmax(times) - np.nanmin(times) > np.timedelta64(102, "m"):
        raise InputError(source_of(granule), "it holds several orbits; give a Dataset for each")


def _form(granule: xr.Dataset) -> _Form:
    return value_names(terms_in(granule), granule.variables), granule.sizes["ground_pixel"]


def _if_suited(
    table: Delayed | None, background: xr.Dataset, names: tuple[str, ...]
) -> Delayed | None:
    if table is None:
        cause = "holds no sums for refining"
    elif background.attrs[NAMES] != ", ".join(names):
        cause = "was made with other terms"
    else:
        if PLUME_SHIFT not in background.variables:
            log.warning(
                "the background in %s is of release 0.2.0 and was not screened for plumes, so one "
                "in the sector would shift the refined column too",
                source_of(background),
            )
        return table
    log.warning("the background in %s %s, so %s", source_of(background), cause, WITHOUT_PACIFIC)
    return None


def _own_pacifics(granules: list[xr.Dataset], given: GivenSettings) -> list[Delayed | None]:
    days = defaultdict(list)
    for index, granule in enumerate(granules):
        day = np.nanmin(load(granule, "time")[0]).astype("datetime64[D]")
        days[day, _form(granule)].append(index)
    pacifics: list[Delayed | None] = [None] * len(granules)
    for (day, (names, _)), indices in days.items():
        alike, totals = [granules[index] for index in indices], []
        recorded = recorded_settings(alike[0]) or Settings()
        settings = recorded if given is None else resolve_settings(given)
        # screen_plumes must be as it was for the standard column, whose error is being corrected.
        screened = {"screen_plumes": recorded.background.screen_plumes}
        sector = settings.background.model_copy(update=screened)
        for in_sector in sector_parts(alike, Sectors.of(settings).background):
            granule = alike[in_sector.index]
            arrays = take(granule, l2_inputs(granule.variables))
            plan = graphs.plan(_add_l2, arrays, list(arrays), terms_in(granule), in_sector, sector)
            parts = graphs.run_on_blocks("refine", plan, whole_segments(granule, in_sector.blocks))
            totals.append(total("refine", parts))
        if not totals:
            log.warning("%s: %s", day, *gaps(None))
        pacific = task("refine_pacific", _join_day, totals, names, sector) if totals else None
        for index in indices:
            pacifics[index] = pacific
    return pacifics


def _add_l2(
    block: Block,
    variables: list[str],
    terms: tuple[str, ...],
    in_sector: SectorPart,
    settings: BackgroundSettings,
) -> GranuleSectorSums:
    return add_l2(read_counted(block, variables, in_sector), terms, settings)


def _join_day(
    granules: list[GranuleSectorSums], names: tuple[str, ...], settings: BackgroundSettings
) -> Pacific | None:
    return join_day(granules, names, settings)[1]


def _refined(granule: xr.Dataset, pacific: Delayed | None, rows: Array | None) -> xr.Dataset:
    fit = StandardFit.of(terms_in(granule), recorded_settings(granule))
    arrays = take(granule, fit.inputs(granule.variables))
    plan = graphs.plan(_take_block, arrays, list(arrays), fit)
    blocks = graphs.run_on_blocks("refine", plan, whole_segments(granule))
    sums = total("refine", [task("refine_moments", add_block, x) for x in blocks])
    learnt = task("refine_regression", learn, sums, pacific, _form(granule)[0], rows)
    predictions = [task("refine_noise", predict, x, learnt) for x in blocks]
    whole = task("refine_correction", _correct, predictions, learnt)

    form = (granule.sizes["ground_pixel"], len(_CORRECTION)), np.float32
    spans = even_blocks(granule.sizes["scanline"], task_scanlines(granule))
    correction = graphs.cut_up("refine_part", _part_of, whole, spans, form)
    plan = graphs.plan(_apply, take(granule, STANDARD) | {"correction": correction})
    return _with_refined(granule, plan)


def _with_refined(l2: xr.Dataset, plan: graphs.Plan) -> xr.Dataset:
    refined = graphs.lazy_results("refine", plan, blocks_of(l2), forms(l2, REFINED_VARIABLES))
    attributes = l2.attrs | {REFINEMENT_METHOD: CURRENT_METHOD}
    # `open_l2` adds a total error, which would be that of the refined column being replaced.
    kept = [name for name in l2.variables if name != f"{REFINED}_total_error"]
    return new_dataset(refined, attributes, l2, kept)


def _take_block(block: Block, variables: list[str], fit: StandardFit) -> TakenBlock:
    return take_block(block.read(*variables), fit)


def _correct(blocks: list[Prediction], learnt: Learnt) -> Correction:
    return correct(blocks, learnt.regression)


def _part_of(correction: Correction, scanlines: range) -> Array:
    """Some scanlines of the correction, stacked: an array for each field would need more tasks."""
    parts = [getattr(correction, name)[scanlines.start : scanlines.stop] for name in _CORRECTION]
    return np.stack(parts, -1, dtype=np.float32)


def _apply(block: Block) -> dict[str, Array]:
    values = block.read(*STANDARD, "correction")
    amount, precision, trueness, flags = np.moveaxis(values["correction"], -1, 0)
    correction = Correction(amount, precision, trueness, flags.astype(np.uint8))
    return refined_variables(values, correction)
