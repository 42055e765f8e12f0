"""JAX's small factorisations, made safe to batch and to differentiate.

LAPACK stores matrices by columns, and XLA by rows. A real transposition is slow to compile, so each
routine factors the transpose, which costs nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpucur.backends.control import Array
from gpucur.backends.jax_sharding import item_by_item

_TINY = 10
#: Between these sizes, the CPU's compiler unrolls a transposition, which can take half a second.
_UNROLLED = 32, 160
_barrier: Any = lax.optimization_barrier


def _batch_safe(
    factorise: Callable[[Array], Any], tiny: Callable[[Array], Any] | None = None
) -> Callable[[Array], Any]:
    """On the CPU, call LAPACK for one matrix at a time, also under `vmap`.

    A batched call takes a thread of XLA's pool and then waits for the rest of the pool. With as
    many independent calls as threads, all wait for ever. Other devices keep the batched call.
    If given, `tiny` does the same without LAPACK, for matrices whose cost is mostly the call.
    """

    def on_cpu(X: Array) -> Any:
        return tiny(X) if tiny and X.shape[-1] <= _TINY else item_by_item(factorise, X)

    @jax.custom_batching.custom_vmap
    def safe(X: Array) -> Any:
        if X.ndim == 2:
            return factorise(X)
        return lax.platform_dependent(X, cpu=on_cpu, default=factorise)

    def batched(_: int, __: Any, X: Array) -> tuple[Any, Any]:
        results = safe(X)
        return results, jax.tree.map(lambda _: True, results)

    safe.def_vmap(batched)
    return safe


def unless_mapped(alone: Callable[..., Any], mapped: Callable[..., Any]) -> Callable[..., Any]:
    """`alone`; but under `vmap`, `mapped` of each item. They must not close over traced arrays."""
    function = jax.custom_batching.custom_vmap(alone)

    def batched(size: int, flags: Any, *arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(flags))
        with jax.default_matmul_precision("highest"):
            results = jax.vmap(mapped, axes, axis_size=size)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    function.def_vmap(batched)
    return function


def eye(size: int, dtype: Any) -> Array:
    """As a constant, a small one needs no kernel."""
    return jnp.asarray(np.eye(size, dtype=dtype)) if size <= 160 else jnp.eye(size, dtype=dtype)


def _adjoint(X: Array) -> Array:
    return X.conj().mT


def _by_rows(X: Array) -> Array:
    """The transpose of one of LAPACK's results."""
    return _pinned(X.mT)


def _lower(X: Array) -> Array:
    """`tril` of one of LAPACK's results. A product transposes it with nothing to compile."""
    size = X.shape[-1]
    if not _UNROLLED[0] < size <= _UNROLLED[1]:
        return jnp.tril(X)
    upper = _by_rows(X) * np.tri(size, dtype=X.dtype).T.copy()
    return jnp.matmul(upper.mT, eye(size, X.dtype), precision="highest")


def _by_columns(X: Array) -> Array:
    """The transpose, as LAPACK stores it."""
    return _pinned(X).mT


def _pinned(X: Array) -> Array:
    """`X`, stored by rows. XLA would otherwise move a transposition past it, and make it real."""
    *batch, m, n = X.shape
    flat: Array = _barrier(X.reshape(*batch, m * n))
    return flat.reshape(X.shape)


def _invert(L: Array) -> Array:
    identity = jnp.broadcast_to(eye(L.shape[-1], L.dtype), L.shape)
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    return _by_rows(solve(L, _by_columns(identity), transpose_a=True))


def _cholesky_by_lapack(G: Array) -> tuple[Array, Array]:
    # Above the diagonal, this still holds G.
    L = lax.linalg.cholesky_p.bind(_by_columns(G.conj()))
    return _lower(L), _invert(L)


def _cholesky_by_elimination(G: Array) -> tuple[Array, Array]:
    """Row operations turn `[G, I]` into `[L^H, inverse of L]`, for the whole batch at once."""
    size = G.shape[-1]
    rows = jnp.arange(size)[:, None]

    def step(i: Array, M: Array) -> Array:
        row = lax.dynamic_slice_in_dim(M, i, 1, -2)
        row = row / jnp.sqrt(lax.dynamic_slice_in_dim(row, i, 1, -1).real)
        below = jnp.where(rows > i, _adjoint(row[..., :size]), 0)
        return jnp.where(rows == i, row, M - below * row)

    identity = jnp.broadcast_to(jnp.eye(size, dtype=G.dtype), G.shape)
    M = lax.fori_loop(0, size, step, jnp.concatenate([G, identity], axis=-1))
    return jnp.tril(_adjoint(M[..., :size])), M[..., size:]


_cholesky_and_inverse = _batch_safe(_cholesky_by_lapack, _cholesky_by_elimination)
triangular_inverse = _batch_safe(_invert)
lu_permutation = _batch_safe(lambda X: lax.linalg.lu(X)[2])


@_batch_safe
def eigh(G: Array) -> Any:
    """The largest eigenvalue first."""
    vectors, values = lax.linalg.eigh(_by_columns(-G.conj()), symmetrize_input=False)
    return -values, _by_rows(vectors).mT


@_batch_safe
def lq(X: Array) -> Any:
    Q, R = lax.linalg.qr(_by_columns(X), full_matrices=False)
    return _by_rows(R), _by_rows(Q)


@_batch_safe
def _svd(X: Array) -> Any:
    """On CUDA the default is Jacobi's method, whose vectors are far less orthogonal."""
    usual = functools.partial(lax.linalg.svd, full_matrices=False)
    accurate = functools.partial(usual, algorithm=lax.linalg.SvdAlgorithm.QR)
    V, s, Uh = lax.platform_dependent(_by_columns(X), cuda=accurate, default=usual)
    return _by_rows(Uh), s, _by_rows(V)


# The derivatives below use products alone, so they add no LAPACK call.


@jax.custom_jvp
def cholesky_and_inverse(G: Array) -> tuple[Array, Array]:
    L, inverse = _cholesky_and_inverse(G)
    return L, inverse


@cholesky_and_inverse.defjvp
def _cholesky_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    L, inverse = cholesky_and_inverse(*primals)
    with jax.default_matmul_precision("highest"):
        change = inverse @ tangents[0] @ _adjoint(inverse)
        half = change * (
            jnp.tri(L.shape[-1], dtype=L.dtype) - jnp.eye(L.shape[-1], dtype=L.dtype) / 2
        )
        return (L, inverse), (L @ half, -half @ inverse)


@jax.custom_jvp
def svd(X: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = _svd(X)
    return U, s, Vh


@svd.defjvp
def _svd_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The usual formulas, but vectors do not turn among singular values that are equal or zero."""
    U, s, Vh = svd(*primals)
    noise = 16 * np.finfo(s.dtype).eps * s[..., :1, None]

    def over(divisor: Array) -> Array:
        clear = jnp.abs(divisor) > noise
        return jnp.where(clear, 1 / jnp.where(clear, divisor, 1), 0)

    down, across = s[..., None], s[..., None, :]
    with jax.default_matmul_precision("highest"):
        left, right = _adjoint(U) @ tangents[0], tangents[0] @ _adjoint(Vh)
        P = left @ _adjoint(Vh)
        together = (P + _adjoint(P)) * over(across - down) / 2
        apart = (P - _adjoint(P)) * over(across + down) / 2
        dU = U @ (together + apart) + (right - U @ P) * over(across)
        dVh = (apart - together) @ Vh + over(down) * (left - P @ Vh)
    return (U, s, Vh), (dU, jnp.diagonal(P, axis1=-2, axis2=-1).real, dVh)
