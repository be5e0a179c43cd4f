"""Rewrite the figures in the docs: `python -m benchmarks.report FILE [FILE]`.

Each file comes from `python -m benchmarks --save`, on one version of JAX. The races of all go on the speed
page, and each other table of the first goes wherever a page has a comment with its name.
"""

import json
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def ratio(result):
    return result["theirs_ns"] / result["ours_ns"]


def rounded(x):
    return f"{float(f'{x:.3g}'):,.0f}" if x >= 100 else f"{x:.1f}" if x >= 1 else f"{x:.2f}"


def times(x):
    return "-" if x is None else f"{x:g}x"


def pair(values):
    return " / ".join("-" if x is None else rounded(x) for x in values)


def race_line(r):
    missed = " MISSED" if r["target"] and ratio(r) < r["target"] else ""
    return (
        f"{r['title']}: {rounded(ratio(r))}x {r['peer']} (target {times(r['target'])}{missed}); "
        f"kalmax / peer: {pair([r['ours_ns'], r['theirs_ns']])} ns a row, "
        f"{pair(r['compile_seconds'])} s to compile, "
        f"{pair(r['megabytes'])} MB"
    )


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def chart(runs, labels):
    from matplotlib.figure import Figure

    names = sorted(runs[0]["races"], key=lambda name: -ratio(runs[0]["races"][name]))
    figure, height = Figure(figsize=(9, 7), layout="constrained"), 0.8 / len(runs)
    ax = figure.subplots()
    for i, (run, label) in enumerate(zip(runs, labels, strict=True)):
        places = [row - 0.4 + height * (i + 0.5) for row in range(len(names))]
        ax.barh(places, [ratio(run["races"][n]) - 1 for n in names], height, left=1, label=label)
    ax.axvline(1, color="black", linewidth=0.8)
    titles = ["{title} ({peer})".format(**runs[0]["races"][name]) for name in names]
    ax.set_yticks(range(len(names)), [title.replace("`", "") for title in titles], fontsize=9)
    ax.set(xscale="log", xlabel="times faster than the peer", ylim=(len(names) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def race_table(runs, labels):
    rows = []
    for name, first in runs[0]["races"].items():
        each = [run["races"][name] for run in runs]
        cells = [f"**{rounded(ratio(r))}x** ({pair([r['ours_ns'], r['theirs_ns']])})" for r in each]
        compiling = pair(first["compile_seconds"])
        rows.append([first["title"], first["peer"], times(first["target"]), *cells, compiling])
    return markdown(["Workload", "Peer", "Target", *labels, "Compiling, s"], rows)


def main(paths):
    runs = [json.loads(Path(path).read_text()) for path in paths]
    labels = [f"JAX {run['versions']['jax']}" for run in runs]
    versions = (", ".join(f"{p} {v}" for p, v in run["versions"].items()) for run in runs)
    sections = {"versions": "\n".join(f"- {line}" for line in versions)}
    if "races" in runs[0]:
        chart(runs, labels)
        sections["speed"] = race_table(runs, labels)
    tables = {name: rows for name, rows in runs[0].items() if isinstance(rows, list)}
    sections |= {name: markdown(rows[0], rows[1:]) for name, rows in tables.items()}
    for page in DOCS.glob("*.md"):
        text = page.read_text()
        for name, section in sections.items():
            pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
            text = re.sub(pattern, rf"\1\n{section}\n\n\2", text, flags=re.DOTALL)
        page.write_text(text)


if __name__ == "__main__":
    main(sys.argv[1:])
