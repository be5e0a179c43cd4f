"""Dynamics and sensors to first order at one point, for batch estimation and analysis."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import run_if
from .._linalg import LazyCovariance, all_finite, is_covariance
from .._model.dynamics import AbstractDynamics, linearized_transition
from .._model.model import Model, cross_cov_at, sensor_functions
from .._model.noisy_function import Linearization, NoisyFunction
from .._model.shared_noise import jointly
from .._model.values import Step
from .._spaces.spaces import AbstractSpace, normalised, tangent_size
from .rules.taylor import FirstOrder

first_order = FirstOrder().linearize


def _exact(space: AbstractSpace, x: Array) -> LazyCovariance:
    return LazyCovariance.of(jnp.zeros(tangent_size(space, len(x)), x.dtype))


def moved_from(
    dynamics: AbstractDynamics,
    x: Float[Array, " size"],
    step: Step,
    space: AbstractSpace,
    moved: Bool[Array, ""] | bool = True,
) -> tuple[Array, Array, Array, Code]:
    """The next state without noise, the transition matrix, and the noise's covariance."""
    exact = _exact(space, x)

    def move() -> tuple[Array, Array, Array, Code]:
        (value, F, Q), code = linearized_transition(dynamics, first_order, x, exact, step, space)
        code = first_failure(code, fail_unless(all_finite(value), Cause.PREDICTION))
        return normalised(space, value), F, Q.matrix(), code

    identity = jnp.eye(exact.size, dtype=x.dtype)
    return run_if(moved, move, lambda _: (x, identity, 0 * identity, jnp.zeros((), jnp.int32)))


def seen_from(function: NoisyFunction, x: Float[Array, " size"]) -> Linearization:
    """A sensor's reading without noise, its Jacobian, and its noise."""
    return first_order(function, x, _exact(function.source, x))


def all_sensors(
    model: Model, x: Float[Array, " size"], step: Step
) -> tuple[NoisyFunction, Array | None]:
    """Every sensor as one, and its `cross_cov`."""
    functions = sensor_functions(model, step, x)
    C = None if model.cross_cov is None else cross_cov_at(model, step, x, functions.values())
    return jointly(functions, model.sensor_cov, step, x.dtype), C


def are_compatible(
    Q: Float[Array, "n n"], C: Float[Array, "n m"], R: Float[Array, "m m"]
) -> Bool[Array, ""]:
    """Whether two noises can have this cross-covariance."""
    return is_covariance(jnp.block([[Q, C], [C.T, R]]))
