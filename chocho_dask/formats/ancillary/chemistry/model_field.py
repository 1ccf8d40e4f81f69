"""Glyoxal profiles from a chemistry model's netCDF files."""

import functools
import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import netCDF4
import numpy as np

from chocho_dask.amf.apriori import LAYERS
from chocho_dask.amf.gridded import Grid, TimeWeights
from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.ancillary.chemistry.apriori_grid import (
    has_coasts,
    is_grid,
    surface_profiles,
)
from chocho_dask.formats.ancillary.chemistry.model_contents import (
    Contents,
    ModelVariable,
    read_contents,
    volume_ratio,
)
from chocho_dask.formats.ancillary.chemistry.model_files import (
    ModelPaths,
    as_paths,
    model_files,
    short_name,
)
from chocho_dask.formats.ancillary.chemistry.model_levels import (
    EDGE_PRESSURES,
    MIDDLE_PRESSURES,
    read_levels,
)
from chocho_dask.formats.ancillary.chemistry.model_timeline import Means, Timeline, make_timeline
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import PASCALS
from chocho_dask.settings.amf import AmfSettings

log = logging.getLogger(__name__)

_METRES = (
    dict.fromkeys(("m", "meter", "meters", "metre", "metres", "gpm"), 1.0)
    | dict.fromkeys(("m2s-2", "m2/s2"), 1 / 9.80665)
    | {"km": 1e3}
)
#: Glyoxal stays far below this volume mixing ratio, even in smoke.
_IMPOSSIBLE_RATIO = 1e-5
#: Transport schemes leave small negative values, but one this low, in any unit, is a fill value.
_NEGATIVE_FILL = -99


class ChemistrySample(NamedTuple):
    """Per pixel, and NaN outside the model."""

    #: Volume mixing ratios on the 40 layers.
    profile: Floats
    surface_pressure: Floats
    #: NaN unless it was asked for.
    surface_altitude: Floats


class _Request(NamedTuple):
    """The files and options with which a model is opened, and the key under which it is cached."""

    #: What the user gave, for messages.
    label: str
    files: tuple[cf.Stamp, ...]
    name: str | None
    climatology: bool
    altitude: bool
    means: Means


class _Place(NamedTuple):
    """One time of a variable."""

    part: ModelVariable
    at: dict[str, int]


