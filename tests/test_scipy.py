"""`gpucur.scipy.interpolative` beside the module whose place it takes."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg.interpolative as theirs
import scipy.sparse

import gpucur.scipy.interpolative as ours
from tests.cases import assert_close, decaying, laplace, with_spectrum
from tests.libraries import host


@pytest.mark.large
def test_scipys_own_tests_pass(tmp_path):
    """But for the one that wants float32 refused."""
    code = """
import sys, pytest, scipy.linalg, gpucur.scipy.interpolative as ours
sys.modules["scipy.linalg.interpolative"] = scipy.linalg.interpolative = ours
import scipy.linalg.tests.test_interpolative as tests
assert tests.pymatrixid is ours and tests.interp_decomp is ours.interp_decomp
sys.exit(pytest.main([tests.__file__, "-k", "not badcall", "--noconftest", "-pno:cacheprovider"]))
"""
    settings = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=settings)


def test_the_functions_have_scipys_arguments():
    assert ours.__all__ == theirs.__all__
    for name in ours.__all__:
        first, second = (inspect.signature(getattr(x, name)).parameters for x in (ours, theirs))
        assert list(first)[: len(second)] == list(second)


@pytest.mark.parametrize(("shape", "slack"), [((90, 60), 0), ((400, 300), 5)])
@pytest.mark.parametrize("eps", [1e-2, 1e-5, 1e-9])
def test_eps_means_what_it_means_to_scipy(shape, slack, eps):
    A = 1e3 * laplace(*shape)
    k, idx, proj = ours.interp_decomp(A, eps, rand=False)
    assert abs(k - theirs.interp_decomp(A, eps, rand=False)[0]) <= slack
    residual = A - theirs.reconstruct_matrix_from_id(A[:, idx[:k]], idx, proj)
    assert np.linalg.norm(residual, axis=0).max() < 1.5 * eps * np.linalg.norm(A, axis=0).max()
    assert idx.tolist() == ours.interp_decomp(A, eps, rand=False)[1].tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_every_function_keeps_the_library_and_the_precision(eager, dtype):
    A = with_spectrum(50, 40, np.array([9, 3, 2, 1, 0.5]), dtype)
    given = eager.array(A)
    k, idx, proj = ours.interp_decomp(given, 1e-4, rng=0)
    B = ours.reconstruct_skel_matrix(given, k, idx)
    assert (k, host(proj).dtype, eager.owns(proj)) == (5, dtype, True)
    assert_close(ours.reconstruct_matrix_from_id(B, idx, proj), A, 1e-5)
    assert_close(B @ ours.reconstruct_interp_matrix(host(idx), proj), A, 1e-5)
    for U, S, V in (map(host, x) for x in (ours.id_to_svd(B, idx, proj), ours.svd(given, 5))):
        assert_close(U * S @ V.conj().T, A, 1e-5)
    assert ours.estimate_rank(given, 0.15, rng=0) == 3
    assert ours.estimate_spectral_norm(given, rng=0) == pytest.approx(9, rel=1e-5)
    assert ours.estimate_spectral_norm_diff(given, given / 3, rng=0) == pytest.approx(6, rel=1e-5)


def test_a_sparse_matrix_with_empty_columns():
    A = decaying() * (np.arange(40) % 3 == 0)
    for size in (1e-9, 14):
        idx, proj = ours.interp_decomp(scipy.sparse.csr_array(A), size)[-2:]
        assert_close(ours.reconstruct_matrix_from_id(A[:, idx[:14]], idx, proj), A, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: ours.interp_decomp(A * np.nan, 0.1), "NaN"),
        (lambda A: ours.estimate_spectral_norm(A * np.nan), "NaN"),
        (lambda A: ours.interp_decomp(A, 0), "above 0"),
        (lambda A: ours.interp_decomp(A, 41), "at most"),
        (lambda A: ours.svd(A[None], 3), "one matrix"),
        (lambda A: ours.reconstruct_interp_matrix([0, 1, 1], A[:1, :2]), "repeats"),
        (lambda A: ours.id_to_svd(A[:, :2], [0, 1, 2], A[:1, :2]), "the 1 columns"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(decaying())
