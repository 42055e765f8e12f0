"""Approximate a large matrix by a few of its own columns and rows."""

from gpucur import linalg
from gpucur.decompositions.cur import cur
from gpucur.decompositions.interpolative import interpolative
from gpucur.decompositions.nystrom import nystrom
from gpucur.linalg.functions import leverage_scores
from gpucur.matrices.kernel import KernelMatrix
from gpucur.results import CUR, Interpolative, LowRank, Nystrom
from gpucur.selection import DEIM, MaxVol, Selector

__version__ = "0.1.0"

__all__ = [
    "CUR",
    "DEIM",
    "Interpolative",
    "KernelMatrix",
    "LowRank",
    "MaxVol",
    "Nystrom",
    "Selector",
    "cur",
    "interpolative",
    "leverage_scores",
    "linalg",
    "nystrom",
]
