"""From chosen columns and rows to a CUR result."""

from dataclasses import replace

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, conj
from gpucur.linalg.orthogonal import above_rounding, row_basis
from gpucur.linalg.singular import thin_svd
from gpucur.linalg.span import Gathered, Picks, Span, gathered, projection_core
from gpucur.matrices import Matrix, around, nan_unless, require_memory
from gpucur.results import CUR
from gpucur.selection import Selector

#: From this many rows for each column, only the span of `U @ R` is worth a basis, and not R's.
_MANY_ROWS = 5


def require_room(A: Matrix, n_cols: int, n_rows: int, selector: Selector | None = None) -> None:
    m, n = A.shape[-2:]
    entries = 3 * (m * n_cols + n * n_rows + n_cols * n_rows)
    if selector is not None:
        entries = max(entries, selector.workspace(m, n, min(n_cols, n_rows)))
    require_memory(A, entries, f"The factors for {n_cols} columns and {n_rows} rows")


def assemble(
    A: Matrix, columns: Picks, rows: Picks, *, method: str, core: str, rank: int | None = None
) -> CUR:
    """The result for picks from a constant A. Its derivatives are those at fixed indices.

    The core "truncated" is the intersection core of this `rank`.
    """

    def result(A: Matrix, columns: Picks, rows: Picks) -> CUR:
        return _from_spans(A, Span.of(A, columns), gathered(A.T, rows), method, core, rank)

    value = result(A.backend.constant(A), columns, rows)
    return A.backend.with_derivative(value, result, A, columns.bare(), rows.bare())


def assemble_locally(
    A: Matrix, columns: Picks, rows: Picks, *, method: str, core: str, rank: int | None = None
) -> CUR:
    """`assemble`, on only the rows in which C has entries and the columns in which R has."""
    part = around(A, columns.indices, rows.indices)
    require_room(part, columns.count, rows.count)
    if part is not A:
        columns, rows = columns.moved(A, part), rows.moved(A.T, part.T)
    return assemble(part, columns, rows, method=method, core=core, rank=rank)


def nan_where_invalid(result: CUR, valid: Array) -> CUR:
    """`result`, with NaN in the core of the batch items that are not `valid`."""
    if not result._backend.is_traced(valid):
        return result
    names = ("U", "_middle", "_row_predictor", "_column_predictor")
    return replace(result, **{name: nan_unless(valid, getattr(result, name)) for name in names})


def _from_spans(
    A: Matrix, columns: Span, rows: Gathered, method: str, core: str, rank: int | None
) -> CUR:
    if core == "projection":
        rows = Span.of(A.T, rows)
        middle, basis = projection_core(A, columns, rows), rows.basis
        row_predictor = columns.basis.inverse.mT @ middle
        column_predictor = middle @ rows.basis.inverse
        U = row_predictor @ rows.basis.inverse
    else:
        # Each factor of U meets its own side first, which is stable however ill-conditioned W is
        # (Park and Nakatsukasa, 2025).
        left, right = _inverse_of_intersection(columns, rows, rank if core == "truncated" else None)
        if rows.count >= _MANY_ROWS * columns.count:
            basis = row_basis(A.backend, right @ rows.vectors)
            after = basis.factor
        else:
            basis = Span.of(A.T, rows).basis
            after = right @ basis.factor
        before = columns.basis.factor.mT @ left
        middle, U = before @ after, left @ right
        row_predictor, column_predictor = left @ after, before @ right
    return CUR(
        A.frame.columns.outer(columns.indices),
        A.frame.rows.outer(rows.indices),
        columns.vectors.mT,
        U,
        rows.vectors,
        columns.basis.Q.mT,
        middle,
        basis.Q,
        row_predictor,
        column_predictor,
        method,
        core,
        swaps=columns.swaps,
        _frame=A.frame,
    )


def _inverse_of_intersection(
    columns: Span, rows: Gathered, rank: int | None
) -> tuple[Array, Array]:
    """Two factors of `Dc pinv(Dr W Dc) Dr`, where the diagonal matrices hold the picks' scales."""
    backend = columns.backend
    down = 1 if rows.scales is None else rows.scales[..., None]
    across = 1 if columns.scales is None else columns.scales[..., None]
    W = (backend.take_columns(rows.vectors, columns.indices) * across).mT * down
    if rank is not None:
        U, s, Vh = thin_svd(backend, W).leading(rank)
        inverse = backend.xp.where(above_rounding(backend, s), 1 / as_divisor(s), 0.0)
        left, right = adjoint(Vh), adjoint(U) * inverse[..., None]
    elif rows.count <= columns.count:
        basis = row_basis(backend, W, rows.vectors)
        left, right = adjoint(basis.Q), basis.inverse
    else:
        basis = row_basis(backend, W.mT, columns.vectors)
        left, right = basis.inverse.mT, conj(basis.Q)
    return left * across, (right.mT * down).mT
