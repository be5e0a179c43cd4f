"""A scalar model's smoothed beliefs and likelihood, from the joint density of all its rows."""

import numpy as np
from scipy.stats import multivariate_normal

RNG = np.random.default_rng(0)


def sequence(rows, F=0.9, Q=0.5, R=2.0):
    x = [RNG.normal()]
    while len(x) < rows:
        x.append(F * x[-1] + Q**0.5 * RNG.normal())
    ys = x + R**0.5 * RNG.normal(size=rows)
    ys[3] = np.nan
    return np.array(x), ys


STATES, READINGS = map(list, zip(*map(sequence, (30, 12, 21)), strict=True))


def posterior(ys, Q, R, F=0.9, mean=0.0, variance=1.0):
    """The mean and covariance of all the states, and the log-likelihood."""
    k, seen = np.arange(len(ys)), ~np.isnan(ys)
    paths = np.tril(F ** np.abs(k[:, None] - k))
    m, P = mean * paths[:, 0], paths * np.where(k, Q, variance) @ paths.T
    S = P[seen][:, seen] + R * np.eye(seen.sum())
    K = np.linalg.solve(S, P[seen]).T
    log_likelihood = multivariate_normal(m[seen], S).logpdf(ys[seen])
    return m + K @ (ys - m)[seen], P - K @ P[seen], log_likelihood
