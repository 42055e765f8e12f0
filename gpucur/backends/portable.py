"""The portable back end: what the array API lacks, written with the array API alone."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpucur.backends.control import Array, Control, T
from gpucur.backends.derivatives import Derivatives
from gpucur.backends.memory import host_memory
from gpucur.backends.random import HostRandom, Random, host_generator
from gpucur.backends.workers import Workers


@dataclass(frozen=True)
class Backend(Control, Derivatives):
    """What algorithms need beyond the array API. A subclass uses its library's own routines."""

    xp: Any
    device: Any = None
    #: The module, in each folder of `gpucur.fused`, that holds this library's faster forms.
    form: ClassVar[str | None] = None
    #: `m n min(m, n)`, up to which a native pivoted QR beats the sweep's rounds at most ranks.
    direct_work: ClassVar[int] = 0

    @property
    def on_gpu(self) -> bool:
        return "cuda" in str(self.device).lower()

    @property
    def block_entries(self) -> int:
        """Entries in a temporary block: few enough for a CPU's cache, or enough to fill a GPU."""
        return 2**24 if self.on_gpu else 2**18

    @property
    def serial(self) -> Workers:
        """Runs blocks of work one after another."""
        return Workers(self)

    @property
    def parallel(self) -> Workers:
        """Runs them on threads or devices, if this library gains by that."""
        return self.serial

    @property
    def name(self) -> str:
        """The array library's name, for messages."""
        return str(self.xp.__name__).removeprefix("array_api_compat.").partition(".")[0]

    # Arrays and dtypes

    def admit(self, X: Array, name: str) -> Array:
        """A user's array, in a form that can be computed with; or an error with advice."""
        return X

    def place(self, tree: T, like: Array) -> T:
        """`tree`, made by this back end, on the device of `like`."""
        return tree

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    @property
    def mutable(self) -> Any:
        """The type of this library's arrays, if they can be changed in place; or else `()`."""
        return type(self.zeros((0,), self.xp.bool))

    def copy(self, X: Array) -> Array:
        return self.xp.asarray(X, copy=True)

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

    def double_dtype(self, dtype: Any) -> Any:
        """Double precision, if the device has it."""
        known = self.xp.__array_namespace_info__().dtypes(device=self.device)
        return known.get("complex128" if self.is_complex(dtype) else "float64", dtype)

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
        """How many bytes new arrays can have, if known."""
        return None if self.on_gpu else host_memory()

    def random(self, rng: Any) -> Random:
        """The stream for the public `rng` argument."""
        return HostRandom(host_generator(rng), self.xp, self.device)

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
        every = self.arange(values.shape[-1])
        workers = self.serial

        def hit(start: Any, length: int) -> Array:
            return self.xp.any(self.slice(every, start, length, -1) == places[..., None], axis=-2)

        size = workers.block_length((*places.shape[:-1], 1, max(places.shape[-1], 1)), least=256)
        return self.xp.where(workers.map_blocks(hit, values.shape[-1], size), value, values)

    def diagonal(self, X: Array) -> Array:
        """The main diagonal, as a copy that does not keep `X` alive."""
        return self.xp.linalg.diagonal(X) * 1

    def largest(self, values: Array, count: int) -> Array:
        """The places of the `count` largest entries, largest first."""
        return self.xp.argsort(-values, axis=-1, stable=True)[..., :count]

    # Small factorisations

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        """`L` with `G = L L^H`, and its inverse. A failure gives wrong values, not an error."""
        try:
            L = self.xp.linalg.cholesky(G)
            return L, self.triangular_inverse(L)
        except np.linalg.LinAlgError:
            failed = self.xp.full_like(G, math.nan)
            return failed, failed

    def triangular_inverse(self, L: Array) -> Array:
        # Elimination does not pivot on an upper triangle, so this is back substitution.
        return self.xp.linalg.inv(L.mT).mT

    def eigh(self, G: Array) -> tuple[Array, Array]:
        """Eigenvalues, largest first, and eigenvectors of a Hermitian matrix."""
        values, vectors = self.xp.linalg.eigh(G)
        return self.xp.flip(values, axis=-1), self.xp.flip(vectors, axis=-1)
