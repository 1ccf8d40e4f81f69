"""Fingerprints: short texts that change whenever an input or a setting of a result changes."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from chocho_dask import __version__
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary.chemistry.model_files import model_files
from chocho_dask.formats.granules.sources import Source
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum


def fingerprint(*parts: Any) -> str:
    """A digest of settings, files, arrays and plain values, together with this release's number.

    A file counts by its name, size and modification time, so moving its folder changes nothing.
    """
    text = json.dumps([__version__, parts], default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def itemised(recipe: str, sources: Iterable[Source]) -> str:
    """The fingerprint `recipe`, followed by one for each granule, so that `covers` can compare."""
    return ":".join([recipe, *(fingerprint(source)[:10] for source in sources)])


def covers(one: str, other: str) -> bool:
    """Whether the first itemised fingerprint has the second's recipe, and all of its granules."""
    return set(one.split(":")) >= set(other.split(":"))


def _plain(value: Any) -> Any:
    if isinstance(value, Source):
        return value.identity
    if isinstance(value, Path):
        try:
            status = value.stat()
        except OSError as error:
            raise InputError(value, f"cannot be read ({error.strerror})") from error
        return value.name, status.st_size, status.st_mtime_ns
    if isinstance(value, AmfSettings) and value.model_file is not None:
        return dict(value) | {"model_file": model_files(value.model_file)}
    if isinstance(value, BaseModel):
        return dict(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if is_dataclass(value):
        # Spectra count by their numbers, wherever they were read from.
        ignored = {"source"} if isinstance(value, Spectrum | SlitTable) else set()
        return {x.name: getattr(value, x.name) for x in fields(value) if x.name not in ignored}
    raise TypeError(f"no fingerprint for {type(value)}")
