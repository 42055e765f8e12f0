"""Draws of a model's function, less its mean, at new points.

The weights of the features are drawn exactly. What the landmarks miss is drawn from its covariance
at a few points. At many, it is drawn a point at a time, given the nearest that were drawn before.
"""

from dataclasses import replace
from typing import Any

from gpucur.backends import Array, Random, backend_of, is_sparse
from gpucur.fused import (
    adjoint,
    as_divisor,
    at_least,
    real_part,
    safe_sqrt,
    squared_norms,
    times,
)
from gpucur.fused.conditional import gather
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.function import functions_in
from gpucur.linalg.roots import raised_inverse_root, rounding_share
from gpucur.matrices import entry_noise, require_memory
from gpucur.models.fit import Fit
from gpucur.models.neighbours.conditioning import (
    Group,
    Surroundings,
    condition,
    feature_rows,
    weigh,
)
from gpucur.models.neighbours.search import Index, Known, earlier_neighbours, scattered_order

#: Each point is given as many earlier ones as this much work in all allows, and at least so many.
_WORK, _FEWEST = 3e7, 20
#: Up to this many points, a factor of the covariance is as quick.
_DENSE_POINTS = 512
#: A draw in sequence has this share of independent noise. Without it, the weights on close points
#: are huge, and the error of seeing only a few of them grows from point to point. At the end, each
#: point takes its mean given the noisy draws at so many of the nearest.
_NUGGET, _SMOOTHING = 3e-3, 16
#: So many more draws measure each point's variance. Where that is further from the model's than
#: this factor, which chance would explain, the draws are scaled to fit.
_PILOTS, _CHANCE = 256, 1.2


def on_landmarks(fit: Fit, P: Array, count: int, random: Random) -> Array:
    """`count` draws, as columns, for a model without neighbours."""
    backend = fit.backend
    own = fit.landmarks.matrix.for_one_call()
    if P.shape[-2] <= _DENSE_POINTS or is_sparse(P) or functions_in(own.bound):
        require_memory(own, 4 * P.shape[-2] ** 2, "The covariance")
        return backend.run(_at_once, fit, own.on(own.down, P), random, count=count)
    features = backend.run(feature_rows, fit.landmarks, fit.mixer, P, constant=fit.has_intercept)
    missed = backend.run(_missed, own.on(P), features[..., : fit.rank])
    return in_sequence(fit, P, features, features, missed, None, count, random)


def _missed(K: KernelMatrix, F: Array) -> Array:
    return at_least(K.diagonal() - squared_norms(F, -1), 0.0)


def _at_once(fit: Fit, cross: KernelMatrix, random: Random, *, count: int) -> Array:
    backend = fit.backend
    P = cross.across.array
    R = times(fit.mixer, cross.between(cross.down.array, P))
    block = cross.between(P, P)
    missed = block - adjoint(R) @ R
    prior = real_part(backend.diagonal(block))
    floor = backend.constant(prior) * rounding_share(entry_noise(cross), P.shape[-2])
    raised = missed + backend.eye(P.shape[-2], missed.dtype) * floor[..., None]
    root = raised @ adjoint(raised_inverse_root(missed, floor))
    # The floor must not widen any point's draws.
    wanted = at_least(real_part(backend.diagonal(missed)), 0.0)
    root = root * safe_sqrt(wanted / as_divisor(squared_norms(root, -1)))[..., None]
    root = backend.xp.concat([root, adjoint(fit.uncertainty(R))], axis=-1)
    return root @ _normal(random, (*root.shape[:-2], root.shape[-1], count), root)


def in_sequence(
    fit: Fit,
    P: Array,
    features: Array,
    H: Array,
    variances: Array,
    data: Surroundings | None,
    count: int,
    random: Random,
) -> Array:
    """Draws of `H @ weights`, plus a rest that has these `variances` given any nearby `data`."""
    backend = fit.backend
    q = P.shape[-2]
    order = scattered_order(P, None)
    K = fit.landmarks.matrix.on(backend.take_rows(P, order))
    variances = backend.take(variances, order)
    known = Known(K, backend.take_rows(features, order), 0 * variances, fit.rank)
    near = earlier_neighbours(known, None, min(max(int((_WORK / q) ** (1 / 3)), _FEWEST), q))
    index = Index(known, backend.xp.ones_like(order) > 0)
    around = index.find(K.down.array, known.features, min(_SMOOTHING, q))
    return backend.run(
        _in_sequence, fit, known, (near, around), order, H, variances, data, random, count=count
    )


