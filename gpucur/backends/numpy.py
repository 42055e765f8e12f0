"""NumPy's kernels.

NumPy and SciPy each ship an OpenBLAS whose threads spin for about 0.1 s after a call, and on few
cores one library's spinning halves the other's speed. So these kernels stay within NumPy's BLAS,
except where SciPy's routine saves more than that.
"""

import functools
from typing import Any

import numpy as np

from gpucur.backends.control import Array
from gpucur.backends.portable import Backend

#: Entries from which SciPy's recursive Householder QR is worth waking its threads.
_RECURSIVE_QR_ENTRIES = 2**20
#: Up to this many entries, LAPACK wakes no thread, and SciPy's thin wrappers beat NumPy's.
_ONE_THREAD_ENTRIES = 8000
#: Entries from which Cholesky QR of a thin matrix repays its checks.
_GENERAL_PATH_ENTRIES = 40_000
_LAPACK_DTYPES = frozenset(map(np.dtype, "fdFD"))


@functools.cache
def _lapack(dtype: Any) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(("geqrf", "orgqr", "gesdd"), dtype=dtype)


class NumPyBackend(Backend):
    def default_dtype(self, kind: str) -> Any:
        return np.dtype(np.float64 if kind == "real floating" else np.intp)

    def is_complex(self, dtype: Any) -> bool:
        return bool(np.dtype(dtype).kind == "c")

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
        if X.ndim == 2:
            return X[indices]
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

    def exp_in_place(self, X: Array) -> Array:
        return np.exp(X, out=X)

    def distances(self, X: Array, Y: Array, weights: Array, power: int) -> Array:
        from scipy.spatial.distance import cdist

        if X.ndim > 2:
            return super().distances(X, Y, weights, power)
        # Scaling by powers of two is exact, so far-out points keep their differences.
        mantissas, exponents = np.frexp(np.asarray(weights[0], float))
        P, Q = (np.ldexp(np.asarray(Z, float), exponents) for Z in (X, Y))
        metric = "cityblock" if power == 1 else "sqeuclidean"
        return self.cast(cdist(P, Q, metric, w=mantissas**power), X.dtype)

    def squared_norms(self, X: Array, axis: int, factor: Array = None) -> Array:
        if factor is not None:
            return super().squared_norms(X, axis, factor)
        rows = X if axis == -1 else X.mT
        if rows.strides[-1] == X.itemsize and rows.shape[-1] >= 32:
            return np.vecdot(rows, rows).real
        if X.dtype.kind == "c":
            return self.squared_norms(X.real, axis) + self.squared_norms(X.imag, axis)

        def block(start: int, length: int) -> Array:
            part = rows[..., start : start + length]
            return np.einsum("...ij,...ij->...i", part, part)

        # einsum adds in sequence, which loses digits over a long axis.
        return self.sum_blocks(block, rows.shape[-1], 512)

    def sparse_product(
        self, X: Array, transposed: bool, sources: Array, weights: Array, mix: Array
    ) -> Array:
        from scipy.sparse import csr_array

        if X.ndim > 2:
            return super().sparse_product(X, transposed, sources, weights, mix)
        X = X.T if transposed else X
        m, n = X.shape
        size = sources.shape[-1]
        targets = np.broadcast_to(np.arange(size), sources.shape)
        inside = sources < m
        entries = weights[inside].astype(X.dtype), (targets[inside], sources[inside])
        S = csr_array(entries, shape=(size, m))
        # SciPy would copy all of an X that is not C-contiguous.
        width = n if X.flags.c_contiguous else self.block_length((n, m), least=32)
        product = self.map_blocks(
            lambda start, length: S @ np.ascontiguousarray(X[:, start : start + length]), n, width
        )
        return product if mix is None else mix @ product

    def direct(self, name: str, X: Array) -> tuple[Array, ...] | None:
        if type(X) is not np.ndarray or X.ndim < 2 or X.dtype not in _LAPACK_DTYPES:
            return None
        m, n = X.shape[-2:]
        thin = max(m, n) >= 2 * min(m, n) and (name == "svd" or m > n)
        if not 0 < X.size <= (_GENERAL_PATH_ENTRIES if thin else _RECURSIVE_QR_ENTRIES):
            return None
        if not abs(np.vdot(X, X)) < np.inf:
            return None
        if X.ndim > 2 or X.size > _ONE_THREAD_ENTRIES:
            return np.linalg.qr(X) if name == "qr" else np.linalg.svd(X, full_matrices=False)
        geqrf, orgqr, gesdd = _lapack(X.dtype)
        if name == "svd":
            *triplets, failed = gesdd(X, full_matrices=False)
            return None if failed else tuple(triplets)
        reflectors, scales = geqrf(X)[:2]
        count = len(scales)
        return orgqr(reflectors[:, :count], scales)[0], np.triu(reflectors[:count])

    def householder_lq(self, X: Array) -> tuple[Array, Array]:
        count, n = X.shape[-2:]
        if X.ndim > 2 or count > n or X.size < _RECURSIVE_QR_ENTRIES:
            return super().householder_lq(X)
        from scipy.linalg import get_lapack_funcs

        V, T, _ = get_lapack_funcs("geqrt", (X,))(count, X.T)
        R = np.triu(V[:count])
        V[:count] = np.tril(V[:count], -1) + np.eye(count)
        # The leading columns of I - V T V^H, transposed.
        Q = -(np.triu(T) @ V[:count].conj().T).T @ V.T
        Q[:, :count] += np.eye(count)
        return R.T, Q
