"""MixtureFilter against enumeration and grids, and IMM against FilterPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference, random_cov

RNG = np.random.default_rng(1)
STILL = kx.LinearDynamics(1.0, 0.01)


def random_parts(rng, count, n):
    weights, means = rng.dirichlet(np.full(count, 3)), rng.normal(size=(count, n))
    return weights, means, random_cov(rng, n, (count,))


PRIOR, PROCESS, SENSOR = (random_parts(RNG, 2, 2) for _ in range(3))
SYSTEM = System.random(3, n=2, T=3).with_(ys=np.array([[0.3, -1], [np.nan, np.nan], [np.nan, 2]]))


def moments(weights, means, covs):
    offsets = means - weights @ means
    return weights @ means, np.tensordot(weights, covs, 1) + offsets.T * weights @ offsets


def enumerated(knobs):
    """The last row's moments and the likelihood, over every sequence of components."""
    logs, means, covs = [], [], []
    weights = softmax(np.log(SENSOR[0]) + np.array([knobs[0], 0]))
    for p, *rest in itertools.product(range(2), repeat=6):
        w, v = [0, *rest[:2]], rest[2:]
        one = SYSTEM.with_(
            m0=PRIOR[1][p], P0=PRIOR[2][p], b=knobs[1] * PROCESS[1][w], Q=PROCESS[2][w],
            d=SENSOR[1][v], R=SENSOR[2][v],
        )  # fmt: skip
        mean, cov, log_likelihood = one.given(3)
        logs.append(log_likelihood + np.log([PRIOR[0][p], *PROCESS[0][w[1:]], *weights[v]]).sum())
        means.append(mean[-1])
        covs.append(cov[-1, :, -1])
    return *moments(softmax(logs), np.array(means), np.array(covs)), logsumexp(logs)


def mixed_model(knobs):
    weights = SENSOR[0] * jnp.exp(jnp.array([knobs[0], 0]))
    return kx.Model(
        kx.Mixture(*PRIOR),
        kx.LinearDynamics(
            kx.PerRow(SYSTEM.F),
            kx.Mixture(PROCESS[0], knobs[1] * PROCESS[1], PROCESS[2]),
        ),
        kx.LinearSensor(kx.PerRow(SYSTEM.H), kx.Mixture(weights, *SENSOR[1:])),
    )


@pytest.mark.thorough
def test_it_equals_enumeration_and_so_does_its_gradient():
    def run(knobs):
        # The silent row does not branch, so 32 places hold all 64 sequences.
        result = kx.filter(mixed_model(knobs), SYSTEM.ys, kx.MixtureFilter(max_components=32))
        return result.log_likelihood, result

    knobs = np.array([0.0, 1.0])
    gradient, result = jax.jit(jax.grad(run, has_aux=True))(knobs)
    mean, cov, log_likelihood = enumerated(knobs)
    close(result.mean[-1], mean)
    close(result.cov[-1], cov)
    close(result.log_likelihood, log_likelihood)
    close(gradient, central_difference(lambda knobs: enumerated(knobs)[2], knobs), 1e-7)
    np.testing.assert_array_equal((result.beliefs.weights > 0).sum(axis=1), [4, 8, 32])
    # Before any reading has been used, the pooled prediction is the Kalman filter's.
    start, noise = moments(*PRIOR), moments(*SENSOR)
    innovation = SYSTEM.ys[0] - SYSTEM.H[0] @ start[0] - noise[0]
    S = SYSTEM.H[0] @ start[1] @ SYSTEM.H[0].T + noise[1]
    close(result.innovation[0], innovation)
    close(result.innovation_cov[0], S)
    close(result.nis[0], innovation @ np.linalg.solve(S, innovation))


