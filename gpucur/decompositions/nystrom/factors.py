"""Three ways to a Nystrom factor: pivoted Cholesky, given landmarks, and the modified core."""

from typing import NamedTuple

from gpucur.backends import Array, Backend, Random
from gpucur.decompositions.nystrom import partial_cholesky
from gpucur.fused import adjoint, as_divisor, conj, real_part, squared_norms
from gpucur.linalg.orthogonal import displacement
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix, mixed_rows, require_memory
from gpucur.selection.cholesky import PivotedCholesky, PivotRule

#: Eigenvalues below this many eps of the largest are rounding error.
_ROUNDING = 0.5


class Factor(NamedTuple):
    """`K ~ R^H R`, where `R = mixer @ K[indices, :]`."""

    indices: Array
    R: Array
    mixer: Array
    #: The trace of `K - R^H R`.
    error: Array
    #: The lowest of the quantities met that a positive semidefinite K keeps at zero or above.
    lowest: Array


def require_room(K: Matrix, count: int) -> None:
    n = K.shape[-1]
    require_memory(K, count * (n + count), f"A factor of {n:,} x {count:,}")


def by_pivoting(
    K: Matrix, diagonal: Array, random: Random, *, rule: PivotRule, count: int
) -> Factor:
    backend = K.backend
    goal = backend.zeros(diagonal.shape[:-1], diagonal.dtype)
    start = partial_cholesky.begin(K, diagonal)
    return finished(K, partial_cholesky.extend(K, start, random, goal, rule=rule, capacity=count))


def finished(K: Matrix, state: partial_cholesky.Partial) -> Factor:
    xp = K.backend.xp
    indices = partial_cholesky.distinct_pivots(K.backend, state)
    residual = state.residual
    return Factor(
        indices, state.R, state.mixer, xp.sum(residual, axis=-1), xp.min(residual, axis=-1)
    )


def standard(K: Matrix, diagonal: Array, indices: Array) -> Factor:
    """`C pinv(W) C^H`, with the small eigenvalues of W dropped before anything is inverted."""
    backend = K.backend
    xp = backend.xp
    # On a unit diagonal, the cut-off treats every landmark alike whatever its scale.
    own = xp.sqrt(xp.abs(backend.take(diagonal, indices)))
    scaling = xp.where(own > 0, 1 / as_divisor(own), 0.0)
    W = K.submatrix(indices) * scaling[..., None] * scaling[..., None, :]
    values, V, kept = _eigenpairs(backend, W)
    roots = xp.where(kept, xp.where(kept, values, 1.0) ** -0.5, 0.0)
    mixer = adjoint(V) * roots[..., None] * scaling[..., None, :]
    R = mixed_rows(K, indices, mixer)
    residual = diagonal - squared_norms(R, -2)
    lowest = values[..., -1] / as_divisor(values[..., 0]) * xp.max(diagonal, axis=-1)
    lowest = xp.minimum(lowest, xp.min(residual, axis=-1))
    return Factor(indices, R, mixer, xp.sum(residual, axis=-1), lowest)


def complete_low_rank_landmarks(K: Matrix, diagonal: Array, indices: Array, *, core: str) -> Factor:
    """The factor for `indices`; or for greedy pivots, if as many span K and these do not."""
    backend = K.backend
    xp = backend.xp
    count, eps, trace = indices.shape[-1], backend.eps(K.dtype), xp.sum(diagonal, axis=-1)
    factor, rounding = CORES[core](K, diagonal, indices), 8 * count**0.5 * eps
    values = _eigenpairs(backend, K.submatrix(indices))[0]
    negligible = values <= rounding * values[..., :1]
    # On a smooth kernel, eigenvalues sink into rounding error by degrees, and a small error is no
    # sign of a miss.
    fading = xp.any(~negligible & (values < 30 * rounding * values[..., :1]), axis=-1)
    noise = 4 * rounding * trace
    suspect = xp.any(negligible, axis=-1) & (
        factor.error > xp.where(fading, eps**0.5 * trace, noise)
    )

    def checked() -> Factor:
        greedy = by_pivoting(K, diagonal, backend.random(0), rule=PivotedCholesky(), count=count)
        missed = suspect & (greedy.error <= noise)
        return CORES[core](K, diagonal, xp.where(missed[..., None], greedy.indices, indices))

    return backend.cond(xp.any(suspect), checked, lambda: factor)


