"""How much of the ratio of two air mass factors is due to the albedo, and to the a priori."""

from collections.abc import Mapping, Sequence

import numpy as np

from chocho_dask.amf.apriori import CENTRES, land_shape
from chocho_dask.amf.factors import Scenes, air_mass_factors
from chocho_dask.amf.table import shipped_table
from chocho_dask.arrays import Array, Floats, Mask

_KERNEL, _PROFILE = "averaging_kernel", "glyoxal_profile_apriori"
_LAYERS = {_KERNEL, _PROFILE, f"{_PROFILE}_pressure", "surface_pressure"}
_ANGLES = [f"{x}_{y}_angle" for x in ("solar", "viewing") for y in ("zenith", "azimuth")]
_SCENE = {*_ANGLES, "surface_albedo", "surface_pressure"}
#: Layers are the same if their heights differ by less than this share of the surface pressure.
_SAME_HEIGHT = 1e-4


def albedo_and_profile(pixels: Mapping[str, Sequence[Array]], chosen: Mask) -> Floats:
    """[2, chosen pixel] the parts of ln(other factor / reference factor). NaN where unknown.

    Each is the mean of two estimates, one from either side's point of view.
    """
    names = (_LAYERS | _SCENE) & set(pixels)
    first, second = ({name: pixels[name][side][chosen] for name in names} for side in (0, 1))
    parts = np.zeros((2, np.count_nonzero(chosen)))
    if not parts.size:
        return parts
    if has_layers := names >= _LAYERS:
        first, second = _upward(first), _upward(second)
    if names >= _SCENE and not np.array_equal(first["surface_albedo"], second["surface_albedo"]):
        parts[0] = (_albedo_effect(first, second) - _albedo_effect(second, first)) / 2
    if has_layers and not all(np.array_equal(first[x], second[x]) for x in _LAYERS - {_KERNEL}):
        parts[1] = (_profile_effect(first, second) - _profile_effect(second, first)) / 2
    return parts


def _upward(side: dict[str, Array]) -> dict[str, Array]:
    """With layers from the ground up, and each one's `height`: 0 at the ground, 1 at the top."""
    pressure = side[f"{_PROFILE}_pressure"]
    order = slice(None, None, -1 if (pressure[:, 0] < pressure[:, -1]).any() else 1)
    height = 1 - pressure[:, order] / side["surface_pressure"][:, None]
    layered = {name: side[name][:, order] for name in (_KERNEL, _PROFILE)}
    return side | layered | {"height": np.nan_to_num(height).clip(0, 1)}


def _at_heights(side: Mapping[str, Array], name: str, heights: Floats) -> Floats:
    """Interpolate each pixel's layers to its own [pixel, height], constant beyond the ends."""
    own = side["height"]
    if own.shape[1] == heights.shape[-1] and np.abs(own - heights).max() < _SAME_HEIGHT:
        return side[name]
    # With each pixel's heights shifted above the last one's, one call serves all pixels.
    shift = 2.0 * np.arange(len(own))[:, None]
    wanted = np.clip(heights, own[:, :1], own[:, -1:]) + shift
    return np.asarray(np.interp(wanted, (own + shift).ravel(), side[name].ravel()))


def _profile_effect(own: Mapping[str, Array], other: Mapping[str, Array]) -> Floats:
    """The logarithm of what the other side's a priori would do to the own factor."""
    weights = []
    for side in (own, other):
        height = side["height"]
        thickness = np.diff((height[:, 1:] + height[:, :-1]) / 2, prepend=0, append=1)
        amounts = side[_PROFILE] * thickness
        kernel = _at_heights(own, _KERNEL, height)
        weights.append((kernel * amounts).sum(axis=1) / amounts.sum(axis=1))
    return np.asarray(np.log(weights[1] / weights[0]))


def _albedo_effect(own: Mapping[str, Array], other: Mapping[str, Array]) -> Floats:
    """The logarithm of what the other side's albedo would do to the own factor, in a clear sky."""
    sun, sun_azimuth, view, view_azimuth = (own[name] for name in _ANGLES)
    shapes, choice = land_shape()[None], np.zeros(len(sun), int)
    if "height" in own:
        shapes, choice = _at_heights(own, _PROFILE, 1 - CENTRES), np.arange(len(sun))
    geometry = own["surface_pressure"], sun, view, sun_azimuth - view_azimuth
    scenes = (Scenes(*geometry, side["surface_albedo"]) for side in (own, other))
    before, after = (
        air_mass_factors(shipped_table(), x, shapes, choice, profiles=False).factor for x in scenes
    )
    return np.asarray(np.log(after / before))
