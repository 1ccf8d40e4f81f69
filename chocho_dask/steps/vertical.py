"""Vertical columns, their errors and their quality, mapped over blocks of scanlines."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Mask
from chocho_dask.columns.background import Background
from chocho_dask.columns.errors import column_errors
from chocho_dask.columns.quality import qa_value
from chocho_dask.flags import ERROR_BITS, Flag
from chocho_dask.formats.products.layout import COLUMN, FACTOR, FLAGS, REFINED_VARIABLES
from chocho_dask.formats.products.metadata import AS_COMPUTED, NOISE_FREE_COLUMN, TOTAL_ERROR
from chocho_dask.settings import Settings
from chocho_dask.steps import graphs
from chocho_dask.steps.air_mass import PROFILES, SURFACE, TOTALS, replaced_surface
from chocho_dask.steps.auxiliary import (
    BACKGROUND_TABLE,
    FROM_FILE,
    background_settings,
    background_table,
)
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    blocks_of,
    forms,
    new_dataset,
    require_rows,
    require_same_pixels,
    require_selection,
    rows_among,
    selected_rows,
    source_of,
    take,
)
from chocho_dask.steps.edits import take_factors
from chocho_dask.steps.glyoxal import (
    COLUMNS,
    RMS,
    SLANT_INPUTS,
    fit_notes,
    flags_with_corners,
    glyoxal_slant,
    slant_inputs,
    term,
)
from chocho_dask.steps.provenance import (
    FIT_FINGERPRINT,
    OWN_FACTORS,
    OWN_PLUME,
    GivenSettings,
    inherited,
    joined,
    recorded_settings,
    recording,
    review_file,
    review_table,
    settings_after,
    with_plume_note,
)

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: The flags that this step sets. They are cleared first, since `slant` may be from an L2 file.
_OWN_FLAGS = Flag.AIR_MASS_FACTOR_MISSING | Flag.NO2_CORRECTED | Flag.CLOUD_INFORMATION_MISSING
_MORE_INPUTS = (f"{COLUMNS}_precision", "land_ocean_flag")
#: A background with this attribute is not applied. The slant columns are then an L2 file's, and
#: their `CORRECTED` values stand. Only `chocho reprocess` sets it.
ALREADY_APPLIED = "already_applied"
CORRECTED = "glyoxal_slant_column_corrected"
_AMOUNTS = (
    *(COLUMN, f"{COLUMN}_precision", f"{COLUMN}_trueness", f"{COLUMN}_kernel_trueness"),
    *(CORRECTED, f"{CORRECTED}_trueness"),
)


def vertical_columns(
    slant: xr.Dataset, factors: xr.Dataset, background: xr.Dataset, settings: GivenSettings = None
) -> xr.Dataset:
    """Correct a granule's slant columns and divide them by the air mass factors. It is lazy.

    Parameters
    ----------
    slant, factors
        The results of `slant_columns` and `air_mass_factors` for the same pixels. The clouds are
        taken from `slant`. Where the air mass factor was edited, the averaging kernel follows it.
    background
        From `background` or `open_auxiliary`.
    settings
        `Settings` or their TOML file: `[no2_correction]`, `[errors]` and `[quality]` apply here,
        and `[output]` and `[stripes]` in `write_l2`. By default, they are those of the fit. A new
        value under `[amf]` or `[background]` is refused, since it belongs to an earlier step.

    Returns
    -------
    xarray.Dataset
        The variables of the L2 file, as `open_l2` names them. `grid` takes it as it is.

    Examples
    --------
    >>> l2 = steps.vertical_columns(slant[0], factors[0], background, settings)
    >>> l2.glyoxal_tropospheric_vertical_column.where(l2.qa_value >= 0.5).plot()
    """
    take(slant, ["time"]), take(factors, ["time"])
    given, settings = settings is not None, settings_after(settings, slant, factors)
    replaced = replaced_surface(settings.amf)
    mass = take_factors(factors, (*TOTALS, *replaced), (*PROFILES, AS_COMPUTED))
    inputs = slant_inputs(slant, settings, *_MORE_INPUTS) | mass
    require_same_pixels(slant, factors)
    take(background, BACKGROUND_TABLE)
    # Only the slant columns may be a selection of rows. Both must be in their file's order.
    size = max(x.sizes["ground_pixel"] for x in (slant, background))
    require_rows(background, size, "the radiances")
    rows = rows_among(slant, size, "the background")
    require_selection(slant, selected_rows(background), "the background")
    table = background_table(background, rows)
    of_rows = background if rows is None else background.isel(ground_pixel=rows)
    if ALREADY_APPLIED in background.attrs:
        inputs |= take(slant, [CORRECTED])
    as_used = settings.model_copy(update={"background": background_settings(background)})
    if ALREADY_APPLIED not in background.attrs:
        review_file(settings, "background", background)
        review_table("background", settings, as_used, "background", recorded_settings(slant), given)
    settings = settings if FROM_FILE in background.attrs else as_used
    if len({x.attrs.get(FIT_FINGERPRINT) for x in (slant, background)} - {None}) > 1:
        log.warning(
            "%s: the background was made with another reference or other fit settings than these "
            "slant columns, so the columns may be offset",
            source_of(slant),
        )

    plan = graphs.plan(_columns, inputs, table, settings, list(mass))
    names = [
        *_AMOUNTS,
        TOTAL_ERROR,
        "qa_value",
        FLAGS,
        *(x for x in mass if x != NOISE_FREE_COLUMN),
    ]
    results = forms(slant, names, layer=factors.sizes.get("layer", 0))
    arrays = {
        **take(factors, SURFACE),
        **graphs.lazy_results("columns", plan, blocks_of(slant), results),
        **take(of_rows, BACKGROUND_TABLE),
    }
    attributes = _attributes(slant, factors, background, settings)
    l2 = new_dataset(arrays, attributes, slant, [x for x in slant.variables if _lasts(str(x))])
    if "lat_nbins" in background.variables:
        l2.coords["lat_nbins"] = background.variables["lat_nbins"]
    if "orbit" in l2.attrs and "orbit" not in l2.variables:
        l2.coords["orbit"] = "scanline", np.full(l2.sizes["scanline"], l2.attrs["orbit"])
    return l2


def _attributes(
    slant: xr.Dataset, factors: xr.Dataset, background: xr.Dataset, settings: Settings
) -> dict[str, Any]:
    """The result's attributes. Its comment notes whatever the recorded settings do not show."""
    own = {"gas": "glyoxal", "background_settings": background.attrs["background_settings"]}
    for note in (notes := fit_notes(settings)):
        log.warning("%s", note)
    notes += [x for x in str(factors.attrs.get("comment", "")).splitlines() if OWN_PLUME in x]
    if recorded_settings(factors) is None:
        notes.append("The air mass factors were taken as given, without a record of their inputs.")
        own[OWN_FACTORS] = "yes"
    # Slant columns from an L2 file bring a record of the air mass factors that are replaced here.
    of_slant = with_plume_note({k: x for k, x in slant.attrs.items() if k != OWN_FACTORS}, ())
    theirs = inherited(background) if FROM_FILE in background.attrs else {}
    return joined(of_slant, theirs, own, {"comment": "\n".join(notes)}, recording(settings))


