"""Which existing auxiliary files a day uses in place of its own."""

import logging
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chocho_dask.errors import InputError, NoCoverage
from chocho_dask.formats.granules.sources import AuxiliaryFile
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.pipeline.job import Job
from chocho_dask.pipeline.output_folder import Origin, auxiliary_files, read_origin
from chocho_dask.settings import Settings, changed_keys
from chocho_dask.steps.provenance import FIT_SECTIONS

log = logging.getLogger(__name__)

#: The sections of the settings that shape each product's numbers.
_SHAPING = {
    REFERENCE: FIT_SECTIONS,
    BACKGROUND: (*FIT_SECTIONS, "no2_correction", "amf", "background"),
}
_ADVICE = "Add the day's Pacific orbits to the inputs, or name AUX_RARBD4 and AUX_BGCHO_ files"


@dataclass(frozen=True)
class Auxiliary:
    """The auxiliary files that a day uses. None stands for one that it must derive itself."""

    reference: Path | None
    background: Path | None
    #: What the products should say about the choice.
    notes: tuple[str, ...] = ()


def given_auxiliary(job: Job, day: np.datetime64) -> Auxiliary:
    """The files that the settings name, or that the user named among the inputs.

    They are used even if they were made with other settings, with a warning and a note.
    """
    named, inputs = [x for x in job.catalogue.auxiliary if x.named], job.settings.input
    for file in named:
        if file.name.day not in job.catalogue.days() and not inputs.borrow_days:
            cause = f"it is of {file.name.day}, and no radiance is; to use it on another day, "
            raise InputError(file.path, f"{cause}name it under [input] in the settings")
    reference = inputs.radiance_reference or next(_newest(named, REFERENCE, day), None)
    background = inputs.background or next(_newest(named, BACKGROUND, day), None)
    if reference is not None and job.settings.reference.source == "irradiance":
        log.warning("%s is not used, since reference.source is the irradiance", reference)
        reference = None
    notes = []
    for kind, path in ((REFERENCE, reference), (BACKGROUND, background)):
        if path is not None and (fault := _other_settings(read_origin(path), kind, job.settings)):
            log.warning("%s: %s", path, fault)
            notes.append(f"{path.name}: {fault}.")
    return Auxiliary(reference, background, tuple(notes))


def review_choice(
    job: Job, day: np.datetime64, auxiliary: Auxiliary, reference: Path | None
) -> None:
    """Warn of a background from another reference, and of the day's files that went unused."""
    if auxiliary.background and reference and not _pair(reference, auxiliary.background):
        message = "%s was made with another reference than %s, so the columns may be offset"
        log.warning(message, auxiliary.background, reference)
    used = {REFERENCE: auxiliary.reference, BACKGROUND: auxiliary.background}
    for file in job.catalogue.auxiliary:
        unused = file.name.day == day and not file.named and not used[file.name.kind]
        if unused and file.path.parent.resolve() != job.output.resolve():
            log.warning(
                "%s is not used, since the inputs cross the Pacific. To use it, name the file "
                "itself among the inputs",
                file.path,
            )


def spare_auxiliary(
    job: Job, day: np.datetime64, given: Auxiliary, reach: int, lack: NoCoverage
) -> Auxiliary:
    """For a day without Pacific coverage: the nearest day's files among the inputs and outputs.

    Nobody named them, so they must have been made with these settings. Raises NoCoverage if no
    such files lie within `reach` days.
    """
    files = [*job.catalogue.auxiliary, *auxiliary_files(job.output)]
    faults: dict[Path, str] = {}

    def usable(kind: str, other: np.datetime64) -> Iterator[Path]:
        for path in _newest(files, kind, other):
            try:
                fault = _other_settings(read_origin(path), kind, job.settings)
            except InputError as error:
                fault = error.cause
            if fault:
                faults[path] = fault
            else:
                yield path

    distances = {x.name.day: abs(int((x.name.day - day).astype(int))) for x in files}
    for distance, other in sorted((n, x) for x, n in distances.items() if n <= reach):
        how = f"borrowed from {other}" if distance else "taken from existing files"
        notes = (*given.notes, f"The inputs lack Pacific coverage: auxiliary data {how}.")
        for background in [given.background] if given.background else usable(BACKGROUND, other):
            if job.settings.reference.source == "irradiance":
                return Auxiliary(None, background, notes)
            for reference in [given.reference] if given.reference else usable(REFERENCE, other):
                if _pair(reference, background):
                    return Auxiliary(reference, background, notes)
            faults.setdefault(background, "the reference that it was made with is not at hand")
    passed = "".join(f"\n  passed over {path}: {fault}" for path, fault in list(faults.items())[:4])
    raise NoCoverage(f"{lack}. {_ADVICE}{passed}")


def _pair(reference: Path, background: Path) -> bool:
    """Whether a background was made with a reference, as it must be.

    Our backgrounds list their reference. An official one is taken to suit any official reference.
    """
    if (origin := read_origin(background)) is None:
        return read_origin(reference) is None
    return any(reference.name.startswith(Path(name).stem) for name in origin.input_files if name)


def _other_settings(origin: Origin | None, kind: str, settings: Settings) -> str | None:
    """How one of our files was made otherwise than these settings would make it."""
    if origin is None:
        return None
    try:
        theirs = Settings.model_validate(tomllib.loads(origin.settings))
    except ValueError:
        return "it was made with settings that this chocho-dask cannot read"
    keys = changed_keys(theirs, settings, *_SHAPING[kind])
    return f"it was made with other settings ({', '.join(keys)})" if keys else None


def _newest(files: Sequence[AuxiliaryFile], kind: str, day: np.datetime64) -> Iterator[Path]:
    """A day's files of one kind, the newest first."""
    fitting = [file for file in files if (file.name.kind, file.name.day) == (kind, day)]
    return (file.path for file in sorted(fitting, key=lambda x: x.name.created, reverse=True))
