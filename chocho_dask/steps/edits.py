"""Noticing what a user has edited in air mass factors, so that no edit passes without an effect.

The result of `air_mass_factors` holds, for each pixel, the factor as it was computed and checksums
of its inputs and profiles. Being variables, these stay true through slicing, saving and `concat`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.products.layout import COLUMN, FACTOR
from chocho_dask.formats.products.metadata import AS_COMPUTED, INPUTS_CHECKSUM, PROFILES_CHECKSUM
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block, Made, Supplied
from chocho_dask.steps.datasets import blocks_of, forms, new_dataset, source_of, take

if TYPE_CHECKING:
    import xarray as xr

_KERNEL, _SLANT = "averaging_kernel", "glyoxal_slant_column_corrected"
_PROFILES = (_KERNEL, "glyoxal_profile_apriori", "glyoxal_profile_apriori_pressure")
#: The attribute of a checksum that names the variables which it covers.
_COVERS = "variables"


def with_checksums(
    factors: xr.Dataset, results: Iterable[str], inputs: Iterable[str]
) -> xr.Dataset:
    """The air mass factors with checksums added, by which `take_factors` notices an edit."""
    results, inputs = list(results), sorted(x for x in inputs if x in factors.variables)
    plan = graphs.plan(_add_checksums, take(factors, [*results, *inputs]), inputs)
    # The results are made anew with the checksums, so that one task computes them all.
    added = forms(factors, [*results, AS_COMPUTED, INPUTS_CHECKSUM, PROFILES_CHECKSUM])
    arrays = graphs.lazy_results("air_mass", plan, blocks_of(factors), added)
    checked = new_dataset(arrays, factors.attrs, factors, list(factors.variables))
    checked.variables[INPUTS_CHECKSUM].attrs[_COVERS] = " ".join(inputs)
    return checked


def _add_checksums(block: Block, inputs: list[str]) -> dict[str, Array]:
    sources = {AS_COMPUTED: [FACTOR], INPUTS_CHECKSUM: inputs, PROFILES_CHECKSUM: _PROFILES}
    needed = dict.fromkeys(x for name in block.names for x in sources.get(name, [name]))
    values = block.read(*needed, wanted=block.wanted)
    for name in sources.keys() & block.names:
        own = [values[x] for x in sources[name]]
        values[name] = own[0].copy() if name == AS_COMPUTED else _checksum(own)
    return values


def _checksum(arrays: Sequence[Array]) -> Floats:
    """[scanline, row] a checksum of 23 bits. It is float32, so `Dataset.where` keeps its type."""
    total = np.zeros(arrays[0].shape[:2], np.uint32)
    for array in arrays:
        # A file or a processor may store NaN in other bits.
        bits = np.where(np.isnan(array), np.float32(-1), array.astype("f4")).view(np.uint32)
        layers = bits.reshape(*total.shape, -1)
        weights = np.arange(1, 2 * layers.shape[-1], 2, dtype=np.uint32)
        total = (total + layers @ weights) * np.uint32(2654435761)
    return (total >> 9).astype(np.float32)


def take_factors(
    factors: xr.Dataset, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, graphs.Data]:
    """As `take`. Where the factor alone has been edited, the averaging kernel follows it.

    An edit of the inputs or the profiles alone would not reach the columns, so it is refused: at
    once if the factors are in memory, and else when they are computed.
    """
    arrays = take(factors, required, optional)
    if not {FACTOR, AS_COMPUTED, INPUTS_CHECKSUM} <= set(factors.variables):
        return arrays
    inputs = str(factors.variables[INPUTS_CHECKSUM].attrs.get(_COVERS, "")).split()
    covered = {INPUTS_CHECKSUM: inputs}
    if _KERNEL in arrays:
        covered[PROFILES_CHECKSUM] = list(_PROFILES)
    return _checked(factors, arrays, covered)


def take_if_profiles_unedited(factors: xr.Dataset, name: str) -> dict[str, graphs.Data]:
    """As `take`, for making the factors anew, which would lose an edit of their profiles alone.

    Such an edit is refused: at once if the factors are in memory, and else when `name` is computed.
    """
    arrays = take(factors, [name])
    if not {FACTOR, AS_COMPUTED, PROFILES_CHECKSUM, *_PROFILES} <= set(factors.variables):
        return arrays
    return _checked(factors, arrays, {PROFILES_CHECKSUM: list(_PROFILES)})


def _checked(
    factors: xr.Dataset, arrays: dict[str, graphs.Data], covered: dict[str, list[str]]
) -> dict[str, graphs.Data]:
    """The arrays, behind a check of the variables that are `covered` by each checksum."""
    covered = {k: x for k, x in covered.items() if x and {k, *x} <= set(factors.variables)}
    names = [FACTOR, AS_COMPUTED, *covered, *(name for own in covered.values() for name in own)]
    checked, source = take(factors, names), source_of(factors)
    if _have_their_recipe(checked):
        return arrays
    if all(isinstance(array, np.ndarray) for array in checked.values()):
        _check({name: np.asarray(array) for name, array in checked.items()}, covered, source)
    plan = graphs.plan(_follow_edits, arrays | checked, names, covered, source)
    return dict(graphs.lazy_results("air_mass", plan, blocks_of(factors), forms(factors, arrays)))


def _have_their_recipe(arrays: Mapping[str, graphs.Data]) -> bool:
    """Whether all are still the very arrays that `with_checksums` read or made."""
    if (made := graphs.made_by(arrays[AS_COMPUTED])) is None:
        return False
    recipe = made[0].recipe
    for name, array in arrays.items():
        own = graphs.made_by(array)
        origin = Made(own[0].recipe, own[1]) if own else Supplied(getattr(array, "name", ""))
        if origin not in (Made(recipe, name), recipe.inputs.get(name)):
            return False
    return True


def _follow_edits(
    block: Block, names: list[str], covered: dict[str, list[str]], source: str
) -> dict[str, Array]:
    values = block.read(*dict.fromkeys([*block.names, *names]), wanted=block.wanted)
    own_profiles = _check(values, covered, source, block.wanted)
    if _KERNEL in block.names:
        # The kernel is each layer's box air mass factor over the pixel's air mass factor.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = values[AS_COMPUTED] / values[FACTOR]
        follows = _edited(values) & ~own_profiles & np.isfinite(ratio)
        values[_KERNEL] = values[_KERNEL] * np.where(follows, ratio, np.float32(1))[..., None]
    return values


def _check(
    values: Mapping[str, Array],
    covered: Mapping[str, Sequence[str]],
    source: str,
    wanted: Mask | None = None,
) -> Mask:
    """Refuse edits that the factors do not reflect, and tell where the profiles were edited."""
    used = np.isfinite(values[FACTOR]) & (True if wanted is None else wanted)
    differs = {
        name: used & (_checksum([values[x] for x in own]) != values[name])
        for name, own in covered.items()
    }
    causes = {
        INPUTS_CHECKSUM: "give it to air_mass_factors again, which computes them from the edit",
        PROFILES_CHECKSUM: "name another profile under [amf], or use apply_kernels",
    }
    # If the factors were edited too, the user is taken to have adjusted them to the other edits.
    for name in () if (used & _edited(values)).any() else covered:
        if differs[name].any():
            raise InputError(
                source,
                f"one of {', '.join(covered[name])} was edited in the result of air_mass_factors, "
                f"which leaves the factors as they were; {causes[name]}",
            )
    return np.asarray(differs.get(PROFILES_CHECKSUM, np.zeros_like(used)))


def _edited(values: Mapping[str, Array]) -> Mask:
    return np.asarray(np.isfinite(values[FACTOR]) & (values[FACTOR] != values[AS_COMPUTED]))


def count_edited(l2: Mapping[str, Array], source: str) -> int:
    """The pixels of a block of L2 variables whose factor is not the one that was computed."""
    if not {AS_COMPUTED, FACTOR} <= l2.keys() or not (edited := _edited(l2)).any():
        return 0
    if _SLANT in l2:
        column, slant = l2[COLUMN][edited], l2[_SLANT][edited]
        old, new = (np.abs(column * l2[x][edited] - slant) for x in (AS_COMPUTED, FACTOR))
        if ((old < 1e-6 * np.abs(slant)) & (new > 1e-4 * np.abs(slant))).any():
            raise InputError(
                source,
                f"{FACTOR} was edited, but not the column that was divided by it. Edit it in the "
                "result of air_mass_factors and call vertical_columns again, so that the column, "
                "its errors and the averaging kernel follow",
            )
    return int(edited.sum())
