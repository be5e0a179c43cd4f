"""The figures of docs/trust.md that come from simulations: `python -m benchmarks.honesty [SHARE]`.

SHARE, such as 0.1, runs only that part of the logs.
"""

import sys
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

import kalmax as kx
from kalmax._display.tables import Table

ROWS = 4000
# What is wrong with the cart's log: the options of `drive`.
FAULTS = {
    "nothing": {},
    "one receiver's error lasts 10 rows": {"receivers": (0.9, 0)},
    "both receivers' errors last 10 rows": {"receivers": (0.9, 0.9)},
    "both last 100 rows": {"receivers": (0.99, 0.99)},
    "the wheel's error lasts 10 rows": {"wheel": 0.9},
    "the acceleration lasts 10 rows": {"push": 0.9},
    "one receiver is off by 1.5 deviations": {"offsets": (3, 0)},
    "both are off by 1.5 deviations": {"offsets": (3, 3)},
}


def cart(q=0.01, r=(4, 4, 0.01)):
    """A position and a speed, read by two receivers and a wheel."""
    dynamics = kx.LinearDynamics([[1, 1], [0, 1]], q, noise_gain=[[0.5], [1]])
    return kx.Model(kx.Gaussian([0, 0], 1), dynamics, kx.LinearSensor([[1, 0], [1, 0], [0, 1]], r))


def drive(rng, rows=ROWS, receivers=(0, 0), wheel=0, push=0, offsets=(0, 0)):
    """True states and readings. Each noise has the variance of `cart`, and this correlation."""

    def noise(correlation):
        white = rng.normal(size=rows)
        white[0] /= np.sqrt(1 - correlation**2)
        return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)

    pushes = 0.1 * noise(push) * (np.arange(rows) > 0)
    v = rng.normal() + pushes.cumsum()
    x = rng.normal() + np.r_[0, (v[1:] + v[:-1]) / 2].cumsum()
    fixes = [x + 2 * noise(each) + off for each, off in zip(receivers, offsets, strict=True)]
    return np.c_[x, v], np.stack([*fixes, v + 0.1 * noise(wheel)], axis=1)


def remedies(logs):
    """Each log is tuned in three ways, and scored: the medians of the NEES and of the RMSE in x."""
    marked = cart(kx.learn.positive(0.01), kx.learn.diagonal([4, 4, 0.01]))
    rows = []
    for fault, options in FAULTS.items():
        rng = np.random.default_rng(0)
        found = []
        for _ in range(logs):
            states, ys = drive(rng, **options)
            likeliest = kx.fit(marked, ys).model
            long_run = kx.fit(marked, ys, loss="long_run").model
            models = likeliest, kx.inflate(likeliest, ys).model, long_run
            scores = (kx.score(kx.filter(model, ys), states) for model in models)
            found.append([(score.rmse[0], score.mean_nees) for score in scores])
        rows.append(
            [fault, *(f"{rmse:.2f} ({nees:.1f})" for rmse, nees in np.median(found, axis=0))]
        )
    return Table(["wrong", "likelihood", "then inflated", "long run"], rows)


def false_alarms(logs):
    """The share of a right model's logs that fail each test at the level 0.01, or that inflate changes."""
    rng, model, rows = np.random.default_rng(0), cart(), []
    filter_all = jax.jit(jax.vmap(lambda ys: kx.filter(model, ys)))
    for length in 30, 300, 3000:
        alarms, changed = [], []
        for _ in range(max(logs // 500, 1)):
            batch = np.stack([drive(rng, length)[1] for _ in range(500)])
            results = jax.device_get(filter_all(batch))
            for i in range(500):
                t = kx.innovation_tests(jax.tree.map(lambda x, i=i: x[i], results))
                alarms.append([not t.consistent, not t.white, t.biased, t.persistent])
            with warnings.catch_warnings(action="ignore"):  # Thirty rows are too few.
                changed += [kx.inflate(model, ys).passes > 1 for ys in batch[:100]]
        rows.append([f"{length:,}", *(f"{x:.2%}" for x in [*np.mean(alarms, 0), np.mean(changed)])])
    return Table(["rows", "size", "whiteness", "bias", "long run", "inflate"], rows)


if __name__ == "__main__":
    share = float(sys.argv[1]) if len(sys.argv) > 1 else 1
    print(remedies(round(10 * share)), end="\n\n", flush=True)
    print(false_alarms(round(4000 * share)))
