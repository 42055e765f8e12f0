"""The hot operations. Each folder holds a portable form, and beside it any faster ones."""

from gpucur.fused.entrywise import (
    abs2,
    adjoint,
    as_divisor,
    at_least,
    at_most,
    conj,
    over_largest,
    promote,
    real_part,
    safe_sqrt,
    take_each,
    times,
)
from gpucur.fused.factorisations import (
    guarded_or_robust,
    householder_lq,
    lu_pivots,
    reduced_svd,
    solve_definite,
)
from gpucur.fused.fusion import fusible
from gpucur.fused.norms import scaled_norms, squared_norms, vector_norms
