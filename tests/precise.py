"""Exact answers for `awkward` cases: one joint Gaussian, conditioned by brute force in 200 digits."""

from typing import NamedTuple

import mpmath
import numpy as np

from .awkward import M, N, T

mp = mpmath.MPContext()
mp.dps = 200
FLAT = mp.mpf(2) ** 170  # the deviation that stands for an unknown element
STEP = mp.mpf(2) ** -230  # so short that even such a deviation cannot magnify it


LAG = 2


class Answer(NamedTuple):
    """Moments are pairs of means and covariances, with infinity where the prior's width remains."""

    log_likelihood: float
    slope: float | None  # of that, along the case's direction; None where it has none
    filtered: tuple[np.ndarray, np.ndarray]
    lagged: tuple[np.ndarray, np.ndarray]
    smoothed: tuple[np.ndarray, np.ndarray]
    lag_one_cov: np.ndarray


def exact(x):
    return np.array([mp.mpf(each) for each in x.ravel()], dtype=object).reshape(x.shape)


def _dot(A, B):
    return np.array([[mp.fdot(a, b) for b in B.T] for a in A], dtype=object)


def _joint(case):
    """Each row's state and reading, as a mean and a gain on independent standard normals."""
    used = np.concatenate([np.ones(N, bool), *[np.vstack([case.G, case.E]).any(axis=0) != 0] * T])
    sources = np.eye(len(used), dtype=int)[:, used].astype(object)
    mean, gain = case.mean, _dot(np.where(np.diag(case.flat), FLAT, case.L), sources[:N])
    for k in range(T):
        e = sources[N + k * (N + M) :][: N + M]
        if k:
            mean, gain = case.F @ mean, _dot(case.F, gain) + _dot(case.G, e)
        yield mean, gain, case.H[k] @ mean, _dot(case.H[k], gain) + _dot(case.E, e)


def _innovations(case, rows):
    """Each reading's row, variance and standard innovation, and its direction among the normals."""
    found = []
    for k, j in zip(*np.nonzero(~np.isnan(case.ys.astype(float))), strict=True):
        row, error = rows[k][3][j], case.ys[k, j] - rows[k][2][j]
        size = mp.fdot(row, row)
        for _, _, value, direction in found:
            share = mp.fdot(row, direction)
            row, error = row - direction * share, error - share * value
        if (variance := mp.fdot(row, row)) <= size * mp.mpf(10) ** -300:
            return None
        found.append((k, variance, error / mp.sqrt(variance), row / mp.sqrt(variance)))
    return found


def _log_likelihood(found):
    """The diffuse one: each reading that determines something is rid of the prior's width."""
    variances = [variance / (FLAT**2 if variance > FLAT else 1) for _, variance, _, _ in found]
    return (
        -sum(mp.log(2 * mp.pi * s) + each[2] ** 2 for s, each in zip(variances, found, strict=True))
        / 2
    )


def _limit(x):
    return np.where(abs(x) > FLAT, np.where(x > 0, np.inf, -np.inf), x).astype(float)


def answer(case):
    """None if some reading is an exact function of those before it, which leaves no likelihood."""
    case = type(case)(*(x if x.dtype == bool else exact(x) for x in case))
    rows = list(_joint(case))
    if (found := _innovations(case, rows)) is None:
        return None
    moments, gains = [], []
    for k, (mean, gain, _, _) in enumerate(rows):
        left, moments_of_row = list(found), []
        for last in k, k + LAG, T:
            while left and left[0][0] <= last:
                _, _, value, direction = left.pop(0)
                shares = _dot(gain, direction[:, None])
                mean, gain = mean + shares[:, 0] * value, gain - shares * direction
            moments_of_row.append((mean.astype(float), _limit(_dot(gain, gain.T))))
        moments.append(moments_of_row)
        gains.append(gain)
    moments = [tuple(map(np.array, zip(*each, strict=True))) for each in zip(*moments, strict=True)]
    lag_one = np.array([_limit(_dot(a, b.T)) for a, b in zip(gains[1:], gains[:-1], strict=True)])
    value, slope = _log_likelihood(found), None
    if sum(each[1] > FLAT for each in found) == case.flat.sum():
        moved = case.along(STEP)
        slope = float((_log_likelihood(_innovations(moved, list(_joint(moved)))) - value) / STEP)
    return Answer(float(value), slope, *moments, lag_one)
