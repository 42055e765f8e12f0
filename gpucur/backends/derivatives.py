"""What steers automatic differentiation. For a library that has none, it does nothing."""

from collections.abc import Callable, Sequence
from typing import Any

from gpucur.backends.control import Array, T


class Derivatives:
    xp: Any

    def is_differentiated(self, tree: Any) -> bool:
        """Whether a derivative may be taken with respect to an array in `tree`."""
        return False

    def constant(self, tree: T) -> T:
        """`tree`, hidden from differentiation."""
        return tree

    def with_derivative(self, value: T, function: Callable[..., T], *arrays: Any) -> T:
        """`value`, which was computed from constants, with the derivatives of `function(*arrays)`.

        Only differentiation calls `function`. Its result must be as good a value as `value`.
        """
        return value

    def with_slopes(
        self, function: Callable[..., Array], slopes: Callable[..., Sequence[Array]], *arrays: Array
    ) -> Array:
        """The entrywise `function(*arrays)`, whose partial derivatives are `slopes(*arrays)`."""
        return function(*arrays)

    def map_vectors(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """A user's `function` of each row, for several at once where the library has `vmap`."""
        return self.xp.stack([function(row) for row in self.xp.unstack(rows)])

    def recomputed(self, function: Callable[..., T]) -> Callable[..., T]:
        """`function`, whose temporaries a backward pass computes again instead of keeping."""
        return function

    def linear_solve(
        self, matvec: Callable[[Array], Array], b: Array, solve: Callable[[Array], Array]
    ) -> Array:
        """`solve(b)`, with the derivatives of the inverse of a Hermitian `matvec`.

        `solve` closes over constants only.
        """
        return solve(b)

    def capture(self, function: Callable[..., Array], points: Array, values: Any) -> Any:
        """A kernel `function(P, Q, values)` as it is now, in a form that `run` can take."""
        return function
