from dataclasses import replace

import numpy as np
import pytest

from chocho_dask.doas import heterogeneity
from chocho_dask.doas.fit_model import build_model
from chocho_dask.settings.fit import FitSettings
from tests.doas.toy import CHANNELS, kernel_fit, toy_basis, toy_spectra

NAN = np.nan


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        ([3, 1], 0.5),
        ([1, 2, 3, 6], -0.5),
        ([4, 2, 100, 1, 1], 0.5),
        ([3, NAN, 1, 1], 0.5),
        ([NAN, 1], NAN),
        ([5], NAN),
        ([], NAN),
    ],
)
def test_factor_by_hand(samples, expected):
    padded = np.array([samples + [7] * (6 - len(samples))], np.float32)
    factor = heterogeneity.heterogeneity_factor(padded, np.array([len(samples)]))
    np.testing.assert_allclose(factor, [expected])


def test_the_pseudo_cross_sections_are_the_residuals_of_a_fit_without_the_target():
    basis, settings = toy_basis(2), FitSettings(shift=False, stretch=False, max_fits=1)
    radiance = toy_spectra(basis, 60, shift=0, stretch=0)[0]
    factor = np.tile(np.array([0.0, 0.2, -0.2], np.float32), 20)[:, None].repeat(2, axis=1)
    factor[:54][factor[:54] < 0] *= np.tile([1, np.nan], 18)  # Row 1 keeps two of that kind.
    full = kernel_fit(basis, basis.label, radiance, settings, residuals=True)
    sums = heterogeneity.add_residuals(full, factor, 0.08, 0)
    model = build_model(basis, settings)
    terms = heterogeneity.derive_terms(sums, model, 0, CHANNELS, 5)

    others = replace(basis, terms=basis.terms[1:], cross_sections=basis.cross_sections[:, 1:])
    residual = kernel_fit(others, basis.label, radiance, settings, residuals=True).residual
    window = slice(model.first[0], model.first[0] + residual.shape[2])
    common, mean = terms[0, 0, window], full.residual[::3, 0].mean(axis=0)
    assert np.corrcoef(common, mean)[0, 1] > 0.5
    for other in (terms[0, 1, window], terms[0, 2, window], basis.cross_sections[0, 0, window]):
        assert abs(common @ other) < 1e-6 * np.linalg.norm(common) * np.linalg.norm(other)
    for kind in (1, 2):
        expected = residual[kind::3, 0].mean(axis=0) - residual[::3, 0].mean(axis=0)
        np.testing.assert_allclose(terms[0, kind, window], expected, atol=1e-8)
    assert sums.count.tolist() == [[20, 20, 20], [20, 20, 2]]
    assert np.isnan(terms[1, 2]).all()


def test_spectra_with_gaps_count_and_give_the_same_terms():
    """With 1 % of the channels flagged, three spectra in four have a gap."""
    basis, settings, rng = toy_basis(1), FitSettings(), np.random.default_rng(1)
    factor = np.tile(np.float32([0, 0.2, -0.2]), 30)[:, None]
    uneven = 5e-3 * np.sin(4 * basis.label) + 0.01 * basis.cross_sections[:, 0]
    radiance = toy_spectra(basis, 90)[0] * np.exp(factor[..., None] * uneven).astype(np.float32)
    model, terms = build_model(basis, settings), []
    for share in (0, 0.01):
        flags = np.uint8(rng.random(radiance.shape) < share)
        fit = kernel_fit(basis, basis.label, radiance, settings, flags, residuals=True)
        sums = heterogeneity.add_residuals(fit, factor, 0.08, 0)
        assert sums.count.tolist() == [[30, 30, 30]]
        terms.append(heterogeneity.derive_terms(sums, model, 0, CHANNELS, 5)[0, 1:])
    assert np.isnan(fit.residual).any(axis=2).mean() > 0.6
    assert np.nanstd(terms[1] - terms[0]) < 0.03 * np.nanstd(terms[0])


def test_stored_terms_follow_the_wavelengths_and_must_cover_the_window():
    stored = 430 + 0.2 * np.arange(200.0)[None]
    terms = np.sin(stored)[:, None].repeat(3, axis=1)
    terms[0, 1, 100:] = np.nan
    label = stored + 0.05
    window = (label > 435) & (label < 460)
    moved = heterogeneity.regrid_terms(terms, stored, label, window)
    np.testing.assert_allclose(moved[0, 0][window[0]], np.sin(label[window]), atol=1e-4)
    assert np.isnan(moved[0, 1]).all()
