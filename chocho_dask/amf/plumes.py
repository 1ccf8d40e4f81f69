"""Air mass factors and averaging kernels of scenes with a plume, its smoke, or a cloud.

A plume is a layer of even number density that holds all of the glyoxal, and its smoke fills the
same layer. A cloud is a bright surface over part of the pixel, and hides all that lies below it.
In this module, pressures are in Pa and altitudes in km, in the standard atmosphere.
"""

from typing import NamedTuple, cast

import numpy as np

from chocho_dask.amf.apriori import (
    CENTRES,
    EDGES,
    LAYERS,
    STANDARD_PRESSURE,
    THICKNESS,
    standard_sigma,
)
from chocho_dask.amf.factors import (
    Factors,
    Scenes,
    clear_sky,
    empty_results,
    store_missing,
    store_pixel,
    within_table,
)
from chocho_dask.amf.smoke import (
    AXES,
    BELOW,
    INSIDE,
    LEVELS,
    PLUME_MEAN,
    VALUES,
    SmokeTable,
    shipped_smoke_tables,
    smoke_changes,
)
from chocho_dask.amf.table import NODE_SIZE, BoxAmfTable
from chocho_dask.arrays import Floats, Ints, Mask
from chocho_dask.compiled import lanes
from chocho_dask.compiled.jit import inlined, kernel
from chocho_dask.settings.amf import PLUME_RANGES

CLOUD_ALBEDO = cast(float, np.float32(0.8))
#: A value may lie this far beyond the end of its range, to allow for float32's rounding.
_ROUNDING = 1e-5

_CENTRES, _EDGES, _THICKNESS = (x.astype(np.float32) for x in (CENTRES, EDGES, THICKNESS))
# Plain numbers would promote the arithmetic to float64.
_ZERO, _HALF, _ONE, _RADIAN = np.array([0, 0.5, 1, np.pi / 180], np.float32)
#: Stands in for a share, or a difference of pressures, that is too small to divide by.
_SLIVER = cast(float, np.float32(1e-3))

# The standard atmosphere at even steps of altitude, and of pressure.
_LOWEST, _STEPS_PER_KM, _STEPS_PER_PASCAL = np.array([-1, 20, 0.01], np.float32)
_KILOMETRES = _LOWEST + np.arange(1000) / _STEPS_PER_KM
_PRESSURES = (STANDARD_PRESSURE * standard_sigma(_KILOMETRES)).astype(np.float32)
_ALTITUDES = np.interp(-np.arange(1102) * 100, -_PRESSURES, _KILOMETRES).astype(np.float32)


class Plumes(NamedTuple):
    """Per pixel."""

    #: Of the plume's middle above the ground. NaN where there is no plume.
    height: Floats
    thickness: Floats
    #: Of the smoke.
    optical_depth: Floats
    single_scattering_albedo: Floats


class Clouds(NamedTuple):
    """Per pixel."""

    fraction: Floats
    #: A cloud below the surface counts as lying on it.
    pressure: Floats


# The rows of `_Room.layers`.
#: The volume mixing ratio, and each layer's share of a plume.
_PROFILE, _SHARE = 0, 1
#: The pressures at each layer's edges, or at those of its part within the plume.
_BOTTOM, _TOP = 2, 3
#: Box air mass factors, their derivatives by the albedo, those of the pixel's cloudy part, and
#: what smoke adds to either.
_BOX, _SLOPE, _CLOUDY, _CHANGE = 4, 5, 6, 7


class _Room(NamedTuple):
    """The arrays that the kernel works in, since it cannot allocate."""

    layers: Floats
    #: A function of pressure: its levels from the surface up to 0 Pa, and [1, level] its values.
    levels: Floats
    values: Floats
    #: For `clear_sky`.
    terms: Floats
    #: For `smoke_changes`.
    point: Floats
    products: Floats


