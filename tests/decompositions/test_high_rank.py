"""Many columns of a dense matrix, which the default chooses on the Gram matrix if it can."""

import numpy as np
import pytest

import gpucur
from tests.cases import gaussian


@pytest.mark.parametrize("verb", [gpucur.cur, gpucur.interpolative])
@pytest.mark.parametrize(("decay", "scale"), [(0.5, 1), (3, 1), (0.5, 1e25)])
def test_it_is_as_accurate_as_the_named_method_also_where_squares_fail(verb, decay, scale):
    U, V = (np.linalg.qr(gaussian((m, 600), seed=m))[0] for m in (900, 600))
    A = (scale * U / np.arange(1.0, 601) ** decay @ V.T).astype(np.float32)
    f = verb(A, 260, rng=0)
    assert f.method == "greedy"
    # On the fast spectrum, two seeds of one method differ by 5%, and squaring would lose a factor.
    assert f.error(A) < (1.1 if decay == 3 else 1.03) * verb(A, 260, method="greedy", rng=0).error(
        A
    )
