"""Groups of points, within each of which the likelihood is exact.

Compact groups see the short scales and the noise. They come from halving the set along its
principal axis again and again. One more group is spread over all, and sees the long scales.
"""

import math
from typing import NamedTuple

import numpy as np

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused import as_divisor, scaled_norms
from gpucur.fused.conditional import gather
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.models.neighbours.search import spaces
from gpucur.models.tuning.sample import Readings, Sample


class Effort(NamedTuple):
    #: Up to so many points are one group.
    whole: int
    #: Beyond that: how many are in compact groups, the entries of all their kernel matrices, and
    #: how many points are in the spread group.
    points: int
    entries: int
    spread: int


#: For finding a start and the kernel's form, and for the final fit.
ROUGH, FINAL = Effort(400, 3000, 300_000, 200), Effort(1500, 32000, 3_000_000, 400)


def groups_of(
    sample: Sample, kernel: Kernel, effort: Effort, generator: np.random.Generator
) -> list[Readings]:
    """Compact by the distances of this kernel. The last holds no point twice."""
    K, readings, n = sample.K, sample.readings, sample.sites
    if n <= effort.whole or is_sparse(readings.points):
        return [readings.take(K.backend.arange(min(n, effort.whole)))]
    total = min(n, effort.points)
    near = _compact(K.changed(bound=kernel), min(effort.entries // total, 512), total, generator)
    return [readings.take(K.backend.arange(effort.spread)), readings.take(near)]


def _compact(K: KernelMatrix, size: int, total: int, generator: np.random.Generator) -> Array:
    """The indices of about `total` of K's points, a group of up to `size` in each row.

    Every point has the same chance, however sparse its region.
    """
    backend = K.backend
    n = K.shape[-1]
    levels = math.ceil(math.log2(n / size))
    members = backend.run(_halve, backend.constant(K), levels=levels)
    kept = generator.permutation(2**levels)[: -(-total // members.shape[-1])]
    return backend.take_rows(members, backend.asarray(kept, members.dtype))


def _halve(K: KernelMatrix, *, levels: int) -> Array:
    backend = K.backend
    Z = K.backend.xp.concat(spaces(K, K.down.array), axis=-1)
    xp = backend.xp
    members = backend.arange(Z.shape[0] >> levels << levels)[None, :]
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
