"""JAX's back end. Imported only once a JAX array has been seen."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpucur.backends import jax_blocks, jax_closure, jax_linalg, jax_sharding
from gpucur.backends.control import Array, T
from gpucur.backends.jax_reductions import NAMESPACE
from gpucur.backends.portable import Backend
from gpucur.backends.pytree import PyTree
from gpucur.backends.random import Random, host_generator, jax_key
from gpucur.backends.workers import Workers


@dataclass
class KeyRandom(Random, PyTree):
    """Draws on the device from a JAX key."""

    key: Array

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self._draw(jax.random.normal, shape).astype(dtype)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self._draw(jax.random.uniform, shape).astype(dtype)

    def _draw(self, generator: Callable[..., Array], shape: tuple[int, ...]) -> Array:
        # XLA compiles the generator again for each shape, so small draws share a few.
        size = math.prod(shape)
        shared = max(2**13, 1 << (size - 1).bit_length())
        drawn = shared if size <= 2**16 else -(-size // 1024) * 1024
        return generator(self._next(), (drawn,), jnp.float32)[:size].reshape(shape)

    def branch(self, step: Any) -> Random:
        # Drawing from this object would leave in it a value of the loop's trace.
        return KeyRandom(_derive_key(self.key, jnp.asarray(step).astype(jnp.uint32) + 1, word=-1))

    def _next(self) -> Array:
        self.key = _derive_key(self.key, jnp.uint32(1), word=0)
        return self.key


def _derive_key(key: Array, offset: Array, word: int) -> Array:
    """Another key. JAX's generators are ciphers, so distinct keys give unrelated streams.

    `jax.random.split` would run the cipher once more, which adds to every compilation.
    """
    data = jax.random.key_data(key)
    stride = np.zeros(data.shape, np.uint32)
    stride[word] = 0x9E3779B9
    return jax.random.wrap_key_data(data + offset * stride, impl=jax.random.key_impl(key))


@functools.cache
def _jit(function: Callable[..., Any], fixed: tuple[str, ...], outermost: bool) -> Any:
    options = _quick_options() if outermost else None
    return jax.jit(function, static_argnames=fixed, compiler_options=options)


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    """On the CPU, these halve the compile time at no cost in speed. Each XLA knows some."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
    }
    if jax.default_backend() != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return None
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})} or None


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except Exception:  # The class of the error differs between releases.
        return False
    return True


@jax.custom_batching.custom_vmap
def _any(flags: Array) -> Array:
    """Also across `vmap`. With a flag for each item, JAX would run both sides of a branch."""
    return NAMESPACE.any(flags)


_any.def_vmap(lambda size, batched, flags: (_any(flags), False))


