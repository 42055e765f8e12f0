"""Chosen columns of a matrix, with an orthonormal basis of their span."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from gpucur.backends import Array, Backend, PyTree, backend_of
from gpucur.fused import adjoint, as_divisor, conj, fusible, guarded_or_robust, householder_lq
from gpucur.linalg.orthogonal import RowBasis, basis_beyond, lq, row_basis
from gpucur.linalg.singular import RoughSVD, rough_svd
from gpucur.linalg.steering import repeats
from gpucur.matrices import Matrix

_REMARKS = ("scales", "swaps", "fitted_on", "counted", "own_sizes")


@dataclass(frozen=True, eq=False)
class Picks(PyTree):
    """The indices that a selector chose, and what else it has to say of them."""

    indices: Array
    #: What each column is multiplied by in the intersection core, after a draw by unequal chances.
    scales: Array | None = field(default=None, kw_only=True)
    swaps: int | None = field(default=None, kw_only=True, metadata={"static": True})
    #: The rows on which the other columns are fitted to these, if not all.
    fitted_on: "Picks | None" = field(default=None, kw_only=True)
    #: Which of them the approximation may use, if not all. The others only fill a fixed shape.
    counted: Array | None = field(default=None, kw_only=True)
    #: False if a tiny one may have been chosen for want of a better, and is not to be relied on.
    own_sizes: bool = field(default=True, kw_only=True, metadata={"static": True})

    @staticmethod
    def given(chosen: "Array | Picks") -> "Picks":
        return chosen if isinstance(chosen, Picks) else Picks(chosen)

    @property
    def count(self) -> int:
        return int(self.indices.shape[-1])

    def bare(self) -> "Picks":
        """Without anything that was read from the matrix."""
        return Picks(self.indices, **self._remarks)

    def moved(self, A: Matrix, part: Matrix) -> "Picks":
        """The same columns of `A`, as picks from a `part` of it."""
        indices = part.frame.columns.inner(A.frame.columns.outer(self.indices))
        return replace(self.bare(), indices=indices)

    def holding(self, vectors: Array) -> "Gathered":
        return Gathered(self.indices, vectors, **self._remarks)

    def spanned(self, vectors: Array) -> "Span":
        """The span of these columns, given as the rows of `vectors`."""
        backend = backend_of(vectors)
        used = vectors
        if self.counted is not None:
            used = backend.xp.where(self.counted[..., None], vectors, 0.0)
        basis = row_basis(backend, used, own_sizes=self.own_sizes)
        return Span(self.indices, vectors, basis, **self._remarks)

    @property
    def _remarks(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _REMARKS}


@dataclass(frozen=True, eq=False)
class Gathered(Picks):
    """Picks whose entries have been read."""

    #: `C.T`: one chosen column a row.
    vectors: Array


@dataclass(frozen=True, eq=False)
class Solved(Gathered):
    """Picks whose choice has also given the least squares coefficients of all the columns."""

    coefficients: Array


def gathered(A: Matrix, picks: Picks) -> Gathered:
    """`picks` of columns of `A`, with their entries."""
    return picks if isinstance(picks, Gathered) else picks.holding(A.T.rows(picks.indices))


@dataclass(frozen=True, eq=False)
class Span(Gathered):
    """The columns `C = A[:, indices]`. Chosen rows are a span of `A.T`.

    Selectors hand these to each other and to the decompositions, so that no gather, QR or pass
    over A is done twice.
    """

    #: Of `vectors`, so `C = Qc @ basis.factor.T` with `Qc = basis.Q.T`.
    basis: RowBasis
    #: `Qc^H A`, zero outside the numerical span of C; None until `projected` is called.
    coordinates: Array | None = None
    #: `coordinates / |A|` as `U s W Q`, if a pool's SVD gave it. U need not be square.
    factored: RoughSVD | None = None

    @staticmethod
    def of(A: Matrix, chosen: Array | Picks) -> "Span":
        """The span of the `chosen` columns of `A`."""
        if isinstance(chosen, Span):
            return chosen
        picks = gathered(A, Picks.given(chosen))
        return picks.spanned(picks.vectors)

    @property
    def backend(self) -> Backend:
        return backend_of(self.vectors)

    def projected(self, A: Matrix) -> "Span":
        """This span with its `coordinates`, at the price of one pass over `A` if it has none."""
        if self.coordinates is not None:
            return self
        if self.fitted_on is not None:
            return self.fitted(A.rows(self.fitted_on.indices))
        return replace(self, coordinates=A.premultiply(self.projector()))

    def fitted(self, R: Array) -> "Span":
        """With the `coordinates` that least squares gives on the rows `R` alone."""
        scales = None if self.fitted_on is None else self.fitted_on.scales
        R = R if scales is None else R * scales[..., None]
        backend = self.backend
        sample = row_basis(backend, backend.take_columns(R, self.indices), self.vectors)
        return replace(
            self, coordinates=self.basis.factor.mT @ sample.inverse.mT @ (conj(sample.Q) @ R)
        )

    def projector(self) -> Array:
        """`Qc^H`, with zero rows outside the numerical span of C."""
        return conj(self.basis.Q) * self.basis.in_span[..., None]

    @staticmethod
    def pool(A: Matrix, indices: Array, scale: Array) -> "Span":
        """A projected span that serves only to take a `subset`, which finds the rank for itself.

        `scale` is `|A|`, as a divisor.
        """
        vectors = A.T.rows(indices)
        L, Q = guarded_or_robust(vectors, partial(lq, A.backend), householder_lq)
        coordinates = A.premultiply(conj(Q))
        svd = rough_svd(A.backend, coordinates / scale)
        return Span(indices, vectors, RowBasis(Q, L, None, None), coordinates, svd)

    def widened(self, A: Matrix, indices: Array) -> "Span":
        """A `pool` of this projected span and more columns. Its pass is for those alone."""
        xp = self.backend.xp
        known = conj(self.projector())
        vectors = A.T.rows(indices)
        more = basis_beyond(known, vectors / as_divisor(A.norm())[..., None, None])
        Q, vectors = xp.concat([known, more], axis=-2), xp.concat([self.vectors, vectors], axis=-2)
        return Span(
            xp.concat([self.indices, indices], axis=-1),
            vectors,
            RowBasis(Q, vectors @ adjoint(Q), None, None),
            xp.concat([self.coordinates, A.premultiply(conj(more))], axis=-2),
        )

    def subset(self, places: Array) -> "Span":
        """The span of the columns at `places` among the chosen ones, with no pass over A."""
        backend = self.backend
        small = row_basis(backend, backend.take_rows(self.basis.factor, places), own_sizes=False)
        projector = conj(small.Q) * small.in_span[..., None]
        return Span(
            backend.take(self.indices, places),
            backend.take_rows(self.vectors, places),
            small._replace(Q=small.Q @ self.basis.Q),
            None if self.coordinates is None else projector @ self.coordinates,
            self.factored and self.factored._replace(U=projector @ self.factored.U),
            own_sizes=False,
        )

    def solve(self, A: Matrix) -> Array:
        """`pinv(C) @ A`."""
        return self.basis.inverse.mT @ self.projected(A).coordinates


def coefficients_of(A: Matrix, picks: Picks) -> Array:
    """`pinv(C) @ A`, with exactly the identity on the chosen columns. A repeat gets a zero."""
    backend = A.backend
    solved = picks.coefficients if isinstance(picks, Solved) else Span.of(A, picks).solve(A)
    return _with_identity(
        solved, picks.indices, repeats(picks.indices), backend.arange(A.shape[-1])
    )


@fusible
def _with_identity(X: Array, indices: Array, repeated: Array, places: Array) -> Array:
    backend = backend_of(X)
    xp = backend.xp
    chosen = (indices[..., None] == places) & ~repeated[..., None]
    return xp.where(xp.any(chosen, axis=-2, keepdims=True), backend.cast(chosen, X.dtype), X)


def projection_core(A: Matrix, columns: Span, rows: Span) -> Array:
    """`Qc^H A Qr` of StableCUR, from whichever side has already been projected."""
    if columns.coordinates is None and rows.coordinates is not None:
        return columns.projector() @ rows.coordinates.mT
    return columns.projected(A).coordinates @ rows.projector().mT
