"""The factorisations on PyTorch."""

from typing import Any

import torch

from gpucur.backends import Array


def reduced_svd(X: Array) -> Any:
    """On CUDA the default is Jacobi's method, whose vectors are far less orthogonal."""
    on_cuda = X.is_cuda and not torch.version.hip
    return torch.linalg.svd(X, full_matrices=False, driver="gesvd" if on_cuda else None)
