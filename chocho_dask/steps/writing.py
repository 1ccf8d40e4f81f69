"""Writing a Dataset of pixels: the workers compress its blocks, and one task files them."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.columns.background import Background
from chocho_dask.columns.quality import GOOD_QA, count_flags
from chocho_dask.columns.stripes import destripe
from chocho_dask.doas.basis import Calibration
from chocho_dask.errors import InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.files import StrPath, check_folder, write_error
from chocho_dask.formats.granules.l1b import SATELLITE
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.names import L2, parse_name
from chocho_dask.formats.products import l2_writer, layout
from chocho_dask.formats.products.encode import Spooled, encode_block, spool, unspool
from chocho_dask.formats.products.l2_writer import CALIBRATION_NAMES, FitHeader, L2Header
from chocho_dask.formats.products.layout import COLUMN, FLAGS
from chocho_dask.formats.products.metadata import AS_COMPUTED, is_known
from chocho_dask.formats.products.product import await_new_name
from chocho_dask.settings import Settings
from chocho_dask.steps import graphs
from chocho_dask.steps.auxiliary import background_table
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    blocks_of,
    even_blocks,
    load,
    require_rows,
    row_numbers,
    source_of,
    take,
    task_scanlines,
)
from chocho_dask.steps.edits import count_edited
from chocho_dask.steps.glyoxal import SLANT_INPUTS
from chocho_dask.steps.provenance import provenance, recorded_settings
from chocho_dask.steps.sectors import PLACE
from chocho_dask.steps.slant import terms_of
from chocho_dask.tasks import Delayed, compute, share, task

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Encoded:
    spooled: Spooled
    flag_counts: Counter[Flag]
    #: The number of pixels whose air mass factor the user has edited.
    edited: int
    #: What the file's header and the stripe filter need of all scanlines.
    kept: dict[str, Array]


def write_l2(l2: xr.Dataset, output: StrPath) -> Path:
    """Compute a granule's columns, and write them in the official L2 format.

    Parameters
    ----------
    l2
        From `vertical_columns` or `refine`, with the settings in its attributes. Variables that the
        format lacks are not written. If the stripe filter is on, it is applied here. A selection of
        rows keeps their numbers, in the file's `ground_pixel`.
    output
        The folder for the file, which gets its standard name. Every worker must see it.

    Returns
    -------
    pathlib.Path
        The L2__CHOCHO file.

    Examples
    --------
    >>> path = steps.write_l2(l2[0], "out")
    >>> chocho_dask.open_l2(path)
    """
    take(l2, [COLUMN])
    if foreign := [
        x for x in map(str, l2.data_vars) if not is_known(x) and "_total_error" not in x
    ]:
        message = "%s: an L2 file has no place for %s; `to_netcdf` saves all of a Dataset"
        log.warning(message, source_of(l2), ", ".join(foreign))
    folder = check_folder(output).absolute()
    await_new_name(folder, f"*_{L2}_*_{_orbit(l2):05d}_*")
    with scratch_beside(folder / "L2") as scratch:
        path: Path = compute(l2_file(l2, folder, scratch))
    return path


def l2_file(l2: xr.Dataset, folder: Path, scratch: Path) -> Delayed:
    """The task that writes an L2 file and returns its path. Blocks wait for it in `scratch`."""
    pixels = [name for name, variable in layout.L2_VARIABLES.items() if variable.per_pixel]
    inputs = take(l2, (COLUMN, "qa_value", *SLANT_INPUTS), (*pixels, *SATELLITE, AS_COMPUTED))
    method = int(l2.attrs.get(layout.REFINEMENT_METHOD, 1)) if layout.REFINED in l2.variables else 0
    inputs |= take(l2, layout.refined_by(method))
    settings = recorded_settings(l2) or Settings()
    header = _header(l2, settings)
    name = parse_name(str(l2.attrs.get("radiance_file", "")))
    own = {
        "collection": name.collection if name else 0,
        "start": name.start if name else np.nanmin(header.times),
        "end": name.end if name else np.nanmax(header.times),
        "refinement_method": method,
    }
    blocks = _encoded("columns", l2, inputs, header, scratch, settings.stripes.enabled)
    arguments = folder, share((header, own)), background_table(l2), settings, blocks
    return task("write", in_turn_with_xarray(_write_l2), *arguments)


def fit_file(slant: xr.Dataset, path: Path, scratch: Path) -> Delayed:
    """The task that writes the file of `chocho fit`."""
    inputs = take(slant, [name for name, variable in layout.FIT.items() if variable.per_pixel])
    header = _header(slant, recorded_settings(slant) or Settings())
    blocks = _encoded("fit", slant, inputs, header, scratch, False)
    return task("write", in_turn_with_xarray(_write_fit), path, share(header), blocks)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden folder that the workers see too, since it lies beside the output."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = TemporaryDirectory(".part", f".{path.name}.", path.parent, True)
    except OSError as error:
        raise write_error(path, error) from error
    with folder as name:
        yield Path(name)


def _orbit(dataset: xr.Dataset) -> int:
    known = np.unique(dataset.variables.get("orbit", -1))
    if len(known) > 1:
        cause = f"it holds the orbits {', '.join(map(str, known))}, and a file holds one"
        raise InputError(source_of(dataset), cause)
    if (orbit := int(known[0] if known[0] >= 0 else dataset.attrs.get("orbit", -1))) < 0:
        raise InputError(source_of(dataset), "it has no attribute orbit, which the file needs")
    return orbit


def _header(dataset: xr.Dataset, settings: Settings) -> FitHeader:
    """The file's header. It fixes the creation time, so a task that runs twice writes one name."""
    (times,) = load(dataset, "time")
    require_rows(dataset, dataset.sizes["ground_pixel"], "itself")  # It checks their order.
    numbers: dict[str, Array] = {}
    if (rows := row_numbers(dataset)) is not None:
        numbers |= {"ground_pixel": rows, "number_of_calibrations": rows}
    if "scanline_in_file" in dataset.variables:
        numbers["scanline"] = dataset.variables["scanline_in_file"].values
    midnight = str(dataset.attrs.get("time_reference", np.nanmin(times).astype("datetime64[D]")))
    tables = load(dataset, *(CALIBRATION_NAMES[x.name] for x in fields(Calibration)))
    if len(tables[0]) != dataset.sizes["ground_pixel"]:
        numbers.pop("number_of_calibrations", None)
    return FitHeader(
        orbit=_orbit(dataset),
        reference_time=np.datetime64(midnight.removesuffix("Z"), "ms"),
        times=times,
        rows=dataset.sizes["ground_pixel"],
        numbers=numbers,
        chunk_scanlines=max(map(len, blocks_of(dataset))),
        terms=terms_of(dataset),
        calibration=Calibration(*tables),
        provenance=provenance(dataset, settings),
    )


