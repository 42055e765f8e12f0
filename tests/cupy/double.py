"""A strict test double of CuPy. It computes with NumPy on the CPU: nothing here touches a GPU.

It is built from the installed CuPy, so it lacks every name that CuPy lacks, and binds each call to
CuPy's real signature. It refuses NumPy arrays as operands, counts the waits for the device, and
counts the calls in which CuPy would loop over a batch.
"""

import collections
import contextlib
import dataclasses
import inspect
import operator
import re
import sys
import types

import cupy as real
import cupyx.scipy.linalg as real_scipy_linalg
import cupyx.scipy.sparse as real_sparse  # noqa: F401
import numpy as np
import scipy.linalg

from tests.cupy import host_shim

#: "waits", "launches" and "batch loops".
counts = collections.Counter()

# CuPy resolves this class lazily, through the module that the double replaces.
REAL_GENERATOR = real.random.Generator
COPIES_TO_DEVICE = {"array", "asarray"}
WAITS = {"nonzero", "flatnonzero", "argwhere", "unique", "pinv", "lstsq", "item", "tolist"}


@dataclasses.dataclass
class Device(contextlib.AbstractContextManager):
    id: int = 0
    mem_info = (16 * 10**9, 16 * 10**9)

    def __exit__(self, *error):
        return None


def to_numpy(x, host_allowed=False):
    if isinstance(x, ndarray):
        return x._values
    if isinstance(x, np.ndarray) and not host_allowed:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(x) in (list, tuple):
        return type(x)(to_numpy(item, host_allowed) for item in x)
    if isinstance(x, slice):
        return slice(*(None if i is None else operator.index(i) for i in (x.start, x.stop, x.step)))
    return x


def to_double(x):
    if isinstance(x, np.ndarray | np.generic):
        return ndarray(np.asarray(x))
    return tuple(map(to_double, x)) if isinstance(x, tuple | list) else x


def bind(function, *args, **kwargs):
    """Raise if the real function would not take these arguments."""
    if isinstance(function, real.ufunc):
        assert len(args) == function.nin
        assert set(kwargs) <= {"out", "dtype", "casting"}
        return
    try:
        signature = inspect.signature(function)
    except ValueError:
        # A compiled function has its signature in the first line of its docstring.
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        names = re.findall(r"(\w+)(?:=[^,]*)?(?:,|$)", listed)
        assert set(kwargs) <= set(names)
        assert "*" in listed or len(args) <= len(names)
        return
    signature.bind(*args, **kwargs)


def mirror(name, original, compute, receiver=()):
    def call(*args, **kwargs):
        bind(original, *receiver, *args, **kwargs)
        counts["waits"] += name in WAITS or (name == "where" and len(args) == 1)
        allowed = name in COPIES_TO_DEVICE
        args = to_numpy(args, allowed)
        kwargs = {key: to_numpy(value) for key, value in kwargs.items()}
        if name in ("qr", "svd") and args[0].ndim > 2:
            counts["batch loops"] += name == "qr" or max(args[0].shape[-2:]) > 32
        with np.errstate(all="ignore"):
            return to_double(compute(*args, **kwargs))

    call.__name__ = name
    return call


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    device = Device()

    def __init__(self, values):
        self._values = values

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        original, value = getattr(real.ndarray, name), getattr(self._values, name)
        if callable(value):
            return mirror(name, original, value, receiver=(self,))
        return to_double(value) if isinstance(value, np.ndarray) else value

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def _index(self, key):
        key = to_numpy(key)
        parts = key if isinstance(key, tuple) else (key,)
        counts["waits"] += any(getattr(part, "dtype", None) == np.bool_ for part in parts)
        return key

    def __getitem__(self, key):
        return to_double(self._values[self._index(key)])

    def __setitem__(self, key, value):
        self._values[self._index(key)] = to_numpy(value)

    def __len__(self):
        return len(self._values)


def _operator(name):
    def apply(self, *others):
        others = to_numpy(others)
        if not all(isinstance(x, np.ndarray | np.generic | int | float | complex) for x in others):
            return NotImplemented
        with np.errstate(all="ignore"):
            return to_double(getattr(self._values, name)(*others))

    return apply


def _conversion(name):
    def convert(self):
        counts["waits"] += 1
        return getattr(self._values, name)()

    return convert


_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
_OTHER = ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]
for _name in [*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHER]:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in ("bool", "int", "float", "complex"):
    setattr(ndarray, f"__{_name}__", _conversion(f"__{_name}__"))


class RawKernel:
    def __init__(self, *args):
        assert real.RawKernel.__doc__.startswith("RawKernel(str code, str name,")
        self.source, self.name = args

    def __call__(self, grid, block, arguments):
        counts["launches"] += 1
        host_shim.launch(self.source, self.name, grid, block, to_numpy(arguments))


class Generator:
    def __init__(self, seed):
        self._generator = np.random.default_rng(seed)

    def __getattr__(self, name):
        original = getattr(REAL_GENERATOR, name)
        return mirror(name, original, getattr(self._generator, name), receiver=(self,))


def asnumpy(x):
    counts["waits"] += 1
    return x._values.copy()


def cholesky(a):
    """CuPy ignores a failure, and returns what the buffer held."""
    L = np.tril(a)
    for item in np.ndindex(a.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            L[item] = np.linalg.cholesky(a[item])
    return L


def solve_triangular(a, b, *, lower, check_finite):
    """CuPy does not broadcast, and does not report a singular matrix."""
    assert (a.shape[:-1], a.dtype) == (b.shape[:-1], b.dtype)
    counts["waits"] += check_finite
    x = np.full_like(b, np.nan)
    for item in np.ndindex(a.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            x[item] = scipy.linalg.solve_triangular(
                a[item], b[item], lower=lower, check_finite=False
            )
    return x


def module_like(original, computing, **special):
    """The names that both CuPy's module and the one that computes for it have."""
    module = types.ModuleType(original.__name__)
    module.__path__ = []
    for name in dir(original):
        value = getattr(computing, name, None) if not name.startswith("_") else None
        theirs = getattr(original, name)
        if callable(value) and not isinstance(theirs, type):
            setattr(module, name, mirror(name, theirs, value))
        elif not name.startswith("_") and not isinstance(theirs, types.ModuleType):
            # Dtypes, constants, and the few functions that need no array.
            setattr(module, name, theirs)
    for name, value in special.items():
        assert hasattr(original, name), name
        setattr(module, name, value)
    sys.modules[module.__name__] = module
    return module


def install():
    """Put the double in the place of CuPy, for the rest of the process."""
    module_like(
        real_scipy_linalg,
        None,
        solve_triangular=mirror(
            "solve_triangular", real_scipy_linalg.solve_triangular, solve_triangular
        ),
    )
    cuda = module_like(real.cuda, None, Device=Device)
    cuda.device = module_like(real.cuda.device, None, Device=Device)
    return module_like(
        real,
        np,
        ndarray=ndarray,
        _environment=real._environment,
        asnumpy=asnumpy,
        RawKernel=RawKernel,
        cuda=cuda,
        fft=module_like(real.fft, np.fft),
        linalg=module_like(
            real.linalg, np.linalg, cholesky=mirror("cholesky", real.linalg.cholesky, cholesky)
        ),
        random=module_like(real.random, None, default_rng=Generator),
        __version__=real.__version__,
    )
