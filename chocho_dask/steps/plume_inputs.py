"""A plume and its smoke, from the settings or from a granule's variables of the same names."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.products.metadata import PIXEL, metadata
from chocho_dask.settings.amf import PLUME_RANGES, AmfSettings
from chocho_dask.steps.datasets import source_of

if TYPE_CHECKING:
    import xarray as xr

PLUME = HEIGHT, THICKNESS, OPTICAL_DEPTH, SCATTERING = tuple(PLUME_RANGES)
_UNITS_PER_KM = {r"km|kilomet(er|re)s?": 1, r"m|met(er|re)s?": 1000}


def plume_variables(granule: xr.Dataset, settings: AmfSettings) -> dict[str, xr.Variable]:
    """The granule's plume and smoke variables, spread to every pixel and with heights in km.

    An input is refused if it is given twice, or if it would have no effect.
    """
    own = [name for name in PLUME if name in granule.variables]
    chosen = [x for x in PLUME if getattr(settings, x) != AmfSettings.model_fields[x].default]
    if twice := [name for name in own if name in chosen]:
        cause = f"it has the variable {twice[0]}, and the settings give amf.{twice[0]} too"
        raise InputError(source_of(granule), f"{cause}; remove one of them")
    for name, needed in zip(PLUME[1:], (HEIGHT, HEIGHT, OPTICAL_DEPTH), strict=True):
        if needed not in own + chosen:
            if name in own:
                raise InputError(source_of(granule), f"its {name} has no effect without {needed}")
            if name in chosen:
                raise SettingsError(f"amf.{name} has no effect without {needed}")
    return {name: _for_each_pixel(granule, name) for name in own}


def _for_each_pixel(granule: xr.Dataset, name: str) -> xr.Variable:
    variable = granule.variables[name].to_base_variable()
    if variable.dtype.kind not in "fiu" or not set(variable.dims) <= set(PIXEL):
        cause = f"{name} must be one number, or numbers on ({', '.join(PIXEL)})"
        raise InputError(source_of(granule), cause)
    if name in (HEIGHT, THICKNESS):
        units = str(variable.attrs.get("units", ""))
        scales = [x for spelling, x in _UNITS_PER_KM.items() if re.fullmatch(spelling, units)]
        if not scales:
            found = f"is in {units!r}" if units else "has no attribute units"
            raise InputError(source_of(granule), f"{name} {found}, and must be in 'km' or 'm'")
        variable = variable / scales[0]
    sizes = {x: granule.sizes[x] for x in PIXEL}
    spread: xr.Variable = variable.astype(np.float32).set_dims(sizes)  # type: ignore[no-untyped-call]
    spread.attrs = metadata(name).attributes
    return spread
