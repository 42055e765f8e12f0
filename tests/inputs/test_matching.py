"""Labelled things meet by name, whatever their order."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucur
from gpucur import KernelMatrix
from gpucur.sklearn import CURSelector, Nystroem
from tests.cases import assert_close, gaussian
from tests.libraries import da

TABLE = pd.DataFrame(gaussian((12, 4)) * [1, 2, 4, 8], list("abcdefghijkl"), list("wxyz"))
KINDS = {
    "pandas": lambda table: table,
    "polars": lambda table: pl.DataFrame({name: table[name].to_numpy() for name in table}),
    "xarray": xr.DataArray,
}
kinds = st.sampled_from(list(KINDS.values()))


@settings(max_examples=20)
@given(kinds, kinds, st.permutations(list("wxyz")))
def test_features_are_matched_by_name(first, second, order):
    X, other, scales = first(TABLE), second(TABLE[order]), pd.Series([1.0, 2, 3, 4], list("wxyz"))
    right = KernelMatrix(TABLE.to_numpy(), length_scale=scales.to_numpy()).to_dense()
    assert_close(KernelMatrix(X, other, length_scale=scales[order]).to_dense(), right, 1e-13)
    f = gpucur.nystrom(KernelMatrix(X), 6, rng=0)
    assert_close(f.transform(other), f.factor, 1e-10)
    g = gpucur.cur(X, col_indices=[2, 0, 3, 1], rng=0)
    assert g.error(other) < 1e-12
    assert_close(g.impute(other), TABLE, 1e-12)
    F = Nystroem(gamma=0.01, landmarks=other).fit_transform(KINDS["pandas"](TABLE))
    assert_close(F @ F.T, KernelMatrix(TABLE, gamma=0.01).to_dense(), 1e-9)


@settings(max_examples=10)
@given(st.sampled_from([lambda x: x, xr.DataArray]), st.permutations(range(12)))
def test_right_hand_sides_are_matched_by_name(kind, order):
    K, y = KernelMatrix(TABLE), TABLE["w"]
    moved, dense = kind(y.iloc[order]), pd.DataFrame(K.to_dense(), TABLE.index, TABLE.index)
    assert_close(K @ moved, dense @ y, 1e-13)
    for matrix in (K, dense, dense.iloc[:, order]):
        f = gpucur.nystrom(matrix, 12, rng=0)
        assert_close(f @ moved, dense @ y, 1e-12)
        assert_close(f.solve(moved, 0.1), np.linalg.solve(dense + 0.1 * np.eye(12), y), 1e-11)
    assert_close(f.transform(dense.iloc[:, order]), f.factor, 1e-9)
    solved = gpucur.linalg.block_lstsq(TABLE, kind(TABLE.iloc[order]), n_blocks=1, block_size=12)
    assert_close(solved, np.eye(4), 1e-12)


def test_position_rules_otherwise_with_a_warning_if_both_have_names():
    f, values = gpucur.nystrom(KernelMatrix(TABLE), 6, rng=0), TABLE.to_numpy()
    for unnamed in (values, pd.DataFrame(values), pl.DataFrame(values)):
        assert_close(f.transform(unnamed), f.factor, 1e-10)
    for names in ("wxyq", "xwww"):
        with pytest.warns(UserWarning, match="taken by position"):
            assert_close(f.transform(TABLE.set_axis(list(names), axis=1)), f.factor, 1e-10)


@pytest.mark.parametrize("kind", ["polars", "xarray"])
def test_results_gain_labels_and_keep_their_arrays(kind):
    f = gpucur.cur(KINDS[kind](TABLE), 2, rng=0)
    assert list(f.col_labels) == list(TABLE.columns[f.col_indices])
    assert list(f.row_labels) == list(
        TABLE.index[f.row_indices] if kind == "xarray" else f.row_indices
    )
    np.testing.assert_array_equal(f.C, TABLE.to_numpy()[:, f.col_indices], strict=True)


def test_a_dask_array_inside_xarray_stays_lazy_and_labelled():
    lazy = xr.DataArray(TABLE).chunk(5)
    with pytest.raises(ValueError, match="all of the Dask array"):
        gpucur.linalg.svd(lazy)
    f = gpucur.nystrom(KernelMatrix(lazy), 4, rng=0)
    assert isinstance(f.factor, da.Array)
    assert_close(f.transform(TABLE[list("zyxw")]), f.factor.compute(), 1e-10)


@pytest.mark.parametrize(
    "values",
    [
        [datetime.date(2021, 6, day) for day in (1, 2, 9)],
        [datetime.timedelta(day) for day in (1, 2, 9)],
        ["1", "2", "x"],
        [[1.0], [2.0], [3.0]],
        [1.0, None, 2.0],
    ],
    ids=["dates", "durations", "text", "lists", "missing"],
)
@pytest.mark.parametrize("table", [pl.DataFrame, pd.DataFrame])
def test_a_column_that_holds_no_numbers_is_named(table, values):
    X = table({"mass": [1.0, 2, 4], "odd": values})
    for call in (
        lambda X: KernelMatrix(X).diagonal(),
        lambda X: gpucur.cur(X, 1),
        CURSelector(1).fit,
        Nystroem().fit,
    ):
        with pytest.raises(ValueError, match=r"'odd'|NaN"):
            call(X)


def test_integers_that_the_float_cannot_hold_apart_get_a_warning(lib):
    stamps = 2**60 + 10 * np.arange(8)[:, None]
    with pytest.warns(RuntimeWarning, match="common offset"):
        KernelMatrix(lib.array(stamps))
    KernelMatrix(lib.array(2**50 * np.arange(64)[:, None]))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_sum_of_kernels_on_different_columns_finds_them_by_name(kind, tmp_path):
    points = gaussian((40, 3))
    table = kind(dict(zip("abc", points.T, strict=True)))
    K = gpucur.KernelMatrix(table[["c"]]) + gpucur.KernelMatrix(table[["b", "a"]])
    m = gpucur.regress(K, points[:, 0], 9, shift=0.1, rng=0)
    gpucur.save(tmp_path / "m", m)
    for model in (m, gpucur.load(tmp_path / "m")):
        np.testing.assert_allclose(model.predict(table), m.predict(points[:, ::-1]))


def test_new_points_from_xarray_may_have_their_dimensions_in_another_order():
    points = xr.DataArray(gaussian((40, 3)), {"feature": list("abc")}, ("point", "feature"))
    f = gpucur.nystrom(KernelMatrix(points), 9, rng=0)
    assert_close(f.transform(points[:3].T), f.factor[:3], 1e-9)
