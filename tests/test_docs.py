"""The manual and the examples say only what is so."""

import inspect
import json
import pydoc
import re
import runpy
import typing
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import gpucur
from gpucur.selection import SELECTORS
from tests.cases import Recorded, assert_close, gaussian
from tests.libraries import da

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name
)
def test_the_code_in_the_docs_runs(page):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", page.read_text())
    ):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub("[`,]", "", text.lower()).replace(" ", "-") for text in headings
            ]


EXAMPLES = [
    *sorted(ROOT.glob("examples/*.py")),
    *(pytest.param(p, marks=pytest.mark.large) for p in ROOT.glob("examples/with_pytorch/*.py")),
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_run(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_holds_its_pictures(path):
    """Each asserts its own claim."""
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    plt.switch_backend("agg")
    exec("\n".join("".join(cell["source"]) for cell in cells), {})
    drawn = len(plt.get_fignums())
    plt.close("all")
    stored = [output.get("data", {}) for cell in cells for output in cell["outputs"]]
    assert 0 < drawn == sum("image/png" in data for data in stored)


def test_the_api_reference_has_every_public_name_and_every_type_returned():
    listed, modules = [], (gpucur, gpucur.linalg, gpucur.analysis, gpucur.sklearn, gpucur.kernels)
    for name in re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE):
        listed.append(found := pydoc.locate(name))
        listed += [getattr(found, member) for member in getattr(found, "__all__", ())]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert [x for x in public if x not in listed] == []
    for result in (gpucur.CUR, gpucur.Interpolative, gpucur.Nystrom, gpucur.Regression):
        public += [member for name, member in inspect.getmembers(result) if name[0] != "_"]
    hints = [typing.get_type_hints(f).get("return") for f in public if inspect.isfunction(f)]
    returned = {kind for hint in hints for kind in typing.get_args(hint) or [hint]}
    ours = [kind for kind in returned if getattr(kind, "__module__", "").startswith("gpucur")]
    assert len(ours) > 10
    assert [kind for kind in ours if kind not in listed] == []


KERNEL = gpucur.KernelMatrix(gaussian((12, 2)))
INPUTS = {
    "dense": np.asarray,
    "jit": None,
    "kernel": lambda _: KERNEL,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "on disk": Recorded,
    "Dask": lambda A: da.from_array(A, 6),
}
CALLS = [
    *(f'cur(A, 3, method="{name}")' for name in SELECTORS),
    "cur(A, 3)",
    "cur(A, tol=0.1)",
    "interpolative(A, 9, tol=0.1)",
    "linalg.pivoted_qr(A, 3)",
    "cur(A, 3, method=UCS(exact=True))",
    "cur(A, 3, method=Greedy(exact=True))",
    "cur(A, 3, col_indices=[1], exclude_rows=[0])",
    "nystrom(A, 3, indices=[1], start=nystrom(A, 2))",
    "Standardized(A).means",
    "interpolative(A, 3)",
    "interpolative(A, 3, target=[1.0] * 12)",
    "regress(A, [1.0] * 12, 3, shift=0.1, exact=True)",
    "regress(A, [1.0] * 12, 3, shift=0.1)",
    "nystrom(A, 3)",
    'nystrom(A, 3, method="pivoted_cholesky")',
    "block_cur(A, 3, n_blocks=2, block_size=4)",
    "block_cur(A, 3, n_blocks=2, block_size=5)",
    "leverage_scores(A, 3)",
    'leverage_scores(A, 3, method="exact")',
    "linalg.randomized_svd(A, 3)",
    "linalg.svd(A)",
    "analysis.coherence(A, 3)",
]
REFUSED = dict(
    re.findall(r"^\| `(.*?)` \| (.*?) \|", (ROOT / "docs" / "support.md").read_text(), re.M)
)


@pytest.mark.parametrize("text", sorted({*CALLS, *REFUSED}))
def test_a_call_takes_every_kind_of_matrix_but_for_the_listed_exceptions(text):
    def call(A):
        return eval(text, {**vars(gpucur), "A": A})

    def runs(kind):
        try:
            A = KERNEL.to_dense()
            jax.eval_shape(call, A) if kind == "jit" else call(INPUTS[kind](A))
        except ValueError as error:
            return "no" if re.search(r"[Pp]ass ", str(error)) else error
        return "yes"

    assert [runs(kind) for kind in INPUTS] == [
        "no" if kind in REFUSED.get(text, "") else "yes" for kind in INPUTS
    ]


@pytest.mark.large
@pytest.mark.parametrize("text", [text for text in CALLS if REFUSED.get(text) != "jit"])
def test_what_is_allowed_under_jit_compiles_and_is_right(text):
    found = jax.jit(lambda A: eval(text, {**vars(gpucur), "A": A}))(KERNEL.to_dense())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    # An approximation does clearly better than zero. Complete pivoting leaves half of this matrix.
    dense = jax.numpy.asarray(KERNEL.to_dense())
    if hasattr(found, "error"):
        assert found.error(dense) < 0.7 * np.linalg.norm(dense)
        return
    if isinstance(found, gpucur.Regression):
        assert np.linalg.norm(found.predict(dense) - 1) < 0.7 * 12**0.5
        return
    # The others draw few numbers or none, so they agree with NumPy's, up to signs.
    right = eval(text, {**vars(gpucur), "A": KERNEL.to_dense()})
    for own, other in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert_close(abs(own), abs(other), 0.1)
