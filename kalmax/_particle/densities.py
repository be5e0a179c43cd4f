"""The exact densities by which particles are weighed: of a reading, and of a transition."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless
from .._jax.trees import run_if, tree_full
from .._model.dynamics import is_one_function
from .._model.laws.belief import beliefs_within
from .._model.laws.gaussian import GaussianLaw
from .._model.noisy_function import output_of
from .._model.sensors import Reading
from .._model.values import Step
from .._spaces.spaces import is_flat
from .propagation import transition_moments
from .shared_noise import ProcessNoise, SharedNoise

# A particle does not explain a reading that it makes rarer than this.
_UNEXPLAINED = 1e-6

Likelihoods = tuple[Float[Array, " count"], Bool[Array, ""], Code]
"""Each particle's log-likelihood, whether none of them explains the reading, and any fault."""


def noise_likelihoods(reading: Reading, predicted: Array, used: Array) -> Likelihoods:
    """By the density of the sensor's own noise, about each particle's predicted reading."""
    law = reading.law
    space = reading.function.target
    keep = None if reading.present is None and reading.sensor.gate is None else used
    residuals = jnp.where(used[None, :], jax.vmap(reading.residual)(predicted), 0)
    peak = law.log_density(jnp.zeros_like(residuals[0]), keep, space)
    logs = jax.vmap(lambda residual: law.log_density(residual, keep, space))(residuals)
    distances = jax.vmap(lambda residual: law.distance(residual, keep, space))(residuals)
    return logs, _is_far(distances, len(used)), fail_unless(~jnp.isnan(peak), Cause.SINGULAR)


def shared_likelihoods(shared: SharedNoise, predicted: Array, used: Array) -> Likelihoods:
    """By the joint density of the sensors whose noises are tied."""
    peaks, distances = shared.log_densities(predicted, used)
    singular = fail_unless(~jnp.isnan(peaks).any(), Cause.SINGULAR)
    return peaks - distances / 2, _is_far(distances, len(used)), singular


def _is_far(distances: Float[Array, " count"], size: int) -> Bool[Array, ""]:
    return jnp.min(distances) > float(chdtri(size, _UNEXPLAINED))


def user_likelihoods(
    f: Callable[..., Any], reading: Reading, xs: Array, used: Array, step: Step
) -> Likelihoods:
    """By a user's `log_likelihood`, at each of the states `xs`."""
    y = jnp.where(used, reading.y, jnp.nan) if is_flat(reading.function.target) else reading.y
    each = jax.vmap(lambda x: _one_number(f(y, x, step), x.dtype, "log_likelihood"))
    logs = run_if(used.any(), lambda: each(xs), lambda shape: tree_full(shape, 0))
    # The density has no known scale, so the test is whether all but the best are that much worse.
    far = jnp.sum(logs > jnp.max(logs) + math.log(_UNEXPLAINED)) < min(2, len(logs))
    return logs, far, fail_unless(jnp.all(logs < jnp.inf), Cause.SENSOR)


def transition_density(row: RowModel, before: Array) -> Callable[[Array], Array] | None:
    """The log density of a state given each of the states `before` it; NaN where the noise is singular.

    It is the filter's `sampler_log_density`, if that was given. Otherwise it is None for a `sampler`,
    or if the dynamics have no density in closed form.
    """
    method = row.algorithm.method
    dynamics = row.model.dynamics
    space = row.space

    def given(after: Array, x: Array) -> Array:
        value = method.sampler_log_density(after, x, row.step)
        return _one_number(value, after.dtype, "sampler_log_density")

    if method.sampler_log_density is not None:
        return lambda after: jax.vmap(given, (None, 0))(after, before)
    if method.sampler is not None:
        return None
    if is_one_function(dynamics):
        function = row.dynamics(before[0])
        if function.inner is not None or function.law is None:
            return None
        centres = jax.vmap(function.noiseless)(before)
        law = function.law
    elif dynamics.linear and is_flat(space) and not beliefs_within(dynamics):
        centres, Q = transition_moments(row, before)
        law = GaussianLaw(Q)
    else:
        return None

    def about(after: Array, centre: Array) -> Array:
        return law.log_density(space.subtract(after, centre), None, space)

    return lambda after: jax.vmap(about, (None, 0))(after, centres)


def reading_density(
    row: RowModel, before: Array, used: dict[str, Array]
) -> Callable[[Array], Array]:
    """The log density of a row's tied readings, given a state and each of the states `before` it.

    The two states fix the process noise, so the readings too say which came before.
    """
    centres, Q = transition_moments(row, before)
    readings = row.readings(before[0])

    def given(after: Array) -> Array:
        noise = ProcessNoise(jax.vmap(row.space.subtract, (None, 0))(after, centres), Q)
        shared = SharedNoise.of(row, readings, before[0], noise)
        assert shared is not None
        keep = jnp.concatenate([used[name] for name in shared.joint.readings])
        # At a gap the sensor may be singular; its infinite slope must not reach the gradient.
        values = [
            each.function.noiseless(jnp.where(each.mask.any(), after, jax.lax.stop_gradient(after)))
            for each in shared.joint.readings.values()
        ]
        predicted = jnp.tile(jnp.concatenate(values), (len(before), 1))
        return shared_likelihoods(shared, predicted, keep)[0]

    return given


def _one_number(value: Any, dtype: Any, name: str) -> Float[Array, ""]:
    """What a user's log density returned."""
    number = output_of(value, dtype, name)
    if len(number) != 1:
        raise ValueError(f"{name} must return one number; it returned {len(number)}. Sum them.")
    return number[0]
