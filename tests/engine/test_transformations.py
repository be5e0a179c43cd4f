"""Verbs under JAX's less usual transformations: checkify, meshes and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import kalmax as kx

from ..assertions import close
from ..oracle import scalar_model

YS = np.array([1.0, 2.0])
EXACT = -3.342596


def logarithmic(mean):
    sensor = kx.Sensor(lambda x, step: jnp.log(x), 1)
    return kx.Model(kx.Gaussian(mean, 0.01), kx.LinearDynamics(1, 0.01), sensor)


@pytest.mark.slow
def test_checkify_sees_into_a_users_function():
    def run(mean):
        return kx.log_likelihood(logarithmic(mean), YS, throw=False)

    checked = jax.jit(checkify.checkify(run, checkify.nan_checks))
    assert "log" in checked(-1.0)[0].get()
    assert checked(1.0)[0].get() is None
    checked = jax.jit(checkify.checkify(jax.vmap(run), checkify.nan_checks))
    assert "log" in checked(jnp.array([1.0, -1.0]))[0].get()
    assert checked(jnp.array([1.0, 2.0]))[0].get() is None


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.thorough_except("AxisType.Auto")
def test_verbs_under_a_mesh(kind):
    with jax.set_mesh(jax.make_mesh((1,), ("devices",), (kind,))):
        close(kx.log_likelihood(scalar_model(), YS), EXACT, 1e-6)
        close(kx.smooth(scalar_model(), YS).mean[:, 0], [0.8, 1.4])
        close(kx.update(scalar_model(), kx.Gaussian(0, 1), 1.0)[0].mean, 0.5)
        close(jax.grad(lambda R: kx.log_likelihood(scalar_model(R=R), YS))(1.0), -0.3)


def test_explicitly_sharded_readings():
    mesh = jax.make_mesh((1,), ("devices",), (AxisType.Explicit,))
    batch = jax.device_put(np.stack([YS, YS]), NamedSharding(mesh, PartitionSpec("devices")))
    with jax.set_mesh(mesh):
        close(jax.vmap(lambda ys: kx.log_likelihood(scalar_model(), ys))(batch), EXACT, 1e-6)
    rows = jax.device_put(YS, NamedSharding(mesh, PartitionSpec("devices")))
    close(kx.log_likelihood(scalar_model(), rows), EXACT, 1e-6)
    close(jax.grad(lambda R: kx.log_likelihood(scalar_model(R=R), rows))(1.0), -0.3)


def exported(function, shape):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), np.float64)
    return jax.export.export(jax.jit(function))(like)


def log_likelihood(ys):
    return kx.log_likelihood(scalar_model(), ys, throw=False)


def test_a_batch_of_any_size_is_exported():
    close(exported(jax.vmap(log_likelihood), "batch, 2").call(np.stack([YS] * 3)), EXACT, 1e-6)


def test_a_symbolic_row_count_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"symbolic.*NaN"):
        exported(log_likelihood, "rows")