@dataclass(frozen=True)
class ChemistryModel:
    """Where the files keep what. Fields are read one time step at a time, when needed."""

    request: _Request
    contents: Contents = field(compare=False)
    grid: Grid = field(compare=False)
    #: None for a file without times.
    timeline: Timeline | None = field(compare=False)
    climatology: bool = field(compare=False)
    #: What was chosen, in one line.
    summary: str = field(compare=False)
    #: Whether it is a grid of L2 files that tells the profiles of land and of sea apart.
    coasts: bool = field(compare=False)

    def sample(
        self, latitude: Floats, longitude: Floats, time: Array, land: Mask | None = None
    ) -> ChemistrySample:
        """A time that the model does not cover is an error, and a missing one gives NaN.

        `land` says which pixels are on land, for a grid that has profiles of land and of sea.
        """
        self._check_times(time)
        kinds = {True: land, False: ~land} if land is not None and self.coasts else {None: True}
        maps = (
            (_step(self, step, kind), weight * pixels)
            for step, weight in self._weights(time)
            for kind, pixels in kinds.items()
            if np.any(pixels)
        )
        values = self.grid.sample(latitude, longitude, maps, LAYERS + 2)
        return ChemistrySample(values[:, :LAYERS], values[:, LAYERS], values[:, LAYERS + 1])

    def check_covers(self, time: Array) -> None:
        """Tell how the model is read, and refuse it unless it has all that these times need."""
        log.info("Model %s: %s.", self.request.label, self.summary)
        self._check_times(time)
        timeline, time = self.timeline, time[~np.isnat(time)]
        for step, _ in self._weights(time):
            self._pressures(step)
        if timeline is None:
            return
        repeated = self.climatology and timeline.periods is not None
        if timeline.doubt:
            log.warning("%s: %s", self.request.label, timeline.doubt)
        elif repeated and not timeline.covers_in_any_year(time).all():
            message = "%s serves as a climatology for dates outside its means, which run %s"
            log.warning(message, self.request.label, timeline.span())

    def covers_times(self, time: Array) -> Mask:
        if self.timeline is None or self.climatology:
            return ~np.isnat(time)
        return self.timeline.covers(time)

    def covers_places(self, latitude: Floats, longitude: Floats, time: np.datetime64) -> Mask:
        """Where the model has profiles at that time."""
        step, _ = next(self._weights(np.array([time])))
        known = np.ascontiguousarray(_step(self, step, None)[:, :1])
        values = self.grid.sample(latitude, longitude, [(known, np.ones(latitude.size))], 1)
        return np.asarray(np.isfinite(values[:, 0]))

    def tell_coverage(self, covered: int, total: int, what: str, outcome: str) -> None:
        """Raise if the model covers nothing. If it covers some, warn of the rest's `outcome`."""
        extent = self.grid.extent + (f", {self.timeline.span()}" if self.timeline else "")
        if total and not covered:
            cause = f"the model covers none of the {total} {what}: it spans {extent}"
            raise InputError(self.request.label, cause)
        if covered < total:
            message = "%s covers %d of the %d %s, and the others %s. It spans %s"
            log.warning(message, self.request.label, covered, total, what, outcome, extent)

    def not_covered(self, time: np.datetime64) -> InputError:
        assert self.timeline is not None
        advice = ""
        if self.timeline.covers_in_any_year(np.array([time]))[0]:
            advice = "; to use them for any year, set model_is_climatology (--climatology)"
        elif self.timeline.doubt:
            advice = f"; {self.timeline.doubt}"
        return InputError(
            self.request.label,
            f"the model does not cover {time.astype('datetime64[m]')}: it holds "
            f"{self.timeline.reading}, {self.timeline.span()}{advice}",
        )

    def _check_times(self, time: Array) -> None:
        if self.timeline is not None and not self.climatology:
            beyond = ~self.timeline.covers(time, overrun=True) & ~np.isnat(time)
            if beyond.any():
                raise self.not_covered(time[beyond][0])

    def _weights(self, time: Array) -> TimeWeights:
        if self.timeline is None:
            return iter([(0, np.ones(time.size))])
        return self.timeline.weights(time, climatology=self.climatology)

    def _glyoxal(self, step: int) -> _Place:
        file, index = (0, 0) if self.timeline is None else self.timeline.sources[step]
        return _place(self.contents.glyoxal[file], index)

    def _pressures(self, step: int) -> list[tuple[_Place, float]]:
        """A step's surface pressure: from its own file, or from others, with their weights."""
        (own, at), parts = self._glyoxal(step), self.contents.pressure
        for part in parts:
            if part.path == own.path and set(_place(part, 0).at) <= set(at):
                return [(_Place(part, at), 1.0)]
        timed = [part for part in parts if part.stamps is not None]
        if self.timeline is None or own.stamps is None or not timed:
            if len(parts) > 1 or (parts[0].stamps and parts[0].stamps.times.size > 1):
                cause = f"only one of {own.name} and the surface pressure has times"
                raise InputError(self.request.label, cause)
            return [(_place(parts[0], 0), 1.0)]
        stamp = own.stamps.times[self.timeline.sources[step, 1]]
        for part in timed:
            if part.stamps and part.stamps.averaged == own.stamps.averaged:
                for index in np.flatnonzero(part.stamps.times == stamp):
                    return [(_place(part, int(index)), 1.0)]
        other, time = _timeline(timed, Means(), self.climatology), self.timeline.steps[[step]]
        if not other.covers(time)[0]:
            cause = f"no surface pressure for {time[0].astype('datetime64[m]')}"
            raise InputError(self.request.label, f"{cause}: {timed[0].name} runs {other.span()}")
        return [
            (_place(timed[other.sources[n, 0]], other.sources[n, 1]), float(weight[0]))
            for n, weight in other.weights(time, climatology=False)
        ]


