"""The one way to choose the landmarks of a positive semidefinite matrix."""

from dataclasses import replace

from gpucur.backends import Array, Random
from gpucur.kernel_matrices.landmarks import Landmarks, is_distributed, landmarks_at
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix
from gpucur.selection import Selector
from gpucur.selection.indices import run_selecting, select_columns
from gpucur.selection.landmarks import pooled
from gpucur.selection.landmarks.completion import complete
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
    source, count, random = request
    if isinstance(source, Landmarks):
        return source
    backend, factor = K.backend, None
    fixed, targets = backend.constant((K, targets))
    if isinstance(source, Selector):
        indices = run_selecting(source, _select, fixed, diagonal, random, count=count)
    elif isinstance(source, Weighted):
        indices = backend.run(weighted_columns, fixed, backend.constant(source.weight), count=count)
    elif isinstance(source, Supervised):
        indices = backend.run(supervised_indices, fixed, diagonal, targets, random, count=count)
    elif is_distributed(K):
        indices, factor = pooled.by_pivoting(fixed, diagonal, random, source, count, goal)
    elif targets is not None:
        options = {"rule": source, "count": count}
        indices = backend.run(
            pivots_on_a_sample, fixed, diagonal, targets.importance, random, **options
        )
    elif goal is not None:
        indices, factor = pivot_until(fixed, diagonal, random, source, goal, count)
    else:
        indices, factor = backend.run(
            by_pivoting, fixed, diagonal, random, rule=source, count=count
        )
    return replace(landmarks_at(K, indices), factor=factor)


def _select(K: Matrix, diagonal: Array, random: Random, *, selector: Selector, count: int) -> Array:
    if selector.compilable:
        indices = Picks.given(selector.columns(K, count, random)).indices
    else:
        indices = select_columns(K, random, selector=selector, count=count).indices
    if not (selector.may_miss or selector.may_rescale):
        return indices
    return K.backend.run(complete, K, diagonal, indices, K.backend.random(0))
