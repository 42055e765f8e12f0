import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn import config_context, decomposition, kernel_approximation, kernel_ridge
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from gpucur.sklearn import CURSelector, KernelPCA, KernelRidge, Nystroem
from tests.cases import assert_close, gaussian

X = np.random.default_rng(0).random((60, 8))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        *(Nystroem(), Nystroem("sigmoid", n_components=3)),
        *(CURSelector(), CURSelector(tol=0.3), CURSelector(supervised=True)),
        *(
            KernelRidge(),
            KernelRidge(kernel="rbf", n_components=150),
            KernelPCA(),
            KernelPCA(2, kernel="rbf", n_landmarks=5),
        ),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks_pass(estimator):
    check_estimator(estimator, expected_failed_checks={"check_array_api_input": "tested below"})


@pytest.mark.skipif(sklearn.__version__ < "1.8", reason="its checks use an older array API")
@pytest.mark.large
def test_scikit_learns_array_api_checks_pass():
    """In a process of its own, because SciPy reads the setting when it is imported."""
    code = """if True:
        import contextlib
        from unittest import SkipTest
        from sklearn.utils.estimator_checks import estimator_checks_generator
        from gpucur.sklearn import CURSelector, KernelPCA, KernelRidge, Nystroem
        from gpucur.sklearn import GPClassifier, GPRegressor
        inverting = KernelPCA(3, kernel="rbf", fit_inverse_transform=True)
        estimators = Nystroem(n_components=9), KernelRidge(), KernelPCA(3), inverting
        estimators += GPRegressor(random_state=0), GPClassifier(random_state=0)
        for estimator in (*estimators, CURSelector(), CURSelector(supervised=True)):
            for _, check in estimator_checks_generator(estimator):
                if "array_api_strict" in str(check.keywords):
                    with contextlib.suppress(SkipTest):  # It needs a library that is not here.
                        check(estimator)
                        print("passed")
    """
    settings = os.environ | {"SCIPY_ARRAY_API": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.count("passed") >= 6


def test_it_has_every_parameter_of_scikit_learns():
    for module, ours in (
        (kernel_approximation, Nystroem),
        (kernel_ridge, KernelRidge),
        (decomposition, KernelPCA),
    ):
        assert getattr(module, ours.__name__)().get_params().items() <= ours().get_params().items()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kernel", [*KERNEL_PARAMS, lambda x, y, power: (1 + x @ y) ** power])
def test_the_same_landmarks_give_scikit_learns_features(kernel, sparse):
    if sparse and (callable(kernel) or "chi2" in kernel):
        pytest.skip("scikit-learn has this kernel only for dense points")
    points = scipy.sparse.csr_array(X) if sparse else X
    options = {"kernel_params": {"power": 2}} if callable(kernel) else {"coef0": 0.5, "degree": 2}
    options |= {"kernel": kernel, "n_components": 6, "random_state": 0}
    theirs = kernel_approximation.Nystroem(**options).fit(points)
    ours = Nystroem(**options, landmarks=theirs.component_indices_).fit(points)
    assert_close(ours.normalization_, theirs.normalization_, 1e-7)
    assert_close(ours.transform(points), theirs.transform(points), 1e-7)
    own = Nystroem(**options).fit(points)
    assert len(set(own.component_indices_)) == 6
    assert abs(own.components_ - points[own.component_indices_]).max() == 0


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, np.float32])
def test_the_default_landmarks_approximate_the_kernel_better(convert):
    points = gaussian((1000, 3))
    K = rbf_kernel(points, gamma=0.2)
    ours, theirs = (
        kind(gamma=0.2, n_components=80, random_state=0).fit_transform(convert(points))
        for kind in (Nystroem, kernel_approximation.Nystroem)
    )
    assert np.linalg.norm(K - ours @ ours.T) < 0.5 * np.linalg.norm(K - theirs @ theirs.T)


def test_landmarks_may_be_points():
    centres = X[:5] + 0.1
    F = Nystroem(landmarks=centres).fit_transform(X)
    C = pairwise_kernels(X, centres, "rbf")
    assert_close(F @ F.T, C @ np.linalg.solve(rbf_kernel(centres), C.T), 1e-9)


def test_a_precomputed_kernel_gives_the_named_ones_score():
    digits, y = (part[:300] for part in load_digits(return_X_y=True))
    scores = [
        cross_val_score(
            make_pipeline(Nystroem(**options, n_components=40, random_state=0), RidgeClassifier()),
            data,
            y,
            cv=3,
        )
        for data, options in (
            (digits, {"gamma": 1e-3}),
            (rbf_kernel(digits, gamma=1e-3), {"kernel": "precomputed"}),
        )
    ]
    assert_close(*scores, 1e-9)


