"""The arguments that say which landmarks to use, checked."""

from typing import Any, NamedTuple

import numpy as np

from gpucur import arguments
from gpucur.backends import NUMPY, Array, Random
from gpucur.inputs import as_matrix
from gpucur.inputs.conversion import fetch, fetch_to_host
from gpucur.inputs.labels import frame_of, match_labels
from gpucur.inputs.operands import from_host
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks, has_points, landmarks_at
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cholesky import GreedyCholesky, PivotedCholesky, RPCholesky
from gpucur.selection.indices import requested_count
from gpucur.selection.landmarks.rules import ByPivots, BySelector, Rule
from gpucur.selection.steering import Names, Wishes, require_honoured

_PIVOTS = {x.name: ByPivots(x) for x in (GreedyCholesky(), RPCholesky(), PivotedCholesky())}


def as_square(K: Any) -> Matrix:
    """`K`, with its columns in the order of its rows if they have the same labels."""
    # With no warning if they have not: the two sides may be named in different ways.
    matrix = as_matrix(match_labels(K, -1, frame_of(K).rows.labels, None), "K")
    if matrix.shape[-2] != matrix.shape[-1]:
        raise ValueError(
            f"K must be square, got shape {matrix.shape}. For points, pass "
            "gpucur.KernelMatrix(points); for a rectangular matrix, use gpucur.cur."
        )
    return matrix


class Request(NamedTuple):
    #: The user's own landmarks, or what is to choose them.
    source: Landmarks | Rule
    #: How many; or with a goal, the most.
    count: int  # type: ignore[assignment]
    random: Random
    steering: Steering | None = None
    #: For each batch item, whether traced arguments were sound.
    valid: Array = True

    @staticmethod
    def of(
        K: Matrix,
        chooser: Rule,
        rng: Any,
        *,
        rank: Any = None,
        n_cols: Any = None,
        indices: Any = None,
        exclude: Any = None,
        start: Any = None,
        landmarks: Any = None,
    ) -> "Request":
        """From the public arguments."""
        n = K.shape[-1]
        random = K.backend.random(rng)
        wishes = Wishes.of(K, indices, exclude, start, Names())
        if landmarks is not None:
            if wishes.are_given or n_cols is not None:
                raise ValueError(
                    "landmarks are the points to use, so they cannot be combined with n_cols, "
                    "indices, exclude or start. Leave those out."
                )
            given = _as_landmarks(K, landmarks, rank)
            return Request(given, given.count, random)
        rank = None if rank is None else checked_rank(K, rank)
        count = requested_count("n_cols", n_cols, wishes.n_kept, rank, n)
        if (count := count or wishes.default_count(rank)) is None:
            raise ValueError("Say how large the result should be: pass rank or indices.")
        if wishes.is_complete(count):
            return Request(landmarks_at(K, wishes.kept), count, random, valid=wishes.valid)
        if isinstance(chooser, BySelector):
            asked = n_cols and count
            selector, count, _ = chooser.selector.plan(rank if n_cols else count, asked, asked)
            chooser = BySelector(selector)
        return Request(chooser, min(count, n), random).steered(K, wishes)

    def steered(self, K: Matrix, wishes: Wishes, to_tolerance: bool = False) -> "Request":
        require_honoured(self.selector, wishes, to_tolerance)
        steering, valid = wishes.steering(K, self.count)
        return self._replace(steering=steering, valid=valid)

    @property
    def selector(self) -> Selector | None:
        """That of `cur` which is to choose, if one is."""
        return self.source.selector if isinstance(self.source, BySelector) else None

    @property
    def name(self) -> str:
        return "given" if isinstance(self.source, Landmarks) else self.source.name


def as_chooser(method: Any, auto: str, *more: Rule) -> Rule:
    """For the public `method` argument."""
    found: Any = as_selector(
        method, auto, {**_PIVOTS, **SELECTORS, **{rule.name: rule for rule in more}}
    )
    return BySelector(found) if isinstance(found, Selector) else found


def _as_landmarks(K: Any, points: Any, rank: Any) -> Landmarks:
    if not has_points(K):
        raise TypeError(
            "landmarks are points, so K must be the KernelMatrix of one set of points. "
            "For columns of any other matrix, pass indices."
        )
    points = fetch_to_host(points) if K.down.distributed else fetch(points)
    like = K.centre if K.down.distributed else K.down.array
    if isinstance(points, np.ndarray) and K.backend is not NUMPY:  # As for indices and parameters.
        points = from_host(points, K.backend)
    landmarks = PointLandmarks(None, K.on(K.layout.conform(points, like, "landmarks")))
    if rank is not None and arguments.integer("rank", rank) != landmarks.count:
        raise ValueError(
            f"rank is {rank}, but there are {landmarks.count} landmarks. Leave rank out."
        )
    return landmarks
