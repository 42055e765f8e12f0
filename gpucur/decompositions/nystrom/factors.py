"""Three ways to a Nystrom factor: pivoted Cholesky, given landmarks, and the modified core."""

from typing import NamedTuple

from gpucur.backends import Array, Backend, Random
from gpucur.decompositions.nystrom import partial_cholesky
from gpucur.fused import adjoint, as_divisor, conj, real_part, squared_norms
from gpucur.linalg.balance import widely_spread
from gpucur.linalg.orthogonal import displacement
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix, mixed_rows, require_memory
from gpucur.matrices.finite import entry_noise
from gpucur.matrices.scaled import ScaledMatrix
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
    values, V, kept, scaling = _eigenpairs(K, K.submatrix(indices))
    roots = xp.where(kept, xp.where(kept, values, 1.0) ** -0.5, 0.0)
    mixer = adjoint(V) * roots[..., None] * scaling[..., None, :]
    R = mixed_rows(K, indices, mixer)
    residual = diagonal - squared_norms(R, -2)
    lowest = values[..., -1] / as_divisor(values[..., 0]) * xp.max(diagonal, axis=-1)
    lowest = xp.minimum(lowest, xp.min(residual, axis=-1))
    return Factor(indices, R, mixer, xp.sum(residual, axis=-1), lowest)


def completed(K: Matrix, diagonal: Array, indices: Array, *, core: str, may_miss: bool) -> Factor:
    """The factor for a selector's `indices`; or for greedy pivots, if these missed what those see.

    That is part of a matrix of low rank, or small points below the rounding of large ones.
    """
    backend = K.backend
    xp = backend.xp
    count, eps = indices.shape[-1], entry_noise(K)
    factor, rounding = CORES[core](K, diagonal, indices), 8 * count**0.5 * eps
    noise = 4 * rounding

    def lost(factor: Factor) -> Array:
        """The mean share of a point's own diagonal entry."""
        shares = (diagonal - squared_norms(factor.R, -2)) / as_divisor(diagonal)
        return xp.mean(xp.abs(shares), axis=-1)

    own = lost(factor)
    hidden = (factor.error < 30 * noise * xp.sum(diagonal, axis=-1)) & (own > 300 * noise)
    suspect = hidden & False
    if may_miss:
        values = _eigenpairs(K, K.submatrix(indices))[0]
        negligible = values <= rounding * values[..., :1]
        # On a smooth kernel, eigenvalues sink into rounding error by degrees, and a small error is
        # no sign of a miss.
        fading = xp.any(~negligible & (values < 30 * rounding * values[..., :1]), axis=-1)
        suspect = xp.any(negligible, axis=-1) & xp.where(fading, own > eps**0.5, own > noise)

    def checked() -> Factor:
        greedy = by_pivoting(K, diagonal, backend.random(0), rule=PivotedCholesky(), count=count)
        missed = (suspect & (lost(greedy) <= noise)) | (hidden & (lost(greedy) < own / 10))
        return CORES[core](K, diagonal, xp.where(missed[..., None], greedy.indices, indices))

    return backend.cond(backend.any(suspect | hidden), checked, lambda: factor)


def modified(K: Matrix, diagonal: Array, indices: Array) -> Factor:
    """`P K P`, where P projects onto the chosen columns: StableCUR with `R = C^H`."""
    backend = K.backend
    xp = backend.xp
    sizes = _sizes(K, diagonal, indices)
    span, projector = _spanned(K, indices, sizes)
    ones = xp.ones_like(span.basis.in_span)
    values, V, kept, _ = _eigenpairs(K, span.coordinates @ adjoint(projector), ones)
    half = adjoint(V) * xp.sqrt(xp.where(kept, values, 0.0))[..., None]
    R, mixer = _unscaled(span, projector, half, sizes)
    error = xp.sum(diagonal - squared_norms(R, -2), axis=-1)
    lowest = xp.minimum(values[..., -1] * xp.max(sizes, axis=-1) ** 2, error) / K.shape[-1] ** 0.5
    return Factor(indices, R, mixer, error, lowest)


