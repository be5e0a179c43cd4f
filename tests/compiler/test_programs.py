"""Random programs under JAX's transformations, against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx

from .programs import arguments, batch, kernel_scan, program
from .running import agree, needs_kernels

pytestmark = needs_kernels

ALONE, EACH = ((),) * 4, ((7,),) * 4
REALS = 0, 1, 2


def total(f):
    return lambda *x: sum(jnp.sin(y).sum() for y in f(*x))


def nested(f):
    return jax.vmap(jax.vmap(f, (None, 0, 1, None)), (0, None, 0, 0), 1)


def nested_moved(f):
    return lambda w, start, rows, counts: nested(f)(w, start, rows.swapaxes(1, 2), counts)


def transposed(f):
    def pulled(*x):
        results, linear = jax.linearize(lambda *own: f(*own, x[3]), *x[:3])
        return jax.linear_transpose(linear, *x[:3])(results)

    return pulled


# A transformation, and the leading axes of its arguments.
TRANSFORMATIONS = {
    "jit": (lambda f: f, ALONE),
    "vmap": (jax.vmap, EACH),
    "vmap of counts": (lambda f: jax.vmap(f, (None, None, None, 0)), ((), (), (), (5,))),
    "vmap of starts": (lambda f: jax.vmap(f, (None, 0, None, None)), ((), (3,), (), ())),
    "nested vmap": (nested_moved, ((2,), (3,), (2, 3), (2,))),
    "grad": (lambda f: jax.value_and_grad(total(f), REALS), ALONE),
    "grad of vmap": (
        lambda f: jax.grad(total(jax.vmap(f, (None, 0, None, 0))), REALS),
        ((), (5,), (), (5,)),
    ),
    "vmap of grad": (lambda f: jax.vmap(jax.grad(total(f), REALS)), EACH),
    "jacfwd": (lambda f: jax.jacfwd(f, (0, 1)), ALONE),
    "hessian": (lambda f: jax.hessian(total(f)), ALONE),
    "linear_transpose": (transposed, ALONE),
    "checkpoint": (lambda f: jax.grad(total(jax.checkpoint(f)), REALS), ALONE),
}
FORWARD = "jit", "vmap", "vmap of counts", "vmap of starts", "nested vmap", "jacfwd"


def check(name, seed, depth):
    transformed, batches = TRANSFORMATIONS[name]
    x, settings = arguments(seed, batches), (depth, name not in FORWARD)
    with kx.backend("native"):
        actual = jax.jit(transformed(program(seed, kernel_scan, *settings)))(*x)
    agree(actual, jax.jit(transformed(program(seed, lax.scan, *settings)))(*x), 200)


@pytest.mark.thorough_except("nested vmap", "grad of vmap")
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations(name):
    check(name, list(TRANSFORMATIONS).index(name), 1)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(100, 105))
def test_deeply_nested_programs(seed):
    check(FORWARD[seed % 5], seed, 3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [200, 201])
def test_gradients_of_nested_programs(seed):
    check("vmap of grad" if seed % 2 else "grad of vmap", seed, 2)


@pytest.mark.thorough_except("vmap")
@pytest.mark.parametrize("name", ["vmap", "grad of vmap"])
def test_with_64_bit_types_off(name):
    with jax.enable_x64(False):
        check(name, 300, 1)


@pytest.mark.parametrize("batched", [False, True])
def test_a_while_loop_whose_lanes_diverge(batched):
    def collatz(_, n):
        def turn(state):
            n, count = state
            return lax.cond(n % 2 == 1, lambda: 3 * n + 1, lambda: n // 2), count + 1

        return None, lax.while_loop(lambda state: state[0] > 1, turn, (n, 0))[1]

    def counts(starts):
        return kernel_scan(collatz, None, starts)[1]

    starts = np.array([1, 27, 2, 7, 0, 97])
    with kx.backend("native"):
        actual = jax.vmap(counts)(starts[:, None])[:, 0] if batched else counts(starts)
    assert actual.tolist() == [0, 111, 1, 16, 0, 118]


@pytest.mark.thorough_except("grad")
@pytest.mark.parametrize("name", ["grad", "jvp", "hessian"])
def test_a_loop_that_gives_one_number(name):
    """Its gradient is found in the same kernel as its value."""
    gains, rows = batch(5, 4)

    def derivative(scan):
        def one(gain, rows):
            return scan(lambda c, x: (jnp.sin(gain * c) + x.sum(), None), gain, rows)[0]

        def loss(gains):
            return jnp.sin(jax.vmap(jax.vmap(one, (None, 0)), (0, None))(gains, rows)).sum()

        if name == "jvp":
            return jax.jit(lambda x: jax.jvp(loss, [x], [x]))(gains)
        return jax.jit(getattr(jax, name)(loss))(gains)

    with kx.backend("native"):
        actual = derivative(kernel_scan)
    agree(actual, derivative(lax.scan))


def test_a_loop_that_is_linear_can_be_transposed():
    rng = np.random.default_rng(0)
    gains, start, rows = rng.normal(size=(3, 6)), rng.normal(size=2), rng.normal(size=(3, 6, 2))

    def pulled(scan):
        def linear(start, rows, gains):
            return scan(lambda c, x: (x[1] * c[::-1] + x[0], c.sum()), start, (rows, gains))

        def batch(start, rows):
            return jax.vmap(linear, (None, 0, 0))(start, rows, gains)

        return jax.jit(jax.linear_transpose(batch, start, rows))((rows[:, 0], gains))

    with kx.backend("native"):
        actual = pulled(kernel_scan)
    agree(actual, pulled(lax.scan))


def test_forward_mode_ignores_the_slope_of_a_side_that_is_not_chosen():
    def total(rows):
        return kernel_scan(lambda c, x: (c + jnp.where(x > 0, jnp.sqrt(x), 0), None), 0.0, rows)[0]

    with kx.backend("native"):
        agree(jax.jit(jax.jacfwd(total))(np.array([1.0, -1.0, 4.0])), np.array([0.5, 0, 0.25]))


def test_the_zeros_of_a_jacobian_survive_a_quaternion():
    space = kx.Quaternion()

    def crossed(x):
        """The slope of the rotation in the element after the quaternion, which is zero."""

        def moved(delta):
            return space.subtract(space.add(space.add(x, delta), x[1:]), x)

        return jax.jacfwd(moved)(jnp.zeros(4))[:3, 3]

    (loop,) = kx.explain(lambda xs: kernel_scan(lambda c, x: (c, crossed(x)), 0, xs), np.eye(5))
    assert loop.native and loop.size < 10
