"""Batched QR and SVD, random projections, the randomized SVD and block sampling."""

from gpucur.linalg.block_sampling import block_lstsq, block_product
from gpucur.linalg.functions import qr, randomized_svd, sketch, svd
from gpucur.linalg.pivoted import pivoted_qr

__all__ = ["block_lstsq", "block_product", "pivoted_qr", "qr", "randomized_svd", "sketch", "svd"]
