"""Independent answers: a linear system as one big Gaussian, conditioned by brute force in NumPy."""

import decimal
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import kalmax as kx

from .assertions import close

FORMS = ["covariance", "sequential", "sqrt", "potter", "ud", "information"]


def random_cov(rng, n, rows=()):
    A = rng.normal(size=(*rows, n, n + 2))
    return A @ A.mT / (n + 2)


def scalar_model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0, mean=0.0, **options):
    dynamics, sensor = kx.LinearDynamics(F, Q), kx.LinearSensor(H, R)
    return kx.Model(kx.Gaussian(mean, P0), dynamics, sensor, **options)


def as_functions(model):
    """A constant linear model as functions, so that a rule has to find the slopes itself."""
    F, H = jnp.atleast_2d(model.dynamics.F), jnp.atleast_2d(model.sensor.H)
    dynamics = kx.Dynamics(
        lambda x, step: F @ x, model.dynamics.noise, noise_gain=model.dynamics.noise_gain
    )
    sensor = kx.Sensor(lambda x, step: H @ x, model.sensor.noise, space=model.sensor.space)
    return kx.Model(model.prior, dynamics, sensor, space=model.space)


class Julier(kx.AbstractSigmaPointRule):
    """The unscented points of 1997, as a user would add them. A negative `kappa` is a negative weight."""

    kappa: float

    def points(self, n):
        axes = np.sqrt(n + self.kappa) * np.eye(n)
        weights = np.array([self.kappa, *[0.5] * (2 * n)]) / (n + self.kappa)
        return np.vstack([np.zeros(n), axes, -axes]), weights


def central_difference(function, x, h=1e-5):
    """The derivative of an array function in each element of the vector `x`, along the last axis."""
    x = np.asarray(x, float)
    steps = h * np.eye(len(x))
    return np.stack([(function(x + e) - function(x - e)) / (2 * h) for e in steps], axis=-1)


