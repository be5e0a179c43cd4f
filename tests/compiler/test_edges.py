"""Signs of zeros, flags that multiply NaN, loops whose members stop apart, and odd derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._compiler import plan
from kalmax._compiler.functions import traced

from .programs import kernel_scan
from .running import agree, by_lanes, by_rows, by_xla, needs_kernels

pytestmark = needs_kernels

ROWS = np.array([[0.38, -2.0], [-0.38, 3.0], [-1.0, -4.0], [2.0, 5.0]])
SOME = np.array([0.0, 1.0])


def zeros(x):
    """Zeros of either sign, in each way that simplifying might lose it."""
    signed = jnp.copysign(0.0, x)
    return {
        "copysign": signed,
        "negated": -signed,
        "select": jnp.where(x > 0, -0.0, 0.0),
        "part of a select": jnp.where(x > 0, -SOME, SOME)[0],
        "branch": lax.cond(x[0] > 0, lambda: jnp.zeros(2), lambda: -jnp.zeros(2)),
        "bare product": 0.0 * x,
        "product": jnp.zeros(2) * x,
        "part of a product": (SOME * x)[0],
        "quotient": jnp.zeros(2) / x,
        "sum": (signed + SOME)[0],
        "difference": (signed - -SOME)[0],
        "from zero": (SOME - signed)[0],
        "total": signed.sum(),
        "inner product": signed @ jnp.abs(x),
        "passed on": jnp.sin(2 * jax.jit(jnp.flip)(jnp.zeros(2) * x)).reshape(1, 2),
        "picked": (jnp.zeros(2) * x)[(x[0] > 0).astype(int)],
    }


@pytest.mark.parametrize(
    "tell",
    [
        lambda z: jnp.arctan2(z, -1.0),
        lambda z: jnp.arctan2(0.0, z),
        lambda z: 1 / z,
        lambda z: z**-3,
        lambda z: jnp.copysign(2.0, z),
    ],
    ids=["atan2 of y", "atan2 of x", "division", "power", "copysign"],
)
def test_a_zero_keeps_its_sign_where_that_decides_a_result(tell):
    def function(x):
        return jax.tree.map(tell, zeros(x))

    wanted = by_xla(function, ROWS)
    agree(by_rows(function, ROWS), wanted, 4)
    agree(by_lanes(function, ROWS), wanted, 4)


def test_a_sign_that_nothing_reads_costs_nothing():
    def size(function):
        return plan.scheduled(traced(lambda x: [function(x)], ROWS[0])).size

    assert size(lambda x: jnp.sin(SOME * x + SOME[::-1])[1]) == size(lambda x: jnp.sin(x[1]))


def scalar_model(h, mean=0.1):
    return kx.Model(kx.Gaussian(mean, 1), kx.LinearDynamics(1, 0.01), kx.Sensor(h, noise=0.01))


def test_the_sign_of_a_zero_in_a_sensor():
    model = scalar_model(lambda x, step: x + jnp.arctan2(jnp.copysign(0.0, x), -1.0), 0.38)
    with kx.backend("native"):
        live = kx.Live(model)
        live.step([0.38 + np.pi])
        assert kx.filter(model, [0.38 + np.pi]).mean[0, 0] == pytest.approx(0.38)
    assert live.mean[0] == pytest.approx(0.38)


@pytest.mark.parametrize("run", [by_rows, by_lanes])
def test_a_false_flag_times_nan_is_what_it_is_on_xla(run):
    def function(x):
        return {
            "left": (x > 0) * jnp.sqrt(x),
            "right": jnp.log(x) * (x > 0),
            "scalar": (x[0] > 0) * jnp.sqrt(x[0]),
            "infinite": (x > 0) * (1 / jnp.maximum(x, 0)),
            "over a root": (x > 0) / jnp.sqrt(x),
            "inner product": (x > 0) @ jnp.sqrt(x),
            "then an angle": jnp.arctan2((x > 0) * jnp.sqrt(x * SOME + x), -1.0),
            "broadcast": (x[0] > 0) * jnp.sqrt(x),
            "scaled": 2.0 * (x > 0) * jnp.sqrt(x),
        }

    actual = run(function, ROWS)
    agree(actual, by_xla(function, ROWS), 4)
    agree(actual["left"], np.sqrt(np.maximum(ROWS, 0)), 4)


def test_a_sensor_that_masks_a_root():
    model = scalar_model(lambda x, step: (x > 0) * jnp.sqrt(x))
    with kx.backend("native"):
        found = kx.log_likelihood(model, [0.3, 0.4, 0.35], kx.UKF())
    assert found == pytest.approx(-0.92996, abs=1e-5)


def halvings(x):
    def turn(state):
        x, count, pair = state
        return x / 2, count + 1, pair + x

    return lax.while_loop(lambda state: jnp.abs(state[0]) > 0.3, turn, (x, 0, jnp.zeros(2)))


def shifted(flag):
    """Every carry is a boolean, so no type shows that the flags were misread."""
    start = flag, flag, ~flag, flag
    return lax.while_loop(lambda s: s[0], lambda s: (s[1], s[1] & False, ~s[2], s[2]), start)


@pytest.mark.parametrize("run", [by_rows, by_lanes])
def test_each_member_of_an_inner_vmap_stops_by_itself(run):
    def function(x):
        square = jnp.outer(x, x)
        return {
            "numbers": jax.vmap(halvings)(x),
            "one": jax.vmap(halvings)(x[:1]),
            "twice": jax.vmap(jax.vmap(halvings))(square),
            "booleans": jax.vmap(shifted)(x > 0),
        }

    agree(run(function, ROWS), by_xla(function, ROWS), 4)


def test_a_sensor_with_a_while_loop_has_a_kernel_under_the_ukf():
    model = scalar_model(lambda x, step: x + halvings(x[0])[0])
    call = model, [0.3, 0.4, 0.35], kx.UKF()
    with kx.backend("native"):
        found = kx.log_likelihood(*call)
    with kx.backend("xla"):
        assert found == pytest.approx(float(kx.log_likelihood(*call)), rel=1e-12)


@pytest.mark.parametrize(
    "slope",
    [
        lambda t: t * t,
        jnp.sin,
        lambda t: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, t))[1],
    ],
    ids=["product", "nonlinear", "loop"],
)
def test_forward_mode_works_where_reverse_mode_could_not(slope):
    f = jax.custom_jvp(jnp.sin)
    f.defjvps(lambda t, *_: slope(t))

    def tangent(scan):
        def total(x):
            return scan(lambda c, y: (f(c + y), None), x, ROWS[0])[0]

        return jax.jit(lambda x: jax.jvp(total, (x,), (x,)))(0.5)

    with kx.backend("auto"):
        agree(tangent(kernel_scan), tangent(lax.scan))
