"""The functions of `scipy.linalg.interpolative`, with the same arguments and results.

They also take single precision, and any one matrix that `gpucur.interpolative` takes. Results are
arrays of the input's library.

An interpolative decomposition of rank k is an order of the columns, `idx`, and a k x (n - k) matrix
`proj`, with `A[:, idx[k:]] ~ A[:, idx[:k]] @ proj`.

Examples
--------
>>> import gpucur.scipy.interpolative as sli, numpy as np
>>> A = 1 / (1.0 + np.arange(300)[:, None] + np.arange(200))
>>> k, idx, proj = sli.interp_decomp(A, 1e-9)
>>> k, np.allclose(sli.reconstruct_matrix_from_id(A[:, idx[:k]], idx, proj), A)
(14, True)
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point
from gpucur.decompositions.interpolative import assemble, interpolative
from gpucur.fused import adjoint, as_divisor, conj, promote, scaled_norms
from gpucur.inputs import as_matrix, require_same_library
from gpucur.inputs.conversion import as_array, working_dtype
from gpucur.inputs.indices import column_indices
from gpucur.linalg.pivoted import pivoted_qr, with_the_rest
from gpucur.linalg.singular import thin_svd
from gpucur.linalg.sweep.spans import span_within
from gpucur.matrices import Matrix, checked_entries, require_finite
from gpucur.results import Interpolative
from gpucur.results.approximation import Product
from gpucur.typing import ArrayLike, MatrixLike

__all__ = [
    "estimate_rank",
    "estimate_spectral_norm",
    "estimate_spectral_norm_diff",
    "id_to_svd",
    "interp_decomp",
    "reconstruct_interp_matrix",
    "reconstruct_matrix_from_id",
    "reconstruct_skel_matrix",
    "svd",
]


@entry_point
def interp_decomp(
    A: MatrixLike, eps_or_k: float, rand: bool = True, rng: Any = None
) -> tuple[Any, ...]:
    """`k, idx, proj` for a precision below 1, or `idx, proj` for a rank, in O(m n k).

    Parameters
    ----------
    A : matrix, shape (m, n)
    eps_or_k : float or int
        With a precision, columns are added until no other's residual is longer than that share of
        the longest column. Under `jit`, it must be a rank.
    rand : bool
        False gives the same result in every call, whatever `rng` is.
    rng : None, int, numpy.random.Generator or JAX key
    """
    result = _decompose(A, eps_or_k, rand, rng)
    backend, k = result._backend, result.rank
    idx = with_the_rest(result.indices, result.shape[-1])
    proj = backend.take_columns(result.coefficients, idx[k:]).mT
    return (k, idx, proj) if eps_or_k < 1 else (idx, proj)


@entry_point
def reconstruct_matrix_from_id(B: ArrayLike, idx: ArrayLike, proj: ArrayLike) -> Array:
    """The approximation, from the skeleton `B = A[:, idx[:k]]`."""
    return _product(B, idx, proj).to_dense()


@entry_point
def reconstruct_interp_matrix(idx: ArrayLike, proj: ArrayLike) -> Array:
    """The k x n matrix P with `A ~ A[:, idx[:k]] @ P`."""
    T = _floating(proj, "proj")
    backend = backend_of(T)
    order = as_array(idx, "idx")
    if T.ndim != 2 or tuple(order.shape) != (sum(T.shape),):
        raise ValueError(
            f"idx has shape {tuple(order.shape)}, and proj {tuple(T.shape)}. "
            "Pass n indices, and a matrix of shape (k, n - k)."
        )
    xp = backend.xp
    P = backend.xp.concat([backend.eye(T.shape[0], T.dtype), T], axis=-1)
    order = column_indices(as_matrix(P), order, "idx")
    places = xp.argsort(order)
    if not backend.is_traced(order) and xp.any(
        xp.take(order, places) != backend.arange(P.shape[1])
    ):
        raise ValueError("idx repeats an index. Pass an order of all the columns.")
    return backend.take_columns(P, places).mT


@entry_point
def reconstruct_skel_matrix(A: MatrixLike, k: int, idx: ArrayLike) -> Array:
    """The skeleton, `A[:, idx[:k]]`."""
    matrix = _one_matrix(A)
    indices = column_indices(matrix, idx, "idx")
    k = arguments.integer("k", k, high=indices.shape[-1], limit="len(idx)")
    return matrix.T.rows(indices[:k]).mT


@entry_point
def id_to_svd(B: ArrayLike, idx: ArrayLike, proj: ArrayLike) -> tuple[Array, Array, Array]:
    """`U, S, V` with `U @ diag(S) @ V^H` equal to the approximation, in O((m + n) k^2)."""
    U, S, Vh = _product(B, idx, proj).svd()
    return U, S, adjoint(Vh)


@entry_point
def svd(
    A: MatrixLike, eps_or_k: float, rand: bool = True, rng: Any = None
) -> tuple[Array, Array, Array]:
    """`U, S, V` with `A ~ U @ diag(S) @ V^H`, from `interp_decomp` with these arguments."""
    U, S, Vh = _decompose(A, eps_or_k, rand, rng).svd()
    return U, S, adjoint(Vh)


@entry_point
def estimate_rank(A: MatrixLike, eps: float, rng: Any = None) -> int:
    """About how many singular values exceed `eps` times the largest, and never fewer."""
    matrix = _seen(_one_matrix(A))
    eps = arguments.real("eps", eps, low=0, high=1)
    backend = matrix.backend
    norm = matrix.T.norm()
    require_finite(norm)
    if not norm > 0:
        return 0
    # The residual is then within half the threshold, which lowers a value by at most 14%.
    tol = eps / 2 * float(backend.xp.max(matrix.T.row_norms()) / norm)
    R = pivoted_qr(matrix, tol=max(tol, 20 * backend.eps(matrix.dtype)), rng=_seed(rng)).R
    s = thin_svd(backend, R).S
    return int(backend.xp.count_nonzero(s > 0.86 * eps * s[0]))


@entry_point
def estimate_spectral_norm(A: MatrixLike, its: int = 20, rng: Any = None) -> Any:
    """The largest singular value, from below, by `its` steps of the power method."""
    matrix = _one_matrix(A)
    return _by_power_steps(matrix.premultiply, matrix.T.premultiply, matrix, its, rng)


@entry_point
def estimate_spectral_norm_diff(
    A: MatrixLike, B: MatrixLike, its: int = 20, rng: Any = None
) -> Any:
    """`estimate_spectral_norm` of `A - B`, which is not formed."""
    first, second = _one_matrix(A), _one_matrix(B, "B")
    require_same_library(second.backend, first.backend, "B")
    if first.shape != second.shape:
        raise ValueError(f"A has shape {first.shape}, and B {second.shape}. Pass equal shapes.")
    dtype = first.backend.xp.result_type(first.dtype, second.dtype)
    return _by_power_steps(
        lambda x: first.premultiply(x) - second.premultiply(x),
        lambda y: first.T.premultiply(y) - second.T.premultiply(y),
        first if first.dtype == dtype else second,
        its,
        rng,
    )


def _decompose(A: Any, eps_or_k: Any, rand: Any, rng: Any) -> Interpolative:
    matrix = _one_matrix(A)
    seed = _seed(rng) if arguments.flag("rand", rand) else 0
    if arguments.real("eps_or_k", eps_or_k, low=0) >= 1:
        return interpolative(matrix, int(eps_or_k), method="sweep", rng=seed)
    backend = matrix.backend
    checked_entries(_seen(matrix).T)
    span = span_within(backend.constant(matrix), float(eps_or_k), backend.random(seed))
    return backend.run(assemble, matrix, span, method="sweep")


def _one_matrix(A: Any, name: str = "A") -> Matrix:
    matrix = as_matrix(A, name)
    if len(matrix.shape) > 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}. Pass one matrix; gpucur.interpolative takes a batch."
        )
    return matrix


def _seen(A: Matrix) -> Matrix:
    if A.backend.is_traced(A):
        raise ValueError(
            "A precision makes the rank depend on the values, which jit and vmap do not allow. "
            "Pass a rank, or call gpucur.interpolative with tol and a ceiling."
        )
    return A


def _seed(rng: Any) -> Any:
    """SciPy also takes whatever else seeds a NumPy generator."""
    random = np.random
    kinds = list, tuple, np.ndarray, random.SeedSequence, random.BitGenerator, random.RandomState
    seed: Any = rng
    return random.default_rng(seed) if isinstance(rng, kinds) else seed


def _floating(x: Any, name: str) -> Array:
    array = as_array(x, name)
    return backend_of(array).cast(array, working_dtype(array, name))


def _product(B: Any, idx: Any, proj: Any) -> Product:
    skeleton = _floating(B, "B")
    P = reconstruct_interp_matrix(idx, proj)
    require_same_library(backend_of(skeleton), backend_of(P), "B")
    skeleton = skeleton[None, :] if skeleton.ndim == 1 else skeleton
    if skeleton.ndim != 2 or skeleton.shape[1] != P.shape[0]:
        raise ValueError(
            f"B has shape {tuple(skeleton.shape)}. Pass the {P.shape[0]} columns A[:, idx[:k]]."
        )
    require_finite(as_matrix(skeleton).norm(), "B")
    require_finite(as_matrix(P).norm(), "proj")
    return Product(tuple(promote(skeleton, P)))


def _by_power_steps(
    times: Callable[[Array], Array],
    times_transpose: Callable[[Array], Array],
    like: Matrix,
    its: Any,
    rng: Any,
) -> Any:
    """The norm of the matrix by which `times` multiplies a row; a float, unless it is traced."""
    backend = like.backend
    its = arguments.integer("its", its)

    def unit(x: Array) -> Array:
        return x / as_divisor(scaled_norms(x, -1))[..., None]

    def step(_: Any, x: Array) -> Array:
        return conj(times_transpose(conj(unit(times(unit(x))))))

    start = backend.random(_seed(rng)).normal((1, like.shape[-2]), backend.real_dtype(like.dtype))
    norm = scaled_norms(backend.loop(0, its, step, backend.cast(start, like.dtype))[0, :], -1)
    require_finite(norm)
    return norm if backend.is_differentiated(norm) else float(norm)
