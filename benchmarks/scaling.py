"""How time and memory grow. Each large job runs in a process of its own, so its peak memory is its own."""

import json
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import kalmax as kx

from . import gaussian
from .race import Side


def timed(function, *arguments):
    """The best of several runs, and the seconds to compile."""
    side = Side(function, arguments)
    side.prepare()
    return np.array([min(side.run()[1] for _ in range(5)), side.compile_seconds])


def growth():
    """Growth in run time, and in compile time, at ten times the size."""

    def rows(count):
        return timed(gaussian.ours, gaussian.linear(), gaussian.readings(gaussian.linear(), count))

    def likelihood(count):
        p = gaussian.turning()
        return timed(gaussian.our_likelihood, p, gaussian.readings(p, count))

    def trials(count):
        ys = gaussian.readings(gaussian.turning(), 200, count)
        return timed(jax.vmap(gaussian.ours, (None, 0)), gaussian.turning(), ys)

    def states(n):
        p = gaussian.linear(n, n // 2)
        return timed(gaussian.ours, p, gaussian.readings(p, 10_000))

    cases = {
        "Linear filter, 100,000 to 1,000,000 rows": (rows, 100_000),
        "Turn EKF, likelihood only, 20,000 to 200,000 rows": (likelihood, 20_000),
        "Turn EKF batch, 1,024 to 10,240 trials": (trials, 1024),
        "Linear filter, n=4 and m=2 to n=40 and m=20": (states, 4),
    }
    ratios = {name: measure(10 * size) / measure(size) for name, (measure, size) in cases.items()}
    return [
        [name, f"{run:.1f}x to run, {build:.1f}x to compile"]
        for name, (run, build) in ratios.items()
    ]


def million_trials():
    study = kx.monte_carlo(
        jax.random.key(0), gaussian.model(gaussian.linear()), trials=1_000_000, steps=100
    )
    assert study.verdict == "consistent"


def long_gradient():
    p = gaussian.linear(10, 2)
    gradient = jax.jit(gaussian.GRADIENTS[0])(
        p, np.random.default_rng(0).normal(size=(1_000_000, 2))
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


def space_object():
    from . import non_gaussian

    non_gaussian.space_object()


def sharded():
    """The time on one device over the time on two, for a study and for a batched fit."""
    p = gaussian.turning()
    ys = gaussian.readings(p, 200, 256)
    marked = gaussian.model(p._replace(R=kx.learn.diagonal(2 * p.R)))
    jobs = [
        lambda mesh: kx.monte_carlo(
            jax.random.key(0), gaussian.model(p), trials=20_480, steps=100, mesh=mesh
        ),
        lambda mesh: kx.fit(marked, ys, mesh=mesh),
    ]
    meshes = None, jax.make_mesh((2,), ("cores",))
    seconds = [[[Side(job, (mesh,)).run()[1] for mesh in meshes] for _ in range(4)] for job in jobs]
    return [one / two for one, two in np.min(seconds, axis=1)]


def apart(job):
    command = [sys.executable, "-m", "benchmarks.scaling", job.__name__]
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
    )


def at_scale():
    """Large jobs: the time with compiling, and the peak memory of the whole process."""
    jobs = {
        "Study of a million trials of 100 rows, linear": million_trials,
        "Gradient of the likelihood of a million rows, n=10": long_gradient,
        "Space object: 1,343 components over 14 nights": space_object,
    }
    rows = [
        [name, "{seconds:.0f} s, {megabytes:.0f} MB".format(**apart(job))]
        for name, job in jobs.items()
    ]
    names = "a turn EKF study of 20,480 x 100", "a turn EKF fit to 256 x 200"
    speedups = zip(names, apart(sharded)["value"], strict=True)
    return rows + [
        [f"Two CPU devices against one: {name}", f"{x:.2f}x as fast"] for name, x in speedups
    ]


def peak_megabytes():
    """Linux counts the parent's memory in a child's `ru_maxrss`, so ask for this process's own."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return (
            next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
        )


if __name__ == "__main__":
    kx.configure(cpu_devices=2 if sys.argv[1] == "sharded" else None)
    start = time.perf_counter()
    value = globals()[sys.argv[1]]()
    print(
        json.dumps(
            {"value": value, "seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}
        )
    )
