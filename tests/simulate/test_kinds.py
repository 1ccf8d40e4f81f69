"""The errors of both columns in each kind of scene: as physics bounds them, and as documented."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.pipeline.folders import long
from tests.simulate.kinds import figures, process

#: The range of each kind's bias, as a share of its true column, before the noise is allowed for.
BIASES = {
    "Clear sea": (-0.1, 0.05),
    "Clear land": (-0.05, 0.05),
    "Lakes": (-0.15, 0.05),
    "Hills": (-0.05, 0.1),
    "Ground with a band at 445, 450 or 455 nm": (0.6, 1.0),
    "Ground with a band at 438 or 459 nm": (-0.9, -0.5),
    "Sand": (-0.25, -0.1),
    "Towns, NO2 up to 2e16": (-0.1, 0),
    "Towns, NO2 above 2e16": (-0.1, 0),
    "Plumes at 2 to 4 km": (0.1, 0.2),
    "Plumes at 6 to 8 km": (0.35, 0.45),
    "Old smoke over land": (-0.3, -0.15),
    "Broken low cloud over land": (-0.05, 0.05),
    "Thin cloud over land": (-0.25, -0.1),
}
pytestmark = long


@pytest.fixture(scope="module")
def found(client, shared, tmp_path_factory):
    return figures(process(tmp_path_factory.mktemp("kinds"), shared / "spectra"))


@pytest.mark.parametrize("kind", BIASES)
def test_the_bias_is_within_its_range_and_refining_lowers_the_noise(found, kind):
    one, (low, high) = found[kind], BIASES[kind]
    assert (one.bias > low * one.true - 2 * one.standard_error).all()
    assert (one.bias < high * one.true + 2 * one.standard_error).all()
    assert one.noise[1] < one.noise[0] * {"Clear sea": 0.62, "Clear land": 0.77}.get(kind, 1)


@pytest.mark.parametrize("kind", ["Plumes at 2 to 4 km", "Plumes at 6 to 8 km"])
def test_a_plumes_height_and_smoke_remove_most_of_its_bias(found, kind):
    default, informed = found[kind].factor_bias
    assert abs(informed) < min(0.1 * found[kind].true, 0.5 * default)


def test_the_manual_has_these_figures(found):
    page = (Path(__file__).parents[2] / "docs" / "validation.md").read_text()
    assert found.keys() == BIASES.keys()
    for kind, one in found.items():
        row = re.search(rf"^\| {re.escape(kind)} \|(.*)", page, re.MULTILINE)[1]
        pixels, *stated = map(float, re.findall(r"[-+]?[\d.]+", row.replace(",", "")))
        columns = np.transpose([one.bias, one.standard_error, one.noise]).ravel()
        assert pixels == pytest.approx(one.pixels, rel=0.02), kind
        assert stated == pytest.approx([one.true, *columns, *one.factor_bias], abs=0.15), kind
