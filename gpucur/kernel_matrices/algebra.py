"""Sums, products and masks of kernel matrices, as new kernels on new points."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused.inner import take_features
from gpucur.inputs.labels import join_labels
from gpucur.kernel_matrices.layout import Layout
from gpucur.kernel_matrices.points import Points
from gpucur.kernels.base import Combination, Kernel, both
from gpucur.kernels.single import Single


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
    layout, sides = parts.layout, []
    for side, mask in zip(parts.sides, masks, strict=False):
        filler = _first_real_point(side, mask)
        flag = partial(_fill_and_flag, layout.features, filler)
        sides.append(side.pair(flag, mask, layout.features + layout.masks + 1))
    kernel = pin_columns(parts.kernel, layout.features)
    kernel = kernel._with(_gates=(*kernel._gates, -1 - layout.masks))
    return parts._replace(
        sides=tuple(sides), kernel=kernel, layout=replace(layout, masks=layout.masks + 1)
    )


def _first_real_point(side: Points, mask: Array) -> Array:
    """It stands in for padding, which may hold anything."""
    backend = side.backend
    xp, mask = backend.xp, mask[..., 0] != 0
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
    one, two = first.layout, second.layout
    d, e, masks = one.features, two.features, one.masks + two.masks
    same = d == e and _same_points(first, second, pairs)
    # Points that are equal now may each have a gradient of their own.
    apart = not _same_origins(first, second) and pairs[0][0].backend.is_differentiated(pairs)
    if same and not apart and not masks:
        kernel = kind.of(first.kernel, second.kernel)
        return first._replace(sides=tuple(own for own, _ in pairs), kernel=kernel)
    if same and not apart:
        start, layout, origins = 0, replace(one, masks=masks), first.origins
        join = partial(_overlay, d, first.kernel)
    else:
        start, origins, join = d, (), partial(_side_by_side, d)
        twins = dict(enumerate(range(d))) if same else _shared_columns(first, second, pairs)
        names = join_labels(one.names, two.names)
        layout = Layout(d + e, names, masks, _sources(one, two, twins))
    sides = tuple(own.pair(join, other.array, start + e + masks) for own, other in pairs)
    terms = pin_columns(first.kernel, d), move_columns(second.kernel, range(start, start + e))
    shifted = terms[1]._map(lambda k: k._with(_gates=tuple(g - one.masks for g in k._gates)))
    return Parts(sides, kind.of(terms[0], shifted), layout, origins)


def pin_columns(kernel: Kernel, features: int) -> Kernel:
    """`kernel`, reading the same columns of points that have gained some more."""
    if all(node._places for node in kernel._nodes() if isinstance(node, Single)):
        return kernel
    return move_columns(kernel, range(features))


def move_columns(kernel: Kernel, places: Any) -> Kernel:
    """`kernel`, for points in which its column i stands at `places[i]`."""

    def move(node: Kernel) -> Kernel:
        if not isinstance(node, Single):
            return node
        return node._with(_places=tuple(places[i] for i in node._places or range(len(places))))

    moved: Kernel = kernel._map(move)
    return moved


def free_kernel(kernel: Kernel, layout: Layout) -> Kernel:
    """A matrix's kernel as the user gets it: between real points, on their distinct features."""
    distinct, labels = layout.distinct, layout.names.labels
    names = [None] * len(distinct) if labels is None else labels[distinct].tolist()
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)

    def free(node: Any) -> Any:
        node = node._with(_gates=())
        if not isinstance(node, Single):
            return node
        node = node._with(_is_default=False)
        if node._places is None:
            return node
        places = tuple(layout.sources[i] for i in node._places) if layout.sources else node._places
        if node.columns is None and places == tuple(range(len(distinct))):
            return node._with(_places=None)
        columns = tuple(names[i] for i in places) if named else places
        return node._with(columns=columns, _places=places)

    freed: Kernel = kernel._map(free)
    return freed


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
    backend, differences = pairs[0][0].backend, 0
    compare = partial(_differ, first.kernel, second.kernel, own, other)
    for P, Q in pairs:
        marks = backend.constant(P).pair(compare, backend.constant(Q).array, len(own))
        differences = differences + marks.total(_column_sums)
    if backend.is_traced(differences):
        return None
    return [count == 0 for count in backend.to_host(differences).tolist()]


def _differ(first: Kernel, second: Kernel, own: Any, other: Any, P: Array, Q: Array) -> Array:
    backend, real = backend_of(P), both(first._present(P), second._present(Q))
    X, Y = take_features(P, own), take_features(Q, other)
    differs = (X != Y) & ((X == X) | (Y == Y))
    return backend.cast(differs if real is None else differs & real[..., None], P.dtype)


def _column_sums(P: Array) -> Array:
    return backend_of(P).xp.sum(P, axis=tuple(range(P.ndim - 1)))


def _sources(one: Layout, two: Layout, twins: dict[int, int]) -> tuple[int, ...] | None:
    if not (twins or one.sources or two.sources):
        return None
    sources, seen = list(one.sources or range(one.features)), dict[int, int]()
    for place, source in enumerate(two.sources or range(two.features)):
        fresh = sources[twins[place]] if place in twins else max(sources) + 1
        sources.append(seen.setdefault(source, fresh))
    return tuple(sources)


def _overlay(d: int, first: Kernel, P: Array, Q: Array) -> Array:
    xp, real = backend_of(P).xp, first._present(P)
    features = P[..., :d] if real is None else xp.where(real[..., None], P[..., :d], Q[..., :d])
    return xp.concat([features, Q[..., d:], P[..., d:]], axis=-1)


def _side_by_side(d: int, P: Array, Q: Array) -> Array:
    return backend_of(P).xp.concat([P[..., :d], Q, P[..., d:]], axis=-1)
