"""The view of a result in a notebook."""

import html
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.matrices.frame import Axis

_SHOWN = 8
_LONGEST = 40


def table(title: str, facts: dict[str, Any]) -> str:
    """Everything is escaped: labels are other people's text."""
    rows = "".join(
        f'<tr><th style="text-align:right">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f"<table><caption><b>{html.escape(title)}</b></caption>{rows}</table>"


def listing(indices: Array, axis: Axis) -> str:
    """The first few indices, or their labels."""
    count = indices.shape[-1]
    if indices.ndim > 1:
        return f"{count} for each item"
    first = indices[: min(count, _SHOWN)]
    names = backend_of(first).to_host(first) if axis.labels is None else axis.named(first)
    texts = (text if len(text) <= _LONGEST else text[:_LONGEST] + "..." for text in map(str, names))
    return ", ".join(texts) + (f" and {count - _SHOWN} more" if count > _SHOWN else "")
