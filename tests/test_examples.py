"""Every Python block in the docs gives what its page shows, and every notebook runs."""

import json
import re
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from PIL import Image

from .pages import PAGES, ROOT, examples_in, run
from .test_docstrings import examples

NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
STALE = "The page is out of date. Run `python -m tests.pages` on it."

pytestmark = pytest.mark.examples


def assert_same_output(printed, quoted):
    """Round-off may move a number by its last digit or a hundredth, and so change the padding."""
    words = [re.sub(r"\s", "", NUMBER.sub("#", text)) for text in (printed, quoted)]
    assert words[0] == words[1], f"{STALE}\n{printed}"
    for new, old in zip(NUMBER.findall(printed), NUMBER.findall(quoted), strict=True):
        digit = 1.01 * 10.0 ** Decimal(old).as_tuple().exponent * ("." in old)
        assert float(new) == pytest.approx(float(old), rel=0.01, abs=digit + 1e-9), STALE


def thumbnail(path):
    return np.asarray(Image.open(path).convert("RGB").resize((64, 64), Image.Resampling.BOX), float)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    for example, printed in zip(examples_in(page), run(page, tmp_path), strict=True):
        if not example.varies:
            assert_same_output(printed, example.output)
        if example.image:
            change = thumbnail(tmp_path / example.image.name) - thumbnail(example.image)
            assert np.abs(change).mean() < 4, f"{STALE} See {example.image.name}."


def test_pyright_accepts_the_examples_as_a_users_code(tmp_path):
    for page in PAGES:
        script = "\n".join(example.code for example in examples_in(page))
        (tmp_path / f"page_{page.stem}.py").write_text(script)
    for test in examples():
        source = "".join(example.source for example in test.examples)
        (tmp_path / f"{test.name.replace('.', '_')}.py").write_text(source)
    settings = {"extraPaths": [str(ROOT)], "reportUnusedExpression": False}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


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
