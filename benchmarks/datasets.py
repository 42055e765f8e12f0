"""The benchmark matrices. docs/benchmarks.md names each one's source."""

import os
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_image

DATA = Path(os.environ.get("GPUCUR_DATA", Path(__file__).parents[2] / "shared" / "data"))


def decay(m=8000, n=4000, rank=None):
    """Singular values 1/i, for i up to `rank` or else n / 5, with random singular vectors."""
    rng, rank = np.random.default_rng(0), rank or n // 5
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    return (U / np.arange(1, rank + 1)) @ V.T


def laplace(m, n, wavenumber=0):
    """`exp(i wavenumber r) / r`, from a sphere of radius 1.5 to the unit cube at its centre."""
    rng = np.random.default_rng(0)
    outer = rng.standard_normal((m, 3))
    outer *= 1.5 / np.linalg.norm(outer, axis=1, keepdims=True)
    r = cdist(outer, rng.random((n, 3)) - 0.5)
    return np.exp(1j * wavenumber * r) / r if wavenumber else 1 / r


def abalone_points(scaled=True):
    """The features, standardised if `scaled`, and the number of rings."""
    sex = {"M": 1, "F": -1, "I": 0}
    table = np.loadtxt(DATA / "abalone.data", delimiter=",", converters={0: sex.get})
    X = table[:, :8]
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1) if scaled else X, table[:, 8]


def digits():
    """Pixels from 0 to 1, and one target for each class."""
    X, classes = load_digits(return_X_y=True)
    return X / 16, np.eye(10)[classes]


def point_sets():
    """Names, and points with their targets."""
    yield from (("CASP", casp()), ("abalone", abalone_points()), ("digits", digits()))
    channels = named_table("eeg.csv.gz", 16384).reshape(100, 64, 256)[:, :16].mT.reshape(-1, 16)
    yield "EEG, 16 channels", ((channels - channels.mean(axis=0)) / channels.std(axis=0), None)


def abalone(sigma):
    X = abalone_points()[0]
    K = np.exp(-cdist(X, X, "sqeuclidean") / sigma**2)
    return np.where(K < 1e-100, 0, K)  # Subnormal products would slow every contestant down.


def dexter():
    rows, columns, values = np.loadtxt(DATA / "dexter_test.triplets").T
    places = rows.astype(int) - 1, columns.astype(int) - 1
    return scipy.sparse.csr_array((values, places), shape=(2000, 20000))


def hepth():
    """The adjacency matrix of a co-authorship graph, whose list has each edge both ways."""
    ids, edges = np.unique(np.loadtxt(DATA / "CA-HepTh.txt", dtype=int), return_inverse=True)
    return scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(ids),) * 2)


def mesh(side):
    """The Laplacian of a square grid with log-normal conductances."""
    n, rng = side * side, np.random.default_rng(0)
    nodes = np.arange(n).reshape(side, side)
    i = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    j = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    W = scipy.sparse.csr_array((rng.lognormal(size=len(i)), (i, j)), shape=(n, n))
    return (scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T).tocsr()


def arcene():
    return np.vstack([np.loadtxt(DATA / f"arcene_{part}.data") for part in ("train", "valid")])


def casp(scaled=True):
    """The features, standardised if `scaled`, and the target."""
    table = np.loadtxt(DATA / "CASP.csv", delimiter=",", skiprows=1)
    X = table[:, 1:]
    return (X - X.mean(axis=0)) / X.std(axis=0) if scaled else X, table[:, 0]


def uci_split(name):
    """Points and standardised targets for the fit, and then for the test, by the first split."""
    table = np.loadtxt(DATA / f"{name}.csv.gz", delimiter=",")
    test = np.loadtxt(DATA / f"{name}_test_mask.csv.gz", delimiter=",", usecols=0) > 0
    X, y = table[:, :-1], table[:, -1]
    y = (y - y[~test].mean()) / y[~test].std()
    return X[~test], y[~test], X[test], y[test]


def named_table(name, columns):
    """A CSV file with a header and row names."""
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1, usecols=range(1, columns + 1))


def suitesparse(name):
    path = DATA / "sparse" / f"{name}.mat"
    # SciPy 1.14 lacks this option, and 1.18 warns unless it is given.
    as_array = {"spmatrix": False} if "spmatrix" in signature(scipy.io.mmread).parameters else {}
    if path.exists():
        return scipy.sparse.csr_array(scipy.io.loadmat(path, **as_array)["Problem"]["A"][0, 0])
    return scipy.sparse.csr_array(scipy.io.mmread(path.with_suffix(".mtx"), **as_array))


#: Name: how to load it, and the rank to test at.
DENSE = {
    "abalone, sigma 5": (partial(abalone, 5), 20),
    "abalone, sigma 2": (partial(abalone, 2), 20),
    "abalone, sigma 0.2": (partial(abalone, 0.2), 20),
    "dexter": (lambda: dexter().toarray(), 50),
    "arcene": (arcene, 20),
    "china": (lambda: load_sample_image("china.jpg").mean(axis=2), 50),
    "digits": (lambda: load_digits().data, 20),
    "sttm": (partial(named_table, "STTm.csv", 31), 10),
    "eeg": (partial(named_table, "eeg.csv.gz", 16384), 20),
    "bcsstk15": (lambda: suitesparse("bcsstk15").toarray(), 100),
    "sherman3": (lambda: suitesparse("sherman3").toarray(), 100),
}
