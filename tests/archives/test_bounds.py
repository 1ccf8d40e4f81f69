"""The property tests of the kernels that index by data, with numba's bounds checks on."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from chocho_dask.doas.fit import find_window, fit_block
from chocho_dask.doas.fit_model import build_model
from chocho_dask.settings.fit import FitSettings
from tests.doas.toy import toy_basis, toy_spectra
from tests.pipeline.folders import long

CHECKED = [
    "doas/test_kernel.py::test_any_spectrum_gives_a_result_or_a_flag_and_spares_the_next",
    "doas/test_kernel.py::test_rows_with_unusable_wavelengths_are_flagged",
    "formats/test_hdf.py::test_any_damage_to_the_heap_gives_values_or_a_message",
    "formats/test_hdf.py::test_we_agree_with_hdf5_on_checksums_in_either_place",
    "spectroscopy/test_convolution.py",
    "columns/test_refined.py::test_any_values_give_a_correction",
    "archives/test_reference.py::test_any_spectra_add_up_to_finite_sums",
    "amf/test_air_mass.py::test_any_number_gives_a_whole_pixel_or_none",
    "amf/test_model_field.py::test_regridding_conserves_the_column",
    "amf/test_surface_files.py",
    "analysis/test_binning.py::test_area_is_conserved_and_parts_add_up",
    "analysis/test_binning.py::test_polar_pixels_keep_their_area_on_the_globe",
    "analysis/test_model_grids.py::test_shares_of_uneven_cells_agree_with_geos",
    "analysis/test_series.py::test_any_corners_give_an_area_within_the_globe",
    "columns/test_refined.py::test_any_values_give_a_correction",
    "archives/test_bounds.py::past_the_end_is_noticed",
]


@long
def test_no_kernel_indexes_out_of_bounds():
    options = ["-q", "-p", "no:cacheprovider", "-o", "python_functions=test_* past_*"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *CHECKED],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def past_the_end_is_noticed():
    """That the check can fail. Without it this would read foreign memory, hence the name."""
    assert numba.config.BOUNDSCHECK
    basis = toy_basis()
    model = build_model(basis, FitSettings())
    window = find_window(basis.label, model)
    radiance = toy_spectra(basis, 1)[0][..., window.channels]
    quality, flags = np.zeros(radiance.shape, np.uint8), np.zeros((1, 3), np.uint32)
    window.first[:] += len(window.channels)
    with pytest.raises(IndexError):
        fit_block(model, window, radiance, quality, flags)
