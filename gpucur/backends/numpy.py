"""NumPy's back end."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpucur.backends import lapack, threads
from gpucur.backends.control import Array, T
from gpucur.backends.portable import Backend
from gpucur.backends.workers import Workers


@functools.cache
def _eps(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


@functools.cache
def _real_dtype(dtype: Any) -> Any:
    return np.float32 if np.finfo(dtype).bits == 32 else np.float64


def _is_tiny(G: Array) -> bool:
    """Too small for SciPy's BLAS to wake its threads. Its wrappers are thinner than NumPy's."""
    return bool(G.ndim == 2 and G.dtype.char == "d" and 0 < len(G) <= 32)


def _is_large(G: Array) -> bool:
    """NumPy would copy it twice into double precision, which costs more than waking SciPy."""
    return bool(G.ndim == 2 and G.dtype.char == "f" and len(G) >= 2048)


class NumPyBackend(Backend):
    form = "cpu"
    direct_work = 5 * 10**6

    def default_dtype(self, kind: str) -> Any:
        return np.dtype(np.float64 if kind == "real floating" else np.intp)

    def is_complex(self, dtype: Any) -> bool:
        return bool((dtype if isinstance(dtype, np.dtype) else np.dtype(dtype)).kind == "c")

    def eps(self, dtype: Any) -> float:
        return _eps(dtype)

    def real_dtype(self, dtype: Any) -> Any:
        return _real_dtype(dtype)

    def double_dtype(self, dtype: Any) -> Any:
        return np.dtype(np.complex128 if self.is_complex(dtype) else np.float64)

    def item_bytes(self, dtype: Any) -> int:
        return int(np.dtype(dtype).itemsize)

    def arange(self, size: int) -> Array:
        return np.arange(size, dtype=np.intp)

    def diagonal(self, X: Array) -> Array:
        return X.diagonal(0, -2, -1) * 1

    def cast(self, X: Array, dtype: Any) -> Array:
        return X.astype(dtype, copy=False)

    def any(self, flags: Array) -> Array:
        return flags.any()

    @property
    def parallel(self) -> Workers:
        return _Threads(self)

    def eigh(self, G: Array) -> tuple[Array, Array]:
        if _is_tiny(G):
            values, vectors, failed = lapack.routines(G.dtype, "syevd")[0](G, lower=True)
        if not _is_tiny(G) or failed:
            values, vectors = np.linalg.eigh(G)
        return values[..., ::-1], vectors[..., ::-1]

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        # LAPACK stores by columns, and for a Hermitian matrix that order costs nothing.
        if not (_is_tiny(G) or _is_large(G)):
            return super().cholesky_and_inverse(G.mT.conj())
        upper, failed = lapack.routines(G.dtype, "potrf")[0](G.T, lower=False)
        L = upper.T
        return (L * np.nan,) * 2 if failed else (L, self.triangular_inverse(L))

    def triangular_inverse(self, L: Array) -> Array:
        size = L.shape[-1]
        if L.ndim == 2 and L.dtype.char in "dD" and 0 < size <= 64:
            return lapack.routines(L.dtype, "trtri")[0](L, lower=True)[0]
        if size <= (64 if L.size < 8 * size**2 else 16):
            return super().triangular_inverse(L)
        # By halves. NumPy has only the general inverse, which takes eight times the work.
        half = size // 2
        inverse = np.zeros_like(L)
        top = inverse[..., :half, :half] = self.triangular_inverse(L[..., :half, :half])
        bottom = inverse[..., half:, half:] = self.triangular_inverse(L[..., half:, half:])
        inverse[..., half:, :half] = -bottom @ (L[..., half:, :half] @ top)
        return inverse

    def to_host(self, X: Array) -> Any:
        return X

    def take(self, values: Array, indices: Array) -> Array:
        return values[indices] if values.ndim == 1 else super().take(values, indices)

    def put(self, values: Array, places: Array, value: float) -> Array:
        if values.ndim == 1:
            values[places] = value
        else:
            np.put_along_axis(values, places, value, axis=-1)
        return values

    def take_rows(self, X: Array, indices: Array) -> Array:
        # numpy.take would first copy all of an array that is not C-contiguous.
        if X.ndim == 2 and type(X) is np.ndarray and X.flags.c_contiguous:
            return X.take(indices, axis=0)
        if X.ndim == 2:
            large = type(X) is np.ndarray and X.size >= 2**16 and indices.size > 1
            return np.take(X.T, indices, axis=1).T if large and np.isfortran(X) else X[indices]
        items = np.indices((*X.shape[:-2], 1), sparse=True)[:-1]
        return X[(*items, indices)]

    def take_columns(self, X: Array, indices: Array) -> Array:
        if X.ndim == 2 and X.flags.c_contiguous and indices.size > 1:
            return np.take(X, indices, axis=1).T
        return self.take_rows(X.mT, indices)

    def largest(self, values: Array, count: int) -> Array:
        if values.shape[-1] < max(1024, 4 * count):
            return super().largest(values, count)
        top = np.sort(np.argpartition(-values, count, axis=-1)[..., :count], axis=-1)
        return self.take(top, super().largest(self.take(values, top), count))

    def set_product(
        self, buffer: Array, row: Any, column: Any, X: Array, Y: Array
    ) -> tuple[Array, Array]:
        # Besides saving a copy, this shares the page faults of a new buffer among BLAS's threads.
        window = buffer[..., row : row + X.shape[-2], column : column + Y.shape[-1]]
        return buffer, np.matmul(X, Y, out=window)


class _Threads(Workers):
    """The blocks, and the order in which they are added, are the same for any number of threads."""

    concurrent = True

    @property
    def block_entries(self) -> int:
        return 2**17  # Each core has its own cache.

    def buffer(self, shape: tuple[int, ...], dtype: Any) -> Array:
        # Threads that fill columns would meet in every fresh page, and each have it cleared.
        out = np.zeros(shape, dtype)
        if (pages := out.reshape(-1)[::512]).size >= 2**13:
            _each(lambda start, length: pages[start : start + length].fill(0), pages.size, 2**12)
        return out

    def map_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        if total <= size:
            return function(0, total)
        out: dict[int, Array] = {}

        def write(start: int, length: int) -> None:
            part = function(start, length)
            # The first part to arrive sets the dtype and the layout.
            whole: Array = out.get(0)
            if whole is None:
                whole = out.setdefault(0, np.empty_like(part, shape=(*part.shape[:-1], total)))
            whole[..., start : start + length] = part

        _each(write, total, size)
        return out[0]

    def sum_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        sums: list[Array] = []

        def add(part: Array) -> None:
            if len(sums) < 2:  # The first part may be a view, so the first sum is a new array.
                sums.append(sums[0] + part if sums else part)
            else:
                sums[1] += part

        _each(function, total, size, add)
        return sums[-1]

    def fill_blocks(self, write: Callable[[Any, int, T], T], total: int, size: int, out: T) -> T:
        _each(lambda start, length: write(start, length, out), total, size)
        return out

    def in_place_of_blas(self) -> AbstractContextManager[Any]:
        return threads.in_place_of_blas()


def _each(function: Callable[[int, int], Any], total: int, size: int, collect: Any = None) -> None:
    if total > size >= 64:  # An even number of equal blocks leaves no thread idle at the end.
        count = 2 * math.ceil(total / (2 * size))
        size = min(size, 8 * math.ceil(total / (8 * count)))
    threads.run_all(
        lambda i: function(i * size, min(size, total - i * size)), -(-total // size), collect
    )