def plume_air_mass_factors(
    table: BoxAmfTable,
    scenes: Scenes,
    plumes: Plumes,
    clouds: Clouds,
    shapes: Floats,
    choice: Ints,
    *,
    profiles: bool,
) -> Factors:
    """As `air_mass_factors`. A plume holds the same column as the pixel's a priori profile.

    `choice` must skip the pixels that have `faults`.
    """
    over_ground, over_cloud = shipped_smoke_tables()
    totals, layered = empty_results(choice.size, profiles=profiles)
    levels, products = max(LAYERS + 2, VALUES), len(over_ground.values)
    sizes = (8, LAYERS), levels, (1, levels), NODE_SIZE, AXES, (1, products)
    room = _Room(*(lanes.aligned(np.empty(size, np.float32)) for size in sizes))
    _fill(
        table,
        over_ground,
        over_cloud,
        np.stack([*scenes, *plumes, *clouds], dtype=np.float32),
        np.array(shapes, np.float32, order="C"),
        choice.astype(np.int64),
        totals,
        layered,
        room,
    )
    return Factors(*totals, *layered)


def faults(scenes: Scenes, plumes: Plumes, clouds: Clouds) -> dict[str, Mask]:
    """Where the tables do not cover a pixel's plume, smoke or cloud, by the reason."""
    plume = ~np.isnan(plumes.height)
    smoke = plume & (plumes.optical_depth != 0)
    found = {}
    for (name, (low, high)), values in zip(PLUME_RANGES.items(), plumes, strict=True):
        within = (values >= low - _ROUNDING) & (values <= high + _ROUNDING)
        unit = " km" if name.startswith("plume") else ""
        matters = smoke if values is plumes.single_scattering_albedo else plume
        found[f"{name} is not within {low:g} to {high:g}{unit}"] = matters & ~within
    return found | {
        "the plume reaches below the ground": plumes.thickness / 2 > plumes.height + _ROUNDING,
        "there is smoke and the solar zenith angle is above 80 degrees": (
            smoke & (scenes.solar_zenith > 80)
        ),
        "there is smoke and the surface pressure is below 450 hPa": (
            smoke & (scenes.surface_pressure < 450e2)
        ),
        "the cloud fraction is missing": np.isnan(clouds.fraction),
        "the cloud pressure is missing or below 120 hPa": (
            (clouds.fraction > 0) & ~(clouds.pressure >= 120e2)
        ),
    }


@kernel
def _fill(
    table: BoxAmfTable,
    over_ground: SmokeTable,
    over_cloud: SmokeTable,
    scenes: Floats,
    shapes: Floats,
    choice: Ints,
    totals: Floats,
    layered: Floats,
    room: _Room,
) -> None:
    """`scenes` [quantity, pixel] has the fields of `Scenes`, `Plumes` and `Clouds`."""
    layers = room.layers
    box, slope = layers[_BOX], layers[_SLOPE]
    for pixel in range(choice.size):
        if not (0 <= choice[pixel] < len(shapes) and within_table(table.limits, scenes, pixel)):
            store_missing(layered, pixel)
            continue
        pressure, albedo, height = scenes[0, pixel], scenes[4, pixel], scenes[5, pixel]
        angles = scenes[1, pixel], scenes[2, pixel], scenes[3, pixel]
        fraction, cloud = min(scenes[9, pixel], _ONE), min(scenes[10, pixel], pressure)
        _start_layers(shapes[choice[pixel]], pressure, layers)
        bottom = top = depth = _ZERO
        if not np.isnan(height):
            bottom = _altitude(pressure) + height - _HALF * scenes[6, pixel]
            top, depth = bottom + scenes[6, pixel], scenes[7, pixel]
            _move_into_plume(bottom, top, layers)
        smoke = bottom, top, depth, scenes[8, pixel]

        # The cloudy part comes first, so that it can work in `box` and `slope`.
        cloud_light = _ZERO
        if fraction > 0:
            cloud_light, _ = clear_sky(table, cloud, angles, CLOUD_ALBEDO, room.terms, box, slope)
            _onto_layers(cloud, room)
            gain, _, _ = _add_smoke(over_cloud, cloud, angles, CLOUD_ALBEDO, smoke, _CLOUDY, room)
            cloud_light *= gain * fraction

        light, light_slope = clear_sky(table, pressure, angles, albedo, room.terms, box, slope)
        gain, gain_slope, more = _add_smoke(
            over_ground, pressure, angles, albedo, smoke, _BOX, room
        )
        for n in range(LAYERS):
            slope[n] += more
        if fraction > 0:
            share = cloud_light / (cloud_light + (_ONE - fraction) * light * gain)
            _mix(share, light_slope + gain_slope, layers)
        store_pixel(layers, _PROFILE, box, slope, pressure, totals, layered, pixel)


