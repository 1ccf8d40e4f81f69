"""What a Dataset's attributes say of where it came from, and how that reaches a product."""

from __future__ import annotations

import functools
import logging
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel

from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.files import StrPath
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products.product import Provenance, iso_time
from chocho_dask.formats.settings_file import format_settings, resolve_settings
from chocho_dask.formats.text import as_utf8
from chocho_dask.settings import Settings, changed_keys
from chocho_dask.steps.ancillary import describe_sources
from chocho_dask.steps.datasets import load, require_dataset, source_of

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_DEFAULTS = Settings()
#: Settings, their TOML file, or None.
GivenSettings = Settings | StrPath | None
#: The sections of the settings that shape slant columns.
FIT_SECTIONS = ("reference", "calibration", "fit", "heterogeneity")
#: The attribute that says that the simulator's spectra stood in for the published ones.
STAND_INS = "stand_in_spectra"
#: The attribute that says that the air mass factors do not record how they were made.
OWN_FACTORS = "air_mass_factors_as_given"
#: The attribute that tells apart the results of fits with different references or settings.
FIT_FINGERPRINT = "fit_fingerprint"
#: The attribute that holds a dict of further global attributes for a Dataset's file.
FILE_ATTRIBUTES = "file_attributes"
#: How the line of a comment begins that tells of plumes or smoke that were given for each pixel.
OWN_PLUME = "The air mass factors have each pixel's own"


def joined(*parts: Mapping[Any, Any]) -> dict[str, Any]:
    """Merge attributes. Input files, comments and time spans are joined; else the last wins."""
    attributes = {key: value for part in parts for key, value in part.items()}
    files = (str(name) for part in parts for name in np.ravel(part.get("input_files", [])))
    notes = (line for part in parts for line in str(part.get("comment", "")).splitlines())
    attributes["input_files"] = list(dict.fromkeys(files))
    attributes["comment"] = "\n".join(dict.fromkeys(notes))
    for key, pick in (("time_coverage_start", min), ("time_coverage_end", max)):
        if key in attributes:
            attributes[key] = pick(part[key] for part in parts if key in part)
    return attributes


