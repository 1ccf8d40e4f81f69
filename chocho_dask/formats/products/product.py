"""What all products share: names, times, provenance, and the writing of declared variables."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from time import sleep
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import __version__
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import LIBRARY_LOCK, atomic, check_format_version, open_netcdf
from chocho_dask.formats.hdf5.repack import repack
from chocho_dask.formats.products.layout import Variable
from chocho_dask.formats.text import as_utf8
from chocho_dask.settings.run import OutputSettings

#: Raise this when a reader of the present products would misread the new ones.
FORMAT_VERSION = 1
#: Major, minor and patch number, in two digits each.
PROCESSOR_VERSION = tuple(f"{int(part):02d}" for part in re.findall(r"\d+", __version__)[:3])

#: Global attributes of a reprocessed L2 file. The names of the files that it descends from, with
#: the one made from radiances first; that first one's processor version; and a region's box.
REPROCESSED_FROM, ORIGINAL_VERSION = "reprocessed_from", "original_processor_version"
REGION = "region"

#: Room for the largest file that netCDF writes for us, a real day's AUX_RARBD4, three times over.
_DRAFT_BYTES = 32 * 2**20

#: A moment. One without a time zone is in UTC.
Time = datetime | np.datetime64


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a product came from. All of it goes into global attributes."""

    input_files: Sequence[str] = ()
    #: The settings as TOML.
    settings: str = ""
    #: The inputs that were defaults, by name.
    defaults: Mapping[str, str | bool] = field(default_factory=dict)
    command: str = "chocho"
    #: Stands for the inputs and the settings, so that a later run can tell if the file is current.
    fingerprint: str = ""
    notes: Sequence[str] = ()
    output: OutputSettings = field(default_factory=OutputSettings)
    #: Further global attributes. They take the place of any of the same name.
    more: Mapping[str, Any] = field(default_factory=dict)


def now() -> datetime:
    return datetime.now(UTC)


def utc(time: Time) -> np.datetime64:
    if isinstance(time, datetime) and time.tzinfo is not None:
        time = time.astimezone(UTC).replace(tzinfo=None)
    moment: np.datetime64 = np.datetime64(time).astype("datetime64[ms]")
    return moment


def iso_time(time: Time, whole_seconds: bool = False) -> str:
    return f"{np.datetime_as_string(utc(time), unit='s' if whole_seconds else 'ms')}Z"


def product_name(output: OutputSettings, product: str, *fields: Time | str) -> str:
    """An S5P file name, from the fields that follow the product type."""
    texts = (x if isinstance(x, str) else re.sub("[-:Z]", "", iso_time(x, True)) for x in fields)
    return "_".join(["S5P", output.file_class, product, *texts]) + ".nc"


def await_new_name(folder: Path, pattern: str) -> None:
    """Wait until a new file would not get the name of one in the folder that fits `pattern`.

    A name ends in the second of its making, so two versions made in one second would share it.
    """
    while any(folder.glob(f"{pattern}_{now():%Y%m%dT%H%M%S}.nc")):
        sleep(0.05)


def coverage(output: OutputSettings, reference: Time, start: Time, end: Time) -> dict[str, str]:
    return {
        "time_reference": iso_time(reference),
        "time_coverage_start": iso_time(start, output.whole_second_times),
        "time_coverage_end": iso_time(end, output.whole_second_times),
    }


@contextmanager
def new_product(path: Path) -> Iterator[Path]:
    """Yield the hidden name under which a product is written, with the libraries locked."""
    # An absolute path cannot be mistaken for a URL.
    with atomic(path) as partial, LIBRARY_LOCK:
        yield partial.absolute()


