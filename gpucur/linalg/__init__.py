"""Batched QR and SVD, random projections, the randomized SVD and block sampling."""

from gpucur.linalg.block_sampling import block_lstsq, block_product
from gpucur.linalg.functions import qr, randomized_svd, sketch, svd

__all__ = ["block_lstsq", "block_product", "qr", "randomized_svd", "sketch", "svd"]
