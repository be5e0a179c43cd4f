"""A `vmap` of `fit` over many series, against a loop over statsmodels: `python -m benchmarks.series`.

Each series is an ARMA(1, 1) with a mean, and has its own parameters and gaps. Both sides maximise the
exact likelihood from their own default start. statsmodels fits only the first few series, and its time is
scaled up to all of them; the optima are compared on those.
Set `OPENBLAS_NUM_THREADS=1`, since threads only slow its small matrices down.
"""

import argparse
import time
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

import kalmax as kx

from .report import markdown

ROWS, SETTLING, GAPS = 200, 200, 0.05
SAME = 1e-3  # in log-likelihood


def drawn(count):
    rng = np.random.default_rng(0)
    ys = np.empty((count, ROWS))
    for y in ys:
        ar, ma, std, mean = rng.uniform([0.3, 0.1, 0.5, -5], [0.9, 0.6, 2, 5])
        y[:] = mean + lfilter([1, ma], [1, -ar], rng.normal(0, std, SETTLING + ROWS))[SETTLING:]
    return np.where(rng.random(ys.shape) < GAPS, np.nan, ys)


def fit_one(ys):
    ar, ma = kx.learn.stationary([0.0]), kx.learn.stationary([0.0])
    return kx.fit(kx.models.arima(ar, ma, kx.learn.positive(1.0), mean=kx.learn.free(0.0)), ys)


def fit_in_turn(series):
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [ARIMA(ys, order=(1, 0, 1)).fit() for ys in series]


def timed(work, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(work(*arguments))
    return result, time.perf_counter() - start


def many_series(count=10_000, compared=200):
    """Maximum likelihood with standard errors, for many series"""
    ys, compared = drawn(count), min(compared, count)
    fit_all, compiling = timed(lambda: jax.jit(jax.vmap(fit_one)).lower(ys).compile())
    fits, ours = timed(fit_all, ys)
    fit_in_turn(ys[:1])  # to import it
    peers, theirs = timed(fit_in_turn, ys[:compared])
    theirs *= count / compared

    gain = -np.asarray(fits.loss[:compared]) - [peer.llf for peer in peers]
    found, same = fits.params.dynamics, np.abs(gain) <= SAME
    values = np.column_stack([found.mean, found.ar, found.ma, found.noise])[:compared]
    apart = np.abs(values - [peer.params for peer in peers]) / [peer.bse for peer in peers]
    assert same.mean() > 0.9, "the two sides do not maximise the same likelihood"
    return [
        [f"{count:,} series of {ROWS} rows", ""],
        ["kalmax: seconds to compile", f"{compiling:.1f}"],
        ["kalmax: seconds to run", f"{ours:.1f}"],
        [f"statsmodels: seconds, scaled up from {compared:,} series", f"{theirs:.0f}"],
        [
            "Times faster, without and with compiling",
            f"{theirs / ours:.0f}, {theirs / (ours + compiling):.0f}",
        ],
        ["kalmax's fits that converged", f"{np.sum(fits.converged):,}"],
        [f"Of {compared:,} log-likelihoods, within {SAME} of each other", f"{same.sum()}"],
        [
            "Higher in kalmax, higher in statsmodels",
            f"{np.sum(gain > SAME)}, {np.sum(gain < -SAME)}",
        ],
        [
            "Where they agree, the widest gap in a value, in standard errors",
            f"{apart[same].max():.2g}",
        ],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.series", description=__doc__)
    parser.add_argument("--series", type=int, default=10_000, help="how many kalmax fits")
    parser.add_argument("--compared", type=int, default=200, help="how many statsmodels fits")
    arguments = parser.parse_args()
    kx.configure()
    header, *rows = many_series(arguments.series, arguments.compared)
    print(markdown(header, rows))
