import re

import numba
import numpy as np

from chocho_dask.compiled.lanes import WIDTH, align_stack, load, log, store


def test_llvm_is_told_to_align_the_stack():
    """llvmlite can drop the request without a word, and only the speed would show it."""

    @numba.njit
    def kernel():
        align_stack()

    kernel()
    assert re.search(r"alignstack[=(]64", kernel.inspect_llvm(()))


def test_the_logarithm_is_numpys_to_float32s_rounding():
    @numba.njit
    def kernel(array):
        for i in range(0, array.shape[1], WIDTH):
            store(array, 1, i, log(load(array, 0, i)))

    values = np.concatenate([np.linspace(0.3, 3, 4000), np.geomspace(1e-37, 1e38, 796)])
    array = np.tile(np.float32([*values, 0, -1, np.nan, -np.inf]), (2, 1))
    kernel(array)
    exact = np.log(array[0, :-4].astype(float))
    np.testing.assert_allclose(array[1, :-4], exact, rtol=1.5e-7, atol=3e-8)
    assert np.isnan(array[1, -4:]).all()
