"""Test doubles of cuBLAS, cuSOLVER, Thrust, cuRAND and cuFFT. Arguments are in the real order."""

import ctypes
import functools
import math

import numpy as np
import scipy.linalg

from tests.cupy.standin.runtime import answer, calls, matrix, products, provide, vector

#: CUDA's numbers for data types, and for the compute type that is TF32.
TYPES, _TF32 = {0: "f", 1: "d", 4: "F", 5: "D"}, 77


def applied(operation, X):
    return (X, X.T, X.T.conj())[operation]


def _product(dtype, operations, m, n, k, A, B, C, compute=None):
    """Each matrix is an address and a stride."""
    left, right = (
        applied(operation, matrix(address, dtype, *shape[:: -1 if operation else 1], stride))
        for operation, (address, stride), shape in zip(
            operations, (A, B), ((m, k), (k, n)), strict=True
        )
    )
    if compute == _TF32 and dtype == "f":
        left, right = ((X.view("u4") & 0xFFFFE000).view("f") for X in (left, right))
    products.append(((m, n, k), np.dtype(dtype)))
    matrix(C[0], dtype, m, n, C[1])[:] = left @ right


def _gemm(_, ta, tb, m, n, k, alpha, a, kind, lda, b, _b, ldb, beta, c, _c, ldc, compute, *rest):
    _product(TYPES[kind], (ta, tb), m, n, k, (a, lda), (b, ldb), (c, ldc), compute)


def _strided_gemm(
    _,
    ta,
    tb,
    m,
    n,
    k,
    alpha,
    a,
    kind,
    lda,
    sa,
    b,
    _b,
    ldb,
    sb,
    beta,
    c,
    _c,
    ldc,
    sc,
    count,
    compute,
    *rest,
):
    for i in np.dtype(TYPES[kind]).itemsize * np.arange(count):
        operands = (a + i * sa, lda), (b + i * sb, ldb), (c + i * sc, ldc)
        _product(TYPES[kind], (ta, tb), m, n, k, *operands, compute)


def _eigh(dtype, lower, n, a, lda, w, status):
    A, values = matrix(a, dtype, n, n, lda), vector(w, dtype.lower(), n)
    finite = np.isfinite(A).all()
    values[:], A[:] = np.linalg.eigh(A, "L" if lower else "U") if finite else (np.nan, np.nan)
    vector(status, "i", 1)[0] = not finite


def _svd(A, full):
    finite = np.isfinite(A).all()
    return (X if finite else X * np.nan for X in np.linalg.svd(np.nan_to_num(A * finite), full))


