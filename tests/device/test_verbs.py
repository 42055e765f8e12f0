"""The main calls on each library and its device, against NumPy."""

import contextlib
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest

import gpucur
from gpucur import KernelMatrix, check, kernels, linalg
from tests.cases import assert_close, best_error, gaussian, with_spectrum
from tests.libraries import NAMES, host, library

pytestmark = [pytest.mark.gpu, pytest.mark.every_case]


@pytest.fixture(params=[name for name in NAMES if name not in ("numpy", "strict", "jax")])
def lib(request):
    return library(request.param)


@pytest.mark.timeout(400)
def test_the_install_check_passes(lib):
    assert check.main((lib.name.partition("-")[0],)) == 0


SPECTRA = {
    "fast": 0.8 ** np.arange(150),
    "a cliff to rounding": np.r_[np.ones(12), np.zeros(138)],
    "a tiny tail": np.r_[np.ones(20), np.full(130, 1e-5)],
}


@pytest.mark.parametrize("name", SPECTRA)
def test_single_precision_on_spectra_that_gram_matrices_find_hard(lib, name):
    A = with_spectrum(600, 150, SPECTRA[name], np.float32)
    allowed = 4 * best_error(A, 40) + 3e-6 * np.linalg.norm(A)
    f = gpucur.cur(lib.array(A), 40, rng=0)
    assert np.linalg.norm(host(f.to_dense()) - A) < allowed
    assert abs(host(gpucur.interpolative(lib.array(A), 40, rng=0).coefficients)).max() < 10
    Q, R = map(host, linalg.qr(lib.array(A[:, :40])))
    assert_close(Q.T @ Q, np.eye(40), 1e-5)
    assert_close(Q @ R, A[:, :40], 1e-5)


def model(X, **options):
    K = KernelMatrix(X, kernel=kernels.Matern(1.0) + kernels.Periodic(period=3.0, columns=[0]))
    m = gpucur.regress(K, X[:, 0], 5, shift=0.1, intercept=True, rng=0, **options)
    members = m.predict(X), m.variance(X), m.covariance(X), m.leave_one_out(X, X[:, 0])
    return [*members, m.sample(X, 2, rng=0), m.update(X[:3], X[:3, 0]).log_likelihood()]


def on_a_factor(X):
    f = gpucur.nystrom(KernelMatrix(X), 5, rng=0)
    return [f.solve(X[:, 0], 0.1), f.logdet(0.1), f.eigh()[0], f.transform(X), f.trace_error]


VERBS = {
    "cur": lambda A: [(f := gpucur.cur(A, 3, rng=0)).U, f.truncate(2).to_dense(), f.error(A)],
    "to a tolerance": lambda A: [gpucur.cur(A, tol=0.7, rng=0).to_dense()],
    "interpolative": lambda A: [gpucur.interpolative(A, 3, rng=0).coefficients],
    "block_cur": lambda A: [gpucur.block_cur(A, 2, n_blocks=2, block_size=2, rng=0).to_dense()],
    "leverage_scores": lambda A: [gpucur.leverage_scores(A, 2, rng=0)],
    "linalg": lambda A: [*linalg.qr(A), *linalg.svd(A), *linalg.randomized_svd(A, 2, rng=0)],
    "pivoted_qr": lambda A: linalg.pivoted_qr(A, 3, rng=0)[:2],
    "nystrom": on_a_factor,
    "K @ x": lambda X: [KernelMatrix(X) @ X],
    "tune": lambda X: [gpucur.tune(KernelMatrix(X), X[:, 0], rng=0).kernel(X)],
    "regress": model,
    "neighbours": lambda X: model(X, neighbors=4),
    "exact": lambda X: model(X, exact=True),
}


@contextlib.contextmanager
def tensors_made_elsewhere():
    """With "meta" as the default device, the places in our code where a tensor is made there."""
    torch, places = sys.modules["torch"], []

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if getattr(result, "is_meta", False):
                ours = str(Path(gpucur.__file__).parent)
                places.extend([x for x in traceback.extract_stack() if ours in x.filename][-1:])
            return result

    torch.set_default_device("meta")
    try:
        with Watch():
            yield places
    finally:
        torch.set_default_device(None)


@pytest.mark.filterwarnings("ignore:The fit's squared residuals")
@pytest.mark.parametrize("name", VERBS)
def test_pytorch_makes_every_tensor_on_the_inputs_device_forward_and_backward(lib, name):
    A = lib.array(gaussian((40, 6))).requires_grad_()
    with tensors_made_elsewhere() as places:
        results = VERBS[name](A)
        sum(result.sum() for result in results).backward()
    assert places == []
    assert A.grad.isfinite().all()


def test_pytorch_is_watched_closely_enough_to_see_a_missing_device(lib, monkeypatch):
    backend, A = (
        type(gpucur.backends.backend_of(lib.array(np.ones(1)))),
        lib.array(gaussian((9, 3))),
    )
    monkeypatch.setattr(backend, "eye", lambda self, size, dtype: self.xp.eye(size, dtype=dtype))
    with tensors_made_elsewhere() as places, contextlib.suppress(RuntimeError):
        linalg.qr(A.requires_grad_())
    assert places
