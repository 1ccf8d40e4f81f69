"""Writes a smoke table as a sum of products, by alternating least squares.

The table's axes form three groups: five for the atmosphere, four for the surface and the angles,
and one for the values. Each group is first reduced to its leading singular vectors, which makes a
sweep over all axes take milliseconds.
"""

import functools
import math

import numpy as np
from adding import Floats

_GROUPS = _ATMOSPHERE, _GEOMETRY, _VALUES = range(5), range(5, 9), range(9, 10)
_SINGULAR_VECTORS = 128, 128, 16
_SWEEPS = 600
#: Keeps the products from growing large and cancelling each other.
_DAMPING = 1e-6


def decomposed(table: Floats, weights: list[Floats], products: int) -> list[Floats]:
    """For each axis of the table, its factors [node, product]. The table is overwritten.

    `weights` say for each axis how much its nodes count.
    """
    spread = np.ix_(*weights)
    table *= math.prod(spread[:5]).astype(table.dtype)
    table *= math.prod(spread[5:]).astype(table.dtype)
    bases, core = _reduced(table)
    random = np.random.default_rng(448)
    factors = [random.normal(size=(size, products)) / np.sqrt(size) for size in table.shape]
    before = factors
    for sweep in range(_SWEEPS):
        # Each sweep starts ahead of the last one's result, which converges several times as fast.
        momentum = min(sweep / 100, 0.9)
        ahead = [x + momentum * (x - y) for x, y in zip(factors, before, strict=True)]
        before, factors = factors, _swept(ahead, bases, core, max(0.01 * 0.98**sweep, _DAMPING))
    return [x / weight[:, None] for x, weight in zip(factors, weights, strict=True)]


def _reduced(table: Floats) -> tuple[dict[range, Floats], Floats]:
    """Each group's singular vectors, and the table [value, atmosphere, geometry] in those."""
    core = table.reshape([math.prod(table.shape[axis] for axis in group) for group in _GROUPS])
    bases = {}
    for group, size in zip(_GROUPS, _SINGULAR_VECTORS, strict=True):
        matrix = core.reshape(len(core), -1)
        bases[group] = np.linalg.eigh((matrix @ matrix.T).astype(float))[1][:, -size:].astype(
            core.dtype
        )
        core = np.tensordot(core, bases[group], (0, 0))
    return bases, np.ascontiguousarray(np.moveaxis(core, -1, 0))


def _swept(
    factors: list[Floats], bases: dict[range, Floats], core: Floats, damping: float
) -> list[Floats]:
    """Solve for the factors of each axis in turn, with those of the others held fixed."""
    factors = [x / np.linalg.norm(x, axis=0) for x in factors]
    grams, sizes = [x.T @ x for x in factors], np.ones(factors[0].shape[1])

    def reduced(group: range) -> Floats:
        return bases[group].T @ _all_products([factors[axis].astype(core.dtype) for axis in group])

    def improve(group: range, target: Floats) -> None:
        target = bases[group] @ target
        for axis in group:
            later = _all_products([np.ones_like(target[:1]), *factors[axis + 1 : group.stop]])
            target = target.reshape(len(factors[axis]), *later.shape)
            gram = functools.reduce(np.multiply, grams[:axis] + grams[axis + 1 :])
            gram += damping * np.eye(len(gram))
            solved = np.linalg.solve(gram, np.einsum("nlp,lp->pn", target, later)).T
            sizes[:] = np.linalg.norm(solved, axis=0)
            factors[axis] = solved / sizes
            grams[axis] = factors[axis].T @ factors[axis]
            target = np.einsum("nlp,np->lp", target, factors[axis])

    values = reduced(_VALUES)
    improve(_ATMOSPHERE, np.einsum("vap,vp->ap", core @ reduced(_GEOMETRY), values))
    rest = core.mT @ reduced(_ATMOSPHERE)
    improve(_GEOMETRY, np.einsum("vgp,vp->gp", rest, values))
    improve(_VALUES, np.einsum("vgp,gp->vp", rest, reduced(_GEOMETRY)))
    return [*factors[:-1], factors[-1] * sizes]


def _all_products(factors: list[Floats]) -> Floats:
    """[every combination of the axes' nodes, product]."""
    return functools.reduce(lambda x, y: (x[:, None] * y).reshape(-1, y.shape[1]), factors)
