"""Calls of g++, with their products kept between runs."""

import hashlib
import os
import subprocess
import uuid
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("GPUCUR_STANDIN_CACHE", HERE.parents[2] / "build" / "standin"))


def built(source, flags, suffix=".so", language="c++"):
    """The path of what g++ makes of `source`."""
    digest = hashlib.sha256("\0".join([source, *flags]).encode()).hexdigest()
    path = CACHE / f"{digest[:32]}{suffix}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = CACHE / uuid.uuid4().hex  # Other processes may be building the same.
        text = partial.with_suffix(".cpp")
        text.write_text(source)
        command = [
            "g++",
            "-std=c++17",
            "-fPIC",
            "-pipe",
            *flags,
            "-x",
            language,
            text,
            "-o",
            partial,
        ]
        done = subprocess.run(command, text=True, capture_output=True)
        text.unlink()
        if done.returncode:
            raise RuntimeError(f"g++ failed:\n{done.stderr[:2000]}")
        partial.replace(path)
    return path
