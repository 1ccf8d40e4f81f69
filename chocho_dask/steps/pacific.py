"""The day's background, as a reduction over the blocks that touch its sector."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.columns.background import Background, BandSums, band_sums
from chocho_dask.columns.refined.pacific import (
    GranuleSectorSums,
    add_pacific,
    gaps,
    join_day,
    pacific_inputs,
)
from chocho_dask.errors import ChochoError, NoCoverage
from chocho_dask.flags import ERROR_BITS
from chocho_dask.formats.granules.no2 import FIELDS
from chocho_dask.formats.products import aux_pacific
from chocho_dask.formats.products.aux_files import background_values
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.formats.products.metadata import metadata
from chocho_dask.settings import Settings, changed_keys
from chocho_dask.steps import graphs
from chocho_dask.steps.air_mass import background_factors
from chocho_dask.steps.auxiliary import BACKGROUND_TABLE, background_dataset
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    as_list,
    require_rows,
    require_same_pixels,
    selected_rows,
    take,
)
from chocho_dask.steps.glyoxal import (
    COLUMNS,
    RMS,
    SLANT_INPUTS,
    flags_with_corners,
    glyoxal_slant,
    slant_inputs,
)
from chocho_dask.steps.plume_inputs import PLUME
from chocho_dask.steps.provenance import (
    FIT_FINGERPRINT,
    GivenSettings,
    of_day,
    recorded_settings,
    recording,
    settings_after,
)
from chocho_dask.steps.refined import read_counted, shared_form, terms_in, whole_segments
from chocho_dask.steps.sectors import SectorPart, Sectors, sector_parts
from chocho_dask.tasks import task, total

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_FACTORS = (FACTOR, f"{FACTOR}_trueness")


def background(
    slant: Iterable[xr.Dataset], factors: Iterable[xr.Dataset], settings: GivenSettings = None
) -> xr.Dataset:
    """Average the clear pixels over the Pacific, by latitude and row. This step is lazy.

    A plume in the sector gives a warning, and `screen_plumes` under `[background]` leaves it out.
    Each use of the result averages again, so `compute` it before correcting several granules.

    Parameters
    ----------
    slant, factors
        For each of the day's granules, the results of `slant_columns` and `air_mass_factors`.
    settings
        `Settings` or their TOML file: `[background]` and `[no2_correction]` apply. By default,
        they are those of the fit.

    Returns
    -------
    xarray.Dataset
        The mean slant column and air mass factor and the number of pixels, on (lat_nbins,
        ground_pixel) for the whole sector and on ground_pixel for its equatorial part. The
        variables `refinement_*` are sums that `refine` needs.

    Examples
    --------
    >>> background = steps.background(slant, factors, settings).compute()
    >>> background.glyoxal_reference_sector_mean_scd.plot()
    """
    slant, factors = as_list(slant), as_list(factors)
    if not len(slant) == len(factors) > 0:
        raise ChochoError(
            f"the background needs slant columns and air mass factors of the same granules, and "
            f"has {len(slant)} and {len(factors)} Datasets"
        )
    settings, inputs = settings_after(settings, slant[0], factors[0]), []
    for columns, mass in zip(slant, factors, strict=True):
        inputs.append(slant_inputs(columns, settings) | background_factors(mass))
        inputs[-1] |= take(columns, (), FIELDS)
        require_rows(columns, slant[0].sizes["ground_pixel"], "the first granule")
        require_same_pixels(columns, mass)
    rows = selected_rows(*slant)
    sector, totals = Sectors.of(settings).background, []
    if not (found := sector_parts(slant, sector)):
        raise NoCoverage(f"no granule crosses the Pacific background sector ({sector})")
    _warn_of_mixed_factors([factors[in_sector.index] for in_sector in found], settings)
    form = shared_form([slant[in_sector.index] for in_sector in found])
    for in_sector in found:
        columns = slant[in_sector.index]
        more = take(columns, pacific_inputs(columns.variables)) if form else {}
        arguments = in_sector, settings, list(more), terms_in(columns)
        plan = graphs.plan(_add_block, inputs[in_sector.index] | more, *arguments)
        parts = graphs.run_on_blocks("background", plan, whole_segments(columns, in_sector.blocks))
        totals.append(total("background", parts))
    means = task("background_mean", _means, totals, form[0] if form else (), settings)

    sizes = {**slant[0].sizes, "lat_nbins": settings.background.latitude_bins}
    arrays = {}
    for name in BACKGROUND_TABLE:
        dimensions, dtype, *_ = metadata(name)
        arrays[name] = graphs.item_of(means, name, tuple(sizes[x] for x in dimensions), dtype)
    attributes = of_day(slant[in_sector.index] for in_sector in found) | recording(settings)
    if fingerprints := {slant[x.index].attrs.get(FIT_FINGERPRINT) for x in found} - {None}:
        attributes[FIT_FINGERPRINT] = " ".join(sorted(map(str, fingerprints)))
    if len(fingerprints) > 1:
        log.warning("the background mixes slant columns of different references or fit settings")
    if form is not None:
        attributes[aux_pacific.NAMES] = ", ".join(form[0])
        shapes = aux_pacific.table_shapes(len(form[0]), sizes["lat_nbins"], form[1])
        for name, shape in shapes.items():
            arrays[name] = graphs.item_of(means, name, shape, np.float64)
    return background_dataset(arrays, settings.background, attributes).assign_coords(rows)


def _warn_of_mixed_factors(factors: list[xr.Dataset], recorded: Settings) -> None:
    """The background records only one `[amf]`. Plumes may differ, since it leaves them out."""
    used = filter(None, map(recorded_settings, factors))
    differing = {key for own in used for key in changed_keys(recorded, own, "amf")}
    if keys := sorted(differing - {f"amf.{name}" for name in PLUME}):
        message = "the granules' air mass factors differ in %s; the background records the first's"
        log.warning(message, ", ".join(keys))


def _add_block(
    block: Block, in_sector: SectorPart, settings: Settings, more: list[str], terms: tuple[str, ...]
) -> GranuleSectorSums:
    # One task makes the sums for the background and for refining, so the block is fitted only once.
    pacific = None
    if more:
        pacific = add_pacific(read_counted(block, more, in_sector), terms, settings.background)
    return GranuleSectorSums(_add_columns(block, in_sector, settings), pacific)


def _add_columns(block: Block, in_sector: SectorPart, settings: Settings) -> BandSums:
    # Reading all NO2 fields makes a damaged granule fail here. Otherwise it would shape the
    # background, and then get no L2 file.
    pixels = block.read(*SLANT_INPUTS, *FIELDS)
    wanted = in_sector.pixels(block) & (flags_with_corners(pixels) & ERROR_BITS == 0)
    wanted &= pixels["cloud_fraction_crb"] < settings.background.max_cloud_fraction
    mass = block.read(*_FACTORS, wanted=wanted)
    return band_sums(
        settings.background,
        latitude=pixels["latitude"],
        longitude=pixels["longitude"],
        slant=np.where(wanted, glyoxal_slant(pixels[COLUMNS], settings)[0], np.float32(np.nan)),
        factor=mass[FACTOR],
        factor_trueness=mass[f"{FACTOR}_trueness"],
        cloud_fraction=pixels["cloud_fraction_crb"],
        solar_zenith=pixels["solar_zenith_angle"],
        rms=pixels[RMS],
        snow_ice=pixels["snow_ice_flag"],
    )


def _means(
    granules: list[GranuleSectorSums], names: tuple[str, ...], settings: Settings
) -> dict[str, Array]:
    screening, pacific = join_day(granules, names, settings.background)
    if not screening.used.count[:-1].any():
        sector = Sectors.of(settings).background
        raise NoCoverage(f"no clear pixel was fitted in the Pacific background sector ({sector})")
    values = background_values(Background.from_sums(screening.used, settings.background))
    if pacific is not None:
        values |= aux_pacific.pacific_values(pacific)
        for gap in gaps(pacific) if settings.refine.enabled else ():
            log.warning("background: %s", gap)
    return {name: array.astype(metadata(name).dtype) for name, array in values.items()}
