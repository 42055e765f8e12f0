"""The arguments of `nystrom`, checked."""

from typing import Any, NamedTuple, cast

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, Random, backend_of, is_array, on_host
from gpucur.decompositions.indices import column_indices, requested_count
from gpucur.decompositions.nystrom.factors import CORES
from gpucur.decompositions.tolerance import checked_tol, require_alone
from gpucur.inputs import as_matrix
from gpucur.inputs.conversion import fetched
from gpucur.inputs.labels import frame_of, matched
from gpucur.kernels.matrix import KernelMatrix
from gpucur.kernels.new_points import new_points
from gpucur.linalg.functions import checked_rank
from gpucur.matrices import Matrix
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cholesky import GreedyCholesky, PivotedCholesky, PivotRule, RPCholesky

METHODS: dict[str, Selector | PivotRule] = {
    rule.name: rule for rule in (GreedyCholesky(), RPCholesky(), PivotedCholesky())
}
METHODS |= SELECTORS


def as_square(K: Any) -> Matrix:
    """`K`, with its columns in the order of its rows if they have the same labels."""
    # With no warning if they have not: the two sides may be named in different ways.
    return as_matrix(matched(K, -1, frame_of(K).rows.labels, None), "K")


class Request(NamedTuple):
    chooser: Selector | PivotRule
    #: How many landmarks; with `tol`, the most.
    size: int
    tol: float | None
    indices: Array | None
    core: str
    random: Random
    #: The `KernelMatrix` of landmarks that were given as points.
    points: Any = None

    @staticmethod
    def of(
        K: Matrix, rank: Any, tol: Any, n_cols: Any, method: Any, indices: Any, core: str, rng: Any
    ) -> "Request":
        n = K.shape[-1]
        if K.shape[-2] != n:
            raise ValueError(
                f"K must be square, got shape {K.shape}. For points, pass "
                "gpucur.KernelMatrix(points); for a rectangular matrix, use gpucur.cur."
            )
        core = arguments.choice("core", core, CORES)
        chooser, random = as_selector(method, "greedy_cholesky", METHODS), K.backend.random(rng)
        rank = None if rank is None else checked_rank(K, rank)
        if tol is not None:
            require_alone(n_cols=n_cols, indices=indices)
            return Request(chooser, rank or n, tol, None, core, random)
        indices = None if indices is None else column_indices(K, indices, "indices")
        count = requested_count("n_cols", n_cols, indices, rank, n)
        if indices is None and isinstance(chooser, Selector):
            chooser, count, _ = chooser.plan(rank, count, count)
        if not (count := count or rank):
            raise ValueError("Say how large the result should be: pass rank, tol or indices.")
        return Request(
            chooser, min(count, n) if indices is None else count, None, indices, core, random
        )

    @staticmethod
    def on_points(K: Matrix, landmarks: Any, rank: Any, core: str, **others: Any) -> "Request":
        if any(value is not None for value in others.values()) or core != "standard":
            raise ValueError(
                f"landmarks are the points to use, so they cannot be combined with "
                f"{', '.join(others)} or the modified core. Leave those out."
            )
        kernel = getattr(K, "local", K)
        if not isinstance(kernel, KernelMatrix) or cast(Any, K).Y is not None:
            raise TypeError(
                "landmarks are points, so K must be the KernelMatrix of one set of points. "
                "For columns of any other matrix, pass indices."
            )
        landmarks = fetched(landmarks)
        if kernel is not K and is_array(landmarks):
            landmarks = on_host(landmarks)
        if isinstance(landmarks, np.ndarray):  # As for indices and parameters.
            landmarks = K.backend.asarray(landmarks)
        points = kernel.on(new_points(kernel, landmarks, "landmarks"), None)
        if rank is not None and arguments.integer("rank", rank) != points.shape[-1]:
            raise ValueError(
                f"rank is {rank}, but there are {points.shape[-1]} landmarks. Leave rank out."
            )
        return Request(
            RPCholesky(), points.shape[-1], None, None, core, K.backend.random(0), points
        )

    @property
    def name(self) -> str:
        return self.chooser.name if self.indices is None and self.points is None else "given"

    def goal(self, diagonal: Array, valid: Array) -> Array | None:
        """The trace error to reach."""
        if self.tol is None:
            return None
        return checked_tol(valid, self.tol) * backend_of(diagonal).xp.sum(diagonal, axis=-1)


def landmark_points(K: Any, indices: Array) -> Any:
    """What extends the rows at `indices` to new points; None if the matrix has no points."""
    return K.landmarks(indices) if hasattr(K, "landmarks") else None