@pytest.mark.thorough
def test_ten_updates_leave_177147_components_and_merging_stays_close():
    prior = kx.Mixture([0.4, 0.4, 0.2], [-1, 0, 1], [0.2, 0.5, 0.3])
    noise = kx.Mixture([0.25, 0.5, 0.25], [-0.9, 0, 0.9], [0.5, 0.1, 0.5])
    model, ys = kx.Model(prior, STILL, kx.LinearSensor(1.0, noise)), np.sin(np.arange(10))
    exact = kx.filter(model, ys, kx.MixtureFilter(max_components=177_147))
    assert np.isfinite(exact.final.log_weights).sum() == 177_147

    x = np.linspace(-5, 5, 1001)

    def bells(at, weights, means, variances):
        heights = np.exp(-((at[..., None] - means) ** 2) / (2 * np.array(variances)))
        return heights @ (weights / np.sqrt(2 * np.pi * np.array(variances)))

    grid = bells(x, [0.4, 0.4, 0.2], [-1, 0, 1], [0.2, 0.5, 0.3])
    for k, y in enumerate(ys):
        grid = bells(x[:, None] - x, [0.01], [0], [0.01]) @ grid if k else grid
        grid = grid * bells(y - x, [0.25, 0.5, 0.25], [-0.9, 0, 0.9], [0.5, 0.1, 0.5])
    close(exact.log_likelihood, np.log(0.01 * grid.sum()))
    close(exact.mean[-1], x @ grid / grid.sum())
    close(kx.filter(model, ys, kx.MixtureFilter()).mean, exact.mean, 2e-3, atol=2e-3)


def runnalls(weights, means, covs, size):
    parts = list(zip(weights, means, covs, strict=True))

    def merge(a, b):
        w = a[0] + b[0]
        return w, *moments(np.array([a[0], b[0]]) / w, np.array([a[1], b[1]]), [a[2], b[2]])

    def bulk(part):
        return part[0] * np.linalg.slogdet(part[2])[1]

    while len(parts) > size:
        i, j = min(
            itertools.combinations(range(len(parts)), 2),
            key=lambda p: bulk(merge(parts[p[0]], parts[p[1]])) - sum(bulk(parts[k]) for k in p),
        )
        parts[i] = merge(parts[i], parts.pop(j))
    return [np.array(column) for column in zip(*parts, strict=True)]


@pytest.mark.parametrize("form", ["ud", "information"])
def test_merging_is_runnalls(form):
    rng = np.random.default_rng(1)
    parts = random_parts(rng, 20, 2)
    dynamics, sensor = kx.LinearDynamics(np.eye(2), 0.0), kx.LinearSensor(np.eye(2), 1.0)
    model = kx.Model(kx.Mixture(*parts), dynamics, sensor)
    merged = kx.predict(model, model.prior, kx.MixtureFilter(kx.KF(form=form), max_components=5))
    for actual, expected in zip(
        (merged.weights, merged.means, merged.covs), runnalls(*parts, 5), strict=True
    ):
        close(actual, expected)
    close(merged.cov, model.prior.cov)


@pytest.mark.thorough
def test_the_gradient_passes_through_merging():
    @jax.jit
    @jax.value_and_grad
    def both(knobs):
        noise = kx.Mixture(jnp.array([knobs[0], 1]), [0.0, 1.0], jnp.array([0.3, knobs[1]]))
        model = kx.Model(kx.Gaussian(0.0, 1.0), STILL, kx.LinearSensor(1.0, noise))
        method = kx.MixtureFilter(kx.KF(form="sqrt"), max_components=3)
        return kx.log_likelihood(model, np.sin(np.arange(5)), method)

    knobs = np.array([2.0, 1.0])
    close(both(knobs)[1], central_difference(lambda k: both(k)[0], knobs), 1e-7)


@pytest.mark.slow
def test_final_continues_a_run_and_forecasts():
    sensor = kx.LinearSensor(1.0, kx.Mixture([2, 1], [0.0, 1.0], [0.3, 1.0]))
    ys, method = np.sin(np.arange(6)), kx.MixtureFilter(max_components=3, prune=1e-3)

    def run(prior, ys, k0):
        return kx.filter(kx.Model(prior, STILL, sensor), ys, method, t0=k0 - 1, k0=k0)

    whole = run(kx.Gaussian(0.0, 1.0), ys, 0)
    second = run(jax.tree.map(lambda x: x[1], whole.beliefs), ys[2:4], 2)
    close(run(second.final, ys[4:], 4).beliefs.means, whole.beliefs.means[4:], 1e-13)
    ahead = kx.forecast(kx.Model(whole.final, STILL, sensor), whole.final, method, steps=1)
    close(ahead.measurement_mean[0], whole.mean[-1] + 1 / 3)
    close(ahead.measurement_cov[0], whole.cov[-1] + 0.01 + 1.6 / 3 + 2 / 9)


