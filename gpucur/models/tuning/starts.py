"""Where tuning starts. Whatever was left out is guessed from the data, so units do not matter."""

from typing import Any

import numpy as np

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused import as_divisor
from gpucur.fused.inner import spread, squared_lengths
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Constant, Kernel, Periodic, Polynomial
from gpucur.kernels.base import Product, Sum
from gpucur.kernels.stationary import Stationary
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.parameters import named_nodes
from gpucur.models.tuning.periods import likely_periods
from gpucur.models.tuning.sample import Sample


def first_guess(sample: Sample) -> Kernel:
    """The kernel, with length scales and amplitudes where it had none."""
    return _with_amplitudes(with_feature_scales(sample.K), sample.variance, sample.K.down.array)


def with_feature_scales(K: KernelMatrix) -> Kernel:
    """K's kernel, in which a length scale that was left out follows the spread of each feature."""
    alike = list[Any]()

    def per_feature(node: Any) -> Any:
        if not getattr(node, "_is_default", False):
            return node
        alike.append(key := (node.name, node._places))
        (X,), labels = node._select(K.down.array), K.layout.names.labels
        if not is_sparse(X) and X.shape[-1] > 1:
            node = node._with(
                length_scale=_feature_scales(node, X), _labels=node._feature_names(labels)
            )
        # Terms that began the same would stay so.
        return node._with(length_scale=node.length_scale / 4 ** (alike.count(key) - 1))

    kernel: Kernel = K.bound._map(per_feature)
    return kernel


def _feature_scales(node: Any, X: Array) -> Array:
    xp = backend_of(X).xp
    if isinstance(node, Periodic):
        return xp.ones_like(X[0, :])
    deviations, count = xp.std(X - X[:1, :], axis=0), X.shape[-1] ** (1 / node._profile.power)
    # Nothing is known of a feature that is constant, so it is to have no say.
    return xp.where(deviations > 0, count * deviations, 1e6 * (1 + xp.abs(X[0, :])))


def _with_amplitudes(kernel: Any, variance: float, X: Array) -> Kernel:
    """Each term that has no amplitude gets that which gives it an equal share of `variance`."""
    if isinstance(kernel, Sum):
        share = (variance if kernel.amplitude is None else 1.0) / len(kernel.terms)
        return kernel._with(terms=tuple(_with_amplitudes(term, share, X) for term in kernel.terms))
    if isinstance(kernel, Product):
        terms = (_with_amplitudes(k, 1.0, X) if isinstance(k, Sum) else k for k in kernel.terms)
        kernel = kernel._with(terms=tuple(terms))
    factors = [kernel, *getattr(kernel, "terms", ())]
    if any(k.amplitude is not None or isinstance(k, Constant) for k in factors):
        return kernel  # type: ignore[no-any-return]
    backend = backend_of(diagonal := kernel._diagonal(X))
    return kernel._times(variance / as_divisor(backend.xp.mean(diagonal)))  # type: ignore[no-any-return]


def best_starts(likelihood: Likelihood) -> list[Any]:
    """The best of some variations on the first guess; and if given scales seem far off, another."""
    space, sample = likelihood.space, likelihood.sample

    def best(*points: Any) -> Any:
        return min(points, key=lambda point: likelihood(point)[0])

    def with_best_sizes(point: Any) -> Any:
        plain = _match_variance(likelihood, point)
        return best(point, plain, space.move(plain, "shift", 0.1))

    point, neutral = space.start, space.start
    for prefix, node in named_nodes(space.guess):
        if (part := space.parts.get(f"{prefix}period")) is not None:
            point = _match_variance(likelihood, point)
            for place, options in zip(
                range(part.start, part.stop), likely_periods(node, sample), strict=False
            ):
                trials = np.tile(point, (len(options), 1))
                trials[:, place] = np.log(options) * space.stretch[place]
                point = best(*trials)
            neutral[part] = point[part]
    point = with_best_sizes(point)
    shorter = point.copy()
    for part in space.scattered:
        shorter[part] -= np.log(4)
    point, other = (
        best(point, shorter) if space.scattered else point,
        _match_spreads(likelihood, neutral),
    )
    if np.array_equal(other, neutral) or best(point, other := with_best_sizes(other)) is point:
        return [point]
    return [point, other]


def scale_amplitudes(likelihood: Likelihood, point: Any, factor: float) -> Any:
    """`point`, with the kernel about `factor` times as large if its free amplitudes allow."""
    space, now = likelihood.space, _prior_variance(likelihood, point)
    doubled = _prior_variance(likelihood, space.move(point, space.amplitudes, 2.0))
    if not 0 < now < doubled:
        return point
    # In a product, several amplitudes multiply.
    return space.move(point, space.amplitudes, factor ** (1 / max(np.log2(doubled / now), 1)))


def _prior_variance(likelihood: Likelihood, point: Any) -> float:
    K = likelihood.sample.K
    return float(K.backend.xp.mean(likelihood.kernel_at(point)._diagonal(K.down.array)))


def _match_variance(likelihood: Likelihood, point: Any) -> Any:
    """With the free amplitudes and noise scaled to the variance of y."""
    space, (K, _, variance, shifts) = likelihood.space, likelihood.sample
    noise = float(space.at(point)["shift"]) * float(K.backend.xp.mean(shifts))
    point = scale_amplitudes(
        likelihood, point, variance / (_prior_variance(likelihood, point) or 1)
    )
    return space.move(point, "shift", variance / 4 / noise)


def _match_spreads(likelihood: Likelihood, point: Any) -> Any:
    """With each given bandwidth brought to the spread of its columns."""
    space, X, point = likelihood.space, likelihood.sample.K.down.array, point.copy()
    for prefix, node in named_nodes(space.guess):
        if isinstance(node, Stationary) and not node._is_default:
            (name, power), (P,) = node._bandwidth(), node._select(X)
            scaled = P * node._weights()
            size = spread(scaled.tocsr() if is_sparse(P) else scaled, None, node._profile.power)
            change = -np.log(float(as_divisor(size)[0, 0])) / power
        elif isinstance(node, Polynomial):
            size = backend_of(X).xp.mean(squared_lengths(*node._select(X))) * node.gamma
            name, change = "gamma", -np.log(float(as_divisor(size)))
        else:
            continue
        if prefix + name in space.parts:
            point[space.parts[prefix + name]] += change
    return point
