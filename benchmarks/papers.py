"""The experiments of Anderson and others (2015) and of Wang and Zhang (2012), with plots."""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.datasets import load_sample_image

import gpucur
from benchmarks import datasets
from benchmarks.harness import figure, race, table
from gpucur import analysis
from gpucur.backends import NUMPY
from gpucur.linalg.singular import SVD
from gpucur.selection.ucs import unweighted_columns

SEEDS = range(3)
MEASURES = [
    "k-th singular value",
    "Frobenius",
    "truncated Frobenius",
    "spectral",
    "truncated spectral",
]


class Case:
    """A matrix with its leading triplets, converged to rounding once and for all experiments."""

    def __init__(self, name, A, rank):
        self.name, self.A, self.rank = name, A, rank
        U, s, Vh = svds(A, 2 * rank + 1, rng=0)
        self.svd = SVD(U[:, ::-1], s[::-1], Vh[::-1])
        self.norm = np.sqrt((A * A).sum())
        self.best = np.sqrt(self.norm**2 - np.sum(self.svd.S[:rank] ** 2))

    def exact(self, selector):
        """`selector`, on those triplets in place of its own SVD."""
        svd, columns = self.svd, np.flatnonzero(abs(self.A).sum(axis=0))

        @dataclass(frozen=True)
        class OnKnownTriplets(type(selector)):
            def _svd(self, A, rank, random):
                # Selectors see a sparse matrix without its empty columns.
                return svd._replace(Vh=svd.Vh[:, columns]).leading(rank)

        return OnKnownTriplets(**vars(selector))

    def measures(self, method, count, seeds=SEEDS):
        """Medians of the five ratios: `analysis.quality`, without a new SVD for each result."""
        k, s, rows = self.rank, self.svd.S, []
        for seed in seeds:
            f = gpucur.cur(self.A, k, n_cols=count, n_rows=count, method=method, rng=seed)
            both = f, f.truncate(k)
            # Both are orthogonal projections of A.
            errors = (np.sqrt(self.norm**2 - np.sum(g.svd().S ** 2)) / self.best for g in both)
            rows.append(
                [both[1].S[-1] / s[k - 1], *errors, *(self.spectral(g) / s[k] for g in both)]
            )
        return np.median(rows, axis=0)

    def spectral(self, f):
        """`|A - f|_2` from below, by block Lanczos from the matrix's leading left vectors."""
        blocks = [self.svd.U.T]
        for _ in range(2):
            Y = blocks[-1] @ self.A - blocks[-1] @ f
            blocks.append(gpucur.linalg.qr(self.A @ Y.T - f @ Y.T).Q.T)
        Q = gpucur.linalg.qr(np.vstack(blocks).T).Q.T
        return gpucur.linalg.svd(Q @ self.A - Q @ f).S[0]


def data_table(cases):
    rows = []
    for case in cases:
        (U, s, Vh), k = case.svd, case.rank
        coherences = [(V[:k] ** 2).sum(axis=0).max() * V.shape[1] / k for V in (Vh, U.T)]
        facts = analysis.stable_rank(case.A), 100 * case.best / case.norm, s[2 * k - 1] / s[k - 1]
        rows.append([case.name, k, *map(float, facts), *(f"{x:.4g}" for x in coherences)])
    header = ["matrix", "k", "stable rank", "100 x best error / norm", "sigma_2k / sigma_k"]
    table("The data", [*header, "column coherence", "row coherence"], rows)


def stability():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((n, 200)))[0] for n in (400, 300))
    A, counts, curves = (U * 2.0 ** -np.arange(200)) @ V.T, range(10, 71, 10), {}
    for name, method in (("UCS", "ucs"), ("default", "auto")):
        results = [gpucur.cur(A, n_cols=c, method=method, rng=0) for c in counts]
        curves[f"{name}, C @ U @ R"] = [np.linalg.norm(A - f.C @ f.U @ f.R) for f in results]
        curves[f"{name}, stable"] = [f.error(A) for f in results]
    table(
        "Error for singular values 2^-i", ["columns", *counts], [[n, *c] for n, c in curves.items()]
    )
    with figure("stability", 1, 1) as (ax,):
        draw(
            ax,
            counts,
            curves,
            "columns and rows",
            "Frobenius error",
            "singular values $2^{-i}$",
            log=True,
        )


def oversampling(cases):
    rows, sizes = [], (20, 25, 30, 35, 40)
    with figure("oversampling", 2, len(cases)) as axes:
        for i, case in enumerate(cases):
            default = case.measures("auto", 80)
            curves = {
                "UCS": [case.measures(case.exact(gpucur.UCS(p)), 80, [0]) for p in sizes],
                "leverage": [
                    case.measures(case.exact(gpucur.Leverage(p, two_stage=False)), 80)
                    for p in sizes
                ],
                "default": [default] * len(sizes),
            }
            for ax, j in zip(axes[i :: len(cases)], (1, 3), strict=True):
                lines = {name: np.array(c)[:, j] for name, c in curves.items()}
                draw(ax, sizes, lines, "p", f"{MEASURES[j]} ratio", case.name)
            rows += [[case.name, name, *np.array(c)[:, 1]] for name, c in curves.items()]
    table(
        "Frobenius ratio against p, with k = 20 and 80 columns", ["matrix", "method", *sizes], rows
    )


