"""The Pacific background correction, equations 6-12 to 6-14. Columns are in molec/cm2."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Ints, Mask, Sums
from chocho_dask.columns.quality import snow_or_ice
from chocho_dask.errors import ChochoError
from chocho_dask.geography import in_box
from chocho_dask.settings.columns import BackgroundSettings

log = logging.getLogger(__name__)

_BAND_DEGREES = 2.5


@dataclass(frozen=True)
class SectorSums(Sums):
    """Sums over clear sector pixels, each [band, row]: the latitude bins, then the equator's."""

    count: Ints
    slant: Floats
    factor: Floats
    factor_trueness: Floats


@dataclass(frozen=True)
class BandSums(Sums):
    """The same sums in narrow bands of latitude, in which a plume can be found and left out.

    Each is [whole sector or its equatorial part, band, row].
    """

    count: Ints
    slant: Floats
    factor: Floats
    factor_trueness: Floats

    def in_bins(self, settings: BackgroundSettings, kept: Mask | bool = True) -> SectorSums:
        """Add up the bands of each latitude bin, or only the `kept` [band, row] cells."""

        def join(sums: Array) -> Array:
            wide, equatorial = sums * kept
            bins = wide.reshape(settings.latitude_bins, -1, wide.shape[-1]).sum(axis=1)
            return np.vstack([bins, equatorial.sum(axis=0)])

        return SectorSums(*map(join, vars(self).values()))


def band_edges(settings: BackgroundSettings) -> Floats:
    """The latitudes that bound the bands. Each bin is halved until they are narrow enough."""
    bands = settings.latitude_bins
    while np.ptp(settings.latitude) / bands > _BAND_DEGREES:
        bands *= 2
    return np.linspace(*settings.latitude, bands + 1)


def band_totals(
    settings: BackgroundSettings, latitude: Floats, chosen: Mask, *fields: Floats
) -> list[Array]:
    """[band, row] the number of the `chosen` [scanline, row] pixels, and each field's sum."""
    edges, rows, pixels = band_edges(settings), chosen.shape[1], np.flatnonzero(chosen)
    cell = np.digitize(latitude.take(pixels), edges[1:-1]) * rows + pixels % rows
    size = (len(edges) - 1) * rows
    sums = (np.bincount(cell, x.take(pixels), size).astype(np.float64) for x in fields)
    return [x.reshape(-1, rows) for x in (np.bincount(cell, None, size), *sums)]


def bin_centres(settings: BackgroundSettings) -> Floats:
    """The latitudes at the middle of the table's bins."""
    return np.linspace(*settings.latitude, 2 * settings.latitude_bins + 1)[1::2]


