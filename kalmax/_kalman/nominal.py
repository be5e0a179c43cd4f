"""Dynamics and sensors to first order at one point, for batch estimation and analysis."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_unless
from .._jax.trees import run_if
from .._linalg import LazyCovariance, all_finite
from .._model.correlations import are_compatible
from .._model.dynamics import AbstractDynamics, linearized_transition
from .._model.joint import joint_sensor
from .._model.model import Model, sensor_functions
from .._model.noisy_function import Linearization, NoisyFunction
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
) -> tuple[NoisyFunction, Float[Array, "n m"] | None]:
    """Every sensor as one, and its covariance with the process noise."""
    return joint_sensor(model, sensor_functions(model, step, x), step, x)


def checked_cross_cov(
    C: Float[Array, "n m"], R: LazyCovariance, present: Bool[Array, " m"], x: Array, row: RowModel
) -> Float[Array, "n m"]:
    """`C`; or NaN, if the process noise and `R` can have no such covariance."""
    dynamics = row.model.dynamics
    if not (dynamics.linear or getattr(dynamics, "additive", False)):
        return C  # Q depends on the row before, which is gone.
    Q = moved_from(dynamics, x, row.step, row.space, row.moved)[2]
    possible = are_compatible(Q, jnp.where(present[None, :], C, 0), R.masked(present).matrix())
    return nan_unless(possible | ~all_finite(Q, R.variances()), C)
