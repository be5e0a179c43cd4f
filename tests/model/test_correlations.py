"""Correlated noises under a shaping filter, and in `em`."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import kalmax as kx

from ..assertions import close
from ..oracle import System, scalar_model


def shaped(model, m=1):
    drift = kx.LinearDynamics(0.8, 0.5)
    return kx.add_shaping_filter(model, drift, kx.Gaussian(0, 2), into_sensor=np.ones((m, 1)))


def test_a_shaping_filter_keeps_the_noise_that_a_sensor_shares_with_the_process():
    system = System.random(2, n=2, T=4, correlated=True)

    def wider(M, corner):
        M = np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, 1), (0, 1)])
        M[..., -1, -1] = corner
        return M

    whole = system.with_(
        m0=np.append(system.m0, 0),
        P0=wider(system.P0, 2),
        F=wider(system.F, 0.8),
        b=np.pad(system.b, [(0, 0), (0, 1)]),
        Q=wider(system.Q, 0.5),
        H=np.pad(system.H, [(0, 0), (0, 0), (0, 1)], constant_values=1),
        C=np.pad(system.C, [(0, 0), (0, 1), (0, 0)]),
    )
    whole.check_filter(kx.filter(shaped(system.model(), 2), system.ys))


@pytest.mark.thorough
def test_that_can_be_simulated_learned_and_saved(tmp_path):
    truth = shaped(scalar_model(F=0.1, cross_cov=0.6))
    drawn = kx.simulate(jax.random.key(0), truth, steps=5000)
    x, ys = np.array(drawn.states), np.array(drawn.measurements)
    close(np.cov(x[1:, 0] - 0.1 * x[:-1, 0], (ys[:, 0] - x.sum(1))[1:])[0, 1], 0.6, 0.1)
    found = kx.fit(shaped(scalar_model(F=0.1, cross_cov=kx.learn.free(0.3))), ys)
    assert kx.log_likelihood(found.model, ys) >= kx.log_likelihood(truth, ys)
    kx.save(tmp_path / "model.npz", truth)
    loaded = kx.load(tmp_path / "model.npz", shaped(scalar_model(F=0.1, cross_cov=0.0)))
    close(kx.log_likelihood(loaded, ys), kx.log_likelihood(truth, ys))


@pytest.mark.thorough
@pytest.mark.parametrize("tied", ["sensors", "process"])
def test_em_learns_the_parts_that_are_not_tied(tied):
    def model(value):
        Q, R = (value, 1.0) if tied == "sensors" else (1.0, value)
        sensors = {"a": kx.LinearSensor(1, 1.0), "b": kx.LinearSensor(2, R)}
        shared = (
            {"sensor_cov": {("a", "b"): 0.7}} if tied == "sensors" else {"cross_cov": {"a": 0.7}}
        )
        return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(0.9, Q), sensors, **shared)

    ys = jax.tree.map(np.array, kx.simulate(jax.random.key(0), model(2.0), steps=40).measurements)
    ys["a"][::3] = ys["b"][::4] = np.nan

    def loss(value):
        Q, R = (value, 1.0) if tied == "sensors" else (1.0, value)
        shared, C = (0.7, 0) if tied == "sensors" else (0, 0.7)
        rows = [[[0.9]], [0], [[Q]], [[1], [2]], [0, 0], [[1, shared], [shared, R]], [[C, 0]]]
        *values, C = (np.stack([each] * 40).astype(float) for each in rows)
        return -System(
            np.zeros(1), np.eye(1), *values, np.hstack([ys["a"], ys["b"]]), C
        ).log_likelihood()

    found = kx.em(model(kx.learn.positive(0.5)), ys, tolerance=1e-13).model
    learned = found.dynamics if tied == "sensors" else found.sensor["b"]
    close(learned.noise, optimize.minimize_scalar(loss, bounds=(0.1, 10)).x, 1e-4)


@pytest.mark.thorough
def test_a_sensor_that_is_not_tied_to_the_process_may_have_heavy_tails():
    heavy = kx.StudentT(0.5, 3.0)
    sensors = {"a": kx.LinearSensor(1, heavy), "b": kx.LinearSensor(1, 1.0)}
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(0.9, 1), sensors, cross_cov={"b": 0.6})
    # The same, with the process noise as a second state.
    sensors = {"a": kx.LinearSensor([[1, 0]], heavy), "b": kx.LinearSensor([[1, 0.6]], 0.64)}
    dynamics = kx.LinearDynamics([[0.9, 0], [0, 0]], np.ones((2, 2)))
    wider = kx.Model(kx.Gaussian([0, 0], 1), dynamics, sensors)
    key = jax.random.key(0)
    drawn = kx.simulate(key, model, steps=3000)
    errors = {name: (y - drawn.states)[1:, 0] for name, y in drawn.measurements.items()}
    assert stats.kstest(errors["a"], stats.t(3, scale=0.5**0.5).cdf).pvalue > 0.01
    close(np.cov(errors["b"], (drawn.states[1:] - 0.9 * drawn.states[:-1])[:, 0])[0, 1], 0.6, 0.1)
    ys = {name: np.array(y[:12]) for name, y in drawn.measurements.items()}
    ys["a"][3] += 30
    ys["a"][5] = ys["b"][7] = np.nan
    ours, theirs = (kx.smooth(each, ys, t0=-1) for each in (model, wider))
    for own, other in (ours, theirs), (ours.filtered, theirs.filtered):
        close(own.mean, other.mean[:, :1], 1e-7)
        close(own.std, other.std[:, :1], 1e-7)
    close(ours.filtered.log_likelihood, theirs.filtered.log_likelihood, 1e-7)
    ours, theirs = (kx.cramer_rao(key, each, trials=2, steps=3, t0=-1) for each in (model, wider))
    close(ours.std, theirs.std[:, :1])
