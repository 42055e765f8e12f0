"""Learning a kernel's parameters and the noise from the data."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from gpucur.backends import entry_point
from gpucur.backends.progress import shown
from gpucur.backends.random import host_generator
from gpucur.kernel_matrices.algebra import free_kernel
from gpucur.kernel_matrices.landmarks import has_points, is_distributed
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.kernels.function import functions_in
from gpucur.matrices import present
from gpucur.models.data import as_observations
from gpucur.models.tuning.calibration import calibrate
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.parameters import Space
from gpucur.models.tuning.sample import Sample
from gpucur.models.tuning.starts import best_starts, first_guess
from gpucur.selection.landmarks.request import as_square
from gpucur.typing import ArrayLike, Rng


class Tuned(NamedTuple):
    """What `tune` learned, in the units of X and y.

    Attributes
    ----------
    kernel : gpucur.kernels.Kernel
        Its parameters are floats and NumPy arrays, which suit points of any library.
    shift : float
        The variance of the noise. It is an array if one for each point was given.
    converged : bool
        False if the optimiser was still making progress when its steps ran out.
    """

    kernel: Kernel
    shift: Any
    converged: bool


@entry_point
def tune(
    K: KernelMatrix,
    y: ArrayLike,
    *,
    shift: float | ArrayLike | None = None,
    fixed: Iterable[str] = (),
    rng: Rng = None,
    progress: bool = False,
) -> Tuned:
    """Learn the amplitude and other parameters of a kernel, and the noise, for `regress`.

    It maximises a Gaussian process's exact likelihood, with a constant mean, by L-BFGS. Beyond 1500
    points, it is that of small groups of them, so the cost hardly grows with their number. If
    predictions then err more than their variances say, the amplitudes and noise are raised to fit.

    Parameters
    ----------
    K : KernelMatrix
        Its kernel's values are where the search starts. A length scale that was left out is learned
        for each feature, and each term of a sum gets an amplitude. A period must be within a third
        of the true one.
    y : array, shape (n,) or (n, p)
        Several targets share the kernel and the noise, so they should have like sizes.
    shift : float or array of shape (n,), optional
        Where the noise starts. With one for each point, a common factor is learned.
    fixed : names
        The parameters to keep: "shift", or names from `K.kernel.parameters`. One without a term's
        place, such as "period", stands for that of every term.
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
    matrix, generator = _tunable(K), host_generator(rng)
    like, labels = matrix.backend.zeros((), matrix.dtype), matrix.frame.rows.labels
    given = 1.0 if shift is None else shift
    data, shifts, _ = as_observations(
        y, given, like, matrix.shape[:-1], labels, present(matrix), is_distributed(matrix)
    )
    if matrix.backend.is_traced((matrix, data)) or matrix.backend.is_complex(data.y.dtype):
        raise ValueError(
            "tune needs real values that it can see. Pass real y, and call it outside jit."
        )
    with shown(progress, "tune"):
        sample = Sample.of(matrix, data, generator)
        space = Space.of(first_guess(sample), sample, fixed, shift is not None)
        rough = Likelihood(sample, space, space.start, generator, rough=True)
        point = min((rough.minimise(start) for start in best_starts(rough)), key=lambda x: x.fun).x
        likelihood = Likelihood(sample, space, point, generator, rough=False)
        found = likelihood.minimise(point)
        point = calibrate(likelihood, found.x)
    kernel, factor = space.kernel(point), likelihood.noise_factor(point)
    shifts = factor * (float(shifts) if not shifts.ndim else shifts)
    return Tuned(free_kernel(kernel, matrix.layout), shifts, bool(found.status != 1))


def _tunable(K: Any) -> KernelMatrix:
    matrix: Any = as_square(K) if isinstance(K, KernelMatrix) else None
    if matrix is None or not has_points(matrix):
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
    checked: KernelMatrix = matrix
    return checked
