"""Particle and ensemble filters. Each bound on a random figure is several standard errors wide."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kalmax as kx
from kalmax._particle.propagation import SCHEMES, resample

from ..assertions import close
from ..oracle import System, central_difference, scalar_model

KEY = jax.random.key(0)
MODEL, YS = scalar_model(F=0.8, Q=0.5), np.array([0.5, 1.5, np.nan, -0.5, 0.3])
METHODS = [kx.ParticleFilter, kx.EnKF]


def over_keys(function, count):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


def agrees(estimates, expected):
    """Whether the mean over keys is within four standard errors."""
    error = np.std(estimates, axis=0) / len(estimates) ** 0.5
    np.testing.assert_array_less(abs(np.mean(estimates, axis=0) - expected), 4 * error + 1e-12)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_the_error_falls_as_the_root_of_the_count(kind):
    exact = kx.filter(MODEL, YS)

    def error(count):
        def run(key):
            result = kx.filter(MODEL, YS, kind(count), key=key, throw=False)
            gap = result.log_likelihood - exact.log_likelihood
            return result.mean - exact.mean, result.cov - exact.cov, gap

        return np.array([np.sqrt(np.mean(e**2)) for e in over_keys(run, 60)])

    np.testing.assert_allclose(error(50) / error(3200), 8, rtol=0.3)


@pytest.mark.parametrize(("scheme", "threshold"), list(zip(SCHEMES, (0.7, 1, 1), strict=True)))
@pytest.mark.thorough_except("multinomial-1")
def test_the_likelihood_is_unbiased_even_with_five_particles(scheme, threshold):
    method = kx.ParticleFilter(5, resampling=scheme, threshold=threshold, allow_collapse=True)
    logs = over_keys(lambda key: kx.log_likelihood(MODEL, YS, method, key=key), 40_000)
    exact = kx.log_likelihood(MODEL, YS)
    agrees(np.exp(logs - exact), 1)
    assert logs.mean() < exact - 0.1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling(scheme):
    weights = np.random.default_rng(0).random(10**6, np.float32)
    weights[[0, 1, 500_000, -1]] = 0
    draw = jax.jit(resample, static_argnums=(2, 3))
    indices = np.asarray(draw(KEY, weights / weights.sum(), 10**6, scheme))
    assert indices.min() >= 0 and indices.max() < 10**6 and (weights[indices] > 0).all()

    weights = jnp.array([0.13, 0.0, 0.52, 0.35])
    counts = over_keys(lambda key: jnp.bincount(draw(key, weights, 6, scheme), length=4), 5000)
    agrees(counts, 6 * weights)
    if scheme == "systematic":
        assert (abs(counts - 6 * weights[None]) < 1).all()


@pytest.mark.thorough
def test_mixture_priors_and_noises_and_their_gradients():
    means, variances = (
        np.array([[-1, 2], [0, 2], [0.3, -1]]),
        np.array([[5, 5], [2, 5], [4, 20]]) / 10,
    )

    def estimate(knobs, key):
        prior, process, sensor = (
            kx.Mixture(jnp.array([knobs[i], 1 - knobs[i]]), means[i], variances[i])
            for i in range(3)
        )
        dynamics = kx.LinearDynamics(knobs[3], process, noise_gain=0.7)
        model = kx.Model(prior, dynamics, kx.LinearSensor(1.0, sensor))
        return kx.log_likelihood(model, YS[:2], kx.ParticleFilter(2000, threshold=1), key=key)

    def enumerated(knobs):
        G, total = np.array([[1, 0, 1, 0], [knobs[3], 0.7, 0, 1]]), 0
        for choice in itertools.product(range(2), repeat=4):
            at = [0, 1, 2, 2], list(choice)
            joint = stats.multivariate_normal(G @ means[at], G * variances[at] @ G.T)
            total += np.c_[knobs, 1 - knobs][at].prod() * joint.pdf(YS[:2])
        return np.log(total)

    knobs = np.array([0.4, 0.7, 0.8, 0.9])
    values, gradients = over_keys(lambda key: jax.value_and_grad(estimate)(knobs, key), 40)
    agrees(values, enumerated(knobs))
    agrees(gradients, central_difference(enumerated, knobs))
    assert gradients.std(axis=0).max() < 0.2


@pytest.mark.thorough
def test_a_users_sampler_and_likelihood_match_a_grid():
    counts, x = np.array([1.0, 4.0, np.nan, 0.0]), np.linspace(-8, 8, 1601)
    kernel = 0.01 * stats.logistic(0.7 * x, 0.3).pdf(x[:, None])
    fits = [np.ones_like(x) if np.isnan(y) else stats.poisson(np.exp(x)).pmf(y) for y in counts]
    forward, backward = [0.01 * stats.norm.pdf(x) * fits[0]], [np.ones_like(x)]
    for k in range(1, 4):
        forward.append(kernel @ forward[-1] * fits[k])
        backward.insert(0, kernel.T @ (fits[-k] * backward[0]))
    smoothed = np.array(forward) * backward

    method = kx.ParticleFilter(
        1000,
        paths=200,
        sampler=lambda key, x, step: 0.7 * x + 0.3 * jax.random.logistic(key, (1,)),
        sampler_log_density=lambda to, x, step: jax.scipy.stats.logistic.logpdf(to, 0.7 * x, 0.3),
        log_likelihood=lambda y, x, step: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x)),
    )
    results = over_keys(lambda key: kx.smooth(scalar_model(), counts, method, key=key), 20)
    agrees(results.filtered.log_likelihood, np.log(forward[-1].sum()))
    agrees(results.mean[..., 0], smoothed @ x / smoothed.sum(axis=1))


@pytest.mark.thorough
def test_the_smoother_and_its_gradient_converge_to_the_kalman_smoother():
    system, rows = System.random(4, n=2, T=4, leads=True), np.arange(4)

    def scaled(scale):
        return system.with_(R=scale * system.R + np.eye(2))

    def figures(key, scale):
        method = kx.ParticleFilter(1000, paths=100)
        result = kx.smooth(scaled(scale).model(), system.ys, method, t0=-1, key=key, throw=False)
        return result.mean, (result.mean, result.cov, result.lag_one_cov)

    slopes, estimates = over_keys(lambda key: jax.jacfwd(figures, 1, True)(key, 1.0), 20)
    mean, cov, _ = scaled(1).given(4)
    agrees(estimates[0], mean)
    agrees(estimates[1], cov[rows, :, rows])
    agrees(estimates[2], cov[rows[1:], :, rows[:-1]])
    agrees(slopes, central_difference(lambda scale: scaled(scale[0]).given(4)[0], [1])[..., 0])


@pytest.mark.thorough
def test_paths_follow_ancestors_where_the_dynamics_have_no_density():
    dynamics = kx.LinearDynamics([[1.0, 1.0], [0.0, 1.0]], np.array([0.0, 0.3]))
    model = kx.Model(kx.Gaussian([0.0, 0.0], 1.0), dynamics, kx.LinearSensor([[1.0, 0.0]], 1.0))
    states = kx.sample_paths(KEY, model, YS, kx.ParticleFilter(4000), paths=1000).states
    close(states[:, 1:, 0], states[:, :-1].sum(axis=2))
    close(states.mean(axis=0), kx.smooth(model, YS).mean, 0.1, atol=1e-1)

    dynamics = kx.Dynamics(lambda x, w, step: x + w, [1.0], additive=False)
    model, method = kx.Model(MODEL.prior, dynamics, MODEL.sensor), kx.ParticleFilter(20)
    result = kx.smooth(model, np.zeros(300), method, key=KEY, throw=False)
    assert result.filtered.ok and result.status.cause == "collapse"


@pytest.mark.thorough
def test_collapse_is_reported():
    ys = np.array([0.0, 50.0, 0.0])
    with pytest.raises(kx.NumericalError, match="row 1: the particles collapsed"):
        kx.filter(MODEL, ys, kx.ParticleFilter(100), key=KEY)
    lenient = kx.ParticleFilter(100, allow_collapse=True)
    assert kx.update(MODEL, MODEL.prior, 50.0, lenient, key=KEY)[1].effective_size < 2

    def box(y, x, step):
        return jnp.where(abs(y - x) < 1, 0, -jnp.inf)

    method = kx.ParticleFilter(100, log_likelihood=box, allow_collapse=True)
    _, report = kx.update(MODEL, MODEL.prior, 50.0, method, key=KEY, throw=False)
    assert report.status.cause == "collapse"


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_wrap_gates_named_sensors_and_forecasts(kind):
    compass = kx.LinearSensor(1.0, 0.01, space=kx.Angles(0))
    gated = kx.LinearSensor(1.0, 0.01, space=kx.Angles(0), gate=kx.SigmaGate(4))
    sensors, dynamics = {"a": compass, "b": gated}, kx.LinearDynamics(1.0, 0.01)
    model = kx.Model(kx.Gaussian(3.1, 0.01), dynamics, sensors, space=kx.Angles(0))
    ys = {"a": [-3.1, np.nan], "b": [0.0, 3.0]}
    result, exact = kx.filter(model, ys, kind(20_000), key=KEY), kx.filter(model, ys)
    np.testing.assert_allclose(abs(result.mean), abs(exact.mean), atol=0.003)
    np.testing.assert_allclose(result.cov, exact.cov, rtol=0.05)
    np.testing.assert_allclose(result.nis["a"], exact.nis["a"], rtol=0.1)
    close(result.log_likelihood, exact.log_likelihood, 0.02)
    np.testing.assert_array_equal(result.used["b"], [[False], [True]])
    ahead = kx.forecast(model, result.final, kind(20_000), steps=1, k0=2, key=KEY)
    np.testing.assert_allclose(ahead.measurement_cov["a"][0], exact.cov[1] + 0.02, rtol=0.05)


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.thorough
def test_attitude(kind):
    space, identity = kx.Quaternion(), np.array([1.0, 0, 0, 0])
    sensor = kx.Sensor(lambda q, step: q, 0.01, space=space)
    model = kx.Model(
        kx.Gaussian(identity, 0.01), kx.Dynamics(lambda q, s: q, 0.0), sensor, space=space
    )
    y = -np.array([np.cos(0.05), np.sin(0.05), 0, 0])
    belief, _ = kx.update(model, model.prior, y, kind(10_000), key=KEY)
    close(belief.mean, [np.cos(0.025), np.sin(0.025), 0, 0], 0.002, atol=2e-3)
    close(belief.cov, 0.005 * np.eye(3), 4e-4, atol=4e-4)


@pytest.mark.parametrize("method", [kx.ParticleFilter(50, store=True), kx.EnKF(50, inflation=1.1)])
@pytest.mark.thorough
def test_final_and_single_steps_continue_a_run(method):
    whole = kx.filter(MODEL, YS[:4], method, t0=-1, key=KEY)
    first = kx.filter(MODEL, YS[:2], method, t0=-1, key=KEY)
    belief = first.final
    for k in 2, 3:
        belief = kx.predict(MODEL, belief, method, step=kx.Step(k=k), key=KEY)
        belief, _ = kx.update(MODEL, belief, YS[k], method, step=kx.Step(k=k), key=KEY)
    close(belief.points, whole.beliefs.points[-1], 1e-13)
    close(belief.weights, whole.final.weights, 1e-13)


@pytest.mark.parametrize("m", [3, 9])
@pytest.mark.slow
def test_the_ensembles_mean_takes_the_kalman_step_of_its_own_covariance(m):
    rng = np.random.default_rng(0)
    members, H, y = (
        kx.Particles(rng.normal(size=(6, 4))),
        rng.normal(size=(m, 4)),
        rng.normal(size=m),
    )
    y[1] = np.nan
    model = kx.Model(
        members, kx.LinearDynamics(np.eye(4), 1.0), kx.LinearSensor(H, np.eye(m) + 0.3)
    )
    belief, report = kx.update(model, members, y, kx.EnKF(6), key=KEY)
    exact, expected = kx.update(model, members, y, kx.KF())
    close(belief.mean, exact.mean)
    close(report.nis, expected.nis)
    close(report.log_likelihood, expected.log_likelihood)


@pytest.mark.thorough
def test_the_ensemble_draws_noise_that_is_not_additive():
    sensor = kx.Sensor(lambda x, v, step: x + 2 * v, [0.25], additive=False)
    model = kx.Model(MODEL.prior, MODEL.dynamics, sensor)
    belief, _ = kx.update(model, model.prior, 1.0, kx.EnKF(20_000), key=KEY)
    close([belief.mean[0], belief.cov[0, 0]], 0.5, 0.015, atol=1e-2)


def test_the_ensemble_forms_no_square_matrix():
    n = 301

    def run(mean, variances, ys):
        dynamics = kx.Dynamics(lambda x, step: jnp.roll(x, 1), 0.1)
        sensor = kx.Sensor(lambda x, step: x, variances, gate=kx.SigmaGate(5))
        model = kx.Model(kx.Gaussian(mean, variances), dynamics, sensor)
        result = kx.filter(model, ys, kx.EnKF(20, inflation=1.05), key=KEY)
        return result, result.mean, result.std

    text = str(jax.make_jaxpr(run)(np.zeros(n), np.ones(n), np.zeros((3, n))))
    assert f"20,{n}]" in text and f"{n},{n}]" not in text


@pytest.mark.thorough
def test_a_study_finds_particles_and_modes_consistent():
    modes = kx.IMM(dynamics=[MODEL.dynamics] * 2, transition=np.eye(2))
    for method in kx.ParticleFilter(500), modes:
        assert kx.monte_carlo(KEY, MODEL, method, trials=200, steps=5).verdict == "consistent"


@pytest.mark.parametrize("name", ["particle smoother", "ensemble", "split mixture", "modes"])
@pytest.mark.thorough
def test_continuous_time(name):
    linear, general = kx.LinearSDE(-1.0, 2.0), kx.SDE(lambda x, step: -x, 2.0)
    verb, dynamics, method, tolerance = {
        "particle smoother": (kx.smooth, linear, kx.ParticleFilter(2000), 0.1),
        "ensemble": (kx.filter, general, kx.EnKF(2000), 0.07),
        "split mixture": (kx.filter, general, kx.MixtureFilter(max_components=1, split=True), 1e-4),
        "modes": (kx.filter, linear, kx.IMM(dynamics=[linear] * 2, transition=np.eye(2)), 1e-9),
    }[name]
    times, ys = np.array([0.0, 0.0, 0.7]), np.array([1.0, 1.0, -0.5])
    result = verb(kx.Model(MODEL.prior, dynamics, MODEL.sensor), ys, method, times=times, key=KEY)
    P = np.exp(-abs(times[:, None] - times))
    gain = P @ np.linalg.inv(P + np.eye(3))
    rows = slice(None) if verb is kx.smooth else -1
    close(result.mean[rows, 0], (gain @ ys)[rows], tolerance, atol=tolerance)
    close(result.cov[rows, 0, 0], np.diag(P - gain @ P)[rows], tolerance, atol=tolerance)


def with_sensor(sensor):
    return kx.Model(MODEL.prior, MODEL.dynamics, sensor)


@pytest.mark.parametrize("kind", METHODS)
def test_what_points_cannot_honour_is_refused(kind):
    with pytest.raises(ValueError, match="needs key="):
        kx.filter(MODEL, YS, kind(9))
    with pytest.raises(ValueError, match="000,000; got"):
        kind(10**9)


def test_other_refusals():
    cautious = with_sensor(kx.LinearSensor(1, 1, underweight=0.8))
    with pytest.raises(ValueError, match=r"underweight .* has no gain"):
        kx.filter(cautious, YS, kx.ParticleFilter(9), key=KEY)
    inside = with_sensor(kx.Sensor(lambda x, v, step: x * v, [1.0], additive=False))
    with pytest.raises(ValueError, match="Give log_likelihood="):
        kx.filter(inside, YS, kx.ParticleFilter(9), key=KEY)
    with pytest.raises(ValueError, match="none of iterations, lag"):
        kx.smooth(MODEL, YS, kx.ParticleFilter(9), lag=1, key=KEY)
    with pytest.raises(ValueError, match="sample_paths does not support EnKF"):
        kx.sample_paths(KEY, MODEL, YS, kx.EnKF(9))
    with pytest.raises(ValueError, match="resampling must be one of"):
        kx.ParticleFilter(9, resampling="residual")
    with pytest.raises(TypeError, match=r"sampler must take \(key, x, step\)"):
        kx.ParticleFilter(9, sampler=lambda x: x)
    with pytest.raises(ValueError, match="inflation must be one positive"):
        kx.EnKF(9, inflation=0)
    with pytest.raises(kx.NumericalError, match="singular"):
        kx.update(scalar_model(R=0.0), MODEL.prior, 0.0, kx.ParticleFilter(9), key=KEY)
