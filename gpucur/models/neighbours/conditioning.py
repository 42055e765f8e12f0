"""What the landmarks miss, from each point's neighbours (Vecchia, 1988).

With the Nystrom features F, write `K + shifts = F F^T + R`. In R, each point is conditioned on its
nearest earlier points, with weights B and a variance d left. Then `U = d^(-1/2) (I - B)` nearly
whitens R, and what remains is a regression of `U y` on `U F` (Gyger, Furrer and Sigrist).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucur.backends import Array, PyTree, static
from gpucur.fused import abs2, adjoint, promote, real_part, times
from gpucur.fused.conditional import Conditional, conditional, entries_held, gather
from gpucur.fused.triangular import mixed
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg.gram import with_constant
from gpucur.models.data import Data
from gpucur.models.neighbours.search import Known, in_groups, scattered_order
from gpucur.models.weights import Moments


class Group(NamedTuple):
    """For each of some points, the others that it is conditioned on."""

    points: Array
    shifts: Array
    #: Their features are these rows of the table; -1 pads.
    table: Array
    places: Array


@dataclass(frozen=True, eq=False)
class Neighbourhood(PyTree):
    """The points of a fit, in the order of its graph."""

    K: KernelMatrix
    order: Array
    #: F, one point a row; and then a column of ones, if there is an intercept.
    features: Array
    data: Data
    rank: int = static()

    @staticmethod
    def of(
        K: KernelMatrix, landmarks: Landmarks, mixer: Array, data: Data, *, constant: bool
    ) -> "Neighbourhood":
        order = scattered_order(K.down.array, data.present)
        points = K.down.take(order)
        features = feature_rows(landmarks, mixer, points, constant=constant)
        return Neighbourhood(K.on(points), order, features, data.take(order), mixer.shape[-2])

    @property
    def known(self) -> Known:
        return Known(self.K, self.features, self.data.shifts, self.rank)

    def group(self, near: Array) -> Group:
        shifts = gather(self.data.shifts[..., None], near)[..., 0]
        return Group(gather(self.K.down.array, near), shifts, self.features, near)

    def condition(self, start: Any, length: int, near: Array) -> tuple[Conditional, Array]:
        """Some of its own points, on the neighbours `near` of all; and their part of `near`."""
        cut = self.K.backend.slice
        points, features, near = (
            cut(X, start, length, -2) for X in (self.K.down.array, self.features, near)
        )
        return condition(self.K, self.rank, self.group(near), points, features), near

    def block_length(self, count: int) -> int:
        """How many points with this many neighbours make a block of work."""
        width = max(entries_held(self.features, count), (count + 1) * self.data.y.shape[-1])
        team = self.K.backend.parallel
        return 4 * team.block_length((*self.K.shape[:-2], 1, width), least=2)

    def moments(self, near: Array, y: Array) -> Moments:
        """Of the regression of `U y` on `U F`, for targets `y` in this order."""
        backend, data = self.K.backend, self.data
        xp, least = backend.xp, data.least
        n, size = self.features.shape[-2:]
        double = backend.double_dtype(y.dtype)
        diagonal = self.K.diagonal()

        def block(start: Any, length: int) -> Array:
            own, places = self.condition(start, length, near)
            present, shifts, prior = (
                backend.slice(x, start, length, -1) for x in (data.present, data.shifts, diagonal)
            )
            noise = own.variance + shifts
            weights = xp.where(present, least / noise, 0.0)
            rest = backend.slice(y, start, length, -2) - weigh(own.weights, y, places)
            G = own.features.mT * weights[..., None, :]
            sums = xp.stack([xp.where(present, xp.log(noise), 0.0), weights * prior], axis=-1)
            parts = (
                G @ own.features,
                times(G, rest),
                weights[..., None, :] @ abs2(rest),
                xp.sum(sums, axis=-2),
            )
            flat = [xp.reshape(X, (*y.shape[:-2], -1)) for X in parts]
            return backend.cast(xp.concat(promote(*flat), axis=-1), double)

        body = backend.recomputed(block) if backend.is_differentiated((self, y)) else block
        flat = backend.parallel.sum_blocks(body, n, self.block_length(near.shape[-1]))
        batch, ends = y.shape[:-2], (size * size, size * (size + y.shape[-1]))
        sums, real = real_part(flat[..., ends[1] :]), backend.real_dtype(double)
        return Moments(
            xp.reshape(flat[..., : ends[0]], (*batch, size, size)),
            xp.reshape(flat[..., ends[0] : ends[1]], (*batch, size, y.shape[-1])),
            sums[..., :-2],
            sums[..., -1],
            0 * sums[..., -1],
            xp.sum(backend.cast(data.present, real), axis=-1),
            sums[..., -2],
            backend.cast(least, real)[..., 0],
        )


class Surroundings(NamedTuple):
    """Each new point's neighbours among the points of a fit."""

    local: Neighbourhood
    near: Array


def feature_rows(landmarks: Landmarks, mixer: Array, P: Array, *, constant: bool) -> Array:
    """F for these points, with each point's features side by side in memory."""
    own, backend = landmarks.matrix, landmarks.matrix.backend
    team, count = backend.parallel, mixer.shape[-2]

    def write(start: Any, length: int, out: Array) -> Array:
        R = mixed(mixer, own.between(own.down.array, backend.slice(P, start, length, -2)), True)
        return backend.set_rows(out, start, adjoint(with_constant(R) if constant else R))

    out = team.buffer((*P.shape[:-1], count + constant), mixer.dtype)
    return team.fill_blocks(write, P.shape[-2], team.block_length(own.shape, least=1024), out)


def condition(
    K: KernelMatrix, rank: int, group: Group, points: Array, features: Array
) -> Conditional:
    """The first `rank` features are the landmarks'."""
    Z = K.backend.xp.concat([group.points, points[..., None, :]], axis=-2)
    return conditional(in_groups(K, Z, Z), group.shifts, group.table, group.places, features, rank)


def weigh(weights: Array, values: Array, near: Array) -> Array:
    """Those rows of `B @ values`."""
    return times(weights, gather(values, near))[..., 0, :]
