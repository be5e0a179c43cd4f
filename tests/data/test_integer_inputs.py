"""Integer inputs are widened, unless a function needs the dtype that they came in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx

from ..assertions import close

READERS = {
    "raw keys": (
        lambda: jax.random.split(jax.random.PRNGKey(0), 3),
        lambda u, k: jax.random.bernoulli(u),
    ),
    "bits": (lambda: np.uint8([1, 128, 255]), lambda u, k: jnp.unpackbits(u[None])[0]),
    "corner": (
        lambda: np.int32([0, 2, 2]),
        lambda u, k: lax.dynamic_slice(jnp.eye(3), (u, k), (1, 1))[0],
    ),
}


def drawn(offset, inputs, **options):
    sensor = kx.LinearSensor(1, 0, offset=offset, **options)
    model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)
    return kx.simulate(jax.random.key(0), model, inputs=inputs).measurements[:, 0]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", READERS)
def test_a_function_that_needs_the_given_dtype_has_it(name, x64):
    make, read = READERS[name]
    with jax.enable_x64(x64):
        expected = jax.vmap(read)(make(), jnp.arange(3, dtype=jnp.int32)).ravel()
        close(drawn(lambda step: read(step.u, step.k), make()), expected.astype(float))


def test_any_other_sees_no_wrapping():
    inputs = np.uint8([[1, 2], [5, 3]])
    close(drawn(lambda step: step.u[0] - step.u[1], inputs), [-1, 2])
    close(drawn(None, inputs, control=[[1, -1]]), [-1, 2])
