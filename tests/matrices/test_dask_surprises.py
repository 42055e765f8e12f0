"""Lazy arrays that move, slices, threads, and single precision."""

import itertools
import threading

import dask
import dask.array as da
import distributed  # noqa: F401  Its settings are what a pass changes.
import numpy as np
import pytest

import gpucur
from tests.cases import Recorded, assert_close, gaussian


@pytest.mark.parametrize(
    "call",
    [
        lambda A: gpucur.cur(A, 3, rng=0),
        lambda A: gpucur.interpolative(A.T, 3, method="lu", rng=0),
        lambda A: gpucur.block_cur(A, 2, n_blocks=1, block_size=3, rng=0),
        lambda A: gpucur.nystrom(gpucur.KernelMatrix(A), 5, rng=0),
    ],
)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_rows_that_move_between_computes_are_noticed(call, offset):
    seeds = itertools.count()
    moving = da.from_array(gaussian((80, 6)) + offset, (20, -1)).map_blocks(
        lambda chunk: np.random.default_rng(next(seeds)).permutation(chunk), meta=np.empty((0, 0))
    )
    with pytest.raises(ValueError, match="persist"):
        call(moving)
    call(moving.persist())


def test_rounding_that_differs_between_computes_is_not_taken_for_a_move():
    seeds, A = itertools.count(), gaussian((80, 3)) @ gaussian((3, 9))
    jittery = da.from_array(A, 20).map_blocks(
        lambda chunk: chunk * (1 + 4e-16 * gaussian(chunk.shape, seed=next(seeds))), meta=A[:0, :0]
    )
    assert gpucur.cur(jittery, 3, rng=0).error(A) < 1e-11


def test_a_slice_reads_only_itself():
    source = Recorded(gaussian((50, 50)))
    source.ndim = 2
    gpucur.cur(da.from_array(source, 25, name=False, meta=np.empty((0, 0)))[:, :5], 2, rng=0)
    assert source.reads[:, :5].min() > 0 == source.reads[:, 5:].max()


def test_overlapping_calls_leave_the_settings_as_they_were():
    key, inside = "distributed.admin.large-graph-warning-threshold", threading.Semaphore(0)

    def call(turn):
        def held(chunk):
            inside.release() if not turn.is_set() else None
            return turn.wait(30) * chunk

        gpucur.cur(da.ones((4, 4)).map_blocks(held, meta=np.empty((0, 0))), 1, rng=0)

    turns = [threading.Event(), threading.Event()]
    with dask.config.set({key: "10MB", "scheduler": "synchronous"}):
        threads = [threading.Thread(target=call, args=(turn,)) for turn in turns]
        for thread in threads:
            thread.start()
            assert inside.acquire(timeout=30)
        for thread, turn in zip(threads, turns, strict=True):
            turn.set()
            thread.join()
        assert dask.config.get(key) == "10MB"


def test_solve_in_single_precision_is_as_accurate_as_in_memory():
    X = gaussian((400, 2), np.float32)
    f = gpucur.nystrom(gpucur.KernelMatrix(da.from_array(X, (100, 2)), gamma=0.1), 60, rng=0)
    F, y = f.factor.compute().astype(float), np.sin(X[:, 0])
    assert_close(f.solve(y, 1e-5), np.linalg.solve(F @ F.T + 1e-5 * np.eye(400), y), 1e-5)
