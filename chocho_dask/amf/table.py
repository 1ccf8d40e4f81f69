"""The shipped table of box air mass factors, refined until linear interpolation is enough.

`luts/build_box_amf.py` defines its terms: R of the reflectance, D of the reflectance's loss to
absorption in each layer, and the spherical albedo S.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chocho_dask.amf.apriori import CENTRES, LAYERS
from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError

FORMAT_VERSION = 1
WAVELENGTH = 448.0

#: A node holds the five terms of D layer by layer, then the four of R, then S.
REFLECTANCE = 5 * LAYERS
SPHERICAL_ALBEDO = REFLECTANCE + 4
#: Those 205 values, padded to a multiple of the processor's vector length.
NODE_SIZE = 208

_REFINED_SIZES = {"surface_pressure": 13, "solar_zenith": 69, "viewing_zenith": 31}
_STENCIL = 6


class BoxAmfTable(NamedTuple):
    """Evenly spaced nodes over surface pressure (Pa), solar and viewing zenith angle (degrees)."""

    #: float32 [pressure, solar, viewing, NODE_SIZE]. D is divided by the geometric air mass factor.
    nodes: Floats
    #: [axis, 2]: the first and last value of each axis.
    limits: Floats


def table_path(name: str = "box_amf.npz") -> Path:
    """A wheel holds the tables in this package, and a checkout holds them in `luts/`."""
    packaged = Path(__file__).with_name(name)
    return packaged if packaged.exists() else Path(__file__).parents[2] / "luts" / name


def read_arrays(path: Path, version: int) -> dict[str, Floats]:
    try:
        with np.load(path) as file:
            stored = dict(file)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror}); reinstall") from error
    if stored["format_version"] != version or not np.allclose(
        stored.get("centres", CENTRES), CENTRES
    ):
        raise InputError(path, "the table belongs to another version of chocho-dask; reinstall")
    return stored


@functools.cache
def shipped_table() -> BoxAmfTable:
    return load_table(table_path())


def load_table(path: Path) -> BoxAmfTable:
    stored = read_arrays(path, FORMAT_VERSION)
    axes = [stored[name] for name in _REFINED_SIZES]
    sun, view = (1 / np.cos(np.radians(angles)) for angles in axes[1:])
    shape = stored["loss"].shape[:3]
    nodes: Floats = np.zeros((*shape, NODE_SIZE), np.float32)
    nodes[..., :REFLECTANCE] = (
        stored["loss"].reshape(*shape, -1) / np.add.outer(sun, view)[..., None]
    )
    nodes[..., REFLECTANCE:SPHERICAL_ALBEDO] = stored["reflectance"]
    nodes[..., SPHERICAL_ALBEDO] = stored["spherical_albedo"][:, None, None]

    for position, (axis, size) in enumerate(zip(axes, _REFINED_SIZES.values(), strict=True)):
        done = nodes.shape[:position]
        nodes = _refinement(axis, size) @ nodes.reshape(*done, axis.size, -1)
        nodes = nodes.reshape(*done, size, *shape[position + 1 :], NODE_SIZE)
    return BoxAmfTable(nodes, np.array([axis[[0, -1]] for axis in axes]))


def _refinement(axis: Floats, size: int) -> Floats:
    """The matrix from `axis` to `size` even steps, by polynomials through the nearest nodes."""
    matrix = np.zeros((size, axis.size), np.float32)
    for row, value in zip(matrix, np.linspace(axis[0], axis[-1], size), strict=True):
        first = np.clip(np.searchsorted(axis, value) - _STENCIL // 2, 0, axis.size - _STENCIL)
        near = slice(first, first + _STENCIL)
        offsets = (axis[near] - value) / np.ptp(axis[near])
        row[near] = np.linalg.inv(np.vander(offsets))[-1]
    return matrix
