"""The regression on the landmarks' features, which every model holds."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, PyTree, backend_of, static
from gpucur.fused import abs2, adjoint, as_divisor, conj, real_part, scaled_norms, times
from gpucur.fused.triangular import mixed
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.linalg import definiteness
from gpucur.linalg.gram import with_constant
from gpucur.linalg.roots import rounding_share
from gpucur.matrices import Matrix, entry_noise, nan_unless
from gpucur.matrices.finite import largest_of
from gpucur.matrices.optional import times_rows
from gpucur.models.data import Data
from gpucur.models.weights import Moments, Weights, solve_weights

#: If rounding error is this share of the noise, it is worth a warning.
WARN_FROM = 0.3
#: A smooth kernel's eigenvalues fall steadily, so each factor e of precision gains about as much as
#: the last. This is half the number of those between single and double precision.
_BEYOND_FIRST_ORDER = 10


@dataclass(frozen=True, eq=False)
class Fit(PyTree):
    """A point's features r are `mixer @ kernel(landmarks, point)`, and a 1 for any intercept."""

    landmarks: Landmarks
    mixer: Array
    #: The features' part of the mean is `kernel(point, landmarks) @ coefficients + intercept`.
    coefficients: Array
    intercept: Array
    #: Their weights' part of the variance is `|spread @ r|^2`.
    spread: Array
    log_likelihood: Array
    #: As in `Weights`; None in a model from a file of format 2.
    misfit: Array | None
    expected: Array | None
    #: False if the input was not valid, an exact solve stopped short, or precision ran out.
    converged: Array
    #: Whether `spread` is lower triangular.
    triangular: bool = static(default=True)

    @staticmethod
    def of(
        landmarks: Landmarks, mixer: Array, found: Weights, offset: Array, valid: Array
    ) -> "Fit":
        """In the precision of the features, and with NaN for the items that are not `valid`."""
        backend = backend_of(mixer)
        count = mixer.shape[-2]
        xp = backend.xp
        real = backend.real_dtype(mixer.dtype)
        coefficients = times(adjoint(mixer), found.weights[..., :count, :])
        coefficients = backend.cast(coefficients, offset.dtype)
        if found.weights.shape[-2] > count:
            offset = offset + backend.cast(found.weights[..., count:, :], offset.dtype)
        # Complex targets make everything complex, but leave what is real so.
        spread = found.spread if backend.is_complex(mixer.dtype) else real_part(found.spread)
        likelihood = backend.cast(found.log_likelihood, real)
        valid = valid & xp.all(xp.isfinite(coefficients), axis=(-2, -1)) & ~xp.isnan(likelihood)
        return Fit(
            landmarks,
            mixer,
            coefficients=nan_unless(valid, coefficients),
            intercept=nan_unless(valid, offset),
            spread=nan_unless(valid, backend.cast(spread, mixer.dtype)),
            log_likelihood=nan_unless(valid, likelihood),
            misfit=backend.cast(backend.constant(found.misfit), real),
            expected=backend.cast(backend.constant(found.expected), real),
            converged=valid,
        )

    @property
    def backend(self) -> Backend:
        return backend_of(self.mixer)

    @property
    def rank(self) -> int:
        """The number of features, without the intercept's."""
        return int(self.mixer.shape[-2])

    @property
    def has_intercept(self) -> bool:
        return bool(self.spread.shape[-1] > self.rank)

    def uncertainty(self, R: Array) -> Array:
        """A root of the weights' share of the covariance, for the landmarks' features R."""
        return mixed(self.spread, with_constant(R) if self.has_intercept else R, self.triangular)

    def blur(self, R: Array, prior: Array) -> Array:
        """The rounding error in what the landmarks leave of points with these features, in eps.

        A feature's own error grows with its row of the mixer.
        """
        xp = self.backend.xp
        sizes = xp.abs(self.landmarks.matrix.diagonal())[..., None]
        gains = xp.sqrt(abs2(self.mixer) @ sizes)
        return self.backend.constant(prior + scaled_norms(R * gains, -2) * xp.sqrt(prior))

    def arrays(self) -> dict[str, Array | None]:
        """For a file, whose `spread` is always triangular."""
        names = "mixer coefficients intercept spread log_likelihood converged misfit expected"
        found = {name: getattr(self, name) for name in names.split()}
        if self.triangular:
            return found
        xp = self.backend.xp
        upper = xp.linalg.qr(xp.flip(self.spread, axis=-1))[1]
        return found | {"spread": xp.flip(upper, axis=(-2, -1))}

    def require_in_range(self) -> None:
        """A fit that has converged is finite, so JAX need not compile the check."""
        backend, X = self.backend, self.coefficients
        if backend.is_traced(X) or (not self.converged.ndim and self.converged):
            return
        if not backend.run(_is_finite, X, self.log_likelihood):
            raise ValueError(f"The fit overflows {X.dtype}. Scale y down, or pass a larger shift.")


class Report(NamedTuple):
    """What a fit found out on its way."""

    verdict: definiteness.Verdict
    #: Rounding error as a share of the noise.
    doubt: Array
    moments: Moments


