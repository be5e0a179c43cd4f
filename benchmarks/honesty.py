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


def inflation(logs):
    """Each fault's model is fitted on one log. Others are then inflated and scored, one by one."""
    rows = []
    for fault, options in FAULTS.items():
        rng, found = np.random.default_rng(0), []
        marked = cart(kx.learn.positive(0.01), kx.learn.diagonal([4, 4, 0.01]))
        model = kx.fit(marked, drive(rng, **options)[1]).model
        for _ in range(logs):
            states, ys = drive(rng, **options)
            honest = kx.inflate(model, ys)
            before, after = (kx.score(kx.filter(m, ys), states) for m in (model, honest.model))
            change = after.rmse[0] / before.rmse[0] - 1
            found.append([before.mean_nees, after.mean_nees, change, honest.passes])
        before, after, change, passes = np.array(found, float).T
        spread = f"{np.median(after):.2f} ({after.min():.2f} to {after.max():.2f})"
        figures = f"{np.median(change):+.0%}", f"{passes.max():.0f}"
        rows.append([fault, f"{np.median(before):.2f}", spread, *figures])
    return Table(["wrong", "NEES before", "after", "RMSE in x", "most passes"], rows)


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
    print(inflation(round(20 * share)), end="\n\n", flush=True)
    print(false_alarms(round(4000 * share)))
