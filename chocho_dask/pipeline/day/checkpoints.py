"""A day's checkpoints: the auxiliary files, the stores of slant columns and the L2 files.

Each carries a fingerprint of what shaped it, and is used again only if that matches.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from chocho_dask import steps
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.formats.products.aux_files import read_reference
from chocho_dask.pipeline.day.auxiliary import review_choice
from chocho_dask.pipeline.day.inputs import Day
from chocho_dask.pipeline.day.l2_files import L2Files, protect_fuller_files
from chocho_dask.pipeline.day.stores import Stores
from chocho_dask.pipeline.fingerprint import covers, fingerprint, itemised
from chocho_dask.pipeline.job import DaySummary
from chocho_dask.pipeline.output_folder import ProductVersions
from chocho_dask.steps.auxiliary import open_background, open_reference
from chocho_dask.steps.day_model import spectrum_of
from chocho_dask.steps.provenance import joined
from chocho_dask.steps.sectors import within
from chocho_dask.steps.spectra import load_spectroscopy, uses_stand_ins

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

Datasets = Sequence["xr.Dataset"]


class Checkpoints:
    """It finds what is current, in the order of the steps, and saves what they add."""

    def __init__(self, day: Day, summary: DaySummary) -> None:
        self._day, self._summary, settings = day, summary, day.job.settings
        embedded = uses_stand_ins(list(day.granules.values()), settings)
        self._inputs_fingerprint = fingerprint(
            None if day.irradiance is None else spectrum_of(day.irradiance),
            load_spectroscopy(settings, embedded=embedded),
            (settings.fit, settings.calibration),
        )
        self._sunlit = settings.reference.source == "irradiance"
        self._reference: Path | None = None
        self._background: Path | None = None
        self._l2: L2Files | None = None
        if self._sunlit:
            self._use_reference(None)
        elif path := day.auxiliary.reference or self._current(
            REFERENCE, self._reference_fingerprint()
        ):
            self._use_reference(path)

    @property
    def complete(self) -> bool:
        """Whether nothing is left to compute."""
        return self._l2 is not None and not self._l2.stale

    def reference(self, derive: Callable[[], "xr.Dataset"]) -> "xr.Dataset | None":
        if self._sunlit:
            return None
        if self._reference is not None:
            return open_reference(self._reference)
        protect_fuller_files(self._day, self._day.wanted)
        return derive()

    def model(self, model: steps.DayModel) -> steps.DayModel:
        """A new reference is saved only now, together with its heterogeneity terms."""
        if self._reference is not None or model.reference is None:
            return model
        self._use_reference(
            path := self._save(REFERENCE, model.reference, self._reference_fingerprint())
        )
        return replace(model, _attributes=joined(model._attributes, {"input_files": [path.name]}))

    def to_be_fitted(self, granules: Datasets) -> Datasets:
        boxes = self._stores.boxes
        return granules if boxes is None else [within(granule, boxes) for granule in granules]

    def slant(self, slant: Datasets) -> Datasets:
        return [self._stores.keep(*pair) for pair in zip(self._day.granules, slant, strict=True)]

    def background(self, derive: Callable[[], "xr.Dataset"]) -> "xr.Dataset":
        day = self._day
        if self._background is None:
            protect_fuller_files(day, day.wanted)
            # Every L2 file will be new, and fitting ahead fills the gap that the reduction leaves.
            for granule in day.granules:
                self._stores.start(granule)
            self._use_background(self._save(BACKGROUND, derive(), self._background_fingerprint()))
        assert self._background is not None
        return open_background(self._background)

    def in_region(self, slant: Datasets) -> Datasets:
        region = self._day.job.region
        return slant if region is None else [within(columns, [region]) for columns in slant]

    def write(self, l2: Datasets) -> None:
        assert self._l2 is not None
        self._l2.start(dict(zip(self._day.granules, l2, strict=True)))

    def finish(self) -> None:
        """Wait for the L2 files, and note them in the summary."""
        assert self._l2 is not None
        self._l2.finish(self._summary)

    def _use_reference(self, path: Path | None) -> None:
        day, settings = self._day, self._day.job.settings
        reused = settings.heterogeneity.file if settings.heterogeneity.enabled else None
        terms: object = settings.heterogeneity.enabled
        if reused is not None:
            terms = read_reference(reused)
        elif self._sunlit and terms:
            crossing = [x for x in day.granules if x.crosses(day.sectors.heterogeneity)]
            terms = settings.heterogeneity, [day.identity(granule) for granule in crossing]
        model_fingerprint = fingerprint(
            self._inputs_fingerprint, path and read_reference(path), terms
        )
        self._reference, self._stores = path, Stores(day, model_fingerprint)
        # Later products name these files, and that is how spare ones are paired.
        sun = [] if day.irradiance is None else day.irradiance.attrs["input_files"]
        self._fit_fingerprint = fingerprint(
            model_fingerprint, sun, [x.name for x in (reused, path) if x]
        )
        if found := day.auxiliary.background or self._current(
            BACKGROUND, self._background_fingerprint()
        ):
            self._use_background(found)

    def _use_background(self, path: Path) -> None:
        day, given = self._day, self._day.auxiliary
        self._background = self._summary.background = path
        self._summary.radiance_reference = self._reference
        # The two belong together, so the old pair stays until the new pair is whole.
        for kind, own in ((REFERENCE, self._reference), (BACKGROUND, path)):
            if own is not None and own not in (given.reference, given.background):
                ProductVersions.auxiliary(day.job, day.date, kind).keep_only(own)
        review_choice(day.job, day.date, given, self._reference)
        for granule in set(day.granules) - set(day.wanted):
            self._stores.finish(granule)
        self._l2 = L2Files(day, self._stores, self._fit_fingerprint, path)

    def _reference_fingerprint(self) -> str:
        settings, sectors = self._day.job.settings, self._day.sectors
        used = (
            x for x in self._day.granules if x.crosses(sectors.reference, sectors.heterogeneity)
        )
        shaping = (settings.reference, settings.heterogeneity, settings.output)
        return itemised(fingerprint(self._inputs_fingerprint, shaping), (x.source for x in used))

    def _background_fingerprint(self) -> str:
        day, settings = self._day, self._day.job.settings
        used = (x.sources for x in day.granules if x.crosses(day.sectors.background))
        shaping = (settings.background, settings.amf, settings.no2_correction, settings.output)
        return itemised(
            fingerprint(self._fit_fingerprint, shaping), (x for own in used for x in own)
        )

    def _save(self, kind: str, dataset: "xr.Dataset", digest: str) -> Path:
        versions = ProductVersions.auxiliary(self._day.job, self._day.date, kind)
        return versions.deliver(
            steps.write_auxiliary(self._day.signed(dataset, digest), versions.workspace)
        )

    def _current(self, kind: str, digest: str) -> Path | None:
        """The file with this fingerprint, or one made alike from these granules and more."""
        day = self._day
        (versions := ProductVersions.auxiliary(day.job, day.date, kind)).sweep()
        found = versions.fingerprints()
        if exact := [path for path, theirs in found.items() if theirs == digest]:
            return exact[-1]
        # A granule that is missing because it is damaged must not stay in the statistics.
        fuller = [
            path for path, theirs in found.items() if covers(theirs, digest) and not day.damaged
        ]
        if not fuller:
            return None
        log.warning(
            "%s was made from more of the day's Pacific granules than this run has, so it stays "
            "in use. Delete it to derive one from these granules alone",
            fuller[-1],
        )
        return fuller[-1]