def _encoded(
    stage: str,
    dataset: xr.Dataset,
    inputs: Mapping[str, graphs.Data],
    header: FitHeader,
    scratch: Path,
    stripes: bool,
) -> list[Delayed]:
    plan = graphs.plan(
        _encode_all, inputs, header.chunk_scanlines, scratch, stripes, source_of(dataset)
    )
    spans = even_blocks(len(header.times), task_scanlines(dataset))
    return graphs.run_on_blocks(stage, plan, spans, list(inputs))


def _encode_all(
    span: Block, size: int, scratch: Path, stripes: bool, source: str
) -> list[_Encoded]:
    return [_encode(block, size, scratch, stripes, source) for block in span.in_turn(size)]


def _encode(block: Block, size: int, scratch: Path, stripes: bool, source: str) -> _Encoded:
    values = block.read(*block.names)
    edited = count_edited(values, source)
    values.pop(AS_COMPUTED, None)
    kept = {name: values.pop(name) for name in SATELLITE if name in values}
    kept |= {name: values[name][:, [0, -1]] for name in PLACE}
    if "qa_value" in values:
        # Rounded down, so that no pixel passes a limit in the file that it fails here.
        values["qa_value"] = np.floor(values["qa_value"] * 100 + 1e-4)
    if stripes:
        kept |= {COLUMN: values[COLUMN], "good": values["qa_value"] >= GOOD_QA}
    spooled = spool(scratch, block.scanlines.start, encode_block(values, size))
    return _Encoded(spooled, count_flags(values[FLAGS]), edited, kept)


def _write_l2(
    folder: Path,
    known: tuple[FitHeader, dict[str, Any]],
    background: Background,
    settings: Settings,
    spans: Sequence[list[_Encoded]],
) -> Path:
    blocks = [block for span in spans for block in span]
    kept = {name: np.concatenate([x.kept[name] for x in blocks]) for name in blocks[0].kept}
    header = L2Header(
        **vars(known[0]),
        **known[1],
        background=background,
        errors=settings.errors,
        satellite={name: kept[name] for name in SATELLITE if name in kept},
        edge_latitude=kept["latitude"],
        edge_longitude=kept["longitude"],
        flag_counts=sum((block.flag_counts for block in blocks), Counter[Flag]()),
    )
    if edited := sum(block.edited for block in blocks):
        origin, note = header.provenance, f"edited by the user in {edited} pixels"
        defaults = {**origin.defaults, "air_mass_factor": note}
        notes = [*origin.notes, f"The air mass factor was {note}."]
        header = replace(header, provenance=replace(origin, defaults=defaults, notes=notes))
    if COLUMN in kept:
        destriped = destripe(settings.stripes, kept[COLUMN], kept["good"])
        header = replace(header, destriped_column=destriped)
    path = folder / l2_writer.l2_name(header)
    l2_writer.write_l2(path, header, unspool(block.spooled for block in blocks))
    return path


def _write_fit(path: Path, header: FitHeader, spans: Sequence[list[_Encoded]]) -> None:
    l2_writer.write_fit(path, header, unspool(block.spooled for span in spans for block in span))
