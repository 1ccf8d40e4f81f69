"""Air mass factors of a block of pixels, from the sources that the settings name."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.amf.apriori import LAYERS, land_shape, pressure_at_altitude, sea_shape
from chocho_dask.amf.factors import Factors, Scenes, air_mass_factors, systematic_errors
from chocho_dask.amf.table import shipped_table
from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.formats.ancillary.chemistry.model_field import ChemistrySample, chemistry_model
from chocho_dask.formats.ancillary.chemistry.model_files import short_name
from chocho_dask.formats.ancillary.climatologies import sample_albedo, sample_column
from chocho_dask.formats.ancillary.profile_text import read_sea_profile
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.steps.plume_inputs import HEIGHT, PLUME

log = logging.getLogger(__name__)

CLOUD = ("cloud_fraction_crb", "cloud_pressure_crb")
_WATER, _LAND = 0, 1


@dataclass(frozen=True)
class AirMass:
    """float32 [scanline, row], and NaN where a pixel has no air mass factor."""

    factor: Floats
    precision: Floats
    trueness: Floats
    #: The trueness without the a priori's share, for users of the averaging kernel.
    kernel_trueness: Floats
    #: molec/cm2. Also NaN where a climatology has no value.
    noise_free_column: Floats
    surface_albedo: Floats
    #: Pa.
    surface_pressure: Floats
    #: [scanline, row, layer] from the surface up, or None if profiles were not asked for.
    averaging_kernel: Floats | None
    #: Volume mixing ratio.
    apriori: Floats | None
    #: Pa, at the layers' centres. Edges lie midway, at the surface, and at 0.
    pressure: Floats | None


def air_mass(
    pixels: Mapping[str, Array],
    time: Array,
    wanted: Mask,
    settings: AmfSettings,
    *,
    profiles: bool = True,
) -> AirMass:
    """Compute the `wanted` pixels. `pixels` are [scanline, row], and `time` is per scanline."""
    places = _Places(pixels, time, wanted)
    model = chemistry_model(settings)
    land = places.pick("land_ocean_flag") != _WATER
    sample = None if model is None else model.sample(*places.where_and_when(), land)
    scenes = _scenes(pixels, places, sample, settings)
    shapes, choice = _apriori(pixels["land_ocean_flag"].ravel(), places, sample, settings)
    if settings.clouds or settings.plume_height is not None or HEIGHT in pixels:
        result = _with_plume_or_cloud(pixels, settings, scenes, shapes, choice, profiles=profiles)
    else:
        result = air_mass_factors(shipped_table(), scenes, shapes, choice, profiles=profiles)
    trueness, kernel_trueness = systematic_errors(
        result.factor,
        result.per_albedo,
        result.per_pascal,
        albedo_error=settings.albedo_error,
        profile_error=100 * settings.profile_error_hpa,
        relative_error=settings.relative_systematic_error,
    )
    column = result.column
    if settings.climatology_file is not None:
        source = settings.climatology_file, settings.climatology_variable
        column = places.spread(sample_column(*source, *places.where_and_when()))
    missing = np.isnan(result.factor)

    def flat(values: Floats) -> Floats:
        return np.where(missing, np.nan, values).astype(np.float32).reshape(wanted.shape)

    def layered(values: Floats) -> Floats | None:
        return values.reshape(*wanted.shape, LAYERS) if profiles else None

    return AirMass(
        factor=flat(result.factor),
        precision=flat(settings.relative_random_error * result.factor),
        trueness=flat(trueness),
        kernel_trueness=flat(kernel_trueness),
        noise_free_column=flat(column),
        surface_albedo=flat(scenes.albedo),
        surface_pressure=flat(scenes.surface_pressure),
        averaging_kernel=layered(result.averaging_kernel),
        apriori=layered(result.apriori),
        pressure=layered(result.pressure),
    )


def _with_plume_or_cloud(
    pixels: Mapping[str, Array],
    settings: AmfSettings,
    scenes: Scenes,
    shapes: Floats,
    choice: Ints,
    *,
    profiles: bool,
) -> Factors:
    from chocho_dask.amf.plumes import Clouds, Plumes, faults, plume_air_mass_factors

    def everywhere(value: float | None) -> Floats:
        return np.full(choice.size, np.nan if value is None else value, np.float32)

    plumes = Plumes(
        *(pixels[x].ravel() if x in pixels else everywhere(getattr(settings, x)) for x in PLUME)
    )
    clouds = Clouds(*(pixels[x].ravel() if settings.clouds else everywhere(0) for x in CLOUD))
    for fault, where in faults(scenes, plumes, clouds).items():
        if (choice[where] >= 0).any():
            log.warning("pixels get no air mass factor where %s", fault)
            choice = np.where(where, -1, choice)
    return plume_air_mass_factors(
        shipped_table(), scenes, plumes, clouds, shapes, choice, profiles=profiles
    )


def check_sources(settings: AmfSettings, start: np.datetime64, end: np.datetime64) -> None:
    """Try the settings' files for measurements between these times, so a bad one fails early."""
    ends = np.array([start, end], "datetime64[ms]")
    anywhere = np.zeros(2, np.float32), np.zeros(2, np.float32), ends
    if (model := chemistry_model(settings)) is not None:
        model.check_covers(np.append(np.arange(start, end, np.timedelta64(10, "m")), ends))
        model.sample(*anywhere)
    if settings.albedo_file is not None:
        sample_albedo(settings.albedo_file, *anywhere)
    if settings.climatology_file is not None:
        sample_column(settings.climatology_file, settings.climatology_variable, *anywhere)
    if settings.sea_profile_file is None and settings.sea_profile_height != "km":
        log.warning("amf.sea_profile_height has no effect without sea_profile_file")
    _sea_profile(settings)


