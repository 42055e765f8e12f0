"""The entrywise part of a greedy step. `selection.greedy.forward` explains the names."""

import math
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import abs2, conj, real_part


@fused
def greedy_update(f: Array, g: Array, w: Array, *rest: Any) -> tuple[Array, Array]:
    backend, (z, own, parallel, pivot, penalty) = backend_of(f), rest
    explained = abs2(w)
    f = f - real_part(conj(w) * z) - own * explained
    f = backend.xp.where(explained > parallel * g, f - penalty, f)
    return backend.put(f, pivot, -math.inf), backend.xp.abs(g - explained)
