"""Series from parts, against statsmodels and against the covariance of a whole series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acovf

import kalmax as kx
from kalmax import learn
from kalmax.models import arima, regression, superpose, trend_and_season

from ..assertions import close

SUNSPOTS = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
BEST = {"ar": [1.470738, -0.7551208], "ma": [-0.1536909], "noise": 270.8783, "mean": 49.7492}
GROWTH = 100 * np.log(sm.datasets.macrodata.load_pandas().data[["realcons", "realdpi"]]).diff()[1:]


def with_gaps(ys):
    return np.where(np.isin(np.arange(len(ys)), [1, 10, 11, 30]), np.nan, ys)


def marked_arma():
    ar, ma = learn.stationary([0.0, 0.0]), learn.stationary([0.0])
    return arima(ar, ma, learn.positive(100.0), mean=learn.free(0.0))


def test_sunspots_have_statsmodels_likelihood_and_smoothed_values():
    close(kx.log_likelihood(arima(**BEST), SUNSPOTS), -1305.138596, 1e-9)
    ys = with_gaps(SUNSPOTS)
    peer = sm.tsa.ARIMA(ys, order=(2, 0, 1)).smooth(
        [BEST["mean"], *BEST["ar"], *BEST["ma"], BEST["noise"]]
    )
    result = kx.smooth(arima(**BEST), ys)
    close(result.log_likelihood, peer.llf)
    close(result.mean[:, 0], peer.smoother_results.smoothed_forecasts[0], atol=1e-8)
    close(result.cov[:, 0, 0], peer.smoothed_state_cov[0, 0], atol=1e-8)
    ahead, theirs = kx.forecast(arima(**BEST), result, steps=5), peer.get_forecast(5)
    close(ahead.measurement_mean[:, 0], theirs.predicted_mean)
    close(ahead.measurement_cov[:, 0, 0], theirs.var_pred_mean)


def test_markers_reach_the_optimum_with_the_prior_following():
    fit = kx.fit(marked_arma(), SUNSPOTS)
    assert fit.converged
    close(fit.loss, 1305.138596, 1e-9)
    for name, value in BEST.items():
        close(getattr(fit.params.dynamics, name), value, 1e-4)
    close(fit.model.prior.cov, arima(**BEST).prior.cov, 1e-4)
    assert len(jax.tree.leaves(fit.stderr)) == 4


@pytest.mark.parametrize("seed", range(4))
def test_an_arma_series_has_its_autocovariances(seed):
    """With lags left out, a root near the circle, or a moving average that is not invertible."""
    rng = np.random.default_rng(seed)
    ar = [[0, 0.5], [1.899, -0.8991], [0, 0], [-0.7, 0]][seed]
    ma, noise = rng.normal(size=2) * [seed > 0, 2 * (seed != 2)], 10.0 ** rng.integers(-8, 8)
    cov = toeplitz(arma_acovf([1, *-np.array(ar)], [1, *ma], 12, noise))
    ys = rng.multivariate_normal(np.full(12, 3.0), cov)
    ys[[0, 5]] = np.nan
    seen = ~np.isnan(ys)
    expected = multivariate_normal(np.full(10, 3.0), cov[seen][:, seen]).logpdf(ys[seen])
    close(kx.log_likelihood(arima(ar, ma, noise, mean=3.0), ys), expected, 1e-7)


@pytest.mark.thorough
def test_differences_start_exactly_diffuse():
    ys = with_gaps(np.cumsum(SUNSPOTS[:60]))
    peer = sm.tsa.SARIMAX(ys, order=(2, 2, 1), trend="c", use_exact_diffuse=True)
    peer, model = (
        peer.smooth([0.7 * 4, 0.5, -0.2, 0.3, 200]),
        arima([0.5, -0.2], 0.3, 200, d=2, mean=4),
    )
    close(kx.log_likelihood(model, ys), peer.llf)


@pytest.mark.thorough
def test_drifting_coefficients_reach_the_known_optimum():
    slopes = regression(["one", "realdpi"], learn.positive([0.01, 0.01]))
    model = superpose(slopes, noise=learn.positive(1.0))
    fit = kx.fit(model, GROWTH["realcons"], inputs=GROWTH.assign(one=1.0))
    close(fit.loss, 192.244729, 1e-8)
    close(fit.params.dynamics.parts[0].noise, [0.01168025, 0.0006306122], 1e-3)
    close(fit.params.sensor.noise, 0.3050796, 1e-4)


@pytest.mark.thorough
def test_four_parts_match_statsmodels_unobserved_components():
    ys, x = with_gaps(GROWTH["realcons"].cumsum()[:60]), GROWTH["realdpi"].to_numpy()[:60]
    options = {"freq_seasonal": [{"period": 5, "harmonics": 1}], "autoregressive": 1, "exog": x}
    peer = sm.tsa.UnobservedComponents(
        ys, "lltrend", mle_regression=False, use_exact_diffuse=True, **options
    ).smooth([0.1, 0.2, 0.01, 0.02, 0.3, 0.6])
    trend = trend_and_season(5, level=0.2, slope=0.01, season=0.02, noise=0.04, harmonics=1)
    model = superpose(trend, arima(0.6, [], 0.3), regression(1), noise=0.06)
    assert model.names == ("level", "slope", "cos_1", "sin_1", "arima", "beta[0]")
    result, states = kx.smooth(model, ys, inputs=x), peer.smoothed_state
    close(result.log_likelihood, peer.llf)
    close(result.mean, states.T, 1e-7)
    first = kx.fitted(model, result, part=0, inputs=x)
    close(first.measurement_mean[:, 0], states[0] + states[2], 1e-7)
    expected = peer.smoothed_state_cov[[0, 2]][:, [0, 2]].sum(axis=(0, 1))
    close(first.measurement_cov[:, 0, 0], expected, 1e-5)


def test_parts_add_up_like_one_model_written_by_hand():
    slopes = regression(2, [0.1, 0], noise=0.25, prior=kx.Gaussian([1, 2], [3, 4]))
    model = superpose(
        superpose(slopes), arima(0.5, [], 3.0, mean=2.0), noise=kx.PerRow([1, np.inf, 2])
    )
    sensor = kx.LinearSensor(lambda s: jnp.append(s.u, 1)[None], kx.PerRow([1.25, np.inf, 2.25]))
    dynamics = kx.LinearDynamics(np.diag([1, 1, 0.5]), [0.1, 0, 3], offset=[0, 0, 1])
    by_hand = kx.Model(kx.Gaussian([1, 2, 2], [3, 4, 4]), dynamics, sensor)
    ys, us = [1.0, 5.0, -2.0], np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.2]])
    result, expected = (kx.filter(each, ys, inputs=us) for each in (model, by_hand))
    close(result.mean, expected.mean)
    close(result.cov, expected.cov, atol=1e-15)
    close(result.log_likelihood, expected.log_likelihood)
    part = kx.fitted(model, result, part=0, inputs=us)
    close(part.measurement_mean[:, 0], np.sum(us * result.mean[:, :2], axis=1))
    close(part.measurement_cov[:, 0, 0], np.einsum("ki,kij,kj->k", us, result.cov[:, :2, :2], us))


@pytest.mark.thorough
def test_draws_of_a_sum_have_its_moments():
    model = superpose(arima(0.5, 0.4, 1.0, mean=2.0), arima([], [], 0.5), noise=0.25)
    keys = jax.random.split(jax.random.key(0), 20_000)
    ys = jax.vmap(lambda key: kx.simulate(key, model, steps=3).measurements[:, 0])(keys)
    close(ys.mean(axis=0), 2.0, atol=0.05)
    close(np.cov(ys.T), toeplitz(arma_acovf([1, -0.5], [1, 0.4], 3)) + 0.75 * np.eye(3), atol=0.1)


def test_the_prior_follows_every_change_and_can_be_replaced():
    model = eqx.tree_at(lambda m: m.dynamics.ar, arima([0.1], [], 3.0), jnp.array([0.5]))
    close(model.prior.cov, [[4.0]])
    batch = jax.vmap(lambda a: arima(a, [], 3.0))(jnp.array([0.0, 0.5]))
    close(batch.prior.cov[:, 0, 0], [3.0, 4.0])
    close(kx.Model(kx.Gaussian(1, 9), model.dynamics, model.sensor).prior.std, [3.0])
    assert arima(np.float32([0.5]), [], 1).prior.mean.dtype == np.float32
    assert np.isnan(jax.jit(lambda a: arima(a, [], 1.0).prior.cov)(1.5)).all()


def test_models_save_and_load(tmp_path):
    def build(ar, noise):
        trend = trend_and_season(4, level=noise, slope=0, season=0, noise=0)
        return superpose(trend, regression(2), arima(ar, [], noise), noise=noise)

    saved = build(learn.stationary([0.5]), learn.positive(3.0))
    kx.save(tmp_path / "m.npz", saved)
    loaded = kx.load(tmp_path / "m.npz", like=build(learn.stationary([0.0]), learn.positive(1.0)))
    assert eqx.tree_equal(loaded, saved)
    kx.save(tmp_path / "m.npz", learn.resolve(saved))
    close(kx.load(tmp_path / "m.npz", like=build([0.0], 1.0)).dynamics.parts[2].ar, [0.5])


WALK = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
PAIR = kx.Model(WALK.prior, WALK.dynamics, kx.LinearSensor([[1], [1]], 1))
GATED = kx.Model(WALK.prior, WALK.dynamics, kx.LinearSensor(1, 1, gate=kx.SigmaGate(3)))
HEAVY = kx.Mixture([0.5, 0.5], [[0], [0]], [1, 9])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: arima([1.0], [], 1), "raise d instead"),
        (lambda: arima([[0.5]], [], 1), "one coefficient for each lag"),
        (lambda: arima([], [np.nan], 1), "ma must be finite"),
        (lambda: arima([], [], -1), "negative variance"),
        (lambda: arima([], [], 1, d=-1), "d must be at least 0"),
        (lambda: kx.filter(regression(2, noise=1), [1.0]), r"inputs of shape \(T, 2\)"),
        (lambda: kx.filter(regression(["a"], noise=1), [1.0], inputs=[1.0]), "by name"),
        (lambda: superpose(), "at least one"),
        (lambda: superpose(WALK.dynamics), "part 0 must be a kalmax.Model"),
        (lambda: superpose(WALK, GATED), "Give superpose the gate"),
        (lambda: superpose(WALK, noise=HEAVY), "must be 0"),
        (lambda: superpose(WALK, noise=kx.StudentT(1, 4)), "must be 0"),
        (lambda: superpose(regression(1, noise=kx.StudentT(1, 4))), "additive and Gaussian"),
        (lambda: kx.simulate(jax.random.key(0), superpose(WALK, PAIR), steps=1), "one size"),
        (lambda: kx.em(marked_arma(), SUNSPOTS), "fit"),
        (
            lambda: kx.add_shaping_filter(marked_arma(), WALK.dynamics, WALK.prior, into_sensor=1),
            "freeze",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_uneven_times_earn_a_warning():
    with pytest.warns(UserWarning, match="one equal step a row"):
        jax.eval_shape(
            lambda: kx.filter(superpose(arima([], [], 1)), [1, 2, 3, 4], times=[0, 1, 2, 5])
        )
