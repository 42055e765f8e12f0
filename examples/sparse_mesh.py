"""CUR of a sparse matrix with 160,000 rows: a grid of resistors, a few of them very strong."""

import time

import numpy as np
import scipy.sparse

import gpucur

if __name__ == "__main__":
    side, rng = 400, np.random.default_rng(0)
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = scipy.sparse.eye_array(side)
    edges = scipy.sparse.vstack(
        [scipy.sparse.kron(steps, identity), scipy.sparse.kron(identity, steps)]
    )
    A = edges.T @ scipy.sparse.diags_array(rng.lognormal(sigma=2.5, size=edges.shape[0])) @ edges

    start = time.perf_counter()
    f = gpucur.cur(A, rank=100, n_cols=110, n_rows=110, rng=0)
    print(f"{f} in {time.perf_counter() - start:.2f} s")
    print(f"C has {f.C.nnz} entries, and R has {f.R.nnz}. A has {A.nnz}.")
    print(f"Relative error at rank 100: {f.truncate(100).error(A) / np.linalg.norm(A.data):.3f}")
