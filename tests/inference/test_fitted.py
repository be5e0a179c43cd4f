"""What the sensors should read, against the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close, close_with_gaps

H, R = np.array([[1.0, 0.5], [0.0, 2.0]]), np.array([[1.0, 0.3], [0.3, 2.0]])
PRIOR, DYNAMICS = kx.Gaussian([0, 1], [4, 1]), kx.LinearDynamics([[1, 1], [0, 1]], [0.5, 0.3])
MODEL = kx.Model(PRIOR, DYNAMICS, kx.LinearSensor(H, R), cross_cov=0.2 * np.eye(2))
YS = np.array([[0.3, 2.2], [np.nan, np.nan], [2.5, np.nan], [3.0, 1.5]])
WALK = kx.Gaussian(0, 1), kx.LinearDynamics(1, 1)


def test_readings_follow_from_each_kind_of_belief():
    smoothed = kx.smooth(MODEL, YS)
    for result in smoothed, smoothed.filtered:
        found = kx.fitted(MODEL, result)
        close(found.measurement_mean, result.mean @ H.T)
        close(found.measurement_cov, H @ result.cov @ H.T + R)
    assert smoothed.log_likelihood == smoothed.filtered.log_likelihood


@pytest.mark.parametrize("t0", [None, -1])
def test_predicted_readings_give_the_innovations(t0):
    """Noise is shared with the dynamics only where a transition led to the row."""
    result = kx.filter(MODEL, YS, t0=t0)
    found = kx.fitted(MODEL, result, predicted=True)
    close_with_gaps(YS - found.measurement_mean, result.innovation)
    close(found.measurement_cov[::3], result.innovation_cov[::3])
    assert np.isfinite(found.measurement_cov).all()


def test_sensors_see_the_rows_of_the_run():
    def read(x, step):
        return jnp.array([step.t, step.dt, step.k, step.u * x[0] ** 2])

    model, us = kx.Model(*WALK, kx.Sensor(read, 1)), np.array([1.0, 2.0])
    result = kx.filter(model, np.full((2, 4), np.nan), times=[5, 8], t0=4.5, k0=7, inputs=us)
    found = kx.fitted(model, result, kx.CKF(), inputs=us)
    close(found.measurement_mean, [[5, 0.5, 7, 2], [8, 3, 8, 6]])
    assert list(found.to_frame().index) == [7, 8]
    other = kx.fitted(model, result, kx.CKF(), times=[1, 2], t0=0, k0=0, inputs=us)
    close(other.measurement_mean[:, :3], [[1, 1, 0], [2, 1, 1]])


def test_what_a_gap_hides_is_no_failure():
    sensors = {
        "unknown": kx.LinearSensor(1, kx.PerRow([1, np.nan, 1])),
        "useless": kx.LinearSensor(2, kx.PerRow([1, 1, np.inf])),
    }
    model = kx.Model(*WALK, sensors)
    result = kx.filter(model, {"unknown": [1, np.nan, 2], "useless": [1, 2, 3]})
    found, P = kx.fitted(model, result), result.cov[:, 0, 0]
    close(found.measurement_mean["useless"], 2 * result.mean)
    close_with_gaps(found.measurement_cov["unknown"][:, 0, 0], P + np.array([1, np.nan, 1]))
    close(found.measurement_cov["useless"][:, 0, 0], 4 * P + np.array([1, 1, np.inf]))
    broken = kx.Model(*WALK, sensors | {"unknown": kx.LinearSensor(1, kx.PerRow([1, 1, np.nan]))})
    assert kx.fitted(broken, result, throw=False).status.row == 2


def test_a_failed_run_stays_failed():
    result = jax.jit(lambda ys: kx.filter(MODEL, ys, throw=False))(np.where(YS == 3, np.inf, YS))
    assert kx.fitted(MODEL, result, throw=False).status.cause == "reading"


@pytest.mark.thorough
def test_it_can_be_batched_and_differentiated():
    def last(ys):
        return kx.fitted(MODEL, kx.filter(MODEL, ys)).measurement_mean[-1, 0]

    ys, move = np.nan_to_num(YS), np.eye(4, 2)
    values, slopes = jax.jit(jax.vmap(lambda ys: jax.jvp(last, (ys,), (move,))))(
        np.stack([ys, ys + move])
    )
    close(slopes, values[1] - values[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (kx.KF(form="ud"), 1e-9),
        (kx.MixtureFilter(kx.KF()), 1e-9),
        (kx.ParticleFilter(20_000), 0.05),
    ],
)
def test_other_methods_agree(method, rtol):
    model, key = kx.Model(*WALK, kx.LinearSensor(2, 1)), jax.random.key(0)
    result = kx.filter(model, [2.0, np.nan], method, key=key)
    for found in kx.fitted(model, result), kx.fitted(model, result, method, key=key):
        close(found.measurement_mean, 1.6, rtol)
        close(found.measurement_cov[:, 0, 0], [1.8, 5.8], rtol)


def test_bad_input_is_refused():
    result = kx.filter(MODEL, YS)
    with pytest.raises(TypeError, match="what filter, smooth or forecast gave"):
        kx.fitted(MODEL, result.final)
    with pytest.raises(ValueError, match="1 elements, but the result's has 2"):
        kx.fitted(kx.Model(*WALK, kx.Sensor(lambda x, step: x[:1], 1)), result)
    with pytest.raises(ValueError, match="superpose"):
        kx.fitted(MODEL, result, part=0)
    with pytest.raises(ValueError, match="vmap"):
        kx.fitted(MODEL, jax.tree.map(lambda x: np.asarray(x)[None], result))
