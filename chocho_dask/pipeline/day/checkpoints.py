"""A day's checkpoints: the auxiliary files, the stores of slant columns and the L2 files.

Each carries a fingerprint of what shaped it, and is used again only if that matches. They form a
chain: `ReferenceCheckpoint` leads to `FitCheckpoint`, and that leads to `L2Files`.
"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from chocho_dask import steps
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.formats.products.aux_files import read_reference
from chocho_dask.formats.text import as_utf8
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


class ReferenceCheckpoint:
    """The day's AUX_RARBD4 file: the one that was given, a current one, or one yet to be saved."""

    def __init__(self, day: Day, summary: DaySummary) -> None:
        self._day, self._summary, settings = day, summary, day.job.settings
        embedded = uses_stand_ins(list(day.granules.values()), settings)
        self._inputs_fingerprint = fingerprint(
            None if day.irradiance is None else spectrum_of(day.irradiance),
            load_spectroscopy(settings, embedded=embedded),
            (settings.fit, settings.calibration),
        )
        #: The next checkpoint, if no reference has to be derived first.
        self._fit: FitCheckpoint | None = None
        if settings.reference.source == "irradiance":
            self._fit = self._fit_with(None)
        elif path := day.auxiliary.reference or _current(day, REFERENCE, self._fingerprint()):
            self._fit = self._fit_with(path)

    def current_l2_files(self) -> L2Files | None:
        """The day's L2 files, if they and both auxiliary files are current. Otherwise None."""
        l2_files = None if self._fit is None else self._fit.l2_files
        return None if l2_files is None or l2_files.stale else l2_files

    def open_or(self, derive: Callable[[], "xr.Dataset"]) -> "xr.Dataset | None":
        """The saved reference, or else a new one. None if the irradiance is the reference."""
        if self._fit is not None:
            return None if self._fit.reference is None else open_reference(self._fit.reference)
        protect_fuller_files(self._day, self._day.wanted)
        return derive()

    def save(self, model: steps.DayModel) -> "FitCheckpoint":
        """Save a new reference, as the model holds it with its heterogeneity terms."""
        if self._fit is not None:
            return self._fit
        assert model.reference is not None
        return self._fit_with(_save(self._day, REFERENCE, model.reference, self._fingerprint()))

    def _fit_with(self, reference: Path | None) -> "FitCheckpoint":
        return FitCheckpoint(self._day, self._summary, self._inputs_fingerprint, reference)

    def _fingerprint(self) -> str:
        settings, sectors = self._day.job.settings, self._day.sectors
        used = (
            x for x in self._day.granules if x.crosses(sectors.reference, sectors.heterogeneity)
        )
        shaping = (settings.reference, settings.heterogeneity, settings.output)
        return itemised(fingerprint(self._inputs_fingerprint, shaping), (x.source for x in used))


class FitCheckpoint:
    """The stores of the slant columns that one reference gives, and their AUX_BGCHO_ file."""

    def __init__(
        self, day: Day, summary: DaySummary, inputs_fingerprint: str, reference: Path | None
    ) -> None:
        self._day, self._summary, settings = day, summary, day.job.settings
        #: None if the irradiance is the reference.
        self.reference = reference
        terms_file = settings.heterogeneity.file if settings.heterogeneity.enabled else None
        terms: object = settings.heterogeneity.enabled
        if terms_file is not None:
            terms = read_reference(terms_file)
        elif reference is None and terms:
            crossing = [x for x in day.granules if x.crosses(day.sectors.heterogeneity)]
            terms = settings.heterogeneity, [day.identity(granule) for granule in crossing]
        of_model = fingerprint(inputs_fingerprint, reference and read_reference(reference), terms)
        self._stores = Stores(day, of_model)
        # The products list these files by name, so a renamed file makes them out of date.
        sun = [] if day.irradiance is None else day.irradiance.attrs["input_files"]
        names = [path.name for path in (terms_file, reference) if path]
        self._fit_fingerprint = fingerprint(of_model, sun, names)
        found = day.auxiliary.background or _current(day, BACKGROUND, self._fingerprint())
        #: The next checkpoint, if no background has to be derived first.
        self.l2_files = None if found is None else self._l2_files_with(found)

    def store(self, fit: Callable[["xr.Dataset"], "xr.Dataset"]) -> list["xr.Dataset"]:
        """Each granule's slant columns, lazily. A block is fitted only if its store lacks it."""
        boxes, stored = self._stores.boxes, []
        named = {"input_files": [] if self.reference is None else [as_utf8(self.reference.name)]}
        for survey, granule in self._day.granules.items():
            slant = fit(granule if boxes is None else within(granule, boxes))
            stored.append(self._stores.keep(survey, slant.assign_attrs(joined(slant.attrs, named))))
        return stored

    def open_or(self, derive: Callable[[], "xr.Dataset"]) -> tuple["xr.Dataset", L2Files]:
        """The saved background, or else a new one, once it is saved; and its L2 files."""
        day, l2_files = self._day, self.l2_files
        if l2_files is None:
            protect_fuller_files(day, day.wanted)
            # Every L2 file will be new. Fitting them ahead keeps the workers busy while the last
            # tasks of the background run.
            for granule in day.granules:
                self._stores.start(granule)
            l2_files = self._l2_files_with(_save(day, BACKGROUND, derive(), self._fingerprint()))
        return open_background(l2_files.background), l2_files

    def _l2_files_with(self, background: Path) -> L2Files:
        """Settle on a background, and remove the older files and the stores that it replaces."""
        day, given = self._day, self._day.auxiliary
        self._summary.radiance_reference, self._summary.background = self.reference, background
        # A background is valid only with the reference that it was made with. So the old pair of
        # files is removed only here, when both new ones exist.
        for kind, own in ((REFERENCE, self.reference), (BACKGROUND, background)):
            if own is not None and own not in (given.reference, given.background):
                ProductVersions.auxiliary(day.job, day.date, kind).keep_only(own)
        review_choice(day.job, day.date, given, self.reference)
        for granule in set(day.granules) - set(day.wanted):
            self._stores.finish(granule)
        return L2Files(day, self._stores, self._fit_fingerprint, background)

    def _fingerprint(self) -> str:
        """The fingerprint that a current AUX_BGCHO_ file has."""
        day, settings = self._day, self._day.job.settings
        used = (x.sources for x in day.granules if x.crosses(day.sectors.background))
        shaping = (settings.background, settings.amf, settings.no2_correction, settings.output)
        return itemised(
            fingerprint(self._fit_fingerprint, shaping), (x for own in used for x in own)
        )


def _save(day: Day, kind: str, dataset: "xr.Dataset", digest: str) -> Path:
    versions = ProductVersions.auxiliary(day.job, day.date, kind)
    return versions.deliver(steps.write_auxiliary(day.signed(dataset, digest), versions.workspace))


def _current(day: Day, kind: str, digest: str) -> Path | None:
    """The auxiliary file with this fingerprint, or None.

    A file that was made with the same settings from these granules and further ones serves too.
    """
    (versions := ProductVersions.auxiliary(day.job, day.date, kind)).sweep()
    found = versions.fingerprints()
    if exact := [path for path, theirs in found.items() if theirs == digest]:
        return exact[-1]
    # A granule that is missing because it is damaged must not stay in the statistics.
    fuller = [path for path, theirs in found.items() if covers(theirs, digest) and not day.damaged]
    if not fuller:
        return None
    log.warning(
        "%s was made from more of the day's Pacific granules than this run has, so it stays "
        "in use. Delete it to derive one from these granules alone",
        fuller[-1],
    )
    return fuller[-1]