def test_both_work_in_a_grid_search_with_pandas_output():
    table, y = (part[:400] for part in load_digits(return_X_y=True, as_frame=True))
    steps = CURSelector(random_state=0), Nystroem(gamma=1e-3, random_state=0), RidgeClassifier()
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"curselector__n_features_to_select": [2, 0.5]}, cv=2).fit(
        table, y
    )
    assert search.best_params_ == {"curselector__n_features_to_select": 0.5}
    assert search.best_score_ > 0.8
    kept = search.best_estimator_[0].transform(table)
    pd.testing.assert_frame_equal(kept, table[kept.columns])
    assert search.best_estimator_[:2].transform(table).columns[0] == "nystroem0"


def test_the_selector_drops_copies_and_fills_a_count_above_the_samples():
    assert sorted(CURSelector(tol=1e-9).fit(np.tile(X, 2)).indices_ % 8) == list(range(8))
    assert CURSelector(5).fit(X[:2]).get_support().sum() == 5


def test_the_selector_keeps_excludes_and_adds_to_an_earlier_fit():
    table = pd.DataFrame(gaussian((50, 12))).add_prefix("x")
    selector = CURSelector(3, keep=["x5"], exclude=[0, 1, 2, 3], warm_start=True, random_state=0)
    first = selector.fit(table).indices_.tolist()
    more = selector.set_params(n_features_to_select=6, random_state=1).fit(table).indices_.tolist()
    assert first[0] == 5
    assert more[:3] == first
    assert len(set(more) - {0, 1, 2, 3}) == 6
    with pytest.raises(ValueError, match="at least as many"):
        selector.set_params(n_features_to_select=2).fit(table)
    with pytest.raises(ValueError, match="share feature 5"):
        CURSelector(3, keep=["x5"], exclude=[5]).fit(table)


def test_the_global_random_state_is_left_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    Nystroem(n_components=5).fit(X)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_a_triangular_normalization_gives_the_same_features_both_ways():
    points = gaussian((700, 6))
    model = Nystroem(n_components=300, random_state=0)
    F = model.fit_transform(points)
    assert_close(model.transform(points), F, 1e-9)
    assert_close(rbf_kernel(points, model.components_) @ model.normalization_.T, F, 1e-9)


@pytest.mark.parametrize("count", [59, 60])
@pytest.mark.parametrize("kernel", ["linear", "rbf", "poly", "sigmoid", "chi2", "precomputed"])
def test_kernel_ridge_is_scikit_learns_when_the_landmarks_span(kernel, count):
    points, y, weights = np.tile(X[:30], (2, 1)), gaussian((60, 2)), np.arange(60) % 7 * 1.0
    points = rbf_kernel(points) if kernel == "precomputed" else points
    weights[[0, 30]] = count == 59
    weights = np.maximum(weights, count == 59)
    theirs = kernel_ridge.KernelRidge(np.array([0.1, 2]), kernel=kernel, gamma=0.2).fit(
        points, y, weights
    )
    ours = KernelRidge([0.1, 2], kernel=kernel, gamma=0.2, n_components=count, random_state=0).fit(
        points, y, weights
    )
    assert_close(ours.predict(points), theirs.predict(points), 1e-6)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "cosine", "sigmoid", "precomputed"])
def test_kernel_pca_at_full_rank_is_scikit_learns(kernel):
    old, new = (
        rbf_kernel(part, X[:50]) if kernel == "precomputed" else part for part in (X[:50], X[50:])
    )
    options = {"kernel": kernel, "fit_inverse_transform": kernel == "rbf", "eigen_solver": "dense"}
    theirs, ours = (kind(4, **options) for kind in (decomposition.KernelPCA, KernelPCA))
    assert_close(ours.fit_transform(old), theirs.fit_transform(old), 1e-7)
    assert_close(ours.eigenvalues_, theirs.eigenvalues_, 1e-9)
    assert_close(found := ours.transform(new), theirs.transform(new), 1e-7)
    if kernel == "rbf":
        assert_close(ours.inverse_transform(found), theirs.inverse_transform(found), 1e-7)
    assert KernelPCA().fit_transform(X).shape == X.shape


def test_a_linear_kernel_pca_is_right_far_from_the_origin_in_single_precision():
    points = (1000 + gaussian((700, 4)) * [4, 3, 2, 1]).astype(np.float32)
    right = decomposition.PCA(3).fit_transform(points.astype(float))
    model = KernelPCA(3, random_state=0).fit(points)
    assert_close(abs(model.transform(points)), abs(right), 1e-4)


