"""An approximate inverse of `K + shifts`, from a model with neighbours."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.linalg.shifted import Shifted
from gpucur.models.data import Data
from gpucur.models.neighbours.conditioning import Neighbourhood, weigh
from gpucur.models.sites import Sites

#: Vectors are rows in here.
Operator = Callable[[Array], Array]


def by_neighbours(local: Neighbourhood, near: Array) -> Operator:
    """`U^T inv(I + G G^T) U`, with `G = U F`."""
    backend = local.K.backend
    n, count = near.shape[-2:]
    xp = backend.xp
    team = backend.parallel
    rank = local.rank

    def block(start: Any, length: int) -> Array:
        own = local.condition(start, length, near)[0]
        return xp.concat(
            [own.weights[..., 0, :], own.variance[..., None], own.features], axis=-1
        ).mT

    rows = team.map_blocks(block, n, local.block_length(count)).mT
    scales = xp.where(local.data.present, (rows[..., count] + local.data.shifts) ** -0.5, 0.0)[
        ..., None
    ]
    B = rows[..., None, :count]
    G = rows[..., count + 1 : count + 1 + rank] * scales
    inner = Shifted.of_factor(G, xp.ones_like(scales).mT)
    transposed = transposed_product(B[..., 0, :], near)
    back = xp.argsort(local.order, axis=-1)

    def one_vector(r: Array) -> Array:
        r = backend.take_rows(r.mT, local.order)
        z = inner.solve(((r - weigh(B, r, near)) * scales).mT, rounds=1).mT * scales
        return backend.take_rows(z - transposed(z), back)

    size = backend.serial.block_length((*near.shape[:-2], 1, n * count))
    return lambda r: (
        backend.serial.map_blocks(
            lambda start, length: one_vector(backend.slice(r, start, length, -2)), r.shape[-2], size
        ).mT
    )


def with_repeats(of_sites: Operator, data: Data, sites: Sites) -> Operator:
    """From the inverse N for the sites, that for all the readings: `D - A^T (W - N) A`.

    D and W hold the precisions of the readings and of the sites, and A takes each site's mean.
    """
    backend = backend_of(data.y)
    data = data.for_each_point()
    xp = backend.xp
    pooled = backend.take(sites.data.shifts, sites.first)
    shares = xp.where(data.present, pooled / data.shifts, 0.0)[..., None]
    means_of = transposed_product(shares, sites.first[..., None])

    def product(r: Array) -> Array:
        means = means_of(r.mT)
        own = backend.take_rows(means, sites.first)
        scatter = (r.mT - own) / pooled[..., None]
        # A lone reading has none, and a large precision must not magnify its rounding error.
        scatter = xp.where(shares < 1, scatter, 0.0)
        return (shares * (scatter + backend.take_rows(of_sites(means.mT).mT, sites.first))).mT

    lone = xp.all(sites.data.present == data.present)
    return of_sites if not backend.is_traced(lone) and lone else product


def transposed_product(B: Array, near: Array) -> Operator:
    """The product of `B^T` with columns. The array API cannot scatter, so it sorts and adds up."""
    backend = backend_of(B)
    *batch, n, count = near.shape
    xp = backend.xp
    entries = n * count
    # After the entries of each column of B comes one more, which marks their end.
    columns = xp.concat(
        [xp.reshape(near, (*batch, entries)), xp.broadcast_to(backend.arange(n), (*batch, n))],
        axis=-1,
    )
    order = xp.argsort(columns, axis=-1, stable=True)
    ends = xp.argsort(order, axis=-1)[..., entries:]
    values = xp.concat([xp.reshape(B, (*batch, entries)), xp.zeros_like(B[..., 0])], axis=-1)
    values = backend.take(values, order)[..., None]
    rows = xp.where(order < entries, order // count, 0)

    def product(z: Array) -> Array:
        terms = backend.cast(values * backend.take_rows(z, rows), backend.double_dtype(z.dtype))
        sums = backend.take_rows(xp.cumulative_sum(terms, axis=-2), ends)
        before = xp.concat([xp.zeros_like(sums[..., :1, :]), sums[..., :-1, :]], axis=-2)
        return backend.cast(sums - before, z.dtype)

    return product
