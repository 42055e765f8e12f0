"""The names of the types in public signatures."""

from collections.abc import Sequence, Set
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np


class Shaped(Protocol):
    """An array of any library, a table, a sparse matrix, an operator or a kernel matrix."""

    @property
    def shape(self) -> Any: ...


ArrayLike: TypeAlias = Shaped | Sequence[Any]
MatrixLike: TypeAlias = Shaped | Sequence[ArrayLike]
#: Positions, or labels; or for an exclusion, a boolean mask.
Indices: TypeAlias = ArrayLike | Set[Any]
#: A seed, a generator or a JAX key.
Rng: TypeAlias = int | np.random.Generator | Shaped | None
AxisName: TypeAlias = Literal["columns", "rows"]
Method: TypeAlias = Literal[
    "auto", "greedy", "sweep", "lu", "qr", "deim", "maxvol", "spectrum_revealing",
    "uniform", "leverage", "ucs", "dual_set", "near_optimal", "cross",
]  # fmt: skip
NystromMethod: TypeAlias = Literal["greedy_cholesky", "rpcholesky", "pivoted_cholesky"] | Method
KernelName: TypeAlias = Literal[
    "rbf", "laplacian", "matern", "polynomial", "poly", "linear", "cosine"
]
