import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["decompositions", "selection", "results", "linalg", "matrices", "backends", "arguments"]


def test_using_numpy_loads_no_extra():
    code = (
        "import sys, gpucur; gpucur.cur([[1, 2], [3, 4]], 1);"
        "extras = {'jax', 'cupy', 'torch', 'dask', 'pandas', 'sklearn', 'matplotlib'};"
        "assert not extras & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    banned = {f"gpucur.{name}" for name in LAYERS[: LAYERS.index(layer)]}
    if layer != "backends":
        banned |= {"jax", "cupy", "torch"}
    for path in (ROOT / "gpucur" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                assert not any(f"{module}.".startswith(f"{name}.") for name in banned), path


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_the_examples_run(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()
