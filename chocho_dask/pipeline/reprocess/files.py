"""Choosing the L2 files to reprocess, and keeping one current result of each in the output."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chocho_dask import steps
from chocho_dask.analysis.reading.l2_file import L2File
from chocho_dask.analysis.reading.selection import Paths, find_l2_files, select_blocks
from chocho_dask.arrays import Floats, Mask
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import StrPath, check_folder, open_netcdf
from chocho_dask.formats.names import L2, REFERENCE, parse_name
from chocho_dask.formats.products.gases import GLYOXAL
from chocho_dask.formats.products.product import REGION, REPROCESSED_FROM
from chocho_dask.formats.settings_file import resolve_settings
from chocho_dask.geography import Box
from chocho_dask.pipeline.fingerprint import fingerprint
from chocho_dask.pipeline.reprocess.day import SourceDay
from chocho_dask.pipeline.reprocess.plan import ReprocessingPlan, make_plan
from chocho_dask.pipeline.reprocess.region import cut_to, pixels_in, region_in_words
from chocho_dask.pipeline.reprocess.source import L2Source
from chocho_dask.settings import Settings
from chocho_dask.steps.provenance import FILE_ATTRIBUTES, joined, recording
from chocho_dask.steps.sectors import PLACE

log = logging.getLogger(__name__)

#: The attribute is not named `fingerprint`, because `run` would take a file with that attribute for
#: an older version of its own product, and delete it.
_FINGERPRINT = "reprocessing_fingerprint"


@dataclass(frozen=True)
class _ReprocessedFile:
    """A file that reprocessing has left in the output folder."""

    path: Path
    region: str
    fingerprint: str


def reprocess(
    paths: Paths,
    output: StrPath,
    settings: Settings | StrPath | None = None,
    *,
    plume_height: float | None = None,
    aod: float | None = None,
    ssa: float | None = None,
    clouds: bool = False,
    bbox: tuple[float, float, float, float] | None = None,
) -> list[Path]:
    """Apply new settings to L2 files, without their radiances, as `chocho reprocess` does.

    It runs on the active Dask client, or else in threads. A rerun does only what is missing.

    Parameters
    ----------
    paths
        Folders, files or patterns of glyoxal L2 files, from chocho-dask or from S5P-PAL. A new
        background needs each day's orbits over the Pacific. The files are never changed.
    output
        The folder for the new files.
    settings
        A `Settings`, or the name of a TOML file. Each table that it gives replaces the files' own,
        and the other tables stay. A change that needs a new fit is refused.
    plume_height, aod, ssa, clouds
        They set `plume_height` (km above the ground), `aerosol_optical_depth`,
        `single_scattering_albedo` and `clouds` in `[amf]`.
    bbox
        West, south, east and north in degrees. The new files hold only this region.

    Returns
    -------
    list of Path
        The new files in order of time, whether they were written now or were already current.

    Examples
    --------
    >>> files = chocho_dask.reprocess("l2", "plume", plume_height=3, bbox=(-75, -15, -50, 5))
    >>> chocho_dask.grid(files, 1)
    """
    amf = amf_keys(plume_height, aod, ssa, clouds)
    done = reprocess_files(paths, output, settings, amf, bbox, "chocho_dask.reprocess")
    return [path for path, _ in done]


def amf_keys(
    plume_height: float | None, aod: float | None, ssa: float | None, clouds: bool
) -> dict[str, Any]:
    """The keys of `[amf]` that the options set."""
    keys = {
        "plume_height": plume_height,
        "aerosol_optical_depth": aod,
        "single_scattering_albedo": ssa,
        "clouds": clouds or None,
    }
    return {key: value for key, value in keys.items() if value is not None}


def reprocess_files(
    paths: Paths,
    output: StrPath,
    settings: Settings | StrPath | None,
    amf: Mapping[str, Any],
    bbox: tuple[float, float, float, float] | None,
    command: str,
) -> Iterator[tuple[Path, bool]]:
    """Check the settings against every file, then yield each result and whether it is new."""
    folder, given = check_folder(output).absolute(), resolve_settings(settings)
    box = None if bbox is None else Box.from_edges(*bbox)
    earlier = _earlier_results(folder)
    plans: dict[str, ReprocessingPlan] = {}
    days = defaultdict(list)
    for file in _sources(paths, earlier):
        if file.settings not in plans:
            plans[file.settings] = make_plan(file.path, file.settings, given, amf)
        days[np.nanmin(file.times).astype("datetime64[D]")].append(file.path)
    if "" in plans and plans[""].new_factors:
        log.info("The official air mass factors are replaced by ours, with the a priori of [amf].")

    found = False
    for listed in days.values():
        alike = defaultdict(list)
        for source in map(L2Source.open, listed):
            alike[_making(source)].append(source)
        for sources in alike.values():
            plan = plans[sources[0].file.settings]
            for result in _reprocess_day(sources, plan, box, folder, earlier, command):
                found = True
                yield result
    if not found:
        raise ChochoError(f"no file has a fitted pixel in {box or 'its region'}")


def _sources(paths: Paths, earlier: Mapping[str, list[_ReprocessedFile]]) -> list[L2File]:
    """The files to reprocess, in order of time, without earlier results from the same files."""
    if hasattr(paths, "data_vars"):
        raise ChochoError("reprocess takes files; give a Dataset to the functions of `steps`")
    found = find_l2_files(paths, GLYOXAL)
    names = {path.name[:83] for path in found}
    results = {
        result.path.resolve()
        for ancestors, results in earlier.items()
        if ancestors.splitlines()[-1][:83] in names
        for result in results
    }
    chosen = [path for path in found if path.resolve() not in results]
    blocks = select_blocks(chosen, GLYOXAL.name, everything=False)
    return list(dict.fromkeys(block.file for block in blocks))


def _making(source: L2Source) -> tuple[object, ...]:
    """A key that is equal for those of a day's files which can share one background."""
    file = source.file
    references = [name for name in source.input_files if REFERENCE in name]
    rows = file.swath.ground_pixels.tobytes()
    return file.processor, file.settings, rows, source.attributes.get(REGION), *references


