"""The tests for a steady bias and for long-run variance."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import kalmax as kx
from kalmax._distributions.long_run import long_run_variance

from ..assertions import close

ROWS = 400


def pair(r):
    sensor = kx.LinearSensor([[1], [1]], r)
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1e-3), sensor)


def readings(rng, *batch):
    steps = np.sqrt(1e-3) * rng.normal(size=(*batch, ROWS, 1))
    steps[..., 0, :] = rng.normal(size=(*batch, 1))
    return steps.cumsum(axis=-2) + rng.normal(size=(*batch, ROWS, 2))


def test_long_run_variance_against_its_quadratic_form():
    rng = np.random.default_rng(0)
    places, series = rng.uniform(0, 4, 60) ** 2, rng.integers(0, 3, 60)
    slides = np.floor(8 * places)
    A = np.maximum(1 - np.abs(slides[:, None] - slides) / 8, 0) * (series[:, None] == series)
    z = 1.35 * rng.uniform(-1, 1, 60) * 3**0.5
    found = long_run_variance(z, places, series)
    close([found.ratio, found.degrees], [z @ A @ z / 60, 60**2 / np.sum(A * A)])
    draws = rng.normal(size=(100_000, 60)) ** 2 @ np.linalg.eigvalsh(A) / 60
    close(found.p_value, np.mean(draws > found.ratio), 0.15)
    assert 1e-3 < found.p_value < 0.1


def test_sensors_that_disagree_are_caught_though_r_has_absorbed_it():
    ys = readings(np.random.default_rng(0)) + np.array([0, 1.5])
    tests = kx.innovation_tests(kx.filter(pair(1 + 0.75**2), ys))
    assert tests.consistent and tests.white
    assert tests.biased and tests.persistent and tests.long_run > 5
    close(tests.bias, [-0.6, 0.6], atol=0.1)
    assert "Calibrate" in str(tests) and str(tests).endswith("kalmax.inflate.")


def test_errors_that_wander_are_persistent_and_not_a_bias():
    ys = readings(np.random.default_rng(1))
    ys += np.sin(np.arange(ROWS) * 2 * np.pi / 100)[:, None] * np.array([1, -1])
    tests = kx.innovation_tests(kx.filter(pair(1.5), ys))
    assert tests.persistent and not tests.biased


def test_the_test_of_bias_is_a_z_test_where_nothing_wanders():
    known = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), kx.LinearSensor([[1], [1]], 4))
    ys = np.tile([[1.2, np.nan], [-0.8, np.nan]], (ROWS // 2, 1))
    tests = kx.innovation_tests(kx.filter(known, ys))
    close([tests.bias[0], tests.bias_p_value], [0.1, 2 * norm.sf(0.1 * ROWS**0.5)])


def test_no_readings_are_no_evidence():
    tests = kx.innovation_tests(kx.filter(pair(1), np.full((ROWS, 2), np.nan)))
    assert not (tests.biased or tests.persistent) and np.isnan(tests.long_run)
    assert "too few" in str(tests)


@pytest.mark.thorough
def test_a_right_model_fails_no_more_often_than_the_level():
    rng = np.random.default_rng(2)
    ys = readings(rng, 1000)
    ys[rng.uniform(size=ys.shape) < 0.3] = np.nan
    results = jax.device_get(jax.vmap(lambda ys: kx.filter(pair(1), ys))(ys))
    each = [jax.tree.map(lambda x, i=i: x[i], results) for i in range(1000)]
    tests = [kx.innovation_tests(result, level=0.05) for result in each]
    assert 15 < sum(t.biased for t in tests) < 65  # 50 and two deviations
    assert 15 < sum(t.persistent for t in tests) < 65
    assert "kalmax.score" in str(tests[0])


def _tracked(ys, sensor):
    dynamics = kx.models.constant_velocity(0.01, dt=1)
    model = kx.Model(kx.Gaussian([300, 200, 1, 1], 1), dynamics, sensor)
    if ys is None:
        return np.array(kx.simulate(jax.random.key(0), model, steps=1200).measurements)
    return kx.innovation_tests(kx.filter(model, ys))


@pytest.mark.parametrize("kind", ["position", "radar"])
def test_a_held_reading_is_noticed_and_the_advice_mends_it(kind):
    sensor = kx.LinearSensor(np.eye(2, 4), 1.0)
    if kind == "radar":
        sensor = kx.models.range_bearing_sensor([1.0, 1e-5])
    fresh = _tracked(None, sensor)
    assert _tracked(fresh, sensor).held == 1
    for times in 2, 5, 40:
        y = np.repeat(fresh[::times], times, axis=0)
        tests = _tracked(y, sensor)
        assert tests.held == times
        assert "y[1:][y[1:] == y[:-1]] = np.nan" in " ".join(str(tests).split())
        y[1:][y[1:] == y[:-1]] = np.nan
        tests = _tracked(y, sensor)
        assert tests.held == 1 and tests.consistent and "held" not in str(tests)


def test_a_coarse_or_a_smooth_sensor_is_not_taken_to_be_held():
    sensor = kx.LinearSensor(np.eye(2, 4), 1.0)
    noise = np.random.default_rng(0).normal(size=(1200, 2))
    wave = np.sin(np.arange(1200)[:, None] / [30, 50])
    for ys in np.round(0.4 * noise), np.round(0.1 * noise.cumsum(axis=0)), wave, 0 * wave:
        assert _tracked(ys + np.array([300, 200]), sensor).held == 1
