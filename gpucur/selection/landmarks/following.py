"""Landmarks as a pool for backward elimination.

If `K = B^H B`, the trace error on some landmarks is the squared error of B on those columns. The
Nystrom factor R holds B's coordinates in a basis of them.
"""

from functools import partial

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, at_least, real_part
from gpucur.kernel_matrices.landmarks import Factor, Landmarks
from gpucur.linalg.roots import rounding_share, unit_scales
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix, entry_noise
from gpucur.selection.exchange import Pool, exchanged


def landmark_pool(K: Matrix, diagonal: Array, landmarks: Landmarks, factor: Factor) -> Pool:
    """The target is a square root of `R @ R^H`, over that of the trace."""
    backend = K.backend
    mixer = factor.mixer
    xp = backend.xp
    trace = as_divisor(backend.xp.sum(diagonal, axis=-1))
    if factor.R is None:
        gram = landmarks.sum_blocks(K, partial(_gram, mixer), diagonal[None, :])
    else:
        gram = factor.R @ adjoint(factor.R)
    gram = xp.where(xp.isfinite(gram), gram / trace[..., None, None], 0.0)
    squares = real_part(backend.diagonal(gram))
    scales = unit_scales(squares)[..., None]
    values, W = backend.eigh(gram * scales * scales.mT)
    root = xp.sqrt(xp.abs(squares))[..., None] * W * xp.sqrt(at_least(values, 0.0))[..., None, :]
    left = at_least(factor.error, 0.0) / trace
    rounding = rounding_share(entry_noise(K), 1) ** 0.5
    return Pool.of((mixer @ landmarks.block(K)).mT, root, left, rounding / 2)


def followed(
    K: Matrix,
    diagonal: Array,
    landmarks: Landmarks,
    factor: Factor,
    steering: Steering,
    *,
    count: int,
) -> Array:
    """`count` of the `landmarks`, which begin with the steering's start."""
    places = exchanged(landmark_pool(K, diagonal, landmarks, factor), steering, count)
    return K.backend.take(landmarks.indices, places)


def _gram(mixer: Array, C: Array, diagonal: Array) -> Array:
    R = mixer @ C
    return R @ adjoint(R)
