"""Operations that work on any matrix, and that some kinds do better. Those register their forms."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpucur.backends import Array, Random
from gpucur.fused import as_divisor, conj, scaled_norms
from gpucur.matrices.protocol import Matrix, map_rows, overridable


@overridable
def exact_norms(A: Matrix) -> bool:
    """False if `row_norms` and `residual_norms` are only estimates."""
    return True


@overridable
def is_one_array(A: Matrix) -> bool:
    """Whether `to_dense` costs nothing."""
    return False


@overridable
def exactly(A: Matrix) -> Matrix:
    """This matrix with `exact_norms`, whatever they cost."""
    return A


@overridable
def own_threads(A: Matrix, count: int) -> AbstractContextManager[Any]:
    """The threads for a decomposition of this rank, if gpucur's own beat BLAS's."""
    return contextlib.nullcontext()


@overridable
def column_chunks(A: Matrix) -> tuple[int, ...] | None:
    """The sizes of the runs of columns that are stored together, if there are any."""
    return None


@overridable
def premultiply_and_maybe(
    A: Matrix, X: Array, other: Callable[[], Array]
) -> tuple[Array, Callable[[], Array]]:
    """`X @ A`, and a function for `other() @ A`. Where passes are dear, the two share one."""
    return A.premultiply(X), lambda: A.premultiply(other())


@overridable
def premultiply_coarsely(
    A: Matrix, X: Array, other: Callable[[], Array]
) -> tuple[Array, Callable[[], Array]]:
    """The same, where single precision of A's norm is enough for `X @ A`."""
    return premultiply_and_maybe(A, X, other)


@overridable
def row_profile(A: Matrix) -> tuple[Any, Any]:
    """Each row's largest magnitude, and its number of non-zero entries, on the host."""
    xp = A.backend.xp
    peaks = map_rows(A, lambda block, _: xp.max(xp.abs(block), axis=-1))
    counts = map_rows(A, lambda block, _: xp.count_nonzero(block, axis=-1))
    return A.backend.to_host(peaks), A.backend.to_host(counts)


@overridable
def row_entries(A: Matrix, index: int) -> tuple[Any, Any]:
    """The columns and values of one row's non-zero entries, on the host."""
    backend = A.backend
    row = backend.to_host(A.rows(backend.asarray([index], backend.default_dtype("indexing"))))
    places = np.flatnonzero(row)
    return places, row[0, places]


@overridable
def thumbnail(A: Matrix, size: int) -> Any:
    """A real picture of at most `size` x `size` pixels, on the host."""
    backend, (m, n) = A.backend, A.shape
    rows, columns = (np.linspace(0, k - 1, min(k, size)).round().astype(int) for k in (m, n))
    picture = backend.to_host(A.rows(backend.asarray(rows)))[:, columns]
    return np.abs(picture) if backend.is_complex(A.dtype) else picture


@overridable
def known_definite(A: Matrix) -> bool:
    """Whether A is positive semidefinite as long as its diagonal is not negative."""
    return False


@overridable
def probe(A: Matrix, random: Random) -> tuple[Array, Array]:
    """For a random unit `x`, `|x (A - A^H)| / |x A|` and `|x A|`; NaN if A is not finite.

    A matrix whose entries are too dear to read in full may answer with zeros.
    """
    backend = A.backend
    x = random.normal((1, A.shape[-1]), backend.real_dtype(A.dtype))
    x = backend.cast(x / scaled_norms(x, -1), A.dtype)
    image = A.premultiply(x)[..., 0, :]
    defect = image - conj(A.T.premultiply(x)[..., 0, :])
    gain = scaled_norms(image, -1)
    return scaled_norms(defect, -1) / as_divisor(gain), gain


@overridable
def for_one_call(A: Matrix) -> Matrix:
    """With a cache of its own: values traced in a call must not outlive it in the user's object."""
    return A.changed(norms={})


@overridable
def times_rows(A: Matrix, rows: Array) -> Array:
    """`rows @ A.T`, and nothing else: no norm is measured on the way."""
    return A.T.premultiply(rows)
