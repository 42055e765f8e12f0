"""MkDocs hooks that bring the README, the examples and the notebooks into the site."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    for path in ROOT.glob("examples/**/*.py"):
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{path.read_text()}```"
    for path in ROOT.glob("examples/*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        pages[f"examples/{path.stem}.md"] = "\n\n".join(part for c in cells for part in parts(c))
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def parts(cell):
    source = "".join(cell["source"])
    yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    for output in cell.get("outputs", ()):
        data = output.get("data") or {"text/plain": output["text"]}
        if "image/png" in data:
            yield f"![The plot](data:image/png;base64,{data['image/png'].strip()})"
        else:
            yield f"```text\n{''.join(data['text/plain']).rstrip()}\n```"


def on_page_markdown(markdown, **_):
    return re.sub(
        r"\]\((?:\.\./)?examples/(?:\w+/)?(\w+)\.(?:py|ipynb)\)", r"](examples/\1.md)", markdown
    )
