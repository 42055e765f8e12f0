"""Approximate a large matrix by a few of its own columns and rows."""

import importlib
from typing import TYPE_CHECKING, Any

from gpucur import analysis, kernels, linalg
from gpucur.decompositions.cur import cur
from gpucur.decompositions.cur.block import block_cur
from gpucur.decompositions.interpolative import interpolative
from gpucur.decompositions.nystrom import nystrom
from gpucur.inputs.entries import Entries
from gpucur.inputs.operator import Operator
from gpucur.inputs.standardized import Standardized
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg.functions import leverage_scores
from gpucur.models import Regression, Tuned, regress, tune
from gpucur.results import CUR, Interpolative, LowRank, Nystrom
from gpucur.selection import (
    DEIM,
    UCS,
    DualSet,
    Greedy,
    Leverage,
    MaxVol,
    NearOptimal,
    Selector,
    SpectrumRevealing,
)
from gpucur.storage import load, save

if TYPE_CHECKING:
    from gpucur import plot as plot
    from gpucur import scipy as scipy
    from gpucur import sklearn as sklearn

__version__ = "0.1.0"

__all__ = [
    "CUR",
    "DEIM",
    "UCS",
    "DualSet",
    "Entries",
    "Greedy",
    "Interpolative",
    "KernelMatrix",
    "Leverage",
    "LowRank",
    "MaxVol",
    "NearOptimal",
    "Nystrom",
    "Operator",
    "Regression",
    "Selector",
    "SpectrumRevealing",
    "Standardized",
    "Tuned",
    "analysis",
    "block_cur",
    "cur",
    "interpolative",
    "kernels",
    "leverage_scores",
    "linalg",
    "load",
    "nystrom",
    "regress",
    "save",
    "tune",
]


def __getattr__(name: str) -> Any:
    """These modules load on first use, since they need extras or are seldom wanted."""
    if name in ("plot", "scipy", "sklearn"):
        return importlib.import_module(f"gpucur.{name}")
    raise AttributeError(f"module 'gpucur' has no attribute {name!r}")