class _Routines:
    """Those whose names begin with a letter for the dtype."""

    def __init__(self, dtype):
        self.dtype, self.bytes = dtype, np.dtype(dtype).itemsize

    def at(self, address, rows, columns, stride):
        return matrix(address, self.dtype, rows, columns, stride)

    def lapack(self, name):
        return scipy.linalg.get_lapack_funcs(name, dtype=np.dtype(self.dtype))

    def gemm(self, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        _product(self.dtype, (ta, tb), m, n, k, (a, lda), (b, ldb), (c, ldc))

    def gemmBatched(self, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
        for x, y, z in zip(*(vector(table, "L", count) for table in (a, b, c)), strict=True):
            _product(self.dtype, (ta, tb), m, n, k, (x, lda), (y, ldb), (z, ldc))

    def trsm(self, _, side, upper, operation, unit, m, n, alpha, a, lda, b, ldb):
        B, solve = (
            self.at(b, m, n, ldb),
            scipy.linalg.get_blas_funcs("trsm", dtype=np.dtype(self.dtype)),
        )
        B[:] = solve(1, self.at(a, m, m, lda), B, lower=not upper, trans_a=operation, diag=unit)

    def trsmBatched(self, *arguments):
        *first, a, lda, b, ldb, count = arguments
        for x, y in zip(vector(a, "L", count), vector(b, "L", count), strict=True):
            self.trsm(*first, x, lda, y, ldb)

    def potrf(self, _, upper, n, a, lda, work, size, status):
        A = self.at(a, n, n, lda)
        A[:], vector(status, "i", 1)[0] = self.lapack("potrf")(A, lower=not upper, clean=False)

    def potrfBatched(self, _, upper, n, a, lda, status, count):
        for i, address in enumerate(vector(a, "L", count)):
            self.potrf(_, upper, n, address, lda, 0, 0, status + 4 * i)

    def getrf(self, _, m, n, a, lda, work, swaps, status):
        A = self.at(a, m, n, lda)
        A[:], found, vector(status, "i", 1)[0] = self.lapack("getrf")(A)
        vector(swaps, "i", min(m, n))[:] = found + 1

    def getrfBatched(self, _, n, a, lda, swaps, status, count):
        for i, address in enumerate(vector(a, "L", count)):
            self.getrf(_, n, n, address, lda, 0, swaps + 4 * n * i, status + 4 * i)

    def getrsBatched(self, _, operation, n, sides, a, lda, swaps, b, ldb, status, count):
        pivots = vector(swaps, "i", n * count).reshape(count, n) - 1
        for x, own, y in zip(vector(a, "L", count), pivots, vector(b, "L", count), strict=True):
            B = self.at(y, n, sides, ldb)
            B[:] = self.lapack("getrs")(self.at(x, n, n, lda), own, B, trans=operation)[0]
        ctypes.c_int.from_address(status).value = 0

    def geqrf(self, _, m, n, a, lda, scales, work, size, status):
        A = self.at(a, m, n, lda)
        A[:], vector(scales, self.dtype, min(m, n))[:], _, vector(status, "i", 1)[0] = self.lapack(
            "geqrf"
        )(A)

    def orgqr(self, _, m, n, k, a, lda, scales, work, size, status):
        A = self.at(a, m, n, lda)
        A[:], _, vector(status, "i", 1)[0] = self.lapack("orgqr")(A, vector(scales, self.dtype, k))

    def gesvd(self, _, left, right, m, n, a, lda, s, u, ldu, vh, ldvh, work, size, more, status):
        U, vector(s, self.dtype.lower(), n)[:], Vh = _svd(self.at(a, m, n, lda), left == ord("A"))
        vector(status, "i", 1)[0] = 0
        if left != ord("N"):
            self.at(u, *U.shape, ldu)[:], self.at(vh, n, n, ldvh)[:] = U, Vh

    def gesvdjBatched(
        self, _, job, m, n, a, lda, s, u, ldu, v, ldv, work, size, status, options, count
    ):
        values = vector(s, self.dtype.lower(), count * min(m, n)).reshape(count, -1)
        vector(status, "i", count)[:] = 0
        for i in range(count):
            U, values[i], Vh = _svd(self.at(a + i * self.bytes * lda * n, m, n, lda), True)
            self.at(u + i * self.bytes * ldu * m, m, m, ldu)[:] = U
            self.at(v + i * self.bytes * ldv * n, n, n, ldv)[:] = Vh.T.conj()

    def syevjBatched(self, _, job, upper, n, a, lda, w, work, size, status, options, count):
        for i in range(count):
            values = w + i * n * np.dtype(self.dtype.lower()).itemsize
            _eigh(
                self.dtype, not upper, n, a + i * self.bytes * lda * n, lda, values, status + 4 * i
            )

    ungqr, heevjBatched = orgqr, syevjBatched


class _Generator:
    """Like CuPy's, it belongs to the device on which it was made."""

    def __init__(self, cupy, seed):
        self._cupy, self._device, self._host = (
            cupy,
            cupy.cuda.Device().id,
            np.random.default_rng(seed),
        )
        calls["seed"] += 1

    def _draw(self, name, size=None, dtype=float):
        assert self._cupy.cuda.Device().id == self._device, "this generator is on another device"
        return self._cupy.asarray(getattr(self._host, name)(size, dtype=dtype))

    random = functools.partialmethod(_draw, "random")
    standard_normal = functools.partialmethod(_draw, "standard_normal")


def _install_sorting(thrust):
    def held(address, dtype, shape):
        return vector(address, dtype, math.prod(shape)).reshape(shape)

    def argsort(dtype, out, values, keys, shape):
        held(out, np.intp, shape)[:] = np.argsort(held(values, dtype, shape), kind="stable")

    def lexsort(dtype, out, keys, count, size):
        held(out, np.intp, [size])[:] = np.lexsort(held(keys, dtype, [count, size]))

    provide(thrust, "argsort", argsort)
    provide(thrust, "lexsort", lexsort)
    provide(thrust, "sort", lambda dtype, values, keys, shape: held(values, dtype, shape).sort())


def install():
    import cupy
    from cupy_backends.cuda.libs import cublas, cusolver

    for library in (cublas, cusolver):
        answer(library, 1, "create destroy setStream")
    for name in ("Params", "SyevjInfo", "GesvdjInfo"):
        answer(cusolver, 1, f"create{name} destroy{name}")
    answer(cusolver, (8, 8), "xsyevd_bufferSize")
    provide(cublas, "gemmEx", _gemm)
    provide(cublas, "gemmStridedBatchedEx", _strided_gemm)

    def syevd(_, options, job, upper, n, kind, a, lda, _w, w, *rest):
        _eigh(TYPES[kind], not upper, n, a, lda, w, rest[-1])

    provide(cusolver, "xsyevd", syevd)
    for letter, dtype in zip("sdcz", "fdFD", strict=True):
        for name in vars(_Routines):
            for library in (cublas, cusolver):
                if hasattr(library, letter + name):
                    provide(library, letter + name, getattr(_Routines(dtype), name))
                    answer(library, 8, f"{letter}{name}_bufferSize")
    _install_sorting(cupy.cuda.thrust)
    cupy.random.Philox4x3210 = lambda seed: seed
    cupy.random.Generator = cupy.random.default_rng = functools.partial(_Generator, cupy)
    cupy.fft.fft = lambda X, *rest, **options: cupy.asarray(np.fft.fft(X.get(), *rest, **options))
