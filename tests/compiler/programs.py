"""Seeded random loops, with branches and loops nested within them."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kalmax._compiler import scan

kernel_scan = functools.partial(scan, name="random")

# Each keeps its result and its slope near 1 or below, so that round-off does not grow.
_OPERATIONS = [
    lambda a, b: (a + b) / 2,
    lambda a, b: 0.4 * a - 0.6 * b,
    lambda a, b: jnp.sin(a * b),
    lambda a, b: jnp.tanh(a) * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: jnp.exp(-a * a) - b / 3,
    lambda a, b: jnp.log1p(a * a) / 2 - 0.3 * b,
    lambda a, b: jnp.where(a > 0.123, b, -a),
    lambda a, b: jnp.maximum(a, b / 2 + 0.0123),
    lambda a, b: jnp.sqrt(1 + a * a) - 1 + 0.0 * b,
]


def _block(rng, depth, reals, integers, count, differentiable):
    """`count` numbers, made from these and from what is in scope around them."""
    reals = list(reals)

    def inner(count=2):
        """A function that traces to the same block each time."""
        seed, scope = rng.random(), [*reals[-4:], rng.choice(reals)]

        def function(*more, index=None):
            whole = integers if index is None else [*integers, index]
            return _block(
                random.Random(seed), depth - 1, [*scope, *more], whole, count, differentiable
            )

        return function

    def pair():
        return [rng.choice(reals), reals[-1]]

    def cond():
        flag = rng.choice([rng.choice(reals) > 0.0567, rng.choice(integers) % 2 == 0])
        return lax.cond(flag, inner(), rng.choice([inner(), lambda *x: list(x)]), *pair())

    def switch():
        return lax.switch(rng.choice(integers) - 1, [inner(count=1) for _ in range(3)], *pair())

    def stacked():
        step, again, length = inner(count=3), inner(), rng.choice([0, 1, 2, 33, 33])

        def forth(state, _):
            i, *own = state
            a, b, c = step(*own, index=i % 4)
            return [i + 1, a / 2, b / 2], c

        def back(state, x):
            return [y / 2 for y in again(*state, x)], None

        start = [rng.choice(integers), *pair()]
        (_, *last), stack = lax.scan(forth, start, length=length, reverse=rng.random() < 0.5)
        if length and rng.random() < 0.5:
            return [*last, stack[rng.choice(integers) % length]]
        return lax.scan(back, last, stack, reverse=rng.random() < 0.5)[0]

    def loop():
        seed, most = rng.random(), rng.choice(integers)
        scope = [lax.stop_gradient(x) if differentiable else x for x in (*pair(), *pair())]

        def turn(state):
            i, *own = state
            new = _block(
                random.Random(seed), depth - 1, [*scope, *own], [*integers, i], 2, differentiable
            )
            return [i + 1, *new]

        def going(state):
            return (state[0] < most) & (state[1] < 0.789)

        return lax.while_loop(going, turn, [jnp.zeros_like(most), *scope[:2]])[1:]

    def grouped():
        a, b = (jnp.stack(inner(count=3)()) for _ in range(2))
        chosen = jnp.where(rng.choice(reals) > 0.0345, jnp.outer(a, a), jnp.outer(a, b))
        return [chosen.mean(), chosen[rng.choice(integers), 1]]

    def arithmetic():
        return [rng.choice(_OPERATIONS)(*rng.sample(pair(), 2))]

    reals += arithmetic()
    reals += rng.choice([cond, switch, stacked, loop, grouped] if depth else [arithmetic])()
    return [rng.choice(_OPERATIONS)(reals[-1 - k % 2], rng.choice(reals)) for k in range(count)]


def program(seed, scan, depth=2, differentiable=True):
    """A function of `arguments`. If it is `differentiable`, no gradient passes through a `while`."""

    def function(weights, start, rows, counts):
        def body(state, row):
            x, count = row
            scope = [*x, *weights, *state]
            a, b, c = _block(random.Random(seed), depth, scope, [count], 3, differentiable)
            return [(a + state[1]) / 2, b * weights[0]], jnp.stack([c, a * x[0]])

        last, outputs = scan(body, list(start), (rows, counts), reverse=seed % 3 == 0)
        return jnp.stack(last), outputs

    return function


def arguments(seed, batches=((),) * 4, rows=5, dtype=None):
    """Weights, a start, rows and counts, each with these leading axes."""
    rng, dtype = np.random.default_rng(seed), dtype or jax.dtypes.canonicalize_dtype(float)
    shapes = zip(batches, [(2,), (2,), (rows, 2)], strict=False)
    reals = [rng.uniform(-1, 1, (*batch, *shape)).astype(dtype) for batch, shape in shapes]
    return [*reals, rng.integers(0, 5, (*batches[3], rows), dtype=np.int32)]


def decay(scan, gain, rows):
    def body(state, row):
        state = jnp.sin(gain * state) + row.sum()
        return state, state * row

    return scan(body, jnp.zeros_like(gain), rows)


def decays(scan):
    return jax.jit(jax.vmap(lambda gain, rows: decay(scan, gain, rows)))


def batch(members, rows, width=2):
    rng = np.random.default_rng(members)
    return rng.uniform(0, 0.9, members), rng.normal(size=(members, rows, width))