def modified(K: Matrix, diagonal: Array, indices: Array) -> Factor:
    """`P K P`, where P projects onto the chosen columns: StableCUR with `R = C^H`."""
    backend = K.backend
    xp = backend.xp
    span = Span.of(K, indices).projected(K)
    projector = span.projector()
    values, V, kept = _eigenpairs(backend, span.coordinates @ adjoint(projector))
    half = adjoint(V) * xp.sqrt(xp.where(kept, values, 0.0))[..., None]
    error = xp.sum(diagonal, axis=-1) - xp.sum(xp.where(kept, values, 0.0), axis=-1)
    lowest = xp.minimum(values[..., -1], error) / K.shape[-1] ** 0.5
    return Factor(indices, half @ projector, half @ conj(span.basis.inverse), error, lowest)


CORES = {"standard": standard, "modified": modified}


def differentiable(K: Matrix, factor: Factor, core: str) -> Factor:
    """The factor of a constant K, with the derivatives that it has at fixed indices."""
    moved = _moved_standard if core == "standard" else _moved_modified
    return K.backend.with_derivative(factor, moved, K, factor)


def _moved_standard(K: Matrix, factor: Factor) -> Factor:
    backend = K.backend
    indices, R, mixer = factor[:3]
    inverse = _whitened_cholesky(backend, mixer, K.submatrix(indices))[1]
    R = inverse @ (R + mixer @ displacement(K.rows(indices)))
    return _moved(K, factor, R, inverse @ mixer)


def _moved_modified(K: Matrix, factor: Factor) -> Factor:
    backend = K.backend
    span = Span.of(K, factor.indices).projected(K)
    projector = span.projector()
    # The rows of `half` are orthogonal, so dividing by their squared lengths inverts it.
    half = backend.constant(factor.R @ adjoint(projector))
    whitener = half / as_divisor(squared_norms(half, -1))[..., None]
    L = _whitened_cholesky(backend, whitener, span.coordinates @ adjoint(projector))[0]
    half = adjoint(L) @ half
    return _moved(K, factor, half @ projector, half @ conj(span.basis.inverse))


def _whitened_cholesky(backend: Backend, whitener: Array, W: Array) -> tuple[Array, Array]:
    """Of `whitener @ W @ whitener^H`, which is the identity: smooth whatever W's eigenvalues."""
    change = whitener @ displacement(W) @ adjoint(whitener)
    identity = backend.eye(W.shape[-1], W.dtype)
    return backend.cholesky_and_inverse(identity + (change + adjoint(change)) / 2)


def _moved(K: Matrix, factor: Factor, R: Array, mixer: Array) -> Factor:
    backend = K.backend
    error = backend.xp.sum(real_part(K.diagonal()) - squared_norms(R, -2), axis=-1)
    return factor._replace(R=R, mixer=mixer, error=factor.error + displacement(error))


def _eigenpairs(backend: Backend, W: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors of the Hermitian part of `W`, and which are above its noise."""
    xp = backend.xp
    finite = xp.all(xp.isfinite(W), axis=(-2, -1))
    values, V = backend.eigh(xp.where(finite[..., None, None], W + adjoint(W), 0.0) / 2)
    noise = xp.maximum(_ROUNDING * backend.eps(W.dtype) * values[..., :1], -3 * values[..., -1:])
    return xp.where(finite[..., None], values, xp.nan), V, values > noise
