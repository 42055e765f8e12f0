"""The solution with the whole kernel, by preconditioned conjugate gradients."""

import contextlib
from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, conj, real_part, scaled_norms, times
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.linalg.conjugate_gradients import conjugate_gradients
from gpucur.linalg.roots import inverse_root
from gpucur.linalg.shifted import Shifted
from gpucur.matrices import Matrix, whole
from gpucur.matrices.optional import times_rows
from gpucur.models.data import Data
from gpucur.models.neighbours import Neighbourhood, weigh
from gpucur.models.posterior import Moments

MOST_STEPS = 1000
#: Powers of eps: the relative residual to aim for, and the largest that counts as converged.
_GOAL, _ACCEPTED = 0.7, 0.4

#: Vectors are rows in here.
Operator = Callable[[Array], Array]


def solve(
    K: Matrix,
    data: Data,
    precondition: Operator,
    constant: bool,
    tol: float | None,
    max_steps: int | None,
) -> tuple[Array, Array, Array]:
    """`x` and `c` with `(K + shifts) x + c = y`, and the true relative residual.

    If there is a `constant`, x adds up to zero; if not, c is zero.
    """
    backend = K.backend
    xp, b, (fixed, steady) = backend.xp, data.y.mT, backend.constant((K, data))
    if constant:
        b = xp.concat([b, _counted(xp.ones_like(b[..., :1, :]), data)], axis=-2)
    # The recurrence's residual drifts a little from the true one.
    goal = backend.eps(b.dtype) ** _GOAL if tol is None else 0.99 * tol

    def iterate(b: Array) -> Array:
        steps = max_steps or MOST_STEPS
        return conjugate_gradients(
            _shifted(fixed, steady), precondition, _counted(b, steady), goal, steps
        )

    x = backend.linear_solve(_shifted(K, data), b, iterate)
    rest = backend.constant(b) - _shifted(fixed, steady)(backend.constant(x))
    residual = xp.max(
        scaled_norms(rest, -1) / as_divisor(scaled_norms(backend.constant(b), -1)), axis=-1
    )
    if not constant:
        return x.mT, xp.zeros_like(x[..., :1]).mT, residual
    c = xp.sum(x[..., :-1, :], axis=-1, keepdims=True) / xp.sum(
        x[..., -1:, :], axis=-1, keepdims=True
    )
    return (x[..., :-1, :] - c * x[..., -1:, :]).mT, c.mT, residual


def is_accepted(residual: Array, tol: float | None) -> Array:
    return residual <= (
        backend_of(residual).eps(residual.dtype) ** _ACCEPTED if tol is None else tol
    )


def dense_root(K: Matrix, data: Data) -> Array:
    """N with `N^H N = inv(K + shifts)` to rounding, and zero columns for absent points."""
    backend, A = K.backend, whole(K, "The exact inverse", "Fit without exact=True")
    A = (
        _counted(_counted(A, data).mT, data).mT
        + backend.eye(K.shape[-1], K.dtype) * data.shifts[..., None]
    )
    return _counted(inverse_root(A, backend.eps(K.dtype) / 4, 1.0)[0], data)


def by_cholesky(K: Matrix, data: Data) -> Operator | None:
    """The inverse itself, if it is cheaper than some dozens of products and can be had."""
    if K.shape[-1] > 2000 + 100 * data.y.shape[-1]:
        return None
    with contextlib.suppress(ValueError, MemoryError):
        N = dense_root(K, data)
        return lambda r: times(times(r, N.mT), conj(N))
    return None