def band_sums(
    settings: BackgroundSettings,
    *,
    latitude: Floats,
    longitude: Floats,
    slant: Floats,
    factor: Floats,
    factor_trueness: Floats,
    cloud_fraction: Floats,
    solar_zenith: Floats,
    rms: Floats,
    snow_ice: Array,
) -> BandSums:
    """Add up a block of [scanline, row] pixels. `snow_ice` holds the NO2 product's codes."""
    clear = (
        (cloud_fraction < settings.max_cloud_fraction)
        & (solar_zenith < settings.max_solar_zenith)
        & (rms < settings.max_rms)
        & ~snow_or_ice(snow_ice)
        & np.isfinite(slant + factor + factor_trueness)
    )
    fields = slant, factor, factor_trueness
    parts = (
        band_totals(settings, latitude, clear & in_box(latitude, longitude, *box), *fields)
        for box in (
            (settings.latitude, settings.longitude),
            (settings.equatorial_latitude, settings.longitude),
        )
    )
    return BandSums(*map(np.stack, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Background:
    """Means of the uncorrected sector pixels, and the correction that follows from them.

    The arrays are [band, row] as in `SectorSums`, and NaN where the count is 0.
    """

    settings: BackgroundSettings
    count: Ints
    slant: Floats
    factor: Floats
    factor_trueness: Floats
    #: The rows of the pixels that are to be corrected, unless those have all of the table's rows.
    selected_rows: Ints | None = None

    @classmethod
    def from_sums(cls, sums: SectorSums, settings: BackgroundSettings) -> "Background":
        """Average the day's sums, and warn of whatever has to be filled in."""
        if not sums.count[:-1].any():
            (south, north), (west, east) = settings.latitude, settings.longitude
            raise ChochoError(
                f"no clear, well-fitted pixel lies in the background sector (latitude {south:g} to "
                f"{north:g}, longitude {west:g} to {east:g}): add the day's Pacific orbits with "
                "their NO2 files, or give an AUX_BGCHO_ file"
            )
        background = cls.averaged(sums, settings)
        for gap in background.gaps():
            log.warning("background: %s", gap)
        return background

    @classmethod
    def averaged(cls, sums: SectorSums, settings: BackgroundSettings) -> "Background":
        """As `from_sums`, but without its check and its warnings."""
        count = np.where(sums.count > 0, sums.count, np.nan)

        def mean(total: Floats, unit: float = 1.0) -> Floats:
            # Rounded as the file stores it, so that a table read back gives the same columns.
            return (total / count / unit).astype(np.float32).astype(np.float64) * unit

        slant = mean(sums.slant, MOLECULES_PER_MOLE)
        return cls(settings, sums.count, slant, mean(sums.factor), mean(sums.factor_trueness))

    @property
    def rows(self) -> int:
        return int(self.count.shape[1])

    @property
    def latitudes(self) -> Floats:
        return bin_centres(self.settings)

    def correct(self, slant: Floats, latitude: Floats) -> Floats:
        """The corrected slant columns of [scanline, row] pixels."""
        return slant - self._at(latitude, self.correction)[0]

    def sector_factor(self, latitude: Floats) -> tuple[Floats, Floats]:
        """The sector's air mass factor and its trueness for each pixel, as 6-22 needs them."""
        factor, trueness = self._at(latitude, *self._factor_tables)
        return factor, trueness

    def _at(self, latitude: Floats, *tables: Floats) -> list[Floats]:
        rows = slice(None) if self.selected_rows is None else self.selected_rows
        return at_pixels(self.settings, latitude, *(table[:, rows] for table in tables))

    def gaps(self) -> list[str]:
        """Warnings about the rows and bins that had too few pixels."""
        gaps = []
        wanted = self.settings.min_observations
        if self._needed < wanted:
            gaps.append(f"no row has {wanted} clear pixels, so the correction is very noisy")
        if lacking := int((self.count[-1] < self._needed).sum()):
            unseen = int((~self._equatorial & ~self._off_equator).sum())
            gaps.append(
                f"{lacking} of {self.rows} rows have too few clear pixels near the equator; "
                f"{lacking - unseen} take their offset from other latitudes, and {unseen} from "
                "other rows, which leaves their stripes in"
            )
        if empty := int((~self._observed).sum()):
            gaps.append(
                f"{empty} of {self._observed.size} latitude-by-row bins have too few clear "
                "pixels, and are filled from their neighbours"
            )
        return gaps

    @cached_property
    def _needed(self) -> int:
        """The pixels that a row needs: `min_observations`, unless no row has that many."""
        return min(self.settings.min_observations, int(self.count[:-1].sum(axis=0).max()))

    @cached_property
    def _equatorial(self) -> Mask:
        """The rows that have enough pixels near the equator."""
        return np.asarray(self.count[-1] >= self._needed)

    @cached_property
    def _off_equator(self) -> Mask:
        """The rows that have enough pixels only if the whole sector counts."""
        return np.asarray((self.count[:-1].sum(axis=0) >= self._needed) & ~self._equatorial)

    @cached_property
    def _bin_edges(self) -> Ints:
        """First rows of the row bins, and the end. A remainder is spread over all bins."""
        bins = max(1, round(self.rows / self.settings.rows_per_bin))
        return np.arange(bins + 1) * self.rows // bins

    @cached_property
    def _bin_count(self) -> Ints:
        return np.add.reduceat(self.count[:-1], self._bin_edges[:-1], axis=1)

    @cached_property
    def _observed(self) -> Mask:
        """[latitude bin, row bin] the bins that have enough pixels."""
        needed = min(self.settings.min_observations, self._bin_count.max())
        return np.asarray(self._bin_count >= needed)

    @cached_property
    def correction(self) -> Floats:
        """[latitude bin, row] all that 6-12 and 6-14 subtract."""
        excess = self.slant - self.settings.reference_column * self.factor
        offset = self._row_offsets(excess)
        table = self._binned(excess[:-1] - offset)
        by_latitude = _mean(table, self._observed, axis=1)
        anomaly = self._spread(table - by_latitude[:, None])
        return np.asarray(offset + anomaly + np.nanmean(by_latitude), np.float32)

    @cached_property
    def _factor_tables(self) -> list[Floats]:
        means = (self.factor, self.factor_trueness)
        return [self._spread(self._binned(x[:-1])).astype(np.float32) for x in means]

    def _row_offsets(self, excess: Floats) -> Floats:
        """What 6-12 subtracts from each row."""
        offset = np.where(self._equatorial, excess[-1], np.nan)
        # A row without equatorial pixels uses its other ones, less what the remaining rows show
        # that those latitudes add.
        count = self.count[:-1]
        by_latitude = np.nan_to_num(_mean(excess[:-1] - offset, count * self._equatorial, axis=1))
        elsewhere = _mean(excess[:-1] - by_latitude[:, None], count, axis=0)
        offset[self._off_equator] = elsewhere[self._off_equator]
        # One row's stripe says nothing of the next one's, so an unseen row gets a mean of many.
        seen = np.flatnonzero(np.isfinite(offset))
        weight = np.where(self._equatorial, self.count[-1], count.sum(axis=0))
        for row in np.flatnonzero(np.isnan(offset)):
            near = seen[np.argsort(abs(seen - row), kind="stable")[: self.settings.rows_per_bin]]
            offset[row] = np.average(offset[near], weights=weight[near])
        return offset

    def _binned(self, means: Floats) -> Floats:
        """[latitude bin, row bin] means over pixels, from means per row; NaN if too few."""
        count = self.count[:-1]
        sums = np.add.reduceat(np.where(count > 0, means * count, 0), self._bin_edges[:-1], axis=1)
        return np.asarray(sums / np.where(self._observed, self._bin_count, np.nan))

    def _spread(self, table: Floats) -> Floats:
        """Interpolate from the observed bins' centres to every row of every latitude bin."""
        centres = (self._bin_edges[:-1] + self._bin_edges[1:] - 1) / 2
        bands = np.flatnonzero(self._observed.any(axis=1))
        along_rows = [
            np.interp(np.arange(self.rows), centres[seen], values[seen])
            for values, seen in zip(table[bands], self._observed[bands], strict=True)
        ]
        shares = [np.interp(np.arange(len(table)), bands, unit) for unit in np.eye(len(bands))]
        return np.asarray(np.transpose(shares) @ np.array(along_rows))


def at_pixels(settings: BackgroundSettings, latitude: Floats, *tables: Floats) -> list[Floats]:
    """Interpolate [latitude bin, row] tables to pixels, constant beyond the outer centres."""
    (south, north), (bins, rows) = settings.latitude, tables[0].shape
    if latitude.shape[1] != rows:
        raise ChochoError(
            f"the background table has {rows} rows, and the granule {latitude.shape[1]}"
        )
    position = np.clip((latitude - south) * (bins / (north - south)) - 0.5, 0, bins - 1)
    below = np.floor(np.fmax(position, 0))  # fmax gives a NaN latitude a valid index.
    cell = below.astype(np.intp) * rows + np.arange(rows)
    share = position - below
    return [
        table.take(cell) + share * np.diff(table, axis=0, append=table[-1:]).take(cell)
        for table in tables
    ]


def _mean(values: Floats, weights: Array, axis: int) -> Floats:
    """A weighted mean that ignores values without weight. NaN where all are so."""
    total = weights.sum(axis=axis)
    sums = np.where(weights > 0, values * weights, 0).sum(axis=axis)
    return np.asarray(sums / np.where(total > 0, total, np.nan))
