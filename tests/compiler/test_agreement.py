"""Corners in which a kernel could quietly part from XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._compiler import scan

from .running import agree, by_rows, by_xla, needs_kernels, over_rows

pytestmark = needs_kernels

ROWS = np.array([1.0, 2.0])


def total(function):
    return scan(lambda c, x: (c + function(x), None), 0.0, ROWS, name="total")[0]


@pytest.mark.parametrize("dtype", ["float64", "int32", "uint8", "bool"])
def test_the_extremes_of_nothing(dtype):
    def extremes(x):
        return lax.reduce_max(x, (0,)), lax.reduce_min(x, (0,))

    rows = np.zeros((2, 0), dtype)
    agree(by_rows(extremes, rows), by_xla(extremes, rows))


def test_members_that_share_a_value_may_differ_in_its_derivative():
    def member(gain, learns):
        return over_rows(lambda x: x * jnp.where(learns, gain, lax.stop_gradient(gain)), ROWS)

    def loss(gain):
        return jax.vmap(member, (None, 0))(gain, np.array([False, True, True])).sum()

    with kx.backend("native"):
        assert jax.grad(loss)(1.0) == 6


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_custom_derivative_may_read_what_its_value_does_not(kind):
    doubled = getattr(jax, f"custom_{kind}")(lambda x, a: 2 * x)
    if kind == "jvp":
        doubled.defjvp(lambda x, t: (2 * x[0], 2 * t[0] + x[0] * t[1]))
    else:
        doubled.defvjp(lambda x, a: (2 * x, x), lambda x, c: (2 * c, x * c))
    assert jax.grad(lambda a: total(lambda x: doubled(x, a)))(1.0) == 3


def test_forward_mode_where_reverse_mode_cannot_follow():
    def both(x):
        root = lax.while_loop(lambda y: abs(y * y - x) > 1e-9, lambda y: (y + x / y) / 2, x)
        return jnp.stack([x, root])

    with kx.backend("native"):
        assert jax.jacfwd(lambda a: total(lambda x: both(a * x)[0]))(1.0) == 3


def test_draws_heed_the_setting_where_they_were_traced():
    def draw(key):
        with jax.threefry_partitionable(False):
            return jax.random.bits(key, (2,))

    keys = jax.random.split(jax.random.key(0))
    agree(over_rows(draw, keys), by_xla(draw, keys))


def test_a_key_beyond_the_end_is_filled():
    def taken(i):
        return jax.random.key_data(jnp.take(jax.random.split(jax.random.key(0)), i))

    agree(by_rows(taken, np.array([1, 3])), by_xla(taken, np.array([1, 3])))
