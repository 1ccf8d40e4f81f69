"""Air mass factors, mapped over a granule's blocks of scanlines."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.amf.apriori import LAYERS
from chocho_dask.arrays import Array
from chocho_dask.formats.granules.l1b import GEOMETRY
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.formats.products.metadata import NOISE_FREE_COLUMN
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.ancillary import AirMass, air_mass, check_sources
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import blocks_of, forms, new_dataset, take
from chocho_dask.steps.provenance import GivenSettings, joined, recording, settings_or_recorded

if TYPE_CHECKING:
    import xarray as xr

SURFACE = ("surface_albedo", "surface_pressure")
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
_INPUTS = (*SURFACE, "land_ocean_flag", *GEOMETRY, "time")


def air_mass_factors(granule: xr.Dataset, settings: GivenSettings = None) -> xr.Dataset:
    """Compute each pixel's clear-sky air mass factor and averaging kernel. This step is lazy.

    Parameters
    ----------
    granule
        From `open_granule`, with its NO2 file. Only the angles, the place, the time and the surface
        are used, so the result of `slant_columns` serves as well.
    settings
        `Settings` or their TOML file. `[amf]` may name files that replace the granule's albedo and
        surface pressure, and the built-in a priori profiles. Pixels that need a regional chemistry
        model and lie outside it get NaN. Slant columns bring the settings of their fit by default.

    Returns
    -------
    xarray.Dataset
        `glyoxal_tropospheric_air_mass_factor` and its errors, `averaging_kernel`, the a priori
        profile with its pressures, and the `surface_albedo` and `surface_pressure` that were used.

    Examples
    --------
    >>> factors = steps.air_mass_factors(granule, settings)
    >>> brighter = granule.assign(surface_albedo=granule.surface_albedo + 0.02)
    >>> steps.air_mass_factors(brighter, settings).glyoxal_tropospheric_air_mass_factor.plot()
    """
    settings = settings_or_recorded(settings, granule)
    amf = settings.amf
    terrain = ["surface_altitude"] if amf.surface_pressure == "model" else []
    inputs = take(granule, (*_INPUTS, *terrain))
    if (times := inputs["time"][~np.isnat(inputs["time"])]).size:
        check_sources(amf, times.min(), times.max())
    reads = amf.model_file or amf.albedo_file or amf.climatology_file
    plan = graphs.plan(_compute, inputs, in_turn_with_xarray(air_mass) if reads else air_mass, amf)
    results = forms(granule, (*TOTALS, *PROFILES, *replaced_surface(amf)), layer=LAYERS)
    arrays = graphs.lazy_results("air_mass", plan, blocks_of(granule), results)
    along = [x for x in granule.coords if "spectral_channel" not in granule.variables[x].dims]
    kept = [*SURFACE, "time", "latitude", "longitude", *along]
    return new_dataset(arrays, joined(granule.attrs, recording(settings)), granule, kept)


def replaced_surface(settings: AmfSettings) -> list[str]:
    """The surface variables that come from the settings' files, and not from the granule."""
    replaced = settings.albedo_file is not None, settings.surface_pressure == "model"
    return [name for name, own in zip(SURFACE, replaced, strict=True) if own]


def _compute(
    block: Block, compute: Callable[..., AirMass], settings: AmfSettings
) -> dict[str, Array]:
    pixels = block.read(*_INPUTS, "surface_altitude")
    wanted = np.isfinite(pixels["latitude"] + pixels["longitude"])
    wanted &= (pixels["solar_zenith_angle"] < 90) & ~np.isnat(pixels["time"])[:, None]
    if block.wanted is not None:
        wanted &= block.wanted
    profiles = any(name in PROFILES for name in block.names)
    mass = compute(pixels, pixels["time"], wanted, settings, profiles=profiles)
    fields = TOTALS | (PROFILES if profiles else {}) | {name: name for name in SURFACE}
    return {name: getattr(mass, field) for name, field in fields.items()}
