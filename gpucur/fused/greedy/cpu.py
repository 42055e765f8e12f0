"""The greedy loops on one NumPy matrix, in as few calls as can be: those set the time."""

import math

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.backends.progress import counted
from gpucur.fused.greedy import PARALLEL, PENALTY, Scores


class _Scores:
    """`Scores`, updated in place."""

    def __init__(self, scores: Scores) -> None:
        self.f = scores.f.copy()
        self.g = scores.g.copy()
        self.noise, self.quadratic = scores.noise, scores.quadratic
        self.linear = scores.linear if scores.linear.any() else None

    def best(self) -> int:
        return int((self.f / (self.g + self.noise)).argmax())

    def update(self, w: Array, z: Array, share: float, pivot: int) -> None:
        f = self.f
        g = self.g
        conjugate = w.conj()
        explained = (conjugate * w).real
        f -= (conjugate * z).real
        if self.linear is not None:
            f -= self.linear * explained
        if self.quadratic is not None:
            f -= self.quadratic * (g + g - explained) * explained
        f[explained > g * (PARALLEL * share)] -= PENALTY
        f[pivot] = -math.inf
        g -= explained
        np.abs(g, out=g)


def _plain(X: Array) -> bool:
    return bool(X.ndim == 2 and X.dtype.kind == "f")


def sketch_steps(Y: Array, weights: Array, scores: Scores, count: int) -> Array:
    if not _plain(Y):
        return NotImplemented
    state = _Scores(scores)
    pivots = []
    Y = np.ascontiguousarray(Y)
    P = np.eye(len(Y), dtype=Y.dtype)
    for _ in counted(range(count), "steps"):
        pivots.append(pivot := state.best())
        u = P.dot(y := Y[:, pivot])
        inside = abs(float(u.dot(y)))
        total = inside + float(state.noise[pivot])
        u *= total**-0.5
        weighted = u * weights
        v = P.dot(weighted)
        P -= u[:, None].dot(u[None])
        v += P.dot(weighted)
        state.update(u.dot(Y), v.dot(Y), inside / total, pivot)
    return np.array(pivots)


def gram_steps(H: Array, N: Array, scores: Scores, count: int) -> Array:
    if H.ndim > 2:
        return NotImplemented
    state = _Scores(scores)
    pivots = []
    W, Z = np.empty((2, count, len(H)), H.dtype)
    for i in range(count):
        pivots.append(pivot := state.best())
        on_w = W[:i, pivot].conj()
        on_z = Z[:i, pivot].conj()
        row = N[pivot]
        w = H[pivot] - on_w.dot(W[:i])
        z = row + row - on_w.dot(Z[:i]) - on_z.dot(W[:i])
        inside = float(abs(w[pivot]))
        total = inside + float(state.noise[pivot]) or math.inf
        z -= w * (float(z[pivot].real) / (2 * total))
        np.multiply(w, total**-0.5, out=W[i])
        np.multiply(z, total**-0.5, out=Z[i])
        state.update(W[i], Z[i], inside / total, pivot)
    return np.array(pivots)


def backward_steps(X: Array, weights: Array, noise: float, drop: int) -> Array:
    """In double precision, the duals' two Gram matrices are accurate enough to downdate."""
    if not _plain(X):
        return NotImplemented
    X, count = X.astype(float, copy=False), len(X)
    gram = X.dot(X.T)
    gram.flat[:: count + 1] += noise**2
    inverse = NUMPY.cholesky_and_inverse(gram)[1]
    H = inverse.T.dot(inverse)
    duals = H.dot(X * np.sqrt(weights))
    lengths = H.diagonal().copy()
    losses = np.vecdot(duals, duals)
    W = np.empty((drop, count))
    Z = np.empty((drop, X.shape[1]))
    dropped = []
    for i in range(drop):
        dropped.append(pivot := int((losses / lengths).argmin()))
        on_w = W[:i, pivot]
        w = H[pivot] - on_w.dot(W[:i])
        lost = duals[pivot] - on_w.dot(Z[:i])
        scale = abs(float(w[pivot])) ** -0.5
        w, lost = np.multiply(w, scale, out=W[i]), np.multiply(lost, scale, out=Z[i])
        overlap = duals.dot(lost) - Z[:i].dot(lost).dot(W[:i])
        losses -= w * (overlap + overlap - w * lost.dot(lost))
        lengths -= w * w
        losses[pivot], lengths[dropped] = math.inf, 1
    stays = np.ones(count, bool)
    stays[dropped] = False
    return np.array([*stays.nonzero()[0], *dropped[::-1]], np.intp)
