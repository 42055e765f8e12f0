"""A matrix that is given as a function."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.inputs.conversion import working_dtype
from gpucur.inputs.trees import Packing


class Operator:
    """A positive semidefinite matrix that is known only by its products, for `nystrom`.

    Parameters
    ----------
    matvec : callable
        Takes a vector, and returns the matrix times it. In JAX and PyTorch it is called on several
        vectors at once, by `vmap`.
    like : array, or a pytree of arrays
        What a vector looks like: a network's parameters, for example. Its values are not used.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = gpucur.Operator(lambda v: {"w": v["w"] * [3.0, 0.0, 0.0]}, like={"w": np.zeros(3)})
    >>> gpucur.nystrom(A, 2, rng=0).preconditioner(1.0)({"w": np.ones(3)})["w"].round(3)
    array([0.25, 1.  , 1.  ])
    """

    def __init__(self, matvec: Callable[[Any], Any], like: Any) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec is a {type(matvec).__name__}. Pass a function of one vector.")
        self._matvec, self._packing = matvec, Packing.of(like)
        leaves = self._packing.leaves(like, "like")
        if not leaves:
            raise ValueError("like holds no array. Pass an example of a vector.")
        self._backend = backend_of(leaves[0])
        xp = self._backend.xp
        if any(xp.isdtype(X.dtype, ("integral", "bool")) for X in leaves):
            raise TypeError("like holds integers. Pass arrays of floating-point numbers.")
        self._rounding = max(self._backend.eps(X.dtype) for X in leaves)
        #: The dtype of the work, and the shape of the matrix.
        self.dtype = xp.result_type(*(working_dtype(X, "like") for X in leaves))
        self.shape = (sum(xp.reshape(X, (-1,)).shape[0] for X in leaves),) * 2

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, dtype={self.dtype})"

    def _times_each(self, rows: Array) -> Array:
        def product(vector: Array) -> Array:
            found = self._matvec(self._packing.unpack(vector))
            return self._packing.pack(found, self.dtype, "What matvec returns")

        return self._backend.map_vectors(product, self._backend.copy(rows))
