"""`save` and `load`."""

import os
import tokenize
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Backend, backend_of, entry_point, is_array
from gpucur.inputs.conversion import fetched
from gpucur.results import CUR, Approximation, Interpolative, LowRank, Nystrom, Regression
from gpucur.storage import archive, frames, kernels
from gpucur.typing import Shaped

#: For each type: its arrays, with a letter for each axis after the batch's; and its other fields.
#: In the file, names have no leading underscore.
_LAYOUTS: dict[type, tuple[dict[str, str], tuple[str, ...]]] = {
    CUR: (
        {
            "col_indices": "c",
            "row_indices": "r",
            "_C": "mc",
            "U": "cr",
            "_R": "rn",
            "_column_basis": "mp",
            "_middle": "pq",
            "_row_basis": "qn",
            "_row_predictor": "cq",
            "_column_predictor": "pr",
            "blocks": "g",
        },
        ("method", "core", "swaps"),
    ),
    Interpolative: (
        {"indices": "k", "_skeleton": "mk", "_coefficients": "kn"},
        ("axis", "method", "swaps"),
    ),
    LowRank: ({"_U": "mk", "S": "k", "_Vh": "kn"}, ()),
    Nystrom: (
        {
            "indices": "c",
            "factor": "nk",
            "trace_error": "",
            "_mixer": "kc",
            "_diagonal": "n",
            "_present": "n",
        },
        ("method", "core"),
    ),
    Regression: (
        {
            "indices": "c",
            "converged": "",
            "_coefficients": "tp",
            "_spread": "kk",
            "_log_likelihood": "",
            "_mixer": "kc",
        },
        ("method", "exact", "_size", "_vector"),
    ),
}
_INDICES = ("col_indices", "row_indices", "indices", "blocks")
_FLAGS = ("_present", "converged")
_OPTIONAL = ("blocks", "_diagonal", "_present")
#: What zipfile, json, NumPy and pandas raise for content that they cannot take.
_DAMAGE = (
    zipfile.BadZipFile,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
)


@entry_point
def save(path: str | os.PathLike[str], result: Approximation | Regression) -> None:
    """Write a result to one .npz file, with no pickle in it. The path is used as it is given.

    The file is replaced in one step, so a save that fails leaves the old one whole.

    Examples
    --------
    >>> import gpucur, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "f.npz")
    ...     gpucur.save(path, gpucur.cur([[1.0, 2.0], [2.0, 4.0]], 1))
    ...     gpucur.load(path).to_dense()
    array([[1., 2.],
           [2., 4.]])
    """

    kind = next((kind for kind in _LAYOUTS if isinstance(result, kind)), None)
    if kind is None:
        raise TypeError(
            f"Cannot save a {type(result).__name__}. Pass the path, and then the result of a "
            "decomposition."
        )

    def to_host(X: Any) -> Any:
        return np.asarray(result._backend.to_host(fetched(X)))

    shapes, fields = _LAYOUTS[kind]
    held = {name.lstrip("_"): getattr(result, name) for name in shapes}
    arrays = {name: to_host(X) for name, X in held.items() if X is not None}
    header = {"type": kind.__name__, **{name.lstrip("_"): getattr(result, name) for name in fields}}
    header["frame"] = frames.encode_frame(result._frame, arrays)
    if isinstance(result, Nystrom | Regression) and result._landmarks is not None:
        header["kernel"] = kernels.encode(result._landmarks, arrays, to_host)
        header["points"] = result.indices is None
    if isinstance(result, Regression) and result._support is not None:
        kernels.encode_points(result._support, "support", arrays, to_host)
    archive.write(Path(path), header, arrays)