def _reprocess_day(
    sources: Sequence[L2Source],
    plan: ReprocessingPlan,
    box: Box | None,
    folder: Path,
    earlier: Mapping[str, list[_ReprocessedFile]],
    command: str,
) -> Iterator[tuple[Path, bool]]:
    day = SourceDay(sources, plan)
    # The settings count as text, since the files that the fit used need not exist any more.
    files = [x.file.path for x in sources], plan.new_factors and plan.new.amf, plan.background_file
    digest = fingerprint(recording(plan.new), files)
    stale = []
    for source in sources:
        region, results = region_in_words(source, box), earlier.get("\n".join(source.ancestors), [])
        if current := [x for x in results if (x.region, x.fingerprint) == (region, digest)]:
            yield current[-1].path, False
        elif (inside := pixels_in(source, box) if region else None) is not None or not region:
            stale.append((source, region, inside, results))
    if stale:
        day.check_model(_places(source, inside) for source, _, inside, _ in stale)

    for source, region, inside, results in stale:
        l2, stated = day.columns(source), day.lineage(source) | {_FINGERPRINT: digest}
        notes = [f"Reprocessed from {source.name}, without a new fit."]
        if inside is not None:
            l2, stated[REGION] = cut_to(l2, inside), region
            notes.append(f"It holds only {region}.")
        own = {"command": command, "comment": "\n".join(notes), FILE_ATTRIBUTES: stated}
        path = steps.write_l2(l2.assign_attrs(joined(l2.attrs, own)), folder)
        for result in results:
            if result.region == region:
                result.path.unlink(missing_ok=True)
            else:
                message = "%s stays, but where it shares scanlines with %s, only the newer is read"
                log.warning(message, result.path, path.name)
        yield path, True


def _places(source: L2Source, inside: Mask | None) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of the pixels that are to be written."""
    latitude, longitude = map(source.read, PLACE)
    wanted = np.isfinite(latitude + longitude) if inside is None else inside
    return latitude[wanted], longitude[wanted]


def _earlier_results(folder: Path) -> dict[str, list[_ReprocessedFile]]:
    """The reprocessed files in a folder, by their attribute `reprocessed_from`."""
    results = defaultdict(list)
    for path in sorted(folder.glob(f"S5P_*_{L2}_*.nc")):
        if (name := parse_name(path.name)) is None or name.suffix != ".nc":
            continue  # A copy that the user has given a longer name is theirs.
        try:
            with open_netcdf(path) as dataset:
                stated = [
                    str(getattr(dataset, x, "")) for x in (REPROCESSED_FROM, REGION, _FINGERPRINT)
                ]
        except InputError as error:
            log.warning("%s", error)
            continue
        if stated[0]:
            results[stated[0]].append(_ReprocessedFile(path, *stated[1:]))
    return dict(results)
