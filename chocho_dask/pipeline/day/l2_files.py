"""The day's L2 files: which are current, and writing the rest."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.cluster.tasks import Future
from chocho_dask.columns.quality import GOOD_QA
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.flags import ERROR_BITS
from chocho_dask.formats.hdf5.reader import open_hdf
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products import layout
from chocho_dask.formats.products.aux_files import read_background
from chocho_dask.pipeline.day.inputs import Day, leave_out
from chocho_dask.pipeline.day.stores import Stores
from chocho_dask.pipeline.fingerprint import fingerprint
from chocho_dask.pipeline.job import DaySummary, L2Summary, LeftOut
from chocho_dask.pipeline.output_folder import ProductVersions, l2_files, read_origin
from chocho_dask.pipeline.survey import Survey
from chocho_dask.steps.writing import l2_file
from chocho_dask.tasks import task

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

#: In the fingerprint of a region's file, this stands between the granule's part and the region's.
_IN_REGION = "@"
#: Up to this share of its scanlines, a granule may lack NO2 data and still count as complete.
#: Near-real-time NO2 files need not begin and end with their radiances.
_SLIGHT_GAP = 0.05


@dataclass(frozen=True)
class _Product:
    granule: Survey
    versions: ProductVersions
    #: The fingerprint of a file of the whole granule, and that of the file asked for.
    whole_fingerprint: str
    digest: str


class L2Files:
    """The L2 files of the day's wanted granules, for one fit and one background."""

    def __init__(self, day: Day, stores: Stores, fit_fingerprint: str, background: Path) -> None:
        self._day, self._stores, self.background = day, stores, background
        self._products = _products(day, fit_fingerprint, background)
        self._current = _current(day, self._products)
        self.stale = [x for x in self._products if self._current[x.granule] is None]
        protect_fuller_files(day, [product.granule for product in self.stale])
        self._writing: dict[Survey, Future] = {}

    def start(self, l2_of_granules: Sequence["xr.Dataset"]) -> None:
        """Start writing the stale files, given a Dataset for each of the day's granules."""
        day = self._day
        columns = dict(zip(day.granules, l2_of_granules, strict=True))
        notes = [f"Retrieved in {day.job.region} only."] if day.job.region else []
        for product in self.stale:
            granule, versions = product.granule, product.versions
            self._stores.start(granule)
            gaps = [f"{granule.source.filename}: {granule.no2_gap}."] if granule.no2_gap else []
            l2 = day.signed(columns[granule], product.digest, [*notes, *gaps])
            written = l2_file(l2, versions.workspace, self._stores.spool(granule))
            delivered = task("write_delivery", _deliver, versions, written)
            (self._writing[granule],) = day.tasks_of(granule).start(delivered)

    def finish(self, summary: DaySummary) -> None:
        """Wait for each file. A granule that fails now does not hold back the others."""
        day = self._day
        for product in self._products:
            granule = product.granule
            try:
                l2 = self._current[granule] or day.tasks.result(self._writing.pop(granule))
            except InputError as error:
                if not granule.is_to_blame(error):
                    raise
                summary.left_out.append(leave_out(granule.sources, error))
                continue
            log.debug("%s %s", "wrote" if l2.written else "kept", l2.path)
            summary.l2.append(l2)
            if (gap := granule.no2_gap) and gap.scanlines > _SLIGHT_GAP * gap.sunlit:
                summary.incomplete.append(LeftOut(str(granule.source), str(gap)))
            elif gap:
                log.warning("%s: %s", granule.source, gap)
            product.versions.keep_only(l2.path)
            product.versions.sweep()
            self._stores.finish(granule)
        if day.job.write_l2:
            _warn_of_others(day, self.background, summary)


