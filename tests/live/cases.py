"""Models and logs that the live tests share."""

import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from ..assertions import close

EPOCH = 1.7e9


def drive(x, step):
    speed, turn = step.u["wheels"]
    return x + step.dt * jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), turn])


def compass(x, step):
    return x[2:] + step.u["tilt"]


def robot(prior=None):
    """Named sensors, a gate, angles and named inputs."""
    sensors = {
        "gps": kx.LinearSensor(np.eye(2, 3), 0.25, gate=kx.ChiSquareGate(0.999)),
        "compass": kx.Sensor(compass, 0.01, space=kx.Angles(0)),
    }
    dynamics = kx.Dynamics(drive, lambda step: step.dt * jnp.array([0.1, 0.1, 0.01]))
    prior = kx.Gaussian([0, 0, 3.0], [1, 1, 0.01]) if prior is None else prior
    return kx.Model(prior, dynamics, sensors, space=kx.Angles(2))


ROBOT_INPUTS = {"wheels": np.zeros(2), "tilt": 0.0}


def robot_log(seed, rows=30):
    """Uneven epoch times, inputs, and readings with gaps and an outlier. The heading crosses pi."""
    rng = np.random.default_rng(seed)
    times = EPOCH + np.cumsum(rng.uniform(0.05, 0.15, rows))
    wheels = [0.3, 0.1] + 0.05 * rng.normal(size=(rows, 2))
    heading = 3.0 + 0.1 * (times - times[0]) + 0.1 * rng.normal(size=rows)
    ys = {"gps": 0.5 * rng.normal(size=(rows, 2)), "compass": np.angle(np.exp(1j * heading))}
    ys["gps"][rng.random(rows) < 0.4] = np.nan
    ys["compass"][rng.random(rows) < 0.4] = np.nan
    ys["gps"][3], ys["gps"][7] = [np.nan, 0.2], [50, 50]
    return ys, times, {"wheels": wheels, "tilt": 0.01 * rng.normal(size=rows)}


def walk(prior=None):
    """A random walk in time, pushed by its input."""
    dynamics = kx.LinearDynamics(1, lambda step: step.dt, control=lambda step: step.dt)
    prior = kx.Gaussian(0, 1) if prior is None else prior
    return kx.Model(prior, dynamics, kx.LinearSensor(1, 1))


def walk_by_hand(rows):
    """The mean, variance and log-likelihood of `walk` after rows of `(t, y, u)`."""
    mean, variance, total, before = 0.0, 1.0, 0.0, rows[0][0]
    for t, y, u in rows:
        mean, variance, before = mean + (t - before) * u, variance + (t - before), t
        if y is not None:
            S = variance + 1
            total -= 0.5 * ((y - mean) ** 2 / S + np.log(2 * np.pi * S))
            mean, variance = mean + variance / S * (y - mean), variance / S
    return mean, variance, total


def check_walk(live, rows):
    close([live.mean[0], live.cov[0, 0], live.log_likelihood], walk_by_hand(rows), atol=1e-12)


@functools.cache
def _compiled(name, history):
    model, inputs = (robot(), ROBOT_INPUTS) if name == "robot" else (walk(), 0.0)
    return kx.Live(model, inputs=inputs, history=history)


def fresh(name, history=0):
    """A filter of "robot" or "walk" at its prior, compiled once."""
    return copy.copy(_compiled(name, history))


def row(tree, k):
    return jax.tree.map(lambda x: x[k], tree)


def seen(live):
    """Everything that a user can read."""
    values = live.mean, live.cov, live.std, live.log_likelihood, live.nis, live.used, live.belief
    return [np.asarray(x).tobytes() for x in jax.tree.leaves(values)], live.t, live.k


def check_row(live, result, k, rtol=1e-9, atol=1e-11):
    """The filter stands where the result does after row `k`."""
    close(live.mean, np.asarray(result.mean)[k], rtol, atol=atol)
    close(live.cov, np.asarray(result.cov)[k], rtol, atol=atol)
    close(live.std, np.asarray(result.std)[k], rtol, atol=atol)
    total = np.cumsum(np.asarray(result.row_log_likelihood))[k]
    close(live.log_likelihood, total, rtol, atol=atol)
    jax.tree.map(lambda a, b: close(a, np.asarray(b)[k], rtol, atol=atol), live.nis, result.nis)
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, np.asarray(b)[k], strict=True),
        live.used,
        result.used,
    )


def check_steps(model, ys, method=None, *, times=None, inputs=None, rtol=1e-9, atol=1e-11, **more):
    """Each step equals `filter`'s row."""
    result = kx.filter(model, ys, method, times=times, inputs=inputs, **more)
    live = kx.Live(model, method, inputs=row(inputs, 0), **more)
    for k in range(len(result.mean)):
        live.step(row(ys, k), t=None if times is None else times[k], u=row(inputs, k))
        check_row(live, result, k, rtol, atol)
    return live
