"""Rules for choosing columns and rows, one a file."""

from collections.abc import Mapping
from typing import Any

from gpucur import arguments
from gpucur.selection.deim import DEIM
from gpucur.selection.greedy import Greedy
from gpucur.selection.lu import LU
from gpucur.selection.maxvol import MaxVol
from gpucur.selection.protocol import Selector
from gpucur.selection.qr import QR

__all__ = ["DEIM", "SELECTORS", "MaxVol", "Selector", "as_selector"]

SELECTORS: Mapping[str, Selector] = {
    selector.name: selector for selector in (Greedy(), LU(), QR(), DEIM(), MaxVol())
}


def as_selector(method: Any, auto: Selector, named: Mapping[str, Selector] = SELECTORS) -> Selector:
    """The selector for the public `method` argument."""
    if isinstance(method, Selector):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name, such as {auto.name!r}, or an instance of gpucur.Selector, "
            f"got {method!r}."
        )
    return named.get(arguments.choice("method", method, ("auto", *named)), auto)
