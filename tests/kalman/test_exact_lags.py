"""Series that keep their last values in the state, and read them exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, as_functions, central_difference

OPTIMISE = True  # Round-off depends on it.
START = np.array([-0.4, -0.8, 0.01])


@pytest.fixture(scope="module")
def co2():
    months = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()
    return 100 * np.log(months / months[0])


def lag_airline(values, width=1e6):
    """The last 13 values of the series, and then its moving average of order 13."""
    a, b, variance = values
    F = block_diag(np.eye(13, k=-1), np.eye(14, k=1))
    F[0, [0, 11, 12, 13]] = 1, 1, -1, 1
    gain = jnp.zeros(14).at[np.array([0, 1, 12, 13])].set(jnp.array([1, a, b, a * b]))
    shifted = jnp.stack([jnp.pad(gain[k:], (0, k)) for k in range(14)], axis=1)
    P0 = jax.scipy.linalg.block_diag(width * jnp.eye(13), variance * shifted @ shifted.T)
    dynamics = kx.LinearDynamics(F, variance, noise_gain=jnp.pad(gain, (13, 0))[:, None])
    return kx.Model(kx.Gaussian(np.zeros(27), P0), dynamics, kx.LinearSensor(F[:1], 0))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough_except("covariance", "sqrt")
def test_the_airline_models_slope(co2, form):
    def log_likelihood(values):
        return kx.log_likelihood(lag_airline(values), co2, kx.KF(form=form))

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(START)
    close(value, 390.745909, 1e-8)
    close(slope / np.array([0.887782, -63.45738, -5073.175]), 1, 1e-4)


@pytest.mark.parametrize("width", [1, 1e2, 1e4, 1e6, 1e8])
def test_its_prior_may_be_wide(co2, width):
    model = lag_airline(START, width)
    close(kx.log_likelihood(model, co2), kx.log_likelihood(model, co2, kx.KF(form="sqrt")), 1e-6)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.slow
def test_its_fit_agrees_with_statsmodels(co2, form):
    params = {"ma": kx.learn.free(START[:2]), "variance": kx.learn.positive(START[2])}

    def build(params):
        return lag_airline((*params["ma"], params["variance"]))

    result = kx.fit(build, co2, kx.KF(form=form), params=params)
    close(result.params["ma"], [-0.373427, -0.904777], 1e-4)
    close(result.params["variance"], 0.00770455, 1e-4)
    peer = sm.tsa.SARIMAX(
        co2, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True
    )
    curvature = sm.tools.numdiff.approx_hess3(
        np.array([-0.373427, -0.904777, 0.00770455]), peer.loglike, epsilon=[1e-3, 1e-3, 1e-5]
    )
    close(result.stderr["ma"], np.sqrt(np.diag(np.linalg.inv(-curvature)))[:2], 0.01)


def two_lags(ma=0.3):
    F = np.array([[0.0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    P0 = jnp.eye(4).at[2:, 2:].set(jnp.array([[1 + ma**2, ma], [ma, ma**2]]))
    dynamics = kx.LinearDynamics(F, 1, noise_gain=jnp.array([[0], [0], [1], [ma]]))
    return kx.Model(kx.Gaussian(np.zeros(4), P0), dynamics, kx.LinearSensor(F[:1], 0))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rule", [kx.KF, kx.EKF, kx.UKF])
@pytest.mark.thorough_except("KF-covariance", "UKF-covariance")
def test_two_lags(rule, form):
    ys = np.random.default_rng(0).normal(size=40)

    @jax.jit
    def scores(ma, ys):
        model = two_lags(ma[0]) if rule is kx.KF else as_functions(two_lags(ma[0]))
        result = kx.smooth(model, ys, rule(form=form))
        return result.log_likelihood, result.mean[12, 0] + result.cov[12, 0, 0]

    close(scores(np.array([0.3]), ys)[0], -56.493034456, 1e-10)
    ys[[3, 11, 25]] = np.nan
    slope = jax.jit(jax.grad(lambda ma: sum(scores(ma, ys))))(np.array([0.3]))
    close(slope, central_difference(lambda ma: sum(scores(ma, ys)), [0.3]), 1e-6)


def test_a_variance_that_decays_until_it_underflows():
    ys = np.random.default_rng(0).normal(size=400)
    long, short = (kx.smooth(two_lags(), ys[:rows], kx.KF(form="sqrt")) for rows in (400, 60))
    close(long.cov[:20], short.cov[:20], atol=1e-12)
    close(long.mean[:20], short.mean[:20], atol=1e-12)


def test_one_row_at_a_time():
    @jax.jit
    def step(ma, belief, y):
        belief, report = kx.update(two_lags(ma), belief, y, throw=False)
        return kx.predict(two_lags(ma), belief, throw=False), report.log_likelihood

    for seed in range(20):
        rng = np.random.default_rng(seed)
        ma = rng.uniform(-0.9, 0.9)
        ys = np.where(rng.random(40) < 0.1, np.nan, rng.normal(size=40))
        belief, total = two_lags(ma).prior, 0
        for y in ys:
            belief, log_likelihood = step(ma, belief, y)
            total += log_likelihood
        close(total, kx.log_likelihood(two_lags(ma), ys))