@contextmanager
def new_netcdf(partial: Path, *, compact: bool = False) -> Iterator[netCDF4.Dataset]:
    """A small netCDF file, made in the temporary folder and then copied.

    The library does not recover from a full disk: its next use, on any file, may never return.
    A `compact` file has a third of the header, and needs HDF5 1.10 to be read.
    """
    with tempfile.TemporaryDirectory(prefix="chocho-") as folder:
        if shutil.disk_usage(folder).free < _DRAFT_BYTES:
            raise ChochoError(f"cannot write in {Path(folder).parent}: the disk is full")
        draft = Path(folder) / "draft.nc"
        with netCDF4.Dataset(draft, "w") as dataset:
            yield dataset
        if compact:
            repack(draft, draft := draft.with_name("compact.nc"))
        shutil.copyfile(draft, partial)


def describe(
    dataset: netCDF4.Dataset, product: str, provenance: Provenance, created: Time, **attributes: Any
) -> None:
    """Write the global attributes that every product has, and its own."""
    output = provenance.output
    attributes = {
        "Conventions": "CF-1.7",
        "institution": output.institution,
        "processing_center": output.processing_center,
        "processor_name": "chocho-dask",
        "processor_version": ".".join(PROCESSOR_VERSION),
        "file_class": output.file_class,
        "sensor": "TROPOMI",
        "created": iso_time(created, True),
        "history": f"{iso_time(created, True)} {provenance.command}",
        "comment": "\n".join([f"chocho-dask : {__version__}", *provenance.notes]),
        **attributes,
        "product_type": product,
        "format_version": np.int32(FORMAT_VERSION),
        "fingerprint": provenance.fingerprint,
        "default_inputs": json.dumps(dict(provenance.defaults)),
        "settings": provenance.settings,
        **provenance.more,
    }
    _set_attributes(dataset, attributes)
    names = [as_utf8(name) for name in provenance.input_files]
    dataset.setncattr_string("input_files", names or [""])


def add_variables(
    group: netCDF4.Dataset,
    variables: Mapping[str, Variable],
    sizes: Mapping[str, int],
    values: Mapping[str, Any],
    chunk_scanlines: int = 1,
) -> None:
    """Define variables, and write those that have values.

    Each coordinate variable also defines its dimension, and counts from 0 if it has no values.
    """
    for name, variable in variables.items():
        if variable.dimensions == (name,):
            group.createDimension(name, sizes[name])
    for name, variable in variables.items():
        shape = [sizes[dimension] for dimension in variable.dimensions]
        stored = group.createVariable(
            name,
            variable.dtype,
            variable.dimensions,
            fill_value=variable.fill,
            compression="zlib" if len(shape) > 1 else None,
            complevel=1,
            shuffle=True,
            chunksizes=[1, chunk_scanlines, *shape[2:]] if variable.per_pixel else None,
        )
        _set_attributes(stored, variable.attributes)
        if name in values:
            stored[...] = np.reshape(values[name], shape)
        elif variable.dimensions == (name,):
            stored[:] = np.arange(sizes[name])


def check_product(dataset: netCDF4.Dataset, path: Path, product: str, names: Sequence[str]) -> None:
    """Refuse a file of another product, or of a format that this version does not know."""
    found = str(getattr(dataset, "product_type", product))
    if found != product:
        raise InputError(path, f"this is {found}, and {product} is needed")
    check_format_version(path, getattr(dataset, "format_version", 0), FORMAT_VERSION)
    if missing := [name for name in names if name not in dataset.variables]:
        raise InputError(path, f"this is not {product}: it has no variable {missing[0]}")


def read_fingerprint(path: Path) -> str | None:
    """The fingerprint of a product, or None if it has none, is unreadable or of a newer format."""
    try:
        with open_netcdf(path) as dataset:
            check_format_version(path, getattr(dataset, "format_version", None), FORMAT_VERSION)
            return str(getattr(dataset, "fingerprint", "")) or None
    except InputError:
        return None


def _set_attributes(target: Any, attributes: Mapping[str, Any]) -> None:
    """Text is passed as bytes, or netCDF4 would store non-ASCII text as another attribute type."""
    target.setncatts(
        {k: as_utf8(v).encode() if isinstance(v, str) else v for k, v in attributes.items()}
    )
