"""Random projections of a matrix's rows."""

import math
from typing import Any

import numpy as np

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.backends.workers import known_size
from gpucur.fused import fusible
from gpucur.fused.sparse_product import SparseSketch
from gpucur.matrices import Matrix, map_rows

#: Up to this many rows, a dense product costs no more than a sparse one.
_DENSE_ROWS = 64


def gaussian_sketch(A: Matrix, size: int, random: Random) -> Array:
    """`G @ A` for a Gaussian `G` with `E[G^T G] = I`."""
    G = random.normal((size, A.shape[-2]), A.backend.real_dtype(A.dtype)) / math.sqrt(size)
    return A.premultiply(A.backend.cast(G, A.dtype))


def sparse_sign_sketch(A: Matrix, size: int, random: Random) -> Array:
    """`S @ A` for an `S` with `E[S^T S] = I` and 8 random signs in each column."""
    S, _ = _sparse(A, size, 8, random)
    return A.sketch(S._replace(weights=A.backend.xp.sign(S.weights) / math.sqrt(8)))


def trigonometric_sketch(A: Matrix, size: int, random: Random) -> Array:
    """`S @ A` for random signs, the Hartley transform, and `size` of its outputs at random."""
    backend = A.backend
    m = A.shape[-2]
    xp = backend.xp
    # Zero padding lets `size` exceed m.
    length = max(m, size)
    draws = random.uniform((m + length,), backend.real_dtype(A.dtype))
    signs = (2 * backend.cast(draws[:m] < 0.5, draws.dtype) - 1) / math.sqrt(size)
    kept = backend.largest(draws[m:], size)

    def columns(block: Array, _: Any) -> Array:
        signed = backend.cast(block * signs, xp.result_type(A.dtype, xp.complex64))
        spectrum = xp.fft.fft(signed, n=length, axis=-1)
        ahead, behind = (xp.take(spectrum, k, axis=-1) for k in (kept, (length - kept) % length))
        hartley = ((1 + 1j) * ahead + (1 - 1j) * behind) / 2
        return backend.cast(
            hartley if backend.is_complex(A.dtype) else xp.real(hartley), A.dtype
        ).mT

    return map_rows(A.T, columns, least=16)


def row_space_sketch(A: Matrix, size: int, random: Random) -> Array:
    """The cheapest `size` random combinations of rows that capture A's leading row space.

    A sparse sketch with two entries a column keeps dominant rows independent as long as they are
    fewer than half its rows. So it has `3 * size` rows, which a small dense matrix then mixes.
    Its values are continuous because signs could cancel where two rows collide.
    """
    if size <= _DENSE_ROWS or A.shape[-2] < 8 * size:
        return gaussian_sketch(A, size, random)
    S, spare = _sparse(A, 3 * size, 2, random, spare=3 * size * size)
    mix = A.backend.xp.reshape(spare, (size, 3 * size)) * (1.6 / math.sqrt(size))
    return A.sketch(S._replace(mix=A.backend.cast(mix, A.dtype)))


def _sparse(
    A: Matrix, size: int, per_column: int, random: Random, spare: int = 0
) -> tuple[SparseSketch, Array]:
    """A sketch with weights of size 0.5 to 1, and `spare` more numbers from [-1, 1).

    All come from one draw, because each draw adds to JAX's compile time.
    """
    backend = A.backend
    m = A.shape[-2]
    xp = backend.xp
    shape = (-(-m // size), per_column, size)
    entries = known_size(shape)
    draws = random.uniform((2 * entries + spare + 1,), backend.real_dtype(A.dtype))
    keys, values = xp.unstack(xp.reshape(draws[: 2 * entries], (2, *shape)))
    order = xp.argsort(keys, axis=-1, stable=False)
    blocks = backend.arange(shape[0])
    sources, weights, spares = _entries(order, blocks, values, draws[2 * entries : -1], size, m)
    return SparseSketch(sources, weights), spares


@fusible
def _entries(
    order: Array, blocks: Array, values: Array, spares: Array, size: int, m: int
) -> tuple[Array, ...]:
    xp = backend_of(order).xp
    sources = order + size * blocks[:, None, None]
    weights = xp.where(values < 0.5, values - 1, values)
    return sources, xp.where(sources < m, weights, 0.0), 2 * spares - 1


def fixed_probes(backend: Backend, count: int, length: int, dtype: Any) -> Array:
    """Rows that look random, with entries of variance 1, and are the same in every call.

    Each is the Kronecker product of two short vectors (Bujanovic and Kressner, 2021). Those are
    drawn on the host, so JAX compiles no generator.
    """
    width = math.isqrt(length - 1) + 1
    draws = np.random.default_rng(length).uniform(-1, 1, (2, count, width))
    draws = (draws + np.sign(draws)) * math.sqrt(3 / 7)
    left, right = backend.xp.unstack(backend.asarray(draws, backend.real_dtype(dtype)))
    rows = backend.xp.reshape(left[..., None] * right[:, None, :], (count, -1))
    return backend.cast(rows[:, :length], dtype)
