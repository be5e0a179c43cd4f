"""`sensor_cov` and `cross_cov` with points, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference, scalar_model
from .test_filters import KEY, METHODS, agrees, over_keys

SPANS = {"c": slice(0, 1), "a": slice(1, 3), "b": slice(3, 4)}  # not in the order of their names


def tied(leads=False, correlated=True):
    """A system whose last element, sensor "b", shares no noise."""
    system = System.random(5, n=2, m=4, T=4, leads=leads, correlated=correlated)
    own = np.arange(4) < 3
    R = system.R * (own[:, None] == own) + 0.3 * np.eye(4)
    system = system.with_(H=0.5 * system.H, R=R, C=system.C * own if correlated else None)
    mean, cov = system.joint()
    drawn = np.random.default_rng(0).multivariate_normal(mean, cov, method="cholesky")
    return system.with_(ys=drawn[8:].reshape(4, 4) + 0 * system.ys)


def named(system, gate=None):
    """The system's one sensor as three, with functions of the step so that every verb takes it."""

    def rows(values):
        return lambda step: jnp.asarray(values)[step.k]

    H, d, R, C = system.H, system.d, system.R, system.C
    sensors = {
        name: kx.LinearSensor(rows(H[:, s]), rows(R[:, s, s]), offset=rows(d[:, s]), gate=gate)
        for name, s in SPANS.items()
    }
    model = kx.Model(
        kx.Gaussian(system.m0, system.P0),
        kx.LinearDynamics(rows(system.F), rows(system.Q), offset=rows(system.b)),
        sensors,
        sensor_cov={("c", "a"): rows(R[:, :1, 1:3])},
        cross_cov=None if C is None else {name: rows(C[:, :, SPANS[name]]) for name in "ac"},
    )
    return model, {name: system.ys[:, s] for name, s in SPANS.items()}


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize("case", ["both", "leading", "sensors"])
@pytest.mark.thorough_except("both-ParticleFilter")
def test_the_filter_with_gaps_and_gates(kind, case):
    system = tied(leads=case == "leading", correlated=case != "sensors")
    wild, rejected = system.ys.copy(), system.ys.copy()
    wild[1, 0], rejected[1, 0] = 1e3, np.nan
    model, ys = named(system.with_(ys=wild), kx.SigmaGate(20))
    system = system.with_(ys=rejected)

    def run(key):
        result = kx.filter(model, ys, kind(4000), t0=system.t0, key=key, throw=False)
        return result.mean, result.cov, result.log_likelihood

    expected = *system.marginals(0), system.log_likelihood()
    for estimates, exact in zip(over_keys(run, 30), expected, strict=True):
        agrees(estimates, exact)
        assert estimates.std(axis=0).max() < 0.15


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_the_gradient(kind):
    system = tied()

    def scaled(knobs):
        return system.with_(C=knobs[0] * system.C, Q=knobs[1] * system.Q, R=knobs[2] * system.R)

    def estimate(knobs, key):
        return kx.log_likelihood(*named(scaled(knobs)), kind(4000), key=key, throw=False)

    knobs = np.array([0.9, 1.1, 1.0])
    slopes = over_keys(lambda key: jax.grad(estimate)(knobs, key), 30)
    agrees(slopes, central_difference(lambda knobs: scaled(knobs).log_likelihood(), knobs))
    assert slopes.std(axis=0).max() < 0.3


@pytest.mark.thorough
def test_the_smoother_weighs_ancestors_by_the_reading_too():
    system, rows = tied(), np.arange(4)

    def run(key):
        method = kx.ParticleFilter(1000, paths=300)
        result = kx.smooth(*named(system), method, key=key, throw=False)
        return result.mean, result.cov, result.lag_one_cov

    mean, cov, _ = system.given(4)
    expected = mean, cov[rows, :, rows], cov[rows[1:], :, rows[:-1]]
    for estimates, exact in zip(over_keys(run, 30), expected, strict=True):
        agrees(estimates, exact)
    states = kx.sample_paths(KEY, *named(system), kx.ParticleFilter(4000), paths=2000).states
    close(states.mean(axis=0), mean, 0, atol=0.12)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_forecasts_and_fitted_readings(kind):
    system, method = tied(), kind(40_000)
    model, ys = named(system)
    unread = system.with_(leads=True).joint()[1][8:, 8:].reshape(4, 4, 4, 4)
    ahead = kx.forecast(model, model.prior, method, steps=4, key=KEY)
    result = kx.filter(model, ys, method, key=KEY)
    fitted = kx.fitted(model, result, method, predicted=True, key=KEY)
    exact = kx.filter(model, ys)
    for name, s in SPANS.items():
        expected = np.stack([unread[k, s, k, s] for k in range(4)])
        close(ahead.measurement_cov[name], expected, 0.03, atol=0.03)
        expected = kx.fitted(model, exact, predicted=True).measurement_cov[name]
        close(fitted.measurement_cov[name], expected, 0.03, atol=0.03)
        close(result.innovation_cov[name], expected, 0.03, atol=0.03)


SCALAR, YS = scalar_model(F=0.8, Q=0.5, cross_cov=-0.5), [0.5, 1.5, -0.5]


