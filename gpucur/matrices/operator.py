"""SciPy's `LinearOperator`: a matrix that is known only by its products."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, static
from gpucur.fused import adjoint, vector_norms
from gpucur.matrices.finite import checked_entries, require_finite
from gpucur.matrices.memory import whole
from gpucur.matrices.optional import column_chunks, exact_norms, exactly, premultiply_and_maybe
from gpucur.matrices.protocol import Matrix, overrides
from gpucur.matrices.streamed import StreamedMatrix
from gpucur.matrices.tiled import Strip

#: Random products behind an estimate of norms. Each norm is then within about a tenth.
_PROBES = 48
_PROBE_SEED = 0x0B5E


@dataclass(frozen=True, eq=False)
class OperatorMatrix(StreamedMatrix):
    """Exact norms would take min(m, n) products, so they are estimated unless `exact` is set."""

    exact: bool = static(default=False)

    @staticmethod
    def prepare(source: Any, name: str) -> Any:
        if source.dtype is not None:
            return source
        typed, probe = copy.copy(source), np.ones((source.shape[1], 1))
        typed.dtype = np.asarray(source.matmat(probe)).dtype
        return typed

    @overrides(exact_norms)
    def exact_norms(self) -> bool:
        return self.exact or min(self.shape) <= 2 * _PROBES

    @overrides(exactly)
    def exactly(self) -> Matrix:
        return self if self.exact_norms() else self.changed(exact=True, norms={})

    def premultiply(self, X: Array) -> Array:
        if self.transposed:
            product = self.source.matmat(X.T)
        else:
            try:
                product = np.conj(self.source.rmatmat(adjoint(X)))
            except (NotImplementedError, TypeError) as error:
                raise TypeError(
                    "The LinearOperator failed to multiply by its adjoint. Give it an rmatvec."
                ) from error
        dtype = np.result_type(self.dtype, X.dtype)
        if dtype.kind != "c" and np.iscomplexobj(product):
            if np.imag(product).any():
                raise TypeError(
                    f"The LinearOperator has dtype {self.dtype}, but its products are complex. "
                    "Give it a complex dtype."
                )
            product = np.real(product)
        return np.asarray(product, dtype).T

    @overrides(premultiply_and_maybe)
    def premultiply_and_maybe(self, X: Array, other: Callable[[], Array]) -> tuple[Array, Any]:
        return self.premultiply(X), lambda: self.premultiply(other())

    def measure_rows(self) -> Array:
        if self.exact_norms():
            return super().measure_rows()
        return vector_norms(self.T.premultiply(self._probes()), -2)

    def residual_norms(self, left: Array, right: Array) -> Array:
        if self.exact_norms():
            return super().residual_norms(left, right)
        G = self._probes()
        return vector_norms(self.T.premultiply(G) - (G @ right.T) @ left.T, -2)

    @overrides(checked_entries)
    def checked_entries(self) -> Array:
        return require_finite(self.norm())

    @overrides(whole)
    def whole(self, purpose: str, advice: str) -> Array:
        raise ValueError(
            f"{purpose} needs every entry of the operator. {advice}, or pass an array."
        )

    def edges(self) -> tuple[Any, Any]:
        m, n = self.source.shape
        short, long = sorted((m, n))
        cuts = np.append(np.arange(0, short, max(8, 2**22 // long)), short), np.array([0, long])
        return cuts if m <= n else cuts[::-1]

    @overrides(column_chunks)
    def column_chunks(self) -> None:
        return None

    def read(self, rows: Strip, columns: Strip) -> Array:
        m, n = self.source.shape
        A, strip = self.changed(transposed=m > n), columns if m > n else rows
        block = A._gather_rows(np.arange(strip.extent.start, strip.extent.stop))
        return block.T if m > n else block

    def _gather_rows(self, rows: Any) -> Array:
        m, n = self.shape
        if len(rows) > n:
            return self.T._gather_rows(np.arange(n)).T[rows]
        units = np.zeros((len(rows), m), self.dtype)
        units[np.arange(len(rows)), rows] = 1
        block = self.premultiply(units)
        with NUMPY.context():
            require_finite(vector_norms(block, -1))
        return block

    def _probes(self) -> Array:
        shape = (_PROBES, self.shape[-1])
        G = NUMPY.random(_PROBE_SEED).normal(shape, NUMPY.real_dtype(self.dtype))
        return NUMPY.cast(G / math.sqrt(_PROBES), self.dtype)
