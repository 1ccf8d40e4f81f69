import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.spectroscopy.spectrum import air_to_vacuum, vacuum_to_air


@pytest.mark.parametrize(("air", "vacuum"), [(393.3663, 393.4777), (588.9951, 589.1583)])
def test_calcium_k_and_sodium_d2_match_the_nist_tables(air, vacuum):
    assert air_to_vacuum(air) == pytest.approx(vacuum, abs=1e-4)
    assert vacuum_to_air(vacuum) == pytest.approx(air, abs=1e-4)


@given(st.floats(200, 2500))
def test_the_conversions_undo_each_other(nm):
    assert vacuum_to_air(air_to_vacuum(nm)) == pytest.approx(nm, abs=1e-9)
