"""NumPy's back end."""

from typing import Any

import numpy as np

from gpucur.backends.control import Array
from gpucur.backends.portable import Backend


class NumPyBackend(Backend):
    form = "cpu"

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
