"""Copies of L2 files with the refined column, made from those files alone."""

import functools
import logging
import operator
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from chocho_dask.analysis.reading.l2_file import L2File, open_l2_file
from chocho_dask.analysis.reading.selection import Paths, find_l2_files
from chocho_dask.arrays import Array
from chocho_dask.columns.refined.correction import correct
from chocho_dask.columns.refined.inputs import CLASSIFICATION, RADIANCE, used_terms, value_names
from chocho_dask.columns.refined.no2 import SCENE
from chocho_dask.columns.refined.pacific import (
    GranuleSectorSums,
    Pacific,
    add_l2,
    gaps,
    join_day,
    l2_inputs,
)
from chocho_dask.columns.refined.prediction import (
    StandardFit,
    add_block,
    learn,
    predict,
    take_block,
)
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import check_folder, check_target
from chocho_dask.formats.products.gases import GLYOXAL
from chocho_dask.formats.products.layout import COLUMN, FACTOR
from chocho_dask.formats.products.refined import (
    STANDARD,
    read_origin,
    refined_variables,
    term_names,
    write_refined_copy,
)
from chocho_dask.geography import in_box
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.tasks import compute_each

log = logging.getLogger(__name__)

#: Scanlines that are read at a time. It must be a multiple of `SEGMENT`.
_BLOCK_SCANLINES = 512


@dataclass(frozen=True)
class _Original:
    file: L2File
    fit: StandardFit
    background: BackgroundSettings
    #: Files that share this were fitted alike on one day, so they share their Pacific.
    group: tuple[object, ...]

    @property
    def value_names(self) -> tuple[str, ...]:
        return value_names(self.fit.terms, self.file.fields)

    def blocks(self) -> list[range]:
        count = len(self.file.times)
        starts = range(0, count, _BLOCK_SCANLINES)
        return [range(start, min(start + _BLOCK_SCANLINES, count)) for start in starts]

    def read(self, names: tuple[str, ...], scanlines: range) -> dict[str, Array]:
        return {name: self.file.read(name, scanlines) for name in names}


def refine(paths: Paths, output: str | PathLike[str]) -> list[Path]:
    """Write copies of L2 files with the refined column added, as `chocho refine` does.

    Parameters
    ----------
    paths
        Folders, files or patterns of glyoxal L2 files, from chocho-dask or from S5P-PAL. Give whole
        days, or at least each day's orbits over the Pacific. The files are never changed. A
        refined column that they already have is made anew, by today's method.
    output
        The folder for the copies, which keep their names.

    Returns
    -------
    list of Path
        The copies, day by day.

    Examples
    --------
    >>> copies = chocho_dask.refine("l2", "refined")
    >>> chocho_dask.grid(copies, 5, column="refined")
    """
    return list(refine_files(paths, output, "chocho_dask.refine"))


def refine_files(paths: Paths, output: str | PathLike[str], command: str) -> Iterator[Path]:
    """Check every file's header first, and then yield the copies as each day is done."""
    folder = check_folder(output)
    groups = defaultdict(list)
    for path in _inputs(paths, folder):
        groups[_open(path).group].append(path)  # A whole record's headers would fill the memory.
    for group in sorted(groups, key=lambda group: str(group[0])):
        sources = [_open(path) for path in groups[group]]
        parts = [x for x in compute_each("pacific", _add_pacific, sources) if x is not None]
        first = sources[0]
        pacific = join_day(parts, first.value_names, first.background)[1] if parts else None
        for gap in gaps(pacific):
            log.warning("%s: %s", group[0], gap)
        write = functools.partial(_refine, pacific=pacific, folder=folder, command=command)
        yield from compute_each("refine", write, sources)


