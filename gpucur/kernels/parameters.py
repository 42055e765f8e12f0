"""How a kernel declares its continuous parameters, so that nothing is guessed from their names."""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

from gpucur import arguments

Role = Literal["amplitude", "scale", "period", "shape"]


class Parameter(NamedTuple):
    role: Role = "shape"
    #: Whether it may have a value for each column, and whether it may be zero or less.
    per_feature: bool = False
    signed: bool = False
    #: A scale is a length to this power. That is a distance between points if it is `centred`, and
    #: else one from the origin.
    power: float = 1.0
    centred: bool = True

    # What `Kernel.declared` adds.

    value: Any = None
    #: Whether the user left it out.
    is_default: bool = False
    #: Once bound, the columns that its part of the kernel reads; None for all.
    columns: tuple[int, ...] | None = None
    #: What the names of that part's parameters begin with.
    term: str = ""


def parameter(default: Any, role: Role = "shape", *, per_feature: bool = False) -> Any:
    """Declare a positive parameter of a `Custom` kernel, with its default value.

    Parameters
    ----------
    default : float
    role : {"shape", "amplitude", "scale", "period"}
        It tells `gpucur.tune` where to search. The kernel is proportional to an "amplitude". A
        "scale" and a "period" are lengths, in the units of the points. All else is a "shape".
    per_feature : bool
        Whether it may have a value for each column.
    """
    arguments.choice("role", role, get_args(Role))
    return declare(default, Parameter(role, arguments.flag("per_feature", per_feature)))


def declare(default: Any, declaration: Parameter, **options: Any) -> Any:
    """A dataclass field."""
    return dataclasses.field(default=default, metadata={"parameter": declaration}, **options)
