"""Dask arrays. Each job is a task graph, run by whichever scheduler Dask would choose."""

import contextlib
import functools
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array
import numpy as np
from array_api_compat import is_cupy_array
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from gpucur.backends import Array, backend_of, on_device_of, on_host, progress
from gpucur.backends.shared_setting import SharedSetting
from gpucur.matrices.fingerprint import fingerprint, require_unchanged
from gpucur.matrices.memory import whole
from gpucur.matrices.optional import column_chunks
from gpucur.matrices.protocol import overrides
from gpucur.matrices.tiled import Job, Output, Strip, TiledMatrix, join_pieces, run_on_tile

#: Pieces that one task merges. The tree is fixed, so every run adds in the same order.
_FAN_IN = 8
_QUIET = SharedSetting(
    lambda: dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 GB"})
)


@dataclass(frozen=True, eq=False)
class DaskMatrix(TiledMatrix):
    """Every chunk is worked on where it lives, and only the merged outputs reach the client."""

    #: What each chunk looked like when it was first computed.
    seen: dict[Any, Array] = field(default_factory=dict, kw_only=True)

    @staticmethod
    def prepare(array: Any, name: str) -> Any:
        """`array`, checked, with its batch axes in one chunk."""
        if np.isnan(array.shape).any():
            raise ValueError(
                f"{name} has chunks of unknown size. Call {name}.compute_chunk_sizes() first."
            )
        if not (isinstance(array._meta, np.ndarray) or is_cupy_array(array._meta)):
            raise TypeError(
                f"{name} has chunks of {type(array._meta).__name__}. Pass NumPy or CuPy chunks."
            )
        return array.rechunk(dict.fromkeys(range(array.ndim - 2), -1))

    def edges(self) -> tuple[Any, Any]:
        down, across = (np.cumsum((0, *sizes)) for sizes in self.source.chunks[-2:])
        return down, across

    @overrides(column_chunks)
    def column_chunks(self) -> tuple[int, ...]:
        return tuple(size for size in self.source.chunks[-2 if self.transposed else -1] if size)

    @overrides(whole)
    def whole(self, purpose: str, advice: str) -> Array:
        raise ValueError(
            f"{purpose} would fetch all of the Dask array. {advice}, or pass A.compute()."
        )

    def run(self, job: Job) -> list[Array]:
        name = f"gpucur-{uuid.uuid4().hex}"
        tasks = dict[Any, Any]()

        def add(kind: str, function: Callable[..., Any] | None, *arguments: Any) -> TaskRef:
            key = (f"{kind}-{name}", len(tasks))
            tasks[key] = Task(key, function, *arguments) if function else DataNode(key, *arguments)
            return TaskRef(key)

        def cut(arrays: tuple[Array, ...], strip: Strip) -> list[TaskRef]:
            # In the graph, not scattered: what is scattered cannot be rebuilt if a worker dies.
            sent = (add("sent", None, np.ascontiguousarray(strip.cut(X))) for X in arrays)
            # What comes off the wire may be misaligned, and every product would then copy it.
            return [add("operand", np.array, X) for X in sent]

        def merge_tree(output: Output, place: int, pieces: list[TaskRef]) -> list[TaskRef]:
            """Tasks that each give one piece, and the fingerprints of the chunks behind it."""
            if output.merge is None or len(pieces) == 1 == len(job.outputs):
                return pieces
            merge = functools.partial(_merge_pieces, output.merge, place)
            groups = (pieces[i : i + _FAN_IN] for i in range(0, len(pieces), _FAN_IN))
            pieces = [add("merge", merge, *group) for group in groups]
            return pieces if len(pieces) == 1 else merge_tree(output, 0, pieces)

        down, across = self.strips(job)
        column_parts = [cut(job.across, strip) for strip in across]
        grid = []
        for rows in down:
            parts = cut(job.down, rows)
            work = functools.partial(_run_on_chunk, job.work, self.target, self.transposed, rows)
            pairs = zip(across, column_parts, strict=True)
            grid.append(
                [
                    add("tile", functools.partial(work, c), self._chunk(rows, c), *parts, *more)
                    for c, more in pairs
                ]
            )
        keys = [
            [
                [piece.key for piece in merge_tree(output, place, list(line))]
                for line in (zip(*grid, strict=True) if output.by_column else grid)
            ]
            for place, output in enumerate(job.outputs)
        ]
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=[self._optimised_source])
        with self.computing():
            # Unlike `compute`, this has no last task that brings all the pieces to one worker.
            found = get_scheduler(collections=[self.source])(graph.cull(set(flatten(keys))), keys)
        for piece in (piece for line in found[0] for piece in line):
            require_unchanged(self.seen, piece[-1])
        return [join_pieces([[piece[0] for piece in line] for line in lines]) for lines in found]

    @staticmethod
    def computing() -> Any:
        """The settings for one pass. Its graph holds thin operands on purpose."""
        progress.step("passes")
        # If distributed were first imported in here, leaving would take its defaults away too.
        return _QUIET.held() if "distributed" in sys.modules else contextlib.nullcontext()

    @functools.cached_property
    def _optimised_source(self) -> Any:
        """With slices moved into the reads. Only `source` keeps persisted chunks alive."""
        return dask.optimize(self.source)[0]

    def _chunk(self, rows: Strip, columns: Strip) -> TaskRef:
        numbers = (rows.number, columns.number)[:: -1 if self.transposed else 1]
        return TaskRef((self._optimised_source.name, *[0] * (self.source.ndim - 2), *numbers))


