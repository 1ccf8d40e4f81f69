"""Polarised radiative transfer in plane layers of air and smoke, by doubling and adding.

One solution serves every solar and viewing direction and every level. By reciprocity, the light
that reaches the instrument from a level is the light that a sun in the instrument's place would
send there. So the box air mass factor is the product of two such fields, summed over directions.

The method is that of de Haan, Bosma and Hovenier (1987), Astron. Astrophys. 183, 371. Radiances
are scaled by sqrt(weight * cosine), which makes all matrices symmetric. Air scatters Q and U in a
fixed ratio for each direction, and smoke does not polarise, so one component stands for both.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

#: Of the smoke's Henyey-Greenstein phase function.
ASYMMETRY = 0.68
#: Of air at 448 nm.
DEPOLARISATION = 0.029
STREAMS = 20
AZIMUTH_TERMS = 18
#: Air scatters into the first three azimuth terms only.
_AIR_TERMS = 3
#: The quadrature weight of a solar or viewing direction, which must not disturb the field.
_NEGLIGIBLE = 1e-8
#: The optical depth from which doubling starts, at most.
_THIN = 4e-3


class Solver:
    """For these zenith angles, of the sun and of the instrument alike, and relative azimuths.

    Angles are in degrees, and an azimuth of 0 has the sun behind the instrument.
    """

    def __init__(self, zenith: Floats, azimuth: Floats) -> None:
        points, weights = np.polynomial.legendre.leggauss(STREAMS // 2)
        self._beams = zenith.size
        self._cosine = np.r_[np.cos(np.radians(zenith)), (points + 1) / 2]
        self._weight = np.r_[np.full(zenith.size, _NEGLIGIBLE), weights / 2]
        order = np.arange(AZIMUTH_TERMS)[:, None]
        self._harmonics = np.where(order, 2, 1) * np.cos(order * np.radians(180 - azimuth))
        self._smoke = _smoke_phase(self._cosine, self._weight)
        self._air = _air_phase(self._cosine)

    def solve(
        self,
        air: Floats,
        smoke: Floats,
        single_scattering_albedo: float,
        albedos: Floats,
        *,
        sunbeam: bool = False,
    ) -> tuple[Floats, Floats]:
        """Reflectance [albedo, sun, view, azimuth], and box air mass factors [..., layer edge].

        `air` and `smoke` are the layers' optical depths, from the ground up. With `sunbeam`, the
        factors count only the path of sunlight that has not yet been scattered.
        """
        size, depth = self._cosine.size, air + smoke
        smoky = np.multiply.outer(smoke * single_scattering_albedo, self._smoke)
        scattering = np.multiply.outer(air, self._air)
        scattering[..., :size, :size] += smoky[:, :, :_AIR_TERMS]
        reflection, transmission = self._layers(depth, scattering)

        # The ground reflects into the first azimuth term only.
        isotropic = np.r_[np.sqrt(2 * self._weight * self._cosine), np.zeros(size)]
        ground = np.multiply.outer(albedos, np.outer(isotropic, isotropic))
        mean = self._add(reflection[:, :1], transmission[:, :1], ground, sunbeam)
        others = np.concatenate(
            [
                self._add(reflection[:, 1:], transmission[:, 1:], 0.0, sunbeam),
                self._add(*self._layers(depth, smoky[:, :, _AIR_TERMS:]), 0.0, sunbeam),
            ]
        )
        both = mean[:, :, :, None] + np.einsum("msvk,ma->svak", others, self._harmonics[1:])
        return both[..., 0], both[..., 1:] / both[..., :1]

    def _directions(self, size: int) -> tuple[Floats, Floats]:
        """The cosine and the weight of each row of a matrix, with or without polarisation."""
        return np.resize(self._cosine, size), np.resize(self._weight, size)

    def _layers(self, depth: Floats, scattering: Floats) -> tuple[Floats, Floats]:
        """Reflection and transmission [layer, term, direction, direction] of even layers.

        `scattering` [layer, onward or back, term, direction, direction] is the phase matrix times
        the optical depth of scattering.
        """
        cosine, weight = self._directions(scattering.shape[-1])
        unit, scale = np.eye(cosine.size), np.sqrt(weight / cosine / 2)
        doublings = np.ceil(np.log2(np.maximum(depth / _THIN, 1)))
        half = 0.5 ** (doublings + 1)[:, None, None, None]
        onward, back = np.moveaxis(scattering * np.outer(scale, scale), 1, 0)
        loss = depth[:, None, None, None] * unit / cosine - onward
        # The trapezoidal rule across a thin layer, for the sum and the difference of up and down.
        even = np.linalg.inv(unit + half * (loss - back))
        odd = np.linalg.inv(unit + half * (loss + back))
        reflection, transmission = even - odd, even + odd - unit
        for step in range(int(doublings.max())):
            thin = doublings > step
            r, t = reflection[thin], transmission[thin]
            through = t @ np.linalg.inv(unit - r @ r)
            reflection[thin], transmission[thin] = r + through @ r @ t, through @ t
        return reflection, transmission

    def _add(
        self, reflection: Floats, transmission: Floats, ground: Floats | float, sunbeam: bool
    ) -> Floats:
        """[term, sun, view, 1 + edge]: the reflectance, then its loss to absorption there."""
        cosine, weight = self._directions(reflection.shape[-1])
        unit = np.eye(cosine.size)
        below, passing = [ground + np.zeros_like(reflection[0])], []
        for r, t in zip(reflection, transmission, strict=True):
            passing.append(np.linalg.solve(unit - r @ below[-1], t))
            below.append(r + t @ below[-1] @ passing[-1])

        beams = (unit / np.sqrt(2 * weight * cosine))[:, : self._beams]
        down = [np.broadcast_to(beams, (len(below[0]), *beams.shape))]
        for matrix in reversed(passing):
            down.insert(0, matrix @ down[0])
        up = np.array(below) @ down
        paths = np.array(down) / cosine[:, None]
        loss = (paths * (beams > 0)).mT @ up if sunbeam else paths.mT @ up + up.mT @ paths
        return np.stack([beams.T @ up[-1], *loss], axis=-1)


def _smoke_phase(cosine: Floats, weight: Floats) -> Floats:
    """[onward or back, term, direction, direction]."""
    sine = np.sqrt(1 - cosine**2)
    around = np.multiply.outer(np.cos(np.arange(256) * np.pi / 128), np.outer(sine, sine))
    angle = np.array([around + sign * np.outer(cosine, cosine) for sign in (1, -1)])
    phase = (1 - ASYMMETRY**2) / (1 + ASYMMETRY**2 - 2 * ASYMMETRY * angle) ** 1.5
    terms = np.fft.rfft(phase, axis=1, norm="forward").real[:, :AZIMUTH_TERMS].copy()
    # What the quadrature misses of the forward peak goes straight on, so that no light is lost.
    terms[0] += np.diag((2 - terms[:, 0].sum(axis=0) @ weight) / weight) * (weight > _NEGLIGIBLE)
    return terms


def _air_phase(cosine: Floats) -> Floats:
    """[onward or back, term, direction, direction], with intensities before polarised parts."""
    square, sine = cosine**2, np.sqrt(1 - cosine**2)
    vectors = np.array(
        [
            np.r_[(3 * square - 1) / 2, 1.5 * sine**2],
            np.sqrt(1.5) * np.r_[cosine * sine, sine * np.sqrt(1 + square)],
            np.sqrt(0.375) * np.r_[sine**2, np.sqrt((1 + square) ** 2 + 4 * square)],
        ]
    )
    strength = (1 - DEPOLARISATION) / (2 + DEPOLARISATION)
    onward = strength * vectors[:, :, None] * vectors[:, None, :]
    onward[0, : cosine.size, : cosine.size] += 1
    return np.array([onward, onward * np.array([1, -1, 1])[:, None, None]])
