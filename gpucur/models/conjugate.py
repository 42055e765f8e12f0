"""The solution with the whole kernel, by preconditioned conjugate gradients."""

import contextlib
from typing import NamedTuple, Protocol

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, conj, real_part, scaled_norms, times
from gpucur.linalg.conjugate_gradients import conjugate_gradients
from gpucur.linalg.roots import inverse_root
from gpucur.linalg.shifted import Shifted
from gpucur.matrices import Matrix, whole
from gpucur.matrices.optional import times_rows
from gpucur.models.data import Data
from gpucur.models.fit import Problem
from gpucur.models.neighbours.model import WithNeighbours
from gpucur.models.neighbours.preconditioner import Operator, by_neighbours, with_repeats
from gpucur.models.weights import Moments

MOST_STEPS = 1000
#: Powers of eps: the relative residual to aim for, and the largest that counts as converged.
_GOAL, _ACCEPTED = 0.7, 0.4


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
    xp = backend.xp
    b = data.y.mT
    fixed, steady = backend.constant((K, data))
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
    backend = K.backend
    A = whole(K, "The exact inverse", "Fit without exact=True")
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


class Preconditioner(Protocol):
    """A pytree, from which an approximate inverse of `K + shifts` is made only if it is needed."""

    def operator(self) -> Operator: ...


class ByNeighbours(NamedTuple):
    model: WithNeighbours
    near: Array

    def operator(self) -> Operator:
        return with_repeats(
            by_neighbours(self.model.local, self.near), self.model.data, self.model.sites
        )


class ByLandmarks(NamedTuple):
    problem: Problem
    moments: Moments

    def operator(self) -> Operator:
        return _by_landmarks(*self)


def _by_landmarks(problem: Problem, moments: Moments) -> Operator:
    """The inverse of the Nystrom approximation plus the shifts.

    Those are raised by what the approximation leaves on the diagonal, which stands in for the rest
    of the spectrum; and by enough to keep cancellation harmless.
    """
    K, landmarks, mixer, data = problem.K, problem.landmarks, problem.mixer, problem.data
    backend = K.backend
    count = mixer.shape[-1]
    weights = data.weights
    xp = backend.xp
    gram = moments.gram[..., :count, :count]
    ridge = xp.abs(moments.missed) / K.shape[-1] + 10 * backend.eps(mixer.dtype) * moments.trace
    ridge = (ridge + moments.least)[..., None, None]
    scales = backend.cast(ridge, data.shifts.dtype) ** -0.5
    scales = scales if weights is None else scales * xp.sqrt(weights)[..., None, :]
    gram = gram if backend.is_complex(mixer.dtype) else real_part(gram)
    inverse = Shifted.of_gram(landmarks.rows(K), mixer, gram / ridge, scales)
    return lambda r: inverse.solve(r, rounds=1)


def _shifted(K: Matrix, data: Data) -> Operator:
    return lambda x: (
        _counted(times_rows(K, _counted(x, data)), data) + data.shifts[..., None, :] * x
    )


def _counted(rows: Array, data: Data) -> Array:
    """With zeros for the points that do not count."""
    present = data.present
    return rows if present is None else backend_of(rows).xp.where(present[..., None, :], rows, 0.0)
