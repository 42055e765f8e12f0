"""A regression, as JSON and plain arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucur.backends import on_host
from gpucur.inputs.operands import from_host
from gpucur.kernel_matrices.landmarks import PointLandmarks
from gpucur.models import Regression
from gpucur.models.data import Data
from gpucur.models.fit import Fit, Options, Solution
from gpucur.models.neighbours import Neighbourhood
from gpucur.models.updating import training_set
from gpucur.storage import frames, landmarks
from gpucur.storage.arrays import Reader

_OPTIONAL = {"misfit": "p", "expected": "", "weights": "kp"}


def encode(model: Regression, arrays: dict[str, Any]) -> dict[str, Any]:
    fit, solution = model._fit, model._fit.solution
    names = (
        "mixer",
        "coefficients",
        "intercept",
        "spread",
        "log_likelihood",
        "converged",
        *_OPTIONAL,
    )
    held = {name: getattr(fit, name) for name in names} | {
        "shift": model.shift,
        "present": model._present,
    }
    data = None if solution is None else solution.data
    if solution is not None:
        held |= {"dual": solution.dual, "dual_intercept": solution.intercept}
    if fit.local is not None:
        (K, data), held["order"] = training_set(fit), fit.local.order
        landmarks.encode_points(K.down.array, "support", arrays)
    elif solution is not None and isinstance(solution.support, PointLandmarks):
        landmarks.encode_points(solution.support.own.down.array, "support", arrays)
    if data is not None:
        shifts = fit.backend.xp.broadcast_to(data.shifts, data.y.shape[:-1])
        held |= {"y": data.y, "shifts": shifts, "counted": data.present}
    arrays.update({name: np.asarray(on_host(X)) for name, X in held.items() if X is not None})
    facts = {
        "method": model.method,
        "size": model._size,
        "vector": model._vector,
        "precision": model._precision,
    }
    return facts | fit.options._asdict() | landmarks.encode(fit.landmarks, arrays)


def decode(header: dict[str, Any], reader: Reader) -> Regression:
    backend, arrays, read = reader.backend, reader.arrays, reader.read
    options = Options(**{name: header[name] for name in Options._fields if name in header})
    facts = header["method"], header["size"], header["vector"], options.neighbors, options.exact
    if tuple(map(type, facts)) != (str, int, bool, int, bool):
        raise ValueError("its header holds a value of the wrong type")
    n = reader.sizes["n"] = header["size"]
    mixer, indices = read("mixer", "kc"), read("indices", "c", "kernel" in header)
    reader.sizes["s"] = reader.sizes["k"] + bool(options.intercept)
    reader.require_below("indices", n)
    if header["version"] < 3:
        _migrate(arrays, options)
    frame = frames.decode_frame(header["frame"], arrays, (n, n), backend)
    chosen: Any = landmarks.decode(header, arrays, indices, n, frame, mixer)
    reader.sizes["1"] = 1
    fit = Fit(
        chosen,
        mixer,
        read("coefficients", "cp"),
        read("intercept", "1p"),
        read("spread", "ss"),
        read("log_likelihood", ""),
        converged=read("converged", ""),
        options=options,
        **{name: read(name, letters, True) for name, letters in _OPTIONAL.items()},
    )
    if options.exact or options.neighbors:
        fit = _with_points(fit, header, reader)
    shift = from_host(arrays["shift"], backend) if "shift" in arrays else None
    if shift is not None and np.broadcast_shapes(shift.shape, (*mixer.shape[:-2], n))[-1] != n:
        raise ValueError("its shift does not fit its points")
    precision = min(header.get("precision", 8), backend.item_bytes(backend.real_dtype(mixer.dtype)))
    fields: dict[str, Any] = {"method": header["method"], "_size": n, "_vector": header["vector"]}
    fields |= {"_present": read("present", "n", True), "_precision": precision, "_frame": frame}
    return Regression(fit, shift, **fields)


def _migrate(arrays: dict[str, Any], options: Options) -> None:
    """Format 2 had no intercept, and an exact model's coefficients were its dual weights."""
    coefficients = arrays["coefficients"]
    arrays["intercept"] = arrays["dual_intercept"] = np.zeros_like(coefficients[..., :1, :])
    if options.exact:
        shape = (*coefficients.shape[:-2], arrays["mixer"].shape[-1], coefficients.shape[-1])
        arrays["dual"], arrays["coefficients"] = coefficients, np.zeros(shape, coefficients.dtype)


def _with_points(fit: Any, header: dict[str, Any], reader: Reader) -> Any:
    read, n, support, data = (
        reader.read,
        reader.sizes["n"],
        replace(fit.landmarks, indices=None),
        None,
    )
    if "kernel" in header:
        X = landmarks.decode_points(header["kernel"], "support", reader.arrays, n, reader.backend)
        support = PointLandmarks(None, fit.landmarks.own.on(X))
    if "y" in reader.arrays or fit.options.neighbors:
        shifts, counted = read("shifts", "n"), read("counted", "n", True)
        data = Data(read("y", "np"), shifts, shifts > 0 if counted is None else counted)
    if fit.options.exact:
        fit = replace(
            fit, solution=Solution(support, read("dual", "np"), read("dual_intercept", "1p"), data)
        )
    if fit.options.neighbors:
        assert data is not None
        order, _ = read("order", "n"), read("weights", "kp")
        reader.require_below("order", n)
        with reader.backend.context():
            local = Neighbourhood.of(
                support.own, fit.landmarks, fit.mixer, data, order, fit.options.intercept
            )
        fit = replace(fit, local=local)
    return fit
