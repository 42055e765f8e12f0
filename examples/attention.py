"""Softmax attention in linear time, through a Nystrom approximation of the keys.

With `s = 1 / sqrt(d)`, the softmax's weight is an RBF kernel, rescaled on each side:

    exp(s q.k) = exp(s |q|^2 / 2) * exp(-s |q - k|^2 / 2) * exp(s |k|^2 / 2)

The query's factor cancels when a row is normalised, and the key's is moved into the values. This
pays only if the keys lie near a space of few dimensions, and attention is not sharply peaked.
"""

import numpy as np
from scipy.special import softmax

import gpucur


def attention(queries, keys, values, rank, method="auto"):
    scale = keys.shape[-1] ** -0.5
    keys = keys - keys.mean(axis=0)  # No shift of the keys changes the softmax.
    f = gpucur.nystrom(gpucur.KernelMatrix(keys, gamma=scale / 2), rank, method=method, rng=0)
    weights = softmax(scale * (keys**2).sum(axis=1) / 2)[:, None]
    sums = f.transform(queries) @ (f.factor.T @ np.c_[weights * values, weights])
    return sums[:, :-1] / sums[:, -1:]


rng = np.random.default_rng(0)
tokens, directions = rng.normal(size=(2000, 4)), np.linalg.qr(rng.normal(size=(32, 4))).Q.T
keys, queries = 1.5 * tokens @ directions, 1.5 * rng.permutation(tokens) @ directions
values = np.tanh(tokens @ rng.normal(size=(4, 32)))
exact = softmax(queries @ keys.T / np.sqrt(32), axis=1) @ values
errors = {}
for method in ("auto", "uniform"):
    found = attention(queries, keys, values, 128, method)
    errors[method] = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    print(f"128 landmarks for 2000 tokens, method={method!r}: error {errors[method]:.1e}")
assert errors["auto"] < min(errors["uniform"], 0.05)
