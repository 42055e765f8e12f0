"""The progress bar. Loops report to it from wherever they are, if one is open."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from gpucur import arguments, extras

T = TypeVar("T")

#: The bar, while no loop has claimed it. Only the outermost loop reports.
_free: ContextVar[Any] = ContextVar("gpucur_progress", default=None)


@contextlib.contextmanager
def shown(wanted: Any, title: str) -> Iterator[None]:
    """Open a bar for the public `progress` argument."""
    if not arguments.flag("progress", wanted):
        yield
        return
    with extras.require("tqdm.auto", "progress", "progress=True").tqdm(desc=title) as bar:
        token = _free.set(bar)
        try:
            yield
        finally:
            _free.reset(token)


@contextlib.contextmanager
def claimed(total: int, unit: str) -> Iterator[Any]:
    """The bar, with `total` more to do, for one loop alone; None if there is none to be had."""
    bar = _free.get()
    if bar is not None:
        bar.total = bar.n + total
        bar.set_postfix_str(unit, refresh=False)
    _free.set(None)
    try:
        yield bar
    finally:
        # After an error, a generator may get here only once the bar has been closed.
        _free.set(None if bar is None or bar.disable else bar)


def counted(items: Collection[T], unit: str) -> Iterable[T]:
    """`items`, each of which advances the bar."""
    if _free.get() is None or len(items) < 2:
        return items

    def each() -> Iterator[T]:
        with claimed(len(items), unit) as bar:
            for item in items:
                yield item
                bar.update()

    return each()


@contextlib.contextmanager
def hidden() -> Iterator[None]:
    """Keep the loops inside from reporting."""
    token = _free.set(None)
    try:
        yield
    finally:
        _free.reset(token)


def is_shown() -> bool:
    return _free.get() is not None


def step(unit: str) -> None:
    """Advance the bar by one piece of work whose parts cannot be counted."""
    with claimed(1, unit) as bar:
        if bar is not None:
            bar.update()
