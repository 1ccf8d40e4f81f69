"""Air mass factors, mapped over a granule's blocks of scanlines."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.amf.apriori import LAYERS
from chocho_dask.arrays import Array
from chocho_dask.errors import InputError
from chocho_dask.formats.granules.l1b import GEOMETRY
from chocho_dask.formats.granules.no2 import land_flag
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.formats.products.metadata import BACKGROUND_FACTOR, NOISE_FREE_COLUMN
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.ancillary import CLOUD, AirMass, air_mass, check_sources
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    blocks_of,
    forms,
    new_dataset,
    require_dataset,
    source_of,
    take,
)
from chocho_dask.steps.edits import take_factors, take_if_profiles_unedited, with_checksums
from chocho_dask.steps.plume_inputs import OPTICAL_DEPTH, PLUME, plume_variables
from chocho_dask.steps.provenance import (
    GivenSettings,
    joined,
    recording,
    settings_or_recorded,
    with_plume_note,
)

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: The settings that can replace the surface's variables.
_KEYS = {"surface_albedo": "albedo_file", "surface_pressure": "surface_pressure"}
SURFACE = tuple(_KEYS)
#: Each result's name in a Dataset, and in `AirMass`.
TOTALS = {
    FACTOR: "factor",
    f"{FACTOR}_precision": "precision",
    f"{FACTOR}_trueness": "trueness",
    f"{FACTOR}_kernel_trueness": "kernel_trueness",
    NOISE_FREE_COLUMN: "noise_free_column",
}
PROFILES = {
    "averaging_kernel": "averaging_kernel",
    "glyoxal_profile_apriori": "apriori",
    "glyoxal_profile_apriori_pressure": "pressure",
}
#: The result keeps those of these inputs that were used, so a user can edit one and compute again.
PIXEL_INPUTS = (*SURFACE, "surface_altitude", "land_ocean_flag", *GEOMETRY, *CLOUD, *PLUME)
_WITHOUT_PLUME = {BACKGROUND_FACTOR: "factor", f"{BACKGROUND_FACTOR}_trueness": "trueness"}


def air_mass_factors(granule: xr.Dataset, settings: GivenSettings = None) -> xr.Dataset:
    """Compute each pixel's air mass factor and averaging kernel. This step is lazy.

    Parameters
    ----------
    granule
        From `open_granule`, with its NO2 file. Only the angles, the place, the time, the surface
        and the clouds are used, so the result of `slant_columns` or of this step serves as well.
        In place of the settings of the same names, it may give each pixel a `plume_height` (above
        the ground, with the `units` "km" or "m", and NaN for no plume and no smoke),
        `plume_thickness`, `aerosol_optical_depth` and `single_scattering_albedo`.
    settings
        `Settings` or their TOML file. `[amf]` may put the glyoxal in a plume, add smoke and clouds,
        and name files that replace the granule's albedo and surface pressure, and the built-in a
        priori profiles. Slant columns bring the settings of their fit by default.

    Returns
    -------
    xarray.Dataset
        `glyoxal_tropospheric_air_mass_factor` and its errors, `averaging_kernel`, the a priori
        profile with its pressures, and the inputs that were used. A pixel gets NaN if it lacks an
        input, or lies outside the tables or a regional chemistry model. With a plume, there is
        also `background_air_mass_factor`, which is without it and serves for the Pacific.

    Examples
    --------
    >>> factors = steps.air_mass_factors(granule, settings)
    >>> brighter = granule.assign(surface_albedo=granule.surface_albedo + 0.02)
    >>> steps.air_mass_factors(brighter, settings).glyoxal_tropospheric_air_mass_factor.plot()
    """
    settings = settings_or_recorded(settings, granule)
    amf = settings.amf
    require_dataset(granule)
    # An L2 file or an earlier result has a profile beside its factor, and both are made anew.
    if FACTOR not in granule.variables and (own := [x for x in PROFILES if x in granule.variables]):
        advice = "name a model in amf.model_file, or give your profile to apply_kernels"
        raise InputError(source_of(granule), f"its {own[0]} would have no effect; {advice}")
    replaced = replaced_surface(amf)
    for name in replaced:
        # A variable that still comes straight from its NO2 file cannot have been edited.
        if name in granule.variables and graphs.made_by(granule.variables[name].data) is None:
            log.warning("amf.%s replaces the Dataset's %s, and any edit of it", _KEYS[name], name)
    used = [*(name for name in SURFACE if name not in replaced), "land_ocean_flag", *GEOMETRY]
    used += ["surface_altitude"] if amf.surface_pressure == "model" else []
    used += CLOUD if amf.clouds else []
    inputs = take(granule, (*used, "time")) | take_if_profiles_unedited(granule, "latitude")
    _review_classification(granule)
    if plume := plume_variables(granule, amf):
        granule = granule.assign(plume)
        inputs |= take(granule, plume)
    if amf.clouds and (amf.aerosol_optical_depth or OPTICAL_DEPTH in plume):
        log.warning(
            "amf.clouds with smoke can count the smoke twice, since the cloud product sees smoke "
            "as cloud. Where the smoke is the only cloud, leave amf.clouds off"
        )
    if (times := inputs["time"][~np.isnat(inputs["time"])]).size:
        check_sources(amf, times.min(), times.max())
    reads = amf.model_file or amf.albedo_file or amf.climatology_file
    plan = graphs.plan(_compute, inputs, in_turn_with_xarray(air_mass) if reads else air_mass, amf)
    more = _WITHOUT_PLUME if amf.plume_height is not None or plume else {}
    results = forms(granule, (*TOTALS, *PROFILES, *replaced, *more), layer=LAYERS)
    arrays = graphs.lazy_results("air_mass", plan, blocks_of(granule), results)
    along = [x for x in granule.coords if "spectral_channel" not in granule.variables[x].dims]
    kept = [*inputs, *along]
    attributes = joined(with_plume_note(granule.attrs, plume), recording(settings))
    factors = new_dataset(arrays, attributes, granule, kept)
    return with_checksums(factors, results, PIXEL_INPUTS)


def _review_classification(granule: xr.Dataset) -> None:
    """Warn if `surface_classification` may have been edited, and `land_ocean_flag` disagrees."""
    name = "surface_classification"
    if name not in granule.variables or graphs.made_by(granule.variables[name].data) is not None:
        return
    if (values := graphs.read_now(*take(granule, (name, "land_ocean_flag")).values())) is None:
        return
    # Both flags are 1 for land and 0 for sea, and have a larger value where they are missing.
    if count := np.count_nonzero(land_flag(values[0]).astype(int) + values[1] == 1):
        message = "%s: %s and land_ocean_flag disagree in %d pixels; only the flag decides on land"
        log.warning(f"{message} or sea, so edit that to change it", source_of(granule), name, count)


def background_factors(factors: xr.Dataset) -> dict[str, graphs.Data]:
    """The air mass factor and its trueness for the Pacific, whose glyoxal is in no plume."""
    name = BACKGROUND_FACTOR if BACKGROUND_FACTOR in factors.variables else FACTOR
    factor, trueness = take_factors(factors, (name, f"{name}_trueness")).values()
    return {FACTOR: factor, f"{FACTOR}_trueness": trueness}


def replaced_surface(settings: AmfSettings) -> list[str]:
    """The surface variables that come from the settings' files, and not from the granule."""
    replaced = settings.albedo_file is not None, settings.surface_pressure == "model"
    return [name for name, own in zip(SURFACE, replaced, strict=True) if own]


def _compute(
    block: Block, compute: Callable[..., AirMass], settings: AmfSettings
) -> dict[str, Array]:
    pixels = block.read(*PIXEL_INPUTS, "time")
    wanted = np.isfinite(pixels["latitude"] + pixels["longitude"])
    wanted &= (pixels["solar_zenith_angle"] < 90) & ~np.isnat(pixels["time"])[:, None]
    if block.wanted is not None:
        wanted &= block.wanted
    results: dict[str, Array] = {}
    if any(name in _WITHOUT_PLUME for name in block.names):
        others = {name: values for name, values in pixels.items() if name not in PLUME}
        without = settings.model_copy(update={"plume_height": None})
        mass = compute(others, pixels["time"], wanted, without, profiles=False)
        results |= {name: getattr(mass, field) for name, field in _WITHOUT_PLUME.items()}
    if any(name not in _WITHOUT_PLUME for name in block.names):
        profiles = any(name in PROFILES for name in block.names)
        mass = compute(pixels, pixels["time"], wanted, settings, profiles=profiles)
        fields = TOTALS | (PROFILES if profiles else {}) | {name: name for name in SURFACE}
        results |= {name: getattr(mass, field) for name, field in fields.items()}
    return results
