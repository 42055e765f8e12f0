"""The solution with the whole kernel, by conjugate gradients that the landmarks precondition."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of, progress
from gpucur.decompositions.regress.data import Data
from gpucur.decompositions.regress.moments import Moments
from gpucur.fused import as_divisor, conj, real_part, scaled_norms, times
from gpucur.kernels.matrix import KernelMatrix
from gpucur.kernels.products import rows_times
from gpucur.linalg.definite import whitener
from gpucur.matrices import DenseMatrix, Matrix

MOST_STEPS = 1000
#: Powers of eps: the relative residual to aim for, and the largest that counts as converged.
_GOAL, _ACCEPTED = 0.7, 0.4


def dual(
    K: Matrix, indices: Array, points: Any, mixer: Array, moments: Moments, data: Data
) -> tuple[Array, Array]:
    """`x` with `(K + shifts) x = y`, and its true relative residual. Vectors are rows in here."""
    backend = K.backend
    xp, b = backend.xp, data.y.mT
    fixed, steady = backend.constant((K, data))
    precondition = _preconditioner(*backend.constant((K, indices, points, mixer, moments, data)))

    def shifted(K: Matrix, data: Data) -> Callable[[Array], Array]:
        return lambda x: _times(K, x) + data.shifts[..., None, :] * x

    def solve(b: Array) -> Array:
        return _conjugate_gradients(
            shifted(fixed, steady), precondition, b, backend.eps(b.dtype) ** _GOAL
        )

    x = backend.solved(shifted(K, data), b, solve)
    rest, size = (
        scaled_norms(v, -1)
        for v in backend.constant((b - shifted(fixed, steady)(backend.constant(x)), b))
    )
    return data.restored(x.mT), xp.max(rest / as_divisor(size), axis=-1)


def accepted(residual: Array) -> Array:
    return residual <= backend_of(residual).eps(residual.dtype) ** _ACCEPTED


def _times(K: Any, rows: Array) -> Array:
    """`rows @ K.T`."""
    if isinstance(K, KernelMatrix):
        return rows_times(K, rows)
    return K.T.times_rows(rows) if hasattr(K, "times_rows") else K.T.premultiply(rows)


def _preconditioner(
    K: Any, indices: Array, points: Any, mixer: Array, moments: Moments, data: Data
) -> Callable[[Array], Array]:
    """The inverse of the Nystrom approximation plus the shifts, by the Woodbury formula.

    The shifts are raised by what the approximation leaves on the diagonal, which stands in for the
    rest of the spectrum; and by enough to keep the formula's cancellation harmless.
    """
    backend, gram = K.backend, moments.gram
    xp, weights = backend.xp, data.weights
    explained = xp.sum(real_part(backend.diagonal(gram)), axis=-1)
    ridge = (
        xp.abs(moments.trace - explained) / K.shape[-1] + 10 * backend.eps(mixer.dtype) * explained
    )
    ridge = (ridge + backend.cast(data.least, ridge.dtype)[..., 0])[..., None, None]
    inverse = whitener(
        gram + ridge * backend.eye(gram.shape[-1], gram.dtype), backend.eps(mixer.dtype), 1.0
    )[0]
    inverse = backend.cast(inverse, data.y.dtype)
    if points is None:
        C = DenseMatrix(K.rows(indices))
    else:
        C = K.beside(points) if hasattr(K, "beside") else points.on(points.X, K._sides[1])

    def apply(r: Array) -> Array:
        r = r * weights[..., None, :]
        z = times(_times(C, r), mixer.mT) @ inverse.mT @ conj(inverse)
        return r - conj(_times(C.T, conj(times(z, conj(mixer))))) * weights[..., None, :]

    return apply


def _conjugate_gradients(
    matvec: Callable[[Array], Array], precondition: Callable[[Array], Array], b: Array, goal: float
) -> Array:
    """Each row for itself. The flexible form bears a preconditioner with rounding errors."""
    backend = backend_of(b)
    xp, size = backend.xp, as_divisor(scaled_norms(b, -1))[..., None]

    def dot(u: Array, v: Array) -> Array:
        return xp.sum(conj(u) * v, axis=-1, keepdims=True)

    def open_rows(r: Array) -> Array:
        return scaled_norms(r, -1)[..., None] > goal

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, r, direction, image = state
        z = precondition(r)
        direction = z - dot(image, z) / as_divisor(dot(direction, image)) * direction
        image = matvec(direction)
        curvature = dot(direction, image)
        # If rounding has made the matrix indefinite, a row stops where it is, before it diverges.
        going = open_rows(r) & (real_part(curvature) > 0)
        length = xp.where(going, dot(direction, r) / as_divisor(curvature), 0.0)
        progress.step("iterations")
        r = xp.where(going, r - length * image, 0.0)
        return steps + 1, x + length * direction, r, direction, image

    zero = xp.zeros_like(b)
    start: tuple[Array, ...] = backend.asarray(0), zero, b / size, zero, zero
    end = backend.while_loop(lambda s: (s[0] < MOST_STEPS) & xp.any(open_rows(s[2])), step, start)
    return end[1] * size
