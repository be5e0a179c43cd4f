"""Run kalmax beside its peers: `python -m benchmarks [NAME ...] [--save FILE]`.

Each race checks that the answers agree before it times them. Nothing else should run meanwhile.
"""

import argparse
import json
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from . import choices, continuous, gaussian, kernels, least_squares, live, non_gaussian, scaling
from .report import race_line

RACES = [
    gaussian.linear_filter,
    gaussian.linear_filter_statsmodels,
    gaussian.linear_smoother,
    gaussian.linear_gradient,
    gaussian.ekf,
    gaussian.ukf,
    gaussian.sqrt_ekf,
    gaussian.ekf_batch,
    gaussian.ukf_batch,
    gaussian.ekf_batch_gradient,
    continuous.sde_filter,
    gaussian.linear_batch,
    gaussian.linear_16,
    gaussian.linear_64,
    gaussian.linear_16_unfrozen,
    gaussian.linear_64_unfrozen,
    gaussian.linear_with_gaps,
    gaussian.live_step,
    gaussian.live_step_mean,
    gaussian.live_step_bare,
    least_squares.landmark_fixes,
    non_gaussian.particle_filter,
    non_gaussian.imm,
]
TABLES = [
    kernels.kernels,
    kernels.beside_kernels,
    kernels.navigation,
    live.latency,
    live.late_rows,
    live.stuck_clock,
    live.memory,
    scaling.growth,
    scaling.at_scale,
    choices.rules,
    choices.forms,
]
PACKAGES = "jax", "llvmlite", "dynamax", "statsmodels", "filterpy", "cuthbert", "scipy"


def main():
    known = [each.__name__ for each in RACES + TABLES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument(
        "--save", type=Path, help="a JSON file to add the figures to, for benchmarks.report"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown names {sorted(unknown)}; choose from {known}")
    figures = (
        json.loads(arguments.save.read_text()) if arguments.save and arguments.save.exists() else {}
    )
    figures["versions"] = {"Python": platform.python_version(), **{p: version(p) for p in PACKAGES}}
    print(", ".join(f"{name} {number}" for name, number in figures["versions"].items()))
    for each in RACES + TABLES:
        if arguments.names and each.__name__ not in arguments.names:
            continue
        title = each.__doc__.splitlines()[0].rstrip(".")
        if each in TABLES:
            rows = figures[each.__name__] = each()
            print(f"\n{title}", *("  " + " | ".join(row) for row in rows), sep="\n", flush=True)
        elif (race := each()) is None:
            print(f"{title}: skipped. Set KALMAX_CD_PYTHON to a Python that has cd-dynamax.")
        else:
            result = figures.setdefault("races", {})[each.__name__] = {"title": title, **race.run()}
            print(race_line(result), flush=True)
        jax.clear_caches()
        if arguments.save:
            arguments.save.write_text(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
