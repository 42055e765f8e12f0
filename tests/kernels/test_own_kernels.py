"""Kernel classes that users write, and parameters and columns that have names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import gpucur
from gpucur import KernelMatrix, kernels
from gpucur.fused.stationary.formula import Profile, S, exp
from gpucur.kernels.stationary import Stationary
from tests.cases import assert_close, gaussian
from tests.libraries import host

X = gaussian((60, 2))
y = np.sin(2 * X[:, 0]) + 0.1 * gaussian(60, seed=1)


class Cauchy(kernels.Custom):
    """It equals `RationalQuadratic(width / sqrt(2))`."""

    width: float = kernels.parameter(1.0, "scale")

    def evaluate(self, P, Q):
        xp = gpucur.backends.backend_of(P).xp
        differences = (P[..., :, None, :] - Q[..., None, :, :]) / self.width
        return 1 / (1 + xp.sum(differences**2, axis=-1))


class Squared(kernels.RBF):
    """Its values are its own, but it inherits the slopes of RBF."""

    def _formula(self, P, Q, centre):
        return super()._formula(P, Q, centre) ** 2


@dataclass(frozen=True, eq=False, repr=False)
class Narrow(Stationary):
    name, _profile = "narrow", Profile(exp(-3 * S), -3 * exp(-3 * S))


def test_a_custom_kernel_is_tuned_as_its_built_in_twin(eager):
    ours, twin = (
        gpucur.tune(KernelMatrix(eager.array(X), kernel=kernel), y, fixed=fixed, rng=0)
        for kernel, fixed in ((Cauchy(50.0), []), (kernels.RationalQuadratic(1.0), ["alpha"]))
    )
    assert ours.converged
    assert ours.log_likelihood == pytest.approx(twin.log_likelihood, abs=0.01)
    assert ours.kernel.width == pytest.approx(2**0.5 * twin.kernel.length_scale, rel=0.03)


def test_a_custom_kernel_joins_others_and_has_neighbours(lib):
    found, right = (
        gpucur.regress(
            KernelMatrix(lib.array(X), kernel=2.0 * own + kernels.Linear()),
            y,
            shift=0.05,
            indices=range(5),
            neighbors=60,
        ).predict(lib.array(X + 0.1))
        for own in (Cauchy(2**0.5, columns=[0]), kernels.RationalQuadratic(1.0, columns=[0]))
    )
    assert_close(found, host(right), 1e-9)


def test_a_wrong_slope_is_refused():
    with pytest.raises(ValueError, match="slope of the kernel Squared"):
        gpucur.tune(KernelMatrix(X, kernel=Squared(1.0)), y)
    with pytest.raises(ValueError, match="does not agree"):
        Squared(1.0).gradient(np.ones((60, 60)), X)

    @dataclass(frozen=True, eq=False, repr=False)
    class Careless(Stationary):
        name, _profile = "careless", Profile(exp(-3 * S), -exp(-3 * S))

    with pytest.raises(ValueError, match="does not agree"):
        Careless(1.0)


@pytest.mark.parametrize("kernel", [Cauchy(), Squared(1.0), Narrow(1.0) + kernels.RBF()], ids=repr)
def test_a_file_treats_a_class_of_ones_own_as_it_treats_a_function(kernel, tmp_path):
    f = gpucur.nystrom(KernelMatrix(X, kernel=kernel), 9, rng=0)
    with pytest.warns(UserWarning, match="class of your own"):
        gpucur.save(tmp_path / "f", f)
    loaded = gpucur.load(tmp_path / "f")
    assert_close(loaded.factor, f.factor, 0)
    with pytest.raises(ValueError, match="pickle"):
        loaded.transform(X)


def test_each_labelled_parameter_has_its_own_order():
    table = pd.DataFrame(X, columns=["u", "v"])
    kernel = kernels.Periodic(pd.Series({"v": 1.5, "u": 0.4}), pd.Series({"u": 2.0, "v": 5.0}))
    assert_close(kernel(table), kernels.Periodic([0.4, 1.5], [2.0, 5.0])(X), 1e-14)
    changed = kernel.replace(period=pd.Series({"v": 3.0, "u": 9.0}))
    assert_close(changed(table), kernels.Periodic([0.4, 1.5], [9.0, 3.0])(X), 1e-14)


def test_integers_that_name_columns_are_names():
    second = kernels.RBF(1.0)(X[:, 1:])
    assert_close(kernels.RBF(1.0, columns=[1999])(pd.DataFrame(X, columns=[7, 1999])), second, 0)
    with pytest.warns(UserWarning, match="could be positions"):
        assert_close(kernels.RBF(1.0, columns=[0])(pd.DataFrame(X, columns=[1, 0])), second, 0)
