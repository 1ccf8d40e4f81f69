"""From the realistic scene's atmosphere to the numbers that the forward model makes spectra of.

At each wavelength, ln R is a polynomial in the gases' cross-sections, whose coefficients change
slowly with the wavelength. So they are computed at a few WAVELENGTHS only. The forward model takes
each gas's slant column at 448 nm. All the rest is small or smooth, and becomes a sum of fixed
`residual_shapes`, each times a number for the pixel.
"""

from itertools import permutations

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.simulate import transfer
from chocho_dask.simulate.atmosphere import Atmosphere
from chocho_dask.simulate.scene import Fields

WAVELENGTHS = np.array([405.0, 430, 448, 466, 492])
_MIDDLE = 2

_NO2 = "NO2_296K"
#: Each gas's slant column in the true state.
_SLANT_COLUMNS = {
    "glyoxal": "glyoxal_slant_column",
    "O3": "ozone",
    "NO2_220K": "stratospheric_no2",
    _NO2: "tropospheric_no2",
    "H2O": "water_vapour",
    "O4": "o4",
}
#: The products of cross-sections that matter. Strong absorption shortens every gas's light path.
_PRODUCTS = [
    (),
    *((gas,) for gas in _SLANT_COLUMNS),
    *((gas, _NO2) for gas in ("glyoxal", _NO2, "H2O", "O4")),
    *((gas, gas) for gas in ("glyoxal", "H2O")),
    *((gas, _NO2, _NO2) for gas in ("glyoxal", _NO2)),
]
#: Typical cross-sections in the fit window. They are the units here, so that products stay near 1.
_UNITS = {"glyoxal": 2e-19, "O3": 2e-22, "NO2_220K": 5e-19, _NO2: 5e-19, "H2O": 1e-26, "O4": 1e-47}

#: The share of Rayleigh scattering that is rotational Raman scattering.
_RAMAN = 0.035
#: The relative step of the derivatives in albedo and in the air's optical depth.
_STEP = 0.01
#: The NO2 product takes a cloud for a Lambertian surface of this albedo.
_CLOUD_ALBEDO = 0.8


def residual_shapes(grid: Floats, cross_sections: dict[str, Floats], ground: Floats) -> Floats:
    """[shape, grid] Multiplied by a pixel's `residual`, these add up to the rest of its ln R.

    `ground` is `ground_absorbers`. Only what the WAVELENGTHS miss of them is left to add here.
    """
    weights = transfer.lagrange(WAVELENGTHS, grid).T
    scaled = {gas: cross_sections[gas] / unit for gas, unit in _UNITS.items()}
    products = [np.prod([np.ones(grid.size), *(scaled[x] for x in y)], axis=0) for y in _PRODUCTS]
    missed = ground - at_wavelengths(grid, ground) @ weights
    return np.asarray((np.array([*products, *missed])[:, None] * weights).reshape(-1, grid.size))


def at_wavelengths(grid: Floats, spectra: Floats) -> Floats:
    return np.array([np.interp(WAVELENGTHS, grid, spectrum) for spectrum in spectra])


def light(air: Atmosphere, ground: Floats) -> Fields:
    """The pixels' reflectance at 448 nm, slant columns, Raman share and residual.

    `ground` is `ground_absorbers` at the WAVELENGTHS.
    """
    albedo = air.albedo[:, None] * np.exp(-air.ground.T @ ground)
    reflectance, darker, denser = _reflectances(air, albedo)
    terms = transfer.logarithm_terms(reflectance)
    coefficients = {product: _coefficient(product, terms, air.gases) for product in _PRODUCTS}

    middle = reflectance[:, _MIDDLE, 0]
    coefficients[()] -= np.log(middle)[:, None]
    fields = {"reflectance": middle}
    slopes = {gas: _slope(gas, coefficients) for gas in _SLANT_COLUMNS}
    for gas, name in _SLANT_COLUMNS.items():
        fields[name] = -slopes[gas] / _UNITS[gas]
        coefficients[gas,] -= slopes[gas][:, None]
    by_ground = air.ground[..., None] * np.log(darker / reflectance[..., 0]) / _STEP
    fields["residual"] = np.concatenate([*coefficients.values(), *by_ground], axis=1)

    # More air scatters more light both into and out of the paths that reach the instrument. What
    # it takes out is what as much absorption would, so the two give the number of scatterings.
    air_path = terms[:, _MIDDLE, 1 : 1 + transfer.SLABS] @ np.diff(transfer.EDGES)
    depth = transfer.SEA_LEVEL_DEPTH * air.surface_pressure / 101325
    fields["raman_share"] = _RAMAN * (np.log(denser / middle) / _STEP + depth * air_path)
    return fields


