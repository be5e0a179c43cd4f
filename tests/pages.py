"""Run the docs' examples, and put what they print and draw in the pages: `python -m tests.pages [PAGE ...]`.

A page's Python blocks are one script. What a block prints follows it in a `text` fence, and an image
straight after that is the figure that it drew. `<!-- varies -->` ahead of a block says that its output
depends on the machine, so the tests do not compare it.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
_EXAMPLE = re.compile(
    r"^(?P<varies><!-- varies -->\n\n?)?```python\n(?P<code>.*?)^```\n"
    r"(?P<fence>\n```text\n(?P<output>.*?)^```\n)?(?=(?:\n!\[[^]]*\]\((?P<image>[^)]*\.png)\))?)",
    re.DOTALL | re.MULTILINE,
)
_END = "\f"
_DRAW = """
import matplotlib.pyplot as _plt
assert _plt.get_fignums(), "An image follows this block, but it drew nothing."
_plt.savefig({name!r}, dpi=90, bbox_inches="tight")
_plt.close("all")
"""


class Example(NamedTuple):
    code: str
    output: str
    image: Path | None
    varies: bool


def examples_in(page):
    return [
        Example(
            found["code"],
            found["output"] or "",
            found["image"] and page.parent / found["image"],
            bool(found["varies"]),
        )
        for found in _EXAMPLE.finditer(page.read_text())
    ]


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples_in(page)
]


def run(page, folder):
    """Each block's output. The figures are left in the folder, where the script ran as a user's would."""
    script = ""
    for each in examples_in(page):
        drawing = _DRAW.format(name=each.image.name) if each.image else ""
        script += f"{each.code}{drawing}print(end={_END!r})\n"
    (folder / "page.py").write_text(script)
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"MPLBACKEND": "agg", "JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr, done.stderr
    return [re.sub(r" +\n", "\n", output) for output in done.stdout.split(_END)[:-1]]


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(page, Path(folder)))
        for each in examples_in(page):
            if each.image:
                shutil.copyfile(Path(folder, each.image.name), each.image)

    def with_output(found):
        block, output = found[0].removesuffix(found["fence"] or ""), next(outputs)
        return block + (output and f"\n```text\n{output}```\n")

    page.write_text(_EXAMPLE.sub(with_output, page.read_text()))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
        print(page.relative_to(ROOT), flush=True)