def comparison(cases, sizes):
    rows = []
    with figure("comparison", len(cases), 5) as axes:
        for i, (case, p) in enumerate(zip(cases, sizes, strict=True)):
            counts = [2 * case.rank, 3 * case.rank, 4 * case.rank]
            methods = {
                "UCS": case.exact(gpucur.UCS(p)),
                "leverage": case.exact(gpucur.Leverage(p, two_stage=False)),
                "uniform": "uniform",
                "near-optimal": case.exact(gpucur.NearOptimal()),
                "default": "auto",
            }
            curves = {
                name: np.array(
                    [case.measures(method, c, [0] if name == "UCS" else SEEDS) for c in counts]
                )
                for name, method in methods.items()
            }
            for j, ax in enumerate(axes[5 * i : 5 * i + 5]):
                lines = {name: c[:, j] for name, c in curves.items()}
                draw(ax, counts, lines, "columns and rows", MEASURES[j], case.name, legend=j == 0)
            rows += [[case.name, name, *(f"{x:.4g}" for x in c[-1])] for name, c in curves.items()]
    table("The five ratios, with 4 k columns and rows", ["matrix", "method", *MEASURES], rows)


def ucs_cost(case):
    def select():
        return [
            unweighted_columns(NUMPY, np.ascontiguousarray(V[:30]), 80)
            for V in (case.svd.Vh, case.svd.U.T)
        ]

    method = gpucur.UCS(30)
    contestants = {
        "selection": select,
        "SVD": lambda: gpucur.linalg.randomized_svd(case.A, 30, rng=0),
    }
    times = race(contestants, 5)[0]
    f = gpucur.cur(case.A, 20, n_cols=80, n_rows=80, method=method, rng=0)
    found, bounds = analysis.quality(f, case.A, 20), analysis.spectral_gap_bounds(f, case.A, 20, 30)
    table(
        f"UCS on the randomized SVD: {case.name}, k = 20, p = 30, 80 columns and rows",
        [
            "selection, s",
            "randomized SVD, s",
            "Frobenius",
            "truncated",
            "Theorem 4's bound",
            "C_Omega",
            "Theorem 5's",
        ],
        [
            [
                *times.values(),
                float(found.frobenius),
                f"{found.truncated_frobenius:.4f}",
                float(bounds.frobenius / case.best),
                float(bounds.column_constant),
                analysis.ucs_guarantee(len(case.A), 30, 80).constant,
            ]
        ],
    )


def fast_cur(matrices, k=10, factors=(2, 3, 4, 6)):
    """Subspace sampling needs converged singular vectors, so its time includes them."""
    subspace = gpucur.Leverage()
    methods = {
        "subspace, exactly": (subspace, "intersection"),
        "subspace, expected": (replace(subspace, sampling="expected"), "intersection"),
        "fast CUR": ("near_optimal", "projection"),
        "default": ("auto", "projection"),
    }
    rows = []
    with figure("fast_cur", 2, len(matrices)) as axes:
        for i, (name, A) in enumerate(matrices.items()):
            case, svd_time = Case(name, A, k), race({0: lambda A=A: svds(A, k, rng=0)}, 3)[0][0]
            curves = {}
            for label, (method, core) in methods.items():
                chosen, extra = (
                    (case.exact(method), svd_time) if core == "intersection" else (method, 0)
                )
                runs = [
                    [timed(case, chosen, core, a * k, a * a * k, s) for s in range(10)]
                    for a in factors
                ]
                curves[label] = np.mean(runs, axis=1) + np.array([0, extra])
                rows.append([name, label, *curves[label][[0, -1]].ravel()])
            for j, ax in enumerate(axes[i :: len(matrices)]):
                lines = {label: c[:, j] for label, c in curves.items()}
                draw(ax, factors, lines, r"$\alpha$", ("Frobenius ratio", "seconds")[j], name)
    header = [
        f"{what}, alpha {a}" for a in (factors[0], factors[-1]) for what in ("error", "seconds")
    ]
    table(
        f"Fast CUR, with k = {k}, c = alpha k and r = alpha c", ["matrix", "method", *header], rows
    )


def timed(case, method, core, n_cols, n_rows, seed):
    start = time.perf_counter()
    f = gpucur.cur(
        case.A, case.rank, n_cols=n_cols, n_rows=n_rows, method=method, core=core, rng=seed
    )
    seconds = time.perf_counter() - start
    return f.error(case.A) / case.best, seconds


def draw(ax, x, curves, across, up, title, log=False, legend=True):
    for name, y in curves.items():
        style = {"color": "black"} if name == "default" else {}
        ax.plot(x, y, marker="o", markersize=3, label=name, **style)
    ax.set(xlabel=across, ylabel=up, title=title, yscale="log" if log else "linear")
    if legend:
        ax.legend(fontsize="small")


if __name__ == "__main__":
    kernels = {s: Case(f"Abalone, sigma {s}", datasets.abalone(s), 20) for s in (5, 2, 0.2, 0.1)}
    dexter = Case("Dexter", datasets.dexter(), 10)
    data_table([*kernels.values(), dexter])
    stability()
    ucs_cost(kernels[5])
    oversampling([kernels[5], kernels[0.1]])
    comparison([kernels[5], kernels[0.1], dexter], [30, 20, 10])
    photograph = load_sample_image("china.jpg").mean(axis=2).T
    # As in the paper, the long side gives the rows.
    words = dexter.A.T.tocsr()
    fast_cur({"photograph": photograph, "Arcene": datasets.arcene().T, "Dexter": words})
