"""Compact groups of points, from halving a set along its principal axis again and again."""

import math

import numpy as np

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, scaled_norms
from gpucur.fused.conditional import gather
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.models.search import coordinates


def compact_groups(K: KernelMatrix, size: int, total: int, generator: np.random.Generator) -> Array:
    """The indices of about `total` of K's points, a group of up to `size` in each row.

    Every point has the same chance, however sparse its region.
    """
    backend, n = K.backend, K.shape[-1]
    levels = math.ceil(math.log2(n / size))
    members = backend.run(_halve, backend.constant(K), levels=levels)
    kept = generator.permutation(2**levels)[: -(-total // members.shape[-1])]
    return backend.take_rows(members, backend.asarray(kept, members.dtype))


def _halve(K: KernelMatrix, *, levels: int) -> Array:
    backend, Z = K.backend, coordinates(K, K.down.array)[0]
    xp, members = backend.xp, backend.arange(Z.shape[0] >> levels << levels)[None, :]
    for _ in range(levels):
        order = xp.argsort(_along_principal_axis(gather(Z, members)), axis=-1)
        members = xp.reshape(backend.take(members, order), (2 * members.shape[0], -1))
    return members


def _along_principal_axis(P: Array) -> Array:
    """By a few power steps, from the first point."""
    P = P - backend_of(P).xp.mean(P, axis=-2, keepdims=True)
    places = P @ P[..., :1, :].mT
    for _ in range(4):
        places = P @ (P.mT @ (places / as_divisor(scaled_norms(places, -2))[..., None]))
    return places[..., 0]
