"""A regression, as JSON and plain arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucur.backends import on_host
from gpucur.inputs.operands import from_host
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks
from gpucur.matrices.frame import Axis
from gpucur.models import Regression
from gpucur.models.data import Data
from gpucur.models.exact import Exact
from gpucur.models.fit import Fit
from gpucur.models.fitting import Options
from gpucur.models.landmarks import OnLandmarks
from gpucur.models.neighbours.model import WithNeighbours, arrange
from gpucur.models.posterior import Posterior
from gpucur.models.targets import Record, checksum_of
from gpucur.storage import frames, labels, landmarks
from gpucur.storage.arrays import Reader


def encode(model: Regression, arrays: dict[str, Any]) -> dict[str, Any]:
    targets = model._targets
    held = model._posterior.arrays()
    held |= {"shift": model.shift, "present": model._present, "checksum": targets.checksum}
    if (support := held.pop("support", None)) is not None:
        landmarks.encode_points(support, "support", arrays)
    arrays.update({name: np.asarray(on_host(X)) for name, X in held.items() if X is not None})
    facts = {
        "method": model.method,
        "size": targets.size,
        "vector": targets.vector,
        "precision": model._precision,
        "targets": frames.encode_labels(targets.names, "targets", arrays, needed=False),
    }
    return facts | model._options._asdict() | landmarks.encode(model._fit.landmarks, arrays)


def decode(header: dict[str, Any], reader: Reader) -> Regression:
    backend, arrays, read = reader.backend, reader.arrays, reader.read
    options = Options(**{name: header[name] for name in Options._fields if name in header})
    facts = header["method"], header["size"], header["vector"], options.neighbors, options.exact
    if tuple(map(type, facts)) != (str, int, bool, int, bool):
        raise ValueError("its header holds a value of the wrong type")
    n = reader.sizes["n"] = header["size"]
    mixer = read("mixer", "kc")
    indices = read("indices", "c", "kernel" in header)
    reader.sizes |= {"s": reader.sizes["k"] + bool(options.intercept), "1": 1}
    reader.require_below("indices", n)
    if header["version"] < 3:
        _migrate(arrays, options)
    frame = frames.decode_frame(header["frame"], arrays, (n, n), backend)
    fit = Fit(
        landmarks.decode(header, arrays, indices, n, frame, mixer),
        mixer,
        read("coefficients", "cp"),
        read("intercept", "1p"),
        read("spread", "ss"),
        read("log_likelihood", ""),
        read("misfit", "p", True),
        read("expected", "", True),
        read("converged", ""),
    )
    shift = from_host(arrays["shift"], backend) if "shift" in arrays else None
    if shift is not None and np.broadcast_shapes(shift.shape, (*mixer.shape[:-2], n))[-1] != n:
        raise ValueError("its shift does not fit its points")
    precision = min(header.get("precision", 8), backend.item_bytes(backend.real_dtype(mixer.dtype)))
    return Regression(
        _posterior(fit, options, header, reader),
        shift,
        read("present", "n", True),
        _record(header, reader),
        method=header["method"],
        _options=options,
        _precision=precision,
        _frame=frame,
    )


def _record(header: dict[str, Any], reader: Reader) -> Record:
    checksum = reader.read("checksum", "p", True)
    names = None
    if checksum is None and "y" in reader.arrays:
        checksum = checksum_of(reader.read("y", "np"), 0)
    if described := header.get("targets"):
        names = labels.decode(described["labels"], reader.arrays)
        if len(names) != reader.sizes["p"]:
            raise ValueError("the labels of its targets do not fit them")
    return Record(checksum, header["size"], header["vector"], Axis(labels=names))


def _migrate(arrays: dict[str, Any], options: Options) -> None:
    """Format 2 had no intercept, and an exact model's coefficients were its dual weights."""
    coefficients = arrays["coefficients"]
    arrays["intercept"] = arrays["dual_intercept"] = np.zeros_like(coefficients[..., :1, :])
    if options.exact:
        shape = (*coefficients.shape[:-2], arrays["mixer"].shape[-1], coefficients.shape[-1])
        arrays["dual"], arrays["coefficients"] = coefficients, np.zeros(shape, coefficients.dtype)


def _posterior(fit: Fit, options: Options, header: dict[str, Any], reader: Reader) -> Posterior:
    model: Posterior = OnLandmarks(fit)
    if not (options.exact or options.neighbors):
        return model
    read = reader.read
    support = _support(fit.landmarks, header, reader)
    data = None
    if "y" in reader.arrays or options.neighbors:
        data = Data(read("y", "np"), read("shifts", "n"), read("counted", "n", True))
    if options.neighbors and data is not None:
        arrays = support.matrix, fit.landmarks, fit.mixer, data
        local, sites = reader.backend.run(arrange, *arrays, constant=fit.has_intercept)
        model = WithNeighbours(fit, read("weights", "kp"), local, data, sites, options.neighbors)
    if options.exact:
        model = Exact(model, support, read("dual", "np"), read("dual_intercept", "1p"), data)
    return model


def _support(chosen: Landmarks, header: dict[str, Any], reader: Reader) -> Landmarks:
    """All the points of the fit."""
    if "kernel" not in header:
        return replace(chosen, indices=None)
    n = reader.sizes["n"]
    X = landmarks.decode_points(header["kernel"], "support", reader.arrays, n, reader.backend)
    return PointLandmarks(None, chosen.matrix.on(X))
