"""The variables that refining adds to an L2 file, and copies of files with them."""

import shutil
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np

from chocho_dask import __version__
from chocho_dask.arrays import Array
from chocho_dask.columns.refined.correction import Correction
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import find
from chocho_dask.formats.products import product
from chocho_dask.formats.products.encode import encode_block
from chocho_dask.formats.products.layout import (
    COLUMN,
    CURRENT_METHOD,
    FACTOR,
    L2_REFINED,
    PIXEL,
    PRODUCT,
    REFINED,
    REFINED_SLANT,
    REFINEMENT_FLAGS,
    REFINEMENT_METHOD,
)
from chocho_dask.formats.text import as_utf8
from chocho_dask.settings import Settings

SLANT = "glyoxal_slant_column_corrected"
_ERRORS = ("_precision", "_trueness", "_kernel_trueness")
#: What `refined_variables` needs of the standard product.
STANDARD = (
    *(name + ending for name in (COLUMN, FACTOR) for ending in ("", *_ERRORS)),
    *(SLANT, f"{SLANT}_trueness"),
)

#: The global attribute of a copy, which names the release that made it.
_REFINED_BY = "refined_by"
_CHUNK_SCANLINES = 128
#: Room for the new variables of a full orbit, twice over.
_ADDED_BYTES = 96 * 2**20


def refined_variables(standard: Mapping[str, Array], correction: Correction) -> dict[str, Array]:
    """All of `layout.REFINED_VARIABLES`, for the pixels of `standard`."""
    column, slant, factor = standard[COLUMN], standard[SLANT], standard[FACTOR]
    with np.errstate(divide="ignore", invalid="ignore"):
        refined = column - correction.amount / factor
        # Equation 6-23, with the refined slant column's precision.
        error = _hypot(correction.precision, standard[f"{FACTOR}_precision"] * refined) / factor
        truenesses = _truenesses(standard, refined, error, correction.trueness)
    has_slant = np.isfinite(slant)
    return {
        REFINED: np.where(np.isfinite(refined), refined, column),
        f"{REFINED}_precision": np.where(
            np.isfinite(error), error, standard[f"{COLUMN}_precision"]
        ),
        REFINED_SLANT: slant - correction.amount,
        f"{REFINED_SLANT}_precision": np.where(has_slant, correction.precision, np.nan),
        REFINEMENT_FLAGS: correction.flags * has_slant,
        **truenesses,
    }


def _truenesses(
    standard: Mapping[str, Array], column: Array, precision: Array, added: Array
) -> dict[str, Array]:
    """Equations 6-24 and 6-25, with the measured column where that exceeds the a priori's.

    So that noise enlarges no error, the measured column is phased in from two to three precisions.
    """
    factor, of_slant = standard[FACTOR], standard[f"{SLANT}_trueness"]
    measured = column * np.clip(column / precision - 2, 0, 1)
    values = {f"{REFINED_SLANT}_trueness": _hypot(of_slant, added)}
    for kind in ("trueness", "kernel_trueness"):
        own = _hypot(of_slant, standard[f"{FACTOR}_{kind}"] * measured) / factor
        larger = np.fmax(own, standard[f"{COLUMN}_{kind}"])
        values[f"{REFINED}_{kind}"] = _hypot(larger, added / factor)
    return values


def _hypot(first: Array, second: Array) -> Array:
    """Several times as fast as `np.hypot`. Squares of columns in mol/m2 fit into float32."""
    return np.asarray(np.sqrt(first * first + second * second))


def term_names(attributes: Mapping[str, Any]) -> tuple[str, ...]:
    """The terms' names, from the attributes of `fitted_slant_columns`.

    Official files list them only in its long name.
    """
    listed = attributes.get("term_names") or str(attributes.get("long_name", "")).partition(":")[2]
    names = listed.split(",") if isinstance(listed, str) else listed
    return tuple(str(name).strip() for name in names)


@dataclass(frozen=True)
class Retrieval:
    """How an L2 file was made."""

    #: Equal for files whose fits had the same processor and settings.
    fit: str
    #: The sections of its settings that refining needs; None for an official file.
    settings: Settings | None
    #: Whether `write_refined_copy` made it.
    is_copy: bool


def read_origin(path: Path) -> Retrieval:
    with open_netcdf(path) as dataset:
        name, version, text, refined_by = (
            str(getattr(dataset, x, ""))
            for x in ("processor_name", "processor_version", "settings", _REFINED_BY)
        )
    try:
        given = tomllib.loads(text if name == "chocho-dask" else "")
        needed = ("reference", "fit", "no2_correction", "background")
        settings = Settings.model_validate({key: given[key] for key in needed if key in given})
    except ValueError as error:
        raise InputError(path, "its `settings` are damaged, or of a newer chocho-dask") from error
    fit = [given.get(section) for section in ("reference", "calibration", "fit", "heterogeneity")]
    return Retrieval(repr((name, version, fit)), settings if given else None, bool(refined_by))


def write_refined_copy(
    source: Path, target: Path, values: Mapping[str, Array], command: str
) -> None:
    """Copy a file byte for byte, and add the refined variables, or replace those that it has."""
    with product.new_product(target) as partial:
        shutil.copyfile(source, partial)
        # netCDF does not recover from a full disk: its next use, on any file, may never return.
        if shutil.disk_usage(partial.parent).free < _ADDED_BYTES:
            raise ChochoError(f"cannot write {target}: the disk is full")
        with netCDF4.Dataset(partial, "a") as dataset:
            new = _declare(dataset, source, values)
            line = f"{product.iso_time(product.now(), True)} {command}"
            history = "\n".join(filter(None, [str(getattr(dataset, "history", "")), line]))
            dataset.setncattr("history", as_utf8(history).encode())
            dataset.setncattr(_REFINED_BY, f"chocho-dask {__version__}")
            dataset.setncattr(REFINEMENT_METHOD, np.int32(CURRENT_METHOD))
        with h5py.File(partial, "r+") as file:
            for name, location in new.items():
                size = file[location].chunks[1]
                for first in range(0, len(values[name]), size):
                    block = {name: values[name][first : first + size]}
                    for chunk in encode_block(block, size).values():
                        file[location].id.write_direct_chunk((0, first, 0), chunk)


def _declare(dataset: netCDF4.Dataset, source: Path, values: Mapping[str, Array]) -> dict[str, str]:
    """Fill the variables that the file has, and return the places of those that are new."""
    column = dataset[f"{PRODUCT}/{COLUMN}"]
    if column.dimensions != PIXEL:
        raise InputError(source, "its dimensions were rearranged; refine the original file")
    sizes, new = dict(zip(PIXEL, column.shape, strict=True)), {}
    for place, variables in L2_REFINED.items():
        for name in variables:
            group = dataset.createGroup(place)
            if (old := find(group, name)) is not None:
                old[0] = values[name]
                old.setncatts(variables[name].attributes)
                continue
            chunk = min(_CHUNK_SCANLINES, sizes["scanline"])
            product.add_variables(group, {name: variables[name]}, sizes, {}, chunk)
            new[name] = f"{place}/{name}"
    return new
