"""What a user would do with SciPy alone."""

import numpy as np
import scipy.linalg
from scipy.linalg.interpolative import interp_decomp


def _qr_order(X, rank):
    return scipy.linalg.qr(X, mode="r", pivoting=True)[1][:rank]


def _lu_order(X):
    return np.argsort(scipy.linalg.lu(X, p_indices=True)[0])[: X.shape[1]]


def pivoted_qr(A, rank):
    """Columns by pivoted QR of A, and rows by pivoted QR of those columns."""
    columns = _qr_order(A, rank)
    return columns, _qr_order(A[:, columns].T, rank)


def deim(U, Vh, rank):
    return _lu_order(Vh[:rank].T), _lu_order(U[:, :rank])


def scipy_cur(A, rank):
    columns = interp_decomp(A, rank, rng=np.random.default_rng(0))[0][:rank]
    C = A[:, columns]
    R = A[_qr_order(C.T, rank)]
    return C, np.linalg.pinv(C) @ A @ np.linalg.pinv(R), R


def cur_error(A, columns, rows):
    """The Frobenius error with the best core for these indices."""
    Qc, Qr = np.linalg.qr(A[:, columns])[0], np.linalg.qr(A[rows].conj().T)[0]
    return np.linalg.norm(A - Qc @ (Qc.conj().T @ A @ Qr) @ Qr.conj().T)
