"""Properties of a matrix, measures of a result's quality, and the papers' error bounds.

Every function takes any matrix that `gpucur.cur` takes.
"""

from gpucur.analysis.bounds import (
    Bounds,
    Guarantee,
    leverage_guarantee,
    spectral_gap_bounds,
    ucs_guarantee,
    uniform_guarantee,
)
from gpucur.analysis.measures import Quality, estimate_error, quality
from gpucur.analysis.order import Ranking, ranking
from gpucur.analysis.properties import (
    Spectrum,
    block_leverage_scores,
    block_stable_rank,
    coherence,
    spectrum,
    stable_rank,
)

__all__ = [
    "Bounds",
    "Guarantee",
    "Quality",
    "Ranking",
    "Spectrum",
    "block_leverage_scores",
    "block_stable_rank",
    "coherence",
    "estimate_error",
    "leverage_guarantee",
    "quality",
    "ranking",
    "spectral_gap_bounds",
    "spectrum",
    "stable_rank",
    "ucs_guarantee",
    "uniform_guarantee",
]
