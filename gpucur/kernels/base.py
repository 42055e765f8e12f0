"""What a kernel function is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gpucur.backends import Array, PyTree, static


@dataclass(frozen=True, eq=False)
class Kernel(PyTree, ABC):
    """A function of two points."""

    #: The parameters that are arrays, and so can be traced and differentiated.
    values: dict[str, Array]
    #: The other parameters, as pairs.
    options: tuple[tuple[str, Any], ...] = static(default=())

    name: ClassVar[str]
    #: The parameters that a user may pass.
    accepts: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, X: Array, **given: Any) -> Self:
        """From a user's parameters, checked, with the defaults that suit the points `X`."""
        return cls({})

    @abstractmethod
    def __call__(self, X: Array, Y: Array) -> Array:
        """The kernel between each row of `X` and each row of `Y`."""

    @abstractmethod
    def diagonal(self, X: Array) -> Array:
        """The kernel between each row of `X` and itself."""

    def dtype(self, X: Array) -> Any:
        return X.dtype
