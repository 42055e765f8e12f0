"""A matrix that is given entry by entry."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, backend_of
from gpucur.inputs.conversion import working_dtype
from gpucur.inputs.view import View
from gpucur.matrices.entries import EntryMatrix, checked_block


class Entries(View):
    """A matrix that is never formed. A function computes the blocks that are asked for.

    With `method="cross"`, and in `nystrom`, only a small part is ever computed. Other methods
    compute every entry several times.

    Parameters
    ----------
    function : callable
        `function(rows, columns)` takes two integer vectors, and returns the block at which they
        meet. It is first called with NumPy vectors, for the first entry. If that is an array of
        another library, later vectors and the results are of that library too.
    shape : pair of int
    dtype : dtype, optional
        By default that of the first entry.

    Examples
    --------
    >>> import gpucur
    >>> A = gpucur.Entries(lambda i, j: 1 / (1.0 + i[:, None] + j), (3000, 2000))
    >>> f = gpucur.cur(A, tol=1e-6, method="cross", core="intersection", rng=0)
    >>> bool(f.rank < 30 and f.error(A) < 1e-5)
    True
    """

    def __init__(
        self, function: Callable[[Array, Array], Any], shape: tuple[int, int], dtype: Any = None
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function is a {type(function).__name__}. Pass a function of rows and columns."
            )
        if not np.iterable(shape) or len(shape) != 2:
            raise ValueError(f"shape is {shape!r}. Pass the numbers of rows and of columns.")
        m, n = (arguments.integer("shape", size) for size in shape)
        first = checked_block(function, np.zeros(1, np.intp), np.zeros(1, np.intp))
        backend = backend_of(first)
        given = backend.with_derivative(first, _refuse_derivatives, first)
        example = given if dtype is None else backend.zeros((1, 1), dtype)
        dtype = working_dtype(example, "The function's result")
        like = backend.cast(backend.xp.abs(given * 1), dtype)
        vars(self).update(_matrix=EntryMatrix(like, function, (m, n)))


def _refuse_derivatives(block: Array) -> Array:
    raise ValueError(
        "The function of Entries cannot be differentiated. Pass an array, or a "
        "gpucur.KernelMatrix with your function as its kernel."
    )
