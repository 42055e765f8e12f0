"""Rules for choosing columns and rows, one a file or folder."""

from collections.abc import Mapping
from typing import Any, TypeVar

from gpucur import arguments
from gpucur.selection.cross import Cross
from gpucur.selection.deim import DEIM
from gpucur.selection.dual_set import DualSet
from gpucur.selection.greedy import Greedy
from gpucur.selection.leverage import Leverage
from gpucur.selection.lu import LU
from gpucur.selection.maxvol import MaxVol
from gpucur.selection.near_optimal import NearOptimal
from gpucur.selection.protocol import Selector
from gpucur.selection.qr import QR
from gpucur.selection.spectrum_revealing import SpectrumRevealing
from gpucur.selection.sweep import Sweep
from gpucur.selection.ucs import UCS
from gpucur.selection.uniform import Uniform

Named = TypeVar("Named")

SELECTORS: Mapping[str, Selector] = {
    selector.name: selector
    for selector in (
        Greedy(),
        Sweep(),
        LU(),
        QR(),
        DEIM(),
        MaxVol(),
        Uniform(),
        Leverage(),
        UCS(),
        DualSet(),
        NearOptimal(),
        SpectrumRevealing(),
        Cross(),
    )
}


def as_selector(method: Any, auto: str, named: Mapping[str, Named]) -> Named | Selector:
    """The selector for the public `method` argument."""
    if isinstance(method, Selector):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name, such as {auto!r}, or an instance of gpucur.Selector, "
            f"got {method!r}."
        )
    name = arguments.choice("method", method, ("auto", *named))
    return named[auto if name == "auto" else name]
