"""Pictures of a matrix and of what was chosen from it.

Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucur import analysis, arguments, extras
from gpucur.analysis.measures import compared
from gpucur.backends import Array, backend_of, entry_point
from gpucur.decompositions.cur import cur
from gpucur.inputs import as_matrix
from gpucur.linalg.functions import AXES, leverage_scores
from gpucur.matrices import Matrix, exactly, mostly_zero
from gpucur.matrices.optional import thumbnail
from gpucur.results import Approximation
from gpucur.selection import Selector
from gpucur.typing import AxisName, MatrixLike, Method, Rng

__all__ = ["error_curve", "leverage", "selection", "spectrum"]

_PIXELS = 600
_MOST_LABELS = 30
_COLOURS = {"columns": "tab:red", "rows": "tab:blue"}


@entry_point
def spectrum(A: MatrixLike, size: int | None = None, *, ax: Any = None) -> Any:
    """The leading `size` singular values, as from `analysis.spectrum`.

    Examples
    --------
    >>> import gpucur.plot, numpy as np
    >>> from matplotlib.figure import Figure
    >>> gpucur.plot.spectrum(np.diag([3.0, 2.0, 1.0]), ax=Figure().subplots()).get_ylabel()
    'singular value'
    """
    values = _host(analysis.spectrum(_single(A), size).values)
    ax = _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, marker=".")
    return _finish_axes(ax, "number", "singular value", log=values.max() > 0)


@entry_point
def leverage(
    A: MatrixLike,
    rank: int,
    result: Approximation | None = None,
    *,
    axis: AxisName = "columns",
    rng: Rng = None,
    ax: Any = None,
) -> Any:
    """The leverage scores at `rank`, with a mark on each column, or row, that `result` chose."""
    matrix = _single(A)
    axis = arguments.choice("axis", axis, AXES)
    chosen = None if result is None else _chosen(result, matrix).get(axis)
    if result is not None and chosen is None:
        raise ValueError(f"{result!r} chose no {axis}. Pass the other axis, or no result.")
    scores = _host(leverage_scores(matrix, rank, axis=axis, rng=rng))
    ax = _axes(ax)
    ax.plot(scores, color="0.55", linewidth=0.8, drawstyle="steps-mid")
    if chosen is not None:
        ax.plot(chosen, scores[chosen], "o", color=_COLOURS[axis], markersize=4, label="chosen")
        ax.legend()
    ax.set_ylim(bottom=0)
    return _finish_axes(ax, axis[:-1], f"leverage score at rank {rank}")


@entry_point
def error_curve(
    A: MatrixLike,
    ranks: Sequence[int] | None = None,
    *,
    method: Method | Selector = "auto",
    rng: Rng = None,
    ax: Any = None,
) -> Any:
    """The relative Frobenius error of `cur` against its rank, beside the SVD's.

    It runs one decomposition for each of `ranks`: by default ten, up to 50. Each keeps exactly that
    many columns and rows.
    """
    matrix = _single(A)
    limit = min(matrix.shape)
    wanted = np.linspace(1, min(limit, 50), 10).astype(int) if ranks is None else ranks
    if not np.iterable(wanted) or not len(wanted):
        raise TypeError(f"ranks must be a list of ranks, got {ranks!r}.")
    sizes = sorted({arguments.integer("rank", k, high=limit, limit="min(m, n)") for k in wanted})
    best = _host(analysis.spectrum(matrix, sizes[-1]).errors)
    norm = float(exactly(matrix).norm()) or 1.0
    results = (cur(matrix, n_cols=k, n_rows=k, method=method, rng=rng) for k in sizes)
    errors = [float(result.error(matrix)) / norm for result in results]
    ax = _axes(ax)
    log = max(errors) > 10 * min(errors) > 0
    vertices, line = _above(sizes, errors, best, log)
    label = f"CUR, {getattr(method, 'name', method)}"
    ax.plot(vertices, line, marker="o", markevery=np.isin(vertices, sizes), label=label)
    if "SVD" not in ax.get_legend_handles_labels()[1]:
        ax.plot(np.arange(1, len(best) + 1), best, "k--", linewidth=1, label="SVD")
    ax.legend()
    return _finish_axes(ax, "rank", "relative Frobenius error", log=log)


def _above(sizes: list[int], errors: list[float], best: Any, log: bool) -> tuple[Any, Any]:
    """The line through the measured errors. It bends with the SVD's where it would cut that."""
    every = np.arange(sizes[0], sizes[-1] + 1)
    floor = best[every - 1]
    measured = np.isin(every, sizes)
    own = np.maximum(errors, floor[measured])
    straight = np.exp(np.interp(every, sizes, np.log(own))) if log else np.interp(every, sizes, own)
    segments = np.searchsorted(sizes, every)
    shown = measured | np.isin(segments, segments[~measured & (straight < floor)])
    bent = floor + np.interp(every, sizes, own - floor[measured])
    return every[shown], bent[shown]


@entry_point
def selection(A: MatrixLike, result: Approximation, *, ax: Any = None) -> Any:
    """The matrix in grey, under the columns (red) and rows (blue) that `result` chose.

    A large matrix is thinned out. Of a sparse or complex one, the magnitudes are shown.
    """
    matrix = _single(A)
    chosen = _chosen(result, matrix)
    m, n = matrix.shape
    image = thumbnail(matrix, _PIXELS)
    ax = _axes(ax)
    # A few outliers would turn all the rest white.
    seen = image[image != 0] if mostly_zero(matrix) and image.any() else image
    low, high = np.nanpercentile(seen, [0.5, 50 if mostly_zero(matrix) else 99.5])
    limits = (0, high) if mostly_zero(matrix) else (low, high) if high > low else (None, None)
    colours = "Greys" if mostly_zero(matrix) else "gray"
    extent = (-0.5, n - 0.5, m - 0.5, -0.5)
    ax.imshow(
        image,
        colours,
        vmin=limits[0],
        vmax=limits[1],
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    sides = {
        "columns": (ax.vlines, m, ax.xaxis, matrix.frame.columns),
        "rows": (ax.hlines, n, ax.yaxis, matrix.frame.rows),
    }
    for name, indices in chosen.items():
        lines, length, ticks, axis = sides[name]
        lines(indices, -0.5, length - 0.5, color=_COLOURS[name], linewidth=0.8, alpha=0.7)
        if axis.labels is not None and len(indices) <= _MOST_LABELS:
            names = [str(label) for label in axis.named(indices)]
            ticks.set_ticks(indices, names, rotation=90 * (name == "columns"), parse_math=False)
    ax.set(xlabel="column", ylabel="row")
    return ax


def _single(A: Any) -> Matrix:
    matrix = as_matrix(A)
    if len(matrix.shape) > 2:
        raise ValueError(f"A is a batch, of shape {matrix.shape}. Pass one matrix.")
    return matrix


def _chosen(result: Approximation, A: Matrix) -> dict[str, Any]:
    compared(result, A)
    if not (chosen := result._chosen()):
        raise TypeError(f"{result!r} has no indices. Pass the result before truncation.")
    return {axis: _host(indices) for axis, indices in chosen.items()}


def _host(X: Array) -> Any:
    return np.asarray(backend_of(X).to_host(X))


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return extras.require("matplotlib.pyplot", "plot", "gpucur.plot").subplots(
        layout="constrained"
    )[1]


def _finish_axes(ax: Any, across: str, up: str, log: bool = False) -> Any:
    ax.set(xlabel=across, ylabel=up)
    ax.locator_params(axis="x", integer=True)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    return ax
