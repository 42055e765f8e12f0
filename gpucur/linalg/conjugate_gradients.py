"""Preconditioned conjugate gradients."""

from collections.abc import Callable

from gpucur.backends import Array, backend_of, progress
from gpucur.fused import as_divisor, conj, real_part, scaled_norms


def conjugate_gradients(
    matvec: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    goal: float,
    most_steps: int,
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
        with progress.hidden():
            z = precondition(r)
            direction = z - dot(image, z) / as_divisor(dot(direction, image)) * direction
            image = matvec(direction)
        curvature = dot(direction, image)
        # If rounding has made the matrix indefinite, a row stops where it is, before it diverges.
        going = open_rows(r) & (real_part(curvature) > 0)
        length = xp.where(going, dot(direction, r) / as_divisor(curvature), 0.0)
        r = xp.where(going, r - length * image, 0.0)
        if progress.is_shown() and not backend.is_traced(r):
            progress.step(f"residual {float(xp.max(scaled_norms(r, -1))):.1e}")
        return steps + 1, x + length * direction, r, direction, image

    zero = xp.zeros_like(b)
    start: tuple[Array, ...] = backend.asarray(0), zero, b / size, zero, zero
    end = backend.while_loop(lambda s: (s[0] < most_steps) & xp.any(open_rows(s[2])), step, start)
    return end[1] * size
