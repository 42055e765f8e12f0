"""One .npz file of plain arrays and a JSON header: written atomically, and read with distrust."""

import contextlib
import json
import math
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 3
_FORMAT = "gpucur"
_NEWER_KERNELS = ("constant", "periodic", "rational_quadratic")
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class Newer(ValueError):
    """The file is of a format version that this release does not know."""


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace `path` in one step, once the whole file is on disk."""
    text = json.dumps(
        {"format": _FORMAT, "version": _least_version(header), "arrays": sorted(arrays), **header}
    )
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it first.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _least_version(part: Any) -> int:
    """So that older releases can open whatever they understand."""
    if isinstance(part, list):
        return max(map(_least_version, part), default=1)
    if not isinstance(part, dict):
        return 1
    if part.get("type") == "Regression" or part.keys() & {"terms", "places", "gates", "sources"}:
        return 3
    if part.get("type") == "Nystrom" and part["method"] == "sketch":
        return 3
    if "name" in part and (part["name"] in _NEWER_KERNELS or "amplitude" in part.get("values", ())):
        return 3
    newer = (
        part.get("kind") == "names" or part.get("points") or part.keys() & {"seconds", "features"}
    )
    return max(2 if newer else 1, _least_version(list(part.values())))


def read(file: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. Nothing larger than the file itself is ever allocated."""
    with zipfile.ZipFile(file) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if "header" not in entries:
            raise ValueError("it has no header, so gpucur.save did not write it")
        size = os.fstat(file.fileno()).st_size
        header = json.loads(_array(archive, entries.pop("header"), size).tobytes())
        if (
            header["format"] != _FORMAT
            or type(header["version"]) is not int
            or header["version"] < 1
        ):
            raise ValueError("its header is not gpucur's")
        if header["version"] > VERSION:
            raise Newer(
                f"{file.name} has format version {header['version']}, and this gpucur reads up to "
                f"{VERSION}. Run: pip install --upgrade gpucur"
            )
        for name in set(header.get("arrays", ())) - set(entries):
            raise KeyError(name)
        if sum(entry.file_size for entry in entries.values()) > size:
            raise ValueError("it declares more data than it holds")
        return header, {name: _array(archive, entry, size) for name, entry in entries.items()}


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, most: int) -> Any:
    if entry.compress_type != zipfile.ZIP_STORED or entry.file_size > most:
        raise ValueError(
            f"{entry.filename} is compressed, or declares more data than the file holds"
        )
    with archive.open(entry) as member:
        # Reading to the end compares the checksum, so that NumPy's parser never meets damage.
        while member.read(2**20):
            pass
        member.seek(0)
        shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(member)](member)
        if dtype.kind not in "biufcmM":
            raise ValueError(f"{entry.filename} has dtype {dtype}")
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError(f"{entry.filename} declares shape {shape}, which is not what it holds")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
