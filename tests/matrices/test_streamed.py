import subprocess
import sys

import h5py
import numpy as np
import pytest
import zarr

import gpucur
from gpucur.matrices import streamed
from tests.cases import Recorded, assert_close, decaying, with_spectrum


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(streamed, "TILE_ENTRIES", 600)
    monkeypatch.setattr(streamed, "_LEAST_HEIGHT", 25)


@pytest.fixture(params=["memmap", "fortran", "hdf5", "zarr"])
def stored(request, tmp_path):
    with h5py.File(tmp_path / "A.h5", "w") as file:

        def store(A):
            chunks = (*A.shape[:-2], 25, 12)
            if request.param == "hdf5":
                return file.create_dataset("A", data=A, chunks=chunks)
            if request.param == "zarr":
                return zarr.create_array(tmp_path / "A.zarr", data=A, chunks=chunks)
            np.save(tmp_path / "A.npy", np.asfortranarray(A) if request.param == "fortran" else A)
            return np.load(tmp_path / "A.npy", mmap_mode="r")

        yield store


@pytest.mark.parametrize(
    "decompose",
    [
        lambda A: gpucur.cur(A, 6, rng=0),
        lambda A: gpucur.cur(A, 4, method="near_optimal", rng=0),
        lambda A: gpucur.interpolative(A, tol=1e-3, axis="rows", rng=0),
        lambda A: gpucur.block_cur(A, 3, n_blocks=2, block_size=10, rng=0),
    ],
)
def test_a_stored_array_gives_the_result_of_the_one_in_memory(stored, decompose):
    A = decaying(dtype=np.complex128)
    source = stored(A)
    f, plain = decompose(source), decompose(A)
    assert_close(f.to_dense(), plain.to_dense(), 1e-11)
    assert f.error(source) == pytest.approx(plain.error(A))


def test_a_stored_batch_of_integers_is_promoted(stored):
    batch = (1000 * np.stack([decaying(), decaying(seed=1)])).astype(np.int16)
    assert_close(
        gpucur.cur(stored(batch), 5, rng=0).to_dense(),
        gpucur.cur(batch, 5, rng=0).to_dense(),
        1e-11,
    )


def test_nystrom_takes_a_stored_kernel(stored):
    K = decaying() @ decaying().T
    assert_close(
        gpucur.nystrom(stored(K), 9, rng=0).factor, gpucur.nystrom(K, 9, rng=0).factor, 1e-9
    )


def test_blocks_default_to_the_chunks():
    source = Recorded(decaying(), chunks=(25, 12))
    assert sorted(gpucur.block_cur(source, 2, n_blocks=4, rng=0).blocks) == [0, 1, 2, 3]
    assert gpucur.block_cur(source, 2, n_blocks=3, axis="rows", rng=0).R.shape == (60, 40)


#: Whole passes, and reads of a few rows or columns, as in docs/large.md.
PASSES = {
    "greedy": (4, 2),
    "lu": (2, 2),
    "uniform": (1, 2),
    "deim": (7, 2),
    "leverage": (7, 2),
    "ucs": (7, 2),
    "dual_set": (9, 2),
    "near_optimal": (11, 4),
}


@pytest.mark.parametrize("method", PASSES)
@pytest.mark.parametrize("rate", [0.9, 0.1])
def test_each_method_takes_its_documented_passes(method, rate, monkeypatch):
    monkeypatch.setattr(streamed, "TILE_ENTRIES", 2**20)
    source = Recorded(with_spectrum(90, 70, rate ** np.arange(70)))
    # At the faster rate, greedy's residual is too small for a difference of squares to show.
    gpucur.cur(source, 10 if method == "greedy" else 2, method=method, rng=0)
    assert (source.reads.min(), source.calls - source.reads.min()) == PASSES[method]


@pytest.mark.parametrize(
    ("decompose", "options", "expected"),
    [
        (gpucur.cur, {"method": "qr"}, (5 + 2, 5 + 2)),
        (gpucur.cur, {"method": gpucur.MaxVol(100.0)}, (6, 3)),
        (gpucur.cur, {"method": "spectrum_revealing"}, (3, 2 * 5 + 4)),
        (gpucur.nystrom, {"method": "pivoted_cholesky"}, (3, 3)),
    ],
)
def test_the_methods_that_iterate_take_their_least_passes(
    decompose, options, expected, monkeypatch
):
    monkeypatch.setattr(streamed, "TILE_ENTRIES", 2**20)
    source = Recorded(np.diag(0.8 ** np.arange(70)))
    decompose(source, 5, rng=0, **options)
    assert (source.reads.min(), source.calls - source.reads.min()) == expected


@pytest.mark.parametrize("method", ["greedy", "uniform", "qr", "spectrum_revealing"])
def test_a_bad_value_or_a_failed_read_raises(method):
    A = decaying()
    A[41, 33] = np.inf
    with pytest.raises(ValueError, match="NaN or infinity"):
        gpucur.cur(Recorded(A), 5, method=method, rng=0)
    with pytest.raises(OSError, match="the disk failed"):
        gpucur.cur(Recorded(decaying(), fails_after=9), 5, method=method, rng=0)


def test_changes_to_a_copy_on_write_map_survive(tmp_path):
    np.save(tmp_path / "A.npy", decaying())
    A = np.load(tmp_path / "A.npy", mmap_mode="c")
    A[:] = 1
    assert gpucur.cur(A, 1, rng=0).error(np.ones(A.shape)) < 1e-12
    assert (A == 1).all()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.large
def test_a_memory_map_does_not_stay_resident(tmp_path):
    code = f"""
import re, numpy as np, gpucur
A = np.lib.format.open_memmap({str(tmp_path / "A.npy")!r}, "w+", float, (10000, 10000))
A[7, 9] = 1
assert gpucur.cur(A, 1, method="lu", rng=0).col_indices == [9]
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
assert 1024 * peak < A.nbytes / 2, peak
"""
    subprocess.run([sys.executable, "-c", code], check=True)
