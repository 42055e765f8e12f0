"""The base of a kernel class that a user writes."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self, dataclass_transform

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.inputs import as_operand
from gpucur.kernels.single import Single, diagonal_by_blocks
from gpucur.kernels.slopes import by_differences


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True, eq=False, repr=False)
class Custom(Single):
    """The base of a kernel of your own. Declare its parameters, and write `evaluate`.

    It can be added, multiplied and tuned like the others, and takes `columns`. It needs no slopes:
    `gpucur.tune` takes differences, which cost two evaluations for each number that it learns. A
    file cannot hold it.

    Examples
    --------
    >>> from gpucur import kernels
    >>> class Cauchy(kernels.Custom):
    ...     width: float = kernels.parameter(1.0, "scale")
    ...
    ...     def evaluate(self, P, Q):
    ...         differences = (P[..., :, None, :] - Q[..., None, :, :]) / self.width
    ...         return 1 / (1 + (differences**2).sum(-1))
    >>> Cauchy(2.0)([[0.0]], [[2.0]])
    array([[0.5]])
    """

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__.lower()
        dataclass(frozen=True, eq=False, repr=False)(cls)

    @abstractmethod
    def evaluate(self, P: Array, Q: Array) -> Array:
        """The kernel between points of shapes (..., m, d) and (..., n, d), in shape (..., m, n).

        The parameters are then arrays of the points' library.
        """

    def _bind_own(self, X: Array, labels: Any) -> Self:
        if is_sparse(X):
            raise ValueError("A kernel of your own needs dense points. Pass X.toarray().")
        return super()._bind_own(X, labels)

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        backend = backend_of(P)
        wanted = (*P.shape[:-1], Q.shape[-2])
        block = as_operand(self.evaluate(P, Q), backend, "The kernel's result")
        if tuple(block.shape) != wanted:
            raise ValueError(
                f"{type(self).__name__}.evaluate returned shape {tuple(block.shape)} for points of "
                f"shapes {tuple(P.shape)} and {tuple(Q.shape)}. It must return shape {wanted}."
            )
        return backend.cast(block, P.dtype)

    def _formula_diagonal(self, P: Array) -> Array:
        return diagonal_by_blocks(self._formula, P, 32)

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        return by_differences(G, lambda new: self._with(**new)._formula(P, Q, centre), self._values)

    def _formula_coordinates(self, P: Array, centre: Array) -> list[Array]:
        scales = [own.value for own in self._own_declared.values() if own.role == "scale"]
        return [(P - centre) / scale for scale in scales[:1]]
