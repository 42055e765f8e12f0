"""`save` and `load`."""

import os
import tokenize
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Backend, backend_of, entry_point, is_array, on_host
from gpucur.inputs.conversion import fetch
from gpucur.inputs.operands import has_double
from gpucur.models import Regression
from gpucur.results import CUR, Approximation, Interpolative, LowRank, Nystrom
from gpucur.storage import archive, frames, landmarks, models
from gpucur.storage.arrays import Reader
from gpucur.storage.precision import warn_if_spoilt
from gpucur.typing import Shaped

#: What a decomposition to a tolerance adds.
_VERDICT = {"_effective_rank": "", "_converged": ""}
#: What one of a standardised matrix adds.
_UNITS = {"means": "n", "scales": "n"}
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
            **_UNITS,
            **_VERDICT,
        },
        ("method", "core", "swaps"),
    ),
    Interpolative: (
        {"indices": "k", "_skeleton": "mk", "_coefficients": "kn", **_UNITS, **_VERDICT},
        ("axis", "method", "swaps"),
    ),
    LowRank: ({"_U": "mk", "S": "k", "_Vh": "kn"}, ()),
    Nystrom: (
        {
            "factor": "nk",
            "trace_error": "",
            "_mixer": "kc",
            "_diagonal": "n",
            "_present": "n",
            **_VERDICT,
        },
        ("method", "core"),
    ),
}
_OPTIONAL = ("blocks", "_diagonal", "_present", *_UNITS, *_VERDICT)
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

    kind = next((kind for kind in (*_LAYOUTS, Regression) if isinstance(result, kind)), None)
    if kind is None:
        raise TypeError(
            f"Cannot save a {type(result).__name__}. Pass the path, and then the result of a "
            "decomposition."
        )

    arrays: dict[str, Any] = {}
    header = {"type": kind.__name__, "frame": frames.encode_frame(result._frame, arrays)}
    header |= (
        models.encode(result, arrays)
        if isinstance(result, Regression)
        else _encode(result, kind, arrays)
    )
    archive.write(Path(path), header, arrays)


def _encode(result: Approximation, kind: type, arrays: dict[str, Any]) -> dict[str, Any]:
    shapes, fields = _LAYOUTS[kind]
    held = {name.lstrip("_"): getattr(result, name) for name in shapes}
    arrays.update(
        {name: np.asarray(on_host(fetch(X))) for name, X in held.items() if X is not None}
    )
    header = {name: getattr(result, name) for name in fields}
    if isinstance(result, Nystrom) and result._packing and result._packing.wraps(None):
        warnings.warn(
            "A file does not hold an operator's pytrees, so the loaded result takes plain vectors. "
            "To keep them, pickle the result.",
            stacklevel=4,
        )
    return header | (
        landmarks.encode(result._landmarks, arrays) if isinstance(result, Nystrom) else {}
    )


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
    result: CUR | Interpolative | Nystrom | LowRank | Regression
    with Path(path).open("rb") as file:
        try:
            header, arrays = archive.read(file)
            result = backend.place(_decode(header, dict(arrays), backend), like)
        except archive.Newer as error:
            raise ValueError(str(error)) from None
        except _DAMAGE as error:
            reason = f"it lacks or misnames {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is damaged or is not a gpucur result: {reason}. "
                "Pass a whole file that gpucur.save wrote."
            ) from error
    if not has_double(backend) and any(X.dtype.char in "dD" for X in arrays.values()):
        warn_if_spoilt(result, _decode(header, arrays, NUMPY))
    return result  # type: ignore[no-any-return]


def _decode(header: dict[str, Any], arrays: dict[str, Any], backend: Backend) -> Any:
    reader = Reader(arrays, backend)
    if header["type"] == "Regression":
        return models.decode(header, reader)
    kind = {kind.__name__: kind for kind in _LAYOUTS}[header["type"]]
    shapes, fields = _LAYOUTS[kind]
    if kind is Interpolative and {"columns": False, "rows": True}[header["axis"]]:
        shapes = shapes | {"_skeleton": "kn", "_coefficients": "mk"}
    values = {name: header[name] for name in fields}
    if not all(value is None or isinstance(value, str | int) for value in values.values()):
        raise ValueError("its header holds a value of the wrong type")
    for name, letters in shapes.items():
        values[name] = reader.read(name.lstrip("_"), letters, name in _OPTIONAL)
    inner = reader.sizes.get("m", reader.sizes["n"]), reader.sizes["n"]
    frame = frames.decode_frame(header["frame"], arrays, inner, backend)
    m, n = frame.shape(inner)
    if kind is Nystrom:
        indices = reader.read("indices", "c", "kernel" in header or header["method"] == "sketch")
        values["_landmarks"] = landmarks.decode(header, arrays, indices, n, frame, values["_mixer"])
    reader.require_below("col_indices", n)
    reader.require_below("row_indices", m)
    reader.require_below("indices", m if header.get("axis") == "rows" else n)
    reader.require_below("effective_rank", min(m, n) + 1)
    return kind(**values, _frame=frame)
