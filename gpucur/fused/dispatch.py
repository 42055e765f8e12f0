"""How an operation finds the form that suits its arrays."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpucur.backends import Array, backend_of, is_sparse

Operation = TypeVar("Operation", bound=Callable[..., Any])


def fused(portable: Operation) -> Operation:
    """Prefer the function of the same name in the module that the first array's back end names.

    For SciPy's sparse points, that module is `sparse`.
    That function may return NotImplemented, to leave a case to the portable form, `__wrapped__`.
    """

    @functools.cache
    def native(form: str | None) -> Any:
        name = f"{portable.__module__}.{form}"
        module = importlib.util.find_spec(name) and importlib.import_module(name)
        found = getattr(module, portable.__name__, call)
        # A module may import the operation itself, to use it.
        return (lambda *_: NotImplemented) if found is call else found

    @functools.wraps(portable)
    def call(X: Array, *arguments: Any) -> Any:
        result = native("sparse" if is_sparse(X) else backend_of(X).form)(X, *arguments)
        return portable(X, *arguments) if result is NotImplemented else result

    return cast(Operation, call)
