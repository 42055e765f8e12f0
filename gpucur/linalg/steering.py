"""What a user asks of a choice of columns: which to keep, to leave out, and to begin from."""

from dataclasses import dataclass, replace

from gpucur.backends import Array, PyTree, backend_of, static


@dataclass(frozen=True, eq=False)
class Steering(PyTree):
    """Every choice begins with the `kept` columns, in their order, and adds only free ones."""

    #: Indices, shape (..., k); None if there are none.
    kept: Array | None
    #: Flags, shape (..., n), for those that are not free: the excluded and the kept.
    barred: Array
    #: An earlier choice to improve on. It begins with the kept ones, and the rest are free.
    start: Array | None = None
    #: At most so many of `start` only stand in for picks that have since been excluded.
    stand_ins: int = static(default=0)

    @property
    def n_kept(self) -> int:
        return 0 if self.kept is None else int(self.kept.shape[-1])

    @property
    def n_start(self) -> int:
        return 0 if self.start is None else int(self.start.shape[-1])

    def room(self) -> Array:
        """The most picks that each batch item can have."""
        return self.n_kept + backend_of(self.barred).xp.count_nonzero(~self.barred, axis=-1)

    def has_room(self, count: int) -> Array:
        """Flags for `count` picks. Greedy steps go on when no free column is left."""
        return backend_of(self.barred).arange(count) < self.room()[..., None]

    def keeping(self, indices: Array) -> "Steering":
        """With these in the place of the kept ones, with which they begin."""
        return Steering(indices, self.barred | flags_at(indices, self.barred.shape[-1]))

    def after_kept(self, indices: Array) -> Array:
        if self.kept is None:
            return indices
        return backend_of(indices).xp.concat([self.kept, indices], axis=-1)

    def usable(self, picks: Array) -> Array:
        """`picks`, with a gap, which is -1, for each that is barred or repeats an earlier one."""
        backend = backend_of(picks)
        return backend.xp.where(repeats(picks) | backend.take(self.barred, picks), -1, picks)

    def mended(self, picks: Array) -> Array:
        """The kept ones, then the later `picks`, with free columns for any negative or barred."""
        backend = backend_of(picks)
        n = self.barred.shape[-1]
        xp = backend.xp
        new = picks[..., self.n_kept :]
        if not new.shape[-1]:
            return self.kept
        sound = (new >= 0) & ~backend.take(self.barred, xp.where(new < 0, 0, new))
        taken = self.barred | flags_at(xp.where(sound, new, n), n + 1)[..., :n]
        spare = backend.largest(backend.cast(~taken, xp.float32), new.shape[-1])
        turn = xp.cumulative_sum(backend.cast(~sound, new.dtype), axis=-1) - 1
        return self.after_kept(xp.where(sound, new, backend.take(spare, xp.where(sound, 0, turn))))

    def sample(self, priorities: Array, size: int) -> tuple[Array, "Steering"]:
        """The kept ones, then the free ones by their `priorities`; and the steering among those."""
        backend = backend_of(priorities)
        xp = backend.xp
        k = self.n_kept
        drawn = backend.largest(xp.where(self.barred, -xp.inf, priorities), size - k)
        sample = self.after_kept(drawn)
        kept = xp.broadcast_to(backend.arange(k), (*sample.shape[:-1], k)) if k else None
        return sample, replace(self, kept=kept, barred=backend.take(self.barred, sample))

    def bias(self, like: Array) -> Array:
        """What is added to scores, so that the kept ones win and the excluded lose."""
        xp = backend_of(like).xp
        bias = xp.where(self.barred, -xp.inf, xp.zeros_like(like))
        return bias if self.kept is None else backend_of(like).put(bias, self.kept, xp.inf)

    def kept_first(self, picks: Array) -> Array:
        """`picks`, which hold the kept ones anywhere, with those in front."""
        new = gaps_last(self.usable(picks))
        return self.mended(self.after_kept(new[..., : picks.shape[-1] - self.n_kept]))


#: For the columns, and for the rows.
Sides = tuple[Steering | None, Steering | None]


def flags_at(indices: Array, size: int) -> Array:
    backend = backend_of(indices)
    marks = backend.zeros((*indices.shape[:-1], size), backend.xp.float32)
    return backend.put(marks, indices, 1.0) > 0


def repeats(indices: Array) -> Array:
    """Flags for those that also come earlier."""
    backend = backend_of(indices)
    places = backend.arange(indices.shape[-1])
    same = indices[..., None] == indices[..., None, :]
    return backend.xp.any(same & (places < places[:, None]), axis=-1)


def gaps_last(picks: Array) -> Array:
    backend = backend_of(picks)
    gaps = backend.cast(picks < 0, backend.xp.float32)
    return backend.take(picks, backend.xp.argsort(gaps, axis=-1, stable=True))


def count_kept(steering: Steering | None) -> int:
    return 0 if steering is None else steering.n_kept
