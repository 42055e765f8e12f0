"""The portable back end: every kernel, written against the array API alone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import stationary
from gpucur.backends.control import Array, Control
from gpucur.backends.memory import host_memory
from gpucur.backends.random import HostRandom, Random, host_generator


@dataclass(frozen=True)
class Backend(Control):
    """What algorithms need beyond the array API. Subclasses replace kernels by faster ones.

    Every kernel takes leading batch axes. Thin matrices are kept wide, one vector a row, because
    that is the fast orientation for products in row-major libraries.
    """

    xp: Any
    device: Any = None

    @property
    def on_gpu(self) -> bool:
        return "cuda" in str(self.device).lower()

    @property
    def block_entries(self) -> int:
        """Entries in a temporary block: few enough for a CPU's cache, or enough to fill a GPU."""
        return 2**24 if self.on_gpu else 2**18

    @property
    def name(self) -> str:
        """The array library's name, for messages."""
        return str(self.xp.__name__).removeprefix("array_api_compat.").partition(".")[0]

    # Arrays and dtypes

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, size: int, dtype: Any) -> Array:
        return self.xp.eye(size, dtype=dtype, device=self.device)

    def arange(self, size: int) -> Array:
        return self.xp.arange(size, dtype=self.default_dtype("indexing"), device=self.device)

    def default_dtype(self, kind: str) -> Any:
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device)[kind]

    def is_complex(self, dtype: Any) -> bool:
        return bool(self.xp.isdtype(dtype, "complex floating"))

    def real_dtype(self, dtype: Any) -> Any:
        return self.xp.float32 if self.xp.finfo(dtype).bits == 32 else self.xp.float64

    def single_dtype(self, dtype: Any) -> Any:
        return self.xp.complex64 if self.is_complex(dtype) else self.xp.float32

    def item_bytes(self, dtype: Any) -> int:
        return int(self.xp.finfo(dtype).bits) // (4 if self.is_complex(dtype) else 8)

    def eps(self, dtype: Any) -> float:
        return float(self.xp.finfo(dtype).eps)

    def cast(self, X: Array, dtype: Any) -> Array:
        return self.xp.astype(X, dtype, copy=False)

    def to_host(self, X: Array) -> Any:
        """`X` as a NumPy array."""
        return np.from_dlpack(X, device="cpu")

    def memory(self) -> int | None:
        """The size in bytes of the memory that arrays live in, if known."""
        return host_memory()

    def random(self, rng: Any) -> Random:
        """The stream for the public `rng` argument."""
        return HostRandom(host_generator(rng), self.xp, self.device)

    # Entrywise

    def conj(self, X: Array) -> Array:
        """The conjugate, with no copy of a real array."""
        return self.xp.conj(X) if self.is_complex(X.dtype) else X

    def adjoint(self, X: Array) -> Array:
        return self.conj(X).mT

    def real(self, X: Array) -> Array:
        return self.xp.real(X) if self.is_complex(X.dtype) else X

    def abs2(self, X: Array) -> Array:
        """The squared magnitudes."""
        return self.real(self.conj(X) * X)

    def root(self, X: Array) -> Array:
        """The square root, with a finite derivative at zero."""
        return self.xp.where(X == 0, X, self.xp.sqrt(self.nonzero(X)))

    def exp_in_place(self, X: Array) -> Array:
        """`exp(X)`, for an `X` that the caller will not use again."""
        return self.xp.exp(X)

    def power(self, X: Array, degree: int) -> Array:
        """A positive whole power, by squaring: `pow` is many times slower."""
        if degree == 1:
            return X
        half = self.power(X * X, degree // 2)
        return half * X if degree % 2 else half

    def nonzero(self, divisor: Array) -> Array:
        """`divisor` with ones for its zeros, for quotients in which 0 / 0 should be 0."""
        return self.xp.where(divisor == 0, self.xp.ones_like(divisor), divisor)

    # Gathers. Indices have the array's batch axes, then one axis of their own.

    def take(self, values: Array, indices: Array) -> Array:
        """Entries of a vector."""
        return self.xp.take_along_axis(values, indices, axis=-1)

    def take_rows(self, X: Array, indices: Array) -> Array:
        if X.ndim == 2:
            return self.xp.take(X, indices, axis=0)
        return self.xp.take_along_axis(X, indices[..., None], axis=-2)

    def take_columns(self, X: Array, indices: Array) -> Array:
        """Columns of `X`, one a row."""
        if X.ndim == 2:
            return self.xp.take(X, indices, axis=1).mT
        return self.xp.take_along_axis(X, indices[..., None, :], axis=-1).mT

    def put(self, values: Array, places: Array, value: float) -> Array:
        """Set a few entries of a vector, in place if possible: use only the returned array."""
        hits = self.arange(values.shape[-1]) == places[..., None]
        return self.xp.where(self.xp.any(hits, axis=-2), value, values)

    def diagonal(self, X: Array) -> Array:
        """The main diagonal, as a copy that does not keep `X` alive."""
        return self.xp.linalg.diagonal(X) * 1

    def largest(self, values: Array, count: int) -> Array:
        """The places of the `count` largest entries, largest first."""
        return self.xp.argsort(-values, axis=-1, stable=True)[..., :count]

    # Norms and products

    def block_length(self, shape: tuple[int, ...], least: int = 1) -> int:
        """How many rows of an array of this shape make one temporary block."""
        return max(least, self.block_entries // math.prod((*shape[:-2], shape[-1])))

    def squared_norms(self, X: Array, axis: int, factor: Array = None) -> Array:
        """Sums of squares of `factor * X` along axis -1 or -2, with no temporary of X's size."""

        def block(start: Any, length: int) -> Array:
            part = self.slice(X, start, length, -2)
            return self.xp.sum(self.abs2(part if factor is None else factor * part), axis=axis)

        combine = self.map_blocks if axis == -1 else self.sum_blocks
        return combine(block, X.shape[-2], self.block_length(X.shape))

    def norms(self, X: Array, axis: int) -> Array:
        """Euclidean norms along axis -1 or -2, also where the squares leave the dtype's range.

        An infinite entry gives NaN, so an infinite norm always means overflow.
        """
        xp = self.xp
        squares = self.squared_norms(X, axis)
        info = xp.finfo(X.dtype)
        top = xp.max(squares, axis=-1, keepdims=True)
        small = top < float(info.smallest_normal) / float(info.eps) ** 3
        large = ~(top < float(info.max))

        def rescaled() -> Array:
            step = 2.0 ** (70 if info.bits == 32 else 560)
            factor = xp.where(small, step, xp.where(large, 1 / step, xp.ones_like(top)))
            squares = self.squared_norms(X, axis, factor[..., None])
            return xp.where(squares < math.inf, self.root(squares) / factor, math.nan)

        return self.cond(xp.any(small | large), rescaled, lambda: self.root(squares))

    def scaled_norms(self, X: Array, axis: int) -> Array:
        """Euclidean norms of a small array, at any scale and with no branch."""
        xp = self.xp
        magnitudes = xp.abs(X)
        scale = self.constant(self.nonzero(xp.max(magnitudes, axis=axis, keepdims=True)))
        return self.root(xp.sum((magnitudes / scale) ** 2, axis=axis)) * xp.squeeze(
            scale, axis=axis
        )

    def stationary(self, X: Array, Y: Array, centre: Array, weights: Array, profile: str) -> Array:
        """A kernel of `weights * (x - y)`, for all pairs of rows."""
        return stationary.evaluate(self, X, Y, centre, weights, profile)

    def greedy_update(self, f: Array, g: Array, w: Array, *rest: Any) -> tuple[Array, Array]:
        """The entrywise part of a greedy step; `selection.forward` explains the names."""
        z, own, parallel, pivot, penalty = rest
        explained = self.abs2(w)
        f = f - self.real(self.conj(w) * z) - own * explained
        f = self.xp.where(explained > parallel * g, f - penalty, f)
        return self.put(f, pivot, -math.inf), self.xp.abs(g - explained)

    def distances(self, X: Array, Y: Array, weights: Array, power: int) -> Array:
        """`sum(|weights * (x - y)| ** power)` for all pairs of rows, from the differences."""
        return stationary.distances(self, X, Y, weights, power)

    def sparse_product(
        self, X: Array, transposed: bool, sources: Array, weights: Array, mix: Array
    ) -> Array:
        """`S @ X`, or `S @ X.T`, for the sparse matrix S described in `SparseSketch`."""
        X = X.mT if transposed else X
        return self.dense_sketch(X.shape[-2], X.dtype, sources, weights, mix) @ X

    def dense_sketch(self, m: int, dtype: Any, sources: Array, weights: Array, mix: Array) -> Array:
        """That S as an array of `m` columns."""
        xp = self.xp
        mix = self.eye(sources.shape[-1], dtype) if mix is None else mix
        targets = xp.argsort(sources, axis=-1, stable=False)
        weights = self.cast(self.take(weights, targets), dtype)
        return sum(
            xp.take(mix, xp.reshape(targets[:, turn, :], (-1,))[:m], axis=1)
            * xp.reshape(weights[:, turn, :], (-1,))[:m]
            for turn in range(sources.shape[1])
        )

    # Small factorisations

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        """`L` with `G = L L^H`, and its inverse. A failure gives wrong values, not an error."""
        try:
            L = self.xp.linalg.cholesky(G)
            return L, self.triangular_inverse(L)
        except (ValueError, RuntimeError):  # The bases of NumPy's and PyTorch's LinAlgError.
            failed = self.xp.full_like(G, math.nan)
            return failed, failed

    def triangular_inverse(self, L: Array) -> Array:
        # Elimination does not pivot on an upper triangle, so this is back substitution.
        return self.xp.linalg.inv(L.mT).mT

    def direct(self, name: str, X: Array) -> tuple[Array, ...] | None:
        """The "qr" or "svd" of a valid `X` if one native call beats the general path."""
        return None

    def householder_lq(self, X: Array) -> tuple[Array, Array]:
        """`X = L Q`, with orthonormal rows in `Q` whatever the rank of `X`."""
        Q, R = self.xp.linalg.qr(X.mT)
        return R.mT, Q.mT

    def svd(self, X: Array) -> tuple[Array, Array, Array]:
        U, s, Vh = self.xp.linalg.svd(X, full_matrices=False)
        return U, s, Vh

    def eigh(self, G: Array) -> tuple[Array, Array]:
        """Eigenvalues, largest first, and eigenvectors of a Hermitian matrix."""
        values, vectors = self.xp.linalg.eigh(G)
        return self.xp.flip(values, axis=-1), self.xp.flip(vectors, axis=-1)

    def lu_pivots(self, X: Array) -> Array:
        """The columns that partial pivoting picks for the rows of the wide `X`, in order."""
        xp = self.xp
        *batch, count, n = X.shape
        places, steps = self.arange(n), self.arange(count)

        def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # Left-looking: `multipliers` holds the eliminated rows, each over its pivot, and
            # `inverse` inverts their unit triangle on the pivot columns.
            multipliers, inverse, pivots, taken = state
            row = self.slice(X, i, 1, -2)
            done = self.filled(multipliers, i)
            weights = self.take_columns(row, pivots).mT @ inverse.mT
            row = (row - weights[..., : done.shape[-2]] @ done)[..., 0, :]
            pivot = xp.argmax(xp.where(taken, -1.0, xp.abs(row)), axis=-1, keepdims=True)
            row = xp.where(taken, 0.0, row / self.nonzero(self.take(row, pivot)))
            unit = self.cast(steps == i, X.dtype)
            inverse = self.set_rows(
                inverse, i, unit - self.take_columns(multipliers, pivot) @ inverse
            )
            multipliers = self.set_rows(multipliers, i, row[..., None, :])
            pivots = xp.where(steps == i, pivot, pivots)
            return multipliers, inverse, pivots, taken | (places == pivot)

        start: tuple[Array, ...] = (
            self.zeros(X.shape, X.dtype),
            self.zeros((*batch, count, count), X.dtype),
            self.zeros((*batch, count), places.dtype),
            self.zeros((*batch, n), xp.bool),
        )
        return self.loop(0, count, step, start)[2]
