"""Small linear models as people write them: sparse, singular, badly scaled and partly unknown.

Every number is a short binary fraction and every unit a power of two, so a model is the same in both
precisions, and what is singular is exactly so. The shapes are fixed, so that all cases share a program.
"""

from typing import NamedTuple

import numpy as np

N, M, T = 3, 2, 9
PRIORS = ("plain", "wide", "flat")
# A slope in a zero of F or H passes through numbers as large as the prior's variance, a limit that
# docs/index.md gives. So past this deviation, and in a third of the cases, only the noises vary.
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
    dF: np.ndarray  # with dH, the direction of the derivative; they reach the zeros too
    dH: np.ndarray
    units: np.ndarray  # of the states, in which the numbers are of order 1

    def along(self, step):
        """The model this far along its direction, in which the noises grow as well."""
        return self._replace(
            F=self.F + step * self.dF,
            H=self.H + step * self.dH,
            G=self.G * (1 + step),
            E=self.E * (1 + step / 2),
        )

    def in_units(self, state, reading):
        """With each element of the state and of the reading multiplied by its factor."""
        x, y = state[:, None], reading[:, None]
        moves = {"F": x * self.F / state, "dF": x * self.dF / state, "G": x * self.G}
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
            self.units[i],
        )


def _numbers(rng, *shape, zeros=0.0):
    values = rng.integers(1, 17, shape) * rng.choice([-1, 1], shape) / 16
    return np.where(rng.random(shape) < zeros, 0, values)


def _dynamics(rng):
    shift, dt = np.eye(N, k=1), 2.0 ** rng.integers(-5, 2)
    match rng.integers(7):
        case 0:  # an ARMA series
            return shift + np.outer(_numbers(rng, N, zeros=0.3) * 0.75, np.eye(N)[0])
        case 1:  # an autoregression, with its lags
            return shift.T + np.outer(np.eye(N)[0], _numbers(rng, N, zeros=0.3) * 0.75)
        case 2:  # constant acceleration
            return np.eye(N) + dt * shift + dt**2 / 2 * shift @ shift
        case 3:  # constant velocity and a bias, which may decay
            return np.array([[1, dt, 0], [0, 1, 0], [0, 0, rng.choice([1, 0.5, 1 / 16])]])
        case 4:  # a regression
            return np.eye(N)
        case 5:  # modes that decay at very different rates, mixed together
            mixing = np.eye(N) + np.tril(rng.integers(-1, 2, (N, N)), -1)
            return (
                mixing @ np.diag(rng.permutation([1, 0.5, 1 / 32])) @ np.linalg.inv(mixing).round()
            )
    return _numbers(rng, N, N, zeros=0.5)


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
        L = L * np.where(chosen, width, 1)
    ys = np.float64(np.float32(ys))
    ys[rng.random((T, M)) < rng.choice([0, 0.2, 0.5])] = np.nan
    if rng.random() < 0.4:
        ys[:, 1] = np.nan
    dF, dH = _numbers(rng, N, N), np.tile(_numbers(rng, M, N), (T, 1, 1))
    varied = width <= WIDEST and seed % 3 > 0
    case = Case(mean, L, flat, F, G, H, E, ys, *(A * varied for A in (dF, dH)), np.ones(N))
    if rng.random() < 0.5:
        return case
    return case.in_units(*random_units(rng))


def random_units(rng):
    """Factors for the states and the readings, which differ by up to 1e12."""
    return 2.0 ** rng.integers(-20, 21, N), 2.0 ** rng.integers(-20, 21, M)
