"""A user's kernel function as a pytree: the arrays that it closes over, and its program.

Compiled code can then be reused exactly when the program is the same, and gradients reach those
arrays. The function is traced on one pair of points, so that one program serves every block.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree_util
from jax.extend import core

from gpucur.backends.control import Array
from gpucur.backends.pytree import PyTree, static


@dataclass(frozen=True)
class Program:
    key: tuple[Any, ...]
    #: How many batch axes it was traced with.
    depth: int = field(compare=False)
    jaxpr: Any = field(compare=False)


@dataclass(frozen=True, eq=False)
class Captured(PyTree):
    constants: list[Array]
    program: Program = static()

    def __call__(self, P: Array, Q: Array, values: Any) -> Array:
        row = jax.vmap(self._pair, (None, -2, None, None), -1)
        return self._over_batch(jax.vmap(row, (-2, None, None, None), -2), P, Q, values)

    def diagonal(self, P: Array, values: Any) -> Array:
        return self._over_batch(jax.vmap(self._pair, (-2, -2, None, None), -1), P, P, values)

    def _pair(self, p: Array, q: Array, constants: list[Array], values: Any) -> Array:
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.program.jaxpr, constants))
        return run(p[..., None, :], q[..., None, :], *jax.tree.leaves(values))[0][..., 0, 0]

    def _over_batch(self, block: Any, P: Array, Q: Array, values: Any) -> Array:
        # A result that came out of vmap has gained a leading axis in all its arrays.
        for _ in range(P.ndim - 2 - self.program.depth):
            block = jax.vmap(block)
        return block(P, Q, self.constants, values)


def capture(function: Callable[..., Array], points: Array, values: Any) -> Any:
    def fresh(*arguments: Any) -> Array:  # JAX would reuse its trace of a function that it knows.
        return function(*arguments)

    point = points[..., :1, :]
    try:
        closed = jax.make_jaxpr(fresh)(point, point, values)
        key = str(closed.jaxpr), *_hidden_inputs(closed.jaxpr)
        constants = [jnp.asarray(constant) for constant in closed.consts]
        result = Captured(constants, Program(key, points.ndim - 2, closed.jaxpr))
        jax.eval_shape(lambda: result(point, point, values))
    except (jax.errors.JAXTypeError, NotImplementedError):
        # It looks at values, or calls the host. Being a new object, it reuses no compiled code.
        return tree_util.Partial(fresh)  # type: ignore[no-untyped-call]
    return result


def _hidden_inputs(jaxpr: Any) -> Iterator[Any]:
    """What a program depends on that its text does not show."""
    for equation in jaxpr.eqns:
        for operand in equation.invars:
            if isinstance(operand, core.Literal):
                yield np.asarray(operand.val).tobytes()
        if "callback" in equation.primitive.name:
            yield object()
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, core.ClosedJaxpr):
                for constant in inner.consts:
                    traced = isinstance(constant, jax.core.Tracer)
                    yield object() if traced else np.asarray(constant).tobytes()
                inner = inner.jaxpr
            if isinstance(inner, core.Jaxpr):
                yield from _hidden_inputs(inner)
