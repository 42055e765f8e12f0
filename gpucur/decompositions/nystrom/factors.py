"""The Nystrom factor on some landmarks, with the standard core or the modified one."""

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, conj, real_part, squared_norms
from gpucur.kernel_matrices.landmarks import Factor, Landmarks, is_distributed
from gpucur.linalg.balance import widely_spread
from gpucur.linalg.definiteness import whitening
from gpucur.linalg.orthogonal import displacement
from gpucur.linalg.roots import whitened_cholesky
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.matrices.finite import entry_noise
from gpucur.matrices.scaled import ScaledMatrix
from gpucur.selection.landmarks.completion import explained

#: Eigenvalues below this many eps of the largest are rounding error.
_ROUNDING = 0.5


def standard(K: Matrix, diagonal: Array, landmarks: Landmarks) -> Factor:
    """`C^H inv(W) C`, where the diagonal of the landmarks' block W is raised by its rounding."""
    xp, (mixer, lowest) = K.backend.xp, whitening(K, landmarks.block(K), diagonal)
    R = None if is_distributed(K) else landmarks.mix(K, mixer)
    residual = diagonal - (explained(K, landmarks, mixer) if R is None else squared_norms(R, -2))
    return Factor(
        R, mixer, xp.sum(residual, axis=-1), xp.minimum(lowest, xp.min(residual, axis=-1))
    )


def modified(K: Matrix, diagonal: Array, landmarks: Landmarks) -> Factor:
    """`P K P`, where P projects onto the chosen columns: StableCUR with `R = C^H`."""
    backend = K.backend
    xp = backend.xp
    sizes = _sizes(K, diagonal, landmarks)
    span, projector = _scaled_span(K, landmarks.indices, sizes)
    values, V, kept = _eigenpairs(K, span.coordinates @ adjoint(projector))
    half = adjoint(V) * xp.sqrt(xp.where(kept, values, 0.0))[..., None]
    R, mixer = _unscale(span, projector, half, sizes)
    error = xp.sum(diagonal - squared_norms(R, -2), axis=-1)
    lowest = xp.minimum(values[..., -1] * xp.max(sizes, axis=-1) ** 2, error) / K.shape[-1] ** 0.5
    return Factor(R, mixer, error, lowest)


def _sizes(K: Matrix, diagonal: Array, landmarks: Landmarks) -> Array:
    """The scale at which each point is to count in the projection: usually one.

    If the points differ widely in size and the large ones are already explained, an orthogonal
    projection would fit their rounding errors at the expense of the small ones.
    """
    backend, ones = K.backend, K.backend.xp.ones_like(diagonal)
    xp, spread = backend.xp, widely_spread(diagonal)

    def own() -> Array:
        near = backend.eps(K.dtype) ** 0.5 * xp.sum(diagonal, axis=-1)
        covered = spread & (standard(K, diagonal, landmarks).error < near)
        return xp.where(covered[..., None], as_divisor(xp.sqrt(xp.abs(diagonal))), ones)

    return backend.cond(backend.any(spread), own, lambda: ones)


def _scaled_span(K: Matrix, indices: Array, sizes: Array) -> tuple[Span, Array]:
    scaled = ScaledMatrix(K, 1 / sizes, 1 / sizes)
    span = Span.of(scaled, indices).projected(scaled)
    return span, span.projector()


def _unscale(span: Span, projector: Array, half: Array, sizes: Array) -> tuple[Array, Array]:
    """`R` and the mixer, from a root of the middle matrix."""
    own = span.backend.take(sizes, span.indices)[..., None, :]
    return half @ projector * sizes[..., None, :], half @ conj(span.basis.inverse) / own


CORES = {"standard": standard, "modified": modified}


def differentiable(K: Matrix, landmarks: Landmarks, factor: Factor, core: str) -> Factor:
    """The factor of a constant K, with the derivatives that it has at fixed indices."""
    moved = _move_standard if core == "standard" else _move_modified
    return K.backend.with_derivative(factor, moved, K, landmarks, factor)


def _move_standard(K: Matrix, landmarks: Landmarks, factor: Factor) -> Factor:
    R, mixer = factor[:2]
    inverse = whitened_cholesky(mixer, landmarks.block(K))[1]
    R = inverse @ (R + mixer @ displacement(landmarks.rows(K).to_dense()))
    return _move_error(K, factor, R, inverse @ mixer)


def _move_modified(K: Matrix, landmarks: Landmarks, factor: Factor) -> Factor:
    backend, fixed = K.backend, K.backend.constant(K)
    sizes = _sizes(fixed, real_part(fixed.diagonal()), backend.constant(landmarks))
    span, projector = _scaled_span(K, landmarks.indices, sizes)
    # The rows of `half` are orthogonal, so dividing by their squared lengths inverts it.
    half = backend.constant(factor.R / sizes[..., None, :] @ adjoint(projector))
    whitener = half / as_divisor(squared_norms(half, -1))[..., None]
    L = whitened_cholesky(whitener, span.coordinates @ adjoint(projector))[0]
    return _move_error(K, factor, *_unscale(span, projector, adjoint(L) @ half, sizes))


def _move_error(K: Matrix, factor: Factor, R: Array, mixer: Array) -> Factor:
    backend = K.backend
    error = backend.xp.sum(real_part(K.diagonal()) - squared_norms(R, -2), axis=-1)
    return factor._replace(R=R, mixer=mixer, error=factor.error + displacement(error))


def _eigenpairs(K: Matrix, W: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors of the Hermitian part of W, and which are above its noise."""
    backend = K.backend
    xp = backend.xp
    finite = xp.all(xp.isfinite(W), axis=(-2, -1))
    values, V = backend.eigh(xp.where(finite[..., None, None], W + adjoint(W), 0.0) / 2)
    noise = xp.maximum(_ROUNDING * entry_noise(K) * values[..., :1], -3 * values[..., -1:])
    return xp.where(finite[..., None], values, xp.nan), V, values > noise
