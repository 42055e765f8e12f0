"""Learning a kernel's parameters and the noise from the data."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import Array, entry_point, is_array, on_host
from gpucur.backends.progress import shown
from gpucur.backends.random import host_generator
from gpucur.inputs.conversion import fetch_to_host
from gpucur.inputs.operands import as_parameter, holds_device_arrays
from gpucur.kernel_matrices.algebra import free_kernel
from gpucur.kernel_matrices.landmarks import has_points
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.kernels.function import functions_in
from gpucur.linalg import definiteness
from gpucur.matrices import present
from gpucur.models.data import as_observations
from gpucur.models.tuning.baseline import warn_if_beaten
from gpucur.models.tuning.evaluation import FLOOR
from gpucur.models.tuning.forms import best_form
from gpucur.models.tuning.guess import first_guess
from gpucur.models.tuning.likelihood import Likelihood, Optimum
from gpucur.models.tuning.parameters import Limits, Space
from gpucur.models.tuning.result import Tuned
from gpucur.models.tuning.sample import Sample, to_array
from gpucur.models.tuning.search import explore, refine
from gpucur.selection.landmarks.request import as_square
from gpucur.typing import ArrayLike, Rng

__all__ = ["Learned", "Tuned", "guessed", "learn", "tune"]


@entry_point
def tune(
    K: KernelMatrix,
    y: ArrayLike,
    *,
    shift: float | ArrayLike | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, ArrayLike] | None = None,
    rng: Rng = None,
    progress: bool = False,
) -> Tuned:
    """Learn the amplitude and other parameters of a kernel, and the noise, for `regress`.

    It maximises a Gaussian process's exact likelihood, with a constant mean, by L-BFGS. Beyond 1500
    points, it is that of small groups of them, so the cost hardly grows with their number.
    It warns if the result predicts clearly worse than nearest neighbours do.

    Parameters
    ----------
    K : KernelMatrix
        Its kernel's values are where the search starts. A length scale that was left out is learned
        for each feature, and each term of a sum gets an amplitude. A period must be within a third
        of the true one.
    y : array, shape (n,) or (n, p)
        Several targets share the kernel and the noise, up to a factor for each. The result is for
        the mean of those factors.
    shift : float or array of shape (n,), optional
        Where the noise starts. With one for each point, a common factor is learned. If it is
        fixed, it may be zero.
    fixed : names
        The parameters to keep: "shift", or names from `K.kernel.parameters`. One without a term's
        place, such as "period", stands for that of every term.
    bounds : dict, optional
        For some of those names, the pair (low, high) that a parameter stays within.
    rng : None, int, numpy.random.Generator or JAX key
    progress : bool
        Show a progress bar.

    Returns
    -------
    Tuned

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 300, 2))
    >>> t = gpucur.tune(gpucur.KernelMatrix(X), 50 * np.sin(X[:, 0]) + noise[:, 0], rng=0)
    >>> round(t.shift), bool(t.kernel.length_scale[1] > 10 * t.kernel.length_scale[0])
    (1, True)
    """
    matrix = _tunable(K)
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    if matrix.backend.is_traced((matrix, y, shift)):
        raise ValueError("tune needs values that it can see. Call it outside jit.")
    each = shift if isinstance(shift, list | tuple) or getattr(shift, "ndim", 0) > 0 else None
    factor = 1.0 if each is not None else None if shift is None else _as_shift(shift, fixed)
    with shown(progress, "tune"):
        tuned, _, shifts = learn(
            matrix, y, each, Limits(fixed, bounds, factor), host_generator(rng)
        )
    if each is None:
        return tuned
    scaled = tuned._replace(shift=to_array(matrix, tuned.shift * shifts))
    scaled.log_likelihood = tuned.log_likelihood
    return scaled


class Learned(NamedTuple):
    #: Its shift is the factor on `shifts`.
    tuned: Tuned
    #: On the host: for each target, the factor on the kernel and the noise that suits it; and the
    #: given shifts, in the order of the points.
    sizes: Array
    shifts: Array


def learn(
    K: KernelMatrix,
    y: Any,
    shifts: Any,
    limits: Limits,
    generator: np.random.Generator,
    any_form: bool = False,
) -> Learned:
    """`tune`. With `any_form`, K gives only the points, and the kernel is chosen too."""
    sample, shifts = _sample(K, y, shifts, generator)
    definiteness.checked_diagonal(sample.K)
    if not sample.varies.any():
        space = Space.of(sample.K.bound, sample, limits)
        warnings.warn(
            "y is constant, which tells nothing of the kernel, so its values are only guesses.",
            RuntimeWarning,
            stacklevel=5,
        )
        tuned = _tuned(K, sample, Optimum(space, space.start, 0.0, False))
        return Learned(tuned, np.ones(len(sample.varies)), shifts)
    found = (
        best_form(sample, limits, generator)
        if any_form
        else explore(sample, sample.K.bound, limits, generator)
    )
    found, likelihood = refine(sample, found, generator)
    if found.space.parts.keys() - {"shift"}:
        warn_if_beaten(likelihood, found.point)
    tuned = _tuned(K, sample, found)
    sizes = np.zeros(len(sample.varies))
    tuned.log_likelihood, sizes[sample.varies] = _likelihood_and_sizes(likelihood, found)
    sizes[~sample.varies] = sizes[sample.varies].min()
    return Learned(tuned, sizes / sizes.mean(), shifts)


def guessed(K: KernelMatrix, y: Any, generator: np.random.Generator) -> Kernel:
    """K's bound kernel, with what was left out set by the spread of the points and of y."""
    sample = _sample(K, y, None, generator)[0]
    return first_guess(sample.K.bound, sample).map_values(lambda X: K.backend.cast(X, K.dtype))