def test_underflow_and_pruning():
    prior = kx.Mixture([1, 1, 1], [-100.0, -100.01, -100.1], 0.5)
    model = kx.Model(prior, STILL, kx.LinearSensor(1.0, 0.5))
    belief, _ = kx.update(model, prior, 0.0, kx.MixtureFilter(max_components=3, prune=1e-4))
    close(belief.weights, [0.7311, 0.2689, 0], 1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_gate_rejects_only_what_no_component_explains():
    prior, noise = kx.Mixture([0.999, 0.001], [-10, 10], 1.0), kx.Mixture([1, 1], [0, 0], [1, 2])
    gated = kx.LinearSensor(1.0, noise, gate=kx.ChiSquareGate(0.999))
    model = kx.Model(prior, STILL, {"a": gated, "b": kx.LinearSensor(1.0, 1.0)})
    method = kx.MixtureFilter(max_components=4)
    kept, report = kx.update(model, prior, {"a": 0.0, "b": np.nan}, method)
    assert not report.used["a"].any() and report.log_likelihood == 0
    close(kept.weights, [0.999, 0.001, 0, 0], atol=1e-12)
    close(kept.means[:2], prior.means)
    moved, report = kx.update(model, prior, {"a": 10.0, "b": np.nan}, method)
    assert report.used["a"].all()
    close(moved.mean, [10])
    other, _ = kx.update(model, prior, {"a": 0.0, "b": -9.0}, method)
    close(other.weights, [1, 0, 0, 0], atol=1e-12)
    close(other.mean, [-9.5])


@pytest.mark.parametrize("name", ["mixture", "imm"])
def test_wrap(name):
    prior = kx.Mixture([1, 1], [3.05, 3.15 - 2 * np.pi], 0.0075)
    sensor = kx.LinearSensor(1.0, 0.01, space=kx.Angles(0))
    model = kx.Model(prior, kx.LinearDynamics(1.0, 0.0), sensor, space=kx.Angles(0))
    methods = {
        "mixture": kx.MixtureFilter(max_components=1),
        "imm": kx.IMM(dynamics=[model.dynamics] * 2, transition=np.full((2, 2), 0.5)),
    }
    result = kx.filter(model, [-3.1, np.nan], methods[name])
    close(abs(result.mean), np.pi)
    close(result.cov, 0.005)


@pytest.mark.slow
def test_a_split_mixture_matches_the_grid_on_a_precise_range():
    mean, variances, y, R = np.array([3.0, 4.0]), np.array([1.0, 2.0]), 5.2, 0.02**2
    sensor = kx.Sensor(lambda x, step: jnp.hypot(x[0], x[1]), R)
    model = kx.Model(kx.Gaussian(mean, variances), kx.LinearDynamics(np.eye(2), 0.0), sensor)
    r, angle = np.meshgrid(np.linspace(y - 0.1, y + 0.1, 41), np.linspace(-1, 3, 600))
    x = np.stack([r * np.cos(angle), r * np.sin(angle)], -1).reshape(-1, 2)
    logs = -0.5 * (((x - mean) ** 2 / variances).sum(1) + (r.ravel() - y) ** 2 / R)
    mass = softmax(logs + np.log(r.ravel()))
    grid_mean, grid_cov = moments(mass, x, np.zeros((len(x), 2, 2)))

    def divergence(belief):
        cell = r.ravel() * (0.2 / 40) * (4 / 599)
        return mass @ (np.log(mass / cell) - belief.log_density(x))

    split, _ = kx.update(model, model.prior, y, kx.MixtureFilter(max_components=32, split=True))
    plain, _ = kx.update(model, model.prior, y, kx.EKF())
    close(split.mean, grid_mean, 0.005)
    close(split.cov, grid_cov, 0.03, atol=3e-2)
    assert divergence(split) < 0.05
    assert divergence(kx.Mixture([1], plain.mean[None], plain.cov[None])) > 10


@pytest.mark.slow
def test_splitting_follows_dynamics_that_bend_in_two_directions():
    dynamics = kx.Dynamics(lambda x, step: jnp.array([x[0] ** 2, x[1] ** 3]), 0.01)
    model = kx.Model(kx.Gaussian([1.0, 0.0], 0.25), dynamics, kx.LinearSensor(np.eye(2), 1.0))
    method = kx.MixtureFilter(max_components=100, split=0.01)
    moved = kx.predict(model, model.prior, method)
    # The EKF misses the first mean by 0.25, and gives the second element only its noise. Each piece
    # misses by its own variance, and 300 places leave about ten pieces along the first element.
    assert abs(moved.mean[0] - 1.25) < 0.25 / 4
    exact = np.sqrt([1 + 2 * 0.25**2 + 0.01, 15 * 0.25**3 + 0.01])
    np.testing.assert_allclose(moved.std, exact, rtol=0.1)


def test_traced_bad_weights_fail():
    def run(weights):
        model = kx.Model(kx.Mixture(weights, [0, 1], 1.0), STILL, kx.LinearSensor(1.0, 1.0))
        return kx.filter(model, [0.0], kx.MixtureFilter(max_components=2), throw=False)

    results = jax.vmap(run)(jnp.array([[1.0, 0.0], [0.0, 0.0], [-1.0, -1.0]]))
    assert list(results.status.cause) == ["ok", "prior", "prior"]
    assert np.isnan(results.mean[1:]).all()


CHAIN = np.array([[0.9, 0.07, 0.03], [0.2, 0.8, 0.0], [0.1, 0.3, 0.6]])


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
@pytest.mark.thorough_except("covariance")
def test_imm_equals_filterpy(form):
    rng = np.random.default_rng(1)
    kalman = pytest.importorskip("filterpy.kalman")
    Fs, Qs, H = rng.normal(size=(3, 2, 2)) / 2, random_cov(rng, 2, (3,)), rng.normal(size=(1, 2))
    ys, start = rng.normal(size=(12, 1)), np.array([0.2, 0.5, 0.3])
    filters = [kalman.KalmanFilter(2, 1) for _ in Fs]
    for one, F, Q in zip(filters, Fs, Qs, strict=True):
        one.x, one.F, one.Q, one.H, one.R = np.ones(2), F, Q, H, np.array([[0.3]])
    peer, rows = kalman.IMMEstimator(filters, start, CHAIN), []
    for y in ys:
        peer.predict()
        before = peer.cbar.copy()
        peer.update(y)
        rows.append(
            (peer.x.copy(), peer.P.copy(), peer.mu.copy(), np.log(before @ peer.likelihood))
        )

    modes = [kx.LinearDynamics(F, Q) for F, Q in zip(Fs, Qs, strict=True)]
    method = kx.IMM(kx.KF(form=form), dynamics=modes, transition=CHAIN, probabilities=start)
    model = kx.Model(kx.Gaussian(np.ones(2), 1.0), modes[0], kx.LinearSensor(H, 0.3))
    first = kx.filter(model, ys[:6], method, t0=-1)
    second = kx.filter(kx.Model(first.final, modes[0], model.sensor), ys[6:], method, t0=5, k0=6)
    for field, expected in zip(
        ("mean", "cov", "mode_probabilities", "row_log_likelihood"),
        zip(*rows, strict=True),
        strict=True,
    ):
        close(np.concatenate([getattr(first, field), getattr(second, field)]), expected)


def test_imm_with_an_unreachable_mode_and_a_learned_chain():
    modes = [kx.LinearDynamics(1.0, 1.0), kx.LinearDynamics(0.0, 9.0)]
    model, ys = (
        kx.Model(kx.Gaussian(0.0, 1.0), modes[0], kx.LinearSensor(1.0, 1.0)),
        [1.0, 3.0, 0.0],
    )

    @jax.jit
    @jax.value_and_grad
    def run(chain):
        method = kx.IMM(dynamics=modes, transition=chain, probabilities=[1, 0])
        return kx.log_likelihood(model, ys, method, throw=False)

    value, gradient = run(np.eye(2))
    close(
        value,
        multivariate_normal(cov=np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3)).logpdf(ys),
    )
    assert np.isfinite(gradient).all()
    chain = np.array([0.7, 0.3, 0.4, 0.6])
    expected = central_difference(lambda flat: run(flat.reshape(2, 2))[0], chain)
    close(run(chain.reshape(2, 2))[1].ravel(), expected, 1e-7)
    assert np.isnan(run(np.zeros((2, 2)))[0])


