"""Small linear models as people write them: sparse, singular, badly scaled and partly unknown.

Numbers are short binary fractions and every unit a power of two, so a model is the same in both
precisions, and what is singular is exactly so. The shapes are fixed, so that all cases share a program.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

N, M, T = 4, 2, 28
PRIORS = ("plain", "wide", "flat")
# A slope in a zero of F or H passes through numbers as large as the prior's variance, a limit that
# docs/limits.md gives. So past this deviation, and in a third of the cases, only the noises vary.
WIDEST = 2**20


class Case(NamedTuple):
    """`x[k] = F x[k-1] + G e[k]` and `y[k] = H[k] x[k] + E e[k]`, for standard normal `e`.

    The state at row 0 is `mean + L u`, plus anything at all in the elements that are `flat`.
    """

    mean: np.ndarray
    L: np.ndarray
    flat: np.ndarray
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    E: np.ndarray
    ys: np.ndarray
    dF: np.ndarray  # the direction of the derivative, in which dF and dH reach the zeros too
    dH: np.ndarray
    dG: np.ndarray
    units: np.ndarray  # of the states, in which the numbers are of order 1

    def along(self, step):
        """The model this far along its direction, in which the noises grow as well."""
        return self._replace(
            F=self.F + step * self.dF,
            H=self.H + step * self.dH,
            G=self.G + step * self.dG,
            E=self.E * (1 + step / 2),
        )

    def in_units(self, state, reading):
        """With each element of the state and of the reading multiplied by its factor."""
        x, y = state[:, None], reading[:, None]
        moves = {
            "F": x * self.F / state,
            "dF": x * self.dF / state,
            "G": x * self.G,
            "dG": x * self.dG,
        }
        reads = {"H": y * self.H / state, "dH": y * self.dH / state, "E": y * self.E}
        return self._replace(
            mean=state * self.mean,
            L=x * self.L,
            ys=reading * self.ys,
            units=state * self.units,
            **moves,
            **reads,
        )

    def reordered(self, i, j):
        """With the states in the order `i`, and the readings in the order `j`."""
        F, dF = (A[i][:, i] for A in (self.F, self.dF))
        H, dH = (A[:, j][:, :, i] for A in (self.H, self.dH))
        return Case(
            self.mean[i],
            self.L[i],
            self.flat[i],
            F,
            self.G[i],
            H,
            self.E[j],
            self.ys[:, j],
            dF,
            dH,
            self.dG[i],
            self.units[i],
        )


def _numbers(rng, *shape, zeros=0.0):
    values = rng.integers(1, 17, shape) * rng.choice([-1, 1], shape) / 16
    return np.where(rng.random(shape) < zeros, 0, values)


def _dynamics(rng):
    shift, first, dt = np.eye(N, k=1), np.eye(N)[0], 2.0 ** rng.integers(-5, 1)
    near_one = 1 - 2.0 ** -rng.integers(8, 21)
    match rng.integers(10):
        case 0:  # an ARMA series
            return shift + np.outer(_numbers(rng, N, zeros=0.3) * 0.75, first)
        case 1:  # an autoregression, with its lags
            return shift.T + np.outer(first, _numbers(rng, N, zeros=0.3) * 0.75)
        case 2:  # constant acceleration and a bias
            return block_diag([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], 1)
        case 3:  # constant velocity and two biases, which may decay
            return block_diag([[1, dt], [0, 1]], *rng.choice([1, near_one, 0.5, 1 / 16], 2))
        case 4:  # a regression
            return np.eye(N)
        case 5:  # modes that decay at very different rates, mixed together
            mixing = np.eye(N) + np.tril(rng.integers(-1, 2, (N, N)), -1)
            rates = np.diag(rng.permutation([1, 0.75, 0.5, 1 / 16]))
            return mixing @ rates @ np.linalg.inv(mixing).round()
        case 6:  # an autoregression with one slow root, which may be near one, and quick ones
            roots = [rng.choice([1, 15 / 16, 1 - 2.0**-12]), *rng.integers(-3, 4, N - 1) / 4]
            return shift.T - np.outer(first, np.poly(roots)[1:])
        case 7:  # a level and a dummy season
            return block_diag(rng.choice([1, near_one]), [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
    return _numbers(rng, N, N, zeros=0.5)


def _lagged_series(rng):
    """`F`, `G` and `h` of an ARIMA series that keeps its last values, which `h` reads exactly."""
    lags = rng.integers(1, N)
    h = np.eye(N)[lags]
    h[:lags] = [[1], [0, 1], [2, -1], [1, 1, -1], [0, 0, 1]][
        rng.choice([[0], [1, 2], [3, 4]][lags - 1])
    ]
    if rng.random() < 0.3:
        h[:lags] *= 1 - 2.0 ** -rng.integers(1, 16)
    F = block_diag(np.eye(lags, k=-1), np.eye(N - lags, k=1))
    F[0] = h
    F[lags:, lags] = _numbers(rng, N - lags, zeros=0.7) / 2
    gain = np.concatenate([np.zeros(lags), [1], _numbers(rng, N - lags - 1)])
    return F, np.outer(gain, np.eye(N)[0]), h


def _gaps(rng):
    """Scattered gaps; a run of them at the start, or within; a silent sensor; a short series."""
    gaps = rng.random((T, M)) < rng.choice([0, 0.2, 0.5])
    if rng.random() < 0.3:
        gaps[: rng.integers(1, T - 6)] = True
    if rng.random() < 0.3:
        start = rng.integers(1, 6)
        gaps[start : rng.integers(start + 1, T - 4)] = True
    if rng.random() < 0.4:
        gaps[: T if rng.random() < 0.7 else rng.integers(T), 1] = True
    if rng.random() < 0.2:
        gaps[rng.integers(4, T) :] = True
    return gaps


def _factor(rng, n):
    """A factor of a covariance that is diagonal, full, of rank one, or zero."""
    match rng.choice(4, p=[0.45, 0.2, 0.27, 0.08]):
        case 0:
            return np.diag(np.abs(_numbers(rng, n, zeros=0.25)))
        case 1:
            return np.tril(_numbers(rng, n, n))
        case 2:
            return np.outer(_numbers(rng, n, zeros=0.25), np.eye(n)[0])
    return np.zeros((n, n))


def generate(seed, prior, correlated=False, named=False):
    """One case. `correlated` gives it a `cross_cov`, and `named` makes its readings independent."""
    rng = np.random.default_rng([seed, PRIORS.index(prior), correlated, named])
    F, G = _dynamics(rng), np.hstack([_factor(rng, N), np.zeros((N, M))])
    H = np.eye(N)[rng.permutation(N)[:M]] if rng.random() < 0.4 else _numbers(rng, M, N, zeros=0.4)
    H = np.tile(H, (T, 1, 1)) if rng.random() < 0.75 else _numbers(rng, T, M, N, zeros=0.3)
    own = np.diag(np.abs(_numbers(rng, M, zeros=0.2)))
    own = own if named or rng.random() < 0.7 else np.tril(_numbers(rng, M, M))
    shared = _numbers(rng, M, N, zeros=0.5) * correlated
    E = np.hstack([shared, own])
    lagged = rng.random() < 0.2
    if lagged:
        F, G[:, :N], H[:, 0] = _lagged_series(rng)
        E[0] = 0
        E[1, -1] = E[1, -1] or 1
    mean, L, flat = 4 * _numbers(rng, N, zeros=0.3), _factor(rng, N), np.zeros(N, bool)
    if prior != "plain":
        L, chosen = np.diag(np.abs(_numbers(rng, N))), rng.random(N) < rng.choice([0.5, 1])
        flat = chosen & (prior == "flat")
        mean = np.where(flat, 0, mean)
    x, ys = mean + L @ rng.normal(size=N), np.zeros((T, M))
    for k in range(T):
        e = rng.normal(size=N + M)
        x = F @ x + G @ e if k else x
        ys[k] = H[k] @ x + E @ e
    width = 2.0 ** rng.integers(6, 34) if prior == "wide" else 0
    if prior != "plain":
        # Short fractions would spare so wide a prior its round-off.
        L = np.float64(np.float32(L * np.where(chosen, width * rng.uniform(0.5, 1, N), 1)))
    ys = np.float64(np.float32(ys))
    ys[_gaps(rng)] = np.nan
    dF, dH = _numbers(rng, N, N), np.tile(_numbers(rng, M, N), (T, 1, 1))
    varied = width <= WIDEST and seed % 3 > 0
    dG = G * (1 + _numbers(rng, N, 1) * (not correlated))
    case = Case(mean, L, flat, F, G, H, E, ys, dF * varied, dH * varied, dG, np.ones(N))
    if rng.random() < 0.5:
        return case
    return case.in_units(*random_units(rng))


def random_units(rng):
    """Factors for the states and the readings, which differ by up to 1e12."""
    return 2.0 ** rng.integers(-20, 21, N), 2.0 ** rng.integers(-20, 21, M)
