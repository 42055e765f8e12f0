"""A value for all that the user left out. It comes from the data, so units do not matter."""

import collections
from typing import Any

import numpy as np

from gpucur.backends import Array, is_sparse
from gpucur.kernels import Kernel
from gpucur.kernels.base import Product, Sum
from gpucur.kernels.columns import with_feature_names
from gpucur.models.tuning.sample import Sample, to_array
from gpucur.models.tuning.spreads import columns_of, natural_length

#: Terms that began the same would stay so. Each starts this much longer than the last like it.
_LONGER = 6.0
_PROBES = 128


def first_guess(kernel: Kernel, sample: Sample) -> Kernel:
    """A bound kernel, with a length scale for each feature and amplitudes where it had none."""
    return _with_amplitudes(with_feature_scales(kernel, sample), sample.variance, sample)


def with_feature_scales(kernel: Kernel, sample: Sample) -> Kernel:
    values = {}
    turns = term_offsets(kernel)
    for name, own in kernel.declared().items():
        if own.is_default:
            X = columns_of(own, sample)
            several = own.per_feature and X.shape[-1] > 1 and not is_sparse(X)
            if own.role == "scale":
                value = natural_length(own, sample, several) * turns[name]
            else:
                value = np.ones(X.shape[-1:] if several else ())
            values[name] = to_array(sample.K, value)
    return with_feature_names(kernel.with_values(values), sample.K.layout.names.labels)


def term_offsets(kernel: Kernel) -> dict[str, float]:
    """For each scale, the factor that sets it apart from earlier ones on the same columns."""
    seen = collections.Counter[Any]()
    found = {}
    for name, own in kernel.declared().items():
        if own.role == "scale":
            found[name] = _LONGER ** seen[own.columns, own.centred]
            seen[own.columns, own.centred] += 1
    return found


def variation(kernel: Kernel, sample: Sample) -> float:
    """Its size. If its diagonal varies, as a trend's does, an offset does not count."""
    K = sample.K
    xp = K.backend.xp
    P = K.down.array[: min(_PROBES, sample.sites), :]
    block: Array = kernel.block(P, P, K.centre)
    # Medians, so that a far point does not decide.
    own = K.backend.diagonal(block)
    halves = np.asarray(K.backend.to_host((own[:, None] + own) / 2 - block), float)
    usual = float(np.median(halves[halves > 0])) if (halves > 0).any() else 0.0
    size = float(xp.mean(xp.abs(own)))
    grows = np.ptp(K.backend.to_host(own)) > 1e-13 * size
    return usual if grows and usual else size or 1.0


def _with_amplitudes(kernel: Kernel, variance: float, sample: Sample) -> Kernel:
    """Each term that has no amplitude gets that which gives it an equal share of `variance`."""
    if isinstance(kernel, Sum):
        share = (variance if kernel.amplitude is None else 1.0) / len(kernel.terms)
        return kernel.with_terms(_with_amplitudes(term, share, sample) for term in kernel.terms)
    factors = [kernel]
    if isinstance(kernel, Product):
        terms = [
            _with_amplitudes(k, 1.0, sample) if isinstance(k, Sum) else k for k in kernel.terms
        ]
        kernel, factors = kernel.with_terms(terms), [kernel, *terms]
    if any(
        own.role == "amplitude" and not own.term for k in factors for own in k.declared().values()
    ):
        return kernel
    return kernel.scaled(to_array(sample.K, variance / variation(kernel, sample)))


def overall_amplitudes(kernel: Kernel, free: set[str], term: str = "") -> list[str] | None:
    """Some of the `free` amplitudes, which together scale the whole kernel; None if none do."""
    for name, own in kernel.declared().items():
        if own.role == "amplitude" and not own.term and term + name in free:
            return [term + name]
    if not isinstance(kernel, Sum | Product):
        return None
    parts = [overall_amplitudes(k, free, f"{term}{i}.") for i, k in enumerate(kernel.terms)]
    if isinstance(kernel, Product):
        return next(filter(None, parts), None)
    return [name for part in parts for name in part or ()] if all(parts) else None
