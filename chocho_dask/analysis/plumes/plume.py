"""`chocho plume`: from L2 files to a table of a source's plumes, their outlines and a picture."""

import itertools
import json
import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chocho_dask.analysis.csv_file import write_rows
from chocho_dask.analysis.grids.binning import middles
from chocho_dask.analysis.grids.grid_map import MapPicture
from chocho_dask.analysis.grids.periods import Part, Schedule, schedule
from chocho_dask.analysis.grids.pieces import L2Data, L2Input, open_input, paths_in
from chocho_dask.analysis.plumes.estimate import expected_shape, reach_for
from chocho_dask.analysis.plumes.results import (
    FIGURES,
    FOUND,
    NO_WIND,
    SECTION_FIGURES,
    Overpass,
    Question,
    examine,
)
from chocho_dask.analysis.plumes.source import OPTIONAL, Nearby, Site, nearby, outside_the_data
from chocho_dask.analysis.plumes.wind import open_winds
from chocho_dask.analysis.reading.dataset import distinct_lines
from chocho_dask.analysis.reading.selection import files_by_gas
from chocho_dask.errors import SettingsError
from chocho_dask.formats.ancillary.chemistry.model_files import ModelPaths
from chocho_dask.formats.files import StrPath, atomic, check_folder, check_target
from chocho_dask.formats.products.gases import GLYOXAL, gas_named
from chocho_dask.formats.text import as_utf8
from chocho_dask.tasks import reducer, share, task

log = logging.getLogger(__name__)

TABLE, SECTIONS, OUTLINES, PICTURE = "plume.csv", "sections.csv", "outlines.geojson", "plume.png"
#: Of the outlines' file. The tables have that of all CSV files.
FORMAT_VERSION = 1
NET_PRODUCTION = (
    "Glyoxal forms in the air and lives for hours, so its flux is the net production up to a "
    "cross-section, and not an emission."
)
_LENGTHS = (30, 500)
_MAPS_SHOWN = 3