@inlined
def _start_layers(shape: Floats, pressure: float, layers: Floats) -> None:
    for at in range(0, LAYERS, lanes.WIDTH):
        lanes.store(layers, _PROFILE, at, lanes.read(shape, at))
        lanes.store(layers, _BOTTOM, at, lanes.read(_EDGES, at) * pressure)
        lanes.store(layers, _TOP, at, lanes.read(_EDGES, at + 1) * pressure)


@inlined
def _mix(share: float, light_slope: float, layers: Floats) -> None:
    """Mix in the cloudy part, which has this share of the radiance.

    `light_slope` is the derivative of the clear part's ln(reflectance) by the albedo. A brighter
    surface lowers the cloud's share by it.
    """
    for at in range(0, LAYERS, lanes.WIDTH):
        box, slope = lanes.load(layers, _BOX, at), lanes.load(layers, _SLOPE, at)
        change = (lanes.load(layers, _CLOUDY, at) - box) * share
        lanes.store(layers, _BOX, at, box + change)
        lanes.store(layers, _SLOPE, at, (slope - change * light_slope) * (_ONE - share))


@inlined
def _between(values: Floats, position: float) -> float:
    below = min(max(int(position), 0), len(values) - 2)
    step = values[below + 1] - values[below]
    value: float = values[below] + (position - np.float32(below)) * step
    return value


@inlined
def _altitude(pressure: float) -> float:
    return _between(_ALTITUDES, pressure * _STEPS_PER_PASCAL)


@inlined
def _pressure(altitude: float) -> float:
    return _between(_PRESSURES, (altitude - _LOWEST) * _STEPS_PER_KM)


@inlined
def _move_into_plume(bottom: float, top: float, layers: Floats) -> None:
    """Spread the profile's column evenly between two altitudes.

    A layer that the plume fills only in part shrinks to that part. So the averaging kernel gives
    back the plume's own air mass factor, however thin the plume and deep the layer.
    """
    low, high = _pressure(bottom), _pressure(top)
    start, filled = _altitude(low), _altitude(high) - _altitude(low)
    for n in range(LAYERS):
        layers[_SHARE, n] = _ZERO
        if layers[_TOP, n] < low and layers[_BOTTOM, n] > high:
            layers[_BOTTOM, n] = min(layers[_BOTTOM, n], low)
            layers[_TOP, n] = max(layers[_TOP, n], high)
            end = max(_altitude(layers[_TOP, n]), start)
            layers[_SHARE, n], start = (end - start) / filled, end

    parts = lanes.zeros(layers)
    for at in range(0, LAYERS, lanes.WIDTH):
        parts = parts + lanes.load(layers, _PROFILE, at) * lanes.read(_THICKNESS, at)
    amount = lanes.total(parts)
    for at in range(0, LAYERS, lanes.WIDTH):
        ratio = lanes.load(layers, _SHARE, at) * amount / lanes.read(_THICKNESS, at)
        lanes.store(layers, _PROFILE, at, ratio)


@inlined
def _onto_layers(cloud: float, room: _Room) -> None:
    """Move box air mass factors from the layers above a cloud to the pixel's own layers."""
    levels, values, box = room.levels, room.values, room.layers[_BOX]
    for n in range(LAYERS):
        levels[n + 1], values[0, n + 1] = _CENTRES[n] * cloud, box[n]
    levels[0], values[0, 0] = cloud, box[0]
    levels[LAYERS + 1], values[0, LAYERS + 1] = _ZERO, box[LAYERS - 1]
    _layer_means(room, _CLOUDY)


