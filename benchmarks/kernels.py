"""Native kernels against kalmax's own XLA back end and a plain C loop, end to end from Python."""

import ctypes
import functools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from . import gaussian, kernel_models
from .race import Race, Side
from .report import rounded

TRIALS, ROWS, LONG = 1024, 200, 20_000
MODELS = kernel_models.turn, kernel_models.robot, kernel_models.attitude


def on(backend, function):
    def run(*arguments):
        with kx.backend(backend):
            return function(*arguments)

    return run


def race(function, arguments, rows, jit=True, tolerance=1e-7):
    """The ratio, each side's nanoseconds a row, and each side's first call."""
    sides, firsts, answers, times = [], [], [], [[], []]
    jax.clear_caches()
    for backend in "auto", "xla":
        sides.append(Side((jax.jit if jit else lambda f: f)(on(backend, function)), arguments))
        answer, seconds = sides[-1].run()
        answers.append(answer), firsts.append(seconds)
    Race(*sides, "XLA", rows, None, tolerance=tolerance).check(*answers)
    del answers, answer
    for _ in range(7):
        for side, own in zip(sides, times, strict=True):
            if sum(own) < 2:
                own.append(side.run()[1])
    return [min(own) / rows * 1e9 for own in times], firsts


def likelihood(case, rows):
    return lambda noises, ys: kx.log_likelihood(case.model(*noises), ys, **case.options(rows))


def moments(case, rows, verb=kx.filter, method=None):
    def run(noises, ys):
        result = verb(case.model(*noises), ys, method, **case.options(rows))
        return result.mean, result.cov

    return run


def batch(function):
    return jax.vmap(function, (None, 0))


def summed(function):
    return jax.value_and_grad(lambda noises, ys: jnp.sum(function(noises, ys)))


def workloads(case):
    """For each title: its target and aim, and how to race it."""
    many = (case.noises, case.readings(ROWS, TRIALS)), TRIALS * ROWS
    long = (case.noises, case.readings(LONG)), LONG

    def study():
        options = {"steps": ROWS} | case.options(ROWS)
        found = kx.monte_carlo(jax.random.key(0), model, trials=4 * TRIALS, **options)
        return found.rmse, found.nees

    def fit():
        ys, options = jax.tree.map(lambda y: y[:256], many[0][1]), case.options(ROWS)
        return kx.fit(marked, ys, **options).loss

    def filters(*settings):
        return functools.partial(race, batch(moments(case, ROWS, *settings)), *many)

    model = case.model(*case.noises)
    marked = case.marked()
    return {
        "EKF likelihoods, vmap of 1,024 x 200": (
            10,
            20,
            lambda: race(batch(likelihood(case, ROWS)), *many),
        ),
        "Their gradient in Q and R": (
            10,
            25,
            lambda: race(summed(batch(likelihood(case, ROWS))), *many),
        ),
        "EKF batch, with means and covariances": (4, 10, filters()),
        "UKF batch": (5, 14, filters(kx.filter, kx.UKF())),
        "Square-root EKF batch": (4, 10, filters(kx.filter, kx.EKF(form="sqrt"))),
        "Smoother batch": (4, 10, filters(kx.smooth)),
        "`monte_carlo`, 4,096 x 200": (6, 15, lambda: race(study, (), 4 * TRIALS * ROWS, False)),
        "`fit` of R to 256 x 200": (4, 10, lambda: race(fit, (), 256 * ROWS, False)),
        "One EKF series of 20,000 rows": (1.7, 2.5, lambda: race(moments(case, LONG), *long)),
        "Its likelihood's gradient": (2, 3.5, lambda: race(summed(likelihood(case, LONG)), *long)),
    }


def cell(ours, theirs):
    return f"**{rounded(theirs / ours)}x** ({rounded(ours)} / {rounded(theirs)})"


def kernels(models=MODELS, only=("",)):
    """Native kernels against XLA."""
    rows, firsts = {}, []
    for make in models:
        total = np.zeros(2)
        for title, (target, aim, run) in workloads(make()).items():
            if any(word in title for word in only):
                times, first = run()
                rows.setdefault(title, [title, f"{target}x", f"{aim}x"]).append(cell(*times))
                total += first
                print(
                    f"  {make.__name__}: {title}: {cell(*times)}; first {cell(*first)}", flush=True
                )
        firsts.append(cell(*total))
    header = ["Workload", "Target", "Aim", *(make.__name__.title() for make in models)]
    return [header, *rows.values(), ["First calls of all these, in seconds", "1.5x", "4x", *firsts]]


