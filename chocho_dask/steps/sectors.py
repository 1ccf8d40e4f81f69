"""The Pacific sectors and the user's region: which blocks and pixels of a granule lie in them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Array, Mask
from chocho_dask.doas.reference import landmarks, outvoted
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.no2 import matching_scanlines
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.geography import Box
from chocho_dask.settings import Settings
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import blocks_of, forms, load, new_dataset, source_of, take

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

PLACE = ("latitude", "longitude")


@dataclass(frozen=True)
class Sectors:
    """The places that a day's statistics look at."""

    reference: Box
    heterogeneity: Box
    #: The latitude-by-row table's sector and the equator's, together.
    background: Box

    @classmethod
    def of(cls, settings: Settings) -> Sectors:
        background = settings.background
        latitudes = (*background.latitude, *background.equatorial_latitude)
        return cls(
            Box(settings.reference.latitude, settings.reference.longitude),
            Box(settings.heterogeneity.latitude, settings.heterogeneity.longitude),
            Box((min(latitudes), max(latitudes)), background.longitude),
        )


@dataclass(frozen=True)
class SectorPart:
    """The part of one granule that adds to a sector's statistics."""

    #: The granule's place among those given.
    index: int
    sector: Box
    blocks: list[range]
    #: [scanline] false where an earlier granule has the same scanline.
    counted: Mask

    def pixels(self, block: Block) -> Mask:
        counted = self.counted[block.scanlines.start : block.scanlines.stop, None]
        place = block.read(*PLACE)
        return self.sector.contains(place["latitude"], place["longitude"]) & counted


def sector_parts(granules: Sequence[xr.Dataset], sector: Box) -> list[SectorPart]:
    """The parts of the granules that lie in a sector.

    Near-real-time granules overlap, and a scanline that several have counts only in the first.
    """
    times, found = [load(granule, "time")[0] for granule in granules], []
    for index, granule in enumerate(granules):
        counted = np.ones(len(times[index]), bool)
        for earlier, theirs in zip(granules[:index], times, strict=False):
            if earlier.attrs.get("orbit") == granule.attrs.get("orbit"):
                counted &= matching_scanlines(times[index], theirs) < 0
        needed = counted & _scanlines_in(granule, sector)
        if blocks := [x for x in blocks_of(granule) if needed[x.start : x.stop].any()]:
            found.append(SectorPart(index, sector, blocks, counted))
    return found


def _scanlines_in(granule: xr.Dataset, box: Box) -> Mask:
    """Which scanlines have a pixel in the box. With geolocation on a cluster, all are taken to."""
    place = take(granule, PLACE)
    north, east = map(graphs.made_by, place.values())
    known = {}
    if north and east and north[0].recipe == east[0].recipe and (north[1], east[1]) == PLACE:
        known = north[0].known
    if box not in known:
        if (values := graphs.read_now(*place.values())) is None:
            return np.ones(granule.sizes["scanline"], bool)
        known[box] = box.scanlines(*values)
    return np.asarray(known[box])


def agreeing(granules: Sequence[xr.Dataset], irradiance: xr.Dataset | None) -> list[xr.Dataset]:
    """The granules, without the wavelengths of rows that the day's other files contradict.

    Such rows would blur the day's mean spectra. The irradiance only breaks ties.
    """
    wavelengths = [load(granule, "wavelength")[0] for granule in granules]
    sun = None if irradiance is None else load(irradiance, "wavelength")[0]
    arbiter = landmarks(sun) if sun is not None and sun.shape == wavelengths[0].shape else None
    wrong = outvoted(np.array([landmarks(x) for x in wavelengths]), arbiter)
    result = list(granules)
    for index in np.flatnonzero(wrong.any(axis=1)).tolist():
        granule, rows = granules[index], wrong[index]
        message = "%s: the wavelengths of %d of %d rows differ from the day's other files'"
        log.warning(message, source_of(granule), rows.sum(), len(rows))
        wavelength = {"wavelength": np.where(rows[:, None], np.nan, wavelengths[index])}
        result[index] = new_dataset(wavelength, granule.attrs, granule, list(granule.variables))
    return result


def within(dataset: xr.Dataset, boxes: Sequence[Box]) -> xr.Dataset:
    """A granule or its slant columns, with the pixels outside all boxes flagged as such.

    The fit skips those pixels, and results of a fit that they already have are removed.
    """
    results = [x for x in map(str, dataset.data_vars) if x.startswith(("fitted_", "scene_"))]
    results = results if "fitted_slant_columns" in results else []
    plan = graphs.plan(_flag_outside, take(dataset, (*PLACE, *results), [FLAGS]), boxes, results)
    changed = forms(dataset, [FLAGS, *results])
    arrays = graphs.lazy_results("region", plan, blocks_of(dataset), changed)
    return new_dataset(arrays, dataset.attrs, dataset, list(dataset.variables))


def _flag_outside(block: Block, boxes: Sequence[Box], results: list[str]) -> dict[str, Array]:
    values = block.read(*PLACE, FLAGS, *results)
    inside = np.any([x.contains(values["latitude"], values["longitude"]) for x in boxes], axis=0)
    changed = {FLAGS: values.get(FLAGS, 0) | ~inside * np.uint32(Flag.OUTSIDE_REGION)}
    for name in results:
        changed[name] = values[name].copy()
        changed[name][~inside] = np.nan
    return changed
