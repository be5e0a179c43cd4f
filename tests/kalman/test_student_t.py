import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import kalmax as kx

from ..assertions import close
from ..oracle import FORMS, System, central_difference, random_cov, scalar_model

KEY = jax.random.key(0)


def exact_update(P, H, R, dof, y):
    """The posterior's moments and the evidence, as a mixture over a dense grid of weights."""
    u = np.linspace(-70, 6, 40_001) if dof < 1e3 else np.linspace(-0.5, 0.5, 40_001)
    S = H @ P @ H.T + R / np.exp(u)[:, None, None]
    g = np.linalg.solve(S, y[:, None])[..., 0]
    logs = stats.gamma.logpdf(np.exp(u), dof / 2, scale=2 / dof) + u + np.log(u[1] - u[0])
    logs -= (g @ y + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    p, means = np.exp(logs - logsumexp(logs)), g @ H @ P
    mean = p @ means
    cov = P - P @ H.T @ np.tensordot(p, np.linalg.inv(S), 1) @ H @ P
    return mean, cov + (means - mean).T * p @ (means - mean), logsumexp(logs)


def one_update(P, H, R, dof, y, form="covariance"):
    sensor = kx.LinearSensor(H, kx.StudentT(R, dof))
    model = kx.Model(
        kx.Gaussian(jnp.zeros(len(P)), P), kx.LinearDynamics(jnp.eye(len(P)), 1.0), sensor
    )
    belief, report = kx.update(model, model.prior, y, kx.KF(form=form), throw=False)
    return belief.mean, belief.cov, report.log_likelihood


def test_one_element_gives_the_exact_mean_and_likelihood_at_any_scale():
    cases = [
        (P, dof, z * (P + 1) ** 0.5)
        for P in (1e-4, 1.0, 100.0, 1e8)
        for dof in (1.0, 3.0, 30.0, 1e5)
        for z in (0.0, 1.0, 4.0, 30.0, 1e5 if dof < 1e3 else 8.0)
    ]
    one, columns = np.ones((1, 1)), np.array(cases).T
    update = jax.vmap(lambda P, dof, y: one_update(P * one, one, one, dof, y[None]))
    for (P, dof, y), mean, cov, evidence in zip(cases, *jax.jit(update)(*columns), strict=True):
        want = exact_update(P * one, one, one, dof, np.array([y]))
        close(mean, want[0], 0, atol=0.01 * want[1][0, 0] ** 0.5)
        close(evidence, want[2], 1e-4, atol=0.01)
        assert 0 < cov[0, 0] <= P
        if y**2 <= 1.01 * (P + 1):  # Only a doubtful reading would widen the belief.
            close(cov, want[1], 0.02)


@pytest.mark.thorough_except("covariance", "sqrt")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_several_elements_share_a_weight_and_may_be_missing(form):
    rng = np.random.default_rng(0)
    P, H, R = random_cov(rng, 3) / 4, rng.normal(size=(3, 3)), random_cov(rng, 3)
    update = jax.jit(lambda y: one_update(P, H, R, 4.0, y, form))
    for y in np.array([[0.5, -1, 0.2], [0.5, np.nan, 1], [40, np.nan, -20]]):
        keep = ~np.isnan(y)
        want = exact_update(P, H[keep], R[np.ix_(keep, keep)], 4.0, y[keep])
        (mean, cov, evidence), std = update(y), np.sqrt(np.diag(want[1]))
        close(mean / std, want[0] / std, 0, atol=1e-3)
        close(np.sqrt(np.diag(cov)), std, 0.05)
        close(evidence, want[2], 0, atol=1e-3)


@pytest.mark.thorough_except("covariance")
@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.slow
def test_many_degrees_of_freedom_give_the_gaussian_smoother(form):
    system = System.random(1, n=2, T=4)
    plain = system.model(functions=True)
    sensor = kx.Sensor(plain.sensor.h, kx.StudentT(plain.sensor.noise, 1e12))
    model = kx.Model(plain.prior, plain.dynamics, sensor)
    system.check_smoother(kx.smooth(model, system.ys, kx.CKF(form=form)), 1e-5)


def walk(scale=1.0, dof=3.0, Q=0.3, **options):
    return scalar_model(Q=Q, R=kx.StudentT(scale, dof), **options)


@pytest.fixture(scope="module")
def drawn():
    return kx.simulate(KEY, walk(), steps=4000)


def test_simulate_draws_from_students_t(drawn):
    assert stats.kstest((drawn.measurements - drawn.states)[:, 0], stats.t(3).cdf).pvalue > 0.01


def test_the_filter_and_the_smoother_are_honest(drawn):
    result = kx.smooth(walk(), drawn.measurements)
    for each in result, result.filtered:
        close(np.mean(((each.mean - drawn.states) / each.std) ** 2), 1, 0.1)
    close(result.filtered.nis.mean(), 1, 0.05)


@pytest.mark.slow
def test_it_agrees_with_a_particle_filter(drawn):
    ys = drawn.measurements[:100].at[5].set(np.nan).at[20].add(1e3)
    ours, exact = kx.filter(walk(), ys), kx.filter(walk(), ys, kx.ParticleFilter(20_000), key=KEY)
    assert np.sqrt(np.mean(((ours.mean - exact.mean) / exact.std) ** 2)) < 0.1
    close(np.mean(ours.std / exact.std), 1, 0.03)
    close(ours.log_likelihood, exact.log_likelihood, 0, atol=0.7)


@pytest.mark.thorough
def test_fit_learns_the_scale_and_the_degrees_of_freedom(drawn):
    start = walk(*map(kx.learn.positive, (4.0, 10.0, 1.0)))
    fitted = kx.fit(start, drawn.measurements)
    noise = fitted.model.sensor.noise
    close([noise.scale, noise.dof, fitted.model.dynamics.noise], [1, 3, 0.3], 0.12)


@pytest.mark.thorough_except("native-float64")
@pytest.mark.parametrize(("backend", "dtype"), [("native", np.float64), ("xla", np.float32)])
@pytest.mark.slow
def test_gradients_of_a_batch_with_gaps_match_differences(backend, dtype):
    batch = np.array([[0.3, np.nan, 2.5, 40, 0], [np.nan] * 5, [0] * 5])

    def total(values, dtype=np.float64):
        model = walk(*values.astype(dtype), P0=dtype(1), mean=dtype(0))
        return jax.vmap(lambda ys: kx.log_likelihood(model, ys))(batch.astype(dtype)).sum()

    at = np.array([1.0, 3.0, 0.3])
    with kx.backend(backend):
        gradient = jax.grad(total)(at, dtype)
        close(gradient, central_difference(total, at), 2e-3)


def test_a_jump_does_not_lock_the_filter_out():
    ys = np.repeat([0.0, 30.0], [20, 80])
    close(kx.filter(walk(), ys).mean[-1], 30, 0.01)
    gated = kx.Model(walk().prior, walk().dynamics, kx.LinearSensor(1, 1, gate=kx.SigmaGate(3)))
    assert kx.filter(gated, ys).mean[-1] < 1


@pytest.mark.thorough
def test_an_iterated_smoother_finds_a_first_outlier_by_hindsight():
    ys = np.array([12.0, *np.zeros(39)])
    model = walk(Q=0.1, P0=1e4)
    assert abs(kx.smooth(model, ys, iterations=10).mean[0, 0]) < 0.5


@pytest.mark.thorough
def test_a_flat_prior_is_the_limit_of_a_wide_one():
    ys, wide = 1e3 + np.array([0.0, 1.0, 9.0, 0.5]), walk(P0=1e14)
    flat = kx.smooth(kx.Model(kx.Information.flat(1), wide.dynamics, wide.sensor), ys)
    limit = kx.smooth(wide, ys, kx.KF(form="sqrt"))
    close(flat.mean - 1e3, limit.mean - 1e3, 1e-3)
    close(flat.cov, limit.cov, 1e-3)
    close(flat.filtered.cov[0], 3, 0.02)  # the noise's own variance


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method", [kx.KF(), kx.EKF(iterations=2), kx.MixtureFilter(max_components=1)]
)
def test_one_named_sensor_may_be_heavy_tailed_beside_a_gated_one(method):
    sensors = {"a": kx.LinearSensor(1, 1, gate=kx.SigmaGate(4)), "b": walk().sensor}
    model = kx.Model(walk().prior, walk().dynamics, sensors)
    result = kx.filter(model, {"a": [1.0, 50.0], "b": [1e4, np.nan]}, method)
    close(result.mean, 0.5, 1e-2)
    close(result.cov[0], 0.5, 1e-2)