def open_chemistry_model(
    paths: ModelPaths,
    name: str | None,
    *,
    climatology: bool,
    altitude: bool,
    time_stamp: str | None = None,
    mean_period: str | None = None,
) -> ChemistryModel:
    """`paths` are files, folders or patterns. `altitude` asks for the terrain too.

    `name` is glyoxal's variable, if the user gave it. The last two describe means without bounds.
    """
    given = as_paths(paths)
    label = str(given[0].parent / short_name(given))
    files = tuple(map(cf.Stamp.of, model_files(given)))
    return _open(
        _Request(label, files, name, climatology, altitude, Means(time_stamp, mean_period))
    )


def chemistry_model(settings: AmfSettings) -> ChemistryModel | None:
    """The model that gives the air mass factors their a priori, if there is one."""
    if settings.model_file is None:
        return None
    return open_chemistry_model(
        settings.model_file,
        settings.model_variable,
        climatology=settings.model_is_climatology,
        altitude=settings.surface_pressure == "model",
        time_stamp=settings.model_time_stamp,
        mean_period=settings.model_mean_period,
    )


@functools.lru_cache(maxsize=1)
def _open(request: _Request) -> ChemistryModel:
    paths = [stamp.path for stamp in request.files]
    contents = read_contents(request.label, paths, request.name, request.altitude)
    first, pressure = contents.glyoxal[0], contents.pressure[0]
    with open_netcdf(first.path) as dataset:
        variable = dataset[first.name]
        _, grid = cf.horizontal(first.path, variable)
        volume_ratio(first.path, variable)
        levels = read_levels(first.path, variable, first.vertical[0])
        summary = f"{first.name} in {cf.attribute(variable, 'units')} on {levels.words}"
        coasts = has_coasts(dataset)
        if is_grid(dataset) and not coasts:
            message = "%s does not tell land from sea, so its profiles mix the two along coasts"
            log.warning(message, request.label)
    summary += f", over {grid.extent}"
    timeline, climatology = None, request.climatology
    if first.stamps is None:
        summary += "; one field for all times"
    else:
        climatology |= first.stamps.climatology
        timeline = _timeline(contents.glyoxal, request.means, climatology)
        if climatology and np.ptp(timeline.steps) >= np.timedelta64(366, "D"):
            raise InputError(request.label, "a climatology must span less than a year")
        summary += f"; {timeline.reading}, {timeline.span()}"
        summary += f", in {len(contents.glyoxal)} files" if contents.glyoxal[1:] else ""
        summary += ", for any year" * climatology
    beside = "" if pressure.path == first.path else f" of {pressure.path.name}"
    summary += f"; surface pressure from {pressure.name}{beside}"
    return ChemistryModel(request, contents, grid, timeline, climatology, summary, coasts)


def _timeline(parts: list[ModelVariable], means: Means, climatology: bool) -> Timeline:
    files = [(part.path, part.stamps) for part in parts if part.stamps is not None]
    return make_timeline(files, means, climatology=climatology)


def _place(part: ModelVariable, index: int) -> _Place:
    return _Place(part, {} if part.stamps is None else part.stamps.places[index])


