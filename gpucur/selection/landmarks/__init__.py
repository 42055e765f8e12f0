"""The one way to choose the landmarks of a positive semidefinite matrix."""

from dataclasses import replace

from gpucur.backends import Array, Random
from gpucur.kernel_matrices.landmarks import Landmarks, is_distributed, landmarks_at
from gpucur.linalg.span import Picks
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix
from gpucur.selection import Selector
from gpucur.selection.exchange import pool_size
from gpucur.selection.indices import run_selecting, select_columns
from gpucur.selection.landmarks import pooled
from gpucur.selection.landmarks.completion import complete
from gpucur.selection.landmarks.following import followed
from gpucur.selection.landmarks.partial_cholesky import by_pivoting
from gpucur.selection.landmarks.request import Request
from gpucur.selection.landmarks.sampled import pivots_on_a_sample
from gpucur.selection.landmarks.supervised import Supervised, Targets, supervised_indices
from gpucur.selection.landmarks.tolerance import pivot_until
from gpucur.selection.targeted import Weighted, weighted_columns


def choose_landmarks(
    K: Matrix,
    diagonal: Array,
    request: Request,
    *,
    goal: Array | None = None,
    targets: Targets | None = None,
) -> Landmarks:
    """The choice sees a constant K, but the landmarks' points are K's own, with their derivatives.

    Pivoting stops once the trace error is within a `goal`. With `targets`, the landmarks are for a
    regression, which holds no factor. Without, pivoting leaves its factor with them.
    """
    source, count, random, steering, _ = request
    if isinstance(source, Landmarks):
        return source
    backend, factor = K.backend, None
    fixed, targets = backend.constant((K, targets))
    if isinstance(source, Selector):
        indices = run_selecting(source, _select, fixed, diagonal, random, steering, count=count)
    elif isinstance(source, Weighted):
        weight = backend.constant(source.weight)
        indices = backend.run(weighted_columns, fixed, weight, steering, count=count)
    elif isinstance(source, Supervised):
        arrays = fixed, diagonal, targets, random, steering
        indices = backend.run(supervised_indices, *arrays, count=count)
    elif steering is not None and steering.start is not None:
        indices = _follow(fixed, diagonal, request, steering)
    elif is_distributed(K):
        indices, factor = pooled.by_pivoting(fixed, diagonal, random, source, count, goal, steering)
    elif targets is not None:
        arrays = fixed, diagonal, targets.importance, random, steering
        indices = backend.run(pivots_on_a_sample, *arrays, rule=source, count=count)
    elif goal is not None:
        indices, factor = pivot_until(fixed, diagonal, random, source, goal, count, steering)
    else:
        options = {"rule": source, "count": count}
        indices, factor = backend.run(by_pivoting, fixed, diagonal, random, steering, **options)
    return replace(landmarks_at(K, indices), factor=factor)


def _follow(K: Matrix, diagonal: Array, request: Request, steering: Steering) -> Array:
    """Add some pivots to the start, and drop as many landmarks again."""
    size, old = pool_size(steering, request.count), steering.keeping(steering.start)
    if is_distributed(K):
        size = min(size, int(steering.room()))
    pool = choose_landmarks(K, diagonal, request._replace(count=size, steering=old))
    return K.backend.run(followed, K, diagonal, pool, steering, count=request.count)


def _select(
    K: Matrix,
    diagonal: Array,
    random: Random,
    steering: Steering | None,
    *,
    selector: Selector,
    count: int,
) -> Array:
    if selector.compilable and steering is None:
        indices = Picks.given(selector.columns(K, count, random)).indices
    else:
        indices = select_columns(K, random, steering, selector=selector, count=count).indices
    if steering is not None or not (selector.may_miss or selector.may_rescale):
        return indices
    return K.backend.run(complete, K, diagonal, indices, K.backend.random(0))
