"""Exact answers for `awkward` cases, from a Kalman filter in hundreds of digits.

A flat prior is a Gaussian so wide that nothing can tell it from one. The smoother is that of Durbin and
Koopman (2012), section 4.4, which inverts nothing and shares no idea with kalmax's own.
"""

from typing import NamedTuple

import gmpy2
import numpy as np

from .awkward import M, N, T

LAG = 2


class Answer(NamedTuple):
    """Moments are means and covariances, with infinity where the prior's width remains."""

    log_likelihood: float
    slope: float | None  # of that, along the case's direction; None where it has none
    filtered: tuple[np.ndarray, ...]
    smoothed: tuple[np.ndarray, ...]
    lag_one_cov: np.ndarray
    lagged: tuple[np.ndarray, ...] | None


class _Row(NamedTuple):
    """The filtered moments of the state followed by the reading's noise, and what each element did."""

    mean: np.ndarray
    cov: np.ndarray
    elements: list  # each one's h, gain, innovation and variance


def exact(x):
    return np.array([gmpy2.mpfr(each) for each in x.ravel()], object).reshape(x.shape)


def _filter(case, flat, least):
    """Each row; or None if a reading has a variance under `least`, and so is known already."""
    shocks = np.vstack([case.G, case.E])
    noise = shocks @ shocks.T
    L = np.where(np.diag(case.flat), flat, case.L)
    mean = np.concatenate([case.mean, exact(np.zeros(M))])
    P = noise.copy()
    P[:N], P[:, :N] = 0, 0
    P[:N, :N] = L @ L.T
    rows = []
    for k in range(T):
        if k:
            mean = np.concatenate([case.F @ mean[:N], 0 * mean[N:]])
            moved = case.F @ P[:N, :N] @ case.F.T
            P = noise.copy()
            P[:N, :N] += moved
        elements = []
        for j in np.flatnonzero(~np.isnan(case.ys[k].astype(float))):
            h = np.concatenate([case.H[k, j], np.eye(M, dtype=int)[j].astype(object)])
            Ph = P @ h
            variance = h @ Ph
            if variance < least:
                return None
            gain, innovation = Ph / variance, case.ys[k, j] - h @ mean
            mean, P = mean + gain * innovation, P - np.outer(gain, Ph)
            elements.append((h, gain, innovation, variance))
        rows.append(_Row(mean, P, elements))
    return rows


def _log_likelihood(rows, flat):
    """The diffuse one: each reading that determines something is rid of the prior's width."""
    total = 0
    for _, _, innovation, variance in (each for row in rows for each in row.elements):
        own = variance / flat**2 if variance > flat else variance
        total += gmpy2.log(2 * gmpy2.const_pi() * own) + innovation**2 / variance
    return -total / 2


def _smoothed(F, rows):
    """From the last row back: the mean, the covariance, and that of the next row with this one."""
    r, W = exact(np.zeros(N)), exact(np.zeros((N, N)))
    cross = None
    for k in reversed(range(len(rows))):
        P = rows[k].cov[:N, :N]
        yield rows[k].mean[:N] + P @ r, P - P @ W @ P, cross
        r, W = np.pad(r, (0, M)), np.pad(W, (0, M))
        # The error of this row, as a map of the error of its prediction.
        carried = rows[k].cov[:N] @ W
        carried = np.eye(N, N + M, dtype=int) - carried
        for h, gain, innovation, variance in reversed(rows[k].elements):
            r = r + h * (innovation / variance - gain @ r)
            Wk = W @ gain
            W = W + np.outer(h, h * (1 / variance + gain @ Wk) - Wk) - np.outer(Wk, h)
            carried = carried - np.outer(carried @ gain, h)
        cross = carried[:, :N] @ F @ rows[k - 1].cov[:N, :N]
        r, W = F.T @ r[:N], F.T @ W[:N, :N] @ F


def _limit(x, flat):
    x = np.array(x)
    return np.where(abs(x) > flat, np.where(x > 0, np.inf, -np.inf), x).astype(float)


def _moments(means, covs, flat, units):
    """With each unknown element's deviation, over the largest of its row, in the states' units."""
    variances = np.einsum("kii->ki", np.array(covs)) / units**2
    shares = variances / np.maximum(variances.max(axis=1, keepdims=True), 1)
    return np.array(means).astype(float), _limit(covs, flat), abs(shares.astype(float)) ** 0.5


def answer(case, lagged=False):
    """None if some reading is an exact function of those before it, which leaves no likelihood."""
    # The deviation that stands for an unknown element must outlast the quickest decay.
    rates = abs(np.linalg.eigvals(case.F * case.units / case.units[:, None]))
    width = 300 + int(-2 * T * np.log2(rates[rates > 1e-6].min(initial=1)))
    flat, bits = gmpy2.mpfr(2) ** width, 6 * width if case.flat.any() else 1000
    with gmpy2.context(precision=bits):
        least, step = gmpy2.mpfr(2) ** (-bits // 2), gmpy2.mpfr(2) ** (-bits // 3)
        case = type(case)(*(x if x.dtype == bool else exact(x) for x in case))
        if (rows := _filter(case, flat, least)) is None:
            return None
        value, slope = _log_likelihood(rows, flat), None
        determined = sum(each[3] > flat for row in rows for each in row.elements)
        if determined == case.flat.sum() or not case.dF.any():
            slope = float(
                (_log_likelihood(_filter(case.along(step), flat, least), flat) - value) / step
            )
        filtered = _moments(
            [row.mean[:N] for row in rows], [row.cov[:N, :N] for row in rows], flat, case.units
        )
        means, covs, crosses = zip(*reversed(list(_smoothed(case.F, rows))), strict=True)
        late = None
        if lagged:
            each = [list(_smoothed(case.F, rows[k : k + LAG + 1]))[-1] for k in range(T)]
            late = _moments([x[0] for x in each], [x[1] for x in each], flat, case.units)
        return Answer(
            float(value),
            slope,
            filtered,
            _moments(means, covs, flat, case.units),
            _limit(crosses[:-1], flat),
            late,
        )
