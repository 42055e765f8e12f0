"""LAPACK's pivoted QR, for small NumPy matrices."""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, lapack, progress

#: By the bytes in a real number: squared norms for which no step here leaves the dtype's range.
_RANGES = {4: (1e-12, 1e24), 8: (1e-200, 1e200)}
#: Pivots go on to this share of `tol`, but at most to twice those that it needs, and so many more.
_SHARE, _MORE = 0.4, 64
#: An error within this many eps of the norm is near rounding level.
_NEAR_ROUNDING = 8


def direct_sweep(X: Array, count: int, unit: Array, noise: Array) -> Any:
    *batch, m, n = X.shape
    progress.step("blocks")
    with lapack.one_thread(m * n):
        if not batch:
            return _one(X, count, unit, noise)
        items = [_one(X[i], count, unit[i], noise[i]) for i in np.ndindex(*batch)]
    stacks = map(np.stack, zip(*items, strict=True))
    return tuple(stack.reshape(*batch, *stack.shape[1:]) for stack in stacks)


def falls_fast(X: Array, count: int) -> bool:
    short = X if len(X) < X.shape[1] else X.T
    with lapack.one_thread(X.size):
        gram = short @ short.conj().T
        least = 1e-4 * gram.diagonal().real.mean()
        return bool(lapack.routines(X.dtype, "pstrf")[0](gram.T, tol=least)[2] <= count)


def direct_interpolation(X: Array, count: int, spare: int, tol: float) -> Any:
    with lapack.one_thread(X.size):
        return _interpolation(X, count, spare, tol)


def _interpolation(X: Array, count: int, spare: int, tol: float) -> Any:
    total = float(np.vdot(X, X).real)
    low, high = _RANGES[X.real.itemsize]
    if not low < total < high:
        return None
    order, upper = _factorise(X)[:2]
    # Entry j is the squared error with j pivots.
    errors = np.vecdot(upper, upper).real[::-1].cumsum()[::-1]
    size = min(count + spare, len(upper))
    goal = tol * tol * total
    if tol:
        needed, wanted = (int(np.count_nonzero(errors > x)) for x in (goal, _SHARE**2 * goal))
        size = min(size, wanted, 2 * needed + _MORE)
    real = np.count_nonzero(errors[:size] > (_NEAR_ROUNDING * NUMPY.eps(X.dtype)) ** 2 * total)
    if real < min(size, count):
        return None
    left = errors[real] if real < len(errors) else 0.0
    kept, T = _pruned(upper[:real], count, goal - left)
    progress.step("blocks")
    indices = order[kept]
    coefficients = T[:, order.argsort()]
    coefficients[:, indices] = np.eye(len(kept))
    residual = X - X[:, indices] @ coefficients
    return indices, coefficients, (float(np.vdot(residual, residual).real) / total) ** 0.5


def _pruned(R: Array, count: int, room: float) -> tuple[Array, Array]:
    """The places of the pivots that stay, and their coefficients.

    The rows of `[D, T] = inv(R11) @ [I, R]` give the losses of `selection.pruning`.
    """
    size = len(R)
    D = lapack.routines(R.dtype, "trtri")[0](R[:, :size])[0]
    both = np.ascontiguousarray(np.concatenate([D, D @ R], axis=1))
    gone = np.zeros(size, bool)
    (ger,) = lapack.blas(R.dtype, "geru" if R.dtype.kind == "c" else "ger")
    D, T = both[:, :size], both[:, size:]
    for remaining in range(size, 1, -1):
        if remaining <= count and room <= 0:
            break
        lengths = np.vecdot(D, D).real
        losses = np.vecdot(T, T).real / lengths
        losses[gone] = np.inf
        j = losses.argmin()
        room -= losses[j]
        if remaining <= count and room < 0:
            break
        ger(-1 / lengths[j], both[j].copy(), D @ D[j].conj(), a=both.T, overwrite_a=True)
        gone[j] = True
    (kept,) = (~gone).nonzero()
    return kept, T[kept]


def _factorise(X: Array) -> tuple[Array, ...]:
    """The order of the columns, R in that order, and the reflectors with their scales."""
    reflectors, pivots, scales = lapack.routines(X.dtype, "geqp3")[0](X)[:3]
    return pivots.astype(np.intp) - 1, lapack.upper(reflectors[: len(scales)]), reflectors, scales


def _one(X: Array, count: int, unit: Array, noise: Array) -> tuple[Array, ...]:
    order, upper, reflectors, scales = _factorise(X)
    R = upper[:, order.argsort()]
    (orgqr,) = lapack.routines(X.dtype, "orgqr")
    squares = np.square(np.abs(R) / unit)
    chosen = order[:count]
    real = squares[np.arange(count), chosen] > noise[chosen]
    done = count if real.all() else real.argmin()
    Q = orgqr(reflectors[:, :count], scales[:count], lwork=32 * count, overwrite_a=True)[0].T
    gains = np.add.reduce(squares[:count], 1, keepdims=True)
    buffers = chosen[:, None] + 1, Q, R[:count], gains
    for buffer in buffers if done < count else ():
        buffer[done:] = 0
    return *buffers, np.add.reduce(squares[done:], 0)