def _in_sequence(
    fit: Fit,
    known: Known,
    neighbours: tuple[Array, Array],
    order: Array,
    H: Array,
    variances: Array,
    data: Surroundings | None,
    random: Random,
    *,
    count: int,
) -> Array:
    backend = fit.backend
    P = known.K.down.array
    xp = backend.xp
    near, around = neighbours
    members = near.shape[-1]
    if data is not None:
        data = data._replace(near=backend.take_rows(data.near, order))
        members += data.near.shape[-1]
    blur = fit.blur(known.features[..., : fit.rank].mT, known.K.diagonal())
    # Close points share their rounding errors, which therefore add up in full.
    rounding = rounding_share(entry_noise(known.K), members**2) * blur
    known = replace(known, shifts=_NUGGET * variances + rounding)
    B, left = _given(known, near, data)
    fresh = _normal(random, (*P.shape[:-1], count + _PILOTS), P)
    noisy = _substitute(B, near, safe_sqrt(left + known.shifts)[..., None] * fresh)
    drawn = _smoothed(noisy, _given(known, around, None)[0], around)
    seen = squared_norms(drawn[..., count:], -1) / _PILOTS
    reached = xp.minimum(xp.maximum(variances, seen / _CHANCE), seen * _CHANCE)
    drawn = drawn[..., :count] * safe_sqrt(variances / as_divisor(reached))[..., None]
    weights = adjoint(fit.spread) @ _normal(random, (*fit.spread.shape[:-1], count), P)
    return backend.take_rows(drawn, xp.argsort(order, axis=-1)) + H @ weights


def _given(known: Known, near: Array, data: Surroundings | None) -> tuple[Array, Array]:
    """Each point's weights on the draws that are `near`, and the variance that is left."""
    backend = known.K.backend
    P = known.K.down.array
    q, count = near.shape[-2:]
    members = count + (0 if data is None else data.near.shape[-1])

    def block(start: Any, length: int) -> Array:
        points, rows, places = (
            backend.slice(X, start, length, -2) for X in (P, known.features, near)
        )
        nuggets = gather(known.shifts[..., None], places)[..., 0]
        group = Group(gather(P, places), nuggets, known.features, places)
        if data is not None:
            group = _together(group, data.local.group(backend.slice(data.near, start, length, -2)))
        found = condition(known.K, known.rank, group, points, rows)
        parts = [found.weights[..., 0, :count], found.variance[..., None]]
        return backend.xp.concat(parts, axis=-1).mT

    team = backend.parallel
    size = 4 * team.block_length((*P.shape[:-2], 1, members * max(members, known.rank)), least=2)
    found = team.map_blocks(block, q, size).mT
    # A solve fails only among points of which the landmarks leave no more than rounding error.
    found = backend.xp.where(backend.xp.isfinite(found), found, 0.0)
    return found[..., :count], found[..., count]


def _smoothed(X: Array, weights: Array, near: Array) -> Array:
    backend = backend_of(X)

    def block(start: Any, length: int) -> Array:
        own, places = (backend.slice(Z, start, length, -2) for Z in (weights, near))
        return weigh(own[..., None, :], X, places).mT

    team = backend.parallel
    size = team.block_length((*X.shape[:-2], 1, near.shape[-1] * X.shape[-1]))
    return team.map_blocks(block, X.shape[-2], size).mT


def _normal(random: Random, shape: tuple[int, ...], like: Array) -> Array:
    backend = backend_of(like)
    draws = backend.cast(random.normal(shape, backend.real_dtype(like.dtype)), like.dtype)
    if not backend.is_complex(like.dtype):
        return draws
    return (
        draws + 1j * backend.cast(random.normal(shape, real_part(like).dtype), like.dtype)
    ) * 0.5**0.5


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
    backend = backend_of(B)
    xp = backend.xp
    *batch, q, count = fresh.shape
    size = min(max(2**22 // (near.shape[-1] * count), 8), 96)
    places = backend.arange(size)
    blocks = -(-q // size)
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