@pytest.mark.parametrize("method", [kx.ParticleFilter(50), kx.EnKF(50, inflation=1.1)])
@pytest.mark.thorough
def test_single_steps_and_live_equal_the_filter(method, tmp_path):
    whole = kx.filter(SCALAR, YS, method, t0=-1, key=KEY)
    live, belief = kx.Live(SCALAR, method, t0=-1, key=KEY), SCALAR.prior
    for k, y in enumerate(YS):
        moved = kx.predict(SCALAR, belief, method, step=kx.Step(k=k), key=KEY)
        kx.save(tmp_path / "moved.npz", moved)
        moved = kx.load(tmp_path / "moved.npz", like=moved)
        belief, _ = kx.update(SCALAR, moved, y, method, step=kx.Step(k=k), key=KEY)
        live.step(y)
    close(belief.points, whole.final.points, 1e-12)
    close(belief.weights, whole.final.weights, 1e-12)
    close(live.mean, whole.mean[-1])
    assert repr(moved) == repr(belief)
    assert kx.forecast(SCALAR, moved, method, steps=2, key=KEY).ok
    assert kx.filter(kx.Model(moved, SCALAR.dynamics, SCALAR.sensor), YS, method, key=KEY).ok


@pytest.mark.parametrize("kind", METHODS)
def test_a_lone_update_takes_a_gaussian_and_refuses_bare_points(kind):
    belief, _ = kx.update(SCALAR, kx.Gaussian(0, 2), 1.0, kind(40_000), key=KEY)
    # The covariance of the state with the reading is 1.5, and the reading's variance is 2.
    close([belief.mean[0], belief.cov[0, 0]], [0.75, 0.875], 0.03)
    with pytest.raises(ValueError, match="what predict returned"):
        kx.update(SCALAR, belief, 1.0, kind(40_000), key=KEY)


@pytest.mark.thorough
def test_a_process_noise_that_depends_on_the_state():
    dynamics = kx.Dynamics(lambda x, w, step: x + x * w, [1.0], additive=False)
    starts = np.array([1.0, 2.0])
    prior = kx.Particles(np.repeat(starts, 50_000))
    model = kx.Model(prior, dynamics, kx.LinearSensor(1, 1), cross_cov=0.7)
    S = starts**2 + 1 + 2 * 0.7
    heights = stats.norm(starts, S**0.5).pdf(3.0)
    means = starts + (starts**2 + 0.7) / S * (3 - starts)
    result = kx.filter(model, [3.0], kx.ParticleFilter(100_000), t0=-1, key=KEY)
    close(result.log_likelihood, np.log(heights.mean()), 0.01)
    close(result.mean[0, 0], heights @ means / heights.sum(), 0.01)
    result = kx.filter(model, [3.0], kx.EnKF(100_000), t0=-1, key=KEY)
    P = 0.25 + 2.5
    close(result.cov[0, 0, 0], P - (P + 0.7) ** 2 / (P + 2.4), 0.02)


@pytest.mark.thorough
def test_an_ensemble_takes_one_noise_that_drives_both_the_state_and_the_reading():
    model = scalar_model(F=0.8, Q=0.25, R=1.0, cross_cov=0.5)
    result, exact = kx.filter(model, YS, kx.EnKF(40_000), key=KEY), kx.filter(model, YS)
    close(result.mean, exact.mean, 0, atol=0.02)
    close(result.cov, exact.cov, 0.04)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_continuous_time_and_angles_in_float32(kind):
    one = np.float32(1)
    sensor = kx.LinearSensor(one, 0.02 * one, space=kx.Angles(0))
    prior, dynamics = kx.Gaussian(3.1 * one, 0.01 * one), kx.LinearSDE(0 * one, 0.02 * one)
    model = kx.Model(prior, dynamics, sensor, space=kx.Angles(0), cross_cov=0.008 * one)
    ys, times = np.float32([3.0, -3.0]), [0.0, 0.5]
    result = kx.filter(model, ys, kind(40_000), times=times, key=KEY)
    exact = kx.filter(model, ys, times=times)
    assert result.mean.dtype == np.float32
    close(result.mean, exact.mean, 0, atol=0.003)
    close(result.cov, exact.cov, 0.05)


def test_a_large_ensemble_forms_no_square_matrix():
    def run(C):
        dynamics = kx.Dynamics(lambda x, step: jnp.roll(x, 1), 0.1)
        sensor = kx.Sensor(lambda x, step: x[:2], 1.0)
        model = kx.Model(kx.Gaussian(np.zeros(301), 1.0), dynamics, sensor, cross_cov=C)
        return kx.filter(model, np.zeros((3, 2)), kx.EnKF(20), key=KEY).std

    assert "301,301]" not in str(jax.make_jaxpr(run)(np.zeros((301, 2))))


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize("Q", [0.5, 0.0, [[0.5]]])
@pytest.mark.thorough
def test_too_large_a_cross_cov_is_a_failure(kind, Q):
    with pytest.raises(kx.NumericalError, match="row 1: cross_cov is too large"):
        kx.filter(scalar_model(Q=Q, cross_cov=0.8), YS, kind(20), key=KEY)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (SCALAR, kx.ParticleFilter(9, sampler=lambda key, x, step: x), "what noise it drew"),
        (SCALAR, kx.ParticleFilter(9, log_likelihood=lambda y, x, step: 0.0), "no joint density"),
        (scalar_model(R=kx.Mixture([1, 1], [0, 1], 1), cross_cov=0.1), kx.EnKF(9), "joint law"),
    ],
)
def test_ties_without_a_joint_law_are_refused(model, method, message):
    with pytest.raises(ValueError, match=message):
        kx.filter(model, YS, method, key=KEY)