def with_plume_note(attributes: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The attributes, whose comment names these variables of a plume and no earlier ones."""
    notes = [x for x in str(attributes.get("comment", "")).splitlines() if OWN_PLUME not in x]
    notes += [f"{OWN_PLUME} {listed}."] if (listed := ", ".join(names)) else []
    return {**attributes, "comment": "\n".join(notes)}


def inherited(dataset: xr.Dataset) -> dict[str, Any]:
    """The attributes that a result takes over from an irradiance, a reference or a background."""
    keys = ("input_files", "comment", STAND_INS)
    return {key: dataset.attrs[key] for key in keys if key in dataset.attrs}


def of_day(granules: Iterable[xr.Dataset], *, spectra_only: bool = False) -> dict[str, Any]:
    """The attributes of a statistic over some granules: its input files and its span of time.

    An auxiliary file's day is read from its start. A granule's name may begin before midnight
    though its measurements do not, so the start is never put before the first measurement's day.
    """
    parts, firsts = [], []
    for granule in granules:
        (times,) = load(granule, "time")
        start, end = np.nanmin(times), np.nanmax(times)
        firsts.append(start)
        if name := parse_name(str(granule.attrs.get("radiance_file", ""))):
            start, end = name.start, name.end
        span = {"time_coverage_start": iso_time(start), "time_coverage_end": iso_time(end)}
        files = {"input_files": granule.attrs.get("radiance_file", [])} if spectra_only else {}
        parts.append(inherited(granule) | span | files)
    attributes, midnight = joined(*parts), iso_time(min(firsts).astype("datetime64[D]"))
    return attributes | {"time_coverage_start": max(attributes["time_coverage_start"], midnight)}


def recording(settings: Settings) -> dict[str, Any]:
    return {"settings": format_settings(settings, comments=False)}


def recorded_settings(dataset: xr.Dataset) -> Settings | None:
    if (text := dataset.attrs.get("settings")) is None:
        return None
    try:
        return _parsed(str(text))
    except ValueError as error:
        raise InputError(source_of(dataset), "its attribute settings cannot be read") from error


def settings_or_recorded(given: GivenSettings, dataset: xr.Dataset | None) -> Settings:
    """The given settings, or else those that the Dataset was made with."""
    if given is None and dataset is not None:
        require_dataset(dataset)
        given = recorded_settings(dataset)
    return resolve_settings(given)


def settings_after(given: GivenSettings, slant: xr.Dataset, factors: xr.Dataset) -> Settings:
    """The given settings, or else the fit's, but with the tables that earlier steps really used."""
    fitted = recorded_settings(slant)
    settings = settings_or_recorded(given, slant)
    of_factors = recorded_settings(factors) or settings
    for table in FIT_SECTIONS if fitted else ():
        review_table(table, settings, fitted or settings, "fit_model")
    review_table("amf", settings, of_factors, "air_mass_factors", fitted, given is not None)
    used = {name: getattr(fitted or settings, name) for name in FIT_SECTIONS}
    return settings.model_copy(update=used | {"amf": of_factors.amf})


def review_table(
    table: str,
    settings: Settings,
    used: Settings,
    step: str,
    days_own: Settings | None = None,
    given: bool = True,
) -> None:
    """Warn or refuse if `settings` differ in a table from those that an earlier `step` `used`.

    `days_own` are the settings of the fit. A value that is neither in them nor the default can only
    be meant as a change, and is refused. Other differences get a warning, since a study may pass
    the same settings to each step but the one that it varies. `given` is false if the caller gave
    no settings, so that they were taken from the fit.
    """
    if not (differing := changed_keys(used, settings, table)):
        return
    own = changed_keys(_DEFAULTS, settings, table)
    if given:
        stated = {*own, *(f"{table}.{key}" for key in getattr(settings, table).model_fields_set)}
    else:
        stated = set(own) - set(changed_keys(_DEFAULTS, used, table))
    cause = f"cannot take effect here, since {step} was called with other values; give them to it"
    new = [] if days_own is None else changed_keys(days_own, settings, table)
    if refused := [key for key in differing if key in own and key in new]:
        raise SettingsError(f"the settings {', '.join(refused)} {cause}")
    if unused := [key for key in differing if key in stated]:
        log.warning("the settings %s %s", ", ".join(unused), cause)


def review_file(settings: Settings, key: str, dataset: xr.Dataset | None) -> None:
    """Warn if `[input]` names another file than the one behind a step's argument."""
    path = getattr(settings.input, key)
    names = np.ravel([] if dataset is None else dataset.attrs.get("input_files", [])).tolist()
    if path is not None and as_utf8(path.name) not in names:
        message = "input.%s is not used: a step takes only its arguments. Open %s and pass it"
        log.warning(message, key, path)


def provenance(dataset: xr.Dataset, settings: Settings) -> Provenance:
    attributes = joined(dataset.attrs)
    named = (as_utf8(x.name) for x in _paths(settings.calibration, settings.fit, settings.amf))
    slit = settings.calibration.slit_file
    spectra = (
        "the simulator's, with stand-ins" if STAND_INS in attributes else "published (default)"
    )
    sources = describe_sources(settings.amf)
    if OWN_PLUME in attributes["comment"]:
        sources["plume"] = "each pixel's own, which replaces the profile where there is one"
    own_spectra = any(absorber.file for absorber in settings.fit.absorbers)
    return Provenance(
        input_files=list(dict.fromkeys([*attributes["input_files"], *named])),
        settings=(recording(settings) | attributes)["settings"],
        defaults={
            "spectra": "the user's files" if own_spectra else spectra,
            "slit": "fitted, if needed (default)" if slit is None else slit.name,
            **(dict.fromkeys(sources, "not known") if OWN_FACTORS in attributes else sources),
        },
        command=as_utf8(attributes.get("command", "chocho_dask.steps")),
        fingerprint=attributes.get("fingerprint", ""),
        notes=attributes["comment"].splitlines(),
        output=settings.output,
        more=attributes.get(FILE_ATTRIBUTES, {}),
    )


@functools.lru_cache(16)
def _parsed(text: str) -> Settings:
    return Settings.model_validate(tomllib.loads(text))


def _paths(*values: object) -> Iterable[Path]:
    for value in values:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, BaseModel):
            yield from _paths(*dict(value).values())
        elif isinstance(value, tuple):
            yield from _paths(*value)
