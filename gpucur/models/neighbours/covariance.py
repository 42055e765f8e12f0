"""The covariance of the errors of predictions with neighbours."""

from typing import Any

from gpucur.backends import Array
from gpucur.fused import at_least, squared_norms
from gpucur.fused.conditional import Conditional
from gpucur.models.fit import with_variances
from gpucur.models.neighbours.conditioning import Neighbourhood, weigh


def covariance(
    local: Neighbourhood, spread: Array, P: Array, near: Array, own: Conditional
) -> Array:
    """With `L = [I, -B]`, it is `L R L^T` and the weights' share."""
    K = local.K
    backend = local.K.backend
    n = local.K.shape[-1]
    xp = backend.xp
    *batch, q, count = near.shape
    B, H = own.weights, own.features
    # The old points that R is needed at: all, or if those are fewer, each point's own neighbours.
    used = xp.broadcast_to(backend.arange(n), (*batch, n))
    if q * count < n:
        used = xp.reshape(at_least(near, 0), (*batch, q * count))
        near = xp.broadcast_to(xp.reshape(backend.arange(q * count), (q, count)), near.shape)
    Z = xp.concat([P, K.down.take(used)], axis=-2)
    names = xp.concat([xp.full_like(near[..., 0], -1), used], axis=-1)
    shifts = xp.concat([xp.zeros_like(P[..., 0]), backend.take(local.data.shifts, used)], axis=-1)

    def times_L(X: Array) -> Array:
        return X[..., :q, :] - weigh(B, X[..., q:, :], near)

    def kernel_columns(start: Any, length: int) -> Array:
        same = names[..., None] == backend.slice(names, start, length, -1)[..., None, :]
        return times_L(
            K.between(Z, backend.slice(Z, start, length, -2))
            + xp.where(same, shifts[..., None], 0.0)
        )

    team = backend.parallel
    size = 8 * team.block_length((*batch, 1, max(q * count, Z.shape[-2])))
    half = team.map_blocks(kernel_columns, Z.shape[-2], size).mT
    whole = team.map_blocks(lambda i, length: times_L(backend.slice(half, i, length, -1)), q, size)
    F = H[..., : local.rank]
    S = H @ spread.mT
    return with_variances(whole - F @ F.mT + S @ S.mT, own.variance + squared_norms(S, -1))
