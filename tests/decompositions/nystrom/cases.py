"""What the tests of `nystrom` share."""

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

from tests.cases import gaussian

OWN = ["rpcholesky", "pivoted_cholesky"]
X = gaussian((200, 3))
K = rbf_kernel(X, gamma=0.3)


def gram(n, rank, dtype=np.float64, seed=0):
    F = gaussian((n, rank), dtype, seed)
    return F @ F.conj().T
