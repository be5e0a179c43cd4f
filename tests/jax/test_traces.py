"""What is read off the trace of a user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._jax.traces import leading_elements

from ..assertions import close


def unpacking(x):
    _, b, *_ = x
    return b


def printing(x):
    jax.debug.print("{}", x[3])
    return x[0]


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x: x[0] * x[1], 2),
        (lambda x: x[:3].sum(), 3),
        (lambda x: x[-1], 5),
        (lambda x: x[::-1][0], 5),
        (lambda x: jnp.split(x, [2, 4])[1], 4),
        (lambda x: jax.jit(lambda a, b: a * b[2])(x[0], x), 3),
        (lambda x: jax.jit(lambda a: a)(x), 5),
        (lambda x: x[jnp.int32(x[0])], 5),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[4], lambda: x[1]), 5),
        (lambda x: x, 5),
        (lambda x: 1.0, 1),
        (unpacking, 2),
        (printing, 4),
    ],
)
def test_what_a_function_reads(function, count):
    assert leading_elements(jax.make_jaxpr(function)(np.ones(5)).jaxpr) == count


@pytest.mark.parametrize(
    "method",
    [
        kx.EKF(iterations=2),
        pytest.param(kx.SecondOrderEKF(), marks=pytest.mark.thorough),
        kx.UKF(0.5, 2, 1),
        kx.UKF(1, 0, -1),
        kx.CKF(form="sqrt"),
        pytest.param(kx.CDKF(form="ud"), marks=pytest.mark.thorough),
        pytest.param(kx.GHKF(form="potter"), marks=pytest.mark.thorough),
    ],
)
@pytest.mark.parametrize("additive", [True, False])
@pytest.mark.thorough_except("False-method0")
def test_leaving_them_out_changes_nothing(method, additive, monkeypatch):
    counts = []
    monkeypatch.setattr(
        "kalmax._kalman.rules.base.leading_elements",
        lambda jaxpr: counts.append(leading_elements(jaxpr)) or counts[-1],
    )
    rng = np.random.default_rng(0)
    root, ys = 0.3 * rng.normal(size=(4, 4)), [2, 0.5] + 0.1 * rng.normal(size=(3, 2))

    def narrow(x, *rest):
        y = jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])
        return y if additive else y * (1 + rest[0])

    def answer(h):
        sensor = kx.Sensor(h, [0.1, 0.05], additive=additive, space=kx.Angles(1))
        prior = kx.Gaussian([2, 1, 0, 0], root @ root.T)
        model = kx.Model(prior, kx.LinearDynamics(np.eye(4), 0.01), sensor, space=kx.Angles(3))
        result = kx.filter(model, ys, method)
        return result.mean, result.cov, result.log_likelihood

    jax.tree.map(close, answer(narrow), answer(lambda x, *rest: narrow(1.0 * x, *rest)))
    assert set(counts) == {2, 4}


@pytest.mark.parametrize(
    ("h", "error", "message"),
    [
        (lambda x: x[2], ValueError, "index 2 of an array of length 2"),
        (lambda x: jax.jit(lambda x: x[-3])(x), ValueError, "index -3"),
        (lambda x: jnp.outer(x, x)[0, 3], ValueError, "index 3"),
        (lambda x: np.sin(x[0]), TypeError, "jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], TypeError, "jnp.where"),
    ],
)
def test_mistakes_are_named(h, error, message):
    prior, dynamics = kx.Gaussian([1, 1], 1), kx.LinearDynamics(np.eye(2), 1)
    with pytest.raises(error, match=f"h of the sensor .*{message}"):
        kx.filter(kx.Model(prior, dynamics, kx.Sensor(lambda x, step: h(x), 1)), [1.0])
    with pytest.raises(error, match=message):
        kx.transform(h, prior)
    with pytest.raises(error, match=message):
        kx.nonlinear_least_squares(h, [1, 1], [1], prior=prior)


def test_a_function_may_work_in_complex_numbers():
    moments = kx.transform(lambda x: jnp.exp(1j * x[0]).imag, kx.Gaussian(0.3, 1))
    close(moments.slope, np.cos(0.3))


@pytest.mark.parametrize("method", [kx.UKF(), kx.CKF(form="sqrt")])
@pytest.mark.thorough
def test_the_gradient_where_the_state_that_is_read_is_exact(method):
    def estimate(coupling, sensor):
        dynamics = kx.LinearDynamics(jnp.array([[1, coupling], [0, 1]]), [0, 0.5])
        model = kx.Model(kx.Gaussian([0, 0], [0, 1]), dynamics, sensor)
        return kx.filter(model, [0.0, 1.0, 3.0], method).mean[-1, 1]

    exact = jax.grad(estimate)(0.0, kx.LinearSensor([[1, 0]], 1))
    assert exact > 1
    close(jax.grad(estimate)(0.0, kx.Sensor(lambda x, step: x[0], 1)), exact)
