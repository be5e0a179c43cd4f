"""Stationary covariances with roots near one, against the linear equations in 80 digits."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag, companion

import kalmax as kx

from ..assertions import close

N = 4


def exact(F, Q, continuous=False, turn=None):
    """The covariance; or, given a `turn` of F, its derivative."""
    pairs = list(itertools.product(range(N), repeat=2))

    def solved(F):
        def entry(i, j, k, l):
            if continuous:
                return -F[i, k] * (j == l) - F[j, l] * (i == k)
            return ((i, j) == (k, l)) - F[i, k] * F[j, l]

        system = mpmath.matrix([[entry(*a, *b) for b in pairs] for a in pairs])
        return mpmath.lu_solve(system, Q.ravel().tolist())

    with mpmath.workdps(80):
        given = mpmath.matrix(F.tolist())
        P = solved(given)
        if turn is not None:
            P = (solved(given + mpmath.matrix(turn.tolist()) * 1e-35) - P) * 1e35
        return np.array(P.tolist(), float).reshape(N, N)


def with_roots(*roots):
    return companion(np.poly([*roots, *[0.0] * (N - len(roots))]).real)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def cov(F, Q, kind=kx.LinearDynamics):
    return kx.stationary_prior(kind(F, Q), throw=False).cov


def agree(found, expected, tolerance):
    scales = np.sqrt(np.abs(np.diag(expected)))
    close((found - expected) / np.outer(scales, scales), 0, atol=tolerance)


PAIR = np.exp([0.3j, -0.3j])
UNITS = np.array([1e-12, 1, 1e9, 1e15])
SLOW = {
    "ordinary": with_roots(0.5, -0.3),
    "single": with_roots(1 - 1e-12),
    "negative": with_roots(-1 + 1e-10, 0.9),
    "complex": with_roots(*(1 - 1e-10) * PAIR),
    "seasonal": companion([1, 0, 0, 0, -(1 - 1e-11)]),
    "double": with_roots(1 - 1e-6, 1 - 1e-6),
    "double complex": with_roots(*(1 - 1e-5) * PAIR, *(1 - 1e-5) * PAIR),
    "triple": with_roots(*[0.999] * 3),
    "fourfold": with_roots(*[0.99] * 4),
    "Jordan": (1 - 1e-9) * np.eye(N) + np.eye(N, k=-1),
}
SHOCK = np.diag([1.0, 0, 0, 0])


@pytest.mark.parametrize("name", SLOW)
def test_values_and_gradients(name):
    F = SLOW[name]
    agree(cov(F, SHOCK), exact(F, SHOCK), 1e-9)
    scaled = UNITS[:, None] * F / UNITS, SHOCK * UNITS[0] ** 2
    agree(cov(*scaled) / np.outer(UNITS, UNITS), exact(F, SHOCK), 1e-2)  # Units round F.
    slope_in_F, slope_in_Q = jax.grad(lambda F, Q: cov(F, Q)[0, 0], (0, 1))(F, SHOCK)
    turn = np.outer(SHOCK[0], SHOCK[0]) if name != "seasonal" else F
    close(
        np.sum(slope_in_F * turn), exact(F, SHOCK, turn=turn)[0, 0], 1e-3 if F.max() > 1 else 1e-6
    )
    close(slope_in_Q[0, 0], exact(F, SHOCK)[0, 0], 1e-9)


def test_single_precision_in_a_batch():
    batch = [with_roots(0.5), with_roots(0.99999), with_roots(0.99, 0.99), with_roots(*[0.9] * 3)]
    batch = np.array(batch, np.float32)
    found = jax.vmap(cov, (0, None))(batch, SHOCK.astype(np.float32))
    assert found.dtype == np.float32
    for F, P in zip(batch, found, strict=True):
        agree(P, exact(F, SHOCK), 1e-5)


def test_a_root_within_round_off_of_one_is_unstable():
    edge = [with_roots(1, other) for other in (0, 0.3, 0.9, 0.99, 0.999, 1)]
    edge += [block_diag(rotation(angle), rotation(2 * angle)) for angle in np.linspace(0.1, 3, 12)]
    edge += [with_roots(1 + 1e-12), with_roots(-1), np.diag([0.5, 1, 0, 0]), with_roots(3)]
    edge += list(np.random.default_rng(0).dirichlet(np.ones(N), (10, N)))
    for F in edge:
        with pytest.raises(kx.NumericalError, match="does not decay"):
            kx.stationary_prior(kx.LinearDynamics(F, SHOCK))


def test_continuous_time():
    for damping, slow in (0.1, 1), (1e-12, 1), (0.1, 1e-14):
        A = block_diag([[0, 1], [-3, -damping]], [[-slow, 1], [0, -7]])
        agree(cov(A, np.eye(N), kx.LinearSDE), exact(A, np.eye(N), continuous=True), 1e-9)
    A = block_diag([[0, 1], [-3, 0]], -np.eye(2))
    for unstable in A, np.diag([0.0, -1, -1, -1]):
        assert np.isnan(cov(unstable, np.eye(N), kx.LinearSDE)).all()


@pytest.mark.slow
def test_second_derivatives():
    for a in 0.5, 1 - 1e-9:
        found = jax.hessian(lambda a: cov(a, 1.0)[0, 0])(a)
        close(found, (2 + 6 * a**2) / ((1 - a) * (1 + a)) ** 3, 1e-6)


@pytest.mark.slow
def test_a_seasonal_arima_and_its_slope():
    ys = np.cumsum(np.sin(np.arange(60.0) ** 2))
    w = np.diff(ys)

    def ours(a):
        return kx.log_likelihood(kx.models.arima(a * np.eye(12)[11], [], 1, d=1), ys)

    a = 0.9999997
    value, slope = jax.value_and_grad(ours)(a)
    first = stats.norm.logpdf(w[:12], 0, (1 - a**2) ** -0.5).sum()
    rest = stats.norm.logpdf(w[12:], a * w[:-12]).sum()
    close(value, first + rest + stats.norm.logpdf(0), 1e-9)
    close(value, -166.756190, 0, atol=1e-6)
    expected = -12 * a / (1 - a**2) + a * w[:12] @ w[:12] + (w[12:] - a * w[:-12]) @ w[:-12]
    close(slope, expected, 1e-8)


@pytest.mark.parametrize("other", [0.9, 0.99, 0.999, 0.9999, 1])
def test_arima_names_a_unit_root_that_rounding_has_hidden(other):
    with pytest.raises(ValueError, match="For a unit root, raise d"):
        kx.models.arima([1 + other, -other], [], 1)
