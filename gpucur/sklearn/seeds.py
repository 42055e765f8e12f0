"""From scikit-learn's `random_state` to `rng`."""

from typing import Any

import numpy as np


def as_rng(random_state: Any) -> Any:
    """Unlike in scikit-learn, None leaves NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return random_state
