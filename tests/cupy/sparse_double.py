"""A test double of CuPy's CSR matrix. It computes with SciPy, and touches no GPU.

Like the dense double, it has only the real class's names, binds each call to the real signature,
and refuses NumPy operands.
"""

import types

import scipy.sparse

from tests.cupy import double

REAL = double.real_sparse


def _out(x):
    return csr_matrix(x) if scipy.sparse.issparse(x) else double.to_double(x)


class csr_matrix:
    def __init__(self, *args, **kwargs):
        if scipy.sparse.issparse(args[0]):
            self._matrix = args[0]
        else:
            double.bind(REAL.csr_matrix, *args, **kwargs)
            self._matrix = scipy.sparse.csr_matrix(*double.to_numpy(args), **kwargs)

    def __getattr__(self, name):
        value = getattr(self._matrix, name)
        if name in ("data", "indices", "indptr", "row", "col"):
            return _out(value)
        original = getattr(getattr(REAL, f"{self._matrix.format}_matrix"), name)
        if not callable(original):
            return value if name == "shape" else _out(value)

        def call(*args, **kwargs):
            double.bind(original, self, *args, **kwargs)
            return _out(value(*args, **kwargs))

        return call

    def __getitem__(self, key):
        return _out(self._matrix[double.to_numpy(key)])

    def __matmul__(self, X):
        return _out(self._matrix @ double.to_numpy(X))


MODULE = types.SimpleNamespace(issparse=lambda x: isinstance(x, csr_matrix))
