"""The benchmark matrices. docs/benchmarks.md names each one's source."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_image

DATA = Path(os.environ.get("GPUCUR_DATA", Path(__file__).parents[2] / "shared" / "data"))


def decay(m=8000, n=4000):
    """Singular values 1/i, for i up to n / 5, with random singular vectors."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, n // 5)))[0] for size in (m, n))
    return (U / np.arange(1, n // 5 + 1)) @ V.T


def abalone(sigma):
    sex = {"M": 1, "F": -1, "I": 0}
    X = np.loadtxt(DATA / "abalone.data", delimiter=",", converters={0: sex.get})[:, :8]
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    return np.exp(-cdist(X, X, "sqeuclidean") / sigma**2)


def dexter():
    rows, columns, values = np.loadtxt(DATA / "dexter_test.triplets").T
    A = np.zeros((2000, 20000))
    A[rows.astype(int) - 1, columns.astype(int) - 1] = values
    return A


def arcene():
    return np.vstack([np.loadtxt(DATA / f"arcene_{part}.data") for part in ("train", "valid")])


def casp():
    """Standardised features, and the target."""
    table = np.loadtxt(DATA / "CASP.csv", delimiter=",", skiprows=1)
    X = table[:, 1:]
    return (X - X.mean(axis=0)) / X.std(axis=0), table[:, 0]


def named_table(name, columns):
    """A CSV file with a header and row names."""
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1, usecols=range(1, columns + 1))


def suitesparse(name):
    return scipy.io.mmread(DATA / "sparse" / f"{name}.mtx").toarray()


#: Name: how to load it, and the rank to test at.
DENSE = {
    "abalone, sigma 5": (partial(abalone, 5), 20),
    "abalone, sigma 2": (partial(abalone, 2), 20),
    "abalone, sigma 0.2": (partial(abalone, 0.2), 20),
    "dexter": (dexter, 50),
    "arcene": (arcene, 20),
    "china": (lambda: load_sample_image("china.jpg").mean(axis=2), 50),
    "digits": (lambda: load_digits().data, 20),
    "sttm": (partial(named_table, "STTm.csv", 31), 10),
    "eeg": (partial(named_table, "eeg.csv.gz", 16384), 20),
    "bcsstk15": (partial(suitesparse, "bcsstk15"), 100),
    "sherman3": (partial(suitesparse, "sherman3"), 100),
}
