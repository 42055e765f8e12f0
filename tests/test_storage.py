import datetime
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.metrics.pairwise import rbf_kernel

import gpucur
from gpucur import KernelMatrix
from tests.cases import assert_close, decaying, gaussian, scattered
from tests.libraries import da, host

A, X = decaying(12, 9, np.complex64), gaussian((30, 2))
SPARSE = scipy.sparse.csr_array(scattered(30, 20) * (np.arange(20) > 3))
RESULTS = {
    "cur": lambda: gpucur.cur(A, 3, n_rows=5, rng=0),
    "batch": lambda: gpucur.cur(np.stack([A, A]), 3, core="intersection", rng=0),
    "blocks": lambda: gpucur.block_cur(A, 2, n_blocks=2, block_size=4, rng=0),
    "sparse": lambda: gpucur.cur(SPARSE, 3, method="spectrum_revealing", rng=0),
    "sparse matrix": lambda: gpucur.interpolative(scipy.sparse.coo_matrix(SPARSE), 3, rng=0),
    "rows": lambda: gpucur.interpolative(pd.DataFrame(A).add_prefix("c"), 3, axis="rows", rng=0),
    "low rank": lambda: gpucur.cur(SPARSE, 4, rng=0).truncate(2),
    "nystrom": lambda: gpucur.nystrom(A @ A.conj().T, 3, core="modified", rng=0),
    "kernel": lambda: gpucur.nystrom(KernelMatrix(X, kernel="matern", nu=2.5), 5, rng=0),
}


def plain(x):
    return x.toarray() if scipy.sparse.issparse(x) else x


def assert_same(found, expected):
    assert repr(found) == repr(expected)
    for name in dir(expected):
        if not name.startswith("_") and not callable(value := getattr(expected, name)):
            assert type(getattr(found, name)) is type(value) or np.ndim(value) == 0
            np.testing.assert_array_equal(plain(getattr(found, name)), plain(value), strict=True)
    assert_close(found.to_dense(), expected.to_dense(), 1e-6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result"


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_survives_a_file_and_a_pickle(name, path):
    f = RESULTS[name]()
    gpucur.save(path, f)
    assert os.listdir(path.parent) == ["result"]
    assert_same(gpucur.load(path), f)
    assert_same(pickle.loads(pickle.dumps(f)), f)
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["header"].tobytes())["version"] == 1


@pytest.mark.parametrize("name", ["cur", "sparse", "kernel"])
def test_a_file_opens_on_any_back_end_and_is_saved_from_it(lib, name, path):
    f = RESULTS[name]()
    gpucur.save(path, f)
    moved = gpucur.load(path, like=lib.array(X))
    assert lib.owns(moved.to_dense())
    gpucur.save(path, moved)
    assert_close(gpucur.load(path).to_dense(), f.to_dense(), 1e-6)
    if name == "sparse" and lib.name != "numpy":
        np.testing.assert_array_equal(host(moved.C), f.C.toarray())


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (X, {"length_scale": [1.0, 2.0]}),
        (X.astype(np.float32), {"kernel": "laplacian", "gamma": 0.3}),
        (X, {"kernel": "poly", "degree": 2, "coef0": 3}),
        (X, {"kernel": "cosine"}),
        (np.stack([X, 5 * X]), {}),
        (da.from_array(X, 20), {}),
    ],
)
def test_a_loaded_named_kernel_can_transform(points, options, path):
    f, new = gpucur.nystrom(KernelMatrix(points, **options), 2, rng=0), np.asarray(points) + 0.1
    gpucur.save(path, f)
    for other in (gpucur.load(path), pickle.loads(pickle.dumps(f))):
        assert_close(other.transform(new), f.transform(new), 1e-5)