def navigation(trials=256, rows=1000):
    """Fifteen states against XLA."""
    case, present = kernel_models.inertial(), np.arange(rows) % 10 == 0
    ys = {"gnss": jnp.where(present[:, None], case.readings(rows, trials)["gnss"], jnp.nan)}
    many, size = ((case.noises, ys), trials * rows), f"{trials:,} x {rows:,}"

    def study():
        options = {"trials": trials, "present": {"gnss": present}} | case.options(rows)
        found = kx.monte_carlo(jax.random.key(0), case.model(*case.noises), **options)
        return found.rmse, found.nees

    def smoothed(noises, ys):
        return kx.smooth(case.model(*noises), ys, **case.options(rows)).mean

    races = {
        f"Likelihoods, vmap of {size}": (batch(likelihood(case, rows)), *many),
        "Their gradient in the noises": (summed(batch(likelihood(case, rows))), *many),
        "Their smoothed means": (batch(smoothed), *many),
        f"`monte_carlo`, {size}": (study, (), trials * rows, False),
    }
    if (drive := kernel_models.kitti()) is not None:
        (real, fixes), count = drive, len(drive[1]["gnss"])
        long = (real.noises, fixes), count
        races = {
            "The KITTI drive (target 1.5x, aim 4x)": (moments(real, count), *long),
            "Its likelihood's gradient": (summed(likelihood(real, count)), *long),
        } | races
    figures = [[title, cell(*race(*arguments)[0])] for title, arguments in races.items()]
    return [["Workload", "Kernel against XLA"], *figures]


def _in_c(folder):
    source, library = Path(__file__).with_name("turn_ekf.c"), Path(folder) / "turn_ekf.so"
    flags = "-O3", "-march=native", "-shared", "-fPIC"
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).filter

    def run(p, ys, keep):
        ys = np.asarray(ys)
        out = [
            np.empty(ys.shape[:-2]),
            *(np.empty((*ys.shape[:-1], *s)) for s in ((5,), (5, 5)) if keep),
        ]
        arrays = [*map(np.asarray, p[:4]), ys, *out]
        pointers = [ctypes.c_void_p(x.ctypes.data) for x in arrays] + [None] * (3 - len(out))
        function(out[0].size, ys.shape[-2], *pointers)
        return out

    return run


def first_fit():
    """In a process of its own: the seconds of a first `fit` of the Nile flows, after the imports."""
    start = time.perf_counter()
    level, noise = kx.learn.positive(1000.0), kx.learn.positive(10_000.0)
    model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, level), kx.LinearSensor(1, noise))
    assert kx.fit(model, kx.models.nile()[1]).converged
    return time.perf_counter() - start


def beside_kernels():
    """The turn EKF against plain C, and a first fit."""
    rows, p = [], gaussian.turning()
    many, long = gaussian.readings(p, ROWS, TRIALS), gaussian.readings(p, LONG)
    races = {
        "Turn likelihoods, 1,024 x 200": (batch(gaussian.our_likelihood), many, False),
        "Turn EKF batch": (batch(gaussian.ours), many, True),
        "One turn EKF series": (gaussian.ours, long, True),
    }
    with tempfile.TemporaryDirectory() as folder:
        for title, (ours, ys, keep) in races.items() if shutil.which("cc") else ():
            sides = Side(ours, (p, ys)), Side(_in_c(folder), (p, ys, keep), jit=False)
            result = Race(*sides, "C", ys.size // 2, None).run()
            rows.append([f"{title}, against plain C", cell(result["ours_ns"], result["theirs_ns"])])
    command = [sys.executable, "-m", "benchmarks.kernels"]
    seconds = min(json.loads(subprocess.check_output(command)) for _ in range(2))
    return [*rows, ["A first `fit` of the Nile flows, in a new process", f"{seconds:.1f} s"]]


if __name__ == "__main__":
    print(first_fit())