def _as_shift(shift: Any, fixed: list[str]) -> float:
    shift = on_host(shift) if is_array(shift) else shift
    return (
        0.0
        if "shift" in fixed and shift == 0
        else float(as_parameter(shift, np.zeros(()), "shift"))
    )


def _sample(
    K: KernelMatrix, y: Any, shifts: Any, generator: np.random.Generator
) -> tuple[Sample, Array]:
    """Also the checked shifts. The targets pass through the host, to keep their digits."""

    def hosted(X: Any) -> Any:
        if holds_device_arrays(X):
            return [hosted(part) for part in X]
        return fetch_to_host(K.backend.constant(X)) if is_array(X) else X

    real = None if (real := present(K)) is None else np.asarray(on_host(real))
    data, shifts, _ = as_observations(
        hosted(y),
        1.0 if shifts is None else hosted(shifts),
        np.zeros(()),
        K.shape[:-1],
        K.frame.rows.labels,
        real,
    )
    if data.y.dtype.kind == "c":
        raise ValueError("tune needs real targets. Pass the real and imaginary parts as two.")
    counted = np.where(
        True if data.present is None else data.present, shifts + 0 * data.y[:, 0], np.inf
    )
    return Sample.of(K, data.y, counted, generator), shifts


def _tuned(K: KernelMatrix, sample: Sample, found: Optimum) -> Tuned:
    space = found.space
    backend = K.backend
    factor = float(space.at(found.point)["shift"])
    kernel = space.bound_kernel(found.point, sample)
    if "shift" in space.parts or not factor:
        # The groups had this much noise besides.
        diagonal = np.median(on_host(kernel.block_diagonal(sample.readings.points)))
        factor += FLOOR[backend.item_bytes(sample.K.dtype)] * float(diagonal) / sample.shift
    return Tuned(free_kernel(space.plain_kernel(found.point), K.layout), factor, found.converged)


def _likelihood_and_sizes(likelihood: Likelihood, found: Optimum) -> tuple[float, Array]:
    """The first is for all the points, in the units of y."""
    sample = likelihood.sample
    apart = Likelihood(sample, found.space, likelihood.groups[-1:])
    value, sizes, _, _ = apart(found.point)
    value -= found.space.penalty(found.point)[0] / apart.count
    return -(value + np.log(sample.variance) / 2) * sample.size * len(sizes), sizes


def _tunable(K: Any) -> KernelMatrix:
    matrix = as_square(K) if isinstance(K, KernelMatrix) else None
    if not (isinstance(matrix, KernelMatrix) and has_points(matrix)):
        raise TypeError("tune needs the kernel of one set of points. Pass gpucur.KernelMatrix(X).")
    if functions_in(matrix.bound):
        raise ValueError(
            "tune cannot differentiate a Python function. Pass a kernel from gpucur.kernels, or "
            "train with JAX or PyTorch."
        )
    if len(matrix.shape) > 2:
        raise ValueError(
            f"K is a batch, of shape {matrix.shape}. Pass one set of points at a time."
        )
    return matrix