def check_region(
    settings: AmfSettings, time: np.datetime64, places: Iterable[tuple[Floats, Floats]]
) -> None:
    """Refuse a chemistry model that covers none of a day's pixels, and warn if it misses some.

    `places` yields the pixels' latitudes and longitudes. For a global model it is not read.
    """
    if (model := chemistry_model(settings)) is None:
        return
    globe = np.mgrid[-89.5:90, -179.5:180].reshape(2, -1)
    if model.covers_places(globe[0], globe[1], time).all():
        return
    covered = total = 0
    for latitude, longitude in places:
        covered += int(model.covers_places(latitude, longitude, time).sum())
        total += latitude.size
    everywhere = settings.model_over_sea or settings.surface_pressure == "model"
    outcome = "get no column" if everywhere else "get no column over land"
    model.tell_coverage(covered, total, f"pixels of {time.astype('datetime64[D]')}", outcome)


def describe_sources(settings: AmfSettings) -> dict[str, str]:
    """Where each input comes from. Defaults end in "(default)"."""

    def source(paths: Path | tuple[Path, ...] | None, kind: str, default: str) -> str:
        return f"{default} (default)" if paths is None else f"{kind} {short_name(paths)}"

    model = settings.model_file
    terrain = model if settings.surface_pressure == "model" else None
    sea = source(settings.sea_profile_file, "text file", "built-in marine shape")
    land = source(model, "model", "built-in boundary-layer shape")
    sources = {
        "albedo": source(settings.albedo_file, "minimum LER climatology", "NO2 product"),
        "surface_pressure": source(terrain, "terrain-corrected from model", "NO2 product"),
        "land_profile": land,
        "sea_profile": land if settings.model_over_sea else sea,
        "noise_free_column": source(settings.climatology_file, "climatology", "a priori profile"),
    }
    if settings.plume_height is not None:
        plume = f"plume at {settings.plume_height:g} km, {settings.plume_thickness:g} km thick"
        sources |= {"land_profile": plume, "sea_profile": plume}
    if settings.aerosol_optical_depth:
        sources["smoke"] = (
            f"optical depth {settings.aerosol_optical_depth:g}, "
            f"single scattering albedo {settings.single_scattering_albedo:g}"
        )
    if settings.clouds:
        sources["clouds"] = "corrected, with the NO2 product's fraction and pressure"
    return sources


class _Places:
    """The wanted pixels of a block: only they are looked up in users' files."""

    def __init__(self, pixels: Mapping[str, Array], time: Array, wanted: Mask) -> None:
        self._pixels, self._time, self._wanted = pixels, time, wanted
        self.index = np.flatnonzero(wanted)

    def pick(self, name: str) -> Array:
        return self._pixels[name][self._wanted]

    def where_and_when(self) -> tuple[Floats, Floats, Array]:
        time = np.repeat(self._time, self._wanted.sum(axis=1))
        return self.pick("latitude"), self.pick("longitude"), time

    def spread(self, values: Floats) -> Floats:
        """Put the wanted pixels' values in their places in the block, with NaN elsewhere."""
        everywhere = np.full(self._wanted.size, np.nan, np.float32)
        everywhere[self.index] = values
        return everywhere


def _sea_profile(settings: AmfSettings) -> Floats:
    if settings.sea_profile_file is None:
        return sea_shape()
    return read_sea_profile(settings.sea_profile_file, settings.sea_profile_height)


def _scenes(
    pixels: Mapping[str, Array],
    places: _Places,
    model: ChemistrySample | None,
    settings: AmfSettings,
) -> Scenes:
    if settings.albedo_file is not None:
        albedo = places.spread(sample_albedo(settings.albedo_file, *places.where_and_when()))
    else:
        albedo = pixels["surface_albedo"].ravel()
    if model is not None and settings.surface_pressure == "model":
        altitudes = model.surface_altitude, places.pick("surface_altitude")
        pressure = places.spread(pressure_at_altitude(model.surface_pressure, *altitudes))
    else:
        pressure = pixels["surface_pressure"].ravel()
    with np.errstate(invalid="ignore", over="ignore"):
        azimuth = pixels["solar_azimuth_angle"] - pixels["viewing_azimuth_angle"]
    return Scenes(
        surface_pressure=pressure,
        solar_zenith=pixels["solar_zenith_angle"].ravel(),
        viewing_zenith=pixels["viewing_zenith_angle"].ravel(),
        relative_azimuth=azimuth.ravel(),
        albedo=albedo,
    )


def _apriori(
    surface: Ints, places: _Places, model: ChemistrySample | None, settings: AmfSettings
) -> tuple[Floats, Ints]:
    """The profiles [row, layer], with the sea's in row 0, and each pixel's row (-1 for none)."""
    land = land_shape()[None] if model is None else model.profile
    land_rows = 1 if model is None else 1 + np.arange(len(land))
    kind = surface[places.index]
    on_land = (kind == _LAND) | settings.model_over_sea
    choice = np.full(surface.size, -1)
    choice[places.index] = np.where(on_land, land_rows, np.where(kind == _WATER, 0, -1))
    return np.concatenate([_sea_profile(settings)[None], land], dtype=np.float32), choice