@entry_point
def load(
    path: str | os.PathLike[str], *, like: Shaped | None = None
) -> CUR | Interpolative | Nystrom | LowRank | Regression:
    """Read what `save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
    like : array, optional
        The result's arrays get this one's library and device; by default NumPy's.

    Returns
    -------
    CUR, Interpolative, Nystrom, LowRank or Regression

    Raises
    ------
    ValueError
        If the file is damaged, is not gpucur's, or is from a newer release.
    """
    if like is not None and not is_array(like):
        raise TypeError(
            f"like must be an array, got {like!r}. Pass one of the library to load onto."
        )
    backend = NUMPY if like is None else backend_of(like)
    with Path(path).open("rb") as file:
        try:
            result: CUR | Interpolative | Nystrom | LowRank | Regression = _decoded(
                *archive.read(file), backend
            )
            return backend.placed(result, like)
        except archive.Newer as error:
            raise ValueError(str(error)) from None
        except _DAMAGE as error:
            reason = f"it lacks or misnames {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is damaged or is not a gpucur result: {reason}. "
                "Pass a whole file that gpucur.save wrote."
            ) from error


def _decoded(header: dict[str, Any], arrays: dict[str, Any], backend: Backend) -> Any:
    kind = {kind.__name__: kind for kind in _LAYOUTS}[header["type"]]
    shapes, fields = _LAYOUTS[kind]
    if kind is Interpolative and {"columns": False, "rows": True}[header["axis"]]:
        shapes = shapes | {"_skeleton": "kn", "_coefficients": "mk"}
    values = {name: header[name.lstrip("_")] for name in fields}
    if not all(value is None or isinstance(value, str | int) for value in values.values()):
        raise ValueError("its header holds a value of the wrong type")
    sizes: dict[str, Any] = {}
    for name, letters in shapes.items():
        if name == "indices" and name not in arrays and "kernel" in header:
            values[name] = None  # The landmarks were given as points.
        elif name not in _OPTIONAL or name.lstrip("_") in arrays:
            array = _checked(arrays[name.lstrip("_")], name, letters, sizes)
            index = backend.default_dtype("indexing") if name in _INDICES else None
            values[name] = backend.asarray(array, index)
    if kind is Regression:
        sizes["n"] = header["size"]
        if sizes["t"] != sizes["n" if header["exact"] else "c"]:
            raise ValueError("its coefficients do not fit its landmarks")
    frame = frames.decode_frame(
        header["frame"], arrays, (sizes.get("m", sizes["n"]), sizes["n"]), backend
    )
    m, n = frame.shape((sizes.get("m", sizes["n"]), sizes["n"]))
    limits = {
        "col_indices": n,
        "row_indices": m,
        "indices": m if header.get("axis") == "rows" else n,
    }
    for name in limits.keys() & shapes.keys() & arrays.keys():
        if arrays[name].min() < 0 or arrays[name].max() >= limits[name]:
            raise ValueError(f"its {name} are out of range")
    if kind in (Nystrom, Regression):
        values["_landmarks"] = None
        if "kernel" in header:
            dtype = values["_mixer"].dtype
            values["_landmarks"] = kernels.decode(header["kernel"], arrays, backend, dtype)
            if header.get("exact"):
                points = kernels.decode_points(header["kernel"], "support", arrays, n, backend)
                values["_support"] = values["_landmarks"].on(points, None)
    return kind(**values, _frame=frame)


def _checked(array: Any, name: str, letters: str, sizes: dict[str, Any]) -> Any:
    """`array`, if its dtype suits it and its shape agrees with the `sizes` seen so far."""
    cut = array.ndim - len(letters)
    found = dict(zip(("batch", *letters), (array.shape[:cut], *array.shape[cut:]), strict=False))
    square = letters != "kk" or array.shape[-2:-1] == array.shape[-1:]
    agrees = (
        square
        and cut >= 0
        and all(sizes.setdefault(key, size) == size for key, size in found.items())
    )
    codes = dict.fromkeys(_INDICES, "ilq") | dict.fromkeys(_FLAGS, "?")
    if not agrees or not array.size or array.dtype.char not in codes.get(name, "fdFD"):
        raise ValueError(f"{name.lstrip('_')} has shape {array.shape} and dtype {array.dtype}")
    return array
