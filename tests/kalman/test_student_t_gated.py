"""A gate judges a reading as if its noise were Gaussian with the scale, and what passes is weighed."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import kalmax as kx

from ..assertions import close
from .test_student_t import exact_update

GATES = {"chi": kx.ChiSquareGate(0.9995), "sigma": kx.SigmaGate(3.5)}
F = np.array([[1, 0.2], [0, 0.9]])
H = np.array([[1, 0], [1, 1.0]])
SCALE = np.array([[1, 0.3], [0.3, 0.5]])
YS = np.array([[0.3, 0.1], [2, 1.5], [30, 0.4], [np.nan, -2], [-9, 12], [np.nan, 5], [0.5, 0.2]])


def model(gate=None, scale=SCALE):
    sensor = kx.LinearSensor(H, kx.StudentT(scale, 3.0), gate=gate)
    return kx.Model(kx.Gaussian(np.zeros(2), 0.3), kx.LinearDynamics(F, 0.05), sensor)


def passing(name, result):
    """The readings, without what the gate should refuse under these predictions."""
    ys = YS.copy()
    for y, m, P in zip(ys, result.predicted_mean, result.predicted_cov, strict=True):
        r, S, keep = np.array(y - H @ m), np.array(H @ P @ H.T + SCALE), ~np.isnan(y)
        nis = r[keep] @ np.linalg.solve(S[keep][:, keep], r[keep])
        whole = nis > stats.chi2.ppf(0.9995, keep.sum())
        y[whole if name == "chi" else r**2 > 3.5**2 * np.diag(S)] = np.nan
    assert np.isnan(ys[[2, 4, 5], [0, 1, 1]]).all() and np.isnan(ys[2, 1]) == (name == "chi")
    return ys


@pytest.mark.thorough_except("sigma")
@pytest.mark.parametrize("name", GATES)
def test_each_update_is_the_exact_one_by_what_passes(name):
    result = kx.filter(model(GATES[name]), YS)
    ys, total = passing(name, result), 0
    np.testing.assert_array_equal(result.used, ~np.isnan(ys))
    for k, y in enumerate(ys):
        m, P, keep = (
            np.array(result.predicted_mean[k]),
            np.array(result.predicted_cov[k]),
            ~np.isnan(y),
        )
        shift, cov, evidence = 0 * m, P, 0
        if keep.any():
            shift, cov, evidence = exact_update(
                P, H[keep], SCALE[keep][:, keep], 3.0, (y - H @ m)[keep]
            )
        close(result.mean[k], m + shift, 0, atol=1e-3)
        close(result.std[k], np.sqrt(np.diag(cov)), 0.05)
        total += evidence
    close(result.log_likelihood, total, 0, atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "method", "iterations"),
    [
        ("chi", kx.KF(), 1),
        ("sigma", kx.KF(form="sqrt"), 1),
        ("sigma", kx.EKF(iterations=3), 1),
        ("chi", kx.KF(), 3),
    ],
)
def test_a_smoother_takes_what_is_rejected_as_missing(name, method, iterations):
    ours = kx.smooth(model(GATES[name]), YS, method, iterations=iterations)
    theirs = kx.smooth(model(), passing(name, ours.filtered), method, iterations=iterations)
    close(ours.mean, theirs.mean)
    close(ours.cov, theirs.cov)
    close(ours.filtered.log_likelihood, theirs.filtered.log_likelihood)


@pytest.mark.thorough
def test_beside_another_sensor_it_is_judged_by_the_prediction():
    def both(gate):
        own = model(gate)
        return kx.Model(own.prior, own.dynamics, {"a": own.sensor, "b": model().sensor})

    ours = kx.filter(both(GATES["sigma"]), {"a": YS, "b": np.zeros_like(YS)})
    theirs = kx.filter(both(None), {"a": passing("sigma", ours), "b": np.zeros_like(YS)})
    close(ours.mean, theirs.mean)
    close(ours.log_likelihood, theirs.log_likelihood)


@pytest.mark.thorough
@pytest.mark.parametrize("name", GATES)
def test_live_agrees_with_the_filter(name):
    result, live = kx.filter(model(GATES[name]), YS), kx.Live(model(GATES[name]))
    for k, y in enumerate(YS):
        live.step(y)
        close(live.mean, result.mean[k])
        close(live.cov, result.cov[k])


@pytest.mark.thorough
def test_fit_maximises_the_likelihood_of_what_passes():
    def walk(scale, gate=None):
        sensor = kx.LinearSensor(1, kx.StudentT(scale, 5.0), gate=gate)
        return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.1), sensor)

    ys = np.array(kx.simulate(jax.random.key(0), walk(1.0), steps=200).measurements)
    ys[::20] += 50
    found = kx.fit(walk(kx.learn.positive(2.0), GATES["sigma"]), ys)
    used = kx.filter(found.model, ys).used
    assert not used[::20].any() and used.mean() > 0.9
    kept = np.where(used, ys, np.nan)

    def loss(scale):
        return -float(kx.log_likelihood(walk(float(scale)), kept))

    best = optimize.minimize_scalar(loss, bounds=(0.2, 4))
    close(found.model.sensor.noise.scale, best.x, 1e-3)
