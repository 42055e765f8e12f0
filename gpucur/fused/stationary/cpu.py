"""Stationary kernels on NumPy."""

import functools
import importlib
import itertools
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, threads
from gpucur.fused.stationary import EXPANSION_LIMIT, Radial
from gpucur.fused.stationary import expansion as any_expansion
from gpucur.fused.stationary.formula import FAR, Formula, steps

#: A tile stays in a core's own cache.
_HEIGHT, _WIDTH = 128, 512
#: Entries from which a product repays importing Numba. The size alone decides, so that a call
#: gives the same bits whatever ran before it.
_COMPILED_FROM = 5 * 10**7


def apply_formula(negated: Array, shape: Array, formula: Formula) -> Array:
    """Each step overwrites an operand that no later one reads."""
    program = steps(formula)
    values = [negated, shape]
    last = {x: i for i, (_, operands) in enumerate(program) for x in operands if type(x) is int}
    for i, (name, operands) in enumerate(program):
        arrays = [values[x] if isinstance(x, int) else x for x in operands]
        if name == "together":
            return tuple(arrays)
        spent = (values[x] for x in operands if isinstance(x, int) and x != 1 and last[x] == i)
        out = next((X for X in spent if np.shape(X) == negated.shape), None)
        if name == "root":
            out = np.abs(arrays[0], out=out)
            name = "sqrt"
            arrays = [np.minimum(out, FAR, out=out)]
        if name == "reciprocal":
            arrays = [np.where(arrays[0] == 0, np.inf, arrays[0])]
        values.append(getattr(np, name)(*arrays, out=out))
    return values[-1]


def expansion(X: Array, Y: Array, centre: Array, weights: Array) -> Any:
    """A feature at a time: NumPy's loops are slow along a short axis."""
    if X.ndim > 2 or X.shape[1] > 64:
        return NotImplemented
    left, right = (np.ones((Z.shape[1] + 2, len(Z)), X.dtype) for Z in (X, Y))
    for Z, side, squares in ((X, left, left[-2]), (Y, right, right[-1])):
        scaled = side[:-2]
        scaled[...] = Z.T
        scaled -= centre.T
        scaled *= weights.T
        np.einsum("ij,ij->j", scaled, scaled, out=squares)
    left[:-2] *= 2
    left[-2:] *= -1
    return left.T, right.T


def distances(X: Array, Y: Array, weights: Array, power: int) -> Array:
    from scipy.spatial.distance import cdist

    if X.ndim > 2:
        return NotImplemented
    # Scaling by powers of two is exact, so far-out points keep their differences.
    mantissas, exponents = np.frexp(np.asarray(weights[0], float))
    P, Q = (np.ldexp(np.asarray(Z, float), exponents) for Z in (X, Y))
    metric = "cityblock" if power == 1 else "sqeuclidean"
    return NUMPY.cast(cdist(P, Q, metric, w=mantissas**power), X.dtype)


def stationary_product(X: Array, Y: Array, radial: Radial, rows: Array) -> Array:
    m = X.shape[-2]
    n = Y.shape[-2]
    if X.ndim > 2 or rows.ndim > 2 or m * n < _HEIGHT * _WIDTH:
        return NotImplemented
    tiles = _Tiles(X, Y, radial, _numba_loops() if m * n >= _COMPILED_FROM else None)
    # With many vectors the products outweigh the kernel, and symmetry saves none of them.
    symmetric = X is Y and len(rows) <= 32
    columns = np.ascontiguousarray(rows.T)
    out = np.zeros((m, len(rows)), rows.dtype)

    def strip(number: int) -> tuple[int, Array]:
        """What a strip of rows, and its mirror image, add to the product from a row on."""
        first = number * _HEIGHT
        own = slice(first, min(first + _HEIGHT, m))
        buffer = np.empty(_HEIGHT * _WIDTH, X.dtype)
        added = np.zeros(((m if symmetric else own.stop) - first, len(rows)), rows.dtype)
        sums = added[: own.stop - first]
        starts = (first, *range(own.stop, n, _WIDTH)) if symmetric else range(0, n, _WIDTH)
        for start, stop in itertools.pairwise((*starts, n)):
            tile = tiles.tile(own, slice(start, stop), buffer)
            sums += tile.dot(columns[start:stop])
            if symmetric and start != first:
                added[start - first : stop - first] = tile.T.dot(columns[own])
        return first, added

    def collect(result: tuple[int, Array]) -> None:
        out[result[0] : result[0] + len(result[1])] += result[1]

    threads.run_all(strip, -(-m // _HEIGHT), collect)
    return out.T


@functools.cache
def _numba_loops() -> Any:
    """None if Numba is missing or switched off, or cannot read or write its cache."""
    try:
        return importlib.import_module("gpucur.fused.stationary.numba")
    except Exception:  # Its compiler, pickle and the file system each raise their own.
        return None


class _Tiles:
    """The points, prepared once for all the tiles of their kernel matrix."""

    def __init__(self, X: Array, Y: Array, radial: Radial, compiled: Any) -> None:
        self.X, self.Y, self.radial, self.compiled = X, Y, radial, compiled
        self.left, self.right = any_expansion(X, Y, radial.centre, radial.weights)
        limit = EXPANSION_LIMIT[8 * X.itemsize]
        self.far = ~(self.left[:, -2] >= -limit), ~(self.right[:, -1] <= limit)
        self.right = np.ascontiguousarray(self.right.T)
        if compiled:
            self.features, self.scales = np.array(Y.T, order="C"), np.array(radial.weights[0])
            self.program = compiled.program(radial.profile.value, radial.shape, X.dtype)

    def tile(self, down: slice, across: slice, buffer: Array) -> Array:
        X = self.X[down]
        compiled = self.compiled
        profile = self.radial.profile
        out = buffer[: len(X) * (across.stop - across.start)].reshape(len(X), -1)
        if profile.expandable and not (self.far[0][down].any() and self.far[1][across].any()):
            np.matmul(self.left[down], self.right[:, across], out=out)
        elif compiled:
            compiled.negated_distances(
                np.array(X, order="C"), self.features, across.start, self.scales, profile.power, out
            )
        else:
            np.negative(distances(X, self.Y[across], self.radial.weights, profile.power), out=out)
        if not compiled:
            return apply_formula(out, self.radial.shape, profile.value)
        compiled.run(out.reshape(-1), *self.program)
        return out
