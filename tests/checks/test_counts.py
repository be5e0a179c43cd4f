"""Counts as NumPy integers, counts that are too large, and reports of many states."""

import jax
import numpy as np
import pytest

import kalmax as kx

KEY = jax.random.key(0)
MODEL = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
MARKED = kx.Model(MODEL.prior, MODEL.dynamics, kx.LinearSensor(1, kx.learn.positive(1.0)))


@pytest.mark.parametrize("order, n", [(np.int32(4), 16), (np.uint8(2), 40), (np.int64(2), 64)])
def test_a_numpy_order_does_not_overflow_its_limit(order, n):
    with pytest.raises(ValueError, match="past the limit of 1,000,000"):
        kx.transform(lambda x: x, kx.Gaussian(np.zeros(n), 1), kx.GHKF(order))


def test_numpy_settings_become_python_integers():
    method = kx.MCKF(np.int8(127), iterations=np.uint8(255))
    assert (method.samples + 1, method.iterations + 1) == (128, 256)
    assert kx.fit(MARKED, [1.0, 5, 2], max_steps=np.int8(127)).converged


@pytest.mark.parametrize(
    "call",
    [
        lambda n: kx.fit(MARKED, [1.0, 2], max_steps=n),
        lambda n: kx.SDE(lambda x, s: x, 1, max_steps=n),
        lambda n: kx.riccati(MODEL, times=[0, 1], max_steps=n),
        lambda n: kx.cramer_rao(KEY, MODEL, steps=2, trials=n),
        lambda n: kx.monte_carlo(KEY, MODEL, steps=2, trials=10**8, chunk=n),
        lambda n: kx.EKF(iterations=n),
        lambda n: kx.innovation_tests(kx.filter(MODEL, [1.0, 2]), lags=n),
    ],
)
def test_a_huge_count_is_refused_with_its_limit(call):
    with pytest.raises(ValueError, match=r"must be from \d to [\d,]+; got"):
        call(10**12)


@pytest.mark.slow
def test_reports_leave_out_no_state_in_silence():
    identity = np.eye(15)
    model = kx.Model(
        kx.Gaussian(np.zeros(15), 1),
        kx.LinearDynamics(identity, 1),
        kx.LinearSensor(identity[:1], 1),
    )
    studies = kx.compare(KEY, model, {"KF": kx.KF()}, trials=4, steps=2)
    assert all(f"x[{i}] " in str(studies["KF"]) for i in range(15))
    assert "and 11 more" in str(studies)
