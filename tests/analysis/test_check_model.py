"""`check_model` on the Jacobians in the noise, and the names in its report."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient

import kalmax as kx


@pytest.mark.thorough
def test_jacobians_in_the_noise_are_checked():
    def sensor(h, variance=1.0):
        return kx.Sensor(lambda x, v, step: h(x[:1], v), [variance], additive=False)

    sensors = {
        "right": sensor(lambda x, v: x * jnp.exp(v)),
        "level": sensor(lambda x, v: x + v**3),
        "tiny": sensor(lambda x, v: 1e6 + x + v, 1e-14),
        "unread": sensor(lambda x, v: x),
        "cusp": sensor(lambda x, v: x + jnp.sqrt(v**2)),
        "cut": sensor(lambda x, v: x + jnp.sin(stop_gradient(v))),
        "cut and tiny": sensor(lambda x, v: 1e6 + x + stop_gradient(v), 1e-14),
    }

    def move(x, w, step):
        return x + w * step.u + jnp.array([0, 1]) * stop_gradient(w[0])

    dynamics = kx.Dynamics(move, [1, 1], additive=False)
    model = kx.Model(kx.Gaussian([1, 2], 1), dynamics, sensors, names=["x", "v"])
    report = kx.check_model(model, inputs=[np.nan, 1.0])
    wrong = "in its noise disagrees with finite differences at row"
    assert sorted(report.problems) == [
        "The Jacobian of sensor 'cusp' in its noise is not finite at row 0, in the slope of element 0.",
        "The Jacobian of sensor 'cusp' is not finite at row 0, in the slope of element 0.",
        f"The Jacobian of sensor 'cut and tiny' {wrong} 0, in the slope of element 0 along noise 0.",
        f"The Jacobian of sensor 'cut' {wrong} 0, in the slope of element 0 along noise 0.",
        f"The Jacobian of the dynamics {wrong} 1, in the slope of v along noise 0.",
    ]
    assert "sensor 'right' in its noise: Jacobian" in str(report)


@pytest.mark.thorough
def test_a_problem_names_its_states_after_a_quaternion():
    def move(x, step):
        return x.at[4].add(stop_gradient(x[5]))

    prior, sensor = kx.Gaussian([1, 0, 0, 0, 0, 1], 1), kx.Sensor(lambda x, step: x[4:], 1)
    names = ["qw", "qx", "qy", "qz", "height", "climb"]
    model = kx.Model(prior, kx.Dynamics(move, 1), sensor, space=kx.Quaternion(), names=names)
    (problem,) = kx.check_model(model, steps=2).problems
    assert problem.endswith("at row 1, in the slope of height along climb.")