def effective_cloud(air: Atmosphere, reflectance: Floats, stated_albedo: Floats) -> Fields:
    """The cloud that the NO2 product would find: the Lambertian one that explains the brightness.

    As in that product, smoke counts as cloud, and so does ground brighter than its stated albedo.
    """
    # Roughly how much each sky brightens a pixel, and the pressure in the middle of its particles.
    brightening = {"clear": 1e-3, "low_cloud": 1.0, "thin_cloud": 0.15}
    weights = [share * brightening.get(sky, 0.1 * air.smoke) for sky, share in air.skies.items()]
    slabs = [transfer.SKIES[sky].slab for sky in air.skies]
    levels = (transfer.EDGES[1:] + transfer.EDGES[:-1])[slabs] / 2
    pressure = air.surface_pressure * (levels @ weights) / np.sum(weights, axis=0)

    rayleigh = np.stack([air.surface_pressure, pressure], axis=1) / 101325
    albedo = np.stack([stated_albedo, np.full(pressure.shape, _CLOUD_ALBEDO)], axis=1)
    sky = transfer.reflector("clear", air.angles, rayleigh, 0 * rayleigh)
    clear, cloudy = sky.over(albedo)[..., 0].T
    fraction = ((reflectance - clear) / np.maximum(cloudy - clear, 0.1)).clip(0, 1)
    return {
        "effective_cloud_fraction": fraction,
        "cloud_pressure": pressure,
        "cloud_radiance_fraction": np.minimum(fraction * cloudy / reflectance, 1),
    }


def _reflectances(air: Atmosphere, albedo: Floats) -> tuple[Floats, Floats, Floats]:
    """Of all skies together: R [pixel, wavelength, run]; R without absorption over slightly darker
    ground [pixel, wavelength]; and that at 448 nm in slightly denser air [pixel].
    """
    cases = [*range(WAVELENGTHS.size), _MIDDLE]
    rayleigh = transfer.rayleigh_depth(air.surface_pressure, WAVELENGTHS[cases])
    rayleigh[:, -1] *= np.exp(_STEP)
    albedo = albedo[:, cases]
    total, darker = np.zeros((*albedo.shape, len(transfer.TERMS))), np.zeros(albedo.shape)
    for name, share in air.skies.items():
        if (under := share > 0).any():
            colour = (448 / WAVELENGTHS[cases]) ** transfer.SKIES[name].angstrom
            smoke = np.outer(air.smoke[under], colour)
            sky = transfer.reflector(name, air.angles[:, under], rayleigh[under], smoke)
            total[under] += share[under, None, None] * sky.over(albedo[under])
            clean = transfer.Reflector(*(term[..., :1] for term in sky))
            darker[under] += share[under, None] * clean.over(albedo[under] / np.exp(_STEP))[..., 0]
    return total[:, :-1], darker[:, :-1], total[:, -1, 0]


def _coefficient(product: tuple[str, ...], terms: Floats, gases: dict[str, Floats]) -> Floats:
    """[pixel, wavelength] That of a product of cross-sections in ln R."""
    total = np.zeros(terms.shape[:2])
    for at, slabs in enumerate(transfer.TERMS):
        if len(slabs) == len(product):
            for order in sorted(set(permutations(product))):
                depths = [gases[x][slab] * _UNITS[x] for x, slab in zip(order, slabs, strict=True)]
                total += terms[..., at] * np.prod(depths, axis=0)[..., None]
    return total


def _slope(gas: str, coefficients: dict[tuple[str, ...], Floats]) -> Floats:
    """The derivative of ln R at 448 nm in a gas's cross-section, under NO2's typical absorption."""
    return np.asarray(
        sum(
            product.count(gas) * values[:, _MIDDLE]
            for product, values in coefficients.items()
            if product[:1] == (gas,) and set(product[1:]) <= {_NO2}
        )
    )
