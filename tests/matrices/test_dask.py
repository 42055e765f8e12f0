import functools
import os
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpucur
from gpucur import KernelMatrix
from tests.cases import assert_close, decaying, gaussian

A = decaying(dtype=np.complex128)
X = gaussian((600, 3))


@pytest.mark.parametrize("chunks", [-1, (7, -1), (-1, 4), (25, 15), ((1, 0, 59), (30, 10))])
def test_any_chunking_gives_the_result_in_memory(chunks):
    lazy = da.from_array(A, chunks)
    f, plain = gpucur.cur(lazy, 6, rng=0), gpucur.cur(A, 6, rng=0)
    assert type(f.C) is np.ndarray
    assert_close(f.to_dense(), plain.to_dense(), 1e-11)
    assert f.error(lazy) == pytest.approx(plain.error(A))


def test_a_lazy_batch_gives_the_result_in_memory():
    batch = np.stack([A, A[::-1]])
    lazy = 2 * da.from_array(batch, (1, 30, 20))
    assert_close(
        gpucur.cur(lazy, 5, rng=0).to_dense(), gpucur.cur(2 * batch, 5, rng=0).to_dense(), 1e-11
    )


def test_block_cur_computes_only_the_chunks_that_it_needs():
    computed = []

    def chunk(block_id=None):
        computed.append(block_id)
        return A[20 * block_id[0] :, 4 * block_id[1] :][:20, :4]

    lazy = da.map_blocks(chunk, chunks=((20,) * 3, (4,) * 10), meta=A[:0, :0], dtype=A.dtype)
    f = gpucur.block_cur(lazy, 3, n_blocks=2, row_indices=range(6), rng=0)
    needed = [(0, j) for j in range(10)] + [(i, j) for i in range(3) for j in f.blocks]
    assert sorted(computed) == sorted(needed)


@pytest.mark.parametrize(
    "options", [{}, {"method": "uniform"}, {"method": "lu"}, {"indices": range(25)}]
)
def test_nystrom_leaves_the_factor_of_lazy_points_lazy(options):
    K, local = (KernelMatrix(P) for P in (da.from_array(X, (250, 2)), X))
    f = gpucur.nystrom(K, 25, rng=0, **options)
    assert isinstance(f.factor, da.Array)
    assert (f.factor.chunks[0], f.shape, f.rank) == ((250, 250, 100), (600, 600), 25)
    plain = gpucur.nystrom(local, indices=f.indices)
    assert f.trace_error == pytest.approx(plain.trace_error)
    assert_close(f.to_dense(), plain.to_dense(), 1e-9)
    assert_close(f @ X, plain @ X, 1e-9)
    assert_close(X.T @ f, X.T @ plain, 1e-9)
    assert_close(f.solve(X, 0.1), plain.solve(X, 0.1), 1e-8)
    assert_close(f.transform(da.from_array(X[:9], 4)).compute(), f.transform(X[:9]), 1e-12)
    assert f.error(K) == pytest.approx(plain.error(local))


def test_lazy_landmarks_are_as_good_as_local_ones():
    points = gaussian((4000, 3))
    errors = [
        np.mean(
            [gpucur.nystrom(KernelMatrix(P, gamma=0.3), 100, rng=s).trace_error for s in range(3)]
        )
        for P in (da.from_array(points, (2000, 3)), points)
    ]
    assert errors[0] < 1.5 * errors[1]


def test_lazy_points_meet_a_tolerance_and_survive_duplicates():
    f = gpucur.nystrom(KernelMatrix(da.from_array(X, 300)), tol=1e-2, rng=0)
    assert f.trace_error <= 1e-2 * 600
    assert f.rank <= 1.5 * gpucur.nystrom(KernelMatrix(X), tol=1e-2, rng=0).rank
    g = gpucur.nystrom(KernelMatrix(da.from_array(np.tile(X[:3], (50, 1)), 60)), 40, rng=0)
    assert len(set(g.indices)) == 40
    assert g.trace_error < 1e-11


@pytest.mark.large
def test_threads_work_in_a_process_that_has_not_imported_distributed():
    code = "import dask.array as da, gpucur; gpucur.cur(da.eye(9, chunks=4), 2)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_bad_lazy_input_gets_a_clear_error():
    lazy = da.from_array(X, 300)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        gpucur.cur(lazy[lazy[:, 0] > 0], 2)
    with pytest.raises(ValueError, match="NaN"):
        gpucur.cur(da.where(lazy > 2, np.nan, lazy), 2)
    with pytest.raises(ValueError, match="NaN"):
        gpucur.nystrom(KernelMatrix(da.where(lazy > 2, np.nan, lazy)), 2)
    with pytest.raises(ValueError, match="masked"):
        gpucur.cur(da.ma.masked_greater(lazy, 2), 2)


def fragile(folder, client_process, block, block_id=None):
    """Logs its process. On its third call for one chunk, it does what the folder asks."""
    assert os.getpid() != client_process
    if block_id == (1, 1):
        with Path(folder, "calls").open("a") as log:
            log.write("x")
        if Path(folder, "calls").stat().st_size == 3:
            if Path(folder, "fail").exists():
                raise OSError("the disk failed")
            os._exit(1)
    return block


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.large
def test_a_cluster_survives_a_dead_worker_and_reports_a_failed_read(tmp_path):
    def lazy(name):
        (tmp_path / name).mkdir(exist_ok=True)
        read = functools.partial(fragile, str(tmp_path / name), os.getpid())
        return da.from_array(A, (20, 20)).map_blocks(read, meta=A[:0, :0])

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(processes=True, local_directory=tmp_path, **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        calm = gpucur.cur(da.from_array(A, (20, 20)), 6, rng=0)
        assert_close(calm.to_dense(), gpucur.cur(A, 6, rng=0).to_dense(), 1e-11)
        f = gpucur.cur(lazy("dies"), 6, rng=0)
        np.testing.assert_array_equal(f.to_dense(), calm.to_dense())
        assert len(workers - set(client.run(os.getpid).values())) == 1
        failing = lazy("fails")
        (tmp_path / "fails" / "fail").touch()
        with pytest.raises(OSError, match="the disk failed"):
            gpucur.cur(failing, 6, rng=0)
        g = gpucur.nystrom(KernelMatrix(da.from_array(X, 200).persist()), 20, rng=0)
        assert_close(g.factor.compute(), g.transform(X), 1e-10)
