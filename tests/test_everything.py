"""One property, across every decomposition, selector, kind of input and dtype."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import gpucur
from tests.cases import DTYPES, METHODS, Recorded, assert_distinct, eps, gaussian, relative_error
from tests.libraries import da, host, library

KINDS = {
    "array": np.asarray,
    "strict": lambda A: library("strict").array(A),
    "sparse": scipy.sparse.coo_array,
    "table": pd.DataFrame,
    "operator": aslinearoperator,
    "on disk": Recorded,
    "dask": lambda A: da.from_array(A, (17, 13)),
}


def entries(X):
    return (
        X.toarray()
        if scipy.sparse.issparse(X)
        else X.to_numpy()
        if hasattr(X, "to_numpy")
        else host(X)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["cur", "interpolative", "nystrom", "block_cur"])
@settings(max_examples=25)
@given(
    m=st.integers(1, 30),
    n=st.integers(1, 30),
    true_rank=st.integers(0, 5),
    extra=st.integers(0, 4),
    exponent=st.sampled_from([-1, 0, 1]),
    density=st.sampled_from([0.25, 1.0]),
    dtype=st.sampled_from(DTYPES),
    method=st.sampled_from([*METHODS, "auto"]),
    seed=st.integers(0, 1000),
)
def test_low_rank_is_recovered_from_the_matrixs_own_entries(
    name, kind, m, n, true_rank, extra, exponent, density, dtype, method, seed
):
    rng = np.random.default_rng(seed)
    # Block CUR sees only a uniform sample of rows, so it needs them all to be alike.
    thinning = 1 if name == "block_cur" else density
    left = gaussian((m, true_rank), dtype, seed) * (rng.random((m, true_rank)) < thinning)
    right = gaussian((true_rank, n), dtype, seed + 1) * (rng.random((true_rank, n)) < density)
    scale = (1e25 if np.finfo(dtype).bits == 32 else 1e150) ** exponent
    A = ((left @ left.conj().T if name == "nystrom" else left @ right) * scale).astype(dtype)
    before, rank = A.copy(), max(1, min(true_rank + extra, *A.shape))
    if name == "block_cur":
        options = {"n_blocks": min(rank, -(-n // 2)), "block_size": 2, "method": "greedy"}
    else:
        options = {"method": method}
    f = getattr(gpucur, name)(KINDS[kind](A), rank, rng=seed, **options)
    assert (f.shape, host(f.to_dense()).dtype) == (A.shape, dtype)
    for axis, indices in f._chosen().items():
        assert_distinct(indices, max(rank, indices.shape[0]), A.shape[axis == "columns"])
    if name.endswith("cur"):
        np.testing.assert_array_equal(entries(f.C), A[:, host(f.col_indices)])
        np.testing.assert_array_equal(entries(f.R), A[host(f.row_indices)])
    # A blind sample can be ill-conditioned, and Nystrom's core squares the condition number.
    blind = name == "block_cur" or method in ("uniform", "leverage")
    limit = eps(dtype) * (2000 if name == "nystrom" else 200) * (20 if blind else 1)
    assert relative_error(f, A) < limit
    assert float(f.error(KINDS[kind](A))) <= limit * scale * np.linalg.norm(A / scale)
    np.testing.assert_array_equal(A, before)
