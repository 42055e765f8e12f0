"""Members of `KernelMatrix` that earlier releases had, and that only users' programs now call."""

from functools import partial
from typing import Any

from gpucur.backends import Array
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
        from gpucur.kernel_matrices.landmarks import PointLandmarks, features_of

        function = partial(features_of, mixer)
        return PointLandmarks(None, self).at(points, function, mixer.shape[-2:-1], self.dtype)