def by_landmarks(
    K: Matrix, landmarks: Landmarks, mixer: Array, moments: Moments, data: Data
) -> Operator:
    """The inverse of the Nystrom approximation plus the shifts.

    Those are raised by what the approximation leaves on the diagonal, which stands in for the rest
    of the spectrum; and by enough to keep cancellation harmless.
    """
    backend, count, weights = K.backend, mixer.shape[-1], data.weights
    xp, gram = backend.xp, moments.gram[..., :count, :count]
    ridge = xp.abs(moments.missed) / K.shape[-1] + 10 * backend.eps(mixer.dtype) * moments.trace
    ridge = (ridge + moments.least)[..., None, None]
    scales = backend.cast(ridge, data.shifts.dtype) ** -0.5
    scales = scales if weights is None else scales * xp.sqrt(weights)[..., None, :]
    gram = gram if backend.is_complex(mixer.dtype) else real_part(gram)
    inverse = Shifted.of_gram(landmarks.rows(K), mixer, gram / ridge, scales)
    return lambda r: inverse.solve(r, rounds=1)


def by_neighbours(local: Neighbourhood, near: Array) -> Operator:
    """`U^T inv(I + G G^T) U`, with `G = U F`."""
    backend, (n, count) = local.K.backend, near.shape[-2:]
    xp, team, rank = backend.xp, backend.parallel, local.rank

    def block(start: Any, length: int) -> Array:
        own = local.condition(start, length, near)[0]
        return xp.concat(
            [own.weights[..., 0, :], own.variance[..., None], own.features], axis=-1
        ).mT

    rows = team.map_blocks(block, n, local.block_length(count)).mT
    scales = xp.where(local.data.present, (rows[..., count] + local.data.shifts) ** -0.5, 0.0)[
        ..., None
    ]
    B, G = rows[..., None, :count], rows[..., count + 1 : count + 1 + rank] * scales
    inner = Shifted.of_factor(G, xp.ones_like(scales).mT)
    transposed, back = _transposed(B[..., 0, :], near), xp.argsort(local.order, axis=-1)

    def one_vector(r: Array) -> Array:
        r = backend.take_rows(r.mT, local.order)
        z = inner.solve(((r - weigh(B, r, near)) * scales).mT, rounds=1).mT * scales
        return backend.take_rows(z - transposed(z), back)

    size = backend.serial.block_length((*near.shape[:-2], 1, n * count))
    return lambda r: (
        backend.serial.map_blocks(
            lambda start, length: one_vector(backend.slice(r, start, length, -2)), r.shape[-2], size
        ).mT
    )


def _transposed(B: Array, near: Array) -> Operator:
    """The product of `B^T` with columns. The array API cannot scatter, so it sorts and adds up."""
    backend, (*batch, n, count) = backend_of(B), near.shape
    xp, entries = backend.xp, n * count
    # After the entries of each column of B comes one more, which marks their end.
    columns = xp.concat(
        [xp.reshape(near, (*batch, entries)), xp.broadcast_to(backend.arange(n), (*batch, n))],
        axis=-1,
    )
    order = xp.argsort(columns, axis=-1, stable=True)
    ends = xp.argsort(order, axis=-1)[..., entries:]
    values = xp.concat([xp.reshape(B, (*batch, entries)), xp.zeros_like(B[..., 0])], axis=-1)
    values, rows = (
        backend.take(values, order)[..., None],
        xp.where(order < entries, order // count, 0),
    )

    def product(z: Array) -> Array:
        terms = backend.cast(values * backend.take_rows(z, rows), backend.double_dtype(z.dtype))
        sums = backend.take_rows(xp.cumulative_sum(terms, axis=-2), ends)
        before = xp.concat([xp.zeros_like(sums[..., :1, :]), sums[..., :-1, :]], axis=-2)
        return backend.cast(sums - before, z.dtype)

    return product


def _shifted(K: Matrix, data: Data) -> Operator:
    return lambda x: (
        _counted(times_rows(K, _counted(x, data)), data) + data.shifts[..., None, :] * x
    )


def _counted(rows: Array, data: Data) -> Array:
    """With zeros for the points that do not count."""
    present = data.present
    return rows if present is None else backend_of(rows).xp.where(present[..., None, :], rows, 0.0)