@inlined
def _add_smoke(
    table: SmokeTable,
    surface: float,
    angles: tuple[float, float, float],
    albedo: float,
    smoke: tuple[float, float, float, float],
    row: int,
    room: _Room,
) -> tuple[float, float, float]:
    """Add what the smoke above a surface changes to the box air mass factors in a `row`.

    `smoke` is its bottom, top, optical depth and single scattering albedo. Returns the factor by
    which the reflectance changes, and the derivatives by the albedo that `smoke_changes` gives.
    """
    start, top, depth, scattering = smoke
    bottom = max(start, _altitude(surface))
    if not (depth > 0 and top > bottom):
        return _ONE, _ZERO, _ZERO
    levels, point, seen = room.levels, room.point, (top - bottom) / (top - start)
    for n in range(BELOW, BELOW + INSIDE):
        levels[n] = min(_pressure(bottom + table.levels[n] * (top - bottom)), surface)
    low, high = levels[BELOW], levels[BELOW + INSIDE - 1]
    for n in range(BELOW):
        levels[n] = surface + table.levels[n] * (low - surface)
    for n in range(BELOW + INSIDE, LEVELS):
        levels[n] = table.levels[n] * high

    point[0], point[1], point[2] = surface, _ONE - low / surface, _ONE - high / low
    point[3], point[4], point[5] = depth * seen, scattering, albedo
    point[6], point[7], point[8] = angles[0], angles[1], np.cos(angles[2] * _RADIAN)
    changes = smoke_changes(table, point, room.products, room.values)
    _layer_means(room, _CHANGE)
    _add_change(room.values[0, PLUME_MEAN] * seen, surface, row, room.layers)
    return np.exp(changes[0]), changes[1], changes[2]


@inlined
def _add_change(plume_mean: float, surface: float, row: int, layers: Floats) -> None:
    """Add the smoke's change to a `row`, shifted within the plume so that it has this mean.

    The table gives the plume's mean more exactly than it gives the values at single levels.
    """
    zero = mean = in_sight = lanes.zeros(layers)
    for at in range(0, LAYERS, lanes.WIDTH):
        share = _share_in_sight(layers, surface, at)
        mean, in_sight = mean + share * lanes.load(layers, _CHANGE, at), in_sight + share
    shift = zero + (plume_mean - lanes.total(mean)) / max(lanes.total(in_sight), _SLIVER)
    for at in range(0, LAYERS, lanes.WIDTH):
        box = lanes.load(layers, row, at) + lanes.load(layers, _CHANGE, at)
        box = box + lanes.if_positive(_share_in_sight(layers, surface, at), shift, _ZERO)
        # Under thick smoke, the change takes away nearly all of the clear sky's value.
        lanes.store(layers, row, at, lanes.maximum(box, zero))


@inlined
def _share_in_sight(layers: Floats, surface: float, at: int) -> lanes.Lanes:
    """Eight layers' shares of the plume, and 0 for those that a cloud hides."""
    above = lanes.zeros(layers) + surface - lanes.load(layers, _TOP, at)
    return lanes.if_positive(above, lanes.load(layers, _SHARE, at), _ZERO)


@inlined
def _layer_means(room: _Room, row: int) -> None:
    """Fill a `row` with each layer's mean of the function that `room` holds.

    The function is linear between its levels, and 0 below them.
    """
    layers, levels, values, k = room.layers, room.levels, room.values, 0
    zero = lanes.zeros(layers)
    for at in range(0, LAYERS, lanes.WIDTH):
        bottom, top, area = lanes.load(layers, _BOTTOM, at), lanes.load(layers, _TOP, at), zero
        # Each turn adds what lies between levels k and k + 1 to eight layers.
        while True:
            start = lanes.if_positive(bottom - levels[k], zero + levels[k], bottom)
            end = lanes.maximum(top, zero + levels[k + 1])
            rate = (values[0, k + 1] - values[0, k]) / min(levels[k + 1] - levels[k], -_SLIVER)
            middle = ((start + end) * _HALF - levels[k]) * rate + values[0, k]
            area = area + lanes.maximum(start - end, zero) * middle
            if levels[k + 1] <= layers[_TOP, at + lanes.WIDTH - 1]:
                break
            k += 1
        lanes.store(layers, row, at, area / (bottom - top))