def protect_fuller_files(day: Day, granules: Sequence[Survey]) -> None:
    """Refuse to replace a whole orbit's L2 file by a regional or a near-real-time one."""
    for name in (granule.source.name for granule in granules):
        for path, digest in ProductVersions.l2(day.job, day.date, name).fingerprints().items():
            old = parse_name(path.name) or name
            if day.job.region is not None and _IN_REGION not in digest:
                lesser = "a region of it, made with other inputs or settings"
            elif old.end - old.start > 1.5 * (name.end - name.start):
                lesser = "near-real-time granules"
            else:
                continue
            raise ChochoError(
                f"{path} holds a whole granule, which this run would replace with {lesser}. "
                "Choose another output folder, or delete the day's L2 files first"
            )


def _products(day: Day, fit_fingerprint: str, background: Path) -> list[_Product]:
    settings, region = day.job.settings, day.job.region
    common = fingerprint(
        (fit_fingerprint, read_background(background), background.name),
        (settings.amf, settings.no2_correction, settings.errors, settings.quality),
        (settings.stripes, settings.refine, settings.output),
    )
    ending = "" if region is None else _IN_REGION + fingerprint(region)
    digests = [fingerprint(common, x.sources, day.identity(x)) for x in day.wanted]
    return [
        _Product(
            granule,
            ProductVersions.l2(day.job, day.date, granule.source.name),
            digest,
            digest + ending,
        )
        for granule, digest in zip(day.wanted, digests, strict=True)
    ]


def _current(day: Day, products: Sequence[_Product]) -> dict[Survey, L2Summary | None]:
    """For each granule, its current L2 file or None. A whole granule's file serves any region."""
    checks: dict[Survey, Future | None] = {}
    for product in products:
        product.versions.sweep()
        paths = {digest: path for path, digest in product.versions.fingerprints().items()}
        path = paths.get(product.whole_fingerprint) or paths.get(product.digest)
        checks[product.granule] = day.tasks.submit("check", _check, path) if path else None
        if path is None:
            for other in (
                old for digest, old in paths.items() if _is_of_other_region(product, digest)
            ):
                log.warning("%s holds another region, and will be replaced", other)
        elif product.whole_fingerprint in paths and day.job.region is not None:
            log.warning("%s: current L2 files of whole granules stay as they are", day.date)
    return {x: None if check is None else day.tasks.result(check) for x, check in checks.items()}


def _is_of_other_region(product: _Product, digest: str) -> bool:
    ours, theirs = (x.partition(_IN_REGION)[2] for x in (product.digest, digest))
    return bool(ours and theirs) and ours != theirs


def _check(path: Path) -> L2Summary | None:
    try:
        return _summarise(path)
    except InputError:
        log.warning("%s is damaged, and will be written again", path)
        return None


def _deliver(versions: ProductVersions, written: Path) -> L2Summary:
    """The worker that delivers a file removes its old version, so the two hardly coexist."""
    versions.keep_only(path := versions.deliver(written))
    return replace(_summarise(path), written=True)


def _summarise(path: Path) -> L2Summary:
    with open_hdf(path) as reader:
        qa = reader.file[f"{layout.PRODUCT}/qa_value"][...]
        flags = reader.file[f"{layout.DETAILS}/{layout.FLAGS}"][...]
    retrieved, good = int(np.sum(flags & ERROR_BITS == 0)), int(np.sum(qa >= GOOD_QA))
    return L2Summary(path, False, qa.size, retrieved, good)


def _warn_of_others(day: Day, background_path: Path, summary: DaySummary) -> None:
    """Warn of the day's L2 files that this run left alone, if they have another background."""
    others = []
    for path in set(l2_files(day.job.output, day.date)) - {l2.path for l2 in summary.l2}:
        with suppress(InputError):
            if (origin := read_origin(path)) and background_path.name not in origin.input_files:
                others.append(path)
    if others:
        log.warning(
            "%s: %d L2 file(s) of granules outside this run, such as %s, were made with other "
            "auxiliary files. Run the whole day to bring them in line",
            *(day.date, len(others), min(others)),
        )