def with_host_chunks(X: Any) -> Any:
    """A Dask array with NumPy chunks. Those of another library are copied where they are used."""
    return (
        X.map_blocks(on_host, meta=np.empty((0,) * X.ndim, X.dtype))
        if is_cupy_array(X._meta)
        else X
    )


def chunk_like(X: Any, columns: Any) -> Any:
    """A Dask array of the rows of `columns`, with each chunk where that of `X` is."""
    columns = with_host_chunks(dask.array.asarray(columns)).rechunk((X.chunks[0], -1))
    move = functools.partial(unwrap_chunks, _move_to)
    meta = X._meta.astype(columns.dtype)
    return dask.array.blockwise(move, "ij", X, "ik", columns, "ij", align_arrays=False, meta=meta)


def whole_rows(X: Any) -> Any:
    """`X` in chunks of whole rows, which are joined on their own devices."""
    if len(X.chunks[1]) > 1 and is_cupy_array(X._meta):
        width = {"j": X.shape[1]}
        return dask.array.blockwise(_side_by_side, "ij", X, "ik", new_axes=width, meta=X._meta)
    return X.rechunk({1: -1})


def _side_by_side(chunks: list[Array]) -> Array:
    backend = backend_of(chunks[0])
    with backend.context():
        moved = [X if backend_of(X) == backend else backend.asarray(on_host(X)) for X in chunks]
        return backend.xp.concat(moved, axis=1)


def in_dtype(X: Any, dtype: Any) -> Any:
    """`X.astype(dtype)`, with each chunk converted on its own device."""
    if X.dtype == dtype or not is_cupy_array(X._meta):
        return X.astype(dtype)
    return X.map_blocks(on_device_of, functools.partial(_cast, dtype), meta=X._meta.astype(dtype))


def _cast(dtype: Any, X: Array) -> Array:
    return X.astype(dtype)


def unwrap_chunks(function: Callable[..., Array], *arguments: Any) -> Array:
    """A chunk of points comes in a list of one. Dask's own joining would change its device."""
    return function(*(x[0] if isinstance(x, list) else x for x in arguments))


def _move_to(like: Array, X: Array) -> Array:
    return on_device_of(like, lambda _, X: X, X)


def _run_on_chunk(
    work: Any, dtype: Any, transposed: bool, rows: Strip, columns: Strip, tile: Any, *parts: Array
) -> Any:
    strips = (columns, rows) if transposed else (rows, columns)
    shape = tuple(strip.extent.stop - strip.extent.start for strip in strips)
    with backend_of(tile).context():
        prints = {tuple(strip.number for strip in strips): fingerprint(tile, shape)}
        if rows.wanted is not None:
            tile = tile[..., rows.wanted] if transposed else tile[..., rows.wanted, :]
    return *run_on_tile(work, dtype, transposed, tile, *parts), prints


def _merge_pieces(merge: Any, place: int, *pieces: Any) -> tuple[Array, dict[Any, Array]]:
    prints = {chunk: found for piece in pieces for chunk, found in piece[-1].items()}
    with np.errstate(all="ignore"):
        return functools.reduce(merge, (piece[place] for piece in pieces)), prints
