"""Place sensors on a plate, away from forbidden places, and rebuild the field from their readings.

Each column of A is a place, and each row a snapshot of the field. The peer is the usual method:
pivoted QR on the leading singular vectors, with the forbidden places set to zero.
"""

import numpy as np
import scipy.linalg

import gpucur

SENSORS, NOISE = 25, 0.01
rng = np.random.default_rng(0)
places = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 40)]), axis=-1).reshape(-1, 2)
forbidden = np.linalg.norm(places - 0.5, axis=1) < 0.2
installed = [0, 39]


def snapshots(count):
    """Each is the warmth from three sources at random places."""
    sources = rng.random((count, 3, 1, 2))
    return np.exp(-((places - sources) ** 2).sum(axis=-1) / 0.08).sum(axis=1)


A, unseen = snapshots(400), snapshots(200)


def report(name, sensors):
    coefficients = gpucur.interpolative(A, indices=sensors).coefficients
    readings = unseen[:, sensors] + NOISE * rng.normal(size=(len(unseen), SENSORS))
    error = np.linalg.norm(readings @ coefficients - unseen) / np.linalg.norm(unseen)
    print(f"{name}: the unseen fields err by {error:.1%}")
    assert not forbidden[sensors].any()
    return error


modes = np.linalg.svd(A, full_matrices=False).Vh[:SENSORS]
pivots = scipy.linalg.qr(modes * ~forbidden, mode="r", pivoting=True)[1][:SENSORS]
peer = report("pivoted QR", pivots)
ours = report("gpucur", gpucur.interpolative(A, SENSORS, exclude=forbidden, rng=0).indices)
added = gpucur.interpolative(A, SENSORS, indices=installed, exclude=forbidden, rng=0)
report("gpucur, with two sensors already in the corners", added.indices)
assert ours < 1.05 * peer
