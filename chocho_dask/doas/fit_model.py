"""The day's fit model: each row's design matrix, cut to the window and factorised."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.compiled.lanes import WIDTH
from chocho_dask.doas.basis import Basis, Calibration, Term
from chocho_dask.doas.kernel_data import BATCH, Design, Options, PackedDesign, pack, round_up
from chocho_dask.flags import Flag
from chocho_dask.settings.fit import FitSettings
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import within

HETEROGENEITY_TERMS = (
    Term("common residual"),
    Term("scene_heterogeneity1"),
    Term("scene_heterogeneity2"),
)
#: A term is left out of a row's fit if less than this share of it differs from earlier terms.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class FitModel:
    terms: tuple[Term, ...]
    design: Design
    options: Options
    #: [row] the reference's channel at which each row's window starts.
    first: Ints
    #: [row] 0, or the `Flag` that says why the row cannot be fitted.
    flags: Ints
    calibration: Calibration
    #: [row] true where the calibration is interpolated from the neighbouring rows.
    borrowed: Mask

    def index(self, name: str) -> int:
        return [term.name for term in self.terms].index(name)

    @cached_property
    def packed(self) -> PackedDesign:
        return pack(self.design, self.options)

    def __getstate__(self) -> dict[str, Any]:
        """Leave `packed` out of a pickle: unpickling would lose its alignment in memory."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def join_rows(parts: Sequence[Basis]) -> Basis:
    """One basis from those of consecutive groups of rows."""
    calibration = {
        field.name: np.concatenate([getattr(part.calibration, field.name) for part in parts])
        for field in fields(Calibration)
    }
    arrays = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(Basis)
        if field.name not in ("terms", "calibration")
    }
    return Basis(terms=parts[0].terms, calibration=Calibration(**calibration), **arrays)


def with_heterogeneity(basis: Basis, spectra: Floats | None) -> Basis:
    """Add the three terms [row, 3, channel] after `resol`, where the products list them."""
    rows, _, channels = basis.cross_sections.shape
    if spectra is None:
        spectra = np.full((rows, len(HETEROGENEITY_TERMS), channels), np.nan)
    at = [term.name for term in basis.terms].index("resol") + 1
    before, after = np.split(basis.cross_sections, [at], axis=1)
    return replace(
        basis,
        terms=basis.terms[:at] + HETEROGENEITY_TERMS + basis.terms[at:],
        cross_sections=np.concatenate([before, spectra, after], axis=1),
    )


def build_model(basis: Basis, settings: FitSettings) -> FitModel:
    """Factorise every row. One with too few usable channels is flagged instead."""
    inside = within(basis.wavelength, settings.window)
    first = inside.argmax(axis=1)
    span = np.where(inside.any(axis=1), inside.shape[1] - inside[:, ::-1].argmax(axis=1) - first, 0)
    channels = round_up(max(int(span.max()), 1), WIDTH)
    active = int(np.isfinite(basis.cross_sections).any(axis=2).sum(axis=1).max())
    vectors = round_up(settings.polynomial_degree + 1 + active, BATCH)

    rows = len(first)
    design = Design(
        label=np.zeros((rows, channels)),
        distance=np.zeros((rows, channels)),
        log_reference=np.zeros((rows, channels)),
        fitted=np.zeros((rows, channels)),
        basis=np.zeros((rows, vectors, channels)),
        solver=np.full((rows, len(basis.terms), round_up(vectors, WIDTH)), np.nan),
        rank=np.zeros(rows, np.int64),
        shift_shapes=np.zeros((rows, 2, channels)),
    )
    flags = basis.flags.astype(np.uint32)
    for row in np.flatnonzero(flags == 0):
        window = slice(first[row], first[row] + span[row])
        if not _factorise_row(basis, int(row), window, settings, design):
            flags[row] = Flag.REFERENCE_MISSING
    options = Options(
        settings.shift,
        settings.stretch,
        float(settings.spike_tolerance),
        settings.max_fits,
        float(settings.min_channel_share),
    )
    borrowed = basis.borrowed & (flags == 0)
    return FitModel(basis.terms, design, options, first, flags, basis.calibration, borrowed)


def _factorise_row(
    basis: Basis, row: int, window: slice, settings: FitSettings, design: Design
) -> bool:
    label, wavelength = basis.label[row, window], basis.wavelength[row, window]
    reference, spectra = basis.reference[row, window], basis.cross_sections[row, :, window]
    terms = np.flatnonzero(np.isfinite(spectra).any(axis=1))
    known = np.isfinite(label) & np.isfinite(wavelength)
    fitted = known & (reference > 0) & np.isfinite(spectra[terms]).all(axis=0)
    degree = settings.polynomial_degree
    if fitted.sum() < degree + len(terms) + 4:
        return False
    width = settings.window[1] - settings.window[0]
    if fitted.sum() * np.median(np.diff(wavelength[known])) < settings.min_channel_share * width:
        return False

    channels = design.label.shape[1]
    design.label[row] = extend(label, np.arange(channels))
    design.distance[row] = extend(wavelength, np.arange(channels)) - settings.centre_wavelength
    at = np.flatnonzero(fitted)
    design.fitted[row, at] = 1.0
    design.log_reference[row, at] = np.log(reference[at])

    scaled = (wavelength[at] - sum(settings.window) / 2) * (2 / width)
    polynomial = np.polynomial.legendre.legvander(scaled, degree)
    matrix = np.column_stack([polynomial, spectra[terms][:, at].T])
    norms = np.linalg.norm(matrix, axis=0)
    kept = np.flatnonzero(norms > 0)
    while True:
        q, r = np.linalg.qr(matrix[:, kept] / norms[kept])
        dependent = np.flatnonzero(np.abs(np.diag(r)) < _DEPENDENT)
        if not dependent.size:
            break
        kept = np.delete(kept, dependent[0])

    design.rank[row] = len(kept)
    design.basis[row, : len(kept)][:, at] = q.T
    value, rise = Spline(label[at], reference[at]).with_slope(label[at])
    moves = np.stack([rise / value, rise / value * design.distance[row, at]])
    design.shift_shapes[row][:, at] = moves - moves @ q @ q.T
    solver = (np.linalg.inv(r) / norms[kept, None])[degree + 1 :]
    terms = terms[kept[degree + 1 :] - (degree + 1)]
    scales = np.array([basis.terms[term].scale for term in terms])
    design.solver[row, terms] = 0.0
    design.solver[row, terms, : len(kept)] = solver * scales[:, None]
    return True


def extend(wavelength: Floats, channels: Ints) -> Floats:
    """Wavelengths of any channel numbers: straight across gaps, and on beyond both ends."""
    known = np.flatnonzero(np.isfinite(wavelength))
    values = wavelength[known].astype(np.float64)
    step = (values[-1] - values[0]) / (known[-1] - known[0])
    beyond = channels - np.clip(channels, known[0], known[-1])
    extended: Floats = np.interp(channels, known, values) + step * beyond
    return extended