@pytest.mark.thorough_except("EKF")
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(form="sqrt")], ids=["EKF", "UKF"])
def test_sensors_that_agree_outvote_an_outlier_whatever_its_name(method):
    sensor = kx.Sensor(lambda x, step: x, kx.StudentT(1.0, 3.0))
    model = kx.Model(kx.Gaussian(0, 1e4), walk().dynamics, dict.fromkeys("abc", sensor))
    x = np.linspace(-500, 500, 200_001)
    density = stats.norm.pdf(x, 0, 100) * np.prod([stats.t.pdf(y - x, 3) for y in (100, 0, 0.1)], 0)
    for turn in range(3):
        ys = dict(zip("abc", np.roll([[100], [0], [0.1]], turn), strict=True))
        result = kx.filter(model, ys, method)
        close(result.mean, np.average(x, weights=density), 0, atol=0.1)
        close(result.std, np.cov(x, aweights=density) ** 0.5, 0.3)
        close(result.log_likelihood, np.log(np.trapezoid(density, x)), 0, atol=0.3)


def test_a_fill_value_in_float32_is_weighed_or_refused():
    model = walk(np.float32(1e-4), Q=0.0, P0=np.float32(1e-6), mean=np.float32(0))
    found = kx.log_likelihood(model, np.float32([2**31 - 1]))
    close(found, stats.t.logpdf(2**31 - 1, 3, scale=1e-2), 1e-3)
    with pytest.raises(kx.NumericalError, match="overflowed"):
        kx.log_likelihood(model, np.float32([1e16]))


