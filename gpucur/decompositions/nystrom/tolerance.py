"""Trials of Nystrom's approximation. Their errors are those of the trace, relative to K's.

The standard core's factor is a Cholesky factor, so its first j rows belong to the first j
landmarks. The modified core can only lower their error.
"""

from collections.abc import Callable, Iterable
from functools import partial

from gpucur.backends import Array, backend_of
from gpucur.decompositions.tolerance.search import Trial, growing, known_only_at
from gpucur.fused import as_divisor, at_least, squared_norms
from gpucur.kernel_matrices.landmarks import Factor, Landmarks, landmarks_at
from gpucur.linalg.sweep.errors import errors_after
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import Matrix
from gpucur.results import Nystrom
from gpucur.selection.landmarks.request import Request

Factorised = tuple[Landmarks, Factor]


def trials(
    K: Matrix,
    diagonal: Array,
    request: Request,
    goal: Goal,
    factorise: Callable[[Request, Array], Factorised],
    build: Callable[[Landmarks, Factor], Nystrom],
) -> Iterable[Trial[Nystrom]]:
    """A pivot rule stops at the goal by itself. A selector has to choose for each size."""
    backend = K.backend
    selects = request.selector is not None
    trace = as_divisor(backend.xp.sum(diagonal, axis=-1))

    def attempt(count: int) -> Trial[Nystrom]:
        chosen, factor = factorise(request._replace(count=count), goal.tol * trace)
        error = at_least(factor.error, 0.0) / trace

        def ranked() -> tuple[Array, Callable[[int], Nystrom]]:
            if factor.R is not None:
                gains = squared_norms(factor.R, -1)
            elif selects:
                gains = chosen.sum_blocks(K, partial(_gains, factor.mixer), diagonal[None, :])
            else:  # On a cluster, the last round was small, and that pass is not worth it.
                return known_only_at(chosen.count, error), lambda _: build(chosen, factor)
            errors = backend.run(errors_after, gains / trace[..., None], error) ** 2

            def leading(rank: int) -> Nystrom:
                assert chosen.indices is not None
                kept = _first_rows(factor, rank)._replace(error=errors[..., rank - 1] * trace)
                return build(landmarks_at(K, chosen.indices[..., :rank]), kept)

            return errors, leading

        return Trial(error, ranked)

    return growing(goal, goal.limit, attempt) if selects else [attempt(goal.limit)]


def _gains(mixer: Array, C: Array, diagonal: Array) -> Array:
    return squared_norms(mixer @ C, -1)


def _first_rows(factor: Factor, rank: int) -> Factor:
    """As copies, which do not keep larger buffers alive."""
    copy = backend_of(factor.mixer).copy
    R = None if factor.R is None else copy(factor.R[..., :rank, :])
    return factor._replace(R=R, mixer=copy(factor.mixer[..., :rank, :rank]))