class Problem(NamedTuple):
    """What every model is fitted from."""

    K: Matrix
    diagonal: Array
    landmarks: Landmarks
    #: The landmarks' block, its inverse root, and as from `whitening`, whether it has one.
    W: Array
    mixer: Array
    lowest: Array
    #: The diagonal of W times the multiple of its rounding share that it was raised by.
    raised: Array
    data: Data
    valid: Array

    @staticmethod
    def of(K: Matrix, diagonal: Array, landmarks: Landmarks, data: Data, valid: Array) -> "Problem":
        W, mixer, lowest, raised, data = K.backend.run(_prepare, K, diagonal, landmarks, data)
        return Problem(K, diagonal, landmarks, W, mixer, lowest, raised, data, valid)

    def solve(
        self, moments: Moments, unit: Array, offset: Array, constant: bool
    ) -> tuple[Fit, Weights, Report]:
        """From the moments of targets that lost this `offset`, and were divided by `unit`."""
        K, mixer = self.K, self.mixer
        xp = K.backend.xp
        finite = xp.isfinite(self.lowest) & xp.isfinite(moments.missed)
        slack = definiteness.slack_for(K) * moments.trace
        definite = (self.lowest == 0) & (moments.missed >= -slack)
        found = solve_weights(moments, unit, constant, K.backend.eps(mixer.dtype))
        fit = Fit.of(self.landmarks, mixer, found, offset, self.valid & finite & definite)
        lost = _lost_to_jitter(moments, entry_noise(K), mixer, self.raised)
        doubt = doubt_of(moments, entry_noise(K), mixer.shape[-1], lost)
        return fit, found, Report(definiteness.Verdict(finite, finite, definite), doubt, moments)


def _prepare(
    K: Matrix, diagonal: Array, landmarks: Landmarks, data: Data
) -> tuple[Array, Array, Array, Array, Data]:
    backend = K.backend
    W = landmarks.block(K)
    # A prediction's derivative magnifies the noise in W's weakest directions, so damp those more.
    jitter = 1.0 if backend.is_differentiated(W) and entry_noise(K) > 1e-10 else 0.25
    mixer, lowest = definiteness.whitening(K, W, diagonal, jitter)
    return W, mixer, lowest, jitter * real_part(backend.diagonal(W)), data.resolvable(diagonal)


def expansion(coefficients: Array, intercept: Array, C: Matrix) -> Array:
    """`C^H @ coefficients + intercept`."""
    product = conj(times_rows(C.T, adjoint(coefficients))).mT
    return C.backend.cast(product, coefficients.dtype) + intercept


def expansion_at(X_new: Any, landmarks: Landmarks, coefficients: Array, intercept: Array) -> Array:
    """At a user's new points."""
    function = partial(expansion, coefficients, intercept)
    return landmarks.at(X_new, function, coefficients.shape[-1:], coefficients.dtype)


def with_variances(total: Array, variances: Array) -> Array:
    """A covariance made Hermitian, with exactly these on its diagonal."""
    backend = backend_of(total)
    diagonal = backend.eye(total.shape[-1], backend.xp.bool)
    return backend.xp.where(
        diagonal, backend.cast(variances, total.dtype)[..., None], (total + adjoint(total)) / 2
    )


def doubt_of(moments: Moments, eps: float, count: int, lost: Array = 0.0) -> Array:
    """What rounding costs the features of `count` landmarks, over the shift and what they leave."""
    backend = backend_of(moments.missed)
    moments = backend.constant(moments)
    noise = moments.least * moments.count + backend.xp.abs(moments.missed) - lost
    return (rounding_share(eps, count) * moments.trace + lost) / as_divisor(noise)


def _lost_to_jitter(moments: Moments, eps: float, mixer: Array, raised: Array) -> Array:
    """The landmarks' diagonal was `raised` by this times its rounding share.

    To first order, that loses as much of each point as the squared coefficients which express it in
    the landmarks.
    """
    if eps < 1e-10:  # Double precision is the reference, and so loses nothing.
        return 0.0
    backend = backend_of(mixer)
    xp = backend.xp
    rank, count = mixer.shape[-2:]
    moments, mixer, raised = backend.constant((moments, mixer, raised))
    mixer = backend.cast(mixer, moments.gram.dtype)
    squares = real_part(xp.sum(conj(mixer) * (moments.gram[..., :rank, :rank] @ mixer), axis=-2))
    first_order = rounding_share(eps, count) * xp.abs(xp.sum(raised * squares, axis=-1))
    return xp.minimum(_BEYOND_FIRST_ORDER * first_order, xp.abs(moments.missed))


def warn_if_imprecise(doubt: Array, dtype: object) -> None:
    backend = backend_of(doubt)
    if not backend.is_traced(doubt) and not largest_of(doubt) <= WARN_FROM:
        warnings.warn(
            f"The shift is so small beside the kernel's diagonal that {dtype} cannot resolve it: "
            "variances will be too large, and the likelihood too low. Pass a larger shift, or use "
            "double precision (in JAX, set jax_enable_x64).",
            RuntimeWarning,
            stacklevel=6,
        )


def _is_finite(coefficients: Array, likelihood: Array) -> Array:
    xp = backend_of(likelihood).xp
    return xp.all(xp.isfinite(coefficients)) & ~xp.any(xp.isnan(likelihood))
