"""Rewrite the figures in the docs: `python -m benchmarks.report OLDER.json NEWER.json`.

Each file comes from `python -m benchmarks --save`, on one version of JAX.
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

    races = list(runs[0]["races"].values())
    figure = Figure(figsize=(9, 7), layout="constrained")
    ax = figure.subplots()
    for i, (run, label) in enumerate(zip(runs, labels, strict=True)):
        places = [row + 0.4 * i - 0.2 for row in range(len(races))]
        ax.barh(
            places,
            [ratio(run["races"][n]) - 1 for n in runs[0]["races"]],
            0.38,
            left=1,
            label=label,
        )
    for name, marker in ("target", "|"), ("aim", "x"):
        marks = [(r[name], row) for row, r in enumerate(races) if r[name]]
        ax.plot(
            *zip(*marks, strict=True),
            marker,
            color="black",
            markersize=14 if marker == "|" else 5,
            label=name,
        )
    ax.axvline(1, color="gray", linewidth=0.8)
    ax.set_yticks(range(len(races)), [f"{r['title']} ({r['peer']})" for r in races], fontsize=9)
    ax.set(xscale="log", xlabel="times faster than the peer", ylim=(len(races) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="center right")
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def sections(runs, labels):
    speed, cost = [], []
    for name, first in runs[0]["races"].items():
        each = [run["races"][name] for run in runs]
        cells = [f"**{rounded(ratio(r))}x** ({pair([r['ours_ns'], r['theirs_ns']])})" for r in each]
        speed.append(
            [first["title"], first["peer"], times(first["target"]), times(first["aim"]), *cells]
        )
        if all(first["compile_seconds"]):
            cost.append(
                [
                    first["title"],
                    *(pair(r[k]) for k in ("compile_seconds", "megabytes") for r in each),
                ]
            )
    yield (
        "versions",
        "\n".join("- " + ", ".join(f"{p} {v}" for p, v in run["versions"].items()) for run in runs),
    )
    yield "speed", markdown(["Workload", "Peer", "Target", "Aim", *labels], speed)
    yield (
        "cost",
        markdown(["Workload", *(f"{k}, {x}" for k in ("Seconds", "MB") for x in labels)], cost),
    )
    for name in "beside_kernels", "navigation", "growth", "at_scale":
        absent = [[case, "not measured"] for case, _ in runs[0][name]]
        rows = zip(*(run.get(name, absent) for run in runs), strict=True)
        yield (
            name,
            markdown(
                ["Case", *labels], [[row[0][0], *(cells[1] for cells in row)] for row in rows]
            ),
        )
    tables = (
        markdown([label, *run["kernels"][0][1:]], run["kernels"][1:])
        for run, label in zip(runs, labels, strict=True)
    )
    yield "kernels", "\n\n".join(tables)
    for name in "latency", "memory", "rules", "forms":
        yield name, markdown(runs[0][name][0], runs[0][name][1:])


def main(paths):
    runs = [json.loads(Path(path).read_text()) for path in paths]
    labels = [f"JAX {run['versions']['jax']}" for run in runs]
    chart(runs, labels)
    for name, text in sections(runs, labels):
        for page in DOCS / "performance.md", DOCS / "methods.md":
            pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
            page.write_text(
                re.sub(pattern, rf"\1\n{text}\n\n\2", page.read_text(), flags=re.DOTALL)
            )


if __name__ == "__main__":
    main(sys.argv[1:])
