"""Batched QR and SVD, random projections and the randomized SVD, on every back end."""

from gpucur.linalg.functions import qr, randomized_svd, sketch, svd

__all__ = ["qr", "randomized_svd", "sketch", "svd"]
