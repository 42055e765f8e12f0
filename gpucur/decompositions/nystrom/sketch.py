"""Nystrom's approximation from k random products (Frangella, Tropp and Udell, 2023).

With orthonormal rows O and `Y = O K`, it is `Y^H inv(Y O^H) Y`.
"""

import math
from dataclasses import replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Random, backend_of, copy_arrays
from gpucur.fused import adjoint, as_divisor, at_least, conj, real_part, scaled_norms, squared_norms
from gpucur.inputs.operator import Operator
from gpucur.kernel_matrices.landmarks import ColumnLandmarks, Factor, landmarks_at
from gpucur.linalg.definiteness import Verdict, after, checked_diagonal, slack_for
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.orthogonal import displacement, lq
from gpucur.linalg.roots import inverse_root
from gpucur.matrices import Matrix, entry_noise, nan_unless, present, require_memory
from gpucur.matrices.frame import WHOLE
from gpucur.results import Nystrom


def of_operator(A: Operator, rank: Any, rng: Any) -> Nystrom:
    backend, n, rank = A._backend, A.shape[-1], arguments.integer("rank", rank)
    if rank > n:
        raise ValueError(f"rank is {rank}, but the operator's size is {n}. Pass at most that.")
    probes = backend.run(_probes, backend.zeros((n,), A.dtype), backend.random(rng), rank=rank)
    slack = min(0.5, max(1e-3, 30 * math.sqrt(backend.eps(A.dtype)), 8 * A._rounding))
    factor, valid = _factorise(probes, conj(A._times_each(conj(probes))), A._rounding, slack)
    landmarks = ColumnLandmarks(None, (n,), WHOLE.columns)
    return _as_result(factor, valid, _landmarks=landmarks, _packing=A._packing)


def of_matrix(K: Matrix, rank: Any, rng: Any) -> Nystrom:
    backend, rank = K.backend, checked_rank(K, rank)
    xp, (*batch, _, n) = backend.xp, K.shape
    require_memory(K, 5 * n * rank, f"A sketch of rank {rank:,}")
    diagonal, valid = checked_diagonal(K)
    probes = backend.run(_probes, backend.zeros((n,), K.dtype), backend.random(rng), rank=rank)
    probes = xp.broadcast_to(probes, (*batch, rank, n))
    factor, sound = _factorise(probes, K.premultiply(probes), entry_noise(K), slack_for(K))
    diagonal = backend.with_derivative(diagonal, lambda K: real_part(K.diagonal()), K)
    residual = diagonal - squared_norms(factor.R, -2)
    definite = after(K, *backend.constant((diagonal, xp.min(residual, axis=-1)))).require()
    return _as_result(
        factor._replace(error=xp.sum(residual, axis=-1)),
        valid & sound & definite,
        _landmarks=copy_arrays(landmarks_at(K, None), backend),
        _diagonal=diagonal,
        _present=present(K),
        _frame=replace(K.frame, sparse=None),
    )


def _as_result(factor: Factor, valid: Array, **fields: Any) -> Nystrom:
    F, error = adjoint(nan_unless(valid, factor.R)), nan_unless(valid, at_least(factor.error, 0.0))
    return Nystrom(F, error, factor.mixer, method="sketch", core="standard", **fields)


def _probes(like: Array, random: Random, *, rank: int) -> Array:
    backend = backend_of(like)
    G = random.normal((rank, like.shape[-1]), backend.real_dtype(like.dtype))
    return backend.cast(lq(backend, G)[1], like.dtype)


def _factorise(probes: Array, Y: Array, eps: float, slack: float) -> tuple[Factor, Array]:
    backend = backend_of(Y)
    root, verdict = backend.run(_root, probes, backend.constant(Y), eps=eps, slack=slack)
    valid = verdict.require()
    factor = backend.run(_with_root, probes, backend.constant(Y), root)
    return backend.with_derivative(factor, _moved, probes, Y, root), valid


def _root(probes: Array, Y: Array, *, eps: float, slack: float) -> tuple[Array, Verdict]:
    """The inverse root of `Y O^H`, whose diagonal is raised by the rounding error in Y."""
    backend = backend_of(Y)
    xp, size = backend.xp, scaled_norms(scaled_norms(Y, -1), -1)
    finite, unit = xp.isfinite(size), as_divisor(size)[..., None, None]
    W = xp.where(finite[..., None, None], Y / unit @ adjoint(probes), 0.0)
    top = xp.max(xp.abs(W), axis=(-2, -1))
    hermitian = xp.max(xp.abs(W - adjoint(W)), axis=(-2, -1)) <= slack * top
    noise = (
        eps * backend.eye(W.shape[-1], W.dtype) * min(1.0, (W.shape[-1] / Y.shape[-1]) ** 0.5 * 8)
    )
    root, definite = inverse_root((W + adjoint(W)) / 2 + noise, eps, slack / 8)
    return root * unit**-0.5, Verdict(finite, hermitian, definite)


def _with_root(probes: Array, Y: Array, root: Array) -> Factor:
    """Leaving out each probe in turn estimates the error (Epperly, Tropp and Webber, 2024)."""
    xp, (k, n) = backend_of(Y).xp, Y.shape[-2:]
    error = (n - k) * xp.mean(scaled_norms(root, -2) ** -2, axis=-1)
    return Factor(root @ Y, root @ probes, error, error)


def _moved(probes: Array, Y: Array, root: Array) -> Factor:
    backend = backend_of(Y)
    change = root @ displacement(Y) @ adjoint(root @ probes)
    identity = backend.eye(root.shape[-1], root.dtype)
    inverse = backend.cholesky_and_inverse(identity + (change + adjoint(change)) / 2)[1]
    return _with_root(probes, Y, inverse @ root)
