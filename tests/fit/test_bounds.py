"""Values within limits, and values that end on one or at zero."""

import equinox as eqx
import jax
import numpy as np
import pytest

import kalmax as kx
from kalmax import learn

from ..assertions import close
from ..oracle import scalar_model

DRAWS = np.random.default_rng(0).normal(size=204)
NOISE = 2 * DRAWS[:50]
SMOOTHED = np.cumsum(np.convolve(DRAWS, np.ones(5) / 5, "valid"))


def white(marker):
    """The state is known to be 0, so the likeliest variance is the mean square."""
    return scalar_model(F=0.0, Q=0.0, R=marker, P0=0.0)


def test_any_raw_value_stays_within_the_limits():
    start = np.array([[0.5, -3.0], [7.0, 2.0]])
    lower = np.array([[0.1, -np.inf], [-np.inf, 1.0]])
    upper = np.array([[0.7, np.inf], [8.0, np.inf]])
    marker = learn.bounded(start, lower, upper)
    close(learn.resolve(marker), start)
    close(jax.jit(learn.resolve)(marker), start)
    raw, fixed = learn.partition(marker)
    assert sum(x.size for x in jax.tree.leaves(raw)) == 4
    for shift in -1e4, -40, 40, 1e4:
        moved = jax.tree.map(lambda x, shift=shift: x + shift, raw)
        value = learn.resolve(eqx.combine(moved, fixed))
        assert np.all((lower <= value) & (value <= upper) & np.isfinite(value))
    close(jax.jit(lambda x, top: learn.resolve(learn.bounded(x, 0, top)))(0.3, 2.0), 0.3)
    close(jax.jit(lambda x: learn.resolve(learn.bounded(x, lower, upper)))(start), start)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.0, 0, 1), "strictly between"),
        ((2.0, 0, 1), "strictly between"),
        ((0.5, 1, 0), "lower below upper"),
        ((0.5, np.nan, 1), "lower below upper"),
        (([0.5, 0.5], [0, 0, 0], 1), "start's shape"),
    ],
)
def test_bad_limits_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        learn.bounded(*arguments)


@pytest.mark.parametrize("limits", [(1.0, 0.1, 100), (100 - 1e-13, 0.1, 100), (1.0, 0.5, np.inf)])
def test_limits_that_are_not_reached_change_nothing(limits):
    fit = kx.fit(white(learn.bounded(*limits)), NOISE)
    close(fit.params.sensor.noise, np.mean(NOISE**2), 1e-5)
    close(fit.stderr.sensor.noise, np.mean(NOISE**2) / 5, 1e-3)
    assert fit.converged and fit.at_bound == []


@pytest.mark.parametrize(
    ("limits", "end"), [((1.0, 0.1, 2), 2), ((9.0, 8, 10), 8), ((9.0, 8, np.inf), 8)]
)
def test_a_value_that_ends_on_a_limit_is_named(limits, end, tmp_path):
    fit = kx.fit(white(learn.bounded(*limits)), NOISE)
    close(fit.params.sensor.noise, end, 1e-6)
    assert fit.converged and "Ended on a limit: sensor.noise." in str(fit)
    assert "identify" not in str(fit) and "learn.bounded" not in str(fit)
    kx.save(tmp_path / "fit.npz", fit)
    assert kx.load(tmp_path / "fit.npz", fit).at_bound == ["sensor.noise"]


def test_a_variance_that_runs_to_zero_leaves_the_other_errors():
    fit = kx.fit(scalar_model(Q=learn.positive(1.0), R=learn.positive(1.0)), SMOOTHED)
    assert fit.converged and "Ran to zero: sensor.noise." in str(fit)
    close(fit.stderr.dynamics.noise, np.mean(np.diff(SMOOTHED) ** 2) * (2 / 199) ** 0.5, 1e-3)


@pytest.mark.thorough
def test_a_variance_that_round_off_stops_is_named_then_and_later():
    """Two copies of one reading have no likeliest noise."""
    ys = np.stack([SMOOTHED, SMOOTHED], axis=1)
    model = scalar_model(H=[[1.0], [1.0]], Q=learn.positive(1.0), R=learn.positive(1.0))
    fit = kx.fit(model, ys, kx.KF(form="sqrt"))
    assert not fit.converged and fit.at_bound == ["sensor.noise"]
    close(fit.stderr.dynamics.noise, np.mean(np.diff(SMOOTHED) ** 2) * (2 / 199) ** 0.5, 1e-2)
    with pytest.raises(kx.NumericalError, match="ran a noise to zero"):
        kx.filter(fit.model, ys)


@pytest.mark.thorough
def test_bounds_are_found_in_a_batch_and_not_in_a_value_without_effect():
    dynamics = kx.LinearDynamics(np.eye(2), learn.diagonal([1.0, 1.0]))
    sensor = kx.LinearSensor([[1.0, 0.0]], learn.positive(1.0))
    model = kx.Model(kx.Gaussian(np.zeros(2), 1.0), dynamics, sensor)
    fits = jax.vmap(lambda ys: kx.fit(model, ys))(np.stack([SMOOTHED, SMOOTHED + DRAWS[:3:-1]]))
    assert fits.at_bound == ["sensor.noise"]
    assert "sensor.noise in 1 of the fits" in str(fits)
    assert "cannot identify all of: dynamics.noise\n" in str(fits)


@pytest.mark.parametrize(("dtype", "form"), [("float64", "sqrt"), ("float32", "covariance")])
def test_no_message_advises_what_is_in_use(dtype, form):
    exact = kx.Gaussian(np.zeros(1, dtype), np.zeros(1, dtype))
    model = kx.Model(exact, kx.LinearDynamics(1, 0), kx.LinearSensor(1, 0))
    status = kx.filter(model, np.ones(2, dtype), kx.KF(form=form), throw=False).status
    assert status.cause == "singular"
    assert ("float64" in status.message) == (dtype != "float64")
    assert ("sqrt" in status.message) == (form != "sqrt")
