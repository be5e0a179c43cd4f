"""Bad input names its cause, and a numerical failure names its row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import as_functions, scalar_model

I, YS, KEY = np.eye(2), np.ones((3, 2)), jax.random.key(0)
PRIOR, MOVE, SENSE = kx.Gaussian([0, 0], 1), kx.LinearDynamics(I, 1), kx.LinearSensor(I, 1)
PLANE = kx.Model(PRIOR, MOVE, SENSE)
NAMED = kx.Model(PRIOR, MOVE, {"a": SENSE, "b": SENSE})
CURVED = as_functions(PLANE)


def run(prior=PRIOR, dynamics=MOVE, sensor=SENSE, method=None, **options):
    return kx.filter(kx.Model(prior, dynamics, sensor), YS, method, **options)


def attitude(mean, **options):
    sensor = kx.Sensor(lambda x, s: x, 1, space=kx.Quaternion(0))
    return kx.Model(
        kx.Gaussian(mean, 1), kx.Dynamics(lambda x, s: x, 1), sensor, space=kx.Quaternion(0)
    )


BAD = {
    r"ys has 1": lambda: kx.filter(PLANE, np.ones((3, 1))),
    r"ys must have shape .* \(3, 2, 1\)": lambda: kx.filter(PLANE, np.ones((3, 2, 1))),
    r"ys must have .* at least one row": lambda: kx.filter(PLANE, np.ones((0, 2))),
    r"ys holds an infinity at row 1": lambda: kx.filter(PLANE, [[1, 1], [np.inf, 1]]),
    r"ys holds NaN at row 0, but missing=False": lambda: kx.filter(
        PLANE, YS * np.nan, missing=False
    ),
    r"ys must be numbers": lambda: kx.filter(PLANE, [[1, 2], [3]]),
    r"ys must be real": lambda: kx.filter(PLANE, YS * 1j),
    r"h of the sensor must return a vector": lambda: run(
        sensor=kx.Sensor(lambda x, s: x[:, None], 1)
    ),
    r"f of the dynamics returns 1 elements": lambda: run(
        dynamics=kx.Dynamics(lambda x, s: x[0], 1)
    ),
    r"f must take \(x, step\)": lambda: kx.Dynamics(lambda x: x, 1),
    r"h must take \(x, v, step\)": lambda: kx.Sensor(lambda x, s: x, I, additive=False),
    r"needs a vector or matrix": lambda: run(
        dynamics=kx.Dynamics(lambda x, w, s: x, 1, additive=False)
    ),
    r"noise .* not symmetric": lambda: kx.LinearDynamics(I, [[1, 0.5], [0, 1]]),
    r"noise .* indefinite": lambda: kx.LinearDynamics(I, [[1, 2], [2, 1]]),
    r"noise .* negative variance": lambda: kx.LinearSensor(I, -1),
    r"noise .* must be finite": lambda: kx.LinearDynamics(I, np.nan),
    r"noise .* at row 1 .* negative": lambda: kx.LinearDynamics(I, kx.PerRow([1, -1])),
    r"noise of the dynamics must have size 2": lambda: run(
        dynamics=kx.LinearDynamics(I, np.ones(3))
    ),
    r"F must be a matrix.*PerRow": lambda: kx.LinearDynamics(np.ones((3, 2, 2)), 1),
    r"F of the dynamics must have shape \(any, 2\)": lambda: run(dynamics=kx.LinearDynamics(1, 1)),
    r"PerRow at model.dynamics.noise must have 3 rows": lambda: run(
        dynamics=kx.LinearDynamics(I, kx.PerRow([1, 1]))
    ),
    r"PerRow .* not at row 0": lambda: run(
        dynamics=kx.LinearDynamics(I, kx.PerRow([np.nan, 1, 1])), t0=-1
    ),
    r"cannot use the PerRow": lambda: kx.predict(scalar_model(Q=kx.PerRow([1])), kx.Gaussian(0, 1)),
    r"control matrix, so inputs": lambda: run(dynamics=kx.LinearDynamics(I, 1, control=I)),
    r"inputs must have 3 rows": lambda: run(inputs=np.ones(2)),
    r"times .* go back at row 2": lambda: run(times=[0, 2, 1]),
    r"times must have 3 rows": lambda: run(times=[0, 1]),
    r"times must be finite": lambda: run(times=[0, np.nan, 1]),
    r"t0 must be at or before": lambda: run(times=[0, 1, 2], t0=1),
    r"times are too coarse": lambda: run(times=np.float32(1.7e9 + np.arange(3))),
    r"mean must be finite": lambda: kx.Gaussian([np.nan], 1),
    r"cov must be 2 by 2": lambda: run(prior=kx.Gaussian([0, 0], [[1]])),
    r"method must be .* the class EKF": lambda: run(method=kx.EKF),
    r"form must be one of": lambda: kx.EKF(form="cholesky"),
    r"KF needs a linear model.*EKF": lambda: kx.filter(CURVED, YS, kx.KF()),
    r"FixedGain cannot start from a flat": lambda: run(
        prior=kx.Information.flat(2), method=kx.FixedGain(I)
    ),
    r"MCKF is random": lambda: run(method=kx.MCKF(10)),
    r"3,486,784,401 points.*CKF": lambda: kx.transform(
        jnp.sin, kx.Gaussian(np.zeros(20), 1), kx.GHKF()
    ),
    r"unknown sensor names \['c'\]": lambda: kx.filter(NAMED, {"a": YS, "b": YS, "c": YS}),
    r"missing the sensors \['b'\]": lambda: kx.filter(NAMED, {"a": YS}),
    r"equal lengths": lambda: kx.filter(NAMED, {"a": YS, "b": YS[:2]}),
    r"probability .* between 0 and 1": lambda: kx.ChiSquareGate(1),
    r"underweight .* between 0 and 1": lambda: kx.LinearSensor(I, 1, underweight=1.5),
    r"sigmas .* positive": lambda: kx.SigmaGate(0),
    r"Angles index 2": lambda: kx.Model(PRIOR, MOVE, SENSE, space=kx.Angles(2)),
    r"prior holds a quaternion far from unit": lambda: attitude([2, 0, 0, 0]),
    r"ys holds a quaternion .* row 0": lambda: kx.filter(attitude([1, 0, 0, 0]), np.ones((1, 4))),
    r"consider has index 5": lambda: run(method=kx.KF(consider=[5])),
    r"K must have 2 columns": lambda: run(method=kx.FixedGain(np.ones((2, 1)))),
    r"steps= or times=": lambda: kx.simulate(KEY, PLANE),
    r"key must be one random key": lambda: kx.simulate(0, PLANE, steps=1),
    r"forecast needs t0": lambda: kx.forecast(PLANE, PRIOR, times=[1, 2]),
    r"parallel=True needs a linear model": lambda: kx.filter(CURVED, YS, parallel=True),
    r"parallel=True supports no gate": lambda: run(
        sensor=kx.LinearSensor(I, 1, gate=kx.SigmaGate(3)), parallel=True
    ),
    r"Nothing is marked": lambda: kx.fit(PLANE, YS),
    r"positive definite start": lambda: kx.learn.covariance(np.ones((2, 2))),
    r"needs truth=": lambda: kx.fit(PLANE, YS, loss="squared_error"),
    r"trials must be from 1": lambda: kx.monte_carlo(KEY, PLANE, trials=10**12, steps=1),
    r"truth_map": lambda: kx.monte_carlo(
        KEY,
        scalar_model(),
        trials=2,
        steps=2,
        truth_model=kx.Model(PRIOR, MOVE, kx.LinearSensor([[1, 0]], 1)),
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def traced_run(P0, Q, R, F, ys, times, throw=False):
    return kx.filter(
        scalar_model(F=kx.PerRow(F), Q=Q, R=kx.PerRow(R), P0=P0), ys, times=times, throw=throw
    )


GOOD = {"P0": 1.0, "Q": 1.0, "R": [1.0] * 3, "F": [1.0] * 3, "ys": [1.0] * 3, "times": [0.0, 1, 2]}
FAILURES = [
    ({}, "ok", -1),
    ({"P0": -1.0}, "prior", -1),
    ({"Q": np.nan}, "process_noise", -1),
    ({"R": [1, -0.1, 1]}, "sensor_noise", 1),
    ({"F": [1, 1, np.nan]}, "prediction", 2),
    ({"ys": [1, np.inf, 1]}, "reading", 1),
    ({"Q": 0.0, "R": [1, 0, 0]}, "singular", 2),
    ({"times": [0, 2, 1]}, "times", 2),
]


def test_each_failure_in_a_batch_has_its_own_row_and_cause():
    batch = {
        name: np.array([(GOOD | case)[name] for case, _, _ in FAILURES], float) for name in GOOD
    }
    results = jax.jit(jax.vmap(traced_run))(**batch)
    assert list(zip(results.status.cause, results.status.row.tolist(), strict=True)) == [
        f[1:] for f in FAILURES
    ]
    close(results.mean[0, :, 0], [0.5, 0.8, 12 / 13])
    assert np.isnan(results.log_likelihood[1:]).all()
    assert np.isnan(results.final.mean[1:]).all()
    assert "7 of 8 runs failed" in str(results.status)


def test_a_failure_raises_directly_and_under_transformations():
    def log_likelihood(R):
        return kx.log_likelihood(scalar_model(Q=0, R=R), [1, 2])

    with pytest.raises(kx.NumericalError, match="row 1: the innovation covariance is singular"):
        log_likelihood(0.0)
    gradients = jax.jit(jax.vmap(jax.grad(log_likelihood)))
    assert np.isfinite(gradients(np.array([1.0, 2.0]))).all()
    with pytest.raises(
        (RuntimeError, ValueError), match="row 1: the innovation covariance is singular"
    ):
        gradients(np.array([1.0, 0.0])).block_until_ready()


def test_an_exact_state_has_infinite_information():
    for model in scalar_model(P0=0, Q=0), scalar_model(R=0), scalar_model(F=0, Q=0):
        result = kx.filter(model, [1, 2], kx.KF(form="information"))
        close(result.log_likelihood, kx.log_likelihood(model, [1, 2]))
        assert result.final.matrix == np.inf and result.final.std == 0


@pytest.mark.parametrize("form", ["covariance", "sqrt"])
def test_a_covariance_made_indefinite_by_a_negative_weight_fails(form):
    model = kx.Model(kx.Gaussian(0, 1), kx.Dynamics(lambda x, s: x**2, 0), kx.LinearSensor(1, 1))
    result = kx.filter(model, [np.nan, 1], kx.UKF(1, 0, -0.5, form=form), throw=False)
    assert (result.status.cause, result.status.row) == ("indefinite", 1)


def test_a_sensor_that_is_not_finite_names_its_row():
    model = kx.Model(
        kx.Gaussian(1, 1), kx.LinearDynamics(-1, 1), kx.Sensor(lambda x, s: jnp.sqrt(x), 1)
    )
    with pytest.raises(kx.NumericalError, match="row 1: the sensor's prediction"):
        kx.filter(model, [1, 1])


@pytest.mark.parametrize("far", ["state", "reading"])
def test_sigma_points_lost_in_round_off_are_a_failure(far):
    start, offset = (1e5, 0) if far == "state" else (0, 1e5)

    def run(dtype, method):
        sensor = kx.Sensor(lambda x, step: x + offset, 1)
        model = kx.Model(kx.Gaussian(dtype(start), dtype(1)), kx.LinearDynamics(1, 0.1), sensor)
        return kx.filter(model, dtype([np.nan, 1e5 + 1]), method, throw=False)

    failed = run(np.float32, kx.UKF(1e-3))
    assert (failed.status.cause, failed.status.row) == ("crowded", 1)
    for result in run(np.float32, kx.UKF()), run(np.float64, kx.UKF(1e-3)):
        close(result.mean[1] - start, 1.1 / 2.1, 0.02)


def test_an_error_in_a_function_says_what_it_was_given():
    with pytest.raises(TypeError, match=r"2 elements.*u is None, without inputs="):
        run(dynamics=kx.Dynamics(lambda x, step: x + step.u, 1))
    imm = kx.IMM(dynamics=[MOVE, kx.LinearDynamics(np.eye(3), 1)], transition=I)
    with pytest.raises(ValueError, match="mode 1 of the IMM"):
        run(method=imm)


def test_a_forecast_without_times_starts_from_a_whole_row():
    with pytest.raises(ValueError, match="row's number"):
        kx.forecast(PLANE, PRIOR, steps=2, t0=28.7)
    ok = jax.jit(lambda t0: kx.forecast(PLANE, PRIOR, steps=2, t0=t0, throw=False).ok)
    assert ok(28.0)
    assert not ok(28.7)


@pytest.mark.slow
def test_none_is_a_missing_reading():
    given, gap = (kx.update(NAMED, PRIOR, {"a": [1, 2], "b": b})[0] for b in (None, [np.nan] * 2))
    close(given.mean, gap.mean)
    close(kx.update(PLANE, PRIOR, None)[0].cov, I, atol=1e-12)
