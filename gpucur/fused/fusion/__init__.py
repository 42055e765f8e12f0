"""Functions of small arrays that run as few launches, where each operation would be one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpucur.backends import Array, backend_of

Function = TypeVar("Function", bound=Callable[..., Any])


def fusible(function: Function) -> Function:
    """On CuPy, each reduction in `function` is one kernel, and so are its results of one shape.

    It is traced once for each set of dtypes, so it must not look at values or at sizes. It takes an
    array, and then arrays, numbers or None; what is passed by name is fixed. It returns an array or
    a tuple of them. `symbols` lists the operations that it may use.
    """

    @functools.wraps(function)
    def call(X: Array, *arguments: Any, **fixed: Any) -> Any:
        if backend_of(X).form != "cuda":
            return function(X, *arguments, **fixed)
        from gpucur.fused.fusion.cuda import run

        return run(function, (X, *arguments), fixed)

    return cast(Function, call)
