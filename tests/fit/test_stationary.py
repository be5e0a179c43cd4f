"""The marker for autoregressions and moving averages."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import kalmax as kx
from kalmax._markers.stationary import for_polynomial


def moved(marker, raw):
    return kx.learn.resolve(eqx.tree_at(lambda m: m.raw, marker, raw))


@pytest.mark.parametrize("lags", [1, 2, 5])
@pytest.mark.parametrize("moving_average", [False, True])
def test_any_step_keeps_the_roots_outside_the_unit_circle(lags, moving_average):
    marker = kx.learn.stationary(np.zeros(lags), moving_average=moving_average)
    for raw in 3 * np.random.default_rng(lags).normal(size=(50, lags)):
        value = np.asarray(moved(marker, raw))
        polynomial = [1, *(value if moving_average else -value)]
        assert np.abs(np.roots(polynomial)).max() < 1
        again = kx.learn.stationary(value, moving_average=moving_average)
        np.testing.assert_allclose(again.raw, raw, rtol=1e-6)


def test_the_values_are_those_of_statsmodels():
    tools = pytest.importorskip("statsmodels.tsa.statespace.tools")
    raw = np.array([0.3, -2.0, 1.1, 0.4])
    ours = moved(kx.learn.stationary(np.zeros(4)), raw)
    np.testing.assert_allclose(ours, tools.constrain_stationary_univariate(-raw), rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_step_stays_short_of_a_unit_root(dtype):
    value = moved(kx.learn.stationary(dtype(0.5)), np.asarray(1e30, dtype))
    assert value.dtype == dtype and value.shape == () and 0.9999 < value < 1


def test_a_traced_start_comes_back_with_a_unit_slope():
    slope = jax.jit(jax.jacfwd(lambda a: kx.learn.resolve(kx.learn.stationary(a))))
    np.testing.assert_allclose(slope(np.array([1.2, -0.5, 0.1])), np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    "start, moving_average, message",
    [
        (1.0, False, "stationary start.*modulus 1\\."),
        ([0.5, 1.0], False, "stationary start"),
        ([1.2, 0.5], False, "moving_average=True"),
        ([1.5, -0.75], True, "invertible start"),
        ([[0.5]], False, "one coefficient for each lag"),
        ([np.nan], False, "finite"),
    ],
)
def test_a_bad_start_is_refused(start, moving_average, message):
    with pytest.raises(ValueError, match=message):
        kx.learn.stationary(start, moving_average=moving_average)


def test_a_model_can_choose_the_region():
    marker = for_polynomial(kx.learn.stationary([0.3, 0.2]), moving_average=True)
    np.testing.assert_allclose(kx.learn.resolve(marker), [0.3, 0.2])
    assert type(marker) is type(kx.learn.stationary([1.2, 0.5], moving_average=True))


@pytest.mark.thorough
def test_a_mean_that_starts_far_off_is_not_taken_for_a_unit_root():
    def fitted(ys, mean, variance):
        ar, ma = kx.learn.stationary([0.0]), kx.learn.stationary([0.0])
        start = kx.models.arima(ar, ma, kx.learn.positive(variance), mean=kx.learn.free(mean))
        return kx.fit(start, ys)

    for seed in range(6):
        ys = 8 + lfilter([1, -0.4], [1, 0.25], np.random.default_rng(seed).normal(size=200))
        far, near = fitted(ys, 0.0, 1.0), fitted(ys, ys.mean(), ys.var())
        assert far.converged and abs(far.loss - near.loss) < 1e-6
        assert abs(far.params.dynamics.ar[0] + 0.25) < 0.3
