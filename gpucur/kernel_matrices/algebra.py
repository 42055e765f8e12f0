"""Sums, products and masks of kernel matrices, as new kernels on new points."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused.inner import take_features
from gpucur.inputs.labels import join_labels
from gpucur.kernel_matrices.layout import Layout
from gpucur.kernel_matrices.points import Points
from gpucur.kernels.base import Combination, Kernel
from gpucur.kernels.columns import gated, move_columns, move_gates, pin_columns, unbound
from gpucur.kernels.protocol import both


class Parts(NamedTuple):
    """What a kernel matrix is made of."""

    #: The points of its rows, and those of its columns unless they are the same.
    sides: tuple[Points, ...]
    kernel: Kernel
    layout: Layout
    #: What the user passed for those points, if known. Traced points cannot be compared by value.
    origins: tuple[Any, ...] = ()


def with_mask(parts: Parts, masks: list[Array]) -> Parts:
    """Each mask is a column beside a side's points, and becomes the first of their masks."""
    layout = parts.layout
    sides = []
    for side, mask in zip(parts.sides, masks, strict=False):
        filler = _first_real_point(side, mask)
        flag = partial(_fill_and_flag, layout.features, filler)
        sides.append(side.pair(flag, mask, layout.features + layout.masks + 1))
    kernel = gated(pin_columns(parts.kernel, layout.features), -1 - layout.masks)
    return parts._replace(
        sides=tuple(sides), kernel=kernel, layout=replace(layout, masks=layout.masks + 1)
    )


def _first_real_point(side: Points, mask: Array) -> Array:
    """It stands in for padding, which may hold anything."""
    backend = side.backend
    xp = backend.xp
    mask = mask[..., 0] != 0
    first = side.take(xp.argmax(backend.cast(mask, xp.int8), axis=-1, keepdims=True))
    return backend.constant(xp.where(xp.any(mask, axis=-1)[..., None, None], first, 0.0))


def _fill_and_flag(features: int, filler: Array, P: Array, mask: Array) -> Array:
    xp = backend_of(P).xp
    filled = xp.where(mask != 0, P[..., :features], filler[..., :features])
    return xp.concat([filled, mask, P[..., features:]], axis=-1)


def combine(kind: type[Combination], first: Parts, second: Parts) -> Parts:
    """The features stand side by side, unless they are the same; then come the masks of both."""
    count = max(len(first.sides), len(second.sides))
    pairs = [(first.sides[-i], second.sides[-i]) for i in range(count)]
    one = first.layout
    two = second.layout
    d = one.features
    e = two.features
    masks = one.masks + two.masks
    same = d == e and _same_points(first, second, pairs)
    # Points that are equal now may each have a gradient of their own.
    apart = not _same_origins(first, second) and pairs[0][0].backend.is_differentiated(pairs)
    if same and not apart and not masks:
        kernel = kind.of(first.kernel, second.kernel)
        return first._replace(sides=tuple(own for own, _ in pairs), kernel=kernel)
    if same and not apart:
        start = 0
        layout = replace(one, masks=masks)
        origins = first.origins
        join = partial(_overlay, d, first.kernel)
    else:
        start = d
        origins = ()
        join = partial(_side_by_side, d)
        twins = dict(enumerate(range(d))) if same else _shared_columns(first, second, pairs)
        names = join_labels(one.names, two.names)
        layout = Layout(d + e, names, masks, _sources(one, two, twins))
    sides = tuple(own.pair(join, other.array, start + e + masks) for own, other in pairs)
    moved = move_gates(move_columns(second.kernel, range(start, start + e)), -one.masks)
    return Parts(sides, kind.of(pin_columns(first.kernel, d), moved), layout, origins)


def free_kernel(kernel: Kernel, layout: Layout) -> Kernel:
    """A matrix's kernel as the user gets it: between real points, on their distinct features."""
    distinct = layout.distinct
    labels = layout.names.labels
    labels = None if labels is None else labels[distinct]
    return unbound(kernel, layout.sources, len(distinct), labels)


def _same_origins(first: Parts, second: Parts) -> bool:
    pairs = zip(first.origins, second.origins, strict=False)
    return bool(first.origins and second.origins) and all(own is other for own, other in pairs)


def _same_points(first: Parts, second: Parts, pairs: list[tuple[Points, Points]]) -> bool:
    if is_sparse(pairs[0][0].array):
        return not any((own.array != other.array).nnz for own, other in pairs)
    columns = tuple(range(first.layout.features))
    equal = _equal_columns(first, second, pairs, columns, columns)
    return _same_origins(first, second) if equal is None else all(equal)


def _shared_columns(first: Parts, second: Parts, pairs: Any) -> dict[int, int]:
    """For each feature of `second` that has the name and values of one of `first`, its place."""
    own, other = (parts.layout.names.labels for parts in (first, second))
    if own is None or other is None:
        return {}
    places = {name: place for place, name in enumerate(own.tolist())}
    twins = {i: places[name] for i, name in enumerate(other.tolist()) if name in places}
    equal = twins and _equal_columns(first, second, pairs, tuple(twins.values()), tuple(twins))
    return {i: twins[i] for i, same in zip(twins, equal or (), strict=False) if same}


def _equal_columns(
    first: Parts, second: Parts, pairs: Any, own: Any, other: Any
) -> list[bool] | None:
    """Whether each pair of columns agrees wherever both have real points; None if unknown."""
    backend = pairs[0][0].backend
    differences = 0
    compare = partial(_differ, first.kernel, second.kernel, own, other)
    for P, Q in pairs:
        marks = backend.constant(P).pair(compare, backend.constant(Q).array, len(own))
        differences = differences + marks.total(_column_sums)
    if backend.is_traced(differences):
        return None
    return [count == 0 for count in backend.to_host(differences).tolist()]


def _differ(first: Kernel, second: Kernel, own: Any, other: Any, P: Array, Q: Array) -> Array:
    backend = backend_of(P)
    real = both(first.present(P), second.present(Q))
    X, Y = take_features(P, own), take_features(Q, other)
    differs = (X != Y) & ((X == X) | (Y == Y))
    return backend.cast(differs if real is None else differs & real[..., None], P.dtype)


def _column_sums(P: Array) -> Array:
    return backend_of(P).xp.sum(P, axis=tuple(range(P.ndim - 1)))


def _sources(one: Layout, two: Layout, twins: dict[int, int]) -> tuple[int, ...] | None:
    if not (twins or one.sources or two.sources):
        return None
    sources = list(one.sources or range(one.features))
    seen = dict[int, int]()
    for place, source in enumerate(two.sources or range(two.features)):
        fresh = sources[twins[place]] if place in twins else max(sources) + 1
        sources.append(seen.setdefault(source, fresh))
    return tuple(sources)


def _overlay(d: int, first: Kernel, P: Array, Q: Array) -> Array:
    xp = backend_of(P).xp
    real = first.present(P)
    features = P[..., :d] if real is None else xp.where(real[..., None], P[..., :d], Q[..., :d])
    return xp.concat([features, Q[..., d:], P[..., d:]], axis=-1)


def _side_by_side(d: int, P: Array, Q: Array) -> Array:
    return backend_of(P).xp.concat([P[..., :d], Q, P[..., d:]], axis=-1)