def _sizes(K: Matrix, diagonal: Array, indices: Array) -> Array:
    """The scale at which each point is to count in the projection: usually one.

    If the points differ widely in size and the large ones are already explained, an orthogonal
    projection would fit their rounding errors at the expense of the small ones.
    """
    backend, ones = K.backend, K.backend.xp.ones_like(diagonal)
    xp, spread = backend.xp, widely_spread(diagonal)

    def own() -> Array:
        near = backend.eps(K.dtype) ** 0.5 * xp.sum(diagonal, axis=-1)
        explained = spread & (standard(K, diagonal, indices).error < near)
        return xp.where(explained[..., None], as_divisor(xp.sqrt(xp.abs(diagonal))), ones)

    return backend.cond(backend.any(spread), own, lambda: ones)


def _spanned(K: Matrix, indices: Array, sizes: Array) -> tuple[Span, Array]:
    scaled = ScaledMatrix(K, 1 / sizes, 1 / sizes)
    span = Span.of(scaled, indices).projected(scaled)
    return span, span.projector()


def _unscaled(span: Span, projector: Array, half: Array, sizes: Array) -> tuple[Array, Array]:
    """`R` and the mixer, from a root of the middle matrix."""
    own = span.backend.take(sizes, span.indices)[..., None, :]
    return half @ projector * sizes[..., None, :], half @ conj(span.basis.inverse) / own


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
    backend, fixed = K.backend, K.backend.constant(K)
    sizes = _sizes(fixed, real_part(fixed.diagonal()), factor.indices)
    span, projector = _spanned(K, factor.indices, sizes)
    # The rows of `half` are orthogonal, so dividing by their squared lengths inverts it.
    half = backend.constant(factor.R / sizes[..., None, :] @ adjoint(projector))
    whitener = half / as_divisor(squared_norms(half, -1))[..., None]
    L = _whitened_cholesky(backend, whitener, span.coordinates @ adjoint(projector))[0]
    return _moved(K, factor, *_unscaled(span, projector, adjoint(L) @ half, sizes))


def _whitened_cholesky(backend: Backend, whitener: Array, W: Array) -> tuple[Array, Array]:
    """Of `whitener @ W @ whitener^H`, which is the identity: smooth whatever W's eigenvalues."""
    change = whitener @ displacement(W) @ adjoint(whitener)
    identity = backend.eye(W.shape[-1], W.dtype)
    return backend.cholesky_and_inverse(identity + (change + adjoint(change)) / 2)


def _moved(K: Matrix, factor: Factor, R: Array, mixer: Array) -> Factor:
    backend = K.backend
    error = backend.xp.sum(real_part(K.diagonal()) - squared_norms(R, -2), axis=-1)
    return factor._replace(R=R, mixer=mixer, error=factor.error + displacement(error))


def _eigenpairs(K: Matrix, W: Array, own: Array = None) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues and vectors of the Hermitian part of `D W D`, which are above its noise, and D.

    D divides by the roots of `own`, by default W's diagonal, so that the cut-off treats every
    landmark alike whatever its scale.
    """
    backend = K.backend
    xp = backend.xp
    own = xp.sqrt(xp.abs(backend.diagonal(W) if own is None else own))
    scaling = xp.where(own > 0, 1 / as_divisor(own), 0.0)
    W = W * scaling[..., None] * scaling[..., None, :]
    finite = xp.all(xp.isfinite(W), axis=(-2, -1))
    values, V = backend.eigh(xp.where(finite[..., None, None], W + adjoint(W), 0.0) / 2)
    noise = xp.maximum(_ROUNDING * entry_noise(K) * values[..., :1], -3 * values[..., -1:])
    return xp.where(finite[..., None], values, xp.nan), V, values > noise, scaling