def plume(
    l2: L2Data,
    source: tuple[float, float],
    *,
    wind: ModelPaths | None = None,
    wind_speed: float | None = None,
    wind_from: float | None = None,
    wind_level: float | None = None,
    wind_error: float = 1.0,
    length: float = 100.0,
    formaldehyde: L2Data | None = None,
    no2: L2Data | None = None,
    gas: str = "glyoxal",
    column: str | None = None,
    min_qa: float | None = None,
    output: StrPath | None = None,
    colour_limits: tuple[float, float] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find a source's plume in each overpass, with its mass and flux, as `chocho plume` does.

    Glyoxal forms in the air, so its flux is net production, and not an emission.

    Parameters
    ----------
    l2
        Folders, files or patterns of L2 files, or Datasets as for `grid`.
    source
        Its longitude and latitude.
    wind
        ERA5 as netCDF, on single or pressure levels: a file, a folder, a pattern or a list.
    wind_speed, wind_from
        In place of `wind`: the speed in m/s, and the degrees from north that it blows from.
    wind_level
        The plume's pressure in hPa. By default the lowest 100 hPa of pressure levels are averaged.
    wind_error
        The error of the wind's speed in m/s. The spread of a file's winds is added to it.
    length
        How far downwind to follow the plume, in km.
    formaldehyde, no2
        The L2 data for the ratios to these gases. By default they are looked for in `l2`.
    gas, column, min_qa
        As for `grid`. Only glyoxal's plume has ratios.
    output
        A folder for plume.csv, sections.csv, outlines.geojson and plume.png.
    colour_limits
        The ends of the maps' colour scale, in molec/cm2.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        On `time`, each overpass that sees the source: its `status`, and where that is "plume", its
        `mass` in kg, its `flux` in kg/s, its `background`, its ratios and their errors. The
        cross-sections are on `distance`, and the outline on `vertex`.

    Examples
    --------
    >>> found = chocho_dask.plume("fire/", (24.5, -8.0), wind_speed=5, wind_from=90)
    >>> found[["status", "flux", "flux_error"]].to_dataframe()
    """
    site = Site.given(source)
    winds = open_winds(site, wind, wind_level, wind_speed, wind_from)
    question = Question(gas_named(gas).name, length, winds, wind_error)
    others = {"hcho": formaldehyde, "no2": no2}
    plan = plan_plume(l2, site, question, others, column, min_qa, output, colour_limits)
    return plan.compute(progress=progress)


@dataclass(frozen=True)
class PlumePlan:
    """Plumes that are yet to be found."""

    site: Site
    question: Question
    own: L2Input
    #: The gases of the ratios, by name.
    others: dict[str, L2Input]
    #: None without an output.
    picture: MapPicture | None

    def compute(self, scheduler: Any = None, *, progress: bool = False) -> xr.Dataset:
        planned, reach = schedule(self.own.pieces, "orbit"), reach_for(self.question.length)
        others = {name: schedule(one.pieces, "orbit") for name, one in self.others.items()}
        by_overpass, question = [], share(self.question)
        for (start, end), parts in zip(planned.periods, planned.parts, strict=True):
            theirs = [nearby(self.site, reach, _during(x, start, end)) for x in others.values()]
            pixels = nearby(self.site, reach, parts)
            by_overpass.append(
                task("plume", _examine, question, start, pixels, tuple(others), theirs)
            )
        with reducer(scheduler, "plume", len(by_overpass), progress=progress) as adding:
            found: list[Overpass | None] = adding.total(by_overpass, _chained)
        seen = {at: one for at, one in enumerate(found) if one is not None}
        if not seen:
            raise outside_the_data(self.site)
        if all(one.status == NO_WIND for one in seen.values()):
            raise self.question.winds.not_covering([one.time for one in seen.values()])
        result = self._dataset(list(seen.values()))
        if self.picture is not None:
            from chocho_dask.analysis.plumes.figure import write_figure

            _write_tables(self.picture.path.parent, result)
            shown = _clearest(seen)
            again = task("shown", list, [nearby(self.site, reach, planned.parts[x]) for x in shown])
            maps = list(
                zip(map(seen.__getitem__, shown), again.compute(scheduler=scheduler), strict=True)
            )
            write_figure(self.picture.path, result, maps, self.picture.colour_limits)
        return result

    def _dataset(self, overpasses: Sequence[Overpass]) -> xr.Dataset:
        question, times = self.question, np.array([x.time for x in overpasses], "M8[s]")
        if question.winds.times is None and times.size > 1:
            log.warning("the one wind that was given serves for all %d overpasses", times.size)
        for status, count in Counter(x.status for x in overpasses if x.status != FOUND).items():
            first = next(x for x in overpasses if x.status == status)
            log.warning(
                "%d overpass(es) give no number (%s), as at %s: %s",
                count,
                status,
                first.time.astype("M8[m]"),
                first.note,
            )
        expected = expected_shape(1, question.length)
        distances = middles(expected.edges)[1:]
        result = xr.Dataset(
            {name: ("time", [getattr(x, name) for x in overpasses]) for name in ("status", "note")},
            {"time": times.astype("M8[ns]"), "distance": ("distance", distances, {"units": "km"})},
        )
        for name, units in FIGURES.items():
            result[name] = (
                "time",
                [x.figures.get(name, np.nan) for x in overpasses],
                {"units": units},
            )
        for name, units in SECTION_FIGURES.items():
            rows = [x.sections.get(name, distances * np.nan) for x in overpasses]
            result[name] = ("time", "distance"), np.array(rows), {"units": units}
        outlines = [
            x.estimate.shape.outline() if x.estimate else expected.outline() * np.nan
            for x in overpasses
        ]
        north, east = self.site.to_degrees(np.array(outlines))
        result["outline_latitude"] = ("time", "vertex"), north, {"units": "degrees_north"}
        result["outline_longitude"] = ("time", "vertex"), east, {"units": "degrees_east"}
        comments = [NET_PRODUCTION] if question.gas == GLYOXAL.name else []
        comments += [x.comment for x in (self.own, *self.others.values())]
        return result.assign_attrs(
            gas=question.gas,
            column=self.own.gas.variant,
            min_qa=self.own.min_qa,
            source_longitude=self.site.longitude,
            source_latitude=self.site.latitude,
            length_km=question.length,
            wind=as_utf8(question.winds.label),
            comment=distinct_lines(comments),
        )


def plan_plume(
    l2: L2Data,
    site: Site,
    question: Question,
    others: dict[str, L2Data | None],
    column: str | None,
    min_qa: float | None,
    output: StrPath | None,
    colour_limits: tuple[float, float] | None,
) -> PlumePlan:
    """Check the choices, and open the inputs. `others` that are None are sought in `l2`."""
    if not _LENGTHS[0] <= question.length <= _LENGTHS[1]:
        limits = "between {} and {} km".format(*_LENGTHS)
        raise SettingsError(f"the plume's length must lie {limits}, not {question.length:g}")
    if not 0 <= question.wind_error < math.inf:
        raise SettingsError(f"the wind's error must be 0 or more, not {question.wind_error:g}")
    folder = None if output is None else check_folder(output)
    picture = MapPicture.asked(folder and folder / PICTURE, colour_limits)
    if picture is not None:
        picture.check_unit(is_ratio=False)
        for name in (TABLE, SECTIONS, OUTLINES, PICTURE):
            check_target(picture.path.with_name(name))
    given = {name: own for name, own in others.items() if own is not None}
    if given and question.gas != GLYOXAL.name:
        raise SettingsError(f"only glyoxal's plume has ratios, and not that of {question.gas}")
    if (paths := paths_in(l2)) is not None:
        found = files_by_gas(paths)
        l2 = found.get(question.gas, paths)
        if question.gas == GLYOXAL.name:
            given = {name: found[name] for name in others if name in found} | given
    own = open_input(l2, question.gas, column, min_qa, if_all_have=OPTIONAL, parts=False)
    theirs = {name: open_input(x, name, "standard", None, parts=False) for name, x in given.items()}
    return PlumePlan(site, question, own, theirs, picture)


def _during(other: Schedule, start: np.datetime64, end: np.datetime64) -> list[Part]:
    """The parts of another gas that were measured in that time."""
    at = np.flatnonzero((other.periods[:, 0] < end) & (other.periods[:, 1] > start))
    return [part for one in at for part in other.parts[one]]


def _examine(
    question: Question,
    start: np.datetime64,
    pixels: Nearby | None,
    gases: Sequence[str],
    theirs: list[Nearby | None],
) -> list[Overpass | None]:
    return [examine(question, start, pixels, dict(zip(gases, theirs, strict=True)))]


def _chained(parts: list[list[Overpass | None]]) -> list[Overpass | None]:
    return list(itertools.chain(*parts))


def _clearest(overpasses: dict[int, Overpass]) -> list[int]:
    """The plumes that stand out most, or if there is none, the overpass that sees most."""
    figures = {at: one.figures for at, one in overpasses.items()}
    plumes = [at for at in figures if "mass" in figures[at]]
    plumes.sort(key=lambda at: figures[at]["mass_error"] / figures[at]["mass"])
    return sorted(plumes[:_MAPS_SHOWN]) or [
        max(figures, key=lambda at: figures[at].get("coverage", 0))
    ]


def _write_tables(folder: Path, result: xr.Dataset) -> None:
    times = [f"{x}Z" for x in result["time"].to_numpy().astype("M8[s]")]
    about = [result.attrs["gas"], result.attrs["column"]]
    names = ["status", *FIGURES, "note"]
    cells = zip(times, *(result[name].to_numpy().tolist() for name in names), strict=True)
    write_rows(
        folder / TABLE, ["time", *names, "gas", "which_column"], ([*x, *about] for x in cells)
    )

    plumes = np.flatnonzero(result["status"] == FOUND)
    values = np.stack([result[name].to_numpy() for name in SECTION_FIGURES], axis=-1)
    rows = (
        [times[at], distance, *own]
        for at in plumes
        for distance, own in zip(
            result["distance"].to_numpy().tolist(), values[at].tolist(), strict=True
        )
    )
    write_rows(folder / SECTIONS, ["time", "distance", *SECTION_FIGURES], rows)

    rings = np.stack(
        [result[f"outline_{x}"].to_numpy() for x in ("longitude", "latitude")], axis=-1
    )
    features = [
        {
            "type": "Feature",
            "properties": {"name": times[at]},
            "geometry": {
                "type": "Polygon",
                "coordinates": [np.r_[rings[at], rings[at, :1]].round(4).tolist()],
            },
        }
        for at in plumes
    ]
    with atomic(folder / OUTLINES) as partial:
        whole = {
            "type": "FeatureCollection",
            "format_version": FORMAT_VERSION,
            "features": features,
        }
        partial.write_text(json.dumps(whole), "utf-8")