def test_kernel_pcas_eigenvalues_are_low_by_no_more_than_its_trace_error():
    points = gaussian((800, 3))
    exact = decomposition.KernelPCA(10, kernel="rbf").fit(points).eigenvalues_
    ours = KernelPCA(10, kernel="rbf", n_landmarks=150, random_state=0).fit(points)
    assert (
        0
        < (exact - ours.eigenvalues_).min()
        <= (exact - ours.eigenvalues_).max()
        < ours.trace_error_
    )
    np.testing.assert_allclose(ours.eigenvalues_, exact, rtol=1e-3)


@pytest.mark.parametrize(
    "estimator",
    [
        Nystroem(n_components=9),
        KernelRidge(kernel="rbf", n_components=9),
        KernelPCA(2, n_landmarks=9),
        CURSelector(3),
    ],
    ids=repr,
)
def test_with_dispatch_arrays_stay_on_their_device(eager, estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    with config_context(array_api_dispatch=True):
        estimator.fit(eager.array(X), eager.array(X[:, 0]))
        assert eager.owns(
            (getattr(estimator, "predict", None) or estimator.transform)(eager.array(X))
        )


@pytest.mark.large
def test_scikit_learns_own_nystroem_tests_pass_with_ours_in_its_place(tmp_path):
    """All but the one that counts kernel calls, and those that need a GPU."""
    swap = "import sklearn.kernel_approximation as k, gpucur.sklearn as g; k.Nystroem = g.Nystroem"
    (tmp_path / "swap.py").write_text(swap)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "swap",
        "-p",
        "no:cacheprovider",
        "--pyargs",
    ]
    command += [
        "sklearn.tests.test_kernel_approximation",
        "-k",
        "nystroem and not test_nystroem_callable and not cupy",
    ]
    path = os.pathsep.join(map(str, (tmp_path, Path(__file__).parents[1])))
    settings = os.environ | {"SCIPY_ARRAY_API": "1", "PYTHONPATH": path}
    done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


def test_targets_and_weights_go_by_position_whatever_their_index():
    table, y = pd.DataFrame(X), pd.Series(X[:, 0] + X[:, 1] ** 2, range(59, -1, -1))
    right = kernel_ridge.KernelRidge(kernel="rbf").fit(table, y, y).predict(table)
    assert_close(KernelRidge(kernel="rbf").fit(table, y, y).predict(table), right, 1e-9)
    assert CURSelector(1, supervised=True).fit(table, table[3].set_axis(y.index)).indices_ == [3]


@pytest.mark.parametrize("count", [1000, 100])
@pytest.mark.parametrize("size", [1, 1e3, 1e5])
def test_kernel_ridge_of_raw_single_precision_data_is_ridge_regression(
    lib, count, size, monkeypatch
):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    points, new = np.split(size * gaussian((300, 8)), [200])
    y, weights = (
        points @ np.arange(8) / size + gaussian(200, seed=1),
        np.exp(-(np.arange(200.0) ** 2) / 300),
    )
    right = Ridge(fit_intercept=False).fit(points, y, weights).predict(new)
    with config_context(array_api_dispatch=True):
        model = KernelRidge(n_components=count, random_state=0).fit(
            lib.array(np.float32(points)), y, weights
        )
        # At size 1e3, the rounding error of each kernel entry equals alpha.
        assert_close(model.predict(lib.array(np.float32(new))), right, 0.03)


def test_kernel_pca_of_an_indefinite_kernel_invents_no_component():
    points, new = gaussian((400, 12)), gaussian((9, 12), seed=1)
    theirs = decomposition.KernelPCA(3, kernel="sigmoid", gamma=0.3).fit(points)
    ours = KernelPCA(3, kernel="sigmoid", gamma=0.3, n_landmarks=100, random_state=0).fit(points)
    assert_close(ours.eigenvalues_, theirs.eigenvalues_, 1e-4)
    assert_close(ours.transform(new), theirs.transform(new), 0.01)
    with pytest.warns(RuntimeWarning, match="not positive semidefinite"):
        KernelPCA(kernel="sigmoid", gamma=0.3).fit(points[:50])


def test_kernel_pcas_inverse_has_scikit_learns_attributes():
    theirs, ours = (
        kind(3, kernel="rbf", fit_inverse_transform=True).fit(X)
        for kind in (decomposition.KernelPCA, KernelPCA)
    )
    assert_close(ours.dual_coef_, theirs.dual_coef_, 1e-6)
    assert_close(ours.X_transformed_fit_, theirs.X_transformed_fit_, 1e-6)


def test_a_linear_kernel_pca_keeps_new_samples_sparse(monkeypatch):
    model = KernelPCA(2).fit(X + 5)
    monkeypatch.delattr(scipy.sparse._compressed._cs_matrix, "toarray")
    assert_close(model.transform(scipy.sparse.csr_array(X)), model.transform(X), 1e-12)
