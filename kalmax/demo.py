"""`python -m kalmax.demo`: tune a radar tracker by gradient, put it on trial, and run it live."""

import contextlib
import importlib.util
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kalmax as kx

FIGURE = "kalmax-demo.png"
_ROWS, _LOGS, _TRIALS = 200, 512, 10_000
_TRUE, _GUESS = (0.05, [8.0**2, 0.01**2]), (0.01, [4.0**2, 0.01**2 / 2])


def _tracker(Q: Any, R: Any) -> kx.Model:
    prior = kx.Gaussian([2000, 1000, -5, 8], [400, 400, 1, 1])
    return kx.Model(prior, kx.models.constant_velocity(Q), kx.models.range_bearing_sensor(R))


@contextlib.contextmanager
def _step(title: str) -> Iterator[None]:
    print(title, flush=True)
    start = time.perf_counter()
    yield
    print(f"({time.perf_counter() - start:.1f} s, compiling included)\n")


def _draw(tuned: kx.Model, world: Any, studies: dict[Any, kx.Study]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    models = {"Guessed": _tracker(*_GUESS), "Learned": tuned}
    columns = figure.subplots(2, 2, sharex=True).T
    for (name, model), (errors, nees) in zip(models.items(), columns, strict=True):
        kx.plot.errors(kx.filter(model, world.measurements[0]), world.states[0], "x", ax=errors)
        errors.set(title=f"{name} noise: one run", ylim=(-30, 30), xlabel="")
        kx.plot.nees(studies[name], ax=nees)
        nees.set_title(f"{_TRIALS:,} trials: {studies[name].verdict}")
    columns[1, 1].set_ylim(3.8, 4.45)
    columns[1, 1].legend(loc="upper right", ncols=2)
    figure.savefig(FIGURE, dpi=110)


def main() -> None:
    """Print the report, and save the figure in the current folder."""
    start = time.perf_counter()
    kx.configure()
    truth, (logs, trials) = _tracker(*_TRUE), jax.random.split(jax.random.key(0))

    with _step(f"1. Learn a radar EKF's noise by gradient, from {_LOGS} simulated logs"):
        world = jax.vmap(lambda key: kx.simulate(key, truth, steps=_ROWS))(
            jax.random.split(logs, _LOGS)
        )
        fit = kx.fit(_tracker(*map(kx.learn.positive, _GUESS)), world.measurements)
        print(f"Guessed Q and R: {_GUESS}\nTrue:            {_TRUE}\n{fit}")

    with _step(f"2. Put both filters on trial: {_TRIALS:,} runs of {_ROWS} rows each"):
        studies = {
            name: kx.monte_carlo(trials, model, trials=_TRIALS, steps=_ROWS, truth_model=truth)
            for name, model in (("Guessed", _tracker(*_GUESS)), ("Learned", fit.model))
        }
        guessed = studies["Guessed"]
        print(f"Guessed: {guessed.verdict}, with a mean NEES of {guessed.nees.mean():.1f} for 4.")
        print(f"Learned: {studies['Learned']}")
        print(
            "Here more do, since learned values are a percent or two off. The verdict allows that."
        )

    with _step("3. Run the learned filter live, one reading at a time"):
        live, readings = kx.Live(fit.model), list(np.asarray(world.measurements[0]))
        seconds = []
        for y in readings:
            before = time.perf_counter()
            live.step(y)
            seconds.append(time.perf_counter() - before)
        print(f"A step takes {1e6 * np.median(seconds):.1f} microseconds.")

    if importlib.util.find_spec("matplotlib") is None:
        print("For the figure, install the plot extra (pip install matplotlib) and run this again.")
    else:
        _draw(fit.model, world, studies)
        print(f"Saved {Path(FIGURE).resolve()}")
    print(f"Done in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
