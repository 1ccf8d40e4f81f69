"""The 40 layers of every profile, and the a priori profiles on them."""

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.compiled.jit import kernel

LAYERS = 40

_STEPS = [2, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 27, 29, 30] + [32] * 22
CENTRES = 1 - np.cumsum(_STEPS) / 1000
#: The layers' edges lie midway between their centres, so users can rebuild them from an L2 file.
#: Centres, edges and thicknesses are all pressures over the surface pressure.
EDGES = np.concatenate([[1], (CENTRES[1:] + CENTRES[:-1]) / 2, [0]])
THICKNESS = -np.diff(EDGES)

AIR_MOLAR_MASS = 28.9647e-3
#: Molecules of air per cm2 in a layer of 1 Pa.
AIR_COLUMN_PER_PASCAL = 6.02214076e23 / (AIR_MOLAR_MASS * 9.80665) / 1e4


PPTV = 1e-12
STANDARD_PRESSURE = 101325.0

# (km above the surface, pptv). These are plausible shapes of our own, not measurements.
_LAND = ((0, 80), (1, 60), (2, 25), (3, 10), (5, 4), (10, 2), (14, 0))
_SEA = ((0, 10), (1, 8), (2, 6), (8, 4), (12, 3), (16, 0))


def land_shape() -> Floats:
    """Mixing ratios over land, with most of the column in the boundary layer."""
    kilometres, pptv = np.array(_LAND, float).T
    return layer_means(standard_sigma(kilometres), pptv * PPTV)


def sea_shape() -> Floats:
    """Mixing ratios over the sea, with most of the column in the free troposphere."""
    kilometres, pptv = np.array(_SEA, float).T
    return layer_means(standard_sigma(kilometres), pptv * PPTV)


def standard_sigma(kilometres: Floats) -> Floats:
    """Pressure over sea-level pressure in the standard atmosphere, isothermal above 11 km."""
    low = np.minimum(kilometres, 11)
    return np.asarray((1 - 6.5 * low / 288.15) ** 5.25588 * np.exp((low - kilometres) / 6.3416))


def layer_means(sigma: Floats, ratio: Floats) -> Floats:
    """Each layer's mean of mixing ratios given at `sigma`, the pressure over the surface's.

    The profile is linear in pressure between its points, constant below them and 0 above.
    """
    order = np.argsort(sigma)
    sigma, ratio = sigma[order], ratio[order]
    cuts = np.union1d(EDGES, sigma.clip(0, 1))
    pieces = np.interp((cuts[1:] + cuts[:-1]) / 2, sigma, ratio, left=0) * np.diff(cuts)
    return np.add.reduceat(pieces, np.searchsorted(cuts, EDGES[:0:-1]))[::-1] / THICKNESS


def pressure_at_altitude(pressure: Floats, model_altitude: Floats, altitude: Floats) -> Floats:
    """Move a model's surface pressure to a pixel's altitude (6-11). Altitudes are in m."""
    temperature, lapse_rate, gas_constant, gravity = 273.0, 6.5e-3, 287.0, 9.8
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratio = temperature / (temperature + lapse_rate * (model_altitude - altitude))
        return np.asarray(pressure * ratio ** (-gravity / (gas_constant * lapse_rate)))


def regrid(ratio: Floats, a: Floats, b: Floats, surface_pressure: Floats) -> Floats:
    """Move mixing ratios [cell, level] to the 40 layers, and conserve each cell's column.

    Levels run upward, between edges at a + b * surface_pressure. A cell with a gap becomes NaN.
    """
    out = np.zeros((surface_pressure.size, LAYERS), np.float32)
    _regrid(
        np.ascontiguousarray(ratio, np.float32),
        np.array(a, np.float64),
        np.array(b, np.float64),
        np.array(surface_pressure, np.float64),
        out,
    )
    out[~(np.isfinite(out).all(axis=1) & (surface_pressure > 0))] = np.nan
    return out


@kernel
def _regrid(ratio: Floats, a: Floats, b: Floats, surface_pressure: Floats, out: Floats) -> None:
    for cell in range(ratio.shape[0]):
        level, layer, bottom = 0, 0, 1.0
        while level < ratio.shape[1] and layer < LAYERS:
            level_top = a[level + 1] / surface_pressure[cell] + b[level + 1]
            layer_top = EDGES[layer + 1]
            top = max(level_top, layer_top)
            if top < bottom:
                out[cell, layer] += ratio[cell, level] * (bottom - top) / THICKNESS[layer]
                bottom = top
            if level_top > layer_top:
                level += 1
            else:
                layer += 1
