import ast
import functools
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

from gpucur import typing
from gpucur.kernels.named import KERNELS
from gpucur.matrices import overrides
from gpucur.selection import SELECTORS

ROOT = Path(__file__).parent.parent
LAYERS = [
    "sklearn",
    "scipy",
    "plot",
    "analysis",
    "storage",
    "models",
    "decompositions",
    "selection",
    "results",
    "linalg",
    "kernel_matrices",
    "kernels",
    "inputs",
    "matrices",
    "fused",
    "backends",
]
EXTRAS = {"jax", "cupy", "torch", "dask", "pandas", "sklearn", "matplotlib", "tqdm", "h5py", "zarr"}


@functools.cache
def imports():
    """For each module of the package, all that it imports, at any depth."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("gpucur/**/*.py")
    }
    found = {}
    for name, path in paths.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    options = (f"{node.module}.{alias.name}{end}" for end in ("", ".__init__"))
                    known = (m for m in (*options, f"{node.module}.__init__") if m in paths)
                    found[name].add(next(known, node.module))
    return found


def test_using_numpy_loads_no_extra():
    code = f"import sys, gpucur; gpucur.cur([[1, 2]], 1); assert not {EXTRAS} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_missing_extra_gives_its_install_command():
    code = f"""
import sys; sys.modules.update(dict.fromkeys({EXTRAS - {"jax", "cupy", "torch", "dask"}}))
import gpucur, pytest
for extra, call in [
    ("sklearn", lambda: gpucur.sklearn),
    ("plot", lambda: gpucur.plot.spectrum([[1]])),
    ("progress", lambda: gpucur.cur([[1]], 1, progress=True)),
    ("pandas", lambda: gpucur.load("tests/data/version1.npz")),
]:
    with pytest.raises(ImportError, match=rf'pip install "gpucur\\[{{extra}}]"'):
        call()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    banned = {f"gpucur.{name}" for name in LAYERS[: LAYERS.index(layer)]}
    if layer not in ("fused", "backends"):
        banned |= {"jax", "cupy", "torch"}
    for module, imported in imports().items():
        if module.split(".")[1] == layer:
            assert not [m for m in imported for name in banned if f"{m}.".startswith(f"{name}.")], (
                module
            )


def test_there_is_no_import_cycle():
    graph = imports() | {"gpucur.__init__": set()}  # It names what loads late, for type checkers.
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_literal_types_list_every_option():
    assert set(get_args(typing.Method)) == {"auto", *SELECTORS}
    assert set(get_args(typing.KernelName)) == set(KERNELS)


def test_an_override_must_name_an_operation_and_take_its_arguments():
    with pytest.raises(AttributeError, match="register"):
        overrides(len)
    importlib.import_module("gpucur.kernel_matrices.dask")
    modules = [module for name, module in sys.modules.items() if name.startswith("gpucur.")]
    operations = {x for module in modules for x in vars(module).values() if inspect.isfunction(x)}
    registries = [x.registry for x in operations if hasattr(x, "registry")]
    assert len(registries) > 20
    for forms in registries:
        assert len(forms) > 1, forms
        assert len({tuple(inspect.signature(f).parameters)[1:] for f in forms.values()}) == 1, forms
