"""The L2 files of one day that were made alike, taken through the steps after the fit again."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask import steps
from chocho_dask.arrays import Floats
from chocho_dask.columns.background import band_sums
from chocho_dask.errors import NoCoverage, SettingsError
from chocho_dask.formats.names import BACKGROUND
from chocho_dask.formats.products.layout import FACTOR
from chocho_dask.formats.products.product import ORIGINAL_VERSION, REGION, REPROCESSED_FROM
from chocho_dask.pipeline.reprocess.plan import ReprocessingPlan
from chocho_dask.pipeline.reprocess.source import L2Source
from chocho_dask.settings import Settings
from chocho_dask.steps.air_mass import replaced_surface
from chocho_dask.steps.ancillary import check_region, describe_sources
from chocho_dask.steps.auxiliary import open_background
from chocho_dask.steps.datasets import ROWS_IN_FILE
from chocho_dask.steps.glyoxal import RMS
from chocho_dask.steps.provenance import OWN_PLUME, joined
from chocho_dask.steps.refined import keep_refinement
from chocho_dask.steps.sectors import PLACE, Sectors
from chocho_dask.steps.vertical import CORRECTED
from chocho_dask.tasks import compute

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_COUNT = "number_of_reference_sector_mean_obs"
#: A day's files count as holding the whole Pacific if they have this share of the clear pixels
#: that went into their background.
_WHOLE = 0.98
#: For the attribute `default_inputs`: the text for an input that is taken over from an official
#: file, and the key which says that that file's NO2 and background corrections were kept.
_THEIRS, _CORRECTIONS = "the source file's", "corrections"


class SourceDay:
    """Files with the same day, rows, fit and settings, which can therefore share a background."""

    def __init__(self, sources: Sequence[L2Source], plan: ReprocessingPlan) -> None:
        self._sources, self._plan = sources, plan
        self._day = np.nanmin(sources[0].file.times).astype("datetime64[D]")

    def columns(self, source: L2Source) -> xr.Dataset:
        """One file's new variables. Whatever the new settings do not touch stays as it is."""
        settings = self._plan.new
        slant, factors = source.slant_columns(settings), self._factors(source)
        new_background, note = self._new_background
        if self._plan.new_factors and OWN_PLUME in slant.attrs["comment"]:
            message = "%s was made with a plume for each pixel, which its new air mass factors lack"
            log.warning(message, source.file.path)
        slant.attrs["comment"] = self._lasting_notes(slant.attrs["comment"])
        if new_background is None:
            background = source.background(settings.background)
        else:
            background = new_background
            if REGION in source.attributes:
                slant, factors = (_as_rows_of(x, background) for x in (slant, factors))
        l2 = steps.vertical_columns(slant, factors, background, settings)
        if settings.refine.enabled:
            l2 = self._refined(l2, source)
        used = {} if new_background is None else {"input_files": background.attrs["input_files"]}
        return l2.assign_attrs(joined(l2.attrs, used, {"comment": note}))

    def check_model(self, places: Iterable[tuple[Floats, Floats]]) -> None:
        """Refuse a regional chemistry model that misses all `places`, as a run does."""
        if self._plan.new_factors:
            check_region(self._plan.new.amf, np.nanmin(self._sources[0].file.times), places)

    def lineage(self, source: L2Source) -> dict[str, str]:
        """The global attributes that say what the new file is made from."""
        amf, inputs = self._plan.new.amf, source.default_inputs
        ours = describe_sources(amf)
        inputs = dict.fromkeys(("spectra", "slit", *ours), _THEIRS) | inputs
        if self._plan.new_factors:
            surface = {"albedo": "surface_albedo", "surface_pressure": "surface_pressure"}
            kept = [key for key, name in surface.items() if name not in replaced_surface(amf)]
            of_fit = {key: inputs[key] for key in ("spectra", "slit")}
            inputs = of_fit | ours | {key: inputs[key] for key in kept}
        inputs.pop(_CORRECTIONS, None)
        if self._keeps_official_corrections(source):
            inputs[_CORRECTIONS] = _THEIRS
        stated = source.attributes
        return {
            REPROCESSED_FROM: "\n".join(source.ancestors),
            ORIGINAL_VERSION: str(
                stated.get(ORIGINAL_VERSION, stated.get("processor_version", ""))
            ),
            "default_inputs": json.dumps(inputs),
        }

    def _lasting_notes(self, comment: str) -> str:
        """The lines of a source's comment, without those on results that are made anew."""
        stale = ["The air mass factor"] if self._plan.new_factors else []
        if self._new_background[0] is not None:
            stale.append("The background correction")
        return "\n".join(x for x in comment.splitlines() if not x.startswith(tuple(stale)))

    def _refined(self, l2: xr.Dataset, source: L2Source) -> xr.Dataset:
        if (new_background := self._new_background[0]) is not None:
            return steps.refine(l2, new_background)
        same = self._plan.new.refine == self._plan.old.refine
        if same and (kept := keep_refinement(l2, source.dataset)) is not None:
            return kept
        # Refining needs the Pacific's sums, which a run also leaves in its AUX_BGCHO_ file.
        beside = (source.file.path.with_name(Path(x).name) for x in source.input_files)
        own = next((x for x in beside if BACKGROUND in x.name and x.is_file()), None)
        usable = own and REGION not in source.attributes and self._lack_of_pacific()
        sums = open_background(own) if own and usable else self._pacific
        unstated = l2.copy()
        if self._keeps_official_corrections(source):
            del unstated.attrs["settings"]  # Refining then reads the NO2 correction off the values.
        return steps.refine(unstated, sums).assign_attrs(l2.attrs)

    def _keeps_official_corrections(self, source: L2Source) -> bool:
        official = not source.file.settings or _CORRECTIONS in source.default_inputs
        return official and self._new_background[0] is None

    def _factors(self, source: L2Source) -> xr.Dataset:
        settings = self._plan.new
        if self._plan.new_factors:
            # Nobody has edited these, so the step need not warn that it does not use them.
            unused = [*replaced_surface(settings.amf), "surface_classification"]
            scene = source.slant_columns(settings).drop_vars(unused, errors="ignore")
            return steps.air_mass_factors(scene, settings)
        return source.air_mass_factors(settings)

    @cached_property
    def _new_background(self) -> tuple[xr.Dataset | None, str]:
        """The new background, or None if each file keeps its correction; and a note for them."""
        plan = self._plan
        if plan.background_file is not None:
            return open_background(plan.background_file), ""
        if not (plan.needs_pacific or plan.prefers_pacific):
            return None, ""
        if (lack := self._lack_of_pacific()) is None:
            return self._pacific, ""
        if plan.needs_pacific:
            raise SettingsError(
                f"{', '.join(plan.needs_pacific)}: this needs a new background, and {lack}. Add "
                "the day's whole Pacific orbits, or name an AUX_BGCHO_ file as input.background"
            )
        log.warning(
            "%s, so their background correction stays. A run would move it by the reference column "
            "times the change of the Pacific's air mass factor, with the new %s",
            *(lack, ", ".join(plan.prefers_pacific)),
        )
        return None, "The background correction is the source file's, for lack of the Pacific."

    def _lack_of_pacific(self) -> str | None:
        """Why the files cannot give the background that a run would, or None."""
        files, first = f"the files of {self._day}", self._sources[0]
        lacking = f"{files} lack the Pacific ({Sectors.of(self._plan.new).background})"
        if not self._crossing or REGION in first.attributes:
            return lacking
        counted = first.file.read_table(_COUNT).sum() if _COUNT in first.file.fields else 0
        found = sum(_clear_pixels(source, self._plan.old) for source in self._crossing)
        if 0 < found < _WHOLE * counted:
            part = f"{files} hold only {found / counted:.0%} of their background's Pacific pixels"
            # The official processor may count its pixels otherwise than we do.
            if first.file.settings or not self._plan.needs_pacific:
                return part
            log.warning("%s, so the new background may be noisier", part)
        return lacking if self._pacific is None else None

    @cached_property
    def _crossing(self) -> list[L2Source]:
        sector = Sectors.of(self._plan.new).background
        return [x for x in self._sources if sector.scanlines(*map(x.read, PLACE)).any()]

    @cached_property
    def _pacific(self) -> xr.Dataset | None:
        """The background of these files, with its sums for refining. None without a clear pixel."""
        if not (crossing := self._crossing):
            return None
        settings = self._plan.new
        slant = [source.slant_columns(settings) for source in crossing]
        try:
            derived = compute(steps.background(slant, list(map(self._factors, crossing)), settings))
        except NoCoverage:
            return None
        background: xr.Dataset = derived.assign_attrs(input_files=[x.name for x in crossing])
        return background


def _as_rows_of(regional: xr.Dataset, background: xr.Dataset) -> xr.Dataset:
    """Tell the steps that a regional file's rows are a selection of the background's."""
    rows, all_rows = regional["ground_pixel"].values, background.sizes["ground_pixel"]
    if rows.max() >= all_rows:
        return regional  # The steps refuse it.
    numbers = "ground_pixel", rows, {ROWS_IN_FILE: all_rows}
    return regional.assign_coords(ground_pixel_in_file=numbers)


def _clear_pixels(source: L2Source, settings: Settings) -> int:
    """How many of a file's pixels count in a background with these settings."""
    factor = source.read(FACTOR)
    sums = band_sums(
        settings.background,
        latitude=source.read("latitude"),
        longitude=source.read("longitude"),
        slant=source.read(CORRECTED),
        factor=factor,
        factor_trueness=factor,
        cloud_fraction=source.read("cloud_fraction_crb"),
        solar_zenith=source.read("solar_zenith_angle"),
        rms=source.read(RMS),
        snow_ice=source.read("snow_ice_flag"),
    )
    return int(sums.count[0].sum())
