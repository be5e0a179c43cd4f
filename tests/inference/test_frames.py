"""pandas frames as readings and inputs, and as results."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import kalmax as kx
from kalmax._engine.estimates import columns_of_estimates
from kalmax._spaces.labels import StateLabels

from ..assertions import close

PRIOR, STILL = kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 0.5)
SENSORS = {"gps": kx.LinearSensor(np.eye(2), 1), "baro": kx.LinearSensor([[0, 1]], 0.1)}
MODEL = kx.Model(PRIOR, STILL, SENSORS, names=["east", "up"])
YS = {
    "gps": np.array([[1.0, 2.0], [np.nan, 3.0], [2.0, 2.5]]),
    "baro": np.array([2.1, 2.9, np.nan]),
}
LOG = pd.DataFrame(
    {("gps", "e"): YS["gps"][:, 0], ("baro", ""): YS["baro"], ("gps", "u"): YS["gps"][:, 1]}
)
INPUTS = pd.DataFrame({"speed": [1.0, 2.0, 3.0], "turn": [0.5, -1.0, 0.25]})
A = np.array([[1.0, 2.0], [3.0, 4.0]])


def test_a_frame_serves_as_named_readings():
    expected = kx.filter(MODEL, YS)
    close(kx.filter(MODEL, LOG).mean, expected.mean)
    close(kx.filter(MODEL, LOG.droplevel(1, axis=1).iloc[:, [1, 0, 2]]).mean, expected.mean)
    close(kx.update(MODEL, PRIOR, LOG.iloc[0])[0].mean, expected.mean[0])
    with pytest.raises(ValueError, match=r"missing the sensors \['baro'\]"):
        kx.filter(MODEL, LOG[["gps"]])
    with pytest.raises(ValueError, match=r"unknown sensor names \['time'\]"):
        kx.filter(MODEL, LOG.droplevel(1, axis=1).assign(time=0))


def driven(f, **options):
    dynamics = kx.Dynamics(lambda x, step: x + f(step.u), 0.5)
    return kx.Model(PRIOR, dynamics, kx.LinearSensor(np.eye(2), 1, **options))


def by_name(u):
    return jnp.array([u["speed"], u["turn"]])


def like_an_array(u):
    a, b = u
    parts = [u[::-1], 2 * u - u / 2, -(u**2), A @ u, u @ A, jnp.asarray(A) @ u, jnp.ones(2) + u]
    parts += [jnp.sin(u), jnp.concatenate([u, u])[1:3], u.at[0].set(b), jnp.where(u > 0, a, u)]
    return sum(parts) * len(u) * u.shape[0] + u.sum() + abs(u)


def true_array_only(u):
    assert isinstance(u, jax.Array)
    return jax.lax.cond(u[0] > 1, lambda: u, lambda: jax.lax.sin(u))


@pytest.mark.parametrize(
    ("f", "plain"),
    [
        (
            lambda u: by_name(u) + u[["turn", "speed"]] * like_an_array(u),
            lambda u: u + u[::-1] * like_an_array(u),
        ),
        (true_array_only, true_array_only),
    ],
)
def test_inputs_are_read_by_name_and_by_position(f, plain):
    found = kx.filter(driven(f, control=A), YS["gps"], inputs=INPUTS)
    close(found.mean, kx.filter(driven(plain, control=A), YS["gps"], inputs=INPUTS.to_numpy()).mean)


def test_names_hold_in_any_order_and_a_wrong_one_is_refused():
    model, swapped = driven(by_name), INPUTS[["turn", "speed"]]
    close(kx.forecast(model, PRIOR, inputs=swapped).mean, INPUTS.cumsum())
    close(kx.predict(model, PRIOR, step=kx.Step(u=swapped.iloc[0])).mean, INPUTS.iloc[0])
    with pytest.raises(KeyError, match=r"columns are \['speed', 'yaw'\]"):
        kx.forecast(model, PRIOR, inputs=INPUTS.rename(columns={"turn": "yaw"}))


def test_a_live_filter_takes_rows_of_frames():
    model = kx.Model(PRIOR, driven(by_name).dynamics, SENSORS)
    live = kx.Live(model, inputs=INPUTS.iloc[0])
    live.step(LOG.iloc[0], u=[1.0, 0.5])
    live.step(LOG.iloc[1], u=INPUTS.iloc[1, ::-1])
    live.step(LOG.iloc[2], u={"turn": 0.25, "speed": 3.0})
    close(live.mean, kx.filter(model, LOG, inputs=INPUTS).mean[-1])
    with pytest.raises(ValueError, match=r"u lacks \['turn'\]"):
        live.step(None, u=pd.Series({"speed": 1.0, "yaw": 0.0}))


@pytest.mark.thorough
def test_fit_studies_and_export_take_frames(tmp_path):
    dynamics = kx.Dynamics(driven(by_name).dynamics.f, kx.learn.positive(1.0))
    model, swapped = kx.Model(PRIOR, dynamics, SENSORS), INPUTS[["turn", "speed"]]
    fit = kx.fit(model, [LOG, LOG[:2]], inputs=[swapped, swapped[:2]], batch=True, max_steps=0)
    each = [kx.log_likelihood(model, LOG[:rows], inputs=INPUTS[:rows]) for rows in (3, 2)]
    close(fit.loss, -sum(each))
    study = kx.monte_carlo(jax.random.key(0), model, trials=8, steps=3, inputs=swapped)
    assert study.ok.all()
    texts = []
    for name, rows in ("a", INPUTS), ("b", swapped):
        kx.export_c(
            model, tmp_path / name, name="f", inputs=INPUTS.iloc[0], self_test=(LOG, None, rows)
        )
        texts.append({path.name: path.read_text() for path in (tmp_path / name).iterdir()})
    assert texts[0] == texts[1] and "in the order speed turn" in texts[0]["f.h"]
    kx.export_c(model, tmp_path / "c", name="f", inputs=INPUTS.iloc[0])


def test_results_become_frames():
    result, dates = kx.filter(MODEL, YS), pd.date_range("2024-01-01", periods=3, name="day")
    frame = result.to_frame(dates, level=0.8)
    assert frame.index.identical(dates)
    assert list(frame) == [(n, x) for n in MODEL.names for x in ("mean", "std", "lower", "upper")]
    low, high = norm.interval(0.8, result.mean[:, 1], result.std[:, 1])
    close(frame["up"], np.stack([result.mean[:, 1], result.std[:, 1], low, high], axis=1))
    assert list(result.to_frame(names=["a", "b"]).columns.unique(0)) == ["a", "b"]

    readings = kx.fitted(MODEL, result).to_frame(names={"gps": ["e", "u"]})
    assert list(readings.columns.unique(0)) == ["baro", "e", "u"]
    close(readings["baro", "std"] ** 2, result.cov[:, 1, 1] + 0.1)
    ahead = kx.forecast(MODEL, result, steps=2)
    close(ahead.readings.to_frame()["gps[0]", "std"] ** 2, ahead.to_frame()["east", "std"] ** 2 + 1)

    for options, message in [
        ({"index": dates[:2]}, "index must have 3 rows"),
        ({"names": ["a"]}, "names must have 2"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.to_frame(**options)


def test_a_frame_is_right_after_a_quaternion():
    prior = kx.Gaussian([7, 1, 0, 0, 0, 9], np.arange(1, 6) ** 2)
    sensor = kx.Sensor(lambda x, step: x[1:], [0, 0, 0, 11], space=kx.Quaternion())
    names = ["p", "qw", "qx", "qy", "qz", "bias"]
    model = kx.Model(
        prior, kx.Dynamics(lambda x, step: x, 0), sensor, space=kx.Quaternion(1), names=names
    )
    ahead = kx.forecast(model, prior, steps=1)
    row = ahead.to_frame().iloc[0]
    assert row.xs("mean", level=1).to_dict() == dict(zip(names, prior.mean, strict=True))
    close(row.xs("std", level=1)[list(model.tangent_names)], np.arange(1, 6))
    close(row["bias", "upper"], 9 + 5 * norm.ppf(0.975))
    close(ahead.readings.to_frame()["y[4]"].iloc[0, :2], [9, 6])


def test_intervals_of_mixtures_and_particles_are_their_own_quantiles():
    def interval(belief):
        stack = jax.tree.map(lambda x: x[None], belief)
        moments = stack.mean, stack.std, lambda: stack.cov
        columns = columns_of_estimates(*moments, StateLabels(), ["x"], 0.9, stack)
        return np.concatenate([columns["x", "lower"], columns["x", "upper"]])

    bounds = interval(kx.Mixture([0.8, 0.2], [[0.0], [10.0]], [1.0, 4.0]))
    close(0.8 * norm.cdf(bounds) + 0.2 * norm.cdf(bounds, 10, 2), [0.05, 0.95])
    close(interval(kx.Particles(np.arange(1.0, 31)[:, None] ** 2)), [4, 29**2])


def test_without_pandas_only_to_frame_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        kx.filter(MODEL, YS).to_frame()
