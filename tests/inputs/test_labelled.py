import numpy as np
import pandas as pd
import pytest

import gpucur
from tests.cases import assert_close, decaying, scattered

TABLE = pd.DataFrame(decaying(12, 9), [f"r{i}" for i in range(12)], list("abcdefghi"))


@pytest.mark.parametrize(
    "decompose",
    [
        lambda A: gpucur.cur(A, 3, rng=0),
        lambda A: gpucur.cur(A, tol=0.3, rng=0),
        lambda A: gpucur.block_cur(A, 2, n_blocks=2, block_size=3, axis="rows", rng=0),
    ],
)
def test_labels_follow_the_indices(decompose):
    f, plain = decompose(TABLE), decompose(TABLE.to_numpy())
    pd.testing.assert_frame_equal(f.C, TABLE.loc[:, f.col_labels])
    pd.testing.assert_frame_equal(f.R, TABLE.loc[f.row_labels])
    assert_close(f.to_dense(), plain.to_dense(), 1e-12)
    assert f.error(TABLE) == pytest.approx(plain.error(TABLE))
    assert plain.col_labels is plain.row_labels is None


def test_the_other_decompositions_have_labels_too():
    f = gpucur.interpolative(TABLE, 3, axis="rows", rng=0)
    pd.testing.assert_frame_equal(f.skeleton, TABLE.loc[f.row_labels])
    assert f.col_labels is None
    g = gpucur.nystrom(TABLE.cov(), 3, rng=0)
    assert list(g.col_labels) == list(TABLE.columns[g.indices])


def test_nullable_mixed_and_sparse_columns_are_numbers():
    table = pd.DataFrame(
        {
            "nullable": pd.array([1, 2, 3], "Int64"),
            "flags": pd.array([True, False, True], "boolean"),
            "single": np.float32([0.5, 0, 1]),
            "mixed": [1, 2.5, np.int8(4)],
            "objects": pd.Series([1, 2.5, True], dtype=object),
            "sparse": pd.arrays.SparseArray([7.0, 7.0, 0.0], fill_value=7.0),
        }
    )
    assert_close(gpucur.cur(table, 3).to_dense(), table.astype(float).to_numpy(), 1e-12)


def test_a_sparse_table_stays_sparse():
    A = scattered(30, 20)
    A[:5] = 0
    table = pd.DataFrame(A).add_prefix("c").astype(pd.SparseDtype(float, 0.0))
    f = gpucur.cur(table, 4, rng=0)
    pd.testing.assert_frame_equal(f.C, table[f.col_labels])
    np.testing.assert_array_equal(f.R.sparse.to_dense(), A[f.row_indices])
    assert f.error(table) == pytest.approx(np.linalg.norm(A - f.to_dense()))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2"], "text"),
        (pd.Categorical(["x", "y"]), "text"),
        (pd.to_datetime(["2020", "2021"]), "datetime"),
        (pd.array([1.0, None], "Float64"), "missing"),
        (pd.arrays.SparseArray([1.0, np.nan]), "missing"),
        (pd.arrays.SparseArray([0.0, np.nan], fill_value=0.0), "missing"),
    ],
)
def test_a_bad_column_is_named(column, message):
    table = pd.DataFrame({"good": pd.arrays.SparseArray([0, 1]), "bad": column})
    with pytest.raises(ValueError, match=f"Column 'bad'.*{message}"):
        gpucur.cur(table, 1)


def test_the_notebook_view_escapes_labels_and_stays_short():
    table = pd.DataFrame(decaying()).add_prefix("<script>&")
    view = gpucur.cur(table, 20, rng=0)._repr_html_()
    assert "<script>" not in view
    assert view.count("&lt;script&gt;&amp;") == 8
    assert "and 12 more" in view
    assert "LowRank" in gpucur.cur(np.ones((2, 3, 3)), 1).truncate(1)._repr_html_()