def _lasts(name: str) -> bool:
    """Whether the result keeps a variable of `slant`. If that is an L2 Dataset, some are stale."""
    stale = name.startswith((COLUMN, "glyoxal_tropospheric_column_reference"))
    return not (stale or name in REFINED_VARIABLES or name in (*PROFILES, AS_COMPUTED))


def _columns(
    block: Block, background: Background, settings: Settings, of_factors: list[str]
) -> dict[str, Array]:
    pixels = block.read(*SLANT_INPUTS, *_MORE_INPUTS, CORRECTED)
    flags = flags_with_corners(pixels) & ~(np.isfinite(pixels[RMS]) * np.uint32(_OWN_FLAGS))
    fitted = flags & ERROR_BITS == 0
    mass = _only(fitted, block.read(*of_factors, wanted=fitted))
    slant, corrected = glyoxal_slant(pixels[COLUMNS], settings)
    if CORRECTED in pixels:
        slant = pixels[CORRECTED] * MOLECULES_PER_MOLE
    else:
        slant = background.correct(slant, pixels["latitude"])
    slant = np.where(fitted, slant, np.float32(np.nan))
    column = slant / mass[FACTOR]

    flags |= (fitted & np.isnan(mass[FACTOR])) * np.uint32(Flag.AIR_MASS_FACTOR_MISSING)
    flags |= (fitted & corrected) * np.uint32(Flag.NO2_CORRECTED)
    flags |= np.isnan(pixels["cloud_fraction_crb"]) * np.uint32(Flag.CLOUD_INFORMATION_MISSING)
    precision = term(pixels[f"{COLUMNS}_precision"], settings.fit.glyoxal_index)
    errors = column_errors(
        settings.errors,
        background,
        latitude=pixels["latitude"],
        column=column,
        slant_precision=precision * MOLECULES_PER_MOLE,
        factor=mass[FACTOR],
        factor_precision=mass[f"{FACTOR}_precision"],
        factor_trueness=mass[f"{FACTOR}_trueness"],
        factor_kernel_trueness=mass[f"{FACTOR}_kernel_trueness"],
        noise_free_column=mass[NOISE_FREE_COLUMN],
    )
    hundredths = qa_value(
        settings.quality,
        column=column,
        solar_zenith=pixels["solar_zenith_angle"],
        cloud_fraction=pixels["cloud_fraction_crb"],
        snow_ice=pixels["snow_ice_flag"],
        land=pixels["land_ocean_flag"],
        liquid_water=term(pixels[COLUMNS], settings.fit.liquid_water_index),
        factor=mass[FACTOR],
        rms=pixels[RMS],
    )
    vertical = (column, errors.precision, errors.trueness, errors.kernel_trueness)
    amounts = (*vertical, slant, errors.slant_trueness)
    values = {k: x / np.float32(MOLECULES_PER_MOLE) for k, x in zip(_AMOUNTS, amounts, strict=True)}
    if TOTAL_ERROR in block.names:
        values[TOTAL_ERROR] = np.hypot(values[f"{COLUMN}_precision"], values[f"{COLUMN}_trueness"])
    return values | mass | {"qa_value": hundredths / 100, FLAGS: flags}


def _only(fitted: Mask, mass: dict[str, Array]) -> dict[str, Array]:
    """The air mass factors, with NaN where there is no fit."""
    if np.isnan(mass[FACTOR][~fitted]).all():
        return mass
    mass = {name: values.copy() for name, values in mass.items()}
    for values in mass.values():
        values[~fitted] = np.nan
    return mass
