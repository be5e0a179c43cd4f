"""Smoothing where a prediction is singular or nearly so, and filters that lose their digits."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import kalmax as kx

from ..assertions import close

NAN = np.nan
TRACK = [1, 3, 2, 5, 4, 7]


def arma(ar, ma, variance=1.0):
    F = [[ar[0], 1], [ar[1], 0]]
    dynamics = kx.LinearDynamics(F, variance, noise_gain=[[1], [ma]])
    return kx.Model(kx.stationary_prior(dynamics), dynamics, kx.LinearSensor([[1, 0]], 0))


def tracker(P0, dtype):
    prior = kx.Gaussian(np.zeros(2, dtype), dtype(P0))
    dynamics = kx.LinearDynamics([[1, 1], [0, 1]], [0.1, 0.01])
    return kx.Model(prior, dynamics, kx.LinearSensor([[1, 0]], 1))


def sine_with_a_gap():
    return np.where(np.arange(40) == 20, NAN, np.sin(np.arange(40)))


def test_an_exactly_read_arma_series():
    close(kx.smooth(arma([0.5, 0], 0.4), np.ones(40)).std[0, 1], 0.274955, 1e-5)
    close(kx.smooth(arma([0.5, 0], 0.3), sine_with_a_gap()).std[20, 0], 0.766222, 1e-6)


@pytest.mark.thorough
def test_its_fixed_lag_and_its_paths():
    model, ys = arma([0.5, 0], 0.3), sine_with_a_gap()
    cut = kx.smooth(model, np.where(np.arange(40) > 23, NAN, ys))
    lagged = kx.smooth(model, ys, lag=3)
    close(lagged.mean[20], cut.mean[20])
    close(lagged.cov[20], cut.cov[20])
    states = kx.sample_paths(jax.random.key(0), model, ys, paths=10_000).states
    close(states[:, 20, 0].std(), 0.766222, 0.03)
    close(states[:, 21, 0], ys[21])


@pytest.mark.thorough
def test_a_step_of_em_on_it_matches_the_smoothed_moments():
    ys, model = sine_with_a_gap(), arma([0.5, 0], 0.3)
    sensors = {"exact": model.sensor, "rough": kx.LinearSensor(kx.learn.free([[1.0, 1.0]]), 1.0)}
    marked = kx.Model(model.prior, model.dynamics, sensors)
    readings = {"exact": ys, "rough": np.cos(np.arange(40))}
    given = kx.smooth(marked, readings, kx.KF(form="sqrt"))
    moments = given.cov.sum(axis=0) + given.mean.T @ given.mean
    expected = np.linalg.solve(moments, readings["rough"] @ given.mean)
    close(kx.em(marked, readings, max_steps=1).model.sensor["rough"].H[0], expected, 1e-7)


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_sunspots_with_gaps(form):
    ys = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy() - 49.7492
    ys[[3, 100]] = NAN
    result = kx.smooth(arma([1.470738, -0.7551208], -0.1536909, 270.8783), ys, kx.KF(form=form))
    close(result.mean[100, 0], -29.773, 2e-5)


@pytest.mark.parametrize(("P0", "dtype"), [(1e7, np.float32), (1e16, np.float64)])
def test_a_prior_too_wide_for_a_covariance_fails_and_its_remedy_works(P0, dtype):
    with pytest.raises(kx.NumericalError, match=r'round-off .* form="sqrt"'):
        kx.smooth(tracker(P0, dtype), TRACK)
    result = kx.smooth(tracker(P0, dtype), TRACK, kx.KF(form="sqrt"))
    close(result.mean[0], [1.1106, 1.0296], 1e-3)
    close(result.std[0], [0.7499, 0.3014], 1e-3)


def test_a_live_loop_fails_there_too():
    model = tracker(1e16, np.float64)
    belief = kx.predict(model, kx.update(model, model.prior, 1.0)[0])
    assert kx.update(model, belief, 3.0, throw=False)[1].status.cause == "round_off"


def test_a_reading_that_its_precision_cannot_resolve_fails():
    model = kx.Model(
        kx.Gaussian(np.float32([6.4e6]), 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 0.01)
    )
    assert kx.filter(model, [6.4e6, 6.4e6], throw=False).status.cause == "coarse_reading"


@pytest.mark.thorough
def test_a_flat_prior_with_one_source_of_noise():
    G = np.array([[1.0], [2], [0]])
    dynamics = kx.LinearDynamics([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], 1, noise_gain=G)
    sensor, ys = kx.LinearSensor([[1, 0, 0]], 1), [1, 2, 4, 5, 7]
    model, std = (
        kx.Model(kx.Information.flat(3), dynamics, sensor, cross_cov=G / 2),
        [0.9458, 1.8407, 1.0968],
    )
    close(kx.smooth(model, ys).std[0], std, 1e-4)
    states = kx.sample_paths(jax.random.key(0), model, ys, paths=10_000).states
    close(states[:, 0].std(axis=0), std, 0.03)
