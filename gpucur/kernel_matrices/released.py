"""Members of `KernelMatrix` that earlier releases had, and that only users' programs now call."""

from typing import Any

from gpucur.backends import Array
from gpucur.fused import adjoint
from gpucur.inputs.conversion import fetch
from gpucur.matrices.frame import Axis


class ReleasedMembers:
    @property
    def names(self: Any) -> Axis:
        """The labels of the features."""
        names: Axis = self.layout.names
        return names

    @property
    def flags(self: Any) -> int:
        """How many masks the points carry."""
        return int(self.layout.masks)

    def landmarks(self: Any, indices: Array) -> Any:
        """The kernel matrix of these points alone."""
        return self.on(self.down.take(indices))

    def against(self: Any, points: Array) -> Any:
        """The kernel between `X` and `points` of the same form."""
        return self.on(self.sides[0], points).for_one_call()

    def features(self: Any, points: Any, mixer: Array) -> Array:
        """`(mixer @ kernel(X, points))^H`."""
        new = self.layout.conform(fetch(points), self.centre, "points")
        return adjoint(self.against(new).premultiply(mixer))
