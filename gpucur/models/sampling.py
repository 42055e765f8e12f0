"""Draws of a fit's function, less its mean, at new points.

The weights of the features are drawn exactly. What the landmarks miss is drawn a point at a time,
given the nearest points that were drawn before, and any neighbours in the fit.
"""

from typing import Any

from gpucur.backends import Array, Random, backend_of, is_sparse
from gpucur.fused import adjoint, at_least, real_part, safe_sqrt
from gpucur.fused.conditional import gather
from gpucur.kernels.function import functions_in
from gpucur.models import prediction
from gpucur.models.neighbours import Graph, Group, condition, feature_rows, weigh

#: Each point is given as many earlier ones as this much work in all allows, and at least so many.
_WORK, _FEWEST = 3e7, 20
#: Up to this many points, a factor of the covariance is as quick.
_DENSE_POINTS = 512


def deviations(fit: Any, P: Array, count: int, random: Random) -> Array:
    """`count` draws, as columns."""
    own, q = fit.landmarks.matrix, P.shape[-2]
    if fit.local is None and (q <= _DENSE_POINTS or is_sparse(P) or functions_in(own.bound)):
        return fit.backend.run(_from_covariance, prediction.covariance(fit, P), random, count=count)
    graph = Graph.of(own.on(P), None, min(max(int((_WORK / q) ** (1 / 3)), _FEWEST), q))
    P = fit.backend.take_rows(P, graph.order)
    known = None if fit.local is None else prediction.neighbours_of(fit, P)
    return fit.backend.run(_in_sequence, fit, P, graph, known, random, count=count)


def _normal(random: Random, shape: tuple[int, ...], like: Array) -> Array:
    backend = backend_of(like)
    draws = backend.cast(random.normal(shape, backend.real_dtype(like.dtype)), like.dtype)
    if not backend.is_complex(like.dtype):
        return draws
    return (
        draws + 1j * backend.cast(random.normal(shape, real_part(like).dtype), like.dtype)
    ) * 0.5**0.5


def _from_covariance(C: Array, random: Random, *, count: int) -> Array:
    backend = backend_of(C)
    # Rounding may have left it indefinite, by a share of the prior and not of its own size.
    values = backend.eigh(backend.constant(C))[0]
    floor = (
        2 * at_least(-values[..., -1:], 0.0)
        + 4 * backend.eps(C.dtype) * values[..., :1] * C.shape[-1] ** 0.5
    )
    raised = C + backend.eye(C.shape[-1], C.dtype) * (
        floor[..., None] + backend.xp.finfo(C.dtype).smallest_normal
    )
    return backend.cholesky_and_inverse(raised)[0] @ _normal(random, (*C.shape[:-1], count), C)


def _in_sequence(
    fit: Any, P: Array, graph: Graph, known: Array, random: Random, *, count: int
) -> Array:
    backend, own, rank, (q, earlier) = (
        fit.backend,
        fit.landmarks.matrix,
        fit.mixer.shape[-2],
        graph.near.shape[-2:],
    )
    xp, team = backend.xp, backend.parallel
    H = features = feature_rows(fit.landmarks, fit.mixer, P, fit.options.intercept)

    def block(start: Any, length: int) -> Array:
        points, rows, near = (
            backend.slice(X, start, length, -2) for X in (P, features, graph.near)
        )
        group = Group(gather(P, near), xp.zeros_like(near, dtype=P.dtype), features, near)
        if known is not None:
            group = _together(group, fit.local.group(backend.slice(known, start, length, -2)))
        found = condition(own, rank, group, points, rows)
        return xp.concat([found.weights[..., 0, :earlier], found.variance[..., None]], axis=-1).mT

    members = earlier + (0 if known is None else known.shape[-1])
    size = 4 * team.block_length((*P.shape[:-2], 1, members * max(members, rank)), least=2)
    found = team.map_blocks(block, q, size).mT
    if known is not None:
        H = prediction.over_new_points(fit, P, known, lambda own, _: own.features.mT).mT
    fresh = safe_sqrt(found[..., earlier:]) * _normal(random, (*P.shape[:-1], count), P)
    drawn = _substitute(found[..., :earlier], graph.near, fresh)
    drawn = drawn + H @ (adjoint(fit.spread) @ _normal(random, (*fit.spread.shape[:-1], count), P))
    return backend.take_rows(drawn, xp.argsort(graph.order, axis=-1))


def _together(*groups: Group) -> Group:
    """For each point, the members of all its groups, with a table of just their features."""
    backend = backend_of(groups[0].points)
    xp = backend.xp
    rows = xp.concat([gather(group.table, group.places) for group in groups], axis=-2)
    real = xp.concat([group.places >= 0 for group in groups], axis=-1)
    *batch, q, size, width = rows.shape
    return Group(
        xp.concat([group.points for group in groups], axis=-2),
        xp.concat([group.shifts for group in groups], axis=-1),
        xp.reshape(rows, (*batch, q * size, width)),
        xp.where(real, xp.reshape(backend.arange(q * size), (q, size)), -1),
    )


def _substitute(B: Array, near: Array, fresh: Array) -> Array:
    """`x = fresh + B x`, for a strictly lower B, a block of rows at a time."""
    backend, (*batch, q, count) = backend_of(B), fresh.shape
    xp, size = backend.xp, min(max(2**22 // (near.shape[-1] * count), 8), 96)
    places, blocks = backend.arange(size), -(-q // size)
    B, near, fresh = (
        xp.concat([X, backend.zeros((*batch, blocks * size - q, X.shape[-1]), X.dtype)], axis=-2)
        for X in (B, near, fresh)
    )

    def step(i: Any, x: Array) -> Array:
        weights, own, given = (backend.slice(X, i * size, size, -2) for X in (B, near, fresh))
        inside = weights[..., None, :] @ backend.cast(own[..., None] == places + i * size, B.dtype)
        inverse = backend.triangular_inverse(backend.eye(size, B.dtype) - inside[..., 0, :])
        return backend.set_rows(
            x, i * size, inverse @ (given + weigh(weights[..., None, :], x, own))
        )

    return backend.loop(0, blocks, step, xp.zeros_like(fresh))[..., :q, :]
