"""Dynamics and sensors to first order at one point, for batch estimation and analysis."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import Spread, all_finite, is_covariance
from .._model.causes import Cause
from .._model.channel import Affine, Channel, stacked
from .._model.dynamics import AbstractDynamics
from .._model.model import Model
from .._model.spaces import AbstractSpace, normalised, tangent_size
from .._model.status import Code, first_of, unless
from .._model.trees import when
from .._model.values import Step
from .rules.taylor import FirstOrder

_linearise = functools.partial(FirstOrder().linearise, key=None)


def _exact(space: AbstractSpace, x: Array) -> Spread:
    return Spread.of(jnp.zeros(tangent_size(space, len(x)), x.dtype))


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
        (value, F, noise), code = dynamics._transition(_linearise, x, exact, step, space)
        code = first_of(code, unless(all_finite(value), Cause.PREDICTION))
        return normalised(space, value), F, noise.cov(), code

    identity = jnp.eye(exact.size, dtype=x.dtype)
    return when(moved, move, lambda _: (x, identity, 0 * identity, jnp.zeros((), jnp.int32)))


def seen_from(channel: Channel, x: Float[Array, " size"]) -> Affine:
    """A sensor's reading without noise, its Jacobian, and its noise."""
    return _linearise(channel, x, _exact(channel.source, x))


def all_sensors(model: Model, x: Float[Array, " size"], step: Step) -> tuple[Channel, Array | None]:
    """Every sensor as one, and its `cross_cov`."""
    channels = list(model._channels(step, x).values())
    return stacked(channels, x.dtype), None if model.cross_cov is None else model._cross_cov(
        step, x, channels
    )


def are_compatible(
    Q: Float[Array, "n n"], C: Float[Array, "n m"], R: Float[Array, "m m"]
) -> Bool[Array, ""]:
    """Whether two noises can have this cross-covariance."""
    return is_covariance(jnp.block([[Q, C], [C.T, R]]))
