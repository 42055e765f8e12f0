"""Our Nystrom factor as GPyTorch's preconditioner. It needs `pip install gpytorch`.

GPyTorch solves with a kernel matrix by conjugate gradients, and preconditions them with the
matrix's `pivoted_cholesky`. `Preconditioned` replaces that one method. To use it in a model, pass
it as the covariance of the `MultivariateNormal` that `forward` returns.
"""

import gpytorch
import torch
from linear_operator.operators import DenseLinearOperator

import gpucur


class Counted(DenseLinearOperator):
    """Only here to count the products."""

    products = 0

    def _matmul(self, rhs):
        Counted.products += 1
        return super()._matmul(rhs)


class Preconditioned(Counted):
    def pivoted_cholesky(self, rank, **options):
        return gpucur.nystrom(self.tensor, rank, rng=0).factor


X = torch.randn(2500, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
y, K = torch.sin(X[:, 0]), torch.exp(-(torch.cdist(X, X) ** 2) / 8)
exact = torch.linalg.solve(K + 0.01 * torch.eye(len(K)), y)
products = {}
with gpytorch.settings.max_preconditioner_size(200), gpytorch.settings.cg_tolerance(1e-4):
    for name, kind in (("GPyTorch's own", Counted), ("gpucur's", Preconditioned)):
        Counted.products = 0
        solved = kind(K).add_diagonal(torch.tensor(0.01)).solve(y)
        products[kind] = Counted.products
        print(f"{name} preconditioner, of rank 200: {Counted.products} products")
        assert (solved - exact).norm() < 0.01 * exact.norm()
assert products[Preconditioned] < products[Counted]
