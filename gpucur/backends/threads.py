"""gpucur's own threads on the CPU. They take the place of BLAS's, and never add to them."""

import contextlib
import contextvars
import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

from gpucur.backends import progress

#: How many threads the main one may use, while BLAS is held to one.
_granted: contextvars.ContextVar[int | None] = contextvars.ContextVar(
    "gpucur_threads", default=None
)


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def allowed() -> int:
    """As many as BLAS may use. Any thread but the main one is taken for some pool's worker."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    if (granted := _granted.get()) is not None:
        return granted
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    limits = [library.num_threads for library in _blas().lib_controllers]
    if stated.isdigit() and int(stated):
        limits.append(int(stated))
    elif multiprocessing.parent_process() is not None:
        return 1
    return int(min(limits, default=1))


@contextlib.contextmanager
def in_place_of_blas(count: int | None = None) -> Iterator[None]:
    """Hold BLAS to one thread. Only the main thread does, so no two calls can interleave."""
    if are_in_use():
        yield
        return
    count = count or allowed()
    token = _granted.set(count)
    try:
        with _blas().limit(limits=1) if count > 1 else contextlib.nullcontext():
            yield
    finally:
        _granted.reset(token)


def are_in_use() -> bool:
    return _granted.get() is not None


def run_all(
    task: Callable[[int], Any], count: int, collect: Callable[[Any], Any] | None = None
) -> None:
    """`task(i)` for each i below `count`. `collect` gets the results one by one, in order."""
    with progress.claimed(count, "blocks") if count > 1 else contextlib.nullcontext() as bar:
        team = _Team(task, count, collect, bar)
        if count == 1 or (threads := allowed()) == 1:
            team.work()
            return
        with in_place_of_blas(threads):
            team.run(min(threads, count))


class _Team:
    def __init__(self, task: Callable[[int], Any], count: int, collect: Any, bar: Any) -> None:
        self.task, self.collect, self.bar = task, collect, bar
        self.numbers, self.turn = iter(range(count)), 0
        self.changed, self.errors = threading.Condition(), list[BaseException]()

    def run(self, size: int) -> None:
        helpers, token = [], _granted.set(1)
        try:
            for _ in range(size - 1):
                helper = threading.Thread(target=contextvars.copy_context().run, args=(self._help,))
                helper.start()
                helpers.append(helper)
            self.work()
        except BaseException as error:
            self._stop(error)
        finally:
            _granted.reset(token)
            for helper in helpers:
                helper.join()
        if self.errors:
            raise self.errors[0]

    def work(self) -> None:
        while (number := self._next()) is not None:
            result = self.task(number)
            with self.changed:
                while self.collect and self.turn != number and not self.errors:
                    self.changed.wait()
                if self.collect and not self.errors:
                    self.collect(result)
                if self.bar is not None:
                    self.bar.update()
                self.turn += 1
                self.changed.notify_all()

    def _next(self) -> int | None:
        with self.changed:
            return None if self.errors else next(self.numbers, None)

    def _help(self) -> None:
        try:
            # These libraries keep a limit for each thread, which the main one cannot set.
            for library in _blas().lib_controllers:
                if (
                    library.internal_api == "mkl"
                    or library.info().get("threading_layer") == "openmp"
                ):
                    library.set_num_threads(1)
            self.work()
        except BaseException as error:
            self._stop(error)

    def _stop(self, error: BaseException) -> None:
        with self.changed:
            self.errors.append(error)
            self.changed.notify_all()
