"""What a kernel function is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gpucur.backends import Array, PyTree, backend_of, static


@dataclass(frozen=True, eq=False)
class Kernel(PyTree, ABC):
    """A function of two points."""

    #: The parameters that are arrays, and so can be traced and differentiated.
    values: dict[str, Array]
    #: The other parameters, as pairs.
    options: tuple[tuple[str, Any], ...] = static(default=())

    #: The eps of the values, if they are computed in less than single precision.
    rounding: float = static(default=0.0, kw_only=True)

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

    @property
    def parameters(self) -> dict[str, Any]:
        return self.values | dict(self.options)

    def current(self, X: Array) -> "Kernel":
        """With whatever has changed in it since it was made, for use on points like `X`."""
        return self

    def product(self, X: Array, Y: Array, rows: Array) -> Array | None:
        """`rows @ kernel(X, Y).T`, if there is a better way than forming blocks of the kernel."""
        return None

    def present(self, X: Array) -> Array | None:
        """Which rows of `X` are no padding; None if all."""
        return None

    def restricted(self, X: Array, mask: Array) -> "Kernel":
        """With the defaults that suit the rows of `X` in `mask`. The others are finite."""
        return self

    @property
    def definite(self) -> bool:
        """Whether it is positive semidefinite as long as its diagonal is not negative."""
        return False

    @property
    def thread_safe(self) -> bool:
        return True

    def dtype(self, X: Array) -> Any:
        return X.dtype


def real_points(kernel: Kernel, X: Array) -> Array:
    """`X`, with zeros for padding."""
    present = kernel.present(X)
    return X if present is None else backend_of(X).xp.where(present[..., None], X, 0.0)
