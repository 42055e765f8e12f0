import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matplotlib.figure import Figure

import gpucur
from gpucur import plot
from tests.cases import assert_close, best_error, decaying

A = decaying()


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.savefig(io.BytesIO(), dpi=20)


def test_the_spectrum_is_the_svds(eager, ax):
    assert plot.spectrum(eager.array(A), 9, ax=ax) is ax
    assert_close(ax.lines[0].get_ydata(), np.linalg.svdvals(A)[:9], 1e-12)


def test_the_chosen_indices_are_marked_on_the_scores(ax):
    f = gpucur.cur(A, 4, rng=0)
    scores, marks = plot.leverage(A, 4, f, axis="rows", rng=0, ax=ax).lines
    assert_close(scores.get_ydata(), (np.linalg.svd(A)[0][:, :4] ** 2).sum(axis=1), 1e-6)
    np.testing.assert_array_equal(marks.get_xdata(), f.row_indices)


def test_the_error_curve_stands_beside_the_svds(ax):
    ours, svd = plot.error_curve(A, [6, 2], method="qr", ax=ax).lines
    norm = np.linalg.norm(A)
    assert ours.get_ydata()[1] == pytest.approx(gpucur.cur(A, 6, method="qr").error(A) / norm)
    assert svd.get_ydata()[5] == pytest.approx(best_error(A, 6) / norm)


def test_the_error_curve_never_cuts_below_the_svds(ax):
    """A flat spectrum's curve bends outwards, so a straight line between two ranks would."""
    ours, svd = plot.error_curve(np.eye(30), [1, 29], rng=0, ax=ax).lines
    assert (np.interp(svd.get_xdata(), *ours.get_data()) >= svd.get_ydata() - 1e-12).all()


@pytest.mark.parametrize(
    "matrix",
    [
        A * 1j,
        0 * A,
        pd.DataFrame(A).add_prefix("$\\x{").add_suffix("$"),
        scipy.sparse.eye_array(10**5),
    ],
    ids=["complex", "zero", "labels", "sparse"],
)
def test_the_selection_is_drawn_over_the_matrix(matrix, ax):
    f = gpucur.cur(matrix, 3, rng=0)
    columns, rows = plot.selection(matrix, f, ax=ax).collections
    assert [line[0, 0] for line in columns.get_segments()] == list(f.col_indices)
    assert [line[0, 1] for line in rows.get_segments()] == list(f.row_indices)
    assert max(ax.images[0].get_array().shape) <= 600


def test_misuse_gets_a_clear_error(ax):
    with pytest.raises(ValueError, match="one matrix"):
        plot.spectrum(np.stack([A, A]), ax=ax)
    with pytest.raises(TypeError, match="before truncation"):
        plot.selection(A, gpucur.cur(A, 3).truncate(2), ax=ax)
    with pytest.raises(ValueError, match="chose no rows"):
        plot.leverage(A, 3, gpucur.interpolative(A, 3), axis="rows", ax=ax)