def _largest_in_two_stages(values: Array, count: int) -> Array:
    """They lie in the `count` runs whose own largest entries are the largest."""
    *batch, n = values.shape
    length = math.isqrt(n // count)
    padded = jnp.pad(values, [*[(0, 0)] * len(batch), (0, -n % length)], constant_values=-math.inf)
    runs = padded.reshape(*batch, -(-n // length), length)
    # In ascending order, so that among equals the first still wins.
    best = jnp.sort(jax_sharding.largest(runs.max(axis=-1), count), axis=-1)
    pool = jnp.take_along_axis(runs, best[..., None], axis=-2, mode="clip")
    places = jax_sharding.largest(pool.reshape(*batch, count * length), count)
    return (
        jnp.take_along_axis(best, places // length, axis=-1, mode="clip") * length + places % length
    )


_trace_state: Any = jax.extend.core.get_opaque_trace_state
with jax.core.eval_context():
    _OUTSIDE = _trace_state()


class JaxBackend(Backend):
    form = "xla"

    @property
    def serial(self) -> Workers:
        return jax_blocks.Loops(self)

    @property
    def parallel(self) -> Workers:
        return jax_blocks.DeviceLoops(self)

    @property
    def on_gpu(self) -> bool:
        return jax.default_backend() != "cpu"

    def call(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
        return jax_sharding.on_automatic_axes(
            functools.partial(super().call, function), arguments, options
        )

    def context(self) -> AbstractContextManager[Any]:
        # On recent GPUs, float32 products would otherwise keep only 10 bits.
        context: AbstractContextManager[Any] = jax.default_matmul_precision("highest")
        return context

    def run(self, function: Callable[..., T], *arrays: Any, **fixed: Any) -> T:
        # Only the outermost program can have options of its own.
        outermost = _trace_state() == _OUTSIDE
        with jax_sharding.on_mesh_of(arrays):
            result: T = super().run(_jit(function, tuple(fixed), outermost), *arrays, **fixed)
        return result

    def is_traced(self, x: Array) -> bool:
        return self.is_differentiated(lax.stop_gradient(x))

    def is_differentiated(self, tree: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    def constant(self, tree: T) -> T:
        return lax.stop_gradient(tree)

    def with_derivative(self, value: T, function: Callable[..., T], *arrays: Any) -> T:
        @jax.custom_jvp
        def attached(value: T, arrays: Any) -> T:
            return value

        @attached.defjvp
        def derivative(primals: Any, tangents: Any) -> Any:
            with self.context():
                return jax.jvp(function, primals[1], tangents[1])

        return attached(value, arrays)

    def with_slopes(
        self, function: Callable[..., Array], slopes: Callable[..., Sequence[Array]], *arrays: Array
    ) -> Array:
        attached = jax.custom_jvp(function)

        @attached.defjvp
        def derivative(primals: Any, tangents: Any) -> Any:
            terms = [s * t for s, t in zip(slopes(*primals), tangents, strict=True)]
            return attached(*primals), sum(terms[1:], terms[0])

        return attached(*arrays)

    def map_vectors(self, function: Callable[[Array], Array], rows: Array) -> Array:
        # Equal batches, so that the function is compiled once.
        size = max(i for i in range(1, 33) if len(rows) % i == 0)
        return lax.map(function, rows, batch_size=size if size >= 8 else min(32, len(rows)))

    def recomputed(self, function: Callable[..., T]) -> Callable[..., T]:
        return lambda start, *fixed: jax.checkpoint(lambda start: function(start, *fixed))(start)

    def linear_solve(
        self, matvec: Callable[[Array], Array], b: Array, solve: Callable[[Array], Array]
    ) -> Array:
        def transposed(_: Any, b: Array) -> Array:
            with self.context():
                return solve(b.conj()).conj()

        return lax.custom_linear_solve(matvec, b, lambda _, b: solve(b), transposed)

    def capture(self, function: Callable[..., Array], points: Array, values: Any) -> Any:
        return jax_closure.capture(function, points, values)

    def known(self, count: Array) -> Any:
        return count

    def any(self, flags: Array) -> Array:
        return _any(flags)

    def loop(self, start: Any, stop: Any, body: Callable[[Any, T], T], state: T) -> T:
        vary = jax_sharding.varying_alike(lambda: (start, stop, state, body(start, state)))
        result: T = lax.fori_loop(start, stop, lambda i, state: vary(body(i, state)), vary(state))
        return result

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        vary = jax_sharding.varying_alike(lambda: (state, condition(state), body(state)))
        return lax.while_loop(condition, lambda state: vary(body(state)), vary(state))

    def cond(self, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        vary = jax_sharding.varying_alike(lambda: (condition, if_true(), if_false()))
        result: T = lax.cond(condition, lambda: vary(if_true()), lambda: vary(if_false()))
        return result

    def shortcut(
        self, condition: Callable[[], Array], cheap: Callable[[], T], full: Callable[[], T]
    ) -> T:
        # A branch adds compile time, and under vmap both sides run.
        return full()

    def slice(self, X: Array, start: Any, length: int, axis: int) -> Array:
        return jax_blocks.read_block(X, start, length, X.ndim + axis)

    def set_rows(self, buffer: Array, start: Any, rows: Array) -> Array:
        return jax_blocks.write_block(buffer, rows, [*[0] * (buffer.ndim - 2), start, 0])

    def set_block(self, buffer: Array, row: Any, column: Any, block: Array) -> Array:
        # XLA moves a window that passes the end back inside, so move the block down in it.
        top = jnp.minimum(row, buffer.shape[-2] - block.shape[-2])
        if not isinstance(row, int) or row + block.shape[-2] > buffer.shape[-2]:
            kept = (self.arange(block.shape[-2]) < row - top)[:, None]
            old = self.slice(
                self.slice(buffer, top, block.shape[-2], -2), column, block.shape[-1], -1
            )
            block = jnp.where(kept, old, jnp.roll(block, row - top, axis=-2))
        return jax_blocks.write_block(buffer, block, [*[0] * (buffer.ndim - 2), top, column])

    def filled(self, buffer: Array, count: Any) -> Array:
        return buffer

    def admit(self, X: Array, name: str) -> Array:
        mesh = jax.typeof(X).sharding.mesh
        explicit = jax.sharding.AxisType.Explicit
        if explicit not in mesh.axis_types or not any(jax.typeof(X).sharding.spec):
            return X
        if isinstance(X, jax.core.Tracer) or not jax.sharding.get_abstract_mesh().empty:
            return X
        automatic = jax.sharding.Mesh(X.sharding.mesh.devices, mesh.axis_names)
        return jax.device_put(X, jax.NamedSharding(automatic, X.sharding.spec))

    def place(self, tree: T, like: Array) -> T:
        if isinstance(like, jax.core.Tracer) or len(like.devices()) > 1:
            return tree
        result: T = jax.device_put(tree, *like.devices())
        return result

    @property
    def mutable(self) -> Any:
        return ()

    def copy(self, X: Array) -> Array:
        return X

    def double_dtype(self, dtype: Any) -> Any:
        return jax.dtypes.canonicalize_dtype(np.result_type(dtype, float))

    def to_host(self, X: Array) -> Any:
        return np.asarray(X)

    def memory(self) -> int | None:
        statistics = jax.local_devices()[0].memory_stats() or {}
        limit = statistics.get("bytes_limit")
        return limit * jax.device_count() if limit else super().memory()

    def random(self, rng: Any) -> Random:
        key = jax_key(rng)
        if key is None:
            seed = host_generator(rng).integers(2**32, size=2, dtype=np.uint32)
            key = jax.random.wrap_key_data(jax.device_put(seed), impl="threefry2x32")
        return KeyRandom(key)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return jnp.zeros(shape, dtype) if shape else self.asarray(np.zeros((), dtype))

    def eye(self, size: int, dtype: Any) -> Array:
        return jax_linalg.eye(size, dtype)

    def take(self, values: Array, indices: Array) -> Array:
        return jnp.take_along_axis(values, indices, axis=-1, mode="clip")

    def put(self, values: Array, places: Array, value: float) -> Array:
        if places.shape[-1] == 1:
            return jnp.where(self.arange(values.shape[-1]) == places, value, values)
        # With batch axes of its own, a scatter keeps a batch sharded, and its size may be symbolic.
        one = jnp.vectorize(lambda v, p: v.at[p].set(value), signature="(n),(k)->(n)")
        return one(values, places)

    def take_rows(self, X: Array, indices: Array) -> Array:
        if X.ndim == 2:
            return jnp.take(X, indices, axis=0, mode="clip")
        return jnp.take_along_axis(X, indices[..., None], axis=-2, mode="clip")

    def take_columns(self, X: Array, indices: Array) -> Array:
        return jnp.take_along_axis(X, indices[..., None, :], axis=-1, mode="clip").mT

    def diagonal(self, X: Array) -> Array:
        *batch, m, n = X.shape
        if not 0 < m == n <= 1024:
            return super().diagonal(X)
        # Unlike a gather, a slice joins the kernel that reads it.
        return lax.slice_in_dim(X.reshape(*batch, n * n), 0, n * n, n + 1, len(batch))

    def largest(self, values: Array, count: int) -> Array:
        # On a GPU, XLA sorts all the values to find more than a few.
        in_stages = (
            self.on_gpu and values.shape[-1] >= 64 * count and jax_sharding.device_count() == 1
        )
        search = _largest_in_two_stages if in_stages else jax_sharding.largest
        return search(values, count).astype(self.default_dtype("indexing"))

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        return jax_linalg.cholesky_and_inverse(G)

    def triangular_inverse(self, L: Array) -> Array:
        return jax_linalg.triangular_inverse(L)

    def eigh(self, G: Array) -> tuple[Array, Array]:
        values, vectors = jax_linalg.eigh(G)
        return values, vectors


BACKEND = JaxBackend(NAMESPACE)
