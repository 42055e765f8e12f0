"""Forms that save operations or compile time, against the plain ones."""

import sys

import jax
import numpy as np
import pytest

import gpucur
from gpucur.backends import NUMPY
from gpucur.fused import elimination, greedy, scaled_norms
from gpucur.fused.triangular import triangular_gram
from gpucur.linalg.sketches import fixed_probes
from tests.cases import assert_close, gaussian
from tests.libraries import host


@pytest.mark.parametrize("scale", [0, 1e-35, 1e-18, 1e-6, 1, 1e18, 1e35])
def test_short_norms_and_their_slopes_are_right_at_any_scale(scale):
    X = gaussian((3, 70), np.float32) * np.float32(scale)
    norms = np.linalg.norm(X.astype(float), axis=1)
    slopes = jax.grad(lambda X: scaled_norms(X, -1).sum())(jax.numpy.asarray(X))
    assert_close(scaled_norms(jax.numpy.asarray(X.T), -2), norms, 1e-6)
    assert_close(slopes, X / np.where(norms, norms, 1)[:, None], 1e-6)


def test_the_gram_matrix_of_a_triangle_of_several_bands(dtype):
    L = np.tril(gaussian((2, 300, 300), dtype))
    assert_close(triangular_gram(L), L.conj().mT @ L, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("length", [1, 30, 1000])
def test_fixed_probes_keep_lengths_on_average(length):
    G = fixed_probes(NUMPY, 4000, length, np.float64)
    for x in (np.eye(length)[-1], np.ones(length), gaussian((length,))):
        assert np.mean((G @ x) ** 2) == pytest.approx(x @ x, rel=0.2)


@pytest.mark.every_case
@pytest.mark.parametrize("share", [0.01, 0.7])
def test_elimination_of_screened_candidates_is_the_same_whether_or_not_all_pass(eager, share):
    Y = gaussian((2, 30, 9))
    H = Y.mT @ Y
    own = np.linalg.diagonal(H) * 1
    arrays = H, own, own / 1000, share * own
    places, inverse = elimination.eliminate(*map(eager.array, arrays), True, 9)
    for item in range(2):
        expected = elimination.eliminate(*(x[item] for x in arrays), True, 9)
        np.testing.assert_array_equal(host(places)[item], expected[0])
        assert_close(host(inverse)[item], expected[1], 1e-12)
    assert (host(places).min() < 0) == (share > 0.5)


@pytest.mark.every_case
@pytest.mark.parametrize("quadratic", [None, 0.05])
def test_each_librarys_greedy_steps_pick_what_the_portable_ones_do(eager, quadratic):
    Y, ones = gaussian((2, 3, 12, 50)), np.ones((2, 3, 50))
    Y[..., 7] = Y[..., 3] = 3 * Y[..., 3]
    H, N = Y.mT @ Y, Y.mT * np.linspace(0.1, 0.9, 12) @ Y
    scores = [*map(np.linalg.diagonal, (N, H)), ones / 10, ones / 50]
    scores[0] = scores[0] + (np.arange(50) == 3)
    scores += [] if quadratic is None else [ones * quadratic]
    expected = greedy.gram_steps.__wrapped__(H, N, greedy.Scores(*(x * 1 for x in scores)), 9)
    given = greedy.Scores(*(eager.array(x * 1) for x in scores))
    found = greedy.gram_steps(eager.array(H), eager.array(N), given, 9)
    np.testing.assert_array_equal(host(found), expected)


@pytest.mark.parametrize("verb", ["cur", "nystrom"])
@pytest.mark.every_case
def test_pytorch_dispatches_few_operations(eager, verb):
    """On a GPU, each but a view is a launch."""
    torch, launches = sys.modules["torch"], []

    class Counter(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, arguments=(), options=None):
            launches.append(not operation.is_view)
            return operation(*arguments, **(options or {}))

    X = eager.array(gaussian((15_000, 16), np.float32))
    A = gpucur.KernelMatrix(X[:4000], X[-2000:]).to_dense()
    with Counter():
        if verb == "cur":
            gpucur.cur(A, 200, rng=0)
        else:
            gpucur.nystrom(gpucur.KernelMatrix(X), 1000, rng=0)
    assert sum(launches) <= {"cur": 11_000, "nystrom": 40_000}[verb]
