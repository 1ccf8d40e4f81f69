"""A made-up instrument with analytic spectra, so that any shift can be applied exactly."""

import numpy as np

from chocho_dask.doas.basis import Basis, Calibration, Term
from chocho_dask.doas.fit import find_window, fit_block
from chocho_dask.doas.fit_model import build_model

CHANNELS = 260
TERMS = 14


def _lines(wavelength, seed, count, depth):
    rng = np.random.default_rng(seed)
    centres, depths = rng.uniform(415, 480, count), rng.uniform(0, depth, count)
    return (depths * np.exp(-(((wavelength[..., None] - centres) / 0.36) ** 2))).sum(axis=-1)


def sun(wavelength):
    return 4e-7 * np.exp(-_lines(wavelength, 0, 150, 0.12))


def absorbers(wavelength):
    return np.stack([_lines(wavelength, 1 + term, 40, 1.0) for term in range(TERMS)], axis=-2)


def toy_basis(rows=3):
    channel = np.arange(CHANNELS)
    label = 422.0 + 0.63 * (np.arange(rows) % 4)[:, None] + 0.195 * channel + 2e-6 * channel**2
    terms = tuple(Term(f"term{index}", scale=10.0**-index) for index in range(TERMS))
    calibration = Calibration(*np.zeros((5, rows, 1)))
    true = label + 0.02
    flags, borrowed = np.zeros(rows, int), np.zeros(rows, bool)
    return Basis(terms, label, true, sun(true), absorbers(true), flags, calibration, borrowed)


def toy_spectra(basis, scanlines, seed=0, noise=6e-4, shift=0.01, stretch=2e-4, offset=0.0):
    """Radiances [scanline, row, channel] on the basis's labels plus `offset`; their columns."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(0, 1e-3, (scanlines, len(basis.label), TERMS))
    true = basis.wavelength + offset + shift + stretch * (basis.wavelength - 447.5)
    depth = np.einsum("srt,rtc->src", columns, absorbers(true)) + 0.004 * (true - 447.5)
    radiance = sun(true) * np.exp(-depth) * rng.uniform(0.5, 6, (*columns.shape[:2], 1))
    radiance *= 1 + noise * rng.standard_normal(radiance.shape)
    return radiance.astype(np.float32), columns * [term.scale for term in basis.terms]


def kernel_fit(basis, wavelength, radiance, settings, quality=None, noise=None, **options):
    model = build_model(basis, settings)
    window = find_window(wavelength, model)
    cut = np.s_[..., window.channels.start : window.channels.stop]
    quality = np.zeros(radiance.shape, np.uint8) if quality is None else quality
    flags = np.zeros(radiance.shape[:2], np.uint32)
    noise = None if noise is None else noise[cut]
    return fit_block(model, window, radiance[cut], quality[cut], flags, noise, **options)