@pytest.mark.thorough
def test_cross_cov_beside_a_mixture_that_it_does_not_tie():
    noise = kx.Mixture([0.8, 0.2], [0, 0], [1, 9])
    sensors = {"a": kx.LinearSensor(1, 1), "b": kx.LinearSensor(1, noise)}
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensors, cross_cov={"a": 0.5})
    found = kx.log_likelihood(model, {"a": [1.0], "b": [4.0]}, kx.MixtureFilter(), t0=-1)
    heights = [multivariate_normal(cov=[[4, 2.5], [2.5, 2 + R]]).pdf([1, 4]) for R in (1, 9)]
    close(found, np.log(np.dot([0.8, 0.2], heights)))


@pytest.mark.thorough
def test_cross_cov_with_dynamics_that_split():
    dynamics = kx.Dynamics(lambda x, step: x**2, 0.5)
    model = kx.Model(kx.Gaussian(0.5, 1), dynamics, kx.LinearSensor(1, 1), cross_cov=0.5)
    method = kx.MixtureFilter(max_components=32, split=True)
    result = kx.filter(model, [3.0], method, t0=-1)
    x = np.linspace(-8, 8, 1601)
    heights = 0.01 * multivariate_normal(0.5).pdf(x) * multivariate_normal(3, 2.5).pdf(x**2)
    close(result.log_likelihood, np.log(heights.sum()), 0.02)
    close(result.mean[0, 0], heights @ (x**2 + (3 - x**2) / 2.5) / heights.sum(), 0.02)