def test_a_forecast_gives_the_true_variance_of_a_reading():
    for dof, variance in (4.0, 3.3), (2.0, np.inf):
        close(kx.forecast(walk(dof=dof), kx.Gaussian(0, 1), steps=1).measurement_cov, variance)


HEAVY = kx.StudentT(1, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kx.StudentT(1, 0), "one positive finite number"),
        (lambda: kx.StudentT(1, [3, 4]), "one positive finite number"),
        (lambda: kx.StudentT(-1, 3), "must be a covariance"),
        (lambda: kx.LinearDynamics(1, HEAVY), "is for sensors"),
        (lambda: kx.Sensor(lambda x, v, step: x, HEAVY, additive=False), "must be additive"),
        (lambda: walk(cross_cov=0.1), "cross_cov cannot take StudentT"),
        (lambda: kx.filter(walk(), [1.0], kx.FixedGain(0.5)), "FixedGain cannot"),
        (lambda: kx.filter(walk(), [1.0], parallel=True), "parallel=True cannot"),
        (lambda: kx.steady_state(walk()), "use monte_carlo"),
        (lambda: kx.covariance_analysis(walk(), steps=2), "use monte_carlo"),
        (lambda: kx.filter(walk(scale=0.0), [1.0]), "noise of the readings is singular"),
    ],
)
def test_what_cannot_be_right_is_refused(call, message):
    with pytest.raises((TypeError, ValueError, kx.NumericalError), match=message):
        call()