def _inputs(paths: Paths, folder: Path) -> list[Path]:
    """The files to copy. An output folder inside an input folder may hold earlier copies."""
    by_name = defaultdict(list)
    for path in find_l2_files(paths, GLYOXAL):
        by_name[path.name].append(path)
    inputs = []
    for name, found in by_name.items():
        originals = [x for x in found if x.parent.resolve() != folder.resolve()] or found
        if len(originals) > 1:
            first, second = originals[:2]
            raise ChochoError(f"{first} and {second} have one name; refine them into two folders")
        check_target(folder / name, originals[0])
        if len(found) > 1 and not read_origin(folder / name).is_copy:
            raise ChochoError(f"{folder / name}: the output would overwrite an input")
        inputs.append(originals[0])
    return inputs


def _open(path: Path) -> _Original:
    wanted = (*l2_inputs(()), RADIANCE, CLASSIFICATION, *STANDARD)
    file = open_l2_file(path, everything=False, also=wanted)
    needed = (*l2_inputs(file.fields), *SCENE, *STANDARD)
    if file.gas.name != GLYOXAL.name:
        raise InputError(path, f"it holds {file.gas.name}, and only glyoxal can be refined")
    if file.remark:
        raise InputError(path, f"it was rewritten ({file.remark}); refine the original file")
    if missing := [name for name in needed if name not in file.fields]:
        raise InputError(path, f"refining needs {', '.join(missing)}, which it does not have")
    fitted = file.fields["fitted_slant_columns"]
    terms = term_names(fitted.attributes)
    if fitted.shape[2:] != (len(terms),) or not used_terms(terms):
        raise InputError(path, "fitted_slant_columns does not name its terms, glyoxal among them")
    pixels = file.fields[COLUMN].shape
    for name in needed:
        if file.fields[name].shape != (fitted.shape if name.startswith("fitted_slant") else pixels):
            raise InputError(path, f"{name} has the unexpected shape {file.fields[name].shape}")
    origin = read_origin(path)
    day = np.nanmin(file.times).astype("datetime64[D]")
    rows = tuple(file.swath.ground_pixels.tolist())
    background = origin.settings.background if origin.settings else BackgroundSettings()
    group = (day, origin.fit, background, terms, rows, RADIANCE in file.fields)
    return _Original(file, StandardFit.of(terms, origin.settings), background, group)


def _add_pacific(source: _Original) -> GranuleSectorSums | None:
    parts, sector, names = [], source.background, l2_inputs(source.file.fields)
    for block in source.blocks():
        place = (source.file.read(name, block) for name in ("latitude", "longitude"))
        if in_box(next(place), next(place), sector.latitude, sector.longitude).any():
            parts.append(add_l2(source.read(names, block), source.fit.terms, sector))
    return functools.reduce(operator.add, parts) if parts else None


def _refine(source: _Original, *, pacific: Pacific | None, folder: Path, command: str) -> Path:
    file, names = source.file, source.fit.inputs(source.file.fields)
    blocks = [take_block(source.read(names, block), source.fit) for block in source.blocks()]
    sums = functools.reduce(operator.add, map(add_block, blocks))
    learnt = learn(sums, pacific, source.value_names)
    predictions = [predict(block, learnt) for block in blocks]
    del blocks
    correction = correct(predictions, learnt.regression)
    del predictions
    standard = source.read(STANDARD, range(len(file.times)))
    _check_unit(file.path, correction.precision, standard)
    values = refined_variables(standard, correction)
    write_refined_copy(file.path, folder / file.path.name, values, command)
    return folder / file.path.name


def _check_unit(path: Path, fitted: Array, standard: dict[str, Array]) -> None:
    """Refuse a file whose fitted and vertical columns differ in unit, whatever it says of them."""
    with np.errstate(all="ignore"):
        ratio = fitted / (standard[f"{COLUMN}_precision"] * standard[FACTOR])
    ratio = ratio[np.isfinite(ratio)]
    if ratio.size and not 0.01 < (typical := float(np.median(ratio))) < 100:
        cause = f"its fitted glyoxal's precision is {typical:.2g} times its column's"
        raise InputError(path, f"{cause}, so the two cannot both be in mol m-2")