BENT = kx.Model(kx.Gaussian(0, 1), STILL, kx.Sensor(lambda x, step: x**2, 1), cross_cov=0.01)
NOISY = kx.Model(kx.Gaussian(0.0, 1.0), STILL, kx.LinearSensor(1.0, kx.Mixture([1, 1], [0, 1], 1)))
CORRELATED = kx.Model(NOISY.prior, STILL, NOISY.sensor, cross_cov=0.01)
FLAT = kx.Model(kx.Information.flat(1), STILL, NOISY.sensor)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kx.MixtureFilter(max_components=10**7), "1,000,000"),
        (lambda: kx.filter(NOISY, [0], kx.MixtureFilter(max_components=10**6)), "into 2,000,000"),
        (lambda: kx.MixtureFilter(prune=2), "prune must be a fraction"),
        (lambda: kx.MixtureFilter(split=-1), "split must be"),
        (lambda: kx.MixtureFilter(kx.EnKF(5)), "component must be a Gaussian method"),
        (lambda: kx.filter(NOISY, [0], kx.MixtureFilter(kx.MCKF(9))), "needs key="),
        (lambda: kx.filter(CORRELATED, [0], kx.MixtureFilter()), "cross_cov"),
        (lambda: kx.filter(BENT, [0], kx.MixtureFilter(split=True)), "a whole prediction"),
        (lambda: kx.filter(FLAT, [0], kx.MixtureFilter()), "may be flat"),
        (lambda: kx.smooth(NOISY, [0], kx.MixtureFilter()), "does not support MixtureFilter"),
        (lambda: kx.IMM(dynamics=[STILL] * 3, transition=CHAIN.T), "sum to 1"),
        (lambda: kx.IMM(dynamics=[STILL] * 2, transition=CHAIN), "2 by 2"),
        (lambda: kx.IMM(dynamics=[STILL] * 3, transition=CHAIN, probabilities=[0] * 3), "positive"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_transition_function_must_give_probabilities():
    method = kx.IMM(
        dynamics=[STILL, STILL], transition=lambda step: jnp.array([[0.9, 0.45], [0.1, 0.55]])
    )
    model = kx.Model(kx.Gaussian(0, 1), STILL, kx.LinearSensor(1, 1))
    with pytest.raises(kx.NumericalError, match="sum to 1"):
        kx.filter(model, [1, 2], method)
