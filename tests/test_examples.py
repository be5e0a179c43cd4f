"""Every Python block in the docs runs, and so does every notebook."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from .test_docstrings import examples

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]

pytestmark = pytest.mark.examples


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """A page's blocks are one script, which must import and configure for itself."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.delenv("XLA_FLAGS")
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text())))
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr


def test_pyright_accepts_the_examples_as_a_users_code(tmp_path):
    for page in PAGES:
        (tmp_path / f"page_{page.stem}.py").write_text("\n".join(BLOCK.findall(page.read_text())))
    for test in examples():
        source = "".join(example.source for example in test.examples)
        (tmp_path / f"{test.name.replace('.', '_')}.py").write_text(source)
    settings = {"extraPaths": [str(ROOT)], "reportUnusedExpression": False}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    import nbclient
    import nbformat

    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    committed = figures(notebook)
    assert figures(nbclient.execute(notebook, cwd=tmp_path, timeout=600)) == committed > 0
