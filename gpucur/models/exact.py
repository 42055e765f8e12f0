"""The model whose mean is that of the whole kernel. All else is left to the one that it wraps."""

from dataclasses import dataclass, replace
from typing import Any, Self

from gpucur.backends import Array, Random, copy_arrays
from gpucur.fused import abs2, adjoint, as_divisor, squared_norms
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks, landmarks_at
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.matrices import Matrix, nan_unless
from gpucur.models import conjugate
from gpucur.models.data import Data
from gpucur.models.fit import Fit, Problem, expansion, expansion_at
from gpucur.models.posterior import Growth, Posterior, Refit


@dataclass(frozen=True, eq=False)
class Exact(Posterior):
    """The mean is `kernel(point, support) @ dual + offset`."""

    inner: Posterior
    support: Landmarks
    dual: Array
    offset: Array
    #: None in a model from a file of format 2.
    data: Data | None

    @staticmethod
    def of(
        inner: Posterior,
        problem: Problem,
        data: Data,
        approximate: conjugate.Preconditioner,
        tol: float | None,
        max_steps: int | None,
    ) -> tuple["Exact", Array]:
        """Also the relative residual. `data` is as it was given."""
        K = problem.K
        backend = problem.K.backend
        # A backward pass would have to keep a dense factor.
        direct = tol is None and max_steps is None and not backend.is_differentiated((K, data))
        options = {"constant": inner.fit.has_intercept, "tol": tol, "max_steps": max_steps}
        arrays = K, problem.data, backend.constant(approximate), inner.fit.converged
        dual, offset, residual, converged = backend.run(_solve, *arrays, direct=direct, **options)
        support, data = copy_arrays((landmarks_at(K, None), data), backend)
        inner = inner.with_fit(replace(inner.fit, converged=converged))
        return Exact(inner, support, dual, offset, data), residual

    @property
    def fit(self) -> Fit:
        return self.inner.fit

    def with_fit(self, fit: Fit) -> Self:
        return replace(self, inner=self.inner.with_fit(fit))

    @property
    def intercept(self) -> Array:
        return self.offset

    def mean(self, X_new: Any) -> Array:
        return expansion_at(X_new, self.support, self.dual, self.offset)

    def variance(self, X_new: Any) -> Array:
        return self.inner.variance(X_new)

    def covariance(self, P: Array) -> Array:
        return self.inner.covariance(P)

    def deviations(self, P: Array, count: int, random: Random) -> Array:
        return self.inner.deviations(P, count, random)

    def update(self, more: KernelMatrix, added: Data, growth: Growth, refit: Refit) -> Posterior:
        if self.data is None:
            raise ValueError("This exact model is from an older file, which lacks y. Fit it again.")
        K = self.support.matrix
        return refit(
            K.on(K.down.extend(fetch(more.down.array))), growth.landmarks, self.data.extend(added)
        )

    def leave_one_out(self, K: Matrix, data: Data) -> Array:
        # The matrix that it holds has each term's own masks.
        own = self.support.matrix if isinstance(self.support, PointLandmarks) else K
        constant = self.fit.has_intercept
        return self.backend.run(
            _leave_one_out, own, data, self.dual, self.offset, constant=constant
        )

    def known_points(self) -> tuple[Array, None] | None:
        if isinstance(self.support, PointLandmarks):
            return self.support.own.down.array, None
        return None

    def arrays(self) -> dict[str, Array | None]:
        found = {"dual": self.dual, "dual_intercept": self.offset}
        found |= {} if self.data is None else self.data.arrays()
        found |= {"support": known[0]} if (known := self.known_points()) else {}
        return found | self.inner.arrays()


def _solve(
    K: Matrix,
    data: Data,
    approximate: conjugate.Preconditioner,
    valid: Array,
    *,
    direct: bool,
    constant: bool,
    tol: float | None,
    max_steps: int | None,
) -> tuple[Array, Array, Array, Array]:
    """The dual weights, the offset, the relative residual, and whether all is well."""
    scaled, unit, offset = data.standardise(constant)
    inverse = conjugate.by_cholesky(*K.backend.constant((K, scaled))) if direct else None
    inverse = inverse or approximate.operator()
    x, c, residual = conjugate.solve(K, scaled, inverse, constant, tol, max_steps)
    converged = valid & conjugate.is_accepted(residual, tol)
    return nan_unless(valid, x * unit), c * unit + offset, residual, converged


def _leave_one_out(K: Matrix, data: Data, dual: Array, offset: Array, *, constant: bool) -> Array:
    """The residual is the dual weight over the diagonal entry of the inverse."""
    xp = K.backend.xp
    N = conjugate.dense_root(K, data)
    own = squared_norms(N, -2)
    if constant:
        ones = xp.sum(N, axis=-1, keepdims=True)
        own = own - abs2(adjoint(N) @ ones)[..., 0] / squared_norms(ones, -2)
    found = data.y - dual / as_divisor(own)[..., None]
    if data.present is None:
        return found
    return xp.where(data.present[..., None], found, expansion(dual, offset, K))
