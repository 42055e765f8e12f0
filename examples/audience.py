"""The audience study of Oswal, Jain, Xu and Eriksson (2018), on SIMULATED signals.

No person was measured. Twenty simulated viewers watch a whole film. Forty more watch only a few
scenes, and their response to the rest is predicted.
"""

import numpy as np

import gpucur

SCENES, SAMPLES_PER_SCENE, TASTES = 80, 120, 5


def simulate(viewers, rng):
    """Each viewer mixes a few tastes. Each taste responds to its own events, with a slow decay."""
    shape = (TASTES, SCENES * SAMPLES_PER_SCENE)
    events = rng.exponential(size=shape) * (rng.random(shape) < 0.002)
    responses = [np.convolve(row, np.exp(-np.arange(200) / 40))[: shape[1]] for row in events]
    return rng.random((viewers, TASTES)) @ responses + 0.01 * rng.normal(size=(viewers, shape[1]))


if __name__ == "__main__":
    panel, newcomers = np.split(simulate(60, np.random.default_rng(0)), [20])
    print("Simulated signals. Relative error of the newcomers' predicted responses:")
    for scenes in (1, 2, 4, 8):
        f = gpucur.block_cur(
            panel,
            TASTES,
            n_blocks=scenes,
            block_size=SAMPLES_PER_SCENE,
            row_indices=range(len(panel)),
            method="greedy",
            core="truncated",
        )
        predicted = f.impute(newcomers[:, f.col_indices])
        error = np.linalg.norm(predicted - newcomers) / np.linalg.norm(newcomers)
        print(f"  {error:.3f} from the scenes {sorted(f.blocks.tolist())}")
