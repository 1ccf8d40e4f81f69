"""Which settings a reprocessed file gets, and which of its results must be made again for them."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.settings_file import validate
from chocho_dask.settings import Settings, changed_keys
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps.air_mass import replaced_surface
from chocho_dask.steps.provenance import FIT_SECTIONS

#: The tables that apply after the fit.
_AFTER_FIT = (
    *("no2_correction", "amf", "background", "errors"),
    *("quality", "refine", "stripes", "output"),
)
_FILES_OF_FIT = ("spectra", "irradiance", "radiance_reference")
#: The keys that leave the Pacific's mean air mass factor and its trueness as they are.
_NOT_OF_PACIFIC = {
    *("amf.plume_height", "amf.plume_thickness", "amf.aerosol_optical_depth"),
    *("amf.single_scattering_albedo", "amf.relative_random_error"),
    *("amf.climatology_file", "amf.climatology_variable"),
}
_KEY_OF_SURFACE = {"surface_albedo": "amf.albedo_file", "surface_pressure": "amf.surface_pressure"}


@dataclass(frozen=True)
class ReprocessingPlan:
    """What to do with the files that were made with the settings `old`."""

    old: Settings
    new: Settings
    #: Whether to compute air mass factors. Otherwise the file's own stay.
    new_factors: bool
    #: An AUX_BGCHO_ file that the user named.
    background_file: Path | None
    #: The changed keys that cannot be applied without the day's Pacific pixels.
    needs_pacific: list[str]
    #: The changed keys that move the background only a little, through its air mass factors.
    prefers_pacific: list[str]


def make_plan(
    path: Path, recorded: str, given: Settings, amf: Mapping[str, Any]
) -> ReprocessingPlan:
    """A table that is `given` replaces the file's `recorded` one, and the keys `amf` go on top.

    An official file records no settings, and counts as made with the default ones.
    """
    try:
        old = Settings.model_validate(tomllib.loads(recorded))
    except ValueError as error:
        raise InputError(path, "its `settings` are damaged, or of a newer chocho-dask") from error
    _refuse_new_fit(path, old, given)
    tables = {name: getattr(given, name) for name in _AFTER_FIT if name in given.model_fields_set}
    if amf:
        tables["amf"] = _with_keys(tables.get("amf", old.amf), amf)
    new = old.model_copy(update=tables)
    _refuse_lost_surface(path, old.amf, new.amf)

    needs = changed_keys(old, new, "background", "no2_correction")
    prefers = [key for key in changed_keys(old, new, "amf") if key not in _NOT_OF_PACIFIC]
    if (named := given.input.background) is not None:
        if ignored := changed_keys(old, new, "background"):
            cause = "the file in input.background brings its own; give only one of them"
            raise SettingsError(f"{', '.join(ignored)} cannot apply, since {cause}")
        needs, prefers = [], []
    elif old.input.background is not None and not needs:
        named, prefers = old.input.background, []  # A run would go on using that file too.
    new = new.model_copy(update={"input": old.input.model_copy(update={"background": named})})
    # The Pacific's air mass factors are those without the plume, which no L2 file holds.
    new_factors = "amf" in tables or (bool(needs) and old.amf.plume_height is not None)
    return ReprocessingPlan(old, new, new_factors, given.input.background, needs, prefers)


def _refuse_new_fit(path: Path, old: Settings, given: Settings) -> None:
    keys = changed_keys(old, given, *(x for x in FIT_SECTIONS if x in given.model_fields_set))
    named = [f"input.{key}" for key in _FILES_OF_FIT if getattr(given.input, key) is not None]
    if keys := keys + [key for key in changed_keys(old, given, "input") if key in named]:
        raise SettingsError(
            f"{', '.join(keys)}: this needs a new fit, since {path} was fitted otherwise. Leave it "
            "out of the settings, or use `chocho run` on the radiances"
        )


def _refuse_lost_surface(path: Path, old: AmfSettings, new: AmfSettings) -> None:
    for name in sorted(set(replaced_surface(old)) - set(replaced_surface(new))):
        raise SettingsError(
            f"{_KEY_OF_SURFACE[name]}: {path} was made with this setting, and lacks the NO2 "
            f"product's {name}. Keep the setting, or use `chocho run` on the radiances"
        )


def _with_keys(table: AmfSettings, keys: Mapping[str, Any]) -> AmfSettings:
    amf = validate(Path("the options"), AmfSettings, table.model_dump() | dict(keys))
    if "aerosol_optical_depth" in keys and amf.plume_height is None:
        raise SettingsError("smoke fills a plume, so --aod needs --plume-height")
    if "single_scattering_albedo" in keys and not amf.aerosol_optical_depth:
        raise SettingsError("--ssa describes smoke, so it needs an --aod above 0")
    return amf