@dataclass(frozen=True)
class System:
    """`x[k] = F[k] x[k-1] + b[k] + w[k]` and `y[k] = H[k] x[k] + d[k] + v[k]`."""

    m0: np.ndarray
    P0: np.ndarray
    F: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    d: np.ndarray
    R: np.ndarray
    ys: np.ndarray
    C: np.ndarray | None = None  # the covariance of w[k] with v[k]
    leads: bool = False

    @staticmethod
    def random(seed, n=3, m=2, T=6, leads=False, correlated=False):
        rng = np.random.default_rng(seed)
        ys = rng.normal(size=(T, m))
        ys[rng.random((T, m)) < 0.25] = np.nan
        ys[T // 2] = np.nan
        noise = random_cov(rng, n + m, (T,))
        return System(
            m0=rng.normal(size=n),
            P0=random_cov(rng, n),
            F=0.6 * np.eye(n) + 0.4 * rng.normal(size=(T, n, n)),
            b=rng.normal(size=(T, n)),
            Q=noise[:, :n, :n],
            H=rng.normal(size=(T, m, n)),
            d=rng.normal(size=(T, m)),
            R=noise[:, n:, n:],
            ys=ys,
            C=noise[:, :n, n:] if correlated else None,
            leads=leads,
        )

    def with_(self, **changes):
        return replace(self, **changes)

    @property
    def t0(self):
        return -1 if self.leads else None

    def model(self, functions=False, dtype=np.float64, **sensor_options):
        m0, P0, F, b, Q, H, d, R = (
            jax.lax.convert_element_type(x, dtype) if isinstance(x, jax.Array) else x.astype(dtype)
            for x in (self.m0, self.P0, self.F, self.b, self.Q, self.H, self.d, self.R)
        )
        if functions:
            F, b, H, d = map(jnp.asarray, (F, b, H, d))
            dynamics = kx.Dynamics(lambda x, s: F[s.k] @ x + b[s.k], kx.PerRow(Q))
            sensor = kx.Sensor(lambda x, s: H[s.k] @ x + d[s.k], kx.PerRow(R), **sensor_options)
        else:
            dynamics = kx.LinearDynamics(kx.PerRow(F), kx.PerRow(Q), offset=kx.PerRow(b))
            sensor = kx.LinearSensor(
                kx.PerRow(H), kx.PerRow(R), offset=kx.PerRow(d), **sensor_options
            )
        cross_cov = None if self.C is None else kx.PerRow(self.C)
        return kx.Model(kx.Gaussian(m0, P0), dynamics, sensor, cross_cov=cross_cov)

    def joint(self):
        """The mean and covariance of all states followed by all readings."""
        (T, m), n = self.ys.shape, len(self.m0)
        C = np.zeros((T, n, m)) if self.C is None else self.C
        blocks = [np.block([[self.Q[k], C[k]], [C[k].T, self.R[k]]]) for k in range(T)]
        sources = block_diag(self.P0, *blocks)
        pick = np.eye(len(sources))
        mean, gain, states, readings = self.m0, pick[:n], [], []
        for k in range(T):
            w, v = np.split(pick[n + k * (n + m) :][: n + m], [n])
            if k or self.leads:
                mean, gain = self.F[k] @ mean + self.b[k], self.F[k] @ gain + w
            states.append((mean, gain))
            readings.append((self.H[k] @ mean + self.d[k], self.H[k] @ gain + v))
        mean, gain = (np.concatenate(part) for part in zip(*states, *readings, strict=True))
        return mean, gain @ sources @ gain.T

    def given(self, rows):
        """Means `(T, n)`, covariances `(T, n, T, n)` and the likelihood, given the first `rows`."""
        (T, m), n = self.ys.shape, len(self.m0)
        mean, cov = self.joint()
        seen = np.flatnonzero(~np.isnan(self.ys.ravel()) & (np.arange(T * m) < rows * m))
        y, i = self.ys.ravel()[seen], T * n + seen
        S = cov[np.ix_(i, i)]
        K = np.linalg.solve(S, cov[i, : T * n]).T
        log_likelihood = multivariate_normal(mean[i], S).logpdf(y) if len(i) else 0.0
        posterior = cov[: T * n, : T * n] - K @ S @ K.T
        means = mean[: T * n] + K @ (y - mean[i])
        return means.reshape(T, n), posterior.reshape(T, n, T, n), log_likelihood

    def marginals(self, lag):
        """Each row's mean and covariance given `lag` more rows; -1 predicts and 0 filters."""
        answers = [self.given(k + 1 + lag) for k in range(len(self.ys))]
        means = np.stack([mean[k] for k, (mean, _, _) in enumerate(answers)])
        return means, np.stack([cov[k, :, k] for k, (_, cov, _) in enumerate(answers)])

    def log_likelihood(self):
        return self.given(len(self.ys))[2]

    def check_filter(self, result, rtol=1e-9, atol=1e-12):
        for lag, mean, cov in (
            (0, result.mean, result.cov),
            (-1, result.predicted_mean, result.predicted_cov),
        ):
            expected = self.marginals(lag)
            close(mean, expected[0], rtol, atol=atol)
            close(cov, expected[1], rtol, atol=atol)
        close(result.log_likelihood, self.log_likelihood(), rtol)

    def check_smoother(self, result, rtol=1e-9):
        mean, cov, _ = self.given(len(self.ys))
        rows = np.arange(len(mean))
        close(result.mean, mean, rtol, atol=1e-12)
        close(result.cov, cov[rows, :, rows], rtol, atol=1e-12)
        assert len(result.lag_one_cov) == len(rows) - 1
        if len(rows) > 1:
            close(result.lag_one_cov, cov[rows[1:], :, rows[:-1]], rtol, atol=1e-12)
        self.check_filter(result.filtered, rtol)


def long_hand_diffuse_likelihood(F, Q, h, r, ys):
    """A textbook filter in 90 digits, from a prior so wide that it stands for the limit."""
    exact = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])
    with decimal.localcontext(prec=90):
        F, Q, h, r, width, n = exact(F), exact(Q), exact(h), exact(r)[()], 10**40, len(h)
        mean, P, cost = exact(np.zeros(n)), exact(np.eye(n)) * width, -n * np.log(float(width))
        for y in exact(ys):
            if not y.is_nan():
                Ph, error = P @ h, y - h @ mean
                s = h @ Ph + r
                mean, P = mean + Ph * error / s, P - np.outer(Ph, Ph) / s
                cost += np.log(2 * np.pi * float(s)) + float(error**2 / s)
            mean, P = F @ mean, F @ P @ F.T + Q
    return -cost / 2
