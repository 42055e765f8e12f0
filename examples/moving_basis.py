"""A few columns follow a changing matrix inside `jax.lax.scan`.

With `start=`, each step keeps the last step's columns, but for those that are worth exchanging.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gpucur

RANK, STEPS = 24, 30
points, velocities = np.random.default_rng(0).normal(size=(2, 300, 2))


def matrix(time):
    X = jnp.asarray(points) + 0.01 * time * velocities
    return jnp.exp(-((X[:, None] - X) ** 2).sum(axis=-1) / 2)


def step(last, time):
    A = matrix(time)
    g = gpucur.interpolative(A, start=last, balance=False, rng=time)
    return g, (g.indices, g.error(A))


first = gpucur.interpolative(np.asarray(matrix(0)), RANK, rng=0)
_, (indices, errors) = jax.lax.scan(step, first, jnp.arange(1, STEPS))
later = [np.asarray(matrix(time)) for time in range(1, STEPS)]
fresh = [gpucur.interpolative(A, RANK, rng=time) for time, A in enumerate(later)]
choices = {
    "following": (np.asarray(indices), errors),
    "choosing anew": ([g.indices for g in fresh], list(map(type(first).error, fresh, later))),
}
for name, (picks, misses) in choices.items():
    changes = [len(np.setdiff1d(picks[i + 1], picks[i])) for i in range(STEPS - 2)]
    print(
        f"{name}: {np.mean(changes):.1f} of {RANK} columns change in a step, "
        f"and the mean error is {np.mean(misses):.2f}"
    )
assert np.mean(errors) < 1.1 * np.mean(choices["choosing anew"][1])