@functools.lru_cache(maxsize=4)
def _step(model: ChemistryModel, step: int, land: bool | None) -> Floats:
    """[cell, 42]: the profile, the surface pressure and the surface altitude.

    The profile is that of the cell's land, of its sea, or with None of all of it.
    """
    pressures = [weight * _surface_pressure(*place) for place, weight in model._pressures(step)]
    pressure = np.sum(pressures, axis=0)
    altitude = np.full_like(pressure, np.nan)
    if (terrain := model.contents.terrain) is not None:
        with open_netcdf(terrain.path) as dataset:
            variable = dataset[terrain.name]
            altitude = cf.read(terrain.path, variable, terrain.horizontal, _place(terrain, 0).at)
            altitude = altitude.ravel() * cf.scale(terrain.path, variable, _METRES, "m or m2 s-2")
    part, at = model._glyoxal(step)
    with open_netcdf(part.path) as dataset:

        def read(name: str) -> Floats:
            # The pressures of the levels' edges have a vertical dimension of their own.
            variable = dataset[name]
            sizes = zip(variable.dimensions, variable.shape, strict=True)
            vertical = [x for x, size in sizes if size > 1 and x not in (*at, *part.horizontal)]
            values = cf.read(part.path, variable, (*vertical, *part.horizontal), at)
            return values.reshape(len(values), -1)

        levels = read_levels(part.path, dataset[part.name], part.vertical[0])
        stored = read(part.name) if land is None else surface_profiles(read, land=land)
        profile = levels.to_layers(_mixing_ratio(part, dataset, stored), pressure, read)
    if land is None and not np.any(profile > 0):
        when = "" if model.timeline is None else f" at {model.timeline.steps[step]}"
        raise InputError(part.path, f"{part.name} has no usable profile{when}")
    return np.column_stack([profile, pressure, altitude]).astype(np.float32, order="C", copy=False)


def _mixing_ratio(part: ModelVariable, dataset: netCDF4.Dataset, stored: Floats) -> Floats:
    """In mol/mol, with NaN also for fill values that the file does not declare."""
    ratio = stored.clip(0) * volume_ratio(part.path, dataset[part.name])
    too_high = ratio > _IMPOSSIBLE_RATIO
    if too_high.any() and np.ptp(ratio[too_high]) > 0:
        cause = f"{part.name} would reach {np.nanmax(ratio):.1e} mol/mol"
        raise InputError(part.path, f"{cause}; check its units")
    if (fills := too_high | (stored <= _NEGATIVE_FILL)).any():
        message = "%s: %d values of %s at one time are left out as fill values, such as %g"
        log.warning(message, part.path, fills.sum(), part.name, stored[fills][0])
        ratio[fills] = np.nan
    return np.asarray(ratio)


def _surface_pressure(part: ModelVariable, at: dict[str, int]) -> Floats:
    with open_netcdf(part.path) as dataset:
        variable = dataset[part.name]
        if part.name.lower() == "lnsp":
            # ECMWF keeps it on the first of the model levels, with the others missing.
            values = cf.read(part.path, variable, (*part.vertical, *part.horizontal), at)
            values = np.exp(np.fmax.reduce(values, tuple(range(len(part.vertical)))))
        elif part.name.lower() in (*EDGE_PRESSURES, *MIDDLE_PRESSURES) and part.vertical:
            values = cf.read(part.path, variable, (*part.vertical, *part.horizontal), at)
            second, lowest = np.sort(values, axis=0)[-2:] * cf.scale(
                part.path, variable, PASCALS, "Pa or hPa"
            )
            # The surface is the lowest edge. GEOS-Chem's two lowest levels are equally thick, so
            # it also lies half a level below the lowest middle.
            values = lowest + (lowest - second) / 2 * (part.name.lower() in MIDDLE_PRESSURES)
            values[values <= 0] = np.nan  # A cell that was never sampled.
        else:
            values = cf.read(part.path, variable, part.horizontal, at)
            values *= cf.scale(part.path, variable, PASCALS, "Pa or hPa")
    if np.any((values < 1e4) | (values > 1.2e5)):
        raise InputError(part.path, f"{part.name} leaves 100 to 1200 hPa; check its units")
    return values.ravel()
