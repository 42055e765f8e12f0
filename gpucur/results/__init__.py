"""The immutable results of the decompositions."""

from gpucur.results.approximation import Approximation, LowRank
from gpucur.results.cur import CUR
from gpucur.results.interpolative import Interpolative
from gpucur.results.nystrom import Nystrom