def test_a_loaded_callable_kernel_says_why_it_cannot(path):
    f = gpucur.nystrom(KernelMatrix(X, kernel=lambda P, Q: P @ Q.T), 2, rng=0)
    with pytest.warns(UserWarning, match="Python function"):
        gpucur.save(path, f)
    assert_same(gpucur.load(path), f)
    with pytest.raises(ValueError, match="Python function"):
        gpucur.load(path).transform(X)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 8, name="n"),
        pd.Index(["é", "", None]),
        pd.Index([1, "a", (2, 3.5)], tupleize_cols=False),
        pd.Index([b"x", datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02 03:04")]),
        pd.Index([1, 2, None], dtype="Int64"),
        pd.MultiIndex.from_arrays([[1, 1, 2], list("abc")], names=["k", None]),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.date_range("2020", periods=3),
        pd.period_range("2020", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(list("aba"), ordered=True),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_survive(index, path):
    f = gpucur.cur(pd.DataFrame(gaussian((3, 3)), index, index), 2, rng=0)
    gpucur.save(path, f)
    pd.testing.assert_frame_equal(gpucur.load(path).C, f.C, check_freq=False)


def test_a_version_1_file_still_opens():
    f = gpucur.load(Path(__file__).parent / "data" / "version1.npz")
    assert (list(f.col_labels), list(f.row_labels), f.shape) == (["c", "a"], ["z", "x"], (3, 4))
    assert_close(f.to_dense(), [[1, 0, 2, 0], [0, 0, 0, 0], [0, 0, 5, 3]], 1e-14)
    assert f.C.sparse.to_dense().to_numpy().tolist() == [[2, 1], [0, 0], [5, 0]]


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    gpucur.save(path, RESULTS["cur"]())
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        gpucur.save(path, RESULTS["rows"]())
    with pytest.raises(TypeError, match="label of type object"):
        gpucur.save(path, gpucur.cur(pd.DataFrame([[1]], [object()]), 1))
    with pytest.raises(TypeError, match="Pass the path, and then the result"):
        gpucur.save(RESULTS["cur"](), path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["result"])


def test_every_truncation_and_flipped_byte_is_refused_or_harmless(path):
    f = RESULTS["sparse"]()
    gpucur.save(path, f)
    whole = path.read_bytes()
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged or is not a gpucur result"):
            gpucur.load(path)
        path.write_bytes(whole[:size] + bytes([whole[size] ^ 0x55]) + whole[size + 1 :])
        try:
            found = gpucur.load(path)
        except ValueError:
            continue
        assert_same(found, f)


@pytest.mark.parametrize("name", ["blocks", "rows", "kernel"])
def test_a_file_cut_and_altered_at_random_is_refused_or_the_same(name, path):
    f, rng = RESULTS[name](), np.random.default_rng(0)
    gpucur.save(path, f)
    whole, refused = path.read_bytes(), 0
    for _ in range(400):
        data, at = bytearray(whole), rng.integers(len(whole))
        data[at : at + rng.integers(3)] = rng.bytes(rng.choice([0, 1, 1, 1, 2]))
        path.write_bytes(data)
        try:
            found = gpucur.load(path)
        except ValueError as error:
            refused += "gpucur" in str(error)
        else:
            assert_same(found, f)
    assert refused > 200


HOURS = datetime.timedelta(hours=3, minutes=30)
ZONES = {
    "zoneinfo": "Europe/Oslo",
    "dateutil": dateutil.tz.gettz("America/Sao_Paulo"),
    "dateutil's UTC": dateutil.tz.tzutc(),
    "dateutil's offset": dateutil.tz.tzoffset("here", -7200),
    "local": dateutil.tz.tzlocal(),
    "offset": datetime.timezone(HOURS),
    "named offset": datetime.timezone(HOURS, "lab time"),
    "offset named like a zone": datetime.timezone(HOURS, "CET"),
}


@pytest.mark.parametrize("zone", ZONES)
def test_times_in_any_zone_survive_and_open_from_version_1(zone, path):
    if zone == "dateutil" and pd.__version__.startswith("2.2"):
        pytest.skip("this pandas cannot read dateutil's form of a slim zone file")
    times = pd.date_range("2017-01-01", periods=3, freq="170D", tz=ZONES[zone])
    gpucur.save(path, gpucur.cur(pd.DataFrame(np.eye(3), times), row_indices=[0, 1, 2]))
    assert [t.isoformat() for t in gpucur.load(path).row_labels] == [t.isoformat() for t in times]
    rewritten(path, lambda h, a: h["frame"]["rows"]["labels"].update(zone=str(times.tz)))
    assert list(gpucur.load(path).row_labels) == list(times)


def test_polars_names_and_a_kernels_feature_names_survive(path):
    gpucur.save(path, gpucur.interpolative(pl.DataFrame({"a": [1.0, 0], "b": [0.0, 3]}), 1))
    assert gpucur.load(path).col_labels.tolist() == ["b"]
    table = pd.DataFrame(X, columns=["u", "v"])
    gpucur.save(path, f := gpucur.nystrom(KernelMatrix(table), 5, rng=0))
    assert_close(gpucur.load(path).transform(table[["v", "u"]]), f.factor, 1e-10)


def rewritten(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, a: h.update(version=99), "version 99.*upgrade"),
        (lambda h, a: h.update(format="other"), "not gpucur's"),
        (lambda h, a: h["frame"]["rows"].update(size=10**18), "more than the memory"),
        (lambda h, a: a.pop("middle"), "lacks.*middle"),
        (lambda h, a: a.update(U=np.ones((2, 2))), r"U has shape \(2, 2\)"),
        (lambda h, a: a.update(U=np.array([None])), "dtype object"),
        (lambda h, a: a["col_indices"].fill(99), "out of range"),
    ],
)
def test_a_wrong_file_gets_a_clear_error(change, message, path):
    gpucur.save(path, RESULTS["sparse"]())
    rewritten(path, change)
    with pytest.raises(ValueError, match=message):
        gpucur.load(path)


def test_a_foreign_file_or_an_absurd_shape_is_refused_at_once(path):
    with path.open("wb") as file:
        np.savez(file, A=A)
    with pytest.raises(ValueError, match="no header"):
        gpucur.load(path)
    gpucur.save(path, RESULTS["cur"]())
    start = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        start, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("blocks.npy", start.getvalue())
    with pytest.raises(ValueError, match="declares shape"):
        gpucur.load(path)


def test_a_version_2_model_of_masked_and_scaled_terms_still_opens():
    """Its points were the first 12 below, and the second term's mask hid every third."""
    points, m = gaussian((15, 3)), gpucur.load(Path(__file__).parent / "data" / "version2.npz")
    real = np.arange(15) % 3 + np.arange(15) // 12 > 0
    K = 2 * rbf_kernel(points[:, :1], gamma=0.3) + points[:, 1:] @ points[:, 1:].T * np.outer(
        real, real
    )
    right = K[12:, :12] @ np.linalg.solve(K[:12, :12] + 0.1 * np.eye(12), points[:12, 0])
    assert_close(m.predict(points[12:]), right, 1e-8)
    assert_close(m.kernel(points[12:]), K[12:, 12:], 1e-12)
    assert (m.shift, m.intercept, m.exact) == (None, 0, True)
